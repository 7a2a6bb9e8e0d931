"""Describe a model for a checkpoint, and compare another with that description.

Code cannot be stored, and its text may change harmlessly. So a model is known by what it declares,
and by two things about each function that the run uses: what it returns for some stored examples,
and a fingerprint of its code. The examples decide for a function of plain arithmetic, which may be
rewritten at will. A branch may begin where no example is, so there the fingerprint must agree too.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.data.batch import Batch
from thetastream.models.base import Model
from thetastream.models.identity.fingerprint import Fingerprint, fingerprint
from thetastream.models.identity.trials import (
    ARGUMENTS,
    UNTRIED,
    Examples,
    Outcome,
    new_examples,
    outcome,
)
from thetastream.models.identity.usage import defined
from thetastream.models.parameters import ParameterSpace
from thetastream.models.substeps import stepping

_PYTHON = "{}.{}".format(*sys.version_info)
_ULPS = 1e-12  # a captured value may have been computed, and rounded otherwise, on another machine


def describe(model: Model) -> dict[str, Any]:
    """Return a model's name and declarations."""
    space = ParameterSpace(model)
    return {
        "name": type(model).__name__,
        "parameters": [[name, d.lower, d.upper] for name, d in space.domains.items()],
        "constants": space.constants,
        "declarations": {
            "euler_step": model.euler_step and float(model.euler_step),
            "accumulators": sorted(set(stepping(model).accumulators)),
            "lead_time": float(model.lead_time),
            "diffuse": bool(model.diffuse),
            "uneven_times": bool(model.uneven_times),
        },
        "numpy": np.__version__,
        "python": _PYTHON,
    }


def difference(saved: Mapping[str, Any], model: Model, strict: bool) -> str | None:
    """Return how a model's declarations differ. Unless ``strict``, only its parameters count."""
    now = describe(model)
    if strict and saved["name"] != now["name"]:
        return f"it was made with {saved['name']}, not {now['name']}"
    if saved["parameters"] != now["parameters"]:
        old, new = ([f"{n} in ({a:g}, {b:g})" for n, a, b in d["parameters"]] for d in (saved, now))
        return f"its parameters are {', '.join(old)}, not {', '.join(new)}"
    if not strict:
        return None
    if not agree(saved["constants"], now["constants"]):
        return "its constants have other values"
    for name, was in saved.get("declarations", {}).items():
        value = now["declarations"][name]
        if was != value and not (was and value and agree(np.array(was), np.array(value))):
            return f"its {name} was {was}, not {value}"
    return None


def is_unchanged(model: Model, new: Model) -> bool:
    """Tell whether a built-in model is still like a ``new`` one, with nothing assigned to it."""

    def code(one: Model) -> list[Any]:
        functions = (getattr(one, name, None) for name in ARGUMENTS)
        return [getattr(function, "__code__", function) for function in functions]

    return code(model) == code(new) and difference(describe(new), model, strict=True) is None


class Recorder:
    """Record a model's functions for one run. They are called again only once they have changed."""

    def __init__(self) -> None:
        self._key: Any = None
        self._record: dict[str, Any] = {}

    def __call__(
        self, model: Model, names: Sequence[str], data: Batch, values: Mapping[str, float]
    ) -> dict[str, Any]:
        """Return the record of the named functions, for a run on ``data`` near ``values``."""
        prints = {name: _fingerprint(model, name) for name in names}
        declared = describe(model)
        key = [
            (declared["declarations"], declared["constants"].tobytes(), defined(model)),
            (data.y.shape[1:], data.covariates.shape[-1], data.times is None),
            [(name, {**f._asdict(), "numbers": f.numbers.tobytes()}) for name, f in prints.items()],
        ]
        if key != self._key:
            self._record, self._key = _record(model, prints, data, values), key
        return self._record


def _fingerprint(model: Model, name: str) -> Fingerprint:
    with np.errstate(all="ignore"):
        return fingerprint(getattr(model, name, None), model.constants)


def _record(
    model: Model, prints: Mapping[str, Fingerprint], data: Batch, values: Mapping[str, float]
) -> dict[str, Any]:
    def may_call(name: str) -> bool:
        return name in defined(model) and not _fingerprint(model, name).is_unsafe

    landmarks = [v for found in prints.values() if found.branches for v in found.numbers]
    examples = new_examples(model, data, values, landmarks, may_call)
    return {
        "defined": defined(model),
        "examples": examples._asdict(),
        "functions": {
            name: {
                "code": found._asdict(),
                "outcome": _outcome(model, name, examples, found)._asdict(),
            }
            for name, found in prints.items()
        },
    }


def _outcome(model: Model, name: str, examples: Examples, code: Fingerprint) -> Outcome:
    if code.is_unsafe or name not in ARGUMENTS:
        return UNTRIED
    return outcome(model, name, examples, code.is_hazardous)


def edits(saved: Mapping[str, Any], model: Model) -> dict[str, str]:
    """Return how each function that was recorded differs in ``model``, for those that do."""
    found = {}
    for name, record in saved["functions"].items():
        if not callable(getattr(model, name, None)):
            found[name] = f"its {name} is missing"
            continue
        old, before = Fingerprint(**record["code"]), Outcome(**record["outcome"])
        new = _fingerprint(model, name)
        after = _outcome(model, name, Examples(**saved["examples"]), new)
        if reason := _edit(saved, old, new, before, after):
            found[name] = f"its {name} {reason}"
    return found


def _edit(
    saved: Mapping[str, Any], old: Fingerprint, new: Fingerprint, before: Outcome, after: Outcome
) -> str | None:
    if saved["python"] == _PYTHON:
        is_alike = old.words == new.words and agree(
            np.sort(old.numbers), np.sort(new.numbers), _ULPS
        )
        is_same = is_alike and old.order == new.order and agree(old.numbers, new.numbers, _ULPS)
    else:
        has_same_numbers = agree(np.unique(old.numbers), np.unique(new.numbers), _ULPS)
        is_same = is_alike = old.vocabulary == new.vocabulary and has_same_numbers
    edited = "was edited, or a function or a value that it uses was"
    if count := min(len(before.values), len(after.values)):
        if _same_results(before.values[:count], after.values[:count], is_alike):
            is_thorough = np.isfinite(after.values).any(axis=1).mean() > 0.5
            is_sure = is_alike or (is_thorough and not old.branches and not new.branches)
            return None if is_sure else edited
        has_same_draws = before.is_portable or saved["numpy"] == np.__version__
        if has_same_draws and not (is_alike and old.library != new.library):
            return "gave other numbers"
    # The results say nothing, or the change may be a correction of ours or NumPy's.
    return None if is_same else edited


def _same_results(old: Array, new: Array, is_alike: bool) -> bool:
    """Compare results. Code that is alike may still round otherwise, on another machine."""
    rtol, atol = (1e-6, 1e-12) if is_alike else (1e-9, 0.0)
    typical = np.median(np.where(np.isfinite(old), np.abs(old), 0.0), axis=0)
    return agree(old, new, rtol, atol + 0.1 * rtol * typical)


def agree(old: Array, new: Array, rtol: float = 1e-9, atol: Any = 0.0) -> bool:
    """Tell whether two arrays are the same but for rounding."""
    if old.shape != new.shape:
        return False
    with np.errstate(all="ignore"):
        gap = np.abs(old - new)
        is_close = np.isfinite(gap) & (gap <= atol + rtol * np.abs(new))
    return bool(np.all(is_close | (old == new) | (np.isnan(old) & np.isnan(new))))
