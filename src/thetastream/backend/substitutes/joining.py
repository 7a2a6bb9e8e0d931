"""Make arrays of numbers, tuples, lists and other arrays."""

from typing import Any

import numpy as np
import scipy.linalg
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.forms import STACKING
from thetastream.backend.substitutes.writing import (
    Kind,
    element,
    indices,
    is_sequence,
    items,
    jitable,
    listed,
    loops,
    rank,
    shared,
    spelled,
    substitute,
    written,
)


@shared
@jitable
def checked_axis(axis: int, ndim: int) -> int:
    """Return an axis counted from the first."""
    if not -ndim <= axis < ndim:
        raise ValueError("An axis is out of bounds for its array.")
    return axis + ndim if axis < 0 else axis


@jitable
def around(shape: Any, axis: int) -> tuple[int, int, int]:
    """Return the number of elements before an axis, along it and after it."""
    before = after = 1
    for j in range(len(shape)):
        before *= shape[j] if j < axis else 1
        after *= shape[j] if j > axis else 1
    return before, shape[axis], after


@written
def resized(shape: Kind, axis: Kind, length: Kind) -> str:
    """Return a shape with another length along one axis."""
    return "return " + listed(f"length if axis == {j} else shape[{j}]" for j in range(len(shape)))


@written
def _widened(shape: Kind, axis: Kind, length: Kind) -> str:
    last = len(shape) - 1
    return "return " + listed(
        f"length if axis == {j} else shape[{min(j, last)}] if axis > {j} else shape[{j - 1}]"
        for j in range(last + 2)
    )


def chosen_type(dtype: Kind, a: Kind) -> str:
    """Return the source of the type that ``dtype`` asks for, or else of that of ``a``."""
    if dtype is None:
        return spelled(element(a))
    if not isinstance(dtype, str | types.DTypeSpec):
        raise refusal("only a dtype such as np.float64 can be given in this place")
    return spelled(dtype if isinstance(dtype, str) else element(dtype.dtype))


@shared
@substitute(np.array)
def array(a: Kind, dtype: Kind = None) -> str:
    """Return a new contiguous array."""
    kind = chosen_type(dtype, a)
    if not is_sequence(a):
        over = indices("a", rank(a))
        copy = f"out[{listed(over)}] = " + (f"a[{listed(over)}]" if hasattr(a, "ndim") else "a")
        return f"out = np.empty({listed(over.values())}, {kind}){loops(over, copy)}return out"
    if shape := _shape_of_numbers(a):
        cells = (f"out[{at}] = a{''.join(f'[{i}]' for i in at)}\n" for at in np.ndindex(shape))
        return f"out = np.empty({shape}, {kind})\n{''.join(cells)}return out"
    if rank(a) == 1:
        copy = loops({"i": "len(a)"}, "out[i] = a[i]") if items(a) else "\n"
        return f"out = np.empty(len(a), {kind}){copy}return out"
    return f"return _stacked({_parts('a', a, kind)}, 0)"


def _shape_of_numbers(kind: Kind) -> tuple[int, ...] | None:
    """Return the shape of nested tuples of numbers, or None for anything else."""
    if not isinstance(kind, types.BaseTuple):
        return () if isinstance(kind, types.Number | types.Boolean) else None
    inner, *others = {_shape_of_numbers(part) for part in kind} or {None}
    return None if inner is None or others else (len(kind), *inner)


@shared
@substitute(np.asarray, np.asanyarray)
def as_array(a: Kind, dtype: Kind = None) -> str:
    """Return an array, which is ``a`` itself if that is one of the right type."""
    is_ready = isinstance(a, types.Array) and chosen_type(dtype, a) == chosen_type(None, a)
    return "return a" if is_ready else "return array(a, dtype)"


@shared
@written
def contiguous(a: Kind, dtype: Kind = None) -> str:
    """Return a contiguous array that is not read-only, copied only if it must be."""
    is_ready = isinstance(a, types.Array) and a.layout == "C" and a.mutable
    return f"return {'as_array' if is_ready else 'array'}(a, dtype)"


def _parts(name: str, kind: Kind, dtype: str = "", raised: dict[int, str] | None = None) -> str:
    """Return the source of a sequence of arrays of one type.

    ``raised`` has the index that gives further axes to an item, for each number that it may have.
    """
    if not is_sequence(kind) and rank(kind) < 2:
        raise refusal("a list or a tuple of arrays is needed here")
    raised, dtype = raised or {}, dtype or spelled(element(kind))
    ranks = [rank(item) for item in items(kind)] if is_sequence(kind) else [rank(kind) - 1]
    if len({ndim + raised.get(ndim, "").count("None") for ndim in ranks}) != 1:
        raise refusal(
            "the items that are joined must have the same number of dimensions; "
            "make a number into an array with np.full(n, value)"
        )

    def part(item: str, ndim: int) -> str:
        if ndim not in raised:
            return f"contiguous({item}, {dtype})"
        lengths = iter(f"np.shape({item})[{j}]" for j in range(ndim))
        shape = listed(1 if axis == "None" else next(lengths) for axis in raised[ndim].split(", "))
        return f"contiguous({item}, {dtype}).reshape({shape})"

    if isinstance(kind, types.BaseTuple):
        return listed(part(f"{name}[{j}]", ndim) for j, ndim in enumerate(ranks))
    return f"[{part('item', ranks[0])} for item in {name}]"


