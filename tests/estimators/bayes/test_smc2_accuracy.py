"""SMC2 with its default options against exact posteriors. Run with -s to see the figures."""

import time

import grid_posterior as ar1
import numpy as np
import pytest
import regression_posterior as regression
import volatility_posterior as volatility

import thetastream as ts

# A run that warns fails by its notes, once its figures have been printed.
pytestmark = [
    pytest.mark.study,
    pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning"),
]
VOLATILITY = ts.models.StochasticVolatility(form="intercept")


def assert_accurate(model, prior, exact, seed, y, **data):
    began = time.process_time()
    result = ts.filters.SMC2(model, prior, seed=seed).run(y, **data)
    error = max(abs(result.params[n] - exact.mean[n]) / exact.sd[n] for n in prior)
    spread = max(abs(result.stderr[n] / exact.sd[n] - 1) for n in prior)
    print(
        f"\nmean {error:.2f} sd, spread {spread:.1%}, log evidence "
        f"{result.log_evidence - exact.log_evidence:+.2f}, "
        f"{time.process_time() - began:.1f} s on {result.backend}"
    )
    assert error < 0.2
    assert spread < 0.15
    assert abs(result.log_evidence - exact.log_evidence) < 1.0  # which no comparison would notice
    assert not result.notes


@pytest.mark.parametrize("seed", range(10))
def test_ar1(seed):
    model = ts.models.LinearGaussianAR1()
    y = model.simulate(ar1.TRUTH, 500, seed=seed).y
    assert_accurate(model, ar1.PRIOR, ar1.grid_posterior(y, ar1.PRIOR), seed, y)


@pytest.mark.parametrize("seed", [1, 2])
def test_daily_volatility(seed):
    y = VOLATILITY.simulate(volatility.DAILY, 1500, seed=seed).y
    assert_accurate(VOLATILITY, volatility.PRIOR, volatility.volatility_posterior(y), seed, y)


def test_twelve_parameters():
    y, u = regression.regression_data(300, seed=0)
    exact = regression.regression_posterior(y, u)
    assert_accurate(regression.MODEL, regression.PRIOR, exact, 0, y, covariates=u)


def test_the_reference_for_volatility_has_the_grid_filters_likelihood():
    y = VOLATILITY.simulate(volatility.DAILY, 1500, seed=1).y
    points = np.array([[0.0, 0.99, 0.1], [-0.01, 0.95, 0.2], [0.0005, 0.999, 0.06]])
    filters = [ts.filters.Grid(VOLATILITY, dict(zip(volatility.DAILY, p))) for p in points]
    expected = [one.run(y).loglik for one in filters]
    np.testing.assert_allclose(volatility.logliks(y, *points.T), expected, atol=1e-3)
