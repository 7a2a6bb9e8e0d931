"""The first steps of a Kalman filter whose start is diffuse, or so wide that it acts like one.

A covariance cannot hold a variance of 1e20 beside one of 1, and the first observations of a yearly
cycle in daily data leave just that. So the state is written as ``a + A δ + B η + N(0, P)``. Nothing
is known of ``η``. The coefficients ``δ`` are estimated by least squares, as in de Jong's augmented
filter. At each observation:

1. If a component loads on ``B`` by more than rounding, it pins one direction down, which moves from
   ``B`` to ``A``. It adds no term to the likelihood.
2. Take the ordinary Kalman step on ``P``, with ``a`` and the columns of ``A`` as its means.
3. Add the innovations to the least-squares triangle of ``δ``, by Gentleman's rotations.
4. Once ``A δ`` varies little more than ``P`` has, fold it into ``a`` and ``P``. With no ``B`` left
   either, the ordinary step takes over.

Step 1 uses the transition and observation matrices alone. So its rounding is the same for all
values of the variances, and the likelihood stays smooth in them.

Where the matrices vary, the first row does not show how wide is wide. So ``δ`` takes the whole
initial law, and step 4 goes by the natural variances of the rows so far.
"""

import math
from typing import NamedTuple

import numpy as np

from thetastream._types import Array, Flags, Indices, Kernel, Numeric
from thetastream.backend.forms import loop_form, short_loops
from thetastream.errors import ModelError
from thetastream.filters.kalman import gaussian
from thetastream.models.base import Model
from thetastream.models.matrices import (
    Equation,
    InitialLaw,
    Matrices,
    as_matrix,
    initial_law,
    observation_equation,
    shift,
    transition_equation,
)
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step, varies
from thetastream.models.varying import system_of
from thetastream.numerics.arrays import assign, element, fill
from thetastream.numerics.linalg import LOG_2PI, add_outer, multiply

short_loops(__name__)

# The entries of ``counts``.
OPEN, HELD, SEEN, DIFFUSE, AGE = range(5)
# A bound on the relative error that one step adds to a direction.
_ROUNDING = 1e-14
# A variance this many times its natural size is wide, and one within _FOLD of P's can join it.
_WIDE, _FOLD = 1e5, 1e3
# A regressor that is zero in some row is taken to be no larger than this in others.
_LARGEST_UNSEEN = 1e8


class Start(NamedTuple):
    """What a filter holds apart from its belief, for as long as ``counts[OPEN]`` is 1."""

    mean: Array  # (d, 1 + d): ``a``, then the HELD columns of ``A``
    cov: Array  # ``P``
    peak: Array  # the largest variance that ``P`` has given each state, or see ``note_natural``
    # Row j says that δ[j] + triangle[j, :j] @ δ[:j] = triangle[j, d] + N(0, variances[j]).
    triangle: Array
    variances: Array
    # Each row is a direction of the present state and then of the first one. Those from SEEN to
    # DIFFUSE are ``B``. Those before SEEN are a square root of the covariance of least squares on
    # the loadings so far, which tells how their rounding errors have spread into ``B``.
    directions: Array
    counts: Indices


class Pins(NamedTuple):
    """The observed values that pin down diffuse states."""

    rows: Indices
    components: Indices
    states: Flags  # as many first states, which stand for all that the data can tell
    log_determinant: float  # of those values' loadings on those states; NaN if they have died away
    start: int = 0  # the row at which those states are taken


def closed_start(d: int) -> Start:
    """Return the start of a filter that takes ordinary steps from the first."""
    return Start(
        np.zeros((d, 1 + d)),
        np.zeros((d, d)),
        np.zeros(d),
        np.zeros((d, d + 1)),
        np.zeros(d),
        np.zeros((d, 2 * d)),
        np.zeros(5, np.int64),
    )


def new_start(law: InitialLaw, transition: Equation, observation: Equation, wide: bool) -> Start:
    """Set a law's diffuse states apart, and if ``wide``, also those with a vast variance.

    Each keeps a variance of its natural size in ``P``. That changes nothing beside an infinite one,
    and it keeps the filter stable where there is no noise to do so.
    """
    return split_law(law, natural_variances(transition, observation), wide)


