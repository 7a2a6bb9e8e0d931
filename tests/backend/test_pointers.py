"""A kernel serves every version of a model, and runs the functions of the one that it is given."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import thetastream as ts
from thetastream.backend import compiler
from thetastream.backend.toolchain import IS_TESTED

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not IS_TESTED, reason="they are built in")]
PARAMS, Y = {"phi": 0.8}, np.sin(np.arange(300.0))


class Walk(ts.Model):
    parameters = {"phi": ts.Interval(-1, 1)}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return p.phi * x + rng.standard_normal(len(x))

    @staticmethod
    def log_observation(y, x, p, step):
        return -0.5 * (y - x) ** 2


def moving(function):
    return type("Mine", (Walk,), {"sample_transition": staticmethod(function)})()


def loglik(model, backend="numba"):
    return (
        ts.filters.Bootstrap(model, PARAMS, n_particles=200, seed=0, backend=backend).run(Y).loglik
    )


def n_kernels():
    return len({entry.key for entry, _ in compiler._COMPILED.values()})


def halved(x, p, step, rng):
    return 0.5 * x + rng.standard_normal(len(x))


def with_a_default(x, p, step, rng, scale=1.5):
    return p.phi * x + scale * rng.standard_normal(len(x))


def starred(x, *rest):
    return 0.3 * x + rest[2].standard_normal(len(x))


def whole(x, p, step, rng):
    return rng.poisson(2.0, len(x))


def strided(x, p, step, rng):
    return (x + rng.standard_normal(len(x)))[::-1]


def with_no_last_return(y, x, p, step):
    if y > 0:
        return -((y - x) ** 2)
    if y <= 0:
        return -np.abs(y - x)
    return None


def test_versions_share_their_kernels_even_in_threads_at_once():
    models = [Walk(), *map(moving, (halved, with_a_default))]
    loglik(models[0])
    before, expected = n_kernels(), [loglik(model, "numpy") for model in models]
    assert_allclose(list(map(loglik, models)), expected, rtol=1e-10)
    with ThreadPoolExecutor(4) as threads:
        assert_allclose(list(threads.map(loglik, models * 20)), expected * 20, rtol=1e-10)
    assert n_kernels() == before


def test_a_function_that_returns_another_type_gets_another_kernel():
    optional = Walk()
    optional.log_observation = with_no_last_return
    for model in (*map(moving, (halved, whole, strided, starred, halved, whole)), optional):
        assert loglik(model) == pytest.approx(loglik(model, "numpy"), rel=1e-10)


def test_an_error_comes_through_the_pointer_and_spoils_nothing():
    def failing(x, p, step, rng):
        if step.t == 77:
            raise ValueError("at", step.t)
        return x + rng.standard_normal(len(x))

    with pytest.raises(ValueError, match="'at', 77"):
        loglik(moving(failing))
    assert loglik(Walk()) == pytest.approx(loglik(Walk(), "numpy"), rel=1e-10)


SCRIPT = """
import json, sys, numpy as np, thetastream as ts
from numba.core import event

class Counts(ts.Model):
    parameters = {{"phi": ts.Interval(-1, 1), "rates": ts.Positive(size=2)}}

    @staticmethod
    def sample_initial(n, p, step, rng):
        print(np.arange(2))
        return np.zeros((2, n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        x[0] = {gain} * p.phi * x[0] + rng.standard_normal(x.shape[1])
        x[1] = ts.draws.poisson(p.rates[0] * np.exp(x[0]), x.shape[1], rng)
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x[1], p.rates[1])

def loglik(backend):
    params = {{"phi": 0.5, "rates": [2.0, 3.0]}}
    y, options = np.arange(30.0) % 5, {{"seed": 0, "backend": backend}}
    if sys.argv[1] == "Bootstrap":
        return ts.filters.Bootstrap(Counts(), params, **options).run(y).loglik
    chains = ts.estimators.PMMH(Counts(), lambda p: 0.0, start=params, n_iterations=6, **options)
    return chains.fit(y).loglik_trace.sum()

# A kernel that has a private copy of what the model calls comes first.
volatility = ts.models.StochasticVolatility()
ts.estimators.IOEM(volatility, seed=0, backend="numba").extend(np.sin(range(300)))
with event.install_recorder("numba:run_pass") as passes:
    found = loglik("numba")
lowered = [e.data["qualname"] for _, e in passes.buffer if "lowering" in e.data["name"]]
print(json.dumps([found, loglik("numpy"), lowered]))
"""


def test_a_new_process_compiles_only_what_was_edited(tmp_path):
    def lowered(gain, method="Bootstrap"):
        environment = {**os.environ, "THETASTREAM_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT.format(gain=gain), method]
        *printed, last = subprocess.check_output(command, env=environment, text=True).splitlines()
        found, expected, names = json.loads(last)
        assert found == pytest.approx(expected, rel=1e-10)
        assert set(printed) == {"[0 1]"}
        known = {"entry", "propagate", "poisson", "normal", "sample_transition", "log_observation"}
        return {name.rpartition("_")[0] for name in names} & known

    assert len(lowered(1.0)) == 6
    assert lowered(0.9) == {"sample_transition"}
    assert lowered(1.0) == set()
    assert lowered(0.9, "PMMH") == {"entry", "propagate"}
    for file in tmp_path.glob("*/code"):
        file.write_bytes(file.read_bytes()[:-1])
    assert lowered(0.9) >= {"poisson", "sample_transition"}
