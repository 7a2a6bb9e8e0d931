"""Make ``help()`` enough: fill docstrings from shared text, and show constructors' arguments."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# The arguments that mean the same wherever they appear.
COMMON = """
Parameters
----------
model
    An instance of ``ts.Model``.
params
    A mapping with a value for each of the model's parameters.
start
    A starting value for each free parameter. None lets the model guess from the first 200
    observations.
fixed
    Parameters to hold, with their values.
y
    The observations, time first: ``(T,)`` or ``(T, m)``, as an array, a Series, a DataFrame or an
    iterable. NaN is missing.
times
    The time of each observation; dates count in days. They must be evenly spaced, or follow a
    calendar, unless the model has ``uneven_times``. Such a model takes a dated or numeric index of
    ``y`` as the default.
covariates
    One row for each observation, ``(T,)`` or ``(T, k)``, or an ``Interpolated`` table on its own
    time grid. The model reads it as ``step.u``.
    Indexed rows and named columns are matched by label. A value may be NaN where it is not used.
level
    The probability that an interval covers, between 0 and 1.
n_particles
    The number of particles, ``N``. The time grows in proportion, and the Monte Carlo error falls
    as ``1 / sqrt(N)``.
resampling
    ``"systematic"``, ``"stratified"``, ``"residual"`` or ``"multinomial"``.
resample_threshold
    Resample when the effective sample size falls below this share of the particles. 1 means at
    every step, and 0 never.
seed
    An int, a ``SeedSequence``, a ``Generator`` or None. The first two give the same numbers in
    every run, and the others give new ones.
backend
    ``"numpy"``, ``"numba"``, or ``"auto"`` to compile when the job is long enough.
max_rows
    The most rows that the result keeps, or None for all; a longer trace is thinned evenly.
    ``"auto"`` is 10,000.
max_memory
    The most bytes that the particles may take. A larger run is refused before it starts.
n_jobs
    How many local processes to use; -1 is one for each core.
executor
    Any ``concurrent.futures.Executor`` to run on, such as a Dask client's ``get_executor()``.
"""

# The arguments of the laws in ``densities`` and ``draws``.
LAWS = """
Parameters
----------
y
    The observed value. NaN is missing, and has log density zero.
mean
    The mean of the law.
sd
    Its standard deviation.
log_mean, log_sd
    The mean and the standard deviation of the logarithm.
centre, scale, df
    The location, the scale and the degrees of freedom.
trials, probability
    The number of trials, and the chance of success in each.
shape
    The dispersion parameter. The law tends to the Poisson as it grows.
sigma
    The intensity of the noise: its standard deviation over one unit of time.
dt
    The length of the time step.
counts
    How many are in the compartment, for each particle.
rates
    A tuple with the rate of each exit, for one member.
size
    The number of particles, or the shape of the result, such as ``x.shape``.
rng
    The NumPy ``Generator`` that the model function was given.
"""

_HEADING = "Parameters\n----------\n"
_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?: .*\n?)+)", re.MULTILINE)


class InitSignature:
    """A class's ``__signature__``: that of its ``__init__``, even an inherited one.

    Without it, ``inspect`` may report the ``*args, **kwargs`` of a base's ``__new__``.
    """

    def __get__(self, instance: object, owner: Any) -> inspect.Signature | None:
        if instance is not None:
            return None
        if owner.__init__ is object.__init__:
            return inspect.Signature()
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def documented(*sources: object) -> Callable[[T], T]:
    """Explain each argument that the decorated class or function does not explain itself.

    The text is the first found in the Parameters sections of ``sources``, which are strings or
    documented objects, and then in ``COMMON``.
    """

    def complete(target: Any) -> Any:
        if target.__doc__ is None:  # python -OO
            return target
        known = dict(_COMMON_ENTRIES)
        for source in (*reversed(sources), target):
            known |= explanations(source)
        names = [name for name in inspect.signature(target).parameters if name in known]
        entries = ""
        for name, following in zip(names, [*names[1:], ""]):
            shares_text = known[name] == known.get(following)
            entries += f"{name}, " if shares_text else f"{name}\n{known[name]}\n"
        summary, *sections = (part.rstrip() for part in _sections(target))
        others = [section for section in sections if not section.startswith(_HEADING)]
        target.__doc__ = "\n\n".join([summary, _HEADING + entries.rstrip(), *others]) + "\n"
        return target

    return complete


def explanations(source: object) -> dict[str, str]:
    """Return the indented text of each name in a Parameters section."""
    return {
        name.lstrip("*"): text.rstrip()
        for section in _sections(source)
        if section.startswith(_HEADING)
        for names, text in _ENTRY.findall(section.removeprefix(_HEADING))
        for name in names.partition(" :")[0].split(", ")
    }


def _sections(source: object) -> list[str]:
    text = source if isinstance(source, str) else inspect.cleandoc(source.__doc__ or "")
    return _SECTION.split(text)


_COMMON_ENTRIES = explanations(COMMON)
