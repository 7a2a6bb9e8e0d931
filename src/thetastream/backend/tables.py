"""Hand nested tuples of arrays to compiled code as one address.

Numba would check and unpack every array at every call from Python, and then pass all their fields
from one function to the next. A table is made once, and ``backend.references`` reads it.
"""

from typing import Any

import numpy as np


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

    It keeps the arrays alive, and must itself be kept while its ``address`` is in use.
    """

    def __init__(self, arrays: Any) -> None:
        self.arrays = arrays
        self._words = np.array(_words(arrays, []), dtype=np.intp)
        self.address = self._words.ctypes.data


def _words(value: Any, words: list[int]) -> list[int]:
    if isinstance(value, np.ndarray):
        words += (value.ctypes.data, value.size, *value.shape, *value.strides)
    else:
        for part in value:
            _words(part, words)
    return words
