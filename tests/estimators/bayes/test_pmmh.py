import pickle

import numpy as np
import pytest
from grid_posterior import (
    PRIOR,
    TRUTH,
    assert_matches,
    grid_posterior,
)
from monte_carlo import assert_centred_on
from scipy import stats

import thetastream as ts
from thetastream.errors import EstimateWarning, FilterError, NotEnoughDataError, ParameterError
from thetastream.estimators import PMMH

MODEL = ts.models.LinearGaussianAR1()
Y = MODEL.simulate(TRUTH, 20, seed=5).y
Y[3] = np.nan
KNOWN = {"sigma_x": 1.0, "sigma_y": 1.0}
unconverged = pytest.mark.filterwarnings("ignore:The chains have not converged")


class Capped(ts.Model):
    """Observations uniform on (0, top), whatever the vector state."""

    parameters = {"top": ts.Positive()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return rng.standard_normal((2, n))

    @staticmethod
    def sample_transition(x, p, step, rng):
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return np.where(y < p.top, -np.log(p.top), -np.inf) + np.zeros(x.shape[1])


@pytest.mark.slow
@unconverged
def test_a_handful_of_particles_gives_the_exact_posterior_and_starts_a_filter():
    options = {"n_particles": 6, "n_iterations": 2000, "backend": "numba"}
    runs = [PMMH(MODEL, PRIOR, seed=seed, **options).fit(Y[:15]) for seed in range(10)]
    exact = grid_posterior(Y[:15], PRIOR, size=80)
    assert_matches(runs, exact, max_sd=(0.2, 0.4))
    assert_centred_on([r.sample.states.mean() for r in runs], exact.state_mean, max_sd=0.1)
    later = [ts.filters.RegularizedAPF(MODEL, r, shrinkage=1, seed=0).run(Y[15:]) for r in runs]
    assert_matches(later, grid_posterior(Y, PRIOR, size=80), max_sd=(0.3, 0.2))


@unconverged
def test_an_improper_prior_and_impossible_proposals_give_the_pareto_posterior():
    options = {"start": {"top": 5.0}, "n_particles": 2, "n_iterations": 240, "n_chains": 2}
    runs = [
        PMMH(Capped(), lambda p: -np.log(p["top"]), seed=seed, **options).fit([0.4, 2.0, 1.1])
        for seed in range(10)
    ]
    assert_centred_on([np.log(r.sample.draws["top"] / 2).mean() for r in runs], 1 / 3, max_sd=0.08)
    assert runs[0].sample.states.shape == (2, 320)


@pytest.mark.slow
def test_the_particles_are_tuned_to_a_variance_near_one():
    y = MODEL.simulate(TRUTH, 600, seed=1).y
    result = PMMH(MODEL, {}, fixed=TRUTH, n_iterations=30, seed=0, backend="numba").fit(y)
    options = {"n_particles": result.n_particles, "seed": np.random.default_rng(0)}
    pmmh = PMMH(MODEL, {}, fixed=TRUTH, n_iterations=100, backend="numba", **options).fit(y)
    # Accepted estimates keep the variance of fresh ones. The tuner had 20 degrees of freedom.
    low, high = 20 / stats.chi2(20).isf([1e-3, 1 - 1e-3])
    assert low < pmmh.loglik_trace.var() < high
    assert result.n_particles != 200


@unconverged
@pytest.mark.slow
def test_resuming_pickling_and_the_back_end_change_nothing(backend):
    options = {"n_warmup": 20, "n_chains": 2, "seed": 1}
    whole = PMMH(MODEL, PRIOR, n_iterations=40, backend="numpy", **options).fit(Y)
    parts = PMMH(MODEL, PRIOR, n_iterations=30, backend=backend, **options)
    parts.fit(Y)
    result = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(parts)).resume(10)))
    assert result.backend == backend
    np.testing.assert_allclose(result.to_frame(), whole.to_frame(), rtol=1e-7)


def test_short_chains_are_not_called_converged():
    with pytest.warns(EstimateWarning, match="not converged: phi has R-hat"):
        result = PMMH(MODEL, PRIOR, fixed=KNOWN, n_iterations=20, seed=0).fit(Y)
    assert not result.converged
    assert "not converged" in result.summary()


@unconverged
@pytest.mark.slow
def test_the_chains_convert_to_arviz():
    arviz = pytest.importorskip("arviz")
    result = PMMH(MODEL, PRIOR, fixed=KNOWN, n_iterations=150, seed=0, backend="numba").fit(Y)
    data = result.to_arviz()
    assert (list(data.posterior.data_vars), data.posterior["phi"].shape) == (["phi"], (4, 100))
    assert float(arviz.rhat(data)["phi"]) == pytest.approx(result.r_hat["phi"])


def test_data_that_no_start_can_explain_name_the_step():
    with pytest.raises(FilterError, match=r"step 1, where y = 9.0.*top="):
        PMMH(Capped(), {"top": stats.uniform(1, 2)}, seed=0).fit([0.5, 9.0])


def test_bad_input_is_refused():
    for y in ([], [np.nan] * 5, [1.0] * 5):
        with pytest.raises(NotEnoughDataError):
            PMMH(MODEL, PRIOR).fit(y)
    with pytest.raises(ValueError, match="includes the warm-up"):
        PMMH(MODEL, PRIOR, n_iterations=100, n_warmup=100)
    with pytest.raises(ParameterError, match="For this prior, start has phi"):
        PMMH(MODEL, {**PRIOR, "phi": stats.uniform(0, 0.5)}, start=TRUTH)
    with pytest.raises(ParameterError, match="Pass start="):
        PMMH(Capped(), lambda p: 0.0)
    with pytest.raises(ParameterError, match="prior returned nan"):
        PMMH(MODEL, lambda p: np.nan).fit(Y)
