"""The places from which a fit searches."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from thetastream._types import Array, Flags
from thetastream.data.batch import Batch
from thetastream.estimators.iterated.sizes import units
from thetastream.estimators.rescaling import to_scale
from thetastream.estimators.starting import Start
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import HasGuess, has
from thetastream.numerics.seeding import generator

_GUESS_ROWS = 3000


class _Ours(Start):
    """A start that the user did not choose."""


class _Centre(_Ours):
    """The centre of each domain, for want of a start or a guess."""


def checked_start(
    model: Model, start: Mapping[str, float] | None, fixed: Mapping[str, float] | None
) -> Start:
    """Check ``start`` and ``fixed``. With no start and no guess, take the centre of each domain."""
    if start is None and not has(model, HasGuess):
        space = ParameterSpace(model)
        return _Centre(model, space.mapping(space.centre()), fixed)
    return Start(model, start, fixed)


def placed(start: Start, theta: Array) -> Start:
    """Return a start at ``theta``, which is the user's if this one is."""
    kind = _Ours if start.needs_data else type(start)
    return kind(start.model, ParameterSpace(start.model).mapping(theta), start.fixed)


def first_start(start: Start, data: Batch) -> Array:
    """Return the given start, or the model's guess."""
    return start.vector(opening(data).y)


def opening(data: Batch, n_observed: int = _GUESS_ROWS) -> Batch:
    """Return the first stretch of a series."""
    return data.rows(0, int(np.searchsorted(np.cumsum(data.observed()), n_observed)) + 1)


def first_candidates(start: Start, data: Batch) -> Iterator[Array]:
    """Yield the first start, and unless the user chose it, others in case that is invalid."""
    yield (theta := first_start(start, data))
    if not is_users(start):
        yield from _scattered(start, theta, np.ones(len(start.free)), 8)


def leading_starts(
    start: Start,
    origin: Array,
    data: Batch,
    n_starts: int,
    loglik: Callable[[Array], float],
    n_observed: int,
    is_exact: bool,
) -> list[Array]:
    """Return the ``origin``, and then the model's guess if that differs.

    One that is not the user's is put in the data's units, by the ``loglik`` of ``n_observed`` rows.
    So the units change neither the searches nor which of several maxima they find.
    """
    given, starts = is_users(start), [origin]
    if not start.free or (given and n_starts == 1):
        return starts
    if given and has(start.model, HasGuess):
        with contextlib.suppress(ValueError, ArithmeticError):
            starts.append(first_start(Start(start.model, None, start.fixed), data))
    # Dead particles give no hint of a scale, and a simulator may be slow at wild values.
    if (level := loglik(starts[-1])) == -np.inf and not is_exact:
        return starts
    centre = in_scale(start, starts[-1], level, loglik, n_observed)
    return starts if centre is starts[-1] else [*starts[:given], centre]


def further_starts(
    start: Start, centre: Array, n: int, unit: Callable[[Flags], Array]
) -> list[Array]:
    """Return ``n`` points scattered about ``centre``, the same in every run.

    A real parameter moves in proportion to its size. For those that are zero, which it is told of,
    ``unit`` gives a size.
    """
    values = centre[start.chart.rows]
    if n <= 0 or not start.free:
        return []
    sizes = np.where(values == 0.0, unit(values == 0.0), np.abs(values))
    return _scattered(start, centre, sizes, n)[:n]


def measured_units(
    start: Start, centre: Array, loglik: Callable[[Array], float], n_observed: int, wanted: Flags
) -> Array:
    """Return the change of each ``wanted`` parameter that costs half a log unit for each row."""
    space = ParameterSpace(start.model)
    return units(space, centre, start.free, wanted, lambda at: loglik(at) / n_observed, 14)


def is_users(start: Start) -> bool:
    """Tell whether the user chose the start."""
    return not start.free or not (start.needs_data or isinstance(start, _Ours))


def _scattered(start: Start, centre: Array, sizes: Array, n: int) -> list[Array]:
    """Return opposite pairs, the same in every run. Real ones move by their ``sizes``."""
    chart, rng, points = start.chart, generator(0), list[Array]()
    z, units = chart.to_unconstrained(centre), np.where(chart.is_real, sizes / 4, 1.0)
    while len(points) < n:
        shifts = rng.uniform(0.5, 1.5, len(centre)) * rng.choice([-1.0, 1.0], len(centre))
        change = shifts[chart.rows] * units
        points += [chart.from_unconstrained(z + sign * change, centre) for sign in (1.0, -1.0)]
    return points


def in_scale(
    start: Start, theta: Array, level: float, loglik: Callable[[Array], float], n_observed: int
) -> Array:
    """Return ``theta`` itself, whose ``loglik`` is ``level``, or it in the data's units."""
    constrained = functools.partial(start.chart.from_unconstrained, theta=theta)
    given, domains = start.chart.to_unconstrained(theta), start.chart.domains
    is_arbitrary = isinstance(start, _Centre)
    z = to_scale(lambda z: loglik(constrained(z)), given, level, domains, n_observed, is_arbitrary)
    return theta if z is given else constrained(z)
