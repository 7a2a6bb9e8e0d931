"""A model that compiles to other numbers is named and not run, and no other is suspected."""

import numpy as np
import pytest
from every_method import METHODS, series
from numpy.testing import assert_array_equal
from scipy import stats

import thetastream as ts
from thetastream.backend import compiler, selection
from thetastream.data.batch import Batch
from thetastream.errors import BackendWarning, CompilationError
from thetastream.models import comparison
from thetastream.models.parameters import ParameterSpace
from thetastream.streaming import loop
from thetastream.streaming import run as running
from thetastream.workflow.fitting import plan

pytestmark = pytest.mark.filterwarnings(
    "ignore::thetastream.errors.ParticleWarning", "ignore::thetastream.errors.EstimateWarning"
)
PARAMS = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0}
LINEAR = ts.models.LinearGaussianAR1


def wrapped():
    """Return 255 on NumPy, and -1 compiled."""
    return (np.zeros(1, np.uint8) - 1)[0]


def model_with(**functions):
    return type("Mine", (LINEAR,), {name: staticmethod(f) for name, f in functions.items()})()


def drifting(x, p, step, rng):
    return p.phi * x + 1e-3 * wrapped() + p.sigma_x * rng.standard_normal(x.shape)


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """Start with an empty cache, and return a function that forgets all that is not on disk."""

    def forget():
        monkeypatch.setattr(compiler, "_COMPILED", {})
        monkeypatch.setattr(compiler, "_FAILED", {})

    monkeypatch.setenv("THETASTREAM_CACHE_DIR", str(tmp_path))
    forget()
    return forget


def filtered(model, y, backend, **options):
    return ts.filters.Bootstrap(model, PARAMS, seed=0, backend=backend, **options).run(y)


ROUTES = {
    "stream": lambda m, y, b: filtered(m, y, b),
    "update": lambda m, y, b: ts.estimators.IOEM(m, PARAMS, backend=b).update(y[0]),
    "passes": lambda m, y, b: ts.estimators.IF2(m, PARAMS, backend=b).fit(y),
    "fit": lambda m, y, b: ts.fit(m, y, start=PARAMS, engine="particles", backend=b),
    "simulate": lambda m, y, b: m.simulate(PARAMS, 5, backend=b),
    "post-fit": lambda m, y, b: ts.residuals(m, PARAMS, y, backend=b),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_names_the_function(route):
    model = model_with(sample_transition=drifting)
    model.matrices = None
    with pytest.raises(CompilationError, match="sample_transition would give other numbers"):
        ROUTES[route](model, series(30), "numba")


def test_auto_warns_once_and_gives_numpys_numbers(monkeypatch):
    for module in (selection, running, plan):
        monkeypatch.setattr(module, "WORTH_COMPILING_SECONDS", 0.0)
    model, y = model_with(sample_transition=drifting), series(30)
    options = {"method": "iterated", "n_iterations": 2, "n_starts": 1, "n_particles": 50, "seed": 0}
    for run in (lambda b: filtered(model, y, b), lambda b: ts.fit(model, y, backend=b, **options)):
        with pytest.warns(BackendWarning, match="sample_transition would give") as caught:
            result = run("auto")
        assert [w.category for w in caught].count(BackendWarning) == 1
        assert (result.backend, result.loglik) == ("numpy", run("numpy").loglik)


@pytest.mark.slow
def test_check_model_finds_it_too():
    class Walk(ts.Model):
        parameters = LINEAR().parameters
        sample_initial = staticmethod(lambda n, p, step, rng: np.zeros(n))
        sample_transition = staticmethod(drifting)
        log_observation = staticmethod(lambda y, x, p, step: -((y - x) ** 2))

    (problem,) = ts.check_model(Walk(), PARAMS).problems["compilation"]
    assert "sample_transition would give other numbers" in problem


def test_a_refusal_outlives_the_process_and_the_data_that_showed_it(new_process):
    def log_observation(y, x, p, step):
        return -((y - x) ** 2) + (wrapped() if y > 50.0 else 0)

    model, y = model_with(log_observation=log_observation), series(400)
    y[333] = 60.0
    for data in (y, y[:5]):
        with pytest.raises(CompilationError, match=r"log_observation would give .* step 333"):
            filtered(model, data, "numba")
        new_process()


@pytest.mark.slow
def test_a_model_is_compared_once_and_its_run_is_not_disturbed(new_process, monkeypatch):
    def sample_observation(x, p, step, rng):
        return x + rng.standard_normal(x.shape)

    def simulated(backend):
        return model.simulate(PARAMS, 20, seed=0, backend=backend).y

    model, compared = model_with(sample_observation=sample_observation), []
    difference = comparison.Comparison.difference
    monkeypatch.setattr(
        comparison.Comparison, "difference", lambda c, n: compared.append(n) or difference(c, n)
    )
    first = simulated("numba")
    new_process()
    assert_array_equal(simulated("numba"), first)
    np.testing.assert_allclose(first, simulated("numpy"), rtol=1e-12)
    assert compared == ["sample_observation"]


def test_a_broken_function_that_the_run_does_not_use_is_no_obstacle():
    unused = {
        "sample_observation": lambda x, p, step, rng: 1.0,
        "observation_statistics": lambda y, x, p, step: (y,),
    }
    with pytest.raises(CompilationError, match="sample_transition would give"):
        filtered(model_with(sample_transition=late, **unused), series(5), "numba")


def with_scipy(y, x, p, step):
    return stats.norm.logpdf(y, x)


def in_a_helper(y, x, p, step):
    return unsupported(x)


def unsupported(x):
    return np.polyval(np.ones(2), x)


@pytest.mark.parametrize(
    "function", [with_scipy, pytest.param(in_a_helper, marks=pytest.mark.slow)]
)
def test_a_function_that_will_not_compile_is_named(function):
    with pytest.raises(CompilationError, match="in log_observation, "):
        filtered(model_with(log_observation=function), series(5), "numba")


def difference(name, function, **params):
    model = model_with(**{name: function})
    data = Batch(series(50), np.empty((50, 0)), None, None)
    theta = ParameterSpace(model).vector(PARAMS | params)
    return comparison.Comparison(model, theta, data).difference(name)


def late(x, p, step, rng):
    return x + (wrapped() if step.t > 2000 else 0)


def hidden_by_a_zero(x, p, step, rng):
    return x + p.phi * wrapped()


def at_a_whole_number(x, p, step, rng):
    return np.floor(x) + 1.0 + (x == 2.0) * wrapped()


def raising(x, p, step, rng):
    return x + np.zeros(wrapped()).sum()


def m_step(s, p, free):
    return p.phi, np.sqrt(s.transition[0] / s.n_transition) + wrapped(), p.sigma_y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [
        *(("sample_transition", f) for f in (late, hidden_by_a_zero, at_a_whole_number, raising)),
        ("observation_statistics", lambda y, x, p, step: ((y - x) ** 2 + wrapped(),)),
        ("matrices", lambda p: ts.models.Matrices([[p.phi]], 1.0 * wrapped(), 1.0, 1.0)),
    ],
)
def test_differences_that_the_first_steps_of_a_run_would_hide(name, function):
    assert difference(name, function, phi=0.0).startswith(f"{name} would")


