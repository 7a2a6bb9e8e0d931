"""Refuse a run that would need too much memory, before anything is allocated."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

DEFAULT_MAX_MEMORY = 4e9
# Beside the state itself, the shell keeps up to two copies to roll back to.
_COPIES = 3
_CEILING = ContextVar("ceiling", default=math.inf)


def check_memory(n_values: float, max_memory: float, what: str) -> None:
    """Refuse a state of ``n_values`` floats if it needs more than ``max_memory`` bytes."""
    needed = 8.0 * _COPIES * n_values
    if n_values > _CEILING.get():
        raise ValueError(f"{what} would need far more values than the saved state has")
    if needed > max_memory:
        raise ValueError(
            f"{what} would need about {needed / 1e9:.3g} GB, above the limit of "
            f"{max_memory / 1e9:.3g} GB. Use fewer, or raise max_memory, which is in bytes."
        )


@contextlib.contextmanager
def ceiling(n_values: float) -> Iterator[None]:
    """Refuse any state of more than ``n_values``, whatever its own limit, while one is loaded."""
    token = _CEILING.set(n_values)
    try:
        yield
    finally:
        _CEILING.reset(token)
