"""The score and the Hessian from a bank of grid filters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators.mle.engines import finite_differences
from thetastream.estimators.mle.engines.base import Engine, Term
from thetastream.filters.grid.filter import LatticeSpec
from thetastream.filters.grid.lattice import Lattice, explain_no_mass, lattice_warnings
from thetastream.models.base import Model
from thetastream.models.protocols import Step
from thetastream.models.uneven import check_gaps
from thetastream.streaming.reader import example

short_loops(__name__)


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
        check_gaps(self.model, p, data, ["log_transition"])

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
            finite_differences.differentiate(state.terms, term.values, term.curvature)
            return status

        return score

    def numpy_seconds(self, k: int) -> float:
        return 1.5e-4 * (2 + k + k * k)

    def explain(self, state: GridBank, parameters: str) -> str:
        return explain_no_mass(parameters)

    def warnings(self, state: GridBank) -> Iterable[tuple[str, Warning]]:
        return lattice_warnings(state.lattice)