def _blind_start(law: InitialLaw, transition: Equation, observation: Equation, wide: bool) -> Start:
    """Take every variance for vast, short of what rounding leaves of a singular covariance."""
    natural = np.empty(len(law.cov))
    for i in range(len(natural)):
        natural[i] = 1e-17 * law.cov[i, i]
    return split_law(law, natural, wide)


def starter(model: Model) -> Kernel:
    """Return ``new_start``, or what takes its place for a filter whose matrices vary."""
    return _blind_start if varies(model) else new_start


def split_law(law: InitialLaw, natural: Array, wide: bool) -> Start:
    """Do as ``new_start`` does, given each state's natural variance."""
    d = len(law.cov)
    start = closed_start(d)
    assign(start.cov, law.cov)
    mean, cov, _, _, variances, directions, counts = start
    for i in range(d):
        mean[i, 0] = law.mean[i, 0]
        if law.diffuse[i, i] > 0.0:
            directions[counts[DIFFUSE], i] = directions[counts[DIFFUSE], d + i] = 1.0
            counts[DIFFUSE] += 1
            for j in range(d):
                cov[i, j] = cov[j, i] = 0.0
            cov[i, i] = natural[i]
    for i in range(d if wide else 0):
        held, column = counts[HELD], np.empty(d)
        excess = narrow(cov, i, natural[i], column)
        if excess > 0.0:
            for j in range(d):
                mean[j, 1 + held] = column[j]
            variances[held] = excess
            counts[HELD] += 1
    counts[OPEN] = counts[HELD] + counts[DIFFUSE] > 0
    return start


def narrow(cov: Array, i: int, natural: float, column: Array) -> float:
    """Bring state ``i``'s variance to its ``natural`` size if it is wide; return what was taken.

    ``column`` then gets every state's loading on that part.
    """
    whole: float = cov[i, i]
    if not whole > _WIDE * natural > 0.0:
        return 0.0
    for j in range(len(cov)):
        column[j] = cov[i, j] / whole
    add_outer(cov, -whole, column, column)
    add_outer(cov, natural, column, column)
    for j in range(len(cov)):  # where the rounding error of the wide part could outweigh the rest
        cov[i, j] = cov[j, i] = natural * column[j]
    return whole - natural


def pins(unknown: Flags, transition: Array, observation: Array, seen: Flags) -> Pins:
    """Return which of the ``seen`` values pin down the ``unknown`` states, by step 1 alone.

    Matrices that vary come stacked by row, with the transition that leaves it.
    """
    is_varying = observation.ndim == 3
    transition, observation = (
        np.broadcast_to(matrix, (len(seen), *matrix.shape[-2:]))
        for matrix in (transition, observation)
    )
    d, q = len(unknown), int(unknown.sum())
    start = closed_start(d)
    start.directions[:q], start.counts[DIFFUSE] = np.tile(np.eye(d)[unknown], 2), q
    places, firsts, log_determinant = list[tuple[int, int]](), [], 0.0
    for t in range(len(seen)):
        for k in seen[t].nonzero()[0]:
            if len(places) < q and _see(start, observation[t, k], is_varying):
                direction = start.directions[len(places)]
                log_determinant += math.log(abs(observation[t, k] @ direction[:d]))
                places.append((t, k))
                firsts.append(direction[d:].copy())
        if len(places) == q:
            break
        _move_directions(start, transition[t])
    basis = np.reshape(firsts, (-1, d))
    states: Flags = np.count_nonzero(basis, axis=0) > 0
    rows, components = np.array(places, np.int64).reshape(-1, 2).T
    if not np.abs(basis).max(initial=0.0) < 1e50:
        return Pins(rows, components, states, math.nan)
    return Pins(rows, components, states, log_determinant - np.linalg.slogdet(basis[:, states])[1])


def may_open(model: Model) -> bool:
    """Tell whether a model's start can be diffuse, or wide in a way that matters."""
    space, step = ParameterSpace(model), Step(0, 1.0, np.ones(model.n_covariates or 0), 0.0)
    try:
        with np.errstate(all="ignore"):
            system = system_of(model)(space.named(space.centre()), step)
    except Exception:  # the model need not be valid at the centre of its domains
        return True
    is_given = system.initial_cov is not None and np.size(system.initial_cov) != 1
    return is_given or system.diffuse is not None


