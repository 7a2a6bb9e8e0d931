"""Call a model's functions on examples, so that any machine and any NumPy gets the same numbers."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.block_proposal import HasBlockProposal, Steps
from thetastream.models.moments import HasMoments
from thetastream.models.parameters import ParameterSpace
from thetastream.models.statistics import Statistics
from thetastream.models.step import Step

_CAPABILITIES = [
    *(c for c in vars(protocols).values() if getattr(c, "_is_runtime_protocol", False)),
    HasMoments,
    HasBlockProposal,
]
# Each function of a capability, with the names of its arguments.
ARGUMENTS = {
    name: [a for a in inspect.signature(getattr(capability, name)).parameters if a != "self"]
    for capability in _CAPABILITIES
    for name in vars(capability)
    if not name.startswith("_")
}
_STATISTICS = ("initial_statistics", "transition_statistics", "observation_statistics")
_N_PARTICLES, _N_PLAIN, _MOST_LANDMARKS = 5, 4, 8
_LATER = (5, 8, 13, 23, 37, 61, 101, 167, 277, 457, 757, 1249, 2063, 10_007, 100_003)
# How many parameters each discrete law has. A small change in one may change no draw.
_DISCRETE = {"poisson": 1, "geometric": 1, "binomial": 2, "negative_binomial": 2, "multinomial": 2}
_DRAWS = {
    n for n in dir(np.random.Generator) if n[0] != "_" and n not in ("bit_generator", "spawn")
}


class Examples(NamedTuple):
    """Arguments for a model's functions, a row for each call. The first few are like the run's."""

    theta: Array
    steps: Array  # t, dt and time
    u: Array
    y: Array
    x: Array
    x_next: Array
    statistics: list[Array]  # the three sums; they serve every call


class Outcome(NamedTuple):
    """What a function returned."""

    values: Array  # a row for each example, NaN where it failed; empty if nothing is known
    is_portable: bool  # it drew only from streams that NumPy has promised to keep


UNTRIED = Outcome(np.empty((0, 0)), True)


class _Draws(np.random.Generator):
    """A generator that draws from ``RandomState``, whose streams are frozen, wherever it can."""

    def __init__(self) -> None:
        super().__init__(np.random.SFC64(0))
        self.frozen, self.is_portable = np.random.RandomState(0), True
        self.asked: list[Any] = []

    def __getattribute__(self, name: str) -> Any:
        if name in ("bit_generator", "spawn", "multivariate_normal"):  # the last needs an SVD
            self.is_portable = False
        found = super().__getattribute__(name)
        return functools.partial(self._draw, name, found) if name in _DRAWS else found

    def _draw(self, name: str, usual: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if name in _DISCRETE:
            given = [*args, *(value for key, value in sorted(kwargs.items()) if key != "size")]
            self.asked += [np.mean(np.square(v, dtype=float)) for v in given[: _DISCRETE[name]]]
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            return getattr(self.frozen, "randint" if name == "integers" else name)(*args, **kwargs)
        drawn = usual(*args, **kwargs)
        self.is_portable = False
        return drawn


def outcome(model: Model, name: str, examples: Examples, plain_only: bool) -> Outcome:
    """Call one function on the examples. Nothing that it does wrong is an error here."""
    space, count = ParameterSpace(model), _N_PLAIN if plain_only else len(examples.theta)

    def rows(count: int, rng: _Draws) -> Iterator[Array]:
        for i in range(count):
            rng.asked.clear()
            try:
                yield _flat([_call(model, name, space, examples, i, rng), rng.asked])
            except Exception:
                yield np.empty(0)

    rng = _Draws()
    with _quietly():
        found, (again,) = list(rows(count, rng)), rows(1, _Draws())
    values = np.full((count, max(map(len, found))), np.nan)
    for row, part in zip(values, found):
        row[: len(part)] = part
    if np.array_equal(found[0], again, equal_nan=True) and np.isfinite(values).any():
        return Outcome(values, rng.is_portable)
    return UNTRIED


def new_examples(
    model: Model,
    data: Batch,
    values: Mapping[str, float],
    landmarks: Iterable[float],
    may_call: Callable[[str], bool],
) -> Examples:
    """Return examples for a run on ``data`` at parameters near ``values``.

    The first are the model's own simulation beside the data. The others go far in time and
    elsewhere in the parameters, and to the ``landmarks``, at which a branch may begin.
    """
    marks = sorted({v for v in landmarks if 2.0 < abs(v) <= 1e6}, key=abs)[::-1][:_MOST_LANDMARKS]
    near = [abs(int(v)) + side for v in marks for side in (0, 1)]
    t = np.array([*range(_N_PLAIN), *_LATER, *near, *range(1, 1 + len(marks))], dtype=float)
    space, count, first_mark = ParameterSpace(model), len(t), len(t) - len(marks)
    order = np.arange(count)

    dt, time = np.ones(count), t.copy()
    if model.uneven_times:
        dt = (model.euler_step or 1.0) * (0.4 + 0.15 * (order % 5))
    if data.times is not None:
        time = data.times[0] + t * (np.mean(np.diff(data.times)) if data.size > 1 else 1.0)
        time[first_mark - len(near) : first_mark] = [v + side for v in marks for side in (0, 0.5)]

    # Away from zero and from each other, so that no parameter's effect is hidden.
    z = np.linspace(0.3, 0.6, len(space.names)) * (1.0 - 0.9 * (order[:, None] % 3))
    theta = space.at(z.T).T
    for j, name in enumerate(space.names):
        if name in values:
            theta[(order < _N_PLAIN) | (order % 2 == 0), j] = values[name]

    observed = np.flatnonzero(data.observed()) if data.observed().any() else np.zeros(1, int)
    chosen = observed[order % len(observed)]
    y, u = (np.nan_to_num(part[chosen], nan=1.0) for part in (data.y, data.arrivals))
    u[2:] += 1.0 + np.arange(u.shape[1]) * (order[2:, None] % 2)
    y[1::4] += 1.0
    y[2::4] = 2.0 * y[2::4] + 3.0
    y[3::4] *= 0.6
    y[first_mark:].T[...] = np.array(marks) + 1.0
    y[_N_PLAIN + 1] = -y[0]
    if y.ndim > 1:
        y[_N_PLAIN, 0] = np.nan

    x = np.tile(np.linspace(0.2, 1.4, _N_PARTICLES), (count, 1))
    examples = Examples(theta, np.column_stack([t, dt, time]), u, y, x, x, [])
    with _quietly():
        examples = _with_states(model, space, examples, may_call)
        for i, mark in enumerate(marks, first_mark):
            examples.x[i, ..., :3] = mark - 1.0, mark, mark + 1.0
        with contextlib.suppress(Exception):
            if all(map(may_call, _STATISTICS)):
                examples.statistics.extend([_sums(model, n, space, examples) for n in _STATISTICS])
    return examples


def _with_states(
    model: Model, space: ParameterSpace, examples: Examples, may_call: Callable[[str], bool]
) -> Examples:
    """Return the examples with states that the model draws, or else with some of their shape."""
    rng, count, path = _Draws(), len(examples.theta), [examples.x[0]]
    for name in ("matrices", "initial_moments", "sample_initial"):
        with contextlib.suppress(Exception):
            if may_call(name):
                first = _call(model, name, space, examples, 0, rng)
                if name != "sample_initial":
                    first = np.add.outer(0.1 * np.arange(len(first[0])), examples.x[0])
                path = [np.array(first, dtype=float).reshape(*np.shape(first)[:-1], _N_PARTICLES)]
    for i in range(1, _N_PLAIN + 1):
        path.append(path[-1] + 0.5)
        with contextlib.suppress(Exception):
            if may_call("sample_transition"):
                before = examples._replace(x=np.array([path[-2]] * _N_PLAIN))
                moved = _call(model, "sample_transition", space, before, min(i, 3), rng)
                path[-1] = np.where(np.isfinite(moved), moved, path[-1]).reshape(path[0].shape)
    at = np.arange(count) % _N_PLAIN
    x, x_next = np.array(path)[at], np.array(path)[at + 1]
    # A component that stays at zero at first would hide its terms.
    for part in (x, x_next):
        part[_N_PLAIN::3] += np.arange(1.0, 1 + _N_PARTICLES)
    return examples._replace(x=x, x_next=x_next)


def _sums(model: Model, name: str, space: ParameterSpace, examples: Examples) -> Array:
    terms = [_call(model, name, space, examples, i, _Draws()) for i in range(3)]
    sums: Array = np.array(terms, dtype=float).reshape(3, -1, _N_PARTICLES).mean(axis=2).sum(axis=0)
    return sums


def _call(
    model: Model, name: str, space: ParameterSpace, examples: Examples, i: int, rng: _Draws
) -> Any:
    """Call a function on copies of example ``i``."""
    t, dt, time = examples.steps[i]
    given: dict[str, Any] = {
        "n": _N_PARTICLES,
        "p": space.named(examples.theta[i].copy()),
        "step": Step(int(t), dt, examples.u[i].copy(), time),
        "rng": rng,
        **{field: getattr(examples, field)[i].copy() for field in ("y", "x", "x_next")},
    }
    if name in ("transition_moments", "observation_moments"):
        given["x"] = given["x"][..., i % _N_PARTICLES].copy()[()]
    elif name in ("guess", "in_support"):
        given["y"] = examples.y[: max(i, 3) + 1].copy()
    elif name == "propose_block":
        rows = [i, 1, 2]
        t, dt, time = examples.steps[rows].T.copy()
        given["steps"] = Steps(t.astype(np.int64), dt, examples.u[rows], time)
        given["y"] = examples.y[rows]
    elif "s" in ARGUMENTS[name]:
        # Each count is different, and the first state's is often zero.
        weights = (0.0 if i % 2 else 1.0 / 3.0, 2.0 + i, 1.0 + i)
        sums = [weight * part for weight, part in zip(weights, examples.statistics, strict=True)]
        given["s"] = Statistics._make([*sums, *(3.0 * weight for weight in weights)])
        given["free"] = space.unpack_flags(np.arange(len(space.names)) != i // 2 - 1)
    names = ARGUMENTS[name] + ["step"] * (name == "matrices" and protocols.varies(model))
    return getattr(model, name)(*(given[argument] for argument in names))


def _flat(value: Any) -> Array:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple | list):
        return np.concatenate([np.empty(0), *map(_flat, value)])
    return np.array(np.nan if value is None else value, dtype=float).ravel()


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide warnings, and undo any draws from NumPy's global stream, as SciPy's ``rvs`` makes."""
    state = np.random.get_state(legacy=False)  # noqa: NPY002
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
    np.random.set_state(state)  # noqa: NPY002
