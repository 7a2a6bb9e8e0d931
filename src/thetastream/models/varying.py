"""A linear-Gaussian model's equations at a step, whether or not its matrices vary.

Kernels get them from ``equations_of``, and the first state's law from ``first_system_of``. Matrices
that vary can go wrong at any row, so a kernel asks ``fault_in`` before it uses them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thetastream._types import Array, Flags, Kernel, Numeric, Params
from thetastream.backend.forms import loop_form, short_loops
from thetastream.errors import ModelError
from thetastream.models import matrices
from thetastream.models.matrices import Equation, Matrices, as_matrix
from thetastream.models.probing import FAILURES
from thetastream.models.protocols import function, varies
from thetastream.models.step import Step, arriving, departing
from thetastream.numerics.arrays import assign, is_missing, length
from thetastream.numerics.linalg import add_outer, square_root

short_loops(__name__)

# What can be wrong with an equation. These are failure codes too, and clear of any method's own.
MISSHAPEN, NOT_FINITE, NO_COVARIANCE = 21, 22, 23
_OF_OBSERVATION = 3  # is added to the code
# A stationary law is found over a time in which some state moves by at least this share.
_LEAST_MOVE, _GROWTH, _LONGEST = 1e-3, 10.0, 1e24
_ROUNDING = 1e-9  # of the largest stationary variance, with room for states in other units
_TRANSITION, _OBSERVATION, _START = (
    [name for name in Matrices._fields if name.startswith(prefix)]
    for prefix in ("transition", "observation", ("initial", "diffuse"))
)


def system_of(model: Any) -> Kernel:
    """Return ``system(p, step) -> Matrices``, for a step with one row of covariates."""
    if varies(model):
        own: Kernel = model.matrices
        return own
    fixed = function(model, "matrices")

    def system(p: Params, step: Step) -> Matrices:
        found: Matrices = fixed(p)
        return found

    return system


def first_system_of(model: Any) -> Kernel:
    """Return the kernel ``(p, step) -> Matrices`` whose ``initial_law`` is the first state's.

    With uneven times the first ``dt`` is 0, over which every law is stationary. So a stationary
    start is found over a longer time. ``first_matrices`` checks that its length does not matter.
    """
    system = system_of(model)
    if not varies(model):
        return system

    def first_system(p: Params, step: Step) -> Matrices:
        now = arriving(step)
        found: Matrices = system(p, now)
        states = matrices.stationary_states(found)
        if now.dt == 0.0 and states.sum() > 0.0:
            found = system(p, Step(now.t, _settling_time(system, p, now, states), now.u, now.time))
        return found

    return first_system


def _settling_time(system: Kernel, p: Params, step: Step, states: Array) -> float:
    dt = 1.0
    while dt < _LONGEST:
        matrix = as_matrix(system(p, Step(step.t, dt, step.u, step.time)).transition)
        for i in range(min(len(states), min(matrix.shape))):
            if states[i] and not abs(matrix[i, i] - 1.0) < _LEAST_MOVE:
                return dt
        dt *= _GROWTH
    return 1.0


def equations_of(model: Any) -> Kernel:
    """Return the kernel from ``(p, step)`` to the transition into a row, and its observation.

    If the matrices vary, each equation's inputs have been added to its offset.
    """
    own = model.matrices if varies(model) else function(model, "matrices")

    def fixed(p: Params, step: Step) -> tuple[Equation, Equation]:
        system = own(p)
        return matrices.transition_equation(system), matrices.observation_equation(system)

    def varying(p: Params, step: Step) -> tuple[Equation, Equation]:
        before, now = departing(step), arriving(step)
        system = own(p, now)
        observation = _without_inputs(matrices.observation_equation(system), now.u)
        if step.u.ndim == 2:
            system = own(p, before)
        return _without_inputs(matrices.transition_equation(system), before.u), observation

    return varying if varies(model) else fixed


def _without_inputs(equation: Equation, u: Array) -> Equation:
    """Add the inputs to the offset. Inputs of a wrong shape stay, for ``fault_of`` to find."""
    rows, k = equation.input.shape
    if k == 0 or k != len(u) or rows != len(equation.offset):
        return equation
    for i in range(rows):
        equation.offset[i, 0] = matrices.shift(equation, u, i)
    return Equation(equation.matrix, equation.offset, np.zeros((rows, 0)), equation.cov)


def fault_in(transition: Equation, observation: Equation, d: int, y: Numeric, step: Step) -> int:
    """Return what is wrong with those of the varying equations that a row uses, or 0."""
    fault = fault_of(transition, d, d, 0, True) if step.t > 0 else 0
    if fault or is_missing(y):
        return fault
    fault = fault_of(observation, length(y), d, 0, False)
    return fault + _OF_OBSERVATION if fault else 0


def fault_of(equation: Equation, rows: int, d: int, k: int, is_transition: bool) -> int:
    """Return what is wrong with an equation from ``d`` states and ``k`` inputs or none, or 0.

    A transition's covariance is mended, if rounding is all that is wrong with it.
    """
    matrix, offset, inputs, cov = equation
    if (
        matrix.shape != (rows, d)
        or cov.shape != (rows, rows)
        or len(offset) != rows
        or len(inputs) != rows
        or (inputs.shape[1] != 0 and inputs.shape[1] != k)
    ):
        return MISSHAPEN
    if not np.isfinite(matrix.sum() + offset.sum() + cov.sum() + (inputs.sum() if k else 0.0)):
        return NOT_FINITE
    return 0 if _is_covariance(cov) or (is_transition and mend(matrix, cov)) else NO_COVARIANCE


def mend(matrix: Array, cov: Array) -> bool:
    """Replace a transition's covariance by a valid one within its rounding, if there is one.

    Over a very short gap, ``P - A P A'`` is small beside the rounding of ``P``.
    """
    d, error, largest = len(cov), 0.0, 0.0
    rest, valid = 0.5 * (cov + cov.T), np.zeros(cov.shape)
    for i in range(d):
        largest = max(largest, cov[i, i])
        if matrix[i, i] != 1.0:  # the ratio is about the state's stationary variance
            error = max(error, _ROUNDING * cov[i, i] / abs(1.0 - matrix[i, i]))
    error = min(error, 1e-3 * largest)
    for _ in range(d):  # Cholesky's steps, from the largest variance down
        pivot = 0
        for i in range(d):
            pivot = i if rest[i, i] > rest[pivot, pivot] else pivot
        column, variance = rest[pivot].copy(), rest[pivot, pivot]
        if not variance > 0.0:
            break
        for i in range(d):
            if column[i] * column[i] > variance * (rest[i, i] + error):
                column[i] = 0.0
        add_outer(valid, 1.0 / variance, column, column)
        add_outer(rest, -1.0 / variance, column, column)
    if not np.abs(valid - cov).max() <= error:
        return False
    assign(cov, valid)
    return True


def _is_covariance(cov: Array) -> bool:
    variances = cov.diagonal()
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return bool(variances.min() >= 0.0)
    return _is_covariance_loop(cov)


@loop_form(_is_covariance)
def _is_covariance_loop(cov: Array) -> bool:
    is_dominant = True  # which spares the factorisation
    for i in range(len(cov)):
        is_dominant = is_dominant and cov[i, i] >= 0.0
        for j in range(i):
            bound = np.sqrt(cov[i, i] * cov[j, j])
            if not abs(cov[i, j] - cov[j, i]) <= 1e-5 * bound or abs(cov[i, j]) > 1.00001 * bound:
                return False
            is_dominant = is_dominant and abs(cov[i, j]) * (len(cov) - 1) <= bound
    return is_dominant or not np.isnan(square_root(cov).sum())


def explain_fault(status: int, parameters: str) -> str | None:
    """Say why a step has failed, if its status is one that ``fault_in`` returns."""
    if not MISSHAPEN <= status <= NO_COVARIANCE + _OF_OBSERVATION:
        return None
    name = "observation" if status > NO_COVARIANCE else "transition"
    cause = (
        f"the {name}'s matrices have other shapes than at the first step",
        f"the {name}'s matrices are not finite under {parameters}",
        f"{name}_cov is not symmetric and positive semi-definite under {parameters}",
    )[(status - MISSHAPEN) % _OF_OBSERVATION]
    return f"{cause}. Check matrices(p, step) at that row's covariates and time."


def checked_step(
    model: Any, p: Params, step: Step, is_seen: bool, sizes: tuple[int, int] | None = None
) -> tuple[int, int]:
    """Refuse varying matrices that are invalid at a row, or lack the ``sizes`` that it returns.

    They are the numbers of states and of observed components.
    """
    owner, where = type(model).__name__, f" at step {step.t}"
    for own, names in (
        (departing(step), _TRANSITION * (step.t > 0)),
        (arriving(step), _OBSERVATION * is_seen),
    ):
        system = _called(model, system_of(model), p, own)
        d, m, k = matrices.check_shapes(system, owner, f"{where}, with {len(own.u)} covariates")
        if sizes not in (None, (d, m)):
            raise ModelError(
                f"{owner}'s matrices have (states, observed components) = {(d, m)}{where}, and "
                f"{sizes} at the first. Their shapes must not change."
            )
        if k not in (0, len(own.u)):
            raise ModelError(f"{owner}'s inputs take {k} covariates{where}, not {len(own.u)}.")
        with np.errstate(all="ignore"):
            if mend(as_matrix(system.transition), cov := as_matrix(system.transition_cov)):
                system = system._replace(transition_cov=cov)
        matrices.check_entries(system, owner, names, where)
    return d, m


def first_matrices(model: Any, p: Params, step: Step) -> Matrices:
    """Return checked matrices that have a varying model's shapes and its first state's law."""
    owner, now = type(model).__name__, arriving(step)
    checked_step(model, p, step, False)
    system = _called(model, first_system_of(model), p, now)
    states = matrices.stationary_states(system)
    is_stationary = bool(states.any())
    matrices.check_entries(system, owner, _START + _TRANSITION * is_stationary, " at step 0")
    with np.errstate(all="ignore"):
        if is_stationary and now.dt == 0.0:
            dt = _settling_time(model.matrices, p, now, states)
            _check_settled(owner, system, model.matrices(p, now._replace(dt=2.0 * dt)))
    matrices.check_start(system, owner)
    return without_inputs(system)


def without_inputs(system: Matrices) -> Matrices:
    """Return matrices whose equations are shaped like those that ``equations_of`` varies."""
    return system._replace(transition_input=None, observation_input=None)


def _check_settled(owner: str, *systems: Matrices) -> None:
    (mean, cov, _), (other_mean, other_cov, _) = map(matrices.initial_law, systems)
    sd = np.sqrt(cov.diagonal())[:, None]
    if not (
        (np.abs(other_cov - cov) <= 1e-6 * sd * sd.T).all()
        and (np.abs(other_mean - mean) <= 1e-6 * (sd + np.abs(mean))).all()
    ):
        raise ModelError(
            f"{owner} takes uneven times, and at these parameters its transition has no "
            "stationary law that is the same for every step.dt, so the first state has no default. "
            "Give initial_cov, or mark the non-stationary states as diffuse."
        )


def _called(model: Any, system: Kernel, p: Params, step: Step) -> Matrices:
    try:
        with np.errstate(all="ignore"):
            found: Matrices = system(p, step)
    except (IndexError, ValueError) as error:
        raise ModelError(
            f"{type(model).__name__}.matrices failed at step {step.t}, with {len(step.u)} "
            f"covariates: {error}"
        ) from error
    return found


def uses_of_covariates(
    model: Any, p: Params, steps: Any, missing: Flags, seen: Flags, rivals: tuple[float, ...]
) -> Iterator[tuple[int, int, str]]:
    """Yield the row and column of each ``missing`` covariate that is needed, and what needs it.

    The fields of ``steps`` have a row for each step, and ``seen`` flags the observed components. A
    covariate is needed by what changes when one of the ``rivals`` takes its place.
    """
    first, equations = first_system_of(model), equations_of(model)

    def parts(row: int, u: Array) -> list[Array]:
        step = Step(int(steps.t[row]), steps.dt[row], u, steps.time[row])
        try:
            with np.errstate(all="ignore"):
                transition, (matrix, offset, _, cov) = equations(p, step)
                state = transition if step.t else matrices.initial_law(first(p, step))
            own = np.broadcast_to(seen[row], len(matrix))
            observation = matrix[own], offset[own], cov[own][:, own]
        except FAILURES:  # which the run reports, unless it is a rival's doing
            return []
        return [np.concatenate(part, axis=None) for part in (state, observation)]

    for row, column in np.argwhere(missing).tolist():
        names = ("transition" if steps.t[row] else "initial law", "observation")
        usual, is_this = parts(row, steps.u[row]), np.arange(missing.shape[1]) == column
        for rival in rivals:
            other = parts(row, np.where(is_this, rival, steps.u[row]))
            for name, a, b in zip(names, usual, other):
                if not np.array_equal(a, b, equal_nan=True):
                    yield row, column, name
