"""The likelihood of a linear-Gaussian series and its score, by the disturbance smoother.

With ``K`` the gain for the next state, ``L = A - K H``, and ``v`` and ``F`` the innovations and
their covariance (Koopman and Shephard 1992):

1. Find ``F``, ``K`` and ``P``, which do not depend on the observed values (``gains.py``).
2. Solve ``a[t + 1] = L a[t] + K y[t]`` for the predicted states, and likewise for the effect of
   each unknown ``δ`` in the first state (``first_state.py``). Estimate ``δ`` by least squares.
3. Solve ``r[t] = H' inverse(F) v[t] + L' r[t + 1]`` and ``N[t] = H' inverse(F) H + L' N[t + 1] L``
   backwards. The smoothed state is ``x = a + P r``.
4. Stack the two equations, as ``Z = [H; A]`` with a noise of covariance ``W``. With
   ``V = [-K, I]``, put ``w = [inverse(F) v; 0] + V' r[t + 1]``, whose variance is
   ``D = diag(inverse(F), 0) + V' N[t + 1] V``. The log-likelihood's derivative is the sum over rows
   of ``(w w' - D) / 2`` for ``W``, of ``w x' - D Z P`` for ``Z``, and of ``w`` for the offsets.
5. Multiply those by the change in the model's matrices when a parameter is displaced.

No state covariance is inverted, so singular models such as ARMA need nothing more.
"""

import operator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from thetastream._types import Array, Flags, Kernel, Params
from thetastream.backend.selection import prepare
from thetastream.data.batch import Batch
from thetastream.filters.kalman.diffuse import natural_variances
from thetastream.filters.kalman.filter import explain_no_density
from thetastream.filters.kalman.first_state import FirstState, Pinning
from thetastream.filters.kalman.gains import Gains, riccati, runs_of
from thetastream.filters.kalman.system import checked_matrices, step_of, transform_of
from thetastream.filters.score import Refusal, Score, Scorer, failure_at
from thetastream.models.base import Model
from thetastream.models.matrices import (
    Equation,
    Matrices,
    as_matrix,
    observation_equation,
    transition_equation,
)
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.protocols import TransformsObservations, has
from thetastream.models.varying import first_system_of
from thetastream.numerics.linalg import LOG_2PI
from thetastream.numerics.recurrences import Recurrence

# Added to an effect that dies away, which would otherwise end in slow subnormal numbers.
_TINY = 1e-100
_OTHER_FIELDS = [
    i
    for i, name in enumerate(Matrices._fields)
    if name not in ("transition", "observation", "diffuse")
]
# In standard deviations of δ given all the rows: the effect of one that is gone, and the inverse
# of a prior's that keeps rounding out of the first terms.
_GONE, _RIDGE = 1e-9, 1e-10
# The least distinctness for a likelihood, whose error is rounding over its root, and for the
# derivatives for ``Z``, whose error is rounding over itself.
_DISTINCT, WELL_DISTINCT = 1e-16, 1e-10


