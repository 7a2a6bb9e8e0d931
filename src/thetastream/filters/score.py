"""What a filter and a smoother over a whole series tell of its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch, clock
from thetastream.errors import FilterError
from thetastream.models.base import Model
from thetastream.models.step import Step


class Score(NamedTuple):
    """The likelihood at the first of some parameter vectors, which are very close together."""

    loglik: float
    changes: Array  # of the log-likelihood, right to first order, towards each of the other vectors
    highest_term: float  # of any one row
    terms: Array  # each row's, if they were asked for
    hint: Any = None  # what a pass at nearby parameters can start from
    is_rough: bool = False


class Refusal(Enum):
    """Why a pass cannot be made at some parameters, where a filter that adapts may yet run."""

    TOO_LARGE = "the state needs too many nodes"
    TOO_UNLIKELY = "some row is all but impossible"
    ILL_CONDITIONED = "the unknowns in the first state have almost the same effects"


class Scorer(ABC):
    """One series, made ready for many passes. A pass gives the score by Fisher's identity.

    So only the model's own functions are differenced, and the number of filters does not depend on
    the number of parameters. Passes leave no trace here that could change a later one's numbers.
    """

    kernel_size: float  # how long its loop takes to compile, beside a usual kernel
    # Whether a change curves with the information of the hidden states. That can be far more than
    # the data's own, and a one-sided difference is then biased.
    needs_both_sides: bool

    @abstractmethod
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
        """Make a pass at ``thetas[0]``, or raise ``FilterError`` if there is no likelihood there.

        With ``held``, the parameters are so near those of the ``hint`` that it is used unchecked,
        and differences between the passes are smooth. With ``rough``, the pass may save time for an
        error of a tenth of a log unit or so. It is refused if it would cost many times as much as
        the one whose hint is ``like``.
        """

    def finer(self) -> "Scorer":
        """Return a scorer with twice the resolution, if this one has any error but rounding."""
        return self

    @abstractmethod
    def numpy_seconds(self, theta: Array, k: int) -> float:
        """Return roughly what compiling would save in a pass for ``k`` derivatives."""

    @abstractmethod
    def compile(self, theta: Array) -> None:
        """Compile the loop over the rows, or raise ``CompilationError``."""


def failure_at(data: Batch, row: int, cause: str) -> FilterError:
    """Return the error for a pass that cannot get past a row."""
    return FilterError(
        f"The likelihood cannot be evaluated at step {row}, where y = {data.y[row]}: {cause}", row
    )


def steps_of(model: Model, data: Batch) -> Callable[[Any], Step]:
    """Return the function that gives a row's step, or several rows' with arrays for its fields."""
    times = clock(data.times, 0, data.size, np.nan, model.uneven_times)
    return lambda t: Step(t, times[t, 1], data.covariates[t], times[t, 0])
