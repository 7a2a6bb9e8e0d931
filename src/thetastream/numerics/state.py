"""An algorithm's state: nested named tuples of arrays, which kernels change in place.

Scalars live in a ``record``. Because every leaf is an array, the shell can copy, restore and save
any algorithm's state without knowing what it means.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from thetastream.backend.forms import FORMS, NativeForm

T = TypeVar("T")

# A structured array of one element. A kernel reads ``s = state.scalars[0]`` and then ``s["name"]``.
Record: TypeAlias = Any


def record(**fields: float) -> Record:
    """Return named scalars. A float field is float64; an int or bool field is int64.

    Parameters
    ----------
    **fields
        Each scalar's name and first value. A kernel reads ``s = scalars[0]``, then ``s["name"]``.
    """
    dtype = [(name, "f8" if isinstance(value, float) else "i8") for name, value in fields.items()]
    return np.array([tuple(fields.values())], dtype=np.dtype(dtype, align=True))


def shapes_of(state: Any) -> Any:
    """Return the shape of each array of a state, as nested tuples."""
    return state.shape if isinstance(state, np.ndarray) else tuple(map(shapes_of, state))


def with_shapes(state: T, shapes: Any) -> T:
    """Return a nested state. Compiled code learns its ``shapes_of``, and unrolls its loops.

    The kernel must capture ``shapes``, and is then compiled anew for a state of other shapes.
    """
    return state


FORMS[with_shapes] = NativeForm("thetastream.backend.references", internal=True)


def leaves(state: Any, path: str = "") -> Iterator[tuple[str, np.ndarray[Any, Any]]]:
    """Yield each array of a state with its dotted path."""
    if isinstance(state, np.ndarray):
        yield path, state
    elif isinstance(state, tuple):
        for name, part in zip(getattr(state, "_fields", range(len(state))), state):
            yield from leaves(part, f"{path}.{name}" if path else str(name))
    else:
        raise TypeError(f"State {path!r} is a {type(state).__name__}; put scalars in a record.")


def copied(state: T) -> T:
    """Return a state that shares no memory with this one."""
    if isinstance(state, tuple):
        return getattr(state, "_make", tuple)(map(copied, state))  # type: ignore[return-value]
    return state.copy()  # type: ignore[attr-defined, no-any-return]
