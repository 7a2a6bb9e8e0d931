"""Bring what an earlier format version stored up to the present one.

The tables describe files that exist, so they never follow a later change of a default or a name.
Their keys are public classes, and apply to subclasses too.
"""

import re
from typing import Any

import numpy as np

from thetastream.numerics.linalg import square_root
from thetastream.streaming.checkpoint.encoding import is_ours

Stored = dict[str, Any]

# The arguments that a version 1 file may leave out, with the values that they then had.
_STORVIK_1 = {
    "n_particles": 10_000,
    "fixed": None,
    "resampling": "systematic",
    "resample_threshold": 0.5,
    "levels": (0.025, 0.25, 0.5, 0.75, 0.975),
    "seed": None,
    "backend": "auto",
    "max_rows": "auto",
    "max_memory": 4e9,
}
_DEFAULTS_1: dict[str, Stored] = {
    "Storvik": _STORVIK_1,
    "RegularizedAPF": _STORVIK_1,
    "RegularizedSIR": _STORVIK_1,
    "RegularizedSIS": {**_STORVIK_1, "shrinkage": None, "resample_threshold": 0.0},
    "Auxiliary": {"moments": True},
    "Bootstrap": {"moments": True},
    "IF1": {
        "fixed": None,
        "n_particles": 1000,
        "n_iterations": 100,
        "perturbation": None,
        "cooling": None,
        "spread": None,
        "initial_values": (),
        "initial_lag": 20,
        "average": 0.8,
        "tune": None,
        "tune_lag": 10,
        "tune_shrinkage": 0.05,
        "n_evaluations": 10,
        "guided": True,
        "resampling": "systematic",
        "resample_threshold": 0.5,
        "seed": None,
        "backend": "auto",
        "max_memory": 4e9,
    },
}

# The fields of each class's state that version 2 renames: the old dotted path, and its new end.
_FIELDS_1 = {
    "Kalman": {"room": "workspace"},
    "ExtendedKalman UnscentedKalman": {"carried": "particle_params"},
    "AugmentedKalman": {"joint.carried": "particle_params"},
    "Grid": {"lattice.witnesses": "fingerprints"},
    "PairwiseKalman": {"smoother.origin": "fixed_law", "smoother.room": "workspace"},
    "SplitDataEM PairwiseEM IndirectInference": {
        "source.smoother.origin": "fixed_law",
        "source.smoother.room": "workspace",
        "source.reference.origin": "fixed_law",
        "source.reference.room": "workspace",
        "source.witness": "trial_state",
    },
    "IF1 IF2 EIF": {"origin": "setup"},
    "EIF OnlineEIF": {"filter.carried": "particle_params"},
    "OnlineMLE": {
        "engine.room": "workspace",
        "engine.lattice.witnesses": "fingerprints",
        "pilot.doubts": "identifiability",
        "pilot.pull": "prior_precision",
    },
    "RegularizedAPF RegularizedSIR RegularizedSIS Storvik": {
        "carried": "particle_params",
        "cloud": "moments",
        "origin": "series",
    },
}

_BELIEF_2 = ("mean", "cov", "diffuse")


def migrate(version: int, kind: type, arguments: Stored, contents: Stored) -> None:
    """Change in place the decoded arguments and contents of a ``kind`` saved at ``version``."""
    if version < 2:
        _to_version_2(kind, arguments, contents)
    if version < 3:
        _to_version_3(contents)
    if version < 4:
        _to_version_4(contents)
    if version < 5:
        _to_version_5(contents)
        _keep_plain_em(kind, arguments, contents)
    if version < 6 and _is_built_as(kind, "IF2"):
        arguments["specific"] = ()
    if version < 7:
        _to_version_7(kind, arguments, contents)


def _our_bases(kind: type) -> Stored:
    return {base.__name__: base for base in kind.__mro__ if is_ours(base)}


def _is_built_as(kind: Any, name: str) -> bool:
    """Tell whether ``kind`` has that class's constructor. One of its own has other arguments."""
    ours = _our_bases(kind)
    return name in ours and kind.__init__ is ours[name].__init__


def _state_holder(contents: Stored) -> Stored:
    contents = contents.get("online", contents)  # EIF holds its single pass there
    holder: Stored = contents.get("run") or contents
    return holder


def _to_version_2(kind: Any, arguments: Stored, contents: Stored) -> None:
    for name, defaults in _DEFAULTS_1.items():
        if _is_built_as(kind, name):
            arguments.update({**defaults, **arguments})
    holder = _state_holder(contents)
    if "state" not in holder:  # the run had not begun
        return
    # The Kalman source may sit anywhere in a user's own, so it is found by its other fields.
    sources = (path.removesuffix(".belief.diffuse") for path in holder["state"])
    renamed = {f"{at}.room": "workspace" for at in sources if f"{at}.solver" in holder["state"]}
    for names, fields in _FIELDS_1.items():
        if _our_bases(kind).keys() & names.split():
            renamed |= fields
    holder["state"] = {_renamed(path, renamed): array for path, array in holder["state"].items()}


