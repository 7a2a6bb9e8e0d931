"""Checks of a model's sufficient statistics, its Q and its Λ."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from thetastream._types import Array
from thetastream.models.maximization import maximizer
from thetastream.models.parameters import format_values
from thetastream.models.probing import PARTICLE_COUNTS
from thetastream.models.protocols import function
from thetastream.models.statistics import statistics_adder, statistics_view
from thetastream.workflow.checking.subject import FALSE_ALARM, Subject, observation

_KINDS = ("initial", "transition", "observation")
_BATCHES = 40


class _Terms:
    """Flat statistics of fresh draws, and Q at any parameters."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.layout = subject, subject.probe(PARTICLE_COUNTS[0]).layout()

    def draw(self, kind: str, n: int) -> tuple[Array, tuple[Any, ...]]:
        """Return the mean statistics of ``n`` draws of one kind of term, and the draws."""
        subject = self.subject
        x = subject.call("sample_initial", n) if kind == "initial" else subject.states(n)
        arguments = subject.arguments(f"{kind}_statistics", np.asarray(x, dtype=np.float64))
        if kind == "observation" and subject.defines("sample_observation"):
            arguments = observation(subject.call("sample_observation", x), 0), x
        flat, values = np.zeros(self.layout.size), subject.call(f"{kind}_statistics", *arguments)
        statistics_adder(self.layout)(flat, _KINDS.index(kind), values, np.full(n, 1 / n), 1.0)
        return flat, arguments

    def q(self, flat: Array, theta: Array) -> float:
        view, subject = statistics_view(self.layout), self.subject
        return float(
            function(subject.model, "expected_loglik")(view(flat), subject.space.named(theta))
        )


def statistics(subject: Subject) -> Iterator[str]:
    """Q, from each kind of statistic, depends on every parameter as the log density does."""
    terms, space = _Terms(subject), subject.space
    for kind in _KINDS[subject.model.diffuse :]:
        has_density = subject.defines(f"log_{kind}")
        drawn = [terms.draw(kind, 500) for _ in range(1 if has_density else _BATCHES)]
        wrong = []
        for name, direction in zip(space.names, np.eye(len(space.names))):
            size = 0.4 if has_density else 1e-4
            up, down = subject.moved(size * direction), subject.moved(-size * direction)
            changes = np.array([terms.q(flat, up) - terms.q(flat, down) for flat, _ in drawn])
            if has_density:
                a, b = (
                    subject.call(f"log_{kind}", *drawn[0][1], p=space.named(t)) for t in (up, down)
                )
                agrees = np.isclose(changes[0], np.mean(a - b), rtol=1e-6, atol=1e-8)
            else:  # the score has mean zero under the sampler
                reach = stats.t.isf(FALSE_ALARM / 2, _BATCHES - 1) / np.sqrt(_BATCHES)
                agrees = abs(changes.mean()) <= reach * changes.std(ddof=1) + 1e-10
            wrong += [] if agrees else [name]
        if wrong:
            yield (
                f"expected_loglik of {kind}_statistics disagrees with "
                f"{'log' if has_density else 'sample'}_{kind} in how it depends on "
                f"{', '.join(wrong)}. The statistics are sums, to be used with their counts."
            )


def maximization(subject: Subject) -> Iterator[str]:
    """Λ maximises Q, with or without first states, and with any one parameter held."""
    terms, space = _Terms(subject), subject.space
    closed, numerical = (maximizer(subject.model, terms.layout, flag) for flag in (False, True))
    moves = terms.draw("transition", 500)[0]
    moves += np.mean([terms.draw("observation", 1)[0] for _ in range(200)], axis=0)
    cases = {"": moves, " when the statistics include first states, as blocks' do": moves}
    if not subject.model.diffuse:
        cases[list(cases)[1]] = moves + 0.5 * terms.draw("initial", 5)[0]
    theta = subject.moved(0.5)
    for case, flat in cases.items():
        for held in [(), *((name,) for name in space.names)]:
            constraints = space.constraints(held, theta)
            claimed = closed(flat, theta, constraints)
            better = numerical(flat, claimed, constraints)
            if not terms.q(flat, better) - terms.q(flat, claimed) <= 1e-6:
                holding = f" with {held[0]} fixed" if held else ""
                yield (
                    f"maximize does not maximise Q{case}{holding}: "
                    f"it gives {format_values(space.mapping(claimed))}, but Q is higher at "
                    f"{format_values(space.mapping(better))}."
                )
                return
