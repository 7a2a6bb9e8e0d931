"""The state, the forecast and the predictive log-likelihood of a running stream."""

import itertools

import numpy as np
import pandas as pd
import pytest
from dense import AR1
from every_method import assert_same, each, numbers, series
from monte_carlo import assert_centred_on
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import thetastream as ts
from thetastream.errors import DataError, ModelError, NotEnoughDataError
from thetastream.estimators import IOEM, AugmentedKalman, OnlineEM, OnlineMLE
from thetastream.filters import Bootstrap, ExtendedKalman, Grid, Kalman, UnscentedKalman

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
MODEL = ts.models.LinearGaussianAR1()


def is_live(method):
    return method.streams and method.is_prompt


def dense_law(y, horizon):
    """Return AR(1)'s likelihood, and the moments of the last and later states, by conditioning."""
    phi, sigma_x, sigma_y = AR1.values()
    cov = linalg.toeplitz(phi ** np.arange(len(y) + horizon)) * sigma_x**2 / (1 - phi**2)
    seen = np.flatnonzero(~np.isnan(y))
    of_y = cov[np.ix_(seen, seen)] + sigma_y**2 * np.eye(len(seen))
    gain = np.linalg.solve(of_y, cov[seen]).T
    mean, var = gain @ y[seen], np.diag(cov - gain @ cov[seen])
    last = len(y) - 1
    return stats.multivariate_normal(cov=of_y).logpdf(y[seen]), mean[last:], var[last:]


def gappy(n):
    y = series(n)
    y[[0, 7, 8, n - 2]] = np.nan
    return y


