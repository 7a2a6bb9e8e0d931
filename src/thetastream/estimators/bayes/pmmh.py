"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain stands at the unconstrained parameters ``z``, with an unbiased estimate ``L`` of the
likelihood there. An iteration is:

1. Propose ``z'`` from ``q(z' | z)`` (``mcmc/proposal.py``).
2. Run a particle filter at ``z'``, for its estimate ``L'``.
3. Move to ``(z', L')`` with probability
   ``min(1, L' prior(z') q(z | z') / (L prior(z) q(z' | z)))``.

During the warm-up, the proposal and the number of particles adapt too. Only then do the chains
meet, so in between they can run apart: each draws from generators of its own.
"""

import copy
import dataclasses
import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Indices, Kernel, Rng, Seed
from thetastream.data.batch import Batch, Cursor
from thetastream.errors import NotEnoughDataError
from thetastream.estimators import diagnostics
from thetastream.estimators.bayes.mcmc import proposal as moves
from thetastream.estimators.bayes.mcmc.chains import FEWEST_DRAWS, describe_chains
from thetastream.estimators.bayes.mcmc.likelihood import Likelihood, filter_step
from thetastream.estimators.bayes.mcmc.result import PMMHResult
from thetastream.estimators.bayes.mcmc.target import LogPrior, Target
from thetastream.filters.particle.auxiliary import AuxiliarySpec
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm, swarm_warnings, values_per_particle
from thetastream.models.base import Model
from thetastream.models.probing import probe
from thetastream.models.protocols import HasProposal, has
from thetastream.models.uneven import check_gaps
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import Record, record
from thetastream.parallel.sweeps import SharedPasses, Streams
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import PassState, Sweep
from thetastream.streaming.reader import example

_FIRST_PARTICLES = 200
_MOST_TUNED_PARTICLES = 20_000
# In the warm-up, a chain that has rejected this often in a row estimates its likelihood anew.
_PATIENCE = 6
# How long chains run apart before they are gathered, for progress, checkpoints and Ctrl-C.
_STRETCH_SECONDS = 4.0


class Chains(NamedTuple):
    """Where each chain stands. The chain axis is last."""

    z: Array
    log_prior: Array
    loglik: Array
    x: Array  # one last state, from the filter run that gave loglik
    n_rejected: Array  # in a row
    runs: Record  # that run's scalars


class ChainState(NamedTuple):
    chains: Chains
    candidates: Array
    proposal: moves.Proposal
    history: Array  # (iterations, f + 2 + d, chains): z, loglik, whether it moved, x
    scalars: Record


@documented()
class PMMH(SharedPasses[PMMHResult]):
    """The posterior by particle marginal Metropolis-Hastings.

    Each proposal costs one particle filter over all the data. Its unbiased likelihood stands in
    for the exact one, and the chains still target the exact posterior. The proposal and the number
    of particles adapt during the warm-up and are frozen after it.

    Parameters
    ----------
    model
        Any model. If it has ``propose``, the filter is the auxiliary one.
    prior
        A mapping from names to frozen ``scipy.stats`` laws, or a function from a dict of the
        parameters to their log density, which may be improper if the posterior is not.
    start
        Where the chains begin. By default each takes the best of a few draws from the prior and
        points near the model's guess.
    n_iterations, n_warmup
        The length of each chain, and how much of that is discarded: by default a third.
    n_chains
        How many chains to run.
    n_particles
        The number of particles. None tunes it, up to 20,000, until the log-likelihood
        has a variance of about 1.
    n_jobs
        How many cores share the chains; -1 is all. No number depends on it.
    executor
        Any ``concurrent.futures.Executor`` to run the chains on. A checkpoint does not keep it.

    References
    ----------
    Andrieu, C., Doucet, A. and Holenstein, R. (2010). Particle Markov chain Monte Carlo methods.
    Journal of the Royal Statistical Society B 72, 269-342.

    Vihola, M. (2012). Robust adaptive Metropolis algorithm with coerced acceptance rate. Statistics
    and Computing 22, 997-1008.

    Doucet, A., Pitt, M. K., Deligiannidis, G. and Kohn, R. (2015). Efficient implementation of
    Markov chain Monte Carlo when using an unbiased likelihood estimator. Biometrika 102, 295-313.

    Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021).
    Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
    MCMC. Bayesian Analysis 16, 667-718.

    Examples
    --------
    The result can start a filter on the observations that follow.

    >>> import thetastream as ts
    >>> from scipy import stats
    >>> model, known = ts.models.LinearGaussianAR1(), {"sigma_x": 1.0, "sigma_y": 0.5}
    >>> y = model.simulate({"phi": 0.7, **known}, 40, seed=1).y
    >>> prior = {"phi": stats.uniform(-1, 2)}
    >>> start = ts.estimators.PMMH(model, prior, fixed=known, n_iterations=300, seed=0).fit(y[:8])
    >>> ts.filters.RegularizedAPF(model, start, seed=0).run(y[8:]).stderr["phi"] < 0.2
    True
    """

    _stride = 4  # iterations in a stretch; it follows the clock, and no number depends on it

    def __init__(
        self,
        model: Model,
        prior: Mapping[str, Any] | LogPrior,
        *,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        n_iterations: int = 1500,
        n_warmup: int | None = None,
        n_chains: int = 4,
        n_particles: int | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        seed: Seed = None,
        backend: Backend = "auto",
        max_memory: float = DEFAULT_MAX_MEMORY,
        n_jobs: int = 1,
        executor: Executor | None = None,
    ) -> None:
        super().__init__(
            model,
            n_iterations=n_iterations,
            seed=seed,
            backend=backend,
            n_jobs=n_jobs,
            executor=executor,
        )
        self._target = Target(model, prior, start, fixed)
        self.n_chains = whole_number("n_chains", n_chains)
        default = self.n_iterations // 3
        self.n_warmup = whole_number("n_warmup", default if n_warmup is None else n_warmup, 0)
        if self.n_iterations < self.n_warmup + FEWEST_DRAWS:
            raise ValueError(
                f"n_iterations includes the warm-up of {self.n_warmup}, so it must be at least "
                f"{self.n_warmup + FEWEST_DRAWS}, not {self.n_iterations}."
            )
        self._tunes = n_particles is None
        n = _FIRST_PARTICLES if n_particles is None else n_particles
        spec_type = AuxiliarySpec if has(model, HasProposal) else SwarmSpec
        self._spec = spec_type(model, n, resampling, resample_threshold, max_memory)
        self._spec.check_memory()

    def _init(self, data: Batch, rng: Rng) -> ChainState:
        if self._target.prior.free or not data.size:
            diagnostics.check_informative(Cursor().after(data) if data.size else Cursor())
        candidates, scales = self._target.candidates(data.y, self.n_chains, rng)
        theta = self._space.median(self._target.theta(candidates[0]))
        p, c, f = self._space.named(theta), self.n_chains, len(scales)
        shape = probe(self.model, p, *example(data), self._spec.functions).state_shape
        check_gaps(self.model, p, data, self._spec.functions)
        runs = np.repeat(self._spec.init(shape).scalars, c)
        zeros = (np.zeros(size) for size in ((f, c), c, c, (*shape, c), c))
        return ChainState(
            Chains._make((*zeros, runs)),
            candidates,
            moves.new_proposal(scales, c),
            np.empty((0, f + 2 + int(np.prod(shape)), c)),
            record(n_particles=self._spec.n_particles),
        )

    def _kernel(self) -> Kernel:
        return filter_step(self._spec, self._space)

    def _kernel_size(self) -> float:
        return 0.5

    def _numpy_seconds(self, n_passes: int) -> float:
        return n_passes * self.n_chains * (5e-5 + 5e-8 * self._spec.n_particles)

    def _sized(self, state: ChainState) -> SwarmSpec:
        return dataclasses.replace(self._spec, n_particles=int(state.scalars[0]["n_particles"]))

    def _filters(self, state: ChainState, sweep: Sweep) -> Likelihood:
        return Likelihood(self._sized(state), self._space, state.chains.x.shape[:-1], sweep)

    def _refits(self) -> set[int]:
        """Return the iterations that begin by pooling the chains: the warm-up's later fifths."""
        return {self.n_warmup * fifth // 5 for fifth in range(2, 6)} - {0, 1}

    def _stretch(
        self, state: ChainState, first: int, sweep: Sweep, rng: Rng
    ) -> tuple[ChainState, int]:
        if not self._is_parallel():
            return self._pass(state, first, sweep, rng), first
        # Compile once, here, and settle the back end.
        trial = self._filters(state, sweep.over(sweep.data.rows(0, 1)))
        trial.run(self._target.theta(state.candidates[0])[:, 0], generator(0))
        ends = (first + self._stride, self._current().n_planned + 1, *self._refits())
        numbers, began = range(first, min(end for end in ends if end > first)), time.perf_counter()
        n_groups = self.n_chains if self._workers.executor else self._workers.n_jobs
        groups = np.array_split(np.arange(self.n_chains), min(n_groups, self.n_chains))
        run = functools.partial(self._iterations, state, numbers, self._streams(rng))
        parts = self._map(run, [group.tolist() for group in groups], sweep)
        growth = min(_STRETCH_SECONDS / (time.perf_counter() - began), 16.0)
        self._stride = max(1, int(len(numbers) * growth))
        return _joined(parts, groups), numbers[-1]

    def _pass(self, state: ChainState, number: int, sweep: Sweep, rng: Rng) -> ChainState:
        return self._iterations(state, [number], self._streams(rng), range(self.n_chains), sweep)

    def _iterations(
        self,
        state: ChainState,
        numbers: Sequence[int],
        streams: Streams,
        own: Sequence[int],
        sweep: Sweep,
    ) -> ChainState:
        """Make iterations of some of the chains. The others' columns are left meaningless.

        Those still take part in all but the filters, so that no number depends on the grouping.
        """
        for number in numbers:
            chains, proposal = copy.deepcopy(state.chains), state.proposal
            filters, common = self._filters(state, sweep), streams(number)
            rngs = {c: streams(number, c) for c in own}
            if number == 1:
                self._begin(chains, state.candidates, filters, rngs)
            if number in self._refits():
                proposal = self._refitted(state, number, filters, common)
            if number <= self.n_warmup:
                due = (number in self._refits()) | (chains.n_rejected >= _PATIENCE)
                self._refresh(chains, due, filters, rngs)
            z, log_ratio, noise = moves.propose(proposal, chains.z, common)  # 1
            chances, moved = self._metropolis(chains, z, log_ratio, filters, rngs)  # 2, 3
            if number <= self.n_warmup:
                proposal = moves.adapt_walk(proposal, noise, chances, number)
            row = np.vstack([chains.z, chains.loglik, moved, chains.x])
            history = np.concatenate([state.history, row[None]])
            scalars = record(n_particles=filters.spec.n_particles)
            state = ChainState(chains, state.candidates, proposal, history, scalars)
        return state

    def _metropolis(
        self, chains: Chains, z: Array, log_ratio: Array, filters: Likelihood, rngs: dict[int, Rng]
    ) -> tuple[Array, Array]:
        """Try each chain's move; return its chance of passing, and whether it did."""
        z = z[:, [c if c in rngs else min(rngs) for c in range(self.n_chains)]]  # for the prior
        theta, log_prior = self._target.theta(z), self._target.log_prior(z)
        chances, moved = np.zeros((2, self.n_chains))
        chains.n_rejected[:] += 1
        for c, rng in rngs.items():
            if log_prior[c] > -np.inf:
                swarm = filters.run(theta[:, c], rng)
                gain = swarm.scalars[0]["loglik"] - chains.loglik[c]
                gain = gain + log_prior[c] - chains.log_prior[c]
                chances[c] = np.exp(min(gain + log_ratio[c], 0.0))
                if rng.random() < chances[c]:
                    moved[c], chains.z[:, c], chains.log_prior[c] = 1.0, z[:, c], log_prior[c]
                    _keep(chains, c, swarm, rng)
        return chances, moved

    def _refitted(
        self, state: ChainState, number: int, filters: Likelihood, rng: Rng
    ) -> moves.Proposal:
        """Return the proposal refitted to all the chains, and tune the filter's size."""
        recent = state.history[number // 2 - 1 :, : len(state.chains.z)]
        if self._tunes:
            each = values_per_particle(math.prod(filters.shape))
            most = int(min(_MOST_TUNED_PARTICLES, self._spec.max_memory // (24 * each)))
            filters.tune(self._target.theta(state.chains.z), most, rng)
        return moves.fit_student(state.proposal, np.hstack(list(recent)))

    def _begin(
        self, chains: Chains, candidates: Array, filters: Likelihood, rngs: dict[int, Rng]
    ) -> None:
        """Put each chain at the best of its own candidates."""
        for c, rng in rngs.items():
            points, best = candidates[c], -np.inf
            theta, log_prior = self._target.theta(points), self._target.log_prior(points)
            for i in np.flatnonzero(log_prior > -np.inf):
                swarm = filters.run(theta[:, i], rng)
                if (value := log_prior[i] + swarm.scalars[0]["loglik"]) > best:
                    best, chains.z[:, c], chains.log_prior[c] = value, points[:, i], log_prior[i]
                    _keep(chains, c, swarm, rng)
            if best == -np.inf:
                raise filters.failure(theta[:, -1], rng)

    def _refresh(self, chains: Chains, due: Any, filters: Likelihood, rngs: dict[int, Rng]) -> None:
        """Estimate the likelihood anew where it may be too high. That biases the chain."""
        for c, rng in rngs.items():
            if due[c]:
                swarm = filters.run(self._target.theta(chains.z)[:, c], rng)
                if swarm.scalars[0]["loglik"] > -np.inf:
                    _keep(chains, c, swarm, rng)

    def _warnings(self, state: ChainState) -> Iterable[tuple[str, Warning]]:
        """Yield the trouble that the chains' filters met; a collapse only if half of them did."""
        runs, blank = state.chains.runs, self._sized(state).init(())
        median = runs["n_collapses"].argsort()[self.n_chains // 2]
        picks = {"dropped": runs["n_dropped"].argmax(), "collapsed": median}
        for key, c in picks.items():
            found = dict(swarm_warnings(blank._replace(scalars=runs[c : c + 1])))
            if key in found:
                yield key, found[key]

    def _result(self, current: PassState, sweep: Sweep) -> PMMHResult:
        state, kept = current.state, current.state.history[self.n_warmup :]
        if len(kept) < FEWEST_DRAWS:
            raise NotEnoughDataError(
                f"PMMH has made {current.n_passes} iterations, and needs {FEWEST_DRAWS} beyond "
                f"its warm-up of {self.n_warmup}. Call resume() to go on."
            )
        f, size = len(state.chains.z), (len(kept), self.n_chains)
        columns = np.swapaxes(kept, 0, 1)
        theta = self._target.theta(columns[:f].reshape(f, columns[f].size)).reshape(-1, *size)
        states = columns[f + 2 :].reshape(*state.chains.x.shape[:-1], *size)
        rate, n = float(columns[f + 1].mean()), self._sized(state).n_particles
        remedy = "Run on with resume(n_iterations)."
        if rate < 0.05:
            remedy = f"Only {rate:.1%} of moves passed: use more than {n} particles."
        return PMMHResult(
            **describe_chains(self._target.prior, theta, states, current.data, remedy),
            method=type(self).__name__,
            model=repr(self.model),
            backend=current.backend,
            steps=np.arange(self.n_warmup, current.n_passes),
            domains=self._space.domains,
            loglik_trace=columns[f].copy(),
            acceptance_rate=rate,
            n_particles=n,
        )


def _joined(parts: Sequence[ChainState], groups: Sequence[Indices]) -> ChainState:
    """Return the state that has each group of chains from its own part."""
    whole = parts[0]
    for part, group in zip(parts[1:], groups[1:]):
        for ours, theirs in zip((*whole.chains, whole.history), (*part.chains, part.history)):
            ours[..., group] = theirs[..., group]
        whole.proposal.walk[group] = part.proposal.walk[group]
    return whole


def _keep(chains: Chains, c: int, swarm: Swarm, rng: Rng) -> None:
    """Make a filter run the current one of chain ``c``, with one of its last states."""
    cumulative = np.cumsum(swarm.weights)
    chosen = np.searchsorted(cumulative, (1.0 - rng.random()) * cumulative[-1])
    chains.x[..., c], chains.runs[c] = swarm.x[..., chosen], swarm.scalars[0]
    chains.loglik[c], chains.n_rejected[c] = swarm.scalars[0]["loglik"], 0
