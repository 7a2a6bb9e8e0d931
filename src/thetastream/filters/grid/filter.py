"""The grid filter: the filtering recursion for a scalar state, by the trapezoid rule.

With weights ``w[i]`` on nodes ``x[i]`` that are ``h`` apart, at each observation:

1. Predict: ``v[j] = h sum(w[i] f(x[j] | x[i]))``, for the transition density ``f``.
2. Update: ``w[j] = v[j] g(y | x[j])``. Add ``log(sum(w))`` to the log-likelihood, and normalise.
3. Check that the ends of the range have no mass, and that sums over even and odd nodes agree.
4. If not, lay new nodes over the filtered law, and do 1 and 2 again in logarithms.

``LatticeSpec.kernel`` does this: 1 to 3 by ``banded.py``, and 4 by ``regridding.py``. For a smooth
density the error falls faster than any power of ``h``. The step serves a bank of nearby parameter
vectors on shared nodes. The first member places them, so differences across the bank are smooth.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetastream._docstrings import documented
from thetastream._options import real_number, whole_number
from thetastream._types import Array, Backend, Kernel, Numeric, Params, Rng
from thetastream.data.batch import Batch
from thetastream.errors import ModelError
from thetastream.filters.base import FILTER_ARGUMENTS, Filter, FilterResult
from thetastream.filters.grid import placement
from thetastream.filters.grid.banded import banded_step
from thetastream.filters.grid.lattice import (
    UNRESOLVED,
    Lattice,
    explain_no_mass,
    is_too_fine,
    lattice_law,
    lattice_warnings,
    track_truncation,
    write_lattice,
)
from thetastream.filters.grid.regridding import regridder, stayer
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.probing import probe
from thetastream.models.protocols import Step, has, require
from thetastream.models.uneven import check_gaps
from thetastream.numerics.arrays import fill, is_missing
from thetastream.numerics.state import Record, record
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.laws import StateLaw
from thetastream.streaming.loop import OK
from thetastream.streaming.reader import example
from thetastream.streaming.stream import MaxRows

NO_MASS = 1
_MOST_STORED = 200  # nodes for which the matrix is kept
_INSTEAD = "ts.filters.Bootstrap works without that."


@dataclass(frozen=True)
class LatticeSpec:
    """The checked options of a quadrature filter, from which its state and kernel are made."""

    model: Model
    resolution: float = 1.4
    max_nodes: int = 1000

    def __post_init__(self) -> None:
        real_number("resolution", self.resolution, 1.0, ends="[)")
        whole_number("max_nodes", self.max_nodes, placement.SEARCH_NODES)
        require(self.model, protocols.Filterable, "A grid")
        require(self.model, protocols.HasTransitionDensity, "A grid", _INSTEAD)
        if self.model.diffuse:
            require(self.model, protocols.HasInitialProposal, "A grid with a diffuse start")

    def check(self, p: Params, y: Numeric, step: Step) -> None:
        """Refuse a model whose state is not one continuous number with a known first law."""
        model, owner = self.model, type(self.model).__name__
        names = ["sample_transition", "log_observation", "log_transition"]
        shapes = probe(model, p, y, step, names + ["log_initial"] * self._has_initial)
        if shapes.state_shape:
            raise ModelError(
                f"A grid needs a scalar state, but {owner}'s has shape {shapes.state_shape}. "
                + _INSTEAD
            )
        moved = shapes.call("sample_transition", shapes.x, p, step, shapes.rng)
        if (moved == np.round(moved)).all() and np.abs(moved).max() < 1e12:
            raise ModelError(
                f"A grid needs a continuous state, but {owner}'s takes whole numbers. {_INSTEAD}"
            )
        if not model.diffuse and np.ptp(shapes.x) > 0.0:
            require(model, protocols.HasInitialDensity, "A grid with a random start", _INSTEAD)

    @property
    def _has_initial(self) -> bool:
        return has(self.model, protocols.HasInitialDensity) and not self.model.diffuse

    def init(self, n_members: int) -> Lattice:
        """Return the lattice before the first observation."""
        most = int(self.max_nodes)
        stored = min(most, _MOST_STORED)
        return Lattice(
            np.zeros(most),
            np.zeros((n_members + 1, most)),
            np.zeros((n_members + 1, most)),
            np.zeros((2, most)),
            np.zeros(n_members),
            np.zeros((n_members, stored * stored)),
            np.zeros((n_members, stored, 3), dtype=np.int64),
            np.zeros((n_members, 2, stored)),
            record(
                resolution=float(self.resolution),
                n=0,
                stored=False,
                n_unresolved=0,
                first_unresolved=-1,
                n_truncated=0,
                first_truncated=-1,
            ),
        )

    def kernel(self) -> Kernel:
        """Return ``advance(lattice, thetas, constants, y, step, rng, terms) -> status``.

        ``thetas`` has a row for each member, and ``terms`` gets each one's log-likelihood term.
        """
        unpack = ParameterSpace(self.model).unpack
        reuse = banded_step(self.model, unpack)
        regrid = regridder(self.model, unpack, self._has_initial)
        stay = stayer(self.model, unpack)
        diffuse = bool(self.model.diffuse)

        def advance(
            lattice: Lattice,
            thetas: Array,
            constants: Array,
            y: Numeric,
            step: Step,
            rng: Rng,
            terms: Array,
        ) -> int:
            s = lattice.scalars[0]
            if diffuse and s["n"] == 0 and is_missing(y):
                fill(terms, 0.0)
                return OK
            stays = step.dt == 0.0 and s["n"] > 0
            fits = 1 < s["n"] <= lattice.bands.shape[1] and not stays
            if not (fits and reuse(lattice, thetas, constants, y, step, terms)):
                if stays:
                    imbalance = stay(lattice, thetas, constants, y, step, rng, terms)
                else:
                    imbalance = regrid(lattice, thetas, constants, y, step, rng, terms)
                if not terms[0] > -np.inf:
                    return NO_MASS
                s["stored"] = False
                if imbalance > UNRESOLVED or is_too_fine(lattice):
                    s["first_unresolved"] = s["first_unresolved"] if s["n_unresolved"] else step.t
                    s["n_unresolved"] += 1
            if is_missing(y):
                fill(terms, 0.0)
            track_truncation(lattice, step.t)
            return OK

        return advance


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


@documented(FILTER_ARGUMENTS)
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

    References
    ----------
    Kitagawa, G. (1987). Non-Gaussian state-space modeling of nonstationary time series. Journal of
    the American Statistical Association 82, 1032-1041.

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
        p = self._space.named(self._theta)
        self._spec.check(p, *example(opening))
        check_gaps(self.model, p, opening, ["log_transition"])
        thetas, constants = self._theta[None].copy(), self._space.constants.copy()
        return GridState(thetas, constants, self._spec.init(1), record(loglik=0.0))

    def _kernel(self, opening: Batch, state: GridState) -> Kernel:
        integrate = self._spec.kernel()

        def advance(state: GridState, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
            lattice = state.lattice
            status: int = integrate(lattice, state.thetas, state.constants, y, step, rng, row[:1])
            state.scalars[0]["loglik"] += row[0]
            row[1] = lattice.scalars[0]["n"]
            write_lattice(lattice, row[2:])
            return status

        return advance

    def _law(self, state: GridState) -> StateLaw:
        return lattice_law(state.lattice, self._theta)

    def _predictive_loglik(self, state: GridState) -> float:
        return float(state.scalars[0]["loglik"])

    def _row_width(self, state: GridState) -> int:
        return 4

    def _kernel_size(self) -> float:
        return 1.4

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
