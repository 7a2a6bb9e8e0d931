"""Write values as JSON with arrays beside it, and read them back without running foreign code.

Plain JSON stands for itself. Anything else is an object with the one key that names its kind;
``docs/checkpoints.md`` lists them. A file can name a class, but only one of this package's own is
ever built, and nothing that it names is imported.
"""

import dataclasses
import inspect
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thetastream.models.base import Model
from thetastream.models.domains import Interval, Simplex, Stationary
from thetastream.models.identity.description import is_unchanged
from thetastream.schedules import Schedule
from thetastream.streaming.checkpoint import labels
from thetastream.streaming.results import Result

_BUILDABLE = (Model, Interval, Simplex, Stationary, Schedule, Result)
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_LARGEST_POOL = 4096  # NumPy's default is 4


class NotStorableError(TypeError):
    """A value is a user's own code or object, which only they can supply again."""


def subclasses(base: Any) -> Iterator[type]:
    """Yield a class and all its subclasses that exist in this process."""
    yield base
    for child in base.__subclasses__():
        yield from subclasses(child)


def is_ours(kind: type) -> bool:
    """Tell whether a class belongs to this package."""
    return kind.__module__.partition(".")[0] == "thetastream"


def named_arguments(instance: Any) -> dict[str, Any]:
    """Return by name the arguments that an object was built with.

    Defaults are filled in, so that a later release may change them without changing saved runs.
    """
    args, kwargs = instance._arguments
    if type(instance).__init__ is object.__init__:
        return {}
    bound = inspect.signature(type(instance).__init__).bind(instance, *args, **kwargs)
    bound.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        is_rest = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        named.update(value if is_rest else {name: value})
    return named


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """Return ``value`` as JSON data, adding its arrays to ``arrays``."""
    if isinstance(value, np.bool_ | np.number | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, set | frozenset):
        return {"set": encode(sorted(value), arrays)}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"mapping": {key: encode(item, arrays) for key, item in value.items()}}
    kind, fields = _take_apart(value)
    return {kind: encode(fields, arrays)}


def _take_apart(value: Any) -> tuple[str, Any]:
    pandas, stats = sys.modules.get("pandas"), sys.modules.get("scipy.stats")
    if isinstance(value, np.random.SeedSequence):
        return "seed", {n: getattr(value, n) for n in ("entropy", "spawn_key", "pool_size")}
    if isinstance(value, np.random.Generator):
        return "generator", dict(value.bit_generator.state)
    if pandas is not None and isinstance(value, pandas.Index):
        return "index", labels.take_apart(value)
    if pandas is not None and isinstance(value, pandas.Series):
        return "plain", value.to_dict()
    family = getattr(getattr(value, "dist", None), "name", None)
    if stats and isinstance(family, str) and isinstance(value.dist, type(vars(stats).get(family))):
        return "distribution", [family, value.args, value.kwds]
    if stats and type(value) is type(stats.dirichlet([1.0, 1.0])):
        return "distribution", ["dirichlet", (value.alpha,), {}]
    if stats and type(value) is type(stats.multivariate_normal()):
        return "distribution", ["multivariate_normal", (value.mean, value.cov), {}]
    if isinstance(value, _BUILDABLE) and is_ours(type(value)):
        if isinstance(value, Model):
            arguments = named_arguments(value)
            if any(map(callable, arguments.values())) or not is_unchanged(
                value, type(value)(**arguments)
            ):
                raise NotStorableError(f"this {type(value).__name__} holds the user's own code")
            return "object", [type(value).__name__, arguments]
        taken = inspect.signature(type(value)).parameters
        names = [f.name for f in dataclasses.fields(value) if f.name in taken]  # type: ignore[arg-type]
        return "object", [type(value).__name__, {name: getattr(value, name) for name in names}]
    raise NotStorableError(f"a {type(value).__name__} cannot be stored")


def decode(data: Any, arrays: Mapping[str, Any]) -> Any:
    """Return the value that ``encode`` wrote. Malformed data raise a lookup or type error."""
    if isinstance(data, list):
        return [decode(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "array":
        return arrays[content]
    if kind == "mapping":
        return {key: decode(item, arrays) for key, item in content.items()}
    return _READERS[kind](decode(content, arrays))


def _generator(state: dict[str, Any]) -> np.random.Generator:
    name = _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])]
    bits = getattr(np.random, name)(0)
    bits.state = state
    return np.random.Generator(bits)


def _seed(fields: dict[str, Any]) -> np.random.SeedSequence:
    if fields["pool_size"] > _LARGEST_POOL:
        raise ValueError(f"a seed's pool has {fields['pool_size']} words")
    return np.random.SeedSequence(**fields)


def _distribution(parts: list[Any]) -> Any:
    from scipy import stats

    name, args, keywords = parts
    family = vars(stats)[name]
    is_joint = name in ("dirichlet", "multivariate_normal")
    if not (is_joint or isinstance(family, stats.rv_continuous | stats.rv_discrete)):
        raise TypeError(f"{name!r} is not a distribution")
    return family(*args, **keywords)


def _object(parts: list[Any]) -> Any:
    ours = {c.__name__: c for base in _BUILDABLE for c in subclasses(base) if is_ours(c)}
    return ours[parts[0]](**parts[1])


_READERS: dict[str, Any] = {
    "float": float,
    "tuple": tuple,
    "set": frozenset,
    "plain": lambda value: value,
    "seed": _seed,
    "generator": _generator,
    "index": labels.put_together,
    "distribution": _distribution,
    "object": _object,
}
