"""A model's log observation density at every row of a series and every node of a grid."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from thetastream._types import Array, Indices, Kernel, Params
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch, clock
from thetastream.models.base import Model
from thetastream.models.comparison import Comparison
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, function
from thetastream.models.watching import with_reads
from thetastream.numerics.arrays import assign

_BLOCK = 256  # rows, whose temporary arrays then stay in the processor's cache


class ObservationTable:
    """The densities of the given ``rows``, in order; zero where one is missing or past the end.

    The protocol promises the model one observation at a time. Most functions also work on a column
    of them, which is far quicker. That is used if it gives the same numbers on every row, for the
    states ``x`` and parameters near ``theta``, and then on one row of every table.
    """

    def __init__(self, model: Model, data: Batch, rows: Indices, theta: Array, x: Array) -> None:
        self._model, self._data, self._space = model, data, ParameterSpace(model)
        self._density = function(model, "log_observation")
        observed = np.append(data.observed(), False)
        self._is_blank = ~observed[np.minimum(rows, data.size)]
        self._rows = np.where(self._is_blank, observed.argmax(), rows)
        times = clock(data.times, 0, data.size, np.nan, model.uneven_times)
        self._series = (data.y.copy(), data.arrivals.copy(), times)
        edges = np.linspace(0, len(rows), 2 + len(rows) // _BLOCK).astype(int).tolist()
        self._blocks = [(part, *self._columns(part)) for part in map(slice, edges, edges[1:])]
        self._by_row = _row_loop(self._density)
        self._compiled: Kernel | None = None
        # A coefficient of zero, as at the centre of its domain, would hide what it multiplies.
        nearby = self._space.named(self._space.shifted(theta, 1e-3))
        with warnings.catch_warnings(action="ignore"):
            self.takes_columns = self._agree(nearby, x[:3].copy(), self._blocks, 1)

    def compile(self, theta: Array) -> None:
        """Compile the loop over the rows, which then takes the place of the columns too."""
        by_row, unpack, constants = self._by_row, self._space.unpack, self._space.constants

        def tabulate(theta: Array, constants: Array, x: Array, series: Any, rows: Indices) -> Any:
            return by_row(x, series, rows, unpack(theta, constants))

        self._compiled = prepare(
            tabulate,
            (theta, constants, np.empty(1), self._series, self._rows),
            "numba",
            label=f"the observation density of {type(self._model).__name__}",
            trial=Comparison(self._model, theta, self._data),
        )

    def blocks(self, theta: Array, nodes: Array, reads: set[str]) -> Iterator[tuple[slice, Array]]:
        """Yield the table in blocks of rows. ``reads`` gets the parameters that it depends on."""
        p, by_column = self._space.named(theta), self.takes_columns and self._compiled is None
        by_column = by_column and self._agree(
            p, nodes[:: len(nodes) // 3].copy(), self._blocks[-1:], _BLOCK
        )
        for part, y, step in self._blocks:
            rows, names = self._rows[part], set(self._space.declared)
            if self._compiled is not None:
                values = self._compiled(theta, self._space.constants, nodes, self._series, rows)
            elif by_column:
                values, names = with_reads(functools.partial(self._by_column, y, nodes, step), p)
            else:
                values, names = with_reads(
                    functools.partial(self._by_row, nodes, self._series, rows), p
                )
            reads |= names
            if self._is_blank[part].any():
                values = np.where(self._is_blank[part, None], 0.0, values)
            yield part, values

    def _by_column(self, y: Array, x: Array, step: Step, p: Params) -> Any:
        return self._density(y, x, p, step)

    def _agree(
        self, p: Params, x: Array, blocks: list[tuple[slice, Array, Step]], stride: int
    ) -> bool:
        """Tell whether columns give the same numbers as rows, on every ``stride``-th row."""
        try:
            for part, y, step in blocks:
                found = self._by_column(y, x, step, p)[::stride]
                expected = self._by_row(x, self._series, self._rows[part][::stride], p)
                is_same = np.abs(found - expected) <= 1e-12 * (1.0 + np.abs(expected))
                if found.shape != expected.shape or not (is_same | (found == expected)).all():
                    return False
        except Exception:
            return False
        return True

    def _columns(self, part: slice) -> tuple[Array, Step]:
        """Return some rows' ``y`` and ``step``, in which every number has become a column."""
        rows: Any = self._rows[part]
        y, u, times = (values[rows].T[..., None] for values in self._series)
        return y, Step(rows[:, None], times[1], u, times[0])


def _row_loop(log_observation: Kernel) -> Kernel:
    def by_row(x: Array, series: Any, rows: Indices, p: Params) -> Array:
        y, covariates, times = series
        table = np.empty((len(rows), len(x)))
        for i in range(len(rows)):
            t = rows[i]
            step = Step(t, times[t, 1], covariates[t], times[t, 0])
            assign(table[i], log_observation(y[t], x, p, step))
        return table

    return by_row
