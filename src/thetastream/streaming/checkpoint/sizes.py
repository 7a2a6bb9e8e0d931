"""Check the sizes that a checkpoint states against what it holds, before anything is built."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream.streaming.checkpoint.encoding import is_ours

# The arguments that are always the length of some array of a state.
_LENGTHS = ("max_lag", "max_nodes", "n_chains", "z")
# A method's estimate of its memory counts working room too, which is not saved.
_ROOM, _SMALL = 20, 100_000


def check_model_size(encoded: Any, n_parameters: int) -> None:
    """Refuse a built-in model of more components than it had parameters."""
    if encoded is not None:
        _require(encoded["object"][1]["mapping"].get("d", 0) <= n_parameters, "the model's d")


def checked_size(kind: type, arguments: Mapping[str, Any], contents: Mapping[str, Any]) -> float:
    """Refuse counts that contradict the arrays; return the most values that the state may need."""
    contents = contents.get("online", contents)  # EIF holds its single pass there
    is_stream = "cursor" in contents
    if is_stream:
        _check_rows(contents["cursor"], contents["held"], contents["run"])
    state = (contents.get("run") or contents).get("state")
    if state is None:
        return math.inf
    n_values = sum(map(np.size, state.values()))
    most = dict.fromkeys(_LENGTHS, n_values)
    if not is_stream:
        n_passes = contents["n_passes"]
        _require(0 <= n_passes <= min(contents["n_planned"], n_values), "the count of passes")
        # Passes keep either their count of particles, or the last one's particles.
        kept = np.max(state.get("scalars.n_particles", n_values if n_passes else math.inf))
        most["n_particles"] = kept
    for name, limit in most.items() if is_ours(kind) else ():
        value = arguments.get(name)
        _require(not isinstance(value, int | float) or value <= limit, f"{name} = {value}")
    return _SMALL + _ROOM * n_values if is_stream else math.inf


def _check_rows(cursor: Mapping[str, Any], held: Any, run: Any) -> None:
    n_rows, batches = cursor["n_rows"], list(held or ())
    _require(0 <= cursor["n_observed"] <= n_rows, "the count of observed rows")
    if batches or run is None:
        _require(n_rows == sum(len(batch["y"]) for batch in batches), "the count of rows")
    if run is not None:
        batches.append(run["opening"])
        stride, n_seen, n_kept = (run["trace"][key] for key in ("stride", "n_seen", "n_kept"))
        is_thinned = 1 <= stride <= 2 * n_rows and n_kept == -(-n_rows // stride)
        _require(n_seen == n_rows and is_thinned, "the trace's length")
    for batch in batches:
        y, covariates = batch["y"], batch["covariates"]
        _require(y.shape[1:] == tuple(cursor["shape"]), "the shape of an observation")
        depth = () if cursor.get("table") is None else (max(covariates.shape[1], 2),)
        expected = (len(y), *depth, cursor["n_covariates"])
        _require(covariates.shape == expected, "the count of covariates")


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not fit the arrays")
