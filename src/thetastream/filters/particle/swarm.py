"""Weighted particles: their moments, and the record and the report of any trouble."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Indices
from thetastream.errors import ParticleWarning
from thetastream.numerics.arrays import as_rows
from thetastream.numerics.state import Record, record
from thetastream.numerics.weights import total_of, weighted_mean, weighted_variance
from thetastream.streaming.laws import StateLaw, Unknown, Weighted

_FEWEST_TO_COLLAPSE = 20


class Swarm(NamedTuple):
    """Weighted particles. The weights are normalised between steps."""

    x: Array
    log_weights: Array
    weights: Array
    ancestors: Indices  # from the latest resampling
    scalars: Record


def new_swarm(state_shape: tuple[int, ...], n: int, resample_threshold: float) -> Swarm:
    """Return ``n`` equally weighted particles, before the first observation."""
    # The margin keeps rounding from deciding a tie, as when exactly half the particles die.
    least_ess = n * resample_threshold * (1.0 - 1e-9)
    return Swarm(
        np.zeros((*state_shape, n)),
        np.full(n, -math.log(n)),
        np.full(n, 1.0 / n),
        np.arange(n, dtype=np.int64),
        record(
            least_ess=np.inf if resample_threshold == 1 else float(least_ess),
            collapse_ess=max(2.0, n / 500) if n >= _FEWEST_TO_COLLAPSE else 0.0,
            ess=float(n),
            loglik=0.0,
            loglik_term=0.0,
            age=0,  # steps since the first state was drawn
            n_invalid=0,  # in the latest step
            n_dropped=0,
            first_drop=-1,
            n_collapses=0,
            first_collapse=-1,
        ),
    )


def values_per_particle(d: int, extra: float = 0.0) -> float:
    """Return how many numbers a particle of ``d`` states holds, with a method's ``extra`` ones."""
    return 3.0 + d + extra


def mark_nan_states(x: Array, log_weights: Array) -> bool:
    """Give a NaN weight to each particle whose state is NaN, and tell whether there is one.

    At a missing observation no density is evaluated that would do so.
    """
    rows, found = as_rows(x), False
    for j in range(len(rows)):
        if np.isnan(total_of(rows[j])):
            for i in range(len(log_weights)):
                if np.isnan(rows[j, i]):
                    log_weights[i], found = np.nan, True
    return found


def note_dropped(swarm: Swarm, n_invalid: int, t: int) -> None:
    """Count the particles whose log weight at step ``t`` was NaN or +inf."""
    s = swarm.scalars[0]
    if s["n_dropped"] == 0:
        s["first_drop"] = t
    s["n_dropped"] += n_invalid


def note_collapse(swarm: Swarm, ess: float, t: int) -> None:
    """Count step ``t`` as a collapse if its effective sample size is below ``max(2, N / 500)``."""
    s = swarm.scalars[0]
    if ess < s["collapse_ess"]:
        if s["n_collapses"] == 0:
            s["first_collapse"] = t
        s["n_collapses"] += 1


def write_moments(swarm: Swarm, out: Array) -> None:
    """Write the ``d`` weighted means of the state, and then its ``d`` variances."""
    rows = as_rows(swarm.x)
    d = len(rows)
    started = swarm.scalars[0]["age"] > 0
    for j in range(d):
        values, mean, variance = rows[j], np.nan, np.inf
        if started:
            mean = weighted_mean(swarm.weights, values)
            variance = weighted_variance(swarm.weights, values, mean)
        out[j], out[d + j] = mean, variance


def swarm_law(swarm: Swarm, theta: Array) -> StateLaw:
    """Return the law of a swarm that runs at ``theta``, which may be each particle's own."""
    s = swarm.scalars[0]
    if s["age"] == 0 or s["loglik"] == -np.inf:
        return Unknown(theta if theta.ndim == 1 else theta.mean(axis=1), swarm.x.shape[:-1])
    return Weighted(theta, swarm.x, swarm.weights)


def swarm_loglik(swarm: Swarm) -> float:
    """Return the sum of the swarm's log-likelihood terms."""
    return float(swarm.scalars[0]["loglik"])


def swarm_warnings(swarm: Swarm) -> Iterator[tuple[str, Warning]]:
    """Yield a keyed warning for each kind of trouble that the swarm has met."""
    s = swarm.scalars[0]
    if s["n_dropped"]:
        yield (
            "dropped",
            ParticleWarning(
                f"{s['n_dropped']} particles had a NaN state or a log density of NaN or +inf, and "
                f"were dropped; the first at step {s['first_drop']}. Check the model's functions."
            ),
        )
    if s["n_collapses"]:
        yield (
            "collapsed",
            ParticleWarning(
                f"The particles collapsed at step {s['first_collapse']}: the effective sample size "
                f"fell below {s['collapse_ess']:g} of {len(swarm.weights)} (steps like that so "
                f"far: {s['n_collapses']}). Look for an outlier or poor parameters, or use more "
                "particles."
            ),
        )


def explain_impossible(swarm: Swarm, parameters: str) -> str:
    """Say why no particle has any weight left."""
    n_invalid = swarm.scalars[0]["n_invalid"]
    cause = f" ({n_invalid} of them give NaN or +inf)" if n_invalid else ""
    return (
        f"every particle is impossible{cause} under {parameters}. Check that observation and the "
        "model, or try other parameters or more particles."
    )
