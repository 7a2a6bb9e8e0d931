"""Start a filter for stochastic volatility without a proper prior, by MCMC on the first data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Rng, Seed
from thetastream.errors import DataWarning, NotEnoughDataError, warn
from thetastream.filters.bayesian import conjugate
from thetastream.filters.bayesian.chains import ChainPosterior, describe_chains
from thetastream.filters.bayesian.likeness import require_likeness
from thetastream.filters.bayesian.priors import Prior
from thetastream.filters.bayesian.volatility_chains import VolatilityChains
from thetastream.models.base import Model, check_is_model
from thetastream.models.domains import Real
from thetastream.models.parameters import ParameterSpace
from thetastream.models.volatility import StochasticVolatility
from thetastream.numerics.seeding import generator
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY, check_memory
from thetastream.streaming.progress import Progress
from thetastream.streaming.reader import read

_FEWEST_RETURNS = 10
_DRAWS_PER_CHAIN = 400
_LEVEL_SD = 3.0


def gibbs_start(
    model: Model,
    y: Any,
    *,
    n_draws: int = 10_000,
    n_warmup: int = 300,
    thin: int = 5,
    fixed: Mapping[str, float] | None = None,
    seed: Seed = None,
) -> ChainPosterior:
    """Return the posterior of stochastic volatility given its first returns, to start a filter.

    This is the Metropolis-within-Gibbs start of Casarin and Marin (2007), for users who have no
    prior. ``phi`` and ``sigma`` get their flat, improper prior. Their flat prior on ``beta``
    leaves the posterior improper, so the mean log variance is instead normal about
    ``log(mean(y**2))``, with standard deviation 3. An exact zero would also make the posterior
    improper, and counts as missing.

    Parameters
    ----------
    model
        ``StochasticVolatility`` in either form, or a model with the same densities. For any
        other, start from ``ts.estimators.PMMH``.
    y
        The first returns; 100 is usual. Give the filter those that follow.
    n_draws
        The least number of draws. They come from one chain for each 400, and at least 4 chains.
    n_warmup, thin
        How many sweeps each chain discards, and how many it makes for each draw.
    fixed
        Values that are held.

    Examples
    --------
    >>> import thetastream as ts
    >>> model = ts.models.StochasticVolatility(form="intercept")
    >>> y = model.simulate({"alpha": 0.0, "phi": 0.9, "sigma": 0.3}, 80, seed=1).y
    >>> start = ts.filters.gibbs_start(model, y[:50], n_draws=1600, thin=3, seed=0)
    >>> ts.filters.RegularizedAPF(model, start, n_particles=2000, seed=0).run(y[50:]).ess.shape
    (30,)
    """
    space = ParameterSpace(check_is_model(model))
    pattern = StochasticVolatility("intercept" if "alpha" in space.names else "scale")
    require_likeness(model, pattern, "gibbs_start", "Start from ts.estimators.PMMH instead.")
    prior, rng = Prior(space, fixed), generator(seed)
    n_draws, thin = whole_number("n_draws", n_draws, 16), whole_number("thin", thin)
    n_warmup = whole_number("n_warmup", n_warmup, 0)
    data = read(pattern, y)
    _check_returns(data.y)
    if message := pattern.review_data(data.y):
        warn(DataWarning(message))
    n_chains = max(4, math.ceil(n_draws / _DRAWS_PER_CHAIN))
    check_memory(
        4.0 * data.size * n_chains, DEFAULT_MAX_MEMORY, f"{n_chains} paths of {data.size} returns"
    )
    chains = _first_values(data.y, prior, n_chains, rng)
    steps = n_warmup + thin * np.arange(1, math.ceil(n_draws / n_chains) + 1) - 1
    kept = []
    with Progress("gibbs_start", int(steps[-1]) + 1) as bar:
        for sweep in range(steps[-1] + 1):
            chains.sweep(rng)
            if sweep >= n_warmup and (sweep + 1 - n_warmup) % thin == 0:
                kept.append(np.array([chains.mean, chains.phi, chains.sigma, chains.h[-1]]))
            bar.advance()
    mean, phi, sigma, last = np.swapaxes(kept, 0, 1)
    values = {"phi": phi, "sigma": sigma, "alpha": mean * (1.0 - phi), "beta": np.exp(0.5 * mean)}
    values.update({name: np.full(phi.shape, value) for name, value in prior.fixed.items()})
    theta = np.array([values[name] for name in space.names])
    states = last if "alpha" in space.names else last - mean
    return ChainPosterior(
        **describe_chains(prior, theta, states, data, "Raise thin and n_warmup."),
        method="gibbs_start",
        model=repr(model),
        backend="numpy",
        steps=steps,
    )


def _check_returns(y: Array) -> None:
    usable = y[np.abs(y) > 0.0]
    if len(usable) < _FEWEST_RETURNS:
        raise NotEnoughDataError(
            f"gibbs_start needs at least {_FEWEST_RETURNS} returns that are neither missing nor "
            f"zero, and has {len(usable)}. Give it more, or give the filter a proper prior."
        )
    if usable.min() == usable.max():
        raise NotEnoughDataError(f"Nothing can be estimated: the data are constant at {usable[0]}.")


def _first_values(y: Array, prior: Prior, n_chains: int, rng: Rng) -> VolatilityChains:
    """Return chains that start far apart, so that R-hat can tell whether they have met."""
    from scipy.stats import norm  # slow to import

    fixed, domains = prior.fixed, prior.space.domains
    squares = np.where(y == 0.0, np.nan, y * y)[:, None]
    level = math.log(np.nanmean(squares))
    spread = {"phi": rng.uniform(-0.5, 0.99, n_chains), "sigma": rng.uniform(0.1, 1.0, n_chains)}
    phi, sigma = (
        np.full(n_chains, fixed[name])
        if name in fixed
        else np.clip(values, *domains[name].from_unconstrained(np.array([-6.0, 6.0])))
        for name, values in spread.items()
    )
    mean, level_prior = level + rng.standard_normal(n_chains), conjugate.flat(Real(), False, False)
    if "beta" in fixed:
        mean[:] = 2.0 * math.log(fixed["beta"])
    elif "alpha" in fixed:
        mean = fixed["alpha"] / (1.0 - phi)
    else:
        level_prior = conjugate.tabulated(norm(level, _LEVEL_SD), Real(), False)
    priors = (
        level_prior,
        conjugate.flat(domains["phi"], False, "phi" not in fixed),
        conjugate.flat(domains["sigma"], True, "sigma" not in fixed),
    )
    intercept = None if "phi" in fixed else fixed.get("alpha")
    h = level + sigma * rng.standard_normal((len(y), n_chains))
    return VolatilityChains(squares, priors, intercept, mean, phi, sigma, h)
