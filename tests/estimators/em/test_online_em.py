import numpy as np
import pytest
from dense import AR1, COUPLED, ar1_exact, coupled_data, coupled_matrices, coupled_model
from monte_carlo import assert_mean_is
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import thetastream as ts
from thetastream.estimators import IOEM, BatchEM, OnlineEM
from thetastream.estimators.em import fixed_lag, ioem
from thetastream.estimators.em.ioem import next_step_size
from thetastream.models.statistics import Layout, statistics_view

pytestmark = pytest.mark.filterwarnings(
    "ignore::thetastream.errors.ParticleWarning", "ignore::thetastream.errors.EstimateWarning"
)
MODEL = ts.models.LinearGaussianAR1()
START = {"phi": 0.5, "sigma_x": 1.5, "sigma_y": 0.7}


def series(n, seed=0):
    return MODEL.simulate(AR1, n, seed=seed).y.copy()


def summed_statistics(model, params, y, seed, covariates=None, **options):
    """Return the sum of the fixed-lag statistics at fixed parameters."""
    em = BatchEM(model, fixed=params, batch_size=10**6, seed=seed, **options)
    em.extend(y, covariates=covariates)
    state = em._position.run.state
    return statistics_view(Layout(*state.layout))(state.averaging.total)


@pytest.mark.parametrize("kind", ["bootstrap", "auxiliary"])
def test_fixed_lag_statistics_are_the_kalman_smoothers(kind):
    y, lag = series(14), 3
    y[[1, 6]] = np.nan
    exact = np.zeros(9)
    for k in range(len(y) - lag):
        _, mean, cov = ar1_exact(y[: k + lag + 1], **AR1)
        m, second = mean[:, 0], cov[:, 0, :, 0] + np.outer(mean, mean)
        if k:
            exact[:5] += m[k - 1], m[k], second[k - 1, k - 1], second[k - 1, k], second[k, k]
            exact[7] += 1
        if not np.isnan(y[k]):
            exact[[5, 8]] += y[k] ** 2 - 2 * y[k] * m[k] + second[k, k], 1
    options = {"lag": lag, "n_particles": 5000, "filter": kind}
    runs = np.array(
        [np.hstack(summed_statistics(MODEL, AR1, y, s, **options)[1:]) for s in range(25)]
    )
    assert_mean_is(runs, exact, n_errors=4, max_sd=0.8)


def test_gradient_of_q_is_the_score_with_partly_missing_rows():
    # With a start that is free of the parameters, and a lag that reaches past the last
    # observation, the statistics are those of the whole series and Fisher's identity holds.
    def known_start(p):
        return coupled_matrices(p)._replace(initial_cov=np.eye(2))

    model = ts.models.LinearGaussian(known_start, coupled_model().parameters)
    y, u = coupled_data(7)
    y, u = np.vstack([y, np.full((7, 3), np.nan)]), np.vstack([u, np.zeros((7, 1))])

    def gradient(function):
        return optimize.approx_fprime(
            list(COUPLED.values()), lambda values: function(dict(zip(COUPLED, values))), 1e-6
        )

    def q_gradient(seed):
        s = summed_statistics(model, COUPLED, y, seed, u, lag=7, n_particles=3000)
        return gradient(lambda params: model.expected_loglik(s, type("P", (), params)))

    score = gradient(lambda params: ts.filters.Kalman(model, params).run(y, covariates=u).loglik)
    runs = np.array([q_gradient(seed) for seed in range(25)])
    assert_mean_is(runs, score, n_errors=4, max_sd=0.5)


def stored_regression(values, steps):
    eta = np.array([g * np.prod(1 - steps[k + 1 :]) for k, g in enumerate(steps)])
    design = np.column_stack([np.ones(len(eta)), np.arange(1 - len(eta), 1)])
    estimator = np.linalg.solve(design.T @ (eta[:, None] * design), design.T * eta)
    beta = estimator @ values
    variance = eta @ (values - design @ beta) ** 2
    level_error, slope_error = np.sqrt(variance * (estimator**2).sum(axis=1))
    return beta[1], slope_error, level_error


@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_running_regression_equals_a_stored_one(offset):
    rng = np.random.default_rng(0)
    values, steps = rng.normal(0.01 * np.arange(400)), np.append(1.0, rng.uniform(0.001, 0.1, 399))
    fit = np.zeros(ioem.FIT_SIZE)
    for value, step in zip(values + offset, steps):
        ioem.add_point(fit, value, step)
    assert_allclose(ioem.slope_and_errors(fit), stored_regression(values, steps), rtol=1e-6)
    assert next_step_size(fit, 0.01, 401, 0.05, 1e-9) == 0.05
    assert next_step_size(fit, 0.01, 401, 0.05, 1e9) == 0.01 / 1.01


def test_ioem_step_sizes_follow_the_papers_rule():
    held = {"phi": 0.8, "sigma_x": 0.7}
    result = IOEM(MODEL, START, fixed=held, burn_in=0, lag=5, seed=0).fit(series(400))
    steps, values = result.step_size["sigma_y"][5:], result.trace["sigma_y"][4:]
    unsmoothed = values[:-1] + np.diff(values) / steps
    expected, unclipped = [], 0
    for k in range(3, len(steps)):
        slope, slope_error, level_error = stored_regression(unsmoothed[:k], steps[:k])
        proposed = (abs(slope) + slope_error) / level_error
        expected.append(min((k + 1) ** -0.501, max(proposed, steps[k - 1] / (1 + steps[k - 1]))))
        unclipped += expected[-1] == proposed
    assert unclipped > 10
    assert_allclose(steps[3:], expected, rtol=1e-8)
    assert_allclose(result.memory_length["sigma_y"][5:], 1 / steps)


