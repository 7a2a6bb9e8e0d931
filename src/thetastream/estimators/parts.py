"""The two kinds of part from which an online EM estimator is put together.

A source turns observations into statistics, and an averaging rule turns statistics into
parameters. They meet only in the flat vector of ``models.statistics``, so any source works with
any rule. Like the algorithms they belong to, parts keep all that changes in their state.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from thetastream._types import Array, Kernel
from thetastream.data.batch import Batch
from thetastream.models.probing import Probe
from thetastream.models.statistics import Layout

# What a source returns when it has written statistics; OK means that it has none this time.
READY = -1


class Source(ABC):
    """A source of expected sufficient statistics."""

    # Whether the statistics include first states, and which model functions to probe.
    has_initial_term = False
    functions: Iterable[str] = ()

    @abstractmethod
    def init(self, probe: Probe, opening: Batch) -> Any:
        """Return the state before the first observation."""

    @abstractmethod
    def kernel(self, layout: Layout) -> Kernel:
        """Return ``collect(state, y, p, step, rng, flat) -> OK, READY or a failure code``.

        ``flat`` arrives as zeros, and the kernel adds this step's statistics to it.
        """

    @abstractmethod
    def numpy_seconds(self, state: Any) -> float:
        """Return a rough cost of one step on NumPy."""

    @abstractmethod
    def explain(self, state: Any, status: int, parameters: str) -> str:
        """Return the cause of a failure code, and a remedy."""

    @abstractmethod
    def delay(self) -> str:
        """Say how many observations the first statistic takes."""

    def warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield keyed warnings about the run so far."""
        return ()


class Averaging(ABC):
    """A rule for averaging statistics and applying Λ to them."""

    @abstractmethod
    def init(self, theta: Array, size: int) -> Any:
        """Return the state for statistics of length ``size``.

        It must have a field ``step_sizes``: the weight of the latest statistic, by parameter.
        """

    @abstractmethod
    def kernel(self, maximize: Kernel) -> Kernel:
        """Return ``absorb(state, flat, theta, constraints) -> whether it updated theta``."""

    @abstractmethod
    def delay(self) -> str:
        """Say how many statistics the first update takes."""

    def prepare(self, state: Any, n: int) -> None:
        """Do in Python whatever the next ``n`` statistics need."""
        return None

    def maximizations(self, n_free: int) -> float:
        """Return how often Λ runs for each statistic."""
        return 1.0
