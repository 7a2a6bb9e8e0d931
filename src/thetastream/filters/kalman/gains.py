"""The part of a Kalman filter that the observed values do not affect, over a whole series.

With ``P = S' S``, one step is a QR decomposition, which needs no covariance to be regular::

    [root of R  0        ]      [C  G ]      F = C' C, the innovations' covariance
    [0          root of Q]  ->  [0  S+]      K = G' inverse(C'), the gain for the next state
    [S H'       S A'     ]      [0  0 ]      P+ = S+' S+

While the same components are observed, ``P`` soon stops changing, and one step then stands for the
rest of that run of rows. The kernel has none of a model's code, so one compilation serves all.
Where the matrices vary, they come stacked by row, and each row is a run of its own.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from thetastream._types import Array, Flags, Indices, Kernel
from thetastream.backend.forms import loop_form
from thetastream.models.matrices import Equation
from thetastream.numerics.linalg import square_root, triangularize

# A change of P below this share of its terms is rounding error.
_STEADY = 1e-14
# So is an innovation's standard deviation below this share of the largest that it has come from.
_ROUNDING = 1e-13
# From this many columns and steps, squares are factored, while each pivot keeps this share of
# its variance.
_LARGE, _SOUND = 8, 1e-4


class Runs(NamedTuple):
    """The runs of rows in which the same components are observed."""

    patterns: Flags  # (p, m), each different
    kinds: Indices  # each run's pattern
    lengths: Indices


def runs_of(seen: Flags) -> Runs:
    """Return the runs of a ``(T, m)`` table of which values are observed."""
    firsts = np.flatnonzero(np.append(True, (seen[1:] != seen[:-1]).any(axis=1)))
    known: dict[bytes, int] = {}
    kinds = np.array([known.setdefault(row.tobytes(), len(known)) for row in seen[firsts]])
    patterns = np.empty((len(known), seen.shape[1]), bool)
    patterns[kinds] = seen[firsts]
    return Runs(patterns, kinds, np.diff(firsts, append=len(seen)))


class Gains:
    """The ``n`` different steps of a series. The last axis of each matrix is what it returns.

    A missing component has an innovation of zero, with a standard deviation of 1.

    Attributes
    ----------
    counts, firsts
        How many rows each step stands for, and the first of them.
    whitener
        ``inverse(C)``, which takes innovations to independent ones of unit variance.
    gain
        ``G``, which takes those to the change of the next state.
    cov
        ``P``, before the observation.
    sds
        The diagonal of ``C``.
    singular_row
        The first row that has no density, if there is one. Then there is no ``whitener``.
    """

    def __init__(
        self, transition: Equation, observation: Equation, cov: Array, runs: Runs, loop: Kernel
    ) -> None:
        (m, d), n_rows = observation.matrix.shape[-2:], int(runs.lengths.sum())
        noises, loadings = _pre_arrays(transition, observation, runs.patterns)
        factors, steps = np.empty((n_rows + 1, m + d, m + d)), np.empty((2, n_rows), np.int64)
        factors[0] = 0.0
        factors[0, m:, m:] = upper_root(cov)
        n = loop(noises, loadings, runs.kinds, runs.lengths, factors, steps)
        roots, factors, seen = factors[:n, m:, m:], factors[1 : n + 1], runs.patterns[steps[0, :n]]
        self.counts = steps[1, :n]
        self.firsts = self.counts.cumsum() - self.counts
        self.gain, self.cov = factors[:, :m, m:], roots.swapaxes(1, 2).copy() @ roots
        self.sds = np.abs(factors.diagonal(0, 1, 2)[:, :m])
        peaks = np.sqrt(np.maximum.accumulate(self.cov.diagonal(0, 1, 2)))
        is_regular = self.sds < np.inf
        if observation.matrix.ndim == 2:
            sizes = peaks @ np.abs(observation.matrix.T)
        else:
            sizes = np.einsum("ti,tki->tk", peaks, np.abs(observation.matrix))
            is_regular &= np.isfinite(noises.sum(axis=(1, 2)))[:, None]
        is_regular &= self.sds > _ROUNDING * sizes * seen
        self.singular_row = None
        if not is_regular.all():
            self.singular_row = int(self.firsts[is_regular.all(axis=1).argmin()])
            return
        self.whitener = _inverses(factors[:, :m, :m]) * seen[:, :, None]
        steady = (self.counts > 1).nonzero()[0].tolist()
        cuts = sorted({0, n, *steady, *(i + 1 for i in steady)})
        rows = [*self.firsts[cuts[:-1]].tolist(), n_rows]
        self._stretches = list(zip(itertools.pairwise(cuts), itertools.pairwise(rows)))

    def by_row(self, values: Array) -> Array:
        """Return each row's value, from each step's."""
        return values.repeat(self.counts, axis=0)

    def apply(self, vectors: Array, matrices: Array) -> Array:
        """Multiply several series of row vectors, ``(c, T, i)``, by their steps' ``(n, i, j)``."""
        if matrices[0].size == 1:
            return vectors * self.by_row(matrices[:, 0])
        out = np.empty((*vectors.shape[:2], matrices.shape[2]))
        for (first, end), (start, stop) in self._stretches:
            source, target = vectors[:, start:stop], out[:, start:stop]
            if end == first + 1:
                np.matmul(source, matrices[first], out=target)
            else:
                np.matmul(source.swapaxes(0, 1), matrices[first:end], out=target.swapaxes(0, 1))
        return out


