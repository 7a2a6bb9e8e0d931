"""A Newton maximiser that kernels can call, for smooth functions of a few variables."""

import numpy as np

from thetastream._types import Array, Kernel
from thetastream.backend.forms import short_loops
from thetastream.numerics.arrays import assign
from thetastream.numerics.linalg import cholesky, cholesky_solve

short_loops(__name__)

# Differences are sized to change the objective by about this much through its curvature, which
# makes the search independent of each variable's units.
_BEND = 1e-8
_CONVERGED = 1e-13
_FIRST_DIFFERENCE = 1e-4
_LARGEST = 100.0  # a larger objective is scaled down to this, or rounding would hide its curvature
# The share of the gain that the slope promises which a step must bring (Armijo's rule). From a
# steep wall, a step that only had to rise could land on any plateau beyond the maximum.
_SUFFICIENT = 0.1


def newton_maximizer(objective: Kernel) -> Kernel:
    """Return ``maximize(z, context)``, which moves ``z`` to a maximum of ``objective(z, context)``.

    The objective should be an average, so that changes of order one in it are large. Points
    where it is NaN are avoided, and ``z`` is left alone if it is not finite there.
    """

    def shifted(z: Array, context: object, i: int, a: float, j: int, b: float) -> float:
        point = z.copy()
        point[i] += a
        point[j] += b
        value: float = objective(point, context)
        return value

    def differentiate(z: Array, context: object, centre: float, h: Array) -> tuple[Array, Array]:
        # Gradient and negative Hessian in units of h, which is adapted on the way.
        k, unit = len(z), _unit(centre)
        gradient, curvature = np.zeros((k, 1)), np.zeros((k, k))
        for i in range(k):
            for attempt in range(12):
                up = shifted(z, context, i, h[i], i, 0.0)
                down = shifted(z, context, i, -h[i], i, 0.0)
                bend = 2.0 * centre - up - down
                size = abs(bend) / unit + ((up - down) / unit) ** 2
                if 0.01 * _BEND < size < 100.0 * _BEND or attempt == 11:
                    break
                h[i] *= min(np.sqrt(_BEND / size), 100.0) if size < 1.0 else 0.001
            if not 1e-4 * _BEND < size < np.inf:  # the objective ignores this variable: hold it
                h[i] = _FIRST_DIFFERENCE
                continue
            gradient[i, 0], curvature[i, i] = 0.5 * (up - down), bend
            for j in range(i):
                if gradient[j, 0] == 0.0 and curvature[j, j] == 0.0:
                    continue
                both = shifted(z, context, i, h[i], j, h[j])
                both += shifted(z, context, i, -h[i], j, -h[j])
                cross = 0.5 * (2.0 * centre - both - curvature[i, i] - curvature[j, j])
                curvature[i, j] = curvature[j, i] = cross if np.isfinite(cross) else 0.0
        return gradient, curvature

    def maximize(z: Array, context: object) -> None:
        k = len(z)
        h = _FIRST_DIFFERENCE * np.ones(k)
        value = objective(z, context)
        damping = 0.0
        for _ in range(200 if np.isfinite(value) else 0):
            gain, unit = 0.0, _unit(value)
            gradient, curvature = differentiate(z, context, value, h)
            for _attempt in range(30):
                damped = curvature.copy()
                for i in range(k):
                    damped[i, i] += (damping + 1e-9) * _BEND * unit
                move = cholesky_solve(cholesky(damped), gradient)
                point, gain = z.copy(), 0.0
                for i in range(k):
                    point[i] += move[i, 0] * h[i]
                    gain += move[i, 0] * gradient[i, 0]
                trial = objective(point, context) if np.isfinite(gain) else -np.inf
                # A last step is too small for the objective to confirm; the gradient is trusted.
                is_last = gain < _CONVERGED * unit and trial > value - _CONVERGED * unit
                if trial > value + _SUFFICIENT * gain or is_last:
                    assign(z, point)
                    value, damping = trial, 0.1 * damping
                    break
                gain, damping = 0.0, max(4.0 * damping, 0.01)
            if gain < _CONVERGED * unit:
                break

    return maximize


def _unit(value: float) -> float:
    return max(1.0, abs(value) / _LARGEST)
