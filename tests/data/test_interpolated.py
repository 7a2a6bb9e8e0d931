"""Covariates on a time grid of their own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import AR1
from every_method import METHODS, SHELLS, Shared, assert_same, numbers
from scipy import stats

import thetastream as ts
from thetastream import densities
from thetastream.errors import DataError
from thetastream.models import Matrices
from thetastream.models.algebra import autoregression, noisy_state

KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.05, 1.5, 200)) - 3.0
LEVELS = np.sin(KNOTS) + np.random.default_rng(1).normal(0.0, 0.3, 200)
TABLE = ts.Interpolated(KNOTS, LEVELS)


def level(time):
    return np.interp(time, KNOTS, LEVELS)


class Driven(ts.Model):
    """An AR(1) whose state takes the first covariate, and whose observation takes the last."""

    parameters, constants = Shared().parameters, {"mu": 0.0}
    observation_size = 1
    sample_initial, log_initial = map(staticmethod, (Shared.sample_initial, Shared.log_initial))
    initial_statistics = staticmethod(Shared.initial_statistics)
    expected_loglik, maximize = map(staticmethod, (Shared.expected_loglik, Shared().maximize))

    def __init__(self, k):
        self.n_covariates = k
        to_state, to_data = np.eye(k)[:1], np.eye(k)[-1:]

        def matrices(p):
            first = p.sigma_x**2 / (1.0 - p.phi**2)
            return Matrices(
                p.phi,
                p.sigma_x**2,
                1.0,
                p.sigma_y**2,
                initial_mean=0.0,
                initial_cov=first,
                transition_input=to_state,
                observation_input=to_data,
            )

        self.matrices = matrices

    @staticmethod
    def sample_transition(x, p, step, rng):
        return p.phi * x + step.u[0] + p.sigma_x * rng.standard_normal(x.shape)

    @staticmethod
    def log_transition(x_next, x, p, step):
        return densities.normal(x_next, p.phi * x + step.u[0], p.sigma_x)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return x + step.u[-1] + p.sigma_y * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return densities.normal(y, x + step.u[-1], p.sigma_y)

    @staticmethod
    def log_lookahead(y, x, p, step):
        return densities.normal(y, p.phi * x + step.u[0], 3.0)

    @staticmethod
    def propose(y, x, p, step, rng):
        mean = p.phi * x + step.u[0]
        moved = mean + 1.2 * p.sigma_x * rng.standard_normal(x.shape)
        proposal = densities.normal(moved, mean, 1.2 * p.sigma_x)
        return moved, densities.normal(moved, mean, p.sigma_x) - proposal

    @staticmethod
    def transition_statistics(x_next, x, p, step):
        return autoregression.transition_statistics(x_next - step.u[0], x, p, step)

    @staticmethod
    def observation_statistics(y, x, p, step):
        return noisy_state.observation_statistics(y - step.u[-1], x, p, step)


def by_hand(n):
    """Return the covariates at each row's start and at its end, as two columns."""
    return np.column_stack([level(np.maximum(np.arange(n) - 1, 0)), level(np.arange(n))])


def driven_series(n):
    y = Driven(2).simulate(AR1, n, covariates=by_hand(n), seed=1).y
    y[7] = np.nan
    return y


def case(method, backend):
    marks = [] if str(method) in (*SHELLS, "Kalman") else [pytest.mark.slow]
    marks = marks if backend == "numpy" else [pytest.mark.study]  # each needs a kernel of its own
    return pytest.param(method, backend, marks=marks, id=f"{backend}-{method}")


@pytest.mark.parametrize(
    ("method", "backend"),
    [
        case(method, backend)
        for method in METHODS
        for backend in ("numpy", "numba")
        if method.kind is not ts.filters.Storvik  # its models have no covariates
    ],
)
@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
def test_every_method_reads_a_table_at_the_start_and_at_the_end_of_a_step(method, backend):
    y = driven_series(30 if method.is_prompt else 60)
    found = method.result(y, backend, covariates=TABLE, model=Driven(1))
    expected = method.result(y, covariates=by_hand(len(y)), model=Driven(2))
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-4, atol=1e-6)


