import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from thetastream.backend.selection import prepare
from thetastream.numerics.weights import normalize, weighted_mean, weighted_variance


def summarise(log_weights, weights, values):
    log_total, ess, n_invalid = normalize(log_weights, weights)
    mean = weighted_mean(weights, values)
    return log_total, ess, n_invalid, mean, weighted_variance(weights, values, mean)


def exp_and_log(x):
    return np.exp(x), np.log(x)


def test_dead_and_invalid_particles_are_left_out(backend):
    rng = np.random.default_rng(0)
    live, values = rng.normal(-1e4, 2, 50), rng.normal(size=50)
    log_weights = np.concatenate([[np.nan, -np.inf], live, [np.inf, -np.inf]])
    arguments = log_weights, np.zeros(54), np.concatenate([[np.nan, np.inf], values, [1, np.nan]])
    run = prepare(summarise, arguments, backend, label="a test")
    w = special.softmax(live)
    variance = np.cov(values, aweights=w, ddof=0)
    expected = special.logsumexp(live), 1 / (w @ w), 2, w @ values, variance
    assert_allclose(run(*arguments), expected, rtol=1e-10)
    assert run(np.full(54, -np.inf), *arguments[1:])[0] == -np.inf


def test_compiled_exp_and_log_are_within_two_units_in_the_last_place():
    rng, n = np.random.default_rng(0), 10**5
    edges = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.78, 709.79, -745.2]
    wide = 10 ** rng.uniform(-323, 308, n)
    x = np.concatenate([edges, rng.uniform(-750, 712, n), rng.normal(1, 0.3, n), wide])
    found = prepare(exp_and_log, (x,), "numba", label="a test")(x)
    with np.errstate(all="ignore"):
        for ours, exact in zip(found, exp_and_log(x)):
            finite = np.isfinite(exact)
            assert_array_equal(ours[~finite], exact[~finite])
            assert (abs(ours - exact)[finite] <= 2 * np.spacing(abs(exact[finite]))).all()