def upper_root(cov: Array) -> Array:
    """Return an upper triangular ``S`` with ``S' S = cov``, or NaN if that is no covariance."""
    if _is_diagonal(cov):
        return np.sqrt(cov)
    if cov.ndim == 3:
        return _upper_roots(cov)
    sd = np.sqrt(cov.diagonal())
    if not (np.abs(cov - cov.T) <= 1e-5 * sd[:, None] * sd).all():
        return cov * np.nan
    root, failed = lapack.dpotrf(cov)
    if failed:
        root = square_root(cov).T.copy()
        triangularize(root.T)
    return np.asarray(root)


def _upper_roots(covs: Array) -> Array:
    """Take a stack of covariances of any rank at once, by way of their correlations."""
    sd = np.sqrt(covs.diagonal(0, 1, 2))
    units, identity = np.where(sd > 0.0, sd, 1.0), np.eye(covs.shape[1])
    scaled = covs / (units[:, :, None] * units[:, None])
    is_valid = (np.abs(scaled - scaled.swapaxes(1, 2)) <= 1e-5).all(axis=(1, 2))
    is_valid &= ((sd > 0.0) | ~covs.any(axis=2)).all(axis=1)
    scaled = np.where(is_valid[:, None, None] & (identity == 0.0), scaled, identity)
    try:
        roots = np.linalg.cholesky(scaled).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(scaled)
        is_valid &= sizes[:, 0] >= -1e-8
        full = np.sqrt(sizes.clip(0.0))[:, :, None] * axes.swapaxes(1, 2)
        roots = np.asarray(np.linalg.qr(full, mode="r"))
    return np.where(is_valid[:, None, None], roots * sd[:, None], np.nan)


def _is_diagonal(matrices: Array) -> bool:
    return bool(np.count_nonzero(matrices) == np.count_nonzero(matrices.diagonal(0, -2, -1)))


def _inverses(triangles: Array) -> Array:
    if triangles.shape[1] >= _LARGE:
        return np.array([lapack.dtrtri(triangle)[0] for triangle in triangles])
    return np.asarray(1.0 / triangles if triangles.shape[1] == 1 else np.linalg.inv(triangles))


def _pre_arrays(transition: Equation, observation: Equation, seen: Flags) -> tuple[Array, Array]:
    """Return, for each pattern, the triangle of the noises' roots and ``[H' A']``."""
    m, d = observation.matrix.shape[-2:]
    noises, loadings = np.zeros((len(seen), m + d, m + d)), np.empty((len(seen), d, m + d))
    noises[:, :m, :m] = root = upper_root(observation.cov)
    noises[:, m:, m:] = upper_root(transition.cov)
    loadings[:, :, :m] = observation.matrix.swapaxes(-1, -2)
    loadings[:, :, m:] = transition.matrix.swapaxes(-1, -2)
    if not seen.all():
        kept, units = root * seen[:, None], np.eye(m) * ~seen[:, None]
        if _is_diagonal(root):
            noises[:, :m, :m] = kept + units
        else:
            noises[:, :m, :m] = np.linalg.qr(np.concatenate([units, kept], axis=1), mode="r")
        loadings[:, :, :m] *= seen[:, None]
    return noises, loadings