class Tank(ts.Model):
    """It sums its inflow exactly, from a level that the table gives at the start."""

    parameters = {"noise": ts.Positive()}
    state_names, accumulators = ("level", "inflow"), ("inflow",)
    euler_step, lead_time = 0.3, 1.0

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.full((2, n), 10.0 * step.u[0])

    @staticmethod
    def sample_transition(x, p, step, rng):
        t, dt, u, time = step  # noqa: RUF059 (a step has four fields, with a table too)
        return x + u[0] * dt

    @staticmethod
    def log_observation(y, x, p, step):
        return densities.normal(y, x[0] + step.u[0], p.noise)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return x[0] + step.u[0]

    @staticmethod
    def initial_moments(p, step):
        return np.full(2, 10.0 * step.u[0]), np.zeros(2)

    @staticmethod
    def transition_moments(x, p, step):
        return x + step.u[0] * step.dt, np.zeros(2)

    @staticmethod
    def observation_moments(x, p, step):
        return x[0] + step.u[0], p.noise**2


def tank(**declared):
    model = Tank()
    vars(model).update(declared)
    return model


def filled(model, times, inflow=level):
    """Return the states of a tank, and its observations without noise."""
    now = times[0] - model.lead_time
    total, states = 10.0 * inflow(now), []
    for time in times:
        count = int(np.ceil((time - now) / (model.euler_step or np.inf) - 1e-9)) or 1
        gain = inflow(np.linspace(now, time, count, endpoint=False)).mean() * (time - now)
        total, now = total + gain, time
        states.append([total, gain])
    return np.array(states), np.array(states)[:, 0] + inflow(times)


NOISE = {"noise": 2.0}
TIMES = np.array([0.5, 0.6, 1.7, 1.75, 4.0, 4.9, 12.0, 12.3, 13.0])
Y = filled(Tank(), TIMES)[1] + np.random.default_rng(2).normal(0.0, 2.0, len(TIMES))


@pytest.mark.parametrize("euler_step", [0.013, 0.3, 4.0, None])
@pytest.mark.parametrize("kind", [ts.filters.Bootstrap, ts.filters.UnscentedKalman])
def test_sub_steps_read_a_table_at_their_starts(kind, euler_step):
    model = tank(euler_step=euler_step, uneven_times=True)
    states, means = filled(model, TIMES)
    result = kind(model, NOISE).run(Y, times=TIMES, covariates=TABLE)
    np.testing.assert_allclose(result.mean, states, atol=1e-9)
    assert result.loglik == pytest.approx(stats.norm.logpdf(Y, means, 2.0).sum())
    drawn = model.simulate(NOISE, len(TIMES), times=TIMES, covariates=TABLE)
    np.testing.assert_allclose(drawn.y, means)


@pytest.mark.slow
def test_compiled_sub_steps_are_exact_and_serve_any_table():
    def check(times, table, inflow):
        filter_ = ts.filters.Bootstrap(Tank(), NOISE, n_particles=5, backend="numba")
        result = filter_.run(Y, times=times, covariates=table)
        np.testing.assert_allclose(result.mean, filled(Tank(), times, inflow)[0])

    from thetastream.backend.compiler import _COMPILED

    check(TIMES, TABLE, level)
    n_kernels = len(_COMPILED)
    check(3.0 * TIMES, ts.Interpolated([0, 50], [[0, 1], [100, 1]]), lambda time: 2.0 * time)
    assert len(_COMPILED) == n_kernels


@pytest.mark.parametrize(
    "build",
    [
        lambda: ts.filters.Bootstrap(Tank(), NOISE, n_particles=9, seed=0),
        lambda: ts.filters.SMC2(
            Tank(), {"noise": stats.uniform(1, 3)}, n_particles=20, n_state_particles=3, seed=0
        ),
    ],
    ids=["Bootstrap", "SMC2"],
)
@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
def test_the_numbers_are_the_same_however_the_rows_arrive(build, tmp_path):
    whole = build().run(Y, times=TIMES, covariates=TABLE)
    assert_same(build().run(iter(Y), times=TIMES, covariates=TABLE), whole)
    stream = build()
    for i, (y, time) in enumerate(zip(Y, TIMES)):
        known = slice(max(KNOTS.searchsorted(TIMES[i - 1] if i else -1.0) - 1, 0), None)
        stream.update(y, time=time, covariates=ts.Interpolated(KNOTS[known], LEVELS[known]))
        if i % 2:
            stream = pickle.loads(pickle.dumps(stream))
        else:
            stream.save(tmp_path / "run.npz")
            stream = ts.load(tmp_path / "run.npz", model=Tank())
    assert_same(stream.result(), whole)
    assert np.isfinite(stream.predict(1, future_times=[14.0], n_draws=20).mean).all()


