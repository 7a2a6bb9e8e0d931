"""The capability of proposing a whole stretch of states at once."""

from typing import NamedTuple, Protocol, runtime_checkable

from thetastream._types import Array, Indices, Numeric, Params, Rng


class Steps(NamedTuple):
    """The fields of ``Step`` for consecutive rows: each has one entry, or row, for each."""

    t: Indices
    dt: Array
    u: Array
    time: Array


@runtime_checkable
class HasBlockProposal(Protocol):
    """Lets split-data and pairwise EM use importance sampling, with no resampling."""

    @staticmethod
    def propose_block(
        y: Array, n: int, p: Params, steps: Steps, rng: Rng
    ) -> tuple[Numeric, Numeric]:
        """Return ``n`` paths given ``y``, and log(density of the path / proposal density).

        ``y`` is ``(L,)`` or ``(L, m)`` for any ``L``, and whole rows may be NaN. The paths are
        ``(L, n)`` or ``(L, d, n)``, and their density starts from the model's initial law.
        """
