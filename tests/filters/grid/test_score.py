"""The score on fixed nodes, against Kalman filters written out and the grid that adapts."""

import math

import numpy as np
import pytest
import scipy.stats
from exact_fits import ar1_loglik
from numpy.testing import assert_allclose
from user_models import COUNTS, Counts

import thetastream as ts
from thetastream.filters.grid.moves import MoveTable
from thetastream.filters.grid.score import GridScorer
from thetastream.filters.score import Refusal
from thetastream.models.parameters import ParameterSpace
from thetastream.models.step import Step
from thetastream.streaming.reader import read

AR1, NORMAL = ts.models.LinearGaussianAR1(), ts.densities.normal
RNG = np.random.default_rng(0)
U = RNG.normal(size=(60, 2))
TIMES = np.cumsum(RNG.choice([1.0, 1.0, 3.0, 0.5], 60))


def gappy(y):
    return np.where(np.isin(np.arange(len(y)), [0, 7, 8, 40]), np.nan, y.T).T


def scorer_of(model, y, theta, **data):
    data = read(model, y, data.get("times"), data.get("covariates"))
    return GridScorer(model, data, np.array(theta), 500, 1e8)


def assert_score_is(scorer, theta, loglik):
    theta, axes = np.array(theta), np.eye(len(theta))
    score = scorer.score(np.vstack([theta, theta + 1e-6 * axes, theta - 1e-6 * axes]))
    up, down = np.split(score.changes, 2)
    expected = [(loglik(*theta + h) - loglik(*theta - h)) / 2e-5 for h in 1e-5 * axes]
    assert score.loglik == pytest.approx(loglik(*theta), abs=1e-5)
    assert_allclose((up - down) / 2e-6, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("n", "theta"),
    [
        (50, [0.8, 1.0, 1.2]),
        (1003, [-0.7, 1.0, 0.4]),  # several chunks, the last of them padded
        (1003, [0.998, 0.02, 3.0]),  # a filter that remembers for longer than a chunk
    ],
)
def test_against_the_kalman_filter(n, theta):
    y = gappy(AR1.simulate(dict(zip(AR1.parameters, theta)), n, seed=1, backend="numpy").y)
    assert_score_is(scorer_of(AR1, y, theta), theta, lambda *at: ar1_loglik(y, *at))


def test_a_hint_from_other_parameters_and_a_rough_pass():
    y, theta = (
        AR1.simulate({"phi": 0.8, "sigma_x": 1, "sigma_y": 1}, 500, seed=1).y,
        [0.8, 1.0, 1.0],
    )
    scorer = scorer_of(AR1, y, theta)
    for other in ([0.1, 0.5, 9.0], [0.95, 30.0, 20.0]):
        hint = scorer.score(np.array([other]), rough=True).hint
        for rough, error in ((False, 1e-6), (True, 0.1)):
            found = scorer.score(np.array([theta]), hint, rough=rough)
            assert found.loglik == pytest.approx(ar1_loglik(y, *theta), abs=error)


@pytest.mark.parametrize(
    ("model", "theta"),
    [(ts.models.LocalLevel(), [0.5, 1.0]), (ts.models.Gompertz(x0=2.0), [3.0, 0.7, 0.3, 0.2])],
    ids=["diffuse", "known"],
)
@pytest.mark.parametrize("first_is_missing", [False, True])
def test_a_first_state_without_a_density(model, theta, first_is_missing):
    y = model.simulate(dict(zip(model.parameters, theta)), 50, seed=1, backend="numpy").y
    y = gappy(y) if first_is_missing else y

    def loglik(*at):
        return ts.filters.Kalman(model, dict(zip(model.parameters, at))).run(y).loglik

    assert_score_is(scorer_of(model, y, theta), theta, loglik)


def driven(mean):
    """Return a model whose state has a ``mean`` that depends on the step."""

    class Driven(ts.Model):
        parameters = {"phi": ts.Interval(0, 1), "sigma": ts.Positive(), "b": ts.Real()}
        uneven_times = True
        sample_initial = staticmethod(lambda n, p, step, rng: rng.standard_normal(n))
        log_initial = staticmethod(lambda x, p, step: NORMAL(x, 0.0, 1.0))
        log_observation = staticmethod(lambda y, x, p, step: NORMAL(y, x, 1.0))

        @staticmethod
        def sample_transition(x, p, step, rng):
            return rng.normal(p.phi**step.dt * x + p.b * mean(step), p.sigma * step.dt**0.5)

        @staticmethod
        def log_transition(x_next, x, p, step):
            return NORMAL(x_next, p.phi**step.dt * x + p.b * mean(step), p.sigma * step.dt**0.5)

    return Driven()


