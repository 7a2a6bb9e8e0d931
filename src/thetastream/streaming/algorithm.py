"""What an online algorithm must supply to the shell."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from thetastream._types import Array, Backend, Indices, Kernel, Rng
from thetastream.data.batch import Batch, Cursor
from thetastream.models.base import Model
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import leaves
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.lookback import Keep, Lookback
from thetastream.streaming.loop import time_loop

R = TypeVar("R")


class Outcome(NamedTuple):
    """All that a result is made from."""

    state: Any
    steps: Indices  # the positions of the rows
    labels: Any  # their pandas index, or None
    rows: Array
    cursor: Cursor
    backend: Backend


def default_cost(state: Any) -> float:
    """Return rough NumPy seconds for a step that works a few times over each value of a state."""
    return 5e-5 + 5e-8 * sum(array.size for _, array in leaves(state))


def default_explanation(status: int, parameters: str) -> str:
    """Return the cause of a failed step, where no more is known of it than its code."""
    return (
        f"the step failed with code {status} under {parameters}. Check that observation and the "
        "model, or try other parameters."
    )


def growing(end: int, ratio: float) -> list[int]:
    """Return sizes that grow by about ``ratio`` from 1, and stop short of ``end``."""
    sizes = [end]
    while size := int(sizes[-1] / ratio):
        sizes.append(size)
    return sizes[:0:-1]


class Algorithm(ABC, Generic[R]):
    """An ``init`` and a ``step`` over an explicit state, with a result of type ``R``.

    Everything that changes during a run belongs in the state (see ``numerics.state``), and none of
    it on ``self``: the shell rolls states back, replays them and saves them. Options that are
    numbers belong there too, since a kernel that captures one is compiled anew for each value.

    The abstract methods are the algorithm. The other hooks have defaults.
    """

    model: Model
    backend: Backend

    # How many observed rows ``_init`` wants to see. It gets fewer only if the data end sooner.
    _opening_size = 0
    # A draft of this many observed rows or more hands its trace on to the next (``opening.py``).
    _kept_from: float = math.inf
    _max_chunk = 16_384
    # An algorithm that compiles only a part of its step puts its own loop around the kernel.
    _time_loop = staticmethod(time_loop)

    @abstractmethod
    def _init(self, opening: Batch, rng: Rng) -> Any:
        """Check the model's functions and return the state before the first observation.

        ``opening`` has at least one row. Its rows go through the kernel afterwards, as all do.
        """

    @abstractmethod
    def _kernel(self, opening: Batch, state: Any) -> Kernel:
        """Return ``advance(state, y, step, rng, row) -> status``, which must fill ``row``."""

    @abstractmethod
    def _row_width(self, state: Any) -> int:
        """Return the length of the row that each step adds to the trace."""

    @abstractmethod
    def _result(self, outcome: Outcome) -> R:
        """Return the result, sharing no memory with the state."""

    def _stages(self) -> Sequence[int]:
        """Return the numbers of observed rows, short of the opening, at which a draft starts."""
        return growing(self._opening_size, 1.25)

    def _restart(self, opening: Batch, rng: Rng, earlier: Any, is_final: bool) -> Any:
        """Do as ``_init`` does, for a draft or the final run. ``earlier`` is a draft's state."""
        return self._init(opening, rng)

    def _inherit(self, state: Any, earlier: Any) -> None:
        """Take over the sums that go with the trace of a draft, which has had the same rows."""

    def _revise(self, state: Any, past: Lookback, rng: Rng, row: Array) -> Keep:
        """Change the state and its latest ``row`` in Python, when the kernel has paused."""
        raise NotImplementedError

    def _check_data(self, state: Any, data: Batch) -> None:
        """Refuse the model if the run that has this state could not have opened with ``data``."""
        self._init(data, generator(0))

    def _law(self, state: Any) -> StateLaw:
        """Return the law of the present state, for ``state`` and ``predict``."""
        raise NotImplementedError

    def _predictive_loglik(self, state: Any) -> float:
        """Return the sum of the filter's log-likelihood terms, or NaN if it has not been kept."""
        raise NotImplementedError

    def _has_state(self) -> bool:
        """Tell whether there is a filter over the whole series, which the last two describe."""
        return type(self)._law is not Algorithm._law

    def _prepare(self, state: Any, n: int) -> None:
        """Do in Python whatever the next ``n`` steps need."""

    def _numpy_seconds(self, state: Any) -> float:
        """Return a rough cost of one step on NumPy, from sizes alone, for ``backend="auto"``."""
        return default_cost(state)

    def _kernel_size(self) -> float:
        """Return how long the kernel takes to compile, beside a usual one such as online EM's."""
        return 1.0

    def _explain(self, state: Any, status: int) -> str:
        """Return the cause of a failed step, the parameters in force, and a remedy."""
        return default_explanation(status, "the current parameters")

    def _warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield the warnings that the state calls for. Each key is issued once in a stream."""
        return ()
