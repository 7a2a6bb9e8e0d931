"""PaRIS: smoothed sums over the particles' past, without their paths, in time linear in N.

Particle ``i`` holds ``T[i]``, the expected sum of past terms given its state. At each step:

1. Draw for each particle a rival predecessor ``r[i]`` by weight.
2. Take the particle step, which gives each new particle its parent ``a[i]``.
3. Share between the two by the transition density ``f``, as in Barker's rule:
   ``b[i] = f(x[i] | r[i]) / (f(x[i] | r[i]) + f(x[i] | a[i]))``.
4. Set ``T[i] = (1 - b[i]) T[a[i]] + b[i] T[r[i]]``. The caller adds this step's term, averaged over
   the two predecessors in the same way.

Step 3 leaves the backward kernel invariant. It replaces the rejection sampler of Olsson and
Westerborn (2017), so it needs no bound on the density and has a fixed cost.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import loop_form
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm
from thetastream.models.protocols import Step, function
from thetastream.numerics.arrays import assign, fill, gather, reorder
from thetastream.numerics.resampling import systematic
from thetastream.numerics.weights import weighted_mean


class ParisParticles(NamedTuple):
    """A swarm whose particles each have two predecessors, and sums over their past."""

    swarm: Swarm
    sums: Array  # (number of sums, n), each with a weighted mean of zero between steps
    parent_x: Array
    rival_x: Array
    parents: Indices
    rivals: Indices
    shares: Array  # of the rivals
    log_move: Array  # the log transition density, averaged over the two
    shuffle: Indices


def new_paris_particles(
    spec: SwarmSpec, state_shape: tuple[int, ...], n_sums: int
) -> ParisParticles:
    """Return the state before the first observation."""
    swarm, n = spec.init(state_shape), spec.n_particles
    # Neighbouring particles often share a parent. A golden-ratio order spreads their rivals.
    shuffle = np.argsort(np.arange(n) * (math.sqrt(5.0) - 1.0) / 2.0 % 1.0).astype(np.int64)
    indices = swarm.ancestors
    return ParisParticles(
        swarm,
        np.zeros((n_sums, n)),
        swarm.x.copy(),
        swarm.x.copy(),
        indices.copy(),
        indices.copy(),
        np.zeros(n),
        np.zeros(n),
        shuffle,
    )


def paris_extra(d: int, n_sums: int) -> float:
    """Return how many values PaRIS adds to each particle of ``d`` states."""
    return 5.0 + n_sums + 2.0 * d


def paris_step(spec: SwarmSpec) -> Kernel:
    """Return ``paris(linked, y, p, step, rng) -> status``: a filter step that finds predecessors.

    They are set once the swarm's ``age`` exceeds 1, and ``sums`` then belong to the new particles.
    """
    (resample, propagate), redrawn = spec.kernels(), spec.redrawn()
    log_transition = function(spec.model, "log_transition")

    def paris(linked: ParisParticles, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
        swarm = linked.swarm
        has_past = swarm.scalars[0]["age"] > 0
        if has_past:
            systematic(swarm.weights, rng, linked.parents)
            _draw_rivals(linked.parents, linked.shuffle, rng.random(), linked.rivals)
            assign(linked.rival_x, swarm.x)
            reorder(linked.rival_x, linked.rivals)
        _set_parents(resample(swarm, y, p, step, rng), swarm.ancestors, linked.parents)
        assign(linked.parent_x, swarm.x)
        status: int = propagate(swarm, y, p, step, rng)
        if redrawn(swarm):
            reorder(linked.parent_x, swarm.ancestors)
            assign(linked.parents, gather(linked.parents, swarm.ancestors))
        if has_past:
            own = log_transition(swarm.x, linked.parent_x, p, step)
            other = log_transition(swarm.x, linked.rival_x, p, step)
            _share(own, other, linked.shares)
            if step.dt == 0.0:  # no time has passed, so only its parent leads to a particle
                fill(linked.shares, 0.0)
            assign(linked.log_move, backward_average(own, other, linked.shares))
            _inherit(linked.sums, linked.parents, linked.rivals, linked.shares)
        return status

    return paris


def backward_average(own: Array, other: Array, shares: Array) -> Array:
    """Average a function of the move over both predecessors. A rival without share may be NaN."""
    return np.where(shares > 0.0, own + shares * (other - own), own)


@loop_form(backward_average)
def _backward_average(own: Array, other: Array, shares: Array) -> Array:
    mixed = np.empty(len(shares))
    for i in range(len(shares)):
        change = shares[i] * (other[i] - own[i])
        mixed[i] = own[i] + (change if shares[i] > 0.0 else 0.0)
    return mixed


def remove_mean(values: Array, weights: Array) -> float:
    """Remove the weighted mean from one row of sums, and return it.

    It is what the latest observation adds to the smoothed sum, revisions of the past included.
    """
    mean = weighted_mean(weights, values)
    values -= mean
    return mean


def _draw_rivals(drawn: Indices, shuffle: Indices, offset: float, out: Indices) -> None:
    # The random rotation makes each particle's rival a draw by weight, whatever its parent.
    out[:] = drawn.take(shuffle + int(offset * len(out)), mode="wrap")


@loop_form(_draw_rivals)
def _draw_rivals_loop(drawn: Indices, shuffle: Indices, offset: float, out: Indices) -> None:
    n = len(out)
    turn = int(offset * n)
    for i in range(n):
        position = shuffle[i] + turn
        out[i] = drawn[np.uint64(position - n if position >= n else position)]


def _set_parents(resampled: bool, ancestors: Indices, parents: Indices) -> None:
    parents[:] = ancestors if resampled else np.arange(len(parents))


@loop_form(_set_parents)
def _set_parents_loop(resampled: bool, ancestors: Indices, parents: Indices) -> None:
    for i in range(len(parents)):
        parents[i] = ancestors[i] if resampled else i


def _share(own: Array, other: Array, shares: Array) -> None:
    shares[:] = np.fmax(1.0 / (1.0 + np.exp(own - other)), 0.0)


@loop_form(_share)
def _share_loop(own: Array, other: Array, shares: Array) -> None:
    for i in range(len(shares)):
        share = 1.0 / (1.0 + np.exp(own[i] - other[i]))
        shares[i] = share if share > 0.0 else 0.0


def _inherit(sums: Array, parents: Indices, rivals: Indices, shares: Array) -> None:
    sums[...] = backward_average(sums.take(parents, axis=1), sums.take(rivals, axis=1), shares)


@loop_form(_inherit)
def _inherit_loop(sums: Array, parents: Indices, rivals: Indices, shares: Array) -> None:
    for j in range(len(sums)):
        old = sums[j].copy()
        for i in range(len(shares)):
            own = old[np.uint64(parents[i])]
            sums[j, i] = own + shares[i] * (old[np.uint64(rivals[i])] - own)
