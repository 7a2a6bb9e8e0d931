"""``save`` and ``autosave``, for everything that can be stopped and resumed."""

import copy
import importlib.metadata
import math
import numbers
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from thetastream._docstrings import InitSignature
from thetastream._options import real_number, whole_number
from thetastream._types import Kernel
from thetastream.data.batch import Batch
from thetastream.errors import ThetastreamWarning, warn
from thetastream.models.base import Model
from thetastream.models.identity.description import Recorder, describe
from thetastream.models.identity.usage import defined, used_by
from thetastream.models.naming import flattened
from thetastream.numerics.state import leaves
from thetastream.streaming.checkpoint import archive
from thetastream.streaming.checkpoint.encoding import (
    NotStorableError,
    encode,
    is_ours,
    named_arguments,
)


@dataclass
class _Autosave:
    path: Path
    every: float
    seconds: float
    last_count: int
    last_time: float


class Saveable(ABC):
    """An object that is rebuilt from its constructor's arguments, and then from its contents."""

    model: Model
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _autosave: _Autosave | None = None
    _owner: "Saveable | None" = None
    _recorder: Recorder | None = None
    __signature__ = InitSignature()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        instance = super().__new__(cls)
        instance._arguments = (tuple(map(_kept, args)), {k: _kept(v) for k, v in kwargs.items()})
        return instance

    @abstractmethod
    def _contents(self) -> dict[str, Any]:
        """Return all that has changed since construction, as values that ``encode`` takes."""

    @abstractmethod
    def _resume(self, contents: Mapping[str, Any]) -> None:
        """Take over the contents of a saved object that was built with the same arguments."""

    @abstractmethod
    def _some_data(self) -> Batch | None:
        """Return rows that the model has been given, if there are any."""

    def _current_kernel(self, start: bool = False) -> Kernel | None:
        """Return the run's kernel, or None before it has one, unless told to ``start`` a trial."""
        return None

    @abstractmethod
    def _work_done(self) -> int:
        """Return how many observations, or passes, have been completed."""

    def __getstate__(self) -> dict[str, Any]:
        # A copy in a worker process must not write over the original's checkpoint.
        return {**vars(self), "_autosave": None, "_recorder": None}

    def save(self, path: archive.FilePath) -> None:
        """Write a checkpoint, from which ``ts.load`` resumes with the very same numbers.

        The file is replaced atomically. Your own model or schedule is not stored; pass it to
        ``ts.load`` again.

        Parameters
        ----------
        path
            The file to write. It gets no suffix of its own; ``.npz`` is usual.
        """
        arrays: dict[str, Any] = {}
        stored, supplied = {}, []
        for name, value in self._stored_arguments().items():
            try:
                stored[name] = encode(value, arrays)
            except NotStorableError:
                supplied.append(name)
        kind, model = type(self), describe(self.model)
        if "model" not in stored:  # a built-in model is rebuilt, with any later corrections
            model |= self._functions()
        metadata = {
            "written_by": _version(),
            "class": kind.__name__ if is_ours(kind) else f"{kind.__module__}.{kind.__qualname__}",
            "arguments": stored,
            "supplied": supplied,
            "model": encode(model, arrays),
            "contents": encode(self._contents(), arrays),
        }
        archive.write(path, metadata, arrays)

    def autosave(
        self,
        path: archive.FilePath | None,
        *,
        every: int | None = None,
        seconds: float | None = None,
    ) -> Self:
        """Save now, and then periodically during every later run.

        A periodic save that fails, as on a full disk, gives a warning and the run goes on.

        Parameters
        ----------
        path
            The file to write. None stops the saving.
        every
            Save once this many more observations, or passes, are done. A stream saves at the end
            of the chunk in hand, so a little later.
        seconds
            Save this often; the default is 60 if ``every`` is not given either.
        """
        if path is None:
            self._autosave = None
            return self
        count = math.inf if every is None else whole_number("every", every)
        period = 60.0 if every is None else math.inf
        period = period if seconds is None else real_number("seconds", seconds, 0.0)
        self.save(path)
        where = Path(path).resolve()
        self._autosave = _Autosave(where, count, period, self._work_done(), time.monotonic())
        return self

    def _stored_arguments(self) -> dict[str, Any]:
        """Return the arguments that a checkpoint is to rebuild this object with."""
        return named_arguments(self)

    def _functions(self) -> dict[str, Any]:
        """Return the record of the model's functions: those in use, or all until that is known."""
        data, used = self._some_data(), self._used()
        if data is None:
            return {}
        arguments = named_arguments(self)
        given = (arguments.get(name) for name in ("params", "start", "fixed"))
        values = {
            name: float(value)
            for part in given
            if hasattr(part, "items")
            for name, value in flattened(part).items()  # type: ignore[arg-type]
            if isinstance(value, numbers.Real)
        }
        self._recorder = self._recorder or Recorder()
        names = defined(self.model) if used is None else used
        return {**self._recorder(self.model, names, data, values), "all_in_use": used is not None}

    def _used(self, start: bool = False) -> list[str] | None:
        """Return the names of the model's functions that the run uses, if that can be told."""
        try:
            step = self._current_kernel(start)
            names = None if step is None else used_by(step, self.model)
        except Exception:  # the model is at fault, which is for the run itself to report
            return None
        guesses = named_arguments(self).get("start", ()) is None and "guess" in defined(self.model)
        return names and names + ["guess"] * guesses

    def _saved_with(self, owner: "Saveable") -> Self:
        """Declare this a part of ``owner``, whose checkpoint and autosave then cover it."""
        self._owner = owner
        return self

    def _save_if_due(self) -> None:
        if self._owner is not None:
            self._owner._save_if_due()
        plan = self._autosave
        if plan is None:
            return
        done = self._work_done()
        if done < plan.last_count:  # the run has started afresh
            plan.last_count = 0
        if (
            done - plan.last_count >= plan.every
            or time.monotonic() - plan.last_time >= plan.seconds
        ):
            try:
                self.save(plan.path)
            except OSError as error:
                warn(ThetastreamWarning(f"Could not save {plan.path}: {error}. The run goes on."))
            plan.last_count, plan.last_time = done, time.monotonic()


