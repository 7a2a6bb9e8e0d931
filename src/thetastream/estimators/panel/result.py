"""The estimates of a panel."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream import plots
from thetastream._docstrings import documented
from thetastream._types import Array, Indices
from thetastream.data.panel import listed
from thetastream.estimators.iterated.result import IteratedEstimate
from thetastream.estimators.result import Estimate
from thetastream.models.naming import Named
from thetastream.models.parameters import format_values
from thetastream.models.unit_values import unit_name
from thetastream.plots.parameters import Names, Truth


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelEstimate(Estimate):
    """An estimate in which a specific parameter has a value for each unit, as ``"rho[Hull]"``.

    Attributes
    ----------
    units : tuple
        The units' labels.
    specific : tuple of str
        The parameters that differ between them.
    unit_loglik : mapping or None
        Each unit's part of ``loglik``, by its label.
    """

    units: tuple[Hashable, ...]
    specific: tuple[str, ...]
    unit_loglik: Mapping[Hashable, float] | None = None

    def __repr__(self) -> str:
        own = [f"{name} by unit" for name in self.specific]
        values = ", ".join(filter(None, [format_values(self._shared(self.params)), *own]))
        return (
            f"<{self.method} for {self.model}: {values} from {self.n_observations} observations "
            f"in {len(self.units)} units>"
        )

    def params_of(self, unit: Hashable) -> dict[str, Any]:
        """Return one unit's parameters under the model's own names, as ``ts.smooth`` takes them.

        Parameters
        ----------
        unit
            Its label.
        """
        if unit not in self.units:
            raise KeyError(f"There is no unit {unit!r}. The units are {listed(self.units)}.")
        label = self.units[self.units.index(unit)]
        own = {name: self.params[unit_name(name, label)] for name in self.specific}
        return Named(self._shared(self.params) | own)

    def _shared(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {n: v for n, v in values.items() if n.partition("[")[0] not in self.specific}

    def _caption(self) -> str:
        return f"{super()._caption()}, {len(self.units)} units"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectPanelEstimate(PanelEstimate):
    """A maximum with standard errors. ``trace`` has the shared parameters at the search's steps.

    Attributes
    ----------
    robust_stderr : mapping or None
        Sandwich standard errors, which allow for noise with other tails than the model's. None
        with particles.
    engine : str
        What gave the score: ``"kalman"``, ``"grid"`` or ``"particles"``.
    """

    robust_stderr: Mapping[str, Any] | None
    engine: str
    # For each unit, the places of the shared free parameters and its own, and their covariance.
    _blocks: tuple[tuple[Indices, Indices, Array], ...] = dataclasses.field(repr=False)

    step_name = "iteration"

    @documented(plots.trace)
    def plot(
        self, names: Names = None, *, truth: Truth = None, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Plot the shared parameters along the search, with their intervals."""
        if not self.trace:
            raise ValueError("The units share no parameter, so there is no search to plot.")
        return plots.trace(self, names, truth=truth, level=level, ax=ax)

    @functools.cached_property
    def cov(self) -> Array:
        """The covariance of all the free parameters, in the order of ``stderr``.

        It is built when it is first read, as its size is the square of the number of units. Two
        units' estimates are related only through the shared ones.
        """
        shared, _, first = self._blocks[0]
        s = len(shared)
        size = s + sum(len(own) for _, own, _ in self._blocks)
        across = np.zeros((size, s))
        across[shared] = first[:s, :s]
        for _, own, block in self._blocks:
            across[own] = block[s:, :s]
        sd = np.sqrt(np.nan_to_num(np.diag(first)[:s]))
        across = np.nan_to_num(across) / np.where(sd > 0.0, sd, 1.0)
        correlation = across[shared] / np.where(sd > 0.0, sd, 1.0)[:, None]
        cov: Array = across @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ across.T
        for _, own, block in self._blocks:
            places = np.concatenate([shared, own])
            cov[np.ix_(places, places)] = block
        lost = np.isnan(np.diag(cov))
        cov[lost, :] = cov[:, lost] = np.nan
        cov.flags.writeable = False
        return cov


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IteratedPanelEstimate(PanelEstimate, IteratedEstimate):
    """An estimate by panel iterated filtering.

    Attributes
    ----------
    perturbation : ndarray
        The standard deviation of each coordinate's step in the first pass, in the order of
        ``trace``.
    """

    @documented(plots.convergence)
    def plot(self, names: Names = None, *, truth: Truth = None, ax: Any = None) -> Any:
        """Plot the passes: the perturbed log-likelihood, then by default the shared parameters."""
        names = list(self._shared(self.trace)) or list(self.trace)[:4] if names is None else names
        return plots.convergence(self, names, truth=truth, ax=ax)
