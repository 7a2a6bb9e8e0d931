"""A particle step whose averages have little of the usual bias of order 1 / N.

That bias comes from normalising: a particle that fits the data well also raises the sum by which
its weight is divided, and so counts for too little. It is worst at an observation that few
particles explain. The step in ``step.py`` therefore changes in three ways:

1. Resample by corrected weights. A family is the copies of one particle at the last resampling. If
   its share of the weight has since gone from ``a`` to ``b``, multiply its weights by
   ``(1 - a) / (1 - b)``, which leaves the family out of their normalising sum.
2. Move the particles by the model's proposal, if it has one.
3. If that leaves a small effective sample size, discard the move. Make it again with several
   children for each particle, and resample N of them as in 1.

No weight turns negative, so an average of statistics is always that of some law of the states.
"""

import math

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import loop_form
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.step import SwarmSpec, equalize, has_own_proposal
from thetastream.filters.particle.swarm import Swarm, note_collapse
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function
from thetastream.numerics.arrays import add_to, assign, gather, is_missing
from thetastream.numerics.state import record
from thetastream.numerics.weights import normalize, total_of
from thetastream.streaming.loop import OK

# Step 3 aims at this effective sample size, as a share of N.
_TARGET = 0.2
_FEWEST_CHILDREN, _MOST_CHILDREN, _LARGEST_POOL = 4, 32, 2**16
# Each step earns every particle one more child, and this many can be saved up. The target
# falls with the savings, so where most moves are poor only the worst are made again.
_MOST_SAVED = 200


def corrected_weights(weights: Array, families: Indices, n: int) -> Array:
    """Return the unnormalised weights of step 1, for ``n`` particles or their children."""
    whole = 1.0 + 1.0 / n  # the excess bounds the factor of a family that has all the weight
    before, now = np.bincount(families) / len(families), np.bincount(families, weights)
    return weights * ((whole - before) / (whole - now)).take(families)


@loop_form(corrected_weights)
def _corrected_weights(weights: Array, families: Indices, n: int) -> Array:
    whole, each = 1.0 + 1.0 / n, 1.0 / len(families)
    factors, now, corrected = np.empty(n), np.empty(n), np.empty(len(weights))
    for j in range(n):
        factors[j] = now[j] = whole
    for i in range(len(weights)):
        factors[np.uint64(families[i])] -= each
        now[np.uint64(families[i])] -= weights[i]
    for j in range(n):
        factors[j] /= now[j]
    for i in range(len(weights)):
        corrected[i] = weights[i] * factors[np.uint64(families[i])]
    return corrected


def _parents(n: int, m: int) -> Indices:
    """Return the parent of each child, if ``n`` particles have ``m`` children each."""
    return np.arange(n).repeat(m)


@loop_form(_parents)
def _parents_loop(n: int, m: int) -> Indices:
    parents = np.empty(n * m, np.int64)
    for i in range(n):
        for j in range(m):
            parents[i * m + j] = i
    return parents


def _parents_ess(weights: Array, m: int) -> float:
    """Return the effective sample size of the parents, by their ``m`` children's weights."""
    return 1.0 / float((weights.reshape(-1, m).sum(axis=1) ** 2).sum())


@loop_form(_parents_ess)
def _parents_ess_loop(weights: Array, m: int) -> float:
    squares = 0.0
    for first in range(0, len(weights), m):
        squares += total_of(weights[first : first + m]) ** 2
    return 1.0 / squares


def _mover(model: Model, guided: bool) -> Kernel:
    """Return the kernel that moves and reweights any number of particles, in place."""
    sample = function(model, "propose" if guided else "sample_transition")
    log_observation = function(model, "log_observation")

    def blind(x: Array, log_weights: Array, y: Numeric, p: Params, step: Step, rng: Rng) -> None:
        assign(x, sample(x, p, step, rng))
        add_to(log_weights, log_observation(y, x, p, step))

    def sighted(x: Array, log_weights: Array, y: Numeric, p: Params, step: Step, rng: Rng) -> None:
        moved, log_ratio = sample(y, x, p, step, rng)
        add_to(log_weights, log_ratio)
        assign(x, moved)
        add_to(log_weights, log_observation(y, x, p, step))

    return sighted if guided else blind


