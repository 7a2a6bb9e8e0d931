import pickle

import numpy as np
import pytest
from dense import AR1, COUPLED, coupled_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import thetastream as ts
from thetastream.models.parameters import ParameterSpace
from thetastream.models.protocols import Step

MODELS = [
    ts.models.LinearGaussianAR1(mean=True),
    ts.models.StochasticVolatility(),
    ts.models.StochasticVolatility(form="intercept"),
    ts.models.Gompertz(),
    ts.models.Gompertz(x0=2.0),
    ts.models.LocalLevel(),
    ts.models.ParallelAR1(3),
    coupled_model(),
]


def test_simulated_innovations_are_standard_normal():
    x, y = vars(ts.models.LinearGaussianAR1().simulate(AR1, 5000, seed=0)).values()
    for noise in ((x[1:] - 0.8 * x[:-1]) / 0.7, (y - x) / 1.1):
        assert stats.kstest(noise, "norm").pvalue > 1e-3


def test_simulation_is_the_same_on_both_back_ends():
    model = ts.models.LinearGaussianAR1()
    a, b = (model.simulate(AR1, 2000, seed=3, backend=name) for name in ("numpy", "numba"))
    assert_allclose(a.y, b.y, atol=1e-10)


def test_simulated_returns_have_the_stated_volatility():
    params = {"phi": 0.9, "sigma": 0.3, "beta": 2.0}
    series = ts.models.StochasticVolatility().simulate(params, 2000, seed=3)
    assert stats.kstest(series.y / (2.0 * np.exp(series.x / 2)), "norm").pvalue > 1e-3


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_each_particle_can_carry_its_own_parameters(model):
    space, rng = ParameterSpace(model), np.random.default_rng(0)
    theta = np.array([d.from_unconstrained(rng.normal(size=5)) for d in space.domains.values()])
    step, each = Step(1, 1.0, np.ones(model.n_covariates), 1.0), space.named(theta)
    x = model.sample_initial(5, each, step, rng)
    y = model.sample_observation(x, each, step, rng)[..., 0][()]

    def outputs(p):
        moved = model.sample_transition(x, p, step, np.random.default_rng(1))
        first = model.sample_initial(5, p, step, np.random.default_rng(1))
        return np.vstack([moved, first, model.log_observation(y, x, p, step)])

    for i in range(5):
        assert_allclose(outputs(each)[:, i], outputs(space.named(theta[:, i]))[:, i])


@pytest.mark.parametrize("model", MODELS[:-1], ids=repr)
def test_guess_is_valid_and_follows_the_units(model):
    space = ParameterSpace(model)
    y = model.simulate(space.mapping(space.centre()), 200, seed=0).y.copy()
    y[[0, 7]] = np.nan
    for unit in (1e-6, 1.0, 1e6):
        guess = space.mapping(space.vector(model.guess(y * unit)))
        size = np.median(np.abs(model.simulate(guess, 200, seed=1).y))
        assert 0.05 < size / np.nanmedian(np.abs(y * unit)) < 20


def test_models_pickle():
    u = np.ones(5)
    copy = pickle.loads(pickle.dumps(coupled_model()))
    y, again = (m.simulate(COUPLED, 5, seed=0, covariates=u).y for m in (coupled_model(), copy))
    assert_array_equal(y, again)
    assert [repr(pickle.loads(pickle.dumps(m))) for m in MODELS] == [repr(m) for m in MODELS]


def test_constants_keep_their_shape_and_kind():
    class Known(ts.Model):
        parameters = {"a": ts.Real()}
        constants = {"size": 3, "table": np.arange(6.0).reshape(2, 3), "flag": True}

    p = ParameterSpace(Known()).named(np.array([0.5]))
    assert (p.a, list(range(p.size)), p.flag, p.table[1, 2]) == (0.5, [0, 1, 2], True, 5.0)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        (None, "must declare"),
        ({"lambda": ts.Positive()}, "cannot use the name 'lambda'"),
        ({"a": (0, 1)}, "ts.Interval"),
        ({"a": ts.Positive}, r"ts.Positive\(\)"),
    ],
)
def test_bad_declarations_are_refused(declared, message):
    with pytest.raises(ts.errors.ModelError, match=message):
        ParameterSpace(type("Bad", (ts.Model,), {"parameters": declared})())


def test_common_slips_get_a_remedy():
    class Forgetful(ts.models.LinearGaussianAR1):
        def sample_transition(x, p, step, rng):
            return x

    with pytest.raises(ts.errors.ModelError, match="staticmethod"):
        ts.filters.Bootstrap(Forgetful(), AR1)
    with pytest.raises(ts.errors.ModelError, match="with the brackets"):
        ts.filters.Bootstrap(ts.models.LinearGaussianAR1, AR1)
    with pytest.raises(ts.errors.ModelError, match="holds no parameter values"):
        ts.models.LocalLevel(sigma_x=1.0)
