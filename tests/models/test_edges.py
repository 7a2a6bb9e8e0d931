"""Values held on the edge of their domain, and parameters that only set the first state."""

import numpy as np
import pytest
from dense import AR1, ar1_exact
from every_method import METHODS, run, series
from scipy import stats
from toy_models import Decay

import thetastream as ts
from thetastream.errors import ModelError, ParameterError
from thetastream.estimators.diagnostics import on_boundary
from thetastream.models.initial_values import only_set_first_state
from thetastream.models.parameters import ParameterSpace
from thetastream.streaming.reader import read

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
Y = series(70)


def test_a_level_held_still_is_the_sample_mean():
    result = ts.fit(ts.models.LocalLevel(), Y, fixed={"sigma_x": 0.0}, backend="numpy")
    assert result.params == pytest.approx({"sigma_x": 0.0, "sigma_y": Y.std(ddof=1)}, rel=1e-4)
    assert ts.smooth(ts.models.LocalLevel(), result, Y).mean == pytest.approx([Y.mean()] * len(Y))


@pytest.mark.parametrize("name", ["sigma_x", "sigma_y"])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_method_takes_an_edge_or_says_what_it_loses(method, name):
    edge = {name: 0.0}
    options = {"fixed": edge} if method.estimates else {"values": {**AR1, **edge}}
    try:
        result = run(method.build(**options), Y)
    except ModelError as error:
        assert f"With {name}=0, " in str(error)  # noqa: PT017
        assert not str(method).endswith("Kalman")
        return
    except ts.errors.NotEnoughDataError:  # a state that is always 0 says nothing of phi
        assert (str(method), name) == ("AugmentedKalman", "sigma_x")
        return
    assert result.params[name] == 0.0
    if not method.estimates and method.is_prompt:
        assert result.loglik == pytest.approx(ar1_exact(Y, **{**AR1, **edge})[0])


def test_a_state_without_noise_is_fitted_by_simulation():
    fixed, options = {"sigma": 0.0, "phi": 0.5}, {"n_starts": 1, "n_iterations": 30, "seed": 0}
    result = ts.fit(ts.models.StochasticVolatility(), Y, fixed=fixed, n_particles=200, **options)
    assert result.method == "IF2"
    best = stats.norm.logpdf(Y, scale=np.sqrt(np.mean(Y**2))).sum()
    assert best - 0.1 < result.loglik <= best + 1e-9


def test_an_edge_is_no_start_and_a_unit_root_no_stationary_one():
    model = ts.models.LinearGaussianAR1()
    with pytest.raises(ParameterError, match=r"cannot move.*fixed="):
        ts.fit(model, Y, {**AR1, "sigma_x": 0.0})
    with pytest.raises(ParameterError, match="phi=1, where the first state"):
        ts.filters.Bootstrap(model, {**AR1, "phi": 1.0})
    with pytest.raises(ParameterError, match="finite number"):
        ts.filters.Bootstrap(model, {**AR1, "sigma_x": np.inf})


def lagged(p):
    return p.helper


class Roles(ts.Model):
    parameters = {
        "first": ts.Real(size=2),  # the second element is also a drift
        "shares": ts.Simplex(3),
        "split": ts.Simplex(2),  # one share is also a rate
        "spread": ts.Positive(),
        "rare": ts.Real(),  # also in a branch that few steps take
        "helper": ts.Real(),  # also in a term that is zero at these covariates
        "seen": ts.Positive(),
        "idle": ts.Real(),
    }

    @staticmethod
    def sample_initial(n, p, step, rng):
        others = p.first[0] + p.first[1] + p.shares[2] + p.split[0] + p.rare + p.helper + p.seen
        return others + p.spread * rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        if step.t == 33:
            return x + p.rare
        return p.split[1] * x + p.first[1] + step.u[0] * lagged(p)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x, p.seen)


def test_probing_finds_just_those_that_set_the_first_state():
    model, space = Roles(), ParameterSpace(Roles())
    flags = only_set_first_state(model, space.centre(), {}, read(model, Y, None, 0.0 * Y))
    found = [name for name, flag in zip(space.chart().names, flags) if flag]
    assert found == ["first[0]", "shares[0]", "shares[1]", "spread"]


@pytest.mark.parametrize("kind", [ts.estimators.IF1, ts.estimators.IF2, ts.estimators.EIF])
def test_iterated_filtering_need_not_be_told(kind):
    options = {"n_iterations": 3, "n_particles": 50, "seed": 0, "n_evaluations": 0}
    untold, told = (
        kind(Decay(), {"first": 1, "slope": 0}, **options, **more).fit(Y, covariates=Y[::-1])
        for more in ({}, {"initial_values": ["first"]})
    )
    assert untold.params == told.params


def test_a_share_that_was_always_tiny_is_not_on_the_boundary():
    trace = {"rare": np.array([2e-7, 1e-7]), "lost": np.array([0.1, 1e-7])}
    assert on_boundary(dict.fromkeys(trace, ts.Interval(0, 1)), trace, trace) == ("lost",)
