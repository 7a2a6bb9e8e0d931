"""A panel is made from a mapping or a frame, and read unit by unit."""

import numpy as np
import pandas as pd
import pytest
from every_method import METHODS
from panel_cases import AR1, ar1_units, dense_loglik
from timed_models import SLOPES, Reverting, regression, regression_loglik, reverting_loglik

import thetastream as ts
from thetastream.errors import DataError, DataWarning

PARAMS = {"phi": 0.7, "sigma_x": 1.1, "sigma_y": 0.6}
UNITS = ar1_units([6, 1, 4], 0)


def loglik(panel, model=AR1, params=PARAMS):
    return ts.filters.Kalman(model, params, backend="numpy").run(panel).loglik


def long(units, **options):
    parts = {label: pd.Series(y, **options) for label, y in units.items()}
    return pd.concat(parts, names=["town", "week"])


def test_a_frame_in_any_order_is_the_mapping():
    shuffled = long(UNITS).sample(frac=1, random_state=0)
    for data in (UNITS, shuffled, shuffled.to_frame(), {u: iter(y) for u, y in UNITS.items()}):
        panel = ts.Panel(data)
        assert sorted(panel) == list(UNITS)
        assert loglik(panel) == pytest.approx(dense_loglik(UNITS, PARAMS))


def test_covariates_come_by_unit_by_column_or_for_all():
    rng = np.random.default_rng(0)
    y = {unit: rng.normal(size=(5, 2)) for unit in (3, 7)}
    u = {unit: pd.DataFrame(rng.normal(size=(5, 2)), columns=["a", "b"]) for unit in y}
    exact = sum(regression_loglik(y[unit], u[unit].to_numpy()) for unit in y)
    frame = pd.concat({unit: u[unit].assign(y=y[unit][:, 0], z=y[unit][:, 1]) for unit in y})
    for panel in (
        ts.Panel(y, covariates={7: u[7][["b", "a"]], 3: u[3]}),
        ts.Panel(frame, covariates=["a", "b"]),
        ts.Panel(frame[["y", "z"]], covariates=frame[["a", "b"]].iloc[::-1]),
    ):
        assert loglik(panel, regression(), SLOPES) == pytest.approx(exact)
    same = sum(regression_loglik(y[unit], u[3].to_numpy()) for unit in y)
    for inputs in (u[3], ts.Interpolated(np.arange(5), u[3])):
        assert loglik(ts.Panel(y, covariates=inputs), regression(), SLOPES) == pytest.approx(same)


def test_times_come_by_unit_or_from_the_index():
    times = {u: np.cumsum(np.linspace(0.3, 2.0, len(y))) + len(y) for u, y in UNITS.items()}
    exact = sum(reverting_loglik(UNITS[u], times[u], **PARAMS) for u in UNITS)
    frame = pd.concat({u: pd.Series(UNITS[u], times[u]) for u in UNITS})
    for panel in (ts.Panel(UNITS, times=times), ts.Panel(frame)):
        assert ts.filters.Grid(Reverting(), PARAMS).run(panel).loglik == pytest.approx(exact)


def test_a_skipped_step_is_not_passed_over_in_silence():
    with pytest.warns(DataWarning, match="In unit 'u2': The index has uneven gaps"):
        loglik(ts.Panel(long(UNITS).drop(("u2", 2))))
    with pytest.raises(DataError, match=r"In unit 'b'.*evenly spaced, 1 apart"):
        loglik(ts.Panel({"a": [1, 2], "b": [1, 2]}, times={"a": [0, 1], "b": [0, 2]}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Panel({}), "at least one unit"),
        (lambda: ts.Panel([[1.0, 2.0]]), r"dict\(enumerate"),
        (lambda: ts.Panel(pd.DataFrame({"a": [1.0]})), r"set_index.*dict\(frame\)"),
        (lambda: ts.Panel({1: [0.0], "1": [0.0]}), "written alike"),
        (lambda: ts.Panel(long(UNITS).swaplevel()), "swaplevel"),
        (lambda: ts.Panel(long(UNITS).to_frame("y"), covariates="x"), "covariates names 'x'"),
        (lambda: ts.Panel(UNITS, times={"u0": [0]}), "nothing for 'u1', 'u2'"),
        (lambda: loglik(ts.Panel({**UNITS, "Hull": [0, np.inf]})), "unit 'Hull'.*position 1"),
        (lambda: loglik(ts.Panel({**UNITS, ("a", 2): ["1,2"]})), r"unit \('a', 2\).*'1,2'"),
        (lambda: loglik(ts.Panel({**UNITS, "Hull": []})), "unit 'Hull'.*empty"),
        (lambda: ts.fit(AR1, ts.Panel(UNITS), times=[0]), "holds its own times"),
        (lambda: ts.fit(AR1, long(UNITS)), r"ts\.Panel\(data\)"),
        (lambda: loglik(long({2001: [1, 2], 2002: [3, 4]}).rename_axis(["id", "t"])), "several"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(DataError, match=message):
        make()


def test_units_must_have_the_same_columns():
    class Any(Reverting):
        n_covariates = None

    panel = ts.Panel({"a": [1.0], "b": [1.0]}, covariates={"a": [[1, 2]], "b": [1]})
    with pytest.raises(DataError, match=r"In unit 'b'.*1 covariates, but unit 'a'.*2 covariates"):
        ts.filters.Bootstrap(Any(), PARAMS).run(panel)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_method_for_one_series_refuses_a_panel_by_name(method):
    built, panel = method.build("numpy"), ts.Panel(UNITS)
    takes = {"fit"} if isinstance(built, ts.estimators.IF2) else set()
    for name in {"fit", "extend", "update", "smooth"} & set(dir(built)) - takes:
        with pytest.raises(DataError, match=f"{type(built).__name__}.{name} takes one.*ts.fit"):
            getattr(built, name)(panel)


def test_a_task_for_one_series_refuses_a_panel_by_name():
    panel = ts.Panel(UNITS)
    for task in (ts.smooth, ts.residuals):
        with pytest.raises(DataError, match=f"{task.__name__} takes one series"):
            task(AR1, PARAMS, panel)
    with pytest.raises(DataError, match='method="online" takes one series'):
        ts.fit(AR1, panel, method="online")
