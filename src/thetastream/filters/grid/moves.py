"""A model's log transition density between every two nodes, for each kind of step in a series."""

from collections.abc import Iterator

import numpy as np

from thetastream._types import Array, Params
from thetastream.data.batch import Batch
from thetastream.filters.grid.trapezoid import all_pairs
from thetastream.filters.score import steps_of
from thetastream.models.base import Model
from thetastream.models.protocols import Step, function
from thetastream.models.watching import with_reads


class MoveTable:
    """The moves into the rows after the ``first``, which ``p`` and the states ``x`` are tried on.

    Two moves are of one kind if they agree in every field of ``step`` that the density reads. Most
    densities read none, and then one matrix serves the series.

    Attributes
    ----------
    kinds
        The kind of each move.
    shortest
        The step of a move that has the least time.
    """

    def __init__(self, model: Model, data: Batch, first: int, p: Params, x: Array) -> None:
        # Picking a table's row would look like a read of ``u``, so the steps come with it picked.
        self._density = function(model, "log_transition", narrow=False)
        step_at = steps_of(model, data._replace(covariates=data.departures))
        rows = np.arange(first + 1, data.size)
        self.shortest = step_at(1 + int(np.argmin(step_at(np.s_[1:]).dt)))
        self._fields = with_reads(lambda step: self._density(x, x, p, step), self.shortest)[1]
        values = [getattr(step_at(rows), name) for name in sorted(self._fields)]
        keys = np.column_stack([0 * rows, *values])
        _, places, kinds = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        self.kinds, self._steps = kinds.ravel(), [step_at(t) for t in rows[places].tolist()]

    @property
    def n_kinds(self) -> int:
        """How many matrices the series has."""
        return len(self._steps)

    def matrices(self, p: Params, nodes: Array, reads: set[str]) -> Iterator[Array | None]:
        """Yield each kind's matrix, with a row for each node that a move starts from.

        ``reads`` gets the parameters that they depend on. None means that the density has now read
        more of ``step``, so that the kinds do not hold.
        """
        after, before = all_pairs(nodes, nodes)

        def density(step: Step) -> Array:
            values, names = with_reads(lambda own: self._density(after, before, own, step), p)
            reads.update(names)
            return np.reshape(values, (len(nodes), len(nodes)))

        for step in self._steps:
            matrix, fields = with_reads(density, step)
            yield matrix if fields <= self._fields or len(self._steps) == len(self.kinds) else None