def state_contents(state: Any) -> dict[str, Any]:
    """Return a state's arrays by dotted path, with each scalar of a record under its own name."""
    contents = {}
    for path, array in leaves(state):
        if array.dtype.names is None:
            contents[path] = array
        else:
            contents.update({f"{path}.{name}": array[name] for name in array.dtype.names})
    return contents


def fill_state(state: Any, contents: Mapping[str, Any]) -> None:
    """Overwrite a new state with saved contents, which must match it in every name and shape."""
    targets = state_contents(state)
    if set(targets) != set(contents):
        raise ValueError(f"the state differs in {sorted(set(targets) ^ set(contents))}")
    for path, target in targets.items():
        if np.shape(contents[path]) != target.shape:
            raise ValueError(f"{path} has shape {np.shape(contents[path])}, not {target.shape}")
        target[...] = contents[path]


def rebuilt_state(template: Any, contents: Mapping[str, Any], path: str = "") -> Any:
    """Return a state like ``template`` from saved contents, whose arrays may have other lengths."""
    if isinstance(template, tuple):
        names = getattr(template, "_fields", range(len(template)))
        paths = [f"{path}.{name}" if path else str(name) for name in names]
        parts = [rebuilt_state(part, contents, at) for part, at in zip(template, paths)]
        return getattr(template, "_make", tuple)(parts)
    if template.dtype.names is not None:
        columns = {name: contents[f"{path}.{name}"] for name in template.dtype.names}
        scalars = template.copy()
        fill_state(scalars, {f".{name}": column for name, column in columns.items()})
        return scalars
    if np.ndim(contents[path]) != template.ndim:
        raise ValueError(f"{path} has shape {np.shape(contents[path])}")
    return np.array(contents[path], dtype=template.dtype, order="C")


def _kept(value: Any) -> Any:
    """Copy what the caller might change afterwards."""
    if isinstance(value, dict):
        return {key: _kept(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, list | np.ndarray) else value


def _version() -> str:
    try:
        return importlib.metadata.version("thetastream")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
