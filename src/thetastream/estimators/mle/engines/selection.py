"""Choose the most exact engine that a model's capabilities allow."""

import contextlib
from typing import Literal

from thetastream._options import one_of, whole_number
from thetastream._types import Params
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.engines.grid import GridEngine
from thetastream.estimators.mle.engines.kalman import KalmanEngine
from thetastream.estimators.mle.engines.particles import ParticleEngine
from thetastream.models.base import Model
from thetastream.models.protocols import IsLinearGaussian, has, varies
from thetastream.models.uneven import suits_matrices

EngineName = Literal["auto", "kalman", "grid", "particles"]


def candidates(model: Model, name: EngineName, n_particles: int, max_memory: float) -> list[Engine]:
    """Return the engines to try, best first. Only a trial on data shows whether a grid suits."""
    one_of("engine", name, ("auto", "kalman", "grid", "particles"))
    whole_number("n_particles", n_particles, 2)
    if name == "kalman":
        return [KalmanEngine(model, max_memory)]
    if name == "auto" and has(model, IsLinearGaussian):
        engines: list[Engine] = [KalmanEngine(model, max_memory)]
        if model.uneven_times and not varies(model):  # which the matrices cannot follow
            with contextlib.suppress(ModelError):
                engines += [
                    GridEngine(model, max_memory=max_memory),
                    ParticleEngine(model, n_particles, max_memory),
                ]
        return engines
    if name == "grid":
        return [GridEngine(model, max_memory=max_memory)]
    particles = ParticleEngine(model, n_particles, max_memory)
    return [GridEngine(model, max_memory=max_memory), particles] if name == "auto" else [particles]


def first_suitable(engines: list[Engine], p: Params, data: Batch) -> Engine:
    """Return the first engine that passes its check, or raise the last one's error."""
    for engine in engines[:-1]:
        try:
            engine.check(p, data)
        except ModelError:
            if engine.name == "kalman" and suits_matrices(engine.model, data):
                raise
            continue
        return engine
    engines[-1].check(p, data)
    return engines[-1]
