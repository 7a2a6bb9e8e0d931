"""Carry a model's state from one observation to the next, in Euler sub-steps and with resets."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.models.narrowing import narrowed
from thetastream.models.state_names import state_names
from thetastream.models.step import Step, with_row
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
    owner, longest = type(model).__name__, getattr(model, "euler_step", None)
    return Stepping(
        math.inf if longest is None else real_number(f"{owner}.euler_step", longest, 0.0),
        _accumulated_rows(model),
        real_number(f"{owner}.lead_time", getattr(model, "lead_time", 0.0), 0.0, ends="[)"),
    )


def _accumulated_rows(model: Any) -> tuple[int, ...]:
    owner, rows = type(model).__name__, getattr(model, "accumulators", ())
    if not isinstance(rows, tuple | list | range) or not all(
        isinstance(row, numbers.Integral | str) for row in rows
    ):
        raise ModelError(
            f"{owner}.accumulators must list rows of the state, by number or by name, such as (3,) "
            f'or ("cases",), not {rows!r}.'
        )
    names = state_names(model) if any(isinstance(row, str) for row in rows) else ()
    for row in rows:
        if isinstance(row, str) and row not in names:
            raise ModelError(
                f"{owner}.accumulators names {row!r}, "
                + (
                    f"which is not among its state_names: {', '.join(map(repr, names))}."
                    if names
                    else "but the model has no state_names. Declare them, or give the row's number."
                )
            )
    return tuple(names.index(row) if isinstance(row, str) else int(row) for row in rows)


def ruled_out_by(model: Any, name: str) -> str | None:
    """Return the attribute, if any, because of which the function ``name`` cannot be used."""
    if name in _OF_TRANSITION or name in _OF_START:
        longest, accumulators, lead_time = stepping(model)
        if name in _OF_TRANSITION and (longest < math.inf or accumulators):
            return "accumulators" if accumulators else "euler_step"
        if name in _OF_START and lead_time:
            return "lead_time"
    return None


def count_substeps(duration: float, longest: float, end: float = 0.0) -> int:
    """Return the fewest equal sub-steps that are no longer than ``longest``, but for rounding.

    They span the ``duration`` before the time ``end``. With no ``longest``, there is always one.
    """
    if longest == math.inf:
        return 1
    if duration == 0.0:
        return 0
    count = math.ceil(duration / longest - 1e-6)
    excess = duration - (count - 1) * longest
    if excess < 0.5 * longest and excess < rounding(end, duration):
        count -= 1
    return max(1, count)


def rounding(end: float, duration: float) -> float:
    """Return how wrong the ``duration`` before ``end`` can be, if both its times were rounded.

    They may have been, if both are float32 values or have a few decimals. Times with no more than
    one decimal, or a rounding beyond a sixteenth of the duration, are taken at their word.
    """
    start, size = end - duration, max(abs(end), abs(end - duration))
    error, most = 4e-16 * size, duration / 16.0
    if _on_grid(start, end, 0.1):
        return error
    if size < 1e38 and float(np.float32(start)) == start and float(np.float32(end)) == end:
        error = min(1.2e-7 * size, most)
    for unit in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        if error < unit <= most and _on_grid(start, end, unit):
            return 0.99 * unit  # a whole unit over is no rounding: the times could have been exact
    return error


def _on_grid(start: float, end: float, unit: float) -> bool:
    off = max(abs(start - unit * np.rint(start / unit)), abs(end - unit * np.rint(end / unit)))
    return bool(off <= 1e-15 * max(abs(start), abs(end)))


def substep(step: Step, duration: float, i: int, count: int) -> Step:
    """Return sub-step ``i`` of the ``count`` that span the ``duration`` before ``step``."""
    dt = duration / count
    return with_row(step.u, Step(step.t, dt, step.u, step.time - (count - 1 - i) * dt), 1 + i)


def before_lead(step: Step, lead_time: float) -> Step:
    """Return the step of the initial state, which stands ``lead_time`` before ``step``."""
    return with_row(step.u, Step(step.t, step.dt, step.u, step.time - lead_time), 1)


def whole_way(model: Any, name: str, own: Kernel, narrow: bool = True) -> Kernel:
    """Return a model's function as it goes on to the observation, however far off that is."""
    direct = narrowed(model, name, own) if narrow else own
    if name in ("log_transition", "propose") and getattr(model, "uneven_times", False):
        return _allowing_no_time(model, name, direct)
    if name not in ("sample_initial", "sample_transition"):
        return direct
    plan = stepping(model)
    if name == "sample_transition" and (plan.longest < math.inf or plan.accumulators):
        cross = _crossing(own, plan)

        def sample_transition(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
            return cross(x, p, step, step.dt, rng)

        return sample_transition
    if name == "sample_initial" and plan.lead_time:
        cross, lead_time = _crossing(model.sample_transition, plan), plan.lead_time

        def sample_initial(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
            x = own(n, p, before_lead(step, lead_time), rng)
            return cross(x, p, step, lead_time, rng)

        return sample_initial
    return direct


def start_and_lead(model: Any) -> tuple[Kernel, Kernel] | None:
    """Return a model's own first draw and its move over the ``lead_time``, if it has one."""
    plan = stepping(model)

    def start(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
        return model.sample_initial(n, p, before_lead(step, plan.lead_time), rng)

    def lead(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        return _crossing(model.sample_transition, plan)(x, p, step, plan.lead_time, rng)

    return (start, lead) if plan.lead_time else None


def _allowing_no_time(model: Any, name: str, own: Kernel) -> Kernel:
    """Spare a density or a proposal ``dt = 0``, where the transition is a point mass."""
    sample_transition = narrowed(model, "sample_transition", model.sample_transition)

    def log_transition(x_next: Array, x: Array, p: Params, step: Step) -> Numeric:
        if step.dt == 0.0:  # of the move that was made; smoothers must not weigh another
            return np.zeros(x.shape[-1])
        return np.asarray(own(x_next, x, p, step), np.float64)

    def propose(y: Numeric, x: Array, p: Params, step: Step, rng: Rng) -> tuple[Numeric, Numeric]:
        if step.dt == 0.0:
            return np.asarray(sample_transition(x, p, step, rng), np.float64), np.zeros(x.shape[-1])
        moved, log_ratio = own(y, x, p, step, rng)
        return np.asarray(moved, np.float64), np.asarray(log_ratio, np.float64)

    return propose if name == "propose" else log_transition


def _crossing(move: Kernel, plan: Stepping) -> Kernel:
    longest, accumulators = plan.longest, np.array(plan.accumulators, dtype=np.int64)

    def cross(start: Array, p: Params, step: Step, duration: float, rng: Rng) -> Numeric:
        x = np.empty(start.shape)
        assign(x, start)
        for row in accumulators:
            if not -len(as_rows(x)) <= row < len(as_rows(x)):
                raise IndexError("accumulators names a row that the state does not have")
            fill(as_rows(x)[row], 0.0)
        count = count_substeps(duration, longest, step.time)
        if count == 0:
            return x
        for i in range(count - 1):
            assign(x, move(x, p, substep(step, duration, i, count), rng))
        # Not copied into x, so that a wrong shape is seen and not broadcast.
        return np.asarray(move(x, p, substep(step, duration, count - 1, count), rng), np.float64)

    return cross
