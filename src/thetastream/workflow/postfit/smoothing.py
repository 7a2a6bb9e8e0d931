"""The hidden states given all the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch, clock
from thetastream.data.indexes import is_default
from thetastream.errors import ParticleWarning, warn
from thetastream.filters.base import FilterResult
from thetastream.filters.kalman.filter import Kalman
from thetastream.filters.particle.auxiliary import Auxiliary
from thetastream.filters.particle.bootstrap import ParticleState
from thetastream.models.base import Model
from thetastream.models.probing import keeps_densities, probe
from thetastream.models.protocols import HasTransitionDensity, Step, function, has, require
from thetastream.models.substeps import ruled_out_by
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import assign
from thetastream.numerics.resampling import multinomial
from thetastream.numerics.seeding import generator, seed_sequence
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory
from thetastream.streaming.reader import example
from thetastream.workflow.postfit.ancestry import ENOUGH, Ancestry, Smoothed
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AncestralPaths(FilterResult):
    """The states given all the data, from the ancestors of a filter's last particles.

    Attributes
    ----------
    paths : ndarray
        Draws of the last particles, each with its ancestors: ``(T, n_paths)`` or
        ``(T, d, n_paths)``.
    n_ancestors : ndarray
        The effective number of distinct ancestors at each row. The Monte Carlo error of a mean
        over the paths is at least about ``sqrt(var / n_ancestors)``.
    n_collapsed : int
        How many rows have fewer than 30 of them. These are always the first rows.
    mean, var : ndarray
        The moments of each state component, given the data up to ``lag`` rows later. A variance
        that would rest on fewer than 5 particles is NaN.
    lag : ndarray
        How many later rows those use: all of them, unless the paths have collapsed there.
    notes : tuple of str
        Reasons for caution. Each was also issued as a warning.
    """

    paths: Array
    n_ancestors: Array
    n_collapsed: int
    lag: Indices
    notes: tuple[str, ...] = ()

    @property
    def collapsed(self) -> bool:
        """Whether the paths have collapsed over any row."""
        return self.n_collapsed > 0

    def _remarks(self) -> list[str]:
        fewest = f"The paths have {self.n_ancestors[0]:.1f} effective ancestors at the first row."
        return [*super()._remarks(), *(self.notes or [fewest])]

    def _columns(self) -> Mapping[str, Any]:
        return {**super()._columns(), "n_ancestors": self.n_ancestors, "lag": self.lag}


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

    A model that can only be simulated gets the ancestral ``paths`` of the filter's last particles.
    Far enough back these collapse into a few. A warning then names those rows, where ``mean`` and
    ``var`` use only the next ``lag`` rows of data. ``n_ancestors`` shows how many paths are left.

    Parameters
    ----------
    n_paths
        How many paths to draw.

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
    densities = []
    if has(model, HasTransitionDensity):
        require(model, HasTransitionDensity, "smooth")
        if keeps_densities(model, inputs.p, *example(data), "log_transition"):
            densities = ["log_transition"]
    entropy, n_paths = seed_sequence(seed), whole_number("n_paths", n_paths)
    options: Mapping[str, Any] = {"seed": entropy, "backend": backend, "max_memory": max_memory}
    recorder = _Recorder(model, inputs.params, n_particles=n_particles, **options)
    d = np.prod(probe(model, inputs.p, *example(data), densities).state_shape)
    check_gaps(model, inputs.p, data, densities, may_move=True)
    size = data.size * (n_particles * (2.0 + d) + n_paths * d)
    check_memory(float(size), max_memory, f"{n_particles} particles for {data.size} observations")
    forward, weights, ancestors, x = inputs.filtered(recorder)
    rng = generator(entropy, _BACKWARD_STREAM)
    if not densities:
        return _trace_back(inputs, forward, Ancestry(weights, ancestors, x), n_paths, rng)
    with np.errstate(all="ignore"):
        paths = _sample_backward(inputs, weights, ancestors, x, n_paths, rng)
    paths[np.isinf(forward.var)] = np.nan  # before a diffuse model's first observation
    return SampledPaths(
        **inputs.fields(forward, "BackwardSampler"),
        loglik=forward.loglik,
        loglik_terms=forward.loglik_terms,
        mean=paths.mean(axis=-1),
        var=paths.var(axis=-1),
        paths=paths,
    )


def _trace_back(
    inputs: Inputs, forward: FilterResult, ancestry: Ancestry, n_paths: int, rng: Rng
) -> AncestralPaths:
    paths, found = ancestry.paths(_draw(ancestry.weights[-1], (n_paths,), rng)), ancestry.smoothed()
    unknown = np.isinf(forward.var)  # before a diffuse model's first observation
    paths[unknown] = found.mean[unknown] = found.var[unknown] = np.nan
    notes = (_explain_collapse(inputs, found, forward.state_names),) if found.n_collapsed else ()
    for note in notes:
        warn(ParticleWarning(note))
    return AncestralPaths(
        **inputs.fields(forward, "AncestralSmoother"),
        loglik=forward.loglik,
        loglik_terms=forward.loglik_terms,
        mean=found.mean,
        var=found.var,
        paths=paths,
        n_ancestors=found.n_ancestors,
        n_collapsed=found.n_collapsed,
        lag=found.lag,
        notes=notes,
    )


def _explain_collapse(inputs: Inputs, found: Smoothed, names: tuple[str, ...]) -> str:
    last, labels = found.n_collapsed - 1, inputs.data.labels
    lags, stretch = found.lag[: last + 1], f"steps 0 to {last}" if last else "step 0"
    if not is_default(labels):
        ends = labels[[0, last]].to_flat_index().astype(str)
        stretch += f" ({ends[0]} to {ends[1]})" if last else f" ({ends[0]})"
    sentences = [
        f"The ancestral paths have collapsed over {stretch} of {inputs.data.size}: they have fewer "
        f"than {ENOUGH:g} effective ancestors there, and {found.n_ancestors[0]:.1f} at step 0, so "
        "result.paths understate the uncertainty. There, mean and var use only the next "
        f"{np.median(lags):.0f} or so rows of data, not all (see result.lag)."
    ]
    if found.frozen:
        which = ", ".join(names[i] if names else f"state {i}" for i in found.frozen)
        sentences.append(
            f"No noise reaches {which} after the first draw, so that rests on those few ancestors "
            "at later steps too."
        )
    if n_unknown := np.count_nonzero(np.isnan(found.var) & ~np.isnan(found.mean)):
        sentences.append(f"{n_unknown} variances rest on too few particles to tell, and are NaN.")
    remedy = "Use more particles, which lengthen the sound stretch about in proportion"
    can_have_density = not ruled_out_by(inputs.model, "log_transition")
    other = ", or give the model log_transition, for backward sampling" * can_have_density
    return " ".join([*sentences, f"{remedy}{other}."])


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
