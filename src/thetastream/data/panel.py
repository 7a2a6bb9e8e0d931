"""Several independent series, each with a label."""

import contextlib
import sys
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from thetastream._origins import package_of
from thetastream.data.indexes import holds_dates, holds_numbers, is_time, levels
from thetastream.data.tables import is_instance
from thetastream.errors import DataError, FilterError, ModelError, ParameterError


class Unit(NamedTuple):
    """One series as the user gave it. It is checked when a model reads it."""

    y: Any
    times: Any
    covariates: Any


class Panel:
    """Independent series, called units, that follow one model. Pass it in place of ``y``.

    The filters' ``run``, ``ts.fit``, ``ts.profile`` and ``IF2`` take one. Units may differ in
    length, and each starts afresh from the model's initial law. A parameter's value in one unit is
    named as ``"rho[Hull]"``. ``panel[label]`` is a unit's series.

    Parameters
    ----------
    units
        A mapping from each unit's label to its series. Or a pandas frame or Series indexed by
        (unit, time), whose rows may come in any order.
    times, covariates
        As for one series: one value for all the units, or a mapping by unit, or a frame indexed by
        (unit, time). If ``units`` is a frame, they may name its columns instead.

    Examples
    --------
    >>> import thetastream as ts
    >>> panel = ts.Panel({"London": [0.3, 1.1, 0.8], "Hull": [-0.4, None]})
    >>> params = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 0.5, "sigma_y[Hull]": 2.0}
    >>> result = ts.filters.Kalman(ts.models.LinearGaussianAR1(), params).run(panel)
    >>> round(result.loglik, 3), round(result.units["Hull"].loglik, 3)
    (-5.459, -1.771)
    """

    def __init__(self, units: Any, *, times: Any = None, covariates: Any = None) -> None:
        if _is_long(units):
            units, times = _taken_out(units, times, "times")
            units, covariates = _taken_out(units, covariates, "covariates")
            units = _split(units)
        elif not isinstance(units, Mapping):
            raise DataError(
                "A Panel takes a mapping from each unit's label to its series, or a pandas frame "
                f"indexed by (unit, time), not this {type(units).__name__}. "
                + (
                    "For a column of labels, use set_index([unit, time]); for a column for each "
                    "unit, pass dict(frame)."
                    if is_instance(units, "pandas", "DataFrame")
                    else "To number a list of series, pass dict(enumerate(series))."
                )
            )
        labels = [label.item() if isinstance(label, np.str_) else label for label in units]
        labels = [int(label) if isinstance(label, np.integer) else label for label in labels]
        _check_labels(labels)
        parts = (
            map(_kept, units.values()),
            _for_each(labels, times, "times"),
            _for_each(labels, covariates, "covariates"),
        )
        self._units = dict(zip(labels, map(Unit, *parts)))

    @property
    def units(self) -> tuple[Hashable, ...]:
        """The units' labels, in order."""
        return tuple(self._units)

    def __len__(self) -> int:
        return len(self._units)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._units)

    def __getitem__(self, label: Hashable) -> Any:
        return self._units[label].y

    def __repr__(self) -> str:
        return f"<Panel of {len(self)} unit{'s' * (len(self) > 1)}: {listed(self.units)}>"

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        # Every method that reads one series comes here, so none can take a panel for one.
        refuse_panel(_method_called())


def parts_of(panel: Panel) -> Mapping[Hashable, Unit]:
    """Return each unit's series, times and covariates."""
    return panel._units


def refuse_panel(method: str) -> NoReturn:
    """Raise the error of a method that takes only one series."""
    raise DataError(
        f"{method} takes one series, not a Panel. A Panel goes to ts.fit, ts.profile, "
        "ts.estimators.IF2(...).fit, or the run of a filter at given parameters, such as "
        "ts.filters.Bootstrap. For one unit, pass panel[label]."
    )


def _method_called() -> str:
    """Return the name of the function or method of this package that the user has called."""
    name, frame = "This function", sys._getframe(2)
    while package_of(frame.f_globals.get("__name__", "")) in ("thetastream", "numpy"):
        owner = frame.f_locals.get("self")
        name = f"{type(owner).__name__}." * (owner is not None) + frame.f_code.co_name
        if frame.f_back is None:
            break
        frame = frame.f_back
    return name


