"""Turn a user's seed into a private random stream."""

import numbers

import numpy as np

from thetastream._types import Rng, Seed


def check_seed(seed: Seed) -> Seed:
    """Refuse anything but None, a non-negative int, a ``SeedSequence`` or a ``Generator``."""
    given: object = seed
    if given is None or isinstance(given, np.random.SeedSequence | np.random.Generator):
        return seed
    if isinstance(given, numbers.Integral) and not isinstance(given, bool) and int(given) >= 0:
        return int(given)
    raise ValueError(
        f"seed must be a non-negative int, a SeedSequence, a Generator or None, not {seed!r}."
    )


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Return the entropy of one run. A ``Generator`` advances, so it gives a new run each time."""
    seed = check_seed(seed)
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence([int(word) for word in seed.integers(2**63, size=4)])
    if isinstance(seed, np.random.SeedSequence):
        # A copy, because spawning children changes a SeedSequence.
        return np.random.SeedSequence(
            seed.entropy, spawn_key=seed.spawn_key, pool_size=seed.pool_size
        )
    return np.random.SeedSequence(seed)


def generator(seed: Seed, purpose: int = 0) -> Rng:
    """Return a new generator. Streams of one seed with different ``purpose`` are independent.

    Simulation has a purpose of its own. Otherwise a filter given the seed of its data would
    draw the very noise that made the data.
    """
    parent = seed_sequence(seed)
    words = [*parent.generate_state(4).tolist(), purpose]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(words)))
