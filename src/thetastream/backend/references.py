"""What compiled code sees of a ``Table``: arrays that it does not own, and references to tuples.

One of the package's own named tuples that holds further tuples stays a pointer into the table, and
its fields are read by name. Any other tuple is loaded whole. The arrays' references are not
counted, so they must not be returned to Python.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from thetastream._types import Kernel

_WORD = cgutils.intp_t


class Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


def _seen_as(kind: Any) -> Any:
    is_named = isinstance(kind, types.BaseNamedTuple)
    is_ours = is_named and kind.instance_class.__module__.startswith("thetastream.")
    is_nested = is_ours and any(isinstance(part, types.BaseTuple) for part in kind)
    return Reference(kind) if is_nested else kind


def _length(kind: Any) -> int:
    return 2 + 2 * int(kind.ndim) if isinstance(kind, types.Array) else sum(map(_length, kind))


def _read(context: Any, builder: Any, kind: Any, table: Any, at: int) -> Any:
    if isinstance(kind, Reference):
        return builder.gep(table, [_WORD(at)])
    if isinstance(kind, types.BaseTuple):
        parts = []
        for part in kind:
            parts.append(_read(context, builder, part, table, at))
            at += _length(part)
        return context.make_tuple(builder, kind, parts)
    words = [builder.load(builder.gep(table, [_WORD(at + i)])) for i in range(_length(kind))]
    for word in words:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    for size in words[1 : 2 + kind.ndim]:
        size.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(1 << 60)]))
    layout = context.get_value_type(kind)
    fields = (
        layout.elements[0](None),
        layout.elements[1](None),
        words[1],
        _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype))),
        builder.inttoptr(words[0], layout.elements[4]),
        cgutils.pack_array(builder, words[2 : 2 + kind.ndim], _WORD),
        cgutils.pack_array(builder, words[2 + kind.ndim :], _WORD),
    )
    return cgutils.make_anonymous_struct(builder, fields, layout)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        target = reference.target
        return _seen_as(target[target.fields.index(name)]) if name in target.fields else None


@lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, reference: Reference, table: Any, name: str) -> Any:
    parts, position = list(reference.target), reference.target.fields.index(name)
    at = sum(map(_length, parts[:position]))
    return _read(context, builder, _seen_as(parts[position]), table, at)


def table_reader(kind: Any) -> Kernel:
    """Return the compiled function from a table's address to its value, of the type ``kind``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = builder.inttoptr(arguments[0], _WORD.as_pointer())
        return _read(context, builder, signature.return_type, table, 0)

    reader: Kernel = intrinsic(lambda typing_context, address: (_seen_as(kind)(address), build))
    return reader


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
def with_shapes(typing_context: Any, state: Reference, shapes: Any) -> Any:
    """The compiled form of ``numerics.state.with_shapes``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = _read(context, builder, state.target, arguments[0], 0)
        return _reshape(context, builder, state.target, whole, arguments[1])

    return state.target(state, shapes), build
