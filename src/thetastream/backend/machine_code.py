"""Machine code for one function, which any kernel can call and which outlives the process.

A model's functions are kept so, and so are the package's own array functions that they call. After
an edit, only the function that changed is then compiled.
"""

import io
import pickle
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from numba import _dynfunc, types
from numba.core.registry import cpu_target

from thetastream.backend import cache
from thetastream.backend.bytecode import digest
from thetastream.backend.runtime import add_object
from thetastream.backend.tables import tuple_class
from thetastream.backend.toolchain import FINGERPRINT

PREFIX = "_ZNthetastream_"  # of the symbols; Numba insists on the first three characters
_FILE = "code"
# The types whose names say all about them, in any process.
_NAMED = (
    *(types.Number, types.Boolean, types.NoneType, types.StringLiteral, types.Omitted),
    *(types.Array, types.SliceType, types.EllipsisType, types.DTypeSpec),
)


class MachineCode(NamedTuple):
    """An object file that defines ``symbol``, in Numba's calling convention."""

    symbol: str
    return_type: Any
    contents: bytes
    constants: dict[str, list[Any]]  # Python objects, for each variable that is to point at some
    callees: tuple["MachineCode", ...]
    is_portable: bool  # False if an address in this process is built in


_LOADED: dict[str, tuple[MachineCode, int]] = {}
_ENVIRONMENTS: list[Any] = []  # machine code holds their addresses


def type_key(kind: Any) -> Any:
    """Return what identifies a Numba type in any process, or None if nothing does."""
    if isinstance(kind, types.BaseTuple):
        parts = list(map(type_key, kind))
        return None if None in parts else (str(kind), getattr(kind, "fields", ()), parts)
    if isinstance(kind, types.List | types.Optional):
        inner = type_key(kind.dtype if isinstance(kind, types.List) else kind.type)
        return inner and (str(kind), inner)
    is_generator = type(kind).__module__ == "thetastream.backend.generator"
    return str(kind) if is_generator or isinstance(kind, _NAMED) else None


def symbol_for(identity: Any, arguments: tuple[Any, ...]) -> str | None:
    """Return the name of a function's code for some types of arguments, if they can be told."""
    kinds = list(map(type_key, arguments))
    return None if None in kinds else PREFIX + digest(FINGERPRINT, identity, kinds)


def is_worth_sharing(kinds: Iterable[Any]) -> bool:
    """Tell whether a function that takes and returns these types is to be built by itself.

    It must work on arrays, so that a call costs little beside it. A named tuple's class would not
    be the caller's in another process.
    """
    leaves = list(_leaves(kinds))
    return any(isinstance(kind, types.Array) for kind in leaves) and all(
        type_key(kind) and not isinstance(kind, types.BaseNamedTuple) for kind in leaves
    )


def _leaves(kinds: Iterable[Any]) -> Iterator[Any]:
    for kind in kinds:
        if isinstance(kind, types.BaseAnonymousTuple):
            yield from _leaves(kind)
        else:
            yield from _leaves([kind.dtype]) if isinstance(kind, types.List) else [kind]


def find(symbol: str) -> MachineCode | None:
    """Return code from this process or from the cache, ready to be called."""
    if symbol in _LOADED:
        return _LOADED[symbol][0]
    if not (stored := cache.load(symbol.removeprefix(PREFIX))):
        return None
    code: MachineCode = pickle.loads(stored[_FILE])
    load(code)
    return code


def keep(code: MachineCode) -> None:
    """Make new code ready to be called, and put it in the cache if it can serve elsewhere."""
    load(code)
    if code.is_portable and (pickled := dumps(code)):
        cache.store(code.symbol.removeprefix(PREFIX), {_FILE: pickled})


def load(code: MachineCode) -> int:
    """Hand code to Numba's engine, after all that it calls, and return its address."""
    if code.symbol not in _LOADED:
        for callee in code.callees:
            load(callee)
        engine = add_object(code.contents)
        for name, constants in code.constants.items():
            _ENVIRONMENTS.append(environment := _dynfunc.Environment({}))
            environment.consts.extend(constants)
            cpu_target.target_context.codegen().set_env(name, environment)
        _LOADED[code.symbol] = code, engine.get_function_address(code.symbol)
    return _LOADED[code.symbol][1]


def called_by(module: Any) -> tuple[MachineCode, ...]:
    """Return the code that an LLVM module leaves to be found by name."""
    absent = (function.name for function in module.functions if function.is_declaration)
    return tuple(_LOADED[name][0] for name in absent if name.startswith(PREFIX))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A user's class may be gone or changed in another process, and a generated one has no home.
        if isinstance(value, type) and hasattr(value, "_fields"):
            is_ours = value.__module__.startswith("thetastream.")
            if not is_ours or value.__module__ == tuple_class.__module__:
                return tuple_class, (value.__name__, value._fields)
        return NotImplemented


def dumps(value: Any) -> bytes | None:
    """Pickle code and Numba's types, or return None if something in them cannot be pickled."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return file.getvalue()
