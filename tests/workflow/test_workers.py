"""Local workers give the numbers of one process, whatever is installed and however it is run."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import thetastream as ts
from thetastream.errors import ThetastreamWarning

pytest.importorskip("loky")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
ABSENT = {
    "loky": (),
    "cloudpickle": ("loky", "joblib"),
    "nothing": ("loky", "joblib", "cloudpickle"),
}

# It has no guard, and a line that is printed twice shows that a worker ran it again.
SCRIPT = """
import functools, os, sys, threading, warnings
sys.modules.update(dict.fromkeys({absent!r}))
import numpy as np
import thetastream as ts

print("started", flush=True)
SCALE, Y = 2.0, np.sin(np.arange(30.0))

@functools.cache
def unit():
    return 1.0

class Walk(ts.Model):
    parameters = dict(sigma=ts.Positive())
    sample_initial = staticmethod(lambda n, p, step, rng: np.zeros(n))
    sample_transition = staticmethod(lambda x, p, step, rng: rng.normal(x, p.sigma * unit()))
    log_observation = staticmethod(lambda y, x, p, step: ts.densities.normal(y, x, SCALE))

def loglik(model, seed):
    return ts.filters.Bootstrap(model, dict(sigma=1.0), n_particles=20, seed=seed).run(Y).loglik

def compare(task, cases):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = lambda case, seed: (task(case, seed), os.getpid())
        there = ts.replicate(run, cases, seed=0, n_jobs=2).results
    assert [value for value, _ in there] == list(ts.replicate(task, cases, seed=0).results)
    print("here" if there[0][1] == os.getpid() else "workers", *[w.message for w in caught])
"""


def start(tmp_path, installed, body, **options):
    (tmp_path / "study.py").write_text(SCRIPT.format(absent=ABSENT[installed]) + body)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "study.py"]
    return subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes, **options)


def printed(tmp_path, installed, body):
    process = start(tmp_path, installed, body)
    try:
        out, errors = process.communicate(timeout=200)
    finally:
        process.kill()
    assert (process.returncode, errors) == (0, "")
    first, *lines = out.splitlines()
    assert first == "started"
    return lines


MODELS = """
compare(loglik, [Walk(), Walk()])
(model,) = ts.replicate(lambda model, seed: model, [Walk()], n_jobs=2).results
assert type(model) is Walk
before, SCALE = loglik(model, 0), 3.0
assert loglik(model, 0) != before
compare(lambda case, seed: loglik(Walk(), seed), [0, 1])

study = ts.replicate(lambda i, seed: os._exit(1) if i == 1 else i, range(4), n_jobs=2)
assert study.results == (0, None, 2, 3) and study.failures[1].startswith("BrokenProcessPool")

lock = threading.Lock()
compare(lambda case, seed: lock.locked(), [0, 1])
shared = np.memmap("shared", float, "w+", shape=2)
ts.replicate(lambda i, seed: shared.put(i, i + 1.0), [0, 1], n_jobs=2)
assert shared.tolist() == [1.0, 2.0]
"""


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("installed", ["loky", "nothing"])
def test_a_scripts_models_go_to_workers_and_come_back(tmp_path, installed):
    quiet = 'warnings.filterwarnings("ignore", "1 of 4 runs failed")'
    assert printed(tmp_path, installed, quiet + MODELS) == ["workers"] * 3


AFTER_THREADS = {
    "polars": """
import polars as pl
frame = pl.DataFrame(dict(site=np.arange(30) % 2, y=Y))
total = lambda site, seed: frame.filter(pl.col("site") == site)["y"].sum() + loglik(Walk(), seed)
total(0, 0)
compare(total, [0, 1])
""",
    "Python": """
threading.Thread(target=threading.Event().wait, daemon=True).start()
compare(loglik, [Walk(), Walk()])
""",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("installed", "threads"), [*((name, "polars") for name in ABSENT), ("nothing", "Python")]
)
def test_a_parent_with_threads_is_not_forked(tmp_path, installed, threads):
    if threads == "polars":
        pytest.importorskip("polars")
    (line,) = printed(tmp_path, installed, AFTER_THREADS[threads])
    if installed == "nothing":
        assert line.startswith("here n_jobs=2 runs on one core")
        assert "Install loky" in line
    else:
        assert line == "workers"


FITS = """
warnings.simplefilter("error")
threading.Thread(target=threading.Event().wait, daemon=True).start()
y = 3 * np.sin(np.arange(30.0) / 4) + 1.5 * np.cos(np.arange(30.0) ** 2)
fits = [ts.fit({model}, y, backend="numpy", n_jobs=n).params for n in (1, 2)]
options = dict(n_points=8, backend="numpy")
profiles = [ts.profile({model}, y, "sigma_x", **options, n_jobs=n).interval for n in (1, 2)]
print(fits[0] == fits[1], profiles[0] == profiles[1])
"""
OWN = """ts.models.LinearGaussian(
    lambda p: ts.models.Matrices(0.8, p.sigma_x**2, 1.0, SCALE / 4), dict(sigma_x=ts.Positive())
)"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("installed", "model"),
    [("loky", OWN), ("nothing", "ts.models.LocalLevel()")],
    ids=["own", "ours"],
)
def test_fit_and_profile_run_on_spawned_workers(tmp_path, installed, model):
    assert printed(tmp_path, installed, FITS.format(model=model)) == ["True True"]


