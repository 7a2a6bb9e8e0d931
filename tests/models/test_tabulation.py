"""However a function is called for a whole series, each row gets its own matrices."""

import math
from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from thetastream.models import Matrices, Step
from thetastream.models.tabulation.caller import Caller

N, RNG = 80, np.random.default_rng(0)
GAPS = RNG.choice(np.arange(1.0, 31.0), N) / 10
STEPS = Step(np.arange(N), GAPS, RNG.normal(size=(N, 2)), GAPS.cumsum())
X, BUFFER = RNG.normal(size=(N, 2)), np.zeros(2)
P = namedtuple("P", "a x")(0.3, X + 1.0)


def filled(p, s):
    row = np.zeros(2)
    row[1:] = s.u[0]
    row *= p.a
    return row


def seasonal(p, s):
    row = np.zeros(4)
    row[s.t % 4] = 1.0
    return row


def in_a_buffer(p, s):
    BUFFER[:] = s.u[0], 1.0
    return BUFFER


def guarded(p, s):
    try:
        return math.log(s.u[0])
    except Exception:
        return 0.0


def aliased(p, s):
    a = b = s.u[0]
    a += 1.0
    return [a, b]


def truncated(p, s):
    row = np.array([0, 0])
    row[0] = s.u[0]
    return row


@pytest.mark.parametrize(
    ("row", "n_calls"),
    [
        (lambda p, s: np.concatenate([[1.0], np.exp(s.u[:1])]), 1),
        (lambda p, s: np.array([[1.0, 2.0], [3.0, 4.0]]) @ s.u * s.t**12, 1),
        (lambda p, s: [np.where(s.t % 3 == 1, s.time, 2.0), np.maximum(s.u[0], 0) * (s.t > 4)], 1),
        (lambda p, s: np.exp(np.array([math.sin(s.time), p.a], dtype=float)), 1),
        (lambda p, s: [X[s.t, 1], *p.x[s.t]], 1),
        (lambda p, s: np.linalg.inv(np.eye(2) * p.a) * s.dt, 1),
        (aliased, 1),
        (filled, 1),
        (lambda p, s: [1.0, s.u[0] if s.time > 9 else p.a], 2),
        (lambda p, s: max(s.u[0], 0.0), 2),
        (seasonal, 4),
        (truncated, len(set(np.trunc(STEPS.u[:, 0])))),
        (lambda p, s: linalg.expm(-s.dt * np.ones((2, 2))), len(set(GAPS))),
        (lambda p, s: (s.t % 7 == 3) + (s.t % 5 == 3), N),
        (lambda p, s: s.u[0] if isinstance(s.dt, float) else 0.0, N),
        (in_a_buffer, N),
        (guarded, N),
    ],
)
def test_each_row_gets_its_own_matrices(row, n_calls):
    def system(p, step):
        return Matrices(1.0, 1.0, row(p, step), 1.0)

    caller, steps = Caller(system, STEPS), (Step(t, *(f[t] for f in STEPS[1:])) for t in range(N))
    with np.errstate(all="ignore"):
        found = caller(P).observation
    assert_allclose(found, [np.array(row(P, step), float, ndmin=2) for step in steps], rtol=1e-13)
    assert caller.n_calls == n_calls


def test_a_matrix_that_some_rows_leave_out_is_zero_there():
    def system(p, step):
        return Matrices(1.0, 1.0, 1.0, 1.0, observation_offset=step.time if step.t > 9 else None)

    found = Caller(system, STEPS)(P)
    assert_allclose(found.observation_offset.ravel(), STEPS.time * (STEPS.t > 9))
    assert found.transition_offset is None
