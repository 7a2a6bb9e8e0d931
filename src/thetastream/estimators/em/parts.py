"""The two kinds of part from which an online EM estimator is put together.

A source turns observations into statistics, and an averaging rule turns statistics into
parameters. They meet only in the flat vector of ``models.statistics``, so any source works with
any rule. Like the algorithms they belong to, parts keep all that changes in their state.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from thetastream._docstrings import documented
from thetastream._types import Array, Kernel
from thetastream.data.batch import Batch
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import (
    explain_impossible,
    swarm_law,
    swarm_loglik,
    swarm_warnings,
    write_moments,
)
from thetastream.models.maximization import Maximizer
from thetastream.models.probing import Probe
from thetastream.models.statistics import Layout
from thetastream.streaming.algorithm import default_cost, default_explanation
from thetastream.streaming.laws import StateLaw

# What a source returns when it has written statistics; OK means that it has none this time.
READY = -1


_ARGUMENTS = """
Parameters
----------
state
    What ``init`` returned, as the run has left it.
status
    The code that the kernel returned.
parameters
    The parameters' present values, as text.
"""


class Source(ABC):
    """The E-step of online EM: a source of expected sufficient statistics.

    A subclass defines ``init`` and ``kernel``. Every other method has a default.

    Statistics travel as one flat vector. It holds the counts of initial, transition and
    observation terms, and then the sums of the model's statistics of each kind, in that order.
    Any count may be zero, and need not be whole.

    Attributes
    ----------
    has_initial_term : bool
        Whether the statistics include first states.
    functions : iterable of str
        The model's samplers and densities that the kernel calls, to have their shapes checked.
    """

    has_initial_term = False
    functions: Iterable[str] = ()

    @abstractmethod
    def init(self, probe: Probe, opening: Batch) -> Any:
        """Return the state before the first observation: arrays, in named tuples.

        All that changes during a run must be in it, so that it can be saved and rolled back.

        Parameters
        ----------
        probe
            The model's shapes: ``probe.state_shape`` is ``()`` or ``(d,)``, and ``probe.layout()``
            is the ``layout`` that ``kernel`` gets.
        opening
            The first rows of the data, as ``opening.y`` and ``opening.covariates``.
        """

    @abstractmethod
    def kernel(self, layout: Layout) -> Kernel:
        """Return ``collect(state, y, p, step, rng, statistics)``, which takes one observation.

        ``y`` may be NaN. ``statistics`` arrives as zeros, and ``collect`` adds to it and changes
        the state in place. It returns ``READY`` if it added any, ``OK`` if not, and a code of its
        own from 1 to 99 if it cannot go on.

        Parameters
        ----------
        layout
            The numbers of statistics of each kind: ``layout.initial``, ``layout.transition`` and
            ``layout.observation``. The flat vector's length is ``layout.size``.
        """

    @documented(_ARGUMENTS)
    def numpy_seconds(self, state: Any) -> float:
        """Return a rough cost of one step on NumPy, from which ``backend="auto"`` decides."""
        return default_cost(state)

    @documented(_ARGUMENTS)
    def explain(self, state: Any, status: int, parameters: str) -> str:
        """Return the cause of a failure code, and a remedy, for the ``FilterError``."""
        return default_explanation(status, parameters)

    def delay(self) -> str:
        """Say when statistics come, for the error when there has been no update."""
        return "Each observation gives at most one statistic"

    @documented(_ARGUMENTS)
    def warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield pairs of a key and a warning about the run so far. Each key is issued once."""
        return ()


class FilteredSource(Source):
    """A source that runs a filter over the whole series, which gives the estimator its state."""

    @abstractmethod
    def law(self, state: Any, theta: Array) -> StateLaw:
        """Return the law of the present state."""

    @abstractmethod
    def loglik(self, state: Any) -> float:
        """Return the sum of the filter's log-likelihood terms."""

    @abstractmethod
    def reporter(self) -> Kernel:
        """Return ``report(state, out)``, which writes the state's means and then its variances."""


class ParticleSource(FilteredSource):
    """A source whose filter is a swarm of particles."""

    spec: SwarmSpec

    @abstractmethod
    def with_spec(self, spec: SwarmSpec) -> "ParticleSource":
        """Return the same smoother over another swarm."""

    @abstractmethod
    def swarm_getter(self) -> Kernel:
        """Return the kernel that finds the swarm in a state."""

    def law(self, state: Any, theta: Array) -> StateLaw:
        return swarm_law(self.swarm_getter()(state), theta)

    def loglik(self, state: Any) -> float:
        return swarm_loglik(self.swarm_getter()(state))

    def reporter(self) -> Kernel:
        swarm_of = self.swarm_getter()

        def report(state: Any, out: Array) -> None:
            write_moments(swarm_of(state), out)

        return report

    def explain(self, state: Any, status: int, parameters: str) -> str:
        return explain_impossible(self.swarm_getter()(state), parameters)

    def warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        return swarm_warnings(self.swarm_getter()(state))


class Averaging(ABC):
    """A rule for averaging statistics and applying the M-step Λ to them.

    A subclass defines ``init`` and ``kernel``. Every other method has a default.
    """

    @abstractmethod
    def init(self, theta: Array, size: int) -> Any:
        """Return the state before the first statistic: arrays, in a named tuple.

        It must have a field ``step_sizes``: the weight of the latest statistic, by parameter.

        Parameters
        ----------
        theta
            The starting values of all the parameters, in the model's order.
        size
            The length of the flat vector of statistics.
        """

    @abstractmethod
    def kernel(self, maximize: Maximizer) -> Kernel:
        """Return ``absorb(state, statistics, theta, constraints)``, which takes one statistic.

        ``absorb`` changes the state and ``theta`` in place, and tells whether it updated ``theta``.

        Parameters
        ----------
        maximize
            The M-step ``maximize(statistics, theta, constraints)``, with the function that it
            maximises as ``maximize.objective``; see :class:`Maximizer`.
        """

    def delay(self) -> str:
        """Say how many statistics the first update takes, for the error when there is none."""
        return f"{type(self).__name__} needs more of them"

    @documented(_ARGUMENTS)
    def prepare(self, state: Any, n: int) -> None:
        """Do in Python, outside the kernel, whatever the next statistics need.

        Parameters
        ----------
        n
            The most statistics that will come before the next call.
        """
        return None

    def maximizations(self, n_free: int) -> float:
        """Return how often Λ runs for each statistic, from which ``backend="auto"`` decides.

        Parameters
        ----------
        n_free
            The number of parameters that are not fixed.
        """
        return 1.0