def redrawing(propagate: Kernel, move: Kernel, scheme: Kernel) -> Kernel:
    """Return ``propagate`` followed by step 3, which sets the swarm's ``pool_ess``."""

    def propagate_well(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
        s, x, log_weights = swarm.scalars[0], swarm.x.copy(), swarm.log_weights.copy()
        loglik, n_collapses, s["pool_ess"] = s["loglik"], s["n_collapses"], 0.0
        status: int = propagate(swarm, y, p, step, rng)
        if s["ess"] >= s["target"] or s["age"] <= 1 or is_missing(y):
            return status
        saved = min(s["age"] - s["spent"], _MOST_SAVED)
        shortfall = s["target"] * saved / _MOST_SAVED / max(s["ess"], 1.0)
        if shortfall <= 1.0:
            return status
        m = min(max(int(shortfall) + 1, _FEWEST_CHILDREN), s["most_children"])
        s["spent"] = s["age"] - saved + m

        parents = _parents(len(log_weights), m)
        pool, log_pool, weights = (
            gather(x, parents),
            gather(log_weights, parents),
            np.empty(len(parents)),
        )
        move(pool, log_pool, y, p, step, rng)
        log_total, ess, _ = normalize(log_pool, weights)
        if log_total == -np.inf:
            return status
        ancestors = swarm.ancestors
        scheme(
            corrected_weights(weights, gather(ancestors, parents), len(ancestors)), rng, ancestors
        )
        assign(swarm.x, gather(pool, ancestors))
        assign(ancestors, gather(parents, ancestors))
        equalize(swarm)
        s["loglik_term"], s["pool_ess"] = log_total - math.log(m), ess
        s["loglik"] = loglik + s["loglik_term"]
        if s["n_collapses"] > n_collapses or ess < s["collapse_ess"]:
            s["n_collapses"] = n_collapses  # the discarded move does not count
            note_collapse(swarm, _parents_ess(weights, m), step.t)
        return OK

    return propagate_well


def _was_redrawn(swarm: Swarm) -> bool:
    return bool(swarm.scalars[0]["pool_ess"] > 0.0)


def _latest_ess(swarm: Swarm) -> float:
    s = swarm.scalars[0]
    return float(s["pool_ess"] or s["ess"])


class DebiasedSpec(SwarmSpec):
    """A particle filter for averages over a long series, such as the statistics of online EM."""

    _plain_type: type[SwarmSpec] = SwarmSpec

    def plain(self) -> SwarmSpec:
        """Return the filter with the same options and none of the three changes."""
        return self._plain_type(**vars(self))

    @property
    def functions(self) -> list[str]:
        names = super().functions
        is_guided = has_own_proposal(self.model, "sample_transition", "log_observation")
        return [*names, "propose"] if is_guided and "propose" not in names else names

    def init(self, state_shape: tuple[int, ...]) -> Swarm:
        swarm, n = super().init(state_shape), self.n_particles
        most = min(_MOST_CHILDREN, _LARGEST_POOL // n)
        share = min(_TARGET, self.resample_threshold) if most >= _FEWEST_CHILDREN else 0.0
        inherited = dict(zip(swarm.scalars.dtype.names, swarm.scalars[0].item()))
        own = {"target": float(share * n), "most_children": most, "spent": -_MOST_SAVED}
        return swarm._replace(scalars=record(**inherited, **own, pool_ess=0.0))

    def scheme(self) -> Kernel:
        scheme = super().scheme()

        def choose(weights: Array, rng: Rng, ancestors: Indices) -> None:
            # The ancestors arrive as the last resampling left them, and so name the families.
            scheme(corrected_weights(weights, ancestors, len(ancestors)), rng, ancestors)

        return choose

    def kernels(self) -> tuple[Kernel, Kernel]:
        resample, propagate = super().kernels()
        move = _mover(self.model, "propose" in self.functions)
        return resample, redrawing(propagate, move, super().scheme())

    def redrawn(self) -> Kernel:
        return _was_redrawn

    def latest_ess(self) -> Kernel:
        return _latest_ess


class DebiasedAuxiliarySpec(DebiasedSpec, AuxiliarySpec):
    """The same, with the model's look-ahead in the weights that it resamples by."""

    _plain_type = AuxiliarySpec
