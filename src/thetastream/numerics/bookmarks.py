"""Mark a place in the random stream and return to it, for common random numbers in a kernel."""

from typing import Any

from thetastream._types import Rng
from thetastream.backend.forms import FORMS, NativeForm


def bookmark(rng: Rng) -> Any:
    """Return the generator's place, in a form that only ``rewind`` reads."""
    return rng.bit_generator.state


def rewind(rng: Rng, place: Any) -> None:
    """Make the generator repeat all that it has drawn since ``bookmark``."""
    rng.bit_generator.state = place


FORMS[bookmark] = FORMS[rewind] = NativeForm("thetastream.backend.bookmarks")
