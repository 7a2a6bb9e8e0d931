"""Compile a linked function for one set of argument types, through the disk cache.

A kernel enters the cache only after its model's functions have been compared with NumPy. One that
fails leaves its refusal there in its place.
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
from typing import Any

import numba

from thetastream._types import Kernel
from thetastream.backend import cache, diagnosis, toolchain
from thetastream.backend.bytecode import digest
from thetastream.backend.diagnosis import SourceError
from thetastream.backend.executable import Executable, Trial, is_sfc64, lowered_generator
from thetastream.backend.generator import from_plain
from thetastream.backend.linker import Linker
from thetastream.backend.tables import Table, describe, nesting
from thetastream.errors import CompilationError

_COMPILED: dict[Hashable, Kernel] = {}
_FAILED: dict[Hashable, tuple[type[CompilationError], str]] = {}
_SOURCE, _REFUSAL = "entry.py", "refusal"


def compile_function(
    function: Kernel,
    arguments: Sequence[Any],
    tables: tuple[int, ...],
    label: str,
    trial: Trial | None,
) -> Executable:
    """Return ``function`` compiled for arguments like these, which ``prepare`` describes."""
    linker = Linker()
    try:
        linked = linker.link(function)
    except CompilationError as error:
        raise SourceError(_blamed(str(error), linker.open, trial)) from error
    generators = tuple(i for i, argument in enumerate(arguments) if is_sfc64(argument))
    key = (linked.key, generators, tables, describe(tuple(arguments)))
    if key not in _COMPILED:
        if failure := _FAILED.get((key, linker.places())):
            raise failure[0](failure[1])
        name = digest(toolchain.FINGERPRINT, key)
        build = functools.partial(_build, linked.value, arguments, generators, tables, name)
        try:
            _COMPILED[key] = _through_cache(name, build, linker, label, trial)
        except CompilationError as error:
            _FAILED[key, linker.places()] = type(error), str(error)
            linker.forget_failures()
            raise
    kinds = {i: describe(arguments[i]) for i in tables}
    return Executable(
        _COMPILED[key], "numba", linker.checks, generators, kinds, toolchain.IS_TESTED
    )


def _through_cache(
    key: str,
    build: Callable[[Path | None], Kernel],
    linker: Linker,
    label: str,
    trial: Trial | None,
) -> Kernel:
    stored = cache.load(key)
    if not stored:
        if label and not os.environ.get("THETASTREAM_QUIET"):
            print(f"thetastream: compiling {label} ...", file=sys.stderr, flush=True)
        if trial is not None and (difference := _difference(trial, linker.users)):
            cache.store(key, stored := {_REFUSAL: difference.encode()})
    if _REFUSAL in stored:
        raise CompilationError(stored[_REFUSAL].decode())
    try:
        entry, files = _with_files(build, stored)
    except Exception as error:  # Numba's failures have no common base class
        culprits = [function for function, name in linker.users.items() if name in str(error)]
        if found := diagnosis.finding(error):
            raise SourceError(_blamed(found, culprits, trial)) from error
        raise CompilationError(_blamed(diagnosis.reason(error), culprits, trial)) from error
    if files and files != stored:
        cache.store(key, files)
    return entry


def _difference(trial: Trial, functions: Iterable[Kernel]) -> str | None:
    # The shortest first, so that a fault in one does not wait for a long one to compile.
    ordered = sorted(functions, key=lambda f: len(f.__code__.co_code))
    for name in (name for function in ordered for name in trial.names([function])):
        try:
            if difference := trial.difference(name):
                return difference
        except CompilationError as error:
            # A fault anywhere else is for the kernel to show, with its own use of the function.
            if isinstance(error.__cause__, SourceError):
                raise SourceError(f"in {name}, {error.__cause__}") from error
    return None


def _with_files(
    build: Callable[[Path | None], Kernel], stored: cache.Files
) -> tuple[Kernel, cache.Files]:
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
    key: str,
    path: Path | None,
) -> Kernel:
    """Compile the entry point, or load it. Numba keeps its files beside the source, ``path``."""
    scope = {"kernel": kernel, "__name__": __name__}
    source, signature = _entry_source(arguments, generators, tables, scope)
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
    with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning), _no_collection():
        entry.compile(signature)
    toolchain.finish(entry)
    compiled: Kernel = entry
    return compiled


def _entry_source(
    arguments: Sequence[Any],
    generators: tuple[int, ...],
    tables: tuple[int, ...],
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
    source = f"def entry({', '.join(names)}):\n    return kernel({', '.join(passed)})\n"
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