def start_of(model: Model, system: Matrices, wide: bool = True) -> Start:
    """Return the start of a filter from the initial law of a model's ``checked_matrices``."""
    if may_open(model):
        equations = transition_equation(system), observation_equation(system)
        start: Start = starter(model)(initial_law(system), *equations, wide)
        return start
    if system.diffuse is not None:
        raise ModelError("Matrices must give diffuse for all parameter values, or for none.")
    return closed_start(len(as_matrix(system.transition)))


def natural_variances(transition: Equation, observation: Equation) -> Array:
    """Return the variance at which each state would move some component as much as noise does."""
    rows = [observation.matrix]
    for _ in range(1, len(transition.matrix)):
        rows.append(rows[-1] @ transition.matrix)
    ahead = np.array(rows)
    noise = (ahead @ transition.cov * ahead).sum(axis=(0, 2)) + observation.cov.diagonal()
    loads = np.abs(ahead).max(axis=0)
    loads *= loads > 1e-12 * loads.max(axis=1, keepdims=True)
    precision = (loads**2 / np.where(noise > 0.0, noise, 1.0)[:, None]).max(axis=0)
    return 1.0 / np.where(precision > 0.0, precision, np.inf)


@loop_form(natural_variances)
def _natural_variances(transition: Equation, observation: Equation) -> Array:
    m, d = observation.matrix.shape
    rows, loads, noise = observation.matrix, np.zeros((m, d)), np.zeros(m)
    for _ in range(d):
        spread = multiply(rows, transition.cov)
        for k in range(m):
            for i in range(d):
                noise[k] += spread[k, i] * rows[k, i]
                loads[k, i] = max(loads[k, i], abs(rows[k, i]))
        rows = multiply(rows, transition.matrix)
    natural = np.zeros(d)
    for k in range(m):
        variance, least = noise[k] + observation.cov[k, k], 1e-12 * _largest(loads[k])
        for i in range(d):
            if loads[k, i] > least:
                size = (variance if variance > 0.0 else 1.0) / (loads[k, i] * loads[k, i])
                natural[i] = min(natural[i], size) if natural[i] > 0.0 else size
    return natural


def _known_part(start: Start) -> gaussian.Belief:
    d = len(start.cov)
    return gaussian.Belief(start.mean, start.cov, np.zeros((d, d)), np.zeros((d + 2, d + 1)))


def predict(start: Start, transition: Equation, u: Array, is_first: bool) -> None:
    """Move to the next observation, unless it is the first."""
    if not is_first:
        gaussian.predict(_known_part(start), transition, u)
        _move_directions(start, transition.matrix)


def note_peak(start: Start) -> None:
    """Keep each state's largest variance so far, by which ``report`` decides to fold."""
    for i in range(len(start.cov)):
        start.peak[i] = max(start.peak[i], start.cov[i, i])


def note_natural(start: Start, transition: Equation, observation: Equation) -> None:
    """Keep in its place each state's least natural variance so far, where the matrices vary."""
    natural = natural_variances(transition, observation)
    for i in range(len(natural)):
        if natural[i] > 0.0 and not 0.0 < start.peak[i] < natural[i]:
            start.peak[i] = natural[i]


def observe(start: Start, observation: Equation, y: Numeric, u: Array, is_varying: bool) -> float:
    """Condition on one observation.

    Returns the log density of the components that pin nothing down, or NaN if they have none.
    """
    (m, d), counts = observation.matrix.shape, start.counts
    held, pivots = counts[HELD], np.zeros(m)
    for k in range(m):
        if counts[SEEN] < counts[DIFFUSE] and not np.isnan(element(y, k)):
            pivots[k] = _see(start, observation.matrix[k], is_varying)
    evidence = gaussian.Evidence(np.empty((m, 1 + d)), np.empty((m, d)), np.empty((m, m)))
    gaussian.fill_evidence(evidence, observation, y, u)
    gaussian.condition(_known_part(start), evidence)
    log_density = 0.0
    for k in range(m):
        errors, variance = evidence.data[k], evidence.cov[k, k]
        if pivots[k] != 0.0:
            for j in range(held):
                start.triangle[held, j] = -errors[1 + j] / pivots[k]
            start.triangle[held, d] = errors[0] / pivots[k]
            start.variances[held] = variance / (pivots[k] * pivots[k])
            held += 1
        elif not np.isnan(errors[0]):
            log_density += _absorb(start, held, errors, variance)
    return log_density


def _largest(vector: Array) -> float:
    size = 0.0
    for value in vector:
        size = max(size, abs(value))
    return size


