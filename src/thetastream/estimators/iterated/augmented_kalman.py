"""Parameters as extra states of an extended or unscented Kalman filter.

The state ``x`` and the unconstrained parameters ``z`` have one normal law. At each observation:

1. Divide the covariance of ``z`` by ``forgetting``, and add that of ``perturbation``. This is
   skipped at the first observation, and at a missing one.
2. Predict ``x``, through the transition linearised in ``x`` and ``z``. ``z`` stays as it is.
3. Update both by the observation, linearised in the same way. ``z`` moves through its covariance
   with the predicted observation.

This is the step in ``filters/kalman/joint.py``, with ``z`` in the law.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import one_of, real_number
from thetastream._types import Array, Backend, Kernel, Numeric, Rng, Seed
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.estimators import diagnostics
from thetastream.estimators.base import OnlineEstimator
from thetastream.estimators.iterated.sizes import UNIT_ROWS, Covariance, Sizes, is_real, units
from thetastream.estimators.result import Estimate
from thetastream.filters.kalman import joint
from thetastream.filters.kalman.extended import extended_rule
from thetastream.filters.kalman.joint import Joint
from thetastream.filters.kalman.unscented import Unscented
from thetastream.models.base import Model
from thetastream.models.moments import moments_of, require_moments
from thetastream.models.parameters import format_values
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import assign
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.passes import Sweep
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

short_loops(__name__)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AugmentedEstimate(Estimate):
    """The filtered parameters. ``fixed`` includes those that the filter cannot identify.

    Attributes
    ----------
    cov : ndarray
        The filter's covariance of the other parameters, on the unconstrained scale. It is the
        filter's gain, and no valid measure of error.
    """

    cov: Array


class AugmentedState(NamedTuple):
    joint: Joint
    start: Array


@documented()
class AugmentedKalman(OnlineEstimator[AugmentedEstimate]):
    """Estimate parameters by filtering them together with the state.

    It is fast and deterministic, but not maximum likelihood, and it can diverge. A linear update
    learns only of parameters that move a conditional mean. One that only sets a variance is held
    at its start, with a warning unless it is in ``fixed``.

    Parameters
    ----------
    model
        A model with ``matrices``, or with conditional moments.
    method
        ``"unscented"`` or ``"extended"``.
    spread
        The uncertainty of the start on the unconstrained scale: a standard deviation, a mapping
        from names to those, or a covariance matrix. The default is 1 for a bounded parameter, and
        follows the data's units for a real one.
    forgetting
        The parameters' covariance is divided by this at each observation. Below 1, the estimate
        tracks drift with a memory of ``1 / (1 - forgetting)`` observations.
    perturbation
        Linear forgetting: the size of a random walk of the parameters, given like ``spread``.
    seed
        Unused, since nothing is random.

    References
    ----------
    Ljung, L. (1979). Asymptotic behavior of the extended Kalman filter as a parameter estimator for
    linear systems. IEEE Transactions on Automatic Control 24, 36-50.

    Wan, E. A. and van der Merwe, R. (2000). The unscented Kalman filter for nonlinear estimation.
    IEEE Adaptive Systems for Signal Processing, Communications, and Control Symposium, 153-158.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, noise = ts.models.LinearGaussianAR1(), {"sigma_x": 1.0, "sigma_y": 1.0}
    >>> y = model.simulate({"phi": 0.8, **noise}, 300, seed=1).y
    >>> result = ts.estimators.AugmentedKalman(model, {"phi": 0.0}, fixed=noise).fit(y)
    >>> abs(result.params["phi"] - 0.8) < 0.15
    True
    """

    def __init__(
        self,
        model: Model,
        start: Mapping[str, float] | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        method: str = "unscented",
        spread: Sizes = None,
        forgetting: float = 1.0,
        perturbation: Sizes = None,
        seed: Seed = None,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        super().__init__(model, start, fixed=fixed, seed=seed, backend=backend, max_rows=max_rows)
        require_moments(model, "AugmentedKalman")
        one_of("method", method, ("unscented", "extended"))
        space, free = self._space, self._start.free
        self._rule = Unscented().rule if method == "unscented" else extended_rule
        self._spread = Covariance("spread", spread, space, free)
        self._drift = Covariance("perturbation", perturbation, space, free, zero=True)
        self._forgetting = real_number("forgetting", forgetting, 0.0, 1.0, "(]")
        if any(is_real(space, name) for name in free):
            self._opening_size = max(self._opening_size, UNIT_ROWS)

    def _init(self, opening: Batch, rng: Rng) -> AugmentedState:
        model, space, free = self.model, self._space, self._start.free
        theta = self._start.vector(opening.y)
        plain = joint.new_joint(model, theta, space.names, opening, extended_rule)
        moves = np.array(
            [not self._only_scales(name, theta, plain, opening) for name in free], bool
        )
        moves = self._start.chart.together(moves)
        if free and not moves.any():
            raise ModelError(
                f"AugmentedKalman cannot identify {', '.join(free)}: it learns only of parameters "
                "that move a conditional mean, and these set variances. Use IF2 or OnlineEM."
            )
        first = opening.rows(0, int(np.argmax(opening.observed())) + UNIT_ROWS)
        sweep = Sweep(model, first, joint.joint_step(model, plain), "numpy", "", 0.0)

        def mean_loglik(values: Array) -> float:
            work = joint.new_joint(model, theta, space.names, opening, extended_rule)
            work.particle_params.theta[:, 0] = values
            done, status = sweep(work, rng)
            total = float(work.scalars[0]["loglik"]) if status == OK else -np.inf
            return total / max(1, int(first.observed()[:done].sum()))

        unit = units(space, theta, free, self._spread.unset & moves, mean_loglik)
        held = [*self._start.fixed, *(name for name, own in zip(free, moves) if not own)]
        state = joint.new_joint(model, theta, held, opening, self._rule)
        d, block = len(plain.mean), np.ix_(moves, moves)
        state.cov[d:, d:] = self._spread.matrix(unit)[block]
        state.drift[...] = self._drift.matrix(0.0 * unit)[block]
        state.scalars["inflation"] = 1.0 / self._forgetting - 1.0
        return AugmentedState(state, theta)

    def _only_scales(self, name: str, theta: Array, plain: Joint, opening: Batch) -> bool:
        """Tell whether a parameter changes some variance but no mean, at a few arbitrary states."""
        space, step = self._space, example(opening)[1]
        change = 0.1 * (np.array(space.names) == name)
        changed = space.shifted(theta, change, self._start.fixed, relative=True)
        kernels = moments_of(self.model, bool(plain.scalars[0]["scalar_state"]))
        rng, means, variances = np.random.default_rng(0), False, False
        with np.errstate(all="ignore"):
            centre = kernels.initial(plain.mean, space.named(theta), step)[0]
            for x in (centre, *rng.random((2, len(centre))), centre * rng.random(len(centre))):
                at = step._replace(u=step.u + rng.random(step.u.shape))
                for kernel in kernels:
                    a, b = (kernel(x, space.named(values), at) for values in (theta, changed))
                    means |= not np.array_equal(a[0], b[0], equal_nan=True)
                    variances |= not np.array_equal(a[1], b[1], equal_nan=True)
        return variances and not means

    def _kernel(self, opening: Batch, state: AugmentedState) -> Kernel:
        filter_step = joint.joint_step(self.model, state.joint)

        def advance(state: AugmentedState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            law = state.joint
            status: int = filter_step(law, y, step, rng, row)
            assign(row[: len(state.start)], joint.parameters_at(law.mean, law.particle_params))
            joint.write_state(law, row[len(state.start) :])
            return status

        return advance

    def _law(self, state: AugmentedState) -> StateLaw:
        return joint.JointLaw(state.joint)

    def _predictive_loglik(self, state: AugmentedState) -> float:
        return float(state.joint.scalars[0]["loglik"])

    def _kernel_size(self) -> float:
        return 1.4

    def _numpy_seconds(self, state: AugmentedState) -> float:
        return joint.numpy_seconds(state.joint)

    def _explain(self, state: AugmentedState, status: int) -> str:
        theta = joint.parameters_at(state.joint.mean, state.joint.particle_params)
        return joint.explain_failure(status, format_values(self._space.mapping(theta)))

    def _first_update(self) -> str:
        return "A parameter is first updated when an observation's mean depends on it."

    def _result(self, outcome: Outcome) -> AugmentedEstimate:
        law, start = outcome.state
        names, rows, d = self._space.names, law.particle_params.free, len(law.mean) - len(law.drift)
        # A parameter that has not moved holds its start's round trip through its transform.
        unmoved = np.full(len(names), np.nan)
        unmoved[rows] = joint.parameters_at(law.particle_params.z[:, 0], law.particle_params)[rows]
        fields = self._describe(outcome, unmoved)
        chart = self._start.chart
        still = chart.reached(~np.isin(chart.rows, rows))
        held = [name for name, flag in zip(names, still) if flag]
        if held:
            values = format_values({name: start[names.index(name)] for name in held})
            note = (
                f"AugmentedKalman cannot identify parameters that only set a variance, so it held "
                f"{values}; these are not estimates. Put them in fixed=, or use IF2 or OnlineEM."
            )
            fields["notes"] += diagnostics.warn_of([note])
            fields["fixed"] += tuple(held)
        return AugmentedEstimate(**fields, cov=law.cov[d:, d:].copy())