def test_a_posterior_goes_on_from_its_own_last_time():
    def build(prior):
        return ts.filters.RegularizedSIR(Tank(), prior, n_particles=200, seed=0)

    first = build({"noise": stats.uniform(1, 3)}).run(Y[:4], times=TIMES[:4], covariates=TABLE)
    rest = build(first.sample).run(Y[4:], times=TIMES[4:], covariates=TABLE)
    np.testing.assert_allclose(rest.sample.states[:, 0], filled(Tank(), TIMES)[0][-1])


def test_forecasts_go_on_in_the_table():
    inputs, ahead = {"times": TIMES[:6], "covariates": TABLE}, {"future_times": TIMES[6:]}
    expected, stream = filled(Tank(), TIMES)[1][6:], ts.filters.Bootstrap(Tank(), NOISE)
    stream.run(Y[:6], **inputs)
    np.testing.assert_allclose(stream.predict(3, **ahead).mean, expected)
    found = ts.forecast(Tank(), NOISE, Y[:6], 3, **inputs, **ahead, n_particles=10)
    np.testing.assert_allclose(found.mean, expected)
    dry = stream.predict(3, **ahead, future_covariates=ts.Interpolated([0, 20], [0, 0]))
    np.testing.assert_allclose(dry.mean, filled(Tank(), TIMES)[0][5, 0])
    with pytest.raises(DataError, match=r"does not cover the time from 4\.9 to 999"):
        stream.predict(1, future_times=[999.0])


@pytest.mark.parametrize("engine", ["kalman", "particles"])
@pytest.mark.parametrize("task", [ts.smooth, ts.residuals, ts.forecast], ids=lambda f: f.__name__)
def test_tasks_after_a_fit_take_a_table(task, engine):
    y, options = driven_series(12), {"engine": engine, "n_particles": 50, "seed": 0}
    ahead = {"horizon": 3} if task is ts.forecast else {}
    found = task(Driven(1), AR1, y, covariates=TABLE, **options, **ahead)
    ahead |= {"future_covariates": by_hand(15)[12:]} if ahead else {}
    expected = task(Driven(2), AR1, y, covariates=by_hand(12), **options, **ahead)
    np.testing.assert_allclose(numbers(found), numbers(expected), atol=1e-9)


@pytest.mark.parametrize("matrices", [True, False], ids=["kalman", "grid"])
def test_a_fit_takes_a_table(matrices):
    y, models = driven_series(40), (Driven(1), Driven(2))
    for model in () if matrices else models:
        model.matrices = None
    found, expected = (
        ts.fit(model, y, start=AR1, fixed={"sigma_y": 1.0, "phi": 0.8}, covariates=u, seed=0)
        for model, u in zip(models, (TABLE, by_hand(40)))
    )
    assert found.loglik == pytest.approx(expected.loglik)
    assert found.params["sigma_x"] == pytest.approx(expected.params["sigma_x"], rel=1e-4)


def test_matrices_that_vary_read_a_table_at_both_ends_of_a_gap():
    def matrices(p, step):
        u = step.u[0]
        return Matrices(np.tanh(u), step.dt, 1.0 + u, p.noise**2, initial_mean=1.0, initial_cov=0.0)

    model = ts.models.LinearGaussian(matrices, Tank.parameters, uneven_times=True, n_covariates=1)
    loadings = np.eye(len(TIMES))
    for t in range(1, len(TIMES)):
        loadings[t] += np.tanh(level(TIMES[t - 1])) * loadings[t - 1]
    loadings *= 1.0 + level(TIMES)[:, None]
    cov = (loadings * np.diff(TIMES, prepend=TIMES[0])) @ loadings.T + 4.0 * np.eye(len(TIMES))
    found = ts.filters.Kalman(model, NOISE).run(Y, times=TIMES, covariates=TABLE)
    assert found.loglik == pytest.approx(stats.multivariate_normal.logpdf(Y, loadings[:, 0], cov))


class Blocks(Driven):
    """Its proposal for a block of states is the model's own law."""

    def __init__(self, k):
        self.n_covariates = k

    @staticmethod
    def propose_block(y, n, p, steps, rng):
        x = rng.standard_normal((len(y), n)) * p.sigma_x
        x[0] /= np.sqrt(1.0 - p.phi**2)
        for i in range(1, len(y)):
            x[i] += p.phi * x[i - 1] + steps.u[i, 0]
        return x, np.zeros(n)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.study)])
