"""Tell whether a model is the one that a checkpoint was made with.

Code cannot be stored, and its text may change harmlessly. So a model is known by what it declares,
and by what its functions return for a few fixed inputs.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Numeric
from thetastream.errors import ModelError
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import PARTICLE_COUNTS, Probe
from thetastream.models.protocols import Filterable, IsLinearGaussian, Step, function, has


def describe(model: Model, example: tuple[Numeric, Step] | None) -> dict[str, Any]:
    """Return a model's name and declarations, and its behaviour on an example of the data."""
    space = ParameterSpace(model)
    return {
        "name": type(model).__name__,
        "parameters": [[name, d.lower, d.upper] for name, d in space.domains.items()],
        "constants": space.constants,
        "numpy": np.__version__,
        "behaviour": {} if example is None else _behaviour(model, space, *example),
    }


def difference(saved: Mapping[str, Any], now: Mapping[str, Any], strict: bool) -> str | None:
    """Return how two descriptions differ. Unless ``strict``, only the parameters must agree."""
    if strict and saved["name"] != now["name"]:
        return f"it was made with {saved['name']}, not {now['name']}"
    if saved["parameters"] != now["parameters"]:
        old, new = ([f"{n} in ({a:g}, {b:g})" for n, a, b in d["parameters"]] for d in (saved, now))
        return f"its parameters are {', '.join(old)}, not {', '.join(new)}"
    if not strict:
        return None
    if not _agree(saved["constants"], now["constants"]):
        return "its constants have other values"
    for name, values in saved["behaviour"].items():
        # NumPy may change its random streams between releases, and the particles come from them.
        comparable = name == "matrices" or saved["numpy"] == now["numpy"]
        if comparable and not _agree(values, now["behaviour"].get(name, np.empty(0))):
            return f"its {name} gave other numbers"
    return None


def _agree(old: Array, new: Array) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-9, atol=0.0, equal_nan=True)


def _behaviour(model: Model, space: ParameterSpace, y: Numeric, step: Step) -> dict[str, Array]:
    # Away from zero and from each other, so that no parameter's effect is hidden.
    points = np.linspace(0.3, 0.6, len(space.names))
    p = space.named(
        np.array([d.from_unconstrained(z) for d, z in zip(space.domains.values(), points)])
    )
    found = {}
    with contextlib.suppress(ModelError, ValueError), np.errstate(all="ignore"):
        if has(model, IsLinearGaussian):
            parts = [np.ravel(m) for m in function(model, "matrices")(p) if m is not None]
            found["matrices"] = np.concatenate(parts)
        if has(model, Filterable):
            probe = Probe(model, p, y, step, PARTICLE_COUNTS[0])
            found["sample_initial"] = probe.x
            found["sample_transition"] = probe.call(
                "sample_transition", probe.x, p, step, probe.rng
            )
            found["log_observation"] = probe.call("log_observation", y, probe.x, p, step)
    return {name: np.asarray(values, dtype=np.float64) for name, values in found.items()}