def test_larger_alpha_gives_longer_memory():
    short, long = (IOEM(MODEL, START, alpha=a, seed=0).fit(series(600)) for a in (1, 4))
    assert np.nanmean(long.memory_length["phi"]) > np.nanmean(short.memory_length["phi"])


def test_a_batch_update_is_the_maximiser_for_the_mean_statistics():
    y = series(120)
    s = summed_statistics(MODEL, START, y, 0)
    *_, old, product, new = s.transition / s.n_transition
    expected = [product / old, np.sqrt(new - product**2 / old), np.sqrt(s.observation[0] / 100)]
    result = BatchEM(MODEL, START, batch_size=100, seed=0).fit(y)
    assert_allclose(list(result.params.values()), expected, rtol=1e-10)


def test_steps_of_one_over_k_give_the_mean_statistics():
    y = series(120)
    online = OnlineEM(MODEL, START, schedule=lambda k: 1 / k, burn_in=99, seed=0).fit(y)
    batch = BatchEM(MODEL, START, batch_size=100, seed=0).fit(y)
    assert_allclose(list(online.params.values()), list(batch.params.values()), rtol=1e-10)


def test_averaging_is_the_mean_of_the_iterates():
    y = series(400)
    plain, averaged = (OnlineEM(MODEL, START, average_from=t, seed=0).fit(y) for t in (None, 301))
    assert averaged.n_averaged == 100
    assert averaged.last_iterate == plain.params
    assert_allclose(averaged.params["phi"], plain.trace["phi"][300:].mean(), rtol=1e-12)


@pytest.mark.parametrize("fixed", [{}, {"phi": 0.6}], ids=str)
@pytest.mark.parametrize("kind", [IOEM, OnlineEM, BatchEM])
@pytest.mark.slow
def test_averaged_estimates_reach_the_kalman_maximum(kind, fixed):
    free = [name for name in AR1 if name not in fixed]
    y = MODEL.simulate(AR1, 100_000, seed=0, backend="numba").y.copy()
    y[np.random.default_rng(0).random(len(y)) < 0.1] = np.nan
    options = {"n_particles": 500, "lag": 10, "backend": "numba", "average_from": 50_000}
    found = kind(MODEL, START, fixed=fixed, seed=0, **options).fit(y).params
    assert all(found[name] == value for name, value in fixed.items())

    def loss(values):
        params = {**fixed, **dict(zip(free, values))}
        return -ts.filters.Kalman(MODEL, params, backend="numba", max_rows=2).run(y).loglik

    bounds = [(0.1, 0.95 if name == "phi" else 3) for name in free]
    best = optimize.minimize(loss, [AR1[name] for name in free], bounds=bounds).fun
    # An efficient estimate from half the data is half a chi-squared (3) below the maximum, which
    # passes 8 once in a thousand. Online EM may have a few times that variance; the start is
    # thousands below.
    assert loss([found[name] for name in free]) - best < 3 * 8


@pytest.mark.parametrize("kind", [IOEM, OnlineEM, BatchEM])
def test_nothing_is_learnt_in_a_long_gap(kind):
    y = series(900)
    y[300:700] = np.nan
    result = kind(MODEL, START, seed=0).fit(y)
    for values in result.trace.values():
        assert_array_equal(values[320:700], values[320])
        assert values[-1] != values[320]


@pytest.mark.parametrize("seed", range(6))
def test_ioem_stays_with_the_data_near_a_unit_root(seed):
    model = ts.models.LinearGaussianAR1(mean=True)
    y = model.simulate({"phi": 0.99, "sigma_x": 1, "sigma_y": 1, "mu": 10}, 400, seed=seed).y
    assert IOEM(model, seed=seed).fit(y).trace["sigma_y"].max() < y.std() + 1


def test_model_without_a_closed_form_is_maximised_numerically():
    model = ts.models.LinearGaussianAR1()
    model.maximize = None
    numerical, closed = (OnlineEM(m, START, seed=0).fit(series(150)).params for m in (model, MODEL))
    assert_allclose(list(numerical.values()), list(closed.values()), rtol=1e-5)


def test_singular_transition_is_refused():
    def one_noise(p):
        return ts.models.Matrices(0.5 * np.eye(2), np.diag([0.0, p.q]), np.ones(2), 1.0)

    model = ts.models.LinearGaussian(one_noise, {"q": ts.Positive()})
    with pytest.raises(ts.errors.ModelError, match="singular"):
        IOEM(model, {"q": 1.0}).fit(series(200))


@pytest.mark.parametrize("schedule", [0.6, lambda k: 2.0, lambda k: 1 - k / 50, lambda k: np.nan])
def test_bad_schedule_is_refused(schedule):
    with pytest.raises(ValueError, match="schedule"):
        OnlineEM(MODEL, START, schedule=schedule).fit(series(200))


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", [ts.models.LinearGaussianAR1(), ts.models.ParallelAR1(2)])
def test_statistics_summed_in_blocks_are_those_of_the_whole_swarm(model, backend, monkeypatch):
    def estimates(backend):
        options = {"n_particles": 2 * n + 5, "lag": 3, "seed": 0, "check_bias": False}
        return ts.estimators.OnlineEM(model, params, backend=backend, **options).fit(y).params

    params, n = dict.fromkeys(model.parameters, 0.7), fixed_lag._BLOCK
    y = model.simulate(params, 70, seed=0).y.copy()
    y[::9] = np.nan
    found = estimates(backend)
    monkeypatch.setattr(fixed_lag, "_BLOCK", 3 * n)
    assert found == pytest.approx(estimates("numpy"), rel=1e-9)
    assert found != params
