"""The slow step of indirect inference: move theta so that two fits of the proxy agree.

Free parameters are measured on the unconstrained scale. Copy 0 of the simulation runs at theta,
and copy ``1 + j`` with free parameter ``j`` moved by ``offsets[j]``, on the same random numbers.
The differences between the copies' states are the tangents of the whole recursion.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Indices
from thetastream.backend.forms import short_loops
from thetastream.estimators.em.averaging import blend
from thetastream.models.charts import Constraints, unconstrained, write_constrained
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.arrays import add_to, assign
from thetastream.numerics.linalg import cholesky, cholesky_solve, multiply
from thetastream.schedules import step_sizes

short_loops(__name__)

# The proxy has the model's own parameters. So where it responds by less than the root of this,
# the Gauss-Newton step is damped towards the step that a tangent of one would give.
_DAMPING = 0.05
# No step is longer than this many units, before the step size.
_REACH = 1.0
# A mean gap of more units, or a tangent with a larger condition number, earns a note.
_APART, _ILL_CONDITIONED = 0.25, 10.0


class Matching(NamedTuple):
    positions: Indices  # of the free parameters
    units: Array  # what counts as a large change in each
    offsets: Array
    weighting: Array  # no rows for the Gauss-Newton weights
    thetas: Array  # one row for each copy
    # One row for each copy, and a last one for the real data.
    proxies: Array
    averages: Array
    # Slow means of the derivatives in theta[i], in row i.
    tangent: Array  # of the proxy
    statistics_tangent: Array
    mean_gap: Array  # a slow mean of the real fit less the simulated one


def check_time_scales(fast: Callable[[int], float], slow: Callable[[int], float]) -> None:
    """Refuse schedules under which theta would outrun the fit of the proxy."""
    late, later = (step_sizes(slow, k, 1)[0] / step_sizes(fast, k, 1)[0] for k in (10**6, 10**8))
    vanishing = later < 0.999 * late < 1.0
    if not vanishing and not later <= 1.001 * late <= 0.11:
        raise ValueError(
            "The two time scales are the wrong way round, or not apart: slow_schedule / schedule "
            f"is {late:.3g} at update 10**6 and {later:.3g} at 10**8. The parameters must move "
            "more slowly than the proxy is fitted, so give slow_schedule the larger exponent, as "
            "in schedule=Power(0.55), slow_schedule=Power(0.7), or keep it ten times smaller."
        )


def checked_weighting(weighting: Any, free: tuple[str, ...]) -> Array:
    """Return the user's matrix, or one with no rows for None."""
    k = len(free)
    if weighting is None:
        return np.zeros((0, k))
    try:
        matrix = np.array(weighting, dtype=np.float64, ndmin=2, order="C")
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    valid = matrix.shape == (k, k) and np.isfinite(matrix).all()
    if not valid or not np.allclose(matrix, matrix.T, atol=0.0) or not _is_definite(matrix):
        raise ValueError(
            f"weighting must be a symmetric, positive definite {k} by {k} matrix, with a row for "
            f"each of {', '.join(free)}, not {weighting!r}."
        )
    return matrix


