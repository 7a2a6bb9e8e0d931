"""Read from a function's bytecode what it does and which outside names it uses."""

import dis
import functools
import hashlib
from collections.abc import Iterator
from types import CodeType
from typing import TypeAlias

# Dotted names as a tree: ``ts.densities.poisson`` is {"ts": {"densities": {"poisson": {}}}}.
Names: TypeAlias = dict[str, "Names"]


def digest(*parts: object) -> str:
    """Return a short hash of the parts' text."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.lru_cache(maxsize=2048)
def code_digest(code: CodeType) -> str:
    """Return a hash of all that decides a code object's behaviour; line numbers do not."""
    constants = [code_digest(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return digest(
        code.co_code,
        code.co_exceptiontable,
        constants,
        code.co_names,
        code.co_varnames,
        code.co_freevars,
        code.co_argcount,
        code.co_kwonlyargcount,
        code.co_flags,
    )


@functools.lru_cache(maxsize=2048)
def outside_names(code: CodeType) -> tuple[Names, Names]:
    """Return the dotted global names and the dotted closure names that ``code`` reads."""
    global_names: Names = {}
    closure_names: Names = {}
    _collect(code, global_names, closure_names)
    return global_names, closure_names


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        yield from nested(constant) if isinstance(constant, CodeType) else ()


def line_of(code: CodeType, path: list[str]) -> int:
    """Return the first line on which a function reads a dotted name."""
    for inner in nested(code):
        loads = [i for i in dis.get_instructions(inner) if i.opname.startswith("LOAD_")]
        for j, load in enumerate(loads):
            if [i.argval for i in loads[j : j + len(path)]] == path and load.positions:
                return load.positions.lineno or code.co_firstlineno
    return code.co_firstlineno


def _collect(code: CodeType, global_names: Names, closure_names: Names) -> None:
    node: Names | None = None
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            node = global_names.setdefault(instruction.argval, {})
        elif instruction.opname == "LOAD_DEREF":
            node = closure_names.setdefault(instruction.argval, {})
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and node is not None:
            node = node.setdefault(instruction.argval, {})
        elif instruction.opname != "EXTENDED_ARG":
            node = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _collect(constant, global_names, closure_names)
