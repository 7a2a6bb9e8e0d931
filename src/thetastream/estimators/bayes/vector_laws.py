"""The priors of vector parameters: a law for each element, or one for the whole."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thetastream._types import Array, Flags, Indices, Rng
from thetastream.errors import ParameterError
from thetastream.models.domains import Interval, Simplex, Stationary
from thetastream.models.parameters import ParameterSpace
from thetastream.models.vectors import Coupled

# A law of an autoregression must have at least this much of its mass on stable coefficients.
_LEAST_STABLE, _BATCH = 1e-3, 20_000


class Joint(NamedTuple):
    """The law of a vector's free elements, given the held ones. Each column is a point."""

    rows: Indices
    draw: Callable[[int, Rng], Array]
    log_density: Callable[[Array], Array]  # up to a constant


def by_element(space: ParameterSpace, laws: Mapping[str, Any]) -> dict[str, Any]:
    """Return the law that covers each element. One with arrays as its parameters is split."""
    given = dict(laws)
    for name in given.keys() & (space.elements.keys() - space.domains.keys()):
        law = given[name]
        if hasattr(law, "dist") and (shape := np.broadcast(0, *law.args, *law.kwds.values()).shape):
            given[name] = [
                law.dist(
                    *(np.broadcast_to(a, shape)[i] for a in law.args),
                    **{key: np.broadcast_to(a, shape)[i] for key, a in law.kwds.items()},
                )
                for i in range(shape[0])
            ]
    return space.by_element(given, "prior", may_share=True)


def joint_laws(space: ParameterSpace, laws: Mapping[str, Any], held: Array) -> list[Joint]:
    """Return the laws that span several elements. ``held`` is NaN for each that is free."""
    found = []
    for name, domain in space.declared.items():
        rows = np.array([space.names.index(element) for element in space.elements[name]])
        free = np.isnan(held[rows])
        own = [laws[space.names[row]] for row in rows[free]]
        if not own or domain.size is None:
            continue
        is_normal = all(law is own[0] and hasattr(law, "cov_object") for law in own)
        is_real = isinstance(domain, Interval) and np.isinf([domain.lower, domain.upper]).all()
        if isinstance(domain, Simplex):
            law: Any = _Dirichlet(name, own, held[rows])
        elif is_normal and (is_real or isinstance(domain, Stationary)):
            law = _Normal(name, own[0], held[rows])
        elif isinstance(domain, Stationary):
            law = _Independent([space.names[row] for row in rows[free]], own)
        else:
            continue
        if isinstance(domain, Stationary):
            law = _Stable(Coupled(name, domain, 0), law, held[rows])
        found.append(Joint(rows[free], law.draw, law.log_density))
    return found


def checked_support(name: str, law: Any) -> tuple[float, float]:
    """Return the support of one element's law, and refuse what is no such law."""
    if not hasattr(getattr(law, "dist", None), "logpdf"):
        hint = "To hold it at a value, use fixed=."
        if hasattr(law, "cov_object"):
            hint = "A multivariate normal law serves all of a Real or Stationary vector."
        elif hasattr(law, "freeze"):
            hint = "Freeze it by calling it with its parameters."
        raise ParameterError(
            f"The prior for {name} must be a frozen, continuous scipy.stats law, such as "
            f"scipy.stats.uniform(0, 1), not {law!r}. {hint}"
        )
    with np.errstate(all="ignore"):
        lower, upper = law.support()
        if np.ndim(lower) or not lower < upper:
            raise ParameterError(
                f"The prior for {name}, scipy.stats.{law.dist.name}, has invalid parameters: "
                f"{law.args}, {law.kwds}. They must be single numbers, and a scale positive."
            )
    return float(lower), float(upper)


class _Dirichlet:
    def __init__(self, name: str, laws: list[Any], held: Array) -> None:
        alpha = np.asarray(getattr(laws[0], "alpha", 0.0), float)
        if alpha.shape != held.shape or any(law is not laws[0] for law in laws):
            raise ParameterError(
                f"The prior for {name} must be one Dirichlet law of all its {len(held)} shares, "
                f"such as scipy.stats.dirichlet({[1] * len(held)}), which is uniform."
            )
        self.alpha, self.total = alpha[np.isnan(held)], 1.0 - np.nansum(held)

    def draw(self, n: int, rng: Rng) -> Array:
        shares: Array = np.clip(rng.dirichlet(self.alpha, n).T, 1e-300, 1.0 - 2.0**-52)
        return np.asarray(self.total * shares)

    def log_density(self, values: Array) -> Array:
        return np.asarray((self.alpha - 1.0) @ np.log(values))


class _Normal:
    def __init__(self, name: str, law: Any, held: Array) -> None:
        if law.mean.shape != held.shape:
            raise ParameterError(
                f"The prior for {name} has {len(law.mean)} components, but {name} has {len(held)}."
            )
        free = np.isnan(held)
        precision = np.linalg.inv(law.cov)
        own, across = precision[np.ix_(free, free)], precision[np.ix_(free, ~free)]
        shift = np.linalg.solve(own, across @ (held - law.mean)[~free])
        self.mean, self.root = (law.mean[free] - shift)[:, None], np.linalg.cholesky(own).T

    def draw(self, n: int, rng: Rng) -> Array:
        noise = rng.standard_normal((len(self.mean), n))
        return np.asarray(self.mean + np.linalg.solve(self.root, noise))

    def log_density(self, values: Array) -> Array:
        return np.asarray(-0.5 * ((self.root @ (values - self.mean)) ** 2).sum(axis=0))


class _Independent:
    def __init__(self, names: list[str], laws: list[Any]) -> None:
        for name, law in zip(names, laws):
            checked_support(name, law)
        self.laws = laws

    def draw(self, n: int, rng: Rng) -> Array:
        return np.array([law.rvs(size=n, random_state=rng) for law in self.laws])

    def log_density(self, values: Array) -> Array:
        return np.asarray(sum(law.logpdf(row) for law, row in zip(self.laws, values)))


class _Stable:
    """A law of coefficients, cut down to those of a stable autoregression."""

    def __init__(self, vector: Coupled, law: _Normal | _Independent, held: Array) -> None:
        self.vector, self.law, self.held, self.log_density = vector, law, held, law.log_density
        share = self._is_stable(law.draw(_BATCH, np.random.default_rng(0))).mean()
        if share < _LEAST_STABLE:
            raise ParameterError(
                f"The prior for {vector.name} is cut down to stable autoregressions, but has less "
                f"than {_LEAST_STABLE:.1%} of its mass on them. Narrow it, most at the long lags."
            )

    def draw(self, n: int, rng: Rng) -> Array:
        kept: list[Array] = []
        while sum(part.shape[1] for part in kept) < n:
            values = self.law.draw(max(n, 1000), rng)
            kept.append(values[:, self._is_stable(values)])
        return np.hstack(kept)[:, :n]

    def _is_stable(self, values: Array) -> Flags:
        whole = np.repeat(self.held[:, None], values.shape[1], axis=1)
        whole[np.isnan(self.held)] = values
        return self.vector.holds(whole)
