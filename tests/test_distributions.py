"""Densities and draws against SciPy, and compiled against NumPy."""

import numpy as np
import pytest
from scipy import stats

from thetastream import densities, draws
from thetastream.backend.selection import prepare
from thetastream.numerics.seeding import generator

N = 20_000
LAWS = [
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("lognormal", (1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    ("student_t", (1.0, 2.0, 3.5), stats.t(3.5, 1, 2)),
    ("student_t", (1.0, 2.0, 1e17), stats.norm(1, 2)),
    ("poisson", (3.5,), stats.poisson(3.5)),
    ("binomial", (7.0, 0.3), stats.binom(7, 0.3)),
    ("negative_binomial", (6.0, 2.0), stats.nbinom(2, 0.25)),
    ("negative_binomial", (6.0, 2e4), stats.nbinom(2e4, 2e4 / (2e4 + 6))),
    ("negative_binomial", (6.0, 1e17), stats.poisson(6)),
    ("gamma_noise", (0.5, 0.4), stats.gamma(1.6, scale=0.25)),
]


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS)
def test_densities_equal_scipys(name, arguments, law):
    y = np.array([-1.0, 0.0, 1.0, 2.5, 7.0, 30.0])
    exact = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
    density, first = getattr(densities, name), np.full(3, arguments[0])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(density(y, *arguments), exact, rtol=1e-9)
        np.testing.assert_allclose(density(1.0, first, *arguments[1:]), [exact[2]] * 3, rtol=1e-9)
        assert density(np.nan, *arguments) == 0.0


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS)
def test_draws_follow_their_law(name, arguments, law):
    sample = getattr(draws, name)(*arguments, N, generator(0))
    points = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    exact = law.cdf(points)
    found = (sample[:, None] <= points).mean(axis=0)
    assert (np.abs(found - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / N)).all()


def test_euler_multinomial_is_the_multinomial_of_competing_exits():
    rates, counts = (0.5, np.full(N, 2.0), 0.0, 1.0), np.full(N, 9.0)
    chances = np.append(np.array([0.5, 2, 0, 1]) / 3.5 * -np.expm1(-0.7), np.exp(-0.7))
    exits = draws.euler_multinomial(counts, rates, 0.2, generator(0))
    for outcome in ([0, 0, 0, 0], [1, 3, 0, 1], [0, 2, 0, 2], [0, 0, 1, 0], [5, 5, 0, 0]):
        exact = stats.multinomial(9, chances).pmf([*outcome, 9 - sum(outcome)])
        y = np.array(outcome, dtype=float)
        with np.errstate(all="ignore"):
            found = np.exp(densities.euler_multinomial(y, counts, rates, 0.2))
        np.testing.assert_allclose(found, exact)
        assert abs((y == exits.T).all(axis=1).mean() - exact) <= 4.5 * np.sqrt(exact / N)
    one = densities.euler_multinomial(np.array([np.nan, 3, np.nan, np.nan]), counts, rates, 0.2)
    np.testing.assert_allclose(one, stats.binom.logpmf(3, 9, chances[1]))


def test_degenerate_parameters_are_certain_and_invalid_ones_nan():
    rng, values = generator(0), np.array([0.0, -1.0, np.nan])
    for found in (
        draws.poisson(values, 3, rng),
        draws.binomial(5, values, 3, rng),
        draws.binomial(np.array([0, 2.5, np.inf]), 0.5, 3, rng),
        draws.negative_binomial(values, 2.0, 3, rng),
        draws.normal(0.0, values, 3, rng),
        draws.euler_multinomial(np.full(3, 5.0), (values, 0.0), 1.0, rng)[0],
        densities.binomial(0.0, 5.0, values),
        densities.negative_binomial(0.0, values, 2.0),
    ):
        np.testing.assert_array_equal(found, [0.0, np.nan, np.nan])
    np.testing.assert_allclose(draws.gamma_noise(0.0, 0.3, 2, rng), 0.3)


def everything(a, counts, rng):
    n = len(a)
    exits = draws.euler_multinomial(counts, (a, 0.3), 0.5, rng)
    return (
        draws.lognormal(0.5, a, n, rng),
        draws.student_t(a, 2.0, 3.0, a.shape, rng),
        draws.binomial(counts, a / 3, n, rng),
        draws.negative_binomial(counts, a, n, rng),
        draws.gamma_noise(a, 0.5, n, rng),
        exits,
        densities.euler_multinomial(exits, counts, (a, 0.3), 0.5),
        densities.student_t(1.0, 0.5, a, 4.0),
        densities.binomial(2.0, counts, 0.3),
        densities.negative_binomial(3.0, counts, a),
        densities.gamma_noise(0.4, a, 0.5),
    )


@pytest.mark.slow
def test_back_ends_agree_on_valid_and_invalid_particles():
    a = np.append(np.linspace(0.05, 3.0, 500), [-1.0, np.nan, 1.0])
    counts = np.append(np.floor(np.geomspace(0.5, 1e5, 500)), [3.0, 3.0, -1.0])
    plain, compiled = (
        prepare(everything, (a, counts, generator(0)), b, label="")(a, counts, generator(0))
        for b in ("numpy", "numba")
    )
    for expected, found in zip(plain, compiled):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
