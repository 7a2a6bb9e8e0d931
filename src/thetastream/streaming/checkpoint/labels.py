"""Take a pandas index apart into plain values and put it together again, for checkpoints."""

import datetime
import importlib.util
import sys
import zoneinfo
from typing import Any

import numpy as np

from thetastream._optional import optional_import

# Labels of these types are stored as ISO text, in an index of Python objects.
_ISO = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def take_apart(index: Any) -> dict[str, Any]:
    """Describe an index by arrays, lists and text. Labels of an unusual type become text."""
    return {"name": _plain(index.name), **_values(index)}


def _values(index: Any) -> dict[str, Any]:
    kind = type(index).__name__
    if kind == "MultiIndex":
        levels = [take_apart(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"kind": "multi", "values": levels}
    if kind == "RangeIndex":
        return {"kind": "range", "values": [index.start, index.stop, index.step]}
    if kind == "PeriodIndex":
        return {"kind": "period", "values": index.asi8, "freq": index.freqstr}
    if kind == "CategoricalIndex":
        own = {"categories": take_apart(index.categories), "ordered": bool(index.ordered)}
        return {"kind": "categorical", "values": index.codes, **own}
    if kind == "IntervalIndex":
        ends = [take_apart(index.left), take_apart(index.right)]
        return {"kind": "interval", "values": ends, "closed": index.closed}
    if kind in ("DatetimeIndex", "TimedeltaIndex"):
        offset = {"offset": index.freq and _offset_parts(index.freq)}
        if getattr(index, "tz", None) is None:
            return {"kind": "plain", "values": index.to_numpy(), **offset}
        values = index.tz_convert(None).to_numpy()
        return {"kind": "zoned", "values": values, **_zone_parts(index.tz), **offset}
    if index.inferred_type == "date":
        return {"kind": "date", "values": index.to_numpy().astype("datetime64[D]")}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub":
        return {"kind": "plain", "values": index.to_numpy()}
    return {"kind": "plain", "values": [_plain(v) for v in index], "dtype": str(index.dtype)}


def put_together(parts: dict[str, Any]) -> Any:
    """Return the index that ``take_apart`` described."""
    pandas = optional_import("pandas", "examples")
    kind, values, dtype = parts["kind"], parts["values"], None
    if kind == "multi":
        return pandas.MultiIndex.from_arrays([put_together(level) for level in values])
    if kind == "range":
        values = pandas.RangeIndex(*values)
    elif kind == "period":
        values = pandas.arrays.PeriodArray(values, dtype=pandas.PeriodDtype(parts["freq"]))
    elif kind == "categorical":
        categories = put_together(parts["categories"])
        values = pandas.Categorical.from_codes(values, categories, parts["ordered"])
    elif kind == "interval":
        values = pandas.IntervalIndex.from_arrays(*map(put_together, values), parts["closed"])
    elif kind == "zoned":
        values = pandas.DatetimeIndex(values, tz="UTC").tz_convert(_zone(parts))
    elif kind == "date":
        values = np.asarray(values).astype(object)
    elif isinstance(values, list):
        values, dtype = [_label(value) for value in values], parts.get("dtype")
        dtype = None if dtype == "str" or "pyarrow" in str(dtype) else dtype
    index = pandas.Index(values, dtype, name=_label(parts["name"]), tupleize_cols=False)
    if parts.get("offset"):
        index = type(index)(index, freq=_offset(*parts["offset"]))
    return index


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, int | float | str | None):
        return label
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if sys.modules["pandas"].isna(label) is True:
        return None
    for name, kind in _ISO.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}  # type: ignore[attr-defined]
    return str(label)


def _label(plain: Any) -> Any:
    if isinstance(plain, dict):
        ((name, text),) = plain.items()
        return _ISO[name].fromisoformat(text)  # type: ignore[attr-defined]
    return tuple(map(_label, plain)) if isinstance(plain, tuple) else plain


def _zone_parts(zone: Any) -> dict[str, Any]:
    """Name a time zone and its library, since pandas tells equal zones of two libraries apart."""
    library = type(zone).__module__.partition(".")[0]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and (offset := zone.utcoffset(None)) is not None:
        return {"zone": offset.total_seconds(), "library": library}
    name = name or str(zone).removeprefix("tzfile('").removesuffix("')").split("zoneinfo/")[-1]
    return {"zone": name, "library": library}


def _zone(parts: dict[str, Any]) -> Any:
    zone, library = parts["zone"], parts.get("library")
    if not isinstance(zone, str):
        return datetime.timezone(datetime.timedelta(seconds=zone))
    if library == "dateutil":
        return "tzlocal()" if zone == "tzlocal()" else f"dateutil/{zone}"
    if library == "pytz" and importlib.util.find_spec("pytz"):
        return importlib.import_module("pytz").timezone(zone)
    return zoneinfo.ZoneInfo(zone) if library == "zoneinfo" else zone


def _offset_parts(offset: Any) -> list[Any] | None:
    """Describe a frequency by its class, since its name leaves out holidays and opening hours."""
    name, keywords = type(offset).__name__, dict(offset.kwds)
    keywords.pop("calendar", None)
    if "holidays" in keywords:
        keywords["holidays"] = tuple(map(str, keywords["holidays"]))
    if not keywords.get("offset", True):
        del keywords["offset"]
    stored = {key: _plain(value) for key, value in keywords.items()}
    parts: list[Any] = [name, offset.n, offset.normalize, stored]
    try:
        return parts if _offset(*parts) == offset else None
    except (AttributeError, TypeError, ValueError):
        return None


def _offset(name: str, n: int, normalize: bool, keywords: dict[str, Any]) -> Any:
    offsets = optional_import("pandas", "examples").offsets
    kind = getattr(offsets, name)
    if not issubclass(kind, offsets.BaseOffset):
        raise TypeError(f"{name!r} is not a frequency")
    return kind(n, normalize=normalize, **{key: _label(value) for key, value in keywords.items()})
