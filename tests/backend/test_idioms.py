"""Ordinary NumPy gives NumPy's numbers when it is compiled."""

import math

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from thetastream.backend.selection import prepare
from thetastream.backend.toolchain import IS_TESTED

rewritten = pytest.mark.skipif(not IS_TESTED, reason="this release has only the comparison")

# Each line sets r from a matrix x, a vector v, counts k, a mask m, special values z, a parameter a
# and a position t. Numba by itself gets these wrong.
REWRITTEN = """
v[1:] += v[:-1]; r = v
x -= x[0]; r = x
x *= x[::-1]; r = x
x[0] += x[1]; np.add(v[1:], v[:-1], v[1:]); r = x[0] + v
r = (m + (v > 1)) * a + ~(m * (v > 1))
r = ((x > 0) + (x > 1) + True) / 2
r = ((a > 0) + (v[0] > -9) + (t > 1)) * 1.0, ((t > 0) + (len(v) > 1)) * 1.0
r = ~((a > 0) * (a > -1)), ~(t > 0), ~(a > 0)
r = (k.astype(np.uint8) + k.astype(np.uint8)) * 1.0
r = (t + 1) ** -1, 2**-t, 10 ** (t - 5), pow(t, -2), (-1) ** t
r = 2 ** (t * 30), (t * 100_000) ** 4
r = np.ones(2**t).sum() + v[(-1) ** t]
r = z**-1, z**-t
r = np.clip(k, 0.5, 2.5), k.clip(0.5, None), np.clip(v, z, 1.0), np.clip(v, None, a_max=0.0)
r = np.floor_divide(v * 0 + 1.0, 0.1), np.fmod(k, 3)
"""
# It has these right, but for the first, which is slow to compile.
OTHERS = """
r = np.median(z), np.median(v)
v[1:] = v[:-1]; x[1:] = x[:-1]; r = v, x
x[:] = x[::-1]; x[0] = x[0, ::-1]; r = x
x[np.array([1, 2, 0])] = x; r = x
v[np.array([1, 1, 3])] += 1.0; v[m] *= 2; r = v
x[0], x[1] = x[1], x[0]; r = x
x[0], x[1] = x[0] + x[1], x[0] - x[1]; r = x
w = v; w += 1; u = +v; u[0] = 9.0; r = v
m += v > 1; m *= v < 2; r = m
k //= 2; k **= 2; k %= 5; v **= 2; v //= 0.3; v %= -2; r = k, v
r = m * 1 + m, -1 * m + (1 - m), m**2 + m, (m ^ (v > 1)) + 0.5 * ~m
r = (v > 0).sum(), np.sum(x > 0, axis=0), np.cumsum(m), m.mean(), np.diff(m)
r = np.maximum(m, v > 1) + np.minimum(m, v > 1), np.abs(m) + np.abs(m)
r = v**0, 2.0**k, k**3 / 2, k**0.5, np.power(k, 2), a**-2, (-a) ** 0.5
r = k / 2, k // -2, k % -3, k // 0, k % 0, k / 0, 5 // k
r = v // 0.3, v % -0.3, z // 2.0, z % 2.0, v // 0.0, 1.0 % z
r = divmod(-t, 2)[0], -t % 2, t / 2, (k << 2) + (k >> 1) + ~k
r = k.astype(np.int32) * 2 + v, v.astype(np.int64), np.trunc(v), np.floor(k)
r = np.round(k / 2), np.round(v, 2), round(t / 2), round(t - 0.5), np.round(k * 7, -1)
r = np.sign(z), np.maximum(z, 0.0), np.minimum(0.0, z), np.fmax(z, 0.0), np.clip(z, -1.0, 1.0)
r = z.max(), z.min(), z.argmax(), np.nanmax(z), max(z[1], 0.0), max(0.0, z[1])
r = np.sort(z), np.argsort(v), np.percentile(v, 30), v.std(), np.nan_to_num(z)
r = np.where(z > 0, 1, 0.5), np.where(k, 1, 0), np.where(m, m, ~m) + m
r = np.select([v > 1, v > 0], [k, k * 2], 0.5), np.logaddexp(z, 0.0)
r = np.log(z), np.exp(z), np.exp(k), np.log1p(z), np.expm1(z), np.tanh(z), np.sqrt(z)
r = np.interp(z, np.arange(3.0), v[:3]), np.searchsorted(np.arange(3.0), z)
r = np.roll(v, -t), np.roll(x, 1), np.flip(v), np.vstack((v, k)), np.append(k, 0.5)
r = np.full(3, t) / 2, np.full_like(k, 0.5), np.array([t, a]), np.arange(1, 1.3, 0.1)
r = x.T.ravel(), x.T.copy().reshape(3, 8), x.sum(-1), x.argmax(axis=0), x.prod()
r = x[k % 3, np.arange(8)], x[:, m], v[k], v.take(k), v[-20:20], v[t - 10 :: -1]
r = np.outer(v, k), np.linalg.solve(x @ x.T, x), np.linalg.cholesky(x @ x.T)
r = np.repeat(v, 2), np.diff(x), np.cumprod(v), np.convolve(v, v[:3]), np.bincount(k + 5, v)
r = z != z, z >= 0, z.astype(np.bool_), bool(z[1]), np.logical_and(v, k)
r = (t if t > 2 else 0.5) / 2, int(-a), math.floor(-a), math.gamma(a), math.erf(a)
r = special.gammaln(v), special.expit(z), special.xlogy(k, v), special.xlog1py(k, v)
k[:] = v * 3; k[m] = 2.7; v[:] = m; r = k, v
"""


