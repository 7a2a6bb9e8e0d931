"""The compiled forms of ``numerics.rng_state``, which copy SFC64's memory."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

_BRANCH = np.uint64(0x9E3779B97F4A7C15)


def get_rng_state(rng: Any) -> Any:
    """Return the four words of state, and a fifth that holds any unused half of a draw."""
    words = rng.words
    return words[0], words[1], words[2], words[3], words[4]


def set_rng_state(rng: Any, rng_state: Any) -> None:
    """Put those words back."""
    words = rng.words
    words[0], words[1], words[2], words[3], words[4] = rng_state


def branched(rng_state: Any) -> Any:
    """Scramble the four words of state."""
    a, b, c, d, unused = rng_state
    return a * _BRANCH, b * _BRANCH, c * _BRANCH, d * _BRANCH, unused


register_jitable(branched)
register_jitable(get_rng_state)
register_jitable(set_rng_state)
