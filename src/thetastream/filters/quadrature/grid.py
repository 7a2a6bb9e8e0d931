"""The grid filter."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Backend, Kernel, Numeric, Rng
from thetastream.data.batch import Batch
from thetastream.filters.base import Filter, FilterResult
from thetastream.filters.quadrature.lattice import Lattice, explain_no_mass, lattice_warnings
from thetastream.filters.quadrature.stepping import LatticeSpec
from thetastream.models.base import Model
from thetastream.models.parameters import format_values
from thetastream.models.protocols import Step
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import weighted_mean, weighted_variance
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridResult(FilterResult):
    """A filter's result, which has no Monte Carlo error.

    Attributes
    ----------
    n_nodes : ndarray
        The number of nodes at each row.
    nodes, weights : ndarray
        The law of the last state.
    resolved : bool
        Whether every step passed the checks of range and resolution.
    """

    n_nodes: Array
    nodes: Array
    weights: Array
    resolved: bool

    def _columns(self) -> Mapping[str, Any]:
        return {**super()._columns(), "n_nodes": self.n_nodes}


class GridState(NamedTuple):
    thetas: Array
    constants: Array
    lattice: Lattice
    scalars: Record


class Grid(Filter[GridResult]):
    """A deterministic filter for a scalar state with a transition density.

    It integrates by the trapezoid rule on evenly spaced nodes, which it moves, widens and refines
    as the data require. Each step compares the sums over even and odd nodes, and follows the mass
    at the ends of the range; if either check cannot be met, it warns. With smooth densities the
    error of a step is usually below 1e-7. With a kink, as in a Laplace density, it is a few
    thousandths, and falls with the square of ``resolution``.

    The model needs ``log_transition``, and ``log_initial`` unless the first state is known
    exactly or is diffuse.

    Parameters
    ----------
    resolution
        Nodes for each standard deviation of the narrowest integrand.
    max_nodes
        The most nodes that a step may use.
    backend, max_rows
        As in :class:`Bootstrap`.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, params = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1, "sigma_y": 2}
    >>> y = model.simulate(params, 50, seed=1).y
    >>> exact = ts.filters.Kalman(model, params).run(y).loglik
    >>> abs(ts.filters.Grid(model, params).run(y).loglik - exact) < 1e-8
    True
    """

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float],
        *,
        resolution: float = 1.4,
        max_nodes: int = 1000,
        backend: Backend = "auto",
        max_rows: MaxRows = "auto",
    ) -> None:
        super().__init__(model, params, seed=0, backend=backend, max_rows=max_rows)
        self._spec = LatticeSpec(model, resolution, max_nodes)

    def _init(self, opening: Batch, rng: Rng) -> GridState:
        self._spec.check(self._space.named(self._theta), *example(opening))
        thetas, constants = self._theta[None].copy(), self._space.constants.copy()
        return GridState(thetas, constants, self._spec.init(1), record(loglik=0.0))

    def _kernel(self, opening: Batch, state: GridState) -> Kernel:
        integrate = self._spec.kernel()

        def advance(state: GridState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            lattice = state.lattice
            status: int = integrate(lattice, state.thetas, state.constants, y, step, rng, row[:1])
            state.scalars[0]["loglik"] += row[0]
            n = lattice.scalars[0]["n"]
            nodes, weights = lattice.nodes[:n], lattice.weights[0][:n]
            row[1], row[2], row[3] = n, np.nan, np.inf
            if n > 0:
                row[2] = weighted_mean(weights, nodes)
                row[3] = weighted_variance(weights, nodes, row[2])
            return status

        return advance

    def _row_width(self, state: GridState) -> int:
        return 4

    def _numpy_seconds(self, state: GridState) -> float:
        return 1.2e-4

    def _explain(self, state: GridState, status: int) -> str:
        return explain_no_mass(format_values(self.params))

    def _warnings(self, state: GridState) -> Iterable[tuple[str, Warning]]:
        return lattice_warnings(state.lattice)

    def _result(self, outcome: Outcome) -> GridResult:
        lattice, rows = outcome.state.lattice, outcome.rows
        n = lattice.scalars[0]["n"]
        return GridResult(
            **self._describe(outcome),
            loglik=float(outcome.state.scalars[0]["loglik"]),
            loglik_terms=rows[:, 0],
            n_nodes=rows[:, 1],
            mean=rows[:, 2],
            var=rows[:, 3],
            nodes=lattice.nodes[:n].copy(),
            weights=lattice.weights[0, :n].copy(),
            resolved=not any(lattice_warnings(lattice)),
        )
