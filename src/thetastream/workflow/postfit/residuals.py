"""One-step predictive residuals, to check a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from thetastream import plots
from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.kalman.prediction import Predictions, Predictor
from thetastream.filters.kalman.system import transform_of, untransformed
from thetastream.filters.particle.bootstrap import Bootstrap, ParticleState
from thetastream.models.base import Model
from thetastream.models.probing import probe
from thetastream.models.protocols import SamplesObservations, Step, function, require
from thetastream.numerics.arrays import as_rows, element
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.reader import example
from thetastream.streaming.results import Result
from thetastream.workflow.postfit.inputs import POSTFIT_ARGUMENTS, Engine, Inputs, Values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(Result):
    """Where each observation fell in its prediction from the rows before it.

    Both arrays are shaped like the data, with NaN where a value is missing or could not be
    predicted. Under the right model each column is an independent sample.

    Attributes
    ----------
    pit : ndarray
        The probability integral transform, which should be uniform on (0, 1).
    z : ndarray
        Its normal quantile, which should be standard normal.
    """

    pit: Array
    z: Array

    plot = plots.residuals

    def _columns(self) -> Mapping[str, Any]:
        return {"pit": self.pit, "z": self.z}

    def _rows(self) -> list[list[str]]:
        rows = [["z", "count", "mean", "sd", "lag-1 correlation", "of squares"]]
        for i, z in enumerate(self.z.reshape(len(self.z), -1).T):
            z = z[~np.isnan(z)]
            figures = [np.nan] * 4
            if len(z) > 3:
                lagged = (np.corrcoef(v[1:], v[:-1])[0, 1] for v in (z, z * z))
                figures = [z.mean(), z.std(), *lagged]
            rows.append([f"y {i}", str(len(z)), *(f"{figure:.3f}" for figure in figures)])
        return [*rows, ["expected", "", "0", "1", "0", "0"]]


class _Ranker(Bootstrap):
    """A filter that ranks each observation among draws from its prediction."""

    width = 1  # of an observation

    def _kernel(self, opening: Batch, state: ParticleState) -> Kernel:
        (resample, propagate), unpack = self._spec.kernels(), self._space.unpack
        sample_observation = function(self.model, "sample_observation")
        diffuse = bool(self.model.diffuse)

        def advance(state: ParticleState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            swarm, p = state.swarm, unpack(state.theta, state.constants)
            resample(swarm, y, p, step, rng)
            weights, unknown = swarm.weights.copy(), diffuse and swarm.scalars[0]["age"] == 0
            status: int = propagate(swarm, y, p, step, rng)
            draws = as_rows(1.0 * sample_observation(swarm.x, p, step, rng))
            for j in range(len(row)):
                value, n = element(y, j), len(weights)
                below, tied = (
                    (weights * (draws[j] < value)).sum(),
                    (weights * (draws[j] == value)).sum(),
                )
                # The observation counts as one more draw, and ties are broken at random.
                rank = (n * below + rng.random() * (n * tied + 1.0)) / (n + 1.0)
                row[j] = np.nan if unknown or np.isnan(value) else rank
            return status

        return advance

    def _row_width(self, state: ParticleState) -> int:
        return self.width

    def _result(self, outcome: Outcome) -> Any:
        return Result(**self._describe(outcome)), outcome.rows


@documented(POSTFIT_ARGUMENTS)
def residuals(
    model: Model,
    params: Values,
    y: Any,
    *,
    times: Any = None,
    covariates: Any = None,
    engine: Engine = "auto",
    n_particles: int = 2000,
    seed: Seed = None,
    backend: Backend = "auto",
) -> Residuals:
    """Return ``P(Y[t] <= y[t] | y[:t])`` for each observation, and its normal quantile.

    They are exact for a linear-Gaussian model. Otherwise each is a rank among simulated
    observations, randomised at ties so that counts give uniform values too; ``|z|`` then rarely
    passes the normal quantile of ``1 / n_particles``.

    Examples
    --------
    >>> import thetastream as ts
    >>> ts.residuals(ts.models.LocalLevel(), {"sigma_x": 1, "sigma_y": 2}, [10, 13]).z
    array([nan,  1.])
    """
    inputs = Inputs(model, params, y, times, covariates, engine)
    data = inputs.data
    if inputs.exact:
        forward = inputs.filtered(Predictor(model, inputs.params, backend=backend))
        z = _standardised(inputs, forward).reshape(data.y.shape)
        return Residuals(**inputs.fields(forward, "KalmanResiduals"), pit=ndtr(z), z=z)
    require(model, SamplesObservations, "residuals")
    ranker = _Ranker(model, inputs.params, n_particles=n_particles, seed=seed, backend=backend)
    ranker.width = data.y[0].size
    drawn = probe(model, inputs.p, *example(data)).observation_shape()
    if np.prod(drawn) != ranker.width:
        raise ModelError(f"sample_observation draws shape {drawn}, unlike the data's rows.")
    forward, ranks = inputs.filtered(ranker)
    pit = ranks.reshape(data.y.shape)
    return Residuals(**inputs.fields(forward, "ParticleResiduals"), pit=pit, z=ndtri(pit))


def _standardised(inputs: Inputs, forward: Predictions) -> Array:
    transform, seen = transform_of(inputs.model), inputs.data.y
    if transform is not untransformed:
        seen = np.array([v if np.isnan(v).all() else transform(v)[0] for v in seen])
    errors = seen.reshape(forward.predicted_mean.shape) - forward.predicted_mean
    with np.errstate(invalid="ignore", divide="ignore"):
        z: Array = errors / np.sqrt(forward.predicted_var)
    return z
