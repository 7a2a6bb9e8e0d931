"""Compare a model's functions, compiled, with what NumPy makes of them.

Each function gets the same arguments and the same random numbers on both back ends, one call at a
time, so rounding never builds up and no particle is resampled. ``examples`` supplies the arguments.

Rounding can still be magnified within a call, by chaos, cancellation or a threshold. So results
that disagree count as different only if NumPy's own move much less under a ``Nudge``.
"""

import functools
import inspect
import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._types import Array, Kernel, Rng
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch
from thetastream.models import moments, protocols
from thetastream.models.block_proposal import HasBlockProposal
from thetastream.models.examples import Example, attempt, examples
from thetastream.models.nudging import NUDGE, Nudge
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
        call, taken = _caller(self.model, name), _taken(self.model, name)
        compiled: Kernel | None = None
        for example in self._examples:
            t, arguments = example.t, example.arguments(name, taken)
            expected = None if arguments is None else _on_numpy(call, arguments, generator(t))
            if arguments is None or expected is None:
                continue
            if example.may_be_invalid and not all(np.isfinite(part).all() for part in expected):
                continue
            compiled = compiled or prepare(
                call, (*arguments, generator(t)), "numba", label=label, names=self.names
            )
            try:
                found = _parts(compiled(*_copied(arguments), generator(t)))
            except Exception as error:
                return f"{name} would raise {error!r} at step {t}, where NumPy does not"
            largest = max(_size(part).max(initial=0.0) for part in _parts(arguments))
            if gap := _disagreement(found, expected, _nudged(taken, call, arguments, t), largest):
                return f"{name} would give other numbers than on NumPy: {gap} at step {t}"
        return None

    @functools.cached_property
    def _examples(self) -> list[Example]:
        return examples(self.model, self.theta, self.data)


def _arguments(model: "Model", name: str) -> tuple[str, ...]:
    return ARGUMENTS[name] + ("step",) * (name == "matrices" and protocols.varies(model))


def _taken(model: "Model", name: str) -> list[str]:
    """Return the arguments that a function's caller takes before ``rng``."""
    return [*(argument for argument in _arguments(model, name) if argument != "rng"), "constants"]


def _caller(model: "Model", name: str) -> Kernel:
    """Return a kernel that calls a function as the methods' kernels do."""
    space = ParameterSpace(model)
    made = {"p": "unpack(p, constants)", "free": "unpack_flags(free)"}
    body = f"function({', '.join(made.get(key, key) for key in _arguments(model, name))})"
    body = f"assign(x, {body}); return x" if name == "sample_transition" else f"return {body}"
    scope: dict[str, Any] = {
        "__name__": __name__,
        "function": getattr(model, name),
        "unpack": space.unpack,
        "unpack_flags": space.unpack_flags,
        "assign": assign,
    }
    exec(f"def call({', '.join(_taken(model, name))}, rng): {body}", scope)
    call: Kernel = scope["call"]
    return call


def _copied(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _parts(value: Any) -> list[Array]:
    """Return the numbers and arrays in nested tuples and lists, as float arrays."""
    if isinstance(value, tuple | list):
        return [array for part in value for array in _parts(part)]
    return [] if value is None else [np.array(value, dtype=np.float64, ndmin=1)]


def _on_numpy(call: Kernel, arguments: Any, rng: Rng) -> list[Array] | None:
    return attempt(lambda: _parts(call(*_copied(arguments), rng)))


def _nudged(taken: list[str], call: Kernel, arguments: Any, seed: int) -> Iterator[list[Array]]:
    """Yield results that NumPy could as well have given."""
    for i, sign in itertools.product(range(_N_NUDGES), (1.0, -1.0)):
        nudge = Nudge(i, sign)
        moved = tuple(nudge.argument(a, key == "p") for key, a in zip(taken, arguments))
        if parts := _on_numpy(nudge.code(call), moved, nudge.generator(generator(seed))):
            yield parts


def _disagreement(
    found: list[Array], expected: list[Array], others: Iterable[list[Array]], largest: float
) -> str | None:
    """Describe a gap that is far wider than those to the ``others``, if there is one."""
    ours, numpys = ([part.shape for part in parts] for parts in (found, expected))
    if ours != numpys:
        return f"shapes {ours} for {numpys}"
    if all((_distance(a, b) <= 1e-9 * _size(b)).all() for a, b in zip(found, expected)):
        return None
    others = [parts for parts in others if [part.shape for part in parts] == numpys]
    for a, b, *nudged in zip(found, expected, *others):
        moves = np.max([_distance(part, b) for part in (b, *nudged)], axis=0)
        spread = moves.max(axis=-1, keepdims=True, initial=0.0)  # over the particles
        # A result that cancels keeps the rounding of the largest argument.
        wrong = _distance(a, b) > 10.0 * (spread + NUDGE * _size(b)) + 1e-14 * largest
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
