"""Array expressions over vectors and matrices, as loops that vectorise.

Numba's loop asks of each element whether an operand is broadcast, which keeps it from vectorising
once there are two arrays, and it compiles every expression as a function of its own. This asks
once, before the loop, and applies Numba's scalar operations in place. An expression to which
``backend.fusion`` has given an ``out`` is written straight into that array.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils, ir
from numba.np.arrayobj import _empty_nd_impl

_INDEX = cgutils.intp_t


class _Grid(NamedTuple):
    """An array as rows and columns. Steps are in bytes, and zero along an axis of length one."""

    address: Any
    shape: tuple[Any, Any]
    steps: tuple[Any, Any]
    dtype: Any
    itemsize: Any
    rows: Any = None  # for a tuple of vectors, a table of each one's address and step


def covers(result: Any, operands: Iterable[Any], tree: Any) -> bool:
    """Tell whether ``lower_expression`` can give an array of this type, from operands of those."""
    return (
        _is_grid(result)
        and not _has_other_power(tree)
        and all(
            isinstance(kind, types.Number | types.Boolean)
            or (_is_grid(kind) and kind.ndim <= result.ndim)
            or is_stack(kind)
            for kind in operands
        )
    )


def is_stack(kind: Any) -> bool:
    """Tell whether a type is a tuple of real vectors, which can stand for the matrix of them."""
    is_tuple = isinstance(kind, types.BaseTuple) and len(kind) > 1
    return is_tuple and all(_is_grid(k) and (k.ndim, k.dtype) == (1, types.float64) for k in kind)


def _is_grid(kind: Any) -> bool:
    is_plain = type(kind) is types.Array and kind.aligned and kind.ndim in (1, 2)
    return is_plain and kind.dtype in (types.float64, types.int64, types.boolean)


def lower_expression(lower: Any, result_type: Any, expression: Any) -> Any:
    """Return an expression's value, or None if it is left to Numba."""
    kinds = {variable.name: lower.typeof(variable.name) for variable in expression.list_vars()}
    out = expression._kws.get("out")
    if out is None and not (
        covers(result_type, kinds.values(), expression.expr)
        and result_type.layout == "C"
        and not lower.context.error_model.raise_on_fp_zero_division
    ):
        return None
    loops = _Loops(lower, kinds, expression.expr)
    if out is None:
        return loops.into_new(result_type)
    loops.into(out.name)
    lower.incref(kinds[out.name], loops.values[out.name])
    return lower.context.cast(lower.builder, loops.values[out.name], kinds[out.name], result_type)


