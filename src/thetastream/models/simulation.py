"""Draw one series from a model, or many at once."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from thetastream._options import whole_number
from thetastream._types import Array, Backend, Kernel, Rng, Seed
from thetastream.backend.selection import prepare
from thetastream.data.batch import Cursor, clock
from thetastream.errors import ModelError
from thetastream.models.comparison import Comparison
from thetastream.models.missing_covariates import Use
from thetastream.models.parameters import ParameterSpace, format_values
from thetastream.models.probing import probe
from thetastream.models.protocols import Filterable, SamplesObservations, Step, function, require
from thetastream.models.series import assemble
from thetastream.models.simulated import Labels, Simulation, row_labels
from thetastream.models.state_names import state_names
from thetastream.numerics.arrays import assign
from thetastream.numerics.seeding import generator

if TYPE_CHECKING:
    from thetastream.models.base import Model

_SIMULATION_STREAM = 1
_CHUNK = 16_384
_NUMPY_SECONDS_PER_STEP, _NUMPY_SECONDS_PER_VALUE, _KERNEL_SIZE = 2e-5, 3e-8, 0.45


def simulate(
    model: "Model",
    params: Mapping[str, float],
    n: int,
    n_series: int | None,
    seed: Seed,
    times: Any,
    covariates: Any,
    backend: Backend,
) -> Simulation:
    """Check the arguments of ``Model.simulate`` and draw the series."""
    require(model, Filterable, "simulate")
    require(model, SamplesObservations, "simulate", "Filters and estimators work without it.")
    space = ParameterSpace(model)
    theta = space.vector(params)
    n = whole_number("n", n)
    count = 1 if n_series is None else whole_number("n_series", n_series)
    times = list(times) if isinstance(times, Iterator) else times
    use = Use(space.mapping(theta), draws=True)
    blank = np.full((n, model.observation_size or 1), np.nan)
    data = assemble(model, blank, None, times, covariates, Cursor(), use)
    inputs = np.array(data.covariates, order="C")
    table = clock(data.times, 0, n, np.nan, model.uneven_times)
    first = Step(0, 1.0, inputs[0], table[0, 0])
    shapes = probe(model, space.named(theta), np.nan, first, ["sample_transition"])
    m, names = int(np.prod(shapes.observation_shape())), state_names(model, shapes.state_shape)

    x = np.empty((*shapes.state_shape, count))
    states, y = np.empty((n, x.size)), np.empty((n, m * count))
    seconds = _NUMPY_SECONDS_PER_STEP + _NUMPY_SECONDS_PER_VALUE * x[..., 1:].size
    arguments = (theta, space.constants, table, inputs, generator(seed, _SIMULATION_STREAM))
    run = prepare(
        _simulator(model, space.unpack),
        (0, 0, *arguments, x, states, y),
        backend,
        label=f"the simulator of {type(model).__name__}",
        numpy_seconds=n * seconds / _KERNEL_SIZE,
        trial=Comparison(model, theta, data),
    )
    chunk = max(1, _CHUNK // count)
    for start in range(0, n, chunk):  # in chunks, so that Ctrl-C gets through
        run(start, min(n, start + chunk), *arguments, x, states, y)
    finite = np.isfinite(states).reshape(n, -1, count).all(axis=1)
    finite &= ~np.isinf(y).reshape(n, m, count).any(axis=1)
    if not finite.all():
        t, series = np.argwhere(~finite)[0]
        which = "" if n_series is None else f" of series {series}"
        raise ModelError(
            f"The simulation is not finite at step {t}{which}, with "
            f"{format_values(space.mapping(theta))}."
        )
    last = () if n_series is None else (count,)
    return Simulation(
        states.reshape(n, *shapes.state_shape, *last),
        y.reshape(n, *(() if m == 1 else (m,)), *last),
        Labels(names, row_labels(times, covariates), copy(data.times), n_series is not None),
    )


def _simulator(model: "Model", unpack: Kernel) -> Kernel:
    sample_initial = function(model, "sample_initial")
    sample_transition = function(model, "sample_transition")
    sample_observation = function(model, "sample_observation")

    def run(
        start: int,
        stop: int,
        theta: Array,
        constants: Array,
        table: Array,
        inputs: Array,
        rng: Rng,
        x: Array,
        states: Array,
        y: Array,
    ) -> None:
        p = unpack(theta, constants)
        for t in range(start, stop):
            step = Step(t, table[t, 1], inputs[t], table[t, 0])
            if t == 0:
                assign(x, sample_initial(x.shape[-1], p, step, rng))
            else:
                assign(x, sample_transition(x, p, step, rng))
            assign(states[t], x.ravel())
            assign(y[t], sample_observation(x, p, step, rng).ravel())

    return run
