"""Sums, extremes, running totals and the like along an axis.

A *core* takes a contiguous array and an axis that is counted from the first. It keeps that axis.
"""

from typing import Any

import numpy as np
import scipy.special
from numba import types

from thetastream._types import Kernel
from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.joining import (
    around,
    resized,
)
from thetastream.backend.substitutes.writing import (
    Kind,
    constant,
    element,
    is_sequence,
    jitable,
    listed,
    rank,
    spelled,
    substitute,
    written,
)

# How each takes in a value. The total starts from a number, or else from the first value.
_FOLDS = {
    "sum": ("0", "total + value"),
    "prod": ("1", "total * value"),
    "any": ("False", "total | (value != 0)"),
    "all": ("True", "total & (value != 0)"),
    "count_nonzero": ("0", "total + (value != 0)"),
    "nansum": ("0", "total + (value if value == value else 0)"),
    "max": (None, "value if (value > total) | (value != value) else total"),
    "min": (None, "value if (value < total) | (value != value) else total"),
    "nanmax": (None, "value if (value > total) | (total != total) else total"),
    "nanmin": (None, "value if (value < total) | (total != total) else total"),
}
_FOLD = """
before, length, after = around(a.shape, axis)
if length == 0 and {has_no_start}:
    raise ValueError("An empty axis has no largest or smallest value.")
out = np.empty(resized(a.shape, axis, 1), {dtype})
source, target = a.ravel(), out.ravel()
for b in range(before):
    for i in range(after):
        target[np.uint64(b * after + i)] = {start}
    for j in range(length):
        for i in range(after):
            total = target[np.uint64(b * after + i)]
            value = source[np.uint64((b * length + j) * after + i)]
            target[np.uint64(b * after + i)] = {step}
return out
"""
_RUNNING = """
before, length, after = around(a.shape, axis)
out = np.empty(a.shape, {dtype})
source, target = a.ravel(), out.ravel()
for b in range(before):
    for j in range(length):
        for i in range(after):
            at = (b * length + j) * after + i
            total, value = target[np.uint64(at - after)] if j else {start}, source[np.uint64(at)]
            target[np.uint64(at)] = {step}
return out
"""
_LANES = """
before, length, after = around(a.shape, axis)
out, lane = np.empty(resized(a.shape, axis, {kept}), {dtype}), np.empty(length, a.dtype)
source, target = a.ravel(), out.ravel()
for b in range(before):
    for i in range(after):
        for j in range(length):
            lane[j] = source[(b * length + j) * after + i]
        found = {call}
        for j in range({kept}):
            target[(b * {kept} + j) * after + i] = found[j]
return out
"""


def _result(name: str, a: Kind) -> str:
    return spelled(getattr(np, name)(np.ones((1, 1), element(a)), axis=0).dtype)


def _fold(name: str, template: str = _FOLD) -> Kernel:
    start, step = _FOLDS[name]

    def fold(a: Kind, axis: Kind) -> str:
        first = start or "source[np.uint64(b * length * after + i)]"
        return template.format(
            has_no_start=not start, dtype=_result(name, a), start=first, step=step
        )

    return written(fold)


def _by_lanes(name: str, call: str, kept: str = "1") -> Kernel:
    """Return the core that applies Numba's own function to each vector along the axis."""

    def lanes(a: Kind, axis: Kind) -> str:
        return _LANES.format(kept=kept, dtype=_result(name, a), call=call)

    return written(lanes)


CORES = {name: _fold(name) for name in _FOLDS}
_sum, _nansum, _max, _min = (CORES[name] for name in ("sum", "nansum", "max", "min"))
_cumsum, _cumprod = _fold("sum", _RUNNING), _fold("prod", _RUNNING)
_sort = _by_lanes("sort", "np.sort(lane)", "length")
_argsort = _by_lanes("argsort", "np.argsort(lane, kind='mergesort')", "length")


@jitable
def _mean(a: Any, axis: int) -> Any:
    return _sum(a, axis) / a.shape[axis]


@jitable
def _nanmean(a: Any, axis: int) -> Any:
    return _nansum(a, axis) / _sum(a == a, axis)


@jitable
def _ptp(a: Any, axis: int) -> Any:
    return _max(a, axis) - _min(a, axis)


