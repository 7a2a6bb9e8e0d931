"""The ``rng`` that compiled code sees: NumPy's own SFC64 stream, drawn faster and in more ways.

Numba's generator reaches the bit stream through a function pointer for each number, takes tens of
microseconds to pass in, and refuses arrays as a distribution's parameters. This subtype works on
the same memory and gives the same numbers, without those three faults.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload_method, register_jitable, register_model
from numba.np.random._constants import ki_double, wi_double
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from thetastream._types import Array, Kernel

_ONE, _BYTE, _MANTISSA = np.uint64(1), np.uint64(0xFF), np.uint64((1 << 52) - 1)
_SIGNED_WIDTHS = np.concatenate([wi_double, -wi_double])
_PLAIN = types.NumPyRandomGeneratorType("generator")


class GeneratorType(types.NumPyRandomGeneratorType):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("generator")
        self.name = "Generator"


register_model(GeneratorType)(NumPyRandomGeneratorTypeModel)
_GENERATOR = GeneratorType()


@intrinsic  # type: ignore[untyped-decorator]
def from_addresses(typing_context: Any, addresses: Any) -> Any:
    """Build a generator from the result of ``selection.addresses``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state, *functions = cgutils.unpack_tuple(builder, arguments[0])
        generator = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        kind = context.data_model_manager[_GENERATOR].get_type("bit_generator")
        bits = cgutils.create_struct_proxy(kind)(context, builder)
        bits.state = bits.state_address = state
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = functions
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return _GENERATOR(addresses), build


@intrinsic  # type: ignore[untyped-decorator]
def _plain(typing_context: Any, rng: Any) -> Any:
    """View the generator as Numba's own type, to reach its methods."""
    return _PLAIN(rng), lambda context, builder, signature, arguments: arguments[0]


@intrinsic  # type: ignore[untyped-decorator]
def _words(typing_context: Any, rng: Any) -> Any:
    """Return a pointer to SFC64's four words of state."""
    pointer = types.CPointer(types.uint64)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.extract_value(arguments[0], [0, 2])
        return builder.inttoptr(address, context.get_value_type(pointer))

    return pointer(rng), build


def _fill_normal(rng: Any, out: Array) -> None:
    # Over 99% of the ziggurat's draws take one word and one comparison. Those are done here, with
    # the state in registers. For any other, the word is put back for Numba's own sampler.
    words = _words(rng)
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
            out[i] = _plain(rng).standard_normal()
            a, b, c, counter = words[0], words[1], words[2], words[3]
    words[0], words[1], words[2], words[3] = a, b, c, counter


register_jitable(_fill_normal)


def _is_absent(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def _standard_normal(rng: Any, size: Any = None) -> Kernel:
    def one(rng: Any, size: Any = None) -> Any:
        return _plain(rng).standard_normal()

    def many(rng: Any, size: Any = None) -> Array:
        out = np.empty(size)
        _fill_normal(rng, out.ravel())
        return out

    return one if _is_absent(size) else many


def _normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Kernel:
    def one(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * rng.standard_normal()

    def broadcast(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * rng.standard_normal((loc + scale).shape)

    def sized(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * rng.standard_normal(size)

    if not _is_absent(size):
        return sized
    return broadcast if any(isinstance(a, types.Array) for a in (loc, scale)) else one


overload_method(GeneratorType, "standard_normal", strict=False)(_standard_normal)
overload_method(GeneratorType, "normal", strict=False)(_normal)

_BROADCASTING = """
def single(rng, {declared}, size=None):
    return {call}{names})

def broadcast(rng, {declared}, size=None):
    return fill(rng, np.zeros(({total}).shape), {names})

def sized(rng, {declared}, size=None):
    return fill(rng, np.zeros(size), {names})

@register_jitable
def fill(rng, zeros, {names}):
    out, columns = np.empty(zeros.shape, np.{dtype}), ({columns},)
    flat = out.ravel()
    for i in range(len(flat)):
        flat[i] = {call}{elements})
    return out

def choose(rng, {declared}, size=None):
    if not is_absent(size):
        return sized
    return broadcast if any(isinstance(a, numba.types.Array) for a in ({names},)) else single
"""


def _poisson(rng: Any, mean: float) -> int:
    # Hörmann's transformed rejection. Numba's own truncates where it should take the floor, which
    # about doubles the chance of a zero for a mean of 10 or more.
    if not mean < 1e18:
        raise ValueError("The mean of a Poisson draw is NaN or too large.")
    if mean < 10.0:
        return int(_plain(rng).poisson(mean))
    width = 0.931 + 2.53 * math.sqrt(mean)
    tail, squeeze = -0.059 + 0.02483 * width, 0.9277 - 3.6224 / (width - 2.0)
    log_area = math.log(1.1239 + 1.1328 / (width - 3.4))
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        k = math.floor((2.0 * tail / edge + width) * u + mean + 0.43)
        if edge >= 0.07 and v <= squeeze:
            return int(k)
        if k >= 0 and (edge >= 0.013 or v <= edge):
            log_height = math.log(v) + log_area - math.log(tail / (edge * edge) + width)
            if log_height <= k * math.log(mean) - mean - math.lgamma(k + 1.0):
                return int(k)


def _negative_binomial(rng: Any, n: float, p: float) -> int:
    return _poisson(rng, _plain(rng).gamma(n, (1.0 - p) / p))


register_jitable(_poisson)
register_jitable(_negative_binomial)


def _allow_arrays(method: str, declared: str, counter: Kernel | None = None) -> None:
    """Let a method take arrays as parameters. Numba needs each signature written out.

    ``counter`` draws one count, in place of Numba's own method.
    """
    names = [part.partition("=")[0] for part in declared.split(", ")]
    scope: dict[str, Any] = {
        "__name__": __name__,
        "np": np,
        "numba": numba,
        "plain": _plain,
        "counter": counter,
        "is_absent": _is_absent,
        "register_jitable": register_jitable,
    }
    source = _BROADCASTING.format(
        call="counter(rng, " if counter else f"plain(rng).{method}(",
        declared=declared,
        dtype="int64" if counter else "float64",
        names=", ".join(names),
        total=" + ".join(names),
        columns=", ".join(f"(zeros + {name}).ravel()" for name in names),
        elements=", ".join(f"columns[{j}][i]" for j in range(len(names))),
    )
    exec(source, scope)
    overload_method(GeneratorType, method)(scope["choose"])


_allow_arrays("beta", "a, b")
_allow_arrays("exponential", "scale=1.0")
_allow_arrays("gamma", "shape, scale=1.0")
_allow_arrays("lognormal", "mean=0.0, sigma=1.0")
_allow_arrays("negative_binomial", "n, p", _negative_binomial)
_allow_arrays("poisson", "lam", _poisson)
_allow_arrays("standard_t", "df")
_allow_arrays("uniform", "low=0.0, high=1.0")
