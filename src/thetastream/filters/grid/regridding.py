"""The general step of the grid filter: find the state, lay new nodes, and sum in logarithms."""

import math

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.filters.grid import placement, trapezoid
from thetastream.filters.grid.lattice import BALANCED, Lattice
from thetastream.filters.grid.placement import SEARCH_NODES
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function
from thetastream.numerics.arrays import add_to, assign, fill, is_missing
from thetastream.numerics.weights import normalize, weighted_mean

_FEWEST_NODES = 24
# Below this imbalance, interpolating would add more error than it removes.
_WORTH_SUBDIVIDING = 0.03


def regridder(model: Model, unpack: Kernel, has_initial: bool) -> Kernel:
    """Return ``regrid(lattice, thetas, constants, y, step, rng, terms) -> imbalance``.

    Draws only tell it where to look: the result depends on them by less than its own error.
    """
    sample_initial = function(model, "sample_initial")
    log_observation = function(model, "log_observation")
    log_joint, bracket = _joint(model, has_initial), _bracketer(model)
    search = _searcher(model, log_joint)

    def start_at_atoms(
        lattice: Lattice, thetas: Array, constants: Array, y: Numeric, step: Step, rng: Rng
    ) -> Array:
        terms = np.zeros(len(thetas))
        for b in range(len(thetas)):
            p, atom = unpack(thetas[b], constants), lattice.atoms[b : b + 1]
            assign(atom, sample_initial(1, p, step, rng))
            lattice.weights[b, 0] = 1.0
            if not is_missing(y):
                terms[b] = log_observation(y, atom, p, step)[0]
        lattice.nodes[0], lattice.scalars[0]["n"] = lattice.atoms[0], 1
        return terms

    def regrid(
        lattice: Lattice,
        thetas: Array,
        constants: Array,
        y: Numeric,
        step: Step,
        rng: Rng,
        terms: Array,
    ) -> float:
        s, p, most = lattice.scalars[0], unpack(thetas[0], constants), len(lattice.nodes)
        low, high = bracket(lattice, y, p, step, rng)
        if s["n"] == 0 and low == high:
            assign(terms, start_at_atoms(lattice, thetas, constants, y, step, rng))
            return 0.0
        lower, upper, width = search(lattice, low, high, y, p, step, rng)
        terms[0] = -np.inf
        if not width > 0.0:
            return 0.0
        lower, upper, n = _plan(lattice, lower, upper, low, high, width / s["resolution"])
        while True:
            nodes, imbalances = placement.spread(lower, upper, n), np.zeros(n)
            weights = lattice.pending[0][:n]
            log_total = normalize(log_joint(lattice, 0, nodes, y, p, step, imbalances), weights)[0]
            if log_total == -np.inf:
                return 0.0
            behind = weighted_mean(weights, imbalances) if s["n"] > 1 else 0.0
            ahead = trapezoid.roughness(weights)
            if behind > _WORTH_SUBDIVIDING and 2 * s["n"] <= most:
                _subdivide(lattice)
            elif ahead > BALANCED and n < most:
                n = min(most, n + n // 2)
            else:
                break
        last = len(thetas)
        for b in range(1, last + 1):
            own = unpack(thetas[b % last], constants)
            log_weights = log_joint(lattice, b, nodes, y, own, step, imbalances)
            fill(lattice.pending[b], 0.0)
            log_own = normalize(log_weights, lattice.pending[b][:n])[0]
            if b < last:
                terms[b] = log_own + math.log(placement.spacing(nodes))
            share = 1.0 if b < last else math.exp(log_own - log_total) if s["n"] > 1 else 0.0
            trapezoid.scale_into(lattice.pending[b], share, lattice.weights[b], n)
        terms[0] = log_total + math.log(placement.spacing(nodes))
        trapezoid.scale_into(weights, 1.0, lattice.weights[0], n)
        trapezoid.scale_into(nodes, 1.0, lattice.nodes, n)
        s["n"] = n
        return max(behind, ahead)

    return regrid


def stayer(model: Model, unpack: Kernel) -> Kernel:
    """Return a kernel like ``regrid`` for a repeated time, when the state has not moved."""
    log_observation = function(model, "log_observation")

    def stay(
        lattice: Lattice,
        thetas: Array,
        constants: Array,
        y: Numeric,
        step: Step,
        rng: Rng,
        terms: Array,
    ) -> float:
        s, last = lattice.scalars[0], len(thetas)
        fill(terms, 0.0)
        if is_missing(y):
            return 0.0
        while True:
            n = s["n"]
            for b in range(last + 1):
                own, p = b % last, unpack(thetas[b % last], constants)
                nodes = lattice.nodes[:n] if n > 1 else lattice.atoms[own : own + 1]
                log_weights = np.log(lattice.weights[b][:n]) + log_observation(y, nodes, p, step)
                fill(lattice.pending[b], 0.0)
                log_total = normalize(log_weights, lattice.pending[b][:n])[0]
                if b < last:
                    terms[b] = log_total - np.log(lattice.weights[b][:n].sum())
            imbalance = trapezoid.roughness(lattice.pending[0][:n]) if n > 1 else 0.0
            if imbalance <= BALANCED or 2 * n > len(lattice.nodes):
                break
            _subdivide(lattice)
        for b in range(last + 1):
            share = 1.0 if b < last else math.exp(log_total - terms[0])
            trapezoid.scale_into(lattice.pending[b], share, lattice.weights[b], n)
        return imbalance

    return stay if model.uneven_times else _never


def _never(
    lattice: Lattice,
    thetas: Array,
    constants: Array,
    y: Numeric,
    step: Step,
    rng: Rng,
    terms: Array,
) -> float:
    return 0.0


def _flat(x: Array, p: Params, step: Step) -> Array:
    return np.zeros(len(x))


def _joint(model: Model, has_initial: bool) -> Kernel:
    log_initial = function(model, "log_initial") if has_initial else _flat
    log_transition = function(model, "log_transition")
    log_observation = function(model, "log_observation")

    def log_joint(
        lattice: Lattice, b: int, nodes: Array, y: Numeric, p: Params, step: Step, imbalances: Array
    ) -> Array:
        # The log of prediction times likelihood at the nodes, from row b of the weights.
        m, values = lattice.scalars[0]["n"], np.zeros(len(nodes))
        if m == 0:
            add_to(values, log_initial(nodes, p, step))
        else:
            member = b % len(lattice.atoms)
            sources = lattice.nodes[:m] if m > 1 else lattice.atoms[member : member + 1]
            after, before = trapezoid.all_pairs(nodes, sources)
            log_moves = log_transition(after, before, p, step).reshape((m, len(nodes)))
            add_to(values, trapezoid.log_mix(log_moves, lattice.weights[b][:m], imbalances))
        if not is_missing(y):
            add_to(values, log_observation(y, nodes, p, step))
        return values

    return log_joint


def _bracketer(model: Model) -> Kernel:
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")

    def from_prior(y: Numeric, n: int, p: Params, step: Step, rng: Rng) -> tuple[Numeric, float]:
        return sample_initial(n, p, step, rng), 0.0

    propose = function(model, "propose_initial") if model.diffuse else from_prior

    def bracket(
        lattice: Lattice, y: Numeric, p: Params, step: Step, rng: Rng
    ) -> tuple[float, float]:
        # A range that holds nearly all of the predicted state.
        m = lattice.scalars[0]["n"]
        draws, weights = np.empty(max(m, SEARCH_NODES)), np.ones(max(m, SEARCH_NODES))
        if m == 0:
            assign(draws, propose(y, len(draws), p, step, rng)[0])
        else:
            for i in range(len(draws)):
                draws[i], weights[i] = lattice.nodes[i % m], lattice.weights[0, i % m]
            assign(draws, sample_transition(draws, p, step, rng))
        lower, upper = placement.extent(draws, weights)
        return lower - 0.25 * (upper - lower), upper + 0.25 * (upper - lower)

    return bracket


def _searcher(model: Model, log_joint: Kernel) -> Kernel:
    sample_transition = function(model, "sample_transition")
    log_transition = function(model, "log_transition")

    def search(
        lattice: Lattice, lower: float, upper: float, y: Numeric, p: Params, step: Step, rng: Rng
    ) -> tuple[float, float, float]:
        # The range of the filtered state, and the width of the next step's integrand over it.
        weights, unused = np.empty(SEARCH_NODES), np.empty(SEARCH_NODES)
        n, n_empty = SEARCH_NODES, 0
        for _ in range(100):
            nodes = placement.spread(lower, upper, n)
            log_weights = log_joint(lattice, 0, nodes, y, p, step, unused)
            if normalize(log_weights, weights)[0] > -np.inf:
                lower, upper, fits = placement.next_range(nodes, log_weights)
                if fits:
                    break
            elif n_empty < 4:
                lower, upper, n_empty = 2.0 * lower - upper, 2.0 * upper - lower, n_empty + 1
            else:
                return lower, upper, np.nan
        h, moved = placement.spacing(nodes), np.empty(n)
        assign(moved, sample_transition(nodes.copy(), p, step, rng))
        bend = placement.mean_bend(
            weights,
            log_transition(moved, nodes - h, p, step),
            log_transition(moved, nodes, p, step),
            log_transition(moved, nodes + h, p, step),
        )
        bend += placement.mean_bend(
            weights[1:-1], log_weights[:-2], log_weights[1:-1], log_weights[2:]
        )
        return lower, upper, h / math.sqrt(bend + 0.01)

    return search


def _plan(
    lattice: Lattice, lower: float, upper: float, low: float, high: float, spacing: float
) -> tuple[float, float, int]:
    """Return the ends and the number of the new nodes.

    If there is room they also cover the old range and the prediction ``(low, high)``, so that
    for a stationary state they soon stop changing.
    """
    margin, m = 0.1 * (upper - lower), lattice.scalars[0]["n"]
    lower, upper = lower - margin, upper + margin
    if m > 1:
        old = lattice.nodes[:m]
        left, right = min(lower, low, old[0]), max(upper, high, old[-1])
        count = (right - left) / min(spacing, placement.spacing(old)) + 1.5
        if count < lattice.bands.shape[1]:
            return left, right, int(count)
    count = min((upper - lower) / spacing + 1.5, len(lattice.nodes))
    return lower, upper, max(int(count), _FEWEST_NODES)


def _subdivide(lattice: Lattice) -> None:
    """Halve the spacing of the last step's nodes, which this step's transition finds too wide."""
    s = lattice.scalars[0]
    for b in range(len(lattice.weights)):
        placement.subdivide(lattice.weights[b], s["n"])
    nodes = placement.spread(lattice.nodes[0], lattice.nodes[s["n"] - 1], 2 * s["n"] - 1)
    s["n"] = len(nodes)
    trapezoid.scale_into(nodes, 1.0, lattice.nodes, len(nodes))
