"""The coordinates of a simplex and of a stable autoregression, whichever elements are held."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from vector_models import autocovariances

import thetastream as ts
from thetastream.models.parameters import ParameterSpace


class Both(ts.Model):
    parameters = {"s": ts.Simplex(4), "sigma": ts.Positive(), "ar": ts.Stationary(4)}


SPACE = ParameterSpace(Both())
HELD = [
    {},
    {"s[0]": 0.25, "ar[3]": 0.4},
    {"s[3]": 0.0, "ar[3]": 0.0, "ar[2]": -1e-3},
    {"s[1]": 0.5, "s[2]": 0.125, "ar[1]": 0.0, "ar[2]": 0.0},
    {"ar[0]": 2.5},
]


def points(fixed, sd, n):
    chart = SPACE.chart(fixed := SPACE.check(fixed, "fixed"))
    z = sd * np.random.default_rng(0).standard_normal((len(chart.names), n))
    return chart, z, chart.from_unconstrained(z, SPACE.row(fixed))


@pytest.mark.parametrize("fixed", HELD, ids=str)
def test_every_point_is_valid_and_keeps_what_is_held(fixed):
    _, _, theta = points(fixed, 3.0, 300)
    assert_allclose(theta[:4].sum(axis=0), 1.0, rtol=1e-14)
    assert theta[:4].min() >= 0.0
    assert max(np.abs(np.roots([1.0, *-ar])).max() for ar in theta[5:].T) < 1.0
    for name, value in fixed.items():
        assert (theta[SPACE.names.index(name)] == value).all()


@pytest.mark.parametrize("fixed", HELD[:4], ids=str)
def test_the_inverse_and_the_jacobians_match_differences(fixed):
    chart, z, theta = points(fixed, 0.3, 5)
    assert_allclose(chart.to_unconstrained(theta), z, atol=1e-12)
    sizes = []
    for at, values in zip(z.T, theta.T):
        steps = 1e-5 * np.eye(len(at))
        up, down = (chart.from_unconstrained(at[:, None] + s, values) for s in (steps, -steps))
        assert_allclose(chart.jacobian(at, values), (up - down) / 2e-5, atol=1e-6)
        sizes.append(np.linalg.slogdet((up - down)[chart.rows] / 2e-5)[1])
    assert np.ptp(chart.log_jacobian(z, theta) - sizes) < 1e-8  # equal up to a constant


def test_a_point_that_is_drawn_in_has_no_mass():
    chart, z, theta = points(HELD[3], 2.0, 200)
    is_own = np.isclose(chart.to_unconstrained(theta), z).all(axis=0)
    assert 10 < is_own.sum() < 190
    assert (np.isfinite(chart.log_jacobian(z, theta)) == is_own).all()


def test_the_coordinates_are_the_partial_autocorrelations():
    _, z, theta = points({}, 0.8, 1)
    gamma = autocovariances(theta[5:, 0], 5)
    partials = [linalg.solve_toeplitz(gamma[:k], gamma[1 : k + 1])[-1] for k in range(1, 5)]
    assert_allclose(np.tanh(z[-4:, 0] / 2.0), partials, atol=1e-10)


def test_a_tiny_share_keeps_its_digits():
    chart, theta = SPACE.chart(), np.array([0.6, 1e-12, 0.4 - 1e-7, 1e-7, 1.0, 0, 0, 0, 0])
    assert_allclose(chart.from_unconstrained(chart.to_unconstrained(theta), theta), theta, 1e-8)
