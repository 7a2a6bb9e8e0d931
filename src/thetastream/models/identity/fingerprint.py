"""Sum up what a function's code is made of, with that of its helpers and the values it captures.

The summary counts operators, names and numbers. So it ignores comments, layout, the names of
variables and helpers, and the order of terms.
"""

import argparse
import builtins
import contextlib
import datetime
import functools
import importlib
import inspect
import numbers
import random
import sys
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from thetastream._origins import is_library, package_of
from thetastream._types import Array
from thetastream.backend.bytecode import Names, digest, outside_names
from thetastream.models.identity.instructions import scan_code

# With any of these, a function may do something else at inputs that no trial has.
_BRANCHES = frozenset(
    "branch table < <= == != > >= in % // choose clip ceil digitize divmod equal floor "  # noqa: SIM905
    "floor_divide fmax fmin fmod greater greater_equal heaviside int int32 int64 interp intp "
    "isclose isin less less_equal max maximum min minimum mod not_equal piecewise remainder rint "
    "round searchsorted select sign trunc where".split()
)
# With any of these, an unusual input may take for ever, or read outside an array.
_HAZARDS = frozenset({"for", "compiled", "odeint", "solve_ivp"})
_RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
# Where libraries' wrappers, interpolators and frozen laws keep what they were made from.
_WRAPPED = ("__wrapped__", "py_func", "pyfunc", "func")
_HELD = ("args", "x", "y", "t", "c")
_LONGEST_LIST, _MOST_VALUES = 16, 20_000


class Fingerprint(NamedTuple):
    """The summary of one function."""

    words: str  # a hash of its operators and names, with their counts
    vocabulary: str  # likewise without the counts, which differ between releases of Python
    order: str  # a hash of its instructions in order, for one release of Python
    numbers: Array  # in the order met; a table counts as three
    library: str  # a hash of the files of this package that it runs
    branches: bool
    is_hazardous: bool
    is_unsafe: bool  # a call might never end, or might change something that the run depends on


def fingerprint(function: Any, constants: Mapping[str, Any]) -> Fingerprint:
    """Return the summary of a model's function, which finds ``constants`` on ``p``."""
    reader = _Reader(package_of(getattr(function, "__module__", None)))
    reader.read(function)
    words = reader.words
    has_table = any(np.size(v) > _LONGEST_LIST for name, v in constants.items() if name in words)
    is_hazardous = not _HAZARDS.isdisjoint(words + reader.marks)
    return Fingerprint(
        digest(sorted(words)),
        digest(sorted(set(words))),
        digest(reader.order),
        np.array(reader.numbers, dtype=float),
        digest(sorted(map(_file_digest, reader.library))),
        has_table or is_hazardous or not _BRANCHES.isdisjoint(words + reader.marks),
        is_hazardous,
        reader.is_unsafe or "while" in reader.marks,
    )


def is_our_function(value: Any) -> bool:
    """Tell whether a value is a function of this package."""
    home = value.__globals__.get("__name__") if isinstance(value, FunctionType) else None
    return package_of(home) == "thetastream"


