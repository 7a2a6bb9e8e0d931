"""The map Λ from a flat vector of statistics to parameters, for any model with statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._types import Array, Kernel
from thetastream.backend.forms import CallableKernel, short_loops
from thetastream.errors import ModelError
from thetastream.models.base import Model
from thetastream.models.charts import Constraints, unconstrained, write_constrained
from thetastream.models.edges import edges_of, no_density
from thetastream.models.examples import attempt
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.probing import Probe
from thetastream.models.protocols import HasMaximizer, function, has, require
from thetastream.models.statistics import (
    INITIAL,
    OBSERVATION,
    TRANSITION,
    Layout,
    statistics_adder,
    statistics_view,
)
from thetastream.numerics.coupling import admit, coordinates
from thetastream.numerics.optimize import newton_maximizer

short_loops(__name__)


@dataclass(frozen=True)
class Maximizer(CallableKernel):
    """The M-step, which an averaging rule's ``kernel`` gets: ``maximize``.

    ``maximize(statistics, theta, constraints)`` returns Λ of a flat vector of statistics, as a new
    vector of all the parameters. One keeps its value in ``theta`` if it is fixed, or if Λ puts it
    outside its domain. ``constraints.free`` flags those that are not fixed.

    Parameters
    ----------
    function
        The kernel that a call runs.
    objective
        The kernel ``objective(statistics, theta, constraints)``, for the function that Λ
        maximises: Q at ``theta``, divided by the number of terms in the statistics. To use it in
        a compiled kernel that also calls ``maximize``, give it a name outside the kernel first.
    """

    objective: Kernel


def maximizer(model: Model, layout: Layout, numerical: bool = False) -> Maximizer:
    """Return the model's M-step: its closed form, unless there is none or ``numerical`` is set."""
    closed = has(model, HasMaximizer) and not numerical
    propose = (_closed_form if closed else _numerical)(model, statistics_view(layout))

    def maximize(flat: Array, theta: Array, constraints: Constraints) -> Array:
        proposed = propose(flat, theta, constraints)
        best = theta.copy()
        for i in range(len(theta)):
            if constraints.free[i] and constraints.lower[i] < proposed[i] < constraints.upper[i]:
                best[i] = proposed[i]
        admit(constraints.blocks, best, theta)
        return best

    return Maximizer(maximize, _objective(model, statistics_view(layout)))


def check_maximizer(model: Model, probe: Probe, theta: Array, with_initial: bool) -> None:
    """Try Q and Λ once, on the statistics of a few simulated particles."""
    layout, space, owner = probe.layout(), ParameterSpace(model), type(model).__name__
    x, p, step = probe.x, probe.p, probe.step
    x_next = probe.call("sample_transition", x, p, step, probe.rng).astype(np.float64)
    terms = {
        INITIAL: probe.call("initial_statistics", x, p, step),
        TRANSITION: probe.call("transition_statistics", x_next, x, p, step),
        OBSERVATION: probe.call("observation_statistics", probe.y, x, p, step),
    }
    flat, add = np.zeros(layout.size), statistics_adder(layout)
    with np.errstate(all="ignore"):
        for kind, values in terms.items():
            if with_initial or kind != INITIAL:
                add(flat, kind, values, np.full(probe.n, 1.0 / probe.n), 1.0)
    statistics = statistics_view(layout)(flat)
    if edges_of(model, p):
        q = attempt(lambda: float(probe.call("expected_loglik", statistics, p)))
        if q is None or not np.isfinite(q):
            raise no_density(model, p, "the noise", "ts.fit and OnlineMLE may do without it.")
    value = probe.call("expected_loglik", statistics, p)
    if np.ndim(value) != 0 or (np.isfinite(flat).all() and not np.isfinite(value)):
        raise ModelError(
            f"{owner}.expected_loglik must give a finite float, but gave {value} at "
            f"{format_values(space.mapping(theta))}. EM needs transitions and observations that "
            "have densities, so no noise covariance may be singular."
        )
    if has(model, HasMaximizer):
        require(model, HasMaximizer, "EM")
        best = probe.call("maximize", statistics, p, space.unpack_flags(space.constraints().free))
        if (shape := _packed_shape(space, best)) != theta.shape:
            raise ModelError(
                f"{owner}.maximize returned shape {shape}; expected {theta.shape}: "
                f"the values of {', '.join(space.names)}, in that order."
            )


def _packed_shape(space: ParameterSpace, values: Any) -> tuple[int, ...]:
    if isinstance(values, tuple | list) and len(values) == len(space.elements):
        shapes = [() if d.size is None else (d.size,) for d in space.declared.values()]
        is_right = list(map(np.shape, values)) == shapes
        return (len(space.names),) if is_right else np.array(values, dtype=object).shape
    return np.array(values, dtype=object).shape


def _closed_form(model: Model, view: Kernel) -> Kernel:
    space = ParameterSpace(model)
    solve, unpack, unpack_flags = function(model, "maximize"), space.unpack, space.unpack_flags
    pack = space.pack

    def propose(flat: Array, theta: Array, constraints: Constraints) -> object:
        p = unpack(theta, constraints.constants)
        return pack(solve(view(flat), p, unpack_flags(constraints.free)))

    return propose


def _constrained(z: Array, theta: Array, constraints: Constraints) -> Array:
    values = theta.copy()
    write_constrained(z, constraints, values)
    return values


def _objective(model: Model, view: Kernel) -> Kernel:
    expected_loglik, unpack = function(model, "expected_loglik"), ParameterSpace(model).unpack

    def per_term(flat: Array, theta: Array, constraints: Constraints) -> float:
        total: float = expected_loglik(view(flat), unpack(theta, constraints.constants))
        return total / float(flat[0] + flat[1] + flat[2])

    return per_term


def _numerical(model: Model, view: Kernel) -> Kernel:
    per_term = _objective(model, view)

    def objective(z: Array, context: tuple[Array, Array, Constraints]) -> float:
        flat, theta, constraints = context
        value: float = per_term(flat, _constrained(z, theta, constraints), constraints)
        return value

    newton = newton_maximizer(objective)

    def propose(flat: Array, theta: Array, constraints: Constraints) -> Array:
        z, j = unconstrained(theta, constraints), 0
        for i, moves in enumerate(coordinates(constraints.blocks, constraints.free)):
            # Far out on a logit, Q is too flat to climb back.
            if moves and constraints.upper[i] - constraints.lower[i] < np.inf:
                z[j] = min(max(z[j], -10.0), 10.0)
            j += moves
        newton(z, (flat, theta, constraints))
        return _constrained(z, theta, constraints)

    return propose
