"""Save and restore the random generator's state inside a kernel, for common random numbers."""

from typing import Any

import numpy as np

from thetastream._types import Rng
from thetastream.backend.forms import FORMS, NativeForm

# Odd, so that multiplying the words of a state by it loses none of their bits.
_BRANCH = np.uint64(0x9E3779B97F4A7C15)


def get_rng_state(rng: Rng) -> Any:
    """Return the generator's state, in a form that only ``set_rng_state`` reads."""
    return rng.bit_generator.state


def set_rng_state(rng: Rng, rng_state: Any) -> None:
    """Make the generator repeat all that it has drawn since ``get_rng_state``."""
    rng.bit_generator.state = rng_state


def branched(rng_state: Any) -> Any:
    """Return the state of an unrelated stream, to draw from before going back to this one."""
    return {**rng_state, "state": {"state": rng_state["state"]["state"] * _BRANCH}}


_NATIVE = NativeForm("thetastream.backend.rng_state")
FORMS[get_rng_state] = FORMS[set_rng_state] = FORMS[branched] = _NATIVE
