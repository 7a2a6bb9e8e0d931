"""The debiased particle step, and the twin that measures the bias that is left."""

import re
from pathlib import Path

import numpy as np
import pytest
from dense import ar1_exact
from monte_carlo import assert_centred_on, assert_mean_is
from numpy.testing import assert_allclose, assert_array_equal

import thetastream as ts
from thetastream.errors import EstimateWarning
from thetastream.estimators import IOEM, BatchEM, OnlineEM
from thetastream.estimators.em import bias_check
from thetastream.filters.particle.debiased import DebiasedSpec, corrected_weights
from thetastream.filters.particle.step import SwarmSpec
from thetastream.streaming.checkpoint.archive import read
from thetastream.streaming.checkpoint.encoding import decode, named_arguments
from thetastream.streaming.checkpoint.migrations import migrate

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
MODEL = ts.models.LinearGaussianAR1()
HARD = {"phi": -0.8, "sigma_x": 1.5, "sigma_y": 1.0}
OLD_FILE = Path(__file__).parents[2] / "streaming" / "version_4" / "IOEM.npz"
BOTH = ["numpy", pytest.param("numba", marks=pytest.mark.slow)]


class NoProposal(ts.models.LinearGaussianAR1):
    propose = propose_initial = log_lookahead = None


BLIND = NoProposal()


def series(n, seed=0, **changes):
    backend = "numba" if n > 5000 else "numpy"
    return MODEL.simulate(HARD | changes, n, seed=seed, backend=backend).y.copy()


def values(result):
    return np.array(list(result.params.values()))


def reported(result):
    """Return the signed biases that a result's notes give."""
    found = re.findall(r"(\w+) is about (\S+) too (high|low)", " ".join(result.notes))
    return {name: float(size) * (1 if way == "high" else -1) for name, size, way in found}


def test_corrected_weights_leave_each_family_out_of_its_own_sum():
    rng, n = np.random.default_rng(0), 12
    families, weights = np.sort(rng.integers(0, n, n)), rng.dirichlet(np.ones(n))
    others = families[:, None] != families
    expected = weights * (others.sum(axis=1) + 1) / (n * others @ weights + 1)
    assert_allclose(corrected_weights(weights, families, n), expected)
    assert_allclose(corrected_weights(np.full(n, 1 / n), families, n), 1 / n)


@pytest.mark.parametrize(
    ("model", "options"),
    [(BLIND, {}), (BLIND, {"smoother": "paris"}), (MODEL, {"filter": "auxiliary"})],
    ids=["fixed_lag", "paris", "auxiliary"],
)
def test_redrawn_particles_give_the_exact_sums_and_likelihood(model, options):
    # The lag reaches past the last observation, so both smoothers see the whole series.
    params = HARD | {"sigma_y": 0.4}
    y = np.append([0.5, -4.0, 0.3, np.nan, 2.5, 2.0], np.full(6, np.nan))
    loglik, mean, cov = ar1_exact(y, **params)
    m, second = mean[:, 0], cov[:, 0, :, 0] + np.outer(mean, mean)
    n_moves = 11 if "smoother" in options else 5
    products = np.diag(second, 1)[:n_moves].sum()
    exact = [products, np.nansum(y * y - 2 * y * m + np.diag(second)), loglik]
    runs, n_redrawn = [], 0
    for seed in range(30):
        em = BatchEM(model, fixed=params, n_particles=2000, lag=6, seed=seed, **options)
        for value in y:
            em.update(value)
            state = em._current_run().state
            n_redrawn += em._source.spec.redrawn()(em._source.swarm_getter()(state.source))
        runs.append([*state.averaging.total[[-3, -1]], em.result().predictive_loglik])
    assert n_redrawn >= 30 or model is MODEL
    assert_mean_is(runs, exact, max_sd=[4.0, 0.3, 0.8])


def test_the_papers_filter_is_the_bootstrap_filter():
    y = series(150)
    em = BatchEM(MODEL, fixed=HARD, debias=False, seed=0).fit(y)
    plain = ts.filters.Bootstrap(MODEL, HARD, n_particles=200, seed=0).run(y)
    assert em.predictive_loglik == plain.loglik


@pytest.mark.parametrize("backend", BOTH)
@pytest.mark.parametrize("debias", [True, False])
def test_the_twin_changes_no_number(debias, backend):
    options = {"debias": debias, "seed": 0}
    checked = IOEM(BLIND, HARD, backend=backend, **options).fit(series(200))
    alone = IOEM(BLIND, HARD, check_bias=False, backend="numpy", **options).fit(series(200))
    assert_allclose(checked.to_frame(), alone.to_frame(), rtol=0 if backend == "numpy" else 1e-7)


def test_a_proposal_inherited_past_a_new_law_is_not_used():
    class Wider(ts.models.LinearGaussianAR1):
        @staticmethod
        def sample_transition(x, p, step, rng):
            return p.phi * x + 2 * p.sigma_x * rng.standard_normal(x.shape)

    y = series(30)
    exact = ar1_exact(y, **HARD)[0]
    runs = [BatchEM(MODEL, fixed=HARD, seed=s).fit(y).predictive_loglik for s in range(12)]
    assert_centred_on(runs, exact, max_sd=0.6)
    assert "propose" in DebiasedSpec(MODEL, 10).functions
    assert "propose" not in DebiasedSpec(Wider(), 10).functions


