"""The ``rng`` that compiled code sees: NumPy's own SFC64 stream, with NumPy's methods.

It wraps Numba's generator, which refuses arrays as a law's parameters, checks none of them, and
departs from NumPy in some laws. It is built with ``numba.extending`` alone.
"""

import inspect
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    make_attribute_wrapper,
    models,
    overload_method,
    register_model,
)

from thetastream._types import Kernel
from thetastream.backend.binomial import binomial, binomials
from thetastream.backend.helpers import jitable
from thetastream.backend.samplers import LAWS, gamma, gammas
from thetastream.backend.sfc64 import uniform
from thetastream.backend.toolchain import IS_TESTED, part_options

PLAIN = numba.typeof(np.random.default_rng(0))
_WORDS = types.CPointer(types.uint64)


class GeneratorType(types.Type):  # type: ignore[misc]
    """Numba's own generator, ``plain``, and a pointer to the ``words`` of its state."""

    def __init__(self) -> None:
        super().__init__("Generator")


@register_model(GeneratorType)
class _GeneratorModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("words", _WORDS), ("plain", PLAIN)])


make_attribute_wrapper(GeneratorType, "words", "words")
make_attribute_wrapper(GeneratorType, "plain", "plain")
GENERATOR = GeneratorType()


def joined(context: Any, builder: Any, address: Any, plain: Any) -> Any:
    """Write the code that makes a generator from the address of its state, and Numba's own."""
    generator = cgutils.create_struct_proxy(GENERATOR)(context, builder)
    generator.words = builder.inttoptr(address, context.get_value_type(_WORDS))
    generator.plain = plain
    return generator._getvalue()


@intrinsic  # type: ignore[untyped-decorator]
def from_plain(typing_context: Any, pair: Any) -> Any:
    """Build a generator from the pair that ``joined`` takes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, pair, arguments[0])
        return joined(context, builder, *cgutils.unpack_tuple(builder, arguments[0]))

    return GENERATOR(pair), build


def _overload(method: str, choose: Kernel) -> None:
    choose.__name__ = method  # for messages
    overload_method(GeneratorType, method, jit_options=part_options(), strict=False)(choose)


def _is_absent(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def _is_default(dtype: Any) -> bool:
    return dtype is np.float64 or isinstance(dtype, types.Omitted)


def _has_array(*kinds: Any) -> bool:
    return any(isinstance(kind, types.Array) for kind in kinds)


def _random(rng: Any, size: Any = None, dtype: Any = np.float64) -> Kernel:
    def forward(rng: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        return rng.plain.random(size, dtype)

    def one(rng: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        return uniform(rng.words)

    return one if _is_default(dtype) and _is_absent(size) else forward


def _standard_normal(rng: Any, size: Any = None, dtype: Any = np.float64) -> Kernel:
    def forward(rng: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        return rng.plain.standard_normal(size, dtype)

    if IS_TESTED and _is_default(dtype) and not _is_absent(size):
        from thetastream.backend.ziggurat import standard_normals

        return standard_normals
    return forward


def _standard_gamma(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Kernel:
    def forward(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        return rng.plain.standard_gamma(shape, size, dtype)

    def own(rng: Any, shape: Any, size: Any = None, dtype: Any = np.float64) -> Any:
        return rng.gamma(shape, 1.0, size)

    return own if _is_default(dtype) else forward


def _normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Kernel:
    def one(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + _checked(scale) * rng.standard_normal()

    def broadcast(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + _checked(scale) * rng.standard_normal((loc + scale).shape)

    def sized(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + _checked(scale) * rng.standard_normal(size)

    return sized if not _is_absent(size) else broadcast if _has_array(loc, scale) else one


def _checked(scale: Any) -> Any:
    n_negative = 0
    for value in np.asarray(scale).flat:
        n_negative += value < 0.0
    if n_negative:
        raise ValueError("rng.normal needs scale >= 0.")
    return scale


jitable(_checked)
_overload("random", _random)
_overload("standard_normal", _standard_normal)
_overload("standard_gamma", _standard_gamma)
_overload("normal", _normal)

# Numba needs each method's signature written out.
_FORWARDING = """
def forward(rng, {declared}):
    return rng.plain.{method}({names})

def choose(rng, {declared}):
    return forward
"""
_BROADCASTING = """
def single(rng, {declared}, size=None):
    return law(rng, {names})

def broadcast(rng, {declared}, size=None):
    return fill(rng, np.zeros(({total}).shape), {names})

def sized(rng, {declared}, size=None):
    return fill(rng, np.zeros(size), {names})

@jitable
def fill(rng, zeros, {names}):
    out = np.empty(zeros.shape, dtype)
    many(rng, {columns}, out.ravel())
    return out

@jitable
def each(rng, {names}, out):
    for i in range(len(out)):
        out[i] = law(rng, {elements})

many = many or each

def choose(rng, {declared}, size=None):
    return sized if not _is_absent(size) else broadcast if _has_array({names}) else single
"""


def _add_method(template: str, method: str, declared: str, **scope: Any) -> None:
    names = [part.partition("=")[0] for part in declared.split(", ")]
    source = template.format(
        method=method,
        declared=declared,
        names=", ".join(names),
        total=" + ".join(names),
        columns=", ".join(f"(zeros + {name}).ravel()" for name in names),
        elements=", ".join(f"{name}[i]" for name in names),
    )
    scope |= globals()
    exec(source, scope)
    for name in scope.keys() & {"forward", "single", "broadcast", "sized", "fill", "each"}:
        scope[name].__qualname__ = f"{method}_{name}"  # machine code is linked by name
    _overload(method, scope["choose"])


_FOR_ARRAYS: dict[Kernel, Kernel] = {binomial: binomials, gamma: gammas}
for _law in LAWS:
    _signature = inspect.signature(_law)
    _, *_parameters = (p.replace(annotation=p.empty) for p in _signature.parameters.values())
    _dtype = np.int64 if _signature.return_annotation is int else np.float64
    _declared = ", ".join(map(str, _parameters))
    _add_method(
        _BROADCASTING, _law.__name__, _declared, law=_law, many=_FOR_ARRAYS.get(_law), dtype=_dtype
    )

for _method, _declared in {
    "integers": "low, high, size=None, dtype=np.int64, endpoint=False",
    "permutation": "x, axis=0",
    "shuffle": "x, axis=0",
    "standard_cauchy": "size=None",
    "standard_exponential": "size=None, dtype=np.float64, method='zig'",
}.items():
    _add_method(_FORWARDING, _method, _declared)
