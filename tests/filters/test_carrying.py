"""Particles that carry their own parameters."""

import math

import numpy as np
import pytest

import thetastream as ts
from thetastream.errors import ModelError
from thetastream.filters import carrying
from thetastream.models.parameters import ParameterSpace

SPACE = ParameterSpace(ts.models.Gompertz())
THETA = np.array([2.0, 0.8, 0.5, 0.3])
STEP = ts.models.Step(0, 1.0, np.empty(0), 0.0)


def test_wild_noise_keeps_values_in_their_domains_and_fixed_ones_exact():
    carried = carrying.carry(SPACE, THETA, ["sigma_x"], 500)
    carrying.jitter(carried.z, 1e3 * np.eye(3), np.random.default_rng(0))
    carrying.constrain(carried)
    assert ((SPACE.lower < carried.theta.T) & (SPACE.upper > carried.theta.T)).all()
    assert (carried.theta[2] == 0.5).all()


def test_particles_inherit_both_scales():
    values = THETA[:, None] * np.array([1.0, 0.5, 0.25])
    carried = carrying.carry(SPACE, values, [], 3)
    carrying.inherit(carried, np.array([2, 2, 0]))
    np.testing.assert_array_equal(carried.theta, values[:, [2, 2, 0]])
    carrying.constrain(carried)
    np.testing.assert_allclose(carried.theta, values[:, [2, 2, 0]])


def test_moments_are_the_weighted_ones():
    rng = np.random.default_rng(0)
    z, weights = rng.normal(size=(3, 40)), rng.dirichlet(np.ones(40))
    mean, cov = np.empty(3), np.empty((3, 3))
    carrying.write_mean(weights, z, mean)
    carrying.write_covariance(weights, z, mean, cov)
    np.testing.assert_allclose(mean, np.average(z, axis=1, weights=weights))
    np.testing.assert_allclose(cov, np.cov(z, aweights=weights, ddof=0))


@pytest.mark.parametrize("rank", [0, 1, 2, 4])
def test_a_singular_covariance_has_a_factor(rank):
    rng = np.random.default_rng(rank)
    for _ in range(50):
        root = rng.normal(size=(4, rank)) * 10.0 ** rng.integers(-6, 6, size=(4, 1))
        factor = carrying.spread_factor(root @ root.T)
        sd = np.sqrt(np.diag(root @ root.T))
        assert (np.abs(factor @ factor.T - root @ root.T) <= 1e-8 * np.outer(sd, sd)).all()


def test_a_model_that_needs_float_parameters_is_told_what_to_change():
    class Scalar(ts.models.Gompertz):
        @staticmethod
        def sample_transition(x, p, step, rng):
            return x + math.log(p.K)

    names = ["sample_transition", "log_observation"]
    assert carrying.probe_carried(ts.models.Gompertz(), THETA, 1.0, STEP, names) == ()
    with pytest.raises(ModelError, match=r"sample_transition.*its own parameters"):
        carrying.probe_carried(Scalar(), THETA, 1.0, STEP, names)
