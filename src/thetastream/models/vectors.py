"""The rules of a ``Simplex`` or ``Stationary`` parameter, when some of its elements are held."""

import functools

import numpy as np

from thetastream._types import Array, Flags
from thetastream.errors import ParameterError
from thetastream.models.domains import Simplex, Stationary
from thetastream.numerics import coupling

# Published shares have about three figures. A sum that is further from 1 is a mistake.
_ROUNDED, _EXACT = 2e-3, 1e-12


class Coupled:
    """One such parameter. Its methods take its own elements, and flags of those that are held."""

    def __init__(self, name: str, domain: Simplex | Stationary, first: int) -> None:
        self.name, self.domain, self.rows = name, domain, slice(first, first + domain.size)
        self.is_simplex = isinstance(domain, Simplex)

    def holds(self, points: Array) -> Flags:
        """Tell which columns meet the vector's constraint."""
        if self.is_simplex:
            return np.asarray(np.abs(points.sum(axis=0) - 1.0) < 1e-6)
        return np.asarray(coupling.is_stable(points))

    def checked(self, values: Array, what: str) -> Array:
        """Refuse a whole vector that is outside the domain. Rounded shares are scaled to one."""
        shown = f"{what} has {self.name} = {values.tolist()}"
        if not self.is_simplex:
            if values not in self.domain:
                raise ParameterError(
                    f"{shown}, but that autoregression is not stable: it has a root of modulus "
                    f"{_radius(values):.6g}, and {self.domain} needs them all below 1."
                )
            return values
        total = values.sum()
        if abs(total - 1.0) > _ROUNDED:
            raise ParameterError(
                f"{shown}, which sums to {total:.6g}, but the shares of {self.domain} sum to 1."
            )
        return values if abs(total - 1.0) <= _EXACT else values / total

    def completed(self, values: Array, what: str) -> Array:
        """Fill in the NaN elements of a partly held vector, if the others decide them."""
        held = ~np.isnan(values)
        if not self.is_simplex:
            self.anchor(values, held)
            return values
        left = 1.0 - values[held].sum()
        if left < -_EXACT:
            raise ParameterError(f"{what} has shares of {self.name} that sum to more than 1.")
        if left <= _EXACT or (~held).sum() == 1:
            return np.where(held, values, left if left > _EXACT else 0.0)
        return values

    def fitted(self, values: Array, held: Flags) -> Array:
        """Return a start whose other elements have made way for those that are held."""
        if self.is_simplex:
            factor = (1.0 - values[held].sum()) / values[~held].sum()
            return (
                values if abs(factor - 1.0) <= _EXACT else np.where(held, values, values * factor)
            )
        anchor = self.anchor(values, held)
        while values not in self.domain:
            values = np.where(held, values, 0.5 * (values + anchor))
        return values

    def anchor(self, values: Array, held: Flags) -> Array:
        """Return stable coefficients that have the held values."""
        found = _anchor(tuple(np.where(held, values, np.inf).tolist()))
        if found not in self.domain:
            given = ", ".join(f"{self.name}[{i}] = {values[i]:g}" for i in np.flatnonzero(held))
            raise ParameterError(f"No stable autoregression was found with {given}.")
        return found

    def block(self, values: Array, held: Flags, k: int) -> Array | None:
        """Return the vector's block (``numerics/coupling.py``), or None if it cannot move."""
        if (~held).sum() <= self.is_simplex:
            return None
        block, role, first = np.zeros((4, k)), coupling.SHARE, int(held.argmax())
        own = block[:, self.rows]
        if not self.is_simplex:
            # The last coefficient that is not zero is a partial autocorrelation itself.
            is_tail = held[first:].all() and not values[first + 1 :].any()
            role = coupling.PARTIAL if is_tail or not held.any() else coupling.COEFFICIENT
            own[coupling.ANCHOR] = self.anchor(values, held)
        own[coupling.ROLE] = np.where(held, coupling.HELD, role)
        own[[coupling.LOWER, coupling.UPPER]] = np.transpose(
            [(d.lower, d.upper) for d in self.domain._elements()]
        )
        return block


def _radius(coefficients: Array) -> float:
    return float(np.abs(np.roots([1.0, *-coefficients])).max(initial=0.0))


@functools.lru_cache(maxsize=256)
def _anchor(given: tuple[float, ...]) -> Array:
    """Search for stable coefficients. Those that are free to choose are given as infinite."""
    free, domain = np.isinf(given), Stationary(len(given))
    values: Array = np.where(free, 0.0, given)
    if values in domain or not free.any():
        return values
    from scipy.optimize import minimize

    def radius(chosen: Array) -> float:
        values[free] = chosen
        return _radius(values)

    # The largest coefficients belong to polynomials whose roots all lie at the two ends.
    for n_negative in range(len(given) + 1):
        start = -np.poly(np.where(np.arange(len(given)) < n_negative, -0.7, 0.7))[1:]
        if radius(minimize(radius, start[free], method="Nelder-Mead").x) < 1.0:
            break
    return values
