"""Arguments for a model's functions that are like those of a run, at a cost that is not.

A few particles are simulated on NumPy over some steps of a series: the first, some that lie far on,
and those whose data are unusual.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from thetastream._types import Array, Rng
from thetastream.data.batch import Batch, clock
from thetastream.models.block_proposal import Steps
from thetastream.models.parameters import ParameterSpace
from thetastream.models.statistics import Statistics
from thetastream.models.step import Step
from thetastream.models.substeps import stepping
from thetastream.numerics.seeding import generator

if TYPE_CHECKING:
    from thetastream.models.base import Model

T = TypeVar("T")

_N_PARTICLES = 37
_N_FIRST, _N_FAR, _FARTHEST = 24, 16, 10_000  # steps; a shorter series is repeated
_MOST_COLUMNS = 8
_LARGEST_GROWTH = 1e9


class _Series(NamedTuple):
    """Rows of data. Those that are missing are drawn from the model."""

    y: Array
    covariates: Array  # as the observations see them
    clock: Array  # each row's time, and the time since the row before


class Example(NamedTuple):
    """The arguments at step ``t`` by name, with ``p`` and ``free`` as arrays; None if unknown."""

    t: int
    may_be_invalid: bool  # with parameters that are not the given ones, or a missing covariate
    values: dict[str, Any]

    def arguments(self, name: str, names: Sequence[str]) -> tuple[Any, ...] | None:
        """Return those of the given ``names`` for a function, or None if one is unknown."""
        values = dict(self.values)
        if "initial" in name:
            values |= {"x": values["x_first"], "step": values["first_step"]}
        elif "observation" in name:
            values["x"] = values["x_next"]
        elif self.t == 0 and "x" in names:
            return None  # nothing moves to the first observation
        if name == "propose_block":
            values["y"] = np.array([values["y"], values["y"] * np.nan, values["y"]])
        if name == "matrices" or name.endswith("_moments"):  # these take one particle
            values["p"] = values["p"].reshape(len(values["p"]), -1)[:, 0].copy()
            values["x"] = None if values["x"] is None else values["x"].T[0].copy()
        found = tuple(values[key] for key in names)
        return None if any(value is None for value in found) else found


def attempt(call: Callable[[], T]) -> T | None:
    """Return what a model's code gives, quietly, or None if it raises.

    No run may ever reach the arguments of an example, so that is no fault of the model.
    """
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return call()
    except Exception:
        return None


@np.errstate(all="ignore")
def examples(model: "Model", theta: Array, data: Batch) -> list[Example]:
    """Return examples at ``theta`` and near it. Given a matrix, each particle has a column."""
    space, rng, n = ParameterSpace(model), generator(0), _N_PARTICLES
    table = clock(data.times, 0, data.size, np.nan, model.uneven_times)
    series = _Series(data.y, data.arrivals, table)
    theta = theta.copy() if theta.ndim == 1 else theta.take(np.arange(n), axis=1, mode="wrap")
    p, longest = space.named(theta), stepping(model).longest

    def called(name: str, *arguments: Any) -> Any:
        # The run may not use this function, and then nothing has checked it.
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        out = attempt(lambda: np.array(getattr(model, name)(*copies), np.float64, order="C"))
        return out if out is not None and (out.shape[-1:] == (n,) or not out.size) else None

    first_step = _step(series, 0, longest)
    x = first = called("sample_initial", n, p, first_step, rng)
    if first is None:
        x = first = attempt(lambda: _about_initial_mean(model, space, theta, first_step, rng))
    found, totals = [], np.zeros(0)
    for i, t in enumerate(_positions(series)):
        step = _step(series, t, longest)
        x_next = called("sample_transition", x, p, step, rng) if t else x
        x_next = _kept_in_range(x_next, first)
        y = _observation(series, t, called("sample_observation", x_next, p, step, rng))
        terms = (
            called("initial_statistics", first, p, first_step),
            called("transition_statistics", x_next, x, p, step),
            called("observation_statistics", y, x_next, p, step),
        )
        s = None
        if t and not any(term is None for term in terms):
            means = [term.reshape(-1, n).mean(axis=1) for term in terms]
            totals = np.concatenate(means) + (totals if len(totals) else 0.0)
            sums = np.split(totals, np.cumsum([len(mean) for mean in means[:2]]))
            n_initial = float(i % 2)
            s = Statistics(sums[0] * n_initial / i, sums[1], sums[2], n_initial, float(i), float(i))
        is_moved = i % 3 == 2
        values = {
            "n": n,
            "x_first": first,
            "x": x,
            "x_next": x_next,
            "y": y,
            "p": _moved(space, theta, rng) if is_moved else theta,
            "constants": space.constants,
            "first_step": first_step,
            "step": step,
            "steps": Steps(*map(np.array, zip(*(_step(series, t + j, longest) for j in range(3))))),
            "s": s,
            "free": rng.random(len(theta)) < (0.5 if i % 4 == 3 else 1.0),
        }
        found.append(Example(t, is_moved or bool(np.isnan(step.u).any()), values))
        x = x_next
    return found


def _positions(series: _Series) -> list[int]:
    size = len(series.y)
    far = np.geomspace(_N_FIRST, max(_FARTHEST, size - 1), _N_FAR).astype(int)
    positions = {*range(_N_FIRST), *far.tolist(), size - 1}
    y = series.y.reshape(size, -1)
    is_partial = np.isnan(y).any(axis=1) & ~np.isnan(y).all(axis=1)
    columns = (*y.T[:_MOST_COLUMNS], *series.covariates.T[:_MOST_COLUMNS], series.clock[:, 1])
    for column in (*columns, 1.0 * is_partial):
        if not np.isnan(column).all():
            positions |= {int(np.nanargmin(column)), int(np.nanargmax(column))}
    return sorted(positions)


def _step(series: _Series, t: int, longest: float) -> Step:
    laps, row = divmod(t, len(series.y))
    time, dt = series.clock[row]
    between = series.clock[-1, 1] or np.float64(1.0)  # from the last row to the first again
    dt = between if laps and not row else dt
    lap = series.clock[-1, 0] - series.clock[0, 0] + between
    return Step(t, np.minimum(dt, longest), series.covariates[row].copy(), time + laps * lap)


def _observation(series: _Series, t: int, draws: Array | None) -> Any:
    """Return the row's own observation; failing that, one of the model's, or any other."""
    laps, row = divmod(t, len(series.y))
    y = series.y[row]
    is_drawn = draws is not None and draws[..., 0].size == y.size
    if (laps or np.isnan(y).all()) and draws is not None and is_drawn:
        y = draws[..., 0].reshape(y.shape) if np.isfinite(draws[..., 0]).all() else y
    if np.isnan(y).all():
        seen = series.y[~np.isnan(series.y.reshape(len(series.y), -1)).all(axis=1)]
        y = seen[t % len(seen)] if len(seen) else np.ones(y.shape)
    return np.array(y)[()]


def _kept_in_range(x: Array | None, first: Array | None) -> Array | None:
    """Start again the particles that have run away, which a filter would have dropped."""
    if x is None or first is None or x.shape != first.shape:
        return first
    is_near = np.abs(x) <= _LARGEST_GROWTH * (1.0 + np.abs(first))
    return np.where(is_near.reshape(-1, x.shape[-1]).all(axis=0), x, first)


def _about_initial_mean(
    model: Any, space: ParameterSpace, theta: Array, step: Step, rng: Rng
) -> Array:
    p = space.named(theta.reshape(len(theta), -1)[:, 0])
    mean = np.asarray(model.initial_moments(p, step)[0], np.float64)[..., None]
    return mean + 0.1 * rng.standard_normal((*mean.shape[:-1], _N_PARTICLES))


def _moved(space: ParameterSpace, theta: Array, rng: Rng) -> Array:
    """Return parameters a few percent away, so that one at zero hides no term."""
    return space.shifted(theta, 0.05 * rng.standard_normal(theta.shape), relative=True)
