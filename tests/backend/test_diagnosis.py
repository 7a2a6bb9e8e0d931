"""What does not compile is reported with its line and its remedy, before a kernel is built."""

import runpy

import numpy as np
import pytest

import thetastream as ts
from thetastream.backend import compiler
from thetastream.errors import CompilationError

HEAD = """
import numpy as np
import pandas as pd
from scipy import interpolate, stats
TABLE, RATES = pd.DataFrame({"a": np.ones(9)}), {"a": 1.0}
SPLINE = interpolate.CubicSpline([0, 1, 2], [1, 2, 3])
def padded(x):
    return np.pad(x, 1)[1:-1]  # in the helper
def log_observation(y, x, p, step):
    z = -np.abs(y - x)
"""
# The body's last lines, of which one is marked, and a part of the remedy.
FAULTS = [
    ("return stats.norm.logpdf(y, x)  # here", "ts.densities.normal"),
    ("return stats.norm(x).logcdf(y)  # here", "scipy.stats.norm does not compile"),
    ("return stats.norm.logsf(y - x)  # here", "log_ndtr"),
    ("return z * TABLE['a'][step.t % 9]  # here", "to_numpy"),
    ("return z * TABLE.a.iloc[0]  # here", "to_numpy"),
    ("return z * RATES['a']  # here", "named tuple"),
    ("return z * SPLINE(step.time)  # here", "ts.Interpolated"),
    ("return z + 0 * np.random.normal()  # here", "the rng argument"),
    ("return z[None].sum(axis=0, where=x < 99)  # here", "with where="),
    ("return z[None, None].sum(axis=(0, 1))  # here", "one after the other"),
    ("return np.exp(z, dtype=float)  # here", "exp does not compile with dtype="),
    ("return z * p.phi.sum()  # here", "call np.sum"),
    ("return sum(z**j for j in (1, 3))  # here", "square brackets"),
    ("import math  # here\nreturn z * math.pi", "top of the file"),
    ("a = 0.0\nfor j in range(2): a = a + z  # here\nreturn a", "variable a is a float in one"),
    ("return padded(z)", "np.pad does not compile; join"),
]


def refusal(path, source):
    path.write_text(source)
    function = staticmethod(runpy.run_path(str(path))["log_observation"])
    model = type("Mine", (ts.models.LinearGaussianAR1,), {"log_observation": function})()
    start = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0}
    with pytest.raises(CompilationError) as caught:
        ts.estimators.IOEM(model, start, backend="numba").fit(np.arange(9.0))
    return str(caught.value)


@pytest.fixture(autouse=True)
def no_kernel(monkeypatch):
    build = compiler._build

    def build_one_function(kernel, *arguments):
        if kernel.__name__ != "call":
            pytest.fail("a whole kernel was compiled")
        return build(kernel, *arguments)

    monkeypatch.setattr(compiler, "_build", build_one_function)


@pytest.mark.parametrize(("body", "remedy"), FAULTS)
def test_the_function_the_line_and_the_remedy(body, remedy, tmp_path):
    source, path = HEAD + "".join(f"    {line}\n" for line in body.split("\n")), tmp_path / "m.py"
    lines, mark = source.split("\n"), "# here" if "# here" in body else "# in the helper"
    (number,) = (n for n, line in enumerate(lines, 1) if line.endswith(mark))
    message = refusal(path, source)
    assert (
        f"in log_observation, at {path}, line {number} (`{lines[number - 1].strip()}`)" in message
    )
    assert remedy in message


def test_returns_of_different_types_are_each_placed(tmp_path):
    message = refusal(tmp_path / "m.py", HEAD + "    if y > 99: return 0.0\n    return z")
    assert "a float on line 11 and a 1-D array of floats on line 12" in message


def test_a_function_that_has_moved_is_reported_at_its_new_line(tmp_path):
    for blank in (0, 3):
        message = refusal(tmp_path / "m.py", "\n" * blank + HEAD + "    return np.r_[z]")
        assert f"line {11 + blank} (`return np.r_[z]`)" in message


def test_an_internal_error_of_numbas_is_placed_and_not_shown(tmp_path, monkeypatch):
    from numba.np import arrayobj

    def fail(*arguments, **keywords):
        raise AssertionError

    monkeypatch.setattr(arrayobj, "basic_indexing", fail)
    message = refusal(tmp_path / "m.py", HEAD + "    w = z[::-1]\n    return w + 0.125")
    assert "line 11 (`w = z[::-1]`)" in message
    assert "AssertionError" not in message
