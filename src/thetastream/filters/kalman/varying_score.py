"""The likelihood and the score of a series whose matrices vary.

The steps are those of ``score.py``, with a table of matrices in place of each one. The derivatives
of step 4 are then kept by row, and step 5 multiplies them by the change in the tables.
"""

import functools

import numpy as np

from thetastream._types import Array, Params
from thetastream.data.batch import Batch
from thetastream.filters.kalman.first_state import FirstState, RowPinning
from thetastream.filters.kalman.gains import Gains, Runs, riccati_by_row
from thetastream.filters.kalman.score import WELL_DISTINCT, Filtered, KalmanScorer
from thetastream.filters.kalman.tables import Tables, typical_variances
from thetastream.filters.score import Refusal
from thetastream.models.base import Model
from thetastream.models.matrices import Equation, Matrices, initial_law


class VaryingScorer(KalmanScorer):
    """For a model with ``matrices(p, step)``."""

    def __init__(self, model: Model, data: Batch) -> None:
        super().__init__(model, data)
        self._tables, self._pinning = Tables(model, data), RowPinning(self._seen)
        self._runs = Runs(self._seen, np.arange(data.size), np.ones(data.size, np.int64))
        self._loop = riccati_by_row

    def n_values(self, theta: Array) -> int:
        return 2 * super().n_values(theta)  # with the tables, and their derivatives

    def _first_system(self, p: Params) -> Matrices:
        """Return matrices that spell the initial law out, so that nothing else bears on it."""
        law = initial_law(system := super()._first_system(p))
        return system._replace(initial_mean=law.mean, initial_cov=law.cov)

    def _equations(self, p: Params) -> tuple[Equation, Equation]:
        """Return each row's observation with the transition that leaves it, as the gains need."""
        transition, observation = self._tables(p)
        leaving = (np.concatenate([part[1:], part[:1]]) for part in transition)
        return Equation._make(leaving), observation

    def _covariances(
        self, p: Params, system: Matrices
    ) -> tuple[Equation, Equation, FirstState, Gains]:
        equations = self._equations(p)
        first = FirstState(system, typical_variances(*equations), self._pinning, _both(*equations))
        return *equations, first, Gains(*equations, first.cov, self._runs, self._loop)

    def _refuse(self, p: Params) -> None:
        super()._refuse(p)
        self._tables.check(p)

    def _changes(
        self, system: Matrices, filtered: Filtered, first: FirstState, thetas: Array
    ) -> Array | Refusal:
        centre, m, changes = filtered.equations, self._y.shape[1], np.zeros(len(thetas))
        derivatives = functools.cache(filtered.derivatives)
        for i, theta in enumerate(thetas):
            other = self._equations(p := self._space.named(theta))
            is_moving = any((a.matrix != b.matrix).any() for a, b in zip(other, centre))
            if is_moving and filtered.distinctness < WELL_DISTINCT:
                return Refusal.ILL_CONDITIONED
            for_matrix, for_cov, for_offset, start = derivatives(is_moving)
            for part, a, b in zip((np.s_[m:], np.s_[:m]), other, centre):
                changes[i] += np.vdot(for_matrix[:, part], a.matrix - b.matrix)
                changes[i] += np.vdot(for_offset[:, part], a.offset - b.offset)
                changes[i] += np.vdot(for_cov[:, part, part], a.cov - b.cov) / 2.0
            law = self._first_system(p)
            changes[i] += np.vdot(start.initial_mean, law.initial_mean - system.initial_mean)
            changes[i] += np.vdot(start.initial_cov, law.initial_cov - system.initial_cov)
            if is_moving:
                changes[i] += self._change_of_pins(first, _both(*other))
        return changes


def _both(transition: Equation, observation: Equation) -> Array:
    return np.concatenate([transition.matrix, observation.matrix], axis=1)
