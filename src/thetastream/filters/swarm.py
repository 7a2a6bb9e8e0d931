"""The step of a particle filter, as two kernels that every particle method builds on.

``select`` resamples if the weights call for it, and ``move`` propagates and reweights. Resampling
comes first, so that between steps the swarm is the weighted one, whose averages have the lower
variance. A method whose particles carry more than ``x`` reorders that in between.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Indices, Kernel, Numeric, Params, Rng
from thetastream.errors import ParticleWarning
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function, has, require
from thetastream.numerics.arrays import add_to, as_rows, assign, fill, is_missing, reorder
from thetastream.numerics.resampling import SCHEMES
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import normalize, weighted_mean, weighted_variance
from thetastream.streaming.loop import OK

IMPOSSIBLE = 1
_FEWEST_TO_COLLAPSE = 20


class Swarm(NamedTuple):
    """Weighted particles. The weights are normalised between steps."""

    x: Array
    log_weights: Array
    weights: Array
    ancestors: Indices  # from the latest resampling
    scalars: Record


@dataclass(frozen=True)
class SwarmSpec:
    """The checked options of a particle filter, from which its state and kernels are made."""

    model: Model
    n_particles: int
    resampling: str = "systematic"
    resample_threshold: float = 0.5
    auxiliary: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_particles", whole_number("n_particles", self.n_particles))
        one_of("resampling", self.resampling, SCHEMES)
        real_number("resample_threshold", self.resample_threshold, 0.0, 1.0, "[]")
        require(self.model, protocols.Filterable, "A particle filter")
        if self.model.diffuse:
            require(
                self.model,
                protocols.HasInitialProposal,
                "A particle filter with a diffuse start",
                "Give the model a proper initial law, or use ts.filters.Kalman.",
            )

    @property
    def functions(self) -> list[str]:
        """The names of the model functions that the kernels call, beside ``sample_initial``."""
        names = ["sample_transition", "log_observation"]
        if self.auxiliary and has(self.model, protocols.HasLookahead):
            names.append("log_lookahead")
        if self.auxiliary and has(self.model, protocols.HasProposal):
            names.append("propose")
        if (self.auxiliary or self.model.diffuse) and has(self.model, protocols.HasInitialProposal):
            names.append("propose_initial")
        return names

    def init(self, state_shape: tuple[int, ...]) -> Swarm:
        """Return the swarm before the first observation."""
        n = self.n_particles
        # The margin keeps rounding from deciding a tie, as when exactly half the particles die.
        least_ess = n * self.resample_threshold * (1.0 - 1e-9)
        return Swarm(
            np.zeros((*state_shape, n)),
            np.full(n, -math.log(n)),
            np.full(n, 1.0 / n),
            np.arange(n, dtype=np.int64),
            record(
                least_ess=np.inf if self.resample_threshold == 1 else float(least_ess),
                collapse_ess=max(2.0, n / 500) if n >= _FEWEST_TO_COLLAPSE else 0.0,
                ess=float(n),
                loglik=0.0,
                loglik_term=0.0,
                age=0,  # steps since the first state was drawn
                n_invalid=0,  # in the latest step
                n_dropped=0,
                first_drop=-1,
                n_collapses=0,
                first_collapse=-1,
            ),
        )

    def kernels(self) -> tuple[Kernel, Kernel]:
        """Return ``select`` and ``move``, which both take ``(swarm, y, p, step, rng)``.

        ``select`` returns whether it resampled, and ``move`` returns ``OK`` or ``IMPOSSIBLE``.
        """
        names, scheme = self.functions, SCHEMES[self.resampling]
        select = _selector(scheme)
        if "log_lookahead" in names:
            select = _lookahead_selector(scheme, function(self.model, "log_lookahead"), select)
        return select, _mover(self.model, "propose" in names, "propose_initial" in names)

    def numpy_seconds(self, swarm: Swarm) -> float:
        """Return a rough cost of one step on NumPy."""
        return (4e-5 + 5e-8 * swarm.x.size) * (2.0 if self.auxiliary else 1.0)


def _selector(scheme: Kernel) -> Kernel:
    def select(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> bool:
        s = swarm.scalars[0]
        # Dropped particles are replaced at once, or they would be counted again at every step.
        if s["age"] == 0 or (s["ess"] >= s["least_ess"] and s["n_invalid"] == 0):
            return False
        scheme(swarm.weights, rng, swarm.ancestors)
        reorder(swarm.x, swarm.ancestors)
        n = len(swarm.weights)
        fill(swarm.log_weights, -math.log(n))
        fill(swarm.weights, 1.0 / n)
        s["ess"], s["n_invalid"] = n, 0
        return True

    return select


def _lookahead_selector(scheme: Kernel, log_lookahead: Kernel, plain: Kernel) -> Kernel:
    def select(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> bool:
        s = swarm.scalars[0]
        n = len(swarm.weights)
        if s["age"] > 0 and not is_missing(y):
            # Pitt and Shephard's first stage: resample by weight times look-ahead ...
            lookahead = log_lookahead(y, swarm.x, p, step)
            weights = np.empty(n)
            log_total, ess, n_invalid = normalize(swarm.log_weights + lookahead, weights)
            if log_total > -np.inf and ess < s["least_ess"] and n_invalid == 0:
                _note_collapse(swarm, ess, step.t)
                scheme(weights, rng, swarm.ancestors)
                reorder(swarm.x, swarm.ancestors)
                # ... and divide it out again, so that the next normalisation gives the likelihood.
                divisor = 1.0 * lookahead
                reorder(divisor, swarm.ancestors)
                assign(swarm.log_weights, (log_total - math.log(n)) - divisor)
                return True
            if log_total > -np.inf and n_invalid == 0 and s["n_invalid"] == 0:
                return False
        resampled: bool = plain(swarm, y, p, step, rng)
        return resampled

    return select


def _mover(model: Model, guided: bool, guided_start: bool) -> Kernel:
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")
    log_observation = function(model, "log_observation")
    propose = function(model, "propose") if guided else _unused
    propose_initial = function(model, "propose_initial") if guided_start else _unused
    diffuse = bool(model.diffuse)

    def move(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
        s, x, log_weights = swarm.scalars[0], swarm.x, swarm.log_weights
        observed = not is_missing(y)
        s["loglik_term"] = 0.0
        if s["age"] > 0:
            if guided and observed:
                moved, log_ratio = propose(y, x, p, step, rng)
                add_to(log_weights, log_ratio)
                assign(x, moved)
            else:
                assign(x, sample_transition(x, p, step, rng))
        elif guided_start and observed:
            first, log_ratio = propose_initial(y, len(log_weights), p, step, rng)
            add_to(log_weights, log_ratio)
            assign(x, first)
        elif diffuse:
            return OK  # nothing is known of the state until something is observed
        else:
            assign(x, sample_initial(len(log_weights), p, step, rng))
        s["age"] += 1
        if observed:
            add_to(log_weights, log_observation(y, x, p, step))
        elif not _drop_lost(x, log_weights):
            return OK
        return reweigh(swarm, step.t)

    return move


def _unused(y: Numeric, x: Numeric, p: Params, step: Step, rng: Rng) -> tuple[Array, Array]:
    return np.empty(0), np.empty(0)


def _drop_lost(x: Array, log_weights: Array) -> bool:
    """Mark particles whose state is NaN, which no observation density is there to catch."""
    rows, found = as_rows(x), False
    for j in range(len(rows)):
        if np.isnan(rows[j].sum()):
            for i in range(len(log_weights)):
                if np.isnan(rows[j, i]):
                    log_weights[i], found = np.nan, True
    return found


def reweigh(swarm: Swarm, t: int) -> int:
    """Normalise the log weights after step ``t``, and book the likelihood and any trouble."""
    s = swarm.scalars[0]
    log_total, ess, n_invalid = normalize(swarm.log_weights, swarm.weights)
    s["ess"], s["loglik_term"], s["n_invalid"] = ess, log_total, n_invalid
    s["loglik"] += log_total
    if n_invalid > 0:
        if s["n_dropped"] == 0:
            s["first_drop"] = t
        s["n_dropped"] += n_invalid
    if log_total == -np.inf:
        return IMPOSSIBLE
    _note_collapse(swarm, ess, t)
    return OK


def _note_collapse(swarm: Swarm, ess: float, t: int) -> None:
    s = swarm.scalars[0]
    if ess < s["collapse_ess"]:
        if s["n_collapses"] == 0:
            s["first_collapse"] = t
        s["n_collapses"] += 1


def write_moments(swarm: Swarm, out: Array) -> None:
    """Write the ``d`` weighted means of the state, and then its ``d`` variances."""
    rows = as_rows(swarm.x)
    d = len(rows)
    started = swarm.scalars[0]["age"] > 0
    for j in range(d):
        values, mean, variance = rows[j], np.nan, np.inf
        if started:
            mean = weighted_mean(swarm.weights, values)
            variance = weighted_variance(swarm.weights, values, mean)
        out[j], out[d + j] = mean, variance


def swarm_warnings(swarm: Swarm) -> Iterator[tuple[str, Warning]]:
    """Yield a keyed warning for each kind of trouble that the swarm has met."""
    s = swarm.scalars[0]
    if s["n_dropped"]:
        yield (
            "dropped",
            ParticleWarning(
                f"{s['n_dropped']} particles had a NaN state or a log density of NaN or +inf, and "
                f"were dropped; the first at step {s['first_drop']}. Check the model's functions."
            ),
        )
    if s["n_collapses"]:
        yield (
            "collapsed",
            ParticleWarning(
                f"The particles collapsed at step {s['first_collapse']}: the effective sample size "
                f"fell below {s['collapse_ess']:g} of {len(swarm.weights)} (steps like that so "
                f"far: {s['n_collapses']}). Look for an outlier or poor parameters, or use more "
                "particles."
            ),
        )


def explain_impossible(swarm: Swarm, parameters: str) -> str:
    """Say why no particle has any weight left."""
    n_invalid = swarm.scalars[0]["n_invalid"]
    cause = f" ({n_invalid} of them give NaN or +inf)" if n_invalid else ""
    return (
        f"every particle is impossible{cause} under {parameters}. Check that observation and the "
        "model, or try other parameters or more particles."
    )