def test_a_block_proposal_gets_the_covariates_of_its_transitions(backend):
    y, options = driven_series(24), {"block_length": 4, "z": 2, "seed": 0, "n_particles": 50}
    found, expected = (
        ts.estimators.split_data_loglik(Blocks(k), AR1, y, covariates=u, backend=b, **options)
        for k, u, b in ((1, TABLE, backend), (2, by_hand(24), "numpy"))
    )
    np.testing.assert_allclose(numbers(found), numbers(expected))


def test_a_composite_likelihood_takes_sub_steps_from_a_table():
    def pairs(model, y):
        return ts.estimators.pairwise_loglik(model, NOISE, y, max_lag=1, z=0, covariates=TABLE)

    times = np.arange(4.0)
    means = [filled(Tank(), times[i : i + 2])[1] for i in range(3)]
    terms = [stats.norm.logpdf(Y[i : i + 2], mean, 2.0) for i, mean in enumerate(means)]
    assert pairs(Tank(), Y[:4]) == pytest.approx(np.sum(terms))
    with pytest.raises(DataError, match="as one array"):
        pairs(Tank(), iter(Y))
    with pytest.raises(DataError, match="lead_time must be"):
        pairs(tank(lead_time=0.5), Y)


def days_of(dates):
    return ((pd.DatetimeIndex(dates) - pd.Timestamp("2024-01-01")) / pd.Timedelta(days=1)).values


@pytest.mark.parametrize("form", ["times", "index", "zones", "rows"])
def test_dates_count_in_days(form):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, unit="D")
    frame = pd.DataFrame(
        {"rain": LEVELS}, pd.Timestamp("2024-01-01") + pd.to_timedelta(KNOTS, unit="D")
    )
    if form == "zones":
        dates, frame = dates.tz_localize("UTC").tz_convert("Asia/Dhaka"), frame.tz_localize("UTC")
    table, stream = ts.Interpolated(frame.index, frame), ts.filters.Bootstrap(Tank(), NOISE)
    if form == "rows":
        for y, date in zip(Y, dates):
            stream.update(y, time=date, covariates=table)
    elif form == "times":
        stream.extend(Y, times=dates.to_numpy(), covariates=table)
    else:
        stream.extend(pd.Series(Y, dates), covariates=table)
    np.testing.assert_allclose(stream.result().mean, filled(Tank(), TIMES)[0], atol=1e-7)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=6, freq="MS"),
        pd.period_range("2024-01", periods=6, freq="M"),
        pd.bdate_range("2024-01-03", periods=7).delete(1),
        pd.Index(range(20, 32, 2), name="year"),
    ],
    ids=["months", "periods", "holiday", "numbers"],
)
def test_a_model_with_a_fixed_step_finds_its_place_by_the_index(index):
    model = tank(euler_step=None, lead_time=0.0)
    if index.dtype.kind == "i":
        times, table = index.to_numpy(), ts.Interpolated([0, 366], [0, 366])
    else:
        times = days_of(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
        table = ts.Interpolated(pd.to_datetime(["2024-01-01", "2025-01-01"]), [0, 366])
    levels = 10.0 * times[0] + np.cumsum([0, *times[:-1]])
    y, stream = pd.Series(Y[:4], index[:4]), ts.filters.Bootstrap(model, NOISE, n_particles=5)
    stream.extend(y.iloc[:2], covariates=table)
    stream.extend(y.iloc[2:], covariates=table)
    np.testing.assert_allclose(stream.result().mean[:, 0], levels[:4])
    given = {"future_times": index[4:]} if getattr(index, "freq", 1) is None else {}
    for ahead in (
        stream.predict(2, **given),
        ts.forecast(model, NOISE, y, 2, covariates=table, **given),
    ):
        np.testing.assert_allclose(ahead.mean, (levels + times)[4:])


def test_a_later_table_is_matched_by_its_names():
    frame, stream = pd.DataFrame({"a": LEVELS, "b": KNOTS}), ts.filters.Bootstrap(Tank(), NOISE)
    stream.extend(Y[:3], times=TIMES[:3], covariates=ts.Interpolated(KNOTS, frame))
    stream.extend(Y[3:], times=TIMES[3:], covariates=ts.Interpolated(KNOTS, frame[["b", "a"]]))
    np.testing.assert_allclose(stream.result().mean, filled(Tank(), TIMES)[0])


@pytest.mark.parametrize(
    "rounded", [lambda t: t, lambda t: t.round(3), lambda t: t.round(6), np.float32]
)
@pytest.mark.parametrize("n", [1, 2, 5, 7])
def test_a_table_may_fall_short_by_rounding(rounded, n):
    model, exact = tank(euler_step=1 / 240, lead_time=1 / 12), 1891 + np.arange(n + 2) / 12
    for times, knots in ((rounded(exact), exact), (exact, rounded(exact))):
        table = ts.Interpolated(knots[1:], np.ones(n + 1))
        drawn = model.simulate(NOISE, n, times=times[2:], covariates=table)
        np.testing.assert_allclose(drawn.x[:, 1], 1 / 12, atol=1e-3)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "position 2 .1. is not after"),
        ([0, 1, 1], [1, 2, 3], "one row for each"),
        ([0, np.nan], [1, 2], "time at position 1 is missing"),
        ([0, 1], pd.DataFrame({"a": [1, 2], "b": [3, None]}), "position 1 is missing.*'b'"),
        ([0, 1], [1, np.inf], "finite"),
        ([0, 1], ["low", "high"], "not a real number"),
        ([0, 1, 2], np.ones((2, 3)), "Transpose"),
        ([0, 1], np.ones((2, 1, 1)), r"shape \(2,\) or \(2, k\)"),
        ([0, 1], np.ones((2, 0)), "shape"),
        ([0, 1], 3.0, "shape"),
        ([], [], "times must have shape"),
        ([[0, 1]], [1, 2], "times must have shape"),
    ],
)
def test_a_bad_table_is_refused(times, values, message):
    with pytest.raises(DataError, match=message):
        ts.Interpolated(times, values)


