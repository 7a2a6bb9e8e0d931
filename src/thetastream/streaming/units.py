"""Read a panel's units for one model."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Indices
from thetastream.data.batch import Batch, Cursor, join
from thetastream.data.indexes import holds_numbers
from thetastream.data.panel import Panel, in_unit, listed, parts_of
from thetastream.errors import DataError, DataWarning, NotEnoughDataError, warn
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.streaming.checkpoint.encoding import NotStorableError, encode
from thetastream.streaming.reader import REVIEWED_ROWS, read, review


class Units(NamedTuple):
    """A panel that has been checked. Each series has a row, and all have the same columns."""

    labels: tuple[Hashable, ...]
    series: tuple[Batch, ...]

    @property
    def size(self) -> int:
        """The number of rows in all."""
        return sum(data.size for data in self.series)

    @property
    def counts(self) -> Indices:
        """Each unit's number of observed rows."""
        return np.array([data.observed().sum() for data in self.series])

    def pooled(self) -> Batch:
        """Return the observations end to end, to count and compare them. It is no series."""
        y = np.concatenate([data.y for data in self.series])
        return Batch(y, np.empty((len(y), 0)), None, None)


def read_units(
    model: Model, panel: Panel, times: Any, covariates: Any, use: Callable[[Hashable], Use]
) -> Units:
    """Check every unit, and pass on the model's warnings. ``use`` takes a unit's label."""
    if times is not None or covariates is not None:
        raise DataError(
            "A Panel holds its own times and covariates: ts.Panel(units, times=, covariates=)."
        )
    series: list[Batch] = []
    cursor = Cursor()
    for label, unit in parts_of(panel).items():
        with in_unit(label):
            data = read(model, *unit, cursor, use(label))
            if not data.size:
                raise NotEnoughDataError("The series is empty. Leave the unit out.")
            if series:
                _check_alike(data, series[0], panel.units[0])
        series.append(join([data]))
        # Several columns are matched by name. A single one is often named after its unit.
        cursor = Cursor(
            columns=data.columns if data.y.ndim > 1 else None,
            covariate_columns=data.covariate_columns if data.covariates.shape[-1] > 1 else None,
            calendars=None if model.uneven_times else data.calendars or cursor.calendars,
        )
    units = Units(panel.units, tuple(series))
    warn_by_unit(_cautions(model, units))
    return units


def units_contents(units: Units) -> dict[str, Any]:
    """Return a panel as a checkpoint holds it. A label of an unusual type becomes its text."""
    labels = []
    for label in units.labels:
        try:
            encode(label, {})
            labels.append(label)
        except NotStorableError:
            labels.append(str(label))
    return {"labels": labels, "series": [data._asdict() for data in units.series]}


def units_from(contents: Mapping[str, Any]) -> Units:
    """Return the panel that ``units_contents`` described."""
    return Units(tuple(contents["labels"]), tuple(Batch(**data) for data in contents["series"]))


def warn_by_unit(warnings: Iterable[tuple[Hashable, str, Warning]]) -> None:
    """Issue each kind of warning once. They come as ``(label, kind, warning)``."""
    for warning in gathered(warnings).values():
        warn(warning)


def gathered(warnings: Iterable[tuple[Hashable, str, Warning]]) -> dict[str, Warning]:
    """Return the first warning of each kind, with its unit and any others that had one."""
    kinds: dict[str, dict[Hashable, Warning]] = {}
    for label, kind, warning in warnings:
        kinds.setdefault(kind, {})[label] = warning
    found = {}
    for kind, by_unit in kinds.items():
        first, *others = by_unit
        likewise = f" Likewise in {listed(others)}." * bool(others)
        found[kind] = type(by_unit[first])(f"In unit {first!r}: {by_unit[first]}{likewise}")
    return found


def _check_alike(data: Batch, first: Batch, label: Hashable) -> None:
    def kind(rows: Batch) -> str:
        inputs = "covariates" + " from a table" * (rows.covariates.ndim == 3)
        return f"observations of size {rows.y[0].size} and {rows.covariates.shape[-1]} {inputs}"

    if kind(data) != kind(first):
        raise DataError(
            f"It has {kind(data)}, but unit {label!r} has {kind(first)}. "
            "The units follow one model, so give them the same columns."
        )


def _cautions(model: Model, units: Units) -> Iterator[tuple[Hashable, str, Warning]]:
    fullest, step = units.counts.argmax(), None
    for i, (label, data) in enumerate(zip(*units)):
        # Among many short units, some would look odd by chance.
        if (i == fullest or data.size >= REVIEWED_ROWS) and (caution := review(model, data.y)):
            yield label, "review", caution
        if data.times is None and data.size > 1 and holds_numbers(data.labels):
            gaps = np.diff(np.asarray(data.labels, dtype=np.float64))
            step = gaps.min() if step is None else step
            if not np.allclose(gaps, step, rtol=0.2, atol=0.0):
                message = (
                    "The index has uneven gaps, but this model counts each row as one step. Add a "
                    "NaN row for each step that was skipped, or pass arrays if none was."
                )
                yield label, "gaps", DataWarning(message)
