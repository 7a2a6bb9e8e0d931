"""Find what a function of matrices needs of the data, by trying it."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Kernel, Params
from thetastream.errors import ModelError
from thetastream.models.base import Model
from thetastream.models.matrices import Matrices, check_shapes
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, varies
from thetastream.models.varying import system_of
from thetastream.models.watching import with_reads

_OWNER = "LinearGaussian"
_MOST_COVARIATES = 64  # that are tried
_POSITIONS = (0, 1, 2, 3, 10, 100, 10**6)  # a later step may take another branch


class Needs(NamedTuple):
    """None stands for a size that follows from the data's number of covariates."""

    d: int | None
    m: int
    n_covariates: int | None
    is_diffuse: bool
    reads_dt: bool


class _Trial(NamedTuple):
    """What the function gave for one number of covariates."""

    needs: Needs
    numbers: Array
    reads_covariates: bool


def needs_of(model: Model, n_covariates: int | None) -> Needs:
    """Return the sizes of a model's matrices, and what they read. ``n_covariates`` may be known."""
    space, system = ParameterSpace(model), system_of(model)
    with np.errstate(all="ignore"):
        if varies(model):
            return _of_varying(system, space.named(trial_values(space)), n_covariates)
        example = system(space.named(space.centre()), None)
    d, m, k = check_shapes(example, _OWNER)
    if n_covariates not in (None, k):
        raise ModelError(f"n_covariates is {n_covariates}, but the matrices have {k} inputs.")
    return Needs(d, m, k, bool(np.any(example.diffuse)), False)


def _of_varying(system: Kernel, p: Params, n_covariates: int | None) -> Needs:
    if n_covariates is not None:
        return _tried(system, p, n_covariates).needs
    trials, errors = list[_Trial](), list[Exception]()
    for k in range(_MOST_COVARIATES + 1):
        try:
            trials.append(_tried(system, p, k))
        except (ArithmeticError, LookupError, ValueError) as error:
            errors.append(error)
            continue
        if not trials[-1].reads_covariates:
            return trials[-1].needs
    if not trials:
        # With too few covariates the function fails, and only with enough shows its own fault.
        cause, *others = [e for e in errors if not isinstance(e, IndexError)] or errors[-1:]
        if isinstance(cause, ModelError) and all(e.args == cause.args for e in others):
            raise cause
        raise ModelError(
            f"matrices(p, step) works with no number of covariates up to {_MOST_COVARIATES}. Give "
            f"n_covariates to see what fails with that many. One trial gave: {cause}"
        ) from cause
    first, last = trials[0], trials[-1].needs
    if all(np.array_equal(trial.numbers, first.numbers, equal_nan=True) for trial in trials):
        return first.needs
    if any(trial.needs.m != last.m for trial in trials):
        raise ModelError("The observation's size follows that of step.u, so give n_covariates.")
    is_same = all(trial.needs.d == last.d for trial in trials)
    return last._replace(d=last.d if is_same else None, n_covariates=None)


def trial_values(space: ParameterSpace, size: float = 1.0) -> Array:
    """Return parameters at which no coefficient is zero, and no two cancel."""
    return space.shifted(space.centre(), 0.4 * size / np.sqrt(np.arange(len(space.names)) + 2.0))


def trial_steps(k: int) -> list[Step]:
    """Return a first step and some later ones, which differ in every field."""
    sizes = np.linspace(1.0, 1.9, len(_POSITIONS))
    return [
        Step(t, size, size + 0.09 * np.arange(k) / (1.0 + np.arange(k)), t * size)
        for t, size in zip(_POSITIONS, sizes)
    ]


def _tried(system: Kernel, p: Params, k: int) -> _Trial:
    """Call the function with ``k`` covariates, at the first steps and some later ones."""
    found, read = list[Matrices](), set[str]()

    def call(step: Step) -> None:
        example, fields = with_reads(functools.partial(system, p), step)
        found.append(example)
        read.update(fields)

    first, *later = trial_steps(k)
    call(first)
    d, m, inputs = check_shapes(found[0], _OWNER)
    if inputs not in (0, k):
        raise ModelError(f"{_OWNER}'s inputs take {inputs} covariates, not {k}.")
    for step in later:
        with contextlib.suppress(Exception):  # the series may end sooner
            call(step)
    parts = [np.ravel(part) for example in found for part in example if part is not None]
    needs = Needs(d, m, k, bool(np.any(found[0].diffuse)), "dt" in read)
    return _Trial(needs, np.concatenate(parts), "u" in read)
