"""Functions of each element that Numba has, but is slow to compile or runs without vectors."""

from typing import Any

import numpy as np
from numba import types

from thetastream.backend import exponential
from thetastream.backend.helpers import choice, compiled
from thetastream.backend.substitutes.indexing import spread
from thetastream.backend.substitutes.writing import (
    Kind,
    element,
    is_sequence,
    jitable,
    listed,
    operand,
    rank,
    spelled,
    substitute,
)

_exp, _log = compiled(exponential.exp), compiled(exponential.log)
_expm1, _log1p = compiled(exponential.expm1), compiled(exponential.log1p)
# exp(y log x) is wrong by about y log x units in the last place, so larger ones go to the library.
_LARGEST_LOG = 32.0


def _gives(dtypes: tuple[Any, ...], *kinds: Kind) -> bool:
    """Tell whether there is an array among some values, and all their elements have such types."""
    return any(map(rank, kinds)) and all(
        isinstance(kind, bool | int)
        or (not is_sequence(kind) and types.unliteral(getattr(kind, "dtype", kind)) in dtypes)
        for kind in kinds
    )


def are_real(*kinds: Kind) -> bool:
    """Tell whether operands of these types get the vectorised loops, which give float64."""
    return _gives((types.float64, types.int64), *kinds) and element(*kinds).kind == "f"


def _flattened(dtype: Any, **operands: Kind) -> tuple[str, list[str]]:
    """Return source that makes ``out`` and its view ``flat``, and each operand's ``i``-th value."""
    arrays = {name: rank(kind) for name, kind in operands.items() if rank(kind)}
    lengths = (
        listed(f"{name}.shape[-{axis}]" for name, ndim in arrays.items() if ndim >= axis)
        for axis in range(max(arrays.values()), 0, -1)
    )
    shape, whole = listed(f"common_length({n}, True)" for n in lengths), "spread({}, out.shape)"
    if len(arrays) == 1:
        shape, whole = f"{min(arrays)}.shape", "{}"
    lines = [f"out = np.empty({shape}, {spelled(dtype)})", "flat = out.ravel()"]
    lines += [f"{name}_ = {whole.format(f'contiguous({name})')}.ravel()" for name in arrays]
    values = [
        f"{name}_[i]" if name in arrays else name if _is_number(kind) else f"{name}[()]"
        for name, kind in operands.items()
    ]
    return "\n".join(lines) + "\n", values


def _is_number(kind: Kind) -> bool:
    return not isinstance(kind, types.Array)


def _each(value: str, dtype: Any, **operands: Kind) -> str:
    """Return the source that broadcasts a value, which has a ``{}`` for each operand."""
    source, values = _flattened(dtype, **operands)
    return f"{source}for i in range(len(flat)): flat[i] = {value.format(*values)}\nreturn out"


def _plain(function: str, **operands: Kind) -> str:
    """Return the source that leaves a call to Numba."""
    passed = (operand(name, kind) for name, kind in operands.items())
    return f"return np.{function}{listed(passed)}"


@substitute(np.where, native=1)
def where(condition: Kind, x: Kind = None, y: Kind = None) -> str:
    if not _gives((types.float64, types.int64, types.boolean), condition, x, y):
        return _plain("where", condition=condition, x=x, y=y)
    return _each("choice({}, {}, {})", element(x, y), condition=condition, x=x, y=y)


@substitute(np.expm1)
def expm1(x: Kind) -> str:
    return _each("_expm1({})", float, x=x) if are_real(x) else _plain("expm1", x=x)


@substitute(np.log1p)
def log1p(x: Kind) -> str:
    return _each("_log1p({})", float, x=x) if are_real(x) else _plain("log1p", x=x)


@substitute(np.logaddexp)
def logaddexp(x1: Kind, x2: Kind) -> str:
    if not are_real(x1, x2):
        return _plain("logaddexp", x1=x1, x2=x2)
    value = "({0} if {0} > {1} else {1}) + _log1p(_exp(choice({0} == {1}, 0.0, -abs({0} - {1}))))"
    return _each(value, float, x1=x1, x2=x2)


@substitute(np.power)
def power(x1: Kind, x2: Kind) -> str:
    """Return ``x1 ** x2``."""
    if not are_real(x1, x2):
        return _plain("power", x1=x1, x2=x2)
    source, _ = _flattened(float, x1=x1, x2=x2)
    bases, exponents = (
        f"contiguous({name}{'_' * bool(rank(kind))}, np.float64).ravel()"
        for name, kind in (("x1", x1), ("x2", x2))
    )
    if not rank(x1):
        bases = f"spread({bases}, flat.shape)"
    return f"{source}_raise({bases}, {exponents}, flat)\nreturn out"


@jitable
def _raise(bases: Any, exponents: Any, out: Any) -> None:
    """Fill ``out`` with powers. There is an exponent for each base, or one for all."""
    n_others = 0
    for i in range(len(exponents)):
        n_others += exponents[i] != exponents[0]
    y = np.nan if n_others or not len(exponents) else exponents[0]
    if y == 1.0 or y == 2.0 or y == 3.0 or y == -1.0:
        for i in range(len(out)):
            x = bases[i]
            out[i] = x * (x if y > 1.0 else 1.0) * (x if y > 2.0 else 1.0) if y > 0.0 else 1.0 / x
        return
    if y == 0.5:
        for i in range(len(out)):
            out[i] = np.sqrt(bases[i])
        return
    ys, n_left = spread(exponents, out.shape), 0
    for i in range(len(out)):
        x, y = bases[i], ys[i]
        log_power = y * _log(x)
        # The library gives exact results where there are such, as for whole powers and roots.
        is_plain = (abs(log_power) < _LARGEST_LOG) & (np.floor(4.0 * y) != 4.0 * y)
        is_zero = (x == 0.0) & (y > 0.0) & (np.floor(y) != y)
        out[i] = choice(is_plain | is_zero, _exp(log_power), np.nan)
        n_left += not (is_plain | is_zero)
    for i in range(len(out) if n_left else 0):
        if np.isnan(out[i]):
            out[i] = np.power(bases[i], ys[i])
