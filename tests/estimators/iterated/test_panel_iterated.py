"""Panel iterated filtering, against the exact maximum."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from panel_cases import AR1, ar1_units, dense_loglik, dense_maximum
from user_models import Minimal

import thetastream as ts
from thetastream.errors import EstimateWarning, FilterError, ParameterError

UNITS = ar1_units([12, 1, 8], 0)
PANEL = ts.Panel(UNITS)
SMALL = {"specific": ["sigma_y"], "n_particles": 100, "n_evaluations": 2, "seed": 0}


def test_the_likelihood_is_the_product_of_the_units_means():
    units, params = ar1_units([3] * 40, 1), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
    # With so few particles, one filter's log-likelihood is far too low.
    options = {"n_particles": 10, "n_evaluations": 20, "guided": False, "seed": 0}
    result = ts.estimators.IF2(AR1, fixed=params, **options).fit(ts.Panel(units))
    assert 0.3 < result.loglik_stderr < 2.0
    assert abs(result.loglik - dense_loglik(units, params)) < 4 * result.loglik_stderr
    assert result.loglik == pytest.approx(sum(result.unit_loglik.values()))


def test_a_saved_run_resumes_as_one_longer_run(tmp_path):
    whole = ts.estimators.IF2(AR1, n_iterations=5, **SMALL).fit(PANEL)
    first = ts.estimators.IF2(AR1, n_iterations=2, **SMALL)
    assert first.fit(PANEL).params == first.params
    first.save(tmp_path / "run.npz")
    resumed = ts.load(tmp_path / "run.npz").resume(3)
    assert (resumed.params, resumed.loglik) == (whole.params, whole.loglik)
    assert list(whole.to_frame()) == [*whole.params, "perturbed_loglik"]


def test_held_values_and_units_without_data_stay_put():
    start = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0, "sigma_y[none]": 2.0}
    if2 = ts.estimators.IF2(AR1, start, fixed={"sigma_y[u0]": 0.3}, n_iterations=2, **SMALL)
    with pytest.warns(EstimateWarning, match="Nothing is observed in 'none'"):
        result = if2.fit(ts.Panel({**UNITS, "none": [np.nan]}))
    assert (result.fixed, result.unidentified) == (("sigma_y[u0]",), ("sigma_y[none]",))
    assert (result.trace["sigma_y[u0]"] == 0.3).all()
    assert result.params["sigma_y[none]"] == pytest.approx(2.0)
    assert result.params["sigma_y[u2]"] != pytest.approx(1.0)


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
def test_a_simulator_is_fitted_alike_on_any_workers():
    panel = ts.Panel({"quiet": [0, 1, 0, 2, 1], "busy": [30, 41, 25, 33]})
    options = {"specific": "rate", "n_particles": 200, "n_iterations": 8, "n_starts": 2, "seed": 0}
    result = ts.fit(Minimal(), panel, **options)
    assert result.method == "IF2"
    assert result.params["rate[busy]"] > 5 * result.params["rate[quiet]"]
    with ThreadPoolExecutor(2) as executor:
        assert ts.fit(Minimal(), panel, executor=executor, **options).params == result.params


def test_refusals():
    start = {"phi": 0.5, "sigma": 0.5, "rate": 2.0}
    with pytest.raises(FilterError, match="In unit 'b': IF2 cannot get past step 1 of pass 1"):
        ts.estimators.IF2(Minimal(), start, seed=0).fit(ts.Panel({"a": [1, 2], "b": [1, -1]}))
    with pytest.raises(ParameterError, match="one series"):
        ts.estimators.IF2(AR1, **SMALL).fit(UNITS["u0"])
    with pytest.raises(ValueError, match="tune is for one series"):
        ts.estimators.IF2(AR1, tune="plain").fit(PANEL)


@pytest.mark.slow
def test_both_back_ends_give_the_same_numbers():
    one, other = (
        ts.estimators.IF2(AR1, n_iterations=3, backend=backend, **SMALL).fit(PANEL)
        for backend in ("numpy", "numba")
    )
    assert other.backend == "numba"
    assert other.params == pytest.approx(dict(one.params), rel=1e-6)


@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize(
    ("lengths", "seed", "guided"),
    [
        pytest.param([60, 20, 40, 30, 50], 10, True, marks=pytest.mark.slow),
        *(
            pytest.param(lengths, seed, guided, marks=pytest.mark.study)
            for seed, lengths in enumerate([[100] * 4, [30, 60] * 8, [25] * 50], 11)
            for guided in (True, False)
        ),
    ],
)
def test_the_defaults_come_within_a_log_unit_of_the_maximum(lengths, seed, guided):
    units = ar1_units(lengths, seed)
    if2 = ts.estimators.IF2(AR1, specific=["sigma_y"], guided=guided, seed=seed, backend="numba")
    result = if2.fit(ts.Panel(units))
    exact = dense_loglik(units, result.params)
    assert dense_maximum(units) - exact < 1.0
    assert abs(result.loglik - exact) < 4 * result.loglik_stderr < 2.5
