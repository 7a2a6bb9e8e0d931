"""An index comes out of a checkpoint as it went in."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest

import thetastream as ts


def dates(freq="D", **options):
    return pd.date_range("2023-03-22", periods=8, freq=freq, **options)


INDEXES = {
    "zoneinfo": dates(tz="Europe/Paris", name="day"),
    "offset": dates(tz=datetime.timezone(datetime.timedelta(hours=5.5))),
    "utc": dates(tz="UTC"),
    "seconds": dates("MS", unit="s"),
    "holidays": dates(pd.offsets.CDay(holidays=["2023-03-24"])),
    "opening hours": dates(pd.offsets.BusinessHour(start="10:00", end="12:00")),
    "relative": dates(pd.DateOffset(months=2)),
    "weeks": dates("W-TUE", name=("a", 1)),
    "periods": pd.period_range("2020", periods=8, freq="2Q-MAR"),
    "durations": pd.timedelta_range("1h", periods=8, freq="90min"),
    "range": pd.RangeIndex(10, 50, 5, name="n"),
    "int32": pd.Index(np.arange(8), dtype="int32"),
    "nullable": pd.Index(np.arange(8), dtype="Int64"),
    "objects": pd.Index(list("abcdefgh"), dtype=object),
    "text": pd.Index(list("abcdefgh")),
    "categories": pd.CategoricalIndex(list("abcdefgh"), list("hgfedcbaz"), ordered=True),
    "intervals": pd.interval_range(0, 8, closed="left"),
    "times of day": pd.Index(dates("h").time),
    "datetime objects": pd.Index(dates().to_pydatetime(), dtype=object),
    "levels": pd.MultiIndex.from_product([["a"], dates(tz="Asia/Tokyo")], names=["unit", "day"]),
}
with contextlib.suppress(AttributeError):  # pandas 2.1 cannot read the newer zone files this way
    INDEXES["dateutil"] = dates(tz="dateutil/Europe/Paris")


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_keeps_its_type_name_frequency_and_zone(index, tmp_path):
    y = pd.Series(np.sin(np.arange(8)), index)
    kalman = ts.filters.Kalman(ts.models.LocalLevel(), {"sigma_x": 1, "sigma_y": 1})
    kalman.extend(y.iloc[:5])
    kalman.save(tmp_path / "run.npz")
    resumed = ts.load(tmp_path / "run.npz")
    for _ in range(2):
        found, expected = resumed.result().index, kalman.result().index
        pd.testing.assert_index_equal(found, expected, exact=True)
        for name in ("freq", "tz"):
            assert getattr(found, name, None) == getattr(expected, name, None)
        if len(found) < 8:
            resumed.extend(y.iloc[5:])
            kalman.extend(y.iloc[5:])
    pd.testing.assert_index_equal(found, index, exact=True)
