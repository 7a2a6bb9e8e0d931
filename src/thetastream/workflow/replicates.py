"""The outcome of a simulation study, as a tidy table with bias and RMSE."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._optional import optional_import
from thetastream._types import Array
from thetastream.models.naming import Named, flattened
from thetastream.streaming.results import Result

_METHOD = """
Parameters
----------
method
    One of ``methods``. It may be left out if there is only one.
"""


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """What :func:`replicate` returns.

    Attributes
    ----------
    results : tuple
        What each run returned, in order; None for a run that failed.
    failures, tracebacks : mapping
        The error of each failed run, by its number.
    warnings : mapping
        The warnings of each run that gave any, by its number.
    truth : mapping
        The values that errors are measured from.
    """

    results: tuple[Any, ...]
    failures: Mapping[int, str]
    tracebacks: Mapping[int, str]
    warnings: Mapping[int, tuple[str, ...]]
    truth: Mapping[str, float]

    def __repr__(self) -> str:
        return self.summary()

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One record for each run, method and parameter."""
        return [
            {
                "run": run,
                "method": method,
                "parameter": name,
                "estimate": value,
                "stderr": stderr,
                "error": value - self.truth.get(name, np.nan),
            }
            for run, result in enumerate(self.results)
            for method, name, value, stderr in _entries(result, "")
        ]

    @property
    def methods(self) -> tuple[str, ...]:
        """The labels of the methods compared; ``("",)`` if each run gave one result."""
        return tuple(dict.fromkeys(row["method"] for row in self.rows))

    @documented(_METHOD)
    def estimates(self, method: str | None = None) -> dict[str, Array]:
        """Return each parameter's estimates over the runs that succeeded."""
        methods = self.methods
        if method is None and len(methods) <= 1:
            method = "".join(methods)
        elif method not in methods:
            raise ValueError(f"method must be one of {methods}, not {method!r}.")
        found: dict[str, list[float]] = {}
        for row in self.rows:
            if row["method"] == method:
                found.setdefault(row["parameter"], []).append(row["estimate"])
        return Named({name: np.array(values) for name, values in found.items()})

    @documented(_METHOD)
    def bias(self, method: str | None = None) -> dict[str, float]:
        """Return the mean error of each parameter that has a true value."""
        return Named({name: float(e.mean()) for name, e in self._errors(method).items()})

    @documented(_METHOD)
    def rmse(self, method: str | None = None) -> dict[str, float]:
        """Return the root mean squared error of each parameter that has a true value."""
        errors = self._errors(method)
        return Named({name: float(np.sqrt(np.mean(e**2))) for name, e in errors.items()})

    def to_frame(self) -> Any:
        """Return ``rows`` as a pandas DataFrame."""
        return optional_import("pandas", "examples").DataFrame(self.rows)

    def summary(self) -> str:
        """Return each estimate's mean, standard deviation, bias and RMSE as a table of text."""
        table = [["", "runs", "mean", "sd", *(["bias", "rmse"] if self.truth else [])]]
        for method in self.methods:
            errors = [self.bias(method), self.rmse(method)] if self.truth else []
            for name, values in self.estimates(method).items():
                figures = [values.mean(), values.std(ddof=1) if len(values) > 1 else np.nan]
                figures += [error.get(name, np.nan) for error in errors]
                label = f"{method} {name}".strip()
                table.append([label, str(len(values)), *(f"{figure:.4g}" for figure in figures)])
        width = max(len(row[0]) for row in table)
        lines = [row[0].ljust(width) + "".join(c.rjust(11) for c in row[1:]) for row in table]
        lines += [f"Run {run} failed: {error}" for run, error in self.failures.items()]
        if self.warnings:
            lines.append(f"{len(self.warnings)} runs gave warnings; see .warnings.")
        return "\n".join(lines)

    def _errors(self, method: str | None) -> dict[str, Array]:
        if not self.truth:
            raise ValueError("Bias and RMSE need the true values: pass truth= to replicate.")
        estimates = self.estimates(method)
        return {name: v - self.truth[name] for name, v in estimates.items() if name in self.truth}


def _entries(result: Any, method: str) -> Iterator[tuple[str, str, float, float]]:
    if isinstance(result, Result):
        stderr = flattened(getattr(result, "stderr", None) or {})
        for name, value in flattened(result.params).items():
            yield method, name, value, stderr.get(name, np.nan)
        if (loglik := getattr(result, "loglik", None)) is not None:
            yield method, "loglik", loglik, np.nan
    elif isinstance(result, numbers.Real):
        yield method, "value", float(result), np.nan
    elif isinstance(result, Mapping):
        for name, value in (flattened(result) if isinstance(result, Named) else result).items():
            if isinstance(value, numbers.Real):
                yield method, str(name), float(value), np.nan
            else:
                yield from _entries(value, f"{method} {name}".strip())
