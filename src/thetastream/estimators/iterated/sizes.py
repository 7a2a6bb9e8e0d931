"""How far parameters are perturbed: users' sizes, and defaults that suit the data's units."""

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from thetastream._options import real_number
from thetastream._types import Array
from thetastream.errors import ParameterError
from thetastream.models.parameters import ParameterSpace

# One standard deviation for all, one for each name, or a covariance matrix.
Sizes: TypeAlias = float | Mapping[str, float] | Array | Sequence[Sequence[float]] | None

# How many observed rows, and particles, the unit of a real parameter is measured on.
UNIT_ROWS, UNIT_PARTICLES = 20, 200
# Units are measured before these passes: more than once, since the start may be poor.
UNIT_PASSES = (1, 4, 12)
_DECADES = 14.0  # how far a unit may be from its parameter's own size


class Covariance:
    """A checked option that gives a covariance of the free parameters on the unconstrained scale.

    Attributes
    ----------
    unset
        For each free parameter, whether it is left to a default.
    """

    def __init__(
        self, what: str, given: Any, space: ParameterSpace, free: Sequence[str], zero: bool = False
    ) -> None:
        self._matrix = np.zeros((len(free), len(free)))
        self.unset = np.zeros(len(free), dtype=bool)
        if isinstance(given, numbers.Real):
            given = dict.fromkeys(free, given)
        if given is None or hasattr(given, "keys"):
            sizes = {} if given is None else space.by_element(given, what, may_share=True)
            for j, name in enumerate(free):
                self.unset[j] = name not in sizes
                if name in sizes:
                    if not zero and isinstance(sizes[name], numbers.Real) and sizes[name] == 0:
                        raise ParameterError(f"{what} is 0 for {name}. To hold it, use fixed=.")
                    size = real_number(f"{what} for {name}", sizes[name], 0.0, ends="[)")
                    self._matrix[j, j] = size**2
        else:
            self._matrix = _checked_matrix(what, given, space.names, free)

    def matrix(self, defaults: Array) -> Array:
        """Return the covariance, with the standard deviations ``defaults`` where it is unset."""
        matrix: Array = self._matrix + np.diag(np.where(self.unset, defaults**2, 0.0))
        return matrix


def _checked_matrix(what: str, given: Any, names: Sequence[str], free: Sequence[str]) -> Array:
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (len(names), len(names)):
        rows = [names.index(name) for name in free]
        matrix = matrix[np.ix_(rows, rows)]
    if matrix.shape != (len(free), len(free)):
        raise ValueError(
            f"{what} must be a standard deviation, a mapping from names to those, or a "
            f"{len(free)} by {len(free)} covariance of {', '.join(free)}; not {given!r}."
        )
    if len(free):
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.diag(matrix))
            scaled = matrix / np.outer(sd, sd)
        symmetric = np.isfinite(scaled).all() and np.allclose(scaled, scaled.T)
        if not symmetric or np.linalg.eigvalsh(scaled)[0] < 1e-12:
            raise ValueError(
                f"{what} must be symmetric and positive definite, not {matrix.tolist()}. "
                "To hold a parameter, use fixed=."
            )
    return matrix


def units(
    space: ParameterSpace,
    theta: Array,
    free: Sequence[str],
    wanted: Iterable[bool],
    mean_loglik: Callable[[Array], float],
    n_bisections: int = 8,
    near: Array | None = None,
) -> Array:
    """Return what counts as a large change of each free parameter, on the unconstrained scale.

    That is 1 for a logarithm or a logit. A real parameter has the units of the data, so for those
    that are ``wanted`` it is measured: the change that costs half a log unit per observation.
    The search is shorter from ``near``, the units at some other point.
    """
    found, at_theta = np.ones(len(free)), functools.cache(lambda: mean_loglik(theta))
    for j, (name, is_wanted) in enumerate(zip(free, wanted)):
        if is_wanted and is_real(space, name):
            row, guess = space.names.index(name), None if near is None else near[j]
            found[j] = _unit(mean_loglik, theta, at_theta(), row, n_bisections, guess)
    return found


def is_real(space: ParameterSpace, name: str) -> bool:
    """Tell whether a parameter has no bound, so that its unit must be measured."""
    return bool(np.isinf([space.domains[name].lower, space.domains[name].upper]).all())


def _unit(
    mean_loglik: Callable[[Array], float],
    theta: Array,
    centre: float,
    i: int,
    n_bisections: int,
    guess: float | None,
) -> float:
    fallback, n_rungs = abs(float(theta[i])) or 1.0, 2**n_bisections

    def size(rung: int) -> float:
        return float(fallback * 10.0 ** (_DECADES * (2.0 * rung / n_rungs - 1.0)))

    def is_large(rung: int) -> bool:
        change = size(rung) * (np.arange(len(theta)) == i)
        ends = mean_loglik(theta + change), mean_loglik(theta - change)
        # Either end may fall, so that a likelihood that is not concave here is measured too.
        return not (abs(sum(ends) - 2.0 * centre) < 1.0 and min(ends) > centre - 10.0)

    if not np.isfinite(centre):
        return fallback
    # Bisect a ladder of sizes. From a guess, go out in strides that double until it is bracketed.
    low, high, rung, stride = 0, n_rungs, n_rungs // 2, n_rungs
    if guess is not None:
        rung, stride = round((math.log10(guess / fallback) / _DECADES + 1.0) * n_rungs / 2.0), 1
    while high - low > 1:
        rung = min(max(rung, low + 1), high - 1)
        low, high = (low, rung) if is_large(rung) else (rung, high)
        rung, stride = min(max((low + high) // 2, rung - stride), rung + stride), 2 * stride
    return size(low) if high < n_rungs or is_large(high) else fallback
