"""Maximise a likelihood from several starts, and take the best."""

import functools
import math
from collections.abc import Callable

import numpy as np

from thetastream._types import Array, Flags, Seed
from thetastream.estimators.mle import batch
from thetastream.estimators.mle.climb import Optimum
from thetastream.estimators.mle.point import Point, height_of
from thetastream.estimators.mle.runaway import spike_level
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.starting import Start
from thetastream.parallel.workers import Workers
from thetastream.workflow.fitting.plan import Plan
from thetastream.workflow.fitting.runs import followed, run_all
from thetastream.workflow.fitting.starts import (
    further_starts,
    is_users,
    leading_starts,
    measured_units,
)

SAME = 0.01  # log units: maxima this close are the same one


def best_optimum(plan: Plan, start: Start, seed: Seed, workers: Workers) -> tuple[Optimum, str]:
    """Search from every start, and return the ``best_of`` the results."""
    return best_of(_from_every_start(plan, start, seed, workers))


def best_of(results: list[Optimum | Exception]) -> tuple[Optimum, str]:
    """Return the highest maximum, and a remark on how many of the starts reached it."""
    optima, skipped = followed(results)
    is_compiled = any(optimum.is_compiled for optimum in optima)
    runaways = [optimum for optimum in optima if optimum.runaway]
    if len(runaways) == len(optima):
        return runaways[0]._replace(is_compiled=is_compiled), "No start reached a maximum."
    optima = [optimum for optimum in optima if not optimum.runaway]
    # A grid that is too coarse can overstate the likelihood.
    optima = [s for s in optima if "unresolved" not in s.point.warnings] or optima
    top = max(optima, key=lambda optimum: optimum.point.assured).point
    floor = top.assured - SAME - 4.0 * math.sqrt(top.loglik_variance)
    level = [optimum for optimum in optima if optimum.point.assured >= floor]
    best = next((optimum for optimum in level if optimum.converged), level[0])
    if runaways:
        skipped += f" From {len(runaways)}, the likelihood rose without limit."
    remark = f"{len(level)} of {len(results)} starts reached this maximum.{skipped}"
    return best._replace(is_compiled=is_compiled), remark


def _from_every_start(
    plan: Plan, start: Start, seed: Seed, workers: Workers
) -> list[Optimum | Exception]:
    """With a scorer the first search goes ahead, as its maximum shortens the others' way."""
    origin = plan.origin(start)
    surface, n_starts = plan.surface(start, origin, seed), plan.options.n_starts
    loglik, n_rows, is_exact = _heights(surface), surface.n_observed, surface.engine.exact
    starts = leading_starts(start, origin, plan.data, n_starts, loglik, n_rows, is_exact)
    cases = [(theta, is_exact and i >= is_users(start)) for i, theta in enumerate(starts)]
    unit = functools.partial(measured_units, start, starts[-1], loglik, n_rows)
    known, ahead = None, []
    if plan.scorer is not None:
        ahead = run_all(functools.partial(_search, plan, start, None), cases[:1], seed, Workers())
        if not isinstance(ahead[0], Exception) and ahead[0].converged:
            known = ahead[0]
            unit = functools.partial(_units_at, known.point, n_rows, unit)
    further = further_starts(start, starts[-1], n_starts - len(starts), unit)
    cases += [(theta, is_exact) for theta in further]
    task = functools.partial(_search, plan, start, known)
    return ahead + run_all(task, cases[len(ahead) :], seed, workers)


def _search(
    plan: Plan, start: Start, known: Optimum | None, case: tuple[Array, bool], seed: Seed
) -> Optimum:
    theta, in_scale = case
    surface = plan.surface(start, theta, seed)
    optimum = batch.maximize(surface, theta, in_scale=in_scale, known=known)
    return optimum._replace(is_compiled=surface.is_compiled)


def _heights(surface: Surface) -> Callable[[Array], float]:
    """Return the rough log-likelihood of whole parameter vectors, which is ``-inf`` at a spike."""

    @functools.cache
    def at_origin() -> tuple[Point | None, float]:
        point = surface.probe(surface.unconstrained(surface.theta), rough=True)
        return point, spike_level(surface, point)

    def loglik(theta: Array) -> float:
        point, ceiling = at_origin()
        if not np.array_equal(theta, surface.theta):
            point = surface.probe(surface.unconstrained(theta), rough=True)
        return height_of(point, ceiling)

    return loglik


def _units_at(top: Point, n_rows: int, measure: Callable[[Flags], Array], wanted: Flags) -> Array:
    """Return the standard errors from one row at a maximum, and ``measure`` those that it lacks."""
    information = np.diag(top.curvature) / n_rows
    is_clear = information > 1e-6
    errors = top.scale / np.sqrt(np.where(is_clear, information, 1.0))
    return np.where(is_clear, errors, measure(wanted & ~is_clear))
