"""Densities and draws against SciPy, and compiled against NumPy."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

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
    ("gamma", (2.5, 3.0), stats.gamma(2.5, scale=3)),
    ("gamma", (0.4, 3.0), stats.gamma(0.4, scale=3)),
    ("gamma", (1.0, 3.0), stats.expon(scale=3)),
    ("beta", (2.0, 1.0), stats.beta(2, 1)),
    ("beta", (0.5, 3.0), stats.beta(0.5, 3)),
    ("censored_normal", (1.0, 2.0, -np.inf, np.inf), stats.norm(1, 2)),
]


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS)
def test_densities_equal_scipys(name, arguments, law):
    y = np.array([-1.0, 0.0, 1.0, 0.3, 2.5, 7.0, 30.0])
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


@pytest.mark.parametrize(
    ("y", "mean", "sd"),
    [(3, 2.2, 1.5), (1, 900, 3), (900, 1, 3), (5, 7, 1e12), (5, 7, 101), (5, 7, 99), (9e5, 0, 1e3)],
)
def test_a_rounded_normal_keeps_its_digits_in_both_tails_and_at_any_width(y, mean, sd):
    gap = abs(y - mean) - 0.5  # the density is scaled by its value at the interval's nearer end
    scaled, _ = integrate.quad(lambda u: np.exp(-u * (gap + u / 2) / sd**2), 0, 1, epsrel=1e-13)
    exact = stats.norm.logpdf(gap, 0, sd) + np.log(scaled)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(densities.rounded_normal(y, mean, sd), exact, rtol=1e-11)


@np.errstate(all="ignore")
def test_a_rounded_normal_has_all_below_a_half_at_zero():
    counts, sample = np.arange(40.0), draws.rounded_normal(1.2, 2.0, N, generator(0))
    exact = np.diff(stats.norm.cdf(counts + 0.5, 1.2, 2.0), prepend=0.0)
    np.testing.assert_allclose(np.exp(densities.rounded_normal(counts, 1.2, 2)), exact, atol=1e-15)
    found = (sample[:, None] == counts[:7]).mean(axis=0)
    assert (np.abs(found - exact[:7]) <= 4.5 * np.sqrt(exact[:7] / N)).all()
    means = np.array([-50.0, 1e3, 1e30])
    np.testing.assert_allclose(
        densities.rounded_normal(0, means, 2), stats.norm.logcdf(0.5, means, 2)
    )
    np.testing.assert_allclose(densities.rounded_normal(3, 1e30, 2), stats.norm.logpdf(3, 1e30, 2))
    found = densities.rounded_normal(np.array([-1.0, 0.5, np.nan]), 1.0, 1.0)
    np.testing.assert_array_equal(found, [-np.inf, -np.inf, 0.0])


@np.errstate(all="ignore")
def test_a_censored_normal_has_its_tails_at_the_limits():
    means, inf = np.array([-200.0, 0.5, 200.0]), np.full(3, np.inf)
    law = stats.norm(means, 2.0)
    exact = {-1: -inf, 0: law.logcdf(0), 1: law.logpdf(1), 3: law.logsf(3), 4: -inf}
    for y, expected in exact.items():
        np.testing.assert_allclose(densities.censored_normal(y, means, 2.0, 0.0, 3.0), expected)
    sample = draws.censored_normal(0.5, 2.0, 0.0, 3.0, N, generator(0))
    found = np.mean([sample == 0.0, sample <= 1.0, sample == 3.0], axis=1)
    chances = stats.norm.cdf([-0.25, 0.25, -1.25])
    assert (np.abs(found - chances) <= 4.5 * np.sqrt(chances / N)).all()


@np.errstate(all="ignore")
@pytest.mark.parametrize(("name", "limits"), [("rounded_normal", ()), ("censored_normal", (0, 3))])
def test_without_spread_the_draw_is_the_one_possible_value(name, limits):
    means, y = np.array([-2.0, 0.0, 0.49, 0.5, 2.5, 3.0, 7.0]), np.arange(9.0)[:, None]
    drawn = getattr(draws, name)(means, 0.0, *limits, len(means), generator(0))
    density = getattr(densities, name)
    np.testing.assert_array_equal(density(y, means, 0.0, *limits), np.log(1.0 * (y == drawn)))
    invalid = np.array([1.0, 1.0, np.nan]), np.array([-1.0, np.nan, 0.0]), *limits
    assert np.isnan(density(0.0, *invalid)).all()
    assert np.isnan(getattr(draws, name)(*invalid, 3, generator(0))).all()


def covariances(n):
    """Return ``n`` covariances of three components in very different units, and those units."""
    roots, units = np.random.default_rng(0).normal(size=(3, 5, n)), np.array([1e-6, 1.0, 1e6])
    return np.einsum("ikn,jkn,i,j->ijn", roots, roots, units, units), units[:, None]


@pytest.mark.parametrize("own", list(itertools.product([False, True], repeat=3)), ids=str)
def test_a_multivariate_normal_is_scipys_for_the_observed_components(own):
    n = 3  # as many as the components
    covs, units = covariances(n)
    ys, means = units * np.random.default_rng(1).normal(size=(2, 3, n))
    for missing in ([], [(0, 0)], [(1, 0), (2, 0), (0, 1)], [(0, 0), (1, 0), (2, 0)]):
        y = ys.copy()
        for place in missing:
            y[place] = np.nan
        exact = np.zeros(n)
        for i in range(n):
            value, mean, cov = (a[..., i * o] for a, o in zip((y, means, covs), own))
            if (seen := ~np.isnan(value)).any():
                u = units[seen, 0]
                law = stats.multivariate_normal(mean[seen] / u, cov[seen][:, seen] / np.outer(u, u))
                exact[i] = law.logpdf(value[seen] / u) - np.log(u).sum()
        given = (a if o else a[..., 0] for a, o in zip((y, means, covs), own))
        found = densities.multivariate_normal(*given)
        assert np.shape(found) == (n,) * any(own)
        np.testing.assert_allclose(found, exact, rtol=1e-10)


def test_multivariate_draws_have_each_particles_moments_also_when_singular():
    covs, units = covariances(2)
    covs[..., 1] = np.outer(*[units * [[1.0], [-2.0], [0.0]]] * 2)
    means = units * np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
    sample = draws.multivariate_normal(np.tile(means, N), np.tile(covs, N), 2 * N, generator(0))
    for i in range(2):
        errors, cov = sample[:, i::2] - means[:, [i]], covs[..., i]
        se = np.sqrt((cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / N)
        assert (np.abs(errors @ errors.T / N - cov) <= 4.5 * se).all()
    np.testing.assert_allclose(errors[1], -2e6 * errors[0], atol=1e-12)
    assert draws.multivariate_normal(0.0, cov, (3, 7), generator(0)).shape == (3, 7)


@np.errstate(all="ignore")
def test_what_is_no_covariance_gives_nan_and_a_wrong_shape_is_refused():
    y = np.zeros(2)
    for cov in ([[1, 2], [2, 1]], [[0, 1], [1, 1]], [[1, 0], [0.5, 1]], [[-1, 0], [0, 1]]):
        assert np.isnan(densities.multivariate_normal(y, y, cov))
        assert np.isnan(draws.multivariate_normal(y, cov, 4, generator(0))).any(axis=0).all()
    for arguments in ((y, np.zeros((5, 2)), np.eye(2)), (0.0, y, np.eye(2)), (y, y, np.ones(2))):
        with pytest.raises(ValueError, match="must have the shape"):
            densities.multivariate_normal(*arguments)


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
        draws.gamma(values, 1.0, 3, rng),
        draws.gamma(1.0, values, 3, rng),
        draws.euler_multinomial(np.full(3, 5.0), (values, 0.0), 1.0, rng)[0],
        densities.binomial(0.0, 5.0, values),
        densities.negative_binomial(0.0, values, 2.0),
    ):
        np.testing.assert_array_equal(found, [0.0, np.nan, np.nan])
    with np.errstate(all="ignore"):
        for found in (densities.gamma(1.0, values, 1.0), densities.gamma(1.0, 1.0, values)):
            np.testing.assert_array_equal(found, [-np.inf, np.nan, np.nan])
        assert np.isnan([densities.beta(0.5, values, 1.0), draws.beta(1.0, values, 3, rng)]).all()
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


def further(a, counts, rng):
    return (
        draws.rounded_normal(counts, a, len(a), rng),
        draws.censored_normal(counts, a, 0, 9, len(a), rng),
        draws.gamma(a, counts, len(a), rng),
        draws.beta(a, counts, len(a), rng),
        densities.rounded_normal(3.0, a, counts),
        densities.censored_normal(0.0, a, counts, 0, np.inf),
        densities.gamma(0.4, a, counts),
        densities.beta(0.4, a, counts),
    )


def of_vectors(a, counts, rng):
    cov = np.array([[a, -a, 0 * a], [-a, a + counts, a], [0 * a, a, 4 + a]])
    x = draws.multivariate_normal([0, 1, 2], cov, len(a), rng)
    return x, densities.multivariate_normal(np.array([0.5, np.nan, 1.0]), x, cov)


@pytest.mark.slow
@pytest.mark.parametrize("laws", [everything, further, of_vectors])
def test_back_ends_agree_on_valid_and_invalid_particles(laws):
    a = np.append(np.linspace(0.05, 3.0, 500), [-1.0, np.nan, 1.0])
    counts = np.append(np.floor(np.geomspace(0.5, 1e5, 500)), [3.0, 3.0, -1.0])
    plain, compiled = (
        prepare(laws, (a, counts, generator(0)), b, label="")(a, counts, generator(0))
        for b in ("numpy", "numba")
    )
    for expected, found in zip(plain, compiled):
        np.testing.assert_allclose(found, expected, rtol=1e-8)
