"""OnlineMLE against the batch maximum, and on streams that are not what the model says."""

import numpy as np
import pytest
from exact_fits import ar1_loglik, ar1_mle, derivatives
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from user_models import COUNTS, Counts, Minimal

import thetastream as ts
from thetastream.errors import EstimateWarning, ModelError, NotEnoughDataError
from thetastream.estimators import OnlineMLE
from thetastream.numerics.state import leaves

pytestmark = pytest.mark.xdist_group("online MLE")  # one worker compiles the shared kernel
MODEL = ts.models.LinearGaussianAR1()
TRUTH = {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}


def series(n, seed=0, **changes):
    noise = np.random.default_rng(seed).standard_normal((2, n))
    phi, sigma_x, sigma_y = {**TRUTH, **changes}.values()
    noise[0, 0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([sigma_x], [1, -phi], noise[0]) + sigma_y * noise[1]


def errors(result, truth):
    """Distances from the truth, in the result's own standard errors."""
    return np.array([(result.params[n] - truth[n]) / e for n, e in result.stderr.items()])


@pytest.mark.parametrize("start", [None, {"phi": -0.5, "sigma_x": 10.0, "sigma_y": 0.1}])
@pytest.mark.slow
def test_one_pass_matches_the_batch_maximum(start):
    y = series(20_000)
    y[5000:5300] = np.nan
    result = OnlineMLE(MODEL, start, backend="numba").fit(y)
    best, top = ar1_mle(y, TRUTH)
    # An RMSE within 15% of the MLE's allows an independent error of 0.57 standard errors.
    assert abs(errors(result, best)).max() < 0.57
    _, curvature = derivatives(lambda *v: ar1_loglik(y, *v), [*best.values()], [1e-4] * 3)
    assert_allclose([*result.stderr.values()], np.diag(np.linalg.inv(curvature)) ** 0.5, rtol=0.1)
    assert result.loglik == pytest.approx(top, abs=1.0)
    assert (result.engine, result.converged) == ("kalman", True)


def test_a_series_shorter_than_the_pilot_gets_the_constrained_maximum():
    y = series(300)
    result = OnlineMLE(MODEL, fixed={"phi": 0.8}, backend="numba").fit(y)
    best, top = ar1_mle(y, TRUTH, phi=0.8)
    assert result.params == pytest.approx({"phi": 0.8, **best}, abs=1e-3)
    assert result.loglik == pytest.approx(top, abs=1e-4)
    assert list(result.stderr) == ["sigma_x", "sigma_y"]


def test_running_errors_are_those_of_the_data_so_far():
    y = series(8000)
    running = OnlineMLE(MODEL, backend="numba").fit(y).stderr_trace
    for n in (3000, 5000):
        then = OnlineMLE(MODEL, backend="numba").fit(y[:n]).stderr
        assert {name: running[name][n - 1] for name in then} == pytest.approx(then, rel=1e-3)


def test_all_fixed_is_a_filter():
    y = series(150)
    assert OnlineMLE(MODEL, fixed=TRUTH).fit(y).loglik == pytest.approx(ar1_loglik(y, **TRUTH))


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize("engine", ["kalman", "grid", "particles"])
def test_chunks_and_checkpoints_change_nothing(engine, tmp_path):
    y = series(90)
    options = {"fixed": {"phi": 0.9, "sigma_y": 1.0}, "pilot_size": 40, "block_size": 7}
    options |= {"engine": engine, "n_particles": 100, "seed": 0, "backend": "numpy"}
    whole, stream = OnlineMLE(MODEL, **options).fit(y), OnlineMLE(MODEL, **options)
    for value in y[:55]:
        stream.update(value)
    stream.save(tmp_path / "run.npz")
    stream = ts.load(tmp_path / "run.npz")
    stream.extend(iter(y[55:]))
    assert_array_equal(stream.result().trace["sigma_x"], whole.trace["sigma_x"])
    assert_array_equal(stream.result().cov, whole.cov)
    assert len(set(whole.trace["sigma_x"][39:])) == 8  # the pilot's, and one for each block


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize(
    "engine", ["kalman", *(pytest.param(e, marks=pytest.mark.slow) for e in ("grid", "particles"))]
)
def test_back_ends_agree(engine):
    options = {"engine": engine, "pilot_size": 150, "block_size": 25, "seed": 1}
    a, b = (OnlineMLE(MODEL, backend=b, **options).fit(series(250)) for b in ("numpy", "numba"))
    assert a.params == pytest.approx(b.params, rel=1e-5)
    assert_allclose(a.cov, b.cov, rtol=1e-4)


def test_memory_does_not_grow():
    estimator, sizes = OnlineMLE(MODEL, backend="numba", max_rows=100), []
    for part in np.split(series(40_000), [4000]):
        estimator.extend(part)
        assert estimator._position.held is None
        sizes.append(sum(array.nbytes for _, array in leaves(estimator._position.run.state)))
    assert sizes[0] == sizes[1]


def test_forgetting_follows_a_jump_with_honest_errors():
    after = {"phi": 0.7, "sigma_x": 4.0, "sigma_y": 3.0}
    y = np.concatenate([series(6000), series(200_000, seed=1, **after)])
    result = OnlineMLE(MODEL, forgetting=0.9995, backend="numba").fit(y)
    settled = result.steps > 26_000
    for name, true in after.items():
        # The stretch is 90 memories long, so its RMSE has a relative error of about 1 / sqrt(180).
        rmse = np.sqrt(np.mean((result.trace[name][settled] - true) ** 2))
        assert abs(np.log(rmse / result.stderr[name])) < 4 / np.sqrt(180)
    assert result.loglik is None


def test_a_jump_without_forgetting_is_reported_as_drift():
    y = np.concatenate([series(10_000), series(10_000, seed=1, sigma_y=1.5)])
    with pytest.warns(EstimateWarning, match="still drifting.*sigma_y"):
        result = OnlineMLE(MODEL, backend="numba").fit(y)
    assert result.converged is False


def test_gross_outliers_are_reported_and_do_not_derail_it():
    y = series(50_000)
    y[[5000, 20_000]] = 100.0
    with pytest.warns(EstimateWarning, match="first at step 5000, were so extreme"):
        result = OnlineMLE(MODEL, backend="numba").fit(y)
    assert abs(errors(result, TRUTH)).max() < 4


@pytest.mark.parametrize("seed", range(6))
def test_a_true_boundary_never_gets_a_confident_number(seed):
    with pytest.warns(EstimateWarning, match="sigma_y"):
        result = OnlineMLE(MODEL, backend="numba").fit(series(30_000, seed, sigma_y=0.0))
    assert np.isnan(result.stderr["sigma_y"])


def test_a_ridge_is_reported():
    with pytest.warns(EstimateWarning, match="do not identify sigma_x, sigma_y"):
        result = OnlineMLE(MODEL, fixed={"phi": 0.0}, backend="numba").fit(series(8000, phi=0.0))
    assert np.isnan([*result.stderr.values()]).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: OnlineMLE(MODEL, engine="magic"), ValueError, "engine must be one of"),
        (lambda: OnlineMLE(MODEL, forgetting=0.01), ValueError, "forgetting must be"),
        (lambda: OnlineMLE(MODEL, forgetting=0.99, block_size=500), ValueError, "than the memory"),
        (lambda: OnlineMLE(MODEL, engine="particles", n_particles=1e9), ValueError, "max_memory"),
        (lambda: OnlineMLE(Counts(), COUNTS, engine="kalman"), ModelError, "needs matrices"),
        (lambda: OnlineMLE(Minimal(), COUNTS), ModelError, "log_transition.*IF2"),
        (lambda: OnlineMLE(MODEL, TRUTH).fit([1.0, 2.0, 4.0]), NotEnoughDataError, "too few"),
        (lambda: OnlineMLE(MODEL, TRUTH).fit([1.0] * 50), NotEnoughDataError, "constant"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["grid", "particles"])
def test_other_engines_follow_kalman(engine):
    y = series(20_000)
    exact = OnlineMLE(MODEL, backend="numba").fit(y)
    result = OnlineMLE(MODEL, engine=engine, seed=0, backend="numba").fit(y)
    assert abs(errors(result, exact.params)).max() < (1e-3 if engine == "grid" else 1.0)
    assert result.stderr == pytest.approx(exact.stderr, rel=1e-3 if engine == "grid" else 0.2)


@pytest.mark.study
def test_intervals_cover():
    n_runs = 300
    fits = [OnlineMLE(MODEL, backend="numba").fit(series(10_000, s)) for s in range(n_runs)]
    for name, true in TRUTH.items():
        low, high = np.transpose([fit.conf_int(0.9)[name] for fit in fits])
        assert abs(np.mean((low < true) & (true < high)) - 0.9) < 3.5 * np.sqrt(0.09 / n_runs)
