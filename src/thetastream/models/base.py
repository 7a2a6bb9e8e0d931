"""The base class of every model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

from thetastream._docstrings import InitSignature, documented
from thetastream._types import Backend, Numeric, Seed
from thetastream.errors import ModelError
from thetastream.models.domains import Domain
from thetastream.models.protocols import varies
from thetastream.models.simulated import Simulation
from thetastream.models.simulation import simulate


class _IfStepsVary:
    """The default of ``uneven_times``, which a subclass or an instance may simply overwrite."""

    def __get__(self, model: object, owner: type) -> bool:
        holder = owner if model is None else model
        code = getattr(getattr(holder, "matrices", None), "__code__", None)
        reads_dt = code is not None and "dt" in code.co_names and varies(holder)
        return reads_dt or getattr(holder, "euler_step", None) is not None


class Model:
    """A family of state-space models. It holds no parameter values.

    A subclass declares ``parameters`` and defines static methods of plain NumPy.
    ``sample_initial``, ``sample_transition`` and ``log_observation`` are enough for the bootstrap
    filter; :mod:`thetastream.models.protocols` lists the optional ones.

    In these functions, ``x`` holds the particles, ``(n,)`` or ``(d, n)``, and ``x_next`` their
    successors. ``y`` is a float or ``(m,)``, and ``p`` has the parameters and constants by name.
    ``step`` is a :class:`~thetastream.models.Step`, and ``rng`` a NumPy ``Generator``. ``s`` is a
    :class:`~thetastream.models.Statistics`, and ``free`` flags by name what is not fixed.

    Attributes
    ----------
    parameters : mapping
        Each parameter's name and domain.
    constants : mapping
        Known numbers or arrays. Model functions find them on ``p``, beside the parameters.
    observation_size : int or None
        The number of components of an observation. None takes it from the data.
    n_covariates : int or None
        The number of covariates. None takes it from the data.
    uneven_times : bool
        True if the transition honours ``step.dt``, so that ``times`` may be unevenly spaced.
        An ``euler_step`` implies it, and so does a ``matrices(p, step)`` that names ``dt``.
    euler_step : float or None
        The longest time that one call of ``sample_transition`` may cover. The time between two
        observations is cut into the fewest equal sub-steps that respect it.
    state_names : tuple of str
        A name for each row of the state, for frames, plots and ``accumulators``.
    accumulators : tuple of str or int
        The rows of the state that restart from zero after each observation, as incidence does.
    lead_time : float
        How long before the first observation the state of ``sample_initial`` stands.
    diffuse : bool
        True if the start is wholly unknown. Likelihoods are then conditional on the first
        observation, and particle methods start from ``propose_initial``.

    Examples
    --------
    >>> import numpy as np
    >>> import thetastream as ts
    >>> class Counts(ts.Model):
    ...     parameters = {"phi": ts.Interval(-1, 1), "sigma": ts.Positive()}
    ...
    ...     @staticmethod
    ...     def sample_initial(n, p, step, rng):
    ...         return p.sigma / np.sqrt(1 - p.phi**2) * rng.standard_normal(n)
    ...
    ...     @staticmethod
    ...     def sample_transition(x, p, step, rng):
    ...         return p.phi * x + p.sigma * rng.standard_normal(x.shape)
    ...
    ...     @staticmethod
    ...     def log_observation(y, x, p, step):
    ...         return ts.densities.poisson(y, np.exp(x))
    >>> ts.filters.Bootstrap(Counts(), {"phi": 0.8, "sigma": 0.3}, seed=0).run([1, 0, 3]).mean.shape
    (3,)
    """

    parameters: Mapping[str, Domain]
    constants: Mapping[str, Numeric] = {}
    observation_size: int | None = None
    n_covariates: int | None = None
    uneven_times: bool = cast(bool, _IfStepsVary())
    euler_step: float | None = None
    state_names: Sequence[str] = ()
    accumulators: tuple[str | int, ...] = ()
    lead_time: float = 0.0
    diffuse: bool = False

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    __signature__ = InitSignature()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls.__init__ is object.__init__ and (args or kwargs):
            raise ModelError(
                f"{cls.__name__}() takes no arguments. A model holds no parameter values; "
                "pass them to simulate, a filter or an estimator."
            )
        model = super().__new__(cls)
        object.__setattr__(model, "_arguments", (args, kwargs))  # it may be a frozen dataclass
        return model

    def __repr__(self) -> str:
        args, kwargs = self._arguments
        shown = [*map(_brief, args), *(f"{name}={_brief(v)}" for name, v in kwargs.items())]
        return f"{type(self).__name__}({', '.join(shown)})"

    @documented()
    def simulate(
        self,
        params: Mapping[str, float],
        n: int,
        *,
        n_series: int | None = None,
        seed: Seed = None,
        times: Any = None,
        covariates: Any = None,
        backend: Backend = "auto",
    ) -> Simulation:
        """Draw a series of ``n`` observations ``y``, with its hidden states ``x``.

        The result also has ``to_frame()`` and ``plot(data=...)``.

        Parameters
        ----------
        n
            The number of observations.
        n_series
            How many independent series to draw at once. They lie along a last axis of ``x`` and
            ``y``, as particles do. None draws one, without that axis.

        Examples
        --------
        >>> import thetastream as ts
        >>> truth = {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
        >>> ts.models.StochasticVolatility().simulate(truth, 500, seed=1).y.shape
        (500,)
        >>> ts.models.StochasticVolatility().simulate(truth, 500, n_series=20, seed=1).y.shape
        (500, 20)
        """
        return simulate(self, params, n, n_series, seed, times, covariates, backend)


def check_is_model(model: object) -> Model:
    """Refuse anything but an instance of a model."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"Pass an instance of the model: {model.__name__}(), with the brackets.")
    raise ModelError(f"The model must be an instance of ts.Model, not {type(model).__name__}.")


def _brief(value: object) -> str:
    text = value.__name__ if inspect.isfunction(value) else repr(value)
    return text if len(text) <= 40 and "\n" not in text else "..."
