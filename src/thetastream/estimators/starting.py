"""An estimator's starting and fixed values."""

from collections.abc import Mapping

import numpy as np

from thetastream._types import Array
from thetastream.errors import ParameterError
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import HasGuess, function, has

# How many observed rows a model gets to guess from.
GUESS_SIZE = 200


class Start:
    """Checked ``start`` and ``fixed`` mappings. A fixed value wins over a starting one."""

    def __init__(
        self, model: Model, start: Mapping[str, float] | None, fixed: Mapping[str, float] | None
    ) -> None:
        self.model = model
        space = ParameterSpace(model)
        self.fixed = space.check(fixed, "fixed")
        self.free = tuple(name for name in space.names if name not in self.fixed)
        self.needs_data = start is None and bool(self.free)
        self.given = {**space.check(start, "start"), **self.fixed}
        if not self.needs_data:
            space.vector(self.given, "start")
        elif not has(model, HasGuess):
            raise ParameterError(
                f"{space.owner} has no guess(y) to find a start with. Pass start= with a value for "
                f"{', '.join(self.free)}, or add that method."
            )

    def vector(self, y: Array) -> Array:
        """Return the start, guessed from the first observations ``y`` if none was given."""
        space = ParameterSpace(self.model)
        if not self.needs_data:
            return space.vector(self.given, "start")
        guess = function(self.model, "guess")(np.array(y))
        return space.vector({**guess, **self.fixed}, f"{space.owner}'s guess")