def arguments():
    rng = np.random.default_rng(0)
    x, v = 2.0 * rng.normal(size=(3, 8)), 2.0 * rng.normal(size=8)
    z = np.array([0.0, np.nan, np.inf, -np.inf, -0.0, -1.5, 2.5, 1e-300])
    return x, v, np.arange(8) - 3, v > 0, z, np.float64(0.7), 3


def function(line, **names):
    scope = {"__name__": "users_own", "np": np, "math": math, "special": special, **names}
    exec(f"def f(x, v, k, m, z, a, t): {line}; return r", scope)
    return scope["f"]


def assert_agrees(f):
    with np.errstate(all="ignore"):
        expected = f(*arguments())
    found = prepare(f, arguments(), "numba", label="a test")(*arguments())
    for ours, numpys in zip(*(r if isinstance(r, tuple) else (r,) for r in (found, expected))):
        assert np.shape(ours) == np.shape(numpys)
        assert_allclose(np.array(ours, float), np.array(numpys, float), rtol=1e-12)


@rewritten
@pytest.mark.slow
@pytest.mark.parametrize("line", REWRITTEN.strip().split("\n"))
def test_what_numba_alone_gets_wrong(line):
    assert_agrees(function(line))


@rewritten
@pytest.mark.study
@pytest.mark.parametrize("line", OTHERS.strip().split("\n"))
def test_other_idioms(line):
    assert_agrees(function(line))


@pytest.mark.slow
def test_exp_and_log_take_complex_numbers():
    arrays = "np.exp(1j * x).imag, np.log(v + 1j).imag, np.exp(v)"
    assert_agrees(function(f"r = {arrays}, np.exp(1j * a).real, np.log(1j - a).imag"))


@pytest.mark.slow
def test_a_helper_that_the_user_compiled_keeps_its_meaning():
    gain = numba.njit(lambda t: (t + 1) ** -1)
    assert_agrees(function("r = gain(t)", gain=gain))


@rewritten
@pytest.mark.slow
def test_a_helpers_power_may_be_an_index_or_a_fraction():
    helpers = {"nodes": lambda k: 2**k, "gain": lambda t: (t + 1) ** -1}
    assert_agrees(function("r = v[nodes(t) - 1] * gain(t)", **helpers))


@pytest.mark.parametrize("line", ["r = v[t + 5]", "x[-t - 1, 0] = 1.0; r = 0", "r = v[3 * k]"])
def test_an_index_out_of_bounds_raises(line):
    with pytest.raises(IndexError):
        prepare(function(line), arguments(), "numba", label="a test")(*arguments())


@rewritten
@pytest.mark.slow
def test_a_fraction_is_never_rounded_to_serve_as_an_index():
    run = prepare(function("r = v[2 ** (t - 4)]"), arguments(), "numba", label="a test")
    with pytest.raises(ValueError, match="no 64-bit integer"):
        run(*arguments())
