"""The table of small primitives that compiled code runs in another form.

Registering a form imports nothing; the linker reads the table when it compiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from thetastream._types import Kernel

F = TypeVar("F", bound=Kernel)


@dataclass(frozen=True)
class LoopForm:
    """A loop that computes the same as a NumPy expression."""

    function: Kernel
    freedoms: tuple[str, ...]  # LLVM's fast-math flags
    inline: bool = False


@dataclass(frozen=True)
class RankedForm:
    """One loop for each number of dimensions that the first argument can have."""

    functions: Mapping[int, Kernel]


@dataclass(frozen=True)
class ElementwiseForm:
    """A scalar function that compiled code broadcasts like a ufunc."""

    function: Kernel


@dataclass(frozen=True)
class NativeForm:
    """An intrinsic of the same name, in a module that imports Numba.

    If that module is ``internal``, an untested release of Numba compiles the original.
    """

    module: str
    internal: bool = False


@dataclass(frozen=True)
class CallableKernel:
    """An object that a kernel calls like ``function``, and that may have further fields."""

    function: Kernel

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


FORMS: dict[Kernel, LoopForm | RankedForm | ElementwiseForm | NativeForm] = {}
SHORT_LOOPS: set[str] = set()
HOT_LOOPS: set[Kernel] = set()
STACKING: set[Kernel] = set()  # the compiled functions that make a tuple of vectors into rows


def short_loops(module: str) -> None:
    """Declare that a module's loops are over parameters or state components, never particles.

    They are then not vectorised, which would take long to compile and gain nothing.
    """
    SHORT_LOOPS.add(module)


def hot_loop(function: F) -> F:
    """Declare a loop whose calls cost more than their work, so that they may always be inlined.

    In a large kernel the large functions otherwise stay apart, which saves compile time.
    """
    HOT_LOOPS.add(function)
    return function


def loop_form(original: Kernel, *, reorder: bool = False, no_nan: bool = False) -> Callable[[F], F]:
    """Compile the decorated function wherever ``original`` is called.

    ``reorder`` lets sums be reassociated, so that they vectorise. ``no_nan`` does the same for a
    maximum, and is only for a function whose input has been cleared of NaN. No other fast-math
    freedom is granted to a loop: NaN and infinity carry meaning here.
    """
    freedoms = ("reassoc",) * reorder + ("nnan", "nsz") * no_nan

    def register(function: F) -> F:
        FORMS[original] = LoopForm(function, freedoms)
        return function

    return register


def inlined(function: F) -> F:
    """Compile a scalar function into its callers' loops, with fused multiply-adds."""
    FORMS[function] = LoopForm(function, ("contract",), inline=True)
    return function


def ranked_form(original: Kernel, functions: Mapping[int, Kernel]) -> None:
    """Compile ``functions[k]`` for ``original`` when its first argument has ``k`` dimensions.

    The functions must share their parameter names. Those of a NumPy ufunc serve real numbers only,
    and Numba compiles the ufunc itself for complex ones.
    """
    FORMS[original] = RankedForm(functions)


def elementwise_form(original: Kernel) -> Callable[[F], F]:
    """Compile the decorated scalar function, broadcast, wherever ``original`` is called."""

    def register(function: F) -> F:
        FORMS[original] = ElementwiseForm(function)
        return function

    return register
