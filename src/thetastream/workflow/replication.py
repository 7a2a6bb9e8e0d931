"""Repeat a task over seeds, starts or series."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from thetastream._docstrings import documented
from thetastream._options import whole_number
from thetastream._types import Seed
from thetastream.errors import ThetastreamWarning, warn
from thetastream.models.naming import flattened
from thetastream.numerics.seeding import seed_sequence
from thetastream.parallel.workers import Report, Workers
from thetastream.streaming.progress import Progress
from thetastream.workflow.replicates import Replicates


@documented()
def replicate(
    function: Callable[..., Any],
    runs: int | Iterable[Any],
    *,
    truth: Mapping[str, float] | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = True,
) -> Replicates:
    """Call a function many times with independent seeds, and tabulate what it returns.

    Run ``i`` gets the ``i``-th child of ``seed``, so the results are the same for any number of
    workers. A run that fails is reported and the others go on. After Ctrl-C, the exception's
    ``partial`` holds the runs that had finished.

    Parameters
    ----------
    function
        ``function(seed)`` if ``runs`` is a number, else ``function(case, seed)``. One seed may
        serve both ``simulate`` and an estimator; their streams are independent. The table takes
        results, mappings from name to number, and mappings from a method's label to either.
    runs
        The number of runs, or one case for each: starts, series or anything else.
    progress
        False shows no progress bar.
    truth
        The true parameter values, for bias and RMSE.
    n_jobs
        How many local processes to use; -1 is one for each core.
    executor
        Any ``concurrent.futures.Executor``, such as a Dask client's ``get_executor()``.

    Examples
    --------
    >>> import thetastream as ts
    >>> model, truth = ts.models.LocalLevel(), {"sigma_x": 1.0, "sigma_y": 1.0}
    >>> def run(seed):
    ...     y = model.simulate(truth, 300, seed=seed).y
    ...     return ts.estimators.OnlineEM(model, truth, seed=seed).fit(y)
    >>> sorted(ts.replicate(run, 3, truth=truth, seed=0).rmse())
    ['sigma_x', 'sigma_y']
    """
    if not callable(function):
        raise ValueError(f"replicate needs a function of the seed, not {function!r}.")
    if isinstance(runs, Iterable):
        cases: list[tuple[Any, ...]] = [(case,) for case in runs]
    else:
        cases = [()] * whole_number("runs", runs)
    if not cases:
        raise ValueError("runs is empty, so there is nothing to do.")
    truth = None if truth is None else flattened(truth)
    if truth is not None and not all(isinstance(v, numbers.Real) for v in truth.values()):
        raise ValueError(f"truth must map names to numbers, not {truth!r}.")
    workers = Workers(n_jobs, executor)
    seeds = seed_sequence(seed).spawn(len(cases))
    tasks = {i: (*case, child) for i, (case, child) in enumerate(zip(cases, seeds))}
    finished = workers.run(function, tasks)

    reports = dict.fromkeys(tasks, Report(error="Interrupted before it finished."))
    try:
        with Progress("replicate", len(tasks), progress) as bar:
            for number, report in finished:
                reports[number] = report
                bar.advance()
    except KeyboardInterrupt as interrupt:
        interrupt.partial = _gather(reports, truth)  # type: ignore[attr-defined]
        interrupt.add_note("The exception's .partial holds the runs that finished.")
        raise
    finally:
        finished.close()
    study = _gather(reports, truth)
    if study.failures:
        number, error = next(iter(study.failures.items()))
        warn(
            ThetastreamWarning(
                f"{len(study.failures)} of {len(tasks)} runs failed and are left out of the table; "
                f"see .failures. Run {number}: {error}"
            )
        )
    return study


def _gather(reports: Mapping[int, Report], truth: Mapping[str, float] | None) -> Replicates:
    return Replicates(
        tuple(report.value for report in reports.values()),
        {i: report.error for i, report in reports.items() if report.error},
        {i: report.traceback for i, report in reports.items() if report.error},
        {i: report.warnings for i, report in reports.items() if report.warnings},
        dict({} if truth is None else truth),
    )
