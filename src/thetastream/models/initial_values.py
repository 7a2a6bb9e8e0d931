"""Find the parameters that only set the first state, by trying the model's functions."""

import itertools
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np

from thetastream._types import Array, Flags
from thetastream.data.batch import Batch
from thetastream.models.base import Model
from thetastream.models.examples import Example, attempt, examples
from thetastream.models.parameters import ParameterSpace

_FIRST = {"sample_initial": ("n", "p", "step")}
_LATER = {"sample_transition": ("x", "p", "step"), "log_observation": ("y", "x", "p", "step")}


def only_set_first_state(
    model: Model, theta: Array, fixed: Mapping[str, float], data: Batch
) -> Flags:
    """Flag the coordinates that move the first state, and no transition or observation.

    Each is shifted both ways, and made NaN, which also shows a term that happens to be zero. A
    simplex or an autoregression counts as one parameter.
    """
    space = ParameterSpace(model)
    chart, cases = space.chart(fixed), examples(model, theta, data)
    # A branch that no example reaches may still use a parameter.
    read = {name for function in _LATER for name in _names_in(getattr(model, function))}

    def matters(row: int, functions: Mapping[str, tuple[str, ...]], cases: list[Example]) -> bool:
        axis = np.arange(len(theta)) == row
        others = [space.shifted(theta, size * axis, fixed, True) for size in (-0.7, 0.7)]
        others.append(np.where(axis, np.nan, theta))
        for case, (name, arguments) in itertools.product(cases, functions.items()):
            usual, *changed = (_output(space, name, arguments, case, t) for t in [theta, *others])
            if not all(np.array_equal(usual, other, equal_nan=True) for other in changed):
                return True
        return False

    rows = chart.rows.tolist()
    first = chart.together(np.array([matters(i, _FIRST, cases[:1]) for i in rows], dtype=np.bool_))
    later = [
        not is_first or name in read or matters(row, _LATER, cases)
        for is_first, name, row in zip(first, chart.names, rows)
    ]
    return ~chart.together(np.array(later, bool))


def _output(
    space: ParameterSpace, name: str, names: tuple[str, ...], case: Example, theta: Array
) -> Array:
    """Return what a function gives at an example, always with one seed; nothing if it fails."""
    if (given := case.arguments(name, names)) is None:
        return np.empty(0)
    arguments = [a.copy() if isinstance(a, np.ndarray) else a for a in given]
    arguments[names.index("p")] = space.named(theta)
    arguments += [np.random.default_rng(0)] * name.startswith("sample")
    found = attempt(lambda: np.array(getattr(space.model, name)(*arguments), np.float64))
    return np.empty(0) if found is None else found


def _names_in(function: Any) -> Iterator[str]:
    code = getattr(function, "__code__", function)
    if isinstance(code, CodeType):
        yield from code.co_names
        for inner in code.co_consts:
            yield from _names_in(inner)
