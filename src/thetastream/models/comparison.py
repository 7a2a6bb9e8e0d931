"""Compare a model's functions, compiled, with what NumPy makes of them.

Each function gets the same arguments and the same random numbers on both back ends, one call at a
time, so rounding never builds up and no particle is resampled. ``examples`` supplies the arguments.

Rounding can still be magnified within a call, by chaos, cancellation or a threshold. So results
that disagree count as different only if NumPy's own move much less when its arguments are nudged.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._types import Array, Kernel, Rng
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch
from thetastream.models import moments, protocols
from thetastream.models.block_proposal import HasBlockProposal
from thetastream.models.examples import Example, attempt, examples
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.arrays import assign
from thetastream.numerics.seeding import generator

if TYPE_CHECKING:
    from thetastream.models.base import Model

# The arguments of each function that a kernel may call.
ARGUMENTS = {
    name: tuple(inspect.signature(member.__func__).parameters)
    for capability in (*vars(protocols).values(), moments.HasMoments, HasBlockProposal)
    if getattr(capability, "_is_protocol", False)
    for name, member in vars(capability).items()
    if isinstance(member, staticmethod)
}

_NUDGE = 1e-7  # relative; this much covers arithmetic in single precision too
_N_NUDGES = 4  # each in both directions


class Comparison:
    """A model at the parameters ``theta``, ``(k,)`` or ``(k, n)``, over the rows of some data."""

    def __init__(self, model: "Model", theta: Array, data: Batch) -> None:
        self.model, self.theta, self.data = model, theta, data

    def names(self, functions: Iterable[Kernel]) -> list[str]:
        """Return the model's names for those of ``functions`` that are its own."""
        own = {name: getattr(self.model, name, None) for name in ARGUMENTS}
        found = list(functions)
        return [name for name, f in own.items() if getattr(f, "py_func", f) in found]

    def difference(self, name: str, label: str = "") -> str | None:
        """Return how a function differs when compiled, if it does. It must compile."""
        call, compiled = _caller(self.model, name), None
        for example in self._examples:
            arguments = example.arguments(name, ARGUMENTS[name])
            expected = None if arguments is None else _numbers(call, arguments, example.t)
            if arguments is None or expected is None:
                continue
            if example.may_be_invalid and not all(np.isfinite(part).all() for part in expected):
                continue
            if compiled is None:
                compiled = prepare(call, (*arguments, generator(0)), "numba", label=label)
            try:
                found = _parts(compiled(*_mapped(np.copy, arguments), generator(example.t)))
            except Exception as error:
                return f"{name} would raise {error!r} at step {example.t}, where NumPy does not"
            if fault := _disagreement(call, arguments, example.t, expected, found, name):
                return f"{name} would give other numbers than on NumPy: {fault} at step {example.t}"
        return None

    @functools.cached_property
    def _examples(self) -> list[Example]:
        return examples(self.model, self.theta, self.data)


def _caller(model: "Model", name: str) -> Kernel:
    """Return a kernel that calls a function as others do, and takes ``constants`` and ``rng``."""
    space = ParameterSpace(model)
    made = {"p": "unpack(p, constants)", "free": "unpack_flags(free)"}
    taken = [argument for argument in ARGUMENTS[name] if argument != "rng"]
    body = f"function({', '.join(made.get(argument, argument) for argument in ARGUMENTS[name])})"
    body = f"assign(x, {body}); return x" if name == "sample_transition" else f"return {body}"
    scope: dict[str, Any] = {
        "__name__": __name__,
        "function": getattr(model, name),
        "unpack": space.unpack,
        "unpack_flags": space.unpack_flags,
        "assign": assign,
    }
    exec(f"def call({', '.join(taken)}, constants, rng): {body}", scope)
    call: Kernel = scope["call"]
    return call


