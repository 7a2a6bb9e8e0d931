"""Turn a plain function, with all that it calls and reads, into Numba functions.

Numba freezes globals and caches by file, so its own caches go stale when a helper is edited or
a global is reassigned. The linker hands it private copies instead, each named by a hash of its
code and of every value that it captures. Users' functions are never changed or registered.
"""

import builtins
import enum
import functools
import importlib
import inspect
import sys
import uuid
from collections.abc import Callable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import is_jitted, overload

from thetastream._types import Kernel
from thetastream.backend import advice, routines
from thetastream.backend.bytecode import Names, code_digest, digest, line_of, outside_names
from thetastream.backend.diagnosis import SourceError, at_line
from thetastream.backend.executable import Naming
from thetastream.backend.forms import (
    FORMS,
    HOT_LOOPS,
    SHORT_LOOPS,
    CallableKernel,
    ElementwiseForm,
    LoopForm,
    NativeForm,
)
from thetastream.backend.toolchain import IS_TESTED, part_options
from thetastream.errors import CompilationError

# Numba knows these packages' functions itself, or refuses them with a clear message.
_FOREIGN = frozenset({"numpy", "scipy", "numba"}) | sys.stdlib_module_names
_NOT_USERS = _FOREIGN | {"thetastream"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
_PROCESS = uuid.uuid4().hex
_ABSENT = object()


class Linked(NamedTuple):
    """What compiled code sees in place of a value, and a hash that changes when the value does."""

    value: Any
    key: str


class _Unusable(CompilationError):
    """Compiled code cannot have a value, which is reached by the attributes ``path``."""

    def __init__(self, reason: str, *path: str) -> None:
        super().__init__(reason)
        self.path = list(path)


_BUILT: dict[str, Any] = {}
_LIBRARY: dict[Kernel, Linked] = {}
_LIBRARY_GLOBALS: dict[tuple[CodeType, str | None], dict[str, Linked]] = {}


def _package(value: object) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(name).partition(".")[0]


def _once(key: str, build: Callable[[], Any]) -> Linked:
    if key not in _BUILT:
        _BUILT[key] = build()
    return Linked(_BUILT[key], key)


class Linker:
    """Link one function, and remember which of the user's values it froze.

    Attributes
    ----------
    open
        The functions that are being linked, outermost first; after an error, those that led to it.
    users
        The key of each function that is a user's or calls one.
    apart
        The model's functions that the package's code calls through pointers, linked, by name.
    """

    def __init__(self, names: Naming | None = None, outline: bool = False) -> None:
        """In an ``outline``, keys hold the names of the model's functions and not their code."""
        self._names, self._outline = names if IS_TESTED else None, outline
        self.apart: dict[str, Any] = {}
        self._pointers: list[str] = []
        self.checks: list[Callable[[], bool]] = []
        self.open: list[Kernel] = []
        self.users: dict[Kernel, str] = {}

    def link(self, value: Any, names: Names | None = None) -> Linked:
        """Link ``value``, of which the code reads the attributes ``names``."""
        if _is_plain(value):
            return Linked(value, digest(type(value).__name__, value))
        if isinstance(value, np.ndarray):
            frozen = value.tobytes()
            self.checks.append(lambda: value.tobytes() == frozen)
            return Linked(value.copy(), digest(value.dtype, value.shape, frozen))
        if isinstance(value, tuple):
            items = [self.link(item) for item in value]
            rebuild = getattr(value, "_make", tuple)
            key = digest(getattr(value, "_fields", ()), [item.key for item in items])
            return Linked(rebuild(item.value for item in items), key)
        if isinstance(value, type) and hasattr(value, "_fields"):
            return self._tuple_class(value)
        if isinstance(value, CallableKernel) and not names:
            return self.link(value.function)
        if name := self._name_in_model(getattr(value, "py_func", value)):
            return self._pointer(name, value)
        if is_jitted(value):
            return self._function(value.py_func, was_jitted=True)
        if isinstance(value, MethodType):
            value, method = value.__self__, value
            reason = advice.about_value(value, [method.__name__])
            raise _Unusable(reason or advice.about_method(method.__qualname__, value))
        if isinstance(value, FunctionType | np.ufunc) and value in FORMS:
            return self._form(value)
        if routines.has_routine(value):
            return Linked(routines.ufunc(value.__name__), digest("special", value.__name__))
        if isinstance(value, FunctionType) and _package(value) not in _FOREIGN:
            return self._function(value)
        if reason := advice.about_value(value, list(names or ())):
            raise _Unusable(reason)
        if (names and not isinstance(value, np.ufunc)) or isinstance(value, ModuleType):
            return self._namespace(value, names or {})
        if type(value) is np.ufunc or (callable(value) and _is_foreign(value)):
            return Linked(value, digest(_package(value), value.__name__))
        # Nothing is known of this object, so code built on it must not outlive the process.
        return _once(digest(_PROCESS, id(value)), lambda: value)

    def _name_in_model(self, value: Any) -> str | None:
        """Return the name of a user's function that is to be called through a pointer."""
        is_users = isinstance(value, FunctionType) and _package(value) not in _NOT_USERS
        if self._names and is_users and self.open and _package(self.open[-1]) == "thetastream":
            return next(iter(self._names([value])), None)
        return None

    def _pointer(self, name: str, function: Any) -> Linked:
        from thetastream.backend.pointers import pointer_to

        if self._outline:
            return Linked(None, digest("pointer", name))
        names, self._names = self._names, None  # whatever it calls is built into it
        linked = self.link(function)
        self._names, self.apart[name] = names, linked.value
        self._pointers.append(key := digest("pointer", name, linked.key))
        return _once(key, lambda: pointer_to(name, linked.value))

    def _tuple_class(self, kind: Any) -> Linked:
        plain = Linked(kind, digest(kind.__name__, kind._fields))
        if not kind._field_defaults or kind in self.open:
            return plain
        # Numba cannot skip a named tuple's optional fields, but it can skip a function's.
        fields = ", ".join(kind._fields)
        scope = {"kind_": kind, "__name__": __name__}
        exec(f"def build({fields}): return kind_({fields})", scope)
        scope["build"].__defaults__ = tuple(kind._field_defaults.values())
        self.open.append(kind)
        linked = self._function(scope["build"])
        self.open.pop()
        return linked

    def _namespace(self, owner: Any, names: Names) -> Linked:
        members = {}
        for name, inner in names.items():
            member = getattr(owner, name, _ABSENT)
            if member is _ABSENT:
                raise _Unusable(f"{owner!r} has no attribute {name!r}", name)
            if not _is_fixed_module(owner):
                self._watch(functools.partial(getattr, owner, name, _ABSENT))
            try:
                members[name] = self.link(member, inner)
            except _Unusable as error:
                error.path.insert(0, name)
                raise
        title = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__name__
        stand_in = ModuleType(title)
        vars(stand_in).update({name: member.value for name, member in members.items()})
        return Linked(stand_in, digest(title, {n: member.key for n, member in members.items()}))

    def _form(self, original: Kernel) -> Linked:
        if original not in _LIBRARY:
            _LIBRARY[original] = self._new_form(original)
        return _LIBRARY[original]

    def _new_form(self, original: Kernel) -> Linked:
        form = FORMS[original]
        if isinstance(form, LoopForm):
            return self._function(form.function, form.freedoms, form.inline)
        if isinstance(form, NativeForm):
            if form.internal and not IS_TESTED:
                return self._function(original)
            name = original.__name__
            return Linked(getattr(importlib.import_module(form.module), name), digest(form, name))
        if isinstance(form, ElementwiseForm):
            scalar = self._function(form.function)
            return _once(digest("ufunc", scalar.key), lambda: numba.vectorize(scalar.value.py_func))
        ranks = {rank: self._function(function) for rank, function in form.functions.items()}
        key = digest({rank: linked.key for rank, linked in ranks.items()})
        functions = {rank: linked.value.py_func for rank, linked in ranks.items()}
        return _once(key, lambda: _by_rank(original, functions))

    def _function(
        self,
        function: Any,
        freedoms: tuple[str, ...] = (),
        inline: bool = False,
        was_jitted: bool = False,
    ) -> Linked:
        if function in _LIBRARY:
            return _LIBRARY[function]
        if function in self.open:
            raise _Unusable(f"{function.__qualname__} is recursive; write it as a loop")
        ours = _package(function) == "thetastream"
        code = function.__code__
        global_names, closure_names = outside_names(code)
        self.open.append(function)
        if not ours:
            self.users |= {f: "" for f in self.open if isinstance(f, FunctionType)}
        found, cells = self._globals(function, global_names, ours), {}
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            if not ours:
                self._watch(functools.partial(getattr, cell, "cell_contents"))
            cells[name] = self._read(function, name, cell.cell_contents, closure_names.get(name))
        if not ours:
            self._watch(functools.partial(getattr, function, "__code__"))
            self._watch(functools.partial(getattr, function, "__defaults__"))
        defaults = self._read(function, "", function.__defaults__, None)
        self.open.pop()

        keys = [{name: item.key for name, item in part.items()} for part in (found, cells)]
        short, hot = function.__module__ in SHORT_LOOPS, function in HOT_LOOPS
        # What a user has compiled has Numba's meaning on either back end.
        is_users = not ours and not was_jitted
        key = digest(code_digest(code), keys, defaults.key, freedoms, inline, short, hot, is_users)
        if function in self.users:
            self.users[function] = key

        def build() -> Any:
            scope = {name: item.value for name, item in found.items()}
            scope.update(__builtins__=builtins, __name__=__name__)
            scope.update(__short_loops__=short, __hot_loop__=hot)
            closure = tuple(CellType(item.value) for item in cells.values())
            copy = FunctionType(code, scope, function.__name__, defaults.value, closure)
            # Machine code is linked by name, so two cached bodies must never share one.
            copy.__qualname__ = f"{function.__name__}_{key}"
            return numba.njit(copy, forceinline=inline, **part_options(freedoms, is_users))

        linked = _once(key, build)
        if ours and "<locals>" not in function.__qualname__ and "__file__" in function.__globals__:
            _LIBRARY[function] = linked
        return linked

    def _globals(self, function: Any, names: Names, ours: bool) -> dict[str, Linked]:
        scope = function.__globals__
        place = (function.__code__, scope.get("__file__") if ours else None)
        if place in _LIBRARY_GLOBALS:
            return _LIBRARY_GLOBALS[place]
        found = {}
        for name, inner in names.items():
            if not ours:
                self._watch(functools.partial(scope.get, name, _ABSENT))
            if name in scope:
                found[name] = self._read(function, name, scope[name], inner)
        if place[1] is not None:
            _LIBRARY_GLOBALS[place] = found
        return found

    def _read(self, function: Any, name: str, value: Any, names: Names | None) -> Linked:
        """Link a value that a function reads from outside; if that fails, say on which line."""
        try:
            return self.link(value, names)
        except _Unusable as error:
            code, line = function.__code__, line_of(function.__code__, [name, *error.path])
            if _package(function) == "thetastream":  # the fault is a model's function itself
                if not (code := getattr(value, "__code__", None)):
                    raise
                line = code.co_firstlineno
            raise SourceError(at_line(str(error), code, line)) from None

    def places(self) -> tuple[Any, ...]:
        """Return where the user's functions are, which their keys leave out."""
        codes = (function.__code__ for function in self.users)
        return tuple((c.co_filename, c.co_firstlineno, c.co_linetable) for c in codes)

    def forget_failures(self) -> None:
        """Drop the copies that never compiled, so that a later report has the lines of its day."""
        for key in self.users.values():
            if key in _BUILT and not _BUILT[key].signatures:
                del _BUILT[key]
        for key in self._pointers:
            _BUILT.pop(key, None)

    def _watch(self, read: Callable[[], object]) -> None:
        frozen = read()
        self.checks.append(lambda: read() is frozen)


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) is tuple else isinstance(value, _PLAIN)


