"""``ts.smooth``, forecasts and residuals of models that can only be simulated."""

import contextlib
import functools
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense import AR1
from monte_carlo import assert_centred_on
from numpy.testing import assert_allclose, assert_array_equal
from simulators import FLOW, Flow, Simulated, exact_flow

import thetastream as ts
from thetastream.errors import ParticleWarning

EXACT = ts.models.LinearGaussianAR1()
Y = np.array([np.nan, 1.9, -0.4, np.nan, np.nan, 2.6, 0.8, np.nan])
SEEDS = range(16)


class Level(ts.models.LocalLevel):
    """A diffuse start, with the proposal and the look-ahead of the built-in model."""

    matrices = log_transition = None


class Offset(Simulated):
    """The AR(1), observed with an offset that is drawn once."""

    state_names = ("level", "offset")

    @staticmethod
    def sample_initial(n, p, step, rng):
        return rng.standard_normal((2, n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        x[0] = p.phi * x[0] + p.sigma_x * rng.standard_normal(x.shape[1])
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x[0] + x[1], p.sigma_y)


@contextlib.contextmanager
def caught():
    with warnings.catch_warnings(record=True, action="always") as seen:
        yield seen


@pytest.mark.parametrize(
    ("model", "twin", "params"),
    [
        (Simulated(), EXACT, AR1),
        (Flow(), exact_flow(), FLOW),
        (Level(), ts.models.LocalLevel(), {"sigma_x": 0.7, "sigma_y": 1.1}),
    ],
)
def test_ancestral_paths_agree_with_the_kalman_smoother(model, twin, params):
    exact, known = ts.smooth(twin, params, Y), slice(int(model.diffuse), None)
    runs = [ts.smooth(model, params, Y, n_particles=4000, seed=seed) for seed in SEEDS]
    assert not any(run.collapsed for run in runs)
    assert_array_equal(runs[0].lag, np.arange(8)[::-1])
    assert np.isnan(runs[0].mean[: known.start]).all()
    assert_centred_on([run.mean[known] for run in runs], exact.mean[known], max_sd=0.1)
    assert_centred_on([run.var[known] for run in runs], exact.var[known], max_sd=0.15)
    assert_centred_on([run.paths.mean(-1)[known] for run in runs], exact.mean[known], max_sd=0.15)
    neighbours = [np.cov(run.paths.reshape(8, -1, 500)[3:5, 0])[0, 1] for run in runs]
    assert_centred_on(neighbours, exact.lag_one_cov[3].flat[0], max_sd=0.15)


def test_uneven_times_are_unit_steps_with_gaps():
    class Rate(Flow):
        accumulators = ()

    y, kept = np.array([0.3, np.nan, np.nan, 1.2, 2.0, np.nan, 1.1]), [0, 3, 4, 6]
    exact = ts.smooth(exact_flow(resets=False), FLOW, y)
    runs = [ts.smooth(Rate(), FLOW, y[kept], times=kept, seed=seed) for seed in SEEDS]
    assert_centred_on([run.mean for run in runs], exact.mean[kept], max_sd=0.15)
    assert_centred_on([run.var for run in runs], exact.var[kept], max_sd=0.15)


@pytest.mark.parametrize("n_particles", [100, 10_000])
def test_the_warning_comes_when_the_paths_are_wrong(n_particles):
    y = EXACT.simulate(AR1, 100, seed=0).y
    exact = ts.smooth(EXACT, AR1, y)
    with caught() as seen:
        result = ts.smooth(Simulated(), AR1, y, n_particles=n_particles, seed=0)
    errors = (result.paths.mean(-1) - exact.mean) / np.sqrt(exact.var)
    is_wrong = np.sqrt(np.mean(errors**2)) > 30**-0.5  # what 30 independent draws would give
    assert is_wrong == (n_particles == 100) == result.collapsed
    assert [str(w.message) for w in seen if "paths" in str(w.message)] == list(result.notes)
    assert len(result.notes) == is_wrong


def test_collapsed_rows_are_named_and_keep_a_true_variance():
    y = pd.Series(EXACT.simulate(AR1, 600, seed=0).y, pd.date_range("2020-01-01", periods=600))
    with pytest.warns(
        ParticleWarning, match=r"steps 0 to \d+ \(2020-01-01 to 2021.*log_transition"
    ):
        result = ts.smooth(Simulated(), AR1, y, n_particles=400, seed=0)
    n, exact = result.n_collapsed, ts.smooth(EXACT, AR1, y)
    assert f"0 to {n - 1} " in result.notes[0]
    assert result.n_ancestors[n - 1] < 30 <= result.n_ancestors[n]
    assert result.paths[:100].var(-1).mean() < 0.7 * exact.var.mean()
    # Every row is about as good as 30 independent draws, or better.
    assert np.sqrt(np.mean((result.mean - exact.mean) ** 2 / exact.var)) < 1.5 / np.sqrt(30)
    assert abs(np.mean(result.var / exact.var) - 1) < 0.1
    assert "collapsed paths" in result.plot().get_legend_handles_labels()[1]
    plt.close("all")


def test_moments_before_an_outlier_are_those_given_the_rows_up_to_their_lag():
    y = np.array([0.5, -0.3, 1.0, 0.2, 30.0, 0.0])
    with caught():
        runs = [ts.smooth(Simulated(), AR1, y, seed=seed) for seed in SEEDS]
    assert all(np.isnan(run.var[4]) and "are NaN" in run.notes[0] for run in runs)
    exact = ts.smooth(EXACT, AR1, y[:4])
    assert all(list(run.lag[:4]) == [3, 2, 1, 0] for run in runs)
    assert_centred_on([run.mean[:4] for run in runs], exact.mean, max_sd=0.1)
    assert_centred_on([run.var[:4] for run in runs], exact.var, max_sd=0.1)


def test_a_state_without_noise_gets_no_variance_once_its_values_have_died_out():
    y = EXACT.simulate(AR1, 500, seed=0).y
    with caught():
        result = ts.smooth(Offset(), AR1, y, n_particles=100, seed=0)
    assert "No noise reaches offset after" in result.notes[0]
    assert np.isnan(result.var[-100:, 1]).all()
    assert np.nanmin(result.var) > 1e-3
    assert np.isfinite(result.var[-100:, 0]).all()


def test_dropped_particles_leave_no_trace():
    class Faulty(Simulated):
        @staticmethod
        def sample_transition(x, p, step, rng):
            moved = p.phi * x + p.sigma_x * rng.standard_normal(len(x))
            return np.where(rng.random(len(x)) < 0.05, np.nan, moved)

    with pytest.warns(ParticleWarning, match="dropped"):
        runs = [ts.smooth(Faulty(), AR1, Y, seed=seed) for seed in SEEDS]
    assert_centred_on([run.mean for run in runs], ts.smooth(EXACT, AR1, Y).mean, max_sd=0.2)
    assert np.isfinite(runs[0].paths).all()


def test_memory_stays_within_the_limit_that_admits_a_run():
    y, options = np.zeros(100), {"n_particles": 2000, "backend": "numpy", "seed": 0}
    with pytest.raises(ValueError, match="max_memory"):
        ts.smooth(Flow(), FLOW, y, max_memory=2e7, **options)
    tracemalloc.start()
    with caught():
        ts.smooth(Flow(), FLOW, y, max_memory=2.2e7, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.2e7


def test_forecasts_and_residuals_agree_with_kalman():
    options = {"n_particles": 4000}
    runs = [ts.forecast(Flow(), FLOW, Y, 3, seed=s, **options).to_frame() for s in SEEDS]
    assert_centred_on(runs, ts.forecast(exact_flow(), FLOW, Y, 3).to_frame().to_numpy(), max_sd=0.2)
    seen = ~np.isnan(Y)
    ranks = [ts.residuals(Flow(), FLOW, Y, seed=s, **options).pit[seen] for s in SEEDS]
    assert_centred_on(ranks, ts.residuals(exact_flow(), FLOW, Y).pit[seen], max_sd=0.03)


@pytest.mark.parametrize(
    "task", [ts.smooth, ts.residuals, functools.partial(ts.forecast, horizon=2)]
)
@pytest.mark.parametrize("kind", ["exact", "with a density", "simulated"])
def test_a_vector_parameter_acts_as_its_elements(task, kind):
    def results(domains, params, read):
        def matrices(p):
            return ts.models.Matrices(0.8, read(p)[0] ** 2, 1.0, read(p)[1] ** 2)

        model = ts.models.LinearGaussian(matrices, domains)
        if kind == "simulated":
            model.log_transition = None
        return task(model, params, Y, engine="auto" if kind == "exact" else "particles", seed=0)

    whole = results({"sd": ts.Positive(size=2)}, {"sd": [0.7, 1.1]}, lambda p: p.sd)
    apart = results({"a": ts.Positive(), "b": ts.Positive()}, {"a": 0.7, "b": 1.1}, lambda p: p)
    assert_allclose(whole.to_frame(), apart.to_frame())
    assert_array_equal(whole.params["sd"], [0.7, 1.1])
    assert whole.method in whole.summary()


@pytest.mark.slow
def test_back_ends_agree():
    y = Flow().simulate(FLOW, 200, seed=0).y
    with caught():
        a, b = (ts.smooth(Flow(), FLOW, y, seed=0, backend=name) for name in ("numpy", "numba"))
    assert (a.collapsed, b.backend) == (True, "numba")
    assert_allclose(a.to_frame(), b.to_frame(), atol=1e-8)
    assert_allclose(a.paths, b.paths, atol=1e-8)
