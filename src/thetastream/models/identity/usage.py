"""Find which of a model's functions a run uses."""

import inspect
from types import FunctionType
from typing import Any

from thetastream._types import Kernel
from thetastream.backend.bytecode import outside_names
from thetastream.backend.forms import CallableKernel
from thetastream.models.base import Model
from thetastream.models.identity.fingerprint import captured, is_our_function, named_values
from thetastream.models.identity.trials import ARGUMENTS

_DYNAMICS = {"sample_transition", "log_transition", "transition_moments", "propose_block"}


def defined(model: Model) -> list[str]:
    """Return the capabilities' functions that a model has, of those that can affect a run."""
    return [n for n in ARGUMENTS if n != "review_data" and callable(getattr(model, n, None))]


def used_by(step: Kernel, model: Model) -> list[str]:
    """Return the functions that an algorithm's step can call, or that it was set up from."""
    has = defined(model)
    names: dict[int, list[str]] = {}
    for name in has:
        names.setdefault(_key(getattr(model, name)), []).append(name)
    for name in dir(model):  # a user's algorithm may ask for more than the capabilities
        if isinstance(inspect.getattr_static(model, name, None), FunctionType | staticmethod):
            names.setdefault(_key(getattr(model, name)), [name])
    found, seen, waiting = {"in_support"} & set(has), {}, [step]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        found.update(names.get(_key(value), ()))
        if _key(value) in names and not is_our_function(value):
            continue
        if isinstance(value, FunctionType):
            cells, (of_module, of_closure) = captured(value), outside_names(value.__code__)
            waiting += named_values(cells, of_closure)
            if not is_our_function(value):
                waiting += named_values(value.__globals__, of_module)
        elif isinstance(value, tuple | CallableKernel):
            waiting += value if isinstance(value, tuple) else vars(value).values()
    if "matrices" in has and not found & _DYNAMICS:
        found.add("matrices")  # they were put in the state
    return [name for name in has if name in found] + sorted(found - set(has))


def _key(function: Any) -> int:
    return id(function.__func__ if inspect.ismethod(function) else function)
