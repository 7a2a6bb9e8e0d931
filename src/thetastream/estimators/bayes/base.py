"""What the filters with a posterior over the parameters share."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import EstimateWarning, NotEnoughDataError, ParticleWarning, warn
from thetastream.estimators.bayes import history
from thetastream.estimators.bayes.lineage import LEAST_DIVERSITY, Lineage, track
from thetastream.estimators.bayes.posterior import FilteredPosterior, Posterior
from thetastream.estimators.bayes.priors import Draws, Laws, read_prior
from thetastream.estimators.bayes.sample import HEAD_SIZE, WeightedSample
from thetastream.estimators.bayes.starting import (
    SeriesStart,
    check_particle_memory,
    earlier_run,
    first_particles,
    in_series,
)
from thetastream.filters.particle.parameter_particles import ParameterParticles
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import (
    Swarm,
    explain_impossible,
    swarm_law,
    swarm_loglik,
    swarm_warnings,
)
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import element, is_missing
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw, Weighted
from thetastream.streaming.loop import OK
from thetastream.streaming.stream import MaxRows, Stream

# A few equal counts happen by chance, and a prior makes sense of them.
_FEWEST_CONSTANT = 10
_MOST_DRIFT = 5.0  # standard deviations


class BayesState(NamedTuple):
    swarm: Swarm
    particle_params: ParameterParticles
    lineage: Lineage
    series: SeriesStart
    moments: history.ParameterMoments
    own: Any  # what one method needs beside these


class PosteriorStream(Stream[FilteredPosterior]):
    """A stream whose state has a ``swarm``, ``particle_params``, ``moments`` and ``series``."""

    _prior: Laws | Draws
    _levels: tuple[float, ...]
    _drift_causes = (
        "The parameter may change over time, the prior may conflict with the data, or the "
        "particles may be lagging. Check it against ts.filters.SMC2."
    )

    @property
    def params(self) -> dict[str, Any]:
        """The posterior mean now; NaN for a free parameter before any data."""
        names = self._space.names
        if not self.n_observations:
            return self._space.grouped(self._space.row(self._prior.fixed))
        means = self._latest_row()[:: 2 + len(self._levels)]
        return self._space.grouped(means[: len(names)])

    @documented()
    def run(self, y: Any, *, times: Any = None, covariates: Any = None) -> FilteredPosterior:
        """Start afresh from the prior, and return the result for ``y``. The stream can go on."""
        return self._start_afresh(y, times, covariates, self._max_rows)

    @documented()
    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> FilteredPosterior:
        """Do as ``run`` does, under the name that estimators use."""
        return self.run(y, times=times, covariates=covariates)

    def _predictive_loglik(self, state: Any) -> float:
        return swarm_loglik(state.swarm)

    def _row_width(self, state: Any) -> int:
        return history.row_width(state.swarm, state.particle_params, state.moments)

    def _explain(self, state: Any, status: int) -> str:
        ranges = (
            f"{name}={low:.6g}" if low == high else f"{name} from {low:.6g} to {high:.6g}"
            for name, low, high in zip(
                self._space.names,
                state.particle_params.theta.min(axis=1),
                state.particle_params.theta.max(axis=1),
            )
        )
        return explain_impossible(state.swarm, ", ".join(ranges))

    @abstractmethod
    def _last_states(self, state: Any) -> Array | None:
        """Return the state that goes with each draw of the parameters, or None if it is unknown."""

    def _result(self, outcome: Outcome) -> FilteredPosterior:
        return FilteredPosterior(**self._fields(outcome))

    def _fields(self, outcome: Outcome) -> dict[str, Any]:
        """Return the fields of a ``FilteredPosterior``."""
        state, cursor, names = outcome.state, outcome.cursor, self._space.names
        swarm, offset = state.swarm, int(state.series.scalars[0]["offset"])
        if self._prior.free and not offset:
            _check_informative(cursor)
        fields = history.read_rows(outcome.rows, names, self._levels, swarm.x.shape[:-1])
        notes = {key: str(warning) for key, warning in self._warnings(state)}
        if "posterior" not in notes and _is_flat(state.moments):
            notes["posterior"] = (
                "The posterior collapsed: the particles' covariance is singular, so some parameter "
                "or combination of parameters has no spread and cannot move. Give the prior some "
                "spread there, or hold the parameter with fixed=."
            )
            warn(ParticleWarning(notes["posterior"]))
        if "posterior" not in notes and (drift := _drift(fields, outcome.steps + offset)):
            notes["drift"] = f"{drift} {self._drift_causes}"
            warn(EstimateWarning(notes["drift"]))
        sample = WeightedSample(
            dict(zip(names, state.particle_params.theta)),
            swarm.weights,
            self._last_states(state),
            offset + cursor.n_rows,
            None if np.isnan(cursor.last_time) else cursor.last_time,
            max(float(fields["diversity"][-1]), 1.0),
            state.series.head,
        )
        return {
            **fields,
            "method": type(self).__name__,
            "model": repr(self.model),
            "n_observations": cursor.n_rows,
            "backend": outcome.backend,
            "steps": outcome.steps,
            "index": outcome.labels,
            "state_names": self._state_names(state),
            "stderr": {n: float(fields["stderr_trace"][n][-1]) for n in self._prior.free},
            "sample": sample,
            "fixed": tuple(self._prior.fixed),
            "notes": tuple(notes.values()),
            "collapsed": "posterior" in notes,
            "log_evidence": swarm_loglik(swarm),
        }


class BayesianFilter(PosteriorStream):
    """A stream of weighted particles that each hold a state and a value of the parameters.

    Parameters
    ----------
    prior
        A mapping from names to frozen ``scipy.stats`` laws; a :class:`WeightedSample`; or the
        result of ``SMC2``, ``PMMH``, ``gibbs_start`` or such a filter, to go on with the
        observations that follow those it has seen.
    n_particles
        The number of particles. It must grow in step with the length of the series.
    levels
        The probabilities whose quantiles are recorded at each step.
    """

    _spec_type = SwarmSpec
    _remedy = "Use ts.filters.SMC2, or more particles or a less vague prior."

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | WeightedSample | Posterior,
        *,
        n_particles: int,
        fixed: Mapping[str, float] | None,
        resampling: str,
        resample_threshold: float,
        levels: Iterable[float],
        seed: Seed,
        backend: Backend,
        max_rows: MaxRows,
        max_memory: float,
    ) -> None:
        super().__init__(model, seed=seed, backend=backend, max_rows=max_rows)
        if isinstance(prior, Posterior):
            held = {name: prior.params[name] for name in prior.fixed}
            prior, fixed = prior.sample, {**held, **self._space.check(fixed, "fixed")}
        self._prior = read_prior(self._space, prior, fixed)
        self._spec = self._spec_type(model, n_particles, resampling, resample_threshold, max_memory)
        self._levels = history.check_levels(levels)
        check_particle_memory(self._spec, self._prior, ())
        if isinstance(self._prior, Draws):
            self._record(self._prior.sample, self._prior.fixed)
            self._opening_size = 0 if self._prior.sample.head is None else HEAD_SIZE

    def _record(self, sample: WeightedSample, fixed: Mapping[str, float]) -> None:
        """Record a sample among the arguments as plain arrays, which a checkpoint can hold."""
        args, kwargs = self._arguments
        self._arguments = (args[:1], {**kwargs, "prior": dict(vars(sample)), "fixed": fixed})

    def _moves_to_renew(self) -> float:
        """Return how many moves make a particle's parameters forget its ancestor's."""
        return 20.0

    @abstractmethod
    def _own_state(self) -> Any:
        """Return the method's part of the state."""

    @abstractmethod
    def _filter_step(self) -> Kernel:
        """Return ``filter_step(state, y, step, rng, extra) -> status``: the algorithm's one step.

        It must reorder the lineage's families with the particles, and count its moves of the
        parameters there. ``extra`` is the part of the row that a subclass adds in ``_row_width``.
        """

    def _use(self) -> Use:
        earlier = earlier_run(self._prior)
        if earlier is None:
            return Use(self._prior.fixed)
        last_time = np.nan if earlier.last_time is None else earlier.last_time
        return Use(self._prior.fixed, max(earlier.n_observations, 1), last_time=last_time)

    def _init(self, opening: Batch, rng: Rng) -> BayesState:
        swarm, particle_params, lineage, series = first_particles(
            self._spec, self._prior, opening, self._moves_to_renew(), rng
        )
        moments = history.new_parameter_moments(swarm, particle_params, self._levels)
        return BayesState(swarm, particle_params, lineage, series, moments, self._own_state())

    def _kernel(self, opening: Batch, state: BayesState) -> Kernel:
        filter_step = self._filter_step()

        def advance(state: BayesState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            swarm, particle_params, lineage = state.swarm, state.particle_params, state.lineage
            series, moments = state.series, state.moments
            counted = in_series(series, step)
            if counted.t < len(series.head):
                for j in range(series.head.shape[1]):
                    series.head[counted.t, j] = element(y, j)
            width = history.row_width(swarm, particle_params, moments)
            status: int = filter_step(state, y, counted, rng, row[width:])
            if status == OK:
                history.measure(moments, particle_params, swarm.weights)
                diversity = track(lineage, swarm.weights, not is_missing(y), counted.t)
                history.write_row(swarm, particle_params, moments, diversity, row)
            return status

        return advance

    def _law(self, state: BayesState) -> StateLaw:
        law = swarm_law(state.swarm, state.particle_params.theta)
        if isinstance(law, Weighted):
            law.counted = functools.partial(in_series, state.series)
        return law

    def _kernel_size(self) -> float:
        return 1.6

    def _numpy_seconds(self, state: BayesState) -> float:
        each = 6e-5 + 4e-8 * self._spec.n_particles
        return self._spec.numpy_seconds(state.swarm) + each * (1 + len(state.particle_params.z))

    def _warnings(self, state: BayesState) -> Iterable[tuple[str, Warning]]:
        yield from swarm_warnings(state.swarm)
        step = state.lineage.scalars[0]["first_collapse"]
        if step >= 0 and self._prior.free:
            yield (
                "posterior",
                ParticleWarning(
                    f"The posterior collapsed at step {step}: the {len(state.swarm.weights)} "
                    f"particles were worth fewer than {LEAST_DIVERSITY:g} independent draws of the "
                    f"parameters (see diversity), so from there on it is too narrow or misplaced. "
                    f"{self._remedy}"
                ),
            )

    def _last_states(self, state: BayesState) -> Array | None:
        return state.swarm.x if state.swarm.scalars[0]["age"] else None


def _check_informative(cursor: Cursor) -> None:
    if cursor.n_observed == 0:
        raise NotEnoughDataError(
            f"All {cursor.n_rows} observations are missing, so the posterior is still the prior."
        )
    if cursor.n_observed >= _FEWEST_CONSTANT and not cursor.varies:
        raise NotEnoughDataError(
            f"The data are constant at {cursor.lowest}, so they show no noise or dynamics, and "
            "the posterior runs off to the edge of the prior."
        )


def _drift(fields: Mapping[str, Any], steps: Indices) -> str:
    """Return a note if a posterior mean has ended where an earlier posterior all but ruled out.

    An exact posterior mean is a martingale, whose later moves are bounded by the present spread.
    """
    for name, means in fields["trace"].items():
        sds = fields["stderr_trace"][name]
        moves = np.abs(means - means[-1]) / np.where(sds > 0.0, sds, np.inf)
        if moves.max() > _MOST_DRIFT:
            return (
                f"The posterior of {name} is drifting: its mean is now {moves.max():.1f} standard "
                f"deviations from the posterior at step {steps[moves.argmax()]}."
            )
    return ""


def _is_flat(moments: history.ParameterMoments) -> bool:
    """Tell whether the particles have no spread, beyond rounding, in some direction."""
    sd = np.sqrt(np.diag(moments.cov))
    if (sd <= 1e-11 * np.abs(moments.centre)).any():
        return True
    return len(sd) > 1 and bool(np.linalg.eigvalsh(moments.cov / np.outer(sd, sd))[0] < 1e-7)
