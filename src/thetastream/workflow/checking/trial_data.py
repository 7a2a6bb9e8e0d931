"""The rows that a model is checked on: the user's, with stand-ins for whatever was left out."""

from collections.abc import Iterator
from operator import length_hint
from typing import Any

import numpy as np

from thetastream.data.batch import Batch, Cursor, join
from thetastream.data.interpolated import Interpolated, from_knots, parts_of
from thetastream.data.tables import as_table
from thetastream.data.timing import read_covariates
from thetastream.errors import DataError
from thetastream.models.base import Model
from thetastream.models.missing_covariates import Use
from thetastream.models.series import assemble
from thetastream.models.substeps import stepping
from thetastream.streaming.reader import is_array, read


def trial_data(model: Model, y: Any, times: Any, covariates: Any) -> Batch:
    """Return checked rows. An observation or a declared covariate that was left out is 1."""
    is_table = isinstance(covariates, Interpolated)
    if y is not None:
        table = as_table(y if is_array(y) else list(y), "observation")
        if times is None and model.uneven_times and not is_table:
            times = np.arange(length_hint(table.values))  # by position
        data = join([read(model, table, times, covariates)])
        if not data.observed().any():
            raise ValueError("y must hold at least one observed value, or be left out.")
        return data

    if times is None and is_table:
        times, covariates = _within(model, covariates)
    times = list(times) if isinstance(times, Iterator) else times
    n = 1 if times is None else max(length_hint(times), 1)
    size, width = model.observation_size or 1, model.n_covariates
    ones = np.ones((n, size) if size > 1 else n)
    given = np.ones((n, width)) if covariates is None and width else covariates
    if times is not None:
        return assemble(model, ones, None, times, given, Cursor(), Use(draws=True))
    inputs = read_covariates(given, 1 if given is None else len(given), width, 0, None)
    inputs = inputs[~np.isnan(inputs).any(axis=1)][:1]
    if not len(inputs):
        raise DataError("covariates must have a row in which nothing is missing.")
    return Batch(ones, inputs, None, None)


def _within(model: Model, table: Interpolated) -> tuple[list[float], Interpolated]:
    """Return two times early in a table, and the table with numbers for any dates."""
    times, named, _ = parts_of(table)
    lead_time = stepping(model).lead_time
    first = times[0] + lead_time
    gap = min(lead_time or 1.0, times[-1] - first) if model.uneven_times or not lead_time else 1.0
    return [first, first + gap] if gap > 0.0 else [first], from_knots((times, named.values), False)
