"""The likelihood surface: the log-likelihood of a series held in memory, with its derivatives."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Seed
from thetastream.data.batch import Batch
from thetastream.errors import FilterError
from thetastream.estimators.mle import recursion
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.rescaling import is_invalid_point
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import generator, seed_sequence
from thetastream.streaming.passes import Sweep

# About how many passes a maximisation takes, for choosing a back end.
PASSES_PER_SEARCH = 12
_SOUND_ERROR = 3.0  # log units


class Point(NamedTuple):
    """The likelihood near ``theta``. Derivatives are with respect to ``z / scale``."""

    theta: Array
    z: Array
    scale: Array
    loglik: float
    loglik_variance: float  # from Monte Carlo
    gradient: Array
    curvature: Array
    outer: Array  # the sum of the scores' squares
    variance: Array  # of the gradient, from the data
    noise: Array  # of the gradient, from Monte Carlo
    highest_term: float  # of any one observation
    warnings: dict[str, Warning]

    @property
    def assured(self) -> float:
        """The log-likelihood, marked down if its Monte Carlo error is large.

        Where the smaller of two particle filters collapses, their extrapolation is far too high.
        """
        return self.loglik - 3.0 * max(math.sqrt(self.loglik_variance) - _SOUND_ERROR, 0.0)


def point_of(engine: Engine, state: Recursion) -> Point:
    """Return what a recursion has summed so far, sharing no memory with it."""
    total, outer, noise, excess = state.sums[:4]
    noise = noise + np.outer(total.disagreement, total.disagreement)
    return Point(
        state.bank[0].copy(),
        state.z.copy(),
        state.scale.copy(),
        float(total.values[0]),
        float(noise[0, 0]),
        total.values[1:].copy(),
        total.curvature.copy(),
        outer.copy(),
        total.curvature - excess,
        noise[1:, 1:],
        float(state.scalars[0]["highest_term"]),
        dict(engine.warnings(state.engine)),
    )


def height_of(point: Point | None, ceiling: float = np.inf) -> float:
    """Return the assured log-likelihood; ``-inf`` if it is unsound or a term passes ``ceiling``."""
    if point is None or "unresolved" in point.warnings or point.highest_term > ceiling:
        return -np.inf
    return point.assured


class Surface:
    """One series' log-likelihood over the parameters that are not ``fixed``.

    ``theta`` holds the values of those that are. Every evaluation uses the same random numbers.
    ``n_passes`` is the size of the whole job, from which ``backend="auto"`` decides.
    """

    def __init__(
        self,
        engine: Engine,
        data: Batch,
        theta: Array,
        fixed: Iterable[str],
        seed: Seed,
        backend: Backend,
        n_passes: float = PASSES_PER_SEARCH,
    ) -> None:
        self.engine, self.data, self.theta, self.seed = engine, data, theta, seed_sequence(seed)
        self.space = ParameterSpace(engine.model)
        self.constraints = self.space.constraints(fixed)
        self.free = tuple(np.array(self.space.names)[self.constraints.free].tolist())
        self.domains = [self.space.domains[name] for name in self.free]
        self.bounded = np.array([np.isfinite([d.lower, d.upper]).any() for d in self.domains], bool)
        self.n_observed = max(1, int(data.observed().sum()))
        label = f"the {engine.name} score of {type(engine.model).__name__}"
        cost = n_passes * data.size * engine.numpy_seconds(len(self.free))
        kernel = recursion.recursion_kernel(engine)
        self._sweep = Sweep(engine.model, data, kernel, backend, label, cost)

    @property
    def backend(self) -> Backend:
        """What ran, once something has."""
        return self._sweep.backend

    def unconstrained(self, theta: Array) -> Array:
        """Return ``z`` for a whole parameter vector."""
        values = theta[self.constraints.free]
        return np.array([d.to_unconstrained(v) for d, v in zip(self.domains, values)])

    def constrained(self, z: Array) -> Array:
        """Return the whole parameter vector for ``z``."""
        theta = self.theta.copy()
        theta[self.constraints.free] = [d.from_unconstrained(v) for d, v in zip(self.domains, z)]
        return theta

    def state(self, z: Array, scale: Array) -> Recursion:
        """Return a recursion that is held at ``z``, before the first observation."""
        return recursion.new_recursion(
            self.engine, self.theta, z, scale, self.constraints, self.data
        )

    def evaluate(self, z: Array, scale: Array) -> Point:
        """Make one pass for the log-likelihood and its derivatives, or raise ``FilterError``."""
        return self._run(self.state(z, scale))

    def value(self, z: Array) -> Point:
        """Make one much cheaper pass, for the log-likelihood alone."""
        none, held = np.empty(0), self.space.constraints(self.space.names)
        theta = self.constrained(z)
        return self._run(recursion.new_recursion(self.engine, theta, none, none, held, self.data))

    def attempt(self, z: Array, scale: Array | None = None) -> Point | None:
        """Return ``evaluate``, or ``value`` without a ``scale``; None if the model is invalid."""
        try:
            return self.value(z) if scale is None else self.evaluate(z, scale)
        except Exception as error:
            if is_invalid_point(error):
                return None
            raise

    def height(self, z: Array, ceiling: float = np.inf) -> float:
        """Return ``height_of`` the point at ``z``."""
        return height_of(self.attempt(z), ceiling)

    def _run(self, state: Recursion) -> Point:
        done, status = self._sweep(state, generator(self.seed))
        if done < self.data.size:
            cause = recursion.explain_failure(self.engine, state, status)
            raise FilterError(
                f"The likelihood cannot be evaluated at step {done}, where y = "
                f"{self.data.y[done]}: {cause}",
                done,
            )
        return point_of(self.engine, state)
