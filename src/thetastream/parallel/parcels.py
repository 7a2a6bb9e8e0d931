"""Pickle work for another process, with the user's code as it stands here, and its results back.

Code that travels by value must not come back by value: cloudpickle would put the copies' methods on
the original classes, which would then no longer see their module's globals. So a parcel lists the
code that it carries, and a reply names that code by its place in the list.
"""

import contextlib
import functools
import io
import linecache
import marshal
import pickle
import sys
import threading
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from thetastream._optional import first_installed
from thetastream._origins import is_extension, is_library, namespace, package_of

_CACHED = type(functools.cache(len))
_OF_THE_IMPORT = ("__builtins__", "__loader__", "__spec__")
_REGISTRY_LOCK = threading.RLock()


class Parcel(NamedTuple):
    """A pickled value, and the classes, functions and modules that are in it by value."""

    payload: bytes
    code: list[Any]


def cloudpickle() -> Any:
    """Return cloudpickle, or the copy in an older joblib, or None."""
    return first_installed("cloudpickle", "joblib.externals.cloudpickle")


def users_modules() -> dict[str, ModuleType]:
    """Return the imported modules that are the user's own and plain Python, but ``__main__``."""
    modules = {name: m for name, m in sys.modules.copy().items() if isinstance(m, ModuleType)}
    packages = {name for name in set(map(package_of, modules)) if not is_library(name)}
    packages -= {package_of(name) for name, module in modules.items() if is_extension(module)}
    packages -= {"__main__", "__mp_main__"}
    return {
        name: module
        for name, module in modules.items()
        if package_of(name) in packages and namespace(module).get("__name__") == name
    }


def pack(value: Any, *, self_contained: bool) -> Parcel:
    """Pickle a value, by cloudpickle if it is installed, which lambdas and notebooks need.

    A ``self_contained`` parcel is for this same Python, and imports no module of the user's: its
    file may have been edited since, its globals may have been set, and it may start work.
    """
    cloud, file = cloudpickle(), io.BytesIO()
    modules = users_modules() if self_contained else {}
    own = {**modules, "__main__": sys.modules["__main__"]} if self_contained else {}
    scopes = {name: _Globals(name) for name in own}
    code: list[Any] = []

    class Pickler((cloud or pickle).Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if self_contained and isinstance(item, np.memmap):
                raise pickle.PicklingError("a copy of a memory map would not share its file")
            if self_contained and isinstance(item, CodeType):
                return _code, (marshal.dumps(item), _cell_source(item.co_filename))
            if isinstance(item, ModuleType) and item is own.get(item.__name__):
                # The contents follow the module, so circular imports do no harm.
                contents = {n: v for n, v in vars(item).items() if n not in _OF_THE_IMPORT}
                reduced: Any = _same, (scopes[item.__name__].module,), contents
            elif isinstance(item, _CACHED) and item.__module__ in own:
                reduced = _cached, (item.__wrapped__, item.cache_parameters())
            elif cloud is not None:
                reduced = super().reducer_override(item)
            elif isinstance(item, type | FunctionType) and item.__module__ in own:
                raise pickle.PicklingError(f"plain pickle cannot send {item.__qualname__}")
            else:
                reduced = NotImplemented
            if reduced is not NotImplemented:
                code.append(item)
            return reduced

    pickler = Pickler(file, pickle.HIGHEST_PROTOCOL)
    if cloud is not None:
        # A task that sets a module's attribute expects the module's functions to see it.
        pickler.globals_ref.update({id(namespace(m)): scopes[name] for name, m in own.items()})
    with _registered(cloud, modules) if cloud else contextlib.nullcontext():
        pickler.dump(value)
        pickler.dump([(item, _members(item)) for item in code])
    return Parcel(file.getvalue(), code)


def unpack(payload: bytes) -> tuple[Any, list[Any]]:
    """Return a parcel's value, and this process's copies of its code."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    value, listed = unpickler.load(), unpickler.load()
    for item, members in listed:
        # cloudpickle updates a class that it has met before, but takes nothing away from it.
        for name in _members(item) - members:
            delattr(item, name)
    return value, [item for item, _ in listed]


def pack_reply(value: Any, code: list[Any]) -> bytes:
    """Pickle a value for the process that sent ``code``."""
    places, file = {id(item): place for place, item in enumerate(code)}, io.BytesIO()

    class Pickler((cloudpickle() or pickle).Pickler):  # type: ignore[misc]
        def persistent_id(self, item: Any) -> int | None:
            return places.get(id(item))

    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue()


def unpack_reply(payload: bytes, code: list[Any]) -> Any:
    """Return a reply's value, with the original ``code`` in it."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return code[place]

    return Unpickler(io.BytesIO(payload)).load()


def _members(item: Any) -> set[str]:
    return {n for n in vars(item) if not n.startswith("_")} if isinstance(item, type) else set()


class _Globals(dict[str, Any]):
    """Stands for the globals of a module's functions, and arrives as a new module's contents."""

    def __init__(self, name: str) -> None:
        self.module = _Empty(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.module,), None, None, iter(self.items())


class _Empty(str):
    """Arrives as an empty module of this name."""

    def __reduce__(self) -> tuple[Any, ...]:
        return ModuleType, (str(self),)


def _same(module: ModuleType) -> ModuleType:
    return module


def _cell_source(file: str) -> Any:
    """Return the lines of code that is in no file, as a notebook's cell is, for tracebacks."""
    entry: tuple[Any, ...] = linecache.cache.get(file, ())
    return entry if entry[1:2] == (None,) else None


def _code(marshalled: bytes, source: Any) -> CodeType:
    code: CodeType = marshal.loads(marshalled)
    if source is not None:
        linecache.cache[code.co_filename] = source
    return code


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


@contextlib.contextmanager
def _registered(cloud: Any, modules: dict[str, ModuleType]) -> Iterator[None]:
    """Have cloudpickle take these modules' code by value, for a while."""
    with _REGISTRY_LOCK, contextlib.ExitStack() as stack:
        for name in modules.keys() - cloud.list_registry_pickle_by_value():
            cloud.register_pickle_by_value(modules[name])
            stack.callback(cloud.unregister_pickle_by_value, modules[name])
        yield