def _is_foreign(value: Any) -> bool:
    return _package(value) in _FOREIGN - {"numba"} and hasattr(value, "__name__")


def _is_fixed_module(value: object) -> bool:
    return isinstance(value, ModuleType) and _package(value) in _NOT_USERS


def _by_rank(original: Kernel, functions: dict[int, Kernel]) -> Kernel:
    def stand_in(*arguments: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    def of_complex(x: Any) -> Any:
        return original(x)

    stand_in.__name__ = original.__name__  # for messages
    of_complex.__qualname__ = f"complex_{original.__name__}"  # machine code is linked by name

    def choose(*arguments: Any) -> Kernel | None:
        element = getattr(arguments[0], "dtype", arguments[0])
        if isinstance(original, np.ufunc) and isinstance(element, numba.types.Complex):
            return of_complex
        return functions.get(_rank(arguments[0]))

    choose.__signature__ = inspect.signature(next(iter(functions.values())))  # type: ignore[attr-defined]
    overload(stand_in, jit_options=part_options(), strict=False)(choose)
    return stand_in


def _rank(kind: Any) -> int:
    """Return the number of dimensions of a Numba type; nested lists and tuples count."""
    if isinstance(kind, numba.types.List | numba.types.UniTuple):
        return 1 + _rank(kind.dtype)
    return int(getattr(kind, "ndim", 0))
