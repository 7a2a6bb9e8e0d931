"""Turn Numba's report of a failure into the user's line, what is wrong there and what to write.

Numba passes an inner error on only as text within its own, so a finding travels between marks.
"""

import dis
import linecache
import re
import traceback
from collections.abc import Iterator
from types import CodeType

from numba.core.errors import NumbaError, TypingError

from thetastream.backend.advice import about_report
from thetastream.backend.bytecode import nested
from thetastream.errors import CompilationError

_REFUSAL, _FINDING = re.compile("‹(.*?)›"), re.compile("«(.*?)»")


class SourceError(CompilationError):
    """A line of a user's function does not compile."""


def refusal(reason: str) -> Exception:
    """Return the error by which a substitute says why it cannot serve, and what would."""
    error: Exception = TypingError(f"‹{reason}›")
    return error


def at_line(reason: str, code: CodeType, line: int) -> str:
    """Return a reason, after the place in a user's file that it is about."""
    linecache.checkcache(code.co_filename)
    source = linecache.getline(code.co_filename, line).strip()
    return f"at {code.co_filename}, line {line}{f' (`{source}`)' if source else ''}: {reason}"


def located(error: Exception, code: CodeType) -> Exception:
    """Return the error to raise for one that arose while a user's function was compiled."""
    if finding(error):
        return error  # it is in a helper of this function
    text = _plain(error)
    refused = _REFUSAL.search(text)
    reason = refused[1] if refused else about_report(text)
    own = {line for inner in nested(code) for *_, line in inner.co_lines()}
    line = next((n for n in _lines(error, code) if n and n in own), code.co_firstlineno)
    marked: Exception = TypingError(f"«{at_line(reason, code, line)}»")
    return marked


def finding(error: Exception) -> str | None:
    """Return what ``located`` found, if this error came from one of its."""
    found = _FINDING.search(_plain(error))
    return found[1] if found else None


def reason(error: Exception) -> str:
    """Say why a kernel did not compile when each of a user's functions, by itself, did."""
    text = _plain(error)
    lines = [line.strip() for line in text.splitlines()]
    said = [line for line in lines if line and not line.startswith(("Failed in", "File", "During"))]
    detail = f" ({' '.join(said[:2])[:300]})" if isinstance(error, NumbaError) else ""
    return (
        f"Numba cannot use what a function takes or returns{detail}; "
        "return arrays and tuples of arrays, and try ts.check_model"
    )


def _plain(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error))


def _lines(error: Exception, code: CodeType) -> Iterator[int | None]:
    """Yield the lines of a function's file that an error points to, the most telling first."""
    for instruction in dis.get_instructions(code):
        if f"opcode ({instruction.opname})" in str(error) and instruction.positions:
            yield instruction.positions.lineno
    # An internal error names no place, but the frames that it passed hold the statement in hand.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][::-1]
    held = [frame.f_locals.get(name) for frame in frames for name in ("inst", "constraint", "stmt")]
    for place in (getattr(holder, "loc", None) for holder in (error, *held)):
        if place is not None and getattr(place, "filename", None) == code.co_filename:
            yield place.line
    yield from map(int, re.findall(r'File "[^"]+", line (\d+)', _plain(error)))
