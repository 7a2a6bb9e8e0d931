"""Compile a linked function for one set of argument types, through the disk cache.

A kernel is cached under its *outline*, which leaves out the functions that it calls by pointer.
Each of a user's functions is compared with NumPy before a kernel first runs it, and the verdict is
cached too.
"""

import contextlib
import functools
import gc
import itertools
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
from numba.core.compiler_lock import global_compiler_lock

from thetastream._types import Indices, Kernel
from thetastream.backend import cache, diagnosis, toolchain
from thetastream.backend.bytecode import digest
from thetastream.backend.diagnosis import SourceError
from thetastream.backend.executable import Executable, Naming, Trial, is_sfc64, lowered_generator
from thetastream.backend.generator import from_plain
from thetastream.backend.linker import Linker
from thetastream.backend.tables import Table, describe, nesting
from thetastream.errors import CompilationError

if TYPE_CHECKING or toolchain.IS_TESTED:
    from thetastream.backend.pointers import Links, use_table
    from thetastream.backend.runtime import free_spares


class _Entry(NamedTuple):
    """A compiled entry point, with its key in the cache."""

    key: str
    function: Any
    links: "Links | None"


_COMPILED: dict[Hashable, tuple[_Entry, Indices | None]] = {}  # with a table of pointers
_FAILED: dict[Hashable, tuple[type[CompilationError], str]] = {}
_SOURCE, _LINKS, _VERDICT = "entry.py", "links", "verdict"


@global_compiler_lock  # type: ignore[untyped-decorator]
def compile_function(
    function: Kernel,
    arguments: Sequence[Any],
    tables: tuple[int, ...],
    label: str,
    trial: Trial | None,
    names: Naming | None,
) -> Executable:
    """Return ``function`` compiled for arguments like these, which ``prepare`` describes."""
    names = names if trial is None else trial.names
    linker = Linker(names)
    try:
        linked = linker.link(function)
    except CompilationError as error:
        raise SourceError(_blamed(str(error), linker.open, trial)) from error
    generators = tuple(i for i, argument in enumerate(arguments) if is_sfc64(argument))
    layout = (generators, tables, describe(tuple(arguments)))
    if (key := (linked.key, layout)) not in _COMPILED:
        if failure := _FAILED.get((key, linker.places())):
            raise failure[0](failure[1])
        shape = Linker(names, outline=True).link(function) if linker.apart else linked
        outline = digest(toolchain.FINGERPRINT, shape.key, layout)
        build = functools.partial(
            _build, linked.value, arguments, generators, tables, bool(linker.apart)
        )
        try:
            with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
                _COMPILED[key] = _through_cache(outline, build, linker, label, trial)
        except CompilationError as error:
            _FAILED[key, linker.places()] = type(error), str(error)
            linker.forget_failures()
            raise
    (entry, pointers), kinds = _COMPILED[key], {i: describe(arguments[i]) for i in tables}
    return Executable(
        entry.function, "numba", linker.checks, generators, kinds, toolchain.IS_TESTED, pointers
    )


def _through_cache(
    outline: str, build: Callable[..., Kernel], linker: Linker, label: str, trial: Trial | None
) -> tuple[_Entry, Indices | None]:
    @functools.cache
    def announce() -> None:
        if label and not os.environ.get("THETASTREAM_QUIET"):
            print(f"thetastream: compiling {label} ...", file=sys.stderr, flush=True)

    with _no_collection():
        passed = [] if trial is None else _compared(outline, linker, trial, announce)
        try:
            entry = _entry(outline, build, linker.apart, announce)
            pointers = entry.links.table(linker.apart) if entry.links and linker.apart else None
        except Exception as error:  # Numba's failures have no common base class
            culprits = [function for function, name in linker.users.items() if name in str(error)]
            if found := diagnosis.finding(error):
                raise SourceError(_blamed(found, culprits, trial)) from error
            raise CompilationError(_blamed(diagnosis.reason(error), culprits, trial)) from error
    for key in passed:
        cache.store(key, {_VERDICT: b""})
    return entry, pointers


def _compared(
    outline: str, linker: Linker, trial: Trial, announce: Callable[[], None]
) -> list[str]:
    """Refuse a function that differs from NumPy. Return the keys of those that have now passed."""
    passed = []
    # The shortest first, so that a fault in one does not wait for a long one to compile.
    for function in sorted(linker.users, key=lambda f: len(f.__code__.co_code)):
        for name in trial.names([function]):
            key = digest(outline, name, linker.users[function])
            if not (stored := cache.load(key)):
                announce()
                if difference := _difference(trial, name):
                    cache.store(key, stored := {_VERDICT: difference.encode()})
                passed.append(key)
            if refusal := stored.get(_VERDICT):
                raise CompilationError(refusal.decode())
    return passed


