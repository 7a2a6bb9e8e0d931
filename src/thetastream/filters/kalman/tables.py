"""The equations of every row of a series, for the methods that take all rows at once."""

from collections.abc import Iterable

import numpy as np

from thetastream._types import Array, Params
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.kalman.diffuse import natural_variances
from thetastream.filters.kalman.gains import upper_root
from thetastream.filters.score import steps_of
from thetastream.models.base import Model
from thetastream.models.matrices import Equation, Matrices
from thetastream.models.tabulation.caller import Caller
from thetastream.models.varying import checked_step, mend, system_of


class Tables:
    """A model whose matrices vary, over one series."""

    def __init__(self, model: Model, data: Batch) -> None:
        self.model, self.data, self._is_seen = model, data, data.observed()
        steps = steps_of(model, data)(np.arange(data.size))
        system = system_of(model)
        self._arriving = self._departing = Caller(system, steps._replace(u=data.arrivals))
        if data.covariates.ndim == 3:
            self._departing = Caller(system, steps._replace(u=data.departures))

    def __call__(self, p: Params) -> tuple[Equation, Equation]:
        """Return each row's transition and observation, stacked, with inputs in their offsets.

        The first transition leaves the state as it is, and a missing row's observation is zero.
        """
        try:
            with np.errstate(all="ignore"):
                now = before = self._arriving(p)
                if self._departing is not self._arriving:
                    before = self._departing(p)
                d, m = now.transition.shape[1], self.data.y[0].size
                transition = _stacked(before, "transition", (d, d), self.data.departures)
                observation = _stacked(now, "observation", (m, d), self.data.arrivals)
        except (IndexError, ValueError):
            self._refuse(p, range(self.data.size))
            raise
        for moves, sees in zip(transition, observation):
            moves[0], sees[~self._is_seen] = 0.0, 0.0
        transition.matrix[0] = np.eye(d)
        with np.errstate(all="ignore"):
            for t in np.flatnonzero(np.isnan(upper_root(transition.cov).sum(axis=(1, 2)))):
                if not mend(transition.matrix[t], transition.cov[t]):
                    break
        return transition, observation

    def check(self, p: Params) -> None:
        """Refuse matrices that are invalid at some row."""
        with np.errstate(all="ignore"):
            parts = [part for e in self(p) for part in (e.matrix, e.offset, upper_root(e.cov))]
        is_finite = np.all([np.isfinite(part).all(axis=(1, 2)) for part in parts], axis=0)
        self._refuse(p, np.flatnonzero(~is_finite).tolist())

    def _refuse(self, p: Params, rows: Iterable[int]) -> None:
        """Raise the error of the first of these rows at which the matrices are invalid, if any."""
        sizes, step_at = None, steps_of(self.model, self.data)
        for t in (0, *rows):
            sizes = checked_step(self.model, p, step_at(t), bool(self._is_seen[t]), sizes)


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


def typical_variances(transition: Equation, observation: Equation) -> Array:
    """Return the ``natural_variances`` of a whole series, by each state's largest loadings."""
    moving, seeing = (
        Equation._make(part.mean(axis=0) for part in stack) for stack in (transition, observation)
    )
    loadings = np.abs(observation.matrix).max(axis=0)
    units = np.maximum(loadings.max(axis=0), 1.0)  # so that a large regressor hides no other
    matrix, cov = units[:, None] * moving.matrix / units, units[:, None] * moving.cov * units
    scaled = moving._replace(matrix=matrix, cov=cov), seeing._replace(matrix=loadings / units)
    return np.asarray(natural_variances(*scaled) / units**2)
