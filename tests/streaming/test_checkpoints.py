import io
import json
import os
import pickle
import re
import shutil
import signal
import stat
import subprocess
import sys
import time
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import AR1, COUPLED, coupled_data, coupled_model
from every_method import Shared, assert_same, each, run, series
from hypothesis import given, settings
from hypothesis import strategies as st
from user_models import COUNTS, Counts, Minimal

import thetastream as ts
from thetastream.errors import CheckpointError, ThetastreamWarning
from thetastream.estimators import IOEM, OnlineEM

pytestmark = pytest.mark.filterwarnings(
    "ignore::thetastream.errors.ParticleWarning", "ignore::thetastream.errors.EstimateWarning"
)
MODEL, Y = ts.models.LinearGaussianAR1(), series()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def saved(path):
    estimator = IOEM(MODEL, AR1, n_particles=20, seed=0)
    estimator.extend(Y)
    estimator.save(path)
    return estimator


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    metadata = json.loads(arrays.pop("metadata").tobytes())
    change(metadata, arrays)
    np.savez(path, metadata=np.frombuffer(json.dumps(metadata).encode(), np.uint8), **arrays)


@each(lambda m: m.streams, long=True)
@settings(max_examples=3)
@given(cuts=st.lists(st.integers(0, len(Y)), min_size=2, max_size=2))
def test_a_resumed_stream_is_bit_identical(method, backend, tmp_path_factory, cuts):
    path = tmp_path_factory.mktemp("checkpoint") / "run.npz"
    whole, broken = method.build(backend), method.build(backend)
    whole.extend(Y)
    first, second, third = np.split(Y, sorted(cuts))
    for value in first:
        broken.update(value)
    broken.save(path)
    broken = ts.load(path, Shared())
    broken.extend(second)
    broken = pickle.loads(pickle.dumps(broken))
    broken.extend(third)
    assert_same(pickle.loads(pickle.dumps(broken.result())), whole.result())


@each(lambda m: hasattr(m.kind, "resume"))
def test_resumed_passes_are_bit_identical(method, backend, path):
    whole, broken = method.build(backend), method.build(backend).autosave(path, every=1)
    assert ts.load(path, Shared()).n_passes == 0
    run(whole, Y)
    run(broken, Y)
    expected = whole.resume(3)
    assert_same(ts.load(path, Shared()).resume(3), expected)
    assert_same(pickle.loads(pickle.dumps(broken)).resume(3), expected)


