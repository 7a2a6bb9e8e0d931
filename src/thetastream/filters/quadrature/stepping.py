"""The step of a quadrature filter, for a bank of nearby parameter vectors on shared nodes.

The trapezoid rule on even nodes converges faster than any power of the spacing for a smooth
density. A step first tries the nodes it has, with a stored banded matrix. If a check fails, it
lays new nodes and works in logarithms. The first member of the bank decides, so differences
between members are smooth in the parameters.
"""

from dataclasses import dataclass

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.filters.quadrature import placement, sums
from thetastream.filters.quadrature.lattice import BALANCED, UNRESOLVED, Lattice, follow_ends
from thetastream.filters.quadrature.relaying import relayer
from thetastream.models import protocols
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import probe
from thetastream.models.protocols import Step, function, has, require
from thetastream.numerics.arrays import fill, is_missing
from thetastream.numerics.state import record
from thetastream.numerics.weights import normalize
from thetastream.streaming.loop import OK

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
        reuse, relay = _reuser(self.model, unpack), relayer(self.model, unpack, self._has_initial)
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
            fits = 1 < s["n"] <= lattice.bands.shape[1]
            if not (fits and reuse(lattice, thetas, constants, y, step, terms)):
                imbalance = relay(lattice, thetas, constants, y, step, rng, terms)
                if not terms[0] > -np.inf:
                    return NO_MASS
                s["stored"] = False
                if imbalance > UNRESOLVED:
                    s["first_unresolved"] = s["first_unresolved"] if s["n_unresolved"] else step.t
                    s["n_unresolved"] += 1
            if is_missing(y):
                fill(terms, 0.0)
            follow_ends(lattice, step.t)
            return OK

        return advance


def _reuser(model: Model, unpack: Kernel) -> Kernel:
    log_transition = function(model, "log_transition")
    log_observation = function(model, "log_observation")

    def current_matrix(lattice: Lattice, b: int, p: Params, step: Step) -> Array:
        n = lattice.scalars[0]["n"]
        nodes, ends, seen = lattice.nodes[:n], lattice.witnesses[b, 0], lattice.witnesses[b, 1]
        matrix: Array = lattice.matrices[b][: n * n].reshape((n, n))
        stored = lattice.scalars[0]["stored"]
        if not (stored and sums.same(log_transition(ends[:n], nodes, p, step), seen)):
            after, before = sums.all_pairs(nodes, nodes)
            log_moves = log_transition(after, before, p, step).reshape((n, n))
            sums.store_banded(log_moves, placement.spacing(nodes), matrix, lattice.bands[b])
            for i in range(n):  # off the peak in turn, or a mirrored change would go unseen
                ends[i] = nodes[min(lattice.bands[b, i, 2] + i % 2, n - 1)]
            sums.scale_into(log_transition(ends[:n], nodes, p, step), 1.0, seen, n)
        return matrix

    def reuse(
        lattice: Lattice, thetas: Array, constants: Array, y: Numeric, step: Step, terms: Array
    ) -> bool:
        n, last = lattice.scalars[0]["n"], len(thetas)
        weights, pending, halves = lattice.weights, lattice.pending, lattice.halves
        likelihood = np.ones(n)
        for b in range(last):
            p = unpack(thetas[b], constants)
            matrix, log_scale = current_matrix(lattice, b, p, step), 0.0
            if not is_missing(y):
                log_scale = normalize(log_observation(y, lattice.nodes[:n], p, step), likelihood)[0]
            sums.banded_mix(matrix, lattice.bands[b], weights[b], halves)
            total, imbalance, mass = sums.weigh(halves, likelihood, pending[b])
            terms[b] = log_scale + np.log(total)
            if b == 0:
                # A total this small could owe something to the moves outside the bands.
                if not (total > 1e-12 and log_scale > -np.inf and mass > 1.0 - 1e-4):
                    return False
                if (
                    imbalance > BALANCED * total
                    or pending[0, 0] + pending[0, n - 1] > 1e-13 * total
                ):
                    return False
                sums.scale_into(pending[0], 1.0 / total, pending[0], n)
                if sums.roughness(pending[0][:n]) > BALANCED:
                    return False
                sums.banded_mix(matrix, lattice.bands[0], weights[last], halves)
                sums.weigh(halves, likelihood, pending[last])
                sums.scale_into(pending[last], 1.0 / total, weights[last], n)
                sums.scale_into(pending[0], 1.0, weights[0], n)
            else:
                sums.scale_into(pending[b], 1.0 / total, weights[b], n)
        lattice.scalars[0]["stored"] = True
        return True

    return reuse
