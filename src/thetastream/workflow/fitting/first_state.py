"""Caution a fit whose model assumes a first state that the data contradict.

The parameters then bend to explain the first observations, often so well that no residual shows
it. What does show is that the rest of the series prefers other values.
"""

import dataclasses
import warnings

import numpy as np
from scipy.special import chdtri

from thetastream._types import Array, Seed
from thetastream.data.batch import Batch
from thetastream.errors import FilterError, NotEnoughDataError
from thetastream.estimators.mle.curvature import calibrated
from thetastream.estimators.result import Estimate
from thetastream.estimators.starting import Start
from thetastream.filters.kalman.system import step_of
from thetastream.models.matrices import initial_law
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.protocols import IsLinearGaussian, function, has
from thetastream.models.varying import first_system_of
from thetastream.numerics.newton import newton_step
from thetastream.numerics.seeding import generator
from thetastream.parallel.workers import Workers
from thetastream.streaming.reader import example
from thetastream.workflow.fitting.methods import loglik_at, maximize
from thetastream.workflow.fitting.plan import Plan
from thetastream.workflow.fitting.starts import opening
from thetastream.workflow.postfit.residuals import residuals

# Each check gives a false alarm with at most about this chance.
_LEVEL = 1e-5
_MOST_ROWS, _FEWEST_ROWS = 20, 3  # that are left out
_SUSPECT = 3.0  # log units: a smaller pull is not worth a second fit
_SHORT = 500  # rows


def first_state_notes(plan: Plan, start: Start, estimate: Estimate, seed: Seed) -> tuple[str, ...]:
    """Return a note if the first state's law is fixed in advance, and the data are against it."""
    theta = ParameterSpace(plan.model).vector(estimate.params)
    n_first = min(_MOST_ROWS, int(plan.data.observed().sum()) // 3)
    with np.errstate(all="ignore"):
        if not start.free or n_first < _FEWEST_ROWS or not _is_assumed(plan, start, theta):
            return ()
    try:
        with warnings.catch_warnings(action="ignore"):
            evidence = _surprise(plan, estimate) or _influence(plan, start, theta, n_first, seed)
    except (FilterError, NotEnoughDataError):  # the later rows cannot be fitted alone
        return ()
    if evidence is None:
        return ()
    x0 = getattr(plan.model, "x0", None)
    assumed, remedy = ("", "") if x0 is None else (f" (x0={x0})", ", as x0=None does")
    return (
        f"The data contradict the first state that the model assumes{assumed}, unless they open "
        f"with an outlier: {evidence}. Estimate that state, or give it a wider law{remedy}.",
    )


def _is_assumed(plan: Plan, start: Start, theta: Array) -> bool:
    """Tell whether the first state is neither diffuse nor stationary, as far as can be told."""
    model, space = plan.model, ParameterSpace(plan.model)
    if has(model, IsLinearGaussian):
        system = first_system_of(model)(space.named(theta), step_of(model, plan.data, 0))
        law = initial_law(system)
        invariant = initial_law(system._replace(initial_mean=None, initial_cov=None))
        is_invariant = all(np.allclose(a, b, rtol=1e-6, atol=0.0) for a, b in zip(law, invariant))
        return not is_invariant and not np.diag(law.diffuse).all()
    moved = space.shifted(theta, 1e-3, start.fixed, relative=True)
    sample, step = function(model, "sample_initial"), example(plan.data)[1]
    here, there = (sample(8, space.named(values), step, generator(0)) for values in (theta, moved))
    # A start that is known given the parameters is worth checking where that is cheap.
    is_known = plan.engine is not None and not np.ptp(here, axis=-1).any()
    return not model.diffuse and (is_known or np.array_equal(here, there))


def _surprise(plan: Plan, estimate: Estimate) -> str | None:
    """Describe the first observation, if the Kalman filter finds it far from its prediction."""
    if plan.engine is None or plan.engine.name != "kalman":
        return None
    first = opening(plan.data, 1)
    z = residuals(plan.model, estimate.params, first, backend="numpy").z
    largest = np.abs(np.nan_to_num(z)).max()
    if largest**2 < chdtri(1, _LEVEL / z[-1].size):
        return None
    return f"the first observation is {largest:.3g} standard deviations from its prediction"


def _influence(plan: Plan, start: Start, theta: Array, n_first: int, seed: Seed) -> str | None:
    """Describe the fit without the first rows, if the others much prefer it to ``theta``."""
    space, y = ParameterSpace(plan.model), plan.data.y.copy()
    first = opening(plan.data, n_first)
    if plan.engine is not None and _pull(plan, start, theta, first, seed) < _SUSPECT:
        return None
    y[: first.size] = np.nan
    rest = dataclasses.replace(plan, data=plan.data._replace(y=y))
    # A long series hardly moves, so the estimate is the place to start.
    is_near = plan.engine is not None and plan.data.size > _SHORT
    refit = rest.changed(n_starts=1, n_iterations=max(1, plan.options.n_iterations // 2))
    origin = Start(plan.model, space.mapping(theta if is_near else plan.theta), start.fixed)
    other = maximize(refit.changed(method="direct"), origin, seed, Workers())
    values = space.vector(other.params)
    whole = loglik_at(plan, theta, seed)
    later = whole - loglik_at(dataclasses.replace(plan, data=first), theta, seed)
    gain = loglik_at(rest, values, seed) - later
    least = 0.5 * chdtri(len(start.free), _LEVEL) + 10.0 * (other.loglik_stderr or 0.0)
    if not least < gain < np.inf:
        return None
    if loglik_at(plan, values, seed) > whole:
        return None  # which shows only that the search fell short
    return (
        f"without the first {n_first} observations the estimate is "
        f"{format_values(other.params)}, which fits the rest better by {gain:.3g} log units"
    )


def _pull(plan: Plan, start: Start, theta: Array, first: Batch, seed: Seed) -> float:
    """Return what one Newton step would gain for the rows after the ``first``, at little cost."""
    surfaces = [
        p.surface(start, theta, seed) for p in (plan, dataclasses.replace(plan, data=first))
    ]
    whole = calibrated(surfaces[0], surfaces[0].unconstrained(theta))
    surfaces[1].anchor = whole
    part = surfaces[1].evaluate(whole.z, whole.scale)
    return newton_step(whole.gradient - part.gradient, whole.curvature - part.curvature, 3.0)[1]
