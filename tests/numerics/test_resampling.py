import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from thetastream.numerics import resampling
from thetastream.numerics.resampling import SCHEMES

WEIGHT = st.sampled_from([0.0, 1e-300, 0.1]) | st.floats(1e-9, 1)
WEIGHTS = st.lists(WEIGHT, min_size=1, max_size=30).filter(any)
LAST = float(np.nextafter(1, 0))


def draw(scheme, weights, rng):
    ancestors = np.full(len(weights), -1)
    SCHEMES[scheme](weights, rng, ancestors)
    return ancestors


@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_counts_are_the_weights(scheme):
    weights, rng = np.array([0.5, 0.3, 0.2]), np.random.default_rng(0)
    counts = np.array([np.bincount(draw(scheme, weights, rng), minlength=3) for _ in range(5000)])
    assert (abs(counts.mean(0) - 3 * weights) < 4 * counts.std(0) / np.sqrt(5000)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@given(weights=WEIGHTS, seed=st.integers(0, 2**32))
def test_only_live_particles_are_chosen(scheme, weights, seed):
    weights = np.array(weights) / sum(weights) * LAST
    counts = np.bincount(draw(scheme, weights, np.random.default_rng(seed)), minlength=len(weights))
    assert len(counts) == len(weights)
    assert not counts[weights == 0].any()
    expected = len(weights) * weights
    if scheme in ("systematic", "residual"):
        assert (counts >= np.floor(expected - 1e-9)).all()
    if scheme == "systematic":
        assert (counts <= np.ceil(expected + 1e-9)).all()


def inversions(weights, offset):
    """Yield the ancestors from both forms of both primitives, at the same points."""
    points = (np.arange(len(weights)) + offset) / len(weights)
    for name, where in (("invert_comb", offset), ("invert_sorted", points)):
        for prefix in ("", "_"):
            ancestors = np.full(len(weights), -1)
            getattr(resampling, prefix + name)(weights, where, ancestors)
            yield ancestors


@given(weights=WEIGHTS, offset=st.sampled_from([0.0, LAST]))
def test_extreme_uniforms_choose_no_dead_particle(weights, offset):
    weights = np.array(weights) / sum(weights)
    for ancestors in inversions(weights, offset):
        assert (ancestors >= 0).all()
        assert (weights[ancestors] > 0).all()


@given(seed=st.integers(0, 2**32), n=st.integers(1, 50))
def test_both_forms_equal_the_definition(seed, n):
    rng = np.random.default_rng(seed)
    weights, offset = rng.dirichlet(np.ones(n)), rng.random()
    expected = [np.flatnonzero(np.cumsum(weights) > (j + offset) / n)[0] for j in range(n)]
    for ancestors in inversions(weights, offset):
        assert_array_equal(ancestors, expected)
