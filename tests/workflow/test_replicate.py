import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import thetastream as ts
from thetastream.errors import ThetastreamWarning

TRUTH = {"sigma_x": 1.0, "sigma_y": 2.0}


def loglik(seed):
    model = ts.models.LocalLevel()
    y = model.simulate(TRUTH, 20, seed=seed).y
    return ts.filters.Auxiliary(model, TRUTH, n_particles=10, seed=seed).run(y)


def test_results_are_the_same_for_any_workers():
    def logliks(**workers):
        return ts.replicate(loglik, 6, seed=1, **workers).estimates()["loglik"].tolist()

    serial = logliks()
    assert len(set(serial)) == 6
    assert logliks(n_jobs=2) == logliks(n_jobs=-1) == serial
    for kind in (ThreadPoolExecutor, ProcessPoolExecutor):
        with kind(3) as executor:
            assert logliks(executor=executor) == serial


def test_streams_are_independent():
    model = ts.models.LocalLevel()
    study = ts.replicate(lambda seed: np.diff(model.simulate(TRUTH, 2000, seed=seed).x), 5, seed=0)
    assert np.abs(np.corrcoef(study.results) - np.eye(5)).max() < 4 / np.sqrt(2000)


def test_table_has_bias_and_rmse_by_method():
    def run(case, seed):
        return {"low": {"a": case - 1}, "high": {"a": case + 2, "other": 0.0}}

    study = ts.replicate(run, [1.0, 2.0, 6.0], truth={"a": 2.0})
    assert study.methods == ("low", "high")
    assert study.bias("high") == {"a": 3.0}
    assert_allclose(study.rmse("low")["a"], np.sqrt((4 + 1 + 9) / 3))
    frame = study.to_frame()
    assert frame.query("method == 'low'")["error"].tolist() == [-2.0, -1.0, 3.0]
    assert "rmse" in study.summary()
    with pytest.raises(ValueError, match="method must be one of"):
        study.bias()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failed_run_loses_no_other(n_jobs):
    with pytest.warns(ThetastreamWarning, match="1 of 4 runs failed"):
        study = ts.replicate(lambda case, seed: 1 / case, [1, 0, 2, 4], n_jobs=n_jobs)
    assert study.results == (1.0, None, 0.5, 0.25)
    assert "ZeroDivisionError" in study.failures[1]
    assert "1 / case" in study.tracebacks[1]


def test_a_worker_that_dies_loses_no_other_run():
    with pytest.warns(ThetastreamWarning, match="1 of 9 runs failed"):
        study = ts.replicate(lambda i, seed: os._exit(1) if i == 3 else i, range(9), n_jobs=2)
    assert study.results == (0, 1, 2, None, 4, 5, 6, 7, 8)


def test_an_interrupt_keeps_the_finished_runs():
    def run(case, seed):
        if case == 2:
            raise KeyboardInterrupt
        return case

    with pytest.raises(KeyboardInterrupt) as caught:
        ts.replicate(run, range(4))
    assert caught.value.partial.results == (0, 1, None, None)


def test_warnings_are_kept_by_run():
    def run(y, seed):
        params = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0}
        return ts.filters.Bootstrap(ts.models.LinearGaussianAR1(), params, seed=seed).run([y])

    study = ts.replicate(run, [0.0, 1e4], seed=0)
    assert list(study.warnings) == [1]
    assert "collapsed" in study.warnings[1][0]


ON_DASK = """
import numpy as np
from dask.distributed import Client, LocalCluster
import thetastream as ts

SCALE = 2.0

class Walk(ts.Model):
    parameters = {"sigma": ts.Positive()}
    sample_initial = staticmethod(lambda n, p, step, rng: np.zeros(n))
    sample_transition = staticmethod(lambda x, p, step, rng: rng.normal(x, p.sigma))
    log_observation = staticmethod(lambda y, x, p, step: ts.densities.normal(y, x, SCALE))

def run(sigma, seed):
    return ts.filters.Bootstrap(Walk(), {"sigma": sigma}, seed=seed).run([0.0, 1.0, 3.0])

if __name__ == "__main__":
    cases = [1.0, 1.0, -1.0, 2.0]
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        there = ts.replicate(run, cases, seed=5, executor=client.get_executor())
    here = ts.replicate(run, cases, seed=5)
    assert list(there.failures) == [2], there.failures
    assert there.estimates()["loglik"].tolist() == here.estimates()["loglik"].tolist()
    print(len(set(there.estimates()["loglik"])))
"""


@pytest.mark.slow
def test_a_dask_cluster_runs_a_model_from_main(tmp_path):
    pytest.importorskip("dask.distributed")
    (tmp_path / "study.py").write_text(ON_DASK)
    command = [sys.executable, "study.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == ["3"], done.stderr
