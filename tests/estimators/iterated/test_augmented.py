"""Parameters as extra states, against least squares."""

import numpy as np
import pytest
from toy_models import Mean

import thetastream as ts
from thetastream.errors import EstimateWarning, ModelError, NotEnoughDataError
from thetastream.estimators import AugmentedKalman

Y = 1.0 + np.random.default_rng(0).standard_normal(40)
AR1, TRUTH = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 0.5}
NOISE = {"sigma_x": 1.0, "sigma_y": 0.5}
pytestmark = pytest.mark.filterwarnings("ignore:The estimate is still drifting")


@pytest.fixture(params=["extended", "unscented"])
def method(request):
    return request.param


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_a_constant_gets_exponentially_weighted_least_squares(method, forgetting):
    estimator = AugmentedKalman(Mean(), {"mu": 3}, spread=2, forgetting=forgetting, method=method)
    result = estimator.fit(np.insert(Y, 9, [np.nan] * 5))
    weights = forgetting ** np.arange(len(Y))[::-1]
    precision = weights.sum() + weights[0] / 4
    assert result.params["mu"] == pytest.approx((weights @ Y + 3 * weights[0] / 4) / precision)
    assert result.cov[0, 0] == pytest.approx(1 / precision)


def test_linear_forgetting_is_the_local_level_filter(method):
    result = AugmentedKalman(Mean(), {"mu": 0}, spread=1e4, perturbation=0.3, method=method).fit(Y)
    exact = ts.filters.Kalman(ts.models.LocalLevel(), {"sigma_x": 0.3, "sigma_y": 1.0}).run(Y)
    np.testing.assert_allclose(result.trace["mu"], exact.mean, atol=1e-6)


def test_the_mean_of_a_hidden_autoregression_gets_its_exact_posterior(method):
    model = ts.models.LinearGaussianAR1(mean=True)
    result = AugmentedKalman(model, {"mu": 0}, fixed=TRUTH, spread=2, method=method).fit(Y)
    lags = np.abs(np.subtract.outer(*[np.arange(len(Y))] * 2))
    weights = np.linalg.solve(0.8**lags / 0.36 + 0.25 * np.eye(len(Y)), np.ones(len(Y)))
    assert result.params["mu"] == pytest.approx(weights @ Y / (weights.sum() + 0.25))


def test_the_default_spread_follows_the_units():
    found = [
        AugmentedKalman(Mean(s), {"mu": 0.0}).fit(s * Y).params["mu"] / s for s in (1e-6, 1, 1e6)
    ]
    np.testing.assert_allclose(found, Y.mean(), atol=0.5 / np.sqrt(len(Y)))


def test_variances_are_held_and_the_result_says_so(method):
    y = AR1.simulate(TRUTH, 400, seed=0).y
    with pytest.warns(EstimateWarning, match="sigma_x=1, sigma_y=0.5; these are not estimates"):
        result = AugmentedKalman(AR1, {**TRUTH, "phi": 0.2}, method=method).fit(y)
    assert result.fixed == ("sigma_x", "sigma_y")
    assert abs(result.params["phi"] - 0.8) < 4 * np.sqrt(0.36 / len(y))
    with pytest.raises(ModelError, match="cannot identify sigma_x, sigma_y"):
        AugmentedKalman(ts.models.LocalLevel(), NOISE).fit(y)


def test_a_parameter_that_the_data_never_touch_is_not_reported():
    class Slope(Mean):
        @staticmethod
        def observation_moments(x, p, step):
            return p.mu * step.u[0], 1.0

    with pytest.raises(NotEnoughDataError, match="no update to mu"):
        AugmentedKalman(Slope(), {"mu": 0.3}).fit(Y, covariates=np.zeros(len(Y)))


@pytest.mark.slow
def test_back_ends_agree(method):
    y, options = AR1.simulate(TRUTH, 100, seed=0).y, {"fixed": NOISE, "method": method}
    a, b = (AugmentedKalman(AR1, TRUTH, backend=b, **options).fit(y) for b in ("numpy", "numba"))
    np.testing.assert_allclose(a.trace["phi"], b.trace["phi"], rtol=1e-7)
