"""Array primitives that let one kernel serve scalar and vector states and observations.

Kernels use these in place of slice assignment and fancy indexing, which Numba compiles slowly.
"""

from typing import Any

import numpy as np

from thetastream._types import Array, Indices, Numeric
from thetastream.backend.forms import loop_form, ranked_form


def assign(target: Array | Indices, source: Numeric) -> None:
    """Copy an array into a contiguous one of the same shape, of which it may be any view."""
    target[...] = source


def _assign_vector(target: Array, source: Numeric) -> None:
    if len(source) != len(target):
        raise ValueError("A model function returned an array of the wrong shape.")
    values = np.ascontiguousarray(source)  # a contiguous view of all the target is the target
    for i in range(len(target)):
        target[i] = values[i]


def _assign_rows(target: Array, source: Numeric) -> None:
    if source.shape[0] != target.shape[0] or source.shape[1] != target.shape[1]:
        raise ValueError("A model function returned an array of the wrong shape.")
    values = np.ascontiguousarray(source)
    if values.ctypes.data == target.ctypes.data:  # a model has changed its state in place
        return
    for j in range(target.shape[0]):
        for i in range(target.shape[1]):
            target[j, i] = values[j, i]


ranked_form(assign, {1: _assign_vector, 2: _assign_rows})


def add_to(target: Array, source: Array) -> None:
    """Add a vector to another of the same length, in place."""
    target += source


@loop_form(add_to)
def _add_to(target: Array, source: Array) -> None:
    if len(source) != len(target):
        raise ValueError("A model function returned an array of the wrong shape.")
    for i in range(len(target)):
        target[i] += source[i]


def fill(target: Array, value: float) -> None:
    """Set every element of a vector."""
    target.fill(value)


@loop_form(fill)
def _fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


def store(buffer: Array, position: int, value: Numeric) -> None:
    """Set ``buffer[position]`` to a float, a vector or a matrix."""
    buffer[position] = value


def _store_scalar(buffer: Array, position: int, value: Numeric) -> None:
    buffer[position] = value


def _store_array(buffer: Array, position: int, value: Numeric) -> None:
    assign(buffer[position], value)


ranked_form(store, {1: _store_scalar, 2: _store_array, 3: _store_array})


def aligned(x: Array) -> Array:
    """Return a copy that starts on a cache line, so that a vector load seldom straddles two."""
    room = np.empty(x.size + 7)
    copy = room[-room.ctypes.data % 64 // 8 :][: x.size].reshape(x.shape)
    copy[...] = x
    return copy


def as_rows(x: Array) -> Array:
    """View a contiguous array as a matrix with the same last axis."""
    return x.reshape(-1, x.shape[-1])


def _vector_as_rows(x: Array) -> Array:
    return x[None, :]


def _matrix_as_rows(x: Array) -> Array:
    return x


def _block_as_rows(x: Array) -> Array:
    return x.reshape((x.shape[0] * x.shape[1], x.shape[2]))


ranked_form(as_rows, {1: _vector_as_rows, 2: _matrix_as_rows, 3: _block_as_rows})


def reorder(x: Array, ancestors: Indices) -> None:
    """Replace the particles (the last axis) of a contiguous array by their ancestors."""
    x[...] = x.take(ancestors, -1, None, "clip")  # this mode skips a costly check


@loop_form(reorder)
def _reorder(x: Array, ancestors: Indices) -> None:
    rows = as_rows(x)
    n = len(ancestors)
    chosen = np.empty(n)
    for j in range(len(rows)):
        for i in range(n):
            chosen[i] = rows[j, np.uint64(ancestors[i])]  # unsigned: no wrap-around test
        for i in range(n):
            rows[j, i] = chosen[i]


def part(x: Array, start: int, size: int) -> Array:
    """Return up to ``size`` particles (the last axis) in a contiguous view or copy."""
    return np.ascontiguousarray(x[..., start : start + size])


def gather(x: Any, indices: Indices) -> Any:
    """Return a new array of the particles (the last axis) at any number of ``indices``."""
    return x.take(indices, -1, None, "clip")


@loop_form(gather)
def _gather(x: Any, indices: Indices) -> Any:
    chosen = np.empty((*x.shape[:-1], len(indices)), x.dtype)
    rows, out = as_rows(x), as_rows(chosen)
    for j in range(len(rows)):
        for i in range(len(indices)):
            out[j, i] = rows[j, np.uint64(indices[i])]
    return chosen


def element(value: Numeric, i: int) -> Numeric:
    """Return element ``i`` of a vector; a float stands for all its elements."""
    return value[i] if np.ndim(value) else value


def _element_of_scalar(value: Numeric, i: int) -> Numeric:
    return value


def _element_of_vector(value: Numeric, i: int) -> Numeric:
    return value[i]


ranked_form(element, {0: _element_of_scalar, 1: _element_of_vector})


def length(value: Numeric) -> int:
    """Return the length of a vector, or 1 for a float."""
    return len(value) if isinstance(value, np.ndarray) else 1


def _length_of_scalar(value: Numeric) -> int:
    return 1


def _length_of_vector(value: Numeric) -> int:
    return len(value)


ranked_form(length, {0: _length_of_scalar, 1: _length_of_vector})


def is_missing(y: Numeric) -> bool:
    """Tell whether an observation has no component that was observed."""
    return bool(np.isnan(y).all() if isinstance(y, np.ndarray) else y != y)


@loop_form(is_missing)
def _is_missing(y: Numeric) -> bool:
    missing = True
    for i in range(length(y)):
        missing = missing and np.isnan(element(y, i))
    return missing


def row_products(rows: Array, out: Array) -> None:
    """Write ``rows @ rows.T``."""
    np.matmul(rows, rows.T, out=out)


@loop_form(row_products, reorder=True)
def _row_products(rows: Array, out: Array) -> None:
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for c in range(rows.shape[1]):
                total += rows[i, c] * rows[j, c]
            out[i, j] = out[j, i] = total
