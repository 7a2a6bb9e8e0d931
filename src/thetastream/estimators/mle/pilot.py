"""Start the recursion of ``OnlineMLE`` from the rows that have been held."""

import math
from dataclasses import dataclass

import numpy as np

from thetastream._types import Array
from thetastream.estimators import diagnostics
from thetastream.estimators.mle import batch, recursion, uncertainty
from thetastream.estimators.mle.curvature import first_scale, rescaled
from thetastream.estimators.mle.point import GRADIENT, Point, height_of, point_of
from thetastream.estimators.mle.recursion import Recursion
from thetastream.estimators.mle.surface import Surface
from thetastream.estimators.mle.uncertainty import IdentifiabilityFlags
from thetastream.estimators.rescaling import unless_invalid
from thetastream.estimators.starting import Start
from thetastream.models.protocols import HasGuess, has

# The precision of a normal prior about the pilot's estimate, on the log or logit scale. It keeps a
# parameter on its boundary from running to infinity there, where later data could not move it.
PRIOR, _TRACKING_PRIOR = 1e-4, 0.25
# A draft steps this often while its rows double, so it lags by under 0.2 standard errors.
_DRAFT_STEPS = 25
# Quadratics are trusted up to this standard error on the log scale, and this many errors away.
_SOUND_ERROR, _NEAR = 0.5, 2.0
_DRAFT_GAIN = 0.005  # log units, or a tenth of a standard error
# A few rows give particles a noisy curvature, so a draft's steps are damped by this precision.
_DAMPING = 1.0
_SKEW_STEP = 0.3  # standard errors