@pytest.mark.parametrize("seed", [None, 3, np.random.SeedSequence(3), np.random.default_rng(3)])
def test_saving_before_the_start_is_guessed(path, seed):
    estimator, y = IOEM(MODEL, n_particles=20, seed=seed), series(260)
    estimator.extend(y[:150])
    estimator.result()
    estimator.save(path)
    resumed = ts.load(path)
    for stream in (estimator, resumed):
        stream.extend(y[150:])
    assert_same(resumed.result(), estimator.result())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=40, name="day"),
        pd.date_range("2020-03-01", periods=40, tz="Europe/London"),
        pd.date_range("2020-03-01T00:00+05:30", periods=40),
        pd.date_range("2020-03-01", periods=40, tz="UTC"),
        pd.period_range("2020-01", periods=40, freq="Q"),
        pd.Index(pd.date_range("2020-03-01", periods=40).date),
        pd.RangeIndex(5, 45),
        pd.Index([f"week {i}" for i in range(40)]),
        pd.MultiIndex.from_product([range(4), list("abcdefghij")], names=["year", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_and_a_thinned_trace_survive(path, index):
    y, kalman = pd.Series(Y[:40], index), ts.filters.Kalman(MODEL, AR1, max_rows=8)
    kalman.extend(y.iloc[:23])
    kalman.save(path)
    resumed = ts.load(path)
    resumed.extend(y.iloc[23:])
    pd.testing.assert_frame_equal(
        resumed.result().to_frame(), kalman.run(y).to_frame(), check_freq=False
    )


def test_own_code_is_asked_for_again(path):
    def schedule(k):
        return k**-0.7

    (y, u), model = coupled_data(30), coupled_model()
    estimator = OnlineEM(model, fixed=COUPLED, schedule=schedule, n_particles=10, seed=0)
    estimator.extend(y[:20], covariates=u[:20], times=np.arange(20) / 2)
    estimator.save(path)
    with pytest.raises(CheckpointError, match=r"ts.load\(path, model=..., schedule=...\)"):
        ts.load(path)
    with pytest.raises(CheckpointError, match="lag cannot be changed"):
        ts.load(path, model, schedule=schedule, lag=3)
    resumed = ts.load(path, model, schedule=schedule)
    with pytest.raises(ts.errors.DataError, match="evenly spaced"):
        resumed.update(y[20], covariates=u[20], time=11.0)
    for stream in (estimator, resumed):
        stream.extend(y[20:], covariates=u[20:], times=np.arange(20, 30) / 2)
    assert_same(resumed.result(), estimator.result())


def test_another_model_is_refused(path, saved):
    assert ts.load(path, ts.models.LinearGaussianAR1()).params == saved.params
    for other in (ts.models.StochasticVolatility(), ts.models.LinearGaussianAR1(mean=True)):
        with pytest.raises(CheckpointError, match="another model"):
            ts.load(path, other)
    bootstrap = ts.filters.Bootstrap(Minimal(), COUNTS, seed=0)
    bootstrap.extend([3, 5])
    bootstrap.save(path)
    edited = Minimal()
    edited.log_observation = lambda y, x, p, step: ts.densities.poisson(y, p.rate * np.exp(-x))
    for other, reason in ((edited, "log_observation gave other"), (Counts(), "not Counts")):
        with pytest.raises(CheckpointError, match=f"another model.*{reason}.*strict=False"):
            ts.load(path, other)
        assert ts.load(path, other, strict=False).n_observations == 2


def test_a_file_cut_short_says_so(path, saved):
    whole = path.read_bytes()
    for size in (0, 2, 100, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(CheckpointError, match="cut short"):
            ts.load(path)


def test_a_flipped_byte_is_noticed_or_harmless(path, saved):
    whole, noticed = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(whole), size=60):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            resumed = ts.load(path)
        except CheckpointError:
            noticed += 1
        else:
            assert_same(resumed.result(), saved.result())
    assert noticed > 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, a: m.update(version=m["version"] + 1), "newer"),
        (lambda m, a: m.pop("format"), "not a thetastream checkpoint"),
        (lambda m, a: m.pop("contents"), "corrupt"),
        (lambda m, a: a.update({name: np.zeros((2, 2)) for name in a}), "corrupt"),
        (lambda m, a: a.update(array_0=np.array([{}])), "corrupt"),
        (lambda m, a: m.update({"class": "wave.Wave_read"}), "not defined here"),
        (
            lambda m, a: m["arguments"].update(seed={"object": ["wave.open", {"mapping": {}}]}),
            "corrupt",
        ),
    ],
)
def test_a_file_that_makes_no_sense_imports_nothing(path, saved, change, message, monkeypatch):
    monkeypatch.delitem(sys.modules, "wave", raising=False)
    rewrite(path, change)
    with pytest.raises(CheckpointError, match=message):
        ts.load(path)
    assert "wave" not in sys.modules


def peak_of_refusal(path):
    """Return the most bytes that were allocated on the way to a ``CheckpointError``."""
    tracemalloc.start()
    try:
        with pytest.raises(CheckpointError, match=r"corrupt|cut short"):
            ts.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("<f8", (10**8,)),
        ("<f8", (10**12, 10**12)),
        ("<f8", (10**12, 0)),
        ("<f8", (-1,)),
        ("<U99999999", ()),
    ],
)
@pytest.mark.parametrize("member", ["array_0.npy", "metadata.npy"])
def test_an_array_with_a_false_shape_is_refused_before_it_is_made(path, saved, member, kind, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()} | {member: header.getvalue()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)
    assert peak_of_refusal(path) < 1e7


@pytest.mark.parametrize(
    ("record", "offset"), [(b"PK\1\2", 20), (b"PK\1\2", 24), (b"PK\1\2", 42), (b"PK\5\6", 12)]
)
def test_a_false_size_in_the_archives_directory_is_refused(path, saved, record, offset):
    whole = bytearray(path.read_bytes())
    at = whole.rindex(record) + offset
    whole[at : at + 4] = (2**31).to_bytes(4, "little")
    path.write_bytes(whole)
    assert peak_of_refusal(path) < 1e7


