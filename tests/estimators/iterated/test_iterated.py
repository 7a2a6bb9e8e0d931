"""IF1, IF2 and EIF against exact Gaussian answers."""

import pickle

import numpy as np
import pytest
from monte_carlo import assert_mean_is
from scipy import optimize, stats
from toy_models import Decay, Mean

import thetastream as ts
from thetastream.errors import (
    EstimateWarning,
    FilterError,
    NotEnoughDataError,
    ParameterError,
    ParticleWarning,
)
from thetastream.estimators import EIF, IF1, IF2, OnlineEIF
from thetastream.estimators.iterated.sizes import units
from thetastream.models.parameters import ParameterSpace
from thetastream.streaming.passes import Sweep

METHODS = [IF1, IF2, EIF]
Y = 1.0 + np.random.default_rng(0).standard_normal(20)
GOMPERTZ = {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
FAR = {"K": 1.0, "a": 0.5, "sigma_x": 1.0, "sigma_y": 0.5}
pytestmark = pytest.mark.filterwarnings("ignore:The (last iterate is|estimate is still)")


def walk_cov(n, start_variance, step_variance):
    return start_variance + step_variance * np.minimum.outer(*[np.arange(1, n + 1)] * 2)


def filtered(y, centre, start_variance, step_variance):
    """Return the means and variances of a perturbed constant, by dense conditioning."""
    prior, means, variances = walk_cov(len(y), start_variance, step_variance), [], []
    for t in range(1, len(y) + 1):
        gain = np.linalg.solve(prior[:t, :t] + np.eye(t), prior[:t, t - 1])
        means.append(centre + gain @ (y[:t] - centre))
        variances.append(prior[t - 1, t - 1] - gain @ prior[:t, t - 1])
    return np.array(means), np.array(variances)


def repeated(method, **options):
    options = {"perturbation": 0.2, "spread": 3, "n_evaluations": 0, "n_iterations": 2, **options}
    return [
        method(Mean(), {"mu": 0}, seed=s, n_particles=4000, **options).fit(Y) for s in range(20)
    ]


def test_eif_restarts_around_its_filtered_mean_with_a_cooled_spread():
    results = repeated(EIF, cooling=0.5**50)
    first = filtered(Y, 0.0, 0.36, 0.04)[0][-1]
    second = filtered(Y, first, 0.09, 0.01)[0][-1]
    assert_mean_is([r.trace["mu"][1:] for r in results], [first, second], max_sd=0.02)
    exact = stats.multivariate_normal(cov=walk_cov(20, 0.36, 0.04) + np.eye(20)).logpdf(Y)
    assert_mean_is([np.exp(r.perturbed_loglik[1] - exact) for r in results], 1.0, max_sd=0.08)


def test_if2_carries_its_swarm_into_the_next_pass():
    results = repeated(IF2, cooling=1)
    means, variances = filtered(Y, 0.0, 0.36, 0.04)
    later, later_variances = filtered(Y, means[-1], variances[-1] + 0.36, 0.04)
    assert_mean_is([r.trace["mu"][1:] for r in results], [means.mean(), later.mean()], max_sd=0.015)
    spreads = [r.weights @ (r.swarm["mu"] - later[-1]) ** 2 for r in results]
    assert_mean_is(spreads, later_variances[-1], max_sd=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("average", "count"), [(0.0, 1), (0.5, 5), (0.8, 8), (1.0, 9)])
def test_the_estimate_averages_the_later_passes_by_the_cube_of_their_rank(method, average, count):
    model = ts.models.LinearGaussianAR1()
    options = {"n_particles": 100, "n_iterations": 9, "n_evaluations": 0, "seed": 0}
    result = method(model, average=average, **options).fit(Y)
    ranks = stats.rankdata(result.perturbed_loglik[-count:])
    weights = np.ones(count) if method is IF1 else (ranks - 0.5) ** 3
    later = {name: values[-count:] for name, values in result.trace.items()}
    expected = {
        "phi": np.tanh(np.average(np.arctanh(later["phi"]), weights=weights)),
        "sigma_x": stats.gmean(later["sigma_x"], weights=weights),
        "sigma_y": stats.gmean(later["sigma_y"], weights=weights),
    }
    assert result.params == pytest.approx(expected, rel=1e-12)


def test_if1_moves_by_the_gain_times_the_sum_of_scaled_changes():
    results = repeated(IF1, gain=lambda m: 0.1, n_iterations=1)
    means, variances = filtered(Y, 0.0, 0.36, 0.04)
    score = (np.diff(means, prepend=0.0) / (np.append(0.36, variances[:-1]) + 0.04)).sum()
    assert_mean_is([r.last["mu"] for r in results], 0.1 * score, max_sd=0.02)


def test_the_score_approaches_kalmans():
    model, at = ts.models.LinearGaussianAR1(), {"phi": 0.3, "sigma_x": 0.8, "sigma_y": 1.5}
    y = model.simulate({"phi": 0.9, "sigma_x": 1.5, "sigma_y": 1.0}, 15, seed=0).y

    def loglik(theta):
        return ts.filters.Kalman(model, dict(zip(at, theta))).run(y).loglik

    exact, errors = optimize.approx_fprime(list(at.values()), loglik), []
    for spread, n in [(0.5, 500), (0.1, 5000), (0.005, 50_000)]:
        score = IF1(model, at, n_particles=n, seed=0, backend="numpy").score(y, spread=spread)
        gradient, stderr = (np.array(list(part.values())) for part in vars(score).values())
        errors.append(np.linalg.norm(gradient - exact))
    assert errors[0] > errors[1] > errors[2]
    assert (np.abs(gradient - exact) < 4.5 * stderr).all()
    assert np.linalg.norm(stderr) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("lag", [0, 3, 50])
def test_tuning_is_one_fixed_lag_em_step(lag):
    y, n = 2.0 * Y, len(Y)
    variances = np.append(0.3**2 * 5, np.full(n - 1, 0.3**2))  # of the steps, in Σ = 0.25
    sums, squares = np.tri(n), []
    for t in range(n):
        seen = sums[: t + lag + 1]
        gain = np.linalg.solve(seen * variances @ seen.T + np.eye(len(seen)), seen[:, t])
        mean = variances[t] * gain @ (y[: len(seen)] - 2.0)
        variance = variances[t] - variances[t] ** 2 * gain @ seen[:, t]
        squares.append(0.25 * (mean**2 + variance) / variances[t])
    options = {"cooling": lambda m: 0.6, "spread": 2, "tune_lag": lag, "tune_shrinkage": 0.2}
    options |= {"n_particles": 5000, "n_iterations": 1, "n_evaluations": 0, "perturbation": 0.5}
    tuned = [IF2(Mean(), {"mu": 2}, tune="plain", seed=s, **options).fit(y) for s in range(20)]
    assert_mean_is(
        [r.perturbation[0, 0] for r in tuned], 0.8 * np.mean(squares) + 0.2 * 0.25, max_sd=0.01
    )


@pytest.mark.parametrize("method", METHODS)
def test_normalised_tuning_keeps_the_norm_and_learns_the_ridge(method):
    u = 2.0 + np.zeros(20)

    class Sum(Mean):
        parameters = Decay.parameters

        @staticmethod
        def log_observation(y, x, p, step):
            return ts.densities.normal(y, x + p.first + p.slope, 1.0)

    options = {"perturbation": np.eye(2), "cooling": 1, "spread": 1, "n_iterations": 10}
    result = method(Sum(), {"first": 1, "slope": 1}, tune="normalized", seed=0, **options).fit(
        u + Y
    )
    assert np.linalg.norm(result.perturbation, 2) == pytest.approx(1.0)
    assert result.perturbation[0, 1] < -0.2  # only steps that cancel in the sum survive


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_defaults_find_the_sample_mean_in_any_units(method, scale):
    y = np.insert(Y, [0, 7, 7], np.nan) * scale
    result = method(Mean(scale), {"mu": 0.0}, n_particles=300, n_iterations=40, seed=0).fit(y)
    # Half a standard error from the maximum is an eighth of a log unit.
    assert abs(result.params["mu"] / scale - Y.mean()) < 0.5 / np.sqrt(len(Y))
    assert result.loglik == pytest.approx(
        np.nansum(stats.norm.logpdf(y, result.params["mu"], scale))
    )


@pytest.mark.parametrize("method", METHODS)
def test_initial_values_and_covariates_reach_least_squares(method):
    rng = np.random.default_rng(1)
    design = np.c_[0.5 ** np.arange(30), rng.standard_normal(30)]
    y = design @ [3.0, 1.0] + rng.standard_normal(30)
    estimator = method(
        Decay(), {"first": 1, "slope": 0}, initial_values=["first"], n_iterations=60, seed=0
    )
    found = list(estimator.fit(y, covariates=design[:, 1]).params.values())
    error = design @ (found - np.linalg.lstsq(design, y, rcond=None)[0])
    assert 0.5 * error @ error < 0.25  # the gap in log-likelihood


def test_an_initial_value_has_a_score_and_takes_no_steps():
    u, start = np.cos(np.arange(20)), {"first": 0.0, "slope": 0.0}
    options = {"initial_values": "first", "n_particles": 20_000, "seed": 0, "backend": "numpy"}
    score = IF1(Decay(), start, **options).score(Y, covariates=u, spread=0.02)
    assert score.stderr["first"] < 0.015
    assert abs(score.gradient["first"] - Y @ 0.5 ** np.arange(20)) < 4.5 * score.stderr["first"]
    swarm = IF2(Decay(), start, n_iterations=1, resample_threshold=1, **options)
    swarm = swarm.fit(Y, covariates=u).swarm
    assert len(set(swarm["first"])) < len(set(swarm["slope"])) == 20_000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:The particles collapsed")
@pytest.mark.slow
def test_back_ends_agree_and_a_resumed_run_is_one_longer_run(method, tmp_path):
    model = ts.models.Gompertz()
    y = model.simulate(GOMPERTZ, 30, seed=0).y
    y[[0, 9]] = np.nan
    options = {"fixed": {"a": 0.8}, "tune": "plain", "seed": 1, "n_particles": lambda m: 50 * m}
    whole = method(model, FAR, n_iterations=5, backend="numpy", **options).fit(y)
    compiled = method(model, FAR, n_iterations=5, backend="numba", **options).fit(y)
    assert compiled.backend == "numba"
    assert compiled.params == pytest.approx(whole.params, rel=1e-7)
    assert compiled.loglik == pytest.approx(whole.loglik, rel=1e-7)
    parts = method(model, FAR, n_iterations=2, backend="numpy", **options)
    parts.fit(y)
    parts.save(tmp_path / "run.npz")
    resumed = ts.load(tmp_path / "run.npz", n_particles=options["n_particles"]).resume(3)
    assert (resumed.params, resumed.loglik) == (whole.params, whole.loglik)
    assert whole.params["a"] == 0.8
    assert whole.swarm["K"].shape == whole.weights.shape == (250,)
    assert pickle.loads(pickle.dumps(whole)).last == whole.last


def test_the_reported_likelihood_is_the_models_own_with_an_honest_error():
    model, scores = ts.models.LocalLevel(), []
    y = model.simulate({"sigma_x": 1.0, "sigma_y": 1.0}, 20, seed=0).y
    for seed in range(20):
        result = IF2(model, n_particles=300, n_iterations=1, perturbation=0.2, seed=seed).fit(y)
        exact = ts.filters.Kalman(model, result.params).run(y).loglik
        scores.append((result.loglik - exact) / result.loglik_stderr)
    assert_mean_is(scores, 0.0, max_sd=2.0)
    assert 0.5 < np.std(scores) < 2.0


def test_a_proposal_is_used_only_if_it_belongs_to_the_transition():
    class Changed(ts.models.Gompertz):
        @staticmethod
        def sample_transition(x, p, step, rng):
            return ts.models.Gompertz.sample_transition(x, p, step, rng)

    y = ts.models.Gompertz().simulate(GOMPERTZ, 30, seed=0).y
    exact = ts.filters.Kalman(ts.models.Gompertz(), GOMPERTZ).run(y).loglik
    guided, blind, changed = (
        IF2(kind(), fixed=GOMPERTZ, guided=flag, n_evaluations=30, seed=0).fit(y)
        for kind, flag in [(ts.models.Gompertz, True), (ts.models.Gompertz, False), (Changed, True)]
    )
    assert changed.loglik == blind.loglik
    assert guided.loglik_stderr < blind.loglik_stderr
    assert guided.loglik_stderr < 0.03
    assert abs(guided.loglik - exact) < 4.5 * guided.loglik_stderr


def test_an_unsettled_run_says_so():
    estimator = IF1(Mean(), {"mu": -9}, gain=lambda m: 0.001, n_iterations=10, seed=0)
    with pytest.warns(EstimateWarning, match="last iterate is about"):
        assert estimator.fit(Y).converged is False


class Fails(Mean):
    """From a chosen call on, no particle is possible, or the user presses Ctrl-C."""

    def __init__(self, interrupt):
        super().__init__()
        self.calls_left, self.interrupt = np.inf, interrupt

    def log_observation(self, y, x, p, step):
        self.calls_left -= 1
        if self.calls_left < 0 and self.interrupt:
            raise KeyboardInterrupt
        return Mean.log_observation(y, x, p, step) - (np.inf if self.calls_left < 0 else 0.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [FilterError, KeyboardInterrupt])
def test_a_broken_pass_keeps_those_before_it(method, error):
    model = Fails(error is KeyboardInterrupt)
    options = {"n_particles": 100, "perturbation": 0.1, "seed": 0}
    estimator = method(model, {"mu": 0.5}, n_iterations=2, **options)
    estimator.fit(Y)
    model.calls_left = len(Y) + 7
    with pytest.raises(error) as caught:
        estimator.resume(3)
    assert "keeps the 3 passes" in caught.value.__notes__[0]
    assert error is KeyboardInterrupt or "step 7 of pass 4" in str(caught.value)
    model.calls_left = np.inf
    unbroken = method(model, {"mu": 0.5}, n_iterations=5, **options).fit(Y).trace["mu"]
    np.testing.assert_array_equal(estimator.result().trace["mu"], unbroken[:4])
    finished = estimator.resume().trace["mu"]
    assert len(finished) == 6
    assert error is FilterError or (finished == unbroken).all()


def test_particles_that_give_nan_are_counted_in_one_warning():
    class Patchy(Mean):
        @staticmethod
        def log_observation(y, x, p, step):
            return np.where(p.mu + x < 0, np.nan, Mean.log_observation(y, x, p, step))

    with pytest.warns(ParticleWarning, match="were dropped") as caught:
        IF2(Patchy(), {"mu": 0.01}, perturbation=0.1, n_iterations=3, seed=0).fit(Y)
    assert sum(w.category is ParticleWarning for w in caught) == 1


@pytest.mark.parametrize("method", METHODS)
def test_with_everything_fixed_it_is_a_plain_filter(method):
    result = method(Mean(), fixed={"mu": 1.0}, seed=0).fit(Y)
    assert result.loglik == pytest.approx(stats.norm.logpdf(Y, 1.0).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"perturbation": {"sigmax": 0.1}}, "Did you mean 'sigma_x'"),
        ({"perturbation": 0}, "use fixed="),
        ({"perturbation": -0.1}, "perturbation for K"),
        ({"perturbation": np.eye(3)}, "4 by 4"),
        ({"perturbation": np.ones((4, 4))}, "positive definite"),
        ({"initial_values": {"K": 2.0}}, "go in start"),
        ({"cooling": 1.5}, "cooling"),
        ({"cooling": lambda m: -1}, r"cooling\(1\)"),
        ({"n_particles": 0}, "n_particles"),
        ({"n_particles": 10**10}, "max_memory"),
        ({"tune": "plain", "tune_lag": 10**7}, "lag of 10000000"),
        ({"tune": "yes"}, "normalized"),
        ({"n_evaluations": 1}, "at least 2"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        IF2(ts.models.Gompertz(), FAR, **options)


def test_refused_data_leave_the_run_as_it_was():
    estimator = IF2(Mean(), {"mu": 0.0}, n_iterations=2, seed=0)
    with pytest.raises(NotEnoughDataError, match="fit"):
        estimator.result()
    before = estimator.fit(Y).params
    for y in ([], [np.nan] * 3, [1.0] * 5):
        with pytest.raises(NotEnoughDataError):
            estimator.fit(y)
    assert estimator.params == before
    with pytest.raises(ParameterError, match="start="):
        IF2(Mean())


def test_online_eif_follows_the_exact_filter_of_its_cooling_walk():
    sizes = 0.3 / np.arange(1, 21)
    prior = 0.6**2 + np.cumsum(sizes**2)[np.minimum.outer(*[np.arange(20)] * 2)]
    means = [
        np.linalg.solve(prior[:t, :t] + np.eye(t), prior[:t, t - 1]) @ Y[:t] for t in range(1, 21)
    ]
    options = {"perturbation": 0.3, "spread": 2, "cooling": lambda n: 1 / n, "average": 1}
    y = np.insert(Y, 5, [np.nan] * 3)
    results = [OnlineEIF(Mean(), {"mu": 0}, seed=s, **options).fit(y) for s in range(30)]
    assert_mean_is(
        [(r.last["mu"], r.params["mu"]) for r in results], [means[-1], np.mean(means)], max_sd=0.02
    )


def test_eif_streams_as_it_fits_in_one_pass(tmp_path):
    model = ts.models.LinearGaussianAR1(mean=True)
    start = {"phi": 0.5, "sigma_x": 1.0, "sigma_y": 1.0, "mu": 0.0}
    y = model.simulate(start, 60, seed=0).y
    whole = EIF(model, start, n_iterations=1, n_particles=200, seed=0).fit(y)
    online = EIF(model, start, n_particles=200, seed=0).autosave(tmp_path / "run.npz", every=25)
    for value in y[:30]:
        online.update(value)
    saved = ts.load(tmp_path / "run.npz")
    assert (type(saved), saved.n_observations) == (EIF, 25)
    for copy in (saved, pickle.loads(pickle.dumps(online)), online):
        copy.extend(y[copy.n_observations :])
        assert copy.params == copy.result().params == whole.params
    with pytest.raises(ValueError, match="extend"):
        online.resume(2)


def kalman_gap(model, y, params, free):
    """Return how far the log-likelihood at ``params`` is below the exact maximum."""
    domains = {name: model.parameters[name] for name in free}

    def loss(z):
        values = {n: d.from_unconstrained(v) for (n, d), v in zip(domains.items(), z)}
        return -ts.filters.Kalman(model, {**params, **values}, backend="numba").run(y).loglik

    z = [domain.to_unconstrained(params[name]) for name, domain in domains.items()]
    return loss(z) - optimize.minimize(loss, z).fun


@pytest.mark.filterwarnings("ignore:The particles collapsed")
@pytest.mark.study
def test_if2_comes_within_three_tenths_on_the_gompertz_study():
    model, gaps = ts.models.Gompertz(), []
    for seed in range(20):
        y = model.simulate(GOMPERTZ, 250, seed=seed).y
        result = IF2(model, FAR, n_evaluations=0, seed=seed).fit(y)
        gaps.append(kalman_gap(model, y, result.params, FAR))
    assert np.mean(gaps) <= 0.3


@pytest.mark.slow
def test_if2_reaches_the_published_maxima(reference_series):
    y, model = reference_series("gompertz_pomp_jss.csv"), ts.models.Gompertz(x0=1)
    found = IF2(model, fixed={"K": 1.0}, seed=0).fit(y).params
    assert ts.filters.Kalman(model, found).run(y).loglik > 37.88 - 0.2
    y, model = reference_series("ricker_pomp_jss.csv"), ts.models.Ricker(x0=7)
    found = IF2(model, {"r": 20, "sigma": 1, "scale": 20}, seed=0, backend="numpy").fit(y).params
    exact = ts.filters.Bootstrap(model, found, n_particles=300_000, seed=0, backend="numpy")
    assert exact.run(y).loglik > -137.4 - 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The particles collapsed")
def test_one_online_pass_comes_near_the_maximum_on_both_back_ends():
    model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 2.0}
    y, start = model.simulate(truth, 20_000, seed=0).y, {"phi": 0.5, "sigma_x": 2, "sigma_y": 1}
    short = [OnlineEIF(model, start, seed=0, backend=b).fit(y[:100]) for b in ("numpy", "numba")]
    assert short[0].params == pytest.approx(short[1].params, rel=1e-7)
    found = OnlineEIF(model, start, seed=0).fit(y).params
    assert kalman_gap(model, y, found, truth) < 0.5 * stats.chi2.ppf(0.999, 3)


