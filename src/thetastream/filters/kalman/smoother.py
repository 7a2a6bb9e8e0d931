"""A square-root form of the Rauch-Tung-Striebel smoother, which inverts no covariance.

Write the filtered state as ``x[t] = m[t] + L[t] e[t]``, with ``e[t]`` standard normal. Forwards:

1. Express ``x[t]`` and ``e[t-1]`` in terms of ``e[t-1]`` and the transition's noise.
2. Condition both on ``y[t]``, by Potter's update.
3. Rotate that noise until ``x[t]`` depends on its first half alone, which is ``e[t]``. What is left
   says that ``e[t-1] = μ + J e[t] + B N(0, I)``.

Backwards, that last equation carries the law of ``e[t]`` given all the data to that of ``e[t-1]``.
``J`` is part of a rotation, so it cannot magnify an error, even where the usual gain does not
exist, as in an ARMA model. A diffuse or wide start adds columns to the mean, whose coefficients are
found by least squares between the two passes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from thetastream._types import Array, Backend, Flags, Kernel, Params
from thetastream.backend.forms import short_loops
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch
from thetastream.errors import NotEnoughDataError
from thetastream.filters.kalman import gaussian
from thetastream.filters.kalman.diffuse import HELD, natural_variances, split_law, with_unknown
from thetastream.filters.kalman.system import checked_matrices, equation_of, transform_of
from thetastream.filters.kalman.tables import Tables, typical_variances
from thetastream.models.base import Model
from thetastream.models.matrices import (
    Equation,
    InitialLaw,
    initial_law,
    observation_equation,
    shift,
    transition_equation,
)
from thetastream.models.protocols import varies
from thetastream.models.step import Step, arriving, departing
from thetastream.numerics.arrays import as_rows, assign, is_missing
from thetastream.numerics.linalg import (
    add_outer,
    cholesky_solve,
    multiply_into,
    square_root,
    triangularize,
)

short_loops(__name__)

_CHUNK = 16_384  # rows, between which Ctrl-C can get in


class Sweep(NamedTuple):
    """What the forward pass leaves, for ``n`` rows and a mean of ``c`` columns."""

    frames: Array  # (n, 2 d, c + 2 d): ``[m, L, 0]`` over ``[μ, J, B]``
    errors: Array  # (c, c + n m): the prior's and the data's standardised errors, the mean's last
    later: Array  # (d, c + 2 d): the mean and a root of ``e`` given all the data, at one row


def new_sweep(mean: Array, cov: Array, n: int, m: int) -> Sweep:
    """Return a sweep from a first state with the given columns of the mean, and covariance."""
    (d, c), root = mean.shape, square_root(cov)
    frames, later = np.zeros((n, 2 * d, c + 2 * d)), np.zeros((d, c + 2 * d))
    for i in range(d):
        assign(frames[0, i, :c], mean[i])
        assign(frames[0, i, c : c + d], root[i])
        later[i, c + i] = 1.0
    return Sweep(frames, np.zeros((c, c + n * m)), later)


def sweep_from(law: InitialLaw, natural: Array, free: Array | Flags, n: int, m: int) -> Sweep:
    """Return a sweep with a column for each wide state, and each diffuse one that is ``free``."""
    start = split_law(law, natural, True)
    d, held = len(natural), start.counts[HELD]
    mean, column = np.zeros((d, 1 + held + np.count_nonzero(free))), held
    for i in range(d):
        assign(mean[i, : 1 + held], start.mean[i, : 1 + held])
        if free[i]:
            column += 1
            mean[i, column] = 1.0
    sweep = new_sweep(mean, start.cov, n, m)
    for j in range(held):
        sweep.errors[j, j] = 1.0 / math.sqrt(start.variances[j])
    return sweep


def forward_pass(transform: Kernel) -> Kernel:
    """Return the kernel that fills rows ``first`` to ``stop`` of a sweep."""

    def forward(
        first: int,
        stop: int,
        sweep: Sweep,
        transition: Equation,
        observation: Equation,
        y: Array,
        covariates: Array,
    ) -> None:
        m, d = observation.matrix.shape
        c, noise = len(sweep.errors), square_root(transition.cov)
        evidence = gaussian.Evidence(np.empty((m, c)), np.empty((m, d)), np.empty((m, m)))
        work = np.empty((2, c + 2 * d))
        for t in range(first, stop):
            frame, step = sweep.frames[t], Step(t, 1.0, covariates[t], 0.0)
            if t > 0:
                predict(frame, sweep.frames[t - 1, :d], transition, noise, departing(step).u)
            if not is_missing(y[t]):
                gaussian.fill_evidence(evidence, observation, transform(y[t])[0], arriving(step).u)
                condition(frame, evidence, sweep.errors[:, c + t * m :], work)
            triangularize(frame[:, c:])

    return forward


def _by_row(forward: Kernel) -> Kernel:
    """Return a forward pass that takes each row's equations from stacks of them."""

    def each_row(
        first: int, stop: int, sweep: Sweep, moves: Equation, sights: Equation, y: Array, u: Array
    ) -> None:
        for t in range(first, stop):
            forward(t, t + 1, sweep, equation_of(moves, t), equation_of(sights, t), y, u)

    return each_row


