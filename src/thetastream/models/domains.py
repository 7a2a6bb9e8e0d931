"""The sets in which parameters live, each with its map to the real line."""

import copy
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Numeric
from thetastream.numerics import coupling, transforms


@dataclass(frozen=True, repr=False)
class Interval:
    """The open interval ``(lower, upper)``; either bound may be infinite.

    Parameters
    ----------
    lower, upper
        The bounds. A parameter can be held at a finite one, but an estimate stays inside.
    size
        The length of a vector whose elements each lie in the interval. None is a single number.

    Examples
    --------
    >>> import thetastream as ts
    >>> domain = ts.Interval(-1, 1)
    >>> 1.0 in domain, float(domain.to_unconstrained(0.0))
    (False, 0.0)
    """

    lower: float
    upper: float
    size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", float(self.lower))
        object.__setattr__(self, "upper", float(self.upper))
        if not self.lower < self.upper:
            raise ValueError(f"An interval needs lower < upper, not {self}.")
        if self.size is not None:
            object.__setattr__(self, "size", whole_number("size", self.size))

    def __contains__(self, value: Numeric) -> bool:
        if self.size is None:
            return bool(self.lower < value < self.upper)
        return np.shape(value) == (self.size,) and all(self.lower < v < self.upper for v in value)

    def __str__(self) -> str:
        return f"({self.lower:g}, {self.upper:g})"

    def __repr__(self) -> str:
        given = [str(self)[1:-1]] * (type(self) is Interval)
        given += [f"size={self.size}"] * (self.size is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _elements(self) -> list["Interval"]:
        one = copy.copy(self)
        object.__setattr__(one, "size", None)
        return [one] * (self.size or 1)

    def to_unconstrained(self, value: Numeric) -> Numeric:
        """Map values to the real line: by a logit, a logarithm or the identity.

        Parameters
        ----------
        value
            A float or an array, inside the domain.
        """
        return transforms.to_unconstrained(value, self.lower, self.upper)

    def from_unconstrained(self, z: Numeric) -> Numeric:
        """Map real numbers back, always to values strictly inside the domain.

        Parameters
        ----------
        z
            A float or an array.
        """
        return transforms.from_unconstrained(z, self.lower, self.upper)


class Real(Interval):
    """Any finite number.

    Parameters
    ----------
    size
        The length of a vector of such numbers. None is a single one.
    """

    def __init__(self, size: int | None = None) -> None:
        super().__init__(-math.inf, math.inf, size)


class Positive(Interval):
    """Any finite number above zero.

    Parameters
    ----------
    size
        The length of a vector of such numbers. None is a single one.
    """

    def __init__(self, size: int | None = None) -> None:
        super().__init__(0.0, math.inf, size)


@dataclass(frozen=True)
class Simplex:
    """A vector of positive shares that sum to one.

    Parameters
    ----------
    size
        The number of shares, at least 2.

    Examples
    --------
    >>> import thetastream as ts
    >>> [0.2, 0.3, 0.5] in ts.Simplex(3), [0.2, 0.3, 0.4] in ts.Simplex(3)
    (True, False)
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("The size of a simplex", self.size, 2))

    def __contains__(self, value: Numeric) -> bool:
        shares = np.asarray(value, dtype=np.float64)
        is_positive = shares.shape == (self.size,) and shares.min() > 0.0
        return bool(is_positive and abs(shares.sum() - 1.0) < 1e-9)

    def _elements(self) -> list[Interval]:
        return [Interval(0.0, 1.0)] * self.size


@dataclass(frozen=True)
class Stationary:
    """The coefficients ``a`` of a stable autoregression, ``x[t] = a[0] x[t-1] + a[1] x[t-2] + ...``

    Parameters
    ----------
    size
        The order.

    Examples
    --------
    >>> import thetastream as ts
    >>> [1.2, -0.5] in ts.Stationary(2), [0.7, 0.5] in ts.Stationary(2)
    (True, False)
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("The order of an autoregression", self.size))

    def __contains__(self, value: Numeric) -> bool:
        values = np.asarray(value, dtype=np.float64)
        return values.shape == (self.size,) and bool(coupling.is_stable(values))

    def _elements(self) -> list[Interval]:
        sizes = (math.comb(self.size, lag) for lag in range(1, self.size + 1))
        return [Interval(-size, size) for size in sizes]


Domain: TypeAlias = Interval | Simplex | Stationary
