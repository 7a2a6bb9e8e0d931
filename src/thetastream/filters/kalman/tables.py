"""The equations of every row of a series, for the methods that take all rows at once.

A fit needs them at many parameters, so ``matrices(p, step)`` is called as seldom as it can be:
once for all rows if it takes columns (``models/columns.py``), or else once for each kind of step.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from thetastream._types import Array, Indices, Kernel, Params
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.kalman.system import step_of, steps_of
from thetastream.models import columns
from thetastream.models.base import Model
from thetastream.models.matrices import Equation, Matrices, as_matrix
from thetastream.models.step import Step
from thetastream.models.varying import checked_step, system_of
from thetastream.models.watching import with_reads

_N_FIELDS = Matrices._fields.index("initial_mean")  # those of the two equations come first
_Stacks = list[Any]  # for each of those fields, None or a matrix for each row


class Tables:
    """A model whose matrices vary, over one series."""

    def __init__(self, model: Model, data: Batch) -> None:
        self.model, self.data, self._is_seen = model, data, data.observed()
        steps, system = steps_of(model, data), system_of(model)
        self._arriving = self._departing = _Caller(system, steps._replace(u=data.arrivals))
        if data.covariates.ndim == 3:
            self._departing = _Caller(system, steps._replace(u=data.departures))

    def __call__(self, p: Params) -> tuple[Equation, Equation]:
        """Return each row's transition and observation, stacked, with inputs in their offsets.

        The first transition leaves the state as it is, and a missing row's observation is zero.
        """
        try:
            with np.errstate(all="ignore"):
                now = before = Matrices(*self._arriving(p))
                if self._departing is not self._arriving:
                    before = Matrices(*self._departing(p))
                d, m = now.transition.shape[1], self.data.y[0].size
                transition = _stacked(before, "transition", (d, d), self.data.departures)
                observation = _stacked(now, "observation", (m, d), self.data.arrivals)
        except (IndexError, ValueError):
            self.refuse(p, range(self.data.size))
            raise
        for moves, sees in zip(transition, observation):
            moves[0], sees[~self._is_seen] = 0.0, 0.0
        transition.matrix[0] = np.eye(d)
        return transition, observation

    def check(self, p: Params) -> None:
        """Refuse matrices that are misshapen or not finite at some row."""
        parts = (part for equation in self(p) for part in equation)
        is_finite = np.all([np.isfinite(part).all(axis=(1, 2)) for part in parts], axis=0)
        self.refuse(p, np.flatnonzero(~is_finite).tolist())

    def refuse(self, p: Params, rows: Sequence[int]) -> None:
        """Raise the error of the first of these rows at which the matrices are invalid, if any."""
        sizes = checked_step(self.model, p, step_of(self.model, self.data, 0), False)
        for t in rows:
            checked_step(
                self.model,
                p,
                self._arriving.step(t, self.data.covariates),
                bool(self._is_seen[t]),
                sizes,
            )

    def n_calls(self) -> int:
        """Return how many calls of the model's function the latest table took."""
        return sum(caller.n_calls for caller in {self._arriving, self._departing})


def _stacked(system: Matrices, name: str, shape: tuple[int, int], u: Array) -> Equation:
    parts = (getattr(system, name + part) for part in ("", "_offset", "_input", "_cov"))
    (matrix, offset, inputs, cov), n, rows = parts, len(u), shape[0]
    if (matrix.shape, cov.shape) != ((n, *shape), (n, rows, rows)) or (
        inputs is not None and inputs.shape != (n, rows, u.shape[1])
    ):
        raise ModelError(f"The {name}'s matrices do not fit together.")
    offset = np.zeros((n, rows, 1)) if offset is None else offset.reshape(n, rows, 1)
    offset = offset if inputs is None else offset + inputs @ u[:, :, None]
    return Equation(matrix, offset, np.zeros((n, rows, 0)), cov)


def typical(transition: Equation, observation: Equation) -> tuple[Equation, Equation]:
    """Return one pair of equations from which to judge the states' natural variances."""
    moving, seeing = (
        Equation._make(part.mean(axis=0) for part in stack) for stack in (transition, observation)
    )
    return moving, seeing._replace(matrix=np.abs(observation.matrix).max(axis=0))


class _Caller:
    """Calls ``system`` for all the ``steps``, which are one whose fields have a row for each."""

    def __init__(self, system: Kernel, steps: Step) -> None:
        self._system, self._steps, self._n = system, steps, len(steps.u)
        self._takes_columns: bool | None = None
        self._fields = frozenset[str]()  # those of the step that it has been seen to read
        self._kinds = functools.cache(self._find_kinds)
        self.n_calls = 0

    def step(self, t: int, covariates: Array) -> Step:
        steps: Any = self._steps
        return Step(t, steps.dt[t], covariates[t], steps.time[t])

    def __call__(self, p: Params) -> _Stacks:
        if self._takes_columns is not False:
            try:
                system = self._system(p, columns.as_one(self._steps))
                stacks = [
                    v if v is None else columns.by_row(v, self._n) for v in system[:_N_FIELDS]
                ]
                self._takes_columns = self._takes_columns or self._agrees(p, stacks)
            except (columns.Refused, Exception):  # an error that is its own comes again
                self._takes_columns = self._takes_columns or False
            else:
                if self._takes_columns:
                    self.n_calls = 1
                    return stacks
        return self._by_kind(p)

    def _agrees(self, p: Params, stacks: _Stacks) -> bool:
        """Compare with plain calls, at the rows where some number of the step is extreme."""
        numbers = np.column_stack(self._steps)
        rows = sorted({*numbers.argmin(axis=0).tolist(), *numbers.argmax(axis=0).tolist()})
        plain = _joined([_entries(self._system(p, self.step(t, self._steps.u))) for t in rows])
        return all(
            a is b if a is None or b is None
            else a[rows].shape == b.shape and np.allclose(a[rows], b, 1e-9, 0.0, equal_nan=True)
            for a, b in zip(stacks, plain)
        )  # fmt: skip

    def _find_kinds(self, fields: frozenset[str]) -> tuple[list[Step], Indices]:
        """Return a step of each kind, and each row's kind. Rows of a kind agree in the fields."""
        keys = np.column_stack([np.zeros(self._n), *(getattr(self._steps, f) for f in fields)])
        _, rows, kinds = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        return [self.step(t, self._steps.u) for t in rows.tolist()], kinds.ravel()

    def _by_kind(self, p: Params) -> _Stacks:
        (steps, kinds), call = self._kinds(self._fields), functools.partial(self._system, p)
        found = []
        for step in steps:
            system, read = with_reads(call, step) if len(steps) < self._n else (call(step), set())
            if not read <= self._fields:
                self._fields |= read
                return self._by_kind(p)
            found.append(_entries(system))
        self.n_calls = len(steps)
        return [stack if stack is None else stack[kinds] for stack in _joined(found)]


def _entries(system: Matrices) -> list[Any]:
    return [value if value is None else as_matrix(value) for value in system[:_N_FIELDS]]


def _joined(rows: list[list[Any]]) -> _Stacks:
    """Stack the rows' matrices. One that is left out at some rows is zero there."""
    stacks: _Stacks = []
    for values in zip(*rows):
        like = next((value for value in values if value is not None), None)
        stacks.append(
            like
            if like is None
            else np.array([np.zeros(like.shape) if v is None else v for v in values])
        )
    return stacks