class KalmanScorer(Scorer):
    """For a model with ``matrices`` that have been checked against the data."""

    kernel_size, needs_both_sides = 0.3, False

    def __init__(self, model: Model, data: Batch) -> None:
        self.model, self.data, self._space = model, data, ParameterSpace(model)
        self._matrices, self._step = first_system_of(model), step_of(model, data, 0)
        y, self._log_jacobians = data.y.copy(), np.zeros(data.size)
        if has(model, TransformsObservations):
            transform = transform_of(model)
            with np.errstate(all="ignore"):
                for t in np.flatnonzero(data.observed()):
                    y[t], self._log_jacobians[t] = transform(data.y[t])
        y = y.reshape(data.size, -1)
        self._seen = ~np.isnan(y)
        self._y, self._n_seen = np.where(self._seen, y, 0.0), self._seen.sum(axis=1)
        self._runs, self._pinning = runs_of(self._seen), Pinning(self._seen)
        self._loop: Kernel = riccati
        # Once glibc has freed a block this large, it keeps smaller ones between passes. Or else
        # it hands them back, and a fifth of the time goes to faulting them in again.
        np.empty(4_000_000)

    def n_values(self, theta: Array) -> int:
        """Return about how many numbers a pass holds, if ``P`` settles as it usually does."""
        n_rows, m = self._y.shape
        with np.errstate(all="ignore"):
            system = self._first_system(self._space.named(theta))
        d, n_steps = len(as_matrix(system.transition)), np.minimum(self._runs.lengths, 500).sum()
        n_series = 1 + (d if system.diffuse is None else int(np.count_nonzero(system.diffuse)))
        return int(7 * n_steps * (m + d) ** 2 + n_rows * (7 * d * d + 5 * n_series * (m + d)))

    def numpy_seconds(self, theta: Array, k: int) -> float:
        with np.errstate(all="ignore"):
            p = self._space.named(theta)
            gains = self._covariances(p, self._first_system(p))[-1]
        # One state needs no call of LAPACK, and with many the call is no longer the cost.
        each = 4e-6 if 2 < sum(gains.gain.shape[1:]) < 12 else 5e-7
        return each * len(gains.counts) + 8e-6 * len(self._runs.kinds)

    def compile(self, theta: Array) -> None:
        tables, runs = np.empty((1, 1, 1)), self._runs
        arguments = (tables, tables, runs.kinds, runs.lengths, tables, np.empty((2, 1), np.int64))
        label = "the Kalman gains, for all models"
        self._loop = prepare(riccati, arguments, "numba", label=label)

    def score(
        self,
        thetas: Array,
        hint: Any = None,
        *,
        terms: bool = False,
        held: bool = False,
        rough: bool = False,
        like: Any = None,
    ) -> Score | Refusal:
        with np.errstate(all="ignore"):
            system = self._first_system(p := self._space.named(thetas[0]))
            transition, observation, first, gains = self._covariances(p, system)
            if gains.singular_row is None:
                filtered = Filtered(self._y, self.data, transition, observation, first, gains)
                if filtered.distinctness < _DISTINCT or (
                    first.pins and np.isnan(first.pins.log_determinant)
                ):
                    return Refusal.ILL_CONDITIONED
                own, is_counted = self._row_terms(filtered, first, gains)
                loglik = float(own.sum()) + filtered.correction
            if gains.singular_row is not None or not np.isfinite(loglik):
                self._refuse(p)
                row = gains.singular_row
                row = int(np.isfinite(filtered.squares).argmin()) if row is None else row
                parameters = format_values(self._space.mapping(thetas[0]))
                raise failure_at(self.data, row, explain_no_density(parameters))
            changes = self._changes(system, filtered, first, thetas[1:])
            if isinstance(changes, Refusal):
                return changes
            highest = float(own.max(initial=-np.inf, where=is_counted))
            if terms and len(first.effects):
                own = filtered.own_terms(self._log_jacobians * is_counted)
        return Score(loglik, changes, highest, own if terms else np.empty(0))

    def _first_system(self, p: Params) -> Matrices:
        system: Matrices = self._matrices(p, self._step)
        return system

    def _refuse(self, p: Params) -> None:
        """Raise, if invalid matrices are why a pass has failed."""
        checked_matrices(self.model, p, self.data)

    def _covariances(
        self, p: Params, system: Matrices
    ) -> tuple[Equation, Equation, FirstState, Gains]:
        equations = transition_equation(system), observation_equation(system)
        both = np.concatenate([equation.matrix for equation in equations])
        first = FirstState(system, natural_variances(*equations), self._pinning, both)
        return *equations, first, Gains(*equations, first.cov, self._runs, self._loop)

    def _row_terms(
        self, filtered: "Filtered", first: FirstState, gains: Gains
    ) -> tuple[Array, Flags]:
        """Return each row's log density given δ, and whether it does more than pin δ down."""
        counts = self._n_seen
        if first.pins is not None:
            counts = counts - np.bincount(first.pins.rows, minlength=len(counts))
        own = -0.5 * (filtered.squares + LOG_2PI * counts) - filtered.log_sds
        return own + self._log_jacobians * (counts > 0), counts > 0

    def _changes(
        self, system: Matrices, filtered: "Filtered", first: FirstState, thetas: Array
    ) -> Array | Refusal:
        """Take step 5. The entries of ``A`` and ``H`` come first, since they decide the pins."""
        if not len(thetas):
            return np.empty(0)
        pick = operator.itemgetter(0, 2, *(i for i in _OTHER_FIELDS if system[i] is not None))
        centre, d = np.concatenate(pick(system), axis=None), len(first.mean)
        size = d * (d + self._y.shape[1])
        others = np.empty((len(thetas), len(centre)))
        for theta, entries in zip(thetas, others):
            np.concatenate(
                pick(self._first_system(self._space.named(theta))), axis=None, out=entries
            )
        differences = others - centre
        moving = differences[:, :size].any(axis=1).nonzero()[0]
        if len(moving) and filtered.distinctness < WELL_DISTINCT:
            return Refusal.ILL_CONDITIONED
        gradient = filtered.gradient(has_matrices=len(moving) > 0)
        changes: Array = differences @ np.concatenate(pick(gradient), axis=None)
        for i in moving:
            changes[i] += self._change_of_pins(first, others[i, :size].reshape(-1, d))
        return changes

    def _change_of_pins(self, first: FirstState, both: Array) -> float:
        """Return the change in the pins' term, for another ``A`` stacked on another ``H``."""
        if first.pins is None:
            return 0.0
        pins = self._pinning(first.unknown, both)
        # Where other values pin the states down, the likelihood has a jump.
        is_same = pins.start == first.pins.start and np.array_equal(pins[:2], first.pins[:2])
        return pins.log_determinant - first.pins.log_determinant if is_same else 0.0