@jitable
def _var(a: Any, axis: int, ddof: float) -> Any:
    return _sum(np.abs(a - _mean(a, axis)) ** 2, axis) / max(a.shape[axis] - ddof, 0)


@jitable
def _logsumexp(a: Any, axis: int) -> Any:
    before, length, after = around(a.shape, axis)
    out = np.empty(resized(a.shape, axis, 1))
    source, target = a.ravel(), out.ravel()
    for b in range(before):
        for i in range(after):
            largest, rest = -np.inf, 0.0  # the rest is the sum of the others, over the largest
            for j in range(length):
                value = source[(b * length + j) * after + i]
                if value > largest:
                    largest, rest = value, (rest + 1.0) * np.exp(largest - value)
                else:
                    rest += 1.0 if value == largest else np.exp(value - largest)
            target[b * after + i] = largest + np.log1p(rest)
    return out


CORES |= {
    "mean": _mean,
    "nanmean": _nanmean,
    "ptp": _ptp,
    "median": _by_lanes("median", "(np.nan if np.isnan(lane).any() else np.median(lane),)"),
    "argmax": _by_lanes("argmax", "(lane.argmax(),)"),
    "argmin": _by_lanes("argmin", "(lane.argmin(),)"),
}
globals().update({f"_{name}": core for name, core in CORES.items()})


def along(a: Kind, axis: Kind, name: str = "a") -> str:
    """Return source that sets ``y`` and ``k``, the array and the axis that a core takes."""
    if is_sequence(axis):
        raise refusal("only one axis can be given; take the axes one after the other")
    if axis is None or not rank(a):
        return f"y, k = contiguous({name}).ravel(), 0\n"
    return f"y, k = contiguous({name}), checked_axis(axis, {rank(a)})\n"


def _reduced(a: Kind, axis: Kind, keepdims: Kind, value: str, name: str = "a") -> str:
    source = f"{along(a, axis, name)}out = {value}\n"
    if constant(keepdims, "keepdims") and rank(a):
        return source + f"return out{f'.reshape({(1,) * rank(a)})' if axis is None else ''}"
    if axis is None or rank(a) < 2:
        return source + "return out[0]"
    shape = listed(f"y.shape[{j} if {j} < k else {j + 1}]" for j in range(rank(a) - 1))
    return source + f"return out.reshape({shape})"


def _add_reduction(name: str) -> None:
    def reduction(a: Kind, axis: Kind = None, dtype: Kind = None, keepdims: Kind = False) -> str:
        if name in ("any", "all") and rank(a) and (axis, keepdims) == (None, False):
            return f"return as_array(a).{name}()"
        typed = "y" if dtype is None else "contiguous(y, dtype)"
        return _reduced(a, axis, keepdims, f"_{name}({typed}, k)")

    reduction.__name__ = name
    aliases = {"max": [np.amax], "min": [np.amin]}.get(name, [])
    substitute(getattr(np, name), *aliases, native=-1 if name in ("any", "all", "median") else 1)(
        reduction
    )


for _name in CORES:
    _add_reduction(_name)


@substitute(np.var, native=1)
def var(a: Kind, axis: Kind = None, ddof: Kind = 0, keepdims: Kind = False) -> str:
    return _reduced(a, axis, keepdims, "_var(y, k, ddof)")


@substitute(np.std, native=1)
def std(a: Kind, axis: Kind = None, ddof: Kind = 0, keepdims: Kind = False) -> str:
    return _reduced(a, axis, keepdims, "np.sqrt(_var(y, k, ddof))")


@substitute(np.average, native=1)
def average(a: Kind, axis: Kind = None, weights: Kind = None, keepdims: Kind = False) -> str:
    if weights is None:
        return _reduced(a, axis, keepdims, "_mean(y, k)")
    shape = "y.shape" if rank(weights) == rank(a) else f"resized({(1,) * rank(a)}, k, y.shape[k])"
    return _reduced(a, axis, keepdims, f"_weighted(y, contiguous(weights).reshape({shape}), k)")


@jitable
def _weighted(a: Any, weights: Any, axis: int) -> Any:
    total = _sum(weights, axis)
    if not total.all():
        raise ZeroDivisionError("The weights of an average sum to zero.")
    return _sum(a * weights, axis) / total


