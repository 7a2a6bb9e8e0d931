"""Turn Numba's report of a failure into the user's line, what is wrong there and what to write.

Numba passes an inner error on only as text within its own, so a finding travels between marks.
"""

import linecache
import re
import traceback
from collections.abc import Iterator
from types import CodeType

from numba.core.errors import TypingError

from thetastream.backend.advice import complaint

_REFUSAL, _FINDING = re.compile("‹(.*?)›"), re.compile("«(.*?)»")


def refusal(reason: str) -> Exception:
    """Return the error by which a substitute says why it cannot serve, and what would."""
    error: Exception = TypingError(f"‹{reason}›")
    return error


def at_line(reason: str, code: CodeType, line: int) -> str:
    """Return a reason, after the place in a user's file that it is about."""
    source = linecache.getline(code.co_filename, line).strip()
    return f"at {code.co_filename}, line {line}{f' (`{source}`)' if source else ''}: {reason}"


def located(error: Exception, code: CodeType) -> Exception:
    """Return the error to raise for one that arose while a user's function was compiled."""
    if finding(error):
        return error  # it is in a helper of this function
    text = _plain(error)
    refused = _REFUSAL.search(text)
    reason = refused[1] if refused else complaint(text)
    own = {line for inner in _codes(code) for *_, line in inner.co_lines()}
    line = next((n for n in _lines(error, code.co_filename) if n in own), code.co_firstlineno)
    marked: Exception = TypingError(f"«{at_line(reason, code, line)}»")
    return marked


def finding(error: Exception) -> str | None:
    """Return what ``located`` found, if this error came from one of its."""
    found = _FINDING.search(_plain(error))
    return found[1] if found else None


def reason(error: Exception) -> str:
    """Say why a kernel did not compile, whether or not that was in a user's function."""
    return finding(error) or complaint(_plain(error))


def _plain(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, CodeType) else ()


def _lines(error: Exception, file: str) -> Iterator[int]:
    """Yield the lines of a file that an error points to, the most telling first."""
    # An internal error names no place, but the frames that it passed hold the statement in hand.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][::-1]
    held = [frame.f_locals.get(name) for frame in frames for name in ("inst", "constraint", "stmt")]
    for place in (getattr(holder, "loc", None) for holder in (error, *held)):
        if place is not None and getattr(place, "filename", None) == file:
            yield place.line
    yield from map(int, re.findall(r'File "[^"]+", line (\d+)', _plain(error)))
