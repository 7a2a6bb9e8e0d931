"""The position in the series that model functions are told of."""

from typing import NamedTuple

from thetastream._types import Array
from thetastream.backend.forms import ranked_form


class Step(NamedTuple):
    """Where in the series a model function is being called.

    Attributes
    ----------
    t : int
        The position of the observation, from 0. A transition gets the position it arrives at.
    dt : float
        The time since the previous observation; 1 for a model with a fixed step. With
        ``euler_step``, a transition gets the length of its sub-step.
    u : ndarray
        This step's covariates, ``(k,)``. From an ``Interpolated`` table, a transition gets those
        at the start of its step or sub-step, and an observation those at its own time.
    time : float
        This step's entry of ``times``, or ``t`` if there are none. A sub-step gets the time
        that it arrives at.
    """

    t: int
    dt: float
    u: Array
    time: float


def arriving(step: Step) -> Step:
    """Return the step that an observation sees, which is ``step`` itself without a table.

    With a table, the ``u`` that kernels hand on is a matrix, as are the rows of a batch's
    ``covariates``. Its first row holds the covariates at the observation's time, and the next ones
    those at the start of each sub-step before it. The model's functions that ``protocols.function``
    returns pick their own row. Any other code reads ``arriving(step).u`` or ``departing(step).u``.
    """
    return with_row(step.u, step, 0)


def departing(step: Step) -> Step:
    """Return the step that a transition sees, which is ``step`` itself without a table."""
    return with_row(step.u, step, 1)


def with_row(u: Array, step: Step, row: int) -> Step:
    """Return ``step`` with one row of its covariates ``u``, if they come from a table."""
    return _with_row(u, step, row) if u.ndim == 2 else step


def _with_row(u: Array, step: Step, row: int) -> Step:
    return Step(step.t, step.dt, u[min(row, len(u) - 1)], step.time)


def _unchanged(u: Array, step: Step, row: int) -> Step:
    return step


ranked_form(with_row, {1: _unchanged, 2: _with_row})
