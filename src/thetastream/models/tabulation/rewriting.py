"""A copy of a function in which more of what is written for one step works on columns.

It sees NumPy's functions in place of ``math``'s, makes arrays of objects in place of floats, so
that a column can be stored in one, and can index the arrays around it by a column.
"""

import functools
import math
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from thetastream.backend.bytecode import outside_names
from thetastream.models.tabulation.columns import Column, as_columns, elementwise

_MAKERS = (np.array, np.asarray, np.diag, np.empty, np.eye, np.full, np.identity, np.ones, np.zeros)
_LIKE_NUMPYS = ("cos", "cosh", "exp", "expm1", "log", "log1p", "sin", "sinh", "sqrt", "tan", "tanh")
_OF_MATH = {getattr(math, name): getattr(np, name) for name in _LIKE_NUMPYS}
_FOREIGN = ("numpy", "scipy", "thetastream")


class _Indexable(np.ndarray[Any, Any]):
    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if not isinstance(first, Column):
            return np.asarray(self)[key]
        return as_columns(np.asarray(self)[first.values.astype(np.int64)])[tuple(rest)]


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = rewritten(getattr(self._module, name))
        return value


def rewritten(value: Any) -> Any:
    """Return what stands in for a function, a module or an array; anything else stays."""
    if type(value) is np.ndarray:
        return value.view(_Indexable)
    if value is np or value is math:
        return _Module(value)
    if any(value is maker for maker in _MAKERS):
        return functools.partial(_of_objects, value)
    if isinstance(value, np.ufunc) and not value.signature:
        return lambda *inputs: elementwise(value, inputs)
    if isinstance(value, FunctionType) and str(value.__module__).split(".")[0] not in _FOREIGN:
        return _copy(value)
    for function, ufunc in _OF_MATH.items():
        if value is function:
            return lambda x, f=ufunc: elementwise(f, (x,)) if isinstance(x, Column) else value(x)
    return value


def _copy(function: FunctionType) -> FunctionType:
    used = outside_names(function.__code__)[0]
    scope = {k: rewritten(v) if k in used else v for k, v in function.__globals__.items()}
    closure = tuple(CellType(rewritten(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _of_objects(make: Any, *args: Any, **kwargs: Any) -> Any:
    if make not in (np.array, np.asarray):
        return _as_objects(make(*args, **kwargs))

    def kind(value: Any) -> Any:
        return object if value is float or value is np.float64 else value

    return _as_objects(make(*map(kind, args), **{k: kind(v) for k, v in kwargs.items()}))


def _as_objects(made: Any) -> Any:
    return made.astype(object) if made.dtype == np.float64 else made
