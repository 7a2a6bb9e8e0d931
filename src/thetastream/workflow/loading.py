"""Resume a filter or estimator from a checkpoint."""

import contextlib
from collections.abc import Iterator
from typing import Any

from thetastream._types import Backend
from thetastream.errors import CheckpointError, CompilationError, ModelError
from thetastream.models.base import Model, check_is_model
from thetastream.models.identity.description import (
    Recorder,
    describe,
    difference,
    edits,
    is_unchanged,
)
from thetastream.models.identity.legacy import legacy_difference
from thetastream.models.identity.usage import defined
from thetastream.parallel.sweeps import SharedPasses
from thetastream.streaming.checkpoint import archive
from thetastream.streaming.checkpoint.encoding import decode, is_ours, subclasses
from thetastream.streaming.checkpoint.migrations import migrate
from thetastream.streaming.checkpoint.saving import Saveable
from thetastream.streaming.checkpoint.sizes import check_model_size, checked_size
from thetastream.streaming.memory import ceiling


def load(
    path: archive.FilePath,
    model: Model | None = None,
    *,
    strict: bool = True,
    backend: Backend | None = None,
    **supplied: Any,
) -> Any:
    """Return the filter or estimator that was saved, ready to go on with the same numbers.

    Loading uses no pickle and imports nothing that the file names.

    Parameters
    ----------
    path
        A file that ``save`` or ``autosave`` wrote, with this or any earlier release.
    model
        The model, if it is your own or was built from your own function.
    strict
        Refuse a model whose name or declarations differ from the saved one's, or any function that
        the run uses. Pass False after changing it on purpose; its parameters must be the same.
    backend
        A back end in place of the saved one. The numbers then agree to rounding.
    **supplied
        Each other argument that was your own code, under the name that it had, such as
        ``schedule=``. The error for a missing one names it. ``PMMH`` and the iterated filters also
        take another ``n_jobs`` or an ``executor``.

    Examples
    --------
    >>> import os, tempfile
    >>> import thetastream as ts
    >>> kalman = ts.filters.Kalman(ts.models.LocalLevel(), {"sigma_x": 1.0, "sigma_y": 1.0})
    >>> kalman.extend([10.0, 13.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     kalman.save(os.path.join(folder, "run.npz"))
    ...     ts.load(os.path.join(folder, "run.npz")).n_observations
    2
    """
    metadata, arrays = archive.read(path)
    with _reading(path):
        name, needed = metadata["class"], list(metadata["supplied"])
        saved, contents = (decode(metadata[key], arrays) for key in ("model", "contents"))
        check_model_size(metadata["arguments"].get("model"), len(saved["parameters"]))
        arguments = {key: decode(value, arrays) for key, value in metadata["arguments"].items()}
        model_name = saved["name"]
    kind = _find_class(path, name)
    with _reading(path):
        migrate(metadata["version"], kind, arguments, contents)
        most_values = checked_size(kind, arguments, contents)
    if (where := {"n_jobs", "executor"} & supplied.keys()) and issubclass(kind, SharedPasses):
        if contents.get("shares_stream"):
            raise CheckpointError(
                f"The run in {path} began in an earlier release, and its filters take turns with "
                "one generator. Leave n_jobs and executor out, or fit afresh."
            )
        needed += where & arguments.keys()
        arguments |= {"n_jobs": 1} if "n_jobs" in arguments else {}
    if unexpected := sorted(set(supplied) - set(needed)):
        raise CheckpointError(f"{', '.join(unexpected)} cannot be changed when a run is resumed.")
    if backend is not None:
        supplied["backend"] = backend
    if model is not None:
        supplied["model"] = check_is_model(model)
    with _reading(path):
        comparison = _Comparison(path, saved, arguments.get("model"), model, strict)
    if absent := [key for key in needed if key not in supplied]:
        raise CheckpointError(
            f"{path} holds {name} for {model_name}, built with code that a checkpoint "
            f"cannot store. Pass it again: ts.load(path, {', '.join(f'{k}=...' for k in absent)})."
        )
    with _reading(path):
        with comparison.explaining(), ceiling(most_values):
            resumed: Saveable = kind(**{**arguments, **supplied})
            resumed._resume(contents)
        comparison.finish(resumed)
    return resumed


@contextlib.contextmanager
def _reading(path: archive.FilePath) -> Iterator[None]:
    try:
        yield
    except (CheckpointError, CompilationError, ModelError):
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        MemoryError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.corrupt(path, error) from error


def _find_class(path: archive.FilePath, name: str) -> Any:
    known = {
        kind.__name__ if is_ours(kind) else f"{kind.__module__}.{kind.__qualname__}": kind
        for kind in subclasses(Saveable)
    }
    if str(name) not in known:
        raise CheckpointError(
            f"{path} holds a {name}, which is not defined here. If it is your own class, define or "
            "import it first; if not, the file is from a newer thetastream."
        )
    return known[name]


class _Comparison:
    """Refuse a model that is not the saved one: at once if it can, else once the run is rebuilt."""

    def __init__(
        self, path: archive.FilePath, saved: Any, built_in: Any, model: Model | None, strict: bool
    ) -> None:
        # A built-in model that the file can rebuild is compared as it is today, not as it was.
        self.saved = saved if built_in is None else describe(built_in)
        self.path, self.built_in, self.model, self.strict = path, built_in, model, strict
        self.edits: dict[str, str] = {}
        if model is not None:
            self._refuse(difference(self.saved, model, strict))
            if strict and "functions" in self.saved:
                self.edits = edits(self.saved, model)
                if self.saved["all_in_use"]:
                    self._refuse(*self.edits.values())

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Blame the model, and not the file, for a run that cannot be rebuilt after a change."""
        try:
            yield
        except (LookupError, ValueError) as error:
            if self.model is not None and not isinstance(error, CompilationError):
                self._refuse(*self.edits.values(), *self._added(defined(self.model)))
                if isinstance(error, ModelError) and self.strict and "functions" in self.saved:
                    self._refuse(str(error).rstrip("."))
            raise

    def finish(self, resumed: Saveable) -> None:
        """Compare what depends on the run's data, or on which functions it uses."""
        model, data = self.model, resumed._some_data()
        if model is None or data is None or not self.strict:
            return
        if "behaviour" in self.saved:
            self._refuse(legacy_difference(self.saved, model, data))
        if self.built_in is not None and not is_unchanged(model, self.built_in):
            self.saved |= Recorder()(self.built_in, defined(self.built_in), data, {})
            self.edits = edits(self.saved, model)
        has = defined(model)
        if self.edits or self._added(has):
            used = resumed._used(start=True) or has
            matter = [reason for n, reason in self.edits.items() if n in used or n not in has]
            self._refuse(*matter, *self._added(used))

    def _added(self, names: list[str]) -> list[str]:
        """Return a reason for each function that the saved model lacked, and a run could feel."""
        had = {*self.saved.get("defined", names), *self.saved.get("functions", ())}
        new = [name for name in names if name not in had | {"guess", "in_support"}]
        return [f"it had no {name}, which the run would now use" for name in new]

    def _refuse(self, reason: str | None = None, *others: str) -> None:
        if reason is not None:
            raise CheckpointError(
                f"{self.path} is for another model: {'; '.join((reason, *others))}. Pass the model "
                "that it was saved with"
                + (", or strict=False if you changed it on purpose." if self.strict else ".")
            )
