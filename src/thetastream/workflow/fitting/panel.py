"""Fit a panel: by Newton steps in the shared parameters, or by panel iterated filtering."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._types import Array, Seed
from thetastream.data.panel import Panel, in_unit, listed, refuse_panel
from thetastream.estimators.mle import batch
from thetastream.estimators.mle.climb import Optimum
from thetastream.estimators.mle.online import check_enough
from thetastream.estimators.panel.result import DirectPanelEstimate
from thetastream.estimators.panel.start import PanelStart
from thetastream.estimators.panel.surface import PanelSurface
from thetastream.estimators.panel.uncertainty import panel_fields
from thetastream.estimators.panel.unit import Banks, Series
from thetastream.estimators.result import Estimate
from thetastream.models.missing_covariates import Use
from thetastream.models.uneven import suits_matrices
from thetastream.numerics.newton import newton_step
from thetastream.numerics.seeding import seed_sequence
from thetastream.parallel.workers import Workers
from thetastream.streaming.units import Units, read_units
from thetastream.workflow.fitting import methods
from thetastream.workflow.fitting.plan import Options, Plan, make_plan, with_backend
from thetastream.workflow.fitting.runs import run_all, run_searches
from thetastream.workflow.fitting.searches import SAME, best_of
from thetastream.workflow.fitting.starts import (
    further_starts,
    in_scale,
    is_users,
    leading_starts,
    measured_units,
    opening,
    placed,
)

_SCALE_ROWS = 300  # of the first units, which tell the data's units
_SAMPLE_UNITS, _SAMPLE_ROWS = 12, 400  # at least, on which a large panel's starts are tried
_SAME_TOP = 2e-5  # log units
_MOST_ROUNDS = 6  # of searches in the shared parameters, and then in each unit's own


@dataclass(frozen=True, kw_only=True)
class PanelPlan(Plan):
    """A plan whose ``data`` and ``theta`` are those of one unit, by which the method was chosen."""

    units: Units
    series: tuple[Series, ...]  # none for iterated filtering
    thetas: Array  # where each unit's model is valid


def panel_plan(
    panel: Panel, times: Any, covariates: Any, start: PanelStart, options: Options, n_searches: int
) -> PanelPlan:
    """Read a panel, and choose the method, the engine and the back end for all of it."""
    if options.method == "online":
        refuse_panel('method="online"')
    model, held = start.model, dict(zip(start.labels, (unit.fixed for unit in start.units)))
    units = read_units(model, panel, times, covariates, lambda label: Use(held[label]))
    if start.free:
        check_enough(units.pooled(), start.free)
    thetas, i = start.thetas(units), start.typical(units)
    if suits_matrices(model, units.series[i]):  # then one unit that they do not suit must decide
        i = next((j for j, data in enumerate(units.series) if not suits_matrices(model, data)), i)
    one = placed(start.units[i], thetas[i])
    with in_unit(units.labels[i]):
        plan = make_plan(model, units.series[i], one, options, units.size)
    thetas, series = start.displaced(thetas, i, plan.theta), []
    plan = with_backend(plan, one, n_searches * units.size / plan.data.size)
    if plan.engine is not None:
        for label, data, theta in zip(*units, thetas):
            with in_unit(label):
                plan.engine.check(start.space.named(theta), data)
            series.append(Series(label, data, plan.engine, theta, plan.compiles_scorer))
    fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    return PanelPlan(**fields, units=units, series=tuple(series), thetas=thetas)


def maximize(plan: PanelPlan, start: PanelStart, seed: Seed, workers: Workers) -> Estimate:
    """Fit by the plan's method."""
    i, seed = start.typical(plan.units), seed_sequence(seed)
    thetas = start.thetas(plan.units) if is_users(start.units[i]) else plan.thetas
    if plan.engine is None:
        starts = _starts(plan, start, thetas, functools.partial(_rough_loglik, plan))
        results = run_searches(functools.partial(_iterate, plan, start), starts, seed, workers)
        return methods.best_run(plan, results, bool(start.free))
    # One seed serves all the searches, so that their particles' heights can be compared.
    banks = Banks(plan.engine, plan.options.backend, plan.n_searches)
    surface = functools.partial(PanelSurface, banks, plan.series, start, seed, workers)
    return _direct(plan, start, _starts(plan, start, thetas, surface(thetas).unit_height), surface)


def _starts(
    plan: PanelPlan, start: PanelStart, thetas: Array, height: Callable[[int, Array], float]
) -> list[Array]:
    """Return every unit's parameters at each start. All units move as the typical one does.

    The ``height`` of a few units tells the scale of the data.
    """
    i, n_starts, counts = start.typical(plan.units), plan.options.n_starts, plan.units.counts
    most = methods.SCALE_ROWS if plan.engine is None else _SCALE_ROWS
    counts = np.minimum(counts, most) if plan.engine is None else counts
    order = np.array([i, *(j for j in np.flatnonzero(counts) if j != i)])
    few = order[: counts[order].cumsum().searchsorted(most) + 1].tolist()

    def loglik(theta: Array) -> float:
        return sum(map(height, few, start.displaced(thetas, i, theta, few)))

    one, n_rows, data = placed(start.units[i], thetas[i]), counts[few].sum(), plan.units.series[i]
    is_exact = plan.engine is not None and plan.engine.exact
    found = leading_starts(one, thetas[i], data, n_starts, loglik, n_rows, is_exact)
    if is_users(one) and one.free and plan.engine is not None:
        # Or else the specific parameters alone would make up for a start in the wrong units.
        found[0] = in_scale(one, found[0], loglik(found[0]), loglik, n_rows)
    unit = functools.partial(measured_units, one, found[-1], loglik, n_rows)
    found += further_starts(one, found[-1], n_starts - len(found), unit)
    return [start.displaced(thetas, i, theta) for theta in found]


