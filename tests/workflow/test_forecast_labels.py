"""A forecast's rows get the right labels, times and covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from timed_models import SLOPES, Stopwatch, regression, regression_mean

import thetastream as ts
from thetastream.errors import DataError


def dates(freq, start="2023-03-01", periods=27, **options):
    return pd.date_range(start, periods=periods, freq=freq, name="when", **options)


def bare(index):
    return pd.DatetimeIndex(index, freq=None)


# The last three labels of each are the forecast's.
INDEXES = {
    "months": bare(dates("MS")),
    "two months": bare(dates("MS", periods=5)),
    "mid-months": bare(dates("MS") + pd.Timedelta(days=14)),
    "months with a hole": dates(pd.offsets.MonthEnd()).delete(5),
    "days with a hole": dates("D").delete(5),
    "trading days": dates("B", periods=25).delete(7),
    "clock change ahead": dates("D", tz="Europe/Paris"),
    "clock change behind": bare(dates("D", "2023-03-20", tz="Europe/Paris")).delete(3),
    "hours over a clock change": dates("h", "2023-03-25T01:00", tz="Europe/Paris"),
    "every third month": pd.period_range("2020-01", periods=30, freq="M")[::3],
    "two-month periods": pd.period_range("2020-01", periods=9, freq="2M"),
    "dates": pd.Index(dates("W").date),
    "durations": pd.to_timedelta(np.arange(9) * 90, "min"),
    "tenths": pd.Index(np.arange(33) / 10),
    "years": pd.Index(np.arange(1990, 2030, 5), name="year"),
    "default": pd.RangeIndex(4),
    "one unit": pd.MultiIndex.from_product([["a"], dates("W")]),
    "year, month": pd.MultiIndex.from_product([[2020, 2021], range(1, 13)])[:17],
}


def level(y, horizon=3, **options):
    params = {"sigma_x": 1, "sigma_y": 1}
    return ts.forecast(ts.models.LocalLevel(), params, y, horizon, backend="numpy", **options)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_is_carried_forward(index):
    found = level(pd.Series(1.0, index[:-3])).index
    assert (list(found), found.names) == (list(index[-3:]), index.names)
    assert getattr(found, "tz", None) == getattr(index, "tz", None)


def test_an_index_without_a_step_is_not():
    for index in (
        dates("D")[[0, 1, 4, 9, 11, 20]],
        pd.Index([0.1, 0.5, 2.0]),
        pd.Index(["a", "b"]),
    ):
        assert level(pd.Series(1.0, index)).index is None


def test_dates_given_as_times_are_carried_forward():
    months = dates("MS")
    for times in (months[:-3], pl.Series(months[:-3].to_numpy()), months[:-3].to_numpy()):
        assert list(level(np.ones(24), times=times).index) == list(months[-3:])


def elapsed(y, horizon=2, **options):
    return ts.forecast(
        Stopwatch(), {"a": 0.0}, y, horizon, n_particles=2, backend="numpy", **options
    )


def test_a_model_that_honours_dt_goes_to_the_dates_of_its_labels():
    weeks, later = dates("W", periods=5), pd.to_datetime(["2023-04-01", "2023-05-01"])
    y = pd.Series(0.0, weeks[:3])
    for result, index in [
        (elapsed(y), weeks[3:]),
        (elapsed(y, future_times=later), later),
        (elapsed(y, times=y.index, future_times=list(later.date)), later),
        (elapsed(y.to_numpy(), times=y.index, future_times=later), later),
        (elapsed(y, covariates=y, future_covariates=pd.Series(0.0, later)), later),
    ]:
        assert list(pd.to_datetime(result.index)) == list(index)
        assert_allclose(result.mean, (index - weeks[0]).days)
    with pytest.raises(DataError, match="give future_times"):
        elapsed(pd.Series(0.0, weeks[[0, 1, 4]]))
    with pytest.raises(DataError, match="give future_times"):  # the dates are not the model's times
        elapsed(y, times=[0, 1, 2], covariates=y, future_covariates=pd.Series(0.0, later))
    with pytest.raises(DataError, match="future_times are dates"):
        elapsed(y, times=[0, 1, 2], future_times=later)
    result = elapsed(pd.Series(np.zeros(3)), future_times=[4, 9])
    assert list(result.index) == list(result.mean) == [4, 9]


U = pd.DataFrame(np.random.default_rng(0).standard_normal((13, 2)), columns=["price", "heat"])


def ahead(past, future, y=None):
    y = pd.DataFrame(np.ones((10, 2)), past.index) if y is None else y
    options = {"covariates": past, "future_covariates": future, "backend": "numpy"}
    return ts.forecast(regression(), SLOPES, y, 3, **options)


@pytest.mark.parametrize("index", [dates("D", periods=13), U.index, U.index + 1990], ids=str)
def test_future_covariates_are_matched_by_name_and_label(index):
    u = U.set_axis(index)
    past, future = u.iloc[:10], u.iloc[10:]
    for same in (future[::-1], future[["heat", "price"]], future.reset_index(drop=True), u[::-1]):
        for y in (None, np.ones((10, 2))):
            assert_allclose(ahead(past, same, y).mean, regression_mean(future))
    for wrong in (u.iloc[1:4], u.iloc[9:12], future.rename(columns={"heat": "rain"})):
        with pytest.raises(DataError, match="covariates"):
            ahead(past, wrong)


def test_future_covariates_may_tell_of_a_holiday_but_not_skip_a_day():
    u = U.set_axis(dates("B", periods=14).delete(11))
    assert ahead(u[:10], u[10:]).index.equals(u.index[10:])
    u = U.set_axis(dates("D", periods=14).delete(11))
    with pytest.raises(DataError, match="dates differ"):
        ahead(u[:10], u[10:])
