"""Check users' parameter mappings, and carry them into kernels as vectors."""

import difflib
import keyword
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params
from thetastream.errors import ModelError, ParameterError
from thetastream.models.accessors import accessors
from thetastream.models.charts import Chart, Constraints
from thetastream.models.domains import Domain, Interval
from thetastream.models.edges import has_first_state
from thetastream.models.naming import Named, element_names, flattened
from thetastream.models.vectors import Coupled
from thetastream.numerics.coupling import ROLE

if TYPE_CHECKING:
    from thetastream.models.base import Model


class ParameterSpace:
    """A model's parameters in their declared order, with a vector's elements one after another.

    Attributes
    ----------
    names, domains
        Each element's name and its own bounds.
    elements
        The names of each declared parameter's elements; a scalar is its own.
    unpack
        The kernel ``unpack(theta, constants) -> p``. A ``(k,)`` vector gives float fields and a
        ``(k, n)`` matrix gives one value for each particle.
    unpack_flags
        The kernel that names the elements of a ``(k,)`` array of flags.
    select, count
        The kernels for particle ``i``'s own parameters, and for how many sets of them ``p`` has.
    pack
        The kernel that flattens a sequence of all the parameters, with or without its vectors.
    constants
        The model's constants, flattened. They are data, so new values need no new compilation.
    """

    def __init__(self, model: "Model") -> None:
        self.model, self.owner = model, type(model).__name__
        self.declared = _declared_domains(model)
        self.domains: dict[str, Interval] = {}
        self.elements: dict[str, tuple[str, ...]] = {}
        self.coupled: list[Coupled] = []
        for name, domain in self.declared.items():
            if not isinstance(domain, Interval):
                self.coupled.append(Coupled(name, domain, len(self.domains)))
            if isinstance(domain, Interval) and domain.size is None:
                self.elements[name], self.domains[name] = (name,), domain
            else:
                self.elements[name] = element_names(name, len(own := domain._elements()))
                self.domains.update(zip(self.elements[name], own))
        self.names = tuple(self.domains)
        self.has_vectors = self.names != tuple(self.declared)
        constants = {name: np.asarray(value) for name, value in model.constants.items()}
        for name, value in constants.items():
            _check_name(self.owner, name)
            if name in self.declared:
                raise ModelError(f"{self.owner} has both a parameter and a constant {name!r}.")
            if value.dtype.kind not in "fiub":
                raise ModelError(f"{self.owner}'s constant {name!r} must be a number or an array.")
        self.constants = np.concatenate([np.empty(0), *(c.ravel() for c in constants.values())])
        self._layout = (
            tuple((name, domain.size) for name, domain in self.declared.items()),
            tuple((name, c.shape, c.dtype.kind) for name, c in constants.items()),
        )

    @property
    def lower(self) -> Array:
        return np.array([domain.lower for domain in self.domains.values()])

    @property
    def upper(self) -> Array:
        return np.array([domain.upper for domain in self.domains.values()])

    @property
    def unpack(self) -> Kernel:
        return accessors(*self._layout)["unpack"]

    @property
    def unpack_flags(self) -> Kernel:
        return accessors(*self._layout)["unpack_flags"]

    @property
    def select(self) -> Kernel:
        return accessors(*self._layout)["select"]

    @property
    def count(self) -> Kernel:
        return accessors(*self._layout)["count"]

    @property
    def pack(self) -> Kernel:
        return accessors(*self._layout)["pack"]

    def named(self, theta: Array) -> Params:
        """Return the ``p`` that model functions take."""
        return self.unpack(theta, self.constants)

    def mapping(self, theta: Array) -> dict[str, float]:
        """Return a vector as a mapping from each element's name to a float."""
        return dict(zip(self.names, theta.tolist()))

    def grouped(self, theta: Array) -> dict[str, Any]:
        """Return a vector as users see it, with an array for each vector parameter."""
        return self.group(self.mapping(theta))

    def group(self, values: dict[str, Any]) -> dict[str, Any]:
        """Gather elements' values along a last axis. One that is left out of a vector is NaN."""
        if not self.has_vectors:
            return values
        groups = Named[Any]()
        for name, elements in self.elements.items():
            if name in values:
                groups[name] = values[name]
            elif any(element in values for element in elements):
                parts = np.broadcast_arrays(*(values.get(element, np.nan) for element in elements))
                groups[name] = np.stack(parts, axis=-1)
        return groups

    def at(self, z: Array) -> Array:
        """Return valid parameters from a real number for each element, or from columns of them."""
        chart = self.chart()
        return chart.from_unconstrained(z[chart.rows], np.zeros(len(self.names)))

    def centre(self) -> Array:
        """Return a point inside every domain: zero on the unconstrained scale, or equal shares."""
        theta = self.at(np.zeros(len(self.names)))
        for vector in self.coupled:
            theta[vector.rows] = vector.is_simplex / vector.domain.size
        return theta

    def median(self, theta: Array) -> Array:
        """Return a valid point amid the columns of ``theta``."""
        middle: Array = np.median(theta, axis=1)
        for vector in self.coupled:  # whose elements' medians may lie outside the domain
            distances = np.abs(theta[vector.rows].T - middle[vector.rows]).sum(axis=1)
            middle[vector.rows] = theta[vector.rows, distances.argmin()]
        return middle

    def on_edge(self, theta: Array) -> list[str]:
        """Return the elements that lie on a bound, in a vector or in any column of a matrix."""
        is_on = ((self.lower == theta.T) | (self.upper == theta.T)).reshape(-1, len(theta))
        return [name for name, flag in zip(self.names, is_on.any(axis=0)) if flag]

    def shifted(
        self, theta: Array, change: Numeric, fixed: Iterable[str] = (), relative: bool = False
    ) -> Array:
        """Return parameters moved on the unconstrained scale, by one ``change`` or one for each.

        Those that are ``fixed`` or on an edge stay. A ``relative`` change of a real parameter is in
        proportion to its size.
        """
        chart = self.chart([*fixed, *self.on_edge(theta)], theta)
        z, change = chart.to_unconstrained(theta), np.broadcast_to(change, theta.shape)[chart.rows]
        if relative:
            change = change * np.where((z != 0.0).T & chart.is_real, np.abs(z).T, 1.0).T
        moved = chart.from_unconstrained(z + change, theta)
        still = ~chart.reached(change.reshape(len(z), theta[0].size).any(axis=1))
        moved[still] = theta[still]
        return moved

    def constraints(self, fixed: Iterable[str] = (), theta: Array | None = None) -> Constraints:
        """Return the constraints that hold ``fixed``: a mapping, or names in ``theta``."""
        held = set(fixed)
        free, blocks = np.array([name not in held for name in self.names]), []
        for vector in self.coupled:
            if theta is None:
                theta = self.row(fixed if isinstance(fixed, Mapping) else {})
            values = theta.reshape(len(free), -1)[vector.rows, 0]
            block = vector.block(values, ~free[vector.rows], len(free))
            blocks += [] if block is None else [block]
            free[vector.rows] = block is not None and block[ROLE, vector.rows] == block[ROLE].max()
        # Whatever is held, a model's blocks have one type, and so one compiled kernel.
        coupled = np.reshape(blocks, (-1, 4, len(free))) if self.coupled else ()
        return Constraints(free, self.lower, self.upper, self.constants.copy(), coupled)

    def chart(self, fixed: Iterable[str] = (), theta: Array | None = None) -> Chart:
        """Return the coordinates under those ``constraints``."""
        return Chart(self.domains, self.constraints(fixed, theta))

    def expand(self, names: Iterable[Any], what: str) -> list[str]:
        """Return the elements that names stand for. For a wrong one, suggest the nearest."""
        found = list[str]()
        for name in names:
            if name not in self.domains and name not in self.elements:
                known = {**self.elements, **self.domains}
                (near,) = difflib.get_close_matches(str(name), known, n=1, cutoff=0.0)
                raise ParameterError(
                    f"{what} names {name!r}, which is not a parameter of {self.owner}. Did you "
                    f"mean {near!r}? The parameters are {self.listing(self.names)}."
                )
            found += self.elements.get(name, (name,))
        return found

    def check_names(self, names: Iterable[object], what: str) -> None:
        """Refuse a name that is neither a parameter nor an element of one."""
        self.expand(names, what)

    def by_element(
        self, values: Mapping[str, Any], what: str, may_share: bool = False
    ) -> dict[str, Any]:
        """Split each vector's entry among its elements. An element's own entry comes first.

        With ``may_share``, one entry can stand for every element.
        """
        self.check_names(given := dict(values), what)
        split: dict[str, Any] = {}
        for name in given.keys() - self.domains.keys():
            value, elements = given.pop(name), self.elements[name]
            parts = np.array(value, dtype=object)
            if parts.shape != (len(elements),) and (parts.ndim or not may_share):
                raise ParameterError(
                    f"{what} has {name} = {value!r}, but {name} is a vector of {len(elements)}. "
                    f"Give that many values, or name one element, as {elements[0]!r}."
                )
            split.update(zip(elements, np.broadcast_to(parts, len(elements))))
        return split | given

    def check(self, values: Mapping[str, Any] | None, what: str) -> dict[str, float]:
        """Return checked values for some of the elements, in the model's order.

        A value may lie on the edge of its domain. Shares that follow from the others are added.
        """
        theta = self.row(self.in_bounds(values, what))
        for vector in self.coupled:
            own = theta[vector.rows]
            if not np.isnan(own).any():
                own[:] = vector.checked(own, what)
            elif not np.isnan(own).all():
                own[:] = vector.completed(own, what)
        checked = {name: value for name, value in self.mapping(theta).items() if value == value}
        if edges := self.on_edge(theta):
            inside = self.at(np.linspace(0.3, 0.6, len(theta)))
            there = self.start(self.mapping(inside), checked, what)
            if not has_first_state(self.model, self.named(there), self.named(inside)):
                raise ParameterError(
                    f"{what} has {format_values({n: checked[n] for n in edges})}, where the first "
                    f"state of {self.owner} is not finite. Keep {self.listing(edges)}, off the "
                    "edge, or give the model a start that holds there."
                )
        return checked

    def in_bounds(self, values: Mapping[str, Any] | None, what: str) -> dict[str, float]:
        """Return values by element, each checked against its own bounds alone."""
        if values is None:
            return {}
        if not hasattr(values, "keys"):
            raise ParameterError(
                f"{what} must map names to values, such as {{{self.names[0]!r}: ...}}, not "
                f"{values!r}. The parameters are {self.listing(self.names)}."
            )
        given = self.by_element(values, what)
        for name, value in given.items():
            number, domain = (
                value[()] if isinstance(value, np.ndarray) else value,
                self.domains[name],
            )
            is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
            if not (is_real and domain.lower <= number <= domain.upper and abs(number) < np.inf):
                raise ParameterError(
                    f"{what} has {name} = {number if is_real else repr(number)}, but {name} must "
                    f"be a finite number in the interval {domain}."
                )
        return {name: float(given[name]) for name in self.names if name in given}

    def vector(self, values: Mapping[str, Any] | None, what: str = "params") -> Array:
        """Return checked values for all the parameters as a vector."""
        return self._whole(self.check(values, what), what)

    def start(self, values: Mapping[str, Any] | None, fixed: dict[str, float], what: str) -> Array:
        """Return a vector from which the parameters that are not ``fixed`` can move."""
        given = self.in_bounds(values, what)
        theta, held = self._whole(given | fixed, what), ~np.isnan(self.row(fixed))
        for name in self.on_edge(theta):
            if name not in fixed:
                raise ParameterError(
                    f"{what} has {name} = {given[name]:g}, from where it cannot move. Start inside "
                    f"the open interval {self.domains[name]}, or hold it there with fixed=."
                )
        for vector in self.coupled:
            own, is_held = theta[vector.rows], held[vector.rows]
            if not is_held.all():
                own[:] = vector.fitted(own, is_held) if is_held.any() else vector.checked(own, what)
        return theta

    def listing(self, names: Iterable[str]) -> str:
        """Return elements with their domains as text, and a whole vector as one."""
        wanted, parts = set(names), []
        for name, elements in self.elements.items():
            if name not in self.domains and wanted.issuperset(elements):
                parts.append(f"{name} in {self.declared[name]!r}")
            else:
                parts += [f"{n} in {self.domains[n]}" for n in elements if n in wanted]
        return ", ".join(parts)

    def row(self, values: Mapping[str, float]) -> Array:
        """Return values by element as a vector, unchecked, with NaN for those left out."""
        return np.array([values.get(name, np.nan) for name in self.names])

    def _whole(self, values: Mapping[str, float], what: str) -> Array:
        if absent := [name for name in self.names if name not in values]:
            raise ParameterError(f"{what} is missing a value for {self.listing(absent)}.")
        return self.row(values)


def format_values(values: Mapping[str, Any]) -> str:
    """Return parameter values as text for a message."""
    return ", ".join(f"{name}={value:.6g}" for name, value in flattened(values).items())


def _declared_domains(model: "Model") -> dict[str, Domain]:
    owner = type(model).__name__
    declared = getattr(model, "parameters", None)
    if not isinstance(declared, Mapping) or not declared:
        raise ModelError(
            f'{owner} must declare its parameters, as in parameters = {{"sigma": ts.Positive()}}.'
        )
    for name, domain in declared.items():
        _check_name(owner, name)
        if not isinstance(domain, Domain):
            raise ModelError(
                f"The domain of {owner}'s {name!r} must be ts.Real(), ts.Positive(), ts.Interval("
                f"lower, upper), ts.Simplex(size) or ts.Stationary(size), not {domain!r}."
            )
    return dict(declared)


def _check_name(owner: str, name: object) -> None:
    valid = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not valid or str(name).startswith("_"):
        raise ModelError(
            f"{owner} cannot use the name {name!r}, because model functions read it as p.{name}. "
            "Choose a Python identifier that is no keyword and has no leading underscore."
        )
