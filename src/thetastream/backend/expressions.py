"""Array expressions over vectors, as loops that vectorise.

Numba's loop asks of each element whether an operand is broadcast, which keeps it from vectorising
once there are two arrays, and it compiles every expression as a function of its own. This asks
once, before the loop, and applies Numba's scalar operations in place.
"""

import functools
import operator
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.np.arrayobj import _empty_nd_impl

_INDEX = cgutils.intp_t


def lower_vectors(lower: Any, result_type: Any, expression: Any) -> Any:
    """Return an expression's value, or None unless all its arrays are contiguous vectors."""
    context, builder = lower.context, lower.builder
    kinds = {variable.name: lower.typeof(variable.name) for variable in expression.list_vars()}
    scalar = types.Number | types.Boolean
    if not (
        _is_vector(result_type)
        and all(_is_vector(kind) or isinstance(kind, scalar) for kind in kinds.values())
        and not _has_other_power(expression.expr)
        and not context.error_model.raise_on_fp_zero_division
    ):
        return None
    values = {name: lower.loadvar(name) for name in kinds}
    vectors = {
        name: context.make_array(kind)(context, builder, values[name])
        for name, kind in kinds.items()
        if _is_vector(kind)
    }
    sizes = {name: builder.extract_value(vector.shape, 0) for name, vector in vectors.items()}
    n = functools.reduce(
        lambda a, b: builder.select(builder.icmp_signed("==", a, _INDEX(1)), b, a), sizes.values()
    )
    whole = {name: builder.icmp_signed("==", size, n) for name, size in sizes.items()}
    for name, size in sizes.items() if len(sizes) > 1 else ():
        fits = builder.or_(whole[name], builder.icmp_signed("==", size, _INDEX(1)))
        with cgutils.if_unlikely(builder, builder.not_(fits)):
            message = "Arrays of different lengths could not be broadcast together."
            context.call_conv.return_user_exc(builder, ValueError, (message,))
    out = _empty_nd_impl(context, builder, result_type, [n])

    def fill(broadcast: bool) -> None:
        with cgutils.for_range(builder, n) as loop:
            leaves = {name: (values[name], kind) for name, kind in kinds.items()}
            for name, vector in vectors.items():
                i = builder.select(whole[name], loop.index, _INDEX(0)) if broadcast else loop.index
                dtype, address = kinds[name].dtype, builder.gep(vector.data, [i])
                leaves[name] = context.unpack_value(builder, dtype, address), dtype
            value, kind = _evaluate(context, builder, expression.expr, leaves)
            value = context.cast(builder, value, kind, result_type.dtype)
            context.pack_value(
                builder, result_type.dtype, value, builder.gep(out.data, [loop.index])
            )

    if len(sizes) == 1:
        fill(False)
    else:
        with builder.if_else(functools.reduce(builder.and_, whole.values()), True) as (same, other):
            with same:
                fill(False)
            with other, builder.short_loop():
                fill(True)
    return out._getvalue()


def _is_vector(kind: Any) -> bool:
    is_plain = type(kind) is types.Array and kind.aligned and (kind.ndim, kind.layout) == (1, "C")
    return is_plain and kind.dtype in (types.float64, types.int64, types.boolean)


def _is_square(node: Any) -> bool:
    function, operands = node
    exponent = operands[-1].value if isinstance(operands[-1], ir.Const) else None
    return function is operator.pow and type(exponent) is int and exponent == 2


def _has_other_power(node: Any) -> bool:
    """Tell whether there is a power that Numba may have a special form for."""
    if not isinstance(node, tuple):
        return False
    return (node[0] is operator.pow and not _is_square(node)) or any(map(_has_other_power, node[1]))


def _evaluate(context: Any, builder: Any, node: Any, leaves: dict[str, Any]) -> tuple[Any, Any]:
    """Return the value and the type of one element of a tree of ``(function, operands)``."""
    typing = context.typing_context
    if isinstance(node, ir.Var):
        value, kind = leaves[node.name]
        plain = types.unliteral(kind)
        return context.cast(builder, value, kind, plain), plain
    if isinstance(node, ir.Const):
        kind = typing.resolve_value_type(node.value)
        return context.get_constant_generic(builder, kind, node.value), kind
    function, operands = node[0], [_evaluate(context, builder, part, leaves) for part in node[1]]
    if _is_square(node):
        function, operands = operator.mul, operands[:1] * 2
    function_type = typing.resolve_value_type(function)
    signature = typing.resolve_function_type(function_type, tuple(k for _, k in operands), {})
    arguments = [context.cast(builder, *pair, to) for pair, to in zip(operands, signature.args)]
    return context.get_function(function_type, signature)(builder, arguments), signature.return_type
