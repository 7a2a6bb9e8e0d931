"""List what a function's bytecode holds, in terms that hardly depend on the release of Python."""

import dis
import functools
import numbers
import operator
from types import CodeType
from typing import Any, NamedTuple

_MUTATORS = ("add", "append", "clear", "extend", "fill", "insert", "pop", "popleft", "update")


class Scan(NamedTuple):
    """What one piece of code, with the code nested in it, holds."""

    words: list[str]  # its operators
    marks: list[str]  # its jumps and loops, whose count depends on the release
    attributes: list[str]
    constants: list[Any]
    variables: list[str]  # the globals and closure variables that it reads, once for each time
    imports: list[str]
    changed: list[list[str]]  # the dotted names of what it assigns to or changes in place
    order: list[Any]


@functools.lru_cache(maxsize=2048)
def scan_code(code: CodeType) -> Scan:
    """Read a function's instructions. The result is shared, so leave it as it is."""
    scan = Scan(*([] for _ in Scan._fields))
    # The instructions for ``a.b[i] = ...`` all start at the same place in the source.
    dotted: dict[Any, list[str]] = {}
    loops: set[int] = set()
    place: Any = None
    n_fors = 0
    for instruction in dis.get_instructions(code):
        kind, value, at = instruction.opname, instruction.argval, instruction.positions
        before = place
        place = (at.lineno, at.col_offset) if at and at.col_offset is not None else object()
        is_outside = "GLOBAL" in kind or ("DEREF" in kind and value in code.co_freevars)
        if "FAST" in kind and isinstance(value, tuple):  # two instructions in one
            value = value[-1]
        if kind not in ("NOP", "EXTENDED_ARG"):
            scan.order.append((kind, instruction.arg if "FAST" in kind else None))
        if isinstance(value, CodeType):
            inner = scan_code(value)
            own = set(code.co_cellvars)
            variables = [name for name in inner.variables if name not in own]
            changed = [names for names in inner.changed if names[0] not in own - {"self"}]
            inner = inner._replace(variables=variables, changed=changed)
            scan = Scan._make(map(operator.add, scan, inner))
        elif kind in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"):
            scan.constants.append(value)
            dotted.get(before, []).extend([value] * isinstance(value, str))  # as in a["b"]
            scan.order.append(value if isinstance(value, numbers.Number) else None)
        elif kind.startswith("LOAD") and (is_outside or value == "self") and "ATTR" not in kind:
            scan.variables.extend([value] * (is_outside and value != "__class__"))
            dotted[place] = [value]
        elif kind in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"):
            scan.attributes.append(value)
            scan.order.append(value)
            if place in dotted and value in _MUTATORS:
                scan.changed.append(dotted.pop(place))
            dotted.get(place, []).append(value)
        elif kind in ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR") and place in dotted:
            scan.changed.append(dotted.pop(place) + [value] * (kind == "STORE_ATTR"))
        elif kind.startswith("STORE") and is_outside:
            scan.changed.append([value])
        elif kind == "IMPORT_NAME":
            scan.imports.append(value)
        elif word := _operator(instruction):
            scan.words.append(word)
            scan.order.append(word)
        elif "JUMP" in kind or kind == "FOR_ITER":
            scan.marks.append("for" if kind == "FOR_ITER" else "branch")
            loops |= {value} if "BACKWARD" in kind else set()
            n_fors += kind == "FOR_ITER"
    scan.marks.extend(["while"] * (len(loops) > n_fors))
    keywords = (names for names in code.co_consts if isinstance(names, tuple))
    scan.marks.extend("out" for names in keywords if "out" in names)
    return scan


def _operator(instruction: dis.Instruction) -> str | None:
    if instruction.opname == "BINARY_OP" and instruction.argrepr != "[]":
        return instruction.argrepr.removesuffix("=")
    if instruction.opname == "COMPARE_OP":
        return str(instruction.argval)
    return {"CONTAINS_OP": "in", "UNARY_NEGATIVE": "negative", "UNARY_INVERT": "~"}.get(
        instruction.opname
    )
