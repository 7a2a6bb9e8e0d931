"""A covariate may be missing where it is not used, and nowhere else."""

import numpy as np
import pandas as pd
import pytest
from dense import AR1
from every_method import Shared, each, series
from scipy import stats
from timed_models import SLOPES, regression, regression_loglik

import thetastream as ts
from thetastream.errors import DataError

pytestmark = pytest.mark.filterwarnings(
    "ignore::thetastream.errors.ParticleWarning", "ignore::thetastream.errors.EstimateWarning"
)
NAN = np.nan


def test_matrices_show_which_covariates_each_component_needs():
    y, u = np.array([[1, 2], [NAN, 1], [NAN, NAN]]), np.array([[1, 2], [NAN, 3], [NAN, NAN]])
    kalman = ts.filters.Kalman(regression(), SLOPES, backend="numpy")
    exact = regression_loglik(y, np.nan_to_num(u, nan=99.0))
    assert kalman.run(y, covariates=u).loglik == pytest.approx(exact)
    with pytest.raises(DataError, match=r"position 1 is missing, in column 'heat'.*observation_in"):
        kalman.run(y, covariates=pd.DataFrame(u[:, ::-1], columns=["price", "heat"]))
    with pytest.raises(DataError, match="position 1 is missing"):
        regression().simulate(SLOPES, 3, covariates=u)
    with pytest.raises(DataError, match="position 4 is missing"):
        ts.forecast(regression(), SLOPES, y, 3, covariates=u, future_covariates=u)


def test_a_coefficient_must_stay_at_zero_to_excuse_a_covariate():
    y, u, zero = np.array([[1, NAN], [2, NAN]]), np.array([[1, NAN], [2, NAN]]), {"a": 3, "b": 0}
    result = ts.filters.Kalman(regression(), zero).run(y, covariates=u)
    assert result.loglik == pytest.approx(regression_loglik(y, np.nan_to_num(u)))
    ts.estimators.OnlineMLE(regression(), zero, fixed={"b": 0}).extend(y, covariates=u)
    with pytest.raises(DataError, match="position 0 is missing"):
        ts.estimators.OnlineMLE(regression(), zero).extend(y, covariates=u)


class Forced(ts.Model):
    """Covariate 0 moves the state, 1 shifts the data, and 2 has a coefficient of zero."""

    parameters = {"b": ts.Real()}
    constants = {"weights": np.array([0.0, 1.0, 0.0])}
    sample_initial = staticmethod(lambda n, p, step, rng: rng.standard_normal(n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        return 0.5 * x + p.b * step.u[0] + rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, x + (step.u * p.weights).sum(), 1.0)


def loglik(model, y, u):
    bootstrap = ts.filters.Bootstrap(model, {"b": 1.0}, n_particles=50, seed=0, backend="numpy")
    for value, row in zip(y, u):
        bootstrap.update(value, covariates=row)
    return bootstrap.result().loglik


def test_a_models_functions_are_tried_on_the_row():
    y, u = [0.5, NAN, 1.0], np.array([[NAN, 1, 2], [1, NAN, 2], [2, 1, NAN]])
    assert loglik(Forced(), y, u) == loglik(Forced(), y, np.nan_to_num(u, nan=7.0))
    for row, column, name in [(1, 0, "sample_transition"), (2, 1, "log_observation")]:
        holed = u.copy()
        holed[row, column] = NAN
        with pytest.raises(DataError, match=f"position {row} .* column {column}.* {name}"):
            loglik(Forced(), y, holed)


@pytest.mark.parametrize(
    "effect",
    [
        lambda x, u: 1.0 if u > 20 else 0.0,
        lambda x, u: 1.0 if u else 0.0,
        lambda x, u: np.where(x > 50, u, 0.0),
        lambda x, u: u * np.minimum(x + 50, 0.0),
        lambda x, u: np.nan_to_num(u),
    ],
)
def test_a_use_that_nan_would_not_show_is_found(effect):
    model = Forced()
    model.sample_transition = lambda x, p, step, rng: x + effect(x, step.u[0])
    with pytest.raises(DataError, match="position 1 is missing"):
        loglik(model, [0.0, 0.0], np.array([[1, 1, 1], [NAN, 1, 1]]))


def test_inherited_matrices_and_bare_moments_are_no_obstacle():
    inherits = Shared()
    inherits.n_covariates = 1
    inherits.log_observation = lambda y, x, p, step: ts.densities.normal(y, x + step.u[0], 1.0)
    bare = ts.Model()
    bare.parameters = inherits.parameters
    bare.initial_moments = lambda p, step: (0.0, 1.0)
    bare.transition_moments = lambda x, p, step: (p.phi * x, 1.0)
    bare.observation_moments = lambda x, p, step: (x + step.u[0], 1.0)
    for built in (
        ts.filters.Bootstrap(inherits, AR1, seed=0),
        ts.filters.ExtendedKalman(bare, AR1),
    ):
        holed, full = (built.run([1, NAN, 2], covariates=[1, u, 3]).loglik for u in (NAN, 9))
        assert holed == full
        with pytest.raises(DataError, match=r"position 1 .*observation"):
            built.run([1, 1, 2], covariates=[1, NAN, 3])


def test_the_first_row_after_a_posterior_has_a_transition():
    options = {"n_particles": 50, "seed": 0, "backend": "numpy"}
    y, u = [0.5, 1.0], np.array([[NAN, 1, 2], [1, 1, 2]])
    first = ts.filters.RegularizedSIR(Forced(), {"b": stats.norm()}, **options).run(y, covariates=u)
    with pytest.raises(DataError, match="sample_transition"):
        ts.filters.RegularizedSIR(Forced(), first, **options).run(y, covariates=u)


def _with_slope(p):
    return ts.models.Matrices(p.phi, p.sigma_x**2, 1.0, p.sigma_y**2, observation_input=0.5)


@each(lambda m: m.kind not in (ts.filters.Storvik, ts.filters.Grid), long=True, own_kernel=True)
def test_every_method_takes_a_hole_where_the_observation_is_missing(method, backend):
    model = ts.models.LinearGaussian(_with_slope, Shared().parameters)
    y, u = series(40), np.sin(np.arange(40.0))
    y[[0, 31]] = u[[0, 31]] = NAN
    small = {"n_particles": 8} if method.takes("n_particles") else {}
    small |= {"fixed": {"sigma_x": 0.7, "sigma_y": 1.1}} if method.estimates else {}
    holed, full = (
        method.result(y, backend, covariates=v, model=model, **small)
        for v in (u, np.nan_to_num(u, nan=5.0))
    )
    assert holed.params == pytest.approx(full.params)
    assert getattr(holed, "loglik", 0) == pytest.approx(getattr(full, "loglik", 0))