DATED = ts.Interpolated(np.array(["2020-01-01", "2030-01-01"], "datetime64[D]"), [0, 1])


@pytest.mark.parametrize(
    ("declared", "times", "table", "message"),
    [
        ({}, TIMES, ts.Interpolated([0, 20], [0, 1]), "from -0.5 to 13.*lead_time of 1"),
        ({}, TIMES, ts.Interpolated([-0.499, 20], [0, 1]), "does not cover"),
        ({}, TIMES, ts.Interpolated([-1, 12.9999], [0, 1]), "does not cover"),
        ({}, 1.7e9 + TIMES, ts.Interpolated([0, 1.7e9 + 12], [0, 1]), "does not cover"),
        ({}, None, ts.Interpolated([1990, 2000], [0, 1]), "rows stand at 0, 1, 2"),
        ({}, TIMES, DATED, "are dates, and the data have none"),
        ({}, np.datetime64("2024-01-01") + np.arange(9), TABLE, "times are numbers"),
        ({"n_covariates": 2}, TIMES, TABLE, "must have 2 columns"),
        ({"n_covariates": 0}, TIMES, TABLE, "takes none"),
        ({"euler_step": None}, 2.0 * np.arange(9), TABLE, "Set uneven_times"),
        ({"euler_step": 1e-8}, TIMES, TABLE, "before position 6"),
    ],
)
def test_a_table_that_does_not_suit_the_data_is_refused(declared, times, table, message):
    with pytest.raises(DataError, match=message):
        ts.filters.Bootstrap(tank(**declared), NOISE).run(Y, times=times, covariates=table)


@pytest.mark.parametrize(("first", "then"), [(TABLE, 1.0), (TABLE, None), (1.0, TABLE)])
def test_a_stream_keeps_to_a_table_or_to_rows(first, then):
    stream = ts.filters.Bootstrap(Tank(), NOISE)
    stream.update(1.0, covariates=first)
    with pytest.raises(DataError, match="table"):
        stream.update(1.0, covariates=then)


def test_an_accumulator_must_be_a_named_state():
    with pytest.raises(ts.errors.ModelError, match=r"'flow'.*'level', 'inflow'"):
        tank(accumulators=("flow",)).simulate(NOISE, 2, covariates=TABLE)
    with pytest.raises(ts.errors.ModelError, match="no state_names"):
        tank(state_names=None).simulate(NOISE, 2, covariates=TABLE)
