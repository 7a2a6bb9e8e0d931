"""Sum each observation's quadratic approximation of the log-likelihood, and maximise the sum.

The sum is held as its value, gradient and curvature at the current estimate. After a full Newton
step the gradient is zero, so the next step is ``curvature**-1`` times the new block's score. With
the estimate held, the same kernel evaluates the likelihood of a whole series.
"""

from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags, Kernel, Numeric, Rng
from thetastream.backend.forms import short_loops
from thetastream.data.batch import Batch
from thetastream.estimators.mle import score_accumulator
from thetastream.estimators.mle.engines.base import Engine, Term, new_term
from thetastream.estimators.mle.score_accumulator import Sums
from thetastream.models.charts import Constraints, jacobian, write_constrained
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import fill, is_missing
from thetastream.numerics.linalg import cholesky, cholesky_solve
from thetastream.numerics.newton import newton_step
from thetastream.numerics.state import Record, record
from thetastream.streaming.lookback import PAUSE
from thetastream.streaming.loop import OK

short_loops(__name__)

NOT_FINITE = 100
# Monte Carlo errors are summed over this many steps before squaring, as they are correlated.
_NOISE_BLOCK = 25
# The longest step after one block, in standard errors of one observation.
_RADIUS = 0.3
WATCH_EVERY = 100  # rows


class Pilot(NamedTuple):
    """What the fit that began a recursion found."""

    identifiability: Flags  # which free parameters were on the boundary, and which unidentified
    z: Array
    errors: Array  # the standard errors of z
    prior_precision: Array  # of a weak normal prior about z
    skew: Array  # what the quadratics leave out of the gradient, as the log of the count grows
    scalars: Record


class Recursion(NamedTuple):
    z: Array  # the free parameters on the unconstrained scale
    scale: Array
    offsets: Array
    bank: Array  # row 0 is the estimate
    stderr: Array  # of every parameter, as of the last step
    constraints: Constraints
    engine: Any
    term: Term
    sums: Sums
    pilot: Pilot
    scalars: Record


def new_recursion(
    engine: Engine,
    theta: Array,
    z: Array,
    scale: Array,
    constraints: Constraints,
    data: Batch,
    paired: bool = True,
) -> Recursion:
    """Return a state that stays at ``z``, with the other parameters as in ``theta``."""
    k = len(z)
    offsets = np.ascontiguousarray(engine.offsets(k, paired))
    bank = np.tile(theta, (len(offsets), 1))
    fill_bank(z, scale, offsets, constraints, bank)
    return Recursion(
        z.copy(),
        scale.copy(),
        offsets,
        bank,
        np.full(len(theta), np.nan),
        constraints,
        engine.init(bank, k, data),
        new_term(k),
        score_accumulator.new_sums(k),
        Pilot(
            np.zeros((2, k), bool),
            z.copy(),
            np.zeros(k),
            np.zeros(k),
            np.zeros(k),
            record(engine=0, converged=False),
        ),
        record(
            hold=np.inf,
            block_size=1,
            retention=1.0,
            squares=False,
            count=0,
            n_measured=0,  # the first rows, whose curvature is in the sum from the start
            moved=False,
            n_tempered=0,
            first_tempered=-1,
            highest_term=-np.inf,
            predictive_loglik=0.0,
            watches=False,  # for data that identify what the pilot did not (``late.py``)
            n_refitted=0,  # the rows of the last such fit, while more are to come
        ),
    )


def fill_bank(
    z: Array, scale: Array, offsets: Array, constraints: Constraints, bank: Array
) -> None:
    """Write the free parameters of every member."""
    shifted = np.empty(len(z))
    for b in range(len(bank)):
        for j in range(len(z)):
            shifted[j] = z[j] + scale[j] * offsets[b, j]
        write_constrained(shifted, constraints, bank[b])


