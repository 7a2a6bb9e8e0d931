"""Matrices that vary, in every method that uses matrices, against dense algebra."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.mlemodel import MLEModel
from varying_models import SDS, Case, case, drifting, exact, ou

import thetastream as ts
from thetastream.errors import CheckpointError, DataError, FilterError, ModelError
from thetastream.estimators.mle.engines.kalman import KalmanEngine
from thetastream.estimators.mle.surface import Surface
from thetastream.filters.kalman.varying_score import VaryingScorer
from thetastream.models import LinearGaussian, Matrices
from thetastream.models.parameters import ParameterSpace
from thetastream.streaming.reader import read

NAMES = ["drifting", "diffuse", "ou", "everything"]
BOTH = ["numpy", pytest.param("numba", marks=pytest.mark.slow)]
CLOSE = {"rtol": 1e-8, "atol": 1e-9}


def kalman(c, backend="numpy"):
    return ts.filters.Kalman(c.model, c.params, backend=backend)


def batch(c):
    return read(c.model, c.y, c.times, c.covariates)


def dense_slopes(c, step=1e-5):
    def at(name, change):
        return exact(c, {**c.params, name: c.params[name] + change}).loglik

    return [(at(name, step) - at(name, -step)) / (2 * step) for name in c.model.parameters]


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "numpy") for name in NAMES),
        *(pytest.param(name, "numba", marks=pytest.mark.slow) for name in ("diffuse", "ou")),
        pytest.param("everything", "numba", marks=pytest.mark.study),
    ],
)
def test_the_filter_and_the_smoother_are_exact(name, backend):
    c = case(name)
    right, found = exact(c), kalman(c, backend).smooth(c.y, **c.inputs)
    assert found.backend == backend
    assert_allclose(found.loglik, right.loglik, **CLOSE)
    assert_allclose(found.mean, right.mean, **CLOSE)
    assert_allclose(found.cov, np.einsum("titj->tij", right.cov), **CLOSE)
    assert_allclose(found.lag_one_cov, np.einsum("titj->tij", right.cov[1:, :, :-1]), **CLOSE)


@pytest.mark.parametrize("name", NAMES)
def test_forecasts_and_residuals_are_exact(name):
    c = case(name)
    past, ahead = c.rows(0, 35), c.rows(35, None)
    right = exact(c._replace(y=np.concatenate([past.y, np.nan * ahead.y])))
    future = {f"future_{key}": value for key, value in ahead.inputs.items()}
    forecasts = [ts.forecast(c.model, c.params, past.y, 5, **past.inputs, **future)]
    for method in (ts.filters.Kalman, ts.filters.UnscentedKalman):
        stream = method(c.model, c.params, backend="numpy")
        stream.extend(past.y, **past.inputs)
        forecasts.append(stream.predict(5, **future))
    for found in forecasts:
        assert found.method == "KalmanForecast"
        assert_allclose([found.mean, found.var], [right.y_mean[35:], right.y_var[35:]], **CLOSE)
    z = ts.residuals(c.model, c.params, c.y, **c.inputs).z
    assert_allclose(z[35], (c.y - right.y_mean)[35] / np.sqrt(right.y_var[35]), **CLOSE)


@pytest.mark.parametrize("name", NAMES)
def test_the_scorer_and_the_bank_give_the_exact_gradient(name):
    c = case(name, 24)
    theta, slopes = ParameterSpace(c.model).vector(c.params), dense_slopes(c)
    thetas = np.vstack([theta, theta + 1e-8 * np.eye(len(theta))])
    score = VaryingScorer(c.model, batch(c)).score(thetas, terms=True)
    assert_allclose(score.loglik, exact(c).loglik, **CLOSE)
    assert_allclose(score.changes / 1e-8, slopes, rtol=1e-5, atol=1e-5)

    surface = Surface(KalmanEngine(c.model), batch(c), theta, (), 0, "numpy")
    point = surface.evaluate(surface.unconstrained(theta), np.ones(len(theta)))
    is_real = [key in ("a", "mu") for key in c.model.parameters]
    assert not point.is_scored
    assert_allclose(point.gradient / np.where(is_real, 1.0, theta), slopes, rtol=1e-4, atol=1e-4)


def peer(c):
    """Return statsmodels' model of a case, in the same parameters."""

    class Regression(MLEModel):
        def __init__(self):
            super().__init__(c.y, k_states=3, initialization="diffuse")
            self["design"] = np.column_stack([np.ones(len(c.y)), c.covariates]).T[None]
            self["transition"] = self["selection"] = np.eye(3)

        def update(self, params, **options):
            self["state_cov"], self["obs_cov", 0, 0] = (
                np.diag([1, 0.25, 0]) * params[0] ** 2,
                params[1] ** 2,
            )

    class Process(MLEModel):
        def __init__(self):
            super().__init__(c.y, k_states=1)
            self["design"] = self["selection"] = np.eye(1)

        def update(self, params, **options):
            rate, mu, q, r = params
            decay = np.exp(-rate * np.diff(c.times, append=c.times[-1]))[None, None]
            self["transition"], self["state_intercept"] = decay, mu * (1 - decay[0])
            self["state_cov"], self["obs_cov", 0, 0] = q**2 / (2 * rate) * (1 - decay**2), r**2
            self.ssm.initialize_known(np.array([mu]), np.array([[q**2 / (2 * rate)]]))

    return Regression() if c.times is None else Process()


