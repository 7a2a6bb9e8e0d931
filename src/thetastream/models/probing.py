"""Call a model's functions once on a few particles, to learn and check their shapes.

Compiled code does not check bounds and NumPy broadcasts silently, so this runs before either.
"""

import contextlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params
from thetastream.errors import ModelError
from thetastream.models.edges import edges_of, no_density
from thetastream.models.protocols import Step, function
from thetastream.models.state_names import check_state_names
from thetastream.models.statistics import Layout
from thetastream.models.substeps import start_and_lead, stepping

# Two counts, so that no state or observation dimension can be mistaken for the particle axis.
PARTICLE_COUNTS = (7, 11)
# What a model function raises when it is given arguments that do not suit it.
FAILURES = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)

_MOST_COVARIATES = 64
_MOST_SUBSTEPS = 3  # more would show no other shapes
_FLOAT_STATES = (
    " States are stored as floats, even if the samplers return integers. To index an array with "
    "them, write table[x.astype(np.int64)]."
)
_BY_SIMULATION = "Bootstrap, IF2 and ts.fit do without it, and so does Kalman given matrices."
_DENSITIES = {
    "log_initial": ("the first state", _BY_SIMULATION),
    "log_transition": ("the transition", _BY_SIMULATION),
    "log_observation": ("the observation", "Only the Kalman methods do without it."),
}


class Probe:
    """A model at given parameters, with one observation to try its functions on.

    ``p`` has float fields, or arrays of ``n`` values to try per-particle parameters.

    Attributes
    ----------
    state_shape
        ``()`` for a scalar state, else ``(d,)``.
    """

    def __init__(self, model: object, p: Params, y: Numeric, step: Step, n: int) -> None:
        step = step._replace(dt=min(step.dt, _MOST_SUBSTEPS * stepping(model).longest))
        self.model, self.p, self.y, self.step, self.n = model, p, y, step, n
        self.rng = np.random.default_rng(0)
        # The two parts of a start with a lead_time are called apart, so that each gets its blame.
        start, lead = start_and_lead(model) or (function(model, "sample_initial"), None)
        x = self._call("sample_initial", start, n, p, step, self.rng)
        if not isinstance(x, np.ndarray) or x.ndim not in (1, 2) or x.shape[-1] != n:
            raise self._wrong("sample_initial", x, f"({n},) or (d, {n})")
        if lead is not None:
            shape, x = x.shape, self._call("sample_transition", lead, x, p, step, self.rng)
            if x.shape != shape:
                raise self._wrong("sample_transition", x, str(shape))
        self.x: Array = np.ascontiguousarray(x, dtype=np.float64)
        self.state_shape: tuple[int, ...] = x.shape[:-1]
        check_state_names(model, self.state_shape, self.x)

    def call(self, name: str, *arguments: Any) -> Any:
        """Call one function on copies of the arrays, and say which it was if it fails."""
        return self._call(name, function(self.model, name), *arguments)

    def _call(self, name: str, kernel: Kernel, *arguments: Any) -> Any:
        copies = _copied(arguments)
        try:
            with np.errstate(all="ignore"):
                returned = kernel(*copies)
        except FAILURES as error:
            where = f"{type(self.model).__name__}.{name}"
            if not self.step.u.size and _runs_with_covariates(kernel, arguments):
                raise ModelError(
                    f"{where} reads step.u, and no covariates were given. Pass covariates=."
                ) from error
            wants_integers = re.search(r"integer|int64|'invert'|'bitwise", str(error))
            raise ModelError(
                f"{where} failed on {self.n} particles, an observation of shape "
                f"{np.shape(self.y)} and {self.step.u.shape[-1]} covariates: {error}"
                + ("." + _FLOAT_STATES if wants_integers else "")
            ) from error
        writable = {"sample_transition": 0, "propose": 1}.get(name)  # the position of x
        for i, (given, copy) in enumerate(zip(arguments, copies)):
            is_kept = isinstance(given, np.ndarray) and i != writable
            if is_kept and not np.array_equal(given, copy, equal_nan=True):
                raise ModelError(
                    f"{type(self.model).__name__}.{name} changes an argument in place; copy it."
                )
        return returned

    def check(self, names: Iterable[str]) -> None:
        """Check the shapes that the named sampling and density functions return."""
        x, y, n, p, step, rng = self.x, self.y, self.n, self.p, self.step, self.rng
        states, densities = x.shape, (n,)
        calls: dict[str, tuple[tuple[Any, ...], list[tuple[int, ...]]]] = {
            "sample_transition": ((x, p, step, rng), [states]),
            "log_observation": ((y, x, p, step), [densities]),
            "log_initial": ((x, p, step), [densities]),
            "log_transition": ((x, x, p, step), [densities]),
            "log_lookahead": ((y, x, p, step), [densities]),
            "propose": ((y, x, p, step, rng), [states, densities]),
            "propose_initial": ((y, n, p, step, rng), [states, densities]),
        }
        for name in names:
            if self.has_lost(name):
                raise no_density(self.model, p, *_DENSITIES[name])
            arguments, shapes = calls[name]
            returned = self.call(name, *arguments)
            parts = returned if len(shapes) > 1 else (returned,)
            if not isinstance(parts, tuple) or len(parts) != len(shapes):
                raise self._wrong(name, returned, f"a pair of shapes {states} and {densities}")
            for part, shape in zip(parts, shapes):
                if not isinstance(part, np.ndarray) or part.shape != shape:
                    raise self._wrong(name, part, str(shape))

    def has_lost(self, name: str) -> bool:
        """Tell whether a density has become a point mass, as when its noise is held at 0."""
        if name not in _DENSITIES or not edges_of(self.model, self.p):
            return False
        p, step = self.p, self.step._replace(dt=self.step.dt or 1.0)
        arguments: tuple[Any, ...] = (self.y, self.x) if name == "log_observation" else (self.x,)
        if name == "log_transition":
            arguments = self.call("sample_transition", self.x, p, step, self.rng), self.x
        try:
            values = np.asarray(self.call(name, *arguments, p, step))
        except ModelError as error:
            return isinstance(error.__cause__, ArithmeticError) or "domain" in str(error.__cause__)
        # A particle may well be unable to give the observation, but not its own draw.
        return not (values < np.inf if name == "log_observation" else np.isfinite(values)).any()

    def observation_shape(self) -> tuple[int, ...]:
        """Return the shape of one draw of ``sample_observation``."""
        y = self.call("sample_observation", self.x, self.p, self.step, self.rng)
        if not isinstance(y, np.ndarray) or y.ndim not in (1, 2) or y.shape[-1] != self.n:
            raise self._wrong("sample_observation", y, f"({self.n},) or (m, {self.n})")
        return tuple(y.shape[:-1])

    def layout(self) -> Layout:
        """Return how many statistics of each kind the model has."""
        x, p, step = self.x, self.p, self.step
        return Layout(
            self._count("initial_statistics", x, p, step),
            self._count("transition_statistics", x, x, p, step),
            self._count("observation_statistics", self.y, x, p, step),
        )

    def _count(self, name: str, *arguments: Any) -> int:
        values = self.call(name, *arguments)
        expected = f"(k, {self.n}), or a tuple of arrays of shape ({self.n},)"
        if not isinstance(values, tuple | list) and np.ndim(values) != 2:
            raise self._wrong(name, values, expected)
        for row in values:
            if np.shape(row) != (self.n,):
                raise self._wrong(name, values if isinstance(values, np.ndarray) else row, expected)
        return len(values)

    def _wrong(self, name: str, value: object, expected: str) -> ModelError:
        if isinstance(value, np.ndarray | float):
            got = f"shape {np.shape(value)}"
        else:
            got = "None" if value is None else f"a {type(value).__name__}"
        hint = " Data must be time-first: (T,) or (T, m)." if np.ndim(self.y) else ""
        return ModelError(
            f"{type(self.model).__name__}.{name} returned {got} for {self.n} particles; expected "
            f"{expected}. The particle axis is last.{hint}"
        )