def recursion_kernel(engine: Engine) -> Kernel:
    """Return the step. A row, unless it is empty, gets the estimate, its errors and the state."""
    score, report = engine.kernel(), engine.reporter()

    def advance(state: Recursion, y: Numeric, step: Step, rng: Rng, row: Array) -> int:
        s, term, sums = state.scalars[0], state.term, state.sums
        constants, moved = state.constraints.constants, s["moved"] != 0
        status: int = score(state.engine, state.bank, constants, moved, y, step, rng, term)
        s["moved"] = False
        if status == OK and not is_missing(y):
            if not np.isfinite(term.values.sum() + term.curvature.sum()):
                return NOT_FINITE
            s["count"] += 1
            s["predictive_loglik"] += term.values[0]
            if s["count"] <= s["n_measured"]:
                fill(term.curvature.ravel(), 0.0)
            if term.values[0] != 0.0:  # as for a value that only pins down a diffuse state
                s["highest_term"] = max(s["highest_term"], term.values[0])
            if s["count"] >= s["hold"] and score_accumulator.clip_score(term):
                s["first_tempered"] = s["first_tempered"] if s["n_tempered"] else step.t
                s["n_tempered"] += 1
            score_accumulator.accumulate(term, sums)
            if s["count"] % _NOISE_BLOCK == 0:
                score_accumulator.update_noise(sums)
            if s["count"] % s["block_size"] == 0:
                if s["count"] >= s["hold"]:
                    _newton_update(state)
                score_accumulator.close_block(sums, s["retention"])
        if len(row) > 0:
            k = len(state.stderr)
            for i in range(k):
                row[i], row[k + i] = state.bank[0, i], state.stderr[i]
            report(state.engine, row[2 * k :])
        return PAUSE if status == OK and s["watches"] and step.t % WATCH_EVERY == 0 else status

    return advance


def _newton_update(state: Recursion) -> None:
    """Step to the top of the summed quadratic, re-centre it, and renew the standard errors."""
    s, values, curvature = state.scalars[0], state.sums.total.values, state.sums.total.curvature
    score_accumulator.keep_concave(state.sums, s["squares"] != 0)
    if s["retention"] < 1.0:
        score_accumulator.limit_growth(state.sums, s["retention"], s["block_size"])
        for i in range(len(curvature)):  # renew what has been forgotten of the prior
            prior_precision = (1.0 - s["retention"]) * state.pilot.prior_precision[i]
            values[1 + i] += prior_precision * (state.pilot.z[i] - state.z[i]) / state.scale[i]
            curvature[i, i] += prior_precision
    for i in range(len(curvature)):
        values[1 + i] += state.pilot.skew[i] * s["block_size"] / s["count"]
    move, gain = newton_step(values[1:], curvature, _RADIUS)
    values[0] += gain
    for i in range(len(move)):
        state.z[i] += state.scale[i] * move[i]
        for j in range(len(move)):
            values[1 + i] -= curvature[i, j] * move[j]
    fill_bank(state.z, state.scale, state.offsets, state.constraints, state.bank)
    s["moved"] = True
    k, sums = len(move), state.sums
    factor, variance = cholesky(curvature), np.empty((k, k))
    for i in range(k):
        for j in range(k):
            variance[i, j] = curvature[i, j] - sums.excess[i, j] + sums.noise[1 + i, 1 + j]
    cov = cholesky_solve(factor, cholesky_solve(factor, variance).T.copy())
    for i in range(k):
        for j in range(k):
            cov[i, j] *= state.scale[i] * state.scale[j]
    set_stderr(state, cov)


def set_stderr(state: Recursion, cov: Array) -> None:
    """Record the standard errors on the parameters' own scales, from the covariance of ``z``."""
    slopes = jacobian(state.z, state.constraints, state.bank[0])
    for i in range(len(slopes)):
        variance = 0.0 if state.constraints.free[i] else np.nan
        for a in range(len(cov)):
            if slopes[i, a] != 0.0:
                variance += np.nan if state.pilot.identifiability[1, a] else 0.0
                for b in range(len(cov)):
                    if slopes[i, b] != 0.0:
                        variance += slopes[i, a] * cov[a, b] * slopes[i, b]
        state.stderr[i] = np.sqrt(variance)


def explain_failure(engine: Engine, state: Recursion, status: int) -> str:
    """Return the cause of a failed step, and a remedy."""
    if status == NOT_FINITE:
        return explain_not_finite(engine, state.bank[0])
    parameters = format_values(ParameterSpace(engine.model).mapping(state.bank[0]))
    return engine.explain(state.engine, parameters)


def explain_not_finite(engine: Engine, theta: Array) -> str:
    """Say that the score is not finite, and what to do."""
    parameters = format_values(ParameterSpace(engine.model).mapping(theta))
    return (
        f"the score is not finite under {parameters}. Check that observation, and that the "
        "model's densities are smooth in the parameters."
    )
