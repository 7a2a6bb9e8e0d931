"""PaRIS and Kalman forward smoothing against dense Gaussian conditioning."""

import numpy as np
import precise
import pytest
from dense import AR1, COUPLED, ar1_exact, coupled_data, coupled_exact, coupled_model
from exact_fits import ar1_mle
from monte_carlo import assert_mean_is
from numpy.testing import assert_allclose
from user_models import COUNTS, Counts

import thetastream as ts
from thetastream.errors import ModelError
from thetastream.estimators import IOEM, BatchEM, OnlineEM
from thetastream.models.statistics import Layout, statistics_view

pytestmark = pytest.mark.filterwarnings("ignore:The estimate is still drifting")
MODEL = ts.models.LinearGaussianAR1()


def totals(model, params, y, covariates=None, **options):
    em = BatchEM(model, fixed=params, batch_size=10**6, backend="numpy", **options)
    em.extend(y, covariates=covariates)
    state = em._current_run().state
    return statistics_view(Layout(*state.layout))(state.averaging.total)


def gappy_with_exact_sums():
    y = MODEL.simulate(AR1, 40, seed=0).y.copy()
    y[[3, 10, 11, 39]] = np.nan
    _, mean, cov = ar1_exact(y, **AR1)
    m, second = mean[:, 0], cov[:, 0, :, 0] + np.outer(mean, mean)
    squares = np.diag(second)
    moves = [m[:-1], m[1:], squares[:-1], np.diag(second, 1), squares[1:]]
    return y, np.array([*np.sum(moves, axis=1), np.nansum(y**2 - 2 * y * m + squares)])


def test_kalman_sums_are_exact():
    y, exact = gappy_with_exact_sums()
    s = totals(MODEL, AR1, y, smoother="kalman")
    assert_allclose([*s.transition, *s.observation], exact, rtol=1e-10)
    assert (s.n_initial, s.n_transition, s.n_observation) == (0, 39, 36)


def test_kalman_sums_for_a_vector_state_with_inputs():
    y, u = coupled_data(10)
    _, mean, cov = coupled_exact(y, u)
    exact = np.zeros((6, 6))
    for t in range(1, len(y)):
        z = np.concatenate([mean[t], mean[t - 1], [1.0], u[t]])
        exact += np.outer(z, z)
        exact[:4, :4] += np.block([[cov[a, :, b] for b in (t, t - 1)] for a in (t, t - 1)])
    s = totals(coupled_model(), COUPLED, y, u, smoother="kalman")
    assert_allclose(s.transition, exact.ravel(), atol=1e-9)


@pytest.mark.parametrize(("ma", "noise"), [([0.1], 0.0), ([0.5, 0.3], 0.0), ([0.4], 1e-5)])
def test_kalman_sums_for_an_arma_model(ma, noise):
    system = precise.system([precise.arima([0.6], ma)], noise)
    y, d = np.sin(np.arange(40.0) ** 2), len(system.a)
    y[[10, 30, 31]] = np.nan
    mean, cov = precise.solve(system, y).smoothed
    model = precise.scaled_model(system.matrices)
    model.observation_statistics = lambda y, x, p, step: (x[0] ** 2,)
    model.expected_loglik = lambda s, p: 0.0
    sums = totals(model, {"s": 1.0}, y, smoother="kalman").transition.reshape(2 * d + 1, -1)
    assert_allclose(sums[:d, :d], cov[1:].sum(axis=0) + mean[1:].T @ mean[1:], atol=1e-9)


def test_kalman_sums_from_a_diffuse_start(nile):
    model, params = ts.models.LocalLevel(), {"sigma_x": 40.0, "sigma_y": 120.0}
    smooth = ts.filters.Kalman(model, params).smooth(nile)
    moves = np.diff(smooth.mean) ** 2 + smooth.var[1:] + smooth.var[:-1] - 2 * smooth.lag_one_cov
    s = totals(model, params, [np.nan, *nile], smoother="kalman")
    assert_allclose(s.transition, moves.sum(), rtol=1e-9)
    assert_allclose(s.observation, np.sum((nile - smooth.mean) ** 2 + smooth.var), rtol=1e-9)


@pytest.mark.parametrize("kind", ["bootstrap", "auxiliary"])
def test_paris_sums_are_unbiased(kind):
    y, exact = gappy_with_exact_sums()
    options = {"smoother": "paris", "filter": kind, "n_particles": 2000}
    runs = [totals(MODEL, AR1, y, seed=seed, **options) for seed in range(30)]
    values = np.array([[*s.transition, *s.observation] for s in runs])
    assert_mean_is(values, exact, n_errors=4, max_sd=3)


@pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")
def test_paris_does_not_degenerate():
    # Once paths coalesce, a sum has the variance of a single path: about 2 sigma_y**4 a step.
    y = MODEL.simulate(AR1, 1000, seed=1).y
    options = {"smoother": "paris", "n_particles": 50}
    sums = [totals(MODEL, AR1, y, seed=seed, **options).observation[0] for seed in range(8)]
    _, mean, cov = ar1_exact(y[:200], **AR1)
    one_path = 4 * np.mean(np.diag(cov[:, 0, :, 0]) * (y[:200] - mean[:, 0]) ** 2) * len(y)
    assert np.var(sums, ddof=1) < one_path / 4


@pytest.mark.parametrize("smoother", ["paris", "kalman"])
def test_a_long_gap_adds_only_its_first_steps(smoother):
    y = np.concatenate([[np.nan] * 5, [0.3, 1.0], [np.nan] * 50, [0.5]])
    s = totals(MODEL, AR1, y, smoother=smoother, lag=4, seed=0)
    assert (s.n_transition, s.n_observation) == (2 + 4 + 1, 3)


def test_refusals():
    class Cubic(ts.models.LinearGaussianAR1):
        observation_statistics = staticmethod(lambda y, x, p, step: (abs(y - x) ** 3,))

    class NoDensity(Counts):
        log_transition = None

    with pytest.raises(ModelError, match="quadratic"):
        OnlineEM(Cubic(), AR1, smoother="kalman").update(1.0)
    with pytest.raises(ModelError, match="needs matrices"):
        IOEM(Counts(), COUNTS, smoother="kalman")
    with pytest.raises(ModelError, match="needs log_transition"):
        IOEM(NoDensity(), COUNTS, smoother="paris")


@pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")  # from the poor start
@pytest.mark.parametrize("smoother", ["paris", "kalman"])
@pytest.mark.study
def test_em_nears_the_mle_on_both_back_ends(smoother):
    y, start = MODEL.simulate(AR1, 50_000, seed=2).y, {"phi": 0.5, "sigma_x": 1.5, "sigma_y": 0.7}
    options = {"smoother": smoother, "average_from": 25_000, "seed": 0}
    a, b = (OnlineEM(MODEL, start, backend=b, **options).fit(y[:300]) for b in ("numpy", "numba"))
    assert a.params == pytest.approx(b.params, rel=1e-7)
    result = OnlineEM(MODEL, start, backend="numba", **options).fit(y)
    (best, _), stderr = ar1_mle(y[25_000:], AR1), ts.fit(MODEL, y[25_000:]).stderr
    for name, value in best.items():
        assert abs(result.params[name] - value) < 4 * stderr[name]
