"""The places from which a fit searches."""

import contextlib
import warnings
from collections.abc import Mapping

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch
from thetastream.estimators.iterated.sizes import is_real
from thetastream.estimators.rescaling import is_invalid_point, to_scale
from thetastream.estimators.starting import Start
from thetastream.filters.particle.bootstrap import Bootstrap
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import HasGuess, has
from thetastream.numerics.seeding import generator

_GUESS_ROWS, _SCALE_ROWS = 3000, 50


class _Centre(Start):
    """The centre of each domain, for want of a start or a guess."""


def checked_start(
    model: Model, start: Mapping[str, float] | None, fixed: Mapping[str, float] | None
) -> Start:
    """Check ``start`` and ``fixed``. With no start and no guess, take the centre of each domain."""
    if start is None and not has(model, HasGuess):
        space = ParameterSpace(model)
        return _Centre(model, space.mapping(space.centre()), fixed)
    return Start(model, start, fixed)


def first_start(start: Start, data: Batch) -> Array:
    """Return the given start, or the model's guess."""
    return start.vector(opening(data).y)


def opening(data: Batch, n_observed: int = _GUESS_ROWS) -> Batch:
    """Return the first stretch of a series."""
    return data.rows(0, int(np.searchsorted(np.cumsum(data.observed()), n_observed)) + 1)


def several_starts(
    start: Start, data: Batch, n_starts: int, rescaled: Array | None = None
) -> list[Array]:
    """Return the start, then the model's guess if that differs, then points scattered about it.

    They come in opposite pairs, and are the same in every run. A parameter without bounds has no
    natural unit, so it moves in proportion to its size, or to 1 if that is zero. ``rescaled``
    takes the place of any start that is not the user's.
    """
    model, space = start.model, ParameterSpace(start.model)
    starts, rng = [first_start(start, data)], generator(0)
    if not start.free:
        return starts
    if not start.needs_data and has(model, HasGuess):
        with contextlib.suppress(ValueError, ArithmeticError):
            starts.append(first_start(Start(model, None, start.fixed), data))
    if rescaled is not None:
        starts = [*starts[: is_users(start)], rescaled]
    centre = starts[-1]
    while len(starts) < n_starts:
        shifts = rng.uniform(0.5, 1.5, len(centre)) * rng.choice([-1.0, 1.0], len(centre))
        for sign in (1.0, -1.0):
            theta = centre.copy()
            for name in start.free:
                i, domain = space.names.index(name), space.domains[name]
                unit = (abs(theta[i]) or 1.0) / 4 if is_real(space, name) else 1.0
                z = domain.to_unconstrained(theta[i]) + sign * shifts[i] * unit
                theta[i] = domain.from_unconstrained(z)
            starts.append(theta)
    return starts[:n_starts]


def is_users(start: Start) -> bool:
    """Tell whether the user chose the first start, so that a fault in it should be reported."""
    return not start.free or not (start.needs_data or isinstance(start, _Centre))


def in_scale(start: Start, data: Batch) -> Array | None:
    """Return the start in the data's units, by short particle filters; None if it is in them."""
    model, space = start.model, ParameterSpace(start.model)
    theta, rows = first_start(start, data), opening(data, _SCALE_ROWS)
    free, domains = space.constraints(start.fixed).free, [space.domains[n] for n in start.free]

    def constrained(z: Array) -> Array:
        values = theta.copy()
        values[free] = [domain.from_unconstrained(v) for domain, v in zip(domains, z)]
        return values

    def loglik(z: Array) -> float:
        params = space.mapping(constrained(z))
        try:
            swarm = Bootstrap(model, params, n_particles=200, seed=0, backend="numpy")
            return swarm.run(rows).loglik
        except Exception as error:
            if is_invalid_point(error):
                return -np.inf
            raise

    given = np.array([domain.to_unconstrained(v) for domain, v in zip(domains, theta[free])])
    with warnings.catch_warnings(action="ignore"):
        z = to_scale(loglik, given, domains, int(rows.observed().sum()))
    return None if z is given else constrained(z)
