"""``ts.fit`` and ``ts.profile`` of a panel, against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import vector_models
from exact_fits import assert_is_maximum, derivatives
from panel_cases import AR1, ar1_units, dense_loglik, dense_maximum

import thetastream as ts
from thetastream.errors import EstimateWarning, NotEnoughDataError, ParameterError
from thetastream.models.naming import flattened

UNITS = ar1_units([40, 25, 30], 3)
UNITS["u0"][5:9] = np.nan
PANEL, OWN = ts.Panel(UNITS), {"specific": ["sigma_y"], "n_starts": 1}


def dense(result, units=UNITS):
    """Return the log-likelihood as a function of a result's free parameters."""
    return lambda *values: dense_loglik(
        units, {**result.params, **dict(zip(result.stderr, values))}
    )


@pytest.fixture(scope="module")
def fitted():
    return ts.fit(AR1, PANEL, **OWN)


def test_the_maximum_and_the_whole_covariance_are_exact(fitted):
    assert list(fitted.params) == ["phi", "sigma_x", "sigma_y[u0]", "sigma_y[u1]", "sigma_y[u2]"]
    assert fitted.loglik == pytest.approx(dense_maximum(UNITS), abs=1e-5)
    assert_is_maximum(fitted, dense(fitted))
    assert "cov" not in vars(fitted)
    _, curvature = derivatives(dense(fitted), list(fitted.params.values()), np.full(5, 1e-3))
    np.testing.assert_allclose(fitted.cov, np.linalg.inv(curvature), rtol=2e-3)
    assert fitted.aic == 2 * 5 - 2 * fitted.loglik
    assert list(fitted.conf_int()) == list(fitted.params)
    assert "sigma_y[u1]" in fitted.summary()
    alone = ts.filters.Kalman(AR1, fitted.params_of("u1")).run(UNITS["u1"])
    assert alone.loglik == pytest.approx(fitted.unit_loglik["u1"])


def test_robust_errors_are_the_sandwich_of_the_rows_scores(fitted):
    def terms(name, change):
        params = {**fitted.params, name: fitted.params[name] + change}
        return ts.filters.Kalman(AR1, params).run(PANEL).to_frame().loglik_term.to_numpy()

    scores = np.array([(terms(name, 1e-5) - terms(name, -1e-5)) / 2e-5 for name in fitted.params])
    exact = np.linalg.norm(fitted.cov @ scores, axis=1)
    np.testing.assert_allclose(list(fitted.robust_stderr.values()), exact, rtol=2e-3)


def test_with_nothing_specific_the_units_are_pooled():
    result = ts.fit(AR1, PANEL, n_starts=1)
    assert_is_maximum(result, dense(result))


def test_with_nothing_shared_each_unit_has_its_own_fit():
    options = {"fixed": {"sigma_y": 0.8}, "n_starts": 1}
    result = ts.fit(AR1, PANEL, specific=["phi", "sigma_x"], **options)
    alone = ts.fit(AR1, UNITS["u1"], **options)
    assert result.unit_loglik["u1"] == pytest.approx(alone.loglik, abs=1e-5)
    assert result.stderr["phi[u1]"] == pytest.approx(alone.stderr["phi"], rel=1e-2)


def test_a_start_in_the_wrong_units_and_a_value_held_in_one_unit():
    panel = ts.Panel({label: 1e6 * y for label, y in UNITS.items()})
    start = {"phi": 0.1, "sigma_x": 1.0, "sigma_y": 1.0, "sigma_y[u2]": 2.0}
    result = ts.fit(AR1, panel, start, fixed={"sigma_y[u1]": 0.0}, **OWN)
    exact = dense_maximum(UNITS, **{"sigma_y[u1]": 0.0}) - 91 * np.log(1e6)
    assert result.loglik == pytest.approx(exact, abs=1e-5)
    assert (result.fixed, result.params["sigma_y[u1]"]) == (("sigma_y[u1]",), 0.0)


def test_a_unit_may_be_on_the_boundary_or_say_nothing():
    units = {**UNITS, "one": np.array([0.1]), "none": np.full(3, np.nan)}
    with pytest.warns(EstimateWarning) as seen:
        result = ts.fit(AR1, ts.Panel(units), **OWN)
    assert len(seen) == 2
    assert result.converged
    assert result.loglik == pytest.approx(dense_maximum(units), abs=1e-5)
    assert (result.boundary, result.unidentified) == (("sigma_y[one]",), ("sigma_y[none]",))
    assert np.isnan(np.diag(result.cov)).tolist() == [False] * 5 + [True] * 2


def test_a_shared_parameter_that_the_specific_ones_absorb_is_not_identified():
    def matrices(p):
        return ts.models.Matrices(0.5, 1.0, 1.0, 1.0, observation_offset=p.a + p.b)

    model = ts.models.LinearGaussian(matrices, {"a": ts.Real(), "b": ts.Real()})
    with pytest.warns(EstimateWarning, match="do not identify"):
        result = ts.fit(model, PANEL, specific="b", n_starts=1)
    assert result.unidentified == ("a", "b[u0]", "b[u1]", "b[u2]")


