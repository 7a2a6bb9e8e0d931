"""Checks of how a model's functions behave as code. Each yields the problems that it finds."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from thetastream._types import Array
from thetastream.errors import CompilationError, ModelError
from thetastream.filters.kalman.system import checked_matrices
from thetastream.models import protocols
from thetastream.models.comparison import ARGUMENTS, Comparison
from thetastream.models.maximization import check_maximizer
from thetastream.models.probing import PARTICLE_COUNTS
from thetastream.models.protocols import has, require
from thetastream.numerics.seeding import generator
from thetastream.workflow.checking.subject import (
    DENSITIES,
    FALSE_ALARM,
    SAMPLERS,
    STATISTICS,
    Subject,
    flattened,
)


def shapes(subject: Subject) -> Iterator[str]:
    """Every function runs, leaves its arguments alone and returns the right shape."""
    model = subject.model
    require(model, protocols.Filterable, "Every particle method")
    subject.settle()
    for name in subject.defined(SAMPLERS, DENSITIES):
        try:
            for n in PARTICLE_COUNTS:
                if name == "sample_observation":
                    subject.probe(n).observation_shape()
                else:
                    subject.probe(n).check([] if name == "sample_initial" else [name])
        except ModelError as error:
            yield str(error)
    if any(subject.defined(STATISTICS, ("expected_loglik", "maximize"))):
        require(model, protocols.HasStatistics, "EM")
        check_maximizer(model, subject.probe(PARTICLE_COUNTS[0]), subject.theta, False)
    if has(model, protocols.IsLinearGaussian):
        checked_matrices(model, subject.p, subject.data if protocols.varies(model) else None)


def randomness(subject: Subject) -> Iterator[str]:
    """All random numbers come from ``rng``."""
    x = subject.states(50)
    for name in subject.defined(SAMPLERS, DENSITIES, STATISTICS):
        arguments, before = subject.arguments(name, x), global_state()
        first, second = (flattened(subject.call(name, *arguments, rng=generator(0))) for _ in "ab")
        if repr(global_state()) != repr(before):
            yield f"{name} draws from a global generator. Use its rng argument, so that seeds work."
        elif not np.array_equal(first, second, equal_nan=True):
            yield f"{name} gives other numbers from the same seed. Draw only from its rng argument."


def global_state() -> tuple[Any, Any]:
    """Return the states of NumPy's and Python's global generators."""
    state: Any = np.random.get_state()  # noqa: NPY002
    return (state[0], state[1].tolist(), *state[2:]), random.getstate()


def own_parameters(subject: Subject) -> Iterator[str]:
    """The functions also work when each particle has its own parameters."""
    n, space = 2000, subject.space
    thetas = subject.theta, subject.moved(0.7)
    mixed = space.named(np.tile(np.column_stack(thetas), n // 2))
    x = subject.states(n)
    for name in subject.defined(SAMPLERS, DENSITIES):
        arguments = subject.arguments(name, x)
        try:
            together = flattened(subject.call(name, *arguments, p=mixed))
            agrees = all(
                _alike(together[:, i::2], alone[:, i::2], exactly=name in DENSITIES)
                for i, theta in enumerate(thetas)
                for alone in [flattened(subject.call(name, *arguments, p=space.named(theta)))]
            )
            fault = None if agrees else "gives a particle the results of other parameters"
        except (IndexError, TypeError, ValueError) as error:
            fault = f"fails ({error})"
        if fault:
            yield (
                f"{name} {fault} when the fields of p are arrays over particles, as in iterated "
                "filtering and the regularized filters. Use np functions, not math or if."
            )


def _alike(a: Array, b: Array, exactly: bool) -> bool:
    if a.shape != b.shape:
        return False
    if exactly:
        return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True))
    return all(
        np.allclose(u, v, rtol=1e-9, atol=0.0, equal_nan=True)
        or stats.ks_2samp(u, v, method="asymp").pvalue > FALSE_ALARM
        for u, v in zip(a, b)
    )


def compilation(subject: Subject) -> Iterator[str]:
    """Numba compiles each function, and then gets the same numbers."""
    model, theta = subject.model, subject.theta
    shared = Comparison(model, theta, subject.data)
    own = Comparison(model, theta[:, None], subject.data)
    for name in subject.defined(tuple(ARGUMENTS)):
        try:
            difference = shared.difference(name, label=name)
        except CompilationError as error:
            # Some methods call the others without compiling them.
            yield from [str(error)] if name in SAMPLERS + DENSITIES + STATISTICS else []
            continue
        if not difference and name in SAMPLERS + DENSITIES:
            with contextlib.suppress(CompilationError):  # own_parameters says why
                difference = own.difference(name)
        if difference:
            yield f'Compiled, {difference}. Change that, or pass backend="numpy".'
