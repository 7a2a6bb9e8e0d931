"""Numbers that stand for all the rows of a series, in code that was written for one.

A ``Column`` acts as a scalar in arithmetic and in arrays of objects. Where the code needs a single
value, as an ``if`` or an index does, it gives one if all its rows agree, and otherwise tells how
they differ. So the code does for each row just what it would do for that row alone.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar

import numpy as np

from thetastream._types import Array, Indices
from thetastream.models.step import Step

T = TypeVar("T")
_REFUSALS: ContextVar[list["Refused"]] = ContextVar("refusals")


class Refused(TypeError):
    """The code cannot go on with a column. It could with rows of the same ``kinds``, if given."""

    def __init__(self, kinds: Indices | None = None) -> None:
        self.kinds = kinds
        _REFUSALS.get([]).append(self)


def attempt(call: Callable[[], T]) -> T | Refused:
    """Return a call's result, or its first refusal, even if NumPy or the code itself hid that."""
    token = _REFUSALS.set(refusals := list[Refused]())
    try:
        result = call()
    except Exception:  # an error that is the code's own comes again in a plain call
        return refusals[0] if refusals else Refused()
    finally:
        _REFUSALS.reset(token)
    return refusals[0] if refusals else result


class Column:
    """One number at each row."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __bool__(self) -> bool:
        return bool(_single(self.values != 0))

    def __float__(self) -> float:
        return float(_single(self.values))

    def __index__(self) -> int:
        return int(_single(np.trunc(1.0 * self.values)))

    def __hash__(self) -> NoReturn:
        raise Refused

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each one's exp().
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(name)
        return functools.partial(ufunc, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc.signature or ufunc.nout != 1:
            raise Refused
        return elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if kwargs or function not in (np.where, np.clip) or len(args) != 3:
            raise Refused
        return elementwise(function, args)


def _single(values: Any) -> Any:
    different, kinds = np.unique(values, return_inverse=True)
    if len(different) > 1:
        raise Refused(kinds)
    return different[0]


def elementwise(function: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
    """Apply a function of NumPy's to columns, numbers, or arrays that hold either."""

    def of_scalars(*scalars: Any) -> Any:
        values = [v.values if isinstance(v, Column) else v for v in scalars]
        result = function(*values)
        if function is np.add and result.dtype == bool:  # which Python would count, and NumPy not
            raise Refused
        return Column(result) if any(isinstance(v, Column) for v in scalars) else result

    if all(isinstance(v, Column | float | int | np.generic) for v in inputs):
        return of_scalars(*inputs)
    if all(np.asarray(v).dtype != object for v in inputs):
        return function(*inputs)
    return np.frompyfunc(of_scalars, len(inputs), 1)(*(np.array(v, object) for v in inputs))


def _add_operators() -> None:
    """Unlike NumPy's mixin, give none in place: ``x += 1`` must leave a scalar's aliases alone."""
    arithmetic = {
        "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide,
        "floordiv": np.floor_divide, "mod": np.mod, "pow": np.power, "and": np.bitwise_and,
        "or": np.bitwise_or,
    }  # fmt: skip
    others = {
        "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
        "eq": np.equal, "ne": np.not_equal, "neg": np.negative, "pos": np.positive, "abs": np.abs,
    }  # fmt: skip
    for name, ufunc in (arithmetic | others).items():
        setattr(Column, f"__{name}__", lambda *operands, f=ufunc: elementwise(f, operands))
    for name, ufunc in arithmetic.items():
        setattr(Column, f"__r{name}__", lambda a, b, f=ufunc: elementwise(f, (b, a)))


_add_operators()


def as_columns(values: Array) -> Any:
    """Return an array of columns, from one whose first axis is for the rows."""
    flat = values.reshape(len(values), values[0].size).T.copy()
    return np.array([Column(own) for own in flat], object).reshape(values.shape[1:])


def as_one(steps: Any) -> Step:
    """Return a step of columns, from one whose fields have a row for each step."""
    t = Column(1.0 * steps.t)  # whose powers, like a Python integer's, do not wrap round
    return Step._make([t, Column(steps.dt), as_columns(steps.u), Column(steps.time)])


def by_row(value: Any, n: int) -> Array | None:
    """Return the ``n`` matrices that a number, a vector or a matrix of columns stands for."""
    if value is None:
        return None
    entries = np.array(value, object, ndmin=2)
    own = {i: entry for i, entry in enumerate(entries.flat) if isinstance(entry, Column)}
    entries.flat[list(own)] = 0.0
    rows = entries.astype(np.float64).reshape(1, -1).repeat(n, axis=0)
    for i, column in own.items():
        rows[:, i] = column.values
    return rows.reshape(n, *entries.shape)
