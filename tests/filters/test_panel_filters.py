"""A filter's likelihood of a panel is the product of its independent units'."""

import os
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import vector_models
from monte_carlo import assert_mean_is
from panel_cases import AR1, ar1_units, dense_loglik
from user_models import Minimal

import thetastream as ts
from thetastream.backend import compiler
from thetastream.errors import FilterError, ParameterError, ParticleWarning

UNITS = {**ar1_units([8, 1, 5], 0), 7: np.full(3, np.nan), ("a", 1): np.array([np.nan, 0.4])}
PANEL = ts.Panel(UNITS)
PARAMS = {"phi": 0.7, "sigma_x": 1.1, "sigma_y": 0.9, "sigma_y[u2]": 1.5, "phi[('a', 1)]": 0.2}
EXACT = dense_loglik(UNITS, PARAMS)


@pytest.mark.parametrize("name", ["Kalman", "ExtendedKalman", "UnscentedKalman", "Grid"])
def test_an_exact_filter_gives_each_unit_its_own_values(name):
    result = getattr(ts.filters, name)(AR1, PARAMS).run(PANEL)
    assert result.loglik == pytest.approx(EXACT)
    assert (result.params, result.n_observations) == (PARAMS, 19)
    for label, y in UNITS.items():
        assert result.units[label].loglik == pytest.approx(dense_loglik({label: y}, PARAMS))
    assert result.units["u2"].params == {"phi": 0.7, "sigma_x": 1.1, "sigma_y": 1.5}
    frame = result.to_frame()
    assert frame.loglik_term.sum() == pytest.approx(EXACT)
    np.testing.assert_array_equal(frame.loc["u2", "mean"], result.units["u2"].mean)


@pytest.mark.parametrize("kind", [ts.filters.Bootstrap, ts.filters.Auxiliary])
def test_a_particle_likelihood_is_unbiased(kind):
    runs = [kind(AR1, PARAMS, n_particles=500, seed=s).run(PANEL).loglik for s in range(25)]
    assert_mean_is(np.exp(np.subtract(runs, EXACT)), 1.0, max_sd=0.5)


def test_equal_units_draw_their_own_numbers_on_any_workers():
    panel = ts.Panel(dict.fromkeys(range(6), UNITS["u0"]))
    swarm = ts.filters.Bootstrap(AR1, {"phi": 0.7, "sigma_x": 1, "sigma_y": 1}, seed=0)
    here = [unit.loglik for unit in swarm.run(panel).units.values()]
    assert len(set(here)) == 6
    with ThreadPoolExecutor(2) as executor:
        assert [u.loglik for u in swarm.run(panel, executor=executor).units.values()] == here


def test_a_unit_has_its_own_vector_or_element():
    model, truth = vector_models.exact_model(), vector_models.TRUTH
    data = {i: vector_models.data(model, 12, i) for i in range(3)}
    panel = ts.Panel(
        {i: y for i, (y, _) in data.items()}, covariates={i: u for i, (_, u) in data.items()}
    )
    params = {**truth, "b[1]": [0.0, 1.0], "b[2][0]": 5.0, "sd[1]": 0.7}
    own = {0: [2.0, -1.0], 1: [0.0, 1.0], 2: [5.0, -1.0]}
    shared = {**truth, "sd": [0.8, 0.7]}
    exact = sum(vector_models.dense_loglik(*data[i], **{**shared, "b": own[i]}) for i in data)
    result = ts.filters.Kalman(model, params).run(panel)
    assert result.loglik == pytest.approx(exact)
    assert result.params["b[2]"].tolist() == result.units[2].params["b"].tolist() == own[2]


def test_trouble_names_its_unit():
    params = {"phi": 0.5, "sigma": 0.5, "rate": 2.0}
    swarm = ts.filters.Bootstrap(Minimal(), params, seed=0)
    with ThreadPoolExecutor(2) as executor, pytest.raises(FilterError, match="unit 'c'") as caught:
        swarm.run(ts.Panel({"a": [1, 2, 3], "b": [1], "c": [1, -1], "d": [-1]}), executor=executor)
    assert (caught.value.unit, caught.value.step) == ("c", 1)
    with pytest.warns(ParticleWarning, match="In unit 'b'.*collapsed.*Likewise in 'c'") as seen:
        swarm.run(ts.Panel({"a": [1, 2], "b": [900], "c": [1, 900]}))
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("params", "data", "message"),
    [
        ({**PARAMS, "phi[U0]": 0.1}, PANEL, "no unit 'U0'. Did you mean 'u0'"),
        ({**PARAMS, "phi[u0]": 2.0}, PANEL, "unit u0, params has phi = 2"),
        ({"phi": 0.5, "sigma_x": 1, "sigma_y[u0]": 1}, PANEL, "unit 'u1'.*missing.*sigma_y"),
        (PARAMS, UNITS["u0"], r"'sigma_y\[u2\]'.*one series"),
    ],
)
def test_a_wrong_value_is_refused(params, data, message):
    with pytest.raises(ParameterError, match=message):
        ts.filters.Kalman(AR1, params).run(data)


def test_the_particles_that_all_units_keep_must_fit_in_memory():
    swarm = ts.filters.Bootstrap(AR1, PARAMS, max_memory=1e5)
    with pytest.raises(ValueError, match="particles of 5 units"):
        swarm.run(PANEL)


@pytest.mark.slow
def test_the_whole_panel_decides_the_back_end_and_is_linked_once(monkeypatch):
    calls, original = [], compiler.compile_function
    monkeypatch.setattr(compiler, "compile_function", lambda *a: calls.append(a) or original(*a))
    units = dict.fromkeys(range(100), np.tile(UNITS["u0"], 200))
    params = {"phi": 0.7, "sigma_x": 1.1, "sigma_y": 0.9}
    kalman = ts.filters.Kalman(AR1, params)
    alone, result = kalman.run(units[0]), kalman.run(ts.Panel(units))
    assert (alone.backend, result.backend) == ("numpy", "numba")
    assert result.loglik == pytest.approx(100 * alone.loglik)
    assert len(calls) <= 2


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")
def test_the_contacts_panel_has_its_published_likelihood():
    if not (folder := os.environ.get("THETASTREAM_REFERENCE_DATA")):
        pytest.skip("THETASTREAM_REFERENCE_DATA does not name a folder of reference series")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/contacts.py"))
    model = example["Contacts"]()
    swarm = ts.filters.Bootstrap(model, example["PUBLISHED"], n_particles=2000, seed=0)
    # Ten such filters in pomp gave a mean of -9558.1, and a standard deviation of 2.4.
    assert swarm.run(example["read_panel"](model, folder)).loglik == pytest.approx(-9558.1, abs=7.2)
