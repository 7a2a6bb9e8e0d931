"""SciPy's special functions, by way of its own compiled routines.

Compiled code calls a routine by name, and not by address, so a cached kernel serves any process
that has imported this module.
"""

import ctypes
import functools
import math
import re
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import scipy.special
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.writing import Kind, constant, element, jitable, substitute

_REAL = re.compile(r"double \(((?:double, )+)int __pyx_skip_dispatch\)")


def _bind_routines() -> dict[str, tuple[str, int]]:
    """Give LLVM each routine from real numbers to one. Return their symbols and argument counts."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    declaration, found = prototype(("PyCapsule_GetName", ctypes.pythonapi)), {}
    for exported, capsule in vars(cython_special)["__pyx_capi__"].items():
        if match := _REAL.fullmatch(declaration(capsule).decode()):
            name = re.sub(r"^__pyx_fuse_[\d_]+", "", exported)
            found[name] = f"thetastream_{name}", match[1].count(",")
            address = get_cython_function_address(cython_special.__name__, exported)
            llvmlite.binding.add_symbol(found[name][0], address)
    return found


_ROUTINES = _bind_routines()


def has_routine(value: object) -> bool:
    """Tell whether a value is one of SciPy's ufuncs that ``ufunc`` can give."""
    name = value.__name__ if isinstance(value, np.ufunc) else ""
    return name in _ROUTINES and getattr(scipy.special, name, None) is value


def _routine(name: str) -> Any:
    symbol, count = _ROUTINES[name]
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * count, types.intc))


@functools.cache
def ufunc(name: str) -> Any:
    """Return a routine that compiled code broadcasts."""
    names = [f"x{j}" for j in range(_ROUTINES[name][1])]
    scope = {"routine": _routine(name), "__name__": __name__}
    reals = "".join(f"float({x}), " for x in names)
    exec(f"def {name}({', '.join(names)}): return routine({reals}0)", scope)
    return numba.vectorize(scope[name])


_binom, _poch, _gamma = map(_routine, ("binom", "poch", "gamma"))


@numba.vectorize  # type: ignore[untyped-decorator]
def _comb(n: float, k: float) -> Any:
    return _binom(float(n), float(k), 0) if 0 <= k <= n else 0.0


@numba.vectorize  # type: ignore[untyped-decorator]
def _perm(n: float, k: float) -> Any:
    return _poch(n - k + 1.0, float(k), 0) if 0 <= k <= n else 0.0


@numba.vectorize  # type: ignore[untyped-decorator]
def _factorial(n: float) -> Any:
    return 0.0 if n < 0 else _gamma(n + 1.0, 0)


def _in_floats(exact: Kind, call: str) -> str:
    if constant(exact, "exact"):
        raise refusal("exact=True does not compile; leave it out")
    return f"return {call}"


@substitute(scipy.special.comb)
def comb(N: Kind, k: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_comb(N, k)")


@substitute(scipy.special.perm)
def perm(N: Kind, k: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_perm(N, k)")


@substitute(scipy.special.factorial)
def factorial(n: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_factorial(n)")


@jitable
def _falling(n: int, k: int, is_unordered: bool) -> int:
    """Return the number of ways to choose ``k`` of ``n``."""
    if n < 0 or k < 0:
        raise ValueError("math.comb and math.factorial need numbers that are not negative.")
    ways = int(k <= n)
    for j in range(1, 1 + (min(k, n - k) if is_unordered else k)):
        shared = math.gcd(ways, j) if is_unordered else 1
        ways, factor = ways // shared, (n - j + 1) // (j // shared if is_unordered else 1)
        if ways > (2**63 - 1) // factor:
            raise OverflowError("This count exceeds 64 bits. Use scipy.special.gammaln.")
        ways *= factor
    return ways


def _of_integers(call: str, *kinds: Kind) -> str:
    if element(*kinds).kind == "f":
        raise refusal("this takes only integers; use the function of that name in scipy.special")
    return f"return {call}"


@substitute(math.comb)
def whole_comb(n: Kind, k: Kind) -> str:
    return _of_integers("_falling(n, k, True)", n, k)


@substitute(math.factorial)
def whole_factorial(n: Kind) -> str:
    return _of_integers("_falling(n, n, False)", n)
