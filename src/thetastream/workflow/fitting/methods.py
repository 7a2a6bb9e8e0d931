"""Carry out a plan. Its cautions go in the result's notes, and are not issued here."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from thetastream._types import Array, Seed
from thetastream.data.batch import Batch
from thetastream.errors import (
    FilterError,
    ParticleWarning,
    ThetastreamWarning,
)
from thetastream.estimators.iterated.if2 import IF2
from thetastream.estimators.mle import batch, uncertainty
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.online import OnlineMLE
from thetastream.estimators.mle.point import height_of
from thetastream.estimators.mle.result import DirectEstimate, ending_at
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.rescaling import unless_invalid
from thetastream.estimators.result import Estimate
from thetastream.estimators.starting import Start
from thetastream.filters.particle.bootstrap import Bootstrap
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.parallel.workers import Workers
from thetastream.streaming.results import with_vectors
from thetastream.streaming.units import Units
from thetastream.workflow.fitting.plan import Plan
from thetastream.workflow.fitting.runs import followed, run_searches
from thetastream.workflow.fitting.searches import best_optimum
from thetastream.workflow.fitting.starts import (
    further_starts,
    leading_starts,
    measured_units,
    opening,
)

T = TypeVar("T")
S = TypeVar("S", bound=Surface)

_RESOLVED = 0.01  # log units: a grid this near a finer one is enough
SCALE_ROWS, _SCALE_PARTICLES = 50, 200  # enough to tell the data's units
_LIKELIHOODS = {"kalman": "the Kalman", "grid": "the grid", "particles": "a particle"}


def maximize(plan: Plan, start: Start, seed: Seed, workers: Workers) -> Estimate:
    """Fit by the plan's method."""
    if plan.engine is None:
        return _iterated(plan, start, seed, workers)
    method = _online if plan.options.method == "online" and start.free else _direct
    return with_vectors(method(plan, plan.engine, start, seed, workers), ParameterSpace(plan.model))


def loglik_at(plan: Plan, theta: Array, seed: Seed) -> float:
    """Return the log-likelihood by the plan's own means, or ``-inf`` where there is none."""
    space = ParameterSpace(plan.model)
    held = Start(plan.model, None, space.mapping(theta))
    if plan.engine is not None:
        surface = plan.surface(held, theta, seed)
        return height_of(unless_invalid(lambda: surface.value(np.empty(0))))
    try:
        loglik = _iterate(plan.changed(n_iterations=1), held, theta, seed, Workers()).loglik
    except FilterError:
        return -math.inf
    return -math.inf if loglik is None else loglik


def _direct(plan: Plan, engine: Engine, start: Start, seed: Seed, workers: Workers) -> Estimate:
    optimum, agreement = best_optimum(plan, start, seed, workers)
    fields, path = _conclude(plan, start, optimum, seed)
    return DirectEstimate(
        method="DirectMLE",
        model=repr(plan.model),
        n_observations=plan.data.size,
        backend="numba" if plan.compiles_scorer or optimum.is_compiled else "numpy",
        steps=np.arange(len(path)),
        trace=dict(zip(fields["params"], path.T.copy())),
        engine=engine.name,
        choice=direct_choice(plan, engine, agreement),
        **fields,
    )


def direct_choice(plan: Plan, engine: Engine, agreement: str) -> str:
    """Say that the likelihood was maximised directly, and why."""
    likelihood = f"{_LIKELIHOODS[engine.name]} likelihood"
    return f"Chose direct maximisation of {likelihood}, as {plan.reason}. {agreement}"


def _conclude(
    plan: Plan, start: Start, optimum: batch.Optimum, seed: Seed
) -> tuple[dict[str, Any], Array]:
    """Return the result's fields and the path taken."""
    surface, optimum, doubts = resolved(plan.surface(start, optimum.point.theta, seed), optimum)
    identifiability = batch.flags_of(surface, optimum)
    fields, notes = uncertainty.uncertainty_fields(optimum.point, identifiability, surface.chart)
    notes += [*map(str, optimum.point.warnings.values()), *doubts]
    fields.update(converged=optimum.converged, notes=with_verdict(optimum, notes))
    return fields, optimum.path


def resolved(surface: S, optimum: batch.Optimum) -> tuple[S, batch.Optimum, list[str]]:
    """Check a grid against a finer one, and climb on that if they differ. Add any doubt left."""
    surface.anchor, error = optimum.point, 0.0
    for attempts_left in (2, 1, 0):
        if optimum.runaway or (finer := surface.finer()) is None:
            break
        error = abs(finer.value(optimum.point.z).loglik - optimum.point.loglik)
        if error < _RESOLVED or not attempts_left:
            break
        surface, closer = cast(S, finer), batch.maximize(finer, optimum.point.theta)
        optimum = closer._replace(path=np.vstack([optimum.path, closer.path[1:]]))
    note = (
        f"A grid twice as fine changes the log-likelihood by {error:.2g}, so it is no more "
        'exact than that. If a density is not smooth, try engine="particles".'
    )
    return surface, optimum, [note] * (error >= _RESOLVED)


def with_verdict(optimum: batch.Optimum, notes: list[str]) -> tuple[str, ...]:
    """Return the notes, with one for a search that found no maximum."""
    if optimum.runaway:
        return (optimum.runaway,)
    note = (
        f"The search stopped where about {optimum.gap:.2g} more log units seem within reach. "
        "Try another start, or fix a parameter."
    )
    return tuple(notes if optimum.converged else [*notes, note])