def _renamed(path: str, fields: dict[str, str]) -> str:
    for old, new in fields.items():
        if f"{path}.".startswith(f"{old}."):
            return ".".join([*old.split(".")[:-1], new]) + path.removeprefix(old)
    return path


def _to_version_3(contents: Stored) -> None:
    state = _state_holder(contents).get("state", {})
    if "scalars.first_tempered" in state:  # OnlineMLE's
        state["scalars.highest_term"] = np.array([-np.inf])
    _add_starts(state)
    for path in [path for path in state if path.endswith(".widths")]:
        if f"{path.removesuffix('widths')}solver" in state:
            _turn_quadratics(state, path.removesuffix("widths"))


def _turn_quadratics(state: Stored, at: str) -> None:
    """Restate the Kalman source's quadratics along a root of the covariance, not along the axes."""
    root = state[f"{at}root"] = square_root(state[f"{at}belief.cov"])
    u = root @ state[f"{at}design"] / state.pop(f"{at}widths")[:, None]
    products = [u[i] * u[j] for i in range(len(u)) for j in range(i + 1)]
    values = state[f"{at}coefficients"] @ np.array([np.ones(u.shape[1]), *u, *products])
    state[f"{at}coefficients"] = values @ state[f"{at}solver"]


def _add_starts(state: Stored) -> None:
    """Give each Kalman belief, or bank of them, the ``start`` that now holds its diffuse part."""
    for path in list(state):
        found = re.fullmatch(r"(.*\.|)(belief|opening)\.scratch", path)
        if found is None or f"{found[1]}{found[2]}.diffuse" not in state:
            continue
        mean, cov, diffuse = (state[f"{found[1]}{found[2]}.{name}"] for name in _BELIEF_2)
        bank, d = cov.shape[:-2], cov.shape[-1]
        directions, counts = np.zeros((*bank, d, 2 * d)), np.zeros((*bank, 5), np.int64)
        for member in np.ndindex(bank):
            rows = [row / np.abs(row).max() for row in square_root(diffuse[member]).T if row.any()]
            directions[member][: len(rows), :d] = np.reshape(rows, (-1, d))
            counts[member] = [bool(rows), 0, 0, len(rows), 0]
        start = {
            "mean": np.concatenate([mean, np.zeros_like(cov)], axis=-1),
            "cov": cov,
            "peak": np.full((*bank, d), np.inf),  # each direction joins ``cov`` once it is pinned
            "triangle": np.zeros((*bank, d, d + 1)),
            "variances": np.zeros((*bank, d)),
            "directions": directions,
            "counts": counts,
        }
        state.update({f"{found[1]}start.{name}": array for name, array in start.items()})


def _to_version_4(contents: Stored) -> None:
    """Give OnlineMLE what a bank without pairs needs. A bank that has them keeps them."""
    state = _state_holder(contents).get("state", {})
    if "scalars.first_tempered" not in state:
        return
    state["scalars.n_measured"], k = np.array([0]), len(state["z"])
    if "engine.workspace.data" in state:
        state["engine.slopes"] = np.zeros((2 + k, 2 * len(state["engine.workspace.data"])))
    elif "engine.lattice.nodes" in state:
        state["engine.inverse"], state["engine.weights"] = np.eye(k), np.ones(k)


def _to_version_5(contents: Stored) -> None:
    """Mark as unknown what a stream did not keep: its earlier states, and some predictive sums."""
    stream = contents.get("online", contents)
    if "cursor" not in stream:
        return
    stream["recent"], stream["has_stages"] = None, False
    if not stream["run"]:
        return
    stream["run"].update(lacks_state=True, stretches=[])
    state = stream["run"]["state"]
    if "scalars.first_tempered" in state:  # OnlineMLE's
        state["scalars.predictive_loglik"] = np.array([np.nan])
        state["scalars.watches"] = state["scalars.n_refitted"] = np.array([0])
        state["pilot.skew"] = np.zeros(len(state["z"]))
    for at in [path.removesuffix("solver") for path in state if path.endswith(".solver")]:
        if f"{at}belief.diffuse" in state:  # the Kalman source's
            state[f"{at}loglik"] = np.array([np.nan])


def _keep_plain_em(kind: Any, arguments: Stored, contents: Stored) -> None:
    """Keep online EM from before version 5 on its plain particle filter, with no twin."""
    if "StreamingEM" in _our_bases(kind):
        contents["is_plain"] = True
    for name in ("BatchEM", "IOEM", "OnlineEM", "StreamingEM"):
        if _is_built_as(kind, name):
            arguments["check_bias"] = False
            if name != "StreamingEM":
                arguments["debias"] = False


def _to_version_7(kind: type, arguments: Stored, contents: Stored) -> None:
    for name in {"IF1", "IF2", "EIF", "PMMH"} & _our_bases(kind).keys():
        if _is_built_as(kind, name):
            arguments.update(n_jobs=1, executor=None)
        if "n_passes" in contents:
            contents["shares_stream"] = True
