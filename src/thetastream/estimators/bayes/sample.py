"""A law over the parameters that is given by weighted draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._options import real_number, whole_number
from thetastream._types import Array
from thetastream.errors import ParameterError
from thetastream.models.naming import element_names
from thetastream.streaming.results import ReadOnly

# How many of its first observations a posterior keeps, to notice when they are fed again.
HEAD_SIZE = 8


@dataclass(frozen=True, eq=False, repr=False)
class WeightedSample:
    """Draws of the parameters, for use as the ``prior`` of a regularized filter.

    Without ``states`` it is a prior for a new series. With them it is a posterior after
    ``n_observations`` of a series, and the filter takes the observations that come next.

    Parameters
    ----------
    draws
        Each parameter's ``n`` values; ``(n, k)`` for a vector, which is kept by element.
    weights
        ``n`` weights, in any scale. None makes them equal.
    states
        The hidden state at the last observation that goes with each draw, ``(n,)`` or ``(d, n)``.
    n_observations, last_time
        Where the series stands. Model functions get ``step.t`` and ``step.dt`` counted from there.
    effective_size
        How many independent draws the sample is worth, if that is fewer than its weights say.
    head
        The first few observations of the series. A filter refuses data that begin with them.

    Examples
    --------
    >>> import thetastream as ts
    >>> ts.filters.WeightedSample({"phi": [0.5, 0.9]}, weights=[1, 3]).weights
    array([0.25, 0.75])
    """

    draws: Mapping[str, Any]
    weights: Any = None
    states: Any = None
    n_observations: int = 0
    last_time: float | None = None
    effective_size: float | None = None
    head: Any = None

    def __post_init__(self) -> None:
        if not hasattr(self.draws, "keys") or not len(self.draws.keys()):
            raise ParameterError("A weighted sample's draws must map names to arrays of values.")
        draws: dict[str, Array] = {}
        for name, given in dict(self.draws).items():
            values = _floats(given, f"draws of {name}")
            is_vector = values.ndim == 2
            names = element_names(name, values.shape[1]) if is_vector else (name,)
            draws.update(zip(names, values.T if is_vector else (values,)))
        shapes = {name: values.shape for name, values in draws.items()}
        shape = next(iter(shapes.values()))
        if len(shape) != 1 or shape == (0,) or set(shapes.values()) != {shape}:
            raise ParameterError(
                f"A weighted sample needs one vector of draws for each parameter, all of one "
                f"length and not empty, but their shapes are {shapes}."
            )
        checked = {"draws": ReadOnly(draws), "weights": _weights(self.weights, shape[0])}
        checked["n_observations"] = whole_number("n_observations", self.n_observations, 0)
        if self.states is not None:
            checked["states"] = _states(self.states, np.asarray(checked["weights"]))
        if self.last_time is not None:
            checked["last_time"] = real_number("last_time", self.last_time)
        if self.effective_size is not None:
            size = real_number("effective_size", self.effective_size, 1.0, math.inf, "[]")
            checked["effective_size"] = size
        if self.head is not None:
            checked["head"] = _floats(self.head, "head")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        after = "" if self.states is None else f" after {self.n_observations} observations"
        return f"<WeightedSample of {len(self.weights)} draws of {', '.join(self.draws)}{after}>"


def _floats(values: Any, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "fiu":
        raise ParameterError(f"A weighted sample's {what} must be real numbers, not {values!r}.")
    copy: Array = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def _weights(given: Any, n: int) -> Array:
    weights = np.ones(n) if given is None else _floats(given, "weights")
    if weights.shape != (n,):
        raise ParameterError(f"{n} draws need weights of shape ({n},), not {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0.0 and weights.max() > 0.0):
        raise ParameterError(
            "A weighted sample's weights must be finite, not negative and not all zero. "
            "Log weights need np.exp(log_weights - log_weights.max()) first."
        )
    # Weights that are normalised already keep their bits, so a saved sample is the same sample.
    if weights.max() > 1.0 or abs(weights.sum() - 1.0) > 1e-12:
        weights = weights / weights.max()
        weights /= weights.sum()
    return _floats(weights, "weights")


def _states(given: Any, weights: Array) -> Array:
    states, n = _floats(given, "states"), len(weights)
    if states.ndim not in (1, 2) or states.shape[-1] != n:
        raise ParameterError(
            f"{n} draws need states of shape ({n},) or (d, {n}), not {states.shape}."
        )
    if np.isnan(states[..., weights > 0.0]).any():
        raise ParameterError("A weighted sample has a state of NaN; give that draw no weight.")
    return states
