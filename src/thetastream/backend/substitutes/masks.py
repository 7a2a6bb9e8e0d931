"""Indexing by a mask over the last axes, as in ``x[x < 0]``, ``x[:, bad]`` and ``x[0, bad]``.

Numba takes no mask of several dimensions, and is slow to compile the others. Any index that is not
of these kinds is still left to it.
"""

import functools
from typing import Any

import numpy as np  # noqa: F401 (for the written source)
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.joining import array  # noqa: F401 (for the written source)
from thetastream.backend.substitutes.writing import (
    Kind,
    element,
    indices,
    jitable,
    listed,
    loops,
    rank,
    spelled,
    written,
)

_checked = functools.partial(written, checks_bounds=True)


def _is_mask(kind: Kind) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.boolean and kind.ndim > 0


def _split(a: Kind, index: Kind) -> tuple[str, int, int] | None:
    """Return source that sets ``view`` and ``mask``, and the counts of axes left and masked."""
    is_tuple = isinstance(index, types.BaseTuple)
    *leading, mask = list(index) or [None] if is_tuple else [index]
    if not isinstance(a, types.Array):
        return None
    if _is_mask(mask):
        n_whole = sum(isinstance(part, types.Integer) for part in leading)
        n_slices = sum(isinstance(part, types.SliceType) for part in leading)
        is_ellipsis = leading == [types.ellipsis]
        left = a.ndim - mask.ndim - n_whole
        # With a whole number before a slice, NumPy would move the mask's axis to the front.
        is_plain = len(leading) == a.ndim - mask.ndim and len(leading) in (n_whole, n_slices)
        if (is_plain or is_ellipsis) and left >= 0:
            within = listed(f"index[{j}]" for j in range(len(leading)))
            view = f"a[{within}]" if leading and not is_ellipsis else "a"
            source = f"view, mask = {view}, {'index[-1]' if is_tuple else 'index'}\n"
            return f"{source}_check(view.shape[{left}:], mask.shape)\n", left, mask.ndim
    if any(_is_mask(part) and rank(part) > 1 for part in (*leading, mask)):
        raise refusal("a mask of several dimensions must cover the array's last axes; use np.where")
    return None


@jitable
def _check(shape: Any, masked: Any) -> None:
    if shape != masked:
        raise IndexError("A mask does not have the shape of the axes that it indexes.")


@jitable
def _count(mask: Any) -> int:
    count, flat = 0, mask.ravel()
    for i in range(len(flat)):
        count += flat[i]
    return count


def _each_chosen(left: int, taken: int, statement: str) -> str:
    """Return loops that run a statement on ``cell``, the ``k``-th that the mask chooses."""
    over = list(indices("view", left + taken).items())
    outer, inner = dict(over[:left]), dict(over[left:])
    statement = statement.replace("cell", f"view[{listed(outer | inner)}]")
    chosen = loops(inner, f"if mask[{listed(inner)}]:", f" {statement}", " k += 1")
    return loops(outer, "k = 0", *chosen.splitlines())


@_checked
def get_item(a: Kind, index: Kind) -> str:
    """Return ``a[index]``."""
    if (split := _split(a, index)) is None:
        return "return a[index]"
    source, left, taken = split
    kept = indices("view", left)
    shape = listed([*kept.values(), "_count(mask)"])
    copy = _each_chosen(left, taken, f"out[{listed([*kept, 'k'])}] = cell")
    return f"{source}out = np.empty({shape}, {spelled(element(a))}){copy}return out"


@_checked
def set_item(a: Kind, index: Kind, value: Kind) -> str:
    """Do ``a[index] = value``."""
    if (split := _split(a, index)) is None or not a.mutable:
        return "a[index] = value"
    source, left, taken = split
    if isinstance(value, types.Number | types.Boolean):
        return source + _each_chosen(left, taken, "cell = value")
    if rank(value) > left + 1:
        raise refusal("the values have more dimensions than the mask's choice; use np.where")
    over = list((indices("view", left) | {"k": "_count(mask)"}).items())[left + 1 - rank(value) :]
    steps = [f"step{j} = _step(values.shape[{j}], {n})\n" for j, (_, n) in enumerate(over)]
    at = listed(f"{i} * step{j}" for j, (i, _) in enumerate(over))
    copy = _each_chosen(left, taken, f"cell = values[{at}]")
    return f"{source}values = array(value)\n{''.join(steps)}{copy}"  # a copy: it may be a view


@jitable
def _step(length: int, wanted: int) -> int:
    if length != wanted and length != 1:
        raise ValueError("The values do not have the shape of what the mask chooses.")
    return int(length != 1)
