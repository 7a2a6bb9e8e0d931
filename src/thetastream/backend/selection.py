"""Choose the back end for a job and make a function ready to run on it."""

import functools
import importlib.util
import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from thetastream._options import one_of
from thetastream._types import Backend, Kernel
from thetastream.backend.executable import Executable, Naming, Trial
from thetastream.errors import BackendWarning, CompilationError, warn

# About what a usual kernel takes to compile, so "auto" compiles a job that NumPy would need longer
# for. That estimate is a count of operations, never a clock or the state of the cache, so one job
# always gets one back end. It is divided by the kernel's *size*, if that is not the usual 1.
WORTH_COMPILING_SECONDS = 10.0
FALLING_BACK = "Running on NumPy, which is slower."


def check_backend(backend: Backend) -> Backend:
    """Refuse an unknown back end, and ``"numba"`` where Numba is not installed."""
    one_of("backend", backend, ("auto", "numpy", "numba"))
    if backend == "numba" and not numba_installed():
        raise CompilationError(
            'backend="numba" needs Numba. Install thetastream with its "fast" extra, '
            'or pass backend="numpy".'
        )
    return backend


@functools.cache
def numba_installed() -> bool:
    """Tell whether Numba can be found, without importing it."""
    return importlib.util.find_spec("numba") is not None


def can_compile() -> bool:
    """Tell whether Numba is installed, and not switched off by its ``DISABLE_JIT`` setting."""
    variable = os.environ.get("NUMBA_DISABLE_JIT", "").strip()
    config = getattr(sys.modules.get("numba"), "config", None)
    is_off = (variable.isdecimal() and int(variable)) or getattr(config, "DISABLE_JIT", False)
    return numba_installed() and not is_off


def prepare(
    function: Kernel,
    arguments: Sequence[Any],
    backend: Backend,
    *,
    label: str,
    numpy_seconds: float = np.inf,
    tables: tuple[int, ...] = (),
    trial: Trial | None = None,
    names: Naming | None = None,
) -> Executable:
    """Make ``function`` ready for calls with arguments of the same types as ``arguments``.

    Parameters
    ----------
    label
        What is being compiled, for messages.
    numpy_seconds
        A rough cost of the whole job on NumPy, from which ``"auto"`` decides.
    tables
        The positions of nested tuples of arrays that compiled code gets as a ``Table``.
    trial
        The model whose functions ``function`` calls. When it is first compiled, those of them that
        run a user's code must give NumPy's numbers.
    names
        In place of a ``trial``, to tell the model's functions without comparing them.
    """
    check_backend(backend)
    is_short = backend == "auto" and numpy_seconds < WORTH_COMPILING_SECONDS
    if backend == "numpy" or is_short or not can_compile():
        return Executable(function, "numpy")
    try:
        from thetastream.backend.compiler import compile_function

        if can_compile():  # Numba has now read its configuration file too
            compiled: Executable = compile_function(
                function, arguments, tables, label, trial, names
            )
            return compiled
    except (CompilationError, ImportError) as error:
        problem = f"Numba cannot compile {label}: {error}."
        if backend == "numba":
            raise CompilationError(
                f'{problem} To run it as it is, pass backend="numpy".'
            ) from error
        warn(BackendWarning(f"{problem} {FALLING_BACK}"))
    return Executable(function, "numpy")
