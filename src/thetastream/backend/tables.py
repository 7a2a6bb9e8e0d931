"""Hand nested tuples of arrays to compiled code as one address.

Numba would check and unpack every array at every call from Python, and then pass all their fields
from one function to the next. A table is made once, and ``backend.references`` reads it.
"""

import functools
from collections import namedtuple
from collections.abc import Iterator
from typing import Any

import numpy as np


@functools.cache
def tuple_class(name: str, fields: tuple[str, ...]) -> type:
    """Return the one class of named tuples that has this name and these fields."""
    return namedtuple(name, fields)


def describe(value: Any) -> Any:
    """Return a hashable summary of a value, which decides its type in compiled code."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype, value.ndim, layout, flags.writeable, flags.aligned
    if isinstance(value, tuple):
        fields = getattr(value, "_fields", ())
        return type(value).__name__, fields, tuple([describe(part) for part in value])
    return type(value).__name__


class Table:
    """For each array in turn: the address of its data, its size, its shape and its strides.

    It keeps the arrays alive, and must itself be kept while its ``address`` is in use. Without
    Numba's internals, compiled code gets the ``flat`` tuple of the arrays instead.
    """

    def __init__(self, arrays: Any) -> None:
        self.arrays, self.flat = arrays, _flat(arrays)
        words = [w for a in self.flat for w in (a.ctypes.data, a.size, *a.shape, *a.strides)]
        self._words = np.array(words, dtype=np.intp)
        self.address = self._words.ctypes.data


def _flat(value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        return (value,)
    return tuple([array for part in value for array in _flat(part)])


def nesting(value: Any, items: Iterator[str], scope: dict[str, Any]) -> str:
    """Return the source that nests ``items`` as a value's arrays are; add its classes to a scope.

    A named tuple is no argument of compiled code, because Numba would mistake it for any earlier
    class of that name, as in a notebook.
    """
    if isinstance(value, np.ndarray):
        return next(items)
    parts = "".join(f"{nesting(part, items, scope)}, " for part in value)
    name = f"kind{len(scope)}" if hasattr(value, "_fields") else ""
    if name:
        scope[name] = type(value)
    return f"{name}({parts})"
