import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import thetastream as ts
from thetastream.numerics.transforms import log_jacobian

BOUNDS = [(-1, 1), (0, 1), (-1, 0), (100, 101), (2, np.inf), (-np.inf, -3), (-np.inf, 0)]
DOMAINS = st.sampled_from([ts.Real(), ts.Positive(), *(ts.Interval(*b) for b in BOUNDS)])


@given(domain=DOMAINS, z=st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_maps_inside(domain, z):
    value = domain.from_unconstrained(z)
    assert value in domain
    assert np.isfinite(domain.to_unconstrained(value))


@given(domain=DOMAINS, z=st.floats(-8, 8))
def test_round_trip_and_jacobian(domain, z):
    value = domain.from_unconstrained(z)
    assert_allclose(domain.to_unconstrained(value), z, atol=1e-9)
    slope = (domain.from_unconstrained(z + 1e-3) - domain.from_unconstrained(z - 1e-3)) / 2e-3
    assert_allclose(log_jacobian(value, domain.lower, domain.upper), np.log(slope), atol=1e-5)


def test_empty_interval_is_refused():
    with pytest.raises(ValueError, match="lower < upper"):
        ts.Interval(1, 1)
