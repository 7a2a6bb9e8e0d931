"""The score and the curvature from a bank of grid filters.

A bank without pairs gives the Hessian only along its own axes. So those are turned to where both
the pilot's Hessian and its scores' squares are diagonal. What is left between the axes is small.
It is estimated by products of the scores, each scaled as its square was to the pilot's Hessian.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators.mle.engines import finite_differences
from thetastream.estimators.mle.engines.base import SCORER_SHARE, Engine, Term
from thetastream.filters.grid.filter import LatticeSpec
from thetastream.filters.grid.lattice import (
    Lattice,
    explain_no_mass,
    lattice_law,
    lattice_warnings,
    write_lattice,
)
from thetastream.filters.grid.placement import SEARCH_NODES
from thetastream.filters.grid.score import GridScorer
from thetastream.filters.score import Scorer
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.models.uneven import check_gaps
from thetastream.numerics.linalg import multiply, multiply_into
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.memory import DEFAULT_MAX_MEMORY
from thetastream.streaming.reader import example

short_loops(__name__)


class GridBank(NamedTuple):
    lattice: Lattice
    terms: Array
    inverse: Array  # of the matrix whose rows are the bank's axes
    weights: Array  # of the scores along them


@dataclass(frozen=True)
class GridEngine(Engine):
    """For a scalar state with a transition density."""

    model: Model
    resolution: float = 1.4
    max_nodes: int = 500
    max_memory: float = DEFAULT_MAX_MEMORY
    name = "grid"

    def __post_init__(self) -> None:
        self._spec()

    def _spec(self) -> LatticeSpec:
        return LatticeSpec(self.model, self.resolution, self.max_nodes)

    def check(self, p: Params, data: Batch) -> None:
        self._spec().check(p, *example(data))
        check_gaps(self.model, p, data, ["log_transition"])

    def finer(self) -> "GridEngine":
        return dataclasses.replace(
            self, resolution=2 * self.resolution, max_nodes=2 * self.max_nodes
        )

    def scorer(self, data: Batch, theta: Array) -> Scorer | None:
        room = SCORER_SHARE * self.max_memory / 8
        if not 3 <= data.size < room / SEARCH_NODES or not data.observed().any():
            return None
        scorer = GridScorer(self.model, data, theta, self.max_nodes, room)
        return scorer if scorer.most_nodes >= SEARCH_NODES else None

    def orient(self, state: GridBank, offsets: Array, curvature: Array, outer: Array) -> None:
        values, vectors = np.linalg.eigh(curvature)
        white = vectors / np.sqrt(np.abs(values) + 1e-6)
        ratios, turn = np.linalg.eigh(white.T @ outer @ white)
        axes = (white @ turn).T
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        offsets[...] = finite_differences.offsets(axes, False)
        state.inverse[...], state.weights[...] = (
            np.linalg.inv(axes),
            np.clip(ratios, 0.1, 10.0) ** -0.5,
        )

    def init(self, bank: Array, k: int, data: Batch) -> GridBank:
        return GridBank(self._spec().init(len(bank)), np.zeros(len(bank)), np.eye(k), np.ones(k))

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
            finite_differences.differentiate(state.terms, term.values, term.curvature)
            if not finite_differences.has_pairs(len(bank), len(term.curvature)):
                _turn_back(term, state.inverse, state.weights)
            return status

        return score

    def law(self, state: GridBank, theta: Array, shape: tuple[int, ...]) -> StateLaw:
        return lattice_law(state.lattice, theta)

    def reporter(self) -> Kernel:
        def report(state: GridBank, out: Array) -> None:
            write_lattice(state.lattice, out)

        return report

    def numpy_seconds(self, state: GridBank) -> float:
        return 6e-5 * (2 + len(state.terms))

    def explain(self, state: GridBank, parameters: str) -> str:
        return explain_no_mass(parameters)

    def warnings(self, state: GridBank) -> Iterable[tuple[str, Warning]]:
        return lattice_warnings(state.lattice)


def _turn_back(term: Term, inverse: Array, weights: Array) -> None:
    """Restate derivatives along the bank's axes as derivatives along the parameters."""
    k, along = len(weights), term.values[1:].copy()
    for i in range(k):
        term.values[1 + i] = 0.0
        for j in range(k):
            term.values[1 + i] += inverse[i, j] * along[j]
            term.curvature[i, j] *= 1.0 if i == j else weights[i] * weights[j]
    multiply_into(multiply(inverse, term.curvature), inverse.T, term.curvature)
