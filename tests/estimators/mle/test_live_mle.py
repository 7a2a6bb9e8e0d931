"""OnlineMLE before its pilot is complete, and on parameters that the pilot cannot determine."""

import numpy as np
import pytest
from every_method import assert_same
from exact_fits import ar1_mle
from monte_carlo import assert_centred_on
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import thetastream as ts
from thetastream.errors import EstimateWarning
from thetastream.estimators import OnlineMLE

MODEL = ts.models.LinearGaussianAR1()
TRUTH = {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}


@pytest.mark.xdist_group("online MLE")
def test_the_running_estimate_is_near_the_maximum_of_the_data_so_far():
    distances = []
    for seed in range(4):
        y = MODEL.simulate(TRUTH, 3000, seed=seed).y
        result = OnlineMLE(MODEL, backend="numba").fit(y)
        for n in (200, 280, 700, 1400, 2900):
            best = ar1_mle(y[:n], TRUTH)[0]
            errors = result.stderr_trace
            distances.append([(result.trace[k][n - 1] - best[k]) / errors[k][n - 1] for k in best])
    assert (np.median(np.abs(distances), axis=0) < 0.5).all()


def test_the_opening_is_refitted_at_growing_intervals(monkeypatch):
    sizes, restart = [], OnlineMLE._restart

    def counted(self, opening, *arguments):
        sizes.append(opening.size)
        return restart(self, opening, *arguments)

    monkeypatch.setattr(OnlineMLE, "_restart", counted)
    estimator = OnlineMLE(MODEL, TRUTH, pilot_size=400, backend="numpy")
    for value in MODEL.simulate(TRUTH, 420, seed=0).y:
        estimator.update(value)
        assert np.isfinite([*estimator.params.values()]).all()
    assert sizes[-1] == 400
    assert sum(sizes) < 3 * 400


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
def test_an_opening_that_defeats_the_drafts_still_gets_its_pilot():
    class Demanding(ts.models.LinearGaussianAR1):
        @staticmethod
        def guess(y):
            return {**TRUTH, "sigma_y": abs(y[110]) + 1.0}

    y = np.r_[np.zeros(60), MODEL.simulate(TRUTH, 100, seed=0).y]
    for model in (MODEL, Demanding()):
        result = OnlineMLE(model, pilot_size=160).fit(y)
        assert result.loglik == pytest.approx(ar1_mle(y, TRUTH)[1], abs=1e-3)


def regression(p):
    return ts.models.Matrices(0.8, 1.0, 1.0, p.s**2, observation_input=np.array([[p.a, p.b]]))


REGRESSION = ts.models.LinearGaussian(
    regression, {"s": ts.Positive(), "a": ts.Real(), "b": ts.Real()}
)
START = {"s": 2.0, "a": 0.0, "b": 0.0}


def late_covariate(kind, effect, n=610, onset=330):
    noise = np.random.default_rng(0).standard_normal((4, n))
    u, is_early = noise[:2].T.copy(), np.arange(n) < onset
    u[:, 1] = {
        "zero": u[:, 1] * ~is_early,
        "collinear": np.where(is_early, *u.T),
        "pulse": np.arange(n) == onset,
        "other units": 1e-5 * u[:, 1] * ~is_early,
    }[kind]
    return signal.lfilter([1.0], [1.0, -0.8], noise[2]) + noise[3] + u @ [1.0, effect], u


def generalised_least_squares(y, u):
    """Return the maximum of the dense likelihood, and the coefficients' standard errors."""
    values, vectors = np.linalg.eigh(linalg.toeplitz(0.8 ** np.arange(len(y))) / 0.36)
    y, u = y @ vectors, vectors.T @ u

    def at(s):
        sd = np.sqrt(values + s * s)
        inverse = np.linalg.pinv(u / sd[:, None])
        best = inverse @ (y / sd)
        loss = np.log(sd).sum() + 0.5 * np.sum(((y - u @ best) / sd) ** 2)
        return loss, [s, *best], np.linalg.norm(inverse, axis=1)

    return at(optimize.minimize_scalar(lambda s: at(s)[0], bounds=(0.1, 5.0)).x)[1:]


@pytest.mark.parametrize(
    ("kind", "effect"), [("zero", 2.0), ("collinear", 3.0), ("pulse", 500.0), ("other units", 1e7)]
)
def test_a_covariate_that_comes_late_is_picked_up(kind, effect):
    y, u = late_covariate(kind, effect)
    estimator = OnlineMLE(REGRESSION, START, pilot_size=150, backend="numpy")
    estimator.extend(y[:300], covariates=u[:300])
    with pytest.warns(EstimateWarning, match="do not identify"):
        assert "b" in estimator.result().unidentified
    estimator.extend(y[300:], covariates=u[300:])
    result, (best, errors) = estimator.result(), generalised_least_squares(y, u)
    stderr = np.array([*result.stderr.values()])
    assert (np.abs(np.array([*result.params.values()]) - best) < 0.5 * stderr).all()
    assert_allclose(stderr[1:], errors, rtol=0.1)
    assert (result.converged, result.unidentified) == (True, ())
    assert estimator._position.run.stretches == ()  # no rows are held any longer


def test_a_repeated_covariate_does_not_send_a_fit_along_its_ridge():
    y, u = (values[:150] for values in late_covariate("collinear", 3.0))
    with pytest.warns(EstimateWarning, match="do not identify a, b:"):
        result = ts.fit(REGRESSION, y, covariates=u, start=START)
    s, total = generalised_least_squares(y, u[:, :1])[0]
    found = result.params["s"], result.params["a"] + result.params["b"]
    assert_allclose(found, [s, total], atol=1e-4)
    assert abs(result.params["a"]) < 1e7


def two_series(p):
    return ts.models.Matrices(
        0.8, 1.0, np.array([[1.0], [p.loading]]), np.diag(np.array([p.s1**2, p.s2**2]))
    )


def test_a_series_that_starts_late_is_picked_up_however_the_data_arrive(tmp_path):
    domains = {"s1": ts.Positive(), "s2": ts.Positive(), "loading": ts.Real()}
    model, start = ts.models.LinearGaussian(two_series, domains), dict.fromkeys(domains, 1.0)
    y = model.simulate({"s1": 1.0, "s2": 100.0, "loading": 200.0}, 510, seed=0).y.copy()
    y[:240, 1] = np.nan
    whole, stream = (OnlineMLE(model, start, pilot_size=100, backend="numpy") for _ in range(2))
    for t, row in enumerate(y):
        stream.update(row)
        if t in (230, 350):
            stream.save(tmp_path / "run.npz")
            stream = ts.load(tmp_path / "run.npz", model=model)
    result, exact = whole.fit(y), ts.fit(model, y)
    assert_same(stream.result(), result)
    assert all(abs(result.params[n] - exact.params[n]) < 0.5 * exact.stderr[n] for n in domains)


@pytest.mark.study
def test_one_pass_has_no_bias_of_its_own_for_volatility():
    model, truth = ts.models.StochasticVolatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
    gaps = []
    for seed in range(12):
        y = model.simulate(truth, 20_000, seed=seed).y
        online = OnlineMLE(model, backend="numba").fit(y)
        exact = ts.fit(model, y, start=online.params, method="direct", n_starts=1)
        gaps.append([(online.params[n] - exact.params[n]) / exact.stderr[n] for n in truth])
    assert_centred_on(gaps, 0.0, max_sd=0.25)
