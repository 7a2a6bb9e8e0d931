"""The result that estimators return."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import ndtri

from thetastream._docstrings import documented
from thetastream._options import real_number
from thetastream._types import Array
from thetastream.models.domains import Interval
from thetastream.models.naming import Named, flattened
from thetastream.models.parameters import format_values
from thetastream.numerics.transforms import log_jacobian
from thetastream.streaming.results import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """Estimated parameters, how far to trust them, and how the estimator got there.

    Attributes
    ----------
    trace : mapping
        Each parameter's estimate at every one of ``steps``.
    stderr : mapping or None
        The free parameters' standard errors; None if the method has no valid ones. A parameter
        that is unidentified or on the boundary has NaN, as has a held element of a vector.
    loglik : float or None
        The log-likelihood at ``params``; None if the method does not evaluate it.
    loglik_stderr : float or None
        Its Monte Carlo standard error; None if it has no such error.
    mean, var : ndarray or None
        The filtered state at every one of ``steps``, ``(T,)`` or ``(T, d)``, from the estimator's
        own filter. None unless the method is online and runs one.
    predictive_loglik : float or None
        That filter's sum of ``log p(y[t] | y[:t])``, each term at the parameters that it held
        before ``y[t]``. It compares models on the same data, and needs no penalty for their size.
    converged : bool or None
        True if the score shows this to be a maximum of the likelihood, False if there is evidence
        that it is not, and None if the method cannot tell. ``verdict`` says it in words.
    fixed, boundary, unidentified, drifting : tuple of str
        The parameters that were held, that ended at the edge of their domain, that the data do not
        determine, and that were still moving.
    dependent : tuple of str
        The last free share of each simplex, which follows from the others.
    domains : mapping
        The bounds of each parameter, or of each element of a vector.
    choice : str
        What ``ts.fit`` chose, and why; empty if an estimator was called directly.
    notes : tuple of str
        Reasons for caution. Each was also issued as a warning.
    """

    trace: Mapping[str, Array]
    stderr: Mapping[str, Any] | None = None
    loglik: float | None = None
    loglik_stderr: float | None = None
    mean: Array | None = None
    var: Array | None = None
    predictive_loglik: float | None = None
    converged: bool | None = None
    fixed: tuple[str, ...] = ()
    boundary: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    drifting: tuple[str, ...] = ()
    dependent: tuple[str, ...] = ()
    domains: Mapping[str, Interval] = field(default_factory=dict)
    choice: str = ""
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<{self.method} for {self.model}: {format_values(self.params)} "
            f"from {self.n_observations} observations>"
        )

    @property
    def aic(self) -> float | None:
        """``2 k - 2 loglik`` for ``k`` free parameters; None without a log-likelihood."""
        n_free = len(flattened(self.params)) - len(self.fixed) - len(self.dependent)
        return None if self.loglik is None else 2.0 * (n_free - self.loglik)

    @property
    def verdict(self) -> str:
        """One sentence on whether the estimate has converged."""
        if len(self.fixed) == len(flattened(self.params)):
            return "Nothing was estimated: every parameter is fixed."
        opening = {
            True: "Converged",
            False: "Not converged",
            None: f"Convergence is unconfirmed, as {self.method} does not check the score",
        }[self.converged]
        caveats = [
            f"{label}: {', '.join(names)}"
            for label, names in (
                ("still drifting", self.drifting),
                ("on the boundary", self.boundary),
                ("not identified", self.unidentified),
            )
            if names
        ]
        return "; ".join([opening, *caveats]) + "."

    @documented()
    def conf_int(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Return each free parameter's confidence interval, which lies inside its domain.

        It is the normal interval on the unconstrained scale, mapped back. A parameter without a
        standard error gets NaN; ``ts.profile`` can still bound it.
        """
        quantile = float(ndtri(0.5 + 0.5 * real_number("level", level, 0.0, 1.0)))
        if self.stderr is None:
            raise ValueError(
                f"{self.method} has no valid standard errors, so it gives no intervals. Use "
                "ts.profile, or ts.fit with a model that has a transition density."
            )
        intervals, params = Named[tuple[float, float]](), flattened(self.params)
        for name, stderr in flattened(self.stderr).items():
            value, domain = params[name], self.domains[name]
            if math.isnan(stderr):
                intervals[name] = stderr, stderr
                continue
            reach = quantile * stderr / math.exp(log_jacobian(value, domain.lower, domain.upper))
            z = domain.to_unconstrained(value)
            low, high = (float(domain.from_unconstrained(end)) for end in (z - reach, z + reach))
            intervals[name] = low, high
        return intervals

    def _remarks(self) -> list[str]:
        remarks = [self.choice] if self.choice else []
        if self.loglik is not None:
            error = f" (Monte Carlo error {self.loglik_stderr:.2g})" if self.loglik_stderr else ""
            remarks.append(f"Log-likelihood {self.loglik:.3f}{error}, AIC {self.aic:.2f}")
        if self.stderr is None:
            remarks.append(f"{self.method} gives no standard errors.")
        return [*remarks, self.verdict, *self.notes]

    def _remark(self, name: str) -> str:
        """Return the one word that qualifies a parameter's estimate, if any does."""
        kinds = ("fixed", "boundary", "unidentified", "drifting")
        return next((kind for kind in kinds if name in getattr(self, kind)), "")

    def _rows(self) -> list[list[str]]:
        stderr = flattened(self.stderr or {})
        intervals = self.conf_int() if stderr else {}
        rows = [["parameter", "estimate", *(["std. error", "2.5%", "97.5%"] if stderr else []), ""]]
        for name, value in flattened(self.params).items():
            cells = [f"{value:.6g}", *[""] * 3 * bool(stderr)]
            if stderr.get(name, math.nan) > 0.0:
                # Enough digits to show the first three of the standard error.
                digits = 3 + max(0, math.ceil(math.log10(abs(value) / stderr[name] + 1e-300)))
                cells = [f"{number:#.{min(digits, 15)}g}" for number in (value, *intervals[name])]
                cells.insert(1, f"{stderr[name]:#.3g}")
            rows.append([name, *cells, self._remark(name)])
        return rows

    def _columns(self) -> Mapping[str, Any]:
        if self.state_names and self.mean is not None and self.var is not None:
            return {**self.trace, **self._state_columns(state_mean=self.mean, state_var=self.var)}
        return self.trace
