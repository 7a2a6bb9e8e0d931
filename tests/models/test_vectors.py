"""Vector parameters: their checks, and exact answers from fits, posteriors and EM."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from every_method import assert_same, each, numbers, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from vector_models import (
    PRIOR,
    TRUTH,
    Inputs,
    Mixture,
    data,
    dense_loglik,
    exact_model,
    inputs_model,
)

import thetastream as ts
from thetastream.errors import ModelError, ParameterError

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
MODEL = exact_model()
Y, U = data(MODEL, 120)
NAMES = [f"{name}[{i}]" for name, values in TRUTH.items() for i in range(len(values))]
SOME = {"ar[0]": 1.1, "b[0]": 2.0, "shares[1]": 0.0}


def dense_fit(fixed):
    """Return the maximum over the free elements themselves, and their standard errors."""
    last = "shares[2]"
    free = [name for name in NAMES if name not in fixed and name != last]

    def whole(values):
        given = {**fixed, **dict(zip(free, values))}
        given[last] = 1.0 - given["shares[0]"] - given["shares[1]"]
        return np.array([given[name] for name in NAMES])

    def loss(values):
        ar, *others = np.split(whole(values), [2, 4, 7])
        return -dense_loglik(Y, U, ar, *others) if ar[0] + ar[1] < 0.99 else 1e6

    start = dict(zip(NAMES, np.concatenate(list(TRUTH.values()))))
    first = np.array([start[name] for name in free])
    near = optimize.Bounds(first - 0.3, first + 0.3)
    found = optimize.minimize(loss, first, method="SLSQP", tol=1e-11, bounds=near)
    axes = 1e-4 * np.eye(len(free))
    hessian = [
        [sum(a * b * loss(found.x + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in axes]
        for v in axes
    ]
    slopes = np.array([whole(found.x + axis) - whole(found.x) for axis in axes]).T
    errors = np.sqrt(np.diag(slopes @ np.linalg.inv(np.array(hessian) / 4.0) @ slopes.T))
    return whole(found.x), np.where(errors > 0.0, errors, np.nan), -found.fun, len(free)


@pytest.mark.parametrize("fixed", [{}, SOME], ids=["all", "some"])
def test_a_fit_matches_dense_algebra(fixed):
    values, errors, loglik, n_free = dense_fit(fixed)
    result = ts.fit(MODEL, Y, covariates=U, fixed=fixed, backend="numpy")
    assert result.converged
    assert list(result.params) == list(TRUTH)
    assert_allclose(numbers(result.params), values, atol=1e-3)
    assert_allclose(numbers(result.stderr), errors, rtol=5e-3)
    assert result.aic == pytest.approx(2.0 * (n_free - loglik), abs=1e-4)
    assert result.params["b[1]"] == result.params["b"][1]
    low, high = result.conf_int()["sd"]
    assert (low < result.params["sd"]).all()
    assert (result.params["sd"] < high).all()
    assert all(name in result.summary() for name in NAMES)
    assert list(result.to_frame()) == NAMES
    assert ts.filters.Kalman(MODEL, result.params).run(Y, covariates=U).loglik == pytest.approx(
        loglik
    )


def test_a_share_whose_maximum_is_zero_is_flagged():
    y = Y - 0.6 * U[:, 3] + 0.3 * (U[:, 2] + U[:, 4])
    result = ts.fit(MODEL, y, covariates=U, backend="numpy")
    held = ts.fit(MODEL, y, covariates=U, fixed={"shares[1]": 0.0}, backend="numpy")
    assert (result.boundary, result.unidentified) == (("shares[1]",), ())
    assert_allclose(numbers(result.stderr), numbers(held.stderr), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shares[2]", "ar[0]"])
def test_a_profile_of_an_element_ends_at_the_cut_off(name):
    profile = ts.profile(MODEL, Y, name, covariates=U, n_points=8, n_starts=1, backend="numpy")
    for end in profile.interval:
        fit = ts.fit(MODEL, Y, covariates=U, fixed={name: end}, n_starts=1, backend="numpy")
        assert profile.fit.loglik - fit.loglik == pytest.approx(1.921, abs=5e-3)
    assert list(profile.to_frame().reset_index())[1:-2] == [n for n in NAMES if n != name]


@pytest.mark.slow
def test_running_errors_are_those_of_the_elements():
    y, u = data(MODEL, 900)
    result = ts.estimators.OnlineMLE(MODEL, TRUTH, pilot_size=600, backend="numpy").fit(
        y, covariates=u
    )
    exact = ts.fit(MODEL, y, TRUTH, covariates=u, n_starts=1, backend="numpy")
    for name in TRUTH:
        assert_allclose(result.stderr_trace[name][-2], exact.stderr[name], rtol=0.15)
        assert (np.abs(result.params[name] - exact.params[name]) < exact.stderr[name]).all()


def build(method, backend, **options):
    is_sampled = method.uses_particles and (method.takes("prior") or method.takes("perturbation"))
    model, values = (
        Inputs() if is_sampled else inputs_model(),
        PRIOR if method.takes("prior") else TRUTH,
    )
    return method.kind(model, values, backend=backend, **method.small(10), **options)


def suits(method):
    """The grid and Storvik need other models, and EM's numerical M-step is slow on NumPy."""
    return str(method) not in ("Grid", "Storvik") and not method.takes("average_from")


