"""Let an algorithm go over its latest rows again, from the state that it had before them.

Its kernel returns ``PAUSE`` after a row. The run then calls its ``_revise`` in Python, and keeps a
copy of the state and the rows that follow, for the next pause.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from thetastream._types import Array, Rng
from thetastream.data.batch import Batch

PAUSE = -2  # a kernel's status: the row is done


class Stretch(NamedTuple):
    """A copy of a state at a pause, and the rows since. Neither is changed."""

    state: Any
    first: int  # the position of the first row
    last_time: float  # before it
    rows: tuple[Batch, ...] = ()


class Lookback(NamedTuple):
    """What ``_revise`` may look at."""

    states: Sequence[Any]  # at up to two earlier pauses
    rows: Batch  # since the first of them
    # Takes a state like the first over those rows, and returns the last row that it wrote for the
    # trace. It raises FilterError if it cannot.
    sweep: Callable[[Any, Rng], Array]
    opening: Batch


class Keep(enum.Enum):
    """Which stretches the next pause is to see."""

    LATEST = enum.auto()  # the last, and a new one
    ALL = enum.auto()  # the same, grown longer
    NEW = enum.auto()  # only a new one
    NONE = enum.auto()  # there will be no next pause
