"""Functions of each element that Numba lacks, or has only for arrays."""

from typing import Any

import numba
import numpy as np
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.writing import (
    Kind,
    element,
    jitable,
    operand,
    rank,
    spelled,
    substitute,
)


def _each(name: str, kind: Kind, dtype: str, value: str) -> str:
    """Return the source that gives ``value`` of each ``item`` in a number or an array."""
    if not rank(kind):
        return f"item = contiguous({name}).ravel()[0]\nreturn {value}"
    return f"""
given = contiguous({name})
out = np.empty(given.shape, {dtype})
source, target = given.ravel(), out.ravel()
for i in range(len(source)):
    item = source[i]
    target[i] = {value}
return out"""


@substitute(np.clip)
def clip(
    a: Kind, a_min: Kind = None, a_max: Kind = None, min: Kind = None, max: Kind = None
) -> str:
    clipped = operand("a", a)
    for name, kind in {"a_min": a_min, "min": min, "a_max": a_max, "max": max}.items():
        if kind is not None:
            ufunc = "maximum" if name.endswith("min") else "minimum"
            clipped = f"np.{ufunc}({clipped}, {operand(name, kind)})"
    return f"return {clipped}"


@substitute(np.round, np.around)
def round_(a: Kind, decimals: Kind = 0) -> str:
    if element(a).kind != "f":
        return "return np.round(a, decimals)"
    if decimals == 0:
        return f"return np.rint({operand('a', a)})"
    return f"""
scale = 10.0 ** float(abs(decimals))
if decimals < 0: return np.rint({operand("a", a)} / scale) * scale
return np.rint({operand("a", a)} * scale) / scale"""


@substitute(np.ndarray.astype)
def astype(a: Kind, dtype: Kind) -> str:
    return "return a.astype(dtype)" if hasattr(a, "ndim") else "return array(a, dtype).ravel()[0]"


@numba.vectorize  # type: ignore[untyped-decorator]
def _heaviside(x: float, at_zero: float) -> float:
    return 1.0 if x > 0 else 0.0 if x < 0 else at_zero if x == 0 else np.nan


@substitute(np.heaviside)
def heaviside(x1: Kind, x2: Kind) -> str:
    return "return _heaviside(x1, x2)"


@substitute(np.select)
def select(condlist: Kind, choicelist: Kind, default: Kind = 0) -> str:
    if not all(isinstance(kind, types.BaseTuple) for kind in (condlist, choicelist)):
        return "return np.select(condlist, choicelist, default)"
    if len(condlist) != len(choicelist):
        raise refusal("np.select needs one choice for each condition")
    chosen = f"{spelled(element(choicelist, default))}(default)"
    for j in reversed(range(len(condlist))):
        chosen = f"np.where(condlist[{j}], choicelist[{j}], {chosen})"
    return f"return {chosen}"


@substitute(np.isin)
def isin(element: Kind, test_elements: Kind) -> str:
    source = "tests = contiguous(test_elements).ravel()\n"
    return source + _each("element", element, "np.bool_", "_is_among(item, tests)")


@jitable
def _is_among(item: Any, tests: Any) -> bool:
    found = False
    for j in range(len(tests)):
        found |= tests[j] == item
    return found


@substitute(np.interp)
def interp(x: Kind, xp: Kind, fp: Kind, left: Kind = None, right: Kind = None) -> str:
    if element(x, xp, fp).kind == "c":
        return "return np.interp(x, xp, fp)"
    return f"""
knots, values = as_array(xp, np.float64), as_array(fp, np.float64)
if len(knots) != len(values) or len(knots) == 0:
    raise ValueError("np.interp needs xp and fp of one length, which is not zero.")
below = float({"values[0]" if left is None else "left"})
above = float({"values[-1]" if right is None else "right"})
""" + _each("x", x, "np.float64", "_interpolated(float(item), knots, values, below, above)")


@jitable
def _interpolated(x: float, knots: Any, values: Any, below: float, above: float) -> Any:
    low, high = 0, len(knots) - 1
    if not knots[low] <= x < knots[high]:
        is_last = x == knots[high]
        return values[high] if is_last else below if x < knots[0] else above if x == x else x
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
    if x == knots[low] or values[low] == values[high]:
        return values[low]
    slope = (values[high] - values[low]) / (knots[high] - knots[low])
    end = low if np.isfinite(values[low]) else high
    return slope * (x - knots[end]) + values[end]


@substitute(np.linspace, native=3)
def linspace(start: Kind, stop: Kind, num: Kind = 50, endpoint: Kind = True) -> str:
    return "return np.linspace(start, stop, num + 1 - endpoint)[:num]"
