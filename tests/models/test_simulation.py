"""Many series at once, and a simulation's frame and plot."""

import copy
import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense import AR1, COUPLED, coupled_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulators import FLOW, Flow, exact_flow

import thetastream as ts
from thetastream.models.simulation import Simulation

MODEL = ts.models.LinearGaussianAR1()
DATES = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-04", "2024-01-08"]).tz_localize("CET")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_many_series_are_independent_draws_of_the_model():
    drawn = Flow().simulate(FLOW, 6, n_series=300, seed=0)
    assert (drawn.x.shape, drawn.y.shape) == ((6, 2, 300), (6, 300))
    # Under the exact law, all the innovations are independent and standard normal.
    z = np.array([ts.residuals(exact_flow(), FLOW, y).z for y in drawn.y.T[:100]])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.pearsonr(z[1:].ravel(), z[:-1].ravel()).pvalue > 1e-3
    assert stats.kstest((drawn.y - drawn.x[:, 1]).ravel(), "norm").pvalue > 1e-3


def test_one_series_is_the_same_with_or_without_its_axis():
    options = {"seed": 0, "covariates": np.arange(5.0)}
    one, many = (coupled_model().simulate(COUPLED, 5, n_series=n, **options) for n in (None, 1))
    assert_array_equal(many.x, one.x[..., None])
    assert_array_equal(many.y, one.y[..., None])
    assert_array_equal(many.to_frame().loc[0], one.to_frame())


@pytest.mark.slow
def test_many_series_are_the_same_on_both_back_ends():
    a, b = (
        Flow().simulate(FLOW, 4, n_series=9000, times=DATES, seed=0, backend=name)
        for name in ("numpy", "numba")
    )
    assert_allclose(a.to_frame(), b.to_frame(), atol=1e-10)


def test_a_frame_of_many_series_is_indexed_by_series_and_time():
    drawn = Flow().simulate(FLOW, 4, n_series=2, times=DATES, seed=0)
    for same in (drawn, pickle.loads(pickle.dumps(drawn)), copy.deepcopy(drawn)):
        frame = same.to_frame()
        assert (list(frame), frame.index.names) == (["y", "rate", "total"], ["series", "time"])
        assert frame.loc[1].index.equals(DATES)
        assert_array_equal(frame.loc[1], np.column_stack([drawn.y[:, 1], drawn.x[..., 1]]))


def test_many_series_convert_to_a_panel():
    drawn = Flow().simulate(FLOW, 4, n_series=3, seed=0)
    kalman = ts.filters.Kalman(exact_flow(state_names=Flow.state_names), FLOW)
    units = kalman.run(ts.Panel(drawn.to_frame()["y"])).units
    assert_allclose(units[2].to_frame()["mean_total"], kalman.run(drawn.y[:, 2]).mean[:, 1])


def test_vectors_without_names_are_numbered():
    drawn = coupled_model().simulate(COUPLED, 3, n_series=3, covariates=np.ones(3), seed=0)
    frame = drawn.to_frame()
    assert list(frame) == ["y_0", "y_1", "y_2", "x_0", "x_1"]
    assert_array_equal(frame["y_2"].unstack("series"), drawn.y[:, 2])


@pytest.mark.parametrize(
    ("given", "index"),
    [
        ({}, pd.RangeIndex(4, name="step")),
        ({"times": [0.5, 1, 1, 4]}, pd.Index([0.5, 1, 1, 4], name="time")),
        ({"times": pd.Series([2, 3, 5, 9], name="day")}, pd.Index([2, 3, 5, 9], name="day")),
        ({"times": DATES.to_series()}, DATES.rename("time")),
        ({"covariates": pd.Series(0.0, DATES)}, DATES.rename("time")),
    ],
)
def test_a_frame_has_the_times_as_they_were_given(given, index):
    pd.testing.assert_index_equal(Flow().simulate(FLOW, 4, **given).to_frame().index, index)


def test_a_simulation_is_still_a_pair_of_arrays():
    made = Simulation(np.arange(3.0), y=np.ones(3))
    assert made.to_frame().to_dict("list") == {"y": [1, 1, 1], "x": [0, 1, 2]}
    drawn = Flow().simulate(FLOW, 3)
    assert list(vars(drawn)) == list(dataclasses.asdict(drawn)) == ["x", "y"]
    assert dataclasses.replace(drawn, y=made.y).y is made.y


def test_a_few_series_are_lines_and_many_are_bands():
    few, many = (MODEL.simulate(AR1, 4, n_series=n, seed=0) for n in (10, 1000))
    *lines, data = few.plot(data=[1, None, 2, 3]).lines
    assert_array_equal([line.get_ydata() for line in lines], few.y.T)
    assert_array_equal(data.get_ydata(), [1, np.nan, 2, 3])
    ax = many.plot(level=0.8)
    assert_allclose(ax.lines[0].get_ydata(), np.median(many.y, axis=1))
    heights = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(np.quantile(many.y, [0.1, 0.9], axis=1)))
    assert len(ax.lines) < 10


def test_data_lie_over_the_observations_at_their_own_dates():
    drawn, seen = Flow().simulate(FLOW, 4, times=DATES), pd.Series([1.0, 2.0], DATES[2:])
    state, observed = drawn.plot(["total", "y"], data=seen)
    assert [list(line.get_ydata()) for line in state.lines] == [list(drawn.x[:, 1])]
    assert list(observed.lines[1].get_xdata()) == list(DATES[2:])
    undated = MODEL.simulate(AR1, 2).plot(data=seen)
    assert list(undated.lines[0].get_xdata()) == list(DATES[2:])
    vector = coupled_model().simulate(COUPLED, 4, covariates=np.ones(4))
    data = np.arange(12.0).reshape(4, 3)
    assert_array_equal([ax.lines[1].get_ydata() for ax in vector.plot(data=data)], data.T)


def test_what_cannot_be_drawn_is_refused():
    class Exploding(Flow):
        @staticmethod
        def sample_initial(n, p, step, rng):
            return np.ones((2, n)) / (np.arange(n) != 2)

    drawn = Flow().simulate(FLOW, 4, n_series=3)
    for call, message in [
        (lambda: MODEL.simulate(AR1, 4, n_series=0), "n_series"),
        (lambda: Exploding().simulate(FLOW, 4, n_series=3), "step 0 of series 2"),
        (lambda: drawn.plot(data=np.ones(5)), "5 rows, but 4"),
        (lambda: drawn.plot(data=drawn.y), r"one series, of shape \(T,\)"),
        (lambda: drawn.plot("S"), "from y, rate, total"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
