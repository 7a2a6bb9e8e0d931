"""The option study's pricer, variance process and tuning, each against an answer found apart."""

import itertools
from types import SimpleNamespace

import bates_market as market
import numpy as np
import pytest
import QuantLib as ql
from bates_least_squares import fit_day, refit_variance
from bates_pricer import SPOT, calls, prices
from drift_tuning import mean_squared_step, tune
from monte_carlo import assert_mean_is
from numpy.testing import assert_allclose
from scipy import linalg, stats

import thetastream as ts

DAYS, STRIKES = np.array([30, 91, 365, 730]), np.array([60.0, 85.0, 100.0, 110.0, 140.0])
TYPICAL = np.array([0.04, 3.0, 0.04, 0.4, -0.7, 0.5, -0.1, 0.1])
# V, kappa, xi, sigma, rho. The second and third break Feller's condition.
DIFFUSIONS = [
    TYPICAL[:5],
    (0.01, 1.0, 0.03, 0.6, -0.9),
    (0.2, 0.5, 0.1, 1.0, 0.3),
    (0.09, 8.0, 0.02, 0.1, 0.0),
]
JUMPS = [TYPICAL[5:], (1e-9, 0.0, 0.1), (3.0, 0.05, 0.03), (0.3, -0.35, 0.3)]


def quantlib_prices(values, days, strikes, rate):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (rate, 0.0)]
    process = ql.BatesProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *values)
    engine, found = ql.BatesEngine(ql.BatesModel(process), 1e-10, 100_000), []
    for term, row in zip(days, strikes):
        for strike in row:
            payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(term)))
            option.setPricingEngine(engine)
            found.append(option.NPV())
    return np.array(found)


@pytest.mark.parametrize(("diffusion", "jumps"), list(itertools.product(DIFFUSIONS, JUMPS)))
def test_prices_are_quantlibs(diffusion, jumps):
    values, strikes = [*diffusion, *jumps], np.tile(STRIKES, (len(DAYS), 1))
    found = prices(calls(DAYS / 365, strikes, 0.03, refine=8), values)
    assert_allclose(found, quantlib_prices(values, DAYS, strikes, 0.03), rtol=0, atol=1e-8 * SPOT)


@pytest.mark.parametrize("variance", [0.005, 0.04, 0.15])
def test_at_typical_parameters_the_filters_rule_errs_far_less_than_the_quotes(variance):
    days, values = np.round(365 * market.MATURITIES), [variance, *TYPICAL[1:]]
    strikes = SPOT * np.exp(0.2 * np.outer(np.sqrt(days / 365), market.QUOTED))
    found = prices(calls(days / 365, strikes, market.RATE), values)
    error = found - quantlib_prices(values, days, strikes, market.RATE)
    assert np.abs(error / market.NOISE).max() < 0.01


@pytest.mark.parametrize(("variance", "xi"), [(0.04, 0.04), (0.01, 0.09), (0.25, 0.02)])
def test_without_jumps_or_noise_in_the_variance_prices_are_black_and_scholes(variance, xi):
    years, kappa, rate = DAYS[:, None] / 365, 2.0, 0.03
    sd = np.sqrt(xi * years - (variance - xi) * np.expm1(-kappa * years) / kappa)
    discounted = STRIKES * np.exp(-rate * years)
    d = np.log(SPOT / discounted) / sd + sd / 2
    exact = SPOT * stats.norm.cdf(d) - discounted * stats.norm.cdf(d - sd)
    contracts = calls(DAYS / 365, np.tile(STRIKES, (len(DAYS), 1)), rate, refine=2)
    found = prices(contracts, [variance, kappa, xi, 1e-4, 0.0, 0.0, -0.1, 0.1])
    assert_allclose(found, exact.ravel(), rtol=0, atol=1e-7 * SPOT)


@pytest.mark.parametrize("variance", [0.0, 0.1])
def test_the_variance_is_drawn_with_the_moments_that_the_filter_uses(variance):
    values, rng = [variance, *TYPICAL[1:]], np.random.default_rng(0)
    mean, spread = market.variance_moments(values)
    z = (np.array([market.draw_variance(values, rng) for _ in range(20_000)]) - mean) / spread**0.5
    assert_mean_is(np.column_stack([z, z**2]), [0.0, 1.0], max_sd=[2.0, 5.0])


def test_least_squares_recovers_the_values_behind_exact_quotes():
    quotes = prices(market.PANEL, TYPICAL)
    assert_allclose(fit_day(quotes, 0.8 * TYPICAL), TYPICAL, rtol=1e-4)
    assert_allclose(refit_variance(quotes, np.array([0.05, *TYPICAL[1:]])), TYPICAL, rtol=1e-4)
    assert_allclose(market.natural(market.unconstrained(TYPICAL)), TYPICAL)


MOVE, SEEN = np.array([[0.7, 0.4, -0.2], [0, 1, 0], [0, 0, 1]]), np.array([[1.0, 0, 1], [0, 2, 1]])


class Walk(ts.Model):
    """A linear state that two walking parameters drive."""

    parameters = {"noise": ts.Positive()}

    def __init__(self, drift):
        self.constants = {"cov": linalg.block_diag(0.5, drift)}

    @staticmethod
    def initial_moments(p, step):
        return np.zeros(3), np.ones(3)

    @staticmethod
    def transition_moments(x, p, step):
        return MOVE @ x, p.cov

    @staticmethod
    def observation_moments(x, p, step):
        return SEEN @ x, np.full(2, p.noise)


@pytest.mark.parametrize("normalized", [False, True])
def test_a_tuning_pass_is_that_of_the_joint_normal_law(normalized):
    n, first = 6, np.array([[0.3, 0.1], [0.1, 0.2]])
    y = np.random.default_rng(0).normal(size=(n, 2))

    def e_step(drift):
        model = Walk(drift)
        filtered = ts.filters.ExtendedKalman(model, {"noise": 0.4}).run(y)
        p = SimpleNamespace(**model.constants)
        return mean_squared_step(filtered, lambda x: model.transition_moments(x, p, None))

    # Condition all the shocks on all the data at once. A walking row's step is its shock.
    prior = linalg.block_diag(np.eye(3), *[linalg.block_diag(0.5, first)] * (n - 1))
    design = np.kron(np.eye(n), SEEN) @ np.linalg.inv(
        np.eye(3 * n) - np.kron(np.eye(n, k=-1), MOVE)
    )
    cov = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.4)
    mean = cov @ design.T @ y.ravel() / 0.4
    squares = (cov + np.outer(mean, mean)).reshape(n, 3, n, 3)
    exact = 0.9 * np.mean([squares[t, 1:, t, 1:] for t in range(1, n)], axis=0) + 0.1 * first
    if normalized:
        exact *= np.linalg.eigvalsh(first)[-1] / np.linalg.eigvalsh(exact)[-1]
    assert_allclose(tune(e_step, first, 1, normalized=normalized, shrinkage=0.1), exact, rtol=1e-6)