def _tolerance(start: Start) -> float:
    return _ROUNDING * float(start.counts[AGE] + len(start.cov))


def _move_directions(start: Start, matrix: Array) -> None:
    """Apply the transition. ``B`` keeps a size of at most 1, and what vanishes becomes zero."""
    directions, counts, d = start.directions, start.counts, len(matrix)
    counts[AGE] += 1
    moved = multiply(directions[:, :d], matrix.T)
    for j in range(counts[DIFFUSE]):
        assign(directions[j, :d], moved[j])
    for j in range(counts[SEEN], counts[DIFFUSE]):
        size = _largest(directions[j, :d])
        if size <= _tolerance(start) * max(1.0, _largest(moved[j])):
            fill(directions[j, :d], 0.0)
        elif size > 1.0 or counts[SEEN] == 0:  # until then there is no error to magnify
            for i in range(2 * d):
                directions[j, i] /= size
            if counts[SEEN] == 0:
                _part_from(directions, j)


def _part_from(directions: Array, j: int) -> None:
    """Take direction ``j`` out of the later ones, which a long gap would otherwise fold into it."""
    pivot = 0
    while abs(directions[j, pivot]) < 1.0:
        pivot += 1
    add_outer(
        directions[j + 1 :], -directions[j, pivot], directions[j + 1 :, pivot].copy(), directions[j]
    )


def _loadings(start: Start, row: Array, is_varying: bool) -> tuple[Array, float, float, int]:
    """Return how ``row @ x`` loads on each direction, in units of its own size.

    With them come that size, the loadings' leverage, and the direction of ``B`` with the largest
    loading, which is -1 if rounding could explain it.
    """
    directions, counts = start.directions, start.counts
    loadings, size = np.zeros(len(row)), 0.0
    for i in range(len(row)):
        if row[i] != 0.0 and _largest(directions[:, i]) > 0.0:
            size = max(size, abs(row[i]))
            for j in range(counts[DIFFUSE]):
                loadings[j] += row[i] * directions[j, i]
    leverage, pivot, best = 1.0, -1, 0.0
    for j in range(counts[DIFFUSE] if size > 0.0 else 0):
        loadings[j] /= size
        share = _share(directions[j], row, size) if is_varying else 1.0
        if j < counts[SEEN]:
            leverage += loadings[j] * loadings[j]
        elif abs(loadings[j]) > max(best, share * _tolerance(start) * math.sqrt(leverage)):
            pivot, best = j, abs(loadings[j])
    return loadings, size, leverage, pivot


def _share(direction: Array, row: Array, size: float) -> float:
    """Return how much of a row's size bears on the rounding of its loading on a direction.

    Regressors each have their own units. Beside a sum of money, an intercept is not rounding.
    """
    terms = 1.0
    for i in range(len(row)):
        entry = abs(row[i]) if row[i] != 0.0 else _LARGEST_UNSEEN
        terms = max(terms, entry * abs(direction[i]))
    return min(1.0, terms / size)


def _see(start: Start, row: Array, is_varying: bool) -> float:
    """Hide ``B`` from a component. Return its loading on the direction that it pins, or 0."""
    directions, counts, d = start.directions, start.counts, len(row)
    loadings, size, leverage, pivot = _loadings(start, row, is_varying)
    seen, gain = counts[SEEN], np.zeros(2 * d)
    if pivot < 0:  # what loading remains is error, which least squares takes out of B
        for j in range(seen):
            for i in range(2 * d):
                gain[i] += directions[j, i] * loadings[j] / leverage
            loadings[j] /= 1.0 + 1.0 / math.sqrt(leverage)
        add_outer(directions, -1.0, loadings, gain)
        return 0.0
    counts[HELD], counts[SEEN] = counts[HELD] + 1, seen + 1
    for i in range(2 * d):
        gain[i] = directions[pivot, i] / loadings[pivot]
    for i in range(d):
        start.mean[i, counts[HELD]] = directions[pivot, i]
    add_outer(directions, -1.0, loadings, gain)
    assign(directions[pivot], directions[seen])
    assign(directions[seen], gain)
    return float(loadings[pivot] * size)


