"""Smooth by the ancestry of a filter's particles, which takes no transition density.

1. Give each particle of step ``t`` the summed weight ``v[i]`` of its descendants at the last step.
   So weighted, the particles stand for ``x[t]`` given all the data.
2. Count the effective ancestors, ``1 / sum(v**2)``. Going back, lines only merge, so this falls.
3. Where it is below ``ENOUGH``, take the descendants at an earlier step instead: one that leaves
   enough ancestors. The moments are then given the data up to that step. They leave out what later
   data say, but they are a posterior's, which those of a few merged lines are not.
"""

from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices
from thetastream.numerics.arrays import as_rows
from thetastream.streaming.laws import weighted_moments

# With this many independent draws, a mean is good to 0.18 standard deviations, and those to 13%.
ENOUGH = 30.0
_FEWEST_FOR_VARIANCE = 5.0
# Cutting the lag by a share, and not by a step, keeps the work linear in the length of the series.
_LAG_KEPT = 0.75


class Smoothed(NamedTuple):
    """The moments at each step, and what they rest on."""

    mean: Array
    var: Array
    lag: Indices
    n_ancestors: Array  # of the last particles
    frozen: list[int]  # the components that vary only with the first state

    @property
    def n_collapsed(self) -> int:
        """How many of the first steps have too few ancestors."""
        return int(np.count_nonzero(self.n_ancestors < ENOUGH))


class Ancestry(NamedTuple):
    """Every particle of a filter's run, time first."""

    weights: Array
    parents: Array  # whole numbers: each particle's position at the step before
    x: Array

    def paths(self, chosen: Indices) -> Array:
        """Return the chosen last particles, each with its ancestors."""
        paths = np.empty((*self.x.shape[:-1], len(chosen)))
        for t in reversed(range(len(paths))):
            paths[t] = self.x[t][..., chosen]
            chosen = self.parents[t, chosen].astype(np.int64)
        return paths

    def smoothed(self) -> Smoothed:
        """Return the moments at every step, given as much of the later data as can be."""
        size = len(self.x)
        mean, var = np.empty(self.x.shape[:-1]), np.empty(self.x.shape[:-1])
        lag, n_ancestors = np.empty(size, dtype=np.int64), np.empty(size)
        end, whole, shares = size - 1, self.weights[-1], self.weights[-1]
        for t in reversed(range(size)):
            n_ancestors[t] = _effective(whole)
            while (n := _effective(shares)) < ENOUGH and end > t:
                end = t + int(_LAG_KEPT * (end - t))
                shares = self.weights[end]
                for later in range(end, t, -1):
                    shares = self._handed_back(shares, later)
            mean[t], spread = weighted_moments(self.x[t], shares)
            var[t] = spread * n / (n - 1.0) if n >= _FEWEST_FOR_VARIANCE else np.nan
            lag[t], whole, shares = end - t, *(self._handed_back(v, t) for v in (whole, shares))
        frozen, n_founders = self._frozen() if n_ancestors[0] < ENOUGH else ([], n_ancestors)
        lost = n_founders[np.arange(size) + lag] < _FEWEST_FOR_VARIANCE
        var.reshape(size, -1)[np.ix_(lost, frozen)] = np.nan
        return Smoothed(mean, var, lag, n_ancestors, frozen)

    def _handed_back(self, shares: Array, t: int) -> Array:
        """Add up the weights of step ``t`` by parent."""
        return _summed(shares, self.parents[t].astype(np.int64))

    def _frozen(self) -> tuple[list[int], Array]:
        """Find the components that no noise reaches after the first draw, as a random effect.

        However many particles there are, these have one value for each *founder*, or ancestor at
        step 0. The effective number of founders at each step is returned too.
        """
        (size, n), d = self.weights.shape, len(as_rows(self.x[0]))
        founders, n_founders, kin = np.arange(n), np.empty(size), np.empty(n, dtype=np.int64)
        is_inherited, varies, has_kin = np.ones(d, dtype=bool), np.zeros(d, dtype=bool), False
        for t in range(size):
            founders = founders[self.parents[t].astype(np.int64)]
            n_founders[t] = _effective(_summed(self.weights[t], founders))
            alive, rows = np.flatnonzero(self.weights[t]), as_rows(self.x[t])
            kin[founders[alive]] = alive  # one member of each family
            values, others = rows[:, alive], kin[founders[alive]]
            is_inherited &= (values == rows[:, others]).all(axis=1)
            varies |= (values != values[:, :1]).any(axis=1)
            has_kin |= bool((others != alive).any())
            if not is_inherited.any():
                return [], np.full(size, float(n))
        return np.flatnonzero(is_inherited & varies & has_kin).tolist(), n_founders


def _summed(shares: Array, groups: Indices) -> Array:
    return np.asarray(np.bincount(groups, shares, len(shares)), dtype=np.float64)


def _effective(shares: Array) -> float:
    return float(1.0 / (shares @ shares))
