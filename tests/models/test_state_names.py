"""A model's ``state_names`` label whatever shows its states, and change nothing else."""

import enum
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense import AR1
from every_method import METHODS, Method, series
from numpy.testing import assert_allclose, assert_array_equal
from simulators import FLOW, Flow, exact_flow

import thetastream as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
Y = series(70)


class Named(ts.models.LinearGaussianAR1):
    state_names = ("level",)


def flow_named(names):
    return type("Own", (Flow,), {"state_names": names, "accumulators": (1,)})()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("method", [m for m in METHODS if m.streams and m.is_prompt], ids=str)
def test_every_method_with_a_state_names_it(method):
    stream = method.build(model=Named())
    stream.extend(Y)
    result = pickle.loads(pickle.dumps(stream.result()))
    frame, prefix = result.to_frame(), "state_" * method.estimates
    assert_array_equal(frame[f"{prefix}mean_level"], result.mean)
    assert_array_equal(frame[f"{prefix}var_level"], result.var)
    assert stream.state["level"] == tuple(stream.state)
    assert "state_mean_level" in stream.predict(n_draws=10).to_frame()


def test_names_follow_the_rows_of_a_vector_state():
    stream = ts.filters.Bootstrap(Flow(), FLOW, n_particles=100, seed=0)
    filtered, smoothed = stream.run(Y[:9]), ts.smooth(Flow(), FLOW, Y[:9], seed=0)
    for result in (filtered, smoothed):
        frame = result.to_frame()
        assert_array_equal(frame[["mean_rate", "mean_total"]], result.mean)
        assert_array_equal(frame[["var_rate", "var_total"]], result.var)
    assert_array_equal(filtered.plot("total").lines[0].get_ydata(), filtered.mean[:, 1])
    assert [ax.get_ylabel() for ax in smoothed.plot(["total", 0])] == ["total", "rate"]

    ahead = ts.forecast(Flow(), FLOW, Y[:9], 3, n_particles=100, seed=0)
    assert list(ahead.to_frame())[:4] == ["mean", "var", "lower", "upper"]
    assert_array_equal(ahead.to_frame()["state_var_total"], ahead.state_var[:, 1])
    assert_array_equal(ahead.plot("rate").lines[0].get_ydata(), ahead.state_mean[:, 0])
    for result in (filtered, ahead):
        with pytest.raises(ValueError, match="among the states rate, total"):
            result.plot("S")

    mean, var = state = pickle.loads(pickle.dumps(stream.state))
    assert_allclose(mean, filtered.mean[-1])
    assert tuple(state.to_frame().loc["total"]) == state["total"] == (mean[1], var[1])
    with pytest.raises(KeyError, match="rate"):
        state["S"]


def test_exact_and_backward_smoothers_name_their_states():
    for engine in ("kalman", "particles"):
        assert "mean_level" in ts.smooth(Named(), AR1, Y[:5], engine=engine).to_frame()
    assert ts.filters.PairwiseKalman(Named(), AR1).smooth(Y[:3]).state_names == ("level",)


def test_names_survive_a_checkpoint(tmp_path):
    model = exact_flow(state_names=("rate", "total"))
    stream = ts.filters.Kalman(pickle.loads(pickle.dumps(model)), FLOW)
    stream.extend(Y[:5])
    stream.save(tmp_path / "run.npz")
    frame = ts.load(tmp_path / "run.npz", model=model).result().to_frame()
    assert_array_equal(frame["mean_total"], stream.result().mean[:, 1])


@pytest.mark.parametrize("names", [(), None, lambda self: ["a", "b"]])
def test_a_model_without_names_keeps_its_columns(names):
    frame = ts.filters.Bootstrap(flow_named(names), FLOW, n_particles=10).run(Y[:2]).to_frame()
    assert list(frame) == ["mean_0", "mean_1", "var_0", "var_1", "loglik_term", "ess"]


def test_names_of_regimes_are_not_taken_for_those_of_rows():
    class Confused(Named):
        state_names = ("calm", "wild")

    class Switching(Confused):
        @staticmethod
        def sample_initial(n, p, step, rng):
            return rng.integers(2, size=n)

    stream = ts.filters.Bootstrap(Switching(), AR1, n_particles=10)
    assert list(stream.run(Y[:2]).to_frame())[:2] == ["mean", "var"]
    assert stream.state.state_names == stream.predict().state_names == ()
    assert list(Switching().simulate(AR1, 2).to_frame()) == ["y", "x"]
    with pytest.raises(ts.errors.ModelError, match="has 1 row"):
        Confused().simulate(AR1, 2)


def test_an_estimate_without_names_keeps_its_columns():
    assert list(Method(ts.estimators.OnlineMLE).result(Y).to_frame()) == list(AR1)


@pytest.mark.parametrize(
    "names",
    [
        ["x", "y"],
        np.array(["x", "y"]),
        pd.Index(["x", "y"]),
        {"y": 1, "x": 0},
        {1: "y", 0: "x"},
        {"x": "east", "y": "north"},
        {"x": 0, "y": 1}.keys(),
        enum.StrEnum("Rows", ["x", "y"]),
        property(lambda self: ["x", "y"]),
    ],
    ids=lambda names: type(names).__name__,
)
def test_names_may_come_in_any_ordered_form(names):
    result = ts.filters.Bootstrap(flow_named(names), FLOW, n_particles=10).run(Y[:2])
    assert [(type(name), name) for name in result.state_names] == [(str, "x"), (str, "y")]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("a", "b", "c"), "has 2 rows"),
        ("ab", "has 2 rows"),
        (("a", "a"), "repeats 'a'"),
        (("a", 2), "a string for each row"),
        (("a", ""), "a string for each row"),
        ({"a", "b"}, "in order"),
        (2, "a string for each row"),
    ],
)
def test_bad_names_are_refused_before_a_run(names, message):
    model, linear = flow_named(names), exact_flow()
    linear.state_names = names
    for call in (
        lambda: model.simulate(FLOW, 3),
        lambda: ts.filters.Bootstrap(model, FLOW).update(0.3),
        lambda: ts.filters.Kalman(linear, FLOW).update(0.3),
        lambda: ts.estimators.IF2(model, FLOW).fit(Y),
    ):
        with pytest.raises(ts.errors.ModelError, match=message):
            call()
    assert message in " ".join(repr(ts.check_model(model, FLOW, compile=False)).split())


@pytest.mark.parametrize("name", ["y", "series"])
def test_no_column_hides_another(name):
    drawn = flow_named(("a", name)).simulate(FLOW, 3, n_series=2)
    with pytest.raises(ts.errors.ModelError, match=f"two columns named '{name}'"):
        drawn.to_frame()
