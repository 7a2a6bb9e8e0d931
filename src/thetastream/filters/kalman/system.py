"""Fetch a linear-Gaussian model's matrices and its transform of the data, and check them."""

import numpy as np

from thetastream._types import Kernel, Numeric, Params
from thetastream.data.batch import Batch
from thetastream.errors import DataError
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.protocols import function
from thetastream.models.uneven import check_unit_steps


def transform_of(model: Model) -> Kernel:
    """Return the kernel from ``y`` to what the matrices describe, and the map's log Jacobian."""
    return function(model, "transform_observation", untransformed)


def untransformed(y: Numeric) -> tuple[Numeric, float]:
    """Stand in for the ``transform_observation`` of a model that has none."""
    return y, 0.0


def checked_matrices(model: Model, p: Params, data: Batch | None = None) -> matrices.Matrices:
    """Return a model's matrices at ``p``, if they are valid and fit the data."""
    owner = type(model).__name__
    with np.errstate(all="ignore"):
        system: matrices.Matrices = function(model, "matrices")(p)
    _, m, k = matrices.check_shapes(system, owner)
    matrices.check_values(system, owner)
    if data is not None and (data.y[0].size, data.covariates.shape[1]) != (m, k):
        raise DataError(
            f"{owner}'s matrices take data of shape (T, {m}) and {k} covariates, not "
            f"(T, {data.y[0].size}) and {data.covariates.shape[1]}."
        )
    if data is not None:
        check_unit_steps(model, data)
    return system
