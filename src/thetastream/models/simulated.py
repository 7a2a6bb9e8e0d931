"""Simulated series, as arrays, as a frame and as a plot."""

import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._optional import first_installed, optional_import
from thetastream._types import Array
from thetastream.data.indexes import holds_numbers, is_default
from thetastream.data.tables import as_table, is_instance
from thetastream.data.values import to_floats
from thetastream.errors import DataError
from thetastream.models.state_names import named_columns, numbered_columns
from thetastream.plots import canvas
from thetastream.plots.simulations import Rows, Track, draw
from thetastream.plots.states import Components


class Labels(NamedTuple):
    """What the axes of a simulation stand for."""

    state_names: tuple[str, ...] = ()
    rows: Any = None  # a pandas index, or an array of numbers or dates
    times: Array | None = None  # as the model had them
    has_series_axis: bool = False


@dataclass(frozen=True, eq=False, init=False)
class Simulation:
    """Simulated series. Time is the first axis, and with ``n_series`` the series are the last.

    Attributes
    ----------
    x : ndarray
        The hidden states: ``(T,)`` or ``(T, d)``, or else ``(T, n_series)`` or
        ``(T, d, n_series)``.
    y : ndarray
        The observations, likewise.
    """

    # The labels are no field, so that ``vars`` and ``astuple`` give x and y alone.
    __slots__ = ("__dict__", "__weakref__", "_labels")

    x: Array
    y: Array

    def __init__(self, x: Array, y: Array, labels: Labels | None = None) -> None:
        vars(self).update(x=x, y=y)
        object.__setattr__(self, "_labels", labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.x, self.y, self._axes)

    @property
    def _axes(self) -> Labels:
        return getattr(self, "_labels", None) or Labels()  # an earlier release's pickle has none

    @property
    def state_names(self) -> tuple[str, ...]:
        """The model's names for the state's components, if it has them."""
        return self._axes.state_names

    def to_frame(self) -> Any:
        """Return the observations and the states as a pandas DataFrame.

        Its columns are ``y``, or ``y_0`` and so on, and then the states by name, or else as ``x``.
        Its index holds the times or dates, or the steps. That of many series is (series, time).
        """
        pandas, index = optional_import("pandas", "examples"), self._index()
        index = pandas.RangeIndex(len(self.y), name="step") if index is None else index
        if self._axes.has_series_axis:
            series = pandas.RangeIndex(self.y.shape[-1], name="series")
            within = index.to_flat_index().rename(index.name or "time")
            index = pandas.MultiIndex.from_product([series, within])
        observed = self._observed()
        return pandas.DataFrame(observed | self._states([*observed, *index.names]), index)

    @documented(canvas.ARGUMENTS)
    def plot(
        self, component: Components = None, *, data: Any = None, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Plot the series: up to 20 as lines, and more as their median and bands at each time.

        Parameters
        ----------
        component
            What to draw: the name of a column of ``to_frame()``, the number of a component of the
            observations, or a list of those. None draws the observations, and ``"x"`` the states.
        data
            One observed series, to lay over the simulated ones. It goes by position, unless its
            index holds dates or times like theirs.
        """
        observed, n, times = self._observed(), len(self.y), self._axes.times
        rows = Rows(np.arange(n), self._index())
        rows = data_rows = rows if times is None else Rows(times, rows.index, "time")
        seen: list[Any] = [None] * len(observed)
        if data is not None:
            values, index = _read(data, len(observed))
            seen = list(values.T)
            if _are_alike(index, rows.index):
                data_rows = Rows(np.arange(len(values)), index)
            elif len(values) != n:
                raise DataError(
                    f"data has {len(values)} rows, but {n} were simulated. Simulate as many, or "
                    "give the simulation times= and the data an index of such times."
                )
            elif rows.index is None and times is None:
                rows = data_rows = Rows(rows.steps, index)
        panels = [Track(*column, values) for column, values in zip(observed.items(), seen)]
        shown = panels if component is None else self._chosen(component, panels)
        return draw(shown, rows, data_rows, level, ax)

    def _chosen(self, component: Components, observed: list[Track]) -> list[Track]:
        states = [Track(*column) for column in self._states().items()]
        choices: dict[Any, list[Track]] = {"x": states, "y": observed}
        choices |= {i: [track] for i, track in enumerate(observed)}
        choices |= {track.name: [track] for track in observed + states}
        wanted = canvas.listed(component)
        if not wanted or any(one not in choices for one in wanted):
            names = ", ".join(track.name for track in observed + states)
            raise ValueError(f"Choose what to draw from {names}, not {component!r}.")
        return [track for one in wanted for track in choices[one]]

    def _observed(self) -> dict[str, Array]:
        return numbered_columns("y", self._end_to_end(self.y))

    def _states(self, taken: Iterable[Any] = ()) -> dict[str, Array]:
        x, names = self._end_to_end(self.x), self.state_names
        return named_columns(names, x, taken) if names else numbered_columns("x", x)

    def _end_to_end(self, values: Array) -> Array:
        """Return the rows of one series after those of another."""
        if not self._axes.has_series_axis:
            return np.asarray(values)
        return np.moveaxis(values, -1, 0).reshape(-1, *values.shape[1:-1])

    def _index(self) -> Any:
        """Return the rows' labels as a pandas index; None if there are none, or no pandas."""
        if self._axes.rows is None or (pandas := first_installed("pandas")) is None:
            return None
        index = self._axes.rows
        index = pandas.Index(index) if isinstance(index, np.ndarray) else index
        return index.rename("time") if list(index.names) == [None] else index


def row_labels(times: Any, covariates: Any) -> Any:
    """Return a copy of the times as they were given, or else of the covariates' index, or None."""
    if times is None:
        index = as_table(covariates, "covariate").index
        return None if is_default(index) else index.copy(deep=True)
    if is_instance(times, "pandas", "Series") or is_instance(times, "pandas", "Index"):
        return sys.modules["pandas"].Index(times, copy=True)
    return np.array(times, ndmin=1)


def _read(data: Any, width: int) -> tuple[Array, Any]:
    """Return an observed series as ``(T, width)``, and its index if that says anything."""
    table = as_table(list(data) if isinstance(data, Iterator) else data, "observation")
    values = to_floats(table.values)
    if values.ndim not in (1, 2) or math.prod(values.shape[1:]) != width:
        expected = "(T,)" if width == 1 else f"(T, {width})"
        raise DataError(f"data must be one series, of shape {expected}, not {values.shape}.")
    return values.reshape(-1, width), None if is_default(table.index) else table.index


def _are_alike(own: Any, simulated: Any) -> bool:
    """Tell whether the data's labels belong on the simulation's axis. Row numbers do not."""
    if holds_numbers(own) and holds_numbers(simulated):
        return bool(own.isin(simulated).all() or simulated.isin(own).all())
    kinds = ("datetime64", "date", "period")
    return all(index is not None and index.inferred_type in kinds for index in (own, simulated))
