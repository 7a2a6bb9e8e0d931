"""The optional capabilities of a model, and the check that it has one.

In every signature ``x`` is ``(n,)`` or ``(d, n)``, ``y`` is a float or ``(m,)``, and a log density
is ``(n,)``. ``y`` is never wholly missing, but a vector may have NaN components.
"""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from thetastream._types import Array, Flags, Kernel, Numeric, Params, Rng
from thetastream.errors import ModelError
from thetastream.models.matrices import Matrices
from thetastream.models.statistics import Statistics
from thetastream.models.step import Step as Step
from thetastream.models.substeps import ruled_out_by, whole_way


@runtime_checkable
class Filterable(Protocol):
    """The three functions that a bootstrap filter needs."""

    @staticmethod
    def sample_initial(n: int, p: Params, step: Step, rng: Rng) -> Numeric:
        """Draw the state at the first observation."""

    @staticmethod
    def sample_transition(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        """Draw the next state."""

    @staticmethod
    def log_observation(y: Numeric, x: Array, p: Params, step: Step) -> Numeric:
        """Return the log density of the observation."""


@runtime_checkable
class SamplesObservations(Protocol):
    """Needed to simulate data."""

    @staticmethod
    def sample_observation(x: Array, p: Params, step: Step, rng: Rng) -> Numeric:
        """Draw an observation for each particle: ``(n,)`` or ``(m, n)``."""


@runtime_checkable
class HasInitialDensity(Protocol):
    """The density that ``sample_initial`` draws from."""

    @staticmethod
    def log_initial(x: Array, p: Params, step: Step) -> Numeric:
        """Return the log density of the first state."""


@runtime_checkable
class HasTransitionDensity(Protocol):
    """The density that ``sample_transition`` draws from."""

    @staticmethod
    def log_transition(x_next: Array, x: Array, p: Params, step: Step) -> Numeric:
        """Return the log density of each particle's move."""


@runtime_checkable
class HasLookahead(Protocol):
    """Lets the auxiliary filter favour particles that will fit the next observation."""

    @staticmethod
    def log_lookahead(y: Numeric, x: Array, p: Params, step: Step) -> Numeric:
        """Approximate ``log p(y | x)`` for the previous state ``x``; err on heavy tails."""


@runtime_checkable
class HasProposal(Protocol):
    """Lets the auxiliary filter move particles with the observation in view."""

    @staticmethod
    def propose(y: Numeric, x: Array, p: Params, step: Step, rng: Rng) -> tuple[Numeric, Numeric]:
        """Return draws of the next state, and log(transition density / proposal density)."""


@runtime_checkable
class HasInitialProposal(Protocol):
    """A proposal for the first state. A ``diffuse`` model needs it for any particle method."""

    @staticmethod
    def propose_initial(
        y: Numeric, n: int, p: Params, step: Step, rng: Rng
    ) -> tuple[Numeric, Numeric]:
        """Return draws of the first state, and log(initial density / proposal density)."""


@runtime_checkable
class IsLinearGaussian(Protocol):
    """Needed by the Kalman filter."""

    @staticmethod
    def matrices(p: Params) -> Matrices:
        """Return the system's matrices. The fields of ``p`` are floats.

        As ``matrices(p, step)``, they vary: they are those of the transition into that step, and
        of its observation.
        """


@runtime_checkable
class TransformsObservations(Protocol):
    """For a model whose ``matrices`` describe a function of the data."""

    @staticmethod
    def transform_observation(y: Numeric) -> tuple[Numeric, float]:
        """Return the transformed observation, and the log Jacobian of its observed components."""


@runtime_checkable
class HasStatistics(Protocol):
    """Needed by every EM estimator.

    The three statistics are each a tuple of ``(n,)`` arrays, or a ``(k, n)`` array. They may read
    constants from ``p``; the log densities must depend on the states through them alone.
    """

    @staticmethod
    def initial_statistics(x: Array, p: Params, step: Step) -> Sequence[Array] | Array:
        """Return the statistics of the first state."""

    @staticmethod
    def transition_statistics(
        x_next: Array, x: Array, p: Params, step: Step
    ) -> Sequence[Array] | Array:
        """Return the statistics of one transition."""

    @staticmethod
    def observation_statistics(
        y: Numeric, x: Array, p: Params, step: Step
    ) -> Sequence[Array] | Array:
        """Return the statistics of one observation."""

    @staticmethod
    def expected_loglik(s: Statistics, p: Params) -> float:
        """Return Q: the expected complete log-likelihood, up to terms free of ``p``."""


@runtime_checkable
class HasMaximizer(Protocol):
    """A closed-form Λ. Without it, Q is maximised numerically."""

    @staticmethod
    def maximize(s: Statistics, p: Params, free: Any) -> Sequence[float] | Array:
        """Return all the parameters, in order, at the maximum of Q.

        A parameter keeps its value in ``p`` if ``free.<name>`` is false, or if ``s`` has no term
        that depends on it.
        """


@runtime_checkable
class HasGuess(Protocol):
    """Lets estimators run with ``start=None``. It is never compiled."""

    def guess(self, y: Array) -> Mapping[str, float]:
        """Return rough parameter values from the first observations, which may hold NaN."""


@runtime_checkable
class HasSupport(Protocol):
    """Lets impossible data be refused before a run. It is never compiled."""

    support: str

    def in_support(self, y: Array) -> Flags:
        """Return, for each element, whether it is one of the values that ``support`` describes."""


@runtime_checkable
class ReviewsData(Protocol):
    """Lets a model warn of data that are possible but probably a mistake. It is never compiled."""

    def review_data(self, y: Array) -> str | None:
        """Return a warning about the first observations, or None."""


@functools.cache
def _functions(capability: type) -> dict[str, list[str]]:
    """Return a capability's function names, each with its argument names."""
    return {
        name: [a for a in inspect.signature(getattr(capability, name)).parameters if a != "self"]
        for name in vars(capability)
        if not name.startswith("_")
    }


def _usable(model: object, name: str) -> Any:
    return None if ruled_out_by(model, name) else getattr(model, name, None)


def has(model: object, capability: type) -> bool:
    """Tell whether a model has all the functions of a capability. None switches one off."""
    names = (name for name in vars(capability) if not name.startswith("_"))
    return all(_usable(model, name) is not None for name in names)


def varies(model: object) -> bool:
    """Tell whether a model has matrices that take a step, and so may differ from row to row.

    A second argument with a default is the step only if it is ``step=None``.
    """
    own = getattr(model, "matrices", None)
    if not callable(own):
        return False
    if inspect.isfunction(own) and own.__code__.co_argcount == 1 and not vars(own):
        return False  # as the signature would show, at far greater cost
    try:
        _, second, *_ = inspect.signature(own).parameters.values()
    except ValueError:
        return False
    is_step = second.default is second.empty or (second.name == "step" and second.default is None)
    return is_step and second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)