@pytest.mark.parametrize("backend", BOTH)
@pytest.mark.parametrize("name", ["diffuse", "ou"])
def test_a_fit_has_the_maximum_and_the_standard_errors_of_statsmodels(name, backend):
    c = case(name, 150)
    result, other = ts.fit(c.model, c.y, **c.inputs, backend=backend), peer(c)
    best = optimize.minimize(lambda v: -other.loglike(v), list(c.params.values()), tol=1e-7).x
    stderr = np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, other.loglike))))
    assert (result.method, result.engine, result.verdict) == ("DirectMLE", "kalman", "Converged.")
    assert_allclose((list(result.params.values()) - best) / stderr, 0.0, atol=0.01)
    assert_allclose(list(result.stderr.values()), stderr, rtol=0.01)
    assert_allclose(result.loglik, exact(c, result.params).loglik, **CLOSE)


def test_a_profile_drops_by_the_exact_likelihood():
    c = case("drifting")
    found = ts.profile(c.model, c.y, "q", n_points=8, fixed={"r": 0.7}, covariates=c.covariates)
    right = [exact(c, {"q": q, "r": 0.7}).loglik for q in found.values]
    assert_allclose(found.loglik, right, **CLOSE)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("method", ["ExtendedKalman", "UnscentedKalman"])
def test_the_nonlinear_filters_are_exact(name, method):
    c = case(name, 24)
    found, right = getattr(ts.filters, method)(c.model, c.params).run(c.y, **c.inputs), exact(c)
    assert_allclose([found.loglik, *found.mean[-1]], [right.loglik, *right.mean[-1]], rtol=1e-7)


@pytest.mark.parametrize("name", ["diffuse", "ou"])
def test_smc2_takes_the_exact_likelihood(name):
    c = case(name, 24)
    found = ts.filters.SMC2(c.model, {}, fixed=c.params, n_particles=2, seed=0).run(c.y, **c.inputs)
    assert_allclose(found.log_evidence, exact(c).loglik, **CLOSE)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.study)])
def test_a_step_of_em_on_a_drifting_regression_is_exact(backend):
    c, n = case("drifting", 24), 24
    right, seen = exact(c), ~np.isnan(c.y)
    cov, moves = right.cov.reshape(2 * n, 2 * n), np.kron(np.diff(np.eye(n), axis=0), np.eye(2))
    q = np.mean(np.diff(right.mean, axis=0).ravel() ** 2 + np.diag(moves @ cov @ moves.T))
    r = np.mean(((c.y - right.y_mean) ** 2 + right.y_var - c.params["r"] ** 2)[seen])
    em = ts.estimators.BatchEM(c.model, c.params, batch_size=n, smoother="kalman", backend=backend)
    em.extend(c.y, **c.inputs)
    assert_allclose(list(em.params.values()), np.sqrt([q, r]), rtol=1e-5)


def test_em_refuses_matrices_that_have_no_sufficient_statistics():
    def changing(p, step):  # at a step that no trial takes
        return Matrices(0.5, 1.0, 1.0, 1.0, None, p.q if step.t == 17 else 0.0)

    c = case("ou")
    with pytest.raises(ModelError, match=r"OnlineEM needs.*both the step and the parameters"):
        ts.estimators.OnlineEM(c.model, smoother="kalman")
    em = ts.estimators.OnlineEM(LinearGaussian(changing, SDS), {"q": 2, "r": 1}, smoother="kalman")
    with pytest.raises(ValueError, match="both the step and the parameters"):
        em.fit(c.y)


