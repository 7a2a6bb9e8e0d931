"""Which parameters a panel's units share, and where each unit's start or are held."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from thetastream._types import Array, Flags
from thetastream.data.panel import in_unit, listed
from thetastream.errors import ParameterError
from thetastream.estimators.starting import GUESS_SIZE, Start
from thetastream.models.base import Model
from thetastream.models.naming import Named
from thetastream.models.parameters import ParameterSpace
from thetastream.models.unit_values import UnitValues, names_units, parsed, unit_name
from thetastream.streaming.units import Units

V = TypeVar("V")
Values = Mapping[str, Any] | None

_FEWEST_TO_GUESS = 20  # observed rows

SPECIFIC = """
Parameters
----------
specific
    For a ``ts.Panel``, the names of the parameters that each unit has its own value of. The others
    are shared. The result, ``start`` and ``fixed`` name one unit's value as ``"rho[Hull]"``.
"""


def checked_specific(space: ParameterSpace, specific: Iterable[str] | None) -> tuple[str, ...]:
    """Return the declared parameters that ``specific`` names."""
    names: Any = [specific] if isinstance(specific, str) else () if specific is None else specific
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise ValueError(
            f"specific must list the names of parameters, not {names!r}. Their starting values go "
            'in start, as "rho[Hull]".'
        )
    space.check_names(names := list(names), "specific")
    for name in names:
        if name not in space.elements:
            raise ParameterError(
                f"specific names the element {name!r}, but a vector is shared or specific as a "
                "whole. Name the vector, or declare that element as a parameter of its own."
            )
    return tuple(name for name in space.elements if name in names)


def check_one_series(model: Model, start: Values, fixed: Values, specific: Any) -> None:
    """Refuse the options of a panel, where the data are one series."""
    space = ParameterSpace(model)
    if names := checked_specific(space, specific):
        raise ParameterError(
            f"specific names {listed(names)}, but the data are one series. Pass ts.Panel(units), "
            "or leave specific out."
        )
    for values, what in ((start, "start"), (fixed, "fixed")):
        if names_units(space, values):
            UnitValues(space, values, what).check_one_series()


def of_some_unit(model: Model, start: Values, fixed: Values) -> tuple[Values, Values]:
    """Return ``start`` and ``fixed`` under the model's own names, as one of the units has them."""
    space = ParameterSpace(model)
    if not (names_units(space, start) or names_units(space, fixed)):
        return start, fixed
    given, held = UnitValues(space, start, "start"), UnitValues(space, fixed, "fixed")
    label = next(iter(given.own | held.own))
    return given.of(label), held.of(label)


