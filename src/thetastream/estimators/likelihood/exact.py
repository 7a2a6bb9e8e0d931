"""The score and the Hessian from a bank of Kalman filters, or of grid filters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators.likelihood import stencil
from thetastream.estimators.likelihood.engine import Engine, Term
from thetastream.filters import gaussian
from thetastream.filters.kalman import NO_DENSITY, checked_matrices, untransformed
from thetastream.filters.quadrature.lattice import Lattice, explain_no_mass, lattice_warnings
from thetastream.filters.quadrature.stepping import LatticeSpec
from thetastream.models import matrices
from thetastream.models.base import Model
from thetastream.models.matrices import Equation
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import IsLinearGaussian, Step, function, require
from thetastream.numerics.arrays import assign, fill, is_missing
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example

short_loops(__name__)


class KalmanBank(NamedTuple):
    """The parts of a Kalman filter, each stacked over the members."""

    transition: Equation
    observation: Equation
    belief: gaussian.Belief
    room: gaussian.Evidence
    terms: Array


@dataclass(frozen=True)
class KalmanEngine(Engine):
    """For a model with linear-Gaussian matrices."""

    model: Model
    name = "kalman"

    def __post_init__(self) -> None:
        require(self.model, IsLinearGaussian, 'engine="kalman"', "Try another engine.")

    def check(self, p: Params, data: Batch) -> None:
        checked_matrices(self.model, p, data)

    def offsets(self, k: int) -> Array:
        return stencil.offsets(k)

    def init(self, bank: Array, k: int, data: Batch) -> KalmanBank:
        space = ParameterSpace(self.model)
        checked_matrices(self.model, space.named(bank[0]))
        with np.errstate(all="ignore"):
            systems = [function(self.model, "matrices")(space.named(theta)) for theta in bank]
            beliefs = [gaussian.new_belief(matrices.initial_law(system)) for system in systems]
        observations = [matrices.observation_equation(system) for system in systems]
        return KalmanBank(
            _stacked([matrices.transition_equation(system) for system in systems]),
            _stacked(observations),
            _stacked(beliefs),
            gaussian.new_evidence(*observations[0].matrix.shape),
            np.zeros(len(bank)),
        )

    def kernel(self) -> Kernel:
        system_at, unpack = function(self.model, "matrices"), ParameterSpace(self.model).unpack
        transform = function(self.model, "transform_observation", untransformed)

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
            fill(state.terms, 0.0)
            mean, cov, diffuse, scratch = state.belief
            for b in range(len(bank)):
                belief = gaussian.Belief(mean[b], cov[b], diffuse[b], scratch[b])
                transition, observation = _one(state.transition, b), _one(state.observation, b)
                if moved:
                    system = system_at(unpack(bank[b], constants))
                    _overwrite(transition, matrices.transition_equation(system))
                    _overwrite(observation, matrices.observation_equation(system))
                if step.t > 0:
                    gaussian.predict(belief, transition, step.u)
                if not is_missing(y):
                    seen = transform(y)[0]
                    state.terms[b] = gaussian.observe(belief, observation, seen, step.u, state.room)
            stencil.differentiate(state.terms, term)
            if state.terms[0] != 0.0:  # a value that is missing or conditioned on has no Jacobian
                term.values[0] += transform(y)[1]
            return NO_DENSITY if np.isnan(state.terms[0]) else OK

        return score

    def numpy_seconds(self, k: int) -> float:
        return 3e-5 * (2 + k + k * k)

    def explain(self, state: KalmanBank, parameters: str) -> str:
        return (
            f"its predictive variance is zero or infinite under {parameters}. Give the observation "
            "some noise, or check the transition."
        )


def _stacked(parts: Sequence[Any]) -> Any:
    return type(parts[0])(*map(np.array, zip(*parts)))


def _one(stack: Equation, b: int) -> Equation:
    return Equation(stack.matrix[b], stack.offset[b], stack.input[b], stack.cov[b])


def _overwrite(target: Equation, source: Equation) -> None:
    assign(target.matrix, source.matrix)
    assign(target.offset, source.offset)
    assign(target.input, source.input)
    assign(target.cov, source.cov)


class GridBank(NamedTuple):
    lattice: Lattice
    terms: Array


@dataclass(frozen=True)
class GridEngine(Engine):
    """For a scalar state with a transition density."""

    model: Model
    resolution: float = 1.4
    max_nodes: int = 500
    name = "grid"

    def __post_init__(self) -> None:
        self._spec()

    def _spec(self) -> LatticeSpec:
        return LatticeSpec(self.model, self.resolution, self.max_nodes)

    def check(self, p: Params, data: Batch) -> None:
        self._spec().check(p, *example(data))

    def offsets(self, k: int) -> Array:
        return stencil.offsets(k)

    def init(self, bank: Array, k: int, data: Batch) -> GridBank:
        return GridBank(self._spec().init(len(bank)), np.zeros(len(bank)))

    def kernel(self) -> Kernel:
        integrate = self._spec().kernel()

        def score(
            state: GridBank,
            bank: Array,
            constants: Array,
            moved: bool,
            y: Numeric,
            step: Step,
            rng: Rng,
            term: Term,
        ) -> int:
            status: int = integrate(state.lattice, bank, constants, y, step, rng, state.terms)
            stencil.differentiate(state.terms, term)
            return status

        return score

    def numpy_seconds(self, k: int) -> float:
        return 1.5e-4 * (2 + k + k * k)

    def explain(self, state: GridBank, parameters: str) -> str:
        return explain_no_mass(parameters)

    def warnings(self, state: GridBank) -> Iterable[tuple[str, Warning]]:
        return lattice_warnings(state.lattice)