@jitable
def _first(parts: Any) -> Any:
    if len(parts) == 0:
        raise ValueError("There are no arrays to join.")
    return parts[0]


@jitable
def _interleave(parts: Any, before: int, out: Any) -> Any:
    """Fill ``out`` with a run from each part in turn, ``before`` times over."""
    target, at = out.ravel(), 0
    for lap in range(before):
        for j in range(len(parts)):
            source = parts[j].ravel()
            run = len(source) // before
            for i in range(run):
                target[np.uint64(at + i)] = source[np.uint64(lap * run + i)]
            at += run
    return out


@jitable
def _stacked(parts: Any, axis: int) -> Any:
    first = _first(parts)
    axis = checked_axis(axis, first.ndim + 1)
    for j in range(len(parts)):
        if parts[j].shape != first.shape:
            raise ValueError("The arrays that are stacked must have the same shape.")
    out = np.empty(_widened(first.shape, axis, len(parts)), first.dtype)
    return _interleave(parts, around(out.shape, axis)[0], out)


@jitable
def _concatenated(parts: Any, axis: int) -> Any:
    first = _first(parts)
    axis, length = checked_axis(axis, first.ndim), 0
    for j in range(len(parts)):
        if resized(parts[j].shape, axis, 0) != resized(first.shape, axis, 0):
            raise ValueError("The arrays that are joined must match along their other axes.")
        length += parts[j].shape[axis]
    out = np.empty(resized(first.shape, axis, length), first.dtype)
    return _interleave(parts, around(out.shape, axis)[0], out)


@substitute(np.stack)
def stack(arrays: Kind, axis: Kind = 0) -> str:
    if rank(arrays) == 1:
        return "checked_axis(axis, 1)\nreturn array(arrays)"
    return f"return _stacked({_parts('arrays', arrays)}, axis)"


@shared
@substitute(np.concatenate)
def concatenate(arrays: Kind, axis: Kind = 0) -> str:
    if axis is None or rank(arrays) < 2:
        raise refusal("only arrays can be concatenated, and along an axis; use np.hstack")
    return f"return _concatenated({_parts('arrays', arrays)}, axis)"


_AS_ROWS = {0: "None, None", 1: "None, :"}


@substitute(np.vstack)
def vstack(tup: Kind) -> str:
    return f"return _concatenated({_parts('tup', tup, raised=_AS_ROWS)}, 0)"


STACKING.update((array, as_array, stack, vstack))


@substitute(np.hstack)
def hstack(tup: Kind) -> str:
    return f"return _concatenated({_parts('tup', tup, raised={0: 'None'})}, {int(rank(tup) > 2)})"


@substitute(np.column_stack)
def column_stack(tup: Kind) -> str:
    return f"return _concatenated({_parts('tup', tup, raised={**_AS_ROWS, 1: ':, None'})}, 1)"


@substitute(np.block)
def block(arrays: Kind) -> str:
    rows = items(arrays) if isinstance(arrays, types.BaseTuple) else []
    parts = [part for row in rows for part in (items(row) if is_sequence(row) else [row])]
    if not rows or any(is_sequence(part) or rank(part) > 2 for part in parts):
        raise refusal("np.block needs its rows of matrices to be written out in the call")
    if not is_sequence(rows[0]):
        raised = _AS_ROWS if rank(arrays) > 2 else {0: "None"}
        return f"return _concatenated({_parts('arrays', arrays, raised=raised)}, -1)"
    joined = (_parts(f"arrays[{j}]", row, raised=_AS_ROWS) for j, row in enumerate(rows))
    return f"return vstack({listed(f'_concatenated({row}, 1)' for row in joined)})"


@jitable
def _along_diagonal(parts: Any) -> Any:
    top = left = 0
    for part in parts:
        top, left = top + part.shape[0], left + part.shape[1]
    out = np.zeros((top, left), parts[0].dtype)
    top = left = 0
    for part in parts:
        for i in range(part.shape[0]):
            for j in range(part.shape[1]):
                out[top + i, left + j] = part[i, j]
        top, left = top + part.shape[0], left + part.shape[1]
    return out


@substitute(scipy.linalg.block_diag)
def block_diag(*arrs: Kind) -> str:
    is_packed = len(arrs) == 1 and isinstance(arrs[0], types.StarArgTuple | types.StarArgUniTuple)
    blocks = arrs[0] if is_packed else types.Tuple(arrs)
    return f"return _along_diagonal({_parts('arrs', blocks, raised=_AS_ROWS)})"
