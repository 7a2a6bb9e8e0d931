"""The exact posterior of the stochastic volatility model on a grid, from a filter of its own."""

import numpy as np
from grid_posterior import Exact
from scipy import sparse, stats
from scipy.special import logsumexp

DAILY = {"alpha": 0.0, "phi": 0.99, "sigma": 0.1}
PRIOR = {"alpha": stats.norm(0, 1), "phi": stats.uniform(-1, 2), "sigma": stats.halfnorm(0, 1)}
_NEGLIGIBLE = 14.0  # in log mass, below the heaviest cell


def typical_log_variance(y):
    return np.mean(np.log(y**2)) + 1.2704  # less the mean of a log chi-square


def logliks(y, alpha, phi, sigma, fineness=1.0):
    """Return the log-likelihood at each triple, by the trapezoid rule over the log variance."""
    centre, nodes, moves, first = typical_log_variance(y), [], [], []
    for a, f, s in zip(alpha, phi, sigma):
        mean, sd = a / (1 - f), s / np.sqrt(1 - f * f)
        low, high = np.clip([mean - 7 * sd, mean + 7 * sd], centre - 5, centre + 5)
        gap = min(s, 0.4) / fineness
        h = np.arange(low, high + gap, gap)
        move = gap / (s * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((h[:, None] - a - f * h) / s) ** 2)
        nodes.append(h)
        moves.append(sparse.csr_array(move * (move > 1e-10)))
        first.append(gap / (sd * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((h - mean) / sd) ** 2))
    sizes, move = np.array([len(h) for h in nodes]), sparse.block_diag(moves, format="csr")
    h, mass, total = np.concatenate(nodes), np.concatenate(first), 0.0
    precision, height = np.exp(-h), np.exp(-0.5 * h) / np.sqrt(2 * np.pi)
    for t, value in enumerate(y):
        mass = (move @ mass if t else mass) * height * np.exp(-0.5 * value**2 * precision)
        if t % 10 == 0 or t == len(y) - 1:
            sums = np.maximum(np.add.reduceat(mass, sizes.cumsum() - sizes), 1e-300)
            mass, total = mass / np.repeat(sums, sizes), total + np.log(sums)
    return total


def volatility_posterior(y, prior=PRIOR, fineness=1.0):
    """Integrate over a lattice in artanh(phi) and log(sigma), grown until its rim has no mass.

    Each cell has its own nodes for the mean log variance, whose spread grows as phi nears 1.
    """
    steps, n = np.array([0.25, 0.15]) / fineness, len(y)
    offsets = np.arange(-7.0, 7.1, 1.0 / fineness)
    cells, rim = {}, {tuple(np.round([np.arctanh(0.98), np.log(0.12)] / steps).astype(int))}
    while rim := sorted(rim):
        z, log_sigma = (np.array(rim) * steps).T[..., None]
        phi, sigma = np.tanh(z) + 0 * offsets, np.exp(log_sigma) + 0 * offsets
        spread = np.sqrt(sigma**2 / (n * (1 - phi) ** 2 + 1 - phi**2) + 3 / n)
        values = {"alpha": (1 - phi) * (typical_log_variance(y) + spread * offsets)}
        values |= {"phi": phi, "sigma": sigma}
        volume = (1 - phi) * spread / fineness * (1 - phi**2) * sigma * steps.prod()
        log_mass = logliks(y, *map(np.ravel, values.values()), fineness).reshape(phi.shape)
        log_mass += np.log(volume) + sum(prior[name].logpdf(v) for name, v in values.items())
        cells |= dict(zip(rim, np.stack([log_mass, *values.values()], axis=1)))
        least = max(cell[0].max() for cell in cells.values()) - _NEGLIGIBLE
        heavy = [place for place in rim if cells[place][0].max() > least]
        rim = {(i + a, j + b) for i, j in heavy for a in (-1, 0, 1) for b in (-1, 0, 1)} - {*cells}
    log_mass, *columns = np.hstack(list(cells.values()))
    mass = np.exp(log_mass - logsumexp(log_mass))
    mean = {name: float(mass @ column) for name, column in zip(DAILY, columns)}
    sd = {n: float(np.sqrt(mass @ (column - mean[n]) ** 2)) for n, column in zip(DAILY, columns)}
    return Exact(mean, sd, float(logsumexp(log_mass)), np.nan, {})