class _Loops:
    """The writer of one expression's code."""

    def __init__(self, lower: Any, kinds: dict[str, Any], tree: Any) -> None:
        self.context, self.builder = lower.context, lower.builder
        self.kinds, self.tree = kinds, tree
        self.values = {name: lower.loadvar(name) for name in kinds}
        self.grids = {
            name: self._grid(kind, self.values[name])
            for name, kind in kinds.items()
            if _is_grid(kind)
        }
        self.arrays = {name: [grid] for name, grid in self.grids.items()}
        for name, kind in kinds.items():
            if is_stack(kind):
                values = cgutils.unpack_tuple(self.builder, self.values[name], len(kind))
                self.arrays[name] = list(map(self._grid, kind, values))
                self.grids[name] = self._stack(self.arrays[name])

    def into_new(self, kind: Any) -> Any:
        """Evaluate into a new array, and return it."""

        def longer(a: Any, b: Any) -> Any:
            return self.builder.select(self._is(a, _INDEX(1)), b, a)

        lengths = zip(*(grid.shape for grid in self.grids.values()))
        rows, columns = (functools.reduce(longer, along) for along in lengths)
        shape = [rows, columns][-kind.ndim :]
        if len(self.grids) > 1:
            self._check_shapes(shape)
        out = _empty_nd_impl(self.context, self.builder, kind, shape)._getvalue()
        self._evaluate_into(self._grid(kind, out))
        return out

    def into(self, name: str) -> None:
        """Evaluate into one of the arrays; through a copy, if another view of it is being read."""
        builder, target = self.builder, self.grids[name]
        self._check_shapes(list(target.shape))
        others = [grid for key, grids in self.arrays.items() if key != name for grid in grids]
        if not others:
            return self._evaluate_into(target)
        if isinstance(self.tree, ir.Var):  # as in the store that ends ``x[0] += 1``
            rows = builder.select(self._coincide(others[0], target), _INDEX(0), target.shape[0])
            target = target._replace(shape=(rows, target.shape[1]))
        clashes = functools.reduce(builder.or_, (self._clash(grid, target) for grid in others))
        kind, before = types.Array(target.dtype, 2, "C"), builder.block
        with cgutils.if_unlikely(builder, clashes):
            allocated = _empty_nd_impl(self.context, builder, kind, target.shape)._getvalue()
            after = builder.block
        copy = builder.phi(allocated.type)
        copy.add_incoming(allocated, after)
        copy.add_incoming(allocated.type(None), before)
        spare = self._grid(kind, copy)
        choose = functools.partial(builder.select, clashes)
        row_step, column_step = map(choose, spare.steps, target.steps)
        address = choose(spare.address, target.address)
        self._evaluate_into(target._replace(address=address, steps=(row_step, column_step)))
        with cgutils.if_unlikely(builder, clashes):
            self._fill(target, [spare], lambda value: value)
            self.context.nrt.decref(builder, kind, copy)

    def _grid(self, kind: Any, value: Any) -> _Grid:
        builder = self.builder
        fields = self.context.data_model_manager[kind].get_field_position
        data, lengths, strides = (
            builder.extract_value(value, fields(name)) for name in ("data", "shape", "strides")
        )
        size = _INDEX(1 if kind.dtype == types.boolean else 8)
        shape = [builder.extract_value(lengths, axis) for axis in range(kind.ndim)]
        if kind.layout == "C":
            steps = [builder.mul(shape[1], size), size] if kind.ndim == 2 else [size]
        else:
            steps = [builder.extract_value(strides, axis) for axis in range(kind.ndim)]
        steps = [builder.select(self._is(n, _INDEX(1)), _INDEX(0), s) for n, s in zip(shape, steps)]
        if kind.ndim == 1:
            shape, steps = [_INDEX(1), *shape], [_INDEX(0), *steps]
        address = builder.bitcast(data, cgutils.voidptr_t)
        return _Grid(address, (shape[0], shape[1]), (steps[0], steps[1]), kind.dtype, size)

    def _stack(self, vectors: list[_Grid]) -> _Grid:
        builder, first = self.builder, vectors[0]
        are_alike = self._all(self._is(vector.shape[1], first.shape[1]) for vector in vectors)
        self._require(are_alike, "The arrays that are stacked must have the same shape.")
        words = [w for v in vectors for w in (builder.ptrtoint(v.address, _INDEX), v.steps[1])]
        rows = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        return first._replace(shape=(_INDEX(len(vectors)), first.shape[1]), rows=rows)

    def _row(self, grid: _Grid, i: Any) -> tuple[Any, Any]:
        """Return the address of a row, and the step along it."""
        builder = self.builder
        if grid.rows is None:
            return builder.gep(grid.address, [builder.mul(i, grid.steps[0])]), grid.steps[1]
        at = builder.add(i, i)
        address, step = (
            builder.load(builder.gep(grid.rows, [_INDEX(0), builder.add(at, _INDEX(j))]))
            for j in range(2)
        )
        return builder.inttoptr(address, cgutils.voidptr_t), step

    def _is(self, a: Any, b: Any) -> Any:
        return self.builder.icmp_signed("==", a, b)

    def _all(self, conditions: Iterable[Any]) -> Any:
        return functools.reduce(self.builder.and_, conditions)

    def _check_shapes(self, shape: list[Any]) -> None:
        fits = self._all(
            self.builder.or_(self._is(length, wanted), self._is(length, _INDEX(1)))
            for name, grid in self.grids.items()
            for length, wanted in zip(
                grid.shape[::-1][: getattr(self.kinds[name], "ndim", 2)], shape[::-1]
            )
        )
        self._require(fits, "Arrays of different shapes could not be broadcast together.")

    def _require(self, condition: Any, message: str) -> None:
        with cgutils.if_unlikely(self.builder, self.builder.not_(condition)):
            self.context.call_conv.return_user_exc(self.builder, ValueError, (message,))

    def _coincide(self, a: _Grid, b: _Grid) -> Any:
        """Write the test of whether two arrays have each element in the same place."""
        if a.dtype != b.dtype:
            return cgutils.false_bit
        return self._all(map(self._is, (a.address, *a.steps), (b.address, *b.steps)))

    def _clash(self, a: _Grid, b: _Grid) -> Any:
        """Write the test of whether two arrays may share memory, other than by coinciding."""
        builder, (start, stop), (low, high) = self.builder, self._extent(a), self._extent(b)
        overlap = builder.icmp_unsigned("<", start, high), builder.icmp_unsigned("<", low, stop)
        return self._all([*overlap, builder.not_(self._coincide(a, b))])

    def _extent(self, grid: _Grid) -> tuple[Any, Any]:
        builder = self.builder
        low = high = builder.ptrtoint(grid.address, _INDEX)
        for length, step in zip(grid.shape, grid.steps):
            span = builder.mul(builder.sub(length, _INDEX(1)), step)
            is_backward = builder.icmp_signed("<", span, _INDEX(0))
            low = builder.add(low, builder.select(is_backward, span, _INDEX(0)))
            high = builder.add(high, builder.select(is_backward, _INDEX(0), span))
        return low, builder.add(high, grid.itemsize)

    def _evaluate_into(self, target: _Grid) -> None:
        def element(*values: Any) -> Any:
            leaves = {name: (self.values[name], kind) for name, kind in self.kinds.items()}
            leaves |= {name: (v, grid.dtype) for v, (name, grid) in zip(values, self.grids.items())}
            value, kind = _evaluate(self.context, self.builder, self.tree, leaves)
            return self.context.cast(self.builder, value, kind, target.dtype)

        if self.builder.short_loops:
            return self._fill(target, self.grids.values(), element)
        grids = (target, *(grid for grids in self.arrays.values() for grid in grids))
        is_dense = self._all(self._is(grid.steps[1], grid.itemsize) for grid in grids)
        with self.builder.if_else(is_dense, likely=True) as (dense, other):
            with dense:
                self._fill(target, self.grids.values(), element, is_dense=True)
            with other:
                self._fill(target, self.grids.values(), element)

    def _fill(
        self,
        target: _Grid,
        sources: Collection[_Grid],
        element: Callable[..., Any],
        is_dense: bool = False,
    ) -> None:
        """Write the loops that store ``element`` of the sources' values in each place."""
        builder, models = self.builder, self.context.data_model_manager

        def place(grid: _Grid) -> Any:
            start, step = starts[id(grid)]
            pointer = models[grid.dtype].get_data_type().as_pointer()
            if is_dense:
                return builder.gep(builder.bitcast(start, pointer), [column.index], inbounds=True)
            offset = builder.mul(column.index, step)
            return builder.bitcast(builder.gep(start, [offset]), pointer)

        def read(grid: _Grid) -> Any:
            return models[grid.dtype].from_data(builder, independent(builder.load(place(grid))))

        with builder.plain_loop(), cgutils.for_range(builder, target.shape[0]) as row:
            starts = {id(grid): self._row(grid, row.index) for grid in (target, *sources)}
            hints = builder.independent_loop() if is_dense else builder.plain_loop()
            with hints as independent, cgutils.for_range(builder, target.shape[1]) as column:
                value = models[target.dtype].as_data(builder, element(*map(read, sources)))
                independent(builder.store(value, place(target)))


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
