"""The compiled form of ``numerics.special.stacked``, which loops over a tuple of mixed types."""

from typing import Any

import numpy as np
from numba import literal_unroll

from thetastream._types import Array
from thetastream.backend.helpers import jitable


def stacked(values: Any, n: int) -> Array:
    out, j = np.empty((len(values), n)), 0
    for value in literal_unroll(values):
        row = np.zeros(n) + value
        for i in range(n):
            out[j, i] = row[i]
        j += 1  # noqa: SIM113 (Numba cannot unroll through enumerate)
    return out


jitable(stacked)