class Filtered:
    """Step 2, and the rest on demand. Series are ``(c, T, size)``, with the data's own last.

    Before it comes one for each direction in which δ is uncertain, of one standard deviation. A sum
    of products over that axis is then an expectation over δ. ``distinctness`` is the least share of
    an effect's sum of squares that the effects before it do not explain.

    Equations that vary are stacked by row, each observation with the transition that leaves it.
    """

    def __init__(
        self,
        y: Array,
        data: Batch,
        transition: Equation,
        observation: Equation,
        first: FirstState,
        gains: Gains,
    ) -> None:
        self._first, self._gains, self._data = first, gains, data
        self.equations = transition, observation
        self._both = np.concatenate([observation.matrix, transition.matrix], axis=-2)
        self._loadings = observation.matrix.swapaxes(-1, -2) @ gains.whitener
        closed_loop = transition.matrix.swapaxes(-1, -2) - self._loadings @ gains.gain
        self._recurrence = Recurrence(gains.by_row(closed_loop), len(first.effects) + 1)
        white = gains.apply((y - _shifts(observation, data.arrivals))[None], gains.whitener)
        q, d = first.effects.shape
        inputs = np.empty((q + 1, len(y), d))
        inputs[:q], n_wide = _TINY * first.effects[:, None], len(first.wide)
        inputs[:n_wide, 0] = first.effects[:n_wide]
        if first.pins is not None:
            inputs[n_wide:q, first.pins.start] = first.effects[n_wide:]
        inputs[q, 0] = first.mean
        shifts = _shifts(transition, data.departures[1:])
        inputs[q, 1:] = gains.apply(white, gains.gain)[0, :-1] + shifts
        self._states = self._recurrence.forward(inputs)
        self._errors = gains.apply(self._states, -self._loadings)
        self._errors[q] += white[0]
        self._coefficients, self.correction, self.distinctness = np.ones((1, 1)), 0.0, 1.0
        if q:
            self._estimate_coefficients()
        self.squares = np.einsum("tm,tm->t", self._errors[q], self._errors[q])
        self.log_sds = gains.by_row(np.log(gains.sds).sum(axis=1))

    def _estimate_coefficients(self) -> None:
        first, c = self._first, len(self._errors)
        n_wide, prior = len(first.wide), np.zeros((c, c))
        prior[:n_wide, :n_wide] = np.eye(n_wide)
        errors = self._errors.reshape(c, -1)
        triangle = lapack.dtpqrt(0, min(c, 8), prior, errors.T)[0]
        shares = triangle.diagonal() ** 2 / (triangle * triangle).sum(axis=0)
        self.distinctness, triangle[-1, -1] = float(shares[:-1].min()), 1.0
        self._coefficients = lapack.dtrtri(triangle)[0].T
        self._errors = (self._coefficients @ errors).reshape(self._errors.shape)
        wide = self._coefficients[-1, :n_wide]
        self.correction = -float(np.log(np.abs(triangle.diagonal())).sum() + 0.5 * wide @ wide)
        if first.pins is not None:  # the likelihood is conditional on those values
            self.correction += first.pins.log_determinant

    def derivatives(self, has_matrices: bool) -> tuple[Array, Array, Array, Matrices]:
        """Take steps 3 and 4. Unless ``has_matrices``, the derivatives for ``Z`` are not wanted.

        Returns those for ``Z``, twice those for ``W``, each row's for the offsets, and those that
        pass through the initial law. The first two are by row too, if the equations are.
        """
        gains, errors, loadings = self._gains, self._errors, self._loadings
        c, n_rows, m = errors.shape
        d, across = self._both.shape[-1], loadings.swapaxes(1, 2)
        scores = self._recurrence.backward(gains.apply(errors, across))
        information = self._recurrence.backward_squares(gains.by_row(loadings @ across))

        noises = np.zeros((c, n_rows, m + d))  # w
        noises[:, :-1, m:] = scores[:, 1:]
        rest = errors - gains.apply(noises[:, :, m:], gains.gain.swapaxes(1, 2))
        whitener = gains.whitener.swapaxes(1, 2)
        noises[:, :, :m] = gains.apply(rest, whitener)
        later = np.zeros_like(information)
        later[:-1] = information[1:]
        later = later if len(gains.firsts) == n_rows else np.add.reduceat(later, gains.firsts)
        mix = np.empty((len(later), d, m + d))  # V
        mix[:, :, :m], mix[:, :, m:] = -(gains.whitener @ gains.gain).swapaxes(1, 2), np.eye(d)
        weighted, counted = later @ mix, whitener * gains.counts[:, None, None]

        is_varying = self._both.ndim == 3
        of_series, of_steps = (_by_row, _by_step) if is_varying else (_products, _products)
        for_cov = of_series(noises, noises) - of_steps(mix, weighted)
        for_cov[..., :m, :m] -= of_steps(counted, whitener)
        for_matrix = np.zeros(self._both.shape)
        if has_matrices:
            predicted = (self._coefficients @ self._states.reshape(c, -1)).reshape(scores.shape)
            stacked = mix if is_varying else mix.reshape(-1, m + d)
            closed_loop = (stacked @ self._both).reshape(later.shape)
            for_matrix += of_series(noises, predicted + gains.apply(scores, gains.cov))
            for_matrix -= of_steps(weighted, closed_loop @ gains.cov)
            for_matrix[..., :m, :] -= of_steps(counted, across @ gains.cov)
        start = self._first.gradient(scores[:, 0], information[0], self._coefficients)
        return for_matrix, for_cov, noises[-1], start

    def gradient(self, has_matrices: bool) -> Matrices:
        """Return the ``derivatives`` for each of the matrices, if those do not vary."""
        for_matrix, for_cov, own, start = self.derivatives(has_matrices)
        for_offset, m = own.sum(axis=0), self._errors.shape[2]
        return start._replace(
            transition=start.transition + for_matrix[m:],
            transition_cov=start.transition_cov + 0.5 * for_cov[m:, m:],
            transition_offset=start.transition_offset + for_offset[m:],
            transition_input=own[:-1, m:].T @ self._data.departures[1:],
            observation=for_matrix[:m],
            observation_cov=0.5 * for_cov[:m, :m],
            observation_offset=for_offset[:m],
            observation_input=own[:, :m].T @ self._data.arrivals,
        )

    def own_terms(self, log_jacobians: Array) -> Array:
        """Return each row's log density given the rows before it alone, up to a constant.

        The values that pin δ down are taken first. That changes nothing for the others, since each
        tells only of a direction that no earlier value has loaded on.
        """
        first, q = self._first, len(self._errors) - 1
        errors = self._errors.transpose(1, 0, 2).copy()
        head = self._coefficients[:, : len(first.wide)]
        log_sds = self.log_sds.copy()
        if (pins := first.pins) is not None:
            head = np.concatenate([head, errors[pins.rows, :, pins.components].T], axis=1)
            errors[pins.rows, :, pins.components] = 0.0
            steps = np.searchsorted(self._gains.firsts, pins.rows, side="right") - 1
            np.subtract.at(log_sds, pins.rows, np.log(self._gains.sds[steps, pins.components]))
        block, ridge = min(q + 1, 8), _RIDGE * (pins is not None)
        triangle = lapack.dtpqrt(0, block, ridge * np.eye(q + 1), head.T)[0]
        effects = np.abs(errors[:, :q]).max(axis=(1, 2))
        n_rows = 1 + int(np.flatnonzero(effects > _GONE).max(initial=0))
        pivots = np.empty((n_rows + 1, q + 1))
        pivots[0] = triangle.diagonal()
        for t in range(n_rows):
            triangle[q, q] = 0.0  # which then gets this row's own error
            triangle = lapack.dtpqrt(0, block, triangle, errors[t].T)[0]
            pivots[t + 1] = triangle.diagonal()
        squares = self.squares.copy()
        squares[:n_rows] = pivots[1:, q] ** 2
        log_sds[:n_rows] += np.diff(np.log(np.abs(pivots[:, :q])).sum(axis=1))
        return np.asarray(log_jacobians - log_sds - 0.5 * squares)


def _shifts(equation: Equation, u: Array) -> Array:
    if equation.offset.ndim == 3:
        return equation.offset[: len(u), :, 0]
    offset = equation.offset[:, 0]
    return offset + u @ equation.input.T if equation.input.size else offset


def _products(a: Array, b: Array) -> Array:
    """Return the sum of the outer products of the rows of two stacks of matrices."""
    return a.reshape(-1, a.shape[2]).T @ b.reshape(-1, b.shape[2])


def _by_step(a: Array, b: Array) -> Array:
    """Return ``_products`` for each pair of matrices apart."""
    return a.swapaxes(1, 2) @ b


def _by_row(a: Array, b: Array) -> Array:
    """Return ``_products`` of two sets of series, for each of their rows apart."""
    return _by_step(a.swapaxes(0, 1), b.swapaxes(0, 1))
