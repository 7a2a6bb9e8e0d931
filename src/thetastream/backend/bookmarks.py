"""The compiled forms of ``numerics.bookmarks``, which copy SFC64's memory."""

from typing import Any

from numba.extending import register_jitable

from thetastream.backend.generator import _words


def bookmark(rng: Any) -> Any:
    """Return the four words of state, and a fifth that holds any unused half of a draw."""
    words = _words(rng)
    return words[0], words[1], words[2], words[3], words[4]


def rewind(rng: Any, place: Any) -> None:
    """Put those words back."""
    words = _words(rng)
    words[0], words[1], words[2], words[3], words[4] = place


register_jitable(bookmark)
register_jitable(rewind)
