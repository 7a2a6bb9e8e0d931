"""A model under test, with the parameters, data and random numbers to try it on."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thetastream._types import Array, Numeric, Params, Rng
from thetastream.data.batch import Batch, clock
from thetastream.data.interpolated import Interpolated
from thetastream.models.base import Model
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import PARTICLE_COUNTS, Probe
from thetastream.models.protocols import Step, function
from thetastream.models.substeps import ruled_out_by, start_and_lead
from thetastream.streaming.reader import example
from thetastream.workflow.checking.trial_data import trial_data

# A correct model fails a statistical check about this rarely.
FALSE_ALARM = 1e-6
SAMPLERS = (
    "sample_initial",
    "sample_transition",
    "sample_observation",
    "propose",
    "propose_initial",
)
DENSITIES = ("log_initial", "log_transition", "log_observation", "log_lookahead")
STATISTICS = ("initial_statistics", "transition_statistics", "observation_statistics")


class Subject:
    """The model's functions by name, with arguments that suit them."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float] | None,
        y: Any,
        times: Any,
        covariates: Any,
        rng: Rng,
    ) -> None:
        self.model, self.space, self.rng = model, ParameterSpace(model), rng
        self.theta = self.space.centre() if params is None else self.space.vector(params)
        self.p = self.space.named(self.theta)
        is_timed = times is not None or isinstance(covariates, Interpolated)
        self.data = trial_data(model, y, times, covariates)
        self.y, step = example(self.data)
        dt = 0.7 if model.uneven_times else 1.0  # so that a function that ignores it is found
        self.first, self.step = step._replace(t=0), Step(1, dt, step.u, step.time + dt)
        if is_timed:
            self.first, self.step = _steps_in(model, self.data, dt)
        # The fields of step that hold stand-ins, and not the user's values.
        self.stand_ins = ["time"] * (not is_timed) + ["u"] * (
            covariates is None and step.u.size > 0
        )
        self._draws_y = y is None and self.defines("sample_observation")

    def settle(self) -> None:
        """Replace the stand-in observation by one from the model, once that is known to run."""
        if self._draws_y:
            probe = self.probe(PARTICLE_COUNTS[0])
            probe.observation_shape()
            self.y = observation(self.call("sample_observation", probe.x), 0)
            self.data = self.data._replace(y=np.array([self.y] * self.data.size))

    def defines(self, name: str) -> bool:
        return getattr(self.model, name, None) is not None and not ruled_out_by(self.model, name)

    def defined(self, *groups: tuple[str, ...]) -> Iterator[str]:
        """Yield those of the names that the model defines."""
        return (name for group in groups for name in group if self.defines(name))

    def probe(self, n: int, p: Params = None) -> Probe:
        return Probe(self.model, self.p if p is None else p, self.y, self.step, n)

    def call(self, name: str, *leading: Any, p: Params = None, rng: Rng | None = None) -> Any:
        """Call a function with its leading arguments; the others are filled in.

        ``sample_initial`` stops short of any ``lead_time``, whose faults are the transition's.
        """
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in leading]
        rest = [self.p if p is None else p, self.step_of(name)]
        rest += [rng or self.rng] if name in SAMPLERS else []
        parts = start_and_lead(self.model) if name == "sample_initial" else None
        return (parts[0] if parts else function(self.model, name))(*copies, *rest)

    def step_of(self, name: str) -> Step:
        return self.first if "initial" in name else self.step

    def states(self, n: int) -> Array:
        """Return draws of the state after a transition, which a known start leaves varied."""
        sample_initial = function(self.model, "sample_initial")
        first = np.asarray(sample_initial(n, self.p, self.first, self.rng), dtype=np.float64)
        return np.ascontiguousarray(self.call("sample_transition", first), dtype=np.float64)

    def arguments(self, name: str, x: Array) -> tuple[Any, ...]:
        """Return leading arguments for a function, at the states ``x``."""
        if name in ("log_transition", "transition_statistics"):
            return np.asarray(self.call("sample_transition", x), dtype=np.float64), x
        if name in ("log_observation", "log_lookahead", "observation_statistics", "propose"):
            return self.y, x
        n = x.shape[-1]
        return {"sample_initial": (n,), "propose_initial": (self.y, n)}.get(name, (x,))

    def moved(self, shifts: Numeric) -> Array:
        """Return the parameters after shifts on the unconstrained scale, relative if unbounded."""
        return self.space.shifted(self.theta, shifts, relative=True)


def _steps_in(model: Model, data: Batch, stand_in: float) -> tuple[Step, Step]:
    """Return the first row's step, and that of the next row at a later time, if there is one."""
    table = clock(data.times, 0, data.size, np.nan, model.uneven_times)
    t = int(np.argmax(table[:, 0] > table[0, 0]))
    time, dt = table[t].tolist()
    first = Step(0, 1.0, data.covariates[0].copy(), float(table[0, 0]))
    if not t:
        return first, first._replace(t=1, dt=stand_in, time=time + stand_in)
    return first, Step(t, stand_in if dt == 1.0 else dt, data.covariates[t].copy(), time)


def observation(draws: Array, i: int) -> Numeric:
    """Return particle ``i``'s draw as model functions take it: a float, or a vector."""
    y = np.array(draws[..., i], dtype=np.float64)
    return y.ravel()[0] if y.size == 1 else y


def flattened(returned: Any) -> Array:
    """Return whatever a model function gave as rows over particles."""
    parts = returned if isinstance(returned, tuple | list) else (returned,)
    return np.vstack([np.atleast_2d(part) for part in parts]).astype(np.float64)
