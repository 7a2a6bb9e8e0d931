"""Start the recursion of ``OnlineMLE`` from the rows that have been held."""

import functools
from dataclasses import dataclass

import numpy as np

from thetastream._types import Array
from thetastream.estimators import diagnostics
from thetastream.estimators.mle import batch, recursion, uncertainty
from thetastream.estimators.mle.curvature import first_scale, rescaled
from thetastream.estimators.mle.point import GRADIENT, Point, point_of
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
# On the log scale: the largest standard error at which one Newton step replaces a search.
_SOUND_ERROR = 0.5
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
        if (point := _sound_point(surface, earlier)) is None:
            optimum, flags = self._searched(surface)
            return self._at(surface, optimum.point, flags, optimum.converged, block_size)
        # Its pass over the rows gives their gradient and curvature there, and ends with a step.
        flags = IdentifiabilityFlags(*np.zeros((2, len(point.z)), bool))
        state = self._at(surface, point, flags, True, block_size)
        state.scalars["hold"] -= 1.0
        return state

    def final(self, surface: Surface, earlier: Recursion | None) -> Recursion:
        """Return the recursion that starts from the pilot's maximum."""
        # An exact search is cheap enough to start afresh, so that no draft can mislead it.
        near = None if surface.engine.exact else _sound_point(surface, earlier)
        found = near and unless_invalid(lambda: batch.maximize(surface, near.theta, in_scale=True))
        if found and found.converged:
            optimum, flags = found, batch.flags_of(surface, found)
        else:
            optimum, flags = self._searched(surface)
        state = self._at(surface, optimum.point, flags, optimum.converged, self.block_size)
        if self.forgetting == 1.0 and optimum.point.is_scored and _is_sound(surface, state.pilot):
            skew = unless_invalid(lambda: _skew(surface, optimum.point))
            state.pilot.skew[...] = 0.0 if skew is None else skew * state.scale
        return state

    def _at(
        self,
        surface: Surface,
        point: Point,
        flags: IdentifiabilityFlags,
        converged: bool,
        block_size: int,
    ) -> Recursion:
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
        pilot.identifiability[...], pilot.scalars["converged"] = flags, converged
        pilot.errors[...] = uncertainty.errors_of(point, flags.boundary)
        recursion.set_stderr(state, pilot.errors)
        return state

    def _searched(self, surface: Surface) -> tuple[batch.Optimum, IdentifiabilityFlags]:
        """Fit the rows from the start, and from the model's guess too if that ends badly."""
        optimum = batch.maximize(surface, surface.theta)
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
        guess = functools.partial(Start, self.start.model, None, self.start.fixed)
        optimum = unless_invalid(lambda: batch.maximize(surface, guess().vector(surface.data.y)))
        return None if optimum is None or optimum.runaway else optimum


def memory_of(forgetting: float) -> float:
    """Return about how many observations an estimate rests on."""
    return np.inf if forgetting == 1.0 else 1.0 / (1.0 - forgetting)


def _is_sound(surface: Surface, pilot: recursion.Pilot) -> bool:
    limits = uncertainty.error_limits(surface.constraints, _SOUND_ERROR)
    is_clean = pilot.scalars[0]["converged"] and not pilot.identifiability.any()
    return bool(is_clean and (pilot.errors < limits).all())


def _sound_point(surface: Surface, earlier: Recursion | None) -> Point | None:
    """Return where a draft stands, if it is near a well-determined maximum of the same rows."""
    if earlier is None or earlier.scalars[0]["n_tempered"] or earlier.scalars[0]["retention"] < 1:
        return None
    point = point_of(None, earlier)
    errors = uncertainty.errors_of(point, np.zeros_like(surface.bounded))
    return point if _is_sound(surface, earlier.pilot._replace(errors=errors)) else None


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
