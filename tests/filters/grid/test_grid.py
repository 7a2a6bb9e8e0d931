"""The grid filter against the Kalman filter and against brute-force quadrature."""

import numpy as np
import pytest
from scipy import stats

import thetastream as ts
from thetastream.errors import EstimateWarning, FilterError, ModelError

AR1, SV = ts.models.LinearGaussianAR1(), ts.models.StochasticVolatility()
SV_TRUTH = {"phi": 0.95, "sigma": 0.25, "beta": 1.0}


def brute_force(model, params, y, nodes):
    """The log-likelihood on one fixed, very fine grid."""
    p = type("P", (), {**params, **model.constants})
    h, total = nodes[1] - nodes[0], 0.0
    moves = h * np.exp(model.log_transition(nodes[None], nodes[:, None], p, None))
    weights = h * np.exp(model.log_initial(nodes, p, None))
    for value in y:
        weights = weights * np.exp(model.log_observation(value, nodes, p, None))
        total += np.log(weights.sum())
        weights = weights / weights.sum() @ moves
    return total


class Driven(ts.Model):
    """Brownian motion with a drift given by a covariate, from a known start."""

    parameters = {"sigma": ts.Positive()}
    uneven_times = True

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.full(n, 2.0)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x + step.u[0] + p.sigma * np.sqrt(step.dt) * rng.standard_normal(x.shape)

    @staticmethod
    def log_transition(x_next, x, p, step):
        return ts.densities.normal(x_next, x + step.u[0], p.sigma * np.sqrt(step.dt))

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x, 1.0)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (AR1, (0.95, 1.0, 5.5)),
        (AR1, (0.9, 1.0, 1e-4)),
        (AR1, (-0.7, 1e-6, 2e-6)),
        (AR1, (0.999, 0.05, 1.0)),
        (ts.models.LinearGaussianAR1(mean=True), (0.5, 1.0, 1.0, 1e4)),
        (ts.models.LocalLevel(), (40.0, 120.0)),
        (ts.models.Gompertz(x0=1.0), (2.0, 0.8, 0.5, 0.25)),
    ],
)
def test_equals_kalman(model, values):
    params = dict(zip(model.parameters, values))
    y = model.simulate(params, 150, seed=1).y
    y[[0, 1, 30]] = y[60:90] = np.nan
    grid = ts.filters.Grid(model, params, backend="numpy").run(y)
    exact = ts.filters.Kalman(model, params, backend="numpy").run(y)
    assert grid.resolved
    np.testing.assert_allclose(grid.loglik_terms, exact.loglik_terms, atol=1e-7)
    np.testing.assert_allclose(
        grid.mean[2:], exact.mean[2:], atol=1e-6 * exact.var[2:].min() ** 0.5
    )
    np.testing.assert_allclose(grid.var, exact.var, rtol=1e-6)


@pytest.mark.slow
def test_volatility_with_a_zero_and_a_crash(backend):
    y = SV.simulate(SV_TRUTH, 400, seed=2).y
    y[100], y[200] = 0.0, -25.0
    exact = brute_force(SV, SV_TRUTH, y, np.linspace(-10, 12, 500))
    assert ts.filters.Grid(SV, SV_TRUTH, backend=backend).run(y).loglik == pytest.approx(
        exact, abs=1e-6
    )


def test_a_kink_costs_accuracy_that_resolution_restores():
    class Laplace(ts.models.LinearGaussianAR1):
        log_observation = staticmethod(lambda y, x, p, step: -abs(y - x) - np.log(2.0))

    params = {"phi": 0.7, "sigma_x": 1.0, "sigma_y": 1.0}
    y = AR1.simulate(params, 20, seed=5).y
    exact = brute_force(Laplace(), params, y, np.linspace(-9, 9, 1500))
    coarse, fine = (ts.filters.Grid(Laplace(), params, resolution=r).run(y) for r in (1.4, 14.0))
    assert abs(coarse.loglik - exact) < 20 * 2e-3
    assert abs(fine.loglik - exact) < 20 * 2e-4


