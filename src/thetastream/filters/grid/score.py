"""The likelihood of a scalar state's series and its score, on nodes that serve all the rows.

1. Lay the nodes (``fixed_nodes.py``). Tabulate the densities of the first state, of the moves
   (``moves.py``) and of the observations (``observations.py``).
2. Run the forward and backward recursions (``forward_backward.py``). If the laws reach an end of
   the range, or the nodes are too far apart for them, go back to 1.
3. By Fisher's identity, a parameter's score is the smoothed mean of the change in those log
   densities when it is displaced. The probabilities of like moves sum to one matrix.

This needs a state that stays within a few hundred of its transition's spreads. Other series are
left to the filter of ``filter.py``, whose nodes follow the state.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Params, Rng
from thetastream.data.batch import Batch
from thetastream.filters.grid import placement
from thetastream.filters.grid.fixed_nodes import EXACT, ROUGH, Span, Standard, review
from thetastream.filters.grid.forward_backward import Chain, Smoothed, floored, layout, smooth
from thetastream.filters.grid.moves import MoveTable
from thetastream.filters.grid.observations import ObservationTable
from thetastream.filters.grid.trapezoid import all_pairs
from thetastream.filters.score import Refusal, Score, Scorer, steps_of
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, function
from thetastream.numerics.seeding import generator

_N_DRAWS, _N_STEPS_DRAWN, _MOST_ATTEMPTS = 256, 20, 8
_CHEAP = 200  # nodes
_ROW_TABLES, _MOVE_TABLES = 5, 3  # that a pass holds


class Hint(NamedTuple):
    nodes: Array  # of the last pass
    span: Span  # for the next


class _Densities(NamedTuple):
    """Logarithms, and the parameters that the last two depend on."""

    known: float  # the term of a first state that is known exactly
    start: Array
    moves: Array
    observations: Array
    in_moves: set[str]
    in_observations: set[str]


class _Pass(NamedTuple):
    densities: _Densities
    terms: Array
    laws: Smoothed


class GridScorer(Scorer):
    """For at least three rows, and a model that has passed ``LatticeSpec.check`` at ``theta``.

    ``room`` is the most numbers that a pass may hold.
    """

    kernel_size, needs_both_sides = 0.4, True

    def __init__(
        self, model: Model, data: Batch, theta: Array, max_nodes: int, room: float
    ) -> None:
        self.model, self.data, self._space = model, data, ParameterSpace(model)
        self._max_nodes, self._room, self._standard = max_nodes, room, EXACT
        self._is_observed = data.observed()
        opening = int(self._is_observed.argmax()) if model.diffuse else 0
        self._step_at = steps_of(model, data)
        self._opening_step = self._step_at(opening)
        with np.errstate(all="ignore"):
            draws = self._first_draws(p := self._space.named(theta))
            self._is_known = not model.diffuse and not np.ptp(draws)
            self._first = opening + self._is_known  # the first row that is on the nodes
            self._moves = MoveTable(model, data, self._first, p, draws)
            self._layout = layout(data.size - self._first, self._moves.n_kinds)
            rows = self._first + self._layout.ravel()
            self._observations = ObservationTable(model, data, rows, theta, draws)

    @property
    def most_nodes(self) -> int:
        """How many nodes a pass may have. None can follow a repeated time, or a single state."""
        if self._moves.shortest.dt == 0.0 or not self._moves.n_kinds:
            return 0
        rows, moves = _ROW_TABLES * self._layout.size, _MOVE_TABLES * self._moves.n_kinds
        return min(
            self._max_nodes,
            int(2 * self._room / (rows + math.sqrt(rows**2 + 4 * moves * self._room))),
        )

    def finer(self) -> "GridScorer":
        other = copy.copy(self)
        other._max_nodes = 2 * self._max_nodes
        other._standard = self._standard._replace(fineness=2.0 * self._standard.fineness)
        return other

    def numpy_seconds(self, theta: Array, k: int) -> float:
        return 0.0 if self._observations.takes_columns else 1.2e-5 * self.data.size * (1 + k)

    def compile(self, theta: Array) -> None:
        self._observations.compile(theta)

    def score(
        self,
        thetas: Array,
        hint: Any = None,
        *,
        terms: bool = False,
        held: bool = False,
        rough: bool = False,
        like: Any = None,
    ) -> Score | Refusal:
        standard = ROUGH if rough and self._standard is EXACT else self._standard
        with np.errstate(all="ignore"):
            if held:
                found = self._pass(thetas[0], hint.nodes, standard)
            else:
                most = self.most_nodes
                most = most if like is None else min(most, max(_CHEAP, 3 * len(like.nodes)))
                found, hint = self._checked_pass(thetas[0], hint and hint.span, standard, most)
            if isinstance(found, Refusal):
                return found
            changes = [self._change(found, hint.nodes, thetas[0], other) for other in thetas[1:]]
        own = np.zeros(self.data.size)
        own[0] = found.densities.known
        own[self._first :] = found.terms.T.ravel()[: self.data.size - self._first]
        own[~self._is_observed] = 0.0
        highest = float(own.max(initial=-np.inf, where=own != 0.0))
        return Score(float(own.sum()), np.array(changes), highest, own, hint, standard is ROUGH)

    def _checked_pass(
        self, theta: Array, span: Span | None, standard: Standard, most: int
    ) -> tuple[_Pass | Refusal, Any]:
        """Repeat steps 1 and 2 from a span, or if that was for quite other parameters, afresh."""
        p, is_fresh = self._space.named(theta), span is None
        if span is not None and not self.model.diffuse:
            span = span.holding(self._first_draws(p), standard)
        for attempt in range(_MOST_ATTEMPTS):
            span = span or self._first_span(p)
            moved = self._moved(
                np.full(_N_DRAWS, span.centre), p, self._moves.shortest, generator(1)
            )
            spread = 1.25 * float(np.abs(moved - moved.mean()).mean())
            found: _Pass | Refusal = Refusal.TOO_LARGE  # which frees the last attempt's tables
            if (nodes := span.nodes(spread, standard, most)) is not None:
                found = self._pass(theta, nodes, standard)
            if nodes is not None and isinstance(found, _Pass):
                start = None if self.model.diffuse else np.exp(found.densities.start)
                is_enough, span = review(nodes, found.laws, start, spread, standard)
                if is_enough:
                    return found, Hint(nodes, span)
                if attempt > 0:  # an end that is trimmed could be found wanting again
                    span = span._replace(
                        lower=min(span.lower, nodes[0]), upper=max(span.upper, nodes[-1])
                    )
            elif is_fresh:
                return found, None
            else:
                span, is_fresh = None, True
        return Refusal.TOO_LARGE, None

    def _pass(self, theta: Array, nodes: Array, standard: Standard) -> _Pass | Refusal:
        p, n, log_h = self._space.named(theta), len(nodes), math.log(placement.spacing(nodes))
        # One block, since the allocator would hand smaller ones back and then fault them in again.
        tables = np.empty((_ROW_TABLES, *self._layout.shape, n))
        log_observations, likelihood = tables[:2].reshape(2, -1, n)
        log_moves, peaks = np.empty((self._moves.n_kinds, n, n)), np.empty(self._layout.size)
        logs = _Densities(*self._opening(nodes, p), log_moves, log_observations, set(), set())
        for kind, matrix in enumerate(self._moves.matrices(p, nodes, logs.in_moves)):
            if matrix is None:
                return Refusal.TOO_LARGE
            log_moves[kind] = matrix
        for rows, values in self._observations.blocks(theta, nodes, logs.in_observations):
            log_observations[rows], peaks[rows] = values, np.fmax.reduce(values, axis=1)
            floored(np.subtract(values, peaks[rows, None], out=likelihood[rows]))
        start = np.ones(n) if self.model.diffuse else floored(logs.start + log_h)
        chain = Chain(start, floored(log_moves + log_h), self._moves.kinds, tables[1])
        is_possible = np.isfinite(peaks.sum() + logs.known)
        if not is_possible or (laws := smooth(chain, tables[2:], standard.agreement)) is None:
            return Refusal.TOO_UNLIKELY
        terms = laws.log_sums + peaks.reshape(self._layout.shape)
        terms[0, 0] += log_h * self.model.diffuse
        return _Pass(logs, terms, laws)

    def _change(self, centre: _Pass, nodes: Array, theta: Array, other: Array) -> float:
        """Take step 3 for one displacement. A table that reads nothing displaced is passed over."""
        (logs, _, laws), p = centre, self._space.named(other)
        moved = {name for name, a, b in zip(self._space.names, theta, other) if a != b}
        # A function reads a vector whole, by its declared name.
        displaced = {name for name, own in self._space.elements.items() if moved.intersection(own)}
        known, start = self._opening(nodes, p)
        total = known - logs.known + _mean(laws.smoothed[0, 0], start - logs.start)
        if displaced & logs.in_moves:
            for pairs, old, new in zip(
                laws.pairs, logs.moves, self._moves.matrices(p, nodes, set())
            ):
                total += math.nan if new is None else _mean(pairs, new - old)
        if displaced & logs.in_observations:
            smoothed = laws.smoothed.reshape(-1, len(nodes))
            for rows, values in self._observations.blocks(other, nodes, set()):
                total += _mean(smoothed[rows], values - logs.observations[rows])
        return total

    def _opening(self, nodes: Array, p: Params) -> tuple[float, Array]:
        """Return the term of a known first state, and the log density of the first unknown one."""
        model, step = self.model, self._opening_step
        if model.diffuse:
            return 0.0, np.zeros(len(nodes))
        if not self._is_known:
            return 0.0, 1.0 * function(model, "log_initial")(nodes, p, step)
        atom, known = self._first_draws(p)[:1], 0.0
        if self._is_observed[0]:
            known = function(model, "log_observation")(self.data.y[0], atom, p, step)[0]
        return float(known), function(model, "log_transition")(
            *all_pairs(nodes, atom), p, self._step_at(1)
        )

    def _first_span(self, p: Params) -> Span:
        """Return a span from some short simulations, which only tell a pass where to look."""
        draws, rng, first = [self._first_draws(p)], generator(1), self._opening_step.t
        for t in range(first + 1, min(first + _N_STEPS_DRAWN, self.data.size)):
            draws.append(self._moved(draws[-1], p, self._step_at(t), rng))
        lower, centre, upper = np.quantile(draws[self._is_known :], [0.005, 0.5, 0.995]).tolist()
        return Span(lower - 0.45 * (upper - lower), upper + 0.45 * (upper - lower), centre)

    def _first_draws(self, p: Params) -> Array:
        rng, step = generator(0), self._opening_step
        if self.model.diffuse:
            propose = function(self.model, "propose_initial")
            return np.array(propose(self.data.y[step.t], _N_DRAWS, p, step, rng)[0], float)
        return np.array(function(self.model, "sample_initial")(_N_DRAWS, p, step, rng), float)

    def _moved(self, x: Array, p: Params, step: Step, rng: Rng) -> Array:
        return np.array(function(self.model, "sample_transition")(x.copy(), p, step, rng), float)


def _mean(weights: Array, changes: Array) -> float:
    """Return a weighted sum of changes in a log density, over the places where there is one."""
    if not math.isfinite(total := np.vdot(weights, changes)):
        total = np.vdot(weights, np.where(np.isfinite(changes), changes, 0.0))
    return float(total)
