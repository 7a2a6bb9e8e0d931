"""A cache that is damaged, or cannot be written, costs time and never a number."""

import shutil

import numba
import pytest

from thetastream.backend import cache, compiler
from thetastream.backend.selection import prepare

FILES = {"entry.py": b"source", "__pycache__/a.nbi": b"index", "__pycache__/a.nbc": b"code" * 50}


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("THETASTREAM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


DAMAGE = {
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "emptied": lambda file: file.write_bytes(b""),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "deleted": lambda file: file.unlink(),
    "renamed": lambda file: file.rename(file.with_name("other")),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", [*FILES, "checksum"])
def test_a_damaged_entry_is_a_miss_and_is_replaced(folder, name, damage):
    cache.store("a", FILES)
    DAMAGE[damage](folder / "kernel-a" / name)
    assert cache.load("a") == {}
    cache.store("a", FILES)
    assert cache.load("a") == FILES


def test_another_kernels_entry_is_a_miss(folder):
    cache.store("a", FILES)
    shutil.copytree(folder / "kernel-a", folder / "kernel-b")
    assert cache.load("b") == {}


def double(x):
    return 2.0 * x


def triple(x):
    return 3.0 * x


def test_swapped_machine_code_is_compiled_again_and_then_loaded(folder, monkeypatch, tmp_path):
    def run(function):
        monkeypatch.setattr(compiler, "_COMPILED", {})
        ready = prepare(function, (1.0,), "numba", label="a test")
        return ready(1.0), bool(ready.function.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numbas_own"))
    assert [run(double), run(triple), run(double)] == [(2.0, False), (3.0, False), (2.0, True)]
    one, other = folder.rglob("*.nbc")
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second)
    other.write_bytes(first)
    assert [run(double), run(double)] == [(2.0, False), (2.0, True)]
    assert not (tmp_path / "numbas_own").exists()
