"""Write a function for the types of its arguments, and list what it is a substitute for.

A *writer* has the signature of the function that it writes, and returns the source of its body. It
is given each argument's Numba type, or its value if that is known: None, a default or a literal.
The body may use the names of the writer's module, and any function that is ``shared``.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from thetastream._types import Kernel
from thetastream.backend.bytecode import digest
from thetastream.backend.diagnosis import refusal
from thetastream.backend.helpers import jitable as jitable
from thetastream.backend.toolchain import part_options

F = TypeVar("F", bound=Kernel)
Kind: TypeAlias = Any
Writer: TypeAlias = Callable[..., str]


class Substitute(NamedTuple):
    function: Kernel
    native: int  # Numba's own serves a call with up to this many arguments, and no keyword


SUBSTITUTES: dict[Any, Substitute] = {}
_SHARED: dict[str, Any] = {"np": np}


def shared(function: F) -> F:
    """Let the bodies that any module writes call a function by its name."""
    _SHARED[function.__name__] = function
    return function


def written(writer: Writer, *, literal: bool = False, checks_bounds: bool = False) -> Kernel:
    """Return what compiled code calls to run the body that ``writer`` gives.

    The writer gets the values of literals if it asks, or if it has a switch among its defaults.
    """
    parameters = inspect.signature(writer).parameters.values()
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])

    @functools.wraps(writer)
    def stand_in(*arguments: Any, **keywords: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    @functools.wraps(writer)
    def implement(*kinds: Kind, **named: Kind) -> Any:
        body = writer(*map(_known, kinds), **{name: _known(k) for name, k in named.items()})
        # Machine code is linked by name, so two bodies must never share one.
        name = f"{writer.__name__}_{digest(writer.__module__, body)}"
        scope = _SHARED | writer.__globals__
        exec(f"def {name}{signature}:\n{textwrap.indent(textwrap.dedent(body), '    ')}", scope)
        return scope[name]

    options = part_options() | {"boundscheck": checks_bounds}
    literal |= any(isinstance(p.default, bool | str) for p in parameters)
    overload(stand_in, jit_options=options, strict=False, prefer_literal=literal)(implement)
    return stand_in


def substitute(
    *originals: Any, native: int = -1, literal: bool = False
) -> Callable[[Writer], Kernel]:
    """Decorate the writer of what a user's function calls in place of ``originals``."""

    def register(writer: Writer) -> Kernel:
        function = written(writer, literal=literal)
        SUBSTITUTES.update(dict.fromkeys(originals, Substitute(function, native)))
        return function

    return register


def _known(kind: Kind) -> Any:
    if isinstance(kind, types.Omitted):
        return kind.value
    if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral | types.StringLiteral):
        return kind.literal_value
    if isinstance(kind, types.Optional):
        return kind.type
    return None if isinstance(kind, types.NoneType) else kind


def constant(value: Any, name: str) -> Any:
    """Return an argument that decides the result's type, and so must be written out."""
    if isinstance(value, types.Type):
        raise refusal(f"{name} must be written out in the call, and not be a variable")
    return value


def is_sequence(kind: Kind) -> bool:
    """Tell whether a type is that of a tuple or a list."""
    return isinstance(kind, types.BaseTuple | types.List)


def operand(name: str, kind: Kind) -> str:
    """Return the source of an argument as a ufunc takes it, with a sequence made an array."""
    return f"array({name})" if is_sequence(kind) else name


def items(kind: Kind) -> list[Kind]:
    """Return the types in a tuple, or the one type in a list."""
    return list(kind) if isinstance(kind, types.BaseTuple) else [kind.dtype]


def rank(kind: Kind) -> int:
    """Return the number of dimensions of the array that NumPy would make of a value."""
    if is_sequence(kind):
        return 1 + max(map(rank, items(kind)), default=0)
    return int(getattr(kind, "ndim", 0))


def element(*kinds: Kind) -> np.dtype[Any]:
    """Return the type that holds the elements of all these numbers, arrays and sequences."""
    return np.result_type(*map(_element, kinds)) if kinds else np.dtype(float)


def _element(kind: Kind) -> np.dtype[Any]:
    if is_sequence(kind):
        return element(*items(kind))
    if isinstance(kind, bool | int | float):
        return np.dtype(type(kind))
    number = types.unliteral(getattr(kind, "dtype", kind))
    if not isinstance(number, types.Number | types.Boolean):
        raise refusal(f"numbers or arrays are needed here, and not {kind}")
    return np.dtype(str(number))


def spelled(dtype: Any) -> str:
    """Return the source of a NumPy type."""
    return "np.bool_" if np.dtype(dtype) == bool else f"np.{np.dtype(dtype).name}"


def listed(parts: Any) -> str:
    """Return the source of a tuple."""
    return f"({''.join(f'{part}, ' for part in parts)})"


def loops(lengths: dict[str, str], *statements: str) -> str:
    """Return nested loops, of each index over its length, around some statements."""
    heads = [f"for {index} in range({length}):" for index, length in lengths.items()]
    lines = [" " * depth + head for depth, head in enumerate(heads)]
    return "\n".join(["", *lines, *(" " * len(heads) + line for line in statements), ""])


def indices(name: str, ndim: int) -> dict[str, str]:
    """Return an index for each axis of the array ``name``, with the source of its length."""
    return {f"i{axis}": f"{name}.shape[{axis}]" for axis in range(ndim)}