def _absorb(start: Start, held: int, errors: Array, variance: float) -> float:
    """Add ``errors[0] + errors[1:] @ δ = N(0, variance)`` to the triangle; return its density."""
    triangle, variances, d = start.triangle, start.variances, len(start.cov)
    for j in range(held - 1, -1, -1):
        loading = -errors[1 + j]
        total = variance + variances[j] * loading * loading
        keep, take = 1.0, 0.0
        if total > 0.0:
            keep, take = variance / total, variances[j] * loading / total
        for i in range(j):
            old = triangle[j, i]
            triangle[j, i] = keep * old - take * errors[1 + i]
            errors[1 + i] += loading * old
        old = triangle[j, d]
        triangle[j, d] = keep * old + take * errors[0]
        errors[0] -= loading * old
        variances[j], variance = keep * variances[j], total
    if not variance > 0.0:
        return np.nan
    return float(-0.5 * (LOG_2PI + math.log(variance) + errors[0] * errors[0] / variance))


def _effects(start: Start) -> Array:
    """Return, in row ``j``, the state's loading on the right-hand side of the triangle's row."""
    effects = start.mean[:, 1:].T.copy()
    for j in range(start.counts[HELD] - 1, 0, -1):
        add_outer(effects[:j], -1.0, start.triangle[j, :j], effects[j])
    return effects


def report(start: Start, belief: gaussian.Belief) -> None:
    """Write the whole law to ``belief``, and fold in what can be."""
    mean, cov, diffuse, _ = belief
    counts, effects, d = start.counts, _effects(start), len(cov)
    assign(cov, start.cov)
    for j in range(counts[HELD]):
        add_outer(cov, start.variances[j], effects[j], effects[j])
    is_narrow, unknown = True, np.zeros((d, d))
    for i in range(d):
        mean[i, 0] = start.mean[i, 0]
        for j in range(counts[HELD]):
            mean[i, 0] += effects[j, i] * start.triangle[j, d]
        is_narrow = is_narrow and cov[i, i] <= _FOLD * max(start.peak[i], start.cov[i, i])
        error = _tolerance(start) * (1.0 + _largest(start.directions[: counts[SEEN], i]))
        for j in range(counts[SEEN], counts[DIFFUSE]):
            if abs(start.directions[j, i]) > min(error, 1e-6):
                unknown[i, j] = start.directions[j, i]
    assign(diffuse, multiply(unknown, unknown.T))
    if is_narrow:
        assign(start.cov, cov)
        for i in range(d):
            fill(start.mean[i], 0.0)
            start.mean[i, 0] = mean[i, 0]
        counts[HELD], counts[OPEN] = 0, gaussian.is_diffuse(diffuse)


def predictive_moments(
    start: Start,
    belief: gaussian.Belief,
    observation: Equation,
    u: Array,
    is_varying: bool,
    out: Array,
) -> None:
    """Write each component's mean and then each one's variance; NaN and infinity if it is unknown.

    A component may be predictable although the states that it sums are not.
    """
    m, d = observation.matrix.shape
    is_open = start.counts[OPEN]
    mean, cov = (start.mean, start.cov) if is_open else (belief.mean, belief.cov)
    spread = multiply(observation.matrix, cov)
    for k in range(m):
        out[k], out[m + k] = shift(observation, u, k), observation.cov[k, k]
        for i in range(d):
            out[k] += observation.matrix[k, i] * mean[i, 0]
            out[m + k] += spread[k, i] * observation.matrix[k, i]
    if is_open:
        loadings = multiply(observation.matrix, _effects(start).T)
        for k in range(m):
            for j in range(start.counts[HELD]):
                out[k] += loadings[k, j] * start.triangle[j, d]
                out[m + k] += start.variances[j] * loadings[k, j] * loadings[k, j]
            if _loadings(start, observation.matrix[k], is_varying)[3] >= 0:
                out[k], out[m + k] = np.nan, np.inf


def unseen(start: Start) -> Array:
    """Return, as rows, the directions of the first state that the data have left unknown."""
    return start.directions[start.counts[SEEN] : start.counts[DIFFUSE], len(start.cov) :]


def with_unknown(mean: Array, cov: Array, diffuse: Array) -> tuple[Array, Array]:
    """Return rows of moments with NaN and infinity wherever their ``diffuse`` part reaches."""
    return (
        np.where(np.einsum("tii->ti", diffuse) > 0, np.nan, mean),
        np.where(diffuse != 0, np.copysign(np.inf, diffuse), cov),
    )