EXACT = {
    "Kalman": lambda model, p: Kalman(model, p),
    "ExtendedKalman": lambda model, p: ExtendedKalman(model, p),
    "UnscentedKalman": lambda model, p: UnscentedKalman(model, p),
    "AugmentedKalman": lambda model, p: AugmentedKalman(model, fixed=p),
    "OnlineMLE": lambda model, p: OnlineMLE(model, fixed=p),
    "OnlineEM": lambda model, p: OnlineEM(model, fixed=p, smoother="kalman"),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_methods_give_the_conditional_law(name):
    y, stream = gappy(30), EXACT[name](MODEL, AR1)
    stream.extend(y)
    loglik, mean, var = dense_law(y, 3)
    ahead, result = stream.predict(3, level=0.9), stream.result()
    law = stats.norm(mean[1:], np.sqrt(var[1:] + AR1["sigma_y"] ** 2))
    assert_allclose(
        [stream.state, (result.mean[-1], result.var[-1])], [(mean[0], var[0])] * 2, 1e-6
    )
    assert_allclose([ahead.state_mean, ahead.state_var], [mean[1:], var[1:]], 1e-6)
    assert_allclose([ahead.lower, ahead.upper], law.interval(0.9), 1e-6)
    assert_allclose([stream.predictive_loglik, result.predictive_loglik], loglik, 1e-8)
    assert_array_equal(ahead.steps, [30, 31, 32])


@each(is_live, long=True)
def test_every_method_gives_that_law_on_average(method, backend):
    y, runs = gappy(12), []
    for seed in range(10):
        options = {"seed": seed, "n_particles": 400, "fixed": AR1}
        options = {name: value for name, value in options.items() if method.takes(name)}
        stream = method.build(backend, **options)
        stream.extend(y)
        ahead = stream.predict(2, level=0.8)
        runs.append([stream.predictive_loglik, *stream.state, ahead.mean[1], ahead.upper[1]])
        assert_allclose(stream.state, [stream.result().mean[-1], stream.result().var[-1]], 1e-10)
    loglik, mean, var = dense_law(y, 2)
    sd = np.sqrt(var[2] + AR1["sigma_y"] ** 2)
    exact = [loglik, mean[0], var[0], mean[2], stats.norm.ppf(0.9, mean[2], sd)]
    if np.ptp(runs, axis=0)[0] > 1e-6:  # it has particles
        assert_centred_on(runs, exact, max_sd=0.6)
    else:  # only a grid's forecast is simulated: 10,000 draws give a quantile to 0.02 sd
        assert_allclose(np.mean(runs, axis=0)[:3], exact[:3], 1e-6)
        assert_allclose(np.mean(runs, axis=0)[3:], exact[3:], atol=0.08 * sd)


@each(is_live, long=True)
def test_reading_changes_nothing_and_survives_a_checkpoint(method, backend, tmp_path):
    y, options = gappy(75), {"model": MODEL, **({"values": None} if method.guesses else {})}
    read, unread = (method.build(backend, **options) for _ in range(2))

    def reading(stream):
        return numbers([stream.params, stream.state, stream.predictive_loglik, stream.predict(2)])

    for t, value in enumerate(y):
        read.update(value)
        now = reading(read)
        if t in (0, 33, 58):
            unread.extend(y[unread.n_observations : t + 1])
            unread.save(tmp_path / "run.npz")
            assert_array_equal(reading(ts.load(tmp_path / "run.npz")), now)
    unread.extend(y[59:])
    assert_same(read.result(), unread.result())


@each(lambda method: method.streams and not method.is_prompt)
def test_block_and_pair_methods_name_the_alternatives(method, backend):
    stream = method.build(backend)
    for ask in (lambda: stream.state, stream.predict, lambda: stream.predictive_loglik):
        with pytest.raises(ModelError, match=r"no present state.*OnlineMLE"):
            ask()
    stream.extend(series())
    assert stream.result().predictive_loglik is None


@pytest.mark.parametrize(
    "stream",
    [
        OnlineMLE(MODEL, {"phi": 0.0, "sigma_x": 3.0, "sigma_y": 1.0}, pilot_size=150),
        OnlineEM(MODEL, AR1, smoother="kalman", burn_in=10),
        AugmentedKalman(MODEL, {"phi": 0.0}, fixed={"sigma_x": 1.0, "sigma_y": 1.0}),
    ],
    ids=lambda stream: type(stream).__name__,
)
def test_the_result_records_what_a_live_loop_saw(stream):
    y = series(220)
    stream.update(y[0])
    total, states = stream.predictive_loglik, [stream.state]
    for value in y[1:]:
        ahead = stream.predict()
        total += stats.norm.logpdf(value, ahead.mean[0], np.sqrt(ahead.var[0]))
        stream.update(value)
        states.append(stream.state)
    result = stream.result()
    assert result.predictive_loglik == pytest.approx(total, rel=1e-9)
    assert_allclose(np.c_[result.mean, result.var], states, rtol=1e-12)


def test_a_guessed_start_costs_a_few_steps_for_each_row(monkeypatch):
    steps = []

    class Counted(ts.models.LinearGaussianAR1):
        @staticmethod
        def log_observation(y, x, p, step):
            steps.append(x.size == 50)
            return ts.densities.normal(y, x, p.sigma_y)

    stream = IOEM(Counted(), n_particles=50, debias=False, check_bias=False, backend="numpy")
    for value in series(200):
        stream.update(value)
        assert np.shape(stream.state.mean) == ()
    # Stages that grow by a quarter sum to 5 times the last, and each row is stepped once more.
    assert 200 < sum(steps) <= 6 * 200


def trend(p):
    a, h = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0], [1.0, 2.0]])
    inputs, unknown = np.array([[p.b], [0.0]]), np.array([True, True])
    return ts.models.Matrices(
        a, p.q**2 * np.eye(2), h, 1e6 * np.eye(2), observation_input=inputs, diffuse=unknown
    )


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("n", [1, 20])
def test_vectors_covariates_and_a_diffuse_start_agree_with_the_filter_run_on(name, n):
    model = ts.models.LinearGaussian(trend, {"q": ts.Positive(), "b": ts.Real()})
    p, rng = {"q": 300.0, "b": 50.0}, np.random.default_rng(0)
    y, u = 1e3 * rng.standard_normal((n + 2, 2)), rng.standard_normal(n + 2)
    y[0, 1] = y[n:] = np.nan
    on, stream = Kalman(model, p).run(y, covariates=u), EXACT[name](model, p)
    stream.extend(y[:n], covariates=u[:n])
    ahead = stream.predict(2, future_covariates=u[n:])
    assert_allclose(stream.state, [on.mean[n - 1], on.var[n - 1]], rtol=1e-6)
    assert_allclose([ahead.state_mean, ahead.state_var], [on.mean[n:], on.var[n:]], rtol=1e-6)
    assert_allclose(ahead.mean[:, 0], on.mean[n:, 0] + 50.0 * u[n:], rtol=1e-6)
    assert_allclose(ahead.var[:, 0], on.var[n:, 0] + 1e6, rtol=1e-6)
    with pytest.raises(DataError, match="Give future_covariates"):
        stream.predict()


