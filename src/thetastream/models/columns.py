"""Call a function that was written for one step on all the steps of a series at once.

Each number of the step is replaced by a ``Column``, which holds that number at every row and acts
as a scalar in arithmetic and in arrays of objects. Whatever needs a single value fails: an ``if``,
an index, a ``math`` function or a float array. The caller then goes row by row.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from thetastream._types import Array
from thetastream.models.step import Step


class Refused(BaseException):
    """A function needs a single value. Its own ``except Exception`` must not hide that."""


class Column:
    """One number at each row."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Refused

    __bool__ = __float__ = __int__ = __index__ = __hash__ = __invert__ = _refuse

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each one's exp().
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(name)
        return functools.partial(ufunc, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc.signature or ufunc.nout != 1:
            raise Refused
        return _elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if kwargs or function not in (np.where, np.clip) or len(args) != 3:
            raise Refused
        return _elementwise(function, args)


def _elementwise(function: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
    def of_scalars(*scalars: Any) -> Any:
        values = [v.values if isinstance(v, Column) else v for v in scalars]
        result = function(*values)
        if function is np.add and result.dtype == bool:  # which Python would count, and NumPy not
            raise Refused
        return Column(result) if any(isinstance(v, Column) for v in scalars) else result

    if all(isinstance(v, Column | float | int | np.generic) for v in inputs):
        return of_scalars(*inputs)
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
        setattr(Column, f"__{name}__", lambda *operands, f=ufunc: _elementwise(f, operands))
    for name, ufunc in arithmetic.items():
        setattr(Column, f"__r{name}__", lambda a, b, f=ufunc: _elementwise(f, (b, a)))


_add_operators()


def as_one(steps: Step) -> Step:
    """Return a step of columns, from one whose fields have a row for each step."""
    u = np.array([Column(values) for values in steps.u.T.copy()], object)
    fields: Any = (Column(1.0 * steps.t), Column(steps.dt), u, Column(steps.time))
    return Step._make(fields)


def by_row(value: Any, n: int) -> Array:
    """Return the ``n`` matrices that a number, a vector or a matrix of columns stands for."""
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype != object):
        return np.array(value, np.float64, ndmin=2)[None].repeat(n, axis=0)
    entries = np.array(value, object, ndmin=2)
    rows = np.empty((n, entries.size))
    for i, entry in enumerate(entries.flat):
        rows[:, i] = entry.values if isinstance(entry, Column) else float(entry)
    return rows.reshape(n, *entries.shape)
