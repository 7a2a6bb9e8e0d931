import numpy as np
import pytest

from thetastream.numerics.quantiles import N_BINS, binned_quantiles, weighted_quantile

LEVELS = np.array([0.025, 0.3, 0.5, 0.975])


def test_whole_weights_count_as_repeats():
    rng = np.random.default_rng(0)
    values, counts = rng.standard_normal(50), rng.integers(0, 5, 50)
    levels = [0.0, *LEVELS, 1.0]
    expected = np.quantile(np.repeat(values, counts), levels, method="inverted_cdf")
    np.testing.assert_array_equal(weighted_quantile(values, 1.0 * counts, levels), expected)


@pytest.mark.parametrize("law", ["standard_normal", "standard_cauchy", "standard_exponential"])
def test_binned_quantiles_are_within_a_bin(law):
    rng = np.random.default_rng(1)
    values, weights = getattr(rng, law)(2000), rng.dirichlet(np.full(2000, 0.1))
    mean = weights @ values
    variance = weights @ (values - mean) ** 2
    width = 2.02 * np.sqrt(variance / 0.025) / N_BINS
    found = binned_quantiles(values, weights, mean, variance, LEVELS)
    assert np.abs(found - weighted_quantile(values, weights, LEVELS)).max() <= width


def test_a_point_mass_is_its_own_quantile():
    assert (binned_quantiles(np.full(4, 3.0), np.full(4, 0.25), 3.0, 0.0, LEVELS) == 3.0).all()
