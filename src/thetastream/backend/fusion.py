"""Make ``a += b * c`` and ``a[0] = b * c`` one loop each, with no array in between.

Numba would evaluate the right-hand side into a new array, and then run a general loop that does
not vectorise and takes seconds to compile. This pass gives such a statement to
``backend.expressions``, as an array expression with an ``out``. Nor is the matrix made in
``np.array([a, b]) * c``.
"""

import collections
import operator
from typing import Any

from numba import types
from numba.core import ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing.npydecl import supported_array_operators

from thetastream.backend.expressions import covers, is_stack
from thetastream.backend.forms import STACKING

_BASIC_INDEX = types.Integer | types.SliceType | types.EllipsisType
_READING = ("arrayexpr", "binop", "unary", "build_tuple", "getattr", "getitem", "static_getitem")


def fuses_update(function: Any, target: Any, value: Any) -> bool:
    """Tell whether this pass takes an in-place operator. Its operands may then overlap."""
    return (
        function in supported_array_operators
        and function is not operator.pow
        and covers(target, [value], None)
        and (target.dtype, target.mutable) == (types.float64, True)
    )


class _Fuser:
    def __init__(self, state: Any) -> None:
        self.state, self.typemap = state, state.typemap
        statements = (s for block in state.func_ir.blocks.values() for s in block.body)
        self.mentions = collections.Counter(v.name for s in statements for v in s.list_vars())

    def run(self, block: Any) -> None:
        statements, block.body = block.body, []
        self.body = block.body
        for statement in statements:
            if isinstance(statement, ir.SetItem | ir.StaticSetItem):
                statement = self._store(statement, block.scope) or statement
            elif _operation(statement) == "inplace_binop":
                statement.value = self._update(statement.value) or statement.value
            elif _operation(statement) == "arrayexpr":
                self._unstack(statement.value, self.typemap[statement.target.name])
            self.body.append(statement)

    def _unstack(self, e: Any, kind: Any) -> None:
        """Let an expression read the vectors of ``np.array([a, b])`` where they are."""
        operands = [self.typemap[variable.name] for variable in e.list_vars()]
        if not covers(kind, operands, e.expr) or kind.layout != "C":
            return

        def unstacked(node: Any) -> Any:
            if isinstance(node, tuple):
                return node[0], list(map(unstacked, node[1]))
            position = self._movable(node) if isinstance(node, ir.Var) else None
            if position is not None and self._stacks(self.body[position]):
                return self.body.pop(position).value.args[0]
            return node

        e.expr = unstacked(e.expr)

    def _stacks(self, statement: Any) -> bool:
        if _operation(statement) != "call" or len((e := statement.value).args) != 1 or e.kws:
            return False
        function = getattr(self.typemap[e.func.name], "typing_key", None)
        return function in STACKING and is_stack(self.typemap[e.args[0].name])

    def _update(self, e: Any) -> Any:
        kind = self.typemap[e.lhs.name]
        if fuses_update(e.immutable_fn, kind, self.typemap[e.rhs.name]):
            tree = (e.immutable_fn, [e.lhs, self._taken(e.rhs, kind)])
            return ir.Expr("arrayexpr", e.loc, expr=tree, ty=kind, out=e.lhs)
        return None

    def _store(self, statement: Any, scope: Any) -> Any:
        index = statement.index_var if isinstance(statement, ir.StaticSetItem) else statement.index
        if index is None:
            return None
        owner, at = self.typemap[statement.target.name], self.typemap[index.name]
        parts = at if isinstance(at, types.BaseTuple) else [at]
        is_writable = type(owner) is types.Array and owner.mutable
        if not (is_writable and all(isinstance(part, _BASIC_INDEX) for part in parts)):
            return None
        reading = self.state.typingctx.resolve_function_type(operator.getitem, (owner, at), {})
        kind = getattr(reading, "return_type", None)
        if reading is None or not covers(kind, [self.typemap[statement.value.name]], None):
            return None
        tree, kind = self._taken(statement.value, kind), reading.return_type.copy(layout="A")
        place = statement.loc
        view, written = (scope.redefine("$fused", place) for _ in range(2))
        self.typemap[view.name] = self.typemap[written.name] = kind
        if at == types.ellipsis:  # Numba can only store through that
            view = statement.target
        else:
            item = ir.Expr.getitem(statement.target, index, place)
            self.state.calltypes[item] = reading
            self.body.append(ir.Assign(item, view, place))
        return ir.Assign(ir.Expr("arrayexpr", place, expr=tree, ty=kind, out=view), written, place)

    def _taken(self, variable: Any, target: Any) -> Any:
        """Remove the expression that makes a temporary array and return it; else the variable."""
        kind, position = self.typemap[variable.name], self._movable(variable)
        if position is None or _operation(self.body[position]) != "arrayexpr":
            return variable
        e = self.body[position].value
        if "out" in e._kws:
            return variable
        # A vector would be evaluated again for each row. A mask must first be cut down to bits.
        is_alike = kind.ndim == target.ndim and kind.dtype != types.boolean
        if is_alike and covers(kind, (self.typemap[v.name] for v in e.list_vars()), e.expr):
            return self.body.pop(position).value.expr
        return variable

    def _movable(self, variable: Any) -> int | None:
        """Return the place of the statement that sets a variable, if it could as well come now."""
        rebound = set[str]()
        for position in reversed(range(len(self.body) * (self.mentions[variable.name] == 2))):
            statement = self.body[position]
            if isinstance(statement, ir.Assign) and statement.target.name == variable.name:
                is_stale = any(operand.name in rebound for operand in statement.list_vars())
                return None if is_stale else position
            if not self._only_reads(statement):
                break
            rebound.add(statement.target.name)
        return None

    def _only_reads(self, statement: Any) -> bool:
        if not isinstance(statement, ir.Assign):
            return False
        if (operation := _operation(statement)) == "call":
            return getattr(self.typemap[statement.value.func.name], "typing_key", None) is slice
        return operation is None or (operation in _READING and "out" not in statement.value._kws)


def _operation(statement: Any) -> str | None:
    is_expression = isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr)
    return statement.value.op if is_expression else None


@register_pass(mutates_CFG=False, analysis_only=False)
class Fusion(FunctionPass):  # type: ignore[misc]
    _name = "thetastream_fusion"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        if state.targetctx.error_model.raise_on_fp_zero_division:
            return False
        fuser = _Fuser(state)
        for block in state.func_ir.blocks.values():
            fuser.run(block)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True