@substitute(np.linalg.norm, native=1)
def norm(x: Kind, ord: Kind = None, axis: Kind = None, keepdims: Kind = False) -> str:
    if ord is None:
        value = "np.sqrt(_sum(np.abs(1.0 * y) ** 2, k))"
    elif axis is None and rank(x) > 1:
        if keepdims is not False:
            raise refusal("the norm of a matrix cannot keep its dimensions")
        return "return np.linalg.norm(contiguous(x), ord)"
    else:
        value = "_norm(np.abs(1.0 * y), k, ord)"
    return _reduced(x, axis, keepdims, value, "x")


@jitable
def _norm(sizes: Any, axis: int, order: float) -> Any:
    if np.isinf(order):
        return _max(sizes, axis) if order > 0 else _min(sizes, axis)
    if order == 0:
        return _sum(np.sign(sizes), axis)
    return _sum(sizes ** float(order), axis) ** (1.0 / order)


@substitute(scipy.special.logsumexp)
def logsumexp(a: Kind, axis: Kind = None, b: Kind = None, keepdims: Kind = False) -> str:
    if b is None:
        return _reduced(a, axis, keepdims, "_logsumexp(1.0 * y, k)")
    terms = types.Array(types.float64, max(rank(a), rank(b), 1), "C")
    return (
        "scales = np.zeros(np.shape(contiguous(a) + contiguous(b))) + contiguous(b)\n"
        "terms = np.where(scales == 0.0, -np.inf, contiguous(a))\n"
    ) + _reduced(terms, axis, keepdims, "_scaled(y, scales.reshape(y.shape), k)", "terms")


@jitable
def _scaled(a: Any, scales: Any, axis: int) -> Any:
    shift = _finite(_max(a, axis))
    return np.log(_sum(scales * np.exp(a - shift), axis)) + shift


@jitable
def _finite(a: Any) -> Any:
    return np.where(np.isfinite(a), a, 0.0)


@jitable
def _softmax(a: Any, axis: int) -> Any:
    weights = np.exp(a - _max(a, axis))
    return weights / _sum(weights, axis)


@jitable
def _log_softmax(a: Any, axis: int) -> Any:
    shifted = a - _finite(_max(a, axis))
    return shifted - _logsumexp(shifted, axis)


def _add_normalizer(name: str) -> None:
    def normalizer(x: Kind, axis: Kind = None) -> str:
        source = f"a = contiguous(x, np.float64)\n{along(x, axis)}"
        return f"{source}return _{name}(y, k).reshape(a.shape)"

    normalizer.__name__ = name
    substitute(getattr(scipy.special, name))(normalizer)


_add_normalizer("softmax")
_add_normalizer("log_softmax")


@substitute(np.cumsum, native=1)
def cumsum(a: Kind, axis: Kind = None) -> str:
    return along(a, axis) + "return _cumsum(y, k)"


@substitute(np.cumprod, native=1)
def cumprod(a: Kind, axis: Kind = None) -> str:
    return along(a, axis) + "return _cumprod(y, k)"


@substitute(np.sort, native=1)
def sort(a: Kind, axis: Kind = -1) -> str:
    return along(a, axis) + "return _sort(y, k)"


@substitute(np.argsort)
def argsort(a: Kind, axis: Kind = -1, kind: Kind = None) -> str:
    return along(a, axis) + "return _argsort(y, k)"


@substitute(sum)
def total(iterable: Kind, start: Kind = 0) -> str:
    """Return Python's ``sum``, also of arrays."""
    if isinstance(iterable, types.BaseTuple):
        return "return start" + "".join(f" + iterable[{j}]" for j in range(len(iterable)))
    if rank(iterable) < 2:
        return "return sum(iterable, start)"
    return "y = contiguous(iterable)\nreturn start + _sum(y, 0)[0]"


def _add_ufuncs_reduce(ufunc: np.ufunc, name: str) -> None:
    def reduce(array: Kind, axis: Kind = 0, keepdims: Kind = False) -> str:
        return _reduced(array, axis, keepdims, f"_{name}(y, k)", "array")

    substitute(ufunc.reduce)(reduce)


for _ufunc, _name in {
    np.add: "sum",
    np.multiply: "prod",
    np.maximum: "max",
    np.minimum: "min",
    np.logical_or: "any",
    np.logical_and: "all",
    np.logaddexp: "logsumexp",
}.items():
    _add_ufuncs_reduce(_ufunc, _name)
