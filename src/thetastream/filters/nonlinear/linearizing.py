"""Replace a nonlinear function of a normal vector by a linear one with extra noise.

Both filters evaluate the function at the mean, and at ``reach`` times each column of a Cholesky
factor on either side. The unscented transform reaches far and keeps the curvature that it finds.
The extended filter's reach is tiny, so the slopes are derivatives, and it keeps none.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array, Kernel
from thetastream.backend.forms import short_loops
from thetastream.models.protocols import Step
from thetastream.numerics.state import Record, record

short_loops(__name__)

_DIFFERENCE = 1e-5  # in standard deviations


class Linear(NamedTuple):
    """``mean + slopes @ e + noise``, where the input is its own mean plus ``factor @ e``."""

    mean: Array
    slopes: Array
    cov: Array  # of the noise


class Unscented(NamedTuple):
    """The options of the scaled unscented transform."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def checked(self) -> "Unscented":
        """Return the options as floats, if they are valid."""
        return Unscented(
            real_number("alpha", self.alpha, 0.0),
            real_number("beta", self.beta, 0.0, ends="[)"),
            real_number("kappa", self.kappa),
        )


def new_rule(unscented: Unscented | None, n: int) -> Record:
    """Return the rule for ``n`` dimensions; None gives the extended filter's."""
    if unscented is None:
        return record(reach=_DIFFERENCE, curved=False, excess=0.0)
    alpha, beta, kappa = unscented
    if n + kappa <= 0:
        raise ValueError(f"kappa must be above {-n}, minus the state's dimension, not {kappa:g}.")
    return record(reach=alpha * math.sqrt(n + kappa), curved=True, excess=beta - alpha**2)


def linearizer(moments: Kernel) -> Kernel:
    """Return a kernel that linearises ``moments(point, context, step) -> (mean, cov)``."""

    def linearize(centre: Array, factor: Array, rule: Record, context: Any, step: Step) -> Linear:
        reach, n = rule[0]["reach"], len(centre)
        weight = 1.0 / (reach * reach) if rule[0]["curved"] else 0.0
        middle, noise = moments(centre, context, step)
        k = len(middle)
        slopes, shift, cov = np.zeros((k, n)), np.zeros(k), noise.copy()
        for j in range(n):
            if factor[j, j] == 0.0:
                continue
            offset = reach * factor[:, j]
            above, noise_above = moments(centre + offset, context, step)
            below, noise_below = moments(centre - offset, context, step)
            bend = 0.5 * (above + below) - middle
            for a in range(k):
                slopes[a, j] = (above[a] - below[a]) / (2.0 * reach)
                shift[a] += weight * bend[a]
                for b in range(k):
                    change = 0.5 * (noise_above[a, b] + noise_below[a, b]) - noise[a, b]
                    cov[a, b] += weight * (bend[a] * bend[b] + change)
        for a in range(k):
            for b in range(k):
                cov[a, b] += rule[0]["excess"] * shift[a] * shift[b]
        return Linear(middle + shift, slopes, cov)

    return linearize
