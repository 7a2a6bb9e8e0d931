"""Columns are matched by name and rows by label, or they are refused."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import AR1, ar1_exact
from every_method import each, run, series
from timed_models import SLOPES, regression, regression_loglik

import thetastream as ts
from thetastream.errors import DataError, DataWarning

DAYS = pd.date_range("2023-01-01", periods=12)
RNG = np.random.default_rng(0)
Y = pd.DataFrame(RNG.standard_normal((12, 2)), DAYS, ["north", "south"])
U = pd.DataFrame(RNG.standard_normal((12, 2)), DAYS, ["price", "heat"])
EXACT = pytest.approx(regression_loglik(Y, U))
MODEL = regression()


def kalman():
    return ts.filters.Kalman(MODEL, SLOPES, backend="numpy")


def swapped(frame):
    return frame[frame.columns[::-1]]


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


def by_rows(convert):
    def feed(stream, y, u):
        for i in range(len(y)):
            stream.update(convert(y.iloc[i]), covariates=convert(u.iloc[i]))

    return feed


FEEDS = {
    "pandas": lambda s, y, u: s.extend(y, covariates=u),
    "polars": lambda s, y, u: s.extend(as_polars(y), covariates=as_polars(u)),
    "records": lambda s, y, u: s.extend(y.to_dict("records"), covariates=u.to_dict("records")),
    "iterable": lambda s, y, u: s.extend((row for _, row in y.iterrows()), covariates=u),
    "series rows": by_rows(lambda row: row),
    "dict rows": by_rows(dict),
    "one-row frames": by_rows(lambda row: row.to_frame().T),
}


@pytest.mark.parametrize("feed", FEEDS.values(), ids=FEEDS)
def test_columns_are_matched_by_name_also_through_a_checkpoint(feed, tmp_path):
    stream = kalman()
    feed(stream, Y[:4], U[:4])
    feed(stream, swapped(Y[4:6]), U[4:6])
    stream.extend(Y[6:8].to_numpy(), covariates=U[6:8].to_numpy())
    stream.save(tmp_path / "run.npz")
    stream = ts.load(tmp_path / "run.npz", MODEL)
    with pytest.raises(DataError, match=r"'cost', 'heat'.*'price', 'heat'"):
        feed(stream, Y[8:], U[8:].rename(columns={"price": "cost"}))
    feed(stream, swapped(Y[8:]), swapped(U[8:]))
    assert stream.result().loglik == EXACT


def test_names_outlast_plain_updates():
    model, params = ts.models.ParallelAR1(2), {"sigma_y": 1.0, "phi_1": 0.9, "phi_2": 0.0}
    params |= {"sigma_x_1": 1.0, "sigma_x_2": 2.0}
    stream, y = ts.filters.Kalman(model, params, backend="numpy"), pd.concat([Y] * 10).to_numpy()
    stream.extend(pd.DataFrame(y[:105], columns=Y.columns))
    for row in y[105:110]:
        stream.update(row)
    stream.extend(swapped(pd.DataFrame(y[110:], columns=Y.columns)))
    exact = ar1_exact(y[:, 0], 0.9, 1.0, 1.0)[0] + ar1_exact(y[:, 1], 0.0, 2.0, 1.0)[0]
    assert stream.result().loglik == pytest.approx(exact)


def test_default_column_names_go_by_position():
    stream = kalman()
    stream.extend(Y[:4], covariates=pl.DataFrame(U[:4].to_numpy()))
    stream.extend(pd.DataFrame(Y[4:8].to_numpy()), covariates=U[4:8])
    stream.extend(swapped(Y[8:]), covariates=swapped(U[8:]))
    assert stream.result().loglik == EXACT


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.to_period(), pd.Index(list("abcdefghijkl")), pd.Index(range(1990, 2002))],
    ids=lambda index: str(index.dtype),
)
def test_rows_are_aligned_by_label(index):
    y, u, times = Y.set_axis(index), U.set_axis(index), pd.Series(np.arange(12.0), index)
    assert kalman().run(y, covariates=u[::-1], times=times[::-1]).loglik == EXACT
    part = pytest.approx(regression_loglik(Y[3:], U[3:]))
    assert kalman().run(y.iloc[3:], covariates=u, times=times).loglik == part
    for data in ({"covariates": u.iloc[:-1]}, {"covariates": u, "times": times.iloc[:-1]}):
        with pytest.raises(DataError, match=r"differ from the observations'.*as an array"):
            kalman().run(y.iloc[1:], **data)


def test_dates_match_across_types_and_zones():
    zoned = DAYS.tz_localize("Asia/Tokyo")
    for own, other in [
        (DAYS, DAYS.date),
        (DAYS, DAYS.as_unit("s")),
        (zoned, zoned.tz_convert("UTC")),
    ]:
        assert kalman().run(Y.set_axis(own), covariates=U.set_axis(other)[::-1]).loglik == EXACT
    assert kalman().run(Y.to_numpy(), times=DAYS, covariates=U[::-1]).loglik == EXACT


def test_rows_without_comparable_labels_go_by_position():
    plain = U.reset_index(drop=True)
    for y, u in [(Y, plain), (Y.reset_index(drop=True), U), (Y.set_axis(range(50, 62)), plain)]:
        assert kalman().run(y, covariates=u).loglik == EXACT
    years = pd.Index(range(1990, 2002), name="year")
    for own, other in [(years, range(50, 62)), (np.arange(12) / 10, np.arange(12) * 0.1)]:
        assert kalman().run(Y.set_axis(own), covariates=U.set_axis(other)).loglik == EXACT
    with pytest.warns(DataWarning, match="shifted"):
        assert kalman().run(Y.set_axis(range(1, 13)), covariates=plain).loglik == EXACT
    with pytest.raises(DataError, match="another order"):
        kalman().run(Y.reset_index(drop=True), covariates=plain.sort_values("price"))


def product(*parts, names=None):
    return pd.MultiIndex.from_product(parts, names=names)


PANELS = {
    "unit, date": product(["a", "b"], DAYS[:6]),
    "date, unit": product(DAYS[:6], [1, 2]),
    "numbers": product([0, 1], range(6)),
    "year, firm": product(range(1990, 1996), ["a", "b"], names=["year", "firm"]),
    "one after the other": pd.MultiIndex.from_arrays([np.repeat(["a", "b"], 6), DAYS]),
    "tuples": product(["a", "b"], DAYS[:6]).to_flat_index(),
}
SINGLE = {
    "year, month": product([2020, 2021], range(1, 7), names=["year", "month"]),
    "unnamed quarters": product([2020, 2021, 2022], range(1, 5)),
    "another language": product([2020, 2021, 2022], range(1, 5), names=["Jahr", "Quartal"]),
    "date, hour": product(DAYS[:6], [0, 12], names=["date", "hour"]),
    "one unit": product(["a"], DAYS),
}


@pytest.mark.parametrize("index", PANELS.values(), ids=PANELS)
def test_several_series_are_never_read_as_one(index):
    y = pd.Series(series(12), index)
    for size in (12, 6, 1):
        stream = ts.filters.Kalman(ts.models.LinearGaussianAR1(), AR1, backend="numpy")
        with pytest.raises(DataError, match=r"several series"):  # noqa: PT012
            for start in range(0, 12, size):
                stream.extend(y.iloc[start : start + size])


@pytest.mark.parametrize("index", SINGLE.values(), ids=SINGLE)
def test_one_series_may_have_several_levels(index):
    y = pd.Series(series(12), index)
    for size in (12, 5, 1):
        stream = ts.filters.Kalman(ts.models.LinearGaussianAR1(), AR1, backend="numpy")
        for start in range(0, 12, size):
            stream.extend(y.iloc[start : start + size])
        assert stream.result().loglik == pytest.approx(ar1_exact(y.to_numpy(), **AR1)[0])


@each()
def test_every_method_refuses_a_panel(method, backend):
    with pytest.raises(DataError, match="several series"):
        run(method.build(backend), pd.Series(series(12), PANELS["unit, date"]))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "value",
    [datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 2), datetime.timedelta(1), "1.5"],
    ids=lambda value: type(value).__name__,
)
def test_a_column_that_holds_no_numbers_is_refused(frame, value):
    bad = frame({"good": [0.5] * 12, "bad": [value] * 12})
    for y, u, what in [(bad, U, "observation"), (Y, bad, "covariate")]:
        with pytest.raises(
            DataError, match=f"{what} at position 0 is (?!'0.5').*not a real number"
        ):
            kalman().run(y, covariates=u)
    with pytest.raises(DataError, match="not a real number"):
        kalman().run(iter(Y.to_numpy()), covariates=bad)


def test_polars_and_pandas_agree_on_nulls_and_booleans():
    y, u = {"north": [1, None, 3], "south": [0.5, 1.0, None]}, {"on": [True, False, True]}
    u["level"] = [1, 2, 3]
    exact = regression_loglik(np.array(list(y.values()), float).T, np.array(list(u.values())).T)
    for frame in (pl.DataFrame, lambda columns: pd.DataFrame(columns).convert_dtypes()):
        assert kalman().run(frame(y), covariates=frame(u)).loglik == pytest.approx(exact)
