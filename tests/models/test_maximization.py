"""Q against the model's own densities, and each closed-form Λ against a maximiser of Q."""

import itertools

import numpy as np
import pytest
from dense import coupled_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import thetastream as ts
from thetastream.models.maximization import maximizer
from thetastream.models.parameters import ParameterSpace
from thetastream.models.probing import Probe
from thetastream.models.protocols import Step
from thetastream.models.statistics import statistics_adder, statistics_view

CLOSED = [
    ts.models.LinearGaussianAR1(),
    ts.models.LinearGaussianAR1(mean=True),
    ts.models.StochasticVolatility(),
    ts.models.StochasticVolatility(form="intercept"),
    ts.models.Gompertz(),
    ts.models.Gompertz(x0=3.0),
    ts.models.LocalLevel(),
    ts.models.ParallelAR1(2),
]
CHOICES = [
    pytest.param(model, fixed, id=f"{model!r}-{'+'.join(fixed)}")
    for model in CLOSED
    for count in range(len(model.parameters))
    for fixed in itertools.combinations(model.parameters, count)
]


class Paths:
    """Weighted complete data: 40 paths of 6 steps, with one observation missing."""

    def __init__(self, model, seed, initial_weight):
        self.model, self.space, self.rng = model, ParameterSpace(model), np.random.default_rng(seed)
        rng, p = self.rng, self.space.named(self.point())
        steps = [Step(t, 1.0, rng.normal(size=model.n_covariates), t) for t in range(6)]
        x = model.sample_initial(40, p, steps[0], rng)
        self.weights = rng.dirichlet(np.ones(40))
        self.terms = [(0, "initial", (x,), steps[0], initial_weight)] * (not model.diffuse)
        for step in steps[1:]:
            x, previous = model.sample_transition(x, p, step, rng), x
            self.terms.append((1, "transition", (x, previous), step, 1.0))
            y = model.sample_observation(x, p, step, rng)[..., 0][()]
            if step.t != 2:
                self.terms.append((2, "observation", (y, x), step, 1.0))
        self.layout = Probe(model, p, y, step, 7).layout()
        self.flat, add = np.zeros(self.layout.size), statistics_adder(self.layout)
        for kind, name, arguments, step, count in self.terms:
            values = getattr(model, f"{name}_statistics")(*arguments, p, step)
            add(self.flat, kind, values, self.weights, count)

    def point(self, z=None):
        z = self.rng.uniform(-1.5, 1.5, len(self.space.names)) if z is None else z
        return np.array([d.from_unconstrained(v) for d, v in zip(self.space.domains.values(), z)])

    def q(self, theta):
        statistics = statistics_view(self.layout)(self.flat)
        return self.model.expected_loglik(statistics, self.space.named(theta))

    def log_density(self, theta):
        p = self.space.named(theta)
        return sum(
            count * self.weights @ getattr(self.model, f"log_{name}")(*arguments, p, step)
            for _, name, arguments, step, count in self.terms
        )


@pytest.mark.parametrize("model", [*CLOSED, coupled_model()], ids=repr)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_q_is_the_expected_log_density(model, seed):
    paths = Paths(model, seed, 1.0)
    a, b = paths.point(), paths.point()
    expected = paths.log_density(a) - paths.log_density(b)
    assert_allclose(paths.q(a) - paths.q(b), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("model", "fixed"), CHOICES)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), initial_weight=st.sampled_from([0.0, 1.0, 2.5]))
def test_closed_form_is_the_numerical_maximiser(model, fixed, seed, initial_weight):
    paths = Paths(model, seed, initial_weight)
    space, theta = paths.space, paths.point()
    constraints = space.constraints(fixed)
    free = constraints.free
    with np.errstate(all="ignore"):
        closed = maximizer(model, paths.layout)(paths.flat, theta, constraints)
    assert (closed[~free] == theta[~free]).all()

    def point(z):
        whole = np.zeros(len(theta))
        whole[free] = z
        return np.where(free, paths.point(whole), theta)

    # A logit of 14.5 is where Λ stops short of a unit root.
    best = optimize.minimize(
        lambda z: -paths.q(point(z)),
        np.zeros(free.sum()),
        jac="3-point",
        bounds=[(-14.5, 14.5) if np.isfinite(u) else (-30, 30) for u in space.upper[free]],
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    assert paths.q(closed) >= -best.fun - 1e-7 * (1 + abs(best.fun))
    if np.abs(best.x).max() < 5:
        assert_allclose(closed, point(best.x), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("model", CLOSED, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_numerical_maximiser_finds_the_closed_form(model, seed):
    paths = Paths(model, seed, 1.0)
    arguments = paths.flat, paths.point(), paths.space.constraints(paths.space.names[: seed % 2])
    with np.errstate(all="ignore"):
        found = maximizer(model, paths.layout, numerical=True)(*arguments)
    assert_allclose(found, maximizer(model, paths.layout)(*arguments), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_numerical_maximiser_works_in_any_units(unit):
    model = CLOSED[1]
    paths = Paths(model, 0, 1.0)
    flat = paths.flat * unit ** np.array([0, 0, 0, 1, 2, 1, 1, 2, 2, 2, 2.0])
    arguments = flat, np.array([0.1, unit, unit, 0.0]), paths.space.constraints()
    with np.errstate(all="ignore"):
        found = maximizer(model, paths.layout, numerical=True)(*arguments)
    assert_allclose(found, maximizer(model, paths.layout)(*arguments), rtol=1e-5)


@pytest.mark.parametrize("numerical", [False, True])
def test_no_observations_leave_their_noise_alone(numerical):
    paths = Paths(CLOSED[0], 0, 0.0)
    paths.flat[[2, -1]] = 0.0
    maximize = maximizer(CLOSED[0], paths.layout, numerical)
    with np.errstate(all="ignore"):
        best = maximize(paths.flat, np.array([0.1, 1.0, 3.0]), paths.space.constraints())
    assert_allclose(best[2], 3.0, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-2, 1e-3, 1e-4])
def test_numerical_maximiser_climbs_a_steep_wall(factor):
    model = CLOSED[2]
    paths = Paths(model, 0, 1.0)
    constraints = paths.space.constraints()
    with np.errstate(all="ignore"):
        best = maximizer(model, paths.layout)(paths.flat, paths.point(), constraints)
        start = best * [1.0, 1.0, factor]
        found = maximizer(model, paths.layout, numerical=True)(paths.flat, start, constraints)
    assert_allclose(found, best, rtol=1e-5)
