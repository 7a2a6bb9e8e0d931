"""Chains and replicate filters give the same numbers wherever they run."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from user_models import COUNTS, Counts

import thetastream as ts
from thetastream.errors import FilterError
from thetastream.estimators import EIF, IF1, IF2, PMMH

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
Y = Counts().simulate(COUNTS, 15, seed=1).y.copy()
Y[4] = np.nan
PRIOR = {"phi": stats.uniform(-1, 2), "sigma": stats.gamma(2), "rate": stats.gamma(5)}
BACKENDS = ["numpy", pytest.param("numba", marks=pytest.mark.slow)]


class Counting(ThreadPoolExecutor):
    n_tasks = 0

    def submit(self, *call):
        self.n_tasks += 1
        return super().submit(*call)


@pytest.fixture
def executor():
    with Counting(2) as threads:
        yield threads


def chains(prior=PRIOR, **options):
    return PMMH(Counts(), prior, **{"n_iterations": 30, "n_chains": 3, "seed": 0, **options})


def draws(result):
    return np.r_[np.ravel([*result.trace.values(), result.loglik_trace]), result.n_particles]


@pytest.mark.parametrize("backend", BACKENDS)
def test_chains_through_a_warm_up_that_pools_and_tunes(backend, executor):
    alone = draws(chains(backend=backend).fit(Y))
    assert_array_equal(draws(chains(backend=backend, n_jobs=2).fit(Y)), alone)
    assert_array_equal(draws(chains(backend=backend, executor=executor).fit(Y)), alone)
    assert executor.n_tasks >= 3


def test_a_prior_is_asked_only_where_a_chain_has_proposed(executor):
    def asked(**options):
        def prior(p):
            points.add(p["rate"])
            return -p["rate"] - p["sigma"]

        points = set()
        chains(prior, start=COUNTS, n_particles=30, **options).fit(Y)
        return points

    assert asked(executor=executor) == asked()


def test_a_checkpoint_goes_on_anywhere_and_keeps_no_executor(executor, tmp_path):
    options = {"n_warmup": 5, "n_particles": 30}
    whole = draws(chains(n_iterations=20, **options).fit(Y))
    begun = chains(n_iterations=12, executor=executor, **options)
    begun.fit(Y)
    begun.save(tmp_path / "run.npz")
    assert_array_equal(draws(pickle.loads(pickle.dumps(begun)).resume(8)), whole)
    for where in ({}, {"n_jobs": 2}, {"executor": executor}):
        before = executor.n_tasks
        resumed = ts.load(tmp_path / "run.npz", model=Counts(), **where)
        assert_array_equal(draws(resumed.resume(8)), whole)
        assert (executor.n_tasks > before) == ("executor" in where)


def test_a_chain_that_cannot_start_raises_its_own_error():
    impossible = np.where(np.arange(len(Y)) == 9, 1e9, Y)
    model = Counts()
    model.log_observation = lambda y, x, p, step: np.where(y < 1e9, 0.0 * x, -np.inf)
    with pytest.raises(FilterError, match="At step 9") as caught:
        PMMH(model, PRIOR, n_particles=10, n_jobs=2, backend="numpy").fit(impossible)
    assert caught.value.step == 9


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", [IF1, IF2, EIF, "panel"])
def test_the_filters_behind_a_log_likelihood(kind, backend, executor):
    def evaluated(**where):
        options = {"n_particles": 50, "n_iterations": 3, "seed": 0, "backend": backend, **where}
        if kind == "panel":
            panel = ts.Panel({"a": Y, "b": Y[::-1], "unseen": Y * np.nan})
            result = IF2(Counts(), COUNTS, specific=["rate"], **options).fit(panel)
        else:
            result = kind(Counts(), COUNTS, **options).fit(Y)
        return result.loglik, result.loglik_stderr

    assert evaluated() == evaluated(n_jobs=2) == evaluated(executor=executor)
    assert evaluated()[1] > 0.0
    assert executor.n_tasks >= 10


def test_a_fit_with_one_start_shares_out_its_filters(executor):
    options = {"method": "iterated", "fixed": COUNTS, "n_starts": 1, "n_particles": 50, "seed": 0}
    alone = ts.fit(Counts(), Y, **options).loglik
    assert ts.fit(Counts(), Y, executor=executor, **options).loglik == alone
    assert executor.n_tasks == 10


def test_on_numpy_n_jobs_means_other_processes(tmp_path):
    class Traced(Counts):
        @staticmethod
        def sample_initial(n, p, step, rng):
            (tmp_path / str(os.getpid())).touch()
            return rng.standard_normal(n)

    IF2(Traced(), COUNTS, n_particles=20, n_iterations=1, n_jobs=2, backend="numpy").fit(Y)
    assert len(list(tmp_path.iterdir())) > 1


@pytest.mark.parametrize("options", [{"n_jobs": 0}, {"n_jobs": 2, "executor": object()}])
def test_bad_options_are_refused_at_once(options):
    for build in (chains, lambda **more: IF2(Counts(), COUNTS, **more)):
        with pytest.raises(ValueError, match="n_jobs"):
            build(**options)
