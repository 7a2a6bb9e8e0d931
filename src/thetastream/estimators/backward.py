"""The backward step of PaRIS: carry sums along the particles' past, without their paths.

Each particle averages over two predecessors: its own parent, and a rival drawn by weight. They
share in proportion to the transition density, which leaves the backward kernel invariant. Unlike
Olsson and Westerborn's rejection sampler, this needs no bound on the density and has a fixed cost.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import loop_form
from thetastream.filters.swarm import Swarm, SwarmSpec
from thetastream.models.protocols import Step, function
from thetastream.numerics.arrays import assign, reorder
from thetastream.numerics.resampling import systematic
from thetastream.numerics.weights import weighted_mean


class Linked(NamedTuple):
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


def new_linked(spec: SwarmSpec, state_shape: tuple[int, ...], n_sums: int) -> Linked:
    """Return the state before the first observation."""
    swarm, n = spec.init(state_shape), spec.n_particles
    # Neighbours are often siblings, so their rivals are taken from far apart.
    shuffle = np.argsort(np.arange(n) * (math.sqrt(5.0) - 1.0) / 2.0 % 1.0).astype(np.int64)
    indices = swarm.ancestors
    return Linked(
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


def linked_values(spec: SwarmSpec, state_shape: tuple[int, ...], n_sums: int) -> float:
    """Return how many numbers ``new_linked`` would allocate."""
    return spec.n_particles * (8.0 + n_sums + 3.0 * float(np.prod(state_shape)))


def linker(spec: SwarmSpec) -> Kernel:
    """Return ``link(linked, y, p, step, rng) -> status``: a filter step that finds predecessors.

    They are set once the swarm's ``age`` exceeds 1, and ``sums`` then belong to the new particles.
    """
    select, move = spec.kernels()
    log_transition = function(spec.model, "log_transition")

    def link(linked: Linked, y: Numeric, p: Params, step: Step, rng: Rng) -> int:
        swarm = linked.swarm
        has_past = swarm.scalars[0]["age"] > 0
        if has_past:
            systematic(swarm.weights, rng, linked.parents)
            _deal(linked.parents, linked.shuffle, rng.random(), linked.rivals)
            assign(linked.rival_x, swarm.x)
            reorder(linked.rival_x, linked.rivals)
        _set_parents(select(swarm, y, p, step, rng), swarm.ancestors, linked.parents)
        assign(linked.parent_x, swarm.x)
        status: int = move(swarm, y, p, step, rng)
        if has_past:
            own = log_transition(swarm.x, linked.parent_x, p, step)
            other = log_transition(swarm.x, linked.rival_x, p, step)
            _share(own, other, linked.shares)
            assign(linked.log_move, between(own, other, linked.shares))
            _inherit(linked.sums, linked.parents, linked.rivals, linked.shares)
        return status

    return link


def between(own: Array, other: Array, shares: Array) -> Array:
    """Average a function of the move over both predecessors. A rival without share may be NaN."""
    return np.where(shares > 0.0, own + shares * (other - own), own)


@loop_form(between)
def _between(own: Array, other: Array, shares: Array) -> Array:
    mixed = np.empty(len(shares))
    for i in range(len(shares)):
        change = shares[i] * (other[i] - own[i])
        mixed[i] = own[i] + (change if shares[i] > 0.0 else 0.0)
    return mixed


def take_mean(values: Array, weights: Array) -> float:
    """Remove the weighted mean from one row of sums, and return it.

    It is what the latest observation adds to the smoothed sum, revisions of the past included.
    """
    mean = weighted_mean(weights, values)
    values -= mean
    return mean


def _deal(drawn: Indices, shuffle: Indices, offset: float, out: Indices) -> None:
    # The random rotation makes each particle's rival a draw by weight, whatever its parent.
    out[:] = drawn.take(shuffle + int(offset * len(out)), mode="wrap")


@loop_form(_deal)
def _deal_loop(drawn: Indices, shuffle: Indices, offset: float, out: Indices) -> None:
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
    sums[...] = between(sums.take(parents, axis=1), sums.take(rivals, axis=1), shares)


@loop_form(_inherit)
def _inherit_loop(sums: Array, parents: Indices, rivals: Indices, shares: Array) -> None:
    for j in range(len(sums)):
        old = sums[j].copy()
        for i in range(len(shares)):
            own = old[np.uint64(parents[i])]
            sums[j, i] = own + shares[i] * (old[np.uint64(rivals[i])] - own)
