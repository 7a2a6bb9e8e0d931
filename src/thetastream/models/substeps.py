"""Carry a model's state from one observation to the next, in Euler sub-steps and with resets."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.models.step import Step
from thetastream.numerics.arrays import as_rows, assign, fill

# Functions that would describe one call of a sampler, and not the whole way to the observation.
_OF_TRANSITION = ("log_transition", "transition_statistics", "propose", "matrices")
_OF_START = ("log_initial", "initial_statistics", "propose_initial", "matrices")


class Stepping(NamedTuple):
    """A model's checked ``euler_step`` (infinite for none), ``accumulators`` and ``lead_time``."""

    longest: float
    accumulators: tuple[int, ...]
    lead_time: float


def stepping(model: Any) -> Stepping:
    """Read how a model moves between observations."""
    owner = type(model).__name__
    longest, rows = getattr(model, "euler_step", None), getattr(model, "accumulators", ())
    if not isinstance(rows, tuple | list | range) or not all(
        isinstance(row, numbers.Integral) for row in rows
    ):
        raise ModelError(
            f"{owner}.accumulators must list rows of the state, such as (3,), not {rows!r}."
        )
    return Stepping(
        math.inf if longest is None else real_number(f"{owner}.euler_step", longest, 0.0),
        tuple(int(row) for row in rows),
        real_number(f"{owner}.lead_time", getattr(model, "lead_time", 0.0), 0.0, ends="[)"),
    )


def ruled_out_by(model: Any, name: str) -> str | None:
    """Return the attribute, if any, because of which the function ``name`` cannot be used."""
    if name in _OF_TRANSITION or name in _OF_START:
        longest, accumulators, lead_time = stepping(model)
        if name in _OF_TRANSITION and (longest < math.inf or accumulators):
            return "accumulators" if accumulators else "euler_step"
        if name in _OF_START and lead_time:
            return "lead_time"
    return None


def count_substeps(duration: float, longest: float) -> int:
    """Return the fewest equal sub-steps that are no longer than ``longest``, but for rounding."""
    return max(1, math.ceil(duration / longest - 1e-6))


def substep(step: Step, duration: float, i: int, count: int) -> Step:
    """Return sub-step ``i`` of the ``count`` that span the ``duration`` before ``step``."""
    dt = duration / count
    return Step(step.t, dt, step.u, step.time - (count - 1 - i) * dt)


def whole_way(model: Any, name: str, sampler: Kernel) -> Kernel:
    """Return ``sample_initial`` or ``sample_transition`` as it goes on to the observation."""
    plan = stepping(model)
    if name == "sample_transition" and (plan.longest < math.inf or plan.accumulators):
        cross = _crossing(sampler, plan)

        def sample_transition(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
            return cross(x, p, step, step.dt, rng)

        return sample_transition
    if name == "sample_initial" and plan.lead_time:
        cross, lead_time = _crossing(model.sample_transition, plan), plan.lead_time

        def sample_initial(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
            x = sampler(n, p, Step(step.t, step.dt, step.u, step.time - lead_time), rng)
            return cross(x, p, step, lead_time, rng)

        return sample_initial
    return sampler


def _crossing(move: Kernel, plan: Stepping) -> Kernel:
    longest, accumulators = plan.longest, np.array(plan.accumulators, dtype=np.int64)

    def cross(start: Array, p: Params, step: Step, duration: float, rng: Rng) -> Numeric:
        x = np.empty(start.shape)
        assign(x, start)
        for row in accumulators:
            if not -len(as_rows(x)) <= row < len(as_rows(x)):
                raise IndexError("accumulators names a row that the state does not have")
            fill(as_rows(x)[row], 0.0)
        count = count_substeps(duration, longest)
        for i in range(count - 1):
            assign(x, move(x, p, substep(step, duration, i, count), rng))
        # Returned as it is, so that a wrong shape is seen and not broadcast.
        return move(x, p, substep(step, duration, count - 1, count), rng)

    return cross
