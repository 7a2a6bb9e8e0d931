"""Find out what a model loses when a parameter is held on the edge of its domain."""

from typing import Any

import numpy as np

from thetastream._types import Params
from thetastream.errors import ModelError
from thetastream.models.naming import element_names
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
        except Exception:  # the data are not known yet, so the step may not suit the model
            return False

    return is_finite(on_edge) or not is_finite(inside)


def edges_of(model: Any, p: Params) -> list[str]:
    """Return, as text, the values in ``p`` that lie on a bound, where only a held one can."""
    found = []
    for (name, domain), value in zip(model.parameters.items(), p):
        names = element_names(name, domain.size) if domain.size else (name,)
        for element, bounds, own in zip(
            names, domain._elements(), value if domain.size else [value]
        ):
            if (first := np.ravel(own)[0]) in (bounds.lower, bounds.upper):
                found.append(f"{element}={first:g}")
    return found


def no_density(model: Any, p: Params, what: str, remedy: str) -> ModelError:
    """Return the error for a density that is lost on an edge."""
    return ModelError(
        f"With {', '.join(edges_of(model, p))}, {what} of {type(model).__name__} has no density, "
        f"and this method needs one. {remedy}"
    )
