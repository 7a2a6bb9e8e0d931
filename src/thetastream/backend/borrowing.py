"""The compiled forms of ``borrowed`` and ``with_shapes``, from ``numerics.state``."""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _disown(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        items = cgutils.unpack_tuple(builder, value, len(kind))
        parts = [_disown(context, builder, *pair) for pair in zip(kind, items)]
        return context.make_tuple(builder, kind, parts)
    context.nrt.incref(builder, kind, value)
    return value


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(typing_context: Any, state: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _disown(context, builder, state, arguments[0])

    return state(state), build


def _reshape(context: Any, builder: Any, kind: Any, value: Any, shape: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        sizes = cgutils.unpack_tuple(builder, shape, kind.ndim)
        array.shape, array.nitems = shape, functools.reduce(builder.mul, sizes)
        return array._getvalue()
    items, shapes = (cgutils.unpack_tuple(builder, v, len(kind)) for v in (value, shape))
    parts = [_reshape(context, builder, *triple) for triple in zip(kind, items, shapes)]
    return context.make_tuple(builder, kind, parts)


@intrinsic  # type: ignore[untyped-decorator]
def with_shapes(typing_context: Any, state: Any, shapes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _reshape(
            context, builder, state, _disown(context, builder, state, arguments[0]), arguments[1]
        )

    return state(state, shapes), build
