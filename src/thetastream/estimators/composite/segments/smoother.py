"""What a way of conditioning on one segment must supply."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from thetastream._types import Array, Kernel, Numeric, Params
from thetastream.data.batch import Batch
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function
from thetastream.models.statistics import INITIAL, OBSERVATION, TRANSITION, Layout, statistics_adder
from thetastream.numerics.arrays import is_missing

NO_DENSITY = 1


class Smoother(ABC):
    """The density of a segment, and the law of its states given its observations.

    The first state comes from ``initial_law``, or from the model's own law if that is None.
    """

    name: str

    def __init__(self, model: Model, initial_law: Any) -> None:
        self.model, self.initial_law = model, initial_law
        self.diffuse = bool(model.diffuse) and initial_law is None

    @abstractmethod
    def init(self, p: Params, opening: Batch, n_states: int) -> Any:
        """Check the model, and return room for segments of up to ``n_states``."""

    @abstractmethod
    def forward(self) -> Kernel:
        """Return ``log_density_of(state, segment, n, p, rng)``, for the first ``n`` rows.

        It is -inf or NaN if the segment is impossible.
        """

    @abstractmethod
    def backward(self, layout: Layout) -> Kernel:
        """Return ``add_statistics(state, segment, n, p, flat, count)``, for after a finite density.

        It adds ``count`` times the segment's expected statistics to ``flat``.
        """

    @abstractmethod
    def numpy_seconds(self, state: Any) -> float:
        """Return a rough cost on NumPy of one state of a segment."""

    @abstractmethod
    def explain(self, state: Any, parameters: str) -> str:
        """Say why a segment had no density, and what to do."""

    def warnings(self, state: Any) -> Iterable[tuple[str, Warning]]:
        """Yield keyed warnings about the segments so far."""
        return ()


def row_adder(model: Model, layout: Layout) -> Kernel:
    """Return the kernel that adds the statistics of one row from weighted points.

    ``kind`` says how ``x`` came about: ``INITIAL``, ``TRANSITION`` from ``before``, or neither,
    since a fixed initial law has no parameters.
    """
    initial_statistics = function(model, "initial_statistics")
    transition_statistics = function(model, "transition_statistics")
    observation_statistics = function(model, "observation_statistics")
    add = statistics_adder(layout)

    def add_row(
        flat: Array,
        kind: int,
        y: Numeric,
        x: Array,
        before: Array,
        weights: Array,
        p: Params,
        step: Step,
        count: float,
    ) -> None:
        if kind == TRANSITION and step.dt > 0.0:
            add(flat, TRANSITION, transition_statistics(x, before, p, step), weights, count)
        elif kind == INITIAL:
            add(flat, INITIAL, initial_statistics(x, p, step), weights, count)
        if not is_missing(y):
            add(flat, OBSERVATION, observation_statistics(y, x, p, step), weights, count)

    return add_row


def term_of(i: int, fixed_law: bool) -> int:
    """Return the ``kind`` of a segment's row ``i``."""
    return TRANSITION if i > 0 else -1 if fixed_law else INITIAL
