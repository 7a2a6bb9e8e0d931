"""The recursion of indirect inference (Andrieu, Doucet and Tadić, section III-C)."""

from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.estimators.averaging import blend
from thetastream.estimators.composite.base import report_iterate
from thetastream.estimators.composite.matching import Matching, match
from thetastream.estimators.composite.source import Segments, SegmentsState
from thetastream.estimators.parts import READY
from thetastream.models.base import Model
from thetastream.models.maximization import maximizer
from thetastream.models.parameters import Constraints, ParameterSpace
from thetastream.models.protocols import Step, function
from thetastream.models.statistics import Layout
from thetastream.numerics.arrays import as_rows, assign, element, fill
from thetastream.numerics.bookmarks import bookmark, rewind
from thetastream.numerics.state import Record
from thetastream.streaming.loop import OK

short_loops(__name__)

DIVERGED = 101


class IndirectState(NamedTuple):
    theta: Array
    estimate: Array
    start: Array
    constraints: Constraints
    layout: Indices
    source: SegmentsState
    matching: Matching
    chains: Array  # each copy's hidden state, as one particle
    rings: Array  # each copy's simulated observations, laid out like the window's
    flats: Array  # the latest block's statistics, in the rows of the matching
    upcoming: Array  # the fast and the slow schedule, from block number first + 1 on
    scalars: Record


def two_scale_kernel(source: Segments, layout: Layout) -> Kernel:
    """Return the shell's ``advance``."""
    model, (take, gather) = source.model, source.kernels(layout)
    unpack, maximize = ParameterSpace(model).unpack, maximizer(model, layout)
    simulate = _simulator(model)

    def fit_proxies(state: IndirectState, t: int, rng: Rng) -> bool:
        # Every fit gets the same draws and the same blocks, so that all share any Monte Carlo bias.
        proxies, averages, s = state.matching.proxies, state.matching.averages, state.scalars[0]
        place = bookmark(rng)
        for fit in range(len(proxies)):
            rewind(rng, place)
            flat = state.flats[fit]
            fill(flat, 0.0)
            ring = state.rings[fit] if fit < len(state.rings) else state.source.window.y
            p = unpack(proxies[fit], state.constraints.constants)
            if not gather(state.source, ring, t, p, rng, flat) or not np.isfinite(flat.sum()):
                return False
        step_size = state.upcoming[0, s["count"] - s["first"]]
        s["count"] += 1
        for fit in range(len(proxies)):
            blend(averages[fit], state.flats[fit], step_size)
            if s["count"] > s["burn_in"]:
                assign(proxies[fit], maximize(averages[fit], proxies[fit], state.constraints))
        return bool(s["count"] > s["burn_in"])

    def advance(state: IndirectState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        s, p = state.scalars[0], unpack(state.matching.proxies[-1], state.constraints.constants)
        status: int = take(state.source, y, p, step, rng)
        if status <= OK and not simulate(state, y, step, rng):
            return DIVERGED
        if status == READY and fit_proxies(state, step.t, rng):
            step_size = state.upcoming[1, s["count"] - 1 - s["first"]]
            match(state.matching, state.theta, state.constraints, step_size)
            report_iterate(state.theta, state.estimate, state.scalars, step.t)
        assign(row, state.estimate)
        return OK if status == READY else status

    return advance


def _simulator(model: Model) -> Kernel:
    """Return the kernel that takes each copy one step on, and tells whether all stay finite."""
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")
    sample_observation = function(model, "sample_observation")
    unpack = ParameterSpace(model).unpack

    def simulate(state: IndirectState, y: Numeric, step: Step, rng: Rng) -> bool:
        place, total = bookmark(rng), 0.0
        n_copies, n_rows = state.rings.shape[:2]
        rings = state.rings.reshape((n_copies, n_rows, -1))
        for copy in range(n_copies):
            rewind(rng, place)
            x = state.chains[copy]
            p = unpack(state.matching.thetas[copy], state.constraints.constants)
            if step.t == 0:
                assign(x, sample_initial(1, p, step, rng))
            else:
                assign(x, sample_transition(x, p, step, rng))
            drawn = sample_observation(x, p, step, rng).ravel()
            total += as_rows(x).sum() + drawn.sum()
            for i in range(len(drawn)):  # missing wherever the real data are
                rings[copy, step.t % n_rows, i] = np.nan if np.isnan(element(y, i)) else drawn[i]
        return bool(np.isfinite(total))

    return simulate
