"""NumPy's SFC64 on the four ``words`` of a compiled generator's state.

A call through Numba's pointer to NumPy's own function would cost as much as the draw.
"""

from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.backend.helpers import jitable


@jitable
def advanced(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, ...]:
    """Return SFC64's next word, and the four words of its state after that."""
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a, b, c = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + word
    return word, a, b, c, counter + np.uint64(1)


@jitable
def next_word(words: Any) -> Any:
    """Return the next word, and move the state on."""
    state = words[0], words[1], words[2], words[3]
    word, words[0], words[1], words[2], words[3] = advanced(*state)
    return word


@jitable
def uniform(words: Any) -> Any:
    """Return ``rng.random()``."""
    return _fraction(next_word(words))


@jitable
def fill_uniform(words: Any, out: Array, size: int) -> None:
    """Begin a vector with ``rng.random(size)``. The state stays in registers meanwhile."""
    a, b, c, counter = words[0], words[1], words[2], words[3]
    for i in range(size):
        word, a, b, c, counter = advanced(a, b, c, counter)
        out[i] = _fraction(word)
    words[0], words[1], words[2], words[3] = a, b, c, counter


@jitable
def _fraction(word: Any) -> Any:
    return np.int64(word >> np.uint64(11)) * 2.0**-53
