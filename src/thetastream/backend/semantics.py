"""Rewrite a user's function wherever Numba would compute something else than NumPy does.

The pass infers the types, rewrites the statements below, and infers them again.

- An in-place operator, or a ufunc with an output, first copies an input that overlaps the output.
- A sum of masks or of small integers is stored in its own type, and not carried on as an int64.
- ``+`` and ``*`` of NumPy's Boolean scalars are "or" and "and"; ``~`` of Python's is an integer.
- A power of Python integers may be a fraction, or exceed 64 bits. Zero to a negative one is inf.
- ``np.floor_divide`` rounds as ``//`` does, and ``np.fmod`` takes negative integers.

A real power of an array is also given a form that vectorises.
"""

import operator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import errors, ir, ir_utils, typed_passes
from numba.core.compiler_machinery import register_pass

from thetastream._types import Array, Kernel, Numeric
from thetastream.backend.fusion import fuses_update
from thetastream.backend.pipeline import PartCompiler
from thetastream.backend.rewriting import Rewriting

_part = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=PartCompiler
)


@_part  # type: ignore[untyped-decorator]
def _extent(a: Array) -> tuple[Any, Any]:
    low = high = np.intp(a.ctypes.data)
    for axis in range(a.ndim):
        span = (a.shape[axis] - 1) * a.strides[axis]
        low, high = low + min(span, 0), high + max(span, 0)
    return low, high + a.itemsize


@_part  # type: ignore[untyped-decorator]
def _apart(source: Array, target: Array) -> Array:
    (start, stop), (low, high) = _extent(source), _extent(target)
    return source.copy() if start < high and low < stop else source


@_part  # type: ignore[untyped-decorator]
def _real_power(base: int, exponent: int) -> Any:
    return float(base) ** float(exponent)


@_part  # type: ignore[untyped-decorator]
def _whole_power(base: int, exponent: int) -> Any:
    if exponent < 0 or abs(_real_power(base, exponent)) >= 2.0**63:
        raise ValueError("This power of integers is no 64-bit integer. Make its base a float.")
    return base**exponent


@_part  # type: ignore[untyped-decorator]
def _fmod(a: Numeric, b: Numeric) -> Numeric:
    return np.sign(a) * np.fmod(np.abs(a), np.abs(b))


_LOGICAL = {operator.add: operator.or_, operator.mul: operator.and_}
_WRAPPING = (operator.add, operator.sub, operator.mul, operator.pow, operator.neg, operator.lshift)
_COUNTS = ("t", "shape", "size", "ndim")  # the attributes that are Python's integers
_KEEPING = (abs, enumerate, max, min, pow, sum, zip)  # the built-ins that pass NumPy's scalars on


def _operator(value: Any) -> Any:
    """Return an expression's operator, with ``+`` for ``+=``; None for any other value."""
    kind = getattr(value, "op", None)
    if kind == "inplace_binop":
        return value.immutable_fn
    return value.fn if kind in ("binop", "unary") else None