SLEEPS = """
import time

def run(i, seed):
    if i > 0:
        os.write(1, f"{os.getpid()}\\n".encode())
        time.sleep(600)
    return i

try:
    ts.replicate(run, range(5), n_jobs=2)
except KeyboardInterrupt as interrupt:
    print(interrupt.partial.results)
compare(loglik, [Walk(), Walk()])
"""


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("installed", ["loky", "nothing"])
def test_an_interrupt_ends_the_workers_and_keeps_the_finished_runs(tmp_path, installed):
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    process = start(tmp_path, installed, handler + SLEEPS)
    try:
        _, *sleepers = (process.stdout.readline().strip() for _ in range(3))
        process.send_signal(signal.SIGINT)
        out, _ = process.communicate(timeout=200)
    finally:
        process.kill()
    assert out.splitlines() == ["(0, None, None, None, None)", "workers"]
    assert not [pid for pid in sleepers if os.path.exists(f"/proc/{pid}")]


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()

    yield write
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def on_workers(task):
    study = ts.replicate(lambda seed: (task(), os.getpid()), 2, n_jobs=2)
    (first, pid), (second, _) = study.results
    assert first == second
    assert pid != os.getpid()
    return first


def test_workers_run_the_code_as_it_stands_in_the_parent(write_module):
    source = "import partner\nSCALE = 1\nclass Own:\n    f = staticmethod(lambda: {} * SCALE)\n"
    write_module("partner", "import own")
    write_module("own", source.format(2))
    own = importlib.import_module("own")
    assert on_workers(lambda: own.Own.f()) == 2
    write_module("own", source.format(3))
    assert on_workers(lambda: own.Own.f()) == 2
    importlib.reload(own)
    assert on_workers(lambda: own.Own.f()) == 3
    own.SCALE = 10
    assert on_workers(lambda: own.Own.f()) == 30
    assert on_workers(lambda: setattr(own, "SCALE", 100) or own.Own.f()) == 300
    del own.Own.f
    assert not on_workers(lambda: hasattr(own.Own, "f"))
    for value in (1, 2):
        write_module("late", f"VALUE = {value}")
        assert on_workers(lambda: importlib.import_module("late").VALUE) == value


def test_workers_follow_the_parents_settings(monkeypatch):
    def divide(seed):
        return np.float64(1.0) / 0.0

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert "divide by zero" in ts.replicate(divide, 2, n_jobs=2).warnings[1][0]
        with np.errstate(divide="ignore"):
            assert not ts.replicate(divide, 2, n_jobs=2).warnings
        warnings.simplefilter("ignore", ThetastreamWarning)
        warnings.simplefilter("error", RuntimeWarning)
        assert ts.replicate(divide, 2, n_jobs=2).failures[1].startswith("RuntimeWarning")
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert on_workers(lambda: os.environ["OMP_NUM_THREADS"]) == "3"


def test_work_that_no_process_can_be_given_is_done_here():
    lock, done = threading.Lock(), threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        with pytest.warns(ThetastreamWarning, match="one core.*cannot pickle.*lock"):
            study = ts.replicate(lambda i, seed: i + lock.locked(), [1, 2], n_jobs=2)
    finally:
        done.set()
    assert study.results == (1, 2)


@pytest.mark.slow
def test_idle_workers_that_were_killed_are_replaced():
    os.kill(ts.replicate(lambda seed: os.getpid(), 2, n_jobs=2).results[0], signal.SIGTERM)
    time.sleep(0.1)
    with pytest.warns(ThetastreamWarning, match="1 of 3 runs failed.*cannot pickle"):
        study = ts.replicate(lambda i, seed: i or threading.Lock(), [1, 0, 2], n_jobs=2)
    assert study.results == (1, None, 2)


@pytest.mark.slow
def test_a_spawning_executor_takes_and_returns_a_local_model():
    scale = [1.0]

    class Local(ts.Model):
        log_observation = staticmethod(lambda y, x, p, step: scale[0] * y)

    def run(model, seed):
        return model, model.log_observation(2.0, None, None, None)

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for scale[0] in (1.0, 3.0):
            ((model, value),) = ts.replicate(run, [Local()], executor=executor).results
            assert (type(model), value) == (Local, 2.0 * scale[0])
