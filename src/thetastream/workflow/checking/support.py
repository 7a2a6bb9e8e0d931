"""Find which filters and estimators accept a model, by asking each of them."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from thetastream import estimators, filters
from thetastream.errors import ModelError
from thetastream.numerics.seeding import generator
from thetastream.streaming.checkpoint.saving import Saveable
from thetastream.workflow.checking.subject import Subject


def algorithms() -> Iterator[Any]:
    """Yield every public filter and estimator class."""
    for namespace in (filters, estimators):
        for name in sorted(namespace.__all__):
            kind = getattr(namespace, name)
            if inspect.isclass(kind) and issubclass(kind, Saveable):
                yield kind


def _narrow_prior(subject: Subject) -> dict[str, Any]:
    """Return laws near the subject's parameters, or near the centre if they are on an edge."""
    space = subject.space
    theta = space.centre() if space.on_edge(subject.theta) else subject.theta
    ends = np.sort([space.shifted(theta, change, relative=True) for change in (-0.1, 0.1)], axis=0)
    laws = [stats.uniform(low, high - low) for low, high in ends.T]
    prior = dict[str, Any](zip(space.names, laws))
    for vector in space.coupled:
        if vector.is_simplex:
            prior = {n: law for n, law in prior.items() if n not in space.elements[vector.name]}
            prior[vector.name] = stats.dirichlet(100.0 * theta[vector.rows])
    return prior


def refusals(subject: Subject) -> dict[str, str | None]:
    """Return, for each filter and estimator, why it refuses the model, or None."""
    params = subject.space.mapping(subject.theta)
    edges = {name: params[name] for name in subject.space.on_edge(subject.theta)}
    prior = _narrow_prior(subject)
    found: dict[str, str | None] = {}
    for kind in algorithms():
        takes = inspect.signature(kind).parameters
        values = prior if "prior" in takes else params
        held = {"fixed": edges} if "fixed" in takes and "prior" not in takes else {}
        try:
            method = kind(subject.model, values, backend="numpy", **held)
            method._init(subject.data, generator(0))
            found[kind.__name__] = None
        except ModelError as error:
            found[kind.__name__] = str(error)
        except ValueError:  # it is the example data or prior that will not do, not the model
            found[kind.__name__] = None
    return found
