"""Each method of the compiled generator follows NumPy's stream, and refuses what NumPy refuses."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from thetastream.backend.samplers import LAWS
from thetastream.backend.selection import prepare
from thetastream.numerics.seeding import generator

# Parameters for each branch of a sampler, and last some that are invalid.
CASES = {
    "beta": [(0.5, 0.5), (2, 3), (1e-3, 1e-3), (nan, 1), (0, 1)],
    "binomial": [(5, 0.3), (61, 0.5), (1000, 0.2), (1000, 0.9), (10**9, 0.4), (5, 1), (5, 1.5)],
    "chisquare": [(0.5,), (2,), (7,), (nan,), (0,)],
    "exponential": [(2,), (0,), (-1,)],
    "f": [(0.5, 3), (5, 9), (0, 1)],
    "gamma": [
        (0.3, 2),
        (0.02, 1),
        (0.999, 1),
        (1e-3, 1),
        (1, 1),
        (0, 1),
        (50, 0.1),
        (nan, 1),
        (-1, 1),
    ],
    "geometric": [(0.5,), (0.01,), (1,), (1e-30,), (0,)],
    "gumbel": [(1, 2), (0, 0), (0, -1)],
    "laplace": [(1, 2), (0, -1)],
    "logistic": [(1, 2), (0, -1)],
    "lognormal": [(1, 0.5), (0, -1)],
    "logseries": [(0.5,), (0.99,), (1,)],
    "negative_binomial": [(5, 0.3), (0.5, 0.01), (3, 1), (0, 0.5)],
    "noncentral_chisquare": [(0.8, 20), (1, 3), (3, 20), (3, 0), (2, nan), (0, 1)],
    "noncentral_f": [(0.8, 5, 20), (3, 4, 2), (3, 4, -1)],
    "normal": [(1, 2), (1, 0), (0, nan), (0, -1)],
    "pareto": [(3,), (0,)],
    "poisson": [(0,), (3,), (10,), (12.5,), (70,), (1e6,), (1e11,), (-1,)],
    "power": [(3,), (0.2,), (0,)],
    "rayleigh": [(2,), (-1,)],
    "standard_gamma": [(0.3,), (4,), (nan,), (-1,)],
    "standard_t": [(0.5,), (4,), (nan,), (0,)],
    "triangular": [(0, 1, 3), (0, 0, 1), (1, 0, 2)],
    "uniform": [(-1, 3), (2, 2), (3, 1)],
    "vonmises": [(1, 2), (-9, 0.5), (0, 0), (0, 1e-6), (3.141, 1e7), (0, nan), (0, -1)],
    "wald": [(1, 2), (5, 0.5), (0, 1)],
    "weibull": [(2,), (0,), (-1,)],
    "zipf": [(1.1,), (3,), (1,)],
}
# These have samplers of ours, which could depart from NumPy's in rare draws alone.
DEPARTING = ("binomial", "gamma", "poisson", "noncentral_chisquare")


def drawing(expression, names=""):
    scope = {"__name__": "users_own", "np": np}
    exec(f"def f(rng, {names}): return {expression}, rng.random()", scope)
    return scope["f"]


def assert_same_stream(run, f, *arguments):
    found, expected = (np.hstack(g(generator(1), *arguments)) for g in (run, f))
    # Where a beta draw underflows, NumPy's own releases differ.
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_every_law_has_cases():
    assert {law.__name__ for law in LAWS} <= set(CASES)


@pytest.mark.parametrize(
    "law",
    [
        pytest.param(n, marks=pytest.mark.slow if n in DEPARTING else pytest.mark.study)
        for n in CASES
    ],
)
def test_a_law_has_numpys_stream_and_refusals(law):
    kinds = (int, float) if law == "binomial" else (float,) * 3
    *valid, invalid = ([kind(v) for kind, v in zip(kinds, case)] for case in CASES[law])
    names = ", ".join("abc"[: len(invalid)])
    f = drawing(f"rng.{law}({names}, 300_000)", names)
    run = prepare(f, (generator(0), *invalid), "numba", label="a test")
    for parameters in valid:
        assert_same_stream(run, f, *parameters)
    for draw in (f, run):
        with pytest.raises(ValueError):  # noqa: PT011 (the two word it differently)
            draw(generator(0), *invalid)


@pytest.mark.slow
def test_binomials_of_every_size_side_by_side_have_numpys_stream():
    rng, size = np.random.default_rng(0), 400_000
    wide = np.floor(10 ** rng.uniform(-0.5, 9, size)), 10 ** rng.uniform(-9, 0, size)
    # About the mean at which the method changes, and where its bounds are least sharp.
    narrow = rng.integers(50, 400, size), rng.uniform(0.1, 0.9, size)
    large = rng.integers(300, 5000, size), rng.uniform(0.2, 0.8, size)
    edges = rng.choice([0, 1, 61, 1000], size), rng.choice([0.0, 0.5, 1.0, 1e-300], size)
    cases = [(n.astype(np.int64), p) for n, p in (wide, narrow, large, edges)]
    at_once = drawing("rng.binomial(n, p)", "n, p")
    singly = drawing("np.array([rng.binomial(n[i], p[i]) for i in range(len(n))])", "n, p")
    for f in (at_once, singly):
        run = prepare(f, (generator(0), *cases[0]), "numba", label="a test")
        for n, p in [*cases, *((cases[2][0][:k], cases[2][1][:k]) for k in (1, 7, 257))]:
            found, expected = (np.hstack(g(generator(1), n, p)) for g in (run, at_once))
            assert_array_equal(found, expected)


@pytest.mark.study
@pytest.mark.parametrize(
    "expression",
    [
        "rng.integers(0, 5, 1001), rng.integers(-3, 2**40), rng.integers(0, 2, 7, endpoint=True)",
        "rng.permutation(100), rng.permutation(np.arange(6.0).reshape(2, 3), axis=1).ravel()",
        "rng.standard_exponential(1000), rng.standard_exponential(method='inv')",
        "rng.standard_cauchy(100), rng.standard_gamma(np.ones(3)), rng.uniform(), rng.poisson()",
        "rng.random(5, np.float32), rng.standard_normal(5, np.float32)",
        "rng.binomial(np.arange(4), 0.5), rng.gamma(2, scale=np.ones(3), size=(2, 3)).ravel()",
    ],
)
def test_the_other_methods_and_ways_to_call_them(expression):
    f = drawing(expression)
    assert_same_stream(prepare(f, (generator(0),), "numba", label="a test"), f)
