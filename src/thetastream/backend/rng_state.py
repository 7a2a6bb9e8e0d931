"""The compiled forms of ``numerics.rng_state``, which copy SFC64's memory."""

from typing import Any

from numba.extending import register_jitable


def get_rng_state(rng: Any) -> Any:
    """Return the four words of state, and a fifth that holds any unused half of a draw."""
    words = rng.words
    return words[0], words[1], words[2], words[3], words[4]


def set_rng_state(rng: Any, rng_state: Any) -> None:
    """Put those words back."""
    words = rng.words
    words[0], words[1], words[2], words[3], words[4] = rng_state


register_jitable(get_rng_state)
register_jitable(set_rng_state)
