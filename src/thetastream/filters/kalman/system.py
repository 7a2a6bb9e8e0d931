"""Fetch a linear-Gaussian model's matrices and its transform of the data, and check them."""

import numpy as np

from thetastream._types import Kernel, Numeric, Params
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch, clock
from thetastream.errors import DataError
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.matrices import Equation, Matrices
from thetastream.models.protocols import Step, function, varies
from thetastream.models.uneven import check_gaps, check_unit_steps
from thetastream.models.varying import equations_of, fault_in, first_matrices
from thetastream.numerics.arrays import assign, is_missing

short_loops(__name__)


def transform_of(model: Model) -> Kernel:
    """Return the kernel from ``y`` to what the matrices describe, and the map's log Jacobian."""
    return function(model, "transform_observation", untransformed)


def untransformed(y: Numeric) -> tuple[Numeric, float]:
    """Stand in for the ``transform_observation`` of a model that has none."""
    return y, 0.0


def step_of(model: Model, data: Batch, t: int) -> Step:
    """Return the step of one row of a series."""
    time, dt = clock(data.rows(0, t + 1).times, 0, t + 1, np.nan, model.uneven_times)[t]
    return Step(t, dt, data.covariates[t].copy(), time)


def checked_matrices(model: Model, p: Params, data: Batch | None = None) -> Matrices:
    """Return a model's matrices at ``p``, if they are valid and fit the data.

    Matrices that vary need the data. Those returned then give the shapes and the initial law alone.
    """
    owner = type(model).__name__
    if data is not None and varies(model):
        system = first_matrices(model, p, step_of(model, data, 0))
        m, k = len(matrices.as_matrix(system.observation)), data.covariates.shape[-1]
        check_gaps(model, p, data, ["matrices"])
    else:
        with np.errstate(all="ignore"):
            system = function(model, "matrices")(p)
        _, m, k = matrices.check_shapes(system, owner)
        matrices.check_values(system, owner)
    if data is not None and (data.y[0].size, data.covariates.shape[-1]) != (m, k):
        raise DataError(
            f"{owner}'s matrices take data of shape (T, {m}) and {k} covariates, not "
            f"(T, {data.y[0].size}) and {data.covariates.shape[-1]}."
        )
    if data is not None:
        check_unit_steps(model, data)
    return system


def loader(model: Model) -> Kernel:
    """Return ``load(transition, observation, p, y, step)``, which overwrites the two equations.

    It returns 0, or a code for ``explain_fault`` if matrices that vary are invalid at that row.
    """
    equations, is_varying = equations_of(model), varies(model)

    def load(transition: Equation, observation: Equation, p: Params, y: Numeric, step: Step) -> int:
        moving, seeing = equations(p, step)
        if is_varying:
            fault: int = fault_in(moving, seeing, len(transition.cov), y, step)
            if fault:
                return fault
        if not is_varying or step.t > 0:
            _overwrite(transition, moving)
        if not is_varying or not is_missing(y):
            _overwrite(observation, seeing)
        return 0

    return load


def _overwrite(target: Equation, source: Equation) -> None:
    assign(target.matrix, source.matrix)
    assign(target.offset, source.offset)
    assign(target.input, source.input)
    assign(target.cov, source.cov)


def equation_of(stack: Equation, i: int) -> Equation:
    """Return a view of one of the equations that are stacked along a first axis."""
    return Equation(stack.matrix[i], stack.offset[i], stack.input[i], stack.cov[i])
