"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A chain stands at the unconstrained parameters ``z``, with an unbiased estimate ``L`` of the
likelihood there. An iteration is:

1. Propose ``z'`` from ``q(z' | z)`` (``mcmc/proposal.py``).
2. Run a particle filter at ``z'``, for its estimate ``L'``.
3. Move to ``(z', L')`` with probability
   ``min(1, L' prior(z') q(z | z') / (L prior(z) q(z' | z)))``.

During the warm-up, the proposal and the number of particles adapt too.
"""

import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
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
from thetastream.numerics.state import Record, record
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.passes import MultiPass, PassState, Sweep
from thetastream.streaming.reader import example

_FIRST_PARTICLES = 200
_MOST_TUNED_PARTICLES = 20_000
# In the warm-up, a chain that has rejected this often in a row estimates its likelihood anew.
_PATIENCE = 6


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
class PMMH(MultiPass[PMMHResult]):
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
        How many chains to run, one after another in each iteration.
    n_particles
        The number of particles. None tunes it, up to 20,000, until the log-likelihood
        has a variance of about 1.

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
    ) -> None:
        super().__init__(model, n_iterations=n_iterations, seed=seed, backend=backend)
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

    def _pass(self, state: ChainState, number: int, sweep: Sweep, rng: Rng) -> ChainState:
        chains, proposal = copy.deepcopy(state.chains), state.proposal
        filters = Likelihood(self._sized(state), self._space, chains.x.shape[:-1], sweep, rng)
        if number == 1:
            self._begin(chains, state.candidates, filters)
        if number <= self.n_warmup:
            proposal = self._warm_up(state, chains, number, filters)
        z, log_ratio, noise = moves.propose(proposal, chains.z, rng)  # 1
        chances, moved = self._metropolis(chains, z, log_ratio, filters)  # 2, 3
        if number <= self.n_warmup:
            proposal = moves.adapt_walk(proposal, noise, chances, number)
        row = np.vstack([chains.z, chains.loglik, moved, chains.x])
        history = np.concatenate([state.history, row[None]])
        scalars = record(n_particles=filters.spec.n_particles)
        return ChainState(chains, state.candidates, proposal, history, scalars)

    def _metropolis(
        self, chains: Chains, z: Array, log_ratio: Array, filters: Likelihood
    ) -> tuple[Array, Array]:
        """Try each chain's move; return its chance of passing, and whether it did."""
        theta, log_prior = self._target.theta(z), self._target.log_prior(z)
        chances, moved = np.zeros((2, self.n_chains))
        chains.n_rejected[:] += 1
        for c in np.flatnonzero(log_prior > -np.inf):
            swarm = filters.run(theta[:, c])
            gain = (
                swarm.scalars[0]["loglik"] - chains.loglik[c] + log_prior[c] - chains.log_prior[c]
            )
            chances[c] = np.exp(min(gain + log_ratio[c], 0.0))
            if filters.rng.random() < chances[c]:
                moved[c], chains.z[:, c], chains.log_prior[c] = 1.0, z[:, c], log_prior[c]
                _keep(chains, int(c), swarm, filters.rng)
        return chances, moved

    def _warm_up(
        self, state: ChainState, chains: Chains, number: int, filters: Likelihood
    ) -> moves.Proposal:
        """Refit the proposal and the filter's size after each later fifth of the warm-up."""
        proposal = state.proposal
        refits = number in {self.n_warmup * fifth // 5 for fifth in range(2, 6)} and number > 1
        if refits:
            recent = state.history[number // 2 - 1 :, : len(chains.z)]
            proposal = moves.fit_student(proposal, np.hstack(list(recent)))
            if self._tunes:
                each = values_per_particle(math.prod(filters.shape))
                affordable = self._spec.max_memory // (24 * each)
                most = int(min(_MOST_TUNED_PARTICLES, affordable))
                filters.tune(self._target.theta(chains.z), most)
        self._refresh(chains, refits | (chains.n_rejected >= _PATIENCE), filters)
        return proposal

    def _begin(self, chains: Chains, candidates: Array, filters: Likelihood) -> None:
        """Put each chain at the best of its own candidates."""
        for c, points in enumerate(candidates):
            theta, log_prior, best = (
                self._target.theta(points),
                self._target.log_prior(points),
                -np.inf,
            )
            for i in np.flatnonzero(log_prior > -np.inf):
                swarm = filters.run(theta[:, i])
                if (value := log_prior[i] + swarm.scalars[0]["loglik"]) > best:
                    best, chains.z[:, c], chains.log_prior[c] = value, points[:, i], log_prior[i]
                    _keep(chains, c, swarm, filters.rng)
            if best == -np.inf:
                raise filters.failure(theta[:, -1])

    def _refresh(self, chains: Chains, due: Any, filters: Likelihood) -> None:
        """Estimate the likelihood anew where it may be too high. That biases the chain."""
        for c in np.flatnonzero(due):
            swarm = filters.run(self._target.theta(chains.z)[:, c])
            if swarm.scalars[0]["loglik"] > -np.inf:
                _keep(chains, int(c), swarm, filters.rng)

    def _warnings(self, state: ChainState) -> Iterable[tuple[str, Warning]]:
        """Yield the trouble that the chains' filters met; a collapse only if all of them did."""
        runs, blank = state.chains.runs, self._sized(state).init(())
        picks = {"dropped": runs["n_dropped"].argmax(), "collapsed": runs["n_collapses"].argmin()}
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


def _keep(chains: Chains, c: int, swarm: Swarm, rng: Rng) -> None:
    """Make a filter run the current one of chain ``c``, with one of its last states."""
    cumulative = np.cumsum(swarm.weights)
    chosen = np.searchsorted(cumulative, (1.0 - rng.random()) * cumulative[-1])
    chains.x[..., c], chains.runs[c] = swarm.x[..., chosen], swarm.scalars[0]
    chains.loglik[c], chains.n_rejected[c] = swarm.scalars[0]["loglik"], 0
