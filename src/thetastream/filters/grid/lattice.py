"""The state of a quadrature filter, and what it reports of its own accuracy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices
from thetastream.errors import EstimateWarning
from thetastream.numerics.arrays import fill
from thetastream.numerics.state import Record
from thetastream.numerics.weights import weighted_mean, weighted_variance
from thetastream.streaming.laws import StateLaw, Unknown, Weighted

# For a normal integrand, an imbalance b between even and odd nodes means an error of b**4 / 8.
BALANCED, UNRESOLVED = 2e-3, 0.1
_TRUNCATED = 1e-3
FINEST = 1e-12


class Lattice(NamedTuple):
    """Evenly spaced nodes, of which the first ``scalars["n"]`` are in use."""

    nodes: Array
    # One row for each member, and a last for the first member's paths that have touched an end.
    weights: Array
    pending: Array
    halves: Array
    atoms: Array  # each member's first state, if that is known exactly
    matrices: Array
    bands: Indices
    # A few moves and their log densities: the matrix is stale once those change.
    fingerprints: Array
    scalars: Record


def is_too_fine(lattice: Lattice) -> bool:
    """Tell whether the nodes are so close that rounding spoils their spacing."""
    nodes = lattice.nodes
    return bool(lattice.scalars[0]["n"] > 1 and nodes[1] - nodes[0] <= FINEST * abs(nodes[0]))


def track_truncation(lattice: Lattice, t: int) -> None:
    """Track the chance that the state's path has touched an end of the range.

    Later data can make an old end likely, and then the mass beyond it is being missed.
    """
    s = lattice.scalars[0]
    n, touched = s["n"], lattice.weights[-1]
    if n > 1:
        touched[0], touched[n - 1] = lattice.weights[0, 0], lattice.weights[0, n - 1]
        if touched[:n].sum() > _TRUNCATED:
            s["first_truncated"] = s["first_truncated"] if s["n_truncated"] else t
            s["n_truncated"] += 1
            fill(touched, 0.0)


def write_lattice(lattice: Lattice, out: Array) -> None:
    """Write the mean and the variance of the first member's state."""
    n = lattice.scalars[0]["n"]
    out[0], out[1] = np.nan, np.inf
    if n > 0:
        nodes, weights = lattice.nodes[:n], lattice.weights[0][:n]
        out[0] = weighted_mean(weights, nodes)
        out[1] = weighted_variance(weights, nodes, out[0])


def lattice_law(lattice: Lattice, theta: Array) -> StateLaw:
    """Return the law of the first member's state."""
    n = lattice.scalars[0]["n"]
    return Weighted(theta, lattice.nodes[:n], lattice.weights[0, :n]) if n else Unknown(theta, ())


def lattice_warnings(lattice: Lattice) -> Iterator[tuple[str, Warning]]:
    """Yield a keyed warning for each check that has failed."""
    s = lattice.scalars[0]
    if s["n_unresolved"]:
        yield (
            "unresolved",
            EstimateWarning(
                f"The grid was too coarse at step {s['first_unresolved']} ({s['n_unresolved']} "
                f"times so far) with max_nodes={len(lattice.nodes)}, so the likelihood is not "
                "exact. Look for an outlier or a noise that is lost in rounding, raise max_nodes, "
                "or use particles."
            ),
        )
    if s["n_truncated"]:
        yield (
            "truncated",
            EstimateWarning(
                f"The data at step {s['first_truncated']} pull earlier states beyond the grid's "
                f"range ({s['n_truncated']} times so far), so the likelihood is too low. Look for "
                "an outlier or poor parameters."
            ),
        )


def explain_no_mass(parameters: str) -> str:
    """Say why the grid has no weight left."""
    return (
        f"no state makes it possible under {parameters}. Check that observation and the model's "
        "densities, or try other parameters."
    )