def predict(frame: Array, before: Array, transition: Equation, noise: Array, u: Array) -> None:
    """Fill a frame of zeros from ``[m, L, 0]`` of the row before, and a root of the noise."""
    d = len(noise)
    c = frame.shape[1] - 2 * d
    multiply_into(transition.matrix, before, frame[:d])
    for i in range(d):
        frame[i, 0] += shift(transition, u, i)
        assign(frame[i, c + d :], noise[i])
        frame[d + i, c + i] = 1.0


def condition(frame: Array, evidence: gaussian.Evidence, errors: Array, work: Array) -> None:
    """Condition a frame, and write the standardised ``errors``. ``work`` is two of its rows."""
    (m, d), c = evidence.matrix.shape, len(errors)
    change, spread = work[0], work[1, : 2 * d]
    for k in range(m):
        if np.isnan(evidence.data[k, 0]):
            continue
        variance = own = gaussian.decorrelate(evidence, k)
        multiply_into(evidence.matrix[k : k + 1], frame[:d], work[:1])
        multiply_into(work[:1, c:], frame[:, c:].T, work[1:, : 2 * d])
        for j in range(c, c + 2 * d):
            variance += change[j] * change[j]
        for j in range(c):
            change[j] = evidence.data[k, j] - change[j]
            errors[(j + c - 1) % c, k] = change[j] / math.sqrt(variance)
        for j in range(c, c + 2 * d):
            change[j] /= -1.0 - math.sqrt(own / variance)
        add_outer(frame, 1.0 / variance, spread, change)


def resolve(sweep: Sweep) -> None:
    """Turn the mean's columns into the mean proper, and a root of its coefficients' spread."""
    k = len(sweep.errors) - 1
    if k == 0:
        return
    triangularize(sweep.errors)
    factor, mix = sweep.errors[:k, :k].copy(), np.zeros((k + 1, k + 1))
    root, mix[0, 0] = cholesky_solve(factor, factor), 1.0
    for i in range(k):
        for j in range(k):
            mix[1 + i, 0] -= root[i, j] * sweep.errors[k, j]
            mix[1 + i, 1 + j] = root[i, j]
    means = as_rows(sweep.frames)[:, : k + 1]
    multiply_into(means.copy(), mix, means)


