"""Check a prior against a model's domains, draw from it and evaluate it."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Rng
from thetastream.errors import ParameterError
from thetastream.estimators.bayes import vector_laws
from thetastream.estimators.bayes.sample import WeightedSample
from thetastream.models.domains import Interval
from thetastream.models.parameters import ParameterSpace

# Less mass than this outside a domain is rounding, or a tail that no run could ever draw from.
_NEGLIGIBLE = 1e-12


class Prior:
    """What every kind of prior has.

    Attributes
    ----------
    fixed, free
        The values that are held, and the names of the other parameters. ``fixed`` wins over a law.
    space, chart
        The model's parameters, with bounds narrowed to the prior's support, and their coordinates.
        A method that moves in these never leaves the support.
    """

    def __init__(self, space: ParameterSpace, fixed: Mapping[str, Any] | None) -> None:
        self.space = copy.copy(space)
        self.fixed = space.check(fixed, "fixed")
        self.chart, self._held = space.chart(self.fixed), space.row(self.fixed)
        self.free = self.chart.free
        self.rows = [space.names.index(name) for name in self.free]

    def complete(self, values: Array) -> Array:
        """Return all the parameters, ``(k, n)``, given the free ones, ``(f, n)``."""
        theta = np.repeat(self._held[:, None], values.shape[1], axis=1)
        theta[self.rows] = values
        return theta

    def constrained(self, z: Array) -> Array:
        """Return all the parameters at each column of coordinates."""
        return self.chart.from_unconstrained(z, self._held)

    def _check_covered(self, given: Any) -> None:
        if absent := [name for name in self.free if name not in given]:
            raise ParameterError(
                f"prior says nothing of {self.space.listing(absent)}. Add it, or hold it with "
                "fixed=."
            )


class Laws(Prior):
    """Independent frozen ``scipy.stats`` laws, of single elements or of whole vectors.

    Attributes
    ----------
    laws
        Those of the elements that lie in an interval of their own.
    """

    def __init__(
        self, space: ParameterSpace, laws: Any, fixed: Mapping[str, Any] | None, other: str = ""
    ) -> None:
        super().__init__(space, fixed)
        if not hasattr(laws, "keys"):
            raise ParameterError(
                f"prior must map names to frozen scipy.stats laws, such as "
                f"{{{space.names[0]!r}: scipy.stats.uniform(0, 1), ...}}, not {laws!r}.{other}"
            )
        given = vector_laws.by_element(space, laws)
        self._check_covered(given)
        self._joint = vector_laws.joint_laws(space, given, self._held)
        covered = {space.names[row] for law in self._joint for row in law.rows}
        self.laws = {name: given[name] for name in self.free if name not in covered}
        supports = {n: _support(n, law, space.domains[n]) for n, law in self.laws.items()}
        self.space.domains = space.domains | supports
        self.chart = self.space.chart(self.fixed)

    def draw(self, n: int, rng: Rng) -> Array:
        """Return ``n`` draws of all the parameters, ``(k, n)``, strictly inside the support."""
        theta = self.complete(np.empty((len(self.free), n)))
        for name, law in self.laws.items():
            support = self.space.domains[name]
            # A vague gamma law rounds to 0, and its inverse to infinity.
            with np.errstate(all="ignore"):
                drawn = np.clip(law.rvs(size=n, random_state=rng), support.lower, support.upper)
                z = np.clip(support.to_unconstrained(drawn), -1e150, 1e150)
            theta[self.space.names.index(name)] = support.from_unconstrained(z)
        for joint in self._joint:
            theta[joint.rows] = joint.draw(n, rng)
        return theta

    def log_density(self, theta: Array) -> Array:
        """Return the log density at each column of ``theta``, up to a constant."""
        total = np.zeros(theta.shape[1])
        with np.errstate(all="ignore"):
            for name, law in self.laws.items():
                total += law.logpdf(theta[self.space.names.index(name)])
            for joint in self._joint:
                total += joint.log_density(theta[joint.rows])
        return total


class Draws(Prior):
    """A weighted sample whose draws lie in the model's domains."""

    def __init__(
        self, space: ParameterSpace, sample: WeightedSample, fixed: Mapping[str, float] | None
    ) -> None:
        super().__init__(space, fixed)
        space.check_names(sample.draws, "prior")
        self._check_covered(sample.draws)
        self.sample = sample
        used = sample.weights > 0.0
        for name in self.free:
            values, domain = sample.draws[name], space.domains[name]
            outside = used & ~((values > domain.lower) & (values < domain.upper))
            if outside.any():
                raise ParameterError(
                    f"The prior for {name} has {outside.sum()} of {len(values)} draws outside its "
                    f"domain {domain}, such as {values[outside][0]}. Leave those draws out."
                )
        values = np.array([sample.draws[name] for name in self.free]).reshape(-1, len(used))
        self.theta = self.complete(values)
        for vector in space.coupled:
            if n_outside := (used & ~vector.holds(self.theta[vector.rows])).sum():
                raise ParameterError(
                    f"The prior for {vector.name} has {n_outside} of {len(used)} draws outside "
                    f"{vector.domain}, given the values that are fixed. Leave those draws out."
                )


def read_prior(
    space: ParameterSpace, prior: Any, fixed: Mapping[str, float] | None
) -> Laws | Draws:
    """Check laws, or draws: a ``WeightedSample``, its fields, or a mapping from names to arrays."""
    given = dict(prior) if hasattr(prior, "keys") else {}
    if isinstance(given.get("draws"), Mapping):
        prior = WeightedSample(**given)
    elif given and all(map(_holds_draws, given.values())):
        prior = WeightedSample(given)
    if isinstance(prior, WeightedSample):
        return Draws(space, prior, fixed)
    return Laws(space, prior, fixed, " A ts.filters.WeightedSample or a posterior also serves.")


def _holds_draws(value: Any) -> bool:
    return np.ndim(value) > 0 and not any(hasattr(v, "rvs") for v in np.ravel(value)[:1])


def _support(name: str, law: Any, domain: Interval) -> Interval:
    lower, upper = vector_laws.checked_support(name, law)
    with np.errstate(all="ignore"):
        outside = float(law.cdf(domain.lower) + law.sf(domain.upper))
    if not outside <= _NEGLIGIBLE:
        raise ParameterError(
            f"The prior for {name} puts {100 * outside:.3g}% of its mass outside the domain "
            f"{domain}; its support is ({lower:g}, {upper:g}). Choose a law that stays inside, "
            "such as scipy.stats.truncnorm or lognorm; uniform(a, w) covers (a, a + w)."
        )
    return Interval(max(lower, domain.lower), min(upper, domain.upper))
