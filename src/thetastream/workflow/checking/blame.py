"""Say which of a model's functions a finding is about, and what else may have caused it."""

import re
import traceback
from collections.abc import Callable, Iterator
from types import CodeType

from thetastream.errors import ModelError
from thetastream.models.comparison import ARGUMENTS
from thetastream.workflow.checking.subject import Subject

_REMEDIES = {
    "time": " It reads step.time, which was near 0 for want of times=.",
    "u": " It reads step.u, which held ones for want of covariates=.",
}
_FAILURE = re.compile(r"\b(\w+) (failed on|raised|returns NaN|is not finite)")


def findings(check: Callable[[Subject], Iterator[str]], subject: Subject) -> tuple[str, ...]:
    """Run a check, and return each of its messages once."""
    found = []
    try:
        for message in check(subject):
            found.append(message)
    except ModelError as error:
        found.append(str(error))
    except Exception as error:  # whatever the model's own code raises is a finding
        found.append(f"{_culprit(subject, error)} raised {type(error).__name__}: {error}")
    return tuple(dict.fromkeys(_with_remedies(subject, message) for message in found))


def _code(subject: Subject, name: str) -> CodeType | None:
    function = getattr(subject.model, name, None)
    return getattr(getattr(function, "py_func", function), "__code__", None)


def _culprit(subject: Subject, error: Exception) -> str:
    """Return the name of the model's function that an error came out of."""
    names = {_code(subject, name): name for name in ARGUMENTS}
    codes = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return next((names[code] for code in codes if code in names), "A model function")


def _with_remedies(subject: Subject, message: str) -> str:
    """Add to a function's failure the inputs that it reads, and that the user left out."""
    failure = _FAILURE.search(message)
    code = _code(subject, failure[1]) if failure else None
    remedies = [_REMEDIES[name] for name in subject.stand_ins if code and name in code.co_names]
    return message.rstrip(". ") + "." + "".join(remedies) if remedies else message
