"""Compile a linked function for one set of argument types, through the disk cache."""

import contextlib
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from thetastream._types import Kernel
from thetastream.backend import cache, toolchain
from thetastream.backend.bytecode import digest
from thetastream.backend.generator import from_addresses
from thetastream.backend.linker import Linker
from thetastream.backend.references import table_reader
from thetastream.backend.tables import describe
from thetastream.errors import CompilationError

_COMPILED: dict[Hashable, Kernel] = {}
_FAILED: dict[Hashable, str] = {}


def compile_function(
    function: Kernel,
    arguments: Sequence[Any],
    generators: tuple[int, ...],
    tables: tuple[int, ...],
    label: str,
) -> tuple[Kernel, list[Callable[[], bool]]]:
    """Return ``function`` compiled for arguments like these, and checks that it is current.

    At the positions ``generators`` it takes the addresses of a random generator, which are given.
    At the positions ``tables`` it takes the address of a ``Table`` of the argument given.
    """
    linker = Linker()
    linked = linker.link(function)
    key = (linked.key, generators, tables, describe(tuple(arguments)))
    if key not in _COMPILED and key not in _FAILED:
        signature = [numba.typeof(argument) for argument in arguments]
        scope = {"kernel": linked.value, **{f"read{i}": from_addresses for i in generators}}
        for i in tables:
            scope[f"read{i}"], signature[i] = table_reader(signature[i]), numba.intp
        source = _entry_source(len(arguments), generators + tables)
        try:
            name = digest(toolchain.FINGERPRINT, key)
            _COMPILED[key] = _through_cache(scope, tuple(signature), source, name, label)
        except Exception as error:  # Numba's failures have no common base class
            _FAILED[key] = _reason(error)
            raise CompilationError(_FAILED[key]) from error
    if key in _FAILED:
        raise CompilationError(_FAILED[key])
    return _COMPILED[key], linker.checks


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


def _entry_source(n_arguments: int, addresses: Sequence[int]) -> str:
    names = [f"a{i}" for i in range(n_arguments)]
    passed = [f"read{i}({a})" if i in addresses else a for i, a in enumerate(names)]
    return f"def entry({', '.join(names)}):\n    return kernel({', '.join(passed)})\n"


def _through_cache(
    names: dict[str, Kernel], signature: tuple[Any, ...], source: str, key: str, label: str
) -> Kernel:
    def build(path: Path | None) -> Kernel:
        scope: dict[str, Any] = {**names, "__name__": __name__}
        exec(compile(source, str(path or "<thetastream>"), "exec"), scope)
        scope["entry"].__qualname__ = f"entry_{key}"
        entry = numba.njit(
            scope["entry"],
            cache=path is not None,
            nogil=True,
            no_cfunc_wrapper=True,
            pipeline_class=toolchain.pipeline(is_entry=True),
        )
        with (
            event.install_listener("numba:compile", notice),
            warnings.catch_warnings(),
            _no_collection(),
        ):
            warnings.simplefilter("ignore", numba.NumbaWarning)
            entry.compile(signature)
        toolchain.finish(entry)
        compiled: Kernel = entry
        return compiled

    notice, path = _Notice(label), cache.entry_file(key, source)
    if path is not None:
        try:
            return build(path)
        except Exception as error:
            if notice.compiling and not isinstance(error, OSError):
                raise
            cache.discard(path)
    return build(None)


class _Notice(event.Listener):  # type: ignore[misc]
    """Say that a wait is coming. Numba sends no event when it loads from the cache."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.compiling = False

    def on_start(self, _: object) -> None:
        if not self.compiling and not os.environ.get("THETASTREAM_QUIET"):
            print(f"thetastream: compiling {self.label} ...", file=sys.stderr, flush=True)
        self.compiling = True

    def on_end(self, _: object) -> None:
        pass


def _reason(error: Exception) -> str:
    """Cut Numba's report down to the complaint and the innermost line that caused it."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("Failed in nopython")]
    complaint = " ".join(line for line in lines[:2] if not line.startswith(("File", "During")))
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    theirs = [p for p in places if not re.search(r"(numba|thetastream)[/\\]\w+[/\\]", p[0])]
    where = "".join(f" ({file}, line {line})" for file, line in (theirs or places)[:1])
    return f"{complaint[:400] or type(error).__name__}{where}"