def test_a_stationary_autoregression_has_the_fit_of_statsmodels():
    def autoregression(p):
        companion = np.vstack([p.ar, np.eye(2, 3)])
        return Matrices(companion, np.diag([p.sigma**2, 0.0, 0.0]), [1.0, 0.0, 0.0], 0.0)

    model = LinearGaussian(autoregression, {"ar": ts.Stationary(3), "sigma": ts.Positive()})
    y = model.simulate({"ar": [1.1, -0.6, 0.3], "sigma": 2.0}, 300, seed=0).y
    result, other = ts.fit(model, y), ARIMA(y, order=(3, 0, 0), trend="n").fit(cov_type="approx")
    assert_allclose(result.loglik, other.llf, atol=1e-4)
    assert_allclose([*result.params["ar"], result.params["sigma"] ** 2], other.params, atol=2e-3)
    assert_allclose(result.stderr["ar"], other.bse[:3], rtol=0.01)


@pytest.mark.parametrize("name", ["drifting", "ou"])
def test_the_derived_samplers_and_densities_follow_the_step(name):
    c = case(name, 16)
    runs = [ts.filters.Bootstrap(c.model, c.params, n_particles=2000, seed=s) for s in range(12)]
    ratios = np.exp([run.run(c.y, **c.inputs).loglik - exact(c).loglik for run in runs])
    error = ratios.std(ddof=1) / math.sqrt(len(ratios))
    assert abs(ratios.mean() - 1.0) < 4 * error < 0.5


@pytest.mark.slow
def test_check_model_accepts_matrices_that_vary():
    c = case("ou")
    assert ts.check_model(c.model, c.params, compile=False).ok


@pytest.mark.parametrize("name", ["diffuse", "everything"])
def test_rows_one_at_a_time_and_a_checkpoint_change_nothing(name, tmp_path):
    c = case(name, 24)
    stream = kalman(c._replace(model=pickle.loads(pickle.dumps(c.model))))
    for t in range(24):
        stream.update(
            c.y[t], time=None if c.times is None else c.times[t], covariates=c.covariates[t]
        )
        if t == 8:
            stream.save(tmp_path / "run")
            stream = ts.load(tmp_path / "run", c.model)
    whole = kalman(c).run(c.y, **c.inputs)
    np.testing.assert_array_equal(stream.result().cov, whole.cov)
    assert stream.result().loglik == whole.loglik


def test_a_checkpoint_refuses_matrices_that_vary_otherwise(tmp_path):
    def other(p, step):
        return drifting(p, step._replace(u=2.0 * step.u))

    c = case("drifting")
    stream = kalman(c)
    stream.extend(c.y, **c.inputs)
    stream.save(tmp_path / "run")
    with pytest.raises(CheckpointError, match="matrices gave other numbers"):
        ts.load(tmp_path / "run", LinearGaussian(other, SDS, uneven_times=False))


def test_a_coefficient_is_unknown_until_its_dummy_is_seen():
    c = case("diffuse")
    found = kalman(c).run(c.y, **c.inputs)
    assert np.isnan(found.mean[:20, 2]).all()
    assert np.isfinite(found.mean[1:, :2]).all()
    assert_allclose(found.mean[20], exact(c.rows(0, 21)).mean[-1], **CLOSE)

    early = c.rows(0, 20)  # it never is
    without = LinearGaussian(
        lambda p, step: Matrices(
            np.eye(2), np.diag([p.q**2, p.q**2 / 4]), [1.0, step.u[0]], p.r**2, diffuse=[1, 1]
        ),
        SDS,
    )
    right, found = exact(early._replace(model=without)), kalman(c).smooth(early.y, **early.inputs)
    assert np.isinf(found.var[:, 2]).all()
    assert_allclose(found.mean[:, :2], right.mean, **CLOSE)
    fit = ts.fit(c.model, early.y, fixed=c.params, **early.inputs)
    assert_allclose([found.loglik, fit.loglik], right.loglik, **CLOSE)