def test_extra_draws_average_one_for_each_particle_and_step():
    class Counted(NoProposal):
        @staticmethod
        def sample_transition(x, p, step, rng):
            sizes.append(len(x))
            return p.phi * x + p.sigma_x * rng.standard_normal(x.shape)

    sizes, sharp = [], HARD | {"sigma_y": 0.01}
    BatchEM(Counted(), fixed=sharp, backend="numpy", seed=0).extend(series(1000, **sharp))
    assert 1000 < sum(sizes) / 200 < 2 * 1000 + 250  # 200 are saved up at the start


def twin_with(differences, strains):
    twin = bias_check.new_twin(np.zeros(differences.shape[1]), (), ())
    for difference in differences:
        bias_check.add_difference(twin.blocks, twin.scalars, difference)
    twin.strains[:] = len(differences) * np.array(strains)
    return twin


def test_blocks_are_the_sums_of_the_stored_differences():
    differences = np.random.default_rng(0).normal(size=(1000, 2))
    twin = twin_with(differences, [1, 1])
    assert_allclose(twin.blocks[:62], differences[:992].reshape(62, 16, 2).sum(axis=1))


@pytest.mark.parametrize("unit", [1.0, 1e-150, 1e150])
def test_a_note_names_only_what_is_neither_noise_nor_slight(unit):
    noise = np.random.default_rng(0).normal(size=(2048, 3))
    twin = twin_with(unit * (noise * [0.01, 0.001, 30.0] + [-0.5, 0.02, 0.0]), [0.2, 0.05])
    params = dict.fromkeys(["real", "slight", "noisy"], unit)
    domains = dict.fromkeys(params, ts.Positive())
    (note,) = bias_check.bias_notes(twin, SwarmSpec(MODEL, 200), 2048, params, domains)
    assert re.findall(r"(\w+) is about \S+ too (\w+)", note) == [("real", "low")]


def test_a_twin_that_fails_is_reported_and_the_run_goes_on():
    class Fussy(NoProposal):
        @staticmethod
        def log_observation(y, x, p, step):
            is_lost = len(x) != 200 and step.t == 90
            return ts.densities.normal(y, x, p.sigma_y) - (np.inf if is_lost else 0.0)

    y, options = series(120), {"seed": 0, "backend": "numpy"}
    with pytest.warns(EstimateWarning, match="could not get past step 90"):
        result = OnlineEM(Fussy(), HARD, **options).fit(y)
    assert result.params == OnlineEM(BLIND, HARD, **options).fit(y).params


@pytest.mark.parametrize("form", ["parts", "subclass"])
def test_an_old_run_stays_plain_though_its_arguments_cannot_say_so(form, tmp_path):
    class Own(IOEM):
        def __init__(self, model, start):
            super().__init__(model, start, **sizes, burn_in=8, seed=0)

    def parts():
        source = ts.parts.smoother(MODEL, **sizes)
        return {"source": source, "averaging": ts.parts.Introspective(1.0, 8)}

    expected, (metadata, arrays) = ts.load(OLD_FILE), read(OLD_FILE)
    saved = named_arguments(expected)
    assert not saved["debias"]
    assert not saved["check_bias"]
    sizes, contents = (
        {n: saved[n] for n in ("n_particles", "lag")},
        decode(metadata["contents"], arrays),
    )
    kind, supplied = (Own, dict) if form == "subclass" else (ts.parts.StreamingEM, parts)
    migrate(4, kind, {}, contents)
    resumed = kind(MODEL, saved["start"], **supplied())
    resumed._resume(contents)
    resumed.save(tmp_path / "again.npz")
    resumed, y = ts.load(tmp_path / "again.npz", **supplied()), series(40)
    for stream in (resumed, expected):
        stream.extend(y)
    assert_array_equal(values(resumed), values(expected))


@pytest.mark.parametrize("option", ["debias", "check_bias"])
def test_a_switch_must_be_true_or_false(option):
    with pytest.raises(ValueError, match=option):
        IOEM(MODEL, **{option: "no"})


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, BLIND], ids=["proposal", "none"])
def test_one_em_step_is_the_kalman_smoothers(model):
    def errors(**options):
        return np.array([step(model, y, seed=s, **options) for s, y in enumerate(data)]) - exact

    def step(model, y, **options):
        return values(
            BatchEM(model, HARD, batch_size=len(y) - 20, backend="numba", **options).fit(y)
        )

    data = [series(10_000, seed) for seed in range(12)]
    exact = np.array([step(MODEL, y, smoother="kalman") for y in data])
    assert_centred_on(errors(), 0.0, max_sd=0.006)
    with pytest.raises(AssertionError, match="is not"):
        assert_centred_on(errors(debias=False), 0.0, max_sd=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"debias": False}, {"n_particles": 15}], ids=str)
def test_a_real_bias_is_reported_at_about_its_size(options):
    y = series(100_000)
    exact = ts.fit(MODEL, y, HARD, method="direct", n_starts=1).params
    with pytest.warns(EstimateWarning, match="biased by having only"):
        result = IOEM(BLIND, HARD, average_from=25_000, seed=0, backend="numba", **options).fit(y)
    for name in ("sigma_x", "sigma_y"):
        assert 1 / 3 < reported(result)[name] / (result.params[name] - exact[name]) < 3


@pytest.mark.study
@pytest.mark.parametrize("model", [MODEL, BLIND], ids=["proposal", "none"])
def test_the_defaults_leave_little_bias_and_seldom_report_any(model):
    runs = [IOEM(model, seed=s, backend="numba").fit(series(200_000, s)) for s in range(16)]
    errors = np.array([values(result) for result in runs]) - list(HARD.values())
    assert (np.abs(errors.mean(axis=0)) < 0.03).all()
    assert sum(bool(reported(result)) for result in runs) <= 2
