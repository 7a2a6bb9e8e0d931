"""What the extended and unscented Kalman filters share: all but their sigma points."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from thetastream._types import Array, Backend, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.filters.base import Filter
from thetastream.filters.kalman import joint
from thetastream.filters.kalman.filter import KalmanResult
from thetastream.filters.kalman.joint import Joint
from thetastream.models.base import Model
from thetastream.models.moments import require_moments
from thetastream.models.parameters import format_values
from thetastream.models.protocols import Step
from thetastream.numerics.state import Record
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.stream import MaxRows

short_loops(__name__)


class GaussianFilter(Filter[KalmanResult]):
    """What the extended and unscented filters share."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        super().__init__(model, params, seed=0, backend=backend, max_rows=max_rows)
        require_moments(model, type(self).__name__)

    @abstractmethod
    def _rule(self, n: int) -> Record:
        """Return the rule by which ``linearization.py`` treats ``n`` dimensions."""

    def _init(self, opening: Batch, rng: Rng) -> Joint:
        return joint.new_joint(self.model, self._theta, self._space.names, opening, self._rule)

    def _kernel(self, opening: Batch, state: Joint) -> Kernel:
        filter_step = joint.joint_step(self.model, state)

        def advance(state: Joint, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            status: int = filter_step(state, y, step, rng, row)
            d, diffuse = len(state.mean), state.opening.diffuse
            row[0] = state.scalars[0]["loglik_term"]
            for i in range(d):
                row[1 + i] = np.nan if diffuse[i, i] > 0.0 else state.mean[i]
                for j in range(d):
                    known = diffuse[i, j] == 0.0
                    row[1 + d + i * d + j] = state.cov[i, j] if known else diffuse[i, j] * np.inf
            return status

        return advance

    def _law(self, state: Joint) -> StateLaw:
        return joint.JointLaw(state)

    def _predictive_loglik(self, state: Joint) -> float:
        return float(state.scalars[0]["loglik"])

    def _row_width(self, state: Joint) -> int:
        return 1 + len(state.mean) + state.cov.size

    def _numpy_seconds(self, state: Joint) -> float:
        return joint.numpy_seconds(state)

    def _explain(self, state: Joint, status: int) -> str:
        return joint.explain_failure(status, format_values(self.params))

    def _result(self, outcome: Outcome) -> KalmanResult:
        rows, s, d = outcome.rows, outcome.state.scalars[0], len(outcome.state.mean)
        shape = () if s["scalar_state"] else (d,)
        return KalmanResult(
            **self._describe(outcome),
            loglik=float(s["loglik"]),
            loglik_terms=rows[:, 0],
            mean=rows[:, 1 : 1 + d].reshape(-1, *shape),
            var=rows[:, 1 + d :: d + 1].reshape(-1, *shape),
            cov=rows[:, 1 + d :].reshape(-1, *shape, *shape),
        )
