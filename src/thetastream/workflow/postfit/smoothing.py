"""The hidden states given all the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch, clock
from thetastream.filters.base import FilterResult
from thetastream.filters.kalman.filter import Kalman
from thetastream.filters.particle.auxiliary import Auxiliary
from thetastream.filters.particle.bootstrap import ParticleState
from thetastream.models.base import Model
from thetastream.models.probing import probe
from thetastream.models.protocols import HasTransitionDensity, Step, function, require
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import assign
from thetastream.numerics.resampling import multinomial
from thetastream.numerics.seeding import generator, seed_sequence
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory
from thetastream.streaming.reader import example
from thetastream.workflow.postfit.inputs import POSTFIT_ARGUMENTS, Engine, Inputs, Values

_BACKWARD_STREAM = 7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledPaths(FilterResult):
    """A result whose ``mean`` and ``var`` are those of paths drawn given all the data.

    Attributes
    ----------
    paths : ndarray
        The draws: ``(T, n_paths)`` or ``(T, d, n_paths)``.
    """

    paths: Array


class _Recorder(Auxiliary):
    """A filter whose rows also hold every particle, with its weight and its ancestor."""

    def _kernel(self, opening: Batch, state: ParticleState) -> Kernel:
        plain, width = super()._kernel(opening, state), super()._row_width(state)

        def advance(state: ParticleState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            swarm, n = state.swarm, len(state.swarm.weights)
            for i in range(n):  # as they stay if there is no resampling
                swarm.ancestors[i] = i
            status: int = plain(state, y, step, rng, row[:width])
            assign(row[width : width + n], swarm.weights)
            assign(row[width + n : width + 2 * n], swarm.ancestors)
            assign(row[width + 2 * n :], swarm.x.ravel())
            return status

        return advance

    def _row_width(self, state: ParticleState) -> int:
        return super()._row_width(state) + 2 * len(state.swarm.weights) + state.swarm.x.size

    def _result(self, outcome: Outcome) -> Any:
        swarm, width = outcome.state.swarm, super()._row_width(outcome.state)
        cuts = width + len(swarm.weights) * np.arange(3)
        rows, weights, ancestors, x = np.split(outcome.rows, cuts, axis=1)
        forward = super()._result(outcome._replace(rows=rows.copy()))
        return forward, weights, ancestors, x.reshape(-1, *swarm.x.shape)


@documented(POSTFIT_ARGUMENTS)
def smooth(
    model: Model,
    params: Values,
    y: Any,
    *,
    times: Any = None,
    covariates: Any = None,
    engine: Engine = "auto",
    n_particles: int = 1000,
    n_paths: int = 500,
    seed: Seed = None,
    backend: Backend = "auto",
    max_memory: float = DEFAULT_MAX_MEMORY,
) -> FilterResult:
    """Return the mean and variance of every hidden state, given all the data.

    A linear-Gaussian model gets the Kalman smoother. Any other with ``log_transition`` gets
    backward sampling, whose result also has the sampled ``paths``. Each backward step is a few
    Metropolis moves from the particle's own ancestor, so the cost is linear in the particles.

    Parameters
    ----------
    n_paths
        How many paths backward sampling draws.

    References
    ----------
    Rauch, H. E., Tung, F. and Striebel, C. T. (1965). Maximum likelihood estimates of linear
    dynamic systems. AIAA Journal 3, 1445-1450.

    Examples
    --------
    >>> import thetastream as ts
    >>> ts.smooth(ts.models.LocalLevel(), {"sigma_x": 1, "sigma_y": 1}, [10, None, 14]).mean
    array([11., 12., 13.])
    """
    inputs = Inputs(model, params, y, times, covariates, engine)
    data = inputs.data
    if inputs.exact:
        return Kalman(model, inputs.params, backend=backend)._smooth(data)
    require(model, HasTransitionDensity, "smooth", "ts.filters.Bootstrap gives filtered states.")
    entropy, n_paths = seed_sequence(seed), whole_number("n_paths", n_paths)
    options: Mapping[str, Any] = {"seed": entropy, "backend": backend, "max_memory": max_memory}
    recorder = _Recorder(model, inputs.params, n_particles=n_particles, **options)
    d = np.prod(probe(model, inputs.p, *example(data), ["log_transition"]).state_shape)
    check_gaps(model, inputs.p, data, ["log_transition"], may_move=True)
    size = data.size * (n_particles * (2.0 + d) + n_paths * d)
    check_memory(float(size), max_memory, f"{n_particles} particles for {data.size} observations")
    forward, weights, ancestors, x = inputs.filtered(recorder)
    with np.errstate(all="ignore"):
        paths = _sample_backward(
            inputs, weights, ancestors, x, n_paths, generator(entropy, _BACKWARD_STREAM)
        )
    paths[np.isinf(forward.var)] = np.nan  # before a diffuse model's first observation
    return SampledPaths(
        **inputs.fields(forward, "BackwardSampler"),
        loglik=forward.loglik,
        loglik_terms=forward.loglik_terms,
        mean=paths.mean(axis=-1),
        var=paths.var(axis=-1),
        paths=paths,
    )


def _draw(weights: Array, shape: tuple[int, ...], rng: Rng) -> Indices:
    chosen = np.empty(int(np.prod(shape)), dtype=np.int64)
    multinomial(weights, rng, chosen)
    return rng.permutation(chosen).reshape(shape)


def _sample_backward(
    inputs: Inputs, weights: Array, ancestors: Array, x: Array, n_paths: int, rng: Rng
) -> Array:
    data, log_transition = inputs.data, function(inputs.model, "log_transition")
    table = clock(data.times, 0, data.size, np.nan, inputs.model.uneven_times)
    paths = np.empty((*x.shape[:-1], n_paths))
    chosen = _draw(weights[-1], (n_paths,), rng)
    paths[-1] = x[-1][..., chosen]
    for t in range(data.size - 1, 0, -1):
        step = Step(t, table[t, 1], np.array(data.covariates[t]), table[t, 0])
        chosen = ancestors[t, chosen].astype(np.int64)
        fit = log_transition(paths[t], x[t - 1][..., chosen], inputs.p, step)
        # At a repeated time a state comes from its own ancestor alone.
        for proposed in _draw(weights[t - 1], (3, n_paths), rng) if step.dt else ():
            other = log_transition(paths[t], x[t - 1][..., proposed], inputs.p, step)
            accepted = np.log(rng.random(n_paths)) < other - fit
            chosen, fit = np.where(accepted, proposed, chosen), np.where(accepted, other, fit)
        paths[t - 1] = x[t - 1][..., chosen]
    return paths