def captured(function: FunctionType) -> dict[str, Any]:
    """Return the variables of a closure that have a value."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            values[name] = cell.cell_contents
    return values


def named_values(scope: Mapping[str, Any], names: Names) -> Iterator[Any]:
    """Yield the values in ``scope`` that code reads, and the attributes that it reads of them."""
    for name, inner in names.items():
        if name in scope:
            yield (owner := scope[name])
            yield from named_values({n: _member(owner, n) for n in inner}, inner)


class _Reader:
    """Follow a function to all that it can reach of the user's code and data."""

    def __init__(self, package: str) -> None:
        self.words: list[str] = []
        self.marks: list[str] = []  # like words, but too dependent on the release to be compared
        self.numbers: list[float] = []
        self.order: list[Any] = []
        self.library: set[str] = set()
        self.is_unsafe = False
        self._package = package
        self._seen: dict[int, Any] = {}
        self._waiting: deque[Any] = deque()
        self._attributes: list[str] = []
        self._keys: set[str] = set()
        self._texts: list[str] = []
        self._state: set[str] = set()
        self._owners: list[Any] = []  # objects, classes, modules and mappings

    def read(self, function: Any) -> None:
        """Take in a function, and then whatever its code and its helpers' code look up."""
        self._waiting.append(function)
        asked: set[tuple[int, str]] = set()
        helpers = set()
        while self._waiting and len(self._seen) < _MOST_VALUES:
            while self._waiting:
                with contextlib.suppress(Exception):  # an object may raise anything when asked
                    self._visit(self._waiting.popleft())
            # An object may be handed to any helper, so it is asked for every name that any reads.
            for owner in self._owners:
                is_mapping = isinstance(owner, Mapping)
                for name in sorted({*self._keys, *self._texts} if is_mapping else self._attributes):
                    if (id(owner), name) not in asked and name not in self._state:
                        asked.add((id(owner), name))
                        self._waiting.append(member := _member(owner, name))
                        if inspect.isfunction(member) or inspect.ismethod(member):
                            helpers.add(name)
        self.words += [name for name in self._attributes if name not in helpers]
        # Captured text counts if the code may compare with it, or if it may be a date.
        texts = (text for text in self._texts if text in self._keys or text[:1].isdigit())
        self.numbers += map(_as_number, texts)

    def _is_foreign(self, value: Any) -> bool:
        if isinstance(value, FunctionType):
            home = value.__globals__.get("__name__", "__main__")
        elif isinstance(value, ModuleType):
            home = value.__name__
        else:
            home = (value if isinstance(value, type) else type(value)).__module__
        package = package_of(home)
        is_home = package == self._package and package not in ("thetastream", "functools")
        return is_library(package) and not (is_home and package not in ("numpy", "scipy", "numba"))

    def _visit(self, value: Any) -> None:
        if isinstance(value, str):
            self._texts.append(value)
        elif isinstance(value, datetime.date):
            self._texts.append(value.isoformat())
        elif isinstance(value, numbers.Real | np.bool_):
            self.numbers.append(float(value))
        elif isinstance(value, FunctionType) and not self._is_foreign(value):
            self._function(value)
        elif isinstance(value, ModuleType):
            if not self._is_foreign(value):
                self._own(value)
        elif isinstance(value, tuple | list | set | frozenset | range | deque):
            self._sequence(value)
        elif isinstance(value, Mapping):
            self._mapping(value)
        elif isinstance(value, (*_RANDOM, Iterator)):
            self.is_unsafe = True
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self._table(np.asarray(value))
        elif hasattr(value, "__func__"):
            self._waiting += [value.__func__, getattr(value, "__self__", None)]
        elif isinstance(value, SimpleNamespace | argparse.Namespace):
            self._own(value)
        elif value is not None and self._is_foreign(value):
            self._foreign(value)
        elif value is not None and self._own(value) and callable(value):
            called = value.__init__ if isinstance(value, type) else type(value).__call__  # type: ignore[misc]
            self._waiting += [called] * isinstance(called, FunctionType)

    def _is_new(self, value: Any) -> bool:
        is_new = id(value) not in self._seen
        self._seen[id(value)] = value
        return is_new

    def _own(self, value: Any) -> bool:
        is_new = self._is_new(value)
        self._owners += [value] * is_new
        return is_new

    def _function(self, function: FunctionType) -> None:
        if not self._is_new(function):
            return
        scan = scan_code(function.__code__)
        cells = captured(function)

        def variable(name: str) -> Any:
            scopes = (cells, function.__globals__, vars(builtins))
            return next((scope[name] for scope in scopes if name in scope), None)

        for names in scan.changed:
            root = variable(names[0])
            if not (isinstance(root, ModuleType) and self._is_foreign(root)):
                self._state.add(names[-1])
                self.is_unsafe = True
        self.words += scan.words
        self.marks += scan.marks
        self.order += scan.order
        self._attributes += scan.attributes
        for constant in scan.constants:
            self._constant(constant)
        self._waiting += [variable(name) for name in scan.variables if name not in self._state]
        self._waiting += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        of_module, of_closure = outside_names(function.__code__)
        for value in (
            *named_values(function.__globals__, of_module),
            *named_values(cells, of_closure),
        ):
            self.is_unsafe |= isinstance(getattr(value, "__self__", None), _RANDOM)
            if is_our_function(value):
                self._library(value)
        if "__class__" in cells:  # it calls super()
            self._waiting += [_member(cells["__class__"].__mro__[1], n) for n in scan.attributes]
        for name in scan.imports:
            with contextlib.suppress(Exception):
                self._waiting.append(sys.modules.get(name) or importlib.import_module(name))

    def _constant(self, value: Any) -> None:
        """Take in a literal. Text is a key or a message, and only what a key finds counts."""
        if isinstance(value, str):
            self._keys.add(value)
        elif isinstance(value, slice):
            self._constant((value.start, value.stop, value.step))
        elif isinstance(value, tuple | frozenset):
            for item in value:
                self._constant(item)
        elif isinstance(value, numbers.Real):
            self.numbers.append(float(value))

    def _sequence(self, items: Any) -> None:
        if not self._is_new(items):
            return
        items = sorted(items, key=repr) if isinstance(items, set | frozenset) else items
        if len(items) > _LONGEST_LIST:
            self.marks.append("table")
            if isinstance(items[0], str | datetime.date):
                return self.numbers.append(_as_number(" ".join(map(str, items))))
            with contextlib.suppress(TypeError, ValueError):
                return self._table(np.array(items, dtype=float))
        self._waiting += items

    def _mapping(self, items: Mapping[Any, Any]) -> None:
        """Take in the entries of settings that the code names, or else all those of a table."""
        is_named = all(isinstance(key, str) and not key[:1].isdigit() for key in items)
        if is_named and {"items", "values"}.isdisjoint(self._attributes):
            self._own(items)
        elif self._is_new(items):
            self.marks.append("table")
            self._waiting += [list(items), list(items.values())]

    def _table(self, array: Array) -> None:
        """Take in an array by sums, which feel a change to any element and survive rounding."""
        if "out" in self.marks:  # it may be room to work in
            return
        if array.dtype.kind not in "fiubmM":
            self._waiting += np.atleast_2d(array.T).tolist()
            return
        values = np.nan_to_num(array.astype(float).ravel(), nan=0.37, posinf=7.3, neginf=-7.3)
        weights = 1.5 + np.sin(np.arange(values.size))
        total = float(weights @ np.abs(values))
        self.numbers += [values.size / 2**32, -total, -2.0 * total - float(weights @ values)]
        self.marks += ["table"] * (values.size > _LONGEST_LIST)

    def _foreign(self, value: Any) -> None:
        wrapped = [getattr(value, name) for name in _WRAPPED if hasattr(value, name)]
        is_wrapper = any(isinstance(f, FunctionType) and not self._is_foreign(f) for f in wrapped)
        if not is_wrapper:
            self.words.append(str(getattr(value, "__name__", "object")))
        self.marks += ["compiled"] * hasattr(value, "py_func")
        if is_our_function(value):
            self._library(value)
        elif not isinstance(value, type) and self._is_new(value):
            self._waiting += wrapped[:1] if is_wrapper else []
            self._waiting += [getattr(value, name, None) for name in _HELD]
            for name in ("keywords", "kwds"):
                self._waiting += dict(getattr(value, name, {})).values()

    def _library(self, function: FunctionType) -> None:
        """Note the files that one of our functions runs, and any user's code that it captures."""
        if not self._is_new(function):
            return
        self.library.add(function.__code__.co_filename)
        cells = captured(function).values()
        for value in (
            *cells,
            *named_values(function.__globals__, outside_names(function.__code__)[0]),
        ):
            if is_our_function(value):
                self._library(value)
        self._waiting += [v for v in cells if callable(v) and not is_our_function(v)]


def _as_number(text: str) -> float:
    return zlib.crc32(text.encode(errors="replace")) / 2**32


def _member(owner: Any, name: str) -> Any:
    with contextlib.suppress(Exception):
        return dict(owner)[name] if isinstance(owner, Mapping) else getattr(owner, name)


@functools.cache
def _file_digest(file: str) -> int:
    try:
        return zlib.crc32(Path(file).read_bytes())
    except OSError:
        return 0