@dataclass(frozen=True)
class Starter:
    """The options that decide a recursion's first state."""

    start: Start
    block_size: int
    forgetting: float
    paired: bool

    def unfitted(self, surface: Surface) -> Recursion:
        """Return a recursion that stays at the start."""
        z = surface.unconstrained(surface.theta)
        return surface.state(z, first_scale(surface, z), self.paired)

    def draft(self, surface: Surface, earlier: Recursion | None) -> Recursion:
        """Return a recursion that starts near the maximum of the rows so far."""
        block_size = min(self.block_size, surface.n_observed // _DRAFT_STEPS)
        known = _standing(surface, earlier)
        if known is not None and self._suffices(surface, known):
            optimum, flags = known, _no_flags(surface)
        else:
            optimum, flags = self._searched(surface, _DRAFT_GAIN, known)
        state = self._at(surface, optimum, flags, block_size)
        if not surface.engine.exact:
            state.sums.total.curvature[...] += np.diag(_DAMPING * state.scale**2 * surface.bounded)
        if optimum is known:  # its pass over the rows corrects it, by a step at the last of them
            state.scalars["hold"] -= 1.0
        return state

    def final(self, surface: Surface, earlier: Recursion | None, goes_on: bool) -> Recursion:
        """Return the recursion that starts from the pilot's maximum, and perhaps ``goes_on``."""
        found = None
        if (known := _standing(surface, earlier)) is not None and self._suffices(surface, known):
            found = unless_invalid(
                lambda: batch.maximize(surface, known.point.theta, in_scale=True)
            )
        if found and found.converged:
            optimum, flags = found, batch.flags_of(surface, found)
        else:
            optimum, flags = self._searched(surface, batch.TOLERANCE)
        state = self._at(surface, optimum, flags, self.block_size)
        is_smooth = optimum.point.is_scored and _is_sound(surface, state.pilot)
        if goes_on and is_smooth and self.forgetting == 1.0:
            skew = unless_invalid(lambda: _skew(surface, optimum.point))
            state.pilot.skew[...] = 0.0 if skew is None else skew * state.scale
        return state

    def _at(
        self, surface: Surface, optimum: batch.Optimum, flags: IdentifiabilityFlags, block_size: int
    ) -> Recursion:
        point = optimum.point
        state = surface.state(point.z, rescaled(surface, point), self.paired)
        s, pilot, is_exact = state.scalars[0], state.pilot, surface.engine.exact
        tracks = self.forgetting < 1.0
        if len(point.z):  # the number of the first observation that may move the estimate
            s["hold"] = min(surface.n_observed + 1.0, memory_of(self.forgetting))
        s["block_size"], s["retention"] = block_size, self.forgetting**block_size
        s["squares"], s["watches"] = is_exact and tracks, flags.unidentified.any()
        prior = (_TRACKING_PRIOR if tracks else PRIOR) * state.scale**2
        pilot.prior_precision[...] = np.where(surface.bounded, prior, PRIOR * flags.unidentified)
        state.sums.total.curvature[...] = np.diag(pilot.prior_precision)
        if is_exact and not self.paired and not tracks:
            _start_from(point, surface, state)
        pilot.identifiability[...], pilot.scalars["converged"] = flags, optimum.converged
        pilot.errors[...] = uncertainty.errors_of(point, flags.boundary)
        recursion.set_stderr(state, uncertainty.covariance(point, flags.boundary))
        return state

    def _searched(
        self, surface: Surface, tolerance: float, known: batch.Optimum | None = None
    ) -> tuple[batch.Optimum, IdentifiabilityFlags]:
        """Fit the rows from the start, and from the model's guess too if that ends badly."""
        optimum = batch.maximize(surface, surface.theta, tolerance, known=known)
        if optimum is known:
            return optimum, _no_flags(surface)
        flags = batch.flags_of(surface, optimum)
        trouble = not optimum.converged or np.any(flags)
        if trouble and not self.start.needs_data and has(self.start.model, HasGuess):
            other = self._from_guess(surface)
            if other and (optimum.runaway or other.point.assured > optimum.point.assured):
                return other, batch.flags_of(surface, other)
        if optimum.runaway:
            diagnostics.warn_of([optimum.runaway])
        return optimum, flags

    def _from_guess(self, surface: Surface) -> batch.Optimum | None:
        optimum = unless_invalid(lambda: batch.maximize(surface, self._guess(surface)))
        return None if optimum is None or optimum.runaway else optimum

    def _guess(self, surface: Surface) -> Array:
        if self.start.needs_data or not has(self.start.model, HasGuess):
            return surface.theta
        return Start(self.start.model, None, self.start.fixed).vector(surface.data.y)

    def _suffices(self, surface: Surface, known: batch.Optimum) -> bool:
        """Tell whether to go on from a draft's maximum without a search from the start.

        A few rows may favour a maximum that more rows leave far behind. So a search is spared only
        where it is dear, for lack of a scorer, and the guess is no higher.
        """
        if surface.scorer is not None:
            return False
        guess = unless_invalid(lambda: surface.value(surface.unconstrained(self._guess(surface))))
        slack = 3.0 * math.sqrt(2.0 * known.point.loglik_variance)
        return height_of(guess) < known.point.loglik + slack


def memory_of(forgetting: float) -> float:
    """Return about how many observations an estimate rests on."""
    return np.inf if forgetting == 1.0 else 1.0 / (1.0 - forgetting)


def _is_sound(surface: Surface, pilot: recursion.Pilot) -> bool:
    limits = uncertainty.error_limits(surface.chart, _SOUND_ERROR)
    is_clean = pilot.scalars[0]["converged"] and not pilot.identifiability.any()
    return bool(is_clean and (pilot.errors < limits).all())


def _standing(surface: Surface, draft: Recursion | None) -> batch.Optimum | None:
    """Return the maximum that a draft of the same rows has reached, if it is well determined."""
    if draft is None or draft.scalars[0]["retention"] < 1.0 or draft.scalars[0]["n_tempered"]:
        return None
    point = point_of(None, draft)
    errors = uncertainty.errors_of(point, np.zeros_like(surface.bounded))
    is_sound = _is_sound(surface, draft.pilot._replace(errors=errors))
    is_near = (np.abs(point.z - draft.pilot.z) < _NEAR * errors).all()
    return batch.Optimum(point, point.theta[None], 0.0, True) if is_sound and is_near else None


def _no_flags(surface: Surface) -> IdentifiabilityFlags:
    return IdentifiabilityFlags(*np.zeros((2, len(surface.free)), bool))


def _skew(surface: Surface, top: Point) -> Array:
    """Return half the likelihood's third derivative in ``z``, summed against the covariance.

    An observation's quadratic is made at one estimate and used at a later one, ``d`` away, so its
    gradient is short by half the third derivative along ``d`` twice. The mean of that, summed over
    ``n`` observations, is this vector times ``log(n / pilot_size)``.
    """
    axes = _SKEW_STEP * np.linalg.inv(np.linalg.cholesky(top.curvature)) * top.scale
    around = (surface.evaluate(top.z + step, top.scale, GRADIENT) for step in (*axes, *-axes))
    centre = surface.evaluate(top.z, top.scale, GRADIENT).gradient
    bend = np.sum([point.gradient - centre for point in around], axis=0)
    return np.asarray(0.5 * bend / _SKEW_STEP**2 / top.scale)


def _start_from(pilot: Point, surface: Surface, state: Recursion) -> None:
    """Give a bank without pairs the pilot's own Hessian, and axes that suit it."""
    ratio, n = state.scale / pilot.scale, surface.n_observed
    curvature, outer = (ratio[:, None] * ratio * m for m in (pilot.curvature, pilot.outer))
    state.sums.total.curvature[...] += curvature
    state.scalars[0]["n_measured"] = n
    surface.engine.orient(state.engine, state.offsets, curvature / n, outer / n)
    recursion.fill_bank(state.z, state.scale, state.offsets, state.constraints, state.bank)
