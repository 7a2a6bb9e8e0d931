"""Run all the checks of a model, and report."""

import random
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetastream._docstrings import documented
from thetastream._types import Seed
from thetastream.backend.selection import can_compile
from thetastream.errors import ModelError
from thetastream.models import protocols
from thetastream.models.base import Model, check_is_model
from thetastream.numerics.seeding import generator


@dataclass(frozen=True, repr=False)
class ModelReport:
    """What :func:`check_model` found.

    Attributes
    ----------
    problems : mapping
        The messages of each check that ran; empty where it passed.
    skipped : mapping
        Why each other check did not run.
    supported : tuple of str
        The filters and estimators that have all the functions they need.
    unsupported : mapping
        Why each of the others refuses the model.
    """

    model: str
    problems: Mapping[str, tuple[str, ...]]
    skipped: Mapping[str, str]
    supported: tuple[str, ...]
    unsupported: Mapping[str, str]

    @property
    def ok(self) -> bool:
        """Whether no check found a problem."""
        return not any(self.problems.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = sum(map(len, self.problems.values()))
        lines = [f"{self.model}: {count or 'no'} problem{'s' * (count != 1)} found"]
        for check, messages in self.problems.items():
            lines += [f"FAILED   {check}: {text}" for text in messages] or [f"passed   {check}"]
        lines += [f"skipped  {check}: {reason}" for check, reason in self.skipped.items()]
        for title, names in (("Works with", self.supported), ("Needs more for", self.unsupported)):
            lines += [f"{title}: {', '.join(names)}"] if names else []
        return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 9) for line in lines)


@documented()
def check_model(
    model: Model,
    params: Mapping[str, float] | None = None,
    *,
    y: Any = None,
    times: Any = None,
    covariates: Any = None,
    compile: bool = True,
    seed: Seed = 0,
) -> ModelReport:
    """Look for the faults in a model that would spoil a long run, and list what it supports.

    The checks are of shapes, use of a global generator, per-particle parameters, samplers against
    densities, proposals, matrices, statistics against densities, Λ against Q, and compilation.
    A log density that is wrong by a constant passes them all.

    Parameters
    ----------
    params
        Typical parameter values. The default is the middle of each domain.
    y, times, covariates
        Some data, as for a filter; any may be left out. ``y`` is needed if the model cannot
        simulate its own observations and 1 is not a possible one. Without the others, the rows
        stand at 0, 1, 2, ... and each declared covariate is 1.
    compile
        Whether to try Numba, which takes a few seconds for each function the first time.

    Examples
    --------
    >>> import thetastream as ts
    >>> report = ts.check_model(ts.models.LocalLevel(), compile=False)
    >>> report.ok, "IOEM" in report.supported
    (True, True)
    """
    # These import scipy.stats, which is too slow for every `import thetastream` to pay for.
    from thetastream.workflow.checking import blame, expectations, laws, mechanics, support
    from thetastream.workflow.checking.subject import Subject

    try:
        subject = Subject(check_is_model(model), params, y, times, covariates, generator(seed))
    except ModelError as error:
        if not isinstance(model, Model):
            raise
        return ModelReport(repr(model), {"declarations": (str(error),)}, {}, (), {})

    def lacking(*capabilities: type) -> str:
        found = any(protocols.has(model, capability) for capability in capabilities)
        return "" if found else "the model has none"

    no_numba = "" if can_compile() else "Numba is not installed, or NUMBA_DISABLE_JIT is set"
    checks: dict[str, tuple[Callable[[Subject], Iterator[str]], str]] = {
        "shapes": (mechanics.shapes, ""),
        "randomness": (mechanics.randomness, ""),
        "per-particle parameters": (mechanics.own_parameters, ""),
        "samplers": (
            laws.samplers,
            lacking(
                protocols.SamplesObservations,
                protocols.HasInitialDensity,
                protocols.HasTransitionDensity,
            )
            and "no law has both a sampler and a density; add sample_observation",
        ),
        "proposals": (laws.proposals, lacking(protocols.HasProposal, protocols.HasInitialProposal)),
        "matrices": (laws.linear_form, lacking(protocols.IsLinearGaussian)),
        "statistics": (expectations.statistics, lacking(protocols.HasStatistics)),
        "maximize": (expectations.maximization, lacking(protocols.HasMaximizer)),
        "compilation": (mechanics.compilation, no_numba if compile else "compile=False"),
    }
    problems: dict[str, tuple[str, ...]] = {}
    skipped, saved = {}, mechanics.global_state()
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for name, (check, reason) in checks.items():
                if reason or problems.get("shapes"):
                    skipped[name] = reason or "the shapes must be right first"
                else:
                    problems[name] = blame.findings(check, subject)
            refusals = {} if problems["shapes"] else support.refusals(subject)
    finally:
        np.random.set_state(saved[0])  # noqa: NPY002
        random.setstate(saved[1])
    return ModelReport(
        repr(model),
        problems,
        skipped,
        tuple(name for name, reason in refusals.items() if reason is None),
        {name: reason for name, reason in refusals.items() if reason is not None},
    )