@each(suits, long=True, own_kernel=True)
def test_every_method_keeps_vectors_in_their_domains(method, backend, tmp_path):
    y, u = data(inputs_model(), 70)
    options = {"fixed": SOME} if method.estimates else {}
    built = build(method, backend, **options)
    result = run(built, y, covariates=u)
    assert result.params["ar"] in ts.Stationary(2)
    assert result.params["shares"].sum() == pytest.approx(1.0)
    assert list(getattr(built, "params", TRUTH)) == list(TRUTH)
    if method.estimates:
        assert all(result.params[name] == pytest.approx(value) for name, value in SOME.items())
        assert abs(result.params["b"][1] + 1.0) < 0.5
    assert "shares[2]" in result.summary() or not method.estimates
    assert_same(pickle.loads(pickle.dumps(result)), result)
    built.save(tmp_path / "run.npz")
    assert_same(ts.load(tmp_path / "run.npz", model=built.model).result(), result)
    if backend == "numba":
        plain = run(build(method, "numpy", **options), y, covariates=u)
        assert_allclose(numbers(result.params), numbers(plain.params), atol=1e-5)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def test_em_finds_the_weights_of_a_mixture(backend):
    rng, n = np.random.default_rng(0), 1500
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    y = 10.0 * labels + rng.standard_normal(n)  # so far apart that the labels are known
    start = {"shares": [0.3, 0.3, 0.4], "means": [1.0, 9.0, 21.0], "sd": 2.0}
    options = {"n_particles": 60, "lag": 1, "average_from": 200, "seed": 0, "check_bias": False}
    fixed = {"shares[2]": 0.25}
    result = ts.estimators.IOEM(Mixture(), start, fixed=fixed, backend=backend, **options).fit(y)
    counts = np.bincount(labels)
    exact = [*(0.75 * counts[:2] / counts[:2].sum()), 0.25]
    assert_allclose(result.params["shares"], exact, atol=3.0 * np.sqrt(0.25 / n))
    assert_allclose(result.trace["shares"].sum(axis=1), 1.0)
    assert_allclose(
        result.params["means"], np.bincount(labels, y) / counts, atol=1.0 / np.sqrt(counts[2])
    )


def test_a_numerical_m_step_is_the_closed_form():
    class Numerical(Mixture):
        maximize = None

    y = 5.0 * np.random.default_rng(0).choice(3, 100) + np.random.default_rng(1).normal(size=100)
    start = {"shares": [0.3, 0.3, 0.4], "means": [1.0, 4.0, 11.0], "sd": 2.0}
    options = {"batch_size": 80, "lag": 1, "seed": 0, "check_bias": False}
    a, b = (ts.estimators.BatchEM(m, start, **options).fit(y) for m in (Mixture(), Numerical()))
    assert_allclose(numbers(a.params), numbers(b.params), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"ar[0]": 1.1, "b[0]": 2.1, "shares[1]": 0.3}], ids=len)
def test_a_posterior_matches_importance_sampling(fixed):
    """With a few rows the prior matters, and so do the Jacobians of the moves."""
    y, u = data(inputs_model(), 14)
    prior = {**PRIOR, "ar": stats.norm(0.0, 0.8), "shares": stats.dirichlet([1.0, 2.0, 3.0])}
    held = {**fixed, "sd": TRUTH["sd"]}
    smc = ts.filters.SMC2(
        inputs_model(), prior, fixed=held, n_particles=1500, seed=0, backend="numpy"
    )
    result = smc.run(y, covariates=u)

    rng, n = np.random.default_rng(0), 400_000
    ar, b = rng.normal(0.0, 0.8, (n, 2)), PRIOR["b"].rvs(n, random_state=rng)
    shares = rng.dirichlet([1.0, 2.0, 3.0], n)
    if fixed:
        ar[:, 0], b[:, 0], b[:, 1] = 1.1, 2.1, rng.normal(-0.975, np.sqrt(0.0375), n)
        first = 0.7 * rng.beta(1.0, 3.0, n)
        shares = np.column_stack([first, np.full(n, 0.3), 0.7 - first])
    decay = np.tril(0.6 ** np.subtract.outer(np.arange(14.0), np.arange(14.0)))
    mean = (ar @ u[1:, 3:].T) @ decay[:, 1:].T + b @ u[:, :2].T + shares @ u[:, 2:].T
    seen, cov = ~np.isnan(y), 0.64 * decay @ decay.T + 0.25 * np.eye(14)
    weights = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).pdf((y - mean)[:, seen])
    weights *= (np.abs(ar[:, 0]) < 1.0 - ar[:, 1]) & (ar[:, 1] > -1.0)
    for name, draws in {"ar": ar, "b": b, "shares": shares}.items():
        centre = np.average(draws, 0, weights)
        sd = np.sqrt(np.average((draws - centre) ** 2, 0, weights))
        error = (
            4.0 * sd * np.sqrt(1 / result.diversity[-1] + (weights**2).sum() / weights.sum() ** 2)
        )
        assert (np.abs(result.params[name] - centre) <= error + 1e-9).all()
        assert (error < 0.3 * sd + 1e-9).all()
    middle = result.quantiles["shares[2]"][-1, 2]
    assert middle == pytest.approx(result.quantile(0.5)["shares[2]"], abs=0.005)