def backward(first: int, stop: int, sweep: Sweep, mean: Array, cov: Array, lag_one: Array) -> None:
    """Write the smoothed moments of rows ``stop - 1`` down to ``first``. Later rows go first."""
    frames, errors, later = sweep
    d, c = len(later), len(errors)
    both, before = np.empty((2 * d, c + 2 * d)), np.empty((d, c + 2 * d))
    for t in range(stop - 1, first - 1, -1):
        _substitute(frames[t], later, both)
        for i in range(d):
            mean[t, i, 0], both[i, 0] = both[i, 0], 0.0
        multiply_into(both[:d], both[:d].T, cov[t])
        if t > 0:
            assign(later, both[d:])
            _substitute(frames[t - 1, :d], later, before)
            multiply_into(both[:d], before.T, lag_one[t - 1])
            for i in range(d):
                assign(later[i, c + d :], frames[t, d + i, c + d :])
            triangularize(later[:, c:])


def _substitute(frame: Array, later: Array, out: Array) -> None:
    """Write the mean and a root of a frame's rows, less ``B``, given those of ``e``."""
    d = len(later)
    c = later.shape[1] - 2 * d
    multiply_into(frame[:, c : c + d], later, out)
    for i in range(len(frame)):
        for j in range(c):
            out[i, j] += frame[i, j]


def smooth_series(
    model: Model, p: Params, data: Batch, unseen: Array, backend: Backend
) -> tuple[Array, Array, Array]:
    """Return each state's mean and covariance, and its successor's covariance with it.

    ``unseen`` has a row for each direction of the first state that the data leave unknown.
    """
    system, forward = checked_matrices(model, p, data), forward_pass(transform_of(model))
    if varies(model):
        equations, forward = Tables(model, data)(p), _by_row(forward)
        natural = typical_variances(*equations)
    else:
        equations = transition_equation(system), observation_equation(system)
        natural = natural_variances(*equations)
    law, d, n = initial_law(system), len(natural), data.size
    free = np.diag(law.diffuse) > 0
    if len(unseen):  # any value of one state for each will do, so take zero
        unseen = unseen / np.abs(unseen).max(axis=1, keepdims=True)
        order = scipy.linalg.qr(unseen, mode="r", pivoting=True, check_finite=False)[1]
        free[order[: len(unseen)]] = False
    sweep = sweep_from(law, natural, free, n, data.y[0].size)
    rows = (np.array(part, order="C") for part in (data.y, data.covariates))
    chunks = [(first, min(first + _CHUNK, n)) for first in range(0, n, _CHUNK)]
    _run(forward, chunks, (sweep, *equations, *rows), backend)
    mean, cov, lag_one = np.zeros((n, d, 1)), np.zeros((n, d, d)), np.zeros((n, d, d))
    with np.errstate(all="ignore"):
        resolve(sweep)
    _run(backward, chunks[::-1], (sweep, mean, cov, lag_one), backend)
    if not np.isfinite(cov).all():
        raise NotEnoughDataError(
            "The first state has left no trace by the first observation, so it has no smoothed "
            "law. Leave the leading gap out, or give a proper initial law."
        )
    if not len(unseen):
        return mean[:, :, 0], cov, lag_one[:-1]
    reach = _reach(unseen.T, np.broadcast_to(equations[0].matrix, (n, d, d)))
    across = reach[1:] @ reach[:-1].transpose(0, 2, 1)
    return (
        *with_unknown(mean[:, :, 0], cov, reach @ reach.transpose(0, 2, 1)),
        with_unknown(mean[1:, :, 0], lag_one[:-1], across)[1],
    )


def _run(
    kernel: Kernel, chunks: list[tuple[int, int]], arguments: tuple[Any, ...], backend: Backend
) -> None:
    run = prepare(kernel, (0, 0, *arguments), backend, label="the smoother")
    for first, stop in chunks:
        run(first, stop, *arguments)


def _reach(directions: Array, transitions: Array) -> Array:
    """Return where the first state's directions, as columns, lead by each row's transition."""
    reach = np.empty((len(transitions), *directions.shape))
    for t, matrix in enumerate(transitions):
        if t > 0:
            directions = matrix @ directions
            directions /= np.maximum(np.abs(directions).max(axis=0), 1.0)
        reach[t] = np.where(np.abs(directions) > 1e-9, directions, 0.0)
    return reach
