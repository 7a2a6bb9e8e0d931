"""Finds every public filter and estimator, and builds a small one of each for the shared suites."""

import dataclasses
import inspect
from collections.abc import Mapping

import numpy as np
import pytest
from dense import AR1
from scipy import stats

import thetastream as ts
from thetastream.workflow.checking.support import algorithms

# Observations at which Tricky misbehaves.
IMPOSSIBLE, SOME_DEAD, SOME_NAN = 0.625, 0.125, 0.375


class Shared(ts.models.LinearGaussianAR1):
    """AR(1) with a limited support. It shares its compiled kernels with the built-in model."""

    support = "numbers other than -999"

    @staticmethod
    def in_support(y):
        return y != -999


class Tricky(Shared):
    """AR(1) with a fault at each of those observations."""

    @staticmethod
    def log_observation(y, x, p, step):
        usual = ts.densities.normal(y, x, p.sigma_y)
        if y == IMPOSSIBLE:
            return usual - np.inf
        if y == SOME_DEAD or y == SOME_NAN:  # noqa: SIM109
            return np.where(x < 0.0, -np.inf if y == SOME_DEAD else np.nan, usual)
        return usual


# Each method gets those of these that it takes.
SMALL = {
    "n_particles": 60,
    "lag": 4,
    "burn_in": 8,
    "batch_size": 25,
    "block_length": 4,
    "max_lag": 2,
    "pilot_size": 60,
    "block_size": 10,
    "n_iterations": 2,
    "n_evaluations": 2,
    "n_chains": 2,
    "n_moves": 1,
    "seed": 0,
}


@dataclasses.dataclass(frozen=True)
class Method:
    kind: type
    options: Mapping = dataclasses.field(default_factory=dict)

    def __str__(self):
        return "-".join([self.kind.__name__, *map(str, self.options.values())])

    def takes(self, name):
        return name in inspect.signature(self.kind).parameters

    @property
    def estimates(self):
        return self.takes("fixed")

    @property
    def guesses(self):
        return self.takes("start") and not self.takes("prior")

    @property
    def streams(self):
        return hasattr(self.kind, "extend")

    @property
    def uses_particles(self):
        """Whether it has particles on a linear model; a method with an exact way prefers that."""
        has_exact_way = any(self.takes(name) for name in ("e_step", "engine", "smoother"))
        default_is_particles = self.kind in (ts.estimators.OnlineEM, ts.estimators.IOEM)
        if self.options:
            return not {"kalman", "grid"} & set(self.options.values())
        return self.takes("n_particles") and (default_is_particles or not has_exact_way)

    @property
    def is_prompt(self):
        """Whether it weighs each observation as it comes, and not a block of them later."""
        return not any(self.takes(name) for name in ("block_length", "max_lag"))

    def small(self, n_state_particles=30):
        """Return its options for a short run."""
        small = {name: value for name, value in SMALL.items() if self.takes(name)}
        if self.kind is ts.estimators.PMMH:
            small["n_iterations"] = 8
        elif not hasattr(self.kind, "resume"):
            small.pop("n_iterations", None)
        if self.takes("n_state_particles") and self.uses_particles:
            small["n_state_particles"] = n_state_particles
        return {**small, **self.options}

    def build(self, backend="numpy", model=None, values=AR1, **options):
        if self.takes("prior") and values is not None:
            held = options.get("fixed") or {}
            values = {n: _prior(n, v) for n, v in values.items() if n not in held}
        options = {**self.small(), "backend": backend, **options}
        return self.kind(model or Shared(), values, **options)

    def result(self, y, backend="numpy", times=None, covariates=None, **options):
        return run(self.build(backend, **options), y, times=times, covariates=covariates)


def _prior(name, value):
    """Return a law around a valid value, of a family that the conjugate filter takes too."""
    if name.startswith("phi"):
        return stats.uniform(value - 0.3, min(0.4, 1.3 - value))
    return stats.gengamma(8.0, -2.0, scale=np.sqrt(8.0) * value)


METHODS = [
    *(Method(kind) for kind in algorithms()),
    Method(ts.estimators.SplitDataEM, {"e_step": "smc"}),
    Method(ts.estimators.OnlineEM, {"smoother": "paris"}),
    Method(ts.estimators.IOEM, {"smoother": "kalman"}),
    Method(ts.estimators.OnlineMLE, {"engine": "particles"}),
    Method(ts.filters.SMC2, {"engine": "particles"}),
]


# One method for each shell: a filter, an online estimator, and one that makes passes.
SHELLS = ("Bootstrap", "IOEM", "IF2")
# The methods that share a compiled kernel with another.
KERNELS = {"IF1": "IF2", "EIF": "IF2", "OnlineEIF": "IF2", "RegularizedSIS": "RegularizedSIR"}


def each(condition=lambda method: True, *, long=False, own_kernel=False):
    """Run a test for every method that meets a condition, on both back ends.

    NumPy cases are quick and compiled ones are slow, but for these, which spare only ``SHELLS``:
    a ``long`` test's NumPy cases are slow, and the compiled cases of a test that has its
    ``own_kernel``, by using another model than ``Shared``, are left to the studies.
    """

    def case(method, backend):
        name, is_compiled = str(method), backend == "numba"
        # One worker gets all the tests of a kernel, so that only one compiles it.
        marks = [pytest.mark.xdist_group(KERNELS.get(name, name))] * is_compiled
        if is_compiled and own_kernel and name not in SHELLS:
            marks.append(pytest.mark.study)
        elif is_compiled or (long and name not in SHELLS):
            marks.append(pytest.mark.slow)
        return pytest.param(method, backend, marks=marks, id=f"{backend}-{name}")

    cases = [case(m, backend) for m in METHODS if condition(m) for backend in ("numpy", "numba")]
    return pytest.mark.parametrize(("method", "backend"), cases)


def run(built, y, **data):
    """Process a whole series from the start."""
    return (getattr(built, "fit", None) or built.run)(y, **data)


def series(n=130, seed=1):
    return ts.models.LinearGaussianAR1().simulate(AR1, n, seed=seed).y.copy()


def numbers(value, skip=("index", "model")):
    """Return every number in a result as one vector."""
    if dataclasses.is_dataclass(value):
        value = {name: part for name, part in vars(value).items() if name not in skip}
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(numbers, value)])
    return np.empty(0) if isinstance(value, str | None) else np.ravel(value).astype(float)


def assert_same(a, b):
    np.testing.assert_array_equal(numbers(a), numbers(b))
