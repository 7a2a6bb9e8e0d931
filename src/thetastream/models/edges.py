"""Find out what a model loses when a parameter is held on the edge of its domain."""

from typing import Any

import numpy as np

from thetastream._types import Params
from thetastream.models.probing import FAILURES
from thetastream.models.step import Step

_PARTICLES = 5


def has_first_state(model: Any, on_edge: Params, inside: Params) -> bool:
    """Tell whether the first state keeps its law at an edge; at a unit root, it may not."""
    step = Step(0, 1.0, np.ones(model.n_covariates or 0), 0.0)

    def is_finite(p: Params) -> bool:
        try:
            with np.errstate(all="ignore"):
                x = model.sample_initial(_PARTICLES, p, step, np.random.default_rng(0))
            return bool(np.isfinite(x).all())
        except FAILURES:
            return False

    return is_finite(on_edge) or not is_finite(inside)
