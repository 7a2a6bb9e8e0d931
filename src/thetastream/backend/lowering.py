"""Shorter LLVM code for what kernels are made of: indexing, counted loops and passing arrays.

Numba writes some fifty instructions for ``a[i]`` and ninety for ``for i in range(n)``, in Python,
and leaves LLVM to throw most of them away. These are the common cases written directly, with the
same meaning. All else goes to Numba.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, lowering
from numba.core.ir import Arg, Assign
from numba.core.runtime.context import NRTContext
from numba.np.arrayobj import populate_array

from thetastream.backend.expressions import lower_expression
from thetastream.backend.machine_code import is_worth_sharing

_INDEX = cgutils.intp_t
_MEMINFO, _DATA, _SHAPE, _STRIDES = 0, 4, 5, 6  # the fields of an array
_RANGE, _RANGE_ITERATOR = types.range_state64_type, types.range_iter64_type
_ROLLED = ["llvm.loop.unroll.runtime.disable"]  # unless its length is known
_SHORT_LOOP = (["llvm.loop.isvectorized", cgutils.int32_t(1)], _ROLLED)
# More copies of a loop that waits for memory would take longer to compile, and gain nothing.
_ONE_COPY = (["llvm.loop.interleave.count", cgutils.int32_t(1)], ["llvm.loop.unroll.disable"])


class _AccessGroup(ir.MDValue):  # type: ignore[misc]
    __eq__, __hash__ = object.__eq__, object.__hash__  # not by its contents, which are none

    def descr(self, buf: list[str]) -> None:
        buf.append("distinct !{}\n")


class _Builder(ir.IRBuilder):  # type: ignore[misc]
    short_loops = False
    hints: tuple[Any, ...] = ()

    def plain_loop(self) -> Any:
        """Keep the loops that are written meanwhile from being vectorised or unrolled."""
        return self._hinting((_SHORT_LOOP[0], *_ONE_COPY), lambda access: access)

    def independent_loop(self) -> Any:
        """Give the function that marks loads and stores as independent between iterations."""
        group = _AccessGroup(self.module, [], str(len(self.module.metadata)))

        def mark(access: Any) -> Any:
            access.set_metadata("llvm.access.group", group)
            return access

        return self._hinting((["llvm.loop.parallel_accesses", group], *_ONE_COPY), mark)

    @contextlib.contextmanager
    def _hinting(self, hints: tuple[Any, ...], mark: Any) -> Iterator[Any]:
        before, self.hints = self.hints, hints
        yield mark
        self.hints = before

    def branch(self, target: Any) -> Any:
        is_loop = target.is_terminated
        jump = super().branch(target)
        if is_loop and (hints := _SHORT_LOOP if self.short_loops else self.hints):
            # LLVM wants a loop's hints in a node that starts with itself.
            node = ir.MDValue(self.module, [], str(len(self.module.metadata)))
            node.operands = (node, *map(self.module.add_metadata, hints))
            jump.set_metadata("llvm.loop", node)
        return jump

    def extract_value(self, agg: Any, idx: Any, name: str = "") -> Any:
        """Return a member of a structure; one that was just put there needs no instruction."""
        path = list(idx) if isinstance(idx, tuple | list) else [idx]
        while path and isinstance(agg, ir.InsertValue) and len(agg.indices) == 1:
            if agg.indices[0] == path[0]:
                agg, path = agg.value, path[1:]
            else:
                agg = agg.aggregate
        return super().extract_value(agg, path, name) if path else agg


@functools.cache
def _owners(kind: Any) -> tuple[tuple[int, ...], ...] | None:
    """Return where a value's counted references are, or None if the type is not a simple one."""
    if type(kind) is types.Array:
        return ((_MEMINFO,),)
    if isinstance(kind, types.BaseTuple):
        parts = [_owners(part) for part in kind]
        if None in parts:
            return None
        return tuple((i, *path) for i, paths in enumerate(parts) for path in paths or ())
    plain = types.Number | types.Boolean | types.RangeType | types.RangeIteratorType
    return () if isinstance(kind, plain) else None


class Counting(NRTContext):  # type: ignore[misc]
    """Count references without first taking the whole value apart."""

    def get_meminfos(self, builder: Any, ty: Any, val: Any) -> Any:
        paths = _owners(ty)
        if paths is None:
            return super().get_meminfos(builder, ty, val)
        return [(ty, builder.extract_value(val, path)) for path in paths]


def _packed(builder: Any, kind: Any, *members: Any) -> Any:
    value = ir.Constant(kind, ir.Undefined)
    for i, member in enumerate(members):
        value = builder.insert_value(value, member, i)
    return value


