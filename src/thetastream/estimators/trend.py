"""A weighted straight-line fit to a stream, updated in constant time.

This is the regression of Henderson and Lunter, section 7.2. A point has the weight ``eta`` that
it has in the running average, and its abscissa is minus its age. Every sum is kept about the
weighted mean, so no digits are lost however long the stream is.
"""

import math

from thetastream._types import Array

# A fit is a vector: the weighted means, the weighted second moments about them, and the sums of
# eta**2 times the powers 0, 1 and 2 of the centred abscissa.
MEAN_X, MEAN_Y, XX, XY, YY, W0, W1, W2 = range(8)
SIZE = 8


def add_point(fit: Array, y: float, step_size: float) -> None:
    """Age the points by one step, scale their weights by ``1 - step_size``, and add ``y``."""
    keep = 1.0 - step_size
    dx, dy = 1.0 - fit[MEAN_X], y - fit[MEAN_Y]
    fit[MEAN_X] = -keep * dx
    fit[MEAN_Y] += step_size * dy
    fit[XX] = keep * (fit[XX] + step_size * dx * dx)
    fit[XY] = keep * (fit[XY] + step_size * dx * dy)
    fit[YY] = keep * (fit[YY] + step_size * dy * dy)
    # The centre has moved by `shift`, and the new point lies `offset` beyond it.
    shift, offset, old, new = step_size * dx, keep * dx, keep * keep, step_size * step_size
    w0, w1, w2 = fit[W0], fit[W1], fit[W2]
    fit[W0] = old * w0 + new
    fit[W1] = old * (w1 - shift * w0) + new * offset
    fit[W2] = old * (w2 - shift * (2.0 * w1 - shift * w0)) + new * offset * offset


def slope_and_errors(fit: Array) -> tuple[float, float, float]:
    """Return the slope, its standard error, and the standard error of the line's present value."""
    slope, lever = fit[XY] / fit[XX], fit[MEAN_X] / fit[XX]
    noise = max(fit[YY] - slope * fit[XY], 0.0)
    level_variance = noise * (fit[W0] - lever * (2.0 * fit[W1] - lever * fit[W2]))
    return slope, math.sqrt(noise * fit[W2]) / fit[XX], math.sqrt(max(level_variance, 0.0))
