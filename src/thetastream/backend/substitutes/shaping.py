"""Move, repeat and reshape an array's elements."""

from typing import Any

import numpy as np
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.joining import (
    around,
    resized,
)
from thetastream.backend.substitutes.reductions import along
from thetastream.backend.substitutes.writing import (
    Kind,
    constant,
    element,
    is_sequence,
    jitable,
    listed,
    rank,
    shared,
    substitute,
)


@shared
@jitable
def gathered(a: Any, axis: int, positions: Any) -> Any:
    """Return the slices of a contiguous array at some positions along an axis."""
    before, length, after = around(a.shape, axis)
    out = np.empty(resized(a.shape, axis, len(positions)), a.dtype)
    source, target = a.ravel(), out.ravel()
    for b in range(before):
        for j in range(len(positions)):
            if not -length <= positions[j] < length:
                raise IndexError("index is out of bounds")
            read = (b * length + positions[j] + length * (positions[j] < 0)) * after
            write = (b * len(positions) + j) * after
            for i in range(after):
                target[np.uint64(write + i)] = source[np.uint64(read + i)]
    return out


@jitable
def _cycle(start: int, count: int, length: int) -> Any:
    positions = np.empty(count, np.int64)
    for j in range(count):
        positions[j] = (start + j) % length
    return positions


@substitute(np.take, native=2)
def take(a: Kind, indices: Kind, axis: Kind = None) -> str:
    if rank(indices) != 1 or element(indices).kind != "i":
        return "return np.take(a, indices, axis)"
    return along(a, axis) + "return gathered(y, k, contiguous(indices))"


@substitute(np.roll, native=2)
def roll(a: Kind, shift: Kind, axis: Kind = None) -> str:
    rolled = "gathered(y, k, _cycle(-shift, y.shape[k], y.shape[k]))"
    return f"{along(a, axis)}return {rolled}{'.reshape(np.shape(a))' if axis is None else ''}"


@substitute(np.repeat, native=2)
def repeat(a: Kind, repeats: Kind, axis: Kind = None) -> str:
    counts = "np.zeros(y.shape[k], np.int64) + contiguous(repeats)"
    return f"{along(a, axis)}return gathered(y, k, np.repeat(np.arange(y.shape[k]), {counts}))"


@substitute(np.tile)
def tile(A: Kind, reps: Kind) -> str:
    counts = [f"reps[{j}]" for j in range(len(reps))] if is_sequence(reps) else ["reps"]
    ndim = max(rank(A), len(counts))
    shape = listed([1] * (ndim - rank(A)) + [f"a.shape[{j}]" for j in range(rank(A))])
    source = f"a = contiguous(A)\nout = a.reshape({shape})\n"
    for k, count in enumerate(counts, ndim - len(counts)):
        source += f"out = gathered(out, {k}, _cycle(0, {count} * out.shape[{k}], out.shape[{k}]))\n"
    return source + "return out"


@substitute(np.flip, native=1)
def flip(m: Kind, axis: Kind = None) -> str:
    if axis is None:
        return "return np.flip(m)"
    views = [f"m[{':, ' * k}::-1]" for k in range(rank(m))]
    cases = "".join(f"if k == {k}: return {view}\n" for k, view in enumerate(views[:-1]))
    return f"k = checked_axis(axis, {rank(m)})\n{cases}return {views[-1]}"


@substitute(np.diff, native=2)
def diff(a: Kind, n: Kind = 1, axis: Kind = -1, prepend: Kind = None, append: Kind = None) -> str:
    ends = {"prepend": prepend, "y": a, "append": append}
    parts = [
        name if rank(kind) else f"np.full(resized(y.shape, k, 1), {name})"
        for name, kind in ends.items()
        if kind is not None
    ]
    is_mask = element(*(kind for kind in ends.values() if kind is not None)).kind == "b"
    return f"""{along(a, axis)}
if n < 0: raise ValueError("np.diff needs n >= 0.")
if n == 0: return contiguous(y, concatenate({listed(parts)}, k).dtype)
out = concatenate({listed(parts)}, k)
for _ in range(n):
    count = max(out.shape[k] - 1, 0)
    later, earlier = _cycle(1, count, count + 1), _cycle(0, count, count + 1)
    out = gathered(out, k, later) {"!=" if is_mask else "-"} gathered(out, k, earlier)
return out"""


@substitute(np.reshape)
def reshape(a: Kind, shape: Kind, second: Kind = None, third: Kind = None) -> str:
    further = [name for name, kind in (("second", second), ("third", third)) if kind is not None]
    is_ready = isinstance(a, types.Array) and a.layout == "C"
    return f"return {'a' if is_ready else 'array(a)'}.reshape({', '.join(['shape', *further])})"


@substitute(np.squeeze)
def squeeze(a: Kind, axis: Kind = None) -> str:
    if axis is None:
        raise refusal("np.squeeze compiles only with axis=; give it, or index that axis with 0")
    shape = listed(f"y.shape[{j} if {j} < k else {j + 1}]" for j in range(rank(a) - 1))
    check = "if y.shape[k] != 1: raise ValueError('Only an axis of length 1 can be squeezed.')"
    return f"{along(a, axis)}{check}\nreturn y.reshape({shape})"


@substitute(np.moveaxis, literal=True)
def moveaxis(a: Kind, source: Kind, destination: Kind) -> str:
    axes = constant(source, "source"), constant(destination, "destination")
    if not all(-rank(a) <= axis < rank(a) for axis in axes):
        raise refusal("an axis is out of bounds for its array")
    order = np.moveaxis(np.empty(range(rank(a))), *axes).shape
    return f"return a.transpose({order})"


@substitute(np.diagonal)
def diagonal(a: Kind) -> str:
    if rank(a) != 2:
        raise refusal("np.diagonal compiles only for a matrix; index a[j, j] in a loop")
    return "return np.diag(contiguous(a))"


@substitute(np.atleast_1d)
def atleast_1d(a: Kind) -> str:
    return "return as_array(a)" if rank(a) else "return array(a).reshape(1)"


@substitute(np.atleast_2d)
def atleast_2d(a: Kind) -> str:
    return "return as_array(a)" if rank(a) > 1 else "return atleast_1d(a)[None, :]"


@substitute(np.ndim)
def ndim(a: Kind) -> str:
    return f"return {rank(a)}"
