"""Read and write the elements that a mask chooses, as in ``x[x < 0]`` and ``x[:, bad]``.

Numba takes no mask of several dimensions, and is slow to compile the others. Any index that is not
of these kinds is still left to it.
"""

import functools
from typing import Any

import numpy as np
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.joining import chosen_type
from thetastream.backend.substitutes.writing import (
    Kind,
    element,
    indices,
    jitable,
    listed,
    loops,
    rank,
    shared,
    spelled,
    substitute,
    written,
)
from thetastream.backend.toolchain import IS_TESTED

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


@jitable
def _has_any(mask: Any) -> bool:
    found, flat = False, mask.ravel()
    for i in range(len(flat)):
        found |= flat[i]
    return found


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
    if not rank(value):  # with no count of the cells, the loop vectorises
        over = indices("view", left + taken)
        cell, at = f"view[{listed(over)}]", listed(list(over)[left:])
        source += "if not _has_any(mask): return"  # as is usual, and far quicker to find
        return source + loops(over, f"if mask[{at}]: {cell} = value")
    setup, item = _broadcast("value", value, indices("view", left) | {"k": "_count(mask)"})
    return source + setup + _each_chosen(left, taken, f"cell = {item}")


def _broadcast(name: str, kind: Kind, over: dict[str, str]) -> tuple[str, str]:
    """Return the source that readies a value for some loops, and that of its element in them."""
    if isinstance(kind, bool | int | types.Number | types.Boolean):
        return "", name
    if rank(kind) > len(over):
        raise refusal("the values have more dimensions than the place that they are put in")
    axes = list(over.items())[len(over) - rank(kind) :]
    steps = (f"{name}{j} = _step({name}_.shape[{j}], {n})\n" for j, (_, n) in enumerate(axes))
    at = listed(f"{i} * {name}{j}" for j, (i, _) in enumerate(axes))
    return f"{name}_ = array({name})\n{''.join(steps)}", f"{name}_[{at}]"  # it may be a view


@jitable
def _step(length: int, wanted: int) -> int:
    if length != wanted and length != 1:
        raise ValueError("The values do not have the shape of the place that they are put in.")
    return int(length != 1)


@written
def into(out: Kind, value: Kind, where: Kind = True) -> str:
    """Put a function's value in its argument ``out``, and return that."""
    if out is None:
        return "return value"
    over = indices("out", rank(out))
    (values, item), (wheres, is_chosen) = (
        _broadcast(name, kind, over) for name, kind in (("value", value), ("where", where))
    )
    return (
        f"{values}{wheres}{loops(over, f'if {is_chosen}: out[{listed(over)}] = {item}')}return out"
    )


@shared
@jitable
def common_length(lengths: Any, may_broadcast: bool) -> int:
    """Return the length that some axes agree on."""
    common: int = lengths[0]
    for j in range(1, len(lengths)):
        length = lengths[j]
        if may_broadcast and common == 1:
            common = length
        elif length != common and not (may_broadcast and length == 1):
            raise ValueError("The shapes of the arrays do not match.")
    return common


@shared
@written
def spread(a: Kind, shape: Kind) -> str:
    """Return an array broadcast to a shape, which is the array itself if it has that shape."""
    # A fused store is quickest to compile, and Numba's own the slowest.
    store = "out[...] = a" if IS_TESTED and len(shape) <= 2 else "into(out, a)"
    copy = f"out = np.empty(shape, {spelled(element(a))})\n{store}\nreturn out"
    return f"if a.shape == shape: return a\n{copy}" if rank(a) == len(shape) else copy


@substitute(np.copyto)
def copyto(dst: Kind, src: Kind, where: Kind = True) -> str:
    return "into(dst, src, where)"


@shared
@substitute(np.full)
def full(shape: Kind, fill_value: Kind, dtype: Kind = None) -> str:
    if isinstance(fill_value, types.Number | types.Boolean):
        return f"return np.full(shape, fill_value, {chosen_type(dtype, fill_value)})"
    return f"return into(np.empty(shape, {chosen_type(dtype, fill_value)}), fill_value)"