@contextlib.contextmanager
def in_unit(label: Hashable) -> Iterator[None]:
    """Make any error name the unit, in its text and as its attribute ``unit``."""
    try:
        yield
    except Exception as error:
        if isinstance(error, DataError | FilterError | ModelError | ParameterError):
            error.args = (f"In unit {label!r}: {error}",)
        else:
            error.add_note(f"This was in unit {label!r}.")
        error.unit = label  # type: ignore[attr-defined]
        raise


def listed(labels: Any, most: int = 5) -> str:
    """Return the first few of some labels, as text for a message."""
    labels = list(labels)
    rest = f" and {len(labels) - most} more" * (len(labels) > most)
    return ", ".join(map(repr, labels[:most])) + rest


def _check_labels(labels: list[Hashable]) -> None:
    if not labels:
        raise DataError("A Panel needs at least one unit.")
    seen: dict[str, Hashable] = {}
    for label in labels:
        if (other := seen.setdefault(str(label), label)) is not label:
            raise DataError(
                f"The units {other!r} and {label!r} are written alike, so a name such as "
                f"'rho[{label}]' could mean either. Give them other labels."
            )


def _kept(value: Any) -> Any:
    return list(value) if isinstance(value, Iterator) else value


def _for_each(labels: list[Hashable], given: Any, what: str) -> list[Any]:
    """Return the times or the covariates of each unit."""
    if _is_long(given) and not is_time(levels(given.index)[0]):
        given = _split(given)
    if not isinstance(given, Mapping):
        return [_kept(given)] * len(labels)
    if absent := [label for label in labels if label not in given]:
        raise DataError(
            f"{what} is given by unit, and has nothing for {listed(absent)}; it has "
            f"{listed(given)}."
        )
    return [_kept(given[label]) for label in labels]


def _is_long(data: Any) -> bool:
    is_pandas = is_instance(data, "pandas", "DataFrame") or is_instance(data, "pandas", "Series")
    return is_pandas and len(data) > 0 and len(levels(data.index)) > 1


def _taken_out(frame: Any, given: Any, what: str) -> tuple[Any, Any]:
    """Return a frame without the columns that ``given`` names, and those; or both as they are."""
    names = [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        return frame, given
    columns = list(getattr(frame, "columns", ()))
    if absent := [name for name in names if name not in columns]:
        raise DataError(f"{what} names {listed(absent)}, but the columns are {columns}.")
    if set(names) == set(columns):
        raise DataError(f"{what} names every column that is left, so none holds the observations.")
    return frame.drop(columns=list(names)), frame[given if isinstance(given, str) else list(names)]


def _split(frame: Any) -> dict[Hashable, Any]:
    """Return each unit's rows, labelled by the rest of the index and in the order of time."""
    pandas, (outer, *inner) = sys.modules["pandas"], levels(frame.index)
    if is_time(outer) and (holds_dates(outer) or not is_time(inner[-1])):
        names = ", ".join(str(level.name or level.inferred_type) for level in (outer, *inner))
        raise DataError(
            f"A Panel's index is (unit, time), and ({names}) seems to start with the time. Call "
            "swaplevel() first. If those are the units, pass a mapping from each to its series."
        )
    codes, labels = pandas.factorize(outer)
    if (codes < 0).any():
        raise DataError(f"The row at position {int(codes.argmin())} has no unit's label.")
    is_ordered = all(holds_dates(level) or holds_numbers(level) for level in inner)
    ranks = [pandas.factorize(level, sort=True)[0] for level in inner[::-1] if is_ordered]
    index = inner[0] if len(inner) == 1 else pandas.MultiIndex.from_arrays(inner)
    frame = frame.set_axis(index).iloc[np.lexsort([*ranks, codes])]
    ends = np.cumsum(np.bincount(codes)).tolist()
    return {label: frame.iloc[a:b] for label, a, b in zip(labels.tolist(), [0, *ends], ends)}
