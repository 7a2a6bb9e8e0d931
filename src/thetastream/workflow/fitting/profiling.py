"""Confidence intervals from the profile likelihood."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy.special import ndtri

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Seed
from thetastream.errors import FilterError, ParameterError
from thetastream.estimators import diagnostics
from thetastream.estimators.mle.engines.selection import EngineName
from thetastream.estimators.panel.start import PanelStart
from thetastream.estimators.result import Estimate
from thetastream.estimators.starting import Start
from thetastream.models.base import Model
from thetastream.models.domains import Interval
from thetastream.models.naming import Named, flattened
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import seed_sequence
from thetastream.numerics.transforms import log_jacobian
from thetastream.parallel.workers import Workers
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.progress import Progress
from thetastream.workflow.fitting import fitting, mcap
from thetastream.workflow.fitting.plan import (
    MethodName,
    Options,
    Plan,
)
from thetastream.workflow.fitting.profiles import Profile
from thetastream.workflow.fitting.runs import run_all

_ROUNDS = 10
# How far a bounded parameter is followed towards a bound, on the unconstrained scale.
_FURTHEST = 8.0
_FEWEST_POINTS = 8


@documented(fitting.fit)
def profile(
    model: Model,
    y: Any,
    name: str,
    start: Mapping[str, float] | None = None,
    *,
    level: float = 0.95,
    values: Iterable[float] | None = None,
    n_points: int = 16,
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
) -> Profile:
    """Profile the likelihood over one parameter, and find its confidence interval.

    The interval holds the values at which the likelihood, maximised over the other parameters, is
    within half a chi-squared quantile of its top. It needs no standard error, so it serves on a
    boundary and for a model that can only be simulated. A Monte Carlo profile is smoothed, and its
    cut-off is raised to allow for the noise.

    Parameters
    ----------
    name
        The parameter to profile: a scalar, an element such as ``"log_beta[2]"``, or in a panel one
        unit's value of a specific parameter, such as ``"rho[Hull]"``.
    n_jobs
        How many local processes the independent fits run on; -1 is one for each core.
    values
        Where to fit. None finds a range that spans the interval.
    n_points
        How many values to fit in that range.

    References
    ----------
    Ionides, E. L., Bretó, C., Park, J., Smith, R. A. and King, A. A. (2017). Monte Carlo profile
    confidence intervals for dynamic systems. Journal of the Royal Society Interface 14, 20170126.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.LocalLevel()
    >>> y = model.simulate({"sigma_x": 1.0, "sigma_y": 2.0}, 50, seed=1).y
    >>> low, high = ts.profile(model, y, "sigma_y", n_points=8, backend="numpy").interval
    >>> low < 2.0 < high
    True
    """
    checked = fitting.checked(model, y, start, fixed, specific)
    space, element = ParameterSpace(model), _element(checked, name)
    domain, workers = space.domains[element], Workers(n_jobs, executor)
    cutoff = 0.5 * float(ndtri(0.5 + 0.5 * real_number("level", level, 0.0, 1.0))) ** 2
    n_points = whole_number("n_points", n_points, _FEWEST_POINTS)
    if values is not None:
        values = sorted({space.in_bounds({element: value}, "values")[element] for value in values})
        if not all(value in domain for value in values):
            raise ParameterError(
                f"values must lie in the open interval {domain}. To fit with {name} "
                "on its edge, use ts.fit with fixed=."
            )
        n_points = whole_number("The number of distinct values", len(values), _FEWEST_POINTS)
    options = Options(method, engine, n_particles, n_starts, n_iterations, backend, max_memory)
    plan = fitting.planned(y, times, covariates, checked, options, n_starts + 2 * n_points)
    with Progress("ts.profile", None, parts="replicate"):
        curve = _Curve(plan, checked, name, domain, seed_sequence(seed), workers)
        if values is None:
            ends = curve.span(2.0 * cutoff)
            curve.add(np.linspace(*ends, n_points))
            curve.keep_between(*ends)
        else:
            curve.add([curve.domain.to_unconstrained(value) for value in values])
        if curve.exact and values is None:
            curve.sharpen(cutoff)
    return _summarise(curve, level, cutoff, values is None)


def _element(start: Start | PanelStart, name: str) -> str:
    """Return the model's own name for what is to be profiled, if that is one free number."""
    space, element, fixed = ParameterSpace(start.model), name, start.fixed
    if isinstance(start, PanelStart):
        element, fixed = start.located(name, "name")
    if (elements := space.expand([element], "name")) != [element]:
        example = name + elements[0].removeprefix(element)
        raise ParameterError(f"{name} is a vector. Profile one element, such as {example!r}.")
    if element in fixed:
        raise ParameterError(f"{name} is fixed, so it has no profile. Take it out of fixed.")
    return element