def test_eif_autosaves_itself_within_a_long_extend(tmp_path):
    def values():
        yield from np.tile(Y, 30)
        seen.append(ts.load(tmp_path / "run.npz", Mean()))

    seen, online = [], EIF(Mean(), {"mu": 0.0}, n_particles=50, seed=0, backend="numpy")
    online.autosave(tmp_path / "run.npz", every=100).extend(values())
    assert type(seen[0]) is EIF
    assert 100 <= seen[0].n_observations < online.n_observations == 600


@pytest.mark.parametrize("guess", [None, 1e-20, 3e-3, 0.2, 1e20])
@pytest.mark.parametrize("sd", [1e-6, 0.01, 1e5])
def test_a_unit_is_a_normal_likelihoods_own_whatever_the_guess(sd, guess):
    space, near = ParameterSpace(Decay()), None if guess is None else np.array([guess])
    theta, row = space.centre() + 0.5, space.names.index("first")

    def mean_loglik(at):
        return -0.5 * ((at[row] - theta[row]) / sd) ** 2

    (found,) = units(space, theta, ["first"], [True], mean_loglik, near=near)
    assert sd / 10 ** (28 / 256) <= found <= sd  # the rung of the search's ladder just below


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
def test_units_are_measured_on_the_runs_own_back_end(monkeypatch):
    def call(sweep, work, rng):
        outcome = original(sweep, work, rng)
        ran.append(sweep.backend)
        return outcome

    original, ran = Sweep.__call__, []
    monkeypatch.setattr(Sweep, "__call__", call)
    y, start = np.sin(np.arange(40.0)), {"first": 1.0, "slope": 0.5}
    u = np.cos(np.arange(40.0))
    for data, inputs in ((y, {"covariates": u}), (ts.Panel({"a": y, "b": -y}, covariates=u), {})):
        fits = []
        for backend in ("numpy", "numba"):
            ran.clear()
            options = {"n_iterations": 4, "n_evaluations": 0, "n_particles": 50, "seed": 0}
            fits.append(IF2(Decay(), start, backend=backend, **options).fit(data, **inputs))
            assert set(ran) == {backend}
            assert len(ran) > 20
        np.testing.assert_allclose(fits[0].perturbation, fits[1].perturbation)
