"""Refuse the functions of a model that cannot follow its transition over gaps in time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._types import Array, Params
from thetastream.data.batch import Batch
from thetastream.data.timing import gaps_of
from thetastream.errors import ModelError
from thetastream.models.probing import FAILURES, outputs
from thetastream.models.protocols import Filterable, IsLinearGaussian, Step, has, varies
from thetastream.models.varying import equations_of

if TYPE_CHECKING:
    from thetastream.models.base import Model

_NEED_A_DENSITY = ("log_transition", "transition_statistics")
_OF_TRANSITION = (*_NEED_A_DENSITY, "propose", "transition_moments", "matrices")
_PARTICLES = 16
_ROUNDING = 1e-4  # of a gap of 1, between float32 times


def odd_gaps(model: "Model", data: Batch, previous: float = np.nan) -> dict[int, float]:
    """Return by row the first ``dt`` that is zero, and the first other one that is not 1."""
    if data.times is None or not model.uneven_times:
        return {}
    gaps = gaps_of(data.times, previous)
    kinds = (gaps == 0.0, (gaps > 0.0) & (np.abs(gaps - 1.0) > _ROUNDING))
    return {i: float(gaps[i]) for i in sorted(int(kind.argmax()) for kind in kinds if kind.any())}


def suits_matrices(model: "Model", data: Batch, previous: float = np.nan) -> bool:
    """Tell whether a model has matrices, and they describe every step of these data."""
    return has(model, IsLinearGaussian) and (varies(model) or not odd_gaps(model, data, previous))


def check_unit_steps(model: "Model", data: Batch, previous: float = np.nan) -> None:
    """Refuse to apply ``matrices(p)`` to gaps other than one unit of time."""
    for gap in () if varies(model) else odd_gaps(model, data, previous).values():
        raise ModelError(
            f"{type(model).__name__} takes uneven times, and these have a gap of {gap:g}, but its "
            "matrices(p) describe one unit of time alone. Write matrices(p, step) with step.dt, "
            "put the data on a grid of unit steps with NaN between, or use a method that needs no "
            'matrices: a particle filter, engine="grid" or "particles", smoother="fixed_lag" or '
            'e_step="smc".'
        )


def check_gaps(
    model: "Model", p: Params, data: Batch, names: Iterable[str], may_move: bool = False
) -> None:
    """Refuse those of the named functions that would be wrong for the gaps in the data.

    ``may_move`` is for a method that copes with a state that moves at a repeated time.
    """
    used = [name for name in names if name in _OF_TRANSITION]
    for row, gap in odd_gaps(model, data).items() if used and has(model, Filterable) else ():
        y = np.where(np.isnan(data.y[row]), 1.0, data.y[row])[()]
        time = float(np.asarray(data.times)[row])
        step = Step(row, gap, data.covariates[row].copy(), time)
        x = outputs(model, "sample_initial", y, np.empty(_PARTICLES), p, step._replace(dt=1.0))[0]
        x = outputs(model, "sample_transition", y, x, p, step._replace(dt=1.0))[0]
        for name in used:
            must_stay = gap == 0.0 and name in _NEED_A_DENSITY and not may_move
            if must_stay and _moves_at_once(model, x, p, step):
                raise ModelError(
                    f"The data repeat a time, and {type(model).__name__}.sample_transition moves "
                    f"the state even when dt = 0, so this method cannot use {name} there. Use "
                    "ts.filters.Bootstrap or ts.estimators.IF2."
                )
            if _reads_dt(model, "sample_transition", y, x, p, step) and not _reads_dt(
                model, name, y, x, p, step
            ):
                raise ModelError(
                    f"The times have a gap of {gap:g}, and {type(model).__name__}.{name} ignores "
                    f"step.dt, which sample_transition honours. Make it use step.dt, or set {name} "
                    "= None to switch it off."
                )


def _moves_at_once(model: "Model", x: Array, p: Params, step: Step) -> bool:
    moved = outputs(model, "sample_transition", np.nan, x, p, step)[0]
    return bool((np.abs(moved - x) > 1e-9 * np.abs(x).max()).any())


def _reads_dt(model: "Model", name: str, y: Any, x: Array, p: Params, step: Step) -> bool:
    x = x[..., 0][()] if name == "transition_moments" else x

    def at(own: Step) -> Any:
        if name == "matrices":
            return [np.concatenate(equations_of(model)(p, own)[0], axis=None)]
        return outputs(model, name, y, x, p, own)

    try:
        with np.errstate(all="ignore"):
            one, other = (at(step._replace(dt=dt)) for dt in (1.0, 2.7))
    except FAILURES:
        return True
    # Statistics that are the same for every state stand for a transition with nothing to learn.
    is_blank = name == "transition_statistics" and not any(np.ptp(part) for part in one)
    return is_blank or not all(
        np.array_equal(a, b) and np.isfinite(a).any() for a, b in zip(one, other)
    )
