"""Decide how to fit a model to a series, and on which back end."""

import contextlib
import dataclasses
import functools
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from thetastream._options import one_of, whole_number
from thetastream._types import Array, Backend, Seed
from thetastream.backend.selection import (
    FALLING_BACK,
    WORTH_COMPILING_SECONDS,
    can_compile,
    check_backend,
)
from thetastream.data.batch import Batch
from thetastream.errors import (
    BackendWarning,
    CompilationError,
    FilterError,
    ModelError,
    ThetastreamWarning,
    warn,
)
from thetastream.estimators.iterated.if2 import IF2
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.engines.particles import ParticleEngine
from thetastream.estimators.mle.engines.selection import EngineName, candidates, first_suitable
from thetastream.estimators.mle.online import check_enough
from thetastream.estimators.mle.surface import PASSES_PER_SEARCH, Surface
from thetastream.estimators.starting import Start
from thetastream.filters.score import Scorer
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import keeps_densities
from thetastream.models.protocols import (
    HasInitialDensity,
    HasTransitionDensity,
    IsLinearGaussian,
    has,
)
from thetastream.models.uneven import suits_matrices
from thetastream.streaming.reader import example
from thetastream.workflow.fitting.starts import first_candidates, first_start, is_users

MethodName = Literal["auto", "direct", "online", "iterated"]

LONG = 10_000  # observed rows
# On a short series the particle score can afford more particles, up to this many steps of one.
_PARTICLE_STEPS, _MOST_PARTICLES = 3e6, 10_000


@dataclass(frozen=True)
class Options:
    """The user's choices, which ``fit`` documents."""

    method: MethodName
    engine: EngineName
    n_particles: int | None
    n_starts: int
    n_iterations: int
    backend: Backend
    max_memory: float

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "direct", "online", "iterated"))
        one_of("engine", self.engine, ("auto", "kalman", "grid", "particles"))
        whole_number("n_particles", 1000 if self.n_particles is None else self.n_particles, 2)
        whole_number("n_starts", self.n_starts)
        whole_number("n_iterations", self.n_iterations)
        check_backend(self.backend)
        if self.method == "iterated" and self.engine in ("kalman", "grid"):
            raise ValueError(f'method="iterated" uses particles; leave engine="{self.engine}" out.')

    def uses_score(self, model: Model, has_matrices: bool) -> bool:
        """Tell whether the fit is by Newton steps, given whether matrices describe the data."""
        possible = has_matrices or has(model, HasTransitionDensity)
        forced = self.method != "auto" or self.engine in ("kalman", "grid")
        return self.method != "iterated" and (possible or forced)


@dataclass(frozen=True)
class Plan:
    """All that a fit needs beside its start and seed. It can be sent to another process."""

    model: Model
    data: Batch
    options: Options  # with the method decided
    engine: Engine | None  # None for iterated filtering
    reason: str
    theta: Array  # a start at which the model is valid
    n_searches: float = 1.0  # in the whole job
    compiles_scorer: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "scorer"}

    @functools.cached_property
    def scorer(self) -> Scorer | None:
        """The engine's scorer for these data, which all the searches in a process share."""
        scorer = None if self.engine is None else self.engine.scorer(self.data, self.theta)
        if scorer is not None and self.compiles_scorer:
            scorer.compile(self.theta)
        return scorer

    def changed(self, **options: Any) -> "Plan":
        """Return the plan with other options."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))

    def origin(self, start: Start) -> Array:
        """Return the first place to search from: the user's, or else one that is valid."""
        return first_start(start, self.data) if is_users(start) else self.theta

    def surface(self, start: Start, theta: Array, seed: Seed) -> Surface:
        """Return the likelihood over the free parameters, with the others as in ``theta``."""
        if self.engine is None:
            raise ValueError("Iterated filtering has no likelihood surface.")
        seed, backend = 0 if self.engine.exact else seed, self.options.backend
        return Surface(
            self.engine, self.data, theta, start.fixed, seed, backend, self.scorer, self.n_searches
        )


