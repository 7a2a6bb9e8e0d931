"""European calls under the Bates model, on a spot of 100 that pays no dividend.

    dS / S = (r - intensity E[J]) dt + √V dW + J dN,    log(1 + J) ~ N(jump_mean, jump_sd²)
    dV = kappa (xi - V) dt + sigma √V dZ,               dW dZ = rho dt

With ``X = log(S[T] / F)`` and ``k = log(K / F)``, where ``F`` is the forward, a call is worth
``100 (1 - exp(k / 2) I(k))``. ``I(k)`` is the integral over ``u > 0`` of the real part of
``exp(-iuk) E[exp((iu + 1/2) X)] / (π (u² + 1/4))``.

The midpoint rule with spacing ``2π / L`` gives the alternating sum of ``I(k + jL)`` over all whole
``j``. Far from the money ``I(k)`` is ``exp(-|k| / 2)``, so the terms with ``j ≠ 0`` can be taken
off. Two errors remain: the value of options ``L`` away in log strike, and the integral beyond the
last node. The first grows with fat tails, and the second with a low variance and a large ``sigma``.
"""

from typing import NamedTuple

import numpy as np

SPOT = 100.0


class Calls(NamedTuple):
    """All that the prices of ``m`` maturities, with ``k`` strikes each, take from the contracts."""

    maturities: np.ndarray  # (m, 1), in years
    nodes: np.ndarray  # (m, n)
    weights: np.ndarray  # (m, k, n)
    offsets: np.ndarray  # (m, k)


def calls(maturities, strikes, rate, refine=1):
    """Lay out the integral for a row of strikes at each maturity.

    ``refine`` multiplies both ``L`` and the last node, so it shrinks both errors.
    """
    years = np.asarray(maturities, float)[:, None]
    k = np.log(np.asarray(strikes) / SPOT) - rate * years
    period = refine * (1.0 + 4.0 * np.sqrt(years))
    nodes = 2 * np.pi / period * (np.arange(64 * refine**2) + 0.5)
    u, scale = nodes[:, None, :], 2 * SPOT * np.exp(k / 2) / period
    weights = scale[..., None] * np.exp(-1j * u * k[..., None]) / (u**2 + 0.25)
    return Calls(years, nodes, weights, SPOT * (1 - (1 + np.exp(k)) / (1 + np.exp(period / 2))))


def prices(contracts, values):
    """Return the prices, maturity by maturity, as one vector.

    ``values`` holds V, kappa, xi, sigma, rho, intensity, jump_mean and jump_sd.
    """
    variance, kappa, xi, sigma, rho, intensity, jump_mean, jump_sd = values
    years, z = contracts.maturities, 0.5 + 1j * contracts.nodes
    square = contracts.nodes**2 + 0.25
    b = kappa - rho * sigma * z
    d = np.sqrt(b * b + sigma**2 * square)
    # With the decaying exponential, the logarithm stays on its principal branch.
    root, decay = -square / (b + d), np.exp(-d * years)
    g = sigma**2 * root / (b + d)
    level = kappa * xi * (root * years - 2 / sigma**2 * np.log((1 - g * decay) / (1 - g)))
    slope = root * (1 - decay) / (1 - g * decay)
    mean_jump = np.expm1(jump_mean + 0.5 * jump_sd**2)
    jumps = np.exp(z * jump_mean + 0.5 * jump_sd**2 * z * z) - 1 - z * mean_jump
    transform = np.exp(level + slope * variance + intensity * years * jumps)
    out = contracts.offsets.copy()
    for i in range(len(out)):
        out[i] -= (contracts.weights[i] @ transform[i]).real
    return out.ravel()
