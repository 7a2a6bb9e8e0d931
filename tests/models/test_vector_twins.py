"""Gathering a model's parameters into vectors must change no number that any method gives."""

import collections
import inspect

import numpy as np
import pytest
from dense import AR1
from every_method import METHODS, numbers, run, series
from numpy.testing import assert_allclose
from scipy import stats

import thetastream as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
BUILT_IN = ts.models.LinearGaussianAR1()
ELEMENTS = {"phi": "a[0]", "sigma_x": "sd[0]", "sigma_y": "sd[1]"}
Scalars = collections.namedtuple("Scalars", [*ELEMENTS, "mu"], defaults=[0.0])
SAMPLERS = ["sample_initial", "sample_transition", "sample_observation", "log_observation"]
DENSITIES = [*SAMPLERS, "log_initial", "log_transition"]
STATISTICS = [f"{part}_statistics" for part in ("initial", "transition", "observation")]
EVERYTHING = [*DENSITIES, *STATISTICS, "expected_loglik", "matrices"]
EVERYTHING += ["log_lookahead", "propose", "propose_initial"]


def twin(functions, vectors):
    """Return the AR(1) model with some of its functions, and with or without vectors."""

    def wrapped(function):
        signature = inspect.signature(function)
        place = list(signature.parameters).index("p")

        def call(*args):
            p = args[place]
            own = (p.a[0], p.sd[0], p.sd[1]) if vectors else (p.phi, p.sigma_x, p.sigma_y)
            return function(*args[:place], Scalars(*own), *args[place + 1 :])

        call.__signature__ = signature
        return staticmethod(call)

    gathered = {"a": ts.Interval(-1, 1, size=1), "sd": ts.Positive(size=2)}
    members = {name: wrapped(getattr(BUILT_IN, name)) for name in functions}
    members["parameters"] = gathered if vectors else BUILT_IN.parameters
    return type("Twin", (ts.Model,), members)()


def assert_twins_agree(compute, functions):
    """``compute`` gets a model, and a function that gives a mapping that model's names."""
    scalar = compute(twin(functions, False), dict)
    vector = compute(twin(functions, True), lambda m: {ELEMENTS[n]: v for n, v in m.items()})
    assert len(numbers(scalar))
    assert_allclose(numbers(vector), numbers(scalar), rtol=1e-6, atol=1e-9)


def summary(result):
    errors = numbers(getattr(result, "stderr", None))  # NaN stands for a vector's held element
    return [result.params, errors[~np.isnan(errors)], getattr(result, "loglik", None)]


@pytest.mark.slow
@pytest.mark.parametrize("method", [m for m in METHODS if str(m) != "Storvik"], ids=str)
def test_every_method(method):
    values = AR1
    if method.takes("prior"):
        values = {name: stats.uniform(0.8 * value, 0.3 * value) for name, value in AR1.items()}

    def compute(model, named):
        built = method.kind(model, named(values), backend="numpy", **method.small())
        return summary(run(built, series(80)))

    assert_twins_agree(compute, EVERYTHING)


@pytest.mark.parametrize(
    ("functions", "options"),
    [
        (EVERYTHING, {}),
        (DENSITIES, {}),
        pytest.param(DENSITIES, {"method": "online"}, marks=pytest.mark.slow),
        pytest.param(DENSITIES, {"engine": "particles", "n_particles": 50}, marks=pytest.mark.slow),
        pytest.param(SAMPLERS, {"n_particles": 50, "n_iterations": 3}, marks=pytest.mark.slow),
    ],
    ids=["kalman", "grid", "online grid", "particles", "iterated"],
)
@pytest.mark.parametrize("fixed", [{}, {"sigma_x": 0.9}], ids=["free", "held"])
def test_every_way_to_fit(functions, options, fixed):
    def compute(model, named):
        shared = {"fixed": named(fixed), "n_starts": 2, "seed": 0, "backend": "numpy"}
        return summary(ts.fit(model, series(80), **shared, **options))

    assert_twins_agree(compute, functions)


@pytest.mark.parametrize("functions", [EVERYTHING, DENSITIES], ids=["kalman", "grid"])
def test_a_fit_to_a_panel(functions):
    panel = ts.Panel({"u": series(60), "v": series(40, seed=2)})

    def compute(model, named):
        specific = ["sd"] if "sd" in model.parameters else ["sigma_x", "sigma_y"]
        result = ts.fit(model, panel, specific=specific, n_starts=1, seed=0, backend="numpy")
        return [np.sort(numbers(part)) for part in summary(result)]

    assert_twins_agree(compute, functions)
