"""Metropolis-within-Gibbs for stochastic volatility, on many chains at once.

The unknowns are the log variances ``h[t]`` of the returns, and the ``mean``, ``phi`` and ``sigma``
of their AR(1) law. The chain axis is last, so NumPy runs all chains in one sweep.

Updating the parameters given ``h`` mixes badly when ``sigma`` is small, as ``h`` then all but
fixes them. So each sweep also moves them with the innovations of ``h`` held instead.
"""

from dataclasses import dataclass

import numpy as np

from thetastream._types import Array, Flags, Rng
from thetastream.filters.bayesian import conjugate
from thetastream.filters.bayesian.conjugate import Marginal, PathSums, inside, log_prior
from thetastream.models.autoregression import stationary_sd


@dataclass
class VolatilityChains:
    """The chains' values, and what they are conditioned on.

    Attributes
    ----------
    squares : (n, 1) or (n, chains)
        The squared returns, NaN where missing.
    priors
        Those of ``mean``, ``phi`` and ``sigma``.
    intercept
        A held value of ``mean (1 - phi)``, which ties the mean to ``phi``; or None.
    """

    squares: Array
    priors: tuple[Marginal, Marginal, Marginal]
    intercept: float | None
    mean: Array
    phi: Array
    sigma: Array
    h: Array

    def sweep(self, rng: Rng) -> None:
        """Update everything once, leaving the posterior invariant."""
        with np.errstate(all="ignore"):  # a proposal that overflows is rejected
            for first in (0, 1):
                self._update_sites(first, rng)
            self._update_given_path(rng)
            self._update_given_innovations(rng)

    def _update_sites(self, first: int, rng: Rng) -> None:
        """Propose every other ``h[t]`` from its law given its neighbours."""
        padded = np.pad(self.h - self.mean, ((1, 1), (0, 0)))
        precision = np.tile(1.0 + self.phi**2, (len(self.h), 1))
        precision[[0, -1]] = 1.0
        sites = slice(first, None, 2)
        h, precision, squares = self.h[sites], precision[sites], self.squares[sites]
        centre = self.mean + self.phi * (padded[:-2] + padded[2:])[sites] / precision
        new = centre + self.sigma / np.sqrt(precision) * rng.standard_normal(h.shape)
        np.copyto(h, new, where=_passes(_fit(squares, new) - _fit(squares, h), rng))

    def _update_given_path(self, rng: Rng) -> None:
        h, n = self.h, float(len(self.h))
        sums = PathSums(n, h[0], h[-1], h.sum(0), (h * h).sum(0), (h[1:] * h[:-1]).sum(0))
        conjugate.draw_mean(self.priors[0], self.mean, sums, self.phi, self.sigma, rng)
        if self.intercept is None:
            about_mean = conjugate.centred(sums, self.mean)
            conjugate.draw_phi(self.priors[1], self.phi, about_mean, self.sigma, rng)
        else:
            self._update_tied_phi(sums, self.intercept, rng)
        squares = conjugate.innovation_squares(conjugate.centred(sums, self.mean), self.phi)
        conjugate.draw_sd(self.priors[2], self.sigma, n, squares, rng)

    def _update_tied_phi(self, sums: PathSums, intercept: float, rng: Rng) -> None:
        def log_path(phi: Array) -> Array:
            about_mean = conjugate.centred(sums, intercept / (1.0 - phi))
            squares = conjugate.innovation_squares(about_mean, phi)
            density: Array = 0.5 * (np.log1p(-phi * phi) - squares / self.sigma**2)
            return density

        new = inside(self.priors[1], self.phi + 0.2 * self._steps(rng), self.phi)
        conjugate.accept(self.priors[1], self.phi, new, log_path(new) - log_path(self.phi), rng)
        self.mean = intercept / (1.0 - self.phi)

    def _update_given_innovations(self, rng: Rng) -> None:
        free_mean, free_phi, free_sigma = (bool(p.scalars[0]["free"]) for p in self.priors)
        noise = np.empty_like(self.h)
        x = self.h - self.mean
        noise[0] = x[0] / stationary_sd(self.phi, self.sigma)
        noise[1:] = (x[1:] - self.phi * x[:-1]) / self.sigma
        fit = _fit(self.squares, self.h).sum(axis=0)

        def attempt(mean: Array, phi: Array, sigma: Array, h: Array) -> None:
            # The walk is on (mean, artanh phi, log sigma), whence the Jacobian.
            new_fit = _fit(self.squares, h).sum(axis=0)
            log_ratio = new_fit - fit
            log_ratio += np.log(sigma * (1.0 - phi**2) / (self.sigma * (1.0 - self.phi**2)))
            olds, news = (self.mean, self.phi, self.sigma), (mean, phi, sigma)
            for prior, old, new in zip(self.priors, olds, news):
                if new is not old:
                    valid = inside(prior, new, old)
                    change = log_prior(prior, valid) - log_prior(prior, old)
                    log_ratio += np.where(valid == new, change, -np.inf)
            taken = _passes(log_ratio, rng)
            for old, new in zip((*olds, self.h, fit), (*news, h, new_fit)):
                np.copyto(old, new, where=taken)

        if free_mean:
            shift = self._steps(rng)
            attempt(self.mean + shift, self.phi, self.sigma, self.h + shift)
        if free_sigma:
            stretch = np.exp(self._steps(rng))
            h = self.mean + stretch * (self.h - self.mean)
            attempt(self.mean, self.phi, stretch * self.sigma, h)
        if free_phi:
            # Along the ridge on which the state keeps its stationary variance.
            phi = np.tanh(np.arctanh(self.phi) + self._steps(rng))
            ridge = np.sqrt((1.0 - phi**2) / (1.0 - self.phi**2))
            sigma = self.sigma * ridge if free_sigma else self.sigma
            mean = self.mean if self.intercept is None else self.intercept / (1.0 - phi)
            attempt(mean, phi, sigma, _path(mean, phi, sigma, noise))
        # A rotation towards fresh noise moves the slow components, which single sites cannot.
        angle = 0.5 * self._steps(rng)
        noise = np.cos(angle) * noise + np.sin(angle) * rng.standard_normal(noise.shape)
        attempt(self.mean, self.phi, self.sigma, _path(self.mean, self.phi, self.sigma, noise))

    def _steps(self, rng: Rng) -> Array:
        """Return symmetric steps of many sizes, so that none needs tuning."""
        n = len(self.phi)
        return np.exp(rng.uniform(-2.0, 0.5, n)) * rng.standard_normal(n)


def _fit(squares: Array, h: Array) -> Array:
    """Return each return's log density, up to a constant."""
    return np.where(np.isnan(squares), 0.0, -0.5 * (h + squares * np.exp(-h)))


def _passes(log_ratio: Array, rng: Rng) -> Flags:
    return rng.standard_exponential(log_ratio.shape) > -log_ratio


def _path(mean: Array, phi: Array, sigma: Array, noise: Array) -> Array:
    x = sigma * noise
    x[0] = stationary_sd(phi, sigma) * noise[0]
    for t in range(1, len(x)):
        x[t] += phi * x[t - 1]
    return mean + x