def _mapped(function: Callable[[Array], Array], value: Any) -> Any:
    """Apply a function to each array in nested tuples."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_mapped(function, part) for part in value])
    return function(value) if isinstance(value, np.ndarray) else value


def _parts(value: Any) -> list[Array]:
    """Return the numbers and arrays in nested tuples and lists, as float arrays."""
    if isinstance(value, tuple | list):
        return [array for part in value for array in _parts(part)]
    return [] if value is None else [np.array(value, dtype=np.float64, ndmin=1)]


def _numbers(call: Kernel, arguments: Any, seed: int, wrap: Any = None) -> list[Array] | None:
    rng = generator(seed) if wrap is None else wrap(generator(seed))
    return attempt(lambda: _parts(call(*_mapped(np.copy, arguments), rng)))


def _disagreement(
    call: Kernel, arguments: Any, seed: int, expected: list[Array], found: list[Array], name: str
) -> str | None:
    shapes = [[part.shape for part in parts] for parts in (found, expected)]
    if shapes[0] != shapes[1]:
        return f"shapes {shapes[0]} for {shapes[1]}"
    gaps = [_distance(a, b) for a, b in zip(found, expected)]
    if all((gap <= 1e-9 * _size(b)).all() for gap, b in zip(gaps, expected)):
        return None
    position = ARGUMENTS[name].index("p") if "p" in ARGUMENTS[name] else None
    others = [
        _numbers(call, nudge.arguments(arguments, position), seed, nudge.generator)
        for nudge in (_Nudge(i, sign) for i in range(_N_NUDGES) for sign in (1.0, -1.0))
    ]
    others = [parts for parts in others if parts and [part.shape for part in parts] == shapes[1]]
    # What cancels leaves the rounding of the largest term. In a log density that may be far larger
    # than any argument, and no weight is the worse for it.
    largest = max(_size(part).max(initial=0.0) for part in _parts(arguments))
    floor = 1e-14 * largest + 1e-4 * name.startswith("log_")
    for j, (gap, a, b) in enumerate(zip(gaps, found, expected)):
        moves = np.max([np.zeros(b.shape), *(_distance(o[j], b) for o in others if o)], axis=0)
        spread = moves.max(axis=-1, keepdims=True, initial=0.0)  # over the particles
        wrong = gap > floor + 10.0 * (spread + _NUDGE * _size(b))
        if wrong.any():
            return f"{a[wrong][0]:.8g} for {b[wrong][0]:.8g}"
    return None


def _size(a: Array) -> Array:
    return np.where(np.isfinite(a), np.abs(a), 0.0)


def _distance(a: Array, b: Array) -> Array:
    """Return ``|a - b|``, which is zero between two NaNs and infinite from a NaN to a number."""
    with np.errstate(all="ignore"):
        gap = np.abs(a - b)
    is_same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(is_same, 0.0, np.where(np.isnan(gap), np.inf, gap))


class _Nudge:
    """Small relative changes to floats. Whole numbers are exact, unless they are parameters."""

    def __init__(self, seed: int, sign: float) -> None:
        self._rng, self._size = generator(seed), sign * _NUDGE

    def __call__(self, value: Any, is_parameter: bool = False) -> Any:
        if not (isinstance(value, float | np.ndarray) and np.result_type(value) == np.float64):
            return value
        shift = self._size * self._rng.uniform(-1.0, 1.0, np.shape(value))
        return value * (1.0 + shift * (is_parameter | (value != np.floor(value))))

    def arguments(self, arguments: Any, parameters: int | None) -> Any:
        """Return nudged arguments, of which the one at ``parameters`` is ``theta``."""
        return tuple(
            self(a, i == parameters) if not isinstance(a, tuple) else _mapped(self, a)
            for i, a in enumerate(arguments)
        )

    def generator(self, rng: Rng) -> Any:
        """Return a stand-in for a generator, whose draws are nudged."""
        return _NudgedGenerator(rng, self)


class _NudgedGenerator:
    def __init__(self, rng: Rng, nudge: _Nudge) -> None:
        self._rng, self._nudge = rng, nudge

    def __getattr__(self, method: str) -> Kernel:
        return lambda *args, **kwargs: self._nudge(getattr(self._rng, method)(*args, **kwargs))
