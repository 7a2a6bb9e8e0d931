"""Choose the back end for a job and make a function ready to run on it."""

import ctypes
import functools
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thetastream._options import one_of
from thetastream._types import Backend, Kernel, Rng
from thetastream.backend.tables import Table, describe
from thetastream.errors import BackendWarning, CompilationError, warn

# "auto" compiles a job that NumPy would need about this long for. The estimate is a count of
# operations, never a clock or the state of the cache, so one job always gets one back end.
WORTH_COMPILING_SECONDS = 3.0


@dataclass(frozen=True)
class Executable:
    """A function that is ready to run, with the name of the back end that runs it."""

    function: Kernel
    backend: Backend
    checks: Sequence[Callable[[], bool]] = ()
    generators: Sequence[int] = ()  # the positions of the arguments that go in as addresses
    tables: Mapping[int, Any] = field(default_factory=dict)  # likewise, with what they describe
    _latest: dict[int, Table] = field(default_factory=dict)

    def __call__(self, *arguments: Any) -> Any:
        if self.backend == "numba":
            lowered, _alive = self._lowered(arguments)
            return self.function(*lowered)
        # Kernels handle NaN and infinity themselves, and compiled code never warns of them.
        with np.errstate(all="ignore"):
            return self.function(*arguments)

    def bound(self, *leading: Any) -> Kernel:
        """Return the function with its first arguments fixed, for many short calls.

        Compiled code then checks no types, so the others must be just like those it was made for.
        """
        if self.backend == "numpy":
            return functools.partial(self, *leading)
        (compiled,) = self.function.overloads.values()  # type: ignore[attr-defined]
        lowered, tables = self._lowered(leading)
        function = functools.partial(compiled.entry_point, *lowered)
        vars(function)["alive"] = (leading, tables)
        return function

    def _lowered(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Table]]:
        lowered, tables = _with_addresses(arguments, self.generators), []
        for i, expected in self.tables.items():
            table = self._latest.get(i)
            if table is None or table.arrays is not arguments[i]:
                if describe(arguments[i]) != expected:
                    raise TypeError("This kernel was compiled for arrays of other types.")
                table = self._latest[i] = Table(arguments[i])
            lowered[i] = table.address
            tables.append(table)
        return lowered, tables

    def is_current(self) -> bool:
        """Tell whether every function and global that was compiled in is still the same."""
        return not self.checks or all(check() for check in self.checks)


def addresses(rng: Rng) -> tuple[int, ...]:
    """Return where an SFC64 generator's state and functions are. Keep it alive while in use."""
    return rng.bit_generator.ctypes.state_address, *_sfc64_functions()


@functools.cache
def _sfc64_functions() -> tuple[int, ...]:
    bits = np.random.SFC64(0).ctypes
    functions = (bits.next_uint64, bits.next_uint32, bits.next_double)
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def _is_sfc64(value: object) -> bool:
    return isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.SFC64


def _with_addresses(arguments: Sequence[Any], generators: Sequence[int]) -> list[Any]:
    lowered = list(arguments)
    for i in generators:
        if not _is_sfc64(arguments[i]):
            raise TypeError("This kernel was compiled for an SFC64 generator.")
        lowered[i] = addresses(arguments[i])
    return lowered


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


def prepare(
    function: Kernel,
    arguments: Sequence[Any],
    backend: Backend,
    *,
    label: str,
    numpy_seconds: float = np.inf,
    tables: tuple[int, ...] = (),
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
    """
    check_backend(backend)
    if backend == "numpy" or (
        backend == "auto" and (numpy_seconds < WORTH_COMPILING_SECONDS or not numba_installed())
    ):
        return Executable(function, "numpy")
    try:
        from thetastream.backend.compiler import compile_function

        generators = tuple(i for i, argument in enumerate(arguments) if _is_sfc64(argument))
        lowered = _with_addresses(arguments, generators)
        compiled, checks = compile_function(function, lowered, generators, tables, label)
    except (CompilationError, ImportError) as error:
        problem = f"Numba cannot compile {label}: {error}."
        if backend == "numba":
            raise CompilationError(f'{problem} Change that, or pass backend="numpy".') from error
        warn(BackendWarning(f"{problem} Running on NumPy, which is slower."))
        return Executable(function, "numpy")
    kinds = {i: describe(arguments[i]) for i in tables}
    return Executable(compiled, "numba", checks, generators, kinds)
