"""An estimator's starting and fixed values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thetastream._types import Array
from thetastream.errors import ParameterError
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import HasGuess, function, has

# How many observed rows a model gets to guess from.
GUESS_SIZE = 200


class Start:
    """Checked ``start`` and ``fixed`` mappings, by element. A fixed value wins over a starting one.

    Attributes
    ----------
    chart, free
        The coordinates of what is not fixed, and their names.
    """

    def __init__(
        self, model: Model, start: Mapping[str, Any] | None, fixed: Mapping[str, Any] | None
    ) -> None:
        self.model = model
        space = ParameterSpace(model)
        self.given = self.fixed = space.check(fixed, "fixed")
        self.chart = space.chart(self.fixed)
        self.free = self.chart.names
        self.needs_data = start is None and bool(self.free)
        if not self.needs_data:
            self.given = space.mapping(space.start(start, self.fixed, "start"))
        elif not has(model, HasGuess):
            raise ParameterError(
                f"{space.owner} has no guess(y) to find a start with. Pass start= with a value for "
                f"{', '.join(self.chart.free)}, or add that method."
            )

    def vector(self, y: Array) -> Array:
        """Return the start, guessed from the first observations ``y`` if none was given."""
        if not self.needs_data:
            return np.array(list(self.given.values()))
        space, guess = ParameterSpace(self.model), function(self.model, "guess")(np.array(y))
        wanted = {name: value for name, value in guess.items() if name not in self.fixed}
        return space.start(wanted, self.fixed, f"{space.owner}'s guess")
