"""The pipeline's shortcuts mean what NumPy means, and neither leak nor free too soon."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from thetastream.backend.selection import prepare
from thetastream.filters.kalman.filter import KalmanState
from thetastream.filters.kalman.gaussian import Belief, Evidence
from thetastream.numerics.state import record


def compiled(function, *arguments, **options):
    return prepare(function, arguments, "numba", label="a test", **options)


def indexing(matrix, counts, i, j):
    matrix[i, j] = counts[j]
    counts[i] = 2.75
    strided = matrix.T[1:, ::2]
    return matrix[-1, j], strided[i, -1], matrix[np.uint64(1), 0], len(strided), strided.shape[1]


def test_indexing_wraps_casts_and_follows_strides():
    def arguments(i, j):
        return np.arange(20.0).reshape(4, 5), np.arange(100, 105), i, j

    run = compiled(indexing, *arguments(0, 0))
    for i, j in [(0, 0), (-1, 2), (3, -5), (-4, -1)]:
        ours, numpys = arguments(i, j), arguments(i, j)
        assert run(*ours) == indexing(*numpys)
        assert_array_equal(ours[0], numpys[0])
        assert_array_equal(ours[1], numpys[1])


def loops(a, b):
    total, last = 0, -99
    for last in range(a, b):
        total = 3 * total + last
    for k in range(b, a, -2):
        total = 2 * total + k
    for k in range(b):
        if k == 3:
            break
        total += k
    return total, last, len(list(range(a, b)))


def test_ranges_that_are_empty_negative_or_left_early():
    run = compiled(loops, 0, 0)
    for ends in [(0, 0), (5, 2), (-3, 4), (-6, -2), (2, 9)]:
        assert run(*ends) == loops(*ends)


def expressions(x, y, counts, c):
    return (
        -x * c + y**2 / x - 3,
        np.maximum(x, y) + counts / 2 + counts // 2 + counts**2,
        ~(x > y) & (counts != 1),
        np.sqrt(np.abs(x)) ** 3 * y,
    )


@pytest.mark.parametrize("sizes", [(37, 37), (1, 37), (37, 1), (0, 0), (1, 0)])
def test_expressions_broadcast_and_keep_nan_and_infinity(sizes):
    values = np.r_[0.0, np.nan, np.inf, -np.inf, np.random.default_rng(0).normal(size=33)]
    x, y = values[: sizes[0]].copy(), values[::-1][: sizes[1]].copy()
    arguments = x, y, np.arange(sizes[1]) - 3, 1.5
    with np.errstate(all="ignore"):
        expected = expressions(*arguments)
    for found, right in zip(compiled(expressions, *arguments)(*arguments), expected):
        assert found.dtype == right.dtype
        assert_allclose(found, right, rtol=1e-14)


def test_expressions_refuse_other_lengths():
    arguments = np.ones(3), np.ones(4), np.arange(4), 1.5
    with pytest.raises(ValueError, match="broadcast"):
        compiled(expressions, *arguments)(*arguments)


class Own(NamedTuple):
    inner: tuple
    flags: np.ndarray


def read(state):
    (first, second), flags = state.transition
    state.scalars[0]["total"] += state.belief.cov[1, 0] * state.workspace.data.size
    return first[2] + second[1, 0] + flags.sum()


def test_tables_reach_every_array_and_refuse_other_types():
    def state(n, dtype=np.int64):
        own = Own((np.arange(n, dtype=dtype), np.arange(6.0).reshape(2, 3).T), np.ones(n, bool))
        belief = Belief(*(k * np.arange(4.0).reshape(2, 2) for k in range(4)))
        return KalmanState(
            own, (), belief, Evidence(*np.ones((3, n, 2))), record(a=1, total=0.5), ()
        )

    run = compiled(read, state(3), tables=(0,))
    for n in (3, 8):
        ours, numpys = state(n), state(n)
        assert [run(ours), run(ours)] == [read(numpys), read(numpys)]
        assert ours.scalars == numpys.scalars
    with pytest.raises(TypeError, match="other types"):
        run(state(3, np.float64))


PROGRAM = """
import sys, numba, numpy as np, thetastream as ts
from numba.core.runtime import rtsys
if sys.argv[1] == "another release":
    numba.version_info = numba.version_info._replace(short=(9, 9))
model, truth = ts.models.StochasticVolatility(), {"phi": 0.9, "sigma": 0.3, "beta": 1.0}
y = model.simulate(truth, 200, seed=1).y
n = int(sys.argv[2])
for backend in ("numpy", "numba"):
    print(ts.filters.Auxiliary(model, truth, n_particles=n, seed=0, backend=backend).run(y).loglik)
counts = rtsys.get_allocation_stats()
internal = "expressions fusion libraries lowering machine_code pipeline pointers references".split()
internal += ["runtime", "semantics", "ziggurat"]
n_imported = sum(f"thetastream.backend.{name}" in sys.modules for name in internal)
print(counts.mi_alloc, counts.mi_free, n_imported)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "n"), [("this release", 50), ("this release", 500), ("another release", 50)]
)
def test_a_filter_frees_what_it_allocates_under_either_pipeline(release, n):
    from thetastream.backend.toolchain import IS_TESTED

    environment = {**os.environ, "NUMBA_NRT_STATS": "1", "THETASTREAM_CACHE_DIR": ""}
    command = [sys.executable, "-c", PROGRAM, release, str(n)]
    printed = subprocess.check_output(command, env=environment)
    numpys, ours, allocated, freed, n_internal = map(float, printed.split())
    assert ours == pytest.approx(numpys, abs=1e-8)
    assert allocated == freed > 0
    assert (allocated > 200) == (n == 50 or not IS_TESTED)  # large arrays are used again
    assert (n_internal > 0) == (IS_TESTED and release == "this release")
