"""A fit must not call a place a maximum because of the units, a plateau, a spike or its start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import toeplitz

import thetastream as ts
from thetastream.errors import DataWarning, EstimateWarning
from thetastream.models import LinearGaussian, Matrices
from thetastream.numerics.line_search import end_of_plateau, highest

POSITIVE, REAL, STABLE = ts.Positive(), ts.Real(), ts.Interval(-1, 1)
RNG = np.random.default_rng(0)
LEVEL = RNG.normal(size=30).cumsum() + RNG.normal(size=30)
T = np.arange(30)


def dense_maximum(loglik, start):
    return -optimize.minimize(lambda z: -loglik(*z), start).fun


def level_loglik(log_q, log_r):
    """Of the differences, which are a moving average."""
    q, r = np.exp([log_q, log_r])
    cov = toeplitz(np.r_[q + 2 * r, -r, np.zeros(27)])
    return stats.multivariate_normal(cov=cov).logpdf(np.diff(LEVEL))


def ar_loglik(z, log_q, log_r, mean):
    phi = np.tanh(z)
    cov = np.exp(log_q) / (1 - phi**2) * toeplitz(phi**T) + np.exp(log_r) * np.eye(30)
    return stats.multivariate_normal(cov=cov).logpdf(LEVEL + 20 - mean)


def level_model(variances, domain=POSITIVE, **start):
    start = start or {"diffuse": True}
    return LinearGaussian(
        lambda p: Matrices(1.0, variances(p)[0], 1.0, variances(p)[1], **start),
        {"a": domain, "b": domain},
    )


def ar_model(domain=STABLE, persistence=lambda phi: phi):
    return LinearGaussian(
        lambda p: Matrices(persistence(p.phi), p.a**2, 1.0, p.b**2, observation_offset=p.mean),
        {"phi": domain, "a": POSITIVE, "b": POSITIVE, "mean": REAL},
    )


FORMS = {
    "standard deviations": level_model(lambda p: (p.a**2, p.b**2)),
    "a precision and a standard deviation": level_model(lambda p: (1 / p.a, p.b**2)),
    "a ratio": level_model(lambda p: (p.a * p.b, p.b)),
    "logarithms": level_model(lambda p: (np.exp(p.a), np.exp(p.b)), REAL),
    "with a guess": ts.models.LocalLevel(),
}


def fit(model, y, start=None, n_starts=1, **options):
    return ts.fit(model, y, start, n_starts=n_starts, backend="numpy", **options)


@pytest.mark.parametrize("unit", [1e-9, 1e3, 1e9])
@pytest.mark.parametrize("form", FORMS)
def test_the_maximum_does_not_depend_on_the_units(form, unit):
    result = fit(FORMS[form], unit * LEVEL)
    assert_allclose(
        result.loglik + 29 * np.log(unit), dense_maximum(level_loglik, [0, 0]), atol=1e-3
    )
    assert result.verdict == "Converged."


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_rate_and_a_mean_are_not_scaled_with_the_noise(unit):
    result = fit(ar_model(POSITIVE, lambda rate: np.exp(-rate)), unit * (LEVEL + 20))
    right = dense_maximum(ar_loglik, [1, 0, 0, 20])
    assert_allclose(result.loglik + 30 * np.log(unit), right, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_rounded_data_with_partial_rows_are_not_taken_for_a_runaway(unit):
    model = LinearGaussian(
        lambda p: Matrices(1.0, p.a**2, np.ones((2, 1)), p.b**2 * np.eye(2), diffuse=True),
        {"a": POSITIVE, "b": POSITIVE},
    )
    y = np.round(np.c_[LEVEL, LEVEL + np.random.default_rng(1).normal(size=30)], 1)
    y[0, 1] = y[9, 0] = np.nan
    plain, scaled = fit(model, y), fit(model, unit * y)
    assert scaled.verdict == "Converged."
    assert_allclose(scaled.loglik + 57 * np.log(unit), plain.loglik, atol=1e-3)


def test_a_search_leaves_a_plateau():
    model, start = FORMS["standard deviations"], {"a": 1e-12, "b": 2.0}
    right = dense_maximum(level_loglik, [0, 0])
    assert_allclose(fit(model, LEVEL, start).loglik, right, atol=1e-3)
    online = ts.estimators.OnlineMLE(model, start, backend="numpy").fit(LEVEL)
    assert_allclose(online.loglik, right, atol=1e-3)


def test_a_state_that_was_switched_off_is_tried_with_another_persistence():
    start = {"phi": -0.7, "a": 1e-8, "b": LEVEL.std(), "mean": LEVEL.mean() + 20}
    right = dense_maximum(ar_loglik, [1, 0, 0, 20])
    assert_allclose(fit(ar_model(), LEVEL + 20, start).loglik, right, atol=1e-3)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_loadings_leave_their_saddle_at_zero(unit):
    y = LEVEL[:20, None] * [1.0, -2.0] + np.random.default_rng(1).normal(size=(20, 2))
    model = LinearGaussian(
        lambda p: Matrices(0.9, 1.0, np.array([[p.first], [p.second]]), p.r * np.eye(2)),
        {"first": REAL, "second": REAL, "r": POSITIVE},
    )

    def loglik(first, second, log_r):
        cov = np.kron(toeplitz(0.9 ** T[:20]) / 0.19, np.outer([first, second], [first, second]))
        return stats.multivariate_normal(cov=cov + np.exp(log_r) * np.eye(40)).logpdf(y.ravel())

    right = dense_maximum(loglik, [1, -2, 0])
    assert_allclose(fit(model, unit * y).loglik + 40 * np.log(unit), right, atol=1e-3)


def test_a_parameter_far_along_its_plateau_is_on_the_boundary():
    y = np.tile([1.0, -1.0], 10) + np.random.default_rng(0).normal(size=20) / 4
    with pytest.warns(EstimateWarning, match="boundary"):
        result = fit(FORMS["standard deviations"], y, {"a": 1e-12, "b": 1.0})
    assert (result.boundary, result.unidentified) == (("a",), ())
    assert_allclose(result.params["b"], y.std(ddof=1), rtol=1e-3)


def refusing(phi):
    if abs(phi) >= 1:
        raise ValueError("not stationary")
    return phi


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (ar_model(ts.Interval(0, 2)), None),  # whose centre is a unit root
        (ar_model(REAL, refusing), {"phi": 0.95, "a": 1.0, "b": 1.0, "mean": 20.0}),
    ],
)
def test_invalid_starts_are_skipped(model, start):
    result = fit(model, LEVEL + 20, start, n_starts=3)
    assert_allclose(result.loglik, dense_maximum(ar_loglik, [1, 0, 0, 20]), atol=1e-3)
    assert "could not be evaluated" in result.choice


def test_an_invalid_start_of_the_users_own_is_reported():
    with pytest.raises(ts.errors.ModelError, match="not stable"):
        fit(ar_model(REAL), LEVEL, {"phi": 1.0, "a": 1.0, "b": 1.0, "mean": 0.0}, n_starts=4)


class Simulator(ts.Model):
    parameters = {"a": POSITIVE, "b": POSITIVE}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return p.a * rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x + p.a * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x, p.b)


@pytest.mark.filterwarnings("ignore::thetastream.errors.EstimateWarning")
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_iterated_filtering_finds_the_units_too(unit):
    def loglik(log_a, log_b):
        cov = np.exp(2 * log_a) * (1 + np.minimum.outer(T, T)) + np.exp(2 * log_b) * np.eye(30)
        return stats.multivariate_normal(cov=cov).logpdf(LEVEL)

    found = fit(Simulator(), unit * LEVEL, n_particles=200, n_iterations=20, seed=0).params
    gap = dense_maximum(loglik, [0, 0]) - loglik(*np.log([found["a"] / unit, found["b"] / unit]))
    assert gap < stats.chi2.ppf(0.5, 2) / 2  # inside the 50% confidence region


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize("seed", range(3))
def test_particles_report_the_likelihood_of_where_they_end(seed):
    """Far along a plateau in ``sigma_y``, rounding makes their estimate much too high."""
    model = ts.models.LinearGaussianAR1(mean=True)
    truth = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 0.01, "mu": 3.0}
    y = model.simulate(truth, 40, seed=seed, backend="numpy").y
    result = fit(model, y, truth, engine="particles", n_particles=200, seed=0)
    assert abs(result.loglik - ts.filters.Kalman(model, result.params).run(y).loglik) < 1.0


def test_a_column_that_repeats_another_has_no_maximum():
    model = LinearGaussian(
        lambda p: Matrices(1.0, p.a**2, np.ones((2, 1)), p.b**2 * np.eye(2), diffuse=True),
        {"a": POSITIVE, "b": POSITIVE},
    )
    with pytest.warns(EstimateWarning, match="no maximum.* b heads for 0.*column that repeats"):
        result = fit(model, np.round(np.c_[LEVEL, LEVEL]))
    assert result.converged is False
    assert np.isnan(list(result.stderr.values())).all()


def test_a_straight_line_has_no_maximum():
    model = LinearGaussian(
        lambda p: Matrices(
            np.triu(np.ones((2, 2))), np.zeros((2, 2)), [1.0, 0.0], p.r, diffuse=[True, True]
        ),
        {"r": POSITIVE},
    )
    with pytest.warns(EstimateWarning, match="no maximum"):
        assert fit(model, T / 10).converged is False


@pytest.mark.slow
def test_returns_with_zeros_for_weekends():
    model = ts.models.StochasticVolatility()
    truth = {"phi": 0.95, "sigma": 0.25, "beta": 0.01}
    y = model.simulate(truth, 280, seed=0, backend="numpy").y * (np.arange(280) % 7 < 5)
    with (
        pytest.warns(DataWarning, match="exactly zero"),
        pytest.warns(EstimateWarning, match="no maximum.*80 of the 280 values are exactly zero"),
    ):
        result = ts.fit(model, y, n_starts=2, backend="numba")
    assert result.converged is False
    assert len(result.steps) < 15


def test_a_first_state_far_from_the_first_observation_gets_a_caution():
    def model(variance):
        return level_model(lambda p: (p.a**2, p.b**2), initial_cov=variance)

    with pytest.warns(EstimateWarning, match="contradict the first state"):
        fit(model(1.0), LEVEL + 100)
    assert fit(model(1.0), LEVEL).notes == fit(model(1e6), LEVEL + 100).notes == ()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize("method", ["direct", "iterated"])
@pytest.mark.parametrize("x0", [7.0, 0.8])
def test_a_first_state_that_bends_the_estimate_gets_a_caution(method, x0):
    truth = {"r": 2.3, "sigma": 0.25, "scale": 235.0}
    y = ts.models.Ricker(x0=0.8).simulate(truth, 27, seed=0, backend="numpy").y
    options = {"method": method, "n_particles": 300, "n_iterations": 50, "seed": 0}
    notes = fit(ts.models.Ricker(x0=x0), y, n_starts=2, **options).notes
    assert any(f"x0={x0}" in note for note in notes) == (x0 == 7.0)


@pytest.mark.parametrize("top", [-90.0, 0.3, 41.0])
def test_a_line_search_finds_a_far_hill_across_invalid_ground(top):
    def f(t):
        return -((t - top) ** 2) if abs(t - top) < 6 else -np.inf

    assert abs(highest(f, f(0.0))[0] - top) <= (0.25 if abs(top) > 1 else 0.5)


@pytest.mark.parametrize(("edge", "is_log"), [(50.0, True), (3e-12, False), (7e15, False)])
def test_a_hill_at_the_end_of_a_plateau_is_not_stepped_over(edge, is_log):
    def f(t):
        return 0.0 if t < 0.98 * edge else 1.0 if t < edge else -50.0

    t, height = end_of_plateau(f, 0.0, 1e-3, is_log)
    assert (height, f(t)) == (1.0, 1.0)
