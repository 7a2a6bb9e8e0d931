import math
import re

import numpy as np
import pytest
from dense import AR1, coupled_model
from scipy import stats
from user_models import COUNTS, Counts, Minimal

import thetastream as ts

LINEAR = ts.models.LinearGaussianAR1


def broken(base, **functions):
    model = base()
    vars(model).update(functions)
    return model


def failures(model, params, **options):
    report = ts.check_model(model, params, **{"compile": False, **options})
    return {check: " ".join(messages) for check, messages in report.problems.items() if messages}


@pytest.mark.parametrize(
    "model",
    [
        LINEAR(mean=True),
        ts.models.StochasticVolatility(),
        ts.models.Gompertz(x0=2),
        ts.models.Ricker(),
        Counts(),
        pytest.param(ts.models.ParallelAR1(2), marks=pytest.mark.slow),
        pytest.param(coupled_model(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_correct_models_pass(model):
    assert failures(model, None) == {}


def wrong_q(s, p):
    return Counts.expected_loglik(s, p) + 0.5 * s.n_transition * np.log(p.sigma)


def ignores_fixed(s, p, free):
    return LINEAR().maximize(s, p, free._replace(phi=True))


def ignores_first_states(s, p, free):
    return LINEAR().maximize(s._replace(n_initial=0.0, initial=0 * s.initial), p, free)


def overwrites(y, x, p, step):
    x += np.log(p.rate)
    return ts.densities.poisson(y, np.exp(x))


@pytest.mark.parametrize(
    ("base", "functions", "check", "message"),
    [
        (Counts, {"sample_transition": lambda x, p, s, rng: x[:, None]}, "shapes", "(7, 1)"),
        (Counts, {"log_observation": lambda y, x, p, s: 0.0}, "shapes", "log_observation"),
        (Counts, {"log_observation": lambda y, x, p, s: p.rat * x}, "shapes", "'rat'"),
        (Counts, {"log_observation": overwrites}, "shapes", "in place"),
        (Counts, {"expected_loglik": None}, "shapes", "expected_loglik(s, p)"),
        (
            Minimal,
            {"sample_initial": lambda n, p, s, rng: np.random.normal(size=n)},  # noqa: NPY002
            "randomness",
            "global generator",
        ),
        (
            Minimal,
            {"sample_initial": lambda n, p, s, rng: np.random.default_rng().normal(size=n)},
            "randomness",
            "same seed",
        ),
        (
            Minimal,
            {"sample_initial": lambda n, p, s, rng: math.sqrt(p.sigma) * rng.normal(size=n)},
            "per-particle parameters",
            "sample_initial fails",
        ),
        (
            Minimal,
            {"sample_initial": lambda n, p, s, rng: np.ravel(p.sigma)[0] * rng.normal(size=n)},
            "per-particle parameters",
            "other parameters",
        ),
        (
            Counts,
            {"sample_transition": lambda x, p, s, rng: rng.normal(p.phi * x, p.sigma**2)},
            "samplers",
            "sample_transition disagrees",
        ),
        (
            Counts,
            {"sample_observation": lambda x, p, s, rng: rng.poisson(p.rate * np.exp(x / 2) + 1)},
            "samplers",
            "sample_observation disagrees",
        ),
        (
            LINEAR,
            {"log_observation": lambda y, x, p, s: -0.5 * ((y - x) / p.sigma_y) ** 2},
            "samplers",
            "sigma_y changes",
        ),
        (
            LINEAR,
            {"propose": lambda *a: (LINEAR.propose(*a)[0], 0.0 * a[1])},
            "proposals",
            "biased",
        ),
        (
            LINEAR,
            {"matrices": lambda p: LINEAR.matrices(p)._replace(transition_cov=p.sigma_x)},
            "matrices",
            "sample_transition",
        ),
        (Counts, {"expected_loglik": wrong_q}, "statistics", "log_transition"),
        (
            Counts,
            {"expected_loglik": wrong_q, "log_transition": None},
            "statistics",
            "sample_transition in how it depends on sigma",
        ),
        (LINEAR, {"maximize": ignores_fixed}, "maximize", "with phi fixed"),
        (LINEAR, {"maximize": ignores_first_states}, "maximize", "first states"),
    ],
)
def test_each_fault_is_found(base, functions, check, message):
    assert message in failures(broken(base, **functions), AR1 if base is LINEAR else COUNTS)[check]


def test_statistics_pass_without_a_density_to_compare_with():
    assert failures(broken(Counts, log_transition=None, log_initial=None), COUNTS) == {}


def test_code_that_will_not_compile_is_named():
    def with_scipy(y, x, p, step):
        return stats.poisson.logpmf(y, p.rate * np.exp(x))

    found = failures(broken(Minimal, log_observation=with_scipy), COUNTS, compile=True)
    assert list(found) == ["compilation"]
    assert found["compilation"].count("cannot compile") == 1
    assert "log_observation" in found["compilation"]


def test_report_lists_what_the_model_supports():
    report = ts.check_model(Minimal(), COUNTS, compile=False)
    assert {"Bootstrap", "IF2", "PMMH"} <= set(report.supported)
    assert "transition_statistics" in report.unsupported["IOEM"]
    assert "matrices" in report.unsupported["Kalman"]
    assert "no problems found" in repr(report)


def test_a_value_on_an_edge_does_not_change_what_is_supported():
    inside, edge = (
        ts.check_model(Minimal(), {**COUNTS, "sigma": s}, compile=False) for s in (1, 0)
    )
    assert edge.supported == inside.supported


class Seasonal(ts.Model):
    """It starts before its first report, reads a covariate, and knows only the years from 1990."""

    parameters = {"sigma": ts.Positive()}
    constants = {"by_year": np.array([0.5, 1.0, 2.0])}
    euler_step, lead_time = 0.125, 0.25

    @staticmethod
    def sample_initial(n, p, step, rng):
        return np.ones((2, n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        drift = p.by_year[int(step.time) - 1990] * np.log(step.u[1] - 2.0)
        return x + drift * step.dt + p.sigma * np.sqrt(step.dt) * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x[0], 1.0)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return ts.draws.normal(x[0], 1.0, x.shape[1], rng)


QUARTERS = 1990.25 + np.arange(8) / 4
TABLE = ts.Interpolated([1990, 1992], [[0.0, 3.0], [1.0, 4.0]])


@pytest.mark.parametrize(
    "inputs",
    [
        {"covariates": TABLE},
        {"times": QUARTERS, "covariates": TABLE},
        {"times": QUARTERS, "covariates": np.full((8, 2), 3.0)},
        {"y": np.arange(8.0), "times": QUARTERS, "covariates": TABLE},
    ],
    ids=lambda inputs: "-".join(inputs),
)
def test_a_model_is_tried_at_its_own_times(inputs):
    assert failures(Seasonal(), None, **inputs) == {}


@pytest.mark.parametrize(
    ("declared", "inputs", "message"),
    [
        (None, {"times": QUARTERS}, "sample_transition reads step.u, and no covariates"),
        (None, {"covariates": [[3.0, 3.0]]}, "sample_transition failed.*for want of times="),
        (2, {"times": QUARTERS}, "sample_transition returns NaN.*for want of covariates="),
    ],
)
def test_a_missing_input_is_named(declared, inputs, message):
    (found,) = failures(broken(Seasonal, n_covariates=declared), None, **inputs).values()
    assert re.search(message, found)
    assert found.count("sample_") == 1


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("sample_transition", lambda x, p, s, rng: x * p.sgma),
        ("sample_transition", lambda x, p, s, rng: x[0]),
        ("sample_transition", lambda x, p, s, rng: x + undefined),  # noqa: F821
        ("sample_transition", lambda x, p, s, rng: x + np.random.normal(size=x.shape)),  # noqa: NPY002
        ("sample_transition", lambda x, p, s, rng: x + math.sqrt(p.sigma)),
        ("sample_transition", lambda x, p, s, rng: x * np.nan),
        ("sample_initial", lambda n, p, s, rng: [1.0] * n),
        ("sample_initial", lambda n, p, s, rng: np.ones((n, 2))),
        ("sample_initial", lambda n, p, s, rng: np.full((2, n), np.nan)),
    ],
)
@pytest.mark.parametrize("euler_step", [0.125, 1.0])
def test_a_fault_within_the_lead_time_is_blamed_on_its_own_function(name, function, euler_step):
    model = broken(Seasonal, **{name: function}, euler_step=euler_step)
    found = " ".join(failures(model, None, covariates=TABLE).values())
    assert set(re.findall(r"(?:sample|log)_[a-z]+", found)) == {name}


def test_bad_declaration_is_a_finding():
    assert not ts.check_model(type("Empty", (ts.Model,), {})())