@pytest.mark.parametrize("units", [(1e6, 1e6), (1e-6, 1e3), (1e15, 1.0)])
@pytest.mark.parametrize("start", [{"diffuse": np.ones(3)}, {"initial_cov": 1e24 * np.eye(3)}])
def test_neither_the_units_nor_the_first_row_decide_how_wide_a_start_is(units, start):
    c = case("diffuse")
    c.covariates[0, 0] = 1e-9
    sizes = np.array([1.0, *units])

    def scaled(p, step):
        noise = np.diag([p.q**2, p.q**2 / 4, 0.0] / sizes**2)
        return Matrices(np.eye(3), noise, [1.0, *step.u], p.r**2, **start)

    other = c._replace(model=LinearGaussian(scaled, SDS), covariates=c.covariates * units)
    right, run = exact(c), kalman(other).run(c.y, **other.inputs)
    assert_allclose(run.mean[-1] * sizes, right.mean[-1], rtol=1e-7)
    assert_allclose(kalman(other).smooth(c.y, **other.inputs).mean * sizes, right.mean, atol=1e-7)
    assert_allclose(run.loglik_terms[21:].sum(), right.loglik - exact(c.rows(0, 21)).loglik)
    assert_allclose(ts.fit(other.model, c.y, fixed=c.params, **other.inputs).loglik, run.loglik)


@pytest.mark.parametrize(
    "regressors",
    [
        lambda t: [2000 + t / 12, (2000 + t / 12) ** 2],
        lambda t: [2e13 * np.exp(t / 200), t % 4 == 1, t % 4 == 2, t > 50],
        lambda t: [t, np.sin(np.pi * t / 2), np.cos(2 * np.pi * t / 365)],
    ],
)
def test_fixed_diffuse_coefficients_are_those_of_least_squares(regressors):
    u = np.column_stack([np.ones(60), *regressors(np.arange(60))])
    y, k, sizes = np.random.default_rng(0).normal(size=60), u.shape[1], np.abs(u).max(axis=0)
    model = LinearGaussian(
        lambda p, step: Matrices(np.eye(k), np.zeros((k, k)), step.u, p.r, diffuse=np.ones(k)), SDS
    )
    found = ts.filters.Kalman(model, {"q": 1.0, "r": 1.0}).run(y, covariates=u)
    assert_allclose(found.mean[-1] * sizes, np.linalg.lstsq(u / sizes, y, None)[0], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e14])
def test_the_stationary_start_holds_in_any_unit_of_time(unit):
    c = case("ou")
    params = {**c.params, "rate": c.params["rate"] / unit, "q": c.params["q"] / math.sqrt(unit)}
    found = ts.filters.Kalman(c.model, params).run(c.y, times=c.times * unit)
    assert_allclose(found.loglik, exact(c).loglik, **CLOSE)


@pytest.mark.parametrize(
    "matrices",
    [
        lambda p, step: Matrices(1.0 - p.q * step.dt, step.dt, 1.0, p.r),  # Euler's step
        lambda p, step: Matrices(1.0, p.q * step.dt, 1.0, p.r),
    ],
)
def test_a_stationary_start_that_depends_on_the_gap_is_refused(matrices):
    with pytest.raises(ModelError, match=r"same for every step\.dt.*Give initial_cov"):
        ts.filters.Kalman(LinearGaussian(matrices, SDS), {"q": 0.3, "r": 1}).run([1.0], times=[0.5])


def test_a_diffuse_level_and_a_stationary_process_start_side_by_side():
    def both(p, step):
        decay = np.exp(-p.rate * step.dt)
        noise = np.diag([0.1 * step.dt, p.q**2 / (2 * p.rate) * (1 - decay**2)])
        return Matrices(np.diag([1.0, decay]), noise, [1.0, 1.0], p.r**2, diffuse=[True, False])

    def spelt_out(p, step):
        return both(p, step)._replace(initial_cov=np.diag([0.0, p.q**2 / (2 * p.rate)]))

    c = case("ou")
    one, other = (
        c._replace(model=LinearGaussian(f, c.model.parameters)) for f in (both, spelt_out)
    )
    assert_allclose(kalman(one).run(c.y, times=c.times).loglik, exact(other).loglik, **CLOSE)


