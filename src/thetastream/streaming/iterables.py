"""Read checked blocks of rows from an iterable, which cannot be rewound."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from thetastream.data.batch import Batch, Cursor, join
from thetastream.data.interpolated import Interpolated
from thetastream.data.tables import as_table
from thetastream.errors import DataError
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.streaming.reader import read_one

_BLOCK = 512
_END = object()


def read_iterable(
    model: Model,
    y: Iterable[Any],
    times: Any,
    covariates: Any,
    cursor: Cursor,
    use: Use,
    take: Callable[[Batch], None],
) -> None:
    """Hand ``take`` the items in blocks. None is drawn past a bad one, or lost before it."""
    in_support = getattr(model, "in_support", None)
    rows: list[Batch] = []
    numbers: list[float] = []  # plain floats after the rows, which need no full check each

    def gather() -> None:
        nonlocal cursor
        if numbers:
            rows.append(Batch(np.array(numbers), np.empty((len(numbers), 0)), None, None))
            numbers.clear()
            cursor = cursor.after(rows[-1])

    def hand_over() -> None:
        gather()
        if rows:
            block = join(rows)
            rows.clear()
            take(block)

    items = _aligned(y, times, covariates, model.uneven_times and times is None)
    is_plain = False
    try:
        for value, time, inputs in items:
            if (
                is_plain
                and isinstance(value, float)
                and not math.isinf(value)
                and (in_support is None or in_support(np.array([value]))[0])
            ):
                numbers.append(value)
            else:
                gather()
                # Copied, because an iterable may yield the same array again with new values.
                rows.append(join([read_one(model, value, time, inputs, cursor, use)]))
                cursor = cursor.after(rows[-1])
                is_plain = cursor.shape == () and rows[-1].times is None and covariates is None
            if len(rows) + len(numbers) >= _BLOCK:
                hand_over()
    finally:
        hand_over()


def _aligned(
    y: Iterable[Any], times: Any, covariates: Any, keep_index: bool
) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each observation of an iterable with its time and covariates."""
    extras = {
        "times": itertools.repeat(None) if times is None else iter(as_table(times, "time").values),
        "covariates": _rows(covariates, keep_index),
    }
    count = 0
    for count, value in enumerate(y, 1):
        row = {name: next(source, _END) for name, source in extras.items()}
        for name, item in row.items():
            if item is _END:
                raise DataError(f"{name} ended after {count - 1} rows, before the observations.")
        yield value, row["times"], row["covariates"]
    for name, given in (("times", times), ("covariates", covariates)):
        if hasattr(given, "__len__") and len(given) != count:
            raise DataError(f"{name} has {len(given)} rows, but there were {count} observations.")


def _rows(covariates: Any, keep_index: bool) -> Iterator[Any]:
    if isinstance(covariates, Interpolated | None):
        return itertools.repeat(covariates)
    if not hasattr(covariates, "__array__"):
        return (row for row in covariates)
    table = as_table(covariates, "covariate")
    values, index = np.asanyarray(table.values), table.index if keep_index else None
    return (
        table._replace(values=values[i : i + 1], index=None if index is None else index[i : i + 1])
        for i in range(len(values))
    )
