"""The score from two independent PaRIS smoothers, by Fisher's identity.

The score is the smoothed sum of the complete-data score. With ``a`` from a smoother with 90% of the
particles, and ``b`` from one with 10%:

1. The score is ``a + (a - b) / 8``. This Richardson extrapolation removes the bias of order
   ``1 / N``, which on a long series would outgrow the standard error.
2. The information is ``(a b' + b a') / 2``, free of the Monte Carlo variance that ``a a'`` has.
3. The spread of ``a - b`` measures that variance.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.data.batch import Batch
from thetastream.estimators.mle.engines.base import Engine, Term
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.paris import (
    ParisParticles,
    backward_average,
    new_paris_particles,
    paris_extra,
    paris_step,
    remove_mean,
)
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import (
    explain_impossible,
    swarm_law,
    swarm_warnings,
    values_per_particle,
    write_moments,
)
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import probe
from thetastream.models.protocols import Step, function, has, require
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import add_to, assign, fill, is_missing
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory
from thetastream.streaming.reader import example

_STEP = 1e-6
_SMALL_SHARE = 0.1
# A score of s > 20 standard deviations gets the weight (20 / s)**2 in the information. Otherwise
# one outlier would count as much as a great deal of data, and freeze the estimate.
_LONGEST_SCORE = 20.0


class Pair(NamedTuple):
    large: ParisParticles
    small: ParisParticles
    values: Array  # each one's log-likelihood term and its gradient


@dataclass(frozen=True)
class ParticleEngine(Engine):
    """For any model with a transition density."""

    model: Model
    n_particles: int = 1000
    max_memory: float = DEFAULT_MAX_MEMORY
    name = "particles"
    exact = False

    def __post_init__(self) -> None:
        whole_number("n_particles", self.n_particles, 2)
        real_number("max_memory", self.max_memory, 0.0, ends="(]")
        require(
            self.model,
            protocols.HasTransitionDensity,
            "The score",
            "ts.fit and ts.estimators.IF2 work without it.",
        )
        self._check_memory((), len(ParameterSpace(self.model).names))

    def _specs(self) -> list[SwarmSpec]:
        small = math.ceil(_SMALL_SHARE * self.n_particles)
        spec_type = AuxiliarySpec if has(self.model, protocols.HasProposal) else SwarmSpec
        sizes = (max(self.n_particles - small, 2), small)
        return [spec_type(self.model, n, max_memory=self.max_memory) for n in sizes]

    def _check_memory(self, shape: tuple[int, ...], k: int) -> None:
        d = math.prod(shape)
        each = values_per_particle(d, paris_extra(d, k))
        size = each * sum(spec.n_particles for spec in self._specs())
        check_memory(size, self.max_memory, f"{self.n_particles} particles")

    @property
    def _has_initial(self) -> bool:
        return has(self.model, protocols.HasInitialDensity) and not self.model.diffuse

    def check(self, p: Params, data: Batch) -> None:
        names = [*self._specs()[0].functions, "log_transition"]
        probe(self.model, p, *example(data), names + ["log_initial"] * self._has_initial)
        check_gaps(self.model, p, data, names)

    def misses_initial_term(self, theta: Array, data: Batch) -> bool:
        """Tell whether the first state's law has parameters, but no density to differentiate."""
        if self._has_initial or self.model.diffuse:
            return False
        space = ParameterSpace(self.model)
        nearby = space.shifted(theta, 0.01)
        first, second = (probe(self.model, space.named(t), *example(data)) for t in (theta, nearby))
        return not np.array_equal(first.x, second.x)

    def offsets(self, k: int, paired: bool) -> Array:
        return _STEP * np.eye(k + 1, k, -1)

    def init(self, bank: Array, k: int, data: Batch) -> Pair:
        p = ParameterSpace(self.model).named(bank[0])
        shape = probe(self.model, p, *example(data)).state_shape
        self._check_memory(shape, k)
        large, small = (new_paris_particles(spec, shape, k) for spec in self._specs())
        return Pair(large, small, np.zeros((2, 1 + k)))

    def kernel(self) -> Kernel:
        smooth = _smoother(self._specs()[0], self._has_initial)

        def score(
            state: Pair,
            bank: Array,
            constants: Array,
            moved: bool,
            y: Numeric,
            step: Step,
            rng: Rng,
            term: Term,
        ) -> int:
            for i in range(2):
                linked = state.small if i else state.large
                status: int = smooth(linked, bank, constants, y, step, rng, state.values[i])
                if status != OK:
                    return status
            _extrapolate(state.values, len(state.large.shares), len(state.small.shares), term)
            return OK

        return score

    def law(self, state: Pair, theta: Array, shape: tuple[int, ...]) -> StateLaw:
        return swarm_law(state.large.swarm, theta)

    def reporter(self) -> Kernel:
        def report(state: Pair, out: Array) -> None:
            write_moments(state.large.swarm, out)

        return report

    def numpy_seconds(self, state: Pair) -> float:
        return (2e-4 + 1e-7 * self.n_particles) * (0.6 + 0.4 * len(state.values[0]))

    def explain(self, state: Pair, parameters: str) -> str:
        failed = state.large if state.large.swarm.scalars[0]["loglik"] == -np.inf else state.small
        return explain_impossible(failed.swarm, parameters)

    def warnings(self, state: Pair) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(state.large.swarm)


