"""Refuse a run that would need too much memory, before anything is allocated."""

DEFAULT_MAX_MEMORY = 4e9
# Beside the state itself, the shell keeps up to two copies to roll back to.
_COPIES = 3


def check_memory(n_values: float, max_memory: float, what: str) -> None:
    """Refuse a state of ``n_values`` floats if it needs more than ``max_memory`` bytes."""
    needed = 8.0 * _COPIES * n_values
    if needed > max_memory:
        raise ValueError(
            f"{what} would need about {needed / 1e9:.3g} GB, above the limit of "
            f"{max_memory / 1e9:.3g} GB. Use fewer, or raise max_memory, which is in bytes."
        )
