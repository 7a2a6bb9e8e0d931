"""The one call that fits a model."""

import dataclasses
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, cast

from thetastream._docstrings import documented
from thetastream._types import Backend, Seed
from thetastream.data.panel import Panel
from thetastream.errors import warn
from thetastream.estimators import diagnostics
from thetastream.estimators.mle.engines.selection import EngineName
from thetastream.estimators.mle.online import OnlineMLE
from thetastream.estimators.panel.start import SPECIFIC, PanelStart, Values, check_one_series
from thetastream.estimators.result import Estimate
from thetastream.estimators.starting import Start
from thetastream.models.base import Model, check_is_model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import IsLinearGaussian, has, varies
from thetastream.numerics.seeding import seed_sequence
from thetastream.parallel.workers import Workers
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.progress import Progress
from thetastream.streaming.reader import is_array, read, review
from thetastream.workflow.fitting import panel
from thetastream.workflow.fitting.first_state import first_state_notes
from thetastream.workflow.fitting.methods import maximize
from thetastream.workflow.fitting.plan import MethodName, Options, Plan, make_plan, with_backend
from thetastream.workflow.fitting.starts import checked_start


@documented(SPECIFIC)
def fit(
    model: Model,
    y: Any,
    start: Mapping[str, float] | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
    specific: Iterable[str] = (),
    times: Any = None,
    covariates: Any = None,
    method: MethodName = "auto",
    engine: EngineName = "auto",
    n_particles: int | None = None,
    n_starts: int = 4,
    n_iterations: int = 100,
    seed: Seed = None,
    backend: Backend = "auto",
    n_jobs: int = 1,
    executor: Executor | None = None,
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> Estimate:
    """Estimate a model's parameters by maximum likelihood, by whichever method suits it.

    Parameters
    ----------
    y
        The observations, time first: ``(T,)`` or ``(T, m)``, as an array, a Series, a DataFrame or
        an iterable. NaN is missing. Or a ``ts.Panel`` of such series.
    start
        The first place to search from. None takes the model's guess, or if it has none, the
        centre of each domain. A start in the wrong units is brought to the scale of the data.

    method
        ``"direct"`` takes quasi-Newton steps on the whole series, and is chosen for up to 10,000
        observations. ``"online"`` is :class:`~thetastream.estimators.OnlineMLE`, for a longer
        series or an iterator. It gives running estimates; if you need none, ``"direct"`` is quicker
        on a long series too. ``"iterated"`` is :class:`~thetastream.estimators.IF2`, for a model
        with no transition density; it gives no standard errors.
    engine
        ``"kalman"``, ``"grid"`` or ``"particles"``; ``"auto"`` takes the first that suits.
    n_particles
        The number of particles, if any are used. The default is 1,000, or up to 10,000 for Newton
        steps on a short series.
    n_starts
        How many places to search from. An iterator is fitted from one.
    n_iterations
        The passes of each IF2 run.

    backend
        ``"numpy"``, ``"numba"``, or ``"auto"`` to compile when the whole job is long enough.
    n_jobs
        How many local processes the independent searches run on; -1 is one for each core. In a
        panel's direct fit, the units run on them instead.
    max_memory
        The most bytes that particles may take. An exact engine's tables take at most half as many;
        a series that needs more goes row by row, which is slower.

    Returns
    -------
    Estimate
        With ``params``, ``stderr``, ``conf_int()``, ``loglik``, ``aic``, ``converged`` and
        ``summary()``. Its ``choice`` says what was done, and why.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LocalLevel()
    >>> y = model.simulate({"sigma_x": 1.0, "sigma_y": 2.0}, 100, seed=1).y
    >>> result = ts.fit(model, y)
    >>> result.method, result.verdict
    ('DirectMLE', 'Converged.')
    >>> abs(result.params["sigma_y"] - 2.0) < 3 * result.stderr["sigma_y"]
    True
    """
    given = checked(model, y, start, fixed, specific)
    options = Options(method, engine, n_particles, n_starts, n_iterations, backend, max_memory)
    workers = Workers(n_jobs, executor)
    suit_gaps = times is None or not model.uneven_times or varies(model)
    has_matrices = has(model, IsLinearGaussian) and suit_gaps
    is_stream = not is_array(y) and method != "direct"
    if isinstance(given, Start) and is_stream and options.uses_score(model, has_matrices):
        result = OnlineMLE(
            model,
            None if given.needs_data else given.given,
            fixed=fixed,
            engine=engine,
            n_particles=n_particles or 1000,
            seed=seed,
            backend=backend,
            max_memory=max_memory,
        ).fit(y, times=times, covariates=covariates)
        choice = f"Chose OnlineMLE with the {result.engine} engine, as the data are an iterator."
        return dataclasses.replace(result, choice=choice)
    plan, seeds = planned(y, times, covariates, given, options, n_starts), seed_sequence(seed)
    with Progress("ts.fit", n_starts + 1, parts="replicate"):
        estimate = maximized(plan, given, seeds, workers)
        notes = estimate.notes
        if isinstance(given, Start):
            notes += first_state_notes(plan, given, estimate, seeds)
    return dataclasses.replace(estimate, notes=diagnostics.warn_of(notes))


def checked(
    model: Model, y: Any, start: Values, fixed: Values, specific: Iterable[str]
) -> Start | PanelStart:
    """Check the values and names of parameters, for a panel or for one series."""
    check_is_model(model)
    if isinstance(y, Panel):
        return PanelStart(model, y.units, start, fixed, specific, checked_start)
    check_one_series(model, start, fixed, specific)
    return checked_start(model, start, fixed)


def planned(
    y: Any,
    times: Any,
    covariates: Any,
    start: Start | PanelStart,
    options: Options,
    n_searches: int,
) -> Plan:
    """Read all the data, pass on the model's warning about them, and plan that many searches."""
    if isinstance(start, PanelStart):
        return panel.panel_plan(y, times, covariates, start, options, n_searches)
    data = read(start.model, y, times, covariates, use=Use(start.fixed))
    if warning := review(start.model, data.y):
        warn(warning)
    return with_backend(make_plan(start.model, data, start, options), start, n_searches)


def maximized(plan: Plan, start: Start | PanelStart, seed: Seed, workers: Workers) -> Estimate:
    """Carry out what was ``planned``."""
    if isinstance(start, PanelStart):
        return panel.maximize(cast(panel.PanelPlan, plan), start, seed, workers)
    return maximize(plan, start, seed, workers)
