"""Compiled code is never stale, and is compiled no more often than it must be."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from thetastream.backend.selection import prepare
from thetastream.errors import BackendWarning, CompilationError
from thetastream.numerics.seeding import generator


def module(source):
    made = types.ModuleType("users_own")
    exec("import numpy as np\n" + source, vars(made))
    return made


def compiled(function, *arguments):
    return prepare(function, arguments, "numba", label="a test")


def test_every_kind_of_change_is_seen():
    own = module(
        "import types\nGAIN, TABLE = 2.0, np.ones(2)\nconfig = types.SimpleNamespace(shift=0.0)\n"
        "def helper(x, power=1): return GAIN * x**power\n"
        "def f(x): return helper(x) + TABLE[1] + config.shift"
    )
    for edit in (
        "GAIN = 3.0",
        "TABLE[1] = 5.0",
        "config.shift = 0.5",
        "helper.__defaults__ = (2,)",
        "def helper(x): return -x",
    ):
        before, expected = compiled(own.f, 3.0), own.f(3.0)
        assert before.is_current()
        exec(edit, vars(own))
        assert not before.is_current()
        assert compiled(own.f, 3.0)(3.0) == own.f(3.0) != expected


def test_equal_code_is_compiled_once():
    first, second = (module("def f(x): return x + 1").f for _ in range(2))
    assert compiled(first, 1.0).function is compiled(second, 2.0).function


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("def f(x): return x + np.random.normal()", "np.random"),
        ("RATES = {'a': 1.0}\ndef f(x): return RATES['a']", "global dict"),
        ("def f(x): return x if x < 1 else f(x - 1)", "recursive"),
        ("def f(x): return np.polyval(np.ones(2), x)", "polyval"),
    ],
)
def test_what_will_not_compile_says_why(source, reason):
    f = module(source).f
    with pytest.raises(CompilationError, match=reason):
        compiled(f, 1.0)
    with pytest.warns(BackendWarning, match=reason):
        assert prepare(f, (1.0,), "auto", label="a test").backend == "numpy"


def test_a_users_exception_and_print_survive_compiling(capsys):
    f = module(
        "def check(x):\n    if x < 0: raise ValueError('negative')\n    print('at', x)\n"
        "def f(x): check(x)"
    ).f
    compiled(f, 1.0)(1.0)
    assert capsys.readouterr().out == "at 1.0\n"
    with pytest.raises(ValueError, match="negative"):
        compiled(f, 1.0)(-1.0)


def many_draws(rng, a):
    return (
        rng.standard_normal(20_000),
        rng.standard_normal((2, 3)).ravel() + rng.standard_normal() + rng.random(),
        rng.normal(a, 2.0) + rng.normal(0.0, a, 3) + rng.normal(),
        rng.poisson(9 * a) + rng.poisson(3.0, 3) + rng.gamma(a, 2.0) + rng.uniform(0.0, a),
        rng.poisson(10.0, 100_000),  # long enough to meet the rare draws just below zero
        rng.negative_binomial(20 * a, 0.3),
        special.gammaln(a) + rng.standard_normal(3),
    )


@pytest.mark.slow
def test_compiled_draws_are_numpys():
    a = np.array([0.5, 1.5, 4.0])
    found = compiled(many_draws, generator(0), a)(generator(1), a)
    assert_allclose(
        np.hstack(found), np.hstack(many_draws(generator(1), a)), rtol=1e-13, atol=1e-14
    )


SCRIPT = """
import helpers
from thetastream.backend.selection import prepare
def f(x): return helpers.gain(x)
print(prepare(f, (1.0,), "numba", label="f")(1.0))
"""


@pytest.mark.slow
def test_disk_cache_across_processes(tmp_path):
    cache, helpers = tmp_path / "cache", tmp_path / "helpers.py"
    (tmp_path / "script.py").write_text(SCRIPT)

    def start(folder=cache):
        environment = {**os.environ, "THETASTREAM_CACHE_DIR": str(folder), "THETASTREAM_QUIET": ""}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-B", "script.py"]
        return subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes)

    def finish(process):
        out, err = process.communicate()
        assert process.returncode == 0, err
        return float(out), "compiling f" in err

    helpers.write_text("GAIN = 2.0\ndef gain(x): return GAIN * x")
    assert [finish(process)[0] for process in [start(), start(), start()]] == [2.0] * 3
    assert finish(start()) == (2.0, False)
    helpers.write_text("GAIN = 3.0\ndef gain(x): return GAIN * x")
    assert finish(start()) == (3.0, True)
    for file in cache.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert finish(start()) == (3.0, True)
    # A folder inside a file cannot be written to, even by root.
    assert finish(start(helpers / "cache")) == (3.0, True)
