"""Give each of a model's functions its own row of the covariates that come from a table."""

import dis
import functools
import inspect
import itertools
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from thetastream._types import Array, Kernel, Numeric, Params, Rng
from thetastream.backend.forms import ranked_form
from thetastream.models.block_proposal import Steps
from thetastream.models.step import Step, arriving, departing
from thetastream.numerics.arrays import store

# The position of ``step`` among a function's arguments, and whether ``rng`` follows it.
_OF_TRANSITION = {
    "transition_moments": (2, False),
    "sample_transition": (2, True),
    "log_transition": (3, False),
    "transition_statistics": (3, False),
    "log_lookahead": (3, False),
    "propose": (3, True),
}
_OF_OBSERVATION = {
    "initial_moments": (1, False),
    "log_initial": (2, False),
    "initial_statistics": (2, False),
    "observation_moments": (2, False),
    "sample_initial": (2, True),
    "sample_observation": (2, True),
    "log_observation": (3, False),
    "observation_statistics": (3, False),
    "propose_initial": (3, True),
    "propose_block": (3, True),
}
_PLACES = _OF_TRANSITION | _OF_OBSERVATION


def narrowed(model: Any, name: str, own: Kernel) -> Kernel:
    """Return a model's function as it takes a kernel's step. Most need no change, and get none."""
    if name not in _PLACES or getattr(model, "n_covariates", None) == 0:
        return own
    position, draws = _PLACES[name]
    if isinstance(own, FunctionType) and not _may_read_covariates(own.__code__, position):
        return own
    seen = departing if name in _OF_TRANSITION else arriving
    return _seeing(own, _along_path if name == "propose_block" else seen, position, draws)


def _seeing(own: Kernel, seen: Kernel, position: int, draws: bool) -> Kernel:
    def second(p: Params, step: Step) -> Any:
        return own(p, seen(step))

    def third(x: Numeric, p: Params, step: Step) -> Any:
        return own(x, p, seen(step))

    def third_drawing(x: Numeric, p: Params, step: Step, rng: Rng) -> Any:
        return own(x, p, seen(step), rng)

    def fourth(y: Numeric, x: Numeric, p: Params, step: Step) -> Any:
        return own(y, x, p, seen(step))

    def fourth_drawing(y: Numeric, x: Numeric, p: Params, step: Step, rng: Rng) -> Any:
        return own(y, x, p, seen(step), rng)

    if draws:
        return third_drawing if position == 2 else fourth_drawing
    forms: tuple[Kernel, ...] = (second, third, fourth)
    return forms[position - 1]


@functools.lru_cache(maxsize=1024)
def _may_read_covariates(code: CodeType, position: int) -> bool:
    """Tell whether code does anything with its step but read ``t``, ``dt`` and ``time``."""
    if code.co_flags & inspect.CO_VARARGS or code.co_argcount <= position:
        return True
    name = code.co_varnames[position]
    for this, after in itertools.pairwise(dis.get_instructions(code)):
        names = this.argval if isinstance(this.argval, tuple) else (this.argval,)
        if (this.opcode in dis.haslocal or this.opcode in dis.hasfree) and name in names:
            is_loaded = this.opname.startswith("LOAD_FAST") and name not in names[:-1]
            is_field = after.opname == "LOAD_ATTR" and after.argval in ("t", "dt", "time")
            if not (is_loaded and is_field):
                return True
    return False


def _along_path(steps: Steps) -> Steps:
    """Return the steps that a path's density sees: the first state's, and then transitions'."""
    return Steps(steps.t, steps.dt, _rows_along_path(steps.u), steps.time)


def _rows_along_path(u: Array) -> Array:
    return _own_rows(u) if u.ndim == 3 else u


def _own_rows(u: Array) -> Array:
    rows = np.empty((u.shape[0], u.shape[2]))
    for i in range(len(u)):
        store(rows, i, u[i, min(i, 1)])
    return rows


def _all_rows(u: Array) -> Array:
    return u


ranked_form(_rows_along_path, {2: _all_rows, 3: _own_rows})