class Lower(lowering.Lower):  # type: ignore[misc]
    builder: Any

    def setup_function(self, fndesc: Any) -> None:
        kinds = (fndesc.restype, *fndesc.argtypes)
        operations = {e.op for block in self.blocks.values() for e in block.find_exprs()}
        does_work = operations & {"call", "arrayexpr"}  # and does not just index, as in a loop
        if (symbol := self.metadata.get("symbol")) and does_work and is_worth_sharing(kinds):
            fndesc.mangled_name, self.library.shared = symbol, fndesc
        super().setup_function(fndesc)
        self.builder.__class__ = _Builder
        scope = self.func_ir.func_id.func.__globals__
        self.builder.short_loops = scope.get("__short_loops__")
        if str(fndesc.modname).startswith("thetastream.backend.substitutes"):
            self.builder.hints = (_ROLLED,)  # their loops are vectorised, but for a remainder
        self.library.is_hot = scope.get("__hot_loop__", False)

    def post_lower(self) -> None:
        super().post_lower()
        # Where the processor has them, LLVM otherwise leaves its widest registers unused.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')
        if "alwaysinline" not in self.function.attributes:
            size = sum(len(block.instructions) for block in self.function.blocks)
            self.library.sizes[self.function.name] = size

    @functools.cached_property
    def _borrowed(self) -> set[str]:
        """The arguments that are never rebound. The caller holds them, so they need no count."""
        if self.func_ir.func_id.is_generator:
            return set()
        assignments = [s for block in self.blocks.values() for s in block.find_insts(Assign)]
        rebound = {s.target.name for s in assignments if not isinstance(s.value, Arg)}
        return {
            name
            for name in {s.target.name for s in assignments} - rebound
            if self.typeof(name) == self.fndesc.typemap.get(f"arg.{name}")
            and _owners(self.typeof(name))
        }

    def lower_assign(self, ty: Any, inst: Any) -> Any:
        if inst.target.name in self._borrowed:
            return self.fnargs[inst.value.index]
        return super().lower_assign(ty, inst)

    def delvar(self, name: str) -> None:
        if name not in self._borrowed and _owners(self.typeof(name)) != ():
            super().delvar(name)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        # A shortcut gives None for a case that it does not cover.
        shortcut = getattr(self, f"_short_{expr.op}", None)
        value = None if shortcut is None else shortcut(resty, expr)
        return super().lower_expr(resty, expr) if value is None else value

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        pointer = self._element(value, index)
        if pointer is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        dtype = self.typeof(value.name).dtype
        return self.context.cast(self.builder, self.builder.load(pointer), dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        is_number = isinstance(self.typeof(value_var.name), types.Number)
        pointer = self._element(target_var, index_var) if is_number else None
        if pointer is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        dtype = self.typeof(target_var.name).dtype
        return self.builder.store(self._read(value_var, dtype), pointer)

    def _read(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _element(self, array_var: Any, index_var: Any) -> Any:
        """Return the address of one number in an array, or None for any other indexing."""
        builder = self.builder
        kind, index_kind = self.typeof(array_var.name), self.typeof(index_var.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if not (
            type(kind) is types.Array
            and kind.dtype in (types.float64, types.int64)
            and kind.aligned
            and len(kinds) == kind.ndim > 0
            and all(isinstance(k, types.Integer) and k.bitwidth == _INDEX.width for k in kinds)
        ):
            return None
        array, index = self.loadvar(array_var.name), self.loadvar(index_var.name)
        data, offset = builder.extract_value(array, _DATA), None
        for axis, axis_kind in enumerate(kinds):
            i = builder.extract_value(index, axis) if is_tuple else index
            size = builder.extract_value(array, (_SHAPE, axis))
            if axis_kind.signed and getattr(axis_kind, "literal_value", -1) < 0:
                i = builder.select(builder.icmp_signed("<", i, _INDEX(0)), builder.add(i, size), i)
            if self.context.enable_boundscheck:
                with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", i, size)):
                    self.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
            if kind.layout == "C":
                offset = i if offset is None else builder.add(builder.mul(offset, size), i)
            else:
                i = builder.mul(i, builder.extract_value(array, (_STRIDES, axis)))
                offset = i if offset is None else builder.add(offset, i)
        if kind.layout == "C":
            return builder.gep(data, [offset])
        start = builder.bitcast(data, cgutils.voidptr_t)
        return builder.bitcast(builder.gep(start, [offset]), data.type)

    def _short_arrayexpr(self, resty: Any, expr: Any) -> Any:
        return lower_expression(self, resty, expr)

    def _short_getattr(self, resty: Any, expr: Any) -> Any:
        kind = self.typeof(expr.value.name)
        if expr.attr == "shape" and type(kind) is types.Array and kind.ndim:
            shape = self.builder.extract_value(self.loadvar(expr.value.name), _SHAPE)
            return self.context.cast(
                self.builder, shape, types.UniTuple(types.intp, kind.ndim), resty
            )
        return None

    def _short_call(self, resty: Any, expr: Any) -> Any:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        if expr.kws or expr.vararg:
            return None
        if function is len and type(self.typeof(expr.args[0].name)) is types.Array:
            size = self.builder.extract_value(self.loadvar(expr.args[0].name), (_SHAPE, 0))
            return self.context.cast(self.builder, size, types.intp, resty)
        if function in ("array.ravel", "array.reshape"):
            return self._reshaped(resty, expr)
        if function is range and resty == _RANGE and len(expr.args) < 3:
            ends = [_INDEX(0), *(self._read(end, types.int64) for end in expr.args)][-2:]
            return _packed(self.builder, self.context.get_value_type(resty), *ends, _INDEX(1))
        return None

    def _reshaped(self, resty: Any, expr: Any) -> Any:
        """Return the view that ``ravel`` or ``reshape`` gives of a contiguous array."""
        builder, kind = self.builder, self.typeof(expr.func.name).this
        if not (type(kind) is types.Array and kind.layout == resty.layout == "C" and resty.ndim):
            return None
        source = self.context.make_array(kind)(self.context, builder, self.loadvar(expr.func.name))
        if len(expr.args) == 1 and isinstance(self.typeof(expr.args[0].name), types.BaseTuple):
            given = self._read(expr.args[0], types.UniTuple(types.intp, resty.ndim))
            shape = cgutils.unpack_tuple(builder, given, resty.ndim)
        else:
            shape = [self._read(length, types.intp) for length in expr.args]
        shape = self._filled_in(shape, source.nitems) if expr.args else [source.nitems]
        strides = [source.itemsize]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        view = self.context.make_array(resty)(self.context, builder)
        fields = {name: getattr(source, name) for name in ("data", "itemsize", "meminfo", "parent")}
        populate_array(view, shape=shape, strides=strides, **fields)
        self.incref(resty, value := view._getvalue())
        return value

    def _filled_in(self, shape: list[Any], size: Any) -> list[Any]:
        """Return a shape with its one unknown length found, if it then has ``size`` elements."""
        builder, known, n_unknown = self.builder, _INDEX(1), _INDEX(0)
        unknown = [builder.icmp_signed("<", length, _INDEX(0)) for length in shape]
        for length, is_unknown in zip(shape, unknown):
            known = builder.mul(known, builder.select(is_unknown, _INDEX(1), length))
            n_unknown = builder.add(n_unknown, builder.zext(is_unknown, _INDEX))
        is_empty = builder.icmp_signed("==", known, _INDEX(0))
        rest = builder.udiv(size, builder.select(is_empty, _INDEX(1), known))
        shape = [builder.select(flag, rest, length) for flag, length in zip(unknown, shape)]
        is_wrong = builder.or_(
            builder.icmp_signed(">", n_unknown, _INDEX(1)),
            builder.icmp_signed("!=", functools.reduce(builder.mul, shape, _INDEX(1)), size),
        )
        with cgutils.if_unlikely(builder, is_wrong):
            message = "The new shape does not have the size of the array."
            self.call_conv.return_user_exc(builder, ValueError, (message,))
        return shape

    def _short_getiter(self, resty: Any, expr: Any) -> Any:
        if self.typeof(expr.value.name) != _RANGE or resty != _RANGE_ITERATOR:
            return None
        builder, bounds = self.builder, self.loadvar(expr.value.name)
        start, stop, step = (builder.extract_value(bounds, i) for i in range(3))
        if step != _INDEX(1):
            return None
        position, left = cgutils.alloca_once(builder, _INDEX), cgutils.alloca_once(builder, _INDEX)
        builder.store(start, position)
        is_empty = builder.icmp_signed("<", stop, start)
        builder.store(builder.select(is_empty, _INDEX(0), builder.sub(stop, start)), left)
        return _packed(builder, self.context.get_value_type(resty), position, stop, step, left)

    def _short_iternext(self, resty: Any, expr: Any) -> Any:
        if self.typeof(expr.value.name) != _RANGE_ITERATOR:
            return None
        builder, iterator = self.builder, self.loadvar(expr.value.name)
        position, step, left = (builder.extract_value(iterator, i) for i in (0, 2, 3))
        i, count = builder.load(position), builder.load(left)
        builder.store(builder.add(i, step, flags=["nsw"]), position)
        builder.store(builder.sub(count, _INDEX(1), flags=["nsw"]), left)
        is_valid = builder.icmp_signed(">", count, _INDEX(0))
        return _packed(builder, self.context.get_value_type(resty), i, is_valid)

    def _short_pair_first(self, resty: Any, expr: Any, member: int = 0) -> Any:
        if self.typeof(expr.value.name).first_type != types.int64:
            return None
        return self.builder.extract_value(self.loadvar(expr.value.name), member)

    def _short_pair_second(self, resty: Any, expr: Any) -> Any:
        return self._short_pair_first(resty, expr, 1)