@pytest.mark.slow
def test_a_difference_in_the_m_step():
    model = LINEAR()
    model.maximize = m_step
    with pytest.raises(CompilationError, match="maximize would give"):
        ts.estimators.IOEM(model, PARAMS, backend="numba").fit(series(5))


def chaotic(n, p, step, rng):
    x = rng.random(n)
    for _ in range(200):
        x = x * np.exp(3.8 - x)
    return x


def on_a_threshold(x, p, step, rng):
    scale = np.arange(1.0, len(x) + 1.0)
    return np.floor(np.exp(np.log(scale))) + rng.gamma(np.exp(np.log(scale)) / scale)


def cancelling(y, x, p, step):
    return ts.densities.binomial(3.0, 4e9, 1e-9 / (1.0 + np.exp(x)))


def in_a_tail(y, x, p, step):
    return np.log(1.0 - np.exp(-np.exp(-30.0 * np.abs(x)))) + np.log(1.0 - np.tanh(10.0 * x))


def single_precision(x, p, step, rng):
    return x.astype(np.float32) * 0.9 + 0.1


def not_finite(y, x, p, step):
    return np.log(x) + np.where(x > 1.0, -np.inf, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("sample_initial", chaotic),
        ("sample_transition", on_a_threshold),
        ("sample_transition", single_precision),
        ("log_observation", cancelling),
        ("log_observation", in_a_tail),
        ("log_observation", not_finite),
    ],
)
def test_rounding_is_no_difference_however_it_is_magnified(name, function):
    assert difference(name, function) is None


class Seen(Exception):
    pass


@pytest.mark.parametrize("method", [m for m in METHODS if m.takes("backend")], ids=str)
def test_each_method_is_compared_at_its_own_parameters(method, monkeypatch):
    def prepare(function, arguments, backend, trial, **options):
        if backend == "numba":
            raise Seen(trial.theta)
        return selection.prepare(function, arguments, backend, **options)

    monkeypatch.setattr(loop, "prepare", prepare)
    with pytest.raises(Seen) as seen:
        method.result(series(), "numba")
    phi = seen.value.args[0][0]
    # The Kalman filter compiles no function of the parameters.
    assert np.all(phi > 0.3) or str(method) == "Kalman"


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_numbas_switch_for_debugging_runs_the_source(backend, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.setattr(selection, "WORTH_COMPILING_SECONDS", 0.0)
    model, y = model_with(sample_transition=drifting), series(30)
    result = filtered(model, y, backend)
    assert (result.backend, result.loglik) == ("numpy", filtered(model, y, "numpy").loglik)
    assert model.simulate(PARAMS, 5, backend=backend).y.shape == (5,)
    assert ts.fit(LINEAR(), y, fixed=PARAMS, backend=backend).backend == "numpy"
    assert "NUMBA_DISABLE_JIT" in ts.check_model(LINEAR(), PARAMS).skipped["compilation"]
