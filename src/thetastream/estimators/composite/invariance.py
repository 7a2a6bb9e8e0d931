"""Tell, by simulation, whether segments start from the state's invariant law."""

import numpy as np

from thetastream._types import Array
from thetastream.estimators.composite.segments.initial_law import FixedInitialLaw, draw, is_given
from thetastream.models.probing import Probe
from thetastream.models.protocols import Step
from thetastream.numerics.arrays import as_rows

# The burn-in for a model that does not start from its invariant law, unless the user sets one.
DEFAULT_Z = 20
# Two samples of this size from one law are this far apart less than once in 100,000 times.
_SAMPLE_SIZE, _DISTANCE = 20_000, 0.025


def starts_invariant(probe: Probe) -> bool:
    """Tell whether the model's transition leaves its initial law alone, at the probe's ``p``."""
    return not _is_driven(probe) and has_settled(probe, None, 0)


def has_settled(probe: Probe, fixed_law: FixedInitialLaw | None, z: int) -> bool:
    """Tell whether the state's law after ``z`` transitions stays as it is through further ones."""
    rng, p, step = np.random.default_rng(0), probe.p, probe.step
    x = np.array(probe.call("sample_initial", _SAMPLE_SIZE, p, step, rng), np.float64, order="C")
    if fixed_law is not None and is_given(fixed_law):
        draw(fixed_law, rng, x)
    first = x
    for i in range(2 * z + 10):
        first = x if i == z else first
        x = np.array(probe.call("sample_transition", x, p, step, rng), np.float64, order="C")
    return all(_distance(a, b) < _DISTANCE for a, b in zip(as_rows(first), as_rows(x)))


def _is_driven(probe: Probe) -> bool:
    """Tell whether the transition depends on the covariates or the date."""
    # A coefficient that starts at zero would hide its covariate.
    k = len(probe.model.parameters)  # type: ignore[attr-defined]
    p = probe.p._make([*(value + 1e-3 * (value == 0.0) for value in probe.p[:k]), *probe.p[k:]])
    now = probe.step
    later = Step(now.t + 1, now.dt, 2.0 * np.abs(now.u) + 1.0, now.time + 1.0)
    a, b = (
        probe.call("sample_transition", probe.x, p, step, np.random.default_rng(0))
        for step in (now, later)
    )
    return not np.array_equal(a, b, equal_nan=True)


def _distance(a: Array, b: Array) -> float:
    """Return the Kolmogorov distance between two samples of one size."""
    a, b = np.sort(a), np.sort(b)
    points = np.concatenate([a, b])
    gaps = a.searchsorted(points, side="right") - b.searchsorted(points, side="right")
    return float(np.abs(gaps).max() / len(a))
