"""Profile intervals against root finding on an exact profile."""

import numpy as np
import pytest
from exact_fits import ar1_loglik, ar1_mle
from scipy import optimize, stats

import thetastream as ts
from thetastream.errors import EstimateWarning, ParameterError
from thetastream.workflow.fitting import mcap

AR1, TRUTH = ts.models.LinearGaussianAR1(), {"phi": 0.8, "sigma_x": 1.0, "sigma_y": 1.0}
Y = AR1.simulate(TRUTH, 300, seed=0, backend="numpy").y


def exact_interval(y, name, level, limits, **fixed):
    best, top = ar1_mle(y, TRUTH, **fixed)

    def excess(value):
        return ar1_mle(y, best, **fixed, **{name: value})[1] - top + stats.chi2.ppf(level, 1) / 2

    return [optimize.brentq(excess, best[name], limit, xtol=1e-5) for limit in limits]


@pytest.mark.parametrize(("name", "limits"), [("phi", (0.3, 0.99)), ("sigma_x", (0.3, 2.0))])
def test_exact_profile(name, limits):
    profile = ts.profile(AR1, Y, name, level=0.9, backend="numba")
    assert profile.interval == pytest.approx(exact_interval(Y, name, 0.9, limits), abs=3e-4)
    frame = profile.to_frame().reset_index()
    for row in frame.to_dict("records"):
        assert row["loglik"] == pytest.approx(ar1_loglik(Y, *(row[n] for n in TRUTH)))
    assert "90% interval" in profile.summary()
    assert f"{profile.interval[0]:.6g}" in profile._repr_html_()
    assert profile.plot().lines


def test_on_a_boundary_the_interval_is_one_sided():
    y = np.convolve(AR1.simulate(TRUTH, 300, seed=1, backend="numpy").x, [1.0, 0.3])
    with pytest.warns(EstimateWarning, match="runs to 0"):
        profile = ts.profile(AR1, y, "sigma_y", backend="numba")
    low, high = profile.interval
    assert low == 0.0
    drop = ar1_mle(y, TRUTH, sigma_y=1e-8)[1] - ar1_mle(y, TRUTH, sigma_y=high)[1]
    assert drop == pytest.approx(1.9207, abs=5e-3)


def test_given_values_with_nothing_else_free():
    values, fixed = np.linspace(0.6, 0.95, 12), {"sigma_x": 1.0, "sigma_y": 1.0}
    profile = ts.profile(AR1, Y, "phi", values=values, fixed=fixed, backend="numba")
    assert len(profile.values) == 13
    assert profile.loglik == pytest.approx([ar1_loglik(Y, v, 1.0, 1.0) for v in profile.values])


def test_the_adjustment_measures_the_noise_in_the_maximum():
    # With unit curvature the factor, less one, is the variance of the fitted parabola's vertex.
    rng, n_runs, z = np.random.default_rng(0), 500, np.linspace(-3, 3, 25)
    weights = np.maximum(1 - abs(z / 2.25) ** 3, 0) ** 3
    curves = -0.5 * z**2 + 0.3 * rng.standard_normal((n_runs, len(z)))
    bend, slope, _ = np.polyfit(z, curves.T, 2, w=np.sqrt(weights))
    claimed = np.mean([mcap.inflation(z, curve, 0.0) - 1.0 for curve in curves])
    assert claimed == pytest.approx(np.var(slope / (2 * bend)), rel=4 * np.sqrt(2 / n_runs))
    assert mcap.inflation(z, -0.5 * z**2, 0.0) == pytest.approx(1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
@pytest.mark.parametrize("options", [{"method": "iterated"}, {"engine": "particles"}])
def test_monte_carlo_profile(options):
    y, fixed = Y[:100], {"sigma_y": 1.0}
    profile = ts.profile(AR1, y, "sigma_x", fixed=fixed, n_iterations=40, seed=0, **options)
    low, high = exact_interval(y, "sigma_x", 0.95, (0.2, 3.0), **fixed)
    # An error of e log units moves an end by e / 1.96 standard errors, of which the width is 3.92.
    slack = 4 * np.std(profile.loglik - profile.smoothed) / 1.96 / 3.92 * (high - low)
    assert profile.interval == pytest.approx([low, high], abs=slack)
    assert profile.cutoff > 1.9207


def test_refusals():
    for name, options, message in [
        ("rho", {}, "Did you mean"),
        ("phi", {"fixed": {"phi": 0.5}}, "is fixed"),
        ("phi", {"values": np.linspace(0, 2, 9)}, r"interval \(-1, 1\)"),
    ]:
        with pytest.raises(ParameterError, match=message):
            ts.profile(AR1, Y, name, **options)
    with pytest.raises(ValueError, match="at least 8"):
        ts.profile(AR1, Y, "phi", values=[0.1, 0.2])
