from types import SimpleNamespace

import numpy as np
import pytest
from dense import COUPLED, coupled_data, coupled_model
from every_method import assert_same
from grid_posterior import PRIOR, TRUTH, assert_matches, grid_posterior
from monte_carlo import assert_centred_on
from numpy.testing import assert_allclose
from scipy import stats
from timed_models import OU, Reverting, reverting_loglik

import thetastream as ts
from thetastream.errors import FilterError, ModelError, ParameterError, ParticleWarning
from thetastream.estimators.bayes.smc2.moves import move
from thetastream.filters import SMC2, Kalman
from thetastream.numerics.state import record

MODEL = ts.models.LinearGaussianAR1()
Y = MODEL.simulate(TRUTH, 30, seed=1).y.copy()
Y[[0, 11, 12]] = np.nan
HELD = {"sigma_y": 1.0}
BACKENDS = ["numpy", pytest.param("numba", marks=pytest.mark.slow)]


class Simulated(ts.models.LinearGaussianAR1):
    matrices = propose = propose_initial = log_transition = None


def small(model=MODEL, **options):
    defaults = {"n_particles": 100, "fixed": HELD, "seed": 0, "backend": "numpy"}
    return SMC2(model, PRIOR, **(defaults | options))


def sharp(**options):
    """Return a sampler whose first filters are too small for its precise observations."""
    return small(Simulated(), **({"fixed": {"sigma_y": 0.25}, "n_particles": 60} | options))


def held(stream):
    state = stream._position.run.state
    return state.particle_params.theta, state.growing[0].filters


def assert_evidence_is(results, log_evidence, max_sd):
    assert_centred_on([np.exp(r.log_evidence - log_evidence) for r in results], 1, max_sd=max_sd)


def _trend(p):
    transition, noise = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag(np.array([0.0, p.a**2]))
    unknown = np.array([True, True])
    return ts.models.Matrices(transition, noise, np.array([1.0, 0.0]), p.b**2, diffuse=unknown)