def make_plan(
    model: Model, data: Batch, start: Start, options: Options, panel_rows: int = 0
) -> Plan:
    """Choose the method and the engine from the model's capabilities and the data's length.

    With ``panel_rows``, the data are one unit of a panel of that size.
    """
    if (start.free or not data.size) and not panel_rows:
        check_enough(data, start.free)
    n, method, engine = int(data.observed().sum()), options.method, None
    why = f'method="{method}" was asked for'
    theta = first_start(start, data)
    is_linear = suits_matrices(model, data)
    if (
        (method, options.engine) == ("auto", "auto")
        and not is_linear
        and _loses_density(start, theta, data)
    ):
        method, why = "iterated", "the state has no density at the fixed values"
    elif options.uses_score(model, is_linear):
        n_rows = panel_rows or data.size
        affordable = int(np.clip(_PARTICLE_STEPS / n_rows, 1000, _MOST_PARTICLES))
        n_particles = options.n_particles or affordable
        engines = candidates(model, options.engine, n_particles, options.max_memory)
        theta, engine = _first_valid(engines, start, data)
        if method == "auto":
            method, why = ("online", "long") if n > LONG and not panel_rows else ("direct", "short")
            why = "the data are a panel" if panel_rows else f"the series is {why}"
            if (
                method == "direct"
                and isinstance(engine, ParticleEngine)
                and engine.misses_initial_term(theta, data)
            ):
                method, engine = "iterated", None
                why += ", and the first state has parameters but no log_initial"
    elif method == "auto":
        if has(model, IsLinearGaussian):
            raise ModelError(
                f"{type(model).__name__}.matrices(p) describe one unit of time, and the times have "
                "other gaps. Write matrices(p, step) with step.dt, or add log_transition, for a "
                'fit with standard errors. Or pass method="iterated" for one without.'
            )
        method, why = "iterated", "the model has no transition density"
    return Plan(model, data, options, engine, why, theta).changed(method=method)


def _loses_density(start: Start, theta: Array, data: Batch) -> bool:
    model, p = start.model, ParameterSpace(start.model).named(theta)
    names = ["log_transition", *["log_initial"] * has(model, HasInitialDensity)]
    return has(model, HasTransitionDensity) and not keeps_densities(
        model, p, *example(data), *names
    )


def _first_valid(engines: list[Engine], start: Start, data: Batch) -> tuple[Array, Engine]:
    """Return a start and the engine that suits it. One of our own starts may be passed over."""
    space, errors = ParameterSpace(start.model), []
    for theta in first_candidates(start, data):
        try:
            return theta, first_suitable(engines, space.named(theta), data)
        except ModelError as error:
            errors.append(error)
    raise errors[0]


def with_backend(plan: Plan, start: Start, n_searches: float) -> Plan:
    """Decide ``backend="auto"`` for ``n_searches`` maximisations, and compile once, here."""
    options, k = plan.options, len(start.free)
    plan = dataclasses.replace(plan, n_searches=n_searches if k else 1.0)
    if options.backend == "numpy" or not can_compile():
        return plan.changed(backend="numpy")
    try:
        if plan.scorer is not None:
            return _with_scorer(plan, plan.scorer, k)
        if options.backend == "auto" and _numpy_seconds(plan, start) < WORTH_COMPILING_SECONDS:
            return plan.changed(backend="numpy")
        with contextlib.suppress(FilterError):  # another start may do better
            _compile(plan, start)
    except CompilationError as error:
        if options.backend == "numba":
            raise
        cause = str(error).removesuffix(' Change that, or pass backend="numpy".')
        warn(BackendWarning(f"{cause} {FALLING_BACK}"))
        return plan.changed(backend="numpy")
    return plan.changed(backend="numba")


def _with_scorer(plan: Plan, scorer: Scorer, k: int) -> Plan:
    """Compile a scorer's loop if that pays. The bank is left until it proves to be needed."""
    if plan.options.backend == "auto":
        seconds = scorer.numpy_seconds(plan.theta, k) * (plan.n_searches * (5 + 2 * k) if k else 1)
        if seconds < scorer.kernel_size * WORTH_COMPILING_SECONDS:
            return plan
    scorer.compile(plan.theta)
    return dataclasses.replace(plan, compiles_scorer=True)


def _numpy_seconds(plan: Plan, start: Start) -> float:
    options, k = plan.options, len(start.free)
    if plan.engine is None:
        seconds = options.n_iterations * (6e-5 + 1e-7 * (options.n_particles or 1000))
    else:
        surface = plan.surface(start, plan.theta, 0)
        state = surface.state(surface.unconstrained(plan.theta), np.zeros(k))
        seconds = PASSES_PER_SEARCH * plan.engine.numpy_seconds(state.engine)
    return seconds * plan.data.size * (plan.n_searches if k else 1.0 / PASSES_PER_SEARCH)


def _compile(plan: Plan, start: Start) -> None:
    theta, space = plan.theta, ParameterSpace(plan.model)
    if plan.engine is not None:
        surface = Surface(plan.engine, plan.data.rows(0, 200), theta, start.fixed, 0, "numba")
        surface.value(surface.unconstrained(theta))
        return
    small: dict[str, Any] = {"n_particles": 10, "n_iterations": 1, "n_evaluations": 0, "seed": 0}
    trial = IF2(plan.model, space.mapping(theta), fixed=start.fixed, backend="numba", **small)
    with warnings.catch_warnings(action="ignore", category=ThetastreamWarning):
        trial.fit(plan.data)
