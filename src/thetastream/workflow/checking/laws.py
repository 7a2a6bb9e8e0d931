"""Checks that a model's samplers, densities, proposals and matrices describe one law."""

import copy
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from thetastream._types import Array, Flags, Params
from thetastream.filters.kalman.system import transform_of
from thetastream.models import matrices
from thetastream.models.algebra import gaussian_terms as terms
from thetastream.models.protocols import varies
from thetastream.models.step import arriving, departing
from thetastream.models.varying import equations_of, first_system_of
from thetastream.workflow.checking.subject import FALSE_ALARM, Subject, flattened, observation

_DRAWS = {"initial": 20_000, "transition": 20_000, "observation": 2_000}
_BINS = 6
_Z = float(stats.norm.isf(FALSE_ALARM / 2))


def samplers(subject: Subject) -> Iterator[str]:
    """Each sampler draws from its density.

    Draws are made under two settings, chosen by a fair coin. If the density is right, its ratio
    under the two gives the exact odds of the coin for each draw. That holds in any dimension, and
    for counts too. Only a constant factor in the density escapes it.
    """
    x, k = subject.states(2), len(subject.theta)
    if np.isnan(x).reshape(-1, 2).any(axis=0).all():
        at_once = np.isnan(flattened(subject.call("sample_initial", 2))).any()
        yield f"sample_{'initial' if at_once else 'transition'} returns NaN at these parameters."
        return
    here = subject.p, x[..., :1]
    others = {"the state changes": (subject.p, x[..., 1:])}
    for name, direction in zip(subject.space.names, np.eye(k)):
        for size in (0.5, 0.05):
            moved = subject.space.named(subject.moved(size * direction))
            others[f"{name} changes{' a little' * (size < 0.1)}"] = moved, x[..., :1]
    for kind in _DRAWS:
        if not (subject.defines(f"sample_{kind}") and subject.defines(f"log_{kind}")):
            continue
        if kind == "initial" and subject.model.diffuse:
            continue
        for change, there in others.items():
            heads = subject.rng.binomial(_DRAWS[kind], 0.5)
            logs = [
                _log_densities(subject, kind, source, n, [here, there])
                for source, n in ((here, heads), (there, _DRAWS[kind] - heads))
            ]
            if not np.isfinite(logs[0][0]).all():
                yield f"log_{kind} is not finite at draws from sample_{kind}."
                break
            logits = np.concatenate([pair[0] - pair[1] for pair in logs])
            if not _is_calibrated(logits, np.arange(len(logits)) < heads):
                yield (
                    f"sample_{kind} disagrees with log_{kind}: they respond differently when "
                    f"{change}. Look for a variance used as a standard deviation, or a missing "
                    "normalising term."
                )
                break


def _log_densities(
    subject: Subject,
    kind: str,
    source: tuple[Params, Array],
    n: int,
    at: list[tuple[Params, Array]],
) -> Array:
    """Draw ``n`` times under ``source``, and return the log densities under each of ``at``."""
    given = n if kind == "initial" else np.repeat(source[1], n, axis=-1)
    draws = np.asarray(subject.call(f"sample_{kind}", given, p=source[0]), dtype=np.float64)
    if kind == "initial":
        return np.array([subject.call("log_initial", draws, p=p) for p, _ in at])
    if kind == "transition":
        return np.array(
            [subject.call("log_transition", draws, np.repeat(x, n, axis=-1), p=p) for p, x in at]
        )
    ys = [observation(draws, i) for i in range(n)]
    return np.array([[subject.call("log_observation", y, x, p=p)[0] for y in ys] for p, x in at])


def _is_calibrated(logits: Array, heads: Flags) -> bool:
    known = ~np.isnan(logits)
    chances, heads = special.expit(logits[known]), heads[known]
    # Shuffled first, because ties must not stay grouped by their coin.
    order = np.random.default_rng(0).permutation(len(chances))
    order = order[np.argsort(chances[order], kind="stable")]
    # The added variance keeps the normal approximation safe in bins that are nearly certain.
    z = [
        (heads[b].sum() - chances[b].sum()) / np.sqrt(chances[b] @ (1 - chances[b]) + 2.0)
        for b in np.array_split(order, _BINS)
    ]
    return bool(stats.chi2.sf(np.dot(z, z), _BINS) > FALSE_ALARM)


def proposals(subject: Subject) -> Iterator[str]:
    """Weighted draws from each proposal give the same likelihood as the model's own draws."""
    n = 50_000
    x = np.repeat(subject.states(1), n, axis=-1)
    for name, plain, given in (
        ("propose", "sample_transition", x),
        ("propose_initial", "sample_initial", n),
    ):
        if not subject.defines(name) or (name == "propose_initial" and subject.model.diffuse):
            continue
        natural = np.asarray(subject.call(plain, given), dtype=np.float64)
        y = subject.y
        if subject.defines("sample_observation"):
            y = observation(subject.call("sample_observation", natural), 0)
        guided, log_ratio = subject.call(name, y, given)
        log_a = subject.call("log_observation", y, natural)
        log_b = subject.call("log_observation", y, guided) + log_ratio
        a, b = np.exp(log_a - log_a.max()), np.exp(log_b - log_a.max())
        if not abs(a.mean() - b.mean()) <= _Z * np.sqrt((a.var() + b.var()) / n) + 1e-9:
            yield (
                f"{name} is biased: its weights give {b.mean() / a.mean():.3g} times the "
                "likelihood. It must return log(model density / proposal density) with its draws."
            )


def linear_form(subject: Subject) -> Iterator[str]:
    """The model's draws have the means and covariances that its matrices give."""
    subject = copy.copy(subject)
    if not varies(subject.model):  # they describe one unit of time
        subject.step = subject.step._replace(dt=1.0, time=subject.first.time + 1.0)
    n, (transition, seeing) = 20_000, equations_of(subject.model)(subject.p, subject.step)
    transform = transform_of(subject.model)
    x = subject.states(n)
    rows = flattened(x)
    cases = {
        "sample_transition": (
            transition,
            flattened(subject.call("sample_transition", x)),
            rows,
        )
    }
    if not subject.model.diffuse:
        first = flattened(subject.call("sample_initial", n))
        system = first_system_of(subject.model)(subject.p, subject.first)
        cases["sample_initial"] = terms.as_equation(matrices.initial_law(system)), first, rows[:0]
    if subject.defines("sample_observation"):
        draws = subject.call("sample_observation", x)
        seen = np.array([np.ravel(transform(observation(draws, i))[0]) for i in range(n)]).T
        cases["sample_observation"] = seeing, seen, rows
    for name, (equation, target, source) in cases.items():
        u = (departing if name == "sample_transition" else arriving)(subject.step).u
        errors = target - terms.predict(equation, source, u)
        # Each of these has mean zero: the errors, their products less the covariance, and their
        # products with the state.
        products = errors[:, None] * errors[None] - equation.cov[:, :, None]
        crossed = errors[:, None] * (source - source.mean(axis=1, keepdims=True))[None]
        zeros = np.vstack([errors, products.reshape(-1, n), crossed.reshape(-1, n)])
        rounding = 1e-9 * max(np.abs(target).max(), np.abs(target).max() ** 2)
        if not (
            np.abs(zeros.mean(axis=1)) <= 1.2 * _Z * zeros.std(axis=1) / n**0.5 + rounding
        ).all():
            yield f"matrices disagrees with {name}. Its covariances are squares of deviations."
