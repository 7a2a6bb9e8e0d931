"""A function that is ready to run on one back end, and how its arguments reach compiled code."""

import ctypes
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np

from thetastream._types import Backend, Indices, Kernel, Rng
from thetastream.backend.tables import Table, describe

# Gives the model's names for those of some functions that are its own.
Naming: TypeAlias = Callable[[Iterable[Kernel]], list[str]]


class Trial(Protocol):
    """The model behind a kernel, whose functions can be tried on both back ends."""

    def names(self, functions: Iterable[Kernel]) -> list[str]:
        """Return the model's names for those of ``functions`` that are its own."""

    def difference(self, name: str) -> str | None:
        """Return how a function differs from NumPy's when it is compiled, if it does."""


@dataclass(frozen=True)
class Executable:
    """A function that is ready to run, with the name of the back end that runs it."""

    function: Kernel
    backend: Backend
    checks: Sequence[Callable[[], bool]] = ()
    generators: Sequence[int] = ()  # the positions of the arguments that are lowered
    tables: Mapping[int, Any] = field(default_factory=dict)  # likewise, with what they describe
    by_address: bool = False  # whether Numba's internals are in use
    pointers: Indices | None = None  # the table of the model's functions, if they are apart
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
        if not self.by_address:
            return functools.partial(self, *leading)
        (compiled,) = self.function.overloads.values()  # type: ignore[attr-defined]
        lowered, tables = self._lowered(leading)
        function = functools.partial(compiled.entry_point, *lowered)
        vars(function)["alive"] = (self, leading, tables)
        return function

    def _lowered(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Table]]:
        lowered, tables = list(arguments), []
        for i in self.generators:
            if not is_sfc64(arguments[i]):
                raise TypeError("This kernel was compiled for an SFC64 generator.")
            lowered[i] = lowered_generator(arguments[i], self.by_address)
        for i, expected in self.tables.items():
            table = self._latest.get(i)
            if table is None or table.arrays is not arguments[i]:
                if describe(arguments[i]) != expected:
                    raise TypeError("This kernel was compiled for arrays of other types.")
                table = self._latest[i] = Table(arguments[i])
            lowered[i] = table.address if self.by_address else table.flat
            tables.append(table)
        if self.pointers is not None:
            lowered.insert(0, self.pointers.ctypes.data)
        return lowered, tables

    def is_current(self) -> bool:
        """Tell whether every function and global that was compiled in is still the same."""
        return not self.checks or all(check() for check in self.checks)


def is_sfc64(value: object) -> bool:
    """Tell whether a value is a random generator of the kind that kernels draw from."""
    return isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.SFC64


def lowered_generator(rng: Rng, by_address: bool) -> tuple[Any, ...]:
    """Return the address of a generator's state, and either its functions' or the generator.

    Keep the generator alive while they are in use.
    """
    return rng.bit_generator.ctypes.state_address, *(_sfc64_functions() if by_address else (rng,))


@functools.cache
def _sfc64_functions() -> tuple[int, ...]:
    bits = np.random.SFC64(0).ctypes
    functions = (bits.next_uint64, bits.next_uint32, bits.next_double)
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)
