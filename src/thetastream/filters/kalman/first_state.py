"""The first state of a whole-series filter, written as ``a + B δ + N(0, P)``.

As in ``diffuse.py``, the coefficients ``δ`` take the states that are diffuse, and those whose
variance is so wide that ``P`` could not hold it. The first kind have a flat prior, and the second a
standard normal one. Here they are estimated once, from all the rows.
"""

import functools

import numpy as np

from thetastream._types import Array, Flags
from thetastream.filters.kalman import diffuse
from thetastream.models.matrices import Matrices, as_matrix, initial_law
from thetastream.numerics.linalg import stationary_moments


class Pinning:
    """Finds the observed values that pin down diffuse states, and remembers its latest answers."""

    def __init__(self, seen: Flags) -> None:
        self._seen = seen
        self._find = functools.lru_cache(256)(self._from_bytes)

    def __call__(self, unknown: Flags, both: Array) -> diffuse.Pins:
        """Return the pins for the transition matrix stacked on the observation matrix."""
        reached = _reached(unknown, both[: len(unknown)])
        return self._find(unknown.tobytes(), (both * reached + 0.0).tobytes())

    def _from_bytes(self, flags: bytes, values: bytes) -> diffuse.Pins:
        unknown, both = np.frombuffer(flags, bool), np.frombuffer(values).reshape(-1, len(flags))
        transition, observation = both[: len(flags)], both[len(flags) :]
        # Diffuse states that move only one another, and lose no direction, are as diffuse after a
        # gap as before it. They are taken there, since the gap could all but merge their effects.
        start = int(self._seen.any(axis=1).argmax())
        if start and not _stay_diffuse(unknown, transition):
            start = 0
        pins = diffuse.pins(unknown, transition, observation, self._seen[start:])
        return pins._replace(rows=pins.rows + start, start=start)


class RowPinning(Pinning):
    """For matrices that vary, which are stacked by row. It remembers one answer."""

    _latest: tuple[Flags, Array, diffuse.Pins] | None = None

    def __call__(self, unknown: Flags, both: Array) -> diffuse.Pins:
        d, latest = len(unknown), self._latest
        both = both * _reached(unknown, np.abs(both[:, :d]).sum(axis=0))
        if latest is None or (unknown != latest[0]).any() or (both != latest[1]).any():
            pins = diffuse.pins(unknown, both[:, :d], both[:, d:], self._seen)
            self._latest = latest = unknown, both, pins
        return latest[2]


def _reached(unknown: Flags, transition: Array) -> Flags:
    """Return the states that the unknown ones can come to affect."""
    reached = unknown
    while not reached.all() and (more := transition[:, reached].any(axis=1) & ~reached).any():
        reached = reached | more
    return reached


def _stay_diffuse(unknown: Flags, transition: Array) -> bool:
    columns = transition[:, unknown]
    if columns[~unknown].any() or not np.isfinite(columns).all():
        return False
    return bool(np.abs(np.linalg.eigvals(columns[unknown])).min() > 1e-6)


class FirstState:
    """The split of a system's initial law.

    ``natural`` holds the states' natural variances, and ``both`` is what ``pinning`` takes.

    Attributes
    ----------
    mean, cov
        ``a`` and ``P``.
    effects
        The columns of ``B``, as rows: the wide states, and then the diffuse ones that are pinned.
        The latter enter at the row ``pins.start``.
    wide
        The wide states.
    unknown, pins
        Which states are diffuse, and what pins them if there are any.
    """

    def __init__(self, system: Matrices, natural: Array, pinning: Pinning, both: Array) -> None:
        self._system, self._law = system, initial_law(system)
        self.mean, self.unknown = self._law.mean[:, 0], self._law.diffuse.diagonal() > 0.0
        self.cov, self.pins = self._law.cov.copy(), None
        if self.unknown.any():
            self.cov[self.unknown] = self.cov[:, self.unknown] = 0.0
            self.cov += self._law.diffuse * natural
            self.pins = pinning(self.unknown, both)
        effects, self.wide = [], list[int]()
        for i in (self.cov.diagonal() > natural).nonzero()[0].tolist():
            if excess := diffuse.narrow(self.cov, i, natural[i], column := np.empty(len(natural))):
                effects.append(np.sqrt(excess) * column)
                self.wide.append(i)
        pinned = () if self.pins is None else self._law.diffuse[self.pins.states]
        self.effects = np.array([*effects, *pinned]).reshape(-1, len(natural))

    def gradient(self, scores: Array, information: Array, coefficients: Array) -> Matrices:
        """Return the derivatives that pass through the initial law, and zero for the others.

        ``scores`` and ``coefficients`` are the smoother's ``r`` at the first row and ``δ``. Each
        has a row for every direction in which ``δ`` is uncertain, and a last for its estimate.
        """
        for_mean, for_cov = scores[-1], 0.5 * (scores.T @ scores - information)
        if wide := self.wide:
            # That difference is all rounding error in a wide direction, but δ tells the same.
            own = coefficients[:, : len(wide)]
            for_cov[wide] = 0.5 * own.T @ scores
            for_cov[:, wide] = for_cov[wide].T
            for_cov[np.ix_(wide, wide)] = 0.5 * (own.T @ own - np.eye(len(wide)))
            axes = np.eye(len(for_mean))
            axes[wide] = self.effects[: len(wide)]
            inverse = np.linalg.inv(axes)
            for_cov = inverse @ for_cov @ inverse.T
        known = ~self.unknown
        both = known[:, None] & known
        for_mean, for_cov = for_mean * known, for_cov * both
        gradient = Matrices(0.0, 0.0, 0.0, 0.0, 0.0, initial_mean=for_mean, initial_cov=for_cov)
        if self._system.initial_cov is not None or not known.any():
            return gradient
        matrix = as_matrix(self._system.transition) * both
        is_used = self._system.initial_mean is None
        for_offset, for_noise = stationary_moments(matrix.T, for_mean[:, None] * is_used, for_cov)
        for_matrix = for_offset * self.mean + 2.0 * for_noise @ matrix @ self._law.cov
        return gradient._replace(
            transition=for_matrix * both,
            transition_cov=for_noise,
            transition_offset=for_offset[:, 0],
        )