MEANS = {
    "gaps": lambda step: 1.0,
    "covariates": lambda step: step.u[1],
    "the time": lambda step: math.sin(step.time),
    "the position, by index": lambda step: float(step[0] == 33),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_transition_that_varies(name):
    y, theta = gappy(1.5 * U[::-1, 0]), [0.7, 0.8, 0.5]

    def loglik(phi, sigma, b):
        mean, var, total = 0.0, 1.0, 0.0
        for t, dt in enumerate(np.diff(TIMES), 1):
            mean = phi**dt * mean + b * MEANS[name](Step(t, dt, U[t], TIMES[t]))
            var = phi ** (2 * dt) * var + sigma**2 * dt
            if not np.isnan(y[t]):
                total += NORMAL(y[t], mean, np.sqrt(var + 1))
                mean, var = mean + var / (var + 1) * (y[t] - mean), var / (var + 1)
        return total

    assert_score_is(
        scorer_of(driven(MEANS[name]), y, theta, times=TIMES, covariates=U), theta, loglik
    )


def test_covariates_that_a_helper_does_not_read_make_no_kinds_of_move():
    model = driven(MEANS["gaps"])
    data, p = read(model, U[:, 0], TIMES, U), ParameterSpace(model).named(np.full(3, 0.5))
    assert MoveTable(model, data, 0, p, np.zeros(2)).n_kinds == len(set(np.diff(TIMES)))


def test_a_transition_that_reads_more_of_some_steps_is_refused():
    model = driven(lambda step: step.u[0] if step.dt > 2.0 else 0.0)
    scorer = scorer_of(model, U[::-1, 0], [0.7, 0.8, 0.5], times=TIMES, covariates=U)
    assert isinstance(scorer.score(np.array([[0.7, 0.8, 0.5]])), Refusal)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_vectors_in_the_moves_and_in_the_observations(compiled):
    class Regression(ts.Model):
        parameters = {"a": ts.Stationary(1), "b": ts.Real(size=2), "w": ts.Positive(size=2)}
        sample_initial = staticmethod(lambda n, p, step, rng: rng.standard_normal(n))
        log_initial = staticmethod(lambda x, p, step: NORMAL(x, 0.0, 1.0))

        @staticmethod
        def sample_transition(x, p, step, rng):
            return rng.normal(p.a[0] * x, p.w[0])

        @staticmethod
        def log_transition(x_next, x, p, step):
            return NORMAL(x_next, p.a[0] * x, p.w[0])

        @staticmethod
        def log_observation(y, x, p, step):
            return NORMAL(y, x + p.b[0] * step.u[0] + p.b[1] * step.u[1], p.w[1])

    y, theta = 1.5 * U[::-1, 0], [0.7, 0.3, -0.4, 0.8, 1.1]

    def loglik(a, b0, b1, w0, w1):
        powers = np.tril(a ** np.abs(np.subtract.outer(*2 * [np.arange(len(y))])))
        root = powers * np.r_[1.0, np.full(len(y) - 1, w0)]
        cov = root @ root.T + w1**2 * np.eye(len(y))
        return scipy.stats.multivariate_normal(U @ [b0, b1], cov).logpdf(y)

    scorer = scorer_of(Regression(), y, theta, covariates=U)
    if compiled:
        scorer.compile(np.array(theta))
    assert_score_is(scorer, theta, loglik)


def by_element(y, x, p, step):
    return ts.densities.poisson(y, p.rate * np.exp(x + 0.2 * step.u[1] + 0.01 * step.t))


def with_a_branch(y, x, p, step):
    return y * (x + np.log(p.rate)) - p.rate * np.exp(x) if y > 0 else -p.rate * np.exp(x)


def with_a_sum(y, x, p, step):  # which also runs on a column of rows, but wrongly
    return ts.densities.poisson(y, p.rate * np.exp(x + 0.1 * np.sum(step.u)))


def by_position(y, x, p, step):
    return ts.densities.poisson(y, p[2] * np.exp(x))


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("density", [by_element, with_a_branch, with_a_sum, by_position])
def test_observation_densities_however_they_are_written(density, compiled):
    model, theta = (
        type("Own", (Counts,), {"log_observation": staticmethod(density)})(),
        [*COUNTS.values()],
    )
    y = gappy(Counts().simulate(COUNTS, 60, seed=0, backend="numpy").y)

    def loglik(*at):
        grid = ts.filters.Grid(model, dict(zip(COUNTS, at)), resolution=2.0, backend="numpy")
        return grid.run(y, covariates=U).loglik

    scorer = scorer_of(model, y, theta, covariates=U)
    if compiled:
        scorer.compile(np.array(theta))
    assert_score_is(scorer, theta, loglik)


@pytest.mark.parametrize("effect", [lambda b: b, lambda b: max(b - 0.1, 0.0)])
def test_a_coefficient_of_zero_does_not_hide_that_columns_would_be_wrong(effect):
    class Own(Counts):
        parameters = {**Counts.parameters, "b": ts.Real()}

        @staticmethod
        def log_observation(y, x, p, step):
            return ts.densities.poisson(y, p.rate * np.exp(x + effect(p.b) * np.mean(step.u)))

    y = Counts().simulate(COUNTS, 60, seed=0, backend="numpy").y

    def loglik(*at):
        grid = ts.filters.Grid(Own(), dict(zip(Own.parameters, at)), resolution=2.0)
        return grid.run(y, covariates=U).loglik

    scorer = scorer_of(Own(), y, [*COUNTS.values(), 0.0], covariates=U)
    for b in (0.0, 0.5):
        assert_score_is(scorer, [*COUNTS.values(), b], loglik)


def test_what_fixed_nodes_cannot_hold_is_refused_and_the_fit_goes_on_without():
    model, y = ts.models.LocalLevel(), np.cumsum(1.0 + np.random.default_rng(0).normal(size=40))
    options = {"fixed": {"sigma_y": 0.05}, "n_starts": 1, "backend": "numpy"}
    assert isinstance(scorer_of(model, y, [1.4, 0.05]).score(np.array([[1.4, 0.05]])), Refusal)
    exact, grid = (ts.fit(model, y, engine=engine, **options) for engine in ("kalman", "grid"))
    assert grid.loglik == pytest.approx(exact.loglik, abs=1e-4)
    assert grid.stderr == pytest.approx(exact.stderr, rel=0.01)
