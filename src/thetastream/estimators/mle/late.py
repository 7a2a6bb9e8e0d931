"""Fit the parameters that a pilot left unidentified, once later data bear on them.

Such a parameter has an arbitrary value, so the quadratics of the rows that first show it are made
far from the top, and would spoil the sum. So while there is one, every 100 rows:

1. Compare the squared scores of those rows with the earlier ones'. Go on, unless they have leapt in
   some unidentified direction.
2. Go back to the recursion as it stood 100 rows or more before that. Maximise its quadratic plus
   the likelihood of the rows since, and go on from the top.
3. Repeat 2 whenever those rows have doubled, until there are ``pilot_size`` of them.
"""

from collections.abc import Iterable

import numpy as np

from thetastream._types import Array, Rng
from thetastream.estimators.mle import recursion, uncertainty
from thetastream.estimators.mle.batch import TOLERANCE
from thetastream.estimators.mle.climb import climb
from thetastream.estimators.mle.curvature import calibrated
from thetastream.estimators.mle.engines.base import Engine
from thetastream.estimators.mle.pilot import PRIOR
from thetastream.estimators.mle.point import CENTRAL, GRADIENT, Point, point_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.rescaling import unless_invalid
from thetastream.numerics.seeding import generator
from thetastream.numerics.state import copied, leaves
from thetastream.streaming.lookback import Lookback

_LEAP = 100.0  # in the information from one row
_NO_INFORMATION = 1e-6
_GAIN = 1000 * TOLERANCE  # log units; the recursion's next step takes the rest


def has_leapt(state: Recursion, before: Recursion) -> bool:
    """Tell whether the rows since ``before`` say far more of some unidentified direction."""
    s, n_old = state.scalars[0], before.scalars[0]["count"]
    n_new, block = s["count"] - n_old, np.ix_(*[state.pilot.identifiability[1]] * 2)
    if s["count"] < s["hold"] or not 0 < n_new <= 2 * n_old:
        return False
    kept = s["retention"] ** (s["count"] // s["block_size"] - n_old // s["block_size"])
    old = kept * before.sums.outer[block]
    new = state.sums.outer[block] - old
    size = np.sqrt(np.diag(new).clip(0.0) + 1e-300)
    # With forgetting the old sum covers fewer rows than were seen.
    n_old = min(n_old, s["block_size"] / max(1.0 - s["retention"], 1e-300))
    excess = (new - _LEAP * old * n_new / n_old)[np.ix_(*[size > 1e-100] * 2)]
    size = size[size > 1e-100]
    return bool(len(size) and np.linalg.eigvalsh(excess / np.outer(size, size))[-1] > 0.01)


class Window(Surface):
    """The quadratic that a recursion had summed, plus the likelihood of the rows since."""

    def __init__(self, engine: Engine, past: Lookback, fixed: Iterable[str], rng: Rng) -> None:
        self.base: Recursion = past.states[0]
        super().__init__(engine, past.rows, self.base.bank[0], fixed, rng, "numpy")
        self._pass, self._last = past.sweep, point_of(None, self.base)._replace(order=GRADIENT)
        # The sums are in the other parameters' units, which must therefore stay.
        self._unused = np.diag(self.base.sums.outer) < _NO_INFORMATION
        self._unused &= self.base.pilot.identifiability[1]

    def swept(self, z: Array, scale: Array) -> Recursion:
        """Return the recursion after the rows, moved to ``z`` before them and held there."""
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
        self._pass(state, generator(self.seed))
        return state

    def evaluate(self, z: Array, scale: Array, order: int = CENTRAL, rough: bool = False) -> Point:
        last, base = self._last, self.base.sums
        is_alike = np.abs(np.log(scale / last.scale))[self._unused].max(initial=0.0) < 1.0
        if last.order < CENTRAL or not (is_alike and np.array_equal(z, last.z)):
            point = point_of(self.engine, self.swept(z, scale))
            # The earlier rows' Monte Carlo error is the same at every place.
            self._last = point._replace(
                loglik=point.loglik - base.total.values[0],
                loglik_variance=max(point.loglik_variance - base.noise[0, 0], 0.0),
                noise=point.noise - base.noise[1:, 1:],
            )
        return self._last

    def value(self, z: Array) -> Point:
        return self.evaluate(z, self._last.scale)


def refit(state: Recursion, window: Window, pilot: Surface) -> None:
    """Move a recursion to the top of a window, and judge anew what the ``pilot`` left open."""
    first = calibrated(window, state.z.copy())
    optimum = climb(window, first, _GAIN, np.inf)
    new = window.swept(optimum.point.z, optimum.point.scale)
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
    recursion.set_stderr(new, errors)
    for (_, target), (_, source) in zip(leaves(state), leaves(new)):
        target[...] = source
