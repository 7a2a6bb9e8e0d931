"""The score and the curvature from a bank of Kalman filters.

A bank without pairs gives, in place of the Hessian, its mean given the past (Harvey 1989). For an
innovation ``v`` of variance ``F``, that is ``dv dv' / F + dF dF' / (2 F**2)``. It holds whatever
the tails of the noise are.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators.mle.engines import finite_differences
from thetastream.estimators.mle.engines.base import SCORER_SHARE, Engine, Term
from thetastream.filters.kalman import diffuse, gaussian
from thetastream.filters.kalman.bank import belief_of, start_of
from thetastream.filters.kalman.filter import (
    NO_DENSITY,
    explain_no_density,
    kalman_step,
    step_for,
    step_seconds,
)
from thetastream.filters.kalman.laws import KalmanLaw, write_belief
from thetastream.filters.kalman.score import KalmanScorer
from thetastream.filters.kalman.system import (
    checked_matrices,
    equation_of,
    loader,
    step_of,
    transform_of,
)
from thetastream.filters.kalman.tables import Tables
from thetastream.filters.kalman.varying_score import VaryingScorer
from thetastream.filters.score import Scorer
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.matrices import Equation
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import IsLinearGaussian, Step, require, varies
from thetastream.models.varying import first_system_of, without_inputs
from thetastream.numerics.arrays import is_missing, row_products
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY

short_loops(__name__)


class KalmanBank(NamedTuple):
    """The parts of a Kalman filter, each stacked over the members."""

    transition: Equation
    observation: Equation
    belief: gaussian.Belief
    workspace: gaussian.Evidence
    terms: Array
    start: diffuse.Start
    slopes: Array  # room for ``_add_innovations``


@dataclass(frozen=True)
class KalmanEngine(Engine):
    """For a model with linear-Gaussian matrices."""

    model: Model
    max_memory: float = DEFAULT_MAX_MEMORY
    name = "kalman"

    def __post_init__(self) -> None:
        require(self.model, IsLinearGaussian, 'engine="kalman"', "Try another engine.")

    @functools.cached_property
    def _may_open(self) -> bool:
        return diffuse.may_open(self.model)

    @functools.cached_property
    def _varies(self) -> bool:
        return varies(self.model)

    def check(self, p: Params, data: Batch) -> None:
        checked_matrices(self.model, p, data)
        if self._varies:
            Tables(self.model, data).check(p)

    def scorer(self, data: Batch, theta: Array) -> Scorer | None:
        scorer = (VaryingScorer if self._varies else KalmanScorer)(self.model, data)
        return scorer if 8 * scorer.n_values(theta) <= SCORER_SHARE * self.max_memory else None

    def init(self, bank: Array, k: int, data: Batch) -> KalmanBank:
        model, space = self.model, ParameterSpace(self.model)
        checked = checked_matrices(model, space.named(bank[0]), data if self._varies else None)
        first_system, step = first_system_of(model), step_of(model, data, 0)
        with np.errstate(all="ignore"):
            systems = [first_system(space.named(theta), step) for theta in bank]
            systems = list(map(without_inputs, systems)) if self._varies else systems
            laws = [matrices.initial_law(system) for system in systems]
            transitions = [matrices.transition_equation(system) for system in systems]
            observations = [matrices.observation_equation(system) for system in systems]
            if self._may_open:
                new_start, parts = diffuse.starter(model), zip(laws, transitions, observations)
                starts = [new_start(*part, True) for part in parts]
            else:
                starts = [diffuse.start_of(model, checked)] * len(bank)
        return KalmanBank(
            _stacked(transitions),
            _stacked(observations),
            _stacked([gaussian.new_belief(law) for law in laws]),
            gaussian.new_evidence(*observations[0].matrix.shape),
            np.zeros(len(bank)),
            _stacked(starts),
            np.zeros((2 + k, 2 * len(observations[0].matrix))),
        )

    def kernel(self) -> Kernel:
        load, unpack = loader(self.model), ParameterSpace(self.model).unpack
        may_open, is_varying = self._may_open, self._varies
        plain, opening = kalman_step(transform_of(self.model), False), step_for(self.model)

        def score(
            state: KalmanBank,
            bank: Array,
            constants: Array,
            moved: bool,
            y: Numeric,
            step: Step,
            rng: Rng,
            term: Term,
        ) -> int:
            log_jacobian, is_first = 0.0, step.t == 0
            beliefs = state.belief
            is_paired = finite_differences.has_pairs(len(bank), len(term.curvature))
            has_innovations = not (is_paired or is_missing(y))
            for b in range(len(bank)):
                belief = belief_of(beliefs, b)
                transition, observation = (
                    equation_of(state.transition, b),
                    equation_of(state.observation, b),
                )
                if moved or is_varying:
                    p = unpack(bank[b], constants)
                    if load(transition, observation, p, y, step) != OK:
                        return NO_DENSITY
                if may_open and state.start.counts[b, diffuse.OPEN]:
                    start, has_innovations = start_of(state.start, b), False
                    state.terms[b], log_jacobian = opening(
                        belief, start, transition, observation, y, step, is_first, state.workspace
                    )
                else:  # which spares the cost of fetching the member's start
                    state.terms[b], log_jacobian = plain(
                        belief, None, transition, observation, y, step, is_first, state.workspace
                    )
                if has_innovations:
                    _add_innovations(state.workspace, b, state.slopes)
            finite_differences.differentiate(state.terms, term.values, term.curvature)
            if has_innovations:
                row_products(state.slopes[2:], term.curvature)
            term.values[0] += log_jacobian  # it is the same for every member
            return NO_DENSITY if np.isnan(state.terms[0]) else OK

        return score

    def law(self, state: KalmanBank, theta: Array, shape: tuple[int, ...]) -> StateLaw:
        return KalmanLaw(theta, belief_of(state.belief, 0), start_of(state.start, 0), shape)

    def reporter(self) -> Kernel:
        def report(state: KalmanBank, out: Array) -> None:
            write_belief(belief_of(state.belief, 0), out)

        return report

    def numpy_seconds(self, state: KalmanBank) -> float:
        return 2e-5 + len(state.terms) * step_seconds(state.workspace, self._varies)

    def explain(self, state: KalmanBank, parameters: str) -> str:
        other = " Or else matrices(p, step) are misshapen or invalid there." * self._varies
        return explain_no_density(parameters) + other


def _add_innovations(workspace: gaussian.Evidence, b: int, slopes: Array) -> None:
    """Take in member ``b``'s innovations and their variances, which come in the bank's order.

    Row 0 keeps the weights that member 0 gives them, and row 1 the last step up. Row ``2 + i`` gets
    their weighted slopes along axis ``i``, whose products sum to the curvature.
    """
    for c in range(len(workspace.data)):
        error, variance = workspace.data[c, 0], workspace.cov[c, c]
        if np.isnan(error):
            error, variance = 0.0, 1.0
        if b == 0:
            slopes[0, 2 * c] = 0.5 / (finite_differences.STEP * np.sqrt(variance))
            slopes[0, 2 * c + 1] = 0.5 / (finite_differences.STEP * np.sqrt(2.0) * variance)
        elif b % 2:
            slopes[1, 2 * c], slopes[1, 2 * c + 1] = error, variance
        else:
            slopes[1 + b // 2, 2 * c] = (slopes[1, 2 * c] - error) * slopes[0, 2 * c]
            slopes[1 + b // 2, 2 * c + 1] = (slopes[1, 2 * c + 1] - variance) * slopes[0, 2 * c + 1]


def _stacked(parts: Sequence[Any]) -> Any:
    return type(parts[0])(*map(np.array, zip(*parts)))