class PanelStart:
    """Checked ``start``, ``fixed`` and ``specific``, for the units with these ``labels``.

    Attributes
    ----------
    specific
        The declared parameters that differ by unit, with any that every unit holds at its own.
    units, own
        Each unit's start, and which of its coordinates are specific.
    unshared, shared
        The elements that are held or specific, and the chart of the others.
    """

    def __init__(
        self,
        model: Model,
        labels: Sequence[Hashable],
        start: Values,
        fixed: Values,
        specific: Iterable[str] | None,
        make: Callable[[Model, Values, Values], Start] = Start,
    ) -> None:
        self.model, self.labels, self.space = model, tuple(labels), ParameterSpace(model)
        self.fixed = {} if fixed is None else fixed
        given, held = UnitValues(self.space, start, "start"), UnitValues(self.space, fixed, "fixed")
        self.units: list[Start] = []
        alike: dict[str | None, Start] = {}
        given.check_units(labels)
        held.check_units(labels)
        self.specific = self._with_held(checked_specific(self.space, specific), given, held)
        for label in labels:
            key = str(label) if str(label) in given.own or str(label) in held.own else None
            if key not in alike:
                with in_unit(label) if given.own or held.own else contextlib.nullcontext():
                    alike[key] = make(model, given.of(label), held.of(label))
            self.units.append(alike[key])
        self._elements = set(self.space.expand(self.specific, "specific"))
        self.own: list[Flags] = [
            np.array([name in self._elements for name in unit.free], bool) for unit in self.units
        ]
        self.unshared = {**dict.fromkeys(self._elements, np.nan), **self.units[0].fixed}
        self.shared = self.space.chart(self.unshared)

    def _with_held(self, specific: tuple[str, ...], *values: UnitValues) -> tuple[str, ...]:
        """Add what every unit holds, and refuse any other unit's value of a shared parameter."""
        named = {name for part in values for own in part.own.values() for name in own}
        for name, elements in self.space.elements.items():
            if name not in specific and not named.isdisjoint(elements):
                held = (values[-1].of(label) or {} for label in self.labels)
                if not all(unit.keys() >= set(elements) for unit in held):
                    raise ParameterError(
                        f"start or fixed gives {name} a value in a single unit, but the units "
                        f"share it. Add {name!r} to specific, or name it without a unit."
                    )
                specific += (name,)
        return checked_specific(self.space, specific)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the coordinates of the whole panel."""
        return self.names([unit.free for unit in self.units])

    def typical(self, units: Units) -> int:
        """Return the position of the fullest of the units that hold the fewest parameters."""
        ranks = [(len(unit.free), count) for unit, count in zip(self.units, units.counts)]
        return ranks.index(max(ranks))

    def located(self, name: str, what: str) -> tuple[str, Mapping[str, float]]:
        """Return the model's name for one of the panel's parameters, and what its unit holds."""
        element, label = parsed(self.space, name)
        self.space.check_names([element], what)
        by_label = dict(zip(map(str, self.labels), self.units))
        if element.partition("[")[0] not in self.specific:
            if label is None:
                return element, self.units[0].fixed
            raise ParameterError(
                f"{what} is {name!r}, but the units share {element}. Add it to specific, or name "
                "it without a unit."
            )
        if label not in by_label:
            raise ParameterError(
                f"{what} is {name!r}, and {element} is specific. Name it in one of the units "
                f"{listed(self.labels)}, as {unit_name(element, self.labels[0])!r}."
            )
        return element, by_label[label].fixed

    def thetas(self, units: Units) -> Array:
        """Return each unit's start, ``(units, k)``.

        Where the model is to guess, it sees each unit that is long enough, or else all end to end.
        The shared parameters start at the median of those guesses.
        """
        first = self.typical(units)
        if not self.units[first].needs_data:
            return np.array([unit.vector(np.empty(0)) for unit in self.units])
        guesses = {}
        for i, (unit, data) in enumerate(zip(self.units, units.series)):
            if (counts := np.cumsum(data.observed()))[-1] >= _FEWEST_TO_GUESS:
                with contextlib.suppress(ValueError, ArithmeticError):
                    guesses[i] = unit.vector(data.y[: counts.searchsorted(GUESS_SIZE) + 1])
        if first not in guesses:
            guesses[first] = self.units[first].vector(units.pooled().y)
        z = np.median(self.shared.to_unconstrained(np.array(list(guesses.values())).T), axis=1)
        thetas = np.empty((len(self.units), len(self.space.names)))
        for i, unit in enumerate(self.units):
            theta = self.shared.from_unconstrained(z, guesses.get(i, guesses[first]))
            thetas[i] = self.space.start(self.space.mapping(theta), unit.fixed, "The guess")
        return thetas

    def displaced(
        self, thetas: Array, i: int, to: Array, only: Sequence[int] | None = None
    ) -> Array:
        """Return the parameters of all units, or ``only`` some, moved as unit ``i``'s go ``to``."""
        only = range(len(thetas)) if only is None else only
        if np.array_equal(thetas[i], to):
            return thetas[list(only)]
        chart, change = self.units[i].chart, np.zeros(len(to))
        change[chart.rows] = chart.to_unconstrained(to) - chart.to_unconstrained(thetas[i])
        moved = []
        for j in only:
            chart = self.units[j].chart
            z = chart.to_unconstrained(thetas[j]) + change[chart.rows]
            moved.append(chart.from_unconstrained(z, thetas[j]))
        return np.array(moved)

    def gathered(self, by_unit: Sequence[Mapping[str, V]]) -> Named[V]:
        """Return the units' mappings as one, in the model's order. What is shared is the first's.

        Their keys are either declared parameters or elements.
        """
        found = Named[V]()
        for whole, elements in self.space.elements.items():
            names = dict.fromkeys((whole, *elements))
            if whole in self.specific:
                for label, values in zip(self.labels, by_unit):
                    found.update({unit_name(n, label): values[n] for n in names if n in values})
            else:
                found.update({name: by_unit[0][name] for name in names if name in by_unit[0]})
        return found

    def names(self, by_unit: Iterable[Iterable[str]]) -> tuple[str, ...]:
        """Return the units' names of elements as the panel's, in the model's order."""
        return tuple(self.gathered([dict.fromkeys(names) for names in by_unit]))

    def described(self, thetas: Array) -> dict[str, Any]:
        """Return the fields that all estimates of a panel share."""
        charts = [unit.chart for unit in self.units]
        return {
            "model": repr(self.model),
            "params": self.gathered([self.space.grouped(theta) for theta in thetas]),
            "specific": self.specific,
            "units": self.labels,
            "fixed": self.names(unit.fixed for unit in self.units),
            "dependent": self.names(set(chart.free) - set(chart.names) for chart in charts),
            "domains": self.gathered([self.space.domains] * len(self.labels)),
        }
