"""Find a model's matrices at every step of a series, in the first of three ways that works.

1. Call a ``rewritten`` copy of its function on ``columns``, once for each way through its branches.
2. Do so with the function itself.
3. Call it once for each kind of step. Steps of a kind agree in every field that it reads.

The first two are trusted only after they have agreed with plain calls at some of the rows.
"""

import functools
from typing import Any

import numpy as np

from thetastream._types import Indices, Kernel, Params
from thetastream.models.matrices import Matrices, as_matrix
from thetastream.models.step import Step
from thetastream.models.tabulation import columns
from thetastream.models.tabulation.rewriting import rewritten
from thetastream.models.watching import with_reads

_N_FIELDS = Matrices._fields.index("initial_mean")  # those of the two equations come first
_ROWS_PER_CALL = 8  # about how many plain calls cost as much as one on columns
_Fields = list[Any]  # for each of those fields, None or its matrices


class Caller:
    """Calls ``system(p, step)`` for ``steps``, which are one whose fields have a row for each.

    Attributes
    ----------
    n_calls
        How many calls gave the latest table.
    """

    def __init__(self, system: Kernel, steps: Any) -> None:
        self._system, self._steps, self._n = system, steps, len(steps.u)
        self._is_tried = False
        self._way: Kernel | None = None  # the function that takes columns
        self._fields = frozenset[str]()  # those of the step that it has been seen to read
        self._kinds: dict[frozenset[str], tuple[list[Step], Indices]] = {}
        self.n_calls = 0

    def __call__(self, p: Params) -> Matrices:
        """Return the equations' matrices, each with a new first axis for the rows."""
        if not self._is_tried:
            self._is_tried, self._way = True, self._first_that_agrees(p)
        if self._way is not None and (parts := self._by_branch(self._way, p)):
            return Matrices(*_merged(parts, self._n))
        return Matrices(*self._by_kind(p))

    def _step(self, t: int) -> Step:
        return Step(t, self._steps.dt[t], self._steps.u[t], self._steps.time[t])

    def _first_that_agrees(self, p: Params) -> Kernel | None:
        """Compare at each branch's first row, and wherever some number of the step is extreme."""
        numbers = np.column_stack(self._steps)
        extremes = {*numbers.argmin(axis=0).tolist(), *numbers.argmax(axis=0).tolist()}
        for way in (_with_stand_ins(self._system), self._system):
            if parts := self._by_branch(way, p):
                rows = sorted(extremes | {int(own[0]) for own, _ in parts})
                plain = _stacked([_entries(self._system(p, self._step(t))) for t in rows])
                found = (a if a is None else a[rows] for a in _merged(parts, self._n))
                if all(map(_agree, found, plain)):
                    return way
        return None

    def _by_branch(self, way: Kernel, p: Params) -> list[tuple[Indices, _Fields]] | None:
        """Return sets of rows with their matrices, or None if columns do not serve."""
        waiting, parts = [np.arange(self._n)], list[tuple[Indices, _Fields]]()
        while waiting:
            rows = waiting.pop()
            found = columns.attempt(functools.partial(self._at_once, way, p, rows))
            if not isinstance(found, columns.Refused):
                parts.append((rows, found))
                continue
            kinds, n_known = found.kinds, len(parts) + len(waiting)
            if kinds is None or n_known + kinds.max() > 1 + self._n // _ROWS_PER_CALL:
                return None
            waiting += [rows[kinds == kind] for kind in range(kinds.max() + 1)]
        self.n_calls = len(parts)
        return parts

    def _at_once(self, way: Kernel, p: Params, rows: Indices) -> _Fields:
        system = way(p, columns.as_one(Step._make(field[rows] for field in self._steps)))
        return [columns.by_row(value, len(rows)) for value in system[:_N_FIELDS]]

    def _by_kind(self, p: Params) -> _Fields:
        if self._fields not in self._kinds:
            keys = [np.zeros(self._n), *(getattr(self._steps, name) for name in self._fields)]
            _, rows, kinds = np.unique(np.column_stack(keys), True, True, axis=0)
            self._kinds = {self._fields: (list(map(self._step, rows.tolist())), kinds.ravel())}
        (steps, kinds), call = self._kinds[self._fields], functools.partial(self._system, p)
        found = []
        for step in steps:
            system, read = with_reads(call, step) if len(steps) < self._n else (call(step), set())
            if not read <= self._fields:
                self._fields |= read
                return self._by_kind(p)
            found.append(_entries(system))
        self.n_calls = len(steps)
        return [stack if stack is None else stack[kinds] for stack in _stacked(found)]


def _with_stand_ins(system: Kernel) -> Kernel:
    copy = functools.cache(functools.partial(rewritten, system))  # made where it is free to fail
    return lambda p, step: copy()(p._make(map(rewritten, p)), step)


def _agree(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=0.0, equal_nan=True)


def _entries(system: Matrices) -> _Fields:
    return [value if value is None else as_matrix(value) for value in system[:_N_FIELDS]]


def _stacked(rows: list[_Fields]) -> _Fields:
    """Stack the rows' matrices. One that is left out at some rows is zero there."""
    stacks: _Fields = []
    for values in zip(*rows):
        given = next((value for value in values if value is not None), None)
        zeros = None if given is None else np.zeros(given.shape)
        stacks.append(
            zeros if zeros is None else np.array([zeros if v is None else v for v in values])
        )
    return stacks


def _merged(parts: list[tuple[Indices, _Fields]], n: int) -> _Fields:
    """Do likewise for the stacks of several sets of rows."""
    if len(parts) == 1:
        return parts[0][1]
    stacks: _Fields = [None] * _N_FIELDS
    for rows, fields in parts:
        for i, stack in enumerate(fields):
            if stack is not None:
                stacks[i] = np.zeros((n, *stack.shape[1:])) if stacks[i] is None else stacks[i]
                if stack.shape[1:] != stacks[i].shape[1:]:
                    raise ValueError("The matrices have other shapes at some steps.")
                stacks[i][rows] = stack
    return stacks
