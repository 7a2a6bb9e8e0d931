"""The unconstrained coordinates of the free parameters: for kernels, and for Python."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Flags
from thetastream.backend.forms import short_loops
from thetastream.models.domains import Interval
from thetastream.numerics import coupling, transforms
from thetastream.numerics.coupling import Blocks, coordinates, couple, uncouple

short_loops(__name__)

# Coupling is linear in each coordinate, or else smooth. This is the step of its differences.
_STEP = 1e-7


class Constraints(NamedTuple):
    """What a kernel needs beside the parameter vector: what may move, how far, and constants."""

    free: Flags
    lower: Array
    upper: Array
    constants: Array
    blocks: Blocks = ()


def unconstrained(theta: Array, constraints: Constraints) -> Array:
    """Return the coordinates ``z`` of one parameter vector."""
    values, z, j = theta.copy(), np.empty(len(theta)), 0
    uncouple(constraints.blocks, values)
    for i, moves in enumerate(coordinates(constraints.blocks, constraints.free)):
        if moves:
            z[j] = transforms.to_unconstrained(
                values[i], constraints.lower[i], constraints.upper[i]
            )
            j += 1
    return z[:j]


def write_constrained(z: Array, constraints: Constraints, theta: Array) -> None:
    """Write the free parameters at ``z`` into one parameter vector."""
    _write_coordinates(z, constraints, theta)
    couple(constraints.blocks, theta)


def _write_coordinates(z: Array, constraints: Constraints, theta: Array) -> None:
    j = 0
    for i, moves in enumerate(coordinates(constraints.blocks, constraints.free)):
        if moves:
            theta[i] = transforms.from_unconstrained(
                z[j], constraints.lower[i], constraints.upper[i]
            )
            j += 1


def jacobian(z: Array, constraints: Constraints, theta: Array) -> Array:
    """Return the derivatives of all the parameters in ``z``, ``(k, f)``."""
    values, slopes = theta.copy(), np.zeros((len(theta), len(z)))
    _write_coordinates(z, constraints, values)
    j = 0
    for i, moves in enumerate(coordinates(constraints.blocks, constraints.free)):
        if moves:
            lower, upper = constraints.lower[i], constraints.upper[i]
            slopes[i, j] = np.exp(transforms.log_jacobian(values[i], lower, upper))
            _spread_slope(constraints.blocks, values, i, slopes[:, j])
            j += 1
    return slopes


def _spread_slope(blocks: Blocks, values: Array, i: int, column: Array) -> None:
    """Carry the slope of coordinate ``i`` through the coupling."""
    if len(blocks) == 0:
        return
    for block in blocks:
        if block[coupling.ROLE, i]:
            step, slope = -np.copysign(_STEP * block[coupling.UPPER, i], values[i]), column[i]
            here, there = values.copy(), values.copy()
            there[i] += step
            couple(blocks, here)
            couple(blocks, there)
            for row in range(len(values)):
                column[row] = slope * (there[row] - here[row]) / step


class Chart:
    """The map between all ``k`` parameters and the ``f`` coordinates of those that are free.

    Its functions take one point, or a matrix with one in each column.

    Attributes
    ----------
    free
        The names of the parameters that are not held.
    names, rows, domains
        For each coordinate, the parameter that it stands for, its position, and its bounds.
    """

    def __init__(self, domains: Mapping[str, Interval], constraints: Constraints) -> None:
        self.constraints, self.blocks, self.all_domains = constraints, constraints.blocks, domains
        self.rows = np.flatnonzero(coordinates(self.blocks, constraints.free)).astype(np.int64)
        every = tuple(domains)
        self.free = tuple(name for name, moves in zip(every, constraints.free) if moves)
        self.names = tuple(every[i] for i in self.rows)
        self.domains = [domains[name] for name in self.names]
        alike: dict[Interval, list[int]] = {}
        for j, domain in enumerate(self.domains):
            alike.setdefault(domain, []).append(j)
        self._groups = [(domain, np.array(js), self.rows[js]) for domain, js in alike.items()]

    @property
    def is_real(self) -> Flags:
        """Which coordinates have no bound, and so the units of the data."""
        return np.array([d.lower == -np.inf and d.upper == np.inf for d in self.domains], bool)

    def reached(self, flags: Flags) -> Flags:
        """Return which of all the parameters the flagged coordinates may move."""
        found = np.zeros(len(self.all_domains), bool)
        found[self.rows] = flags
        for block in self.blocks:
            inside = block[coupling.ROLE] > coupling.HELD
            found[inside] = found[inside].any()
        return found

    def together(self, flags: Flags) -> Flags:
        """Return flags of the coordinates, with one in a coupled vector spread to all of it."""
        return self.reached(flags)[self.rows]

    def to_unconstrained(self, theta: Array) -> Array:
        """Return ``z``."""
        values, z = np.array(theta, order="C"), np.empty((len(self.rows), *theta.shape[1:]))
        uncouple(self.blocks, values)
        for domain, js, rows in self._groups:
            z[js] = domain.to_unconstrained(values[rows])
        return z

    def from_unconstrained(self, z: Array, theta: Array) -> Array:
        """Return all the parameters at ``z``, with those that are held as in ``theta``."""
        values = self._coordinates(z, theta)
        couple(self.blocks, values)
        return values

    def jacobian(self, z: Array, theta: Array) -> Array:
        """Return the derivatives of all the parameters at one point, ``(k, f)``."""
        return jacobian(z, self.constraints, theta)

    def log_jacobian(self, z: Array, theta: Array) -> Array:
        """Return what turns a log density of the parameters into one of each column of ``z``."""
        values, total = self._coordinates(z, theta), np.zeros(z.shape[1])
        for domain, _, rows in self._groups:
            total += transforms.log_jacobian(values[rows], domain.lower, domain.upper).sum(axis=0)
        return total + coupling.log_jacobian(self.blocks, values)

    def _coordinates(self, z: Array, theta: Array) -> Array:
        values = np.empty((len(theta), *z.shape[1:]))
        values.T[...] = theta.T
        for domain, js, rows in self._groups:
            values[rows] = domain.from_unconstrained(z[js])
        return values
