"""Quicker ways into and out of the compiled generator, through Numba's internals.

Numba takes tens of microseconds to pass a generator in, and reaches its bit stream through a
function pointer for each number. These work on the same memory and give the same numbers.
"""

from typing import Any

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numba.np.random._constants import ki_double, wi_double

from thetastream._types import Array
from thetastream.backend.generator import GENERATOR, PLAIN, joined

_ONE, _BYTE, _MANTISSA = np.uint64(1), np.uint64(0xFF), np.uint64((1 << 52) - 1)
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


def _fill_normal(rng: Any, out: Array) -> None:
    # Over 99% of the ziggurat's draws take one word and one comparison. Those are done here, with
    # the state in registers. For any other, the word is put back for Numba's own sampler.
    words, plain = rng.words, rng.plain
    a, b, c, counter = words[0], words[1], words[2], words[3]
    for i in range(len(out)):
        word = a + b + counter
        size = (word >> np.uint64(9)) & _MANTISSA
        if size < ki_double[word & _BYTE]:
            out[i] = np.int64(size) * _SIGNED_WIDTHS[word & np.uint64(0x1FF)]
            a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
            c, counter = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word, counter + _ONE
        else:
            words[0], words[1], words[2], words[3] = a, b, c, counter
            out[i] = plain.standard_normal()
            a, b, c, counter = words[0], words[1], words[2], words[3]
    words[0], words[1], words[2], words[3] = a, b, c, counter


register_jitable(_fill_normal)