def linear_cases():
    y, u = coupled_data(30)
    trend = ts.models.LinearGaussian(_trend, {"a": ts.Positive(), "b": ts.Positive()})
    growth = {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
    return {
        "coupled": (coupled_model(), COUPLED, y, u),
        "level": (ts.models.LocalLevel(), {"sigma_x": 0.5, "sigma_y": 1.0}, Y, None),
        "trend": (trend, {"a": 0.3, "b": 1.0}, Y, None),
        "precise": (trend, {"a": 1.0, "b": 1e-7}, Y, None),
        "transformed": (ts.models.Gompertz(), growth, np.exp(Y), None),
    }


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        *((case, "numpy") for case in linear_cases()),
        *(pytest.param(case, "numba", marks=pytest.mark.study) for case in ("coupled", "trend")),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior collapsed")
def test_exact_filters_are_kalmans(case, backend):
    model, params, y, u = linear_cases()[case]
    prior = {name: stats.uniform(v - 0.05 * abs(v), 0.1 * abs(v)) for name, v in params.items()}
    free = SMC2(model, prior, n_particles=24, resample_threshold=0.9, seed=0, backend=backend)
    free.extend(y, covariates=u)
    theta, filters = held(free)
    for i in (0, 23):
        exact = Kalman(model, dict(zip(model.parameters, theta[:, i]))).run(y, covariates=u)
        assert filters.past[i] + filters.terms[i] == pytest.approx(exact.loglik, rel=1e-9)

    ours, kalman = SMC2(model, {}, fixed=params, n_particles=2), Kalman(model, params)
    found, exact = ours.run(y, covariates=u), kalman.run(y, covariates=u)
    assert_allclose([found.mean, found.var], [exact.mean, exact.var], rtol=1e-8, atol=1e-12)
    assert_allclose([found.log_evidence, ours.predictive_loglik], exact.loglik)
    assert_allclose(ours.state, kalman.state)
    if case != "transformed":  # whose forecasts are simulated
        a, b = (s.predict(2, future_covariates=u if u is None else u[:2]) for s in (ours, kalman))
        assert_allclose([a.mean, a.var, a.lower], [b.mean, b.var, b.lower])


@pytest.mark.parametrize("model", [MODEL, Simulated()], ids=["kalman", "particles"])
def test_posterior_evidence_and_state_are_the_grids(model):
    exact = grid_posterior(Y, PRIOR, HELD)
    results = [small(model, seed=seed, n_particles=200).run(Y) for seed in range(12)]
    assert_matches(results, exact, max_sd=(0.2, 0.35))
    assert_evidence_is(results, exact.log_evidence, max_sd=0.35)
    assert_centred_on([r.mean[-1] for r in results], exact.state_mean, max_sd=0.04)
    states = [r.sample.weights @ r.sample.states for r in results]
    assert_centred_on(states, exact.state_mean, max_sd=0.13)
    squares = [r.sample.weights @ (r.sample.states - r.mean[-1]) ** 2 / r.var[-1] for r in results]
    assert_centred_on(squares, 1.0, max_sd=0.25)


def test_a_vague_prior_is_tempered():
    model, sd = ts.models.LinearGaussianAR1(mean=True), 1e5
    y, lags = Y[1:9], np.abs(np.subtract.outer(range(8), range(8)))
    cov = 0.8**lags / (1 - 0.8**2) + np.eye(8)
    pull = np.linalg.solve(cov, np.ones(8))
    variance = 1 / (pull.sum() + sd**-2)
    mean = variance * pull @ y
    log_evidence = stats.multivariate_normal(cov=cov).logpdf(y) + 0.5 * mean**2 / variance
    options = {"fixed": TRUTH, "n_particles": 200, "backend": "numpy"}
    results = [SMC2(model, {"mu": stats.norm(0, sd)}, seed=s, **options).run(y) for s in range(10)]
    assert_centred_on([(r.params["mu"] - mean) / variance**0.5 for r in results], 0, max_sd=0.2)
    assert_centred_on([r.stderr["mu"] ** 2 / variance for r in results], 1, max_sd=0.3)
    assert_evidence_is(results, log_evidence + np.log(variance**0.5 / sd), max_sd=0.6)


def test_uneven_times_get_particles():
    times = np.cumsum(np.random.default_rng(0).exponential(2.0, 12))
    y, phis = Y[13:25], (np.arange(100) + 0.5) / 100
    known = {name: OU[name] for name in ("sigma_x", "sigma_y")}
    mass = np.exp([reverting_loglik(y, times, phi=phi, **known) for phi in phis])
    prior, options = {"phi": stats.uniform(0, 1)}, {"fixed": known, "n_particles": 100}
    runs = [SMC2(Reverting(), prior, seed=s, **options).run(y, times=times) for s in range(10)]
    assert_centred_on([r.params["phi"] for r in runs], mass @ phis / mass.sum(), max_sd=0.06)
    assert_evidence_is(runs, np.log(mass.mean()), max_sd=0.5)
    with pytest.raises(ModelError, match="one unit of time"):
        SMC2(Reverting(), prior, engine="kalman", **options).run(y, times=times)


@pytest.mark.parametrize("case", ["level", "vector"])
def test_particle_filters_take_diffuse_starts_and_vector_states(case):
    model, params, y, _ = linear_cases()["level"]
    if case == "vector":
        model, y = ts.models.ParallelAR1(2), np.column_stack([Y, Y[::-1]])
        params = dict(zip(model.parameters, [0.8, 0.7, 0.5, 0.9, 1.1]))
    options = {"fixed": params, "engine": "particles", "n_particles": 200}
    results = [SMC2(model, {}, seed=seed, **options).run(y[:8]) for seed in range(12)]
    exact = Kalman(model, params).run(y[:8])
    assert_evidence_is(results, exact.loglik, max_sd=0.2)
    assert_centred_on([r.mean[-1] for r in results], exact.mean[-1], max_sd=0.06)
    assert_centred_on([r.var[-1] for r in results], exact.var[-1], max_sd=0.07)


@pytest.mark.slow
def test_grown_filters_give_the_grids_posterior():
    streams = [sharp(seed=seed, n_particles=200, backend="numba") for seed in range(12)]
    results, exact = [s.run(Y) for s in streams], grid_posterior(Y, PRIOR, {"sigma_y": 0.25})
    assert min(held(stream)[1].x.shape[-1] for stream in streams) > 50
    assert_matches(results, exact, max_sd=(0.25, 0.4))
    assert_evidence_is(results, exact.log_evidence, max_sd=0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_growth_is_the_same_in_pieces_and_across_checkpoints(backend, tmp_path):
    whole, pieces = sharp(backend=backend), sharp(backend=backend)
    whole.extend(Y)
    assert held(whole)[1].x.shape[-1] > 50
    for t, value in enumerate(Y):
        if t == 2:  # all that this call did, its growth too, is undone
            with pytest.raises(FilterError):
                pieces.extend([*Y[t:], 1e200])
        pieces.update(value)
        pieces.predict(n_draws=10)
        if t % 9 == 1:
            pieces.save(tmp_path / "run.npz")
            pieces = ts.load(tmp_path / "run.npz", Simulated())
    assert_same(pieces.result(), whole.result())


@pytest.mark.filterwarnings("ignore:The posterior collapsed")
@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"max_memory": 3e5}, "max_memory allows no more"), ({"n_state_particles": 10}, "Raise n_")],
)
def test_filters_that_cannot_grow_draw_a_warning(options, remedy):
    with pytest.warns(ParticleWarning, match=f"too noisy.*{remedy}"):
        assert remedy in sharp(fixed={"sigma_y": 0.05}, **options).run(Y).notes[0]