def _difference(trial: Trial, name: str) -> str | None:
    try:
        return trial.difference(name)
    except CompilationError as error:
        # A fault anywhere else is for the kernel to show, with its own use of the function.
        if isinstance(error.__cause__, SourceError):
            raise SourceError(f"in {name}, {error.__cause__}") from error
    return None


def _entry(
    outline: str,
    build: Callable[..., Kernel],
    functions: dict[str, Any],
    announce: Callable[[], None],
) -> _Entry:
    """Return the first of an outline's variants that suits the model's functions, or a new one."""
    known = {entry.key: entry for entry, _ in _COMPILED.values()}
    for key in (digest(outline, variant) for variant in itertools.count()):
        stored = {} if key in known else cache.load(key)
        links = known[key].links if key in known else None
        links = Links.loaded(stored[_LINKS]) if _LINKS in stored else links
        if links is None or links.suit(functions):
            break
    if key in known:
        return known[key]
    if not stored:
        announce()
    function, files = _with_files(functools.partial(build, key), stored)
    if toolchain.IS_TESTED and not function.stats.cache_hits:
        links = Links.of(function, functions)
        files = {**files, _LINKS: pickled} if files and (pickled := links.pickled()) else {}
    if files and files != stored:
        cache.store(key, files)
    return _Entry(key, function, links)


def _with_files(
    build: Callable[[Path | None], Kernel], stored: cache.Files
) -> tuple[Any, cache.Files]:
    """Build in a private copy of a cache entry, and return the files that are then in it."""
    if cache.root() is not None:
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as scratch:
            cache.write_files(Path(scratch), stored)
            return build(Path(scratch, _SOURCE)), cache.read_files(Path(scratch))
    return build(None), {}


def _build(
    kernel: Kernel,
    arguments: Sequence[Any],
    generators: tuple[int, ...],
    tables: tuple[int, ...],
    has_pointers: bool,
    key: str,
    path: Path | None,
) -> Kernel:
    """Compile the entry point, or load it. Numba keeps its files beside the source, ``path``."""
    scope = {"kernel": kernel, "__name__": __name__}
    source, signature = _entry_source(arguments, generators, tables, has_pointers, scope)
    if path is not None:
        path.write_text(source)
        os.utime(path, (1e9, 1e9))  # Numba ties its files to their source's time stamp
    exec(compile(source, str(path or "<thetastream>"), "exec"), scope)
    function: Any = scope["entry"]
    function.__qualname__ = f"entry_{key}"
    elsewhere, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
    try:
        entry = numba.njit(function, cache=path is not None, **toolchain.entry_options())
    finally:
        numba.config.CACHE_DIR = elsewhere
    entry.compile(signature)
    toolchain.finish(entry)
    compiled: Kernel = entry
    return compiled


def _entry_source(
    arguments: Sequence[Any],
    generators: tuple[int, ...],
    tables: tuple[int, ...],
    has_pointers: bool,
    scope: dict[str, Any],
) -> tuple[str, tuple[Any, ...]]:
    """Return the source and types of ``entry``, which undoes an ``Executable``'s lowering."""
    names, by_address = [f"a{i}" for i in range(len(arguments))], toolchain.IS_TESTED
    lowered, passed = list(arguments), list(names)
    if by_address:
        from thetastream.backend.references import table_reader
        from thetastream.backend.ziggurat import from_addresses
    scope["generator"] = from_addresses if by_address else from_plain
    for i in generators:
        lowered[i], passed[i] = lowered_generator(arguments[i], by_address), f"generator(a{i})"
    for i in tables:
        if by_address:
            scope[f"read{i}"] = table_reader(numba.typeof(arguments[i]))
            lowered[i], passed[i] = 0, f"read{i}(a{i})"
        else:
            items = (f"a{i}[{j}]" for j in itertools.count())
            lowered[i], passed[i] = Table(arguments[i]).flat, nesting(arguments[i], items, scope)
    body = f"result = kernel({', '.join(passed)})"
    if by_address:
        scope["free_spares"], body = free_spares, f"{body}; free_spares()"
    if has_pointers:
        scope["use_table"] = use_table
        names, lowered, body = ["pointers", *names], [0, *lowered], f"use_table(pointers); {body}"
    source = f"def entry({', '.join(names)}):\n    {body}; return result\n"
    return source, tuple(map(numba.typeof, lowered))


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector, which would walk Numba's many new objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _blamed(reason: str, functions: Iterable[Kernel], trial: Trial | None) -> str:
    """Say in which of the model's functions compiling stopped, if it is among ``functions``."""
    names = [] if trial is None else trial.names(functions)
    return f"in {' and '.join(names)}, {reason}" if names else reason
