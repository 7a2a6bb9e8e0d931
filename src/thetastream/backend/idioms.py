"""Rewrite a user's function, before its types are known, to use ``backend.substitutes``.

Only the callee and the form of the arguments are changed. The substitute then chooses by type.

- A call of a function or method that has a substitute, ``a @ b``, and an index that may be a mask.
- A list that is written out for NumPy, or for ``draws`` and ``densities``, becomes a tuple or an
  array, since its items may differ in type.
- ``int``, ``float`` and ``bool`` become NumPy's types where they are a ``dtype``.
- The keywords ``out`` and ``where`` become an assignment of the call's value.
- ``float`` takes a Boolean.
- ``with np.errstate(...)`` is dropped, since compiled code never warns.
"""

import collections.abc
import inspect
import operator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core import errors, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass

from thetastream._types import Kernel
from thetastream.backend.substitutes import SUBSTITUTES, indexing, joining, products

_PACKAGE = str(Path(__file__).parents[1])
_DTYPES = {int: np.int64, float: np.float64, bool: np.bool_}
# The function that takes a method's owner, and then the method's arguments.
_METHODS = {
    **{name: member for name, member in vars(np.random.Generator).items() if name[0] != "_"},
    **{
        name: getattr(np, name)
        for name in (
            *("all", "any", "argmax", "argmin", "argsort", "clip", "cumprod", "cumsum", "diagonal"),
            *("dot", "max", "mean", "min", "prod", "repeat", "reshape", "round", "squeeze", "std"),
            *("sum", "take", "transpose", "var"),
        )
    },
    "astype": np.ndarray.astype,
}
# Numba's functions whose lists are shapes, axes or sequences of arrays, and not arrays.
_OF_TUPLES = {
    *("broadcast_to", "dstack", "empty", "ndindex", "ones", "transpose", "zeros"),
    *("random", "standard_normal"),
}
_OF_LISTS = {"array_split", "split"}
_UNKNOWN = object()


