"""The auxiliary particle filter, which resamples with the next observation in view.

With the model's look-ahead ``a(y | x)``, an approximation of ``p(y[t] | x[t - 1])``:

1. Form the first-stage weights ``v[i] = w[i] a(y | x[i])``.
2. If their effective sample size is below the threshold, resample by ``v``, and set
   ``w[i] = sum(v) / (N a(y | x[i]))``, which divides the look-ahead out again.
3. Move each particle by the model's proposal ``q``, and multiply ``w[i]`` by ``f g / q``, the
   transition times the observation density over the proposal's.
4. Add ``log(sum(w))`` to the log-likelihood, and normalise.

``lookahead_resampler`` does 1 and 2, in place of the bootstrap filter's resampling.
"""

import math

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Kernel, Numeric, Params, Rng
from thetastream.filters.particle.bootstrap import Bootstrap, ParticleFilter
from thetastream.filters.particle.step import SwarmSpec
from thetastream.filters.particle.swarm import Swarm, note_collapse
from thetastream.models import protocols
from thetastream.models.protocols import Step, function, has
from thetastream.numerics.arrays import assign, is_missing, reorder
from thetastream.numerics.weights import normalize


def lookahead_resampler(scheme: Kernel, log_lookahead: Kernel, plain: Kernel) -> Kernel:
    """Return steps 1 and 2. ``plain`` resamples where there is no usable look-ahead."""

    def resample(swarm: Swarm, y: Numeric, p: Params, step: Step, rng: Rng) -> bool:
        s = swarm.scalars[0]
        n = len(swarm.weights)
        if s["age"] > 0 and not is_missing(y):
            lookahead = log_lookahead(y, swarm.x, p, step)
            weights = np.empty(n)
            log_total, ess, n_invalid = normalize(swarm.log_weights + lookahead, weights)
            if log_total > -np.inf and ess < s["least_ess"] and n_invalid == 0:
                note_collapse(swarm, ess, step.t)
                scheme(weights, rng, swarm.ancestors)
                divisor = 1.0 * lookahead  # a copy, as the model may have returned a view of x
                reorder(swarm.x, swarm.ancestors)
                reorder(divisor, swarm.ancestors)
                # With sum(v) kept in the weights, step 4 gives the whole likelihood term.
                assign(swarm.log_weights, (log_total - math.log(n)) - divisor)
                return True
            if log_total > -np.inf and n_invalid == 0 and s["n_invalid"] == 0:
                return False
        resampled: bool = plain(swarm, y, p, step, rng)
        return resampled

    return resample


class AuxiliarySpec(SwarmSpec):
    """A particle filter that uses whichever of the look-ahead and the proposals the model has."""

    @property
    def functions(self) -> list[str]:
        optional = {
            "log_lookahead": protocols.HasLookahead,
            "propose": protocols.HasProposal,
            "propose_initial": protocols.HasInitialProposal,
        }
        found = [name for name, capability in optional.items() if has(self.model, capability)]
        return ["sample_transition", "log_observation", *found]

    def kernels(self) -> tuple[Kernel, Kernel]:
        resample, propagate = super().kernels()
        if "log_lookahead" in self.functions:
            log_lookahead = function(self.model, "log_lookahead")
            resample = lookahead_resampler(self.scheme(), log_lookahead, resample)
        return resample, propagate

    def numpy_seconds(self, swarm: Swarm) -> float:
        return 2.0 * super().numpy_seconds(swarm)


@documented(Bootstrap)
class Auxiliary(ParticleFilter):
    """The auxiliary particle filter of Pitt and Shephard, with adaptive resampling.

    It resamples by weight times the model's ``log_lookahead``, and moves particles by its
    ``propose`` and ``propose_initial``. Where the model lacks one, that part is the bootstrap
    filter's.

    References
    ----------
    Pitt, M. K. and Shephard, N. (1999). Filtering via simulation: auxiliary particle filters.
    Journal of the American Statistical Association 94, 590-599.

    Examples
    --------
    A fully adapted filter that resamples at every step has equal weights:

    >>> import thetastream as ts
    >>> model, params = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1, "sigma_y": 0.1}
    >>> ts.filters.Auxiliary(model, params, resample_threshold=1).run([0.3, 1.2]).ess
    array([1000., 1000.])
    """

    _spec_type = AuxiliarySpec