def _online(plan: Plan, engine: Engine, start: Start, seed: Seed, workers: Workers) -> Estimate:
    space, options = ParameterSpace(plan.model), plan.options
    pilot = dataclasses.replace(plan, data=opening(plan.data))
    optimum, _ = best_optimum(pilot, start, seed, workers)
    if optimum.runaway:
        whole = dataclasses.replace(plan, reason="the opening stretch has no maximum")
        return _direct(whole, engine, start, seed, workers)
    estimator = OnlineMLE(
        plan.model,
        space.mapping(optimum.point.theta),
        fixed=start.fixed,
        engine=engine.name,
        n_particles=options.n_particles or 1000,
        seed=0 if engine.exact else seed,
        backend=options.backend,
        max_memory=options.max_memory,
    )
    estimator._kept_from = math.inf  # no drafts, as the pilot's maximum is known
    result, others = _quietly(estimator.fit, plan.data)
    # The start has seen the opening rows, so their terms would be no predictions.
    result = dataclasses.replace(result, predictive_loglik=None)
    index = None if plan.data.labels is None else plan.data.labels[result.steps]
    choice = f"Chose OnlineMLE with {_LIKELIHOODS[engine.name]} score, as {plan.reason}."
    if not engine.exact:
        return dataclasses.replace(result, index=index, choice=choice, notes=result.notes + others)
    # The series is in memory, so a pass or two more give the exact maximum and likelihood.
    if result.notes:
        optimum, _ = best_optimum(plan, start, seed, workers)
        choice += " It met trouble, so the whole series was then maximised directly."
    else:
        theta = space.vector(result.params)
        optimum = batch.maximize(plan.surface(start, theta, seed), theta, 1e-3, in_scale=True)
        choice += " Newton steps on the whole series then finished the climb."
    fields, _ = _conclude(plan, start, optimum, seed)
    fields["stderr_trace"] = ending_at(result.stderr_trace or {}, fields["stderr"])
    trace = {name: np.append(result.trace[name][:-1], v) for name, v in fields["params"].items()}
    return dataclasses.replace(
        result, **fields, trace=trace, index=index, drifting=(), choice=choice
    )


def _quietly(fit: Callable[..., T], data: Batch | Units) -> tuple[T, tuple[str, ...]]:
    """Return an estimator's result, and its warnings about particles."""
    with warnings.catch_warnings(record=True, action="always", category=ThetastreamWarning) as seen:
        result = fit(data)
    return result, tuple(str(w.message) for w in seen if w.category is ParticleWarning)


def _iterate(plan: Plan, start: Start, theta: Array, seed: Seed, workers: Workers) -> Estimate:
    values = ParameterSpace(plan.model).mapping(theta)
    return run_if2(plan, plan.data, values, start.fixed, seed, workers)


def run_if2(
    plan: Plan,
    data: Batch | Units,
    start: Mapping[str, Any],
    fixed: Mapping[str, Any],
    seed: Seed,
    workers: Workers,
    specific: tuple[str, ...] = (),
) -> Estimate:
    """Run IF2 once, with the plan's options."""
    estimator = IF2(
        plan.model,
        start,
        fixed=fixed,
        specific=specific,
        n_particles=plan.options.n_particles or 1000,
        n_iterations=plan.options.n_iterations,
        seed=seed,
        backend=plan.options.backend,
        max_memory=plan.options.max_memory,
        n_jobs=workers.n_jobs,
        executor=workers.executor,
    )
    result, others = _quietly(estimator.fit, data)
    return dataclasses.replace(result, notes=result.notes + others)


def rough_loglik(model: Model, data: Batch, theta: Array) -> float:
    """Return the log-likelihood from a few particles, or ``-inf`` where there is none."""

    def loglik() -> float:
        params = ParameterSpace(model).mapping(theta)
        swarm = Bootstrap(model, params, n_particles=_SCALE_PARTICLES, seed=0, backend="numpy")
        return swarm.run(data).loglik

    with warnings.catch_warnings(action="ignore"):
        found = unless_invalid(loglik)
    return -math.inf if found is None else found


def _iterated(plan: Plan, start: Start, seed: Seed, workers: Workers) -> Estimate:
    task = functools.partial(_iterate, plan, start)
    origin, rows = plan.origin(start), opening(plan.data, SCALE_ROWS)
    loglik, n_rows = functools.partial(rough_loglik, plan.model, rows), int(rows.observed().sum())
    starts = leading_starts(start, origin, plan.data, plan.options.n_starts, loglik, n_rows, False)
    unit = functools.partial(measured_units, start, starts[-1], loglik, n_rows)
    starts += further_starts(start, starts[-1], plan.options.n_starts - len(starts), unit)
    return best_run(plan, run_searches(task, starts, seed, workers), bool(start.free))


def best_run(plan: Plan, runs: list[Estimate | Exception], has_free: bool) -> Estimate:
    """Return the best of the runs of iterated filtering, and say how many came near it."""
    (results, skipped), n_starts = followed(runs), len(runs)
    logliks = np.array([result.loglik for result in results], dtype=np.float64)
    best = results[int(logliks.argmax())]
    n_near = int(np.sum(logliks >= logliks.max() - 1.0 - 4.0 * (best.loglik_stderr or 0.0)))
    choice = (
        f"Chose iterated filtering, as {plan.reason}. {n_near} of {n_starts} starts came near this "
        f"log-likelihood.{skipped} ts.profile gives intervals."
    )
    notes = best.notes
    if n_near == 1 < n_starts and has_free:
        notes += (
            "Only one start came near this log-likelihood, so there may be a higher one. Fit again "
            "from this estimate, or raise n_starts or n_iterations.",
        )
    return dataclasses.replace(best, choice=choice, notes=notes)
