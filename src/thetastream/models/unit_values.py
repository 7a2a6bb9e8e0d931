"""Parameter values that differ between the units of a panel, as ``"rho[Hull]"`` does."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from thetastream.errors import ParameterError
from thetastream.models.naming import Named
from thetastream.models.parameters import ParameterSpace

_BRACKETED = re.compile(r"(\w+)\[(.*)\]", re.DOTALL)
_WITH_ELEMENT = re.compile(r"(.*)\](\[\d+)", re.DOTALL)


def unit_name(name: str, label: Hashable) -> str:
    """Return a parameter's name in one unit. An element's is as ``"log_beta[Hull][2]"``."""
    whole, bracket, element = name.partition("[")
    return f"{whole}[{label}]{bracket}{element}"


def parsed(space: ParameterSpace, key: Any, value: Any = 0.0) -> tuple[Any, str | None]:
    """Return the parameter that a key names, and its unit's label as text, if it has one.

    In a vector, ``"log_beta[2]"`` is an element if its value is a number, and else unit 2's vector.
    """
    match = _BRACKETED.fullmatch(key) if isinstance(key, str) else None
    if match is None:
        return key, None
    name, inside = match.groups()
    if name in space.domains:
        return name, inside
    is_number = not isinstance(value, list | tuple) and not np.ndim(value)
    if name not in space.elements or (is_number and inside.lstrip("-").isdecimal()):
        return key, None
    if is_number and (element := _WITH_ELEMENT.fullmatch(inside)):
        return f"{name}{element[2]}]", element[1]
    return name, inside


class UnitValues:
    """A user's mapping, apart into the values for all units and those of single ones.

    Attributes
    ----------
    common
        The values that name no unit, by element. Each is within its bounds.
    own
        Likewise the others, by the text of their unit's label.
    """

    def __init__(self, space: ParameterSpace, values: Mapping[str, Any] | None, what: str) -> None:
        self.what, self.is_given = what, values is not None
        common, own = dict[str, Any](), dict[str, dict[str, Any]]()
        if values is None or not hasattr(values, "keys"):
            space.in_bounds(values, what)
        for key, value in dict(() if values is None else values).items():
            name, label = parsed(space, key, value)
            (common if label is None else own.setdefault(label, {}))[name] = value
        self.common = space.in_bounds(common, what)
        self.own = {u: space.in_bounds(v, f"For unit {u}, {what}") for u, v in own.items()}

    def of(self, label: Hashable) -> dict[str, float] | None:
        """Return one unit's values, of which its own win; None if no mapping was given."""
        return self.common | self.own.get(str(label), {}) if self.is_given else None

    def shown(self, space: ParameterSpace) -> dict[str, Any]:
        """Return all the values as users see them."""
        values = Named[Any](space.group(self.common))
        for label, own in self.own.items():
            whole = space.group(self.common | own)
            named = (name for name in whole if not own.keys().isdisjoint(space.elements[name]))
            values.update({unit_name(name, label): whole[name] for name in named})
        return values

    def check_units(self, labels: Iterable[Hashable]) -> None:
        """Refuse a value for a unit that is not among these."""
        known = set(map(str, labels))
        for label in self.own:
            if label not in known:
                (near,) = difflib.get_close_matches(label, known, n=1, cutoff=0.0)
                raise ParameterError(
                    f"{self._naming(label)}, but the panel has no unit {label!r}. Did you mean "
                    f"{near!r}?"
                )

    def check_one_series(self) -> None:
        """Refuse the values of single units."""
        for label in self.own:
            raise ParameterError(
                f"{self._naming(label)}, which is not a parameter, unless {label!r} is a unit of a "
                "ts.Panel. The data are one series: pass a Panel, or plain names."
            )

    def _naming(self, label: str) -> str:
        return f"{self.what} names {unit_name(next(iter(self.own[label])), label)!r}"


def names_units(space: ParameterSpace, values: Mapping[str, Any] | None) -> bool:
    """Tell whether a user's mapping has a value for a single unit."""
    given = dict(values) if values is not None and hasattr(values, "keys") else {}
    return any(parsed(space, key, value)[1] is not None for key, value in given.items())