class _Rewriter:
    def __init__(self, function: Any) -> None:
        self.function = function
        self.assignments, self.uses = collections.defaultdict(list), collections.Counter[str]()
        for block in function.blocks.values():
            for statement in block.body:
                self.uses.update(variable.name for variable in _read_by(statement))
                if isinstance(statement, ir.Assign):
                    self.assignments[statement.target.name].append(statement)

    def run(self) -> None:
        self._drop_errstate()
        for block in self.function.blocks.values():
            self.scope, statements, block.body = block.scope, block.body, []
            self.body = block.body
            for statement in statements:
                self.place = statement.loc
                self.body.append(self._rewritten(statement))
        self.function._definitions = ir_utils.build_definitions(self.function.blocks)

    def _rewritten(self, statement: Any) -> Any:
        if isinstance(statement, ir.SetItem):
            statement.index = self._index(statement.index)
            if self._may_be_mask(statement.index):
                call = self._call(
                    indexing.set_item, statement.target, statement.index, statement.value
                )
                return ir.Assign(call, self.scope.redefine("$idiom", self.place), self.place)
        e: Any = statement.value if isinstance(statement, ir.Assign) else None
        if _is(e, "getitem"):
            e.index = self._index(e.index)
            if self._may_be_mask(e.index):
                statement.value = self._call(indexing.get_item, e.value, e.index)
        elif _is(e, "binop") and e.fn is operator.matmul:
            for factor in (e.lhs, e.rhs):
                self._as_tuple(factor)
            statement.value = self._call(products.matmul, e.lhs, e.rhs)
        elif _is(e, "call"):
            statement.value = self._rewritten_call(e)
        return statement

    def _rewritten_call(self, e: Any) -> Any:
        callee, origin = self.constant(e.func), self._origin(e.func, is_private=True)
        is_method = callee is _UNKNOWN and origin is not None and _is(origin.value, "getattr")
        receiver = [origin.value.value] if is_method else []
        name = origin.value.attr if is_method else getattr(callee, "__name__", "")
        callee = _METHODS.get(name, _UNKNOWN) if is_method else callee
        is_numpys = _is_numpys(callee)
        if callee is float and len(e.args) == 1 and self.constant(e.args[0]) is _UNKNOWN:
            one = self._new(ir.Const(1, self.place))  # Numba's float takes no Boolean
            e.args = [self._new(ir.Expr.binop(operator.mul, one, e.args[0], self.place))]
        keywords = dict(e.kws)
        is_draw = is_method and hasattr(np.random.Generator, name)  # its out gives its size
        output = [keywords.pop("out")] if is_numpys and not is_draw and "out" in keywords else []
        is_ufunc = callee not in SUBSTITUTES or isinstance(callee, np.ufunc)
        if output and is_ufunc and "where" in keywords:
            output.append(keywords.pop("where"))
        count = len(receiver) + len(e.args)
        substitute = None if origin is None else _substitute(callee, count, keywords, e.vararg)

        def passed(argument: Any) -> Any:
            if substitute or (is_numpys and name in _OF_TUPLES) or _is_ours(callee):
                self._as_tuple(argument)
            elif is_numpys and name not in _OF_LISTS:
                argument = self._as_array(argument)
            return self._dtype(argument) if is_numpys else argument

        def sized(key: str, argument: Any) -> Any:
            return argument if key == "size" and self._as_tuple(argument) else passed(argument)

        e.args, e.kws = list(map(passed, e.args)), [(k, sized(k, v)) for k, v in keywords.items()]
        if substitute is not None:
            origin.value, e.args = ir.Global(name, substitute, origin.loc), receiver + e.args
        return self._call(indexing.into, output[0], self._new(e), *output[1:]) if output else e

    def _dtype(self, variable: Any) -> Any:
        value = self.constant(variable)
        is_pythons = isinstance(value, type) and value in _DTYPES
        return self._new(ir.Global("dtype", _DTYPES[value], self.place)) if is_pythons else variable

    def _as_tuple(self, variable: Any) -> bool:
        """Turn written lists that nothing else reads into tuples. Tell whether this was one."""
        origin = self._origin(variable, is_private=True)
        if origin is None or not _is(origin.value, "build_list", "build_tuple"):
            return False
        was_list = _is(origin.value, "build_list")
        origin.value = ir.Expr.build_tuple(origin.value.items, origin.loc)
        for item in origin.value.items:
            self._as_tuple(item)
        return was_list

    def _as_array(self, variable: Any) -> Any:
        is_list = self._as_tuple(variable)
        return self._new(self._call(joining.array, variable)) if is_list else variable

    def _index(self, variable: Any) -> Any:
        """Return an index whose written lists are arrays."""
        origin = self._origin(variable)
        if origin is not None and _is(origin.value, "build_list"):
            return self._as_array(variable)
        if origin is not None and _is(origin.value, "build_tuple"):
            parts = [self._index(part) for part in origin.value.items]
            if any(new is not old for new, old in zip(parts, origin.value.items)):
                return self._new(ir.Expr.build_tuple(parts, self.place))
        return variable

    def _may_be_mask(self, variable: Any, depth: int = 8) -> bool:
        """Tell whether an index may hold a mask. Those that surely do not cost nothing more."""
        if (value := self.constant(variable)) is not _UNKNOWN:
            return isinstance(value, np.ndarray)
        origin = self._origin(variable)
        e: Any = None if origin is None or not depth else origin.value
        if _is(e, "build_tuple"):
            return any(self._may_be_mask(item, depth - 1) for item in e.items)
        if _is(e, "binop") and e.fn in (operator.add, operator.sub, operator.mod, operator.mul):
            return all(self._may_be_mask(side, depth - 1) for side in (e.lhs, e.rhs))
        if _is(e, "pair_first", "iternext", "getiter"):
            return self._may_be_mask(e.value, depth - 1)
        if _is(e, "call"):
            return not any(self.constant(e.func) is f for f in (slice, range, int, len))
        return not (_is(e, "getattr") and e.attr == "t")

    def _drop_errstate(self) -> None:
        blocks = self.function.blocks.values()
        entries = [entry for block in blocks for entry in block.find_insts(ir.EnterWith)]
        calls = [self._origin(entry.contextmanager) for entry in entries]
        if calls and all(call is not None and self._is_quiet(call.value) for call in calls):
            for call in calls:
                self._origin(call.value.func).value = call.value = ir.Const(None, call.loc)
            for block in blocks:
                block.body = [
                    s for s in block.body if not isinstance(s, ir.EnterWith | ir.PopBlock)
                ]

    def _is_quiet(self, e: Any) -> bool:
        is_errstate = _is(e, "call") and self.constant(e.func) is np.errstate
        return is_errstate and all(self.constant(v) in ("ignore", "warn") for _, v in e.kws)

    def _origin(self, variable: Any, is_private: bool = False) -> Any:
        """Return the one assignment that gives a variable its value, if there is just one."""
        for _ in self.assignments:  # no chain of copies is longer
            found = self.assignments.get(variable.name, [])
            if len(found) != 1 or (is_private and self.uses[variable.name] > 1):
                return None
            if not isinstance(variable := found[0].value, ir.Var):
                return found[0]
        return None

    def constant(self, variable: Any) -> Any:
        """Return a variable's value if it is a constant, a global or a module's member."""
        value: Any = getattr(self._origin(variable), "value", None)
        if isinstance(value, ir.Global | ir.FreeVar | ir.Const):
            return value.value
        owner = self.constant(value.value) if _is(value, "getattr") else None
        if isinstance(owner, ModuleType | np.ufunc):
            return getattr(owner, value.attr, _UNKNOWN)
        return _UNKNOWN

    def _new(self, value: Any) -> Any:
        """Assign a value to a new variable, ahead of the statement in hand."""
        variable = self.scope.redefine("$idiom", self.place)
        self.body.append(ir.Assign(value, variable, self.place))
        self.assignments[variable.name].append(self.body[-1])
        return variable

    def _call(self, function: Kernel, *arguments: Any) -> Any:
        callee = self._new(ir.Global(function.__name__, function, self.place))
        return ir.Expr.call(callee, list(arguments), (), self.place)