def test_published_pound_dollar_likelihood(reference_series):
    y = reference_series("gbpusd_1981_85.csv")
    params = {"phi": 0.97413, "sigma": 0.17148, "beta": 0.63149}
    assert ts.filters.Grid(SV, params).run(y - y.mean()).loglik == pytest.approx(-918.653, abs=1e-3)


@pytest.mark.parametrize("uneven", [False, True])
def test_transition_that_changes_at_every_step(uneven):
    rng = np.random.default_rng(0)
    times = np.cumsum(10 ** rng.uniform(-2, 1, 60)) if uneven else np.arange(60.0)
    drift = 0.05 * (-1.0) ** np.arange(60)
    drift[0], drift[40] = 0.0, 300.0
    elapsed = times - times[0]
    law = stats.multivariate_normal(
        2.0 + np.cumsum(drift), 0.25 * np.minimum.outer(elapsed, elapsed) + np.eye(60)
    )
    y = law.rvs(random_state=rng)
    result = ts.filters.Grid(Driven(), {"sigma": 0.5}).run(y, times=times, covariates=drift)
    assert result.loglik == pytest.approx(law.logpdf(y), abs=1e-6)


def test_chunks_give_the_same_numbers():
    y = SV.simulate(SV_TRUTH, 100, seed=3).y
    stream = ts.filters.Grid(SV, SV_TRUTH, backend="numpy")
    for value in y:
        stream.update(value)
    assert stream.result().loglik == ts.filters.Grid(SV, SV_TRUTH, backend="numpy").run(y).loglik


def test_warns_when_too_coarse():
    params = {"phi": 0.9999, "sigma_x": 0.01, "sigma_y": 5.0}
    with pytest.warns(EstimateWarning, match="too coarse at step 1"):
        assert not ts.filters.Grid(AR1, params, max_nodes=60).run([0.1, 0.2, 0.3]).resolved


@pytest.mark.parametrize("shift", [5.0, 10.0, 20.0, 40.0, 300.0])
def test_after_a_level_shift_it_is_right_or_says_that_it_is_not(shift, recwarn):
    params = {"phi": 0.99, "sigma_x": 0.2, "sigma_y": 2.0}
    y = AR1.simulate(params, 80, seed=4).y + shift * (np.arange(80) >= 50)
    result = ts.filters.Grid(AR1, params).run(y)
    error = abs(result.loglik - ts.filters.Kalman(AR1, params).run(y).loglik)
    assert np.isfinite(error)
    assert error < 0.01 if result.resolved else len(recwarn) > 0
    assert result.resolved or shift > 5.0


def test_refuses_what_it_cannot_integrate():
    class Whole(Driven):
        sample_transition = staticmethod(lambda x, p, step, rng: x + rng.poisson(1.0, x.shape))

    class Unknown(Driven):
        sample_initial = staticmethod(lambda n, p, step, rng: rng.standard_normal(n))

    class Impossible(Driven):
        log_observation = staticmethod(lambda y, x, p, step: np.log(0.0 * x + (y < 5)))

    for model, error, message in [
        (Whole(), ModelError, "continuous state"),
        (Unknown(), ModelError, "log_initial"),
        (Impossible(), FilterError, "step 1, where y = 9"),
    ]:
        with pytest.raises(error, match=message):
            ts.filters.Grid(model, {"sigma": 1.0}).run([1.0, 9.0], covariates=[0.0, 0.0])
    chains = ts.models.ParallelAR1(2)
    with pytest.raises(ModelError, match="scalar state"):
        ts.filters.Grid(chains, dict.fromkeys(chains.parameters, 0.5)).run([[1.0, 2.0]])


def test_a_noise_that_is_lost_in_rounding_gets_a_warning():
    model, y = ts.models.LinearGaussianAR1(), [2.3, 1.1, 3.7]
    params = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1e-9}
    exact = ts.filters.Kalman(model, params).run(y).loglik
    assert abs(ts.filters.Grid(model, params, backend="numpy").run(y).loglik - exact) < 1e-5
    with pytest.warns(ts.errors.EstimateWarning, match="lost in rounding"):
        ts.filters.Grid(model, {**params, "sigma_y": 1e-17}, backend="numpy").run(y)