def _fit_at(plan: Plan, start: Start | PanelStart, seed: Seed) -> Estimate:
    return fitting.maximized(plan, start, seed, Workers())


class _Curve:
    """The fits so far, by the parameter's value on the unconstrained scale."""

    def __init__(
        self,
        plan: Plan,
        start: Start | PanelStart,
        name: str,
        domain: Interval,
        seeds: np.random.SeedSequence,
        workers: Workers,
    ) -> None:
        self.start, self.name, self.seeds, self.workers = start, name, seeds, workers
        self.exact = plan.engine is not None and plan.engine.exact
        self.domain, self.best = domain, fitting.maximized(plan, start, seeds.spawn(1)[0], workers)
        # A second start, from the model's guess, frees a parameter that sits on its boundary.
        most = 2 if self.exact and isinstance(start, Start) else 1
        self.plan = plan.changed(n_starts=min(plan.options.n_starts, most))
        if self.exact:
            self.plan = self.plan.changed(method="direct")
        self.centre = float(self.domain.to_unconstrained(self.best.params[name]))
        self.fits: dict[float, Estimate] = {self.centre: self.best}
        self.n_failed = 0

    def add(self, places: Iterable[float]) -> None:
        """Fit at these places, each from the nearest fit so far."""
        places, starts = [float(z) for z in places if float(z) not in self.fits], {}
        for z in places:
            nearest = self.fits[min(self.fits, key=lambda known: abs(known - z))]
            held = {**self.start.fixed, self.name: float(self.domain.from_unconstrained(z))}
            with contextlib.suppress(ParameterError):  # the vector's other elements rule it out
                starts[z] = self._start_at(nearest.params, held)
        task, seed = functools.partial(_fit_at, self.plan), self.seeds.spawn(1)[0]
        for z, fit in zip(starts, run_all(task, list(starts.values()), seed, self.workers)):
            if isinstance(fit, Exception) or fit.loglik == -math.inf:
                self.n_failed += 1
            else:
                self.fits[z] = fit

    def _start_at(self, params: Mapping[str, Any], held: Mapping[str, Any]) -> Start | PanelStart:
        model, start = self.plan.model, self.start
        if isinstance(start, PanelStart):
            return PanelStart(model, start.labels, params, held, start.specific)
        return Start(model, params, held)

    def table(self) -> tuple[Array, Array]:
        """Return the places in order, and the log-likelihood at each."""
        places = sorted(self.fits)
        return np.array(places), np.array([self.fits[z].loglik for z in places], dtype=np.float64)

    def keep_between(self, low: float, high: float) -> None:
        """Forget the fits that overshot, which would only distort the smoothing."""
        self.fits = {z: fit for z, fit in self.fits.items() if low <= z <= high}

    def span(self, depth: float) -> tuple[float, float]:
        """Return a place on each side where the profile has fallen by about ``depth``."""
        value, (lower, upper) = self.best.params[self.name], (self.domain.lower, self.domain.upper)
        bounded = math.isfinite(lower) or math.isfinite(upper)
        error = flattened(self.best.stderr or {}).get(self.name, math.nan)
        error /= math.exp(log_jacobian(value, lower, upper))
        if not error > 0.0:
            error = 0.1 if bounded else 0.1 * abs(value) or 1.0
        first = math.sqrt(2.4 * depth) * (min(error, 1.0) if bounded else error)
        # For each side: the furthest reach known to be too short, and the nearest too long.
        reach, short, long = {-1: first, 1: first}, {-1: 0.0, 1: 0.0}, {-1: math.inf, 1: math.inf}
        ends = {-1: self.centre, 1: self.centre}
        for _ in range(_ROUNDS):
            self.add(self.centre + side * r for side, r in reach.items())
            top = self.table()[1].max()
            for side, r in list(reach.items()):
                z = self.centre + side * r
                fit = self.fits.get(z)
                drop = math.inf if fit is None or fit.loglik is None else top - fit.loglik
                ends[side] = z if fit is not None else ends[side]
                (short if drop < 0.75 * depth else long)[side] = r
                spent = bounded and r >= _FURTHEST and long[side] == math.inf
                # From an estimate near a bound, the search into the domain may go 3 times as far.
                spent &= side * self.centre > -_FURTHEST / 2 or r >= 3 * _FURTHEST
                if 0.75 * depth <= drop <= 2.5 * depth or spent:
                    del reach[side]
                else:
                    reach[side] = min(2.0 * r, 0.5 * (short[side] + long[side]))
        return ends[-1], ends[1]

    def sharpen(self, cutoff: float) -> None:
        """Fit at the interval's ends until they stop moving."""
        for _ in range(_ROUNDS):
            z, loglik = self.table()
            ends = [end for end in _crossings(z, loglik, cutoff) if math.isfinite(end)]
            self.add(ends)
            found = [self.fits[end].loglik for end in ends if end in self.fits]
            if np.allclose(np.array(found, float), loglik.max() - cutoff, rtol=0.0, atol=1e-3):
                return