def test_a_specific_vector_is_an_array_for_each_unit():
    model, truth = vector_models.exact_model(), vector_models.TRUTH
    data = {label: vector_models.data(model, 25, i) for i, label in enumerate(("Hull", 0))}
    units, inputs = ({label: pair[i] for label, pair in data.items()} for i in range(2))
    held = {name: truth[name] for name in ("ar", "shares", "sd")}
    panel = ts.Panel(units, covariates=inputs)
    result = ts.fit(model, panel, truth, fixed=held, specific=["b"], n_starts=1)
    for label, (y, u) in data.items():

        def loglik(*b, y=y, u=u):
            return vector_models.dense_loglik(y, u, b=np.array(b), **held)

        gradient, curvature = derivatives(loglik, result.params[f"b[{label}]"], [0.01, 0.01])
        np.testing.assert_allclose(gradient, 0.0, atol=1e-2)
        errors = np.sqrt(np.diag(np.linalg.inv(curvature)))
        np.testing.assert_allclose(result.stderr[f"b[{label}]"], errors, rtol=1e-3)
    assert list(flattened(result.stderr)) == ["b[Hull][0]", "b[Hull][1]", "b[0][0]", "b[0][1]"]


def test_workers_give_the_same_numbers(fitted):
    with ThreadPoolExecutor(2) as executor:
        other = ts.fit(AR1, PANEL, executor=executor, **OWN)
    assert (other.params, other.stderr) == (fitted.params, fitted.stderr)


def test_a_unit_without_a_maximum_is_named():
    model, units = ts.models.LinearGaussianAR1(mean=True), {"flat": np.ones(6), **UNITS}
    start = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0, "mu": 0.0}
    own = {"specific": ["mu", "sigma_x", "sigma_y"], "fixed": {"phi": 0.5}, "n_starts": 1}
    with pytest.raises(NotEnoughDataError, match=r"In unit 'flat'.*no maximum"):
        ts.fit(model, ts.Panel(units), start, **own)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.fit(AR1, PANEL, specific=["sigma_Y"]), "Did you mean 'sigma_y'"),
        (lambda: ts.fit(AR1, UNITS["u0"], specific=["phi"]), "one series"),
        (lambda: ts.fit(AR1, UNITS["u0"], fixed={"phi[u0]": 0.5}), "one series"),
        (lambda: ts.fit(AR1, PANEL, fixed={"phi[u0]": 0.5}), "Add 'phi' to specific"),
        (lambda: ts.fit(AR1, PANEL, fixed={"sigma_y[u9]": 1}, **OWN), "no unit 'u9'"),
        (lambda: ts.fit(vector_models.exact_model(), PANEL, specific=["b[0]"]), "as a whole"),
        (lambda: ts.profile(AR1, PANEL, "sigma_y", **OWN), r"as 'sigma_y\[u0\]'"),
        (lambda: ts.profile(AR1, PANEL, "phi[u0]", **OWN), "the units share phi"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ParameterError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The profile is still above")
@pytest.mark.parametrize("name", ["phi", "sigma_y[u2]"])
def test_a_profile_ends_where_the_exact_one_reaches_the_cutoff(name, fitted):
    profile = ts.profile(AR1, PANEL, name, n_points=8, **OWN)
    for end in profile.interval:
        drop = fitted.loglik - dense_maximum(UNITS, **{name: end})
        assert drop < 1.9207 if end == 0.0 else drop == pytest.approx(1.9207, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ended on the boundary")
def test_many_short_units_reach_the_exact_maximum():
    units = ar1_units([14, 20] * 25, 1, noise=(0.1, 1.5))
    result = ts.fit(AR1, ts.Panel(units), specific=["sigma_y"])
    assert result.converged
    assert len(result.boundary) > 2
    assert "of the units" in result.choice
    assert result.loglik == pytest.approx(dense_maximum(units), abs=1e-4)


@pytest.mark.slow
def test_local_processes_give_the_same_numbers(fitted):
    assert ts.fit(AR1, PANEL, n_jobs=2, **OWN).params == fitted.params
    swarm = ts.filters.Bootstrap(AR1, fitted.params, seed=0)
    assert swarm.run(PANEL, n_jobs=2).loglik == swarm.run(PANEL).loglik


@pytest.mark.slow
def test_the_grid_gives_the_exact_maximum_too(fitted):
    result = ts.fit(AR1, PANEL, engine="grid", backend="numpy", **OWN)
    assert result.loglik == pytest.approx(fitted.loglik, abs=1e-4)
    assert_is_maximum(result, dense(result))


@pytest.mark.slow
def test_particles_come_near_it_with_standard_errors():
    # Particles serve ill where a unit's noise may be zero, so here it is large.
    units = ar1_units([40, 25, 30], 3, noise=(1.5, 2.5))
    options = {"engine": "particles", "n_particles": 4000, "seed": 0, "backend": "numpy"}
    exact, result = (ts.fit(AR1, ts.Panel(units), **OWN, **more) for more in ({}, options))
    assert result.converged
    assert dense_loglik(units, result.params) > exact.loglik - 0.5
    assert abs(result.loglik - exact.loglik) < 0.5 + 4 * result.loglik_stderr
    assert result.stderr == pytest.approx(dict(exact.stderr), rel=0.5)
