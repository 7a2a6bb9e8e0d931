"""The vectorised powers and logarithms keep their digits, and the C library's special cases."""

import decimal
import math

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from source_lines import compiled, function

pytestmark = pytest.mark.slow
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, 0.3, -0.3, 2.0, -3.0, 1e-310, 1e300, inf, -inf, nan])
EPSILON = np.finfo(float).eps


def exactly(f, *columns):
    with decimal.localcontext(prec=400):
        return [float(f(*map(decimal.Decimal, row))) for row in zip(*columns)]


def test_a_power_is_within_its_bound_and_exact_where_it_can_be():
    rng = np.random.default_rng(0)
    x, y = 10 ** rng.uniform(-30, 30, 300), rng.uniform(-2, 2, 300)
    power = compiled(function("r = x**y", "x, y"), x, y)
    assert_allclose(power(x, y), exactly(pow, x, y), rtol=2e-14)
    roots, wholes = np.arange(1.0, 301.0), np.arange(300.0) % 6
    assert_array_equal(power(roots, wholes), [int(a) ** int(b) for a, b in zip(roots, wholes)])
    assert_array_equal(power(roots**4, np.full(300, 0.25)), roots)
    assert_array_equal(power(roots**2, np.full(300, 0.5)), roots)


@np.errstate(all="ignore")
def test_special_values_are_numpys():
    x, y = (grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))
    f = function("r = x**y, x ** y[0], np.logaddexp(x, y), np.log1p(x), np.expm1(x)", "x, y")
    run = compiled(f, x, y)
    for shift in range(0, len(y), len(SPECIAL)):
        found, expected = (np.array(g(x, np.roll(y, shift))) for g in (run, f))
        assert_allclose(found, expected, rtol=1e-14, atol=1e-320)
        assert_array_equal(np.signbit(found[found == 0]), np.signbit(expected[found == 0]))


def test_log1p_and_expm1_are_within_four_units_of_the_last_place():
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-20, math.log10(700), 600), -(10 ** rng.uniform(-20, 0, 600))]
    log1p, expm1 = compiled(function("r = np.log1p(x), np.expm1(x)", "x"), x)(x)
    assert_allclose(log1p, exactly(lambda v: (1 + v).ln(), x), rtol=4 * EPSILON)
    assert_allclose(expm1, exactly(lambda v: v.exp() - 1, x), rtol=4 * EPSILON)