def _crossings(z: Array, loglik: Array, cutoff: float) -> tuple[float, float]:
    """Return the outermost places where the curve is ``cutoff`` below its top, or infinities."""
    # The root of the drop is nearly linear on each side, so it is what is interpolated.
    root, level = np.sqrt(loglik.max() - loglik), math.sqrt(cutoff)
    first, last = np.flatnonzero(root <= level)[[0, -1]]
    low, high = -math.inf, math.inf
    if first > 0:
        low = float(np.interp(level, root[[first, first - 1]], z[[first, first - 1]]))
    if last < len(z) - 1:
        high = float(np.interp(level, root[[last, last + 1]], z[[last, last + 1]]))
    return low, high


def _summarise(curve: _Curve, level: float, cutoff: float, searched: bool) -> Profile:
    (z, loglik), domain, name = curve.table(), curve.domain, curve.name
    if len(z) < _FEWEST_POINTS:
        raise FilterError(
            f"The likelihood could be evaluated at only {len(z)} values of {name}. Use more "
            "particles, or pass values= nearer the estimate."
        )
    places, heights, smooth = z, loglik, loglik
    if not curve.exact:
        places = np.linspace(z[0], z[-1], 400)
        heights, smooth = (mcap.smoothed(z, loglik, at) for at in (places, z))
        cutoff *= mcap.inflation(z, loglik, places[heights.argmax()])
    notes, interval = [], []
    ends = _crossings(places, heights, cutoff)
    for end, bound, last in zip(ends, (domain.lower, domain.upper), z[[0, -1]]):
        interval.append(float(domain.from_unconstrained(end)) if math.isfinite(end) else bound)
        if not math.isfinite(end):
            notes.append(
                f"The profile is still above the cut-off at {name} = "
                f"{domain.from_unconstrained(last):.4g}, so the interval runs to {bound:g}."
                + ("" if searched else " Wider values may close it.")
            )
    inside = np.flatnonzero(heights >= heights.max() - cutoff)
    if (np.diff(inside) > 1).any():
        notes.append(
            "The profile dips below the cut-off inside the interval, which spans its peaks."
        )
    noise = 4.0 * (curve.best.loglik_stderr or 0.0) + (0.05 if curve.exact else 0.5)
    if (gain := heights.max() - loglik[z == curve.centre][0]) > noise:
        notes.append(f"The profile rises {gain:.3g} log units above the fit. Fit again from there.")
    fits = [curve.fits[place] for place in z]
    if n_bad := curve.n_failed + sum(fit.converged is False for fit in fits):
        notes.append(f"{n_bad} fits failed or did not converge, so the interval may be too narrow.")
    params = Named({n: np.array([f.params[n] for f in fits]) for n in flattened(curve.best.params)})
    return Profile(
        name=name,
        level=level,
        interval=(interval[0], interval[1]),
        estimate=float(domain.from_unconstrained(places[heights.argmax()])),
        values=params[name],
        loglik=loglik,
        smoothed=smooth,
        params=params,
        cutoff=cutoff,
        threshold=float(heights.max() - cutoff),
        fit=curve.best,
        notes=diagnostics.warn_of(notes),
    )
