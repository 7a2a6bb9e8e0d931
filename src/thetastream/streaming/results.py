"""The base of every result: immutable, and labelled like the data."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np

from thetastream import plots
from thetastream._optional import optional_import
from thetastream._types import Array, Backend, Indices
from thetastream.models.naming import Named, flattened
from thetastream.models.parameters import ParameterSpace
from thetastream.models.state_names import named_columns, numbered_columns
from thetastream.streaming.display import html_table, text_table

V = TypeVar("V")


class ReadOnly(Named[V]):
    """A dict that cannot be changed. ``dict(mapping)`` gives one that can."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A result cannot be changed. Copy the mapping with dict(...) first.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _freeze, (dict(self),)


def _freeze(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, Mapping):
        return ReadOnly({name: _freeze(item) for name, item in value.items()})
    return value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every filter and estimator reports.

    Attributes
    ----------
    method, model : str
        What was run, and on which model.
    params : mapping
        The parameter values: given to a filter, or found by an estimator. A vector has an array.
    n_observations : int
        The length of the data, missing values included.
    backend : str
        ``"numpy"`` or ``"numba"``: what ran.
    steps : ndarray
        The position of each row of the result's arrays; they are thinned on a long stream.
    index : pandas.Index or None
        The data's labels for those rows.
    state_names : tuple of str
        The model's names for the state's components. It is empty for a fit that holds no states.
    """

    method: str
    model: str
    params: Mapping[str, Any]
    n_observations: int
    backend: Backend
    steps: Indices
    index: Any = None
    state_names: tuple[str, ...] = ()

    # What ``steps`` count.
    step_name: ClassVar[str] = "observation"
    # The result is the plot's first argument, so the method has the plot's signature and help.
    plot: ClassVar[Callable[..., Any]] = plots.trace

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _freeze(getattr(self, field.name)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _freeze(value) for name, value in state.items()})

    def __repr__(self) -> str:
        return f"<{self._caption()}>"

    def _repr_html_(self) -> str:
        return html_table(self._caption(), self._rows(), self._remarks())

    def summary(self) -> str:
        """Return the main figures, and any reasons for caution, as text."""
        return text_table(self._caption(), self._rows(), self._remarks())

    def _caption(self) -> str:
        return f"{self.method} for {self.model}, {self.n_observations} observations, {self.backend}"

    def _rows(self) -> list[list[str]]:
        """Return the table of the summary, headings first."""
        values = flattened(self.params)
        return [["parameter", "value"], *([name, f"{v:.6g}"] for name, v in values.items())]

    def _remarks(self) -> list[str]:
        """Return the paragraphs below that table."""
        return []

    def to_frame(self) -> Any:
        """Return the rows as a pandas DataFrame, indexed by the data's labels if it had any."""
        pandas = optional_import("pandas", "examples")
        index = pandas.Index(self.steps, name="step") if self.index is None else self.index
        columns: dict[str, Array] = {}
        for name, values in self._columns().items():
            columns |= numbered_columns(name, values)
        return pandas.DataFrame(columns, index=index)

    def _columns(self) -> Mapping[str, Any]:
        """Return the arrays that have one row for each of ``steps``."""
        return {}

    def _state_columns(self, **moments: Array) -> dict[str, Array]:
        """Return arrays of the state for ``_columns``, split by its names if it has them."""
        if not self.state_names:
            return moments
        columns: dict[str, Array] = {}
        for label, values in moments.items():
            names = [f"{label}_{name}" for name in self.state_names]
            columns |= named_columns(names, values, self.params)
        return columns


_POINTS = (
    "params", "stderr", "robust_stderr", "last", "last_iterate", "proxy_params",
    "simulated_proxy_params",
)  # fmt: skip


def with_vectors(result: V, space: ParameterSpace) -> V:
    """Gather the elements of each vector parameter, in the fields that have one number for each."""
    if not space.has_vectors or not isinstance(result, Result):
        return result
    given = {name: getattr(result, name, None) for name in _POINTS}
    fields: dict[str, Any] = {n: space.group(v) for n, v in given.items() if v is not None}
    if hasattr(result, "dependent"):
        chart = space.chart(result.fixed, space.row(flattened(result.params)))  # type: ignore[attr-defined]
        fields["dependent"] = tuple(name for name in chart.free if name not in chart.names)
    return dataclasses.replace(result, **fields)  # type: ignore[type-var]
