"""Let a covariate be missing where the model does not use it, and refuse it where it does.

A model's matrices show what it uses. Any other model is tried on the row in question: a covariate
is unused if the function never touches it, or gives the same numbers whatever stands in its place.
A number then fills the hole, so that no kernel meets NaN, not even to multiply it by zero.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from thetastream._types import Array, Flags, Params
from thetastream.data.batch import Batch, Cursor, clock
from thetastream.errors import DataError
from thetastream.models import matrices
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import FAILURES, outputs
from thetastream.models.protocols import Filterable, IsLinearGaussian, Step, function, has, varies
from thetastream.models.varying import uses_of_covariates

if TYPE_CHECKING:
    from thetastream.models.base import Model

_FILLER = 1.0
_RIVALS = (0.0, 1e3, -1e3)
_PARTICLES = 64


class Use(NamedTuple):
    """What a method does with the rows, as far as that decides which covariates it needs."""

    known: Mapping[str, float] = {}  # the parameters that will not change
    offset: int = 0  # how many rows of the series came before the first of these
    burns_in: bool = False  # transitions lead up to the first row
    starts_anywhere: bool = False  # any row may get the initial law
    draws: bool = False  # observations are drawn, and not weighed
    last_time: float = np.nan  # of the row before the first of these, if ``offset`` counts one


class _Untouchable:
    """Stands for a value that must not be read."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("the value was read")

    __bool__ = __eq__ = __ne__ = __array__ = __hash__ = _refuse


def filled(model: "Model", batch: Batch, cursor: Cursor, use: Use) -> Array:
    """Return the covariates of the rows after ``cursor``, with a number for each unused NaN."""
    missing = np.isnan(batch.covariates)
    if not missing.any():
        return batch.covariates
    batch = batch._replace(covariates=np.where(missing, _FILLER, batch.covariates))
    p, first = _typical_parameters(model, use.known), cursor.n_rows
    t = use.offset + first + np.arange(batch.size)
    starts, moves = (t == 0) | use.starts_anywhere, (t > 0) | use.burns_in
    seen = ~np.isnan(batch.y).reshape(batch.size, -1) | use.draws
    is_varying = has(model, IsLinearGaussian) and varies(model)
    if not is_varying and (system := _matrices_for(model, p, batch, use.draws)):
        uses = _uses_of_matrices(system, missing, moves, seen)
    else:
        previous = first - 1.0 if first and batch.times is None else cursor.last_time
        table = clock(batch.times, t[0], batch.size, previous, model.uneven_times)
        table[t == 0, 1] = 1.0
        stages = {"initial": starts, "transition": moves, "observation": seen.any(axis=1)}
        uses = _uses_of_functions(model, p, batch, missing, t, table, stages, use.draws)
        if is_varying:
            steps = Step._make([t, table[:, 1], batch.covariates, table[:, 0]])
            uses = uses_of_covariates(model, p, steps, missing, seen, _RIVALS)
    for row, column, user in uses:
        name = repr(batch.covariate_columns[column]) if batch.covariate_columns else column
        raise DataError(
            f"The covariate at position {first + row} is missing, in column {name}, and "
            f"{type(model).__name__} uses it there, in its {user}. Fill it in"
            + (", or make that observation NaN." if "obs" in user and not use.draws else ".")
        )
    return batch.covariates


def _typical_parameters(model: "Model", known: Mapping[str, float]) -> Params:
    """Return values at which no free coefficient is zero, and no two cancel."""
    space = ParameterSpace(model)
    values = space.mapping(space.at(0.6 / np.sqrt(np.arange(len(space.names)) + 2.0)))
    return space.named(space.row({**values, **known}))


def _matrices_for(model: "Model", p: Params, batch: Batch, draws: bool) -> matrices.Matrices | None:
    """Return the model's matrices, if it has any that take these covariates and observations."""
    if not has(model, IsLinearGaussian):
        return None
    with np.errstate(all="ignore"):
        system: matrices.Matrices = function(model, "matrices")(p)
    _, m, k = matrices.check_shapes(system, type(model).__name__)
    return system if k == batch.covariates.shape[1] and (draws or m == batch.y[0].size) else None


def _uses_of_matrices(
    system: matrices.Matrices, missing: Flags, moves: Flags, seen: Flags
) -> Iterator[tuple[int, int, str]]:
    m, k = len(matrices.as_matrix(system.observation)), missing.shape[1]
    to_state, to_data = (
        np.zeros((m, k), bool) if part is None else matrices.as_matrix(part) != 0.0
        for part in (system.transition_input, system.observation_input)
    )
    seen = np.broadcast_to(seen, (len(seen), m))
    by_state = missing & moves[:, None] & to_state.any(axis=0)
    for row, column in np.argwhere(by_state | (missing & (seen @ to_data))):
        yield row, column, "transition_input" if by_state[row, column] else "observation_input"


def _uses_of_functions(
    model: "Model",
    p: Params,
    batch: Batch,
    missing: Flags,
    t: Any,
    table: Array,
    stages: Mapping[str, Flags],
    draws: bool,
) -> Iterator[tuple[int, int, str]]:
    if has(model, Filterable):
        observation = "sample_observation" if draws else "log_observation"
        names = ["sample_initial", "sample_transition", observation]
    else:
        names = [f"{stage}_moments" for stage in stages]
    states: list[Any] = []
    for row in map(int, np.flatnonzero(missing.any(axis=1))):
        step = Step(int(t[row]), table[row, 1], batch.covariates[row], table[row, 0])
        states = states or _trial_states(model, p, step)
        for name, applies in zip(names, stages.values()):
            trial = (model, name, batch.y[row], states, p, step)
            if applies[row] and not _ignores(*trial, missing[row]):
                columns = np.flatnonzero(missing[row])
                alone = (j for j in columns if not _ignores(*trial, np.arange(len(step.u)) == j))
                yield row, int(next(alone, columns[0])), name


def _trial_states(model: "Model", p: Params, step: Step) -> list[Any]:
    """Return sets of states from near and far, since a covariate may act on some states alone."""
    name = "sample_initial" if has(model, Filterable) else "initial_moments"
    try:
        x = outputs(model, name, np.nan, np.empty(_PARTICLES), p, step)[0]
    except FAILURES:
        return [None]
    reach = np.round(np.geomspace(1.0, 1e3, _PARTICLES)) if has(model, Filterable) else 10.0
    return [x, np.abs(x) + 1.0, np.abs(x) + reach, -np.abs(x) - reach]


def _ignores(
    model: "Model", name: str, y: Any, states: list[Any], p: Params, step: Step, missing: Flags
) -> bool:
    """Tell whether there is evidence that a function ignores the ``missing`` covariates."""

    def given(x: Any, value: Any) -> Array | None:
        u = step.u.astype(object if isinstance(value, _Untouchable) else float)
        for j in np.flatnonzero(missing):
            u[j] = value
        try:
            parts = outputs(model, name, y, x, p, step._replace(u=u))
        except FAILURES:
            return None
        return np.concatenate([np.ravel(part) for part in parts])

    if given(states[0], _Untouchable()) is not None:
        return True
    has_evidence = False
    for x in states:
        usual = given(x, _FILLER)
        if usual is not None:
            others = (given(x, value) for value in _RIVALS)
            if not all(v is not None and np.array_equal(v, usual, equal_nan=True) for v in others):
                return False
            has_evidence |= bool(np.isfinite(usual).any())
    return has_evidence
