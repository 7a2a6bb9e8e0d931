import numpy as np
import pandas as pd
import pytest
from dense import AR1, COUPLED, ar1_exact, coupled_data, coupled_exact, coupled_model
from numpy.testing import assert_allclose
from scipy import stats
from user_models import COUNTS, Counts, Minimal

import thetastream as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")
MODEL = ts.models.LinearGaussianAR1()
Y = np.array([np.nan, 1.9, -0.4, np.nan, 2.6, 0.8, -1.0, 0.1])
LEVEL = {"sigma_x": 0.7, "sigma_y": 1.1}
CASES = [
    (MODEL, AR1, Y, None),
    (ts.models.LocalLevel(), LEVEL, Y[1:], None),
    (coupled_model(), COUPLED, *coupled_data(7)),
]
RUNS = 20


def assert_near(runs, exact):
    """Compare with the mean of independent runs; among so many entries, five errors is rare."""
    runs = np.array(runs)
    assert (np.isnan(runs) == np.isnan(exact)).all()
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert not (abs(runs.mean(axis=0) - exact) > 5 * error).any()
    assert np.nanmax(error) < 0.1


@pytest.mark.parametrize(("model", "params", "y", "u"), CASES)
def test_backward_sampling_agrees_with_the_kalman_smoother(model, params, y, u):
    exact = ts.smooth(model, params, y, covariates=u)
    options = {"covariates": u, "engine": "particles", "n_particles": 4000, "n_paths": 2000}
    runs = [ts.smooth(model, params, y, seed=seed, **options) for seed in range(RUNS)]
    assert_near([run.mean for run in runs], exact.mean)
    assert_near([run.var for run in runs], exact.var)


def test_sampled_paths_have_the_right_joint_law_and_do_not_coalesce():
    y = MODEL.simulate(AR1, 300, seed=0).y
    runs = [
        ts.smooth(MODEL, AR1, y, engine="particles", n_particles=500, seed=s) for s in range(10)
    ]
    exact = ts.smooth(MODEL, AR1, y).lag_one_cov[0]
    assert_near([np.cov(run.paths[:2])[0, 1] for run in runs], exact)
    assert len(np.unique(runs[0].paths[0])) > 100


def test_exact_residuals_are_those_of_dense_conditioning():
    z = ts.residuals(MODEL, AR1, Y).z
    for t in (2, 4, 7):
        _, mean, cov = ar1_exact(np.append(Y[:t], np.nan), **AR1)
        assert_allclose(z[t], (Y[t] - mean[t, 0]) / np.sqrt(cov[t, 0, t, 0] + 1.21))
    assert np.isnan(z[[0, 3]]).all()


@pytest.mark.parametrize(
    ("model", "params", "y", "u"),
    [*CASES, (ts.models.Gompertz(), {"K": 2, "a": 0.8, **LEVEL}, np.exp(Y), None)],
)
def test_particle_residuals_agree_with_kalman(model, params, y, u):
    options = {"covariates": u, "engine": "particles", "n_particles": 10_000}
    runs = [ts.residuals(model, params, y, seed=seed, **options).pit for seed in range(RUNS)]
    assert_near(runs, ts.residuals(model, params, y, covariates=u).pit)


def test_residuals_of_counts_are_uniform_only_under_the_right_model():
    y = Counts().simulate(COUNTS, 1500, seed=0).y
    right, wrong = (
        ts.residuals(Counts(), params, y, n_particles=300, seed=0).pit
        for params in (COUNTS, {**COUNTS, "sigma": 0.05})
    )
    assert stats.kstest(right, "uniform").pvalue > 1e-3
    assert stats.kstest(wrong, "uniform").pvalue < 1e-6


def test_exact_forecast_is_that_of_dense_conditioning():
    y, u = coupled_data(10)
    y[7:] = np.nan
    _, mean, cov = coupled_exact(y, u)
    ahead = ts.forecast(
        coupled_model(), COUPLED, y[:7], 3, covariates=u[:7], future_covariates=u[7:]
    )
    c = np.array([0.5, 1.0])
    sd = np.sqrt([c @ cov[t, :, t] @ c + 2 * 0.81 for t in (7, 8, 9)])
    assert_allclose(ahead.state_mean, mean[7:])
    assert_allclose(ahead.upper[:, 1], stats.norm.ppf(0.975, mean[7:] @ c + 0.7 * u[7:, 0], sd))


@pytest.mark.parametrize(("model", "params", "y", "u"), CASES)
def test_simulated_forecast_agrees_with_kalman(model, params, y, u):
    data = {"covariates": u, "future_covariates": None if u is None else u[:3], "level": 0.8}
    exact = ts.forecast(model, params, y, 3, **data)
    runs = [
        ts.forecast(model, params, y, 3, engine="particles", seed=s, **data) for s in range(RUNS)
    ]
    assert_near([run.to_frame().to_numpy() for run in runs], exact.to_frame().to_numpy())


def test_gompertz_is_forecast_on_the_scale_of_the_data():
    model, params = ts.models.Gompertz(), {"K": 1.0, "a": 0.8, **LEVEL}
    runs = [np.log(ts.forecast(model, params, np.exp(Y), 2, seed=s).upper) for s in range(RUNS)]
    assert_near(runs, ts.forecast(MODEL, AR1, Y, 2).upper)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-01-01", periods=11),
        pd.period_range("2024-01", periods=11, freq="M"),
        pd.Index(range(1990, 2012, 2)),
    ],
)
def test_regular_labels_are_carried_forward(index):
    assert ts.forecast(MODEL, AR1, pd.Series(Y, index[:8]), 3).index.equals(index[8:])


@pytest.mark.slow
@pytest.mark.parametrize("task", [ts.smooth, ts.residuals])
def test_back_ends_agree(task):
    y = Counts().simulate(COUNTS, 100, seed=0).y
    a, b = (task(Counts(), COUNTS, y, seed=0, backend=name) for name in ("numpy", "numba"))
    assert_allclose(a.to_frame(), b.to_frame(), atol=1e-8)


def test_what_is_missing_is_named():
    y, u = coupled_data(7)
    for call, message in [
        (lambda: ts.residuals(Minimal(), COUNTS, [1, 2]), "sample_observation"),
        (lambda: ts.forecast(Minimal(), COUNTS, [1, 2], 1), "sample_observation"),
        (lambda: ts.forecast(coupled_model(), COUPLED, y, 2, covariates=u), "future_covariates"),
        (lambda: ts.forecast(MODEL, AR1, Y, 0), "horizon"),
        (lambda: ts.forecast(ts.models.LocalLevel(), LEVEL, [np.nan], 1), "diffuse"),
        (lambda: ts.smooth(Counts(), COUNTS, np.ones(10**6)), "max_memory"),
        (lambda: ts.smooth(MODEL, AR1, []), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
