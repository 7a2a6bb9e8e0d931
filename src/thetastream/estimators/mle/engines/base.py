"""What a source of the score must supply.

Derivatives are with respect to the free parameters on the unconstrained scale, each divided by a
``scale`` that is about the standard error from a single observation. Row by row, they come from
differences across a *bank*: the current parameters, followed by small displacements of them. For a
series in memory, an exact engine also has a far quicker ``Scorer``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Params
from thetastream.data.batch import Batch
from thetastream.estimators.mle.engines import finite_differences
from thetastream.filters.score import Scorer
from thetastream.models.base import Model
from thetastream.streaming.laws import StateLaw

# The share of ``max_memory`` that a scorer's tables may take. A bank needs next to none.
SCORER_SHARE = 0.5


class Term(NamedTuple):
    """One observation's contribution. An exact engine leaves ``disagreement`` at zero."""

    values: Array  # the log-likelihood term, and then its gradient
    curvature: Array  # minus its Hessian, or an estimate of that matrix's mean
    disagreement: Array  # has mean near zero, and the Monte Carlo variance of ``values``


def new_term(k: int) -> Term:
    """Return zeros for ``k`` free parameters."""
    return Term(np.zeros(1 + k), np.zeros((k, k)), np.zeros(1 + k))


class Engine(ABC):
    """A filter that also differentiates its log-likelihood, one observation at a time."""

    model: Model
    name: Literal["kalman", "grid", "particles"]
    exact = True

    @abstractmethod
    def check(self, p: Params, data: Batch) -> None:
        """Refuse a model whose functions do not suit this engine or these data."""

    def scorer(self, data: Batch, theta: Array) -> Scorer | None:
        """Return a whole series made ready for passes, if that is possible within the memory."""
        return None

    def finer(self) -> "Engine | None":
        """Return the engine with twice the resolution, if it has a resolution."""
        return None

    def offsets(self, k: int, paired: bool) -> Array:
        """Return the displacement of each member of the bank; the first is zero.

        Unless ``paired``, their number grows as ``k`` does, and the curvature is an estimate.
        """
        return finite_differences.offsets(np.eye(k), paired)

    def orient(self, state: Any, offsets: Array, curvature: Array, outer: Array) -> None:
        """Suit a bank without pairs to a row's mean curvature and squared score, in place."""
        return

    @abstractmethod
    def init(self, bank: Array, k: int, data: Batch) -> Any:
        """Return the state before the first observation."""

    @abstractmethod
    def kernel(self) -> Kernel:
        """Return ``score(state, bank, constants, moved, y, step, rng, term) -> status``.

        ``moved`` tells whether the bank has changed since the last step.
        """

    @abstractmethod
    def law(self, state: Any, theta: Array, shape: tuple[int, ...]) -> StateLaw:
        """Return the first member's law of the present state, which has this shape."""

    @abstractmethod
    def reporter(self) -> Kernel:
        """Return ``report(state, out)``, which writes that law's means and then its variances."""

    @abstractmethod
    def numpy_seconds(self, state: Any) -> float:
        """Return a rough cost of one step on NumPy."""

    def explain(self, state: Any, parameters: str) -> str:
        """Return the cause of a failed step, and a remedy."""
        return f"it has no density under {parameters}. Check that observation and the model."

    def warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield keyed warnings about the run so far."""
        return ()