def _is_definite(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool((cholesky(matrix).diagonal() > 0).all())


def parameter_units(space: ParameterSpace, theta: Array, q: Callable[[Array], float]) -> Array:
    """Return 1 on a log or logit scale; for a real parameter, a change that bends ``q`` by 1."""
    units = np.ones(len(theta))
    for i in np.flatnonzero((space.lower == -np.inf) & (space.upper == np.inf)):
        change = (abs(theta[i]) or 1.0) * np.eye(len(theta))[i]
        for _ in range(20):
            bend = abs(2.0 * q(theta) - q(theta + change) - q(theta - change))
            if 0.25 < bend < 4.0:
                units[i] = change[i] / np.sqrt(bend)
                break
            change /= np.sqrt(np.clip(bend, 1e-4, 1e4) if np.isfinite(bend) else 1e4)
    return units


def spread(matching: Matching, theta: Array, constraints: Constraints) -> None:
    """Give each copy its parameters."""
    for copy in range(len(matching.thetas)):
        assign(matching.thetas[copy], theta)
    for j in range(len(matching.positions)):
        z = unconstrained(theta, constraints)
        z[j] += matching.offsets[j]
        write_constrained(z, constraints, matching.thetas[1 + j])


def differences(matching: Matching, constraints: Constraints) -> Array:
    """Return each other fit of the proxy less that of copy 0, with the real data's last."""
    proxies = matching.proxies
    gaps = np.empty((len(proxies) - 1, len(matching.positions)))
    base = unconstrained(proxies[0], constraints)
    for row in range(len(gaps)):
        assign(gaps[row], unconstrained(proxies[1 + row], constraints) - base)
    return gaps


def match(matching: Matching, theta: Array, constraints: Constraints, step_size: float) -> None:
    """Take the step ``theta -= step_size * tangent @ weighting @ (simulated - real)``."""
    k, averages = len(matching.positions), matching.averages
    gaps = differences(matching, constraints)
    # The tangent is the earlier blocks' mean, since noise that it shared with the gap would bias.
    move, furthest = _direction(matching, gaps[k].copy().reshape((k, 1))), _REACH
    for j in range(k):
        blend(matching.tangent[j], gaps[j] / matching.offsets[j], step_size)
        furthest = max(furthest, abs(move[j, 0]) / matching.units[j])
    blend(matching.mean_gap, gaps[k], 0.25 * step_size)
    drift, z, has_moved = np.zeros(averages.shape[1]), unconstrained(theta, constraints), False
    for j in range(k):
        change = step_size * move[j, 0] * (_REACH / furthest)
        if change != 0.0 and np.isfinite(change):
            z[j], has_moved = z[j] + change, True
            add_to(drift, matching.statistics_tangent[j] * change)
        latest = (averages[1 + j] - averages[0]) / matching.offsets[j]
        blend(matching.statistics_tangent[j], latest, step_size)
    if has_moved:
        write_constrained(z, constraints, theta)
    # Carry the simulated statistics along their tangents, as if theta had always had its new
    # value. Otherwise they follow at EM's slow pace, and theta overshoots and oscillates.
    for copy in range(k + 1):
        add_to(averages[copy], drift)
    spread(matching, theta, constraints)


def _direction(matching: Matching, gap: Array) -> Array:
    tangent, units, k = matching.tangent, matching.units, len(gap)
    if len(matching.weighting):
        return multiply(tangent, multiply(matching.weighting, gap))
    weighted = tangent.copy()
    for i in range(k):
        for j in range(k):
            weighted[i, j] /= units[j] * units[j]
    normal = multiply(weighted, tangent.T.copy())
    for i in range(k):
        normal[i, i] += _DAMPING / (units[i] * units[i])
        weighted[i, i] += _DAMPING / (units[i] * units[i])
    return cholesky_solve(cholesky(normal), multiply(weighted, gap))


def matching_notes(matching: Matching, free: tuple[str, ...]) -> list[str]:
    """Return a note if the fits have not met, or if their meeting says little."""
    units, remedy = matching.units, "an initial_law nearer the invariant law, or longer blocks."
    apart = [name for name, gap in zip(free, matching.mean_gap / units) if abs(gap) > _APART]
    if apart:
        return [
            f"The proxy's fits to the real and the simulated data still differ in "
            f"{', '.join(apart)}, so the estimate has not converged. Try more data, a start near "
            f"result.proxy_params, {remedy}"
        ]
    if free and np.linalg.cond(matching.tangent * np.outer(units, 1.0 / units)) > _ILL_CONDITIONED:
        return [
            "The proxy hardly responds to some combination of the parameters, so the estimate is "
            f"very uncertain. Try {remedy}"
        ]
    return []
