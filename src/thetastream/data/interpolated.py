"""Covariates that are tabulated on a time grid of their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.indexes import row_order
from thetastream.data.tables import Table, as_table
from thetastream.data.timing import read_times
from thetastream.data.values import to_floats
from thetastream.errors import DataError

Knots = tuple[Array, Array]  # increasing times (m,), and the values at them (m, k)


class Interpolated:
    """A table of covariates on its own time grid, to pass as ``covariates``.

    The model reads it as ``step.u``, interpolated linearly. A transition gets the values at the
    start of its step, or of each sub-step, and an observation gets those at its own time. The table
    must cover the data, with any ``lead_time`` and forecast; it is never extrapolated.

    Parameters
    ----------
    times
        Increasing numbers or dates, in the units of the data's ``times``. Without those, the data's
        index gives them, and failing that the rows stand at 0, 1, 2, ...
    values
        One row for each time, ``(m,)`` or ``(m, k)``: an array, a Series or a data frame. It is
        copied.

    Examples
    --------
    >>> import numpy as np
    >>> import thetastream as ts
    >>> class Tank(ts.Model):
    ...     parameters = {"noise": ts.Positive()}
    ...     euler_step = 0.5
    ...
    ...     @staticmethod
    ...     def sample_initial(n, p, step, rng):
    ...         return np.zeros(n)
    ...
    ...     @staticmethod
    ...     def sample_transition(x, p, step, rng):
    ...         return x + step.u[0] * step.dt
    ...
    ...     @staticmethod
    ...     def log_observation(y, x, p, step):
    ...         return ts.densities.normal(y, x, p.noise)
    >>> inflow = ts.Interpolated([0, 4], [0, 8])
    >>> ts.filters.Bootstrap(Tank(), {"noise": 1}).run([0, 1, 3], covariates=inflow).mean.round(9)
    array([0. , 0.5, 3. ])
    """

    def __init__(self, times: Any, values: Any) -> None:
        times, values = (list(v) if isinstance(v, Iterator) else v for v in (times, values))
        grid, table = as_table(times, "time"), as_table(values, "covariate")
        order = row_order(table.index, grid.index, "values")
        rows = table.values if order is None else table.values.iloc[order]
        try:
            if np.ndim(grid.values) != 1 or not len(grid.values):
                raise DataError(f"times must have shape (m,), not {np.shape(grid.values)}.")
            found = read_times(grid.values, len(grid.values), 0)
            self._is_dated = found.local is not None
            _check_increasing(found.values, self._is_dated)
            matrix = _as_matrix(to_floats(rows, "value"), len(found.values), table.columns)
        except ValueError as error:
            raise DataError(f"Interpolated cannot take this table. {error}") from None
        self._times = np.array(found.values)
        self._table = table._replace(values=np.array(matrix, order="C"), index=None)

    def __repr__(self) -> str:
        m, k = self._table.values.shape
        first, last = (shown(time, self._is_dated) for time in self._times[[0, -1]])
        return f"<Interpolated: {k} covariate{'s' * (k > 1)} at {m} times, from {first} to {last}>"


def parts_of(table: Interpolated) -> tuple[Array, Table, bool]:
    """Return a table's times, its values with their names, and whether the times are dates."""
    return table._times, table._table, table._is_dated


def from_knots(knots: Knots, is_dated: bool) -> Interpolated:
    """Return the table of knots that have been checked."""
    table = object.__new__(Interpolated)
    table._times, table._table, table._is_dated = knots[0], Table(knots[1]), is_dated
    return table


def interpolate(knots: Knots, at: Array) -> Array:
    """Return the values at some times, along a last axis. Beyond its ends, a table is constant."""
    times, values = knots
    left = np.maximum(times.searchsorted(at, "right") - 1, 0)
    right = np.minimum(left + 1, len(times) - 1)
    width = np.where(left == right, np.inf, times[right] - times[left])
    share = np.maximum(at - times[left], 0.0) / width
    return np.asarray(values[left] + share[..., None] * (values[right] - values[left]))


def shown(time: float, is_dated: bool) -> str:
    """Return a time as the user would write it."""
    if not is_dated:
        return f"{time:.12g}"
    return str(np.datetime64(round(time * 86_400), "s")).removesuffix("T00:00:00")


def _check_increasing(times: Array, is_dated: bool) -> None:
    wrong = np.diff(times) <= 0.0
    if wrong.any():
        i = int(np.argmax(wrong)) + 1
        raise DataError(
            f"The time at position {i} ({shown(times[i], is_dated)}) is not after the one before "
            f"it ({shown(times[i - 1], is_dated)}). Sort the table by time, with one row for each."
        )


def _as_matrix(values: Array, m: int, columns: tuple[str, ...] | None) -> Array:
    if values.ndim not in (1, 2) or len(values) != m or not values.size:
        raise DataError(
            f"values must have shape ({m},) or ({m}, k), one row for each time, not {values.shape}."
            + (" Transpose it." if values.size and values.shape[1:] == (m,) else "")
        )
    values = values.reshape(m, -1)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0].tolist()
        raise DataError(
            f"The value at position {row} is missing, in column "
            f"{repr(columns[column]) if columns else column}. Fill it in, or drop that row."
        )
    return values
