"""What Numba lacks compiles all the same, and gives NumPy's and SciPy's results."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from source_lines import arguments, compiled, function

# Each line sets r from a matrix x, a vector v, counts k, a mask m, special values z, a parameter a,
# a position t and a generator. The first are what a compartment model is made of.
USUAL = """
x[x < 0] = 0; x[:, m] = 1; x[x > 1] += 2; r = x, np.any(x < 1, axis=0), x.sum(axis=0), v.sum(0)
r = np.array([v, k]), np.stack([k, v]), np.vstack([x, k]), np.array([[a, 0], [1, t]])
r = v[1:7:2] @ x[:, ::2], np.dot(k, v), rng.binomial((k + 3).astype(int), 0.5)
"""
OTHERS = """
r = np.where(m, x, k), np.where(x[:, :1] > 0, 1, k), np.where(m, m, False), np.where(a > 0, 1, 2.0)
r = np.where(m)[0], np.where([True, False], a, [1, 2]), np.where(z, v[::-1], np.array(a))
r = np.logaddexp(z[:, None], z), np.logaddexp(k, a), np.logaddexp(a, 1), np.log1p(k + 3)
r = np.power(k, 2), np.power(np.abs(x), v), a**x, (k + 3) ** a, v**k, v**3, v**-1
r = np.log1p(v, out=np.zeros(8), where=m), np.expm1(x, x), np.power(z, a, out=z)
r = np.expm1(a), np.power(a, [1, 2]), np.log1p(np.abs(v).astype(np.float32)) > 1, np.power(2, k + 3)
r = x[x < 0], x[:, m], v[m], x[1, m], x[..., m], x[1:, m], v[k], x[[0, 2]], x[[0, 1], t]
x[0, m] += 1; x[:, ~m] = v[:3, None]; v[m] = v[::-1][m]; r = x, v
r = np.array([x[0], k], dtype=float), np.array([x[i] * i for i in range(3)]), np.asarray([1, a])
r = np.stack([v, m], axis=-1), np.concatenate([x[1:], v[None]]), np.hstack([a, v])
r = np.block([[x, x], [v, k]]), linalg.block_diag(x, a, [[1, 2]]), np.column_stack([v, x.T])
r = x @ x.T, x.dot(v), x @ k, np.outer([1, a], v), np.inner(x, v), np.tensordot(x, x, (0, 0))
r = np.einsum("i...,i...->...", v[:3], x), np.einsum("ij,kj", x, x), np.einsum("ii", x[:, :3])
r = x.reshape(2, 3, 4) @ x[:1].reshape(1, 4, 2), np.einsum("ij,ij->j", x[:, :1], x)
r = (x < 0).all(axis=0), x.max(1, keepdims=True), np.nanmax(x * z, axis=1), (x * z).min(0)
r = x.mean(0), x.std(axis=0, ddof=1), x.prod(0), np.average(x, 0, [1, 2, 3]), np.ptp(x, axis=1)
r = x.cumsum(axis=0), np.cumprod(x, 1), np.median(x, axis=0), np.sort(x, axis=0), x.argmin(0)
r = np.linalg.norm(x, axis=0), np.linalg.norm(x, 1, 1), np.count_nonzero(x > 0, axis=0)
r = sum(x), sum([v, k, a]), sum([x[i] * i for i in range(3)]), sum(k), np.maximum.reduce([v, k])
r = np.roll(x, t, axis=1), np.roll(x, -1, 0), np.flip(x, 0), np.flip(x, -1), x.take(k, axis=1)
r = np.diff(x, axis=0), np.diff(v, prepend=0), np.diff(x, 2, -1, append=x), np.diff(m, axis=0)
r = np.tile(v, (2, 1)), np.tile(a, 3), np.repeat(x, 2, axis=0), x.repeat([1, 0, 2], 0)
r = x[:, ::2].reshape(3, 2, 2), x.T.reshape(-1), np.reshape(a, (-1, 1)), x[:1].squeeze(0)
r = np.moveaxis(x[None], 0, -1), x.diagonal(), np.atleast_1d(a), np.atleast_2d(v), np.ndim(a)
r = np.clip(a, 0, 0.5), v.round(), np.round(v * 99, -1), np.round(k), np.heaviside(z, 0.5)
r = a.astype(int), (a > 0).any(), float(a > 0), np.select([m, v < -1], [v, 0.0], 2), np.isin(k, [1])
r = np.interp(z, [-2, 0, 2.5], v[:3], left=9.0), np.interp(a, k, v), np.linspace(0, 1, 5, False)
np.maximum(v, 0, out=v); np.exp(x, out=x); np.copyto(z, 1.0, where=m); r = v, x, z
r = np.divide(v, k, out=np.zeros(8), where=k != 0), np.full((2, 8), k), np.full(2, a)
with np.errstate(divide="ignore", invalid="ignore"): r = np.log(z)
r = special.logsumexp(x * z, axis=0), special.logsumexp(v), special.logsumexp(x, 0, b=x * x)
r = special.log_softmax(x, 0), special.softmax(v), np.logaddexp.reduce(x)
r = special.comb(k + 2, 2), special.perm(5, k), special.factorial(k), math.comb(66, 33)
r = math.factorial(t + 17), math.comb(t, 5), special.binom(a, k), special.digamma(v)
c = x @ x.T; r = linalg.cholesky(c), linalg.solve_triangular(c, x, lower=True), linalg.inv(c)
c = x @ x.T; r = linalg.solve_triangular(c, v[:3], trans="T"), linalg.solve(c, x), linalg.det(c)
c = x[:, :3]; r = linalg.solve_discrete_lyapunov(c, c.T), linalg.solve_continuous_lyapunov(c, c.T)
r = linalg.expm(x.reshape(6, 2, 2))
r = rng.integers(5), rng.integers(k + 4), rng.choice(3), rng.choice(v, (2, 3)), rng.random()
r = rng.choice([-1, 1], size=99, p=[0.3, 0.7]), rng.normal([0, 1], a, size=[3, 2])
r = rng.multinomial(9, [0.2, 0.3, 0.5]), rng.multinomial(k + 3, np.abs(x.T) / 20), rng.random()
r = rng.multinomial(50, [0.5, 0.5, 0.0], size=3), rng.dirichlet([1, a, 3], 4), rng.random()
r = rng.dirichlet([0.05, 0.02, 0.09]), rng.multivariate_normal([0, a, 1], x @ x.T, size=5)
"""


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=mark)
        for lines, mark in ((USUAL, pytest.mark.slow), (OTHERS, pytest.mark.study))
        for line in lines.strip().split("\n")
    ],
)
def test_the_values_shapes_and_kinds_of_number_are_numpys(line):
    f = function(line)
    with np.errstate(all="ignore"):
        expected = f(*arguments())
    found = compiled(f, *arguments())(*arguments())
    for pair in zip(*(r if isinstance(r, tuple) else (r,) for r in (found, expected)), strict=True):
        ours, numpys = map(np.asarray, pair)
        assert (ours.shape, ours.dtype.kind) == (numpys.shape, numpys.dtype.kind)
        assert_allclose(1.0 * ours, 1.0 * numpys, rtol=1e-11 if ours.dtype == float else 0)


@pytest.mark.study
@pytest.mark.parametrize(
    "line",
    [
        "r = np.array([v, v[1:]])",
        "r = np.vstack([x, v[1:]])",
        "r = v @ x",
        "r = v[:1] @ x",
        "r = x.sum(axis=t)",
        "r = x[:0].max(axis=0)",
        "r = x[x[:2] > 0]",
        "x[:, m] = v; r = 0",
        "r = x.take(k + 5, axis=1)",
        "r = rng.choice(2, p=[0.5, a])",
        "r = rng.multinomial(3, [a, a, 0.0])",
    ],
)
def test_what_numpy_refuses_is_refused(line):
    for run in (function(line), compiled(function(line), *arguments())):
        with pytest.raises((ValueError, IndexError)):
            run(*arguments())


@pytest.mark.slow
def test_special_functions_are_scipys_in_the_far_tails():
    calls = "ndtr(x) log_ndtr(x) erf(x) erfc(x) erfcx(x) ndtri(x) gammaincc(3,x) betainc(2,9,x)"
    calls += " ive(2,x) comb(x,3)"
    f = function(f"r = special.{', special.'.join(calls.split())}, special.ndtr(x[1])", "x")
    x = np.array([-1e5, -37.0, -1e-300, 0.0, 1e-100, 1.0 - 1e-16, 26.0, 600.0, np.inf, np.nan])
    with np.errstate(all="ignore"):
        assert_allclose(np.hstack(compiled(f, x)(x)), np.hstack(f(x)), rtol=1e-14)


@pytest.mark.slow
def test_the_matrix_exponential_in_any_units_and_with_stiff_rates():
    expm = compiled(function("r = linalg.expm(x)", "x"), np.eye(2))
    a, units = np.random.default_rng(0).normal(size=(4, 4)), np.geomspace(1e-9, 1e9, 4)
    for scale in (0.0, 1e-9, 0.3, 20.0):
        found = expm(scale * a * units[:, None] / units)
        assert_allclose(found * units / units[:, None], linalg.expm(scale * a), rtol=1e-10)
    slow = math.exp(-1.0)
    exact = [[0.0, slow * 1e9 / (1e9 - 1.0)], [0.0, slow]]
    assert_allclose(expm(np.array([[-1e9, 1e9], [0.0, -1.0]])), exact, rtol=1e-13)
    assert np.isnan(expm(np.array([[np.nan, 0.0], [0.0, 1.0]]))).all()


SCRIPT = """
from scipy.special import comb, ndtr as cdf
from thetastream.backend.selection import prepare
def f(x): return cdf(x) + comb(5, 2)
print(prepare(f, (0.0,), "numba", label="f")(0.0))
"""


@pytest.mark.slow
def test_a_cached_kernel_finds_scipys_routines_in_a_new_process(tmp_path):
    environment = {**os.environ, "THETASTREAM_CACHE_DIR": str(tmp_path), "THETASTREAM_QUIET": ""}
    for is_first in (True, False):
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert (float(done.stdout), "compiling f" in done.stderr) == (10.5, is_first)
