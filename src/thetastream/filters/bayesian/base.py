"""What the filters that carry a posterior over the parameters share."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array, Backend, Indices, Kernel, Numeric, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import EstimateWarning, NotEnoughDataError, ParticleWarning, warn
from thetastream.filters.bayesian import history
from thetastream.filters.bayesian.lineage import LEAST_DIVERSITY, Lineage, track
from thetastream.filters.bayesian.posterior import FilteredPosterior, Posterior
from thetastream.filters.bayesian.priors import Draws, Laws, read_prior
from thetastream.filters.bayesian.sample import HEAD_SIZE, WeightedSample
from thetastream.filters.bayesian.starting import Origin, check_room, first_particles, in_series
from thetastream.filters.carrying import Carried
from thetastream.filters.swarm import Swarm, SwarmSpec, explain_impossible, swarm_warnings
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import element, is_missing
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.stream import MaxRows, Stream

# A few equal counts happen by chance, and a prior makes sense of them.
_FEWEST_CONSTANT = 10
_MOST_DRIFT = 5.0  # standard deviations


class BayesState(NamedTuple):
    swarm: Swarm
    carried: Carried
    lineage: Lineage
    origin: Origin
    cloud: history.Cloud
    own: Any  # what one method needs beside these


class BayesianFilter(Stream[FilteredPosterior]):
    """A stream of weighted particles that each hold a state and a value of the parameters."""

    _auxiliary = False
    _remedy = "Use more particles or a less vague prior, or check it against ts.estimators.PMMH."

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | WeightedSample | Posterior,
        *,
        n_particles: int = 10_000,
        fixed: Mapping[str, float] | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        levels: Iterable[float] = history.DEFAULT_LEVELS,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, seed=seed, backend=backend, max_rows=max_rows)
        if isinstance(prior, Posterior):
            held = {name: prior.params[name] for name in prior.fixed}
            prior, fixed = prior.sample, {**held, **self._space.check(fixed, "fixed")}
        self._prior: Laws | Draws = read_prior(self._space, prior, fixed)
        self._spec = SwarmSpec(model, n_particles, resampling, resample_threshold, self._auxiliary)
        self._levels = history.check_levels(levels)
        self._max_memory = real_number("max_memory", max_memory, 0.0, ends="(]")
        check_room(self._spec, self._prior, (), self._max_memory)
        if isinstance(self._prior, Draws):
            self._record(self._prior.sample, self._prior.fixed)
            self._opening_size = 0 if self._prior.sample.head is None else HEAD_SIZE

    def _record(self, sample: WeightedSample, fixed: Mapping[str, float]) -> None:
        """Record a sample among the arguments as plain arrays, which a checkpoint can hold."""
        args, kwargs = self._arguments
        self._arguments = (args[:1], {**kwargs, "prior": dict(vars(sample)), "fixed": fixed})

    @property
    def params(self) -> dict[str, float]:
        """The posterior mean now; NaN for a free parameter before any data."""
        names = self._space.names
        if not self.n_observations:
            return {name: self._prior.fixed.get(name, np.nan) for name in names}
        means = self._latest_row()[:: 2 + len(self._levels)]
        return self._space.mapping(means[: len(names)])

    def run(self, y: Any, *, times: Any = None, covariates: Any = None) -> FilteredPosterior:
        """Start afresh from the prior, and return the result for ``y``. The stream can go on."""
        return self._start_afresh(y, times, covariates, self._max_rows)

    def fit(self, y: Any, *, times: Any = None, covariates: Any = None) -> FilteredPosterior:
        """Do as ``run`` does, under the name that estimators use."""
        return self.run(y, times=times, covariates=covariates)

    @abstractmethod
    def _memory(self) -> float:
        """Return after how many moves a particle's parameters have been renewed."""

    @abstractmethod
    def _own_state(self) -> Any:
        """Return the method's part of the state."""

    @abstractmethod
    def _propagator(self) -> Kernel:
        """Return ``propagate(state, y, step, rng, extra) -> status``: the algorithm's one step.

        It must reorder the lineage's families with the particles, and count its moves of the
        parameters there. ``extra`` is the part of the row that a subclass adds in ``_row_width``.
        """

    def _init(self, opening: Batch, rng: Rng) -> BayesState:
        swarm, carried, lineage, origin = first_particles(
            self._spec, self._prior, opening, self._memory(), self._max_memory, rng
        )
        cloud = history.new_cloud(swarm, carried, self._levels)
        return BayesState(swarm, carried, lineage, origin, cloud, self._own_state())

    def _kernel(self, opening: Batch, state: BayesState) -> Kernel:
        propagate = self._propagator()

        def advance(state: BayesState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            swarm, carried, lineage = state.swarm, state.carried, state.lineage
            origin, cloud = state.origin, state.cloud
            counted = in_series(origin, step)
            if counted.t < len(origin.head):
                for j in range(origin.head.shape[1]):
                    origin.head[counted.t, j] = element(y, j)
            width = history.row_width(swarm, carried, cloud)
            status: int = propagate(state, y, counted, rng, row[width:])
            if status == OK:
                history.measure(cloud, carried, swarm.weights)
                diversity = track(lineage, swarm.weights, not is_missing(y), counted.t)
                history.write_row(swarm, carried, cloud, diversity, row)
            return status

        return advance

    def _row_width(self, state: BayesState) -> int:
        return history.row_width(state.swarm, state.carried, state.cloud)

    def _numpy_seconds(self, state: BayesState) -> float:
        each = 6e-5 + 4e-8 * self._spec.n_particles
        return self._spec.numpy_seconds(state.swarm) + each * (1 + len(state.carried.z))

    def _explain(self, state: BayesState, status: int) -> str:
        ranges = (
            f"{name}={low:.6g}" if low == high else f"{name} from {low:.6g} to {high:.6g}"
            for name, low, high in zip(
                self._space.names, state.carried.theta.min(axis=1), state.carried.theta.max(axis=1)
            )
        )
        return explain_impossible(state.swarm, ", ".join(ranges))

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

    def _result(self, outcome: Outcome) -> FilteredPosterior:
        return FilteredPosterior(**self._fields(outcome))

    def _fields(self, outcome: Outcome) -> dict[str, Any]:
        """Return the fields of a ``FilteredPosterior``."""
        state, cursor, names = outcome.state, outcome.cursor, self._space.names
        swarm, offset = state.swarm, int(state.origin.scalars[0]["offset"])
        if self._prior.free and not offset:
            _check_informative(cursor)
        fields = history.read_rows(outcome.rows, names, self._levels, swarm.x.shape[:-1])
        notes = {key: str(warning) for key, warning in self._warnings(state)}
        if "posterior" not in notes and _is_flat(state.cloud):
            notes["posterior"] = (
                "The posterior collapsed: the particles' covariance is singular, so some parameter "
                "or combination of parameters has no spread and cannot move. Give the prior some "
                "spread there, or hold the parameter with fixed=."
            )
            warn(ParticleWarning(notes["posterior"]))
        if "posterior" not in notes and (drift := _drift(fields, outcome.steps + offset)):
            notes["drift"] = drift
            warn(EstimateWarning(drift))
        sample = WeightedSample(
            dict(zip(names, state.carried.theta)),
            swarm.weights,
            swarm.x if swarm.scalars[0]["age"] else None,
            offset + cursor.n_rows,
            None if np.isnan(cursor.last_time) else cursor.last_time,
            max(float(fields["diversity"][-1]), 1.0),
            state.origin.head,
        )
        return {
            **fields,
            "method": type(self).__name__,
            "model": repr(self.model),
            "n_observations": cursor.n_rows,
            "backend": outcome.backend,
            "steps": outcome.steps,
            "index": outcome.labels,
            "stderr": {n: float(fields["stderr_trace"][n][-1]) for n in self._prior.free},
            "sample": sample,
            "fixed": tuple(self._prior.fixed),
            "notes": tuple(notes.values()),
            "collapsed": "posterior" in notes,
            "log_evidence": float(swarm.scalars[0]["loglik"]),
        }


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
                f"deviations from the posterior at step {steps[moves.argmax()]}. The parameter "
                "may change over time, the prior may conflict with the data, or the particles "
                "may be lagging. Check it against ts.estimators.PMMH."
            )
    return ""


def _is_flat(cloud: history.Cloud) -> bool:
    """Tell whether the particles have no spread, beyond rounding, in some direction."""
    sd = np.sqrt(np.diag(cloud.cov))
    if (sd <= 1e-11 * np.abs(cloud.centre)).any():
        return True
    return len(sd) > 1 and bool(np.linalg.eigvalsh(cloud.cov / np.outer(sd, sd))[0] < 1e-7)
