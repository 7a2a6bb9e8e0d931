"""Read and check the names that a model gives to the rows of its state."""

import inspect
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

from thetastream._types import Array
from thetastream.errors import ModelError


def state_names(model: object, shape: tuple[int, ...] | None = None) -> tuple[str, ...]:
    """Return a model's ``state_names``, or ``()`` if they are not for a state of this shape."""
    given = getattr(model, "state_names", ())
    if not (names := given if type(given) is tuple else _in_order(given)):
        return ()
    where = f"{type(model).__name__}.state_names"
    if not all(isinstance(name, str) and name for name in names):
        raise ModelError(
            f"{where} must list a string for each row of the state, in order, such as "
            f'("S", "I"), not {given!r}.'
        )
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"{where} repeats '{repeated}'. Give each row a name of its own.")
    if shape is not None and len(names) != math.prod(shape):
        return ()
    return tuple(map(str.__str__, names))  # plain text, even of a subclass of str


def check_state_names(model: object, shape: tuple[int, ...], draws: Array | None = None) -> None:
    """Refuse names that do not suit a state of this shape, of which there may be some ``draws``.

    A scalar state of whole numbers may be a regime, with a name for each value. Those go unused.
    """
    names, d = state_names(model), math.prod(shape)
    if len(names) not in (0, d) and (d > 1 or draws is None or (draws != draws.round()).any()):
        raise ModelError(
            f"{type(model).__name__}.state_names is {names}, but the state has {d} "
            f"row{'s' * (d != 1)}. Give a tuple with one name for each row."
        )


def _in_order(given: Any) -> list[Any]:
    if given is None or inspect.isroutine(given):  # such a method is the model's own business
        return []
    if isinstance(given, Mapping):
        for rows, names in ((given.values(), given.keys()), (given.keys(), given.values())):
            if all(isinstance(row, numbers.Integral) for row in rows):
                return [name for _, name in sorted(zip(rows, names), key=lambda pair: pair[0])]
    is_unordered = isinstance(given, Set) and not hasattr(given, "__reversed__")
    is_one = is_unordered or isinstance(given, str) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def numbered_columns(label: str, values: Array) -> dict[str, Array]:
    """Return ``(T,)`` values as one column, and ``(T, d)`` values as ``label_0`` and so on."""
    if values.ndim == 1:
        return {label: values}
    return {f"{label}_{i}": column for i, column in enumerate(values.T)}


def named_columns(
    names: Iterable[str], values: Array, taken: Iterable[Any] = ()
) -> dict[str, Array]:
    """Return ``(T,)`` or ``(T, d)`` states as columns, whose names must not be ``taken``."""
    columns = dict(zip(names, values.reshape(len(values), -1).T, strict=True))
    for name in columns.keys() & set(taken):
        raise ModelError(
            f"The frame would have two columns named {name!r}. Give that state another name in "
            "the model's state_names."
        )
    return columns
