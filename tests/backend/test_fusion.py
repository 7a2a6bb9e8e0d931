"""Stores and updates that become one loop give NumPy's values, whatever overlaps what."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from source_lines import arguments, compiled, function

from thetastream.backend.toolchain import IS_TESTED

pytestmark = pytest.mark.skipif(not IS_TESTED, reason="Numba's own pipeline runs these")

# The names are those of ``test_substitutes``. All that a line changes is compared.
USUAL = """
s, i, e = x; s -= a * s * i; x[1:] += np.array([s * i, e]) * a; x[0] = e > 0; r = x[:, ::2] * 2
x[1:] += x[:-1] * a; x -= x[0]; v[::-1] = v + 1; v[1:] = v[:-1]; x[:, 2] = v[:3]; r = x * x[:, :1]
"""
OTHERS = """
x[:2] = np.array([x[1], x[0]]) * 1.0; x[1:] -= np.stack([v[::-1], x[2]]) / a; r = 0
d = np.array([v, x[0]]); v *= 2; x[0] = 1; r = d * a
d = v * a; v[0] = 9.0; x[0] += d; e = v + 1; v = v * 3; x[1] = e; r = v
x[..., 1] = a; x[None, 0] = v; x[1, ...] = z; x[::2, ::-2] = v[:4]; x[()] = x + 1; v[...] = k; r = 0
x[1], x[2] = x[2] * 1, x[1] * 1; w = v if t > 1 else None; x[0] += w; x[1, :2] = (3, 4); r = 0
y = np.empty((2, 3, 8), dtype=np.float64); y[0] = x; y[1, :] = x * 2; y[1, 0] += v; y += x; r = y
d = v * a; x[0] = d; x[1] += d; r = d
y = x[:, :3]; y += y.T; y[...] = y.T * 2; x.T[1] = a; x[-1, 1:] = t; x[:, :0] = 1; r = y
k[:] = v * 3; k += 2; k[1:] = k[:-1] // 2; m[:] = k; m &= v > 0; v += m; v /= k; r = k * x + m
x += (v > 0) + (v > 1); v %= a; v //= 0.1; x **= 2; x[0] = np.maximum(z, 0); z *= z[:1]; r = 0
for j in range(3): x[j] = x[j - 1] * 0.5 + j; r = x.reshape(4, -1), x.reshape((2, 3, 4)).ravel()
r = np.array([v, x[0]]) * np.vstack((x[1], z)) > x[:2, :1], -np.array([v[:1], z[:1]]) + v
"""


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=marks)
        for lines, marks in ((USUAL, ()), (OTHERS, pytest.mark.slow))
        for line in lines.strip().split("\n")
    ],
)
def test_results_and_arguments_are_as_numpy_leaves_them(line):
    f, ours, numpys = function(line), arguments(), arguments()
    with np.errstate(all="ignore"):
        expected = f(*numpys)
    found = compiled(f, *ours)(*ours)
    results = (r if isinstance(r, tuple) else (r,) for r in (found, expected))
    for a, b in [*zip(*results, strict=True), *zip(ours[:5], numpys[:5])]:
        assert np.shape(a) == np.shape(b)
        assert_allclose(1.0 * a, 1.0 * b, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "v[:1] += v",
        "x[0] = v[1:] * a",
        "x[t] = v",
        "x[:1] += x",
        "x[:2] += np.array([v, v[:1]]) * a",
        "x += np.array([v, v]) * a",
        "v = v.reshape(t, -1)",
        "x = x.reshape(-1, -t)",
    ],
)
def test_what_numpy_refuses_is_refused_and_changes_nothing(line):
    f, given = function(f"{line}; r = 0"), arguments()
    for run in (f, compiled(f, *given)):
        with pytest.raises((ValueError, IndexError)):
            run(*given)
        assert_array_equal(np.vstack(given[:2]), np.vstack(arguments()[:2]))


@pytest.mark.slow
def test_spare_arrays_are_not_handed_out_while_a_view_lives():
    line = "r = [(np.arange(90.0 + j % 50) * j)[1:] for j in range(t)]; r = [s + 1 for s in r[::3]]"
    f = function(line, "t")
    assert_array_equal(np.hstack(compiled(f, 400)(400)), np.hstack(f(400)))
