"""Fit the parameters that a pilot left unidentified, once later data bear on them.

Such a parameter has an arbitrary value, so the quadratics of the rows that first show it are made
far from the top, and would spoil the sum. So while there is one, every 100 rows:

1. Compare the squared scores of those rows with the earlier ones'. Go on, unless they have leapt in
   some unidentified direction.
2. Go back to the recursion as it stood 100 rows or more before that. Maximise its quadratic plus
   the likelihood of the rows since, and go on from the top.
3. Repeat 2 whenever those rows have doubled, until there are ``pilot_size`` of them.
"""

from collections.abc import Callable

import numpy as np

from thetastream._types import Array
from thetastream.estimators.mle import recursion, uncertainty
from thetastream.estimators.mle.climb import climb
from thetastream.estimators.mle.curvature import calibrated
from thetastream.estimators.mle.pilot import PRIOR, memory_of
from thetastream.estimators.mle.point import CENTRAL, GRADIENT, Point, point_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.rescaling import unless_invalid
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import copied, leaves
from thetastream.streaming.lookback import Keep, Lookback

_LEAP = 100.0  # in the information from one row
_NO_INFORMATION = 1e-6
_LEAST_SHARE = 0.01  # of the parameters' own information, which that direction must have
_GAIN = 0.01  # log units; the recursion's next step takes the rest


def revise(
    state: Recursion, past: Lookback, row: Array, size: int, pilot: Callable[[], Surface]
) -> Keep:
    """Take the steps at a pause. ``size`` is the pilot's, and ``row`` the trace's latest."""
    s, n = state.scalars[0], past.rows.size
    if not (s["n_refitted"] or _has_leapt(state, past.states[-1])):
        return Keep.LATEST
    is_last = n >= size + 2 * recursion.WATCH_EVERY
    if is_last or n >= 2 * s["n_refitted"]:
        unless_invalid(lambda: _refit(state, row, past, pilot()))
        s["n_refitted"] = 0 if is_last else n
        s["watches"] = not is_last or state.pilot.identifiability[1].any()
    if not is_last:
        return Keep.ALL
    return Keep.NEW if s["watches"] else Keep.NONE


def _has_leapt(state: Recursion, before: Recursion) -> bool:
    """Tell whether the rows since ``before`` say far more of some unidentified direction."""
    s, count = state.scalars[0], before.scalars[0]["count"]
    n_blocks = s["count"] // s["block_size"] - count // s["block_size"]
    old = s["retention"] ** n_blocks * before.sums.outer
    new = state.sums.outer - old
    is_seen = state.pilot.identifiability[1] & (np.diag(new) > 0.0)
    if s["count"] < s["hold"] or not is_seen.any():
        return False
    n_old = max(min(count, s["block_size"] * memory_of(s["retention"])), 1)
    excess = (new - _LEAP * old * (s["count"] - count) / n_old)[np.ix_(is_seen, is_seen)]
    size = np.sqrt(np.diag(new)[is_seen])
    return bool(np.linalg.eigvalsh(excess / np.outer(size, size))[-1] > _LEAST_SHARE)


class _Window(Surface):
    """The quadratic that a recursion had summed, plus the likelihood of the rows since."""

    def __init__(self, pilot: Surface, past: Lookback) -> None:
        self.base: Recursion = past.states[0]
        fixed = set(pilot.space.names) - set(pilot.chart.free)
        super().__init__(pilot.engine, past.rows, pilot.theta, fixed, pilot.seed, "numpy")
        self._pass, self._last = past.sweep, point_of(None, self.base)._replace(order=GRADIENT)
        # The sums are in the other parameters' units, which must therefore stay.
        self._unused = np.diag(self.base.sums.outer) < _NO_INFORMATION
        self._unused &= self.base.pilot.identifiability[1]

    def swept(self, z: Array, scale: Array) -> tuple[Recursion, Array]:
        """Return the recursion and its last row, if it is moved to ``z`` first and held there."""
        state, unused = copied(self.base), self._unused
        s, (values, curvature, _) = state.scalars[0], state.sums.total
        s["hold"], s["retention"], s["watches"], s["moved"] = np.inf, 1.0, False, True
        move = np.where(unused, 0.0, (z - state.z) / state.scale)
        values[0] += move @ (values[1:] - 0.5 * curvature @ move)
        values[1:] = np.where(unused, 0.0, values[1:] - curvature @ move)
        curvature[unused, :] = curvature[:, unused] = 0.0
        curvature[unused, unused] = PRIOR
        state.z[...], state.scale[unused] = z, scale[unused]
        recursion.fill_bank(state.z, state.scale, state.offsets, state.constraints, state.bank)
        return state, self._pass(state, generator(self.seed))

    def evaluate(self, z: Array, scale: Array, order: int = CENTRAL, rough: bool = False) -> Point:
        last, base = self._last, self.base.sums
        is_alike = np.abs(np.log(scale / last.scale))[self._unused].max(initial=0.0) < 1.0
        if last.order < CENTRAL or not (is_alike and np.array_equal(z, last.z)):
            point = point_of(self.engine, self.swept(z, scale)[0])
            # The earlier rows' Monte Carlo error is the same at every place.
            self._last = point._replace(
                loglik=point.loglik - base.total.values[0],
                loglik_variance=max(point.loglik_variance - base.noise[0, 0], 0.0),
                noise=point.noise - base.noise[1:, 1:],
            )
        return self._last

    def value(self, z: Array) -> Point:
        return self.evaluate(z, self._last.scale)


def _refit(state: Recursion, row: Array, past: Lookback, pilot: Surface) -> None:
    """Move a recursion to the top of a window, and judge anew what the ``pilot`` left open."""
    window = _Window(pilot, past)
    optimum = climb(window, calibrated(window, state.z.copy()), _GAIN, np.inf)
    new, row[:] = window.swept(optimum.point.z, optimum.point.scale)
    for name in ("hold", "retention", "predictive_loglik", "n_refitted"):
        new.scalars[name] = state.scalars[name]
    point, (boundary, unidentified) = point_of(None, new), new.pilot.identifiability
    errors = uncertainty.errors_of(point, boundary)
    then = unless_invalid(lambda: pilot.evaluate(point.z, point.scale, GRADIENT))
    if then is not None:
        # A ridge may bend, so only scores at one place can show that it has gone.
        ratio = point.scale / then.scale
        outer = point.outer - window.base.sums.outer + then.outer * np.outer(ratio, ratio)
        found = unidentified & ~uncertainty.undetermined(
            point._replace(outer=outer), window.bounded, boundary
        )
        # If it does bend, the old quadratic is wrong this far along it, and the pilot shows that.
        drop = pilot.value(new.pilot.z).loglik - then.loglik
        slack = 5.0 + 2.0 * len(errors) + 4.0 * np.sqrt(then.loglik_variance)
        is_sound = optimum.converged and (drop < slack or new.scalars[0]["retention"] < 1.0)
        new.pilot.errors[found] = errors[found] if is_sound else np.nan
        new.pilot.z[found], unidentified[found] = new.z[found], False
    recursion.set_stderr(new, uncertainty.covariance(point, boundary))
    row[len(new.stderr) : 2 * len(new.stderr)] = new.stderr
    for (_, target), (_, source) in zip(leaves(state), leaves(new)):
        target[...] = source