def require(model: object, capability: type, user: str, otherwise: str = "") -> None:
    """Refuse a model that lacks a capability, or whose functions take the wrong arguments.

    ``user`` is the method that needs it, and ``otherwise`` says what works without it.
    """
    owner = type(model).__name__
    functions = {
        name: (f"{name}({', '.join(arguments)})", arguments)
        for name, arguments in _functions(capability).items()
    }
    for name in functions:
        if cause := ruled_out_by(model, name):
            raise ModelError(
                f"{user} needs {name}, which a model with {cause} cannot have: {owner} is known "
                f"from one observation to the next only by simulation. {otherwise}".strip()
            )
    absent = [call for name, (call, _) in functions.items() if getattr(model, name, None) is None]
    if absent:
        reasons = getattr(model, "_reasons", {})  # why a model that builds its functions lacks one
        otherwise = next((reasons[name] for name in functions if name in reasons), otherwise)
        raise ModelError(
            f"{user} needs {', '.join(absent)}, which {owner} does not define. {otherwise}".strip()
        )
    for name, (call, arguments) in functions.items():
        own = getattr(model, name)
        if name == "matrices":
            call, arguments = f"{call} or matrices(p, step)", arguments + ["step"] * varies(model)
            if inspect.ismethod(own) and own.__code__.co_varnames[:2] == ("p", "step"):
                arguments = []  # it would take the model for p, and p for the step
        try:
            inspect.signature(own).bind(*arguments)
        except TypeError:
            raise ModelError(
                f"{owner}.{name} must be callable as {call}. Is @staticmethod missing?"
            ) from None


def function(
    model: object, name: str, default: Kernel | None = None, *, narrow: bool = True
) -> Kernel:
    """Return one of a model's functions for a kernel to call, or ``default`` if it has none.

    The samplers come with the model's sub-steps and resets built in. The transition density and
    the proposal of a model with uneven times are not called at ``dt = 0``. Unless ``narrow`` is
    False, the function picks its own row of the covariates that come from a table.
    """
    found: Kernel | None = _usable(model, name) or default
    if found is None:
        raise ModelError(f"{type(model).__name__} does not define {name}.")
    if name == "matrices" and varies(model):  # ``models.varying`` serves those
        raise ModelError(
            f"{type(model).__name__} has matrices(p, step), and this method needs matrices that "
            "are the same at every step."
        )
    return whole_way(model, name, found, narrow)
