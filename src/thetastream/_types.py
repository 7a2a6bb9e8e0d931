"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

# A float, or an array that broadcasts against the particle axis.
Numeric: TypeAlias = Any
# The named tuple of a model's parameters and constants; its fields depend on the model.
Params: TypeAlias = Any
# A function that NumPy runs as it stands and that Numba can compile.
Kernel: TypeAlias = Callable[..., Any]

Rng: TypeAlias = np.random.Generator
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Backend: TypeAlias = Literal["auto", "numpy", "numba"]
