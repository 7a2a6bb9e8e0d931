"""Checks of the keyword options that users pass to constructors."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

T = TypeVar("T")


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int. A float such as ``1e5`` passes if it is whole."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= minimum:
            return int(number)
    raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def real_number(
    name: str,
    value: object,
    lower: float = -math.inf,
    upper: float = math.inf,
    ends: str = "()",
) -> float:
    """Return ``value`` as a float in the interval whose brackets are ``ends``."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= lower if ends[0] == "[" else number > lower
        below = number <= upper if ends[1] == "]" else number < upper
        if above and below:
            return number
    interval = f"{ends[0]}{lower:g}, {upper:g}{ends[1]}"
    raise ValueError(f"{name} must be a number in {interval}, not {value!r}.")


def one_of(name: str, value: T, choices: Collection[object]) -> T:
    """Return ``value`` if it is among ``choices``."""
    if value not in tuple(choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")
    return value