class _Rewriter:
    """One round of rewriting. Each rule tells whether it changed the assignment."""

    def __init__(self, state: Any, done: set[int]) -> None:
        self.function, self.typemap, self.done = state.func_ir, state.typemap, done
        self.gives_integer = isinstance(state.return_type, types.Integer)

    def run(self) -> bool:
        """Rewrite the whole function, and tell whether anything changed."""
        before = len(self.done)
        rules = (self._overlap, self._narrow, self._booleans, self._power, self._replaced)
        for block in self.function.blocks.values():
            self.scope, statements, block.body = block.scope, block.body, []
            self.body = block.body
            for statement in statements:
                is_expression = isinstance(getattr(statement, "value", None), ir.Expr)
                if is_expression and id(statement) not in self.done:
                    self.place = statement.loc
                    if any(rule(statement, statement.value) for rule in rules):
                        self.done.add(id(statement))
                self.body.append(statement)
        self.function._definitions = ir_utils.build_definitions(self.function.blocks)
        return len(self.done) > before

    def _overlap(self, statement: Any, e: Any) -> bool:
        if e.op == "inplace_binop" and self._may_overlap(e.rhs, e.lhs):
            if fuses_update(e.immutable_fn, self._type(e.lhs), self._type(e.rhs)):
                return False
            e.rhs = self._new(self._call(_apart, e.rhs, e.lhs))
            return True
        if isinstance(ufunc := self._called(e), np.ufunc) and len(e.args) == ufunc.nin + 1:
            *inputs, out = e.args
            e.args = [
                self._new(self._call(_apart, a, out))
                if a.name != out.name and self._may_overlap(a, out)
                else a
                for a in inputs
            ] + [out]
            return True
        return False

    def _may_overlap(self, source: Any, target: Any) -> bool:
        is_fresh = all(
            getattr(value, "op", None) in ("binop", "unary") for value in self._values(source)
        )
        return not is_fresh and all(getattr(self._type(a), "ndim", 0) for a in (source, target))

    def _narrow(self, statement: Any, e: Any) -> bool:
        kind = self._type(statement.target)
        if (
            e.op in ("binop", "unary")
            and e.fn in (*_WRAPPING, operator.invert)
            and isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Boolean | types.Integer)
            and kind.dtype != types.int64
            and (e.fn, kind.dtype) != (operator.invert, types.boolean)
        ):
            statement.value = self._new(e)  # Numba fuses no expression across a copy
            return True
        return False

    def _booleans(self, statement: Any, e: Any) -> bool:
        if _operator(e) is None or not self._are(types.Boolean, *e.list_vars()):
            return False
        function = _operator(e)
        is_numpys = any(self._is_numpys(operand, set()) for operand in e.list_vars())
        if function in _LOGICAL and is_numpys:
            statement.value = ir.Expr.binop(_LOGICAL[function], e.lhs, e.rhs, self.place)
        elif function is operator.invert and not is_numpys:
            e.value = self._new(self._call(int, e.value))
        else:
            return False
        return True

    def _is_numpys(self, variable: Any, seen: set[str]) -> bool:
        """Tell whether a number would be one of NumPy's scalars, and not one of Python's."""
        if isinstance(self._type(variable), types.Array):
            return True
        if variable.name in seen:
            return False
        seen.add(variable.name)
        return any(self._gives_numpys(value, variable, seen) for value in self._values(variable))

    def _gives_numpys(self, value: Any, variable: Any, seen: set[str]) -> bool:
        if isinstance(value, ir.Var):
            return self._is_numpys(value, seen)
        if isinstance(value, ir.Arg):  # a helper's integers are mostly step.t and sizes
            return not self._are(types.Integer, variable)
        if not isinstance(value, ir.Expr):
            return isinstance(getattr(value, "value", None), np.generic)
        if value.op == "getattr":
            return not (value.attr in _COUNTS or self._are(types.Module, value.value))
        if value.op == "call" and (function := self._called(value)) not in _KEEPING:
            return getattr(function, "__module__", None) not in ("builtins", "math")
        if _operator(value) is operator.not_:
            return False
        operands = value.args if value.op == "call" else value.list_vars()
        return any(self._is_numpys(operand, seen) for operand in operands)

    def _power(self, statement: Any, e: Any) -> bool:
        from thetastream.backend.substitutes.pointwise import are_real, power

        if self._called(e) is pow and len(e.args) == 2:
            base, exponent = e.args
        elif _operator(e) is operator.pow:
            base, exponent = e.lhs, e.rhs
        else:
            return False
        b, k = (getattr(self._type(v), "literal_value", None) for v in (base, exponent))
        if e.op != "inplace_binop" and k != 2 and are_real(*map(self._type, (base, exponent))):
            statement.value = self._call(power, base, exponent)
            return True
        if not self._are(types.Integer, exponent):
            return False
        is_negated = any(_operator(v) is operator.neg for v in self._values(exponent))
        is_negative = is_negated or (k or 0) < 0
        if self._are(types.Integer, base):
            if k in (0, 1, 2) or (b is not None and (k or 0) > 0 and abs(b) ** k < 2**63):
                return False
            # A helper that gives an integer may be asked for a size or an index.
            form = _whole_power if self.gives_integer and not is_negative else _real_power
            statement.value = self._call(form, base, exponent)
        elif e.op == "binop" and is_negative:
            real = self._call(float, exponent) if k is None else ir.Const(1.0 * k, e.loc)
            e.rhs = self._new(real)
        else:
            return False
        return True

    def _replaced(self, statement: Any, e: Any) -> bool:
        function = self._called(e)
        if function is None or e.kws:
            return False
        kinds = [getattr(self._type(a), "dtype", self._type(a)) for a in e.args]
        if function is np.floor_divide and len(e.args) == 2:
            statement.value = ir.Expr.binop(operator.floordiv, *e.args, self.place)
        elif function is np.fmod and [isinstance(k, types.Integer) for k in kinds] == [True, True]:
            statement.value = self._call(_fmod, *e.args)
        else:
            return False
        return True

    def _type(self, variable: Any) -> Any:
        return self.typemap.get(variable.name)

    def _are(self, kind: Any, *variables: Any) -> bool:
        return all(isinstance(self._type(variable), kind) for variable in variables)

    def _values(self, variable: Any) -> list[Any]:
        return list(self.function._definitions[variable.name])

    def _called(self, e: Any) -> Any:
        is_call = e.op == "call" and e.vararg is None
        kind = self._type(e.func) if is_call else None
        return getattr(kind, "typing_key", None) if isinstance(kind, types.Function) else None

    def _new(self, value: Any) -> Any:
        """Assign a value to a new variable, ahead of the statement in hand."""
        variable = self.scope.redefine("$numpys", self.place)
        self.body.append(ir.Assign(value, variable, self.place))
        self.done.add(id(self.body[-1]))
        return variable

    def _call(self, function: Kernel, *arguments: Any) -> Any:
        callee = self._new(ir.Global(function.__name__, function, self.place))
        return ir.Expr.call(callee, list(arguments), (), self.place)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Inference(typed_passes.NopythonTypeInference):  # type: ignore[misc]
    _name = "thetastream_inference"

    def run_pass(self, state: Any) -> bool:
        declared, done = state.return_type, set[int]()

        def infer() -> None:
            state.return_type = declared  # or the type from the last round would be imposed
            typed_passes.NopythonTypeInference.run_pass(self, state)

        infer()
        while _Rewriter(state, done).run():
            try:
                infer()
            except errors.TypingError:  # a power serves as a size or an index
                _keep_powers_whole(state.func_ir)
                infer()
        return True


def _keep_powers_whole(function: Any) -> None:
    for block in function.blocks.values():
        for statement in block.find_insts(ir.Assign):
            if isinstance(statement.value, ir.Global) and statement.value.value is _real_power:
                statement.value = ir.Global("power", _whole_power, statement.loc)


class UsersCompiler(Rewriting, PartCompiler):
    is_users = True
    replacements = {**PartCompiler.replacements, typed_passes.NopythonTypeInference: _Inference}