def _no_density(x: Array, p: Params, step: Step) -> Array:
    return np.zeros(x.shape[-1])


def _smoother(spec: SwarmSpec, has_initial: bool) -> Kernel:
    paris, unpack = paris_step(spec), ParameterSpace(spec.model).unpack
    log_initial = function(spec.model, "log_initial") if has_initial else _no_density
    log_transition = function(spec.model, "log_transition")
    log_observation = function(spec.model, "log_observation")

    def smooth(
        linked: ParisParticles,
        bank: Array,
        constants: Array,
        y: Numeric,
        step: Step,
        rng: Rng,
        out: Array,
    ) -> int:
        swarm, s = linked.swarm, linked.swarm.scalars[0]
        status: int = paris(linked, y, unpack(bank[0], constants), step, rng)
        fill(out, 0.0)
        if status != OK or s["age"] == 0:
            return status
        out[0] = s["loglik_term"]
        for b in range(len(bank)):
            # The log density of this step's complete data, under each member in turn.
            p = unpack(bank[b], constants)
            if s["age"] == 1:
                log_density = 1.0 * log_initial(swarm.x, p, step)
            elif b == 0:
                log_density = linked.log_move
            else:
                own = log_transition(swarm.x, linked.parent_x, p, step)
                other = log_transition(swarm.x, linked.rival_x, p, step)
                log_density = backward_average(own, other, linked.shares)
            if not is_missing(y):
                add_to(log_density, log_observation(y, swarm.x, p, step))
            if b == 0:
                assign(linked.log_move, log_density)
            else:
                add_to(linked.sums[b - 1], (log_density - linked.log_move) * (1.0 / _STEP))
                mean = remove_mean(linked.sums[b - 1], swarm.weights)
                out[b] = 0.0 if is_missing(y) else mean  # without data it is pure noise
        return OK

    return smooth


def _extrapolate(values: Array, n_large: int, n_small: int, term: Term) -> None:
    """Turn the two smoothers' terms into one, by steps 1 to 3."""
    large, small = values[0], values[1]
    extrapolation = n_small / (n_large - n_small)
    variance = (1.0 + extrapolation) ** 2 / n_large + extrapolation**2 / n_small
    spread = math.sqrt(variance / (1.0 / n_large + 1.0 / n_small))
    k, length = len(large) - 1, 0.0
    for i in range(k + 1):
        term.values[i] = large[i] + extrapolation * (large[i] - small[i])
        term.disagreement[i] = spread * (large[i] - small[i])
        length = max(length, abs(large[i]), abs(small[i])) if i else 0.0
    weight = 0.5 * (_LONGEST_SCORE / max(length, _LONGEST_SCORE)) ** 2
    for i in range(k):
        for j in range(k):
            both = large[1 + i] * small[1 + j] + small[1 + i] * large[1 + j]
            term.curvature[i, j] = weight * both
