"""The particle step, which every particle method shares.

For N particles ``x[i]`` with normalised weights ``w[i]``, and an observation ``y``:

1. Resample. If the effective sample size ``1 / sum(w**2)`` is below the threshold, replace the
   particles by N draws from them by weight, and set ``w[i] = 1 / N``.
2. Propagate. Draw ``x[i]`` from the transition ``f``. Or draw it from a proposal ``q`` that sees
   ``y``, and multiply ``w[i]`` by ``f / q``.
3. Reweight. Multiply ``w[i]`` by the observation density ``g(y | x[i])``. The sum of the weights
   estimates ``p(y | the past)``; add its log to the log-likelihood, and normalise them.

``resample`` does 1, and ``propagate`` does 2 and 3. Resampling comes first, so that between steps
the particles are weighted, and their averages have the lower variance. A method whose particles
hold more than ``x`` reorders that by ``swarm.ancestors`` between the two.
"""

import math
from dataclasses import dataclass

import numpy as np

from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.filters.particle.swarm import (
    Swarm,
    mark_nan_states,
    new_swarm,
    note_collapse,
    note_dropped,
    values_per_particle,
)
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function, require
from thetastream.numerics.arrays import add_to, assign, fill, is_missing, reorder
from thetastream.numerics.resampling import SCHEMES
from thetastream.numerics.weights import normalize
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory

IMPOSSIBLE = 1


def resampler(scheme: Kernel) -> Kernel:
    """Return step 1, as a kernel that tells whether it resampled."""

    def resample(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> bool:
        s = swarm.scalars[0]
        # Dropped particles are replaced at once, or they would be counted again at every step.
        if s["age"] == 0 or (s["ess"] >= s["least_ess"] and s["n_invalid"] == 0):
            return False
        scheme(swarm.weights, rng, swarm.ancestors)
        reorder(swarm.x, swarm.ancestors)
        equalize(swarm)
        return True

    return resample


def equalize(swarm: Swarm) -> None:
    """Give equal weights to particles that have just been resampled."""
    s, n = swarm.scalars[0], len(swarm.weights)
    fill(swarm.log_weights, -math.log(n))
    fill(swarm.weights, 1.0 / n)
    s["ess"], s["n_invalid"] = n, 0


def propagator(
    model: Model, guided: bool, guided_start: bool, normalizer: Kernel | None = None
) -> Kernel:
    """Return steps 2 and 3, as a kernel that returns ``OK`` or ``IMPOSSIBLE``.

    ``guided`` and ``guided_start`` choose the model's ``propose`` and ``propose_initial``.
    ``normalizer`` takes the place of ``reweight``.
    """
    finish = normalizer or reweight
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")
    log_observation = function(model, "log_observation")
    propose = function(model, "propose") if guided else _unused
    propose_initial = function(model, "propose_initial") if guided_start else _unused
    diffuse = bool(model.diffuse)

    def propagate(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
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
        elif not mark_nan_states(x, log_weights):
            return OK
        status: int = finish(swarm, step.t)
        return status

    return propagate


def reweight(swarm: Swarm, t: int) -> int:
    """Normalise the log weights after step ``t``, and add their log sum to the likelihood."""
    s = swarm.scalars[0]
    log_total, ess, n_invalid = normalize(swarm.log_weights, swarm.weights)
    s["ess"], s["loglik_term"], s["n_invalid"] = ess, log_total, n_invalid
    s["loglik"] += log_total
    if n_invalid > 0:
        note_dropped(swarm, n_invalid, t)
    if log_total == -np.inf:
        return IMPOSSIBLE
    note_collapse(swarm, ess, t)
    return OK


def _unused(y: Numeric, x: Numeric, p: Params, step: Step, rng: Rng) -> tuple[Array, Array]:
    return np.empty(0), np.empty(0)


def has_own_proposal(model: Model, *laws: str) -> bool:
    """Tell whether there is a proposal. One inherited past new ``laws`` belongs to the old ones."""
    owners = (vars(owner) for owner in (model, *type(model).__mro__))
    nearest = next((owner for owner in owners if owner.keys() & {"propose", *laws}), ())
    return protocols.has(model, protocols.HasProposal) and "propose" in nearest


def _never(swarm: Swarm) -> bool:
    return False


def _latest_ess(swarm: Swarm) -> float:
    return float(swarm.scalars[0]["ess"])


@dataclass(frozen=True)
class SwarmSpec:
    """The checked options of a particle filter, from which its state and its step are made."""

    model: Model
    n_particles: int
    resampling: str = "systematic"
    resample_threshold: float = 0.5
    max_memory: float = DEFAULT_MAX_MEMORY

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_particles", whole_number("n_particles", self.n_particles))
        one_of("resampling", self.resampling, SCHEMES)
        real_number("resample_threshold", self.resample_threshold, 0.0, 1.0, "[]")
        real_number("max_memory", self.max_memory, 0.0, ends="(]")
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
        """The names of the model functions that the step calls, beside ``sample_initial``."""
        names = ["sample_transition", "log_observation"]
        return [*names, "propose_initial"] if self.model.diffuse else names

    def init(self, state_shape: tuple[int, ...]) -> Swarm:
        """Return the swarm before the first observation, if there is memory for it."""
        self.check_memory(math.prod(state_shape))
        return new_swarm(state_shape, self.n_particles, self.resample_threshold)

    def scheme(self) -> Kernel:
        """Return the kernel that chooses ancestors by weight."""
        return SCHEMES[self.resampling]

    def kernels(self) -> tuple[Kernel, Kernel]:
        """Return ``resample`` and ``propagate``, which both take ``(swarm, y, p, step, rng)``."""
        names = self.functions
        return (
            resampler(self.scheme()),
            propagator(self.model, "propose" in names, "propose_initial" in names),
        )

    def redrawn(self) -> Kernel:
        """Return the test of whether ``propagate`` resampled too, and left new ``ancestors``."""
        return _never

    def latest_ess(self) -> Kernel:
        """Return the kernel for the effective sample size that the latest move reached."""
        return _latest_ess

    def check_memory(self, d: int = 1, extra: float = 0.0, detail: str = "") -> None:
        """Refuse particles that would not fit, with ``d`` states and ``extra`` values for each."""
        what = f"{self.n_particles} particles{detail}"
        check_memory(self.n_particles * values_per_particle(d, extra), self.max_memory, what)

    def numpy_seconds(self, swarm: Swarm) -> float:
        """Return a rough cost of one step on NumPy."""
        return 4e-5 + 5e-8 * swarm.x.size
