"""Refuse segments too short to identify a linear-Gaussian model.

A Gaussian series' law is fixed by its moments, so pairs up to a lag identify just what a block of
that span does. The number of parameters that a block identifies is the rank of its scores.
"""

import numpy as np

from thetastream._types import Array
from thetastream.estimators.composite.segments.window import Splitting
from thetastream.estimators.starting import Start
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.filter import kalman_step
from thetastream.filters.kalman.system import untransformed
from thetastream.models import matrices
from thetastream.models.algebra import gaussian_terms
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import IsLinearGaussian, Step, function, has, varies

_System = tuple[matrices.InitialLaw, matrices.Equation, matrices.Equation]


def check_identified(model: Model, splitting: Splitting, theta: Array, start: Start) -> None:
    """Raise if longer segments would identify more of the free parameters near ``theta``."""
    free = start.free
    if not free or not has(model, IsLinearGaussian) or varies(model):
        return
    space = ParameterSpace(model)
    d, _, _ = matrices.check_shapes(function(model, "matrices")(space.named(theta)), space.owner)
    enough = 2 * d + 2  # later autocovariances follow from the earlier ones
    if splitting.longest >= enough:
        return
    with np.errstate(all="ignore"):
        scores = _scores(model, theta, start, enough)
    if not np.isfinite(scores).all():
        return
    ranks = [_rank(scores[:, :, :length].sum(axis=2)) for length in range(enough + 1)]
    if ranks[splitting.longest] < ranks[-1]:
        raise ValueError(
            f"{splitting.setting(splitting.longest)} is too short to identify {space.owner}: it "
            f"determines only {ranks[splitting.longest]} combinations of {', '.join(free)}. Use "
            f"at least {splitting.setting(ranks.index(ranks[-1]))}, or hold a parameter with fixed."
        )


def _scores(model: Model, theta: Array, start: Start, length: int) -> Array:
    """Return differences of log densities, by parameter, simulated block and row."""
    space, rng = ParameterSpace(model), np.random.default_rng(0)
    free, fixed = start.chart.rows.tolist(), start.fixed

    def moved(point: Array, i: int, change: float) -> Array:
        return space.shifted(point, change * (np.arange(len(point)) == i), fixed, relative=True)

    def system(point: Array) -> _System:
        given = function(model, "matrices")(space.named(point))
        # Whatever law the segments start from, those of the data are stationary.
        law = matrices.initial_law(given._replace(initial_mean=None, initial_cov=None))
        law = law if np.isfinite(law.cov).all() else matrices.initial_law(given)
        return law, matrices.transition_equation(given), matrices.observation_equation(given)

    for i in free:  # away from special points such as phi = 0, where the rank drops
        theta = moved(theta, i, rng.uniform(0.1, 0.3))
    blocks = [_simulate(system(theta), length, rng) for _ in range(2 * len(free) + 2)]
    scores = np.zeros((len(free), len(blocks), length))
    for row, i in enumerate(free):
        for sign in (1.0, -1.0):
            nearby = system(moved(theta, i, sign * 1e-5))
            scores[row] += sign * np.array([_log_densities(nearby, *block) for block in blocks])
    return scores


def _simulate(system: _System, length: int, rng: np.random.Generator) -> tuple[Array, Array]:
    law, transition, observation = system
    m, d = observation.matrix.shape
    inputs = rng.standard_normal(
        (length, max(transition.input.shape[1], observation.input.shape[1]))
    )
    x, y = np.zeros((0, 1)), np.zeros((length, m))
    for t, u in enumerate(inputs):
        equation = transition if t else gaussian_terms.as_equation(law)
        x = gaussian_terms.sample(equation, x, u, rng.standard_normal((d, 1)))
        y[t] = gaussian_terms.sample(observation, x, u, rng.standard_normal((m, 1)))[:, 0]
    return y, inputs


def _log_densities(system: _System, y: Array, inputs: Array) -> list[float]:
    law, transition, observation = system
    belief, workspace = gaussian.new_belief(law), gaussian.new_evidence(*observation.matrix.shape)
    step, start = (
        kalman_step(untransformed, True),
        diffuse.new_start(law, transition, observation, True),
    )
    return [
        step(belief, start, transition, observation, y[t], Step(t, 1.0, u, t), t == 0, workspace)[0]
        for t, u in enumerate(inputs)
    ]


def _rank(scores: Array) -> int:
    sizes = np.linalg.norm(scores, axis=1, keepdims=True)
    directions = scores / np.where(sizes > 1e-12, sizes, np.inf)
    return int((np.linalg.svd(directions, compute_uv=False) > 1e-6).sum())