def test_moves_that_are_refused_draw_a_warning():
    class Comb(ts.Model):
        """A likelihood with teeth too fine for any proposal."""

        parameters = {"a": ts.Real()}
        sample_initial = staticmethod(lambda n, p, step, rng: np.zeros(n))
        sample_transition = staticmethod(lambda x, p, step, rng: x)
        log_observation = staticmethod(lambda y, x, p, step: x + np.sin(1e4 * (y + step.t) * p.a))

    stream = SMC2(Comb(), {"a": stats.norm()}, n_particles=200, n_state_particles=1, seed=0)
    with pytest.warns(ParticleWarning, match="too few moves were accepted"):
        assert stream.run(np.random.default_rng(0).random(60)).collapsed


def test_one_stuck_straggler_does_not_end_the_moves_of_the_rest():
    rng = np.random.default_rng(0)
    first = np.append(1e3, rng.standard_normal(399))[None]
    target = SimpleNamespace(
        prior=SimpleNamespace(constrained=lambda z: z),
        log_prior=lambda z, theta: 0.0 * theta[0],
        filters=lambda theta, like, size: -0.5 * theta[0] ** 2,
        loglik=lambda filters: filters,
    )
    particles = SimpleNamespace(z=first.copy(), theta=first.copy())
    logliks = np.append(1e3, -0.5 * first[0, 1:] ** 2)  # the straggler's is far too high
    tuning = record(size=1, n_moves=0, is_noisy=False, jump_share=0.9, walk_scale=2.0)
    move(target, particles, logliks, tuning, rng)
    assert np.mean(particles.z != first) > 0.95
    assert stats.kstest(particles.z[0, 1:], "norm").pvalue > 1e-4


def test_a_full_memory_loses_nothing(tmp_path):
    y, options = np.full(950, np.nan), {"n_particles": 50}
    y[:10], y[-10:] = Y[:10], Y[-10:]
    stream = small(max_memory=1.7e5, **options)
    with pytest.raises(FilterError, match=r"max_memory.*RegularizedAPF") as refusal:
        stream.extend(y)
    room = refusal.value.step
    assert stream.n_observations == 0
    stream.extend(y[: room - 9])
    for value in y[room - 9 : room - 3]:
        stream.update(value)
    with pytest.raises(FilterError, match="max_memory") as refusal:
        stream.extend(iter(y[room - 3 : room + 2]))
    assert stream.n_observations == room
    with pytest.raises(FilterError, match="max_memory"):
        stream.update(y[room])
    stream.save(tmp_path / "full.npz")
    stream = ts.load(tmp_path / "full.npz")
    stream.max_memory = 1e6
    stream.save(tmp_path / "roomy.npz")
    stream = ts.load(tmp_path / "roomy.npz")
    stream.extend(y[room:])
    assert_same(stream.result(), small(**options).run(y))


def test_a_forecast_averages_over_the_posterior():
    stream = small()
    sample = stream.run(Y).sample
    theta, filters = held(stream)
    means = theta[0] * filters.belief.mean.ravel()
    variances = theta[0] ** 2 * filters.belief.cov.ravel() + theta[1] ** 2 + 1.0
    mean, n = sample.weights @ means, 100_000
    variance = sample.weights @ (variances + (means - mean) ** 2)
    ahead = stream.predict(n_draws=n)
    assert ahead.mean[0] == pytest.approx(mean, abs=4.5 * np.sqrt(variance / n))
    assert ahead.var[0] == pytest.approx(variance, rel=4.5 * np.sqrt(3 / n))


def test_its_result_starts_a_regularized_filter():
    results = []
    for seed in range(10):
        start = small(seed=seed, n_particles=300).run(Y[:25])
        online = ts.filters.RegularizedAPF(MODEL, start, n_particles=2000, seed=seed)
        results.append(online.run(Y[25:]))
    assert_matches(results, grid_posterior(Y, PRIOR, HELD), max_sd=(0.2, 0.35))
    with pytest.raises(ts.errors.DataError, match="count twice"):
        online.run(Y)
    for prior in (start, start.sample):
        with pytest.raises(ParameterError, match="prior's density"):
            SMC2(MODEL, prior)


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(ValueError, match="needs no n_state_particles"):
        small(n_state_particles=100)
    with pytest.raises(ModelError, match="matrices"):
        small(Simulated(), engine="kalman")