@pytest.mark.slow
def test_a_posterior_goes_on_as_a_prior_and_to_arviz():
    pytest.importorskip("arviz")
    y, u = data(inputs_model(), 30)
    first = ts.filters.RegularizedAPF(Inputs(), PRIOR, fixed=SOME, n_particles=200, seed=0)
    posterior = first.run(y[:20], covariates=u[:20])
    assert posterior.to_arviz().posterior["shares"].shape == (1, 200, 3)
    later = ts.filters.RegularizedAPF(Inputs(), posterior, n_particles=200, seed=0)
    assert later.run(y[20:], covariates=u[20:]).params["shares"][1] == 0.0
    draws = {name: posterior.sample.draws[name] for name in TRUTH}
    assert ts.filters.RegularizedAPF(Inputs(), draws, fixed=SOME).params["b"][0] == 2.0


def test_plots_and_studies_show_elements():
    def one(seed):
        return ts.fit(MODEL, Y[:60], TRUTH, covariates=U[:60], n_starts=1, backend="numpy")

    study = ts.replicate(one, 1, truth=TRUTH, seed=0)
    (result,) = study.results
    assert_array_equal(study.bias()["b"], result.params["b"] - TRUTH["b"])
    axes = result.plot("shares", truth=TRUTH)
    assert [(ax.get_ylabel(), ax.lines[-1].get_ydata()[0]) for ax in axes] == [
        (f"shares[{i}]", value) for i, value in enumerate(TRUTH["shares"])
    ]
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": 1.0}, "vector of 2"),
        ({"b": [1.0, 2.0, 3.0]}, "vector of 2"),
        ({"b": [1.0, np.nan]}, r"b\[1\] = nan"),
        ({"b[2]": 1.0}, "Did you mean 'b"),
        ({"sd": [1.0, -1.0]}, r"sd\[1\] = -1"),
        ({"shares": [0.5, 0.3, 0.1]}, "sums to 0.9"),
        ({"shares": [1.2, -0.1, -0.1]}, r"shares\[0\] = 1.2"),
        ({"ar": [0.7, 0.5]}, "not stable"),
        ({"ar": [0.5, 0.5]}, "not stable"),
    ],
)
def test_a_bad_vector_is_refused(change, message):
    for kind in (ts.filters.Kalman, ts.estimators.IF2):
        with pytest.raises(ParameterError, match=message):
            kind(MODEL, {**TRUTH, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.fit(MODEL, Y, fixed={"shares[0]": 0.7, "shares[1]": 0.6}), "more than 1"),
        (lambda: ts.fit(MODEL, Y, fixed={"ar[0]": 2.0}), "No stable"),
        (lambda: ts.profile(MODEL, Y, "b"), "one element"),
        (lambda: ts.filters.SMC2(MODEL, {**PRIOR, "shares": stats.uniform()}), "Dirichlet"),
        (lambda: ts.filters.SMC2(MODEL, {**PRIOR, "ar": stats.norm(5, 0.1)}), "stable"),
        (lambda: ts.filters.SMC2(MODEL, {**PRIOR, "sd": PRIOR["b"]}), "Real or Stationary"),
        (lambda: ts.filters.SMC2(MODEL, {"b": PRIOR["b"]}), "nothing of ar in Stationary"),
    ],
)
def test_bad_options_for_a_vector_are_refused(call, message):
    with pytest.raises(ParameterError, match=message):
        call()


def test_rounded_shares_are_scaled_and_the_last_follows():
    params = ts.filters.Kalman(MODEL, {**TRUTH, "shares": [0.621, 0.378, 0.0018]}).params
    assert_allclose(params["shares"], np.array([0.621, 0.378, 0.0018]) / 1.0008, rtol=1e-14)
    held = ts.estimators.IF2(MODEL, TRUTH, fixed={"shares[0]": 1.0}).params
    assert_array_equal(held["shares"], [1.0, 0.0, 0.0])


def test_a_function_cannot_change_a_vector():
    class Careless(Inputs):
        @staticmethod
        def sample_initial(n, p, step, rng):
            p.sd[0] *= 2.0
            return np.zeros(n)

    with pytest.raises(ModelError, match=r"sample_initial.*read-only"):
        ts.filters.Bootstrap(Careless(), TRUTH).run(Y, covariates=U)


@pytest.mark.parametrize("reduce", [np.sum, np.mean, np.max])
def test_a_reduction_over_the_particles_is_refused(reduce):
    class Pooling(Inputs):
        @staticmethod
        def sample_transition(x, p, step, rng):
            return x / 2.0 + reduce(p.b) + rng.standard_normal(x.shape)

    with pytest.raises(ModelError, match="sample_transition mixes the parameters"):
        ts.estimators.IF2(Pooling(), TRUTH).fit(Y, covariates=U)