@pytest.mark.parametrize(
    ("name", "key"),
    [
        *((name, "n_particles") for name in ("Bootstrap", "IOEM", "Storvik", "IF2", "PMMH")),
        *(("Kalman", key) for key in ("n_kept", "n_seen", "stride", "n_rows", "n_covariates")),
        ("Kalman", "pool_size"),
        ("OnlineEM", "lag"),
        ("SplitDataEM", "block_length"),
        ("PairwiseKalman", "max_lag"),
        ("Grid", "max_nodes"),
        ("PMMH", "n_chains"),
        ("IF2", "n_passes"),
    ],
)
def test_a_false_size_in_the_metadata_is_refused_before_it_is_allocated(path, name, key):
    def inflate(metadata, arrays):
        text, count = re.subn(rf'"{key}": \d+', f'"{key}": 10000000', json.dumps(metadata))
        assert count
        metadata.update(json.loads(text))
        if "max_memory" in metadata["arguments"]:
            metadata["arguments"]["max_memory"] = 1e18

    shutil.copy(Path(__file__).parent / "version_2" / f"{name}.npz", path)
    ts.load(path)  # what it imports is not counted
    rewrite(path, inflate)
    assert peak_of_refusal(path) < 1e7


def test_a_built_in_model_of_a_false_size_is_not_built(path):
    model = ts.models.ParallelAR1(2)
    ts.filters.Kalman(model, dict.fromkeys(model.parameters, 0.5)).save(path)
    rewrite(path, lambda m, a: m["arguments"]["model"]["object"][1]["mapping"].update(d=10**6))
    assert peak_of_refusal(path) < 1e7


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_saving_keeps_the_files_permissions_and_a_link_to_it(tmp_path, saved):
    path, link = tmp_path / "new.npz", tmp_path / "link.npz"
    link.symlink_to(path)
    umask = os.umask(0o027)
    try:
        saved.save(link)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        for mode in (0o600, 0o664, 0o444):
            path.chmod(mode)
            os.utime(path, (0, 0))
            saved.update(0.5)
            saved.save(link)
            assert stat.S_IMODE(path.stat().st_mode) == mode
            assert path.stat().st_mtime > 0
    finally:
        os.umask(umask)
    assert link.is_symlink()
    assert ts.load(path).n_observations == len(Y) + 3


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_saving_does_not_replace_a_pipe(tmp_path, saved):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a file"):
        saved.save(tmp_path / "pipe")


def test_the_file_has_the_name_given_and_holds_only_arrays(tmp_path, saved):
    saved.save(str(tmp_path / "no suffix"))
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(tmp_path / "no suffix").namelist())


def test_a_full_disk_leaves_the_previous_checkpoint(path, saved):
    resource = pytest.importorskip("resource")
    saved.autosave(path, every=1)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    # Past this limit the operating system fails writes, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            saved.save(path)
        with pytest.warns(ThetastreamWarning, match="run goes on"):
            saved.update(0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.n_observations == len(Y) + 1
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


WRITER = """
import sys, numpy as np, thetastream as ts
params = {"phi": 0.8, "sigma_x": 0.7, "sigma_y": 1.1}
bootstrap = ts.filters.Bootstrap(
    ts.models.LinearGaussianAR1(), params, n_particles=200_000, seed=0, backend="numpy"
).autosave(sys.argv[1], every=1)
for t in range(1000):
    bootstrap.update(np.sin(t))
    print(flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_while_writing_leaves_a_whole_checkpoint(path):
    with subprocess.Popen([sys.executable, "-c", WRITER, path], stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        while writer.poll() is None and not list(path.parent.glob(".*.tmp")):
            time.sleep(0.001)
        writer.send_signal(signal.SIGKILL)
    resumed = ts.load(path)
    assert resumed.n_observations >= 1
    assert_same(resumed.result(), ts.load(path).run(np.sin(np.arange(resumed.n_observations))))