def test_the_rounding_of_a_covariance_over_a_short_gap_is_no_fault():
    drift = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [-1.0, -3.0, -3.0]])
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([0.0, 0.0, 1.0]))

    def smooth_process(p, step):
        a = linalg.expm(drift * step.dt)
        return Matrices(a, p.q * (stationary - a @ stationary @ a.T), [1.0, 0.0, 0.0], p.r)

    model, params = LinearGaussian(smooth_process, SDS), {"q": 1.0, "r": 0.1}
    times = np.cumsum([[0.5, 10.0**-power] for power in np.arange(2.0, 10.0, 0.5)])
    y, gaps = model.simulate(params, 32, times=times, seed=0).y, np.abs(times - times[:, None])
    cov = (linalg.expm(drift * gaps[:, :, None, None]) @ stationary)[:, :, 0, 0]
    law = stats.multivariate_normal(cov=cov + 0.1 * np.eye(32))
    smoothed = ts.smooth(model, params, y, times=times)
    fit = ts.fit(model, y, fixed=params, times=times)
    assert_allclose([smoothed.loglik, fit.loglik], law.logpdf(y), **CLOSE)
    assert_allclose(smoothed.mean[:, 0], cov @ np.linalg.solve(law.cov, y), **CLOSE)
    assert np.isfinite(
        ts.forecast(model, params, y, 1, times=times, future_times=times[-1:] + 1e-7).var
    )


def test_a_subclass_needs_only_its_matrices():
    c = case("ou", 60)

    class Process(ts.Model):
        parameters, matrices = c.model.parameters, staticmethod(ou)

    result = ts.fit(Process(), c.y, times=c.times)
    assert_allclose(result.loglik, exact(c, result.params).loglik, **CLOSE)
    assert_allclose(dense_slopes(c._replace(params=dict(result.params))), 0.0, atol=0.02)


def test_matrices_that_ignore_the_gap_which_the_sampler_honours_are_refused():
    c = case("ou")
    c.model.matrices = lambda p, step: ou(p, step._replace(dt=1.0))
    with pytest.raises(ModelError, match=r"matrices ignores step\.dt"):
        kalman(c).run(c.y, times=c.times)


def test_a_table_gives_the_transition_the_covariates_at_its_start():
    c = case("everything", 24)
    knots, values = np.linspace(0.0, 30.0, 17), np.sin(np.arange(17.0))
    now = np.interp(c.times, knots, values)[:, None]
    right = exact(c._replace(covariates=now), departures=np.vstack([now[:1], now[:-1]]))
    inputs = {"times": c.times, "covariates": ts.Interpolated(knots, values)}
    assert_allclose(kalman(c).smooth(c.y, **inputs).mean, right.mean, **CLOSE)
    runs = [
        kalman(c).run(c.y, **inputs),
        ts.filters.UnscentedKalman(c.model, c.params).run(c.y, **inputs),
        ts.fit(c.model, c.y, fixed=c.params, **inputs),
    ]
    assert_allclose([run.loglik for run in runs], right.loglik, **CLOSE)


@pytest.mark.parametrize(
    ("matrices", "needs"),
    [
        (lambda p: Matrices(0.5, p.q, 1.0, p.r), (False, 0)),
        (lambda p, scale=2.0: Matrices(0.5, p.q * scale, 1.0, p.r), (False, 0)),
        (lambda p, step=0.1: Matrices(0.5, p.q * step, 1.0, p.r), (False, 0)),
        (lambda p, step=None: Matrices(0.5**step.dt, p.q, 1.0, p.r), (True, 0)),
        (lambda p, s: Matrices(0.5, p.q * (s.dt if s.t > 50 else 1), 1.0, p.r), (True, 0)),
        (lambda p, step: Matrices(0.5, p.q, step.u[2], p.r), (False, 3)),
        (lambda p, step: Matrices(0.5, p.q, step.time, p.r, None, None, [1, 2]), (False, 2)),
        (lambda p, step: Matrices(0.5, p.q, step.u.sum(), p.r), (False, None)),
        (drifting, (False, 2)),
    ],
)
def test_the_function_shows_what_it_needs_of_the_data(matrices, needs):
    model = LinearGaussian(matrices, SDS)
    assert (model.uneven_times, model.n_covariates) == needs


def test_the_keywords_overrule_what_is_found():
    model = LinearGaussian(
        lambda p, step: Matrices(0.5, 1, step.u[0], 1), SDS, uneven_times=True, n_covariates=2
    )
    assert model.simulate(
        {"q": 1, "r": 1}, 3, times=[0, 1, 5], covariates=np.ones((3, 2))
    ).y.shape == (3,)