def _rough_loglik(plan: PanelPlan, i: int, theta: Array) -> float:
    rows = opening(plan.units.series[i], methods.SCALE_ROWS)
    return methods.rough_loglik(plan.model, rows, theta)


def _iterate(
    plan: PanelPlan, start: PanelStart, thetas: Array, seed: Seed, workers: Workers
) -> Estimate:
    values = start.described(thetas)["params"]
    return methods.run_if2(plan, plan.units, values, start.fixed, seed, workers, start.specific)


def _direct(
    plan: PanelPlan,
    start: PanelStart,
    starts: Sequence[Array],
    new_surface: Callable[[Array], PanelSurface],
) -> Estimate:
    optimum, agreement = _best_optimum(
        plan, starts if start.shared.names else starts[:1], new_surface
    )
    coarse, others = new_surface(starts[0]), np.stack(starts, axis=1)[:, 1:]
    surface, optimum, doubts = methods.resolved(coarse, _settled(coarse, optimum, others))
    if surface is not coarse:
        optimum = _settled(surface, optimum, others[:, :0])
    top = optimum.point
    fields, notes = panel_fields(surface, start, top, batch.flags_of(surface, optimum))
    notes += [*map(str, top.warnings.values()), *doubts]
    stuck = [unit.series.label for unit in top.hint if not unit.is_top]
    if stuck:
        notes.append(
            f"The search for the specific parameters did not converge in {listed(stuck)}. Try "
            "another start there, or fix a parameter."
        )
    path = dict(zip(start.space.names, optimum.path.T.copy()))
    is_compiled = plan.compiles_scorer or optimum.is_compiled or surface.is_compiled
    return DirectPanelEstimate(
        method="DirectMLE",
        n_observations=plan.units.size,
        backend="numba" if is_compiled else "numpy",
        steps=np.arange(len(optimum.path)),
        trace={n: v for n, v in path.items() if n.partition("[")[0] not in start.specific},
        engine=surface.engine.name,
        choice=methods.direct_choice(plan, surface.engine, agreement),
        converged=optimum.converged and not stuck,
        notes=methods.with_verdict(optimum, notes),
        **fields,
    )


def _best_optimum(
    plan: PanelPlan, starts: Sequence[Array], new_surface: Callable[[Array], PanelSurface]
) -> tuple[Optimum, str]:
    """Search from each start.

    In a large panel they are first tried on a sample of the units. One that leads there to the
    maximum of an earlier one is taken no further.
    """
    counts = plan.units.counts
    seen = np.flatnonzero(counts)
    size = max(_SAMPLE_UNITS, _SAMPLE_ROWS * len(seen) // max(counts.sum(), 1))
    if len(seen) < 2 * size or len(starts) == 1:
        return best_of(_searches([(new_surface(thetas), thetas[0]) for thetas in starts]))
    sample = seen[np.arange(size) * len(seen) // size].tolist()
    trials = _searches([(new_surface(thetas).of_units(sample), thetas[0]) for thetas in starts])
    cases, heights = [], list[float]()
    for thetas, trial in zip(starts, trials):
        height = trial.point.loglik if isinstance(trial, Optimum) and trial.converged else math.nan
        noise = 4.0 * math.sqrt(trial.point.loglik_variance) if isinstance(trial, Optimum) else 0.0
        if not any(abs(height - other) < SAME + noise for other in heights):
            cases.append((new_surface(thetas), thetas[0]))
        heights.append(height)
    optimum, agreement = best_of(_searches(cases))
    return optimum, (
        f"Of {len(starts)} starts, {len(cases)} led {size} of the units to different places, and "
        f"were followed in all. {agreement}"
        if len(cases) > 1
        else f"All {len(starts)} starts led {size} of the units to one maximum, so the first was "
        "followed in all."
    )


def _searches(cases: Sequence[tuple[PanelSurface, Array]]) -> list[Optimum | Exception]:
    """Search in turn, as the highest maximum so far shortens the later ones' way."""
    known: Optimum | None = None
    results: list[Optimum | Exception] = []
    for surface, theta in cases:
        results += run_all(functools.partial(_search, surface, known), [theta], 0, Workers())
        if isinstance(last := results[-1], Optimum) and last.converged:
            known = last if known is None or last.point.loglik > known.point.loglik else known
    return results


def _search(surface: PanelSurface, known: Optimum | None, theta: Array, seed: Seed) -> Optimum:
    optimum = batch.maximize(surface, theta, in_scale=True, known=known)
    return optimum._replace(is_compiled=surface.is_compiled)


def _settled(surface: PanelSurface, optimum: Optimum, starts: Array) -> Optimum:
    """Let each unit look for a higher top of its own, and climb again for as long as one finds it.

    Among many units some will have several, and no one start would reach the highest in all.
    """
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        top = surface.searched(optimum.point, starts)
        gap = newton_step(top.gradient, top.curvature, 1.0)[1]
        is_same = gap < optimum.gap + _SAME_TOP and top.loglik < optimum.point.loglik + 0.05
        if is_same or optimum.runaway or not len(top.z) or not surface.engine.exact:
            break
        if not rounds_left:
            optimum = optimum._replace(converged=False, gap=gap)
            break
        surface.anchor = top
        higher = batch.maximize(surface, top.theta, in_scale=True)
        optimum = higher._replace(path=np.vstack([optimum.path, higher.path[1:]]))
    return optimum._replace(point=top)
