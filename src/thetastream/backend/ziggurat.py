"""Quicker ways into and out of the compiled generator, through Numba's internals.

Numba takes tens of microseconds to pass a generator in, and reaches its bit stream through a
function pointer for each number. These work on the same memory and give the same numbers.
"""

import math
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.random._constants import fi_double, ki_double, wi_double, ziggurat_nor_r

from thetastream._types import Array
from thetastream.backend.generator import GENERATOR, PLAIN, joined
from thetastream.backend.helpers import jitable
from thetastream.backend.sfc64 import advanced, next_word, uniform

_BYTE, _SIGNED_BYTE, _MANTISSA = np.uint64(0xFF), np.uint64(0x1FF), np.uint64((1 << 52) - 1)
_SIGNED_WIDTHS = np.concatenate([wi_double, -wi_double])


@intrinsic  # type: ignore[untyped-decorator]
def from_addresses(typing_context: Any, addresses: Any) -> Any:
    """Build a generator from the addresses of its state and its functions."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state, *functions = cgutils.unpack_tuple(builder, arguments[0])
        plain = cgutils.create_struct_proxy(PLAIN)(context, builder)
        kind = context.data_model_manager[PLAIN].get_type("bit_generator")
        bits = cgutils.create_struct_proxy(kind)(context, builder)
        bits.state = bits.state_address = state
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = functions
        plain.bit_generator = bits._getvalue()
        return joined(context, builder, state, plain._getvalue())

    return GENERATOR(addresses), build


def standard_normals(rng: Any, size: Any = None, dtype: Any = np.float64) -> Array:
    """Return ``rng.standard_normal(size)``."""
    out = np.empty(size)
    _fill_normal(rng, out.ravel())
    return out


@jitable
def _fill_normal(rng: Any, out: Array) -> None:
    done = _fill_quickly(rng.words, out, 0)
    while done < len(out):
        done = _fill_quickly(rng.words, out, done + _try_slowly(rng, out, done))


@jitable
def _try_slowly(rng: Any, out: Array, i: int) -> Any:
    """Make the try that the quick loop has left, and tell whether it gave ``out[i]``."""
    words = rng.words
    word = next_word(words)
    layer = np.int64(word & _BYTE)
    while layer == 0:  # the tail, by Marsaglia's method
        beyond = -math.log1p(-uniform(words)) / ziggurat_nor_r
        if -2.0 * math.log1p(-uniform(words)) > beyond * beyond:
            out[i] = (ziggurat_nor_r + beyond) * (-1.0 if word & np.uint64(1 << 17) else 1.0)
            return True
    x = out[i] = np.int64((word >> np.uint64(9)) & _MANTISSA) * _SIGNED_WIDTHS[word & _SIGNED_BYTE]
    height = (fi_double[layer - 1] - fi_double[layer]) * uniform(words) + fi_double[layer]
    return height < math.exp(-0.5 * x * x)


@jitable
def _fill_quickly(words: Any, out: Array, done: int) -> int:
    """Go on up to a draw that needs more than one word and one comparison, as 1.5% do.

    The state stays in registers. The word of that draw is not used up.
    """
    state = words[0], words[1], words[2], words[3]
    while done < len(out):
        word, a, b, c, counter = advanced(*state)
        size = (word >> np.uint64(9)) & _MANTISSA
        if size >= ki_double[word & _BYTE]:
            break
        out[np.uint64(done)] = np.int64(size) * _SIGNED_WIDTHS[word & _SIGNED_BYTE]
        state, done = (a, b, c, counter), done + 1
    words[0], words[1], words[2], words[3] = state
    return done