def _is(value: Any, *kinds: str) -> bool:
    return isinstance(value, ir.Expr) and value.op in kinds


def _read_by(statement: Any) -> list[Any]:
    if not isinstance(statement, ir.Assign):
        return list(statement.list_vars())
    value = statement.value
    return [value] if isinstance(value, ir.Var) else getattr(value, "list_vars", list)()


def _is_ours(callee: Any) -> bool:
    code = getattr(getattr(callee, "py_func", None), "__code__", None)
    return code is not None and code.co_filename.startswith(_PACKAGE)


def _is_numpys(callee: Any) -> bool:
    """Tell whether a callee is NumPy's or SciPy's, or the linker's form of one of theirs."""
    module = getattr(getattr(callee, "__objclass__", callee), "__module__", None) or ""
    is_form = isinstance(callee, FunctionType) and module.startswith("thetastream.backend.linker")
    return is_form or hasattr(callee, "nin") or module.partition(".")[0] in ("numpy", "scipy")


def _substitute(callee: Any, count: int, keywords: dict[str, Any], starred: Any) -> Kernel | None:
    """Return the substitute for a call, unless Numba's own function is enough or may take more."""
    found = SUBSTITUTES.get(callee) if isinstance(callee, collections.abc.Hashable) else None
    if found is None or (count <= found.native and not keywords and starred is None):
        return None
    try:
        inspect.signature(found.function).bind_partial(*[None] * count, **keywords)
    except TypeError:
        return None
    return found.function


@register_pass(mutates_CFG=True, analysis_only=False)
class Idioms(FunctionPass):  # type: ignore[misc]
    _name = "thetastream_idioms"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state.func_ir).run()
        return True


@register_pass(mutates_CFG=False, analysis_only=True)
class KnownNames(Idioms):
    """Refuse a function that Numba lacks now. Its typing would first compile all the callees."""

    _name = "thetastream_known_names"

    def run_pass(self, state: Any) -> bool:
        reader = _Rewriter(state.func_ir)
        for block in state.func_ir.blocks.values():
            for e in block.find_exprs("getattr"):
                if isinstance(owner := reader.constant(e.value), ModuleType):
                    kind = types.Module(owner)
                    if state.typingctx.resolve_getattr(kind, e.attr) is None:
                        raise errors.UntypedAttributeError(kind, e.attr, loc=e.loc)
        return False
