"""Run a filter over each unit of a panel. The likelihood is the product of the units'."""

import copy
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from thetastream._optional import optional_import
from thetastream._types import Array, Backend, Kernel
from thetastream.backend.executable import Executable
from thetastream.backend.tables import describe
from thetastream.data.batch import Batch, Cursor
from thetastream.data.panel import Panel, in_unit, refuse_panel
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import ParameterSpace
from thetastream.numerics.seeding import seed_sequence
from thetastream.numerics.state import shapes_of
from thetastream.parallel.units import map_units
from thetastream.parallel.workers import Workers
from thetastream.streaming.algorithm import Outcome
from thetastream.streaming.checkpoint.encoding import named_arguments
from thetastream.streaming.loop import time_loop
from thetastream.streaming.memory import check_memory
from thetastream.streaming.opening import Replay
from thetastream.streaming.position import Position
from thetastream.streaming.progress import Progress
from thetastream.streaming.results import Result, with_vectors
from thetastream.streaming.units import read_units, warn_by_unit

if TYPE_CHECKING:
    from thetastream.filters.base import Filter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelResult(Result):
    """A filter's result for each unit of a panel. ``steps`` are theirs, end to end.

    Attributes
    ----------
    loglik : float
        The sum of the units' log-likelihoods.
    units : mapping
        Each unit's own result, by its label.
    """

    loglik: float
    units: Mapping[Hashable, Any]

    def __repr__(self) -> str:
        return (
            f"<{self.method} for {self.model}: loglik={self.loglik:.6g} over "
            f"{self.n_observations} observations in {len(self.units)} units>"
        )

    def plot(self) -> NoReturn:
        """Refuse, since each unit has its own states: use ``result.units[label].plot()``."""
        raise ValueError("Each unit has its own states. Plot one: result.units[label].plot().")

    def to_frame(self) -> Any:
        """Return the units' frames as one pandas DataFrame, indexed by (unit, time)."""
        pandas = optional_import("pandas", "examples")
        frames = [result.to_frame() for result in self.units.values()]
        labels = pandas.Index(list(self.units), name="unit", tupleize_cols=False)
        frame = pandas.concat(frames)
        inner = map(frame.index.get_level_values, range(frame.index.nlevels))
        outer = labels.repeat([len(part) for part in frames])
        return frame.set_axis(pandas.MultiIndex.from_arrays([outer, *inner]))

    def _remarks(self) -> list[str]:
        return [f"Log-likelihood {self.loglik:.3f}, summed over {len(self.units)} units"]


class _Case(NamedTuple):
    label: Hashable
    data: Batch
    theta: Array
    seed: np.random.SeedSequence


class _Filtered(NamedTuple):
    result: Any
    warnings: list[tuple[str, Warning]]


def run_panel(
    owner: "Filter[Any]",
    panel: Panel,
    times: Any,
    covariates: Any,
    max_rows: int | None,
    workers: Workers,
) -> PanelResult:
    """Filter each unit from its own start and seed. The owner's stream is left as it was."""
    name, template = type(owner).__name__, copy.copy(owner)
    template._space, template._position = ParameterSpace(owner.model), Position()
    template._draft = template._unit_values = None
    thetas = dict.fromkeys(panel.units, owner._theta)
    if (values := owner._unit_values) is not None:
        values.check_units(panel.units)
        for label in panel.units:
            with in_unit(label):
                thetas[label] = template._space.vector(values.of(label))

    def use(label: Hashable) -> Use:
        template._theta = thetas[label]
        return template._use()

    units = read_units(owner.model, panel, times, covariates, use)
    seeds = seed_sequence(owner.seed).spawn(len(panel))
    cases = list(map(_Case, *units, thetas.values(), seeds))
    task = functools.partial(_filter_each, template, units.size, max_rows)
    with Progress(name, len(cases), owner.progress, parts="units"):
        # One unit goes ahead. It settles the back end, and leaves the kernel in the cache.
        (ahead,) = task([cases.pop(fullest := int(units.counts.argmax()))])
        if not isinstance(ahead.result, Result):
            refuse_panel("A composite likelihood")
        if (limit := named_arguments(owner).get("max_memory")) is not None:
            kept = np.size(getattr(ahead.result, "particles", ())) * len(panel)
            check_memory(kept, limit, f"The last particles of {len(panel)} units")
        template.backend = ahead.result.backend
        found = map_units(task, cases, workers)
    found.insert(fullest, ahead)
    warn_by_unit((label, *kept) for label, one in zip(panel.units, found) for kept in one.warnings)
    results = [one.result for one in found]
    return PanelResult(
        method=name,
        model=repr(owner.model),
        params=owner.params,
        n_observations=units.size,
        backend=ahead.result.backend,
        steps=np.concatenate([result.steps for result in results]),
        loglik=math.fsum(result.loglik for result in results),
        units=dict(zip(panel.units, results)),
    )


def _filter_each(
    template: "Filter[Any]", n_rows: int, max_rows: int | None, cases: Sequence[_Case]
) -> list[_Filtered]:
    """Filter some units. ``backend="auto"`` decides on the ``n_rows`` of the whole panel."""
    unit, loops, found = copy.copy(template), dict[Any, Executable](), []

    def shared_loop(advance: Kernel, examples: Any, backend: Backend, *rest: Any) -> Executable:
        key = shapes_of(examples[0]), describe(examples[2])
        if key not in loops:
            loops[key] = time_loop(advance, examples, backend, *rest)
        return loops[key]

    vars(unit)["_time_loop"] = shared_loop
    with Progress("units", len(cases), False) as bar:
        for label, data, unit._theta, seed in cases:
            with in_unit(label):
                run = Replay(unit, (), seed, n_rows, max_rows).final(data)
                outcome = Outcome(run.state, *run.trace.table(), Cursor().after(data), run.backend)
                result = with_vectors(unit._result(outcome), unit._space)
            found.append(_Filtered(result, list(unit._warnings(run.state))))
            bar.advance()
    return found
