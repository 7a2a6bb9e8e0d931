"""Compare a model with the results that checkpoints of format versions 1 and 2 hold.

Those files exist, so each step here stays as it was when they were written, and shares no code
that a later release may change.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch
from thetastream.models.base import Model
from thetastream.models.identity.description import agree
from thetastream.models.identity.fingerprint import is_our_function
from thetastream.models.parameters import ParameterSpace
from thetastream.models.step import Step

_N_PARTICLES = 7


def legacy_difference(saved: Mapping[str, Any], model: Model, data: Batch) -> str | None:
    """Return which of the saved results the model does not give."""
    now: dict[str, Array] = {}
    failures = (ArithmeticError, AttributeError, IndexError, TypeError, ValueError)
    with contextlib.suppress(*failures), np.errstate(all="ignore"):
        _add_results(now, model, data)
    # All the functions of a LinearGaussian are ours, and follow from the user's matrices.
    is_derived = type(model).__module__.startswith("thetastream.")
    for name, values in saved["behaviour"].items():
        if is_derived and is_our_function(getattr(model, name, None)):
            continue
        # NumPy may change its random streams between releases, and the particles come from them.
        comparable = name == "matrices" or saved["numpy"] == np.__version__
        if comparable and not agree(values, np.asarray(now.get(name, ()), dtype=float)):
            return f"its {name} gave other numbers"
    return None


def _add_results(found: dict[str, Array], model: Any, data: Batch) -> None:
    space, t = ParameterSpace(model), int(np.argmax(data.observed()))
    y = np.where(np.isnan(data.y[t]), 1.0, data.y[t])[()]
    step = Step(
        t, 1.0, data.covariates[t].copy(), float(t if data.times is None else data.times[t])
    )
    points = np.linspace(0.3, 0.6, len(space.names))
    p = space.named(
        np.array([d.from_unconstrained(z) for d, z in zip(space.domains.values(), points)])
    )
    has_substeps = model.euler_step is not None or len(model.accumulators) > 0
    if getattr(model, "matrices", None) is not None and not (has_substeps or model.lead_time):
        parts = [np.ravel(m) for m in model.matrices(p) if m is not None]
        found["matrices"] = np.concatenate(parts)
    rng = np.random.default_rng(0)

    def cross(start: Array, duration: float) -> Any:
        x = np.array(start, dtype=np.float64)
        x.reshape(-1, _N_PARTICLES)[list(model.accumulators)] = 0.0
        count = max(1, math.ceil(duration / (model.euler_step or math.inf) - 1e-6))
        dt = duration / count
        for left in reversed(range(count)):
            moved = model.sample_transition(x, p, Step(t, dt, step.u, step.time - left * dt), rng)
            x = np.array(moved, dtype=np.float64)
        return x

    x = model.sample_initial(_N_PARTICLES, p, step._replace(time=step.time - model.lead_time), rng)
    x = cross(x, model.lead_time) if model.lead_time else np.array(x, np.float64, order="C")
    found["sample_initial"] = x
    found["sample_transition"] = cross(x, 1.0)
    found["log_observation"] = model.log_observation(y, x.copy(), p, step)
