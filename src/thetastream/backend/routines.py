"""SciPy's special functions, by way of its own compiled routines.

Compiled code calls a routine by name, and not by address, so a cached kernel serves any process
that has imported this module.
"""

import ctypes
import functools
import re
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import scipy.special
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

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


def routine(name: str) -> Any:
    """Return what compiled code calls with floats, and then a zero that Cython wants."""
    symbol, count = _ROUTINES[name]
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * count, types.intc))


@functools.cache
def ufunc(name: str) -> Any:
    """Return a routine that compiled code broadcasts."""
    names = [f"x{j}" for j in range(_ROUTINES[name][1])]
    scope = {"routine": routine(name), "__name__": __name__}
    reals = "".join(f"float({x}), " for x in names)
    exec(f"def {name}({', '.join(names)}): return routine({reals}0)", scope)
    return numba.vectorize(scope[name])
