"""A mixture of Student t laws, fitted to particles, from which a move proposes new ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from thetastream._types import Array, Rng
from thetastream.numerics.linalg import ridge_cholesky

_MOST_COMPONENTS = 8
_POINTS_PER_NUMBER = 2  # distinct points for each number that is fitted
_EM_STEPS = 12
# A last, wide component reaches the tails that the particles have missed.
_WIDE_SHARE, _WIDE_SCALE = 0.1, 2.0


class Mixture(NamedTuple):
    """``c`` components in ``f`` dimensions."""

    shares: Array  # (c,)
    centres: Array  # (c, f, 1)
    factors: Array  # (c, f, f): lower factors of the scale matrices

    @property
    def freedom(self) -> float:
        # Heavier tails would put too few draws in the shell that holds a normal law's mass.
        return 5.0 + len(self.centres[0])

    def draw(self, n: int, rng: Rng) -> Array:
        """Return ``n`` draws, ``(f, n)``."""
        chosen = np.searchsorted(np.cumsum(self.shares[:-1]), rng.random(n))
        noise = rng.standard_normal((n, *self.centres.shape[1:]))
        noise *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (n, 1, 1)))
        return np.asarray(self.centres[chosen] + self.factors[chosen] @ noise)[..., 0].T

    def log_density(self, z: Array) -> Array:
        """Return the log density at each column of ``z``, up to a constant."""
        log_sizes, squares = _distances(self, z)
        power = 0.5 * (self.freedom + len(z))
        return np.asarray(np.logaddexp.reduce(log_sizes - power * np.log1p(squares / self.freedom)))


def fit_mixture(z: Array) -> Mixture | None:
    """Fit as many components as the columns of ``z`` can bear; None if they cannot bear one."""
    f, n = z.shape
    n_distinct, centre = len(np.unique(z[0])), z.mean(axis=1, keepdims=True)
    factor = ridge_cholesky((z - centre) @ (z - centre).T / n)
    if n_distinct < 2 * f + 2 or not (np.diag(factor) > 0.0).all():
        return None
    white = np.linalg.solve(factor, z - centre)
    c = min(n_distinct // (_POINTS_PER_NUMBER * (f + 1) * (f + 2) // 2), _MOST_COMPONENTS)
    fitted = Mixture(np.ones(1), np.zeros((1, f, 1)), np.eye(f)[None])
    if c > 1:
        fitted = _clusters(white, c, strength=0.1 * n / n_distinct)
    return Mixture(
        np.append((1.0 - _WIDE_SHARE) * fitted.shares, _WIDE_SHARE),
        np.concatenate([centre + factor @ fitted.centres, centre[None]]),
        np.concatenate([factor @ fitted.factors, _WIDE_SCALE * factor[None]]),
    )


def _clusters(white: Array, c: int, strength: float) -> Mixture:
    """Fit ``c`` normal laws by EM. Their mean shape counts in each as ``strength`` points."""
    f, n = white.shape
    # The first clusters are slices across the direction in which the points are most skewed.
    along = (white * (white**2).sum(axis=0)).mean(axis=1) @ white
    slices = np.empty(n, np.int64)
    slices[np.argsort(along, kind="stable")] = np.arange(n) * c // n
    belongs = 1.0 * (slices == np.arange(c)[:, None])
    for _ in range(_EM_STEPS):
        counts = belongs.sum(axis=1) + 1e-9
        centres = (belongs @ white.T / counts[:, None])[..., None]
        offsets = white - centres
        sums = (offsets * belongs[:, None]) @ offsets.transpose(0, 2, 1)
        shared = sums.sum(axis=0) / n + 1e-6 * np.eye(f)
        covs = (sums + strength * shared) / (counts + strength)[:, None, None]
        fitted = Mixture(counts / counts.sum(), centres, np.linalg.cholesky(covs))
        log_sizes, squares = _distances(fitted, white)
        belongs = softmax(log_sizes - 0.5 * squares, axis=0)
    return fitted


def _distances(mixture: Mixture, z: Array) -> tuple[Array, Array]:
    """Return each component's log share over its volume, and its squared distances to ``z``."""
    white = np.linalg.inv(mixture.factors) @ (z - mixture.centres)
    log_volumes = np.log(np.einsum("cii->ci", mixture.factors)).sum(axis=1)
    return (np.log(mixture.shares) - log_volumes)[:, None], (white**2).sum(axis=1)
