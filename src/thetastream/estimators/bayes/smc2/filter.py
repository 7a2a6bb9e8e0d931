"""SMC² as a stream: its options, its memory and its warnings. ``sampler.py`` has the algorithm."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import one_of, real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.backend.executable import Executable
from thetastream.data.batch import Batch
from thetastream.errors import FilterError, ParameterError, ParticleWarning
from thetastream.estimators.bayes import history
from thetastream.estimators.bayes.base import PosteriorStream
from thetastream.estimators.bayes.posterior import Posterior
from thetastream.estimators.bayes.priors import Laws, read_prior
from thetastream.estimators.bayes.smc2 import noise
from thetastream.estimators.bayes.smc2.engines import Engine, Filters, KalmanEngine, ParticleEngine
from thetastream.estimators.bayes.smc2.law import posterior_law
from thetastream.estimators.bayes.smc2.sampler import (
    FULL,
    Growing,
    Sampler,
    SMC2State,
    hold,
    new_state,
    with_room,
)
from thetastream.filters.particle.swarm import swarm_warnings
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.protocols import Filterable, IsLinearGaussian, has, varies
from thetastream.numerics.seeding import generator
from thetastream.streaming.checkpoint.saving import fill_state, state_contents
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import Chunk, time_loop
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory
from thetastream.streaming.progress import Progress
from thetastream.streaming.stream import MaxRows

# The share of max_memory that is kept for the observations. The rest is for the filters.
_DATA_SHARE = 0.25
_BYTES_PER_VALUE = 24.0  # as ``check_memory`` counts, with the copies for a roll-back
_FEWEST_STATE_PARTICLES = 5
_GROWING = "growing."


@documented()
class SMC2(PosteriorStream):
    """The posterior of the parameters after each observation, with no bias from a kernel (SMC²).

    Each particle of the parameters has a filter of its own, whose likelihood weights it. When the
    weights grow uneven the particles are resampled and given Metropolis moves, for which new
    filters go through all the data so far. So **it keeps every observation, and its cost for each
    grows with the stream**. Its result can be the ``prior`` of a regularized filter, whose cost
    does not.

    Parameters
    ----------
    model
        A model with linear-Gaussian ``matrices``, or any whose functions accept one value of each
        parameter for each particle.
    prior
        A mapping from names to frozen ``scipy.stats`` laws.
    n_particles
        The number of particles of the parameters.
    engine
        ``"kalman"`` for the exact likelihood, or ``"particles"``. ``"auto"`` is exact if the model
        has matrices, unless they are ``matrices(p)`` and it is given times that may be uneven.
    n_state_particles
        The particles in each filter of the ``"particles"`` engine. None starts with 50, and triples
        them whenever the log-likelihood's variance passes 2, up to 4,050.
    n_moves
        The Metropolis moves after each resampling. None goes on until the particles have mixed.
    resample_threshold
        Resample and move when the effective sample size falls below this share of the particles.
    levels
        The probabilities whose quantiles are recorded at each step.
    max_memory
        The limit in bytes: a quarter for the observations, and the rest for the filters. More
        observations are refused, and filters that would need more particles draw a warning. Set
        the attribute of this name to raise it during a stream.

    References
    ----------
    Chopin, N., Jacob, P. E. and Papaspiliopoulos, O. (2013). SMC²: an efficient algorithm for
    sequential analysis of state space models. Journal of the Royal Statistical Society B 75,
    397-426.

    Examples
    --------
    >>> import thetastream as ts
    >>> from scipy import stats
    >>> model, known = ts.models.LinearGaussianAR1(), {"sigma_x": 1.0, "sigma_y": 0.5}
    >>> y = model.simulate({"phi": 0.7, **known}, 100, seed=1).y
    >>> result = ts.filters.SMC2(model, {"phi": stats.uniform(-1, 2)}, fixed=known, seed=0).run(y)
    >>> abs(result.params["phi"] - 0.7) < 3 * result.stderr["phi"], result.notes
    (True, ())
    """

    _prior: Laws
    _drift_causes = "The parameter may change over time, or the prior may conflict with the data."

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any],
        *,
        n_particles: int = 1000,
        fixed: Mapping[str, float] | None = None,
        engine: Literal["auto", "kalman", "particles"] = "auto",
        n_state_particles: int | None = None,
        n_moves: int | None = None,
        resample_threshold: float = 0.5,
        levels: Iterable[float] = history.DEFAULT_LEVELS,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
    ) -> None:
        super().__init__(model, seed=seed, backend=backend, max_rows=max_rows)
        laws = None if isinstance(prior, Posterior) else read_prior(self._space, prior, fixed)
        if not isinstance(laws, Laws):
            raise ParameterError(
                "SMC2's moves need the prior's density, so prior must map names to frozen "
                "scipy.stats laws. To go on from a sample or a posterior, use "
                "ts.filters.RegularizedAPF; to go on with SMC2, extend the same stream."
            )
        self._prior, self._levels = laws, history.check_levels(levels)
        self.n_particles = whole_number("n_particles", n_particles, 2)
        self.engine = one_of("engine", engine, ("auto", "kalman", "particles"))
        self.n_state_particles = _optional_count("n_state_particles", n_state_particles)
        self.n_moves = _optional_count("n_moves", n_moves)
        self.resample_threshold = real_number("resample_threshold", resample_threshold, 0, 1, "[]")
        self._max_memory = real_number("max_memory", max_memory, 0.0, ends="(]")
        if self._first_engine(is_timed=False).name == "kalman" and n_state_particles is not None:
            raise ValueError(
                f"{type(model).__name__} has an exact likelihood, which needs no "
                'n_state_particles. Leave it out, or pass engine="particles".'
            )
        self._check_memory(0, 0)

    @property
    def max_memory(self) -> float:
        """The limit in bytes. It can be raised at any point of a stream."""
        return self._max_memory

    @max_memory.setter
    def max_memory(self, limit: float) -> None:
        limit = real_number("max_memory", limit, self._max_memory, ends="[]")
        self._position = self._position  # buffered updates must never be replayed under it
        self._max_memory, (args, kwargs) = limit, self._arguments
        self._arguments = (args, {**kwargs, "max_memory": limit})

    def _first_engine(self, is_timed: bool) -> Engine:
        model, is_exact = self.model, self.engine == "kalman"
        if self.engine == "auto":
            # matrices(p) describe one unit of time, and a stream's later gaps cannot be foreseen.
            may_be_uneven = is_timed and model.uneven_times and has(model, Filterable)
            is_exact = has(model, IsLinearGaussian) and (varies(model) or not may_be_uneven)
        return KalmanEngine(model) if is_exact else ParticleEngine(model)

    def _engine(self, state: SMC2State) -> Engine:
        return (ParticleEngine if state.scalars[0]["size"] else KalmanEngine)(self.model)

    def _use(self) -> Use:
        return Use(self._prior.fixed)

    def _init(self, opening: Batch, rng: Rng) -> SMC2State:
        engine = self._first_engine(opening.times is not None)
        theta = self._prior.draw(self.n_particles, rng)
        shape, like = engine.check(theta, opening)
        size = 0
        if engine.name == "particles":
            fitting = max(self._most_size(engine, like), _FEWEST_STATE_PARTICLES)
            size = self.n_state_particles or min(noise.FIRST_SIZE, fitting)
        self._check_memory(engine.values_per_filter(like, size), size)
        state = new_state(
            self._prior, theta, shape, opening, self._levels, self.resample_threshold, rng
        )
        s = state.scalars[0]
        s["size"], s["is_tuned"], s["n_moves"] = size, not self.n_state_particles, self.n_moves or 0
        filters = engine.blank(like, self.n_particles, size)
        state.growing[0] = state.growing[0]._replace(filters=filters)
        return state

    def _check_data(self, state: SMC2State, data: Batch) -> None:
        self._engine(state).check(self._prior.draw(self.n_particles, generator(0)), data)

    def _kernel(self, opening: Batch, state: SMC2State) -> Kernel:
        return self._engine(state).kernel()

    def _time_loop(
        self, advance: Kernel, examples: tuple[Any, Rng, Chunk], backend: Backend, *rest: Any
    ) -> Executable:
        # Only the filters are compiled. The sampler asks SciPy for the prior, and its arrays grow.
        state, rng, chunk = examples
        engine, filters = self._engine(state), state.growing[0].filters
        few = engine.blank(filters, min(self.n_particles, 64), min(state.scalars[0]["size"], 1))
        bank = engine.bank(state.particle_params.theta[:, : len(few.terms)], few)
        inner = time_loop(advance, (bank, rng, chunk), backend, *rest)
        most_size = functools.partial(self._most_size, engine)
        sampler = Sampler(self._prior, engine, inner, most_size, self._most_rows)
        outer = time_loop(sampler.advance, examples, "numpy", *rest)
        return Executable(outer, inner.backend, inner.checks)

    def _kernel_size(self) -> float:
        return 0.8

    def _numpy_seconds(self, state: SMC2State) -> float:
        # With the moves, a row costs as much as some tens of steps of every filter.
        each = 1e-6 * state.scalars[0]["size"] or 1e-5 * len(state.particle_params.z)
        if varies(self.model) and not state.scalars[0]["size"]:  # each filter calls matrices
            each *= 100.0
        return 3e-4 + float(each) * state.swarm.x.size * bool(self._prior.free)

    def _values(self, per_filter: int) -> int:
        """Return the values held for each particle. A move has second filters, and temporaries."""
        return 2 * per_filter + 20 * len(self._space.names)

    def _check_memory(self, per_filter: int, size: int) -> None:
        what = f"{self.n_particles} particles" + f" with filters of {size}" * bool(size)
        n_values = self.n_particles * self._values(per_filter) / (1.0 - _DATA_SHARE)
        check_memory(n_values, self._max_memory, what)

    def _most_size(self, engine: Engine, like: Filters) -> int:
        one, two = (self._values(engine.values_per_filter(like, size)) for size in (1, 2))
        room = self._max_memory * (1.0 - _DATA_SHARE) / (_BYTES_PER_VALUE * self.n_particles)
        return int(min(1.0 + (room - one) / (two - one), 1e15))

    def _most_rows(self, data: Batch | Chunk) -> int:
        # A row has a time and a gap too, and is held twice while the arrays are being enlarged.
        row_bytes = 16.0 * (math.prod(data.y.shape[1:]) + math.prod(data.covariates.shape[1:]) + 2)
        return int(min(_DATA_SHARE * self._max_memory / row_bytes, 1e15))

    def _take(self, batch: Batch, max_rows: int | None, bar: Progress | None = None) -> None:
        # A batch that will not fit is refused before any time is spent on it.
        most = self._most_rows(batch)
        if batch.size and self.n_observations + batch.size > most:
            raise FilterError(f"SMC2 cannot get past step {most}: {self._no_room(most)}", most)
        super()._take(batch, max_rows, bar)

    def _no_room(self, most: int) -> str:
        return (
            f"it keeps every observation, and max_memory = {self._max_memory:.3g} bytes has room "
            f"for {most}. Nothing is lost. Raise the max_memory attribute and go on, or pass "
            "result() as the prior of ts.filters.RegularizedAPF, whose memory does not grow."
        )

    def _explain(self, state: SMC2State, status: int) -> str:
        if status == FULL:
            return self._no_room(self._most_rows(state.growing[0].data))
        return super()._explain(state, status)

    def _warnings(self, state: SMC2State) -> Iterable[tuple[str, Warning]]:
        yield from swarm_warnings(state.swarm)
        s = state.scalars[0]
        if s["first_noisy"] >= 0:
            cause = "More would help little, which points to an outlier or a poor model."
            if s["was_capped"]:
                cause = "max_memory allows no more; raise it."
            if s["noisy_size"] >= noise.LAST_SIZE:
                cause = "Tuning goes no further. Check the model, or set n_state_particles."
            if not s["is_tuned"]:
                cause = "Raise n_state_particles, or leave it out."
            message = (
                f"The likelihood was too noisy at step {s['first_noisy']}: with "
                f"{s['noisy_size']} particles in each filter its logarithm had a variance of "
                f"{s['noise']:.3g}, where about 1 is needed. So moves stick, and the posterior and "
                f"the evidence may be wrong from there on. {cause}"
            )
            yield "noise", ParticleWarning(message)
        if s["first_collapse"] >= 0:
            message = (
                f"The posterior collapsed at step {s['first_collapse']}: too few moves were "
                f"accepted, or too few particles survived, and the {self.n_particles} particles "
                f"were worth {s['collapsed_to']:.3g} independent draws (see diversity). From there "
                "on the posterior and the evidence may be wrong. Look for an outlier, or use more "
                "n_particles or a less vague prior."
            )
            yield "posterior", ParticleWarning(message)

    def _law(self, state: SMC2State) -> StateLaw:
        return posterior_law(state, self._engine(state))

    def _last_states(self, state: SMC2State) -> Array | None:
        if np.isnan(state.present).any():
            return None
        rng, chosen = generator(int(state.scalars[0]["seed"])), np.arange(self.n_particles)
        with np.errstate(all="ignore"):
            states = self._engine(state).draw_states(state.growing[0].filters, chosen, rng)
        return states.T.reshape(state.swarm.x.shape)

    def _contents(self) -> dict[str, Any]:
        contents = super()._contents()
        if run := contents["run"]:
            data, filters = run["state"].pop("growing")[0]
            parts = state_contents(Growing(with_room(data, self.n_observations), filters))
            run["state"] |= {_GROWING + path: array for path, array in parts.items()}
        return contents

    def _resume(self, contents: Mapping[str, Any]) -> None:
        if not (run := contents["run"]):
            return super()._resume(contents)
        fixed = {path: v for path, v in run["state"].items() if not path.startswith(_GROWING)}
        parts = {p.removeprefix(_GROWING): v for p, v in run["state"].items() if p not in fixed}
        # A new state shows what shapes the saved parts must have.
        first = self._init(Batch(**run["opening"]), generator(0))
        engine, (data, like) = self._engine(first), first.growing[0]
        size = int(fixed["scalars.size"][0])
        if bool(size) != bool(first.scalars[0]["size"]):
            raise ValueError("the run had another engine")
        self._check_memory(engine.values_per_filter(like, size), size)
        if len(parts["data.y"]) != contents["cursor"]["n_rows"]:
            raise ValueError("the count of rows does not fit the arrays")
        if data.covariates.ndim == 3:
            depth = parts["data.covariates"].shape[1]
            data = data._replace(covariates=np.empty((0, depth, data.covariates.shape[2])))
        data, filters = (
            with_room(data, len(parts["data.y"])),
            engine.blank(like, self.n_particles, size),
        )
        fill_state(growing := Growing(data, filters), parts)
        state = {**fixed, "growing": hold(growing)}
        return super()._resume({**contents, "run": {**run, "state": state}})


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else whole_number(name, value)
