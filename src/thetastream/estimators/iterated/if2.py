"""IF2: iterated, perturbed Bayes maps."""

import numpy as np

from thetastream._types import Array, Rng
from thetastream.estimators.iterated.base import IteratedFilter, Passes
from thetastream.estimators.iterated.perturbed import GuidedSpec, Perturbed
from thetastream.numerics.resampling import SCHEMES


class IF2(IteratedFilter):
    """Maximum likelihood by IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

    Each particle carries parameters that take a random walk on the unconstrained scale, and the
    swarm that ends one pass starts the next, with smaller steps. A pass's iterate is the swarm's
    mean, averaged over the series. The model needs only a simulator and an observation density.

    Parameters
    ----------
    model, start, fixed
        The model, starting values (None for the model's guess), and values to hold.
    n_particles
        A number, or a function of the pass ``m = 1, 2, ...``.
    n_iterations
        The number of passes that ``fit`` makes. ``resume`` adds more.
    perturbation
        Σ, the covariance of one step of the first pass: a standard deviation, a mapping from
        names to those, or a matrix. The default shrinks with the length of the series.
    cooling
        The multiple of those standard deviations in pass ``m``: a function of ``m``, or the share
        that geometric cooling leaves after 50 passes.
    spread
        The size of the extra perturbation that starts a pass: a multiple of that pass's step, or
        a function of ``m`` that gives a multiple of ``perturbation``.
    initial_values
        The names of parameters that only set the first state. They are perturbed only at the
        start of a pass, by their ``perturbation``.
    initial_lag
        IF1 and EIF estimate those from this many observations.
    average
        The share of the passes, counted from the end, that the estimate averages; 0 gives the
        last iterate. Passes whose filter fitted better count for more.
    tune, tune_lag, tune_shrinkage
        ``"plain"`` or ``"normalized"`` re-estimates Σ after each pass by fixed-lag EM, and mixes
        in the share ``tune_shrinkage`` of the original.
    n_evaluations
        The number of unperturbed filters behind the result's ``loglik``; 0 leaves it out.
    guided
        Move the states by the model's ``propose``, if it has one. False uses only the simulator.
    resampling, resample_threshold, seed, backend, max_memory
        As in :class:`~thetastream.filters.Bootstrap`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.Gompertz(), {"K": 2, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
    >>> y = model.simulate(truth, 50, seed=1).y
    >>> if2 = ts.estimators.IF2(model, n_particles=300, n_iterations=10, seed=0)
    >>> if2.fit(y).n_iterations, if2.resume(5).n_iterations
    (10, 15)
    """

    _reach = 0.6

    def _default_sizes(self, number: int) -> tuple[float, float]:
        # Small steps have less bias, but need more surviving lineages than blind moves leave.
        return number ** (-0.4 if isinstance(self._walk.spec, GuidedSpec) else -0.25), 0.0

    def _centres(self, state: Passes, n: int, rng: Rng) -> Array:
        ancestors = np.empty(n, dtype=np.int64)
        SCHEMES[self._walk.spec.resampling](state.swarm.weights, rng, ancestors)
        return state.z[:, ancestors]

    def _iterate(self, state: Passes, work: Perturbed, number: int) -> Array:
        # The swarm at the end of a pass leans towards the last observations. Its mean over the
        # pass weighs them all alike.
        mean: Array = work.mean_total / work.scalars[0]["n_observed"]
        return mean
