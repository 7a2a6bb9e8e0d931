"""Calendars, times from an index, repeated times, and functions that cannot follow a gap."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import AR1, ar1_exact
from every_method import assert_same, each, numbers, series
from monte_carlo import assert_mean_is
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from timed_models import OU, Reverting, Stopwatch, reverting_cov, reverting_loglik, stopwatch

import thetastream as ts
from thetastream.errors import DataError, DataWarning, ModelError

pytestmark = pytest.mark.filterwarnings(
    "ignore::thetastream.errors.ParticleWarning", "ignore::thetastream.errors.EstimateWarning"
)
N = 14
Y = series(N)
TIMES = np.array([0, 0, 0.5, 3, 3, 3, 4, 7, 7.2, 8, 8, 12, 13, 13.5])


def dates(freq, start="2023-03-20", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


PARIS = dates("D", tz="Europe/Paris")
CALENDARS = {
    "month starts": dates("MS"),
    "month ends": dates(pd.offsets.MonthEnd()),
    "last working days": dates(pd.offsets.BMonthEnd()),
    "the 30th": dates("MS").map(lambda day: day.replace(day=min(30, day.days_in_month))),
    "half months": dates("SMS"),
    "third Fridays": dates("WOM-3FRI"),
    "years": dates("YS"),
    "business days": dates("B"),
    "quarters": pd.period_range("2020Q1", periods=N, freq="Q"),
    "clock change": PARIS,
    "wall-clock hours": dates("6h", "2023-03-25").tz_localize("Europe/Paris"),
    "elapsed hours": dates("6h", "2023-03-25", tz="Europe/Paris"),
    "dates": dates("MS").date,
    "numpy months": np.arange("2020-01", "2021-03", dtype="datetime64[M]"),
    "polars": pl.Series(list(PARIS.to_pydatetime())),
    "float32": np.arange(N, dtype="float32") * np.float32(0.1) + np.float32(1000),
    "four decimals": np.round(2000 + np.arange(N) / 52, 4),
}


def kalman():
    return ts.filters.Kalman(ts.models.LinearGaussianAR1(), AR1, backend="numpy")


@pytest.mark.parametrize("times", CALENDARS.values(), ids=CALENDARS)
def test_a_regular_calendar_is_even_and_a_skipped_step_is_not(times, tmp_path):
    exact, stream = pytest.approx(ar1_exact(Y, **AR1)[0]), kalman()
    assert stream.run(Y, times=times).loglik == exact
    assert stream.run(iter(Y), times=times).loglik == exact
    with pytest.raises(DataError, match=r"evenly spaced.*position 9"):
        stream.run(Y[1:], times=times[[*range(9), *range(10, N)]])
    stream = kalman()
    for i in range(9):
        stream.update(Y[i], time=times[i])
    stream.save(tmp_path / "run.npz")
    stream = ts.load(tmp_path / "run.npz")
    with pytest.raises(DataError, match="evenly spaced"):
        stream.extend(Y[10:], times=times[10:])
    stream.extend(Y[9:], times=times[9:])
    assert stream.result().loglik == exact


def test_a_frequency_of_ones_own_is_even():
    times, stream = dates(pd.offsets.CDay(holidays=["2023-03-23", "2023-04-03"])), kalman()
    stream.extend(Y[:7], times=times[:7])
    with pytest.raises(DataError, match="evenly spaced"):
        stream.extend(Y[8:], times=times[8:])
    stream.extend(Y[7:], times=times[7:])
    assert stream.result().loglik == pytest.approx(ar1_exact(Y, **AR1)[0])


@each(long=True)
def test_every_method_takes_months(method, backend):
    y, months = series(), pd.period_range("2000-01", periods=130, freq="M")
    timed, plain = (method.result(y, backend, times=times) for times in (months, None))
    assert_array_equal(
        *(numbers(r, ("index", "model", "last_time", "sample")) for r in (timed, plain))
    )


@pytest.mark.parametrize("method", ["online", "iterated"])
def test_fit_takes_months(method):
    options = {"method": method, "n_starts": 1, "n_iterations": 2, "n_particles": 20, "seed": 0}
    options |= {"fixed": {"phi": 0.8, "sigma_x": 0.7}, "backend": "numpy"}
    model = ts.models.LinearGaussianAR1()
    assert (
        ts.fit(model, Y, times=dates("MS"), **options).params == ts.fit(model, Y, **options).params
    )


GAPS = np.array([0, 7, 8, 8, 20, 22])
INDEXES = {
    "dates": pd.Timestamp("2023-01-01") + pd.to_timedelta(GAPS, "D"),
    "periods": pd.PeriodIndex([pd.Period("2023-01-01") + gap for gap in GAPS]),
    "durations": pd.to_timedelta(GAPS, "D"),
    "integers": pd.Index(GAPS + 1990),
    "floats": pd.Index(GAPS + 0.5),
    "one unit": pd.MultiIndex.from_arrays([["a"] * 6, pd.to_datetime(GAPS, unit="D")]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_model_that_honours_dt_takes_its_times_from_the_index(index, tmp_path):
    y, stream = pd.Series(0.0, index), stopwatch()
    assert_allclose(stream.run(y).mean, GAPS)
    stream.run(y.iloc[:1])
    stream.extend(y.iloc[1:3])
    stream.save(tmp_path / "run.npz")
    stream = ts.load(tmp_path / "run.npz", Stopwatch())
    with pytest.raises(DataError, match="Give times"):
        stream.update(0.0)
    stream.update(y.iloc[3:4])
    stream.extend(y.iloc[4:])
    assert_allclose(stream.result().mean, GAPS)
    assert_allclose(stream.run(y, times=np.arange(6) / 2).mean, np.arange(6) / 2)


def test_rows_and_covariates_bring_their_dates():
    frame = pd.DataFrame({"y": 0.0}, INDEXES["dates"])
    rows = [row for _, row in frame.iterrows()]
    for y, covariates in [(rows, None), (iter(rows), None), (np.zeros(6), frame)]:
        assert_allclose(stopwatch().run(y, covariates=covariates).mean, GAPS)
    assert_allclose(Stopwatch().simulate({"a": 0.0}, 6, covariates=frame).x, GAPS)


def test_rows_that_are_one_apart_need_no_times():
    zeros, stream = pd.Series(np.zeros(3)), stopwatch()
    for first in (zeros, zeros.set_axis(range(100, 103)), zeros.set_axis(dates("D")[:3])):
        stream.run(first)
        stream.update(0.0)
        stream.extend(zeros)
        stream.extend(iter(zeros))
        assert_array_equal(stream.result().mean, np.arange(10))
    stream.run(zeros)
    stream.extend(zeros.set_axis([3, 4, 5]))
    stream.extend(zeros.set_axis([7, 8, 12]))
    assert_array_equal(stream.result().mean, [0, 1, 2, 3, 4, 5, 7, 8, 12])


def test_an_index_that_cannot_give_the_times_says_so():
    text, months = ["2023-01-01", "2023-01-08"], [(2020, 11), (2020, 12), (2021, 1)]
    for index in ([3, 1, 2], text, months):
        with pytest.raises(DataError, match="times="):
            stopwatch().run(pd.Series(0.0, pd.Index(index)))
    stream = stopwatch()
    stream.extend([0.0, 0.0])
    with pytest.warns(DataWarning, match="began without times"):
        stream.extend(pd.Series(0.0, dates("W")))
    stream.run([0.0, 0.0], times=[2022.0, 2022.5])
    with pytest.raises(DataError, match="Give times"):
        stream.extend(pd.Series(0.0, dates("W")))


def test_a_posterior_goes_on_along_the_index():
    y, prior = pd.Series(np.zeros(8)).drop([4, 6]), {"a": stats.norm()}
    first = ts.filters.RegularizedSIR(Stopwatch(), prior, n_particles=50, seed=0).run(np.zeros(4))
    second = ts.filters.RegularizedSIR(Stopwatch(), first, n_particles=50, seed=0).run(y.iloc[4:])
    assert_allclose(second.mean, [5, 7])


class Counter(Stopwatch):
    """Counts its sub-steps."""

    accumulators = (0,)
    sample_transition = staticmethod(lambda x, p, step, rng: x + step.dt / step.dt)


@pytest.mark.parametrize(
    ("times", "longest", "counts"),
    [
        (np.float32(2000 + np.arange(99) / 52), 1 / 364, 7),
        (np.round(2000 + np.arange(99) / 52, 4), 1 / 364, 7),
        (np.round(1990 + np.arange(99) / 365, 4), 1 / 365, 1),
        (np.arange(99, dtype="float32") * np.float32(0.1), 0.1, 1),
        (pd.date_range("2023", periods=99, freq="1h"), 1 / 96, 4),
        ([0, 1.001, 2.051, 2.051, 3.051], 1.0, [2, 2, 0, 1]),
        ([0.0, 1.0, 2.0], 0.3333, 4),
    ],
)
def test_only_a_real_excess_adds_a_substep(times, longest, counts):
    model = Counter()
    model.euler_step = longest
    assert_array_equal(stopwatch(model).run(np.zeros(len(times)), times=times).mean[1:], counts)


def test_a_count_over_no_time_draws_a_warning():
    model = Counter()
    model.euler_step = 1.0
    with pytest.warns(DataWarning, match="position 2 repeats"):
        stopwatch(model).run([0, 3, 3], times=[0, 3, 3])


class WithMoments(Reverting):
    initial_moments = staticmethod(lambda p, step: (0.0, p.sigma_x**2 / (1 - p.phi**2)))
    observation_moments = staticmethod(lambda x, p, step: (x, p.sigma_y**2))

    @staticmethod
    def transition_moments(x, p, step):
        return p.phi**step.dt * x, p.sigma_x**2 * (1 - p.phi ** (2 * step.dt)) / (1 - p.phi**2)


class Guided(Reverting):
    @staticmethod
    def propose(y, x, p, step, rng):
        shift = 0.2 * np.sqrt(step.dt) * y
        moved = _move(x, p, step, rng)
        return moved + shift, _density(moved + shift, x, p, step) - _density(moved, x, p, step)


_move, _density = Reverting.sample_transition, Reverting.log_transition


def test_filters_are_exact_at_uneven_and_repeated_times():
    exact = reverting_loglik(Y, TIMES, **OU)
    for kind in (ts.filters.Grid, ts.filters.ExtendedKalman, ts.filters.UnscentedKalman):
        found = kind(WithMoments(), OU, backend="numpy").run(Y, times=TIMES)
        assert found.loglik == pytest.approx(exact, abs=1e-5)
    filters = (
        ts.filters.Auxiliary(Guided(), OU, n_particles=5000, seed=s, backend="numpy")
        for s in range(20)
    )
    assert_mean_is([f.run(Y, times=TIMES).loglik for f in filters], exact, n_errors=4, max_sd=0.05)


def test_the_grid_refines_itself_for_many_readings_at_one_time():
    y, times = 0.3 + 0.1 * series(40), np.repeat([0.0, 2.0], 20)
    result = ts.filters.Grid(Reverting(), OU, backend="numpy").run(y, times=times)
    assert result.loglik == pytest.approx(reverting_loglik(y, times, **OU), abs=1e-5)
    assert result.resolved


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(ts.filters.Grid, marks=pytest.mark.study),
        pytest.param(ts.filters.Auxiliary, marks=pytest.mark.slow),
    ],
)
def test_back_ends_agree_at_repeated_times(kind):
    options = {"seed": 0} if kind is ts.filters.Auxiliary else {}
    a, b = (
        kind(Guided(), OU, backend=b, **options).run(Y, times=TIMES) for b in ("numpy", "numba")
    )
    assert a.loglik == pytest.approx(b.loglik)


def test_smoothing_residuals_and_forecasts_pass_over_the_matrices():
    options = {"times": TIMES, "backend": "numpy", "n_particles": 3000}
    later = np.append(TIMES, 16.0)
    weights = np.linalg.solve(reverting_cov(TIMES, **OU), Y)
    exact = reverting_cov(later, OU["phi"], OU["sigma_x"])[:, :-1] @ weights
    z = np.linalg.solve(np.linalg.cholesky(reverting_cov(TIMES, **OU)), Y)
    found = [
        (
            *ts.smooth(Reverting(), OU, Y, seed=s, n_paths=1500, **options).mean[[0, 3, 5, 9]],
            *ts.forecast(Reverting(), OU, Y, 1, future_times=[16], seed=s, **options).state_mean,
            ts.residuals(Reverting(), OU, Y, seed=s, **options).pit[7],
        )
        for s in range(12)
    ]
    for runs, value in zip(np.transpose(found), [*exact[[0, 3, 5, 9, 14]], stats.norm.cdf(z[7])]):
        assert_mean_is(runs, value, n_errors=4.5, max_sd=0.04)


def test_a_forecast_over_a_long_gap_passes_over_the_matrices():
    options = {"times": np.arange(N), "future_times": [N + 2.0], "backend": "numpy", "seed": 0}
    assert ts.forecast(Reverting(), OU, Y, 1, **options).method == "ParticleForecast"
    with pytest.raises(ModelError, match="gap of 3"):
        ts.forecast(Reverting(), OU, Y, 1, engine="kalman", **options)


def test_fit_goes_on_to_a_likelihood_that_honours_the_times():
    fixed = {"phi": 0.8, "sigma_y": 0.5}
    best = optimize.minimize_scalar(
        lambda s: -reverting_loglik(Y, TIMES, sigma_x=s, **fixed), bounds=(0.1, 5), method="bounded"
    )
    options = {"fixed": fixed, "n_starts": 1, "backend": "numpy"}
    result = ts.fit(Reverting(), pd.Series(Y, TIMES), **options)
    assert result.params["sigma_x"] == pytest.approx(
        best.x, abs=0.01 * result.stderr["sigma_x"] + 1e-3
    )
    assert (result.engine, ts.fit(Reverting(), Y, **options).engine) == ("grid", "kalman")


class Diffusion(ts.Model):
    """A Brownian motion in noise, whose statistics divide by ``dt``."""

    parameters, uneven_times = {"sigma": ts.Positive()}, True
    sample_initial = staticmethod(lambda n, p, step, rng: rng.standard_normal(n))
    log_observation = staticmethod(lambda y, x, p, step: ts.densities.normal(y, x, 0.5))
    initial_statistics = staticmethod(lambda x, p, step: (x,))
    observation_statistics = staticmethod(lambda y, x, p, step: (x,))
    transition_statistics = staticmethod(lambda x_next, x, p, step: ((x_next - x) ** 2 / step.dt,))

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x + p.sigma * np.sqrt(step.dt) * rng.standard_normal(x.shape)

    @staticmethod
    def log_transition(x_next, x, p, step):
        return -0.5 * (x_next - x) ** 2 / (p.sigma**2 * step.dt) - 0.5 * np.log(
            p.sigma**2 * step.dt
        )

    @staticmethod
    def expected_loglik(s, p):
        return -s.n_transition * np.log(p.sigma) - 0.5 * s.transition[0] / p.sigma**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ts.estimators.OnlineEM, {"lag": 8}),
        (ts.estimators.OnlineEM, {"smoother": "paris"}),
        (ts.estimators.OnlineMLE, {"engine": "particles", "pilot_size": 50}),
    ],
)
def test_repeated_times_do_not_bias_an_estimate(kind, options):
    # Counting the transitions of no length would shrink sigma to 0.7 or less.
    rng, times, errors = np.random.default_rng(0), np.repeat(np.arange(150) * 2.0, 2), []
    for seed in range(8):
        x = np.repeat(np.cumsum(np.sqrt(2) * rng.standard_normal(150)), 2)
        y = x - x[0] + 0.5 * rng.standard_normal(300)
        built = kind(
            Diffusion(), {"sigma": 1.0}, n_particles=200, seed=seed, backend="numpy", **options
        )
        errors.append(built.fit(y, times=times).params["sigma"])
    assert_mean_is(errors, 1.0, n_errors=4, max_sd=0.15)


def test_a_state_that_moves_in_no_time_is_left_to_the_methods_that_simulate():
    model = Diffusion()
    model.sample_transition = lambda x, p, step, rng: (
        Diffusion.sample_transition(x, p, step, rng) + 1
    )
    for kind in (ts.filters.Grid, ts.estimators.OnlineEM):
        model.log_initial = lambda x, p, step: ts.densities.normal(x, 0.0, 1.0)
        with pytest.raises(ModelError, match="even when dt = 0"):
            kind(model, {"sigma": 1.0}, backend="numpy").extend(Y, times=TIMES)
    dosed = Stopwatch()
    dosed.sample_transition = lambda x, p, step, rng: x + 1
    assert_array_equal(stopwatch(dosed).run(Y, times=TIMES).mean, np.arange(N))


class HalfAdapted(ts.models.LinearGaussianAR1):
    """Its sampler honours the time, and all that it inherits does not."""

    uneven_times = True

    @staticmethod
    def sample_transition(x, p, step, rng):
        return _move(x, p, step, rng)


class Simulated(HalfAdapted):
    matrices = log_transition = transition_statistics = propose = log_lookahead = None


@each(lambda m: m.kind is not ts.filters.Storvik, own_kernel=True, long=True)
def test_no_method_applies_one_unit_of_time_to_another_gap(method, backend):
    y, times = series(), np.append(np.arange(120.0), 121.0 + np.arange(10))
    try:
        result = method.result(y, backend, times=times, model=HalfAdapted())
    except ModelError as error:
        message = str(error)
    else:  # it needs no more than the samplers
        assert_same(result, method.result(y, backend, times=times, model=Simulated()))
        return
    assert re.search(r"gap of 2.*(matrices\(p\) describe one unit|ignores step.dt)", message)


def test_integer_states_can_index_an_array_as_the_message_says():
    model, means = Stopwatch(), np.array([0.0, 3.0])
    model.sample_initial = lambda n, p, step, rng: np.ones(n, dtype=int)
    model.sample_transition = lambda x, p, step, rng: 1 - x
    model.log_observation = lambda y, x, p, step: ts.densities.normal(y, means[x], 1.0)
    with pytest.raises(ModelError, match=r"table\[x.astype\(np.int64\)\]"):
        stopwatch(model).run(Y)
    model.log_observation = lambda y, x, p, step: ts.densities.normal(
        y, means[x.astype(np.int64)], 1.0
    )
    assert stopwatch(model).run(Y).loglik == pytest.approx(stats.norm.logpdf(Y, [3, 0] * 7).sum())