@pytest.mark.parametrize("kind", [Kalman, UnscentedKalman])
def test_transformed_data_are_forecast_on_their_own_scale(kind):
    model = ts.models.Gompertz()
    p = dict.fromkeys(model.parameters, 0.3)
    y = model.simulate(p, 20, seed=0).y
    stream, reference = kind(model, p), ts.forecast(model, p, y, 2, n_particles=100_000, seed=0)
    stream.extend(y)
    ahead = stream.predict(2, n_draws=100_000)
    # A 2.5% quantile from 100,000 draws has an error of 0.009 sd, and the log's sd is under 0.6.
    assert_allclose([ahead.lower, ahead.upper], [reference.lower, reference.upper], rtol=0.03)


@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2024-01-01", periods=91).delete(40),
        pd.date_range("2000-01-01", periods=90, freq="MS"),
        pd.period_range("2000Q1", periods=90, freq="Q"),
    ],
    ids=["trading days", "months", "quarters"],
)
def test_a_forecast_carries_on_the_labels(dates, tmp_path):
    y, stream = pd.Series(series(90), dates), Kalman(MODEL, AR1, max_rows=4)
    for part in (y[:80], y[80:86], y[86:87]):
        stream.extend(part)
    stream.save(tmp_path / "run.npz")
    assert list(ts.load(tmp_path / "run.npz").predict(3).index) == list(dates[87:])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_forecast_carries_on_the_dates_of_updates(zone):
    dates, stream = pd.date_range("2000-01-01", periods=9, freq="MS", tz=zone), Grid(MODEL, AR1)
    for date, value in zip(dates[:7], series()):
        stream.update(value, time=date)
    assert list(stream.predict(2).index) == list(dates[7:])


class Walk(ts.models.LocalLevel):
    uneven_times = True

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x + p.sigma_x * np.sqrt(step.dt) * rng.standard_normal(x.shape)


@pytest.mark.parametrize("kind", [Kalman, ExtendedKalman, Bootstrap])
def test_a_forecast_honours_uneven_times(kind):
    stream = kind(Walk(), {"sigma_x": 1.0, "sigma_y": 1.0})
    stream.extend(series(5), times=np.arange(5.0))
    expected = stream.state.var + np.array([0.5, 30.0]) + 1.0
    assert_allclose(stream.predict(2, future_times=[4.5, 34.0]).var, expected, 5 * np.sqrt(2e-4))
    with pytest.raises(DataError, match="give future_times"):
        stream.predict()


def test_a_posterior_forecast_allows_for_the_parameters_spread():
    prior, held = {"sigma_y": stats.uniform(1.0, 9.0)}, {"phi": 0.0, "sigma_x": 1.0}
    stream = ts.filters.RegularizedSIS(MODEL, prior, fixed=held, shrinkage=1.0, seed=0)
    stream.update(3.0)
    sigma = np.linspace(1.0, 10.0, 2001)
    exact = np.average(1 + sigma**2, weights=stats.norm.pdf(3.0, scale=np.sqrt(1 + sigma**2)))
    assert stream.predict(n_draws=100_000).var[0] == pytest.approx(exact, rel=0.05)


def test_what_is_not_known_yet_says_so():
    stream = OnlineMLE(ts.models.ParallelAR1(2))
    assert stream.predictive_loglik == 0.0
    with pytest.raises(NotEnoughDataError, match="empty"):
        stream.predict()
    stream.update([1.0, 2.0])
    assert_array_equal(stream.state, [[np.nan] * 2, [np.inf] * 2])
    assert_array_equal(stream.predict(3).var, np.full((3, 2), np.inf))
    for option in ({"horizon": 0}, {"level": 1.0}, {"n_draws": 0}):
        with pytest.raises(ValueError, match=next(iter(option))):
            stream.predict(**option)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [OnlineMLE, IOEM, ts.estimators.OnlineEIF])
def test_one_step_intervals_cover(kind):
    model, n = ts.models.StochasticVolatility(), 4000
    y = model.simulate({"phi": 0.95, "sigma": 0.25, "beta": 1.0}, 1 + n, seed=0).y
    stream, n_inside = kind(model, seed=0, backend="numpy"), 0
    for value, following in itertools.pairwise(y):
        stream.update(value)
        ahead = stream.predict(level=0.9)
        n_inside += ahead.lower[0] <= following <= ahead.upper[0]
    assert abs(n_inside / n - 0.9) < 4 * np.sqrt(0.09 / n)