def test_the_number_of_states_may_follow_that_of_the_covariates():
    def any_width(p, step):
        eye = np.eye(len(step.u))
        return Matrices(eye, p.q**2 * eye, step.u, p.r**2, initial_cov=9.0 * eye)

    c = case("drifting")
    other = c._replace(model=LinearGaussian(any_width, SDS))
    assert_allclose(kalman(other).run(c.y, **c.inputs).loglik, exact(c).loglik, **CLOSE)
    draws = (x.model.simulate(c.params, 40, seed=0, **c.inputs).y for x in (c, other))
    assert_allclose(*draws)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observation": [1.0, 1.0, 1.0]}, "shape"),
        ({"transition": 1.0, "transition_cov": 1.0}, "shape"),
        ({"observation_input": [1.0]}, "shapes|take 1 covariates"),
        ({"transition_offset": [np.nan, 0.0]}, "not finite"),
        ({"observation_cov": -1e-3}, "observation_cov is not symmetric"),
        ({"transition_cov": [[1e-3, 2e-3], [2e-3, 1e-3]]}, "transition_cov is not symmetric"),
        ({"transition_cov": [[1.0, 0.5], [0.0, 1.0]]}, "transition_cov is not symmetric"),
    ],
)
def test_matrices_that_go_wrong_later_are_refused_there(change, cause):
    def matrices(p, step):
        return drifting(p, step)._replace(**(change if step.t == 19 else {}))

    c = case("drifting", 20)._replace(model=LinearGaussian(matrices, SDS))
    for method in (ts.filters.Kalman, ts.filters.ExtendedKalman):
        with pytest.raises(FilterError, match=cause) as caught:
            method(c.model, c.params).run(c.y, **c.inputs)
        assert caught.value.step == 19
    with pytest.raises(ModelError, match=cause) as caught:
        ts.fit(c.model, c.y, c.params, **c.inputs)
    assert "at step 19" in str(caught.value)
    past, u = c.rows(0, 18), c.covariates[18:]
    with pytest.raises(ModelError, match=cause):
        ts.forecast(c.model, c.params, past.y, 2, **past.inputs, future_covariates=u)


def test_what_a_row_does_not_use_may_be_invalid():
    def matrices(p, step):  # at the first row, and at the missing fourth
        return Matrices(1.0, p.q / step.dt, 1.0, p.r / abs(step.time - 4.0), initial_cov=1.0)

    y, times = np.array([0.3, 1.0, -0.2, np.nan, 0.5]), np.array([0.0, 1.5, 2.0, 4.0, 4.5])
    model, params = LinearGaussian(matrices, SDS), {"q": 0.3, "r": 0.7}
    with np.errstate(all="ignore"):
        right = exact(Case(model, params, y, times)).loglik
    found = ts.smooth(model, params, y, times=times), ts.fit(model, y, fixed=params, times=times)
    assert_allclose([result.loglik for result in found], right, **CLOSE)


def test_a_covariate_may_be_missing_only_where_it_is_not_used():
    c = case("diffuse")
    u = c.covariates.copy()
    u[[3, 15]] = np.nan
    assert_allclose(kalman(c).run(c.y, covariates=u).loglik, exact(c).loglik, **CLOSE)
    u[9, 1] = np.nan
    with pytest.raises(DataError, match=r"position 9 is missing, in column 1.*its observation"):
        kalman(c).run(c.y, covariates=u)
    c = case("everything")
    c.covariates[3] = np.nan
    with pytest.raises(DataError, match=r"position 3 is missing.*its transition"):
        kalman(c).run(c.y, **c.inputs)


def test_a_stack_of_matrices_is_refused_with_the_remedy():
    with pytest.raises(ModelError, match=r"\(40, 1, 1\).*write matrices\(p, step\)"):
        LinearGaussian(lambda p: Matrices(1.0, p.q, np.ones((40, 1, 1)), 1.0), SDS)


def test_a_forgotten_staticmethod_is_named():
    class Forgetful(ts.Model):
        parameters, matrices = SDS, drifting

    with pytest.raises(ModelError, match="Is @staticmethod missing"):
        ts.filters.Kalman(Forgetful(), {"q": 1, "r": 1})


def test_the_exact_composite_likelihoods_refuse_by_name():
    c = case("drifting")
    with pytest.raises(ModelError, match=r"PairwiseKalman needs matrices that are the same"):
        ts.filters.PairwiseKalman(c.model, c.params)
    with pytest.raises(ModelError, match=r"composite likelihood.*matrices\(p, step\)"):
        ts.estimators.pairwise_loglik(c.model, c.params, c.y, **c.inputs)