def _copied(arguments: Iterable[Any]) -> list[Any]:
    return [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]


def _runs_with_covariates(kernel: Kernel, arguments: tuple[Any, ...]) -> bool:
    """Tell whether a call that has failed without covariates succeeds with some number of them."""
    for k in range(1, _MOST_COVARIATES + 1):
        given = (a._replace(u=np.ones(k)) if isinstance(a, Step) else a for a in arguments)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            kernel(*_copied(given))
            return True
    return False


def probe(model: object, p: Params, y: Numeric, step: Step, names: Iterable[str] = ()) -> Probe:
    """Check the named functions at float parameters, and return a probe for further questions."""
    probes = [Probe(model, p, y, step, n) for n in PARTICLE_COUNTS]
    for one in probes:
        one.check(names)
    return probes[0]


def keeps_densities(model: object, p: Params, y: Numeric, step: Step, *names: str) -> bool:
    """Tell whether those of the named densities that a model has survive the edges in ``p``."""
    if not edges_of(model, p):
        return True
    trial = Probe(model, p, y, step, PARTICLE_COUNTS[0])
    return not any(trial.has_lost(name) for name in names if getattr(model, name, None))


def outputs(model: object, name: str, y: Numeric, x: Any, p: Params, step: Step) -> list[Array]:
    """Return as float arrays what a function gives at the states ``x``, always with one seed."""
    rng, x = np.random.default_rng(0), np.array(x, dtype=np.float64)[()]
    arguments = {
        "sample_initial": (np.shape(x)[-1] if np.ndim(x) else 1, p, step, rng),
        "sample_transition": (x, p, step, rng),
        "sample_observation": (x, p, step, rng),
        "log_observation": (y, x, p, step),
        "log_transition": (x, x, p, step),
        "transition_statistics": (x + 1.0, x, p, step),
        "propose": (y, x, p, step, rng),
        "initial_moments": (p, step),
    }.get(name, (x, p, step))
    with np.errstate(all="ignore"):
        returned = function(model, name)(*arguments)
    parts = returned if isinstance(returned, tuple | list) else (returned,)
    return [np.array(part, dtype=np.float64) for part in parts]
