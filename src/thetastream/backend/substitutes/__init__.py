"""Compiled forms of the NumPy and SciPy functions that Numba lacks, or has only in part.

``backend.idioms`` puts them in a user's function. Numba's own table is left as it is.
"""

from thetastream.backend.substitutes import (
    elementwise,
    indexing,
    joining,
    linalg,
    pointwise,
    products,
    random,
    reductions,
    shaping,
    special,
)
from thetastream.backend.substitutes.writing import SUBSTITUTES

__all__ = [
    "SUBSTITUTES",
    "elementwise",
    "indexing",
    "joining",
    "linalg",
    "pointwise",
    "products",
    "random",
    "reductions",
    "shaping",
    "special",
]