def riccati(
    noises: Array, loadings: Array, kinds: Indices, lengths: Indices, factors: Array, steps: Indices
) -> int:
    """Go on from the root in ``factors[0]``, and return the number of different steps.

    ``steps`` gets each one's pattern, and the number of rows that it stands for.
    """
    n, m = 0, loadings.shape[2] - loadings.shape[1]
    least = 12 + 200 // loadings.shape[2] ** 2  # between two tests, which cost several small steps
    for run in range(len(kinds)):
        noise, loading, first = noises[kinds[run]], loadings[kinds[run]], n
        left = lengths[run]
        while left > 0:
            size = min(left, least + (n - first) // 3)
            _rotate(noise, loading, factors[n : n + size + 1])
            n, left = n + size, left - size
            if left > 0 and _is_steady(factors[n - 1], factors[n], m):
                break
        steps[0, first:n], steps[1, first:n] = kinds[run], 1
        steps[1, n - 1] += left
    return n


def riccati_by_row(
    noises: Array, loadings: Array, kinds: Indices, lengths: Indices, factors: Array, steps: Indices
) -> int:
    """Do as ``riccati`` does where each row is a run, with far less overhead on NumPy."""
    steps[0], steps[1] = kinds, 1
    if noises.shape[1] == 2:
        numbers = np.concatenate([noises.diagonal(0, 1, 2), loadings[:, 0]], axis=1)
        _rotate_floats(numbers.tolist(), factors)
    else:
        columns = np.ascontiguousarray(noises.swapaxes(1, 2)).swapaxes(1, 2)
        _reflect(zip(columns, loadings.swapaxes(1, 2)), loadings.shape[1], factors)
    return len(kinds)


def _rotate(noise: Array, loading: Array, factors: Array) -> None:
    """Write each factor but the first from the one before it."""
    if len(noise) == 2:
        numbers = [*noise.diagonal().tolist(), *loading[0].tolist()]
        _rotate_floats([numbers] * (len(factors) - 1), factors)
    elif min(len(noise), len(factors)) < _LARGE or not _factor_squares(noise, loading, factors):
        _reflect(
            [(np.asfortranarray(noise), loading.T)] * (len(factors) - 1), len(loading), factors
        )


def _reflect(steps: Iterable[tuple[Array, Array]], d: int, factors: Array) -> None:
    """Take each step by LAPACK, given its noise in column order and its loading transposed."""
    m, block = factors.shape[1] - d, min(factors.shape[1], 8)
    root = factors[0, m:, m:]
    for i, (noise, across) in enumerate(steps, 1):
        factors[i] = factor = lapack.dtpqrt(0, block, noise, across.dot(root.T).T, 0, 1)[0]
        root = factor[m:, m:]


def _factor_squares(noise: Array, loading: Array, factors: Array) -> bool:
    """Try Cholesky's way to the same factors, in half the time; tell whether it lost no digits."""

    def are_sound(some: Array) -> bool:
        sizes = np.einsum("nij,nij->nj", some, some)
        return bool((some.diagonal(0, 1, 2) ** 2 > _SOUND * sizes).all())

    if not are_sound(factors[:1]):
        return False
    m = loading.shape[1] - len(loading)
    root, squares = factors[0, m:, m:], np.asfortranarray(noise.T @ noise)
    for i in range(1, len(factors)):
        total = blas.dsyrk(1.0, root.dot(loading).T, 1.0, squares)
        factors[i], failed = lapack.dpotrf(total, 0, 1, 1)
        if failed:
            return False
        root = factors[i, m:, m:]
    return are_sound(factors[1:])


def _rotate_floats(steps: Iterable[list[float]], factors: Array) -> None:
    """For one state and one component, LAPACK's call would cost ten times the arithmetic."""
    root, entries = factors.item(0, 1, 1), []
    for r, q, h, a in steps:
        sd = math.hypot(r, root * h)
        cos, sin = (r / sd, root * h / sd) if sd else (1.0, 0.0)
        gain, root = sin * root * a, math.hypot(q, cos * root * a)
        entries += [sd, gain, 0.0, root]
    factors[1:].reshape(-1)[:] = entries


@loop_form(_rotate, reorder=True)
def _rotate_loop(noise: Array, loading: Array, factors: Array) -> None:
    d, width = loading.shape
    m, rows = width - d, np.empty((width, d))
    for n in range(1, len(factors)):
        for j in range(width):
            for i in range(d):
                total = 0.0
                for k in range(i, d):
                    total += factors[n - 1, m + i, m + k] * loading[k, j]
                rows[j, i] = total
        for j in range(width):  # Householder's reflection of column j
            square = 0.0
            for i in range(d):
                square += rows[j, i] * rows[j, i]
            length = np.sqrt(noise[j, j] * noise[j, j] + square)
            pivot = noise[j, j] + (length if noise[j, j] >= 0.0 else -length)
            weight = 2.0 / (pivot * pivot + square) if square > 1e-290 else 0.0
            for k in range(width):
                total = pivot * noise[j, k]
                for i in range(d if k >= j else 0):
                    total += rows[j, i] * rows[k, i]
                factors[n, j, k] = noise[j, k] - weight * total * pivot
                for i in range(d if k > j else 0):
                    rows[k, i] -= weight * total * rows[j, i]


def _is_steady(before: Array, after: Array, m: int) -> bool:
    """Tell whether no entry of ``P`` has changed by more than the rounding error of its terms."""
    old, new, terms = before[m:, m:], after[m:, m:], after[:, m:]
    cov = new.T.dot(new)
    bounds = _STEADY * np.sqrt(terms.T.dot(terms).diagonal())[:, None] * np.sqrt(cov.diagonal())
    return bool((np.abs(cov - old.T.dot(old)) <= bounds + bounds.T).all())


@loop_form(_is_steady)
def _is_steady_loop(before: Array, after: Array, m: int) -> bool:
    for i in range(m, len(after)):
        for j in range(m, i + 1):
            size_i = size_j = var_i = var_j = change = 0.0
            for k in range(i + 1):
                a, b = after[k, i], after[k, j]
                size_i, size_j = size_i + a * a, size_j + b * b
                if k >= m:
                    var_i, var_j = var_i + a * a, var_j + b * b
                    change += a * b - before[k, i] * before[k, j]
            bound = np.sqrt(size_i) * np.sqrt(var_j) + np.sqrt(size_j) * np.sqrt(var_i)
            if not abs(change) <= _STEADY * bound:
                return False
    return True
