"""Make the back end's own functions, which never run on NumPy, callable from compiled code."""

from typing import Any, TypeVar

from numba.extending import register_jitable

from thetastream._types import Kernel
from thetastream.backend.linker import Linker
from thetastream.backend.toolchain import part_options

F = TypeVar("F", bound=Kernel)


def jitable(function: F) -> F:
    """Let compiled code call a plain function."""
    register_jitable(**part_options(), forceinline=False)(function)
    return function


def inlined(function: F) -> F:
    """Do the same, and compile it into its callers' loops so that they can vectorise."""
    register_jitable(**part_options(), forceinline=True)(function)
    return function


def compiled(kernel: Kernel) -> Any:
    """Return the linker's form of a kernel, for those functions to call."""
    return Linker().link(kernel).value


@inlined
def choice(condition: Any, yes: Any, no: Any) -> Any:
    """Return one of two numbers. Both are worked out first, so that no branch is needed."""
    return yes if condition else no
