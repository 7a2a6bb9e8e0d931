"""Call a function on NumPy as if it rounded differently, to see how far that moves its result."""

from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from thetastream._types import Kernel
from thetastream.backend.bytecode import outside_names
from thetastream.numerics.seeding import generator

# The relative change in arguments and draws. It stands for the rounding of sums, powers and linear
# algebra, and is large enough for single precision.
NUDGE = 1e-7
# That in the results of these functions, whose last bits depend on who implements them.
_LAST_BITS = 1e-15
_INEXACT = {
    *("exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "logaddexp", "power", "cbrt"),
    *("hypot", "arctan2", "gamma", "lgamma", "gammaln", "expit", "xlogy", "xlog1py"),
    *(f"{arc}{f}{h}" for arc in ("", "arc") for f in ("sin", "cos", "tan") for h in ("", "h")),
}


class Nudge:
    """One random set of small changes. The opposite ``sign`` gives the opposite changes."""

    def __init__(self, seed: int, sign: float) -> None:
        self._rng, self._sign = generator(seed), sign

    def argument(self, value: Any, is_parameter: bool = False) -> Any:
        """Return a value with its floats changed. Whole numbers are exact, but for parameters."""
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)([self.argument(part) for part in value])
        if not _is_float(value):
            return value
        return self._changed(value, NUDGE * (is_parameter | (value != np.floor(value))))

    def generator(self, rng: np.random.Generator) -> Any:
        """Return a stand-in for a generator, whose draws are changed."""
        return _StandIn(rng, lambda draw: lambda *a, **k: self.argument(draw(*a, **k)))

    def code(self, value: Any) -> Any:
        """Return a copy of a function or module in which all inexact functions are changed."""
        value = getattr(value, "py_func", value)
        if isinstance(value, ModuleType):
            return _StandIn(value, self.code)
        if isinstance(value, FunctionType):
            is_foreign = str(value.__module__).partition(".")[0] in ("numpy", "scipy")
            return value if is_foreign else self._copy(value)
        if callable(value) and getattr(value, "__name__", None) in _INEXACT:
            return lambda *a, **k: self._changed(value(*a, **k), _LAST_BITS)
        return value

    def _copy(self, f: FunctionType) -> Kernel:
        names = outside_names(f.__code__)[0].keys() & f.__globals__.keys()
        scope = f.__globals__ | {name: self.code(f.__globals__[name]) for name in sorted(names)}
        cells = tuple(CellType(self.code(cell.cell_contents)) for cell in f.__closure__ or ())
        return FunctionType(f.__code__, scope, f.__name__, f.__defaults__, cells)

    def _changed(self, value: Any, size: Any) -> Any:
        if not _is_float(value):
            return value
        return value * (1.0 + self._sign * size * self._rng.uniform(-1.0, 1.0, np.shape(value)))


class _StandIn:
    def __init__(self, original: Any, change: Kernel) -> None:
        self._original, self._change = original, change

    def __getattr__(self, name: str) -> Any:
        return self._change(getattr(self._original, name))


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.ndarray) and np.result_type(value) == np.float64
