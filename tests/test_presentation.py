"""Summaries, notebook tables, frames and plots."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense import AR1, COUPLED, coupled_data, coupled_model
from every_method import METHODS, Method, series
from numpy.testing import assert_allclose, assert_array_equal

import thetastream as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
MODEL = ts.models.LinearGaussianAR1()
Y = pd.Series(series(), pd.bdate_range("2020-01-01", periods=130))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shaded(ax, i=0):
    """Return the lowest and highest points of a band."""
    heights = np.concatenate([path.vertices[:, 1] for path in ax.collections[i].get_paths()])
    return heights.min(), heights.max()


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_result_shows_itself(method):
    class Marked(ts.models.LinearGaussianAR1):
        def __repr__(self):
            return "<script>&"

    result = method.result(Y, model=Marked())
    page = result._repr_html_()
    assert "&lt;script&gt;&amp;" in page
    assert "<script>" not in page
    for text in (page, result.summary(), repr(result)):
        assert result.method in text
        assert "sigma_y" in text
    assert len(result.to_frame()) >= len(result.steps)
    axes = np.ravel(result.plot())
    assert all(ax.lines for ax in axes)


def test_trace_has_dates_truth_and_the_users_axes():
    result = Method(ts.estimators.IOEM).result(Y, fixed={"sigma_x": 0.7})
    assert [ax.get_ylabel() for ax in result.plot()] == ["phi", "sigma_y"]
    _, mine = plt.subplots()
    assert ts.plots.trace(result, "phi", truth=AR1, ax=mine) is mine
    assert_array_equal(mine.lines[0].get_xdata(), Y.index)
    assert_array_equal(mine.lines[0].get_ydata(), result.trace["phi"])
    assert mine.lines[1].get_ydata()[0] == 0.8
    assert_array_equal(ts.plots.memory(result).lines[0].get_ydata(), result.memory_length["phi"])
    assert_array_equal(ts.plots.step_size(result).lines[1].get_ydata(), result.step_size["sigma_y"])
    with pytest.raises(ValueError, match="2 panels"):
        result.plot(ax=mine)
    with pytest.raises(ValueError, match="Choose parameters from phi"):
        result.plot("rho")
    with pytest.raises(ValueError, match=r"\.quantiles, and IOEM's has none"):
        ts.plots.posterior(result)


def test_bands_are_the_intervals():
    filtered = ts.filters.Kalman(MODEL, AR1).run(Y)
    reach = 1.959964 * np.sqrt(filtered.var)
    expected = np.exp([min(filtered.mean - reach), max(filtered.mean + reach)])
    assert_allclose(shaded(filtered.plot(transform=np.exp)), expected, rtol=1e-6)
    ahead = ts.forecast(MODEL, AR1, Y, 5)
    assert_allclose(shaded(ahead.plot()), [ahead.lower.min(), ahead.upper.max()])
    posterior = Method(ts.filters.RegularizedAPF).result(Y)
    quantiles = posterior.quantiles["phi"]
    assert_allclose(shaded(posterior.plot("phi")), [quantiles.min(), quantiles.max()])
    assert len(ts.plots.ess(posterior).lines) == 2


def test_a_vector_state_gets_a_panel_for_each_component():
    y, u = coupled_data(9)
    smoothed = ts.smooth(coupled_model(), COUPLED, y, covariates=u)
    assert_array_equal(smoothed.plot()[1].lines[0].get_ydata(), smoothed.mean[:, 1])
    check = ts.residuals(coupled_model(), COUPLED, y, covariates=u)
    assert sum(bar.get_height() for bar in check.plot(2).containers[0]) == 8
    assert "lag-1" in check.summary()


def test_convergence_overlays_runs():
    runs = [Method(ts.estimators.IF2).result(Y, seed=seed) for seed in range(2)]
    axes = ts.plots.convergence(runs, "phi")
    assert_array_equal(axes[0].lines[1].get_ydata(), runs[1].perturbed_loglik)
    assert axes[1].get_xlabel() == "pass"


def test_profile_shows_its_cut_off():
    profile = ts.profile(MODEL, Y[:60], "phi", AR1, fixed={"sigma_x": 0.7, "sigma_y": 1.1})
    assert profile.plot().lines[2].get_ydata()[0] == profile.threshold
    assert "phi" in profile._repr_html_()


@pytest.mark.parametrize(
    ("module", "call", "extra"),
    [("matplotlib.pyplot", "plot", "plot"), ("pandas", "to_frame", "examples")],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, call, extra):
    result = ts.filters.Kalman(MODEL, AR1).run([0.0])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=f'"{extra}" extra'):
            getattr(result, call)()
