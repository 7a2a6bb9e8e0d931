"""A model function may return any view of its argument, in every method and on both back ends."""

import numpy as np
import pytest
from every_method import METHODS, Shared, numbers, series
from numpy.testing import assert_allclose, assert_array_equal

import thetastream as ts
from thetastream.backend.selection import prepare
from thetastream.numerics.arrays import assign

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
ORIGIN = np.array([1.0, -1.0])


def same(x):
    return x


def copied(x):
    return x.copy()


def tilted(finish):
    """Return a model that gives back ``finish`` of a view of x wherever it can."""

    class Tilted(Shared):
        matrices = propose_block = None

        @staticmethod
        def sample_transition(x, p, step, rng):
            x[:] = p.phi * x + p.sigma_x * rng.standard_normal(x.shape)
            return finish(x[::-1] if step.t % 7 == 3 else x[::1])

        @staticmethod
        def log_observation(y, x, p, step):
            return finish(x) if step.t % 5 == 4 else ts.densities.normal(y, x, p.sigma_y)

        @staticmethod
        def log_lookahead(y, x, p, step):
            return finish(x)

        @staticmethod
        def propose(y, x, p, step, rng):
            x[:] = p.phi * x + p.sigma_x * rng.standard_normal(x.shape)
            return finish(x[::-1]), finish(x)

        @staticmethod
        def sample_observation(x, p, step, rng):
            return finish(x)

    return Tilted()


def cases():
    for method in METHODS:
        takes_it = method.uses_particles or str(method) in ("Grid", "IndirectInference")
        if takes_it and "Storvik" not in str(method):  # which refuses another law
            yield pytest.param(method, "numpy", id=f"numpy-{method}")
            yield pytest.param(method, "numba", marks=pytest.mark.study, id=f"numba-{method}")


@pytest.mark.parametrize(("method", "backend"), list(cases()))
def test_a_view_gives_the_numbers_of_a_copy(method, backend):
    # This likelihood grows without bound in the state's variance.
    held = {"fixed": {"phi": 0.8, "sigma_x": 0.7}} if method.kind is ts.estimators.OnlineMLE else {}
    y = series(70)
    found = method.result(y, backend, model=tilted(same), **held)
    expected = method.result(y, "numpy", model=tilted(copied), **held)
    assert_allclose(numbers(found), numbers(expected), rtol=1e-5, atol=1e-7)


def lagged(finish, **attributes):
    class Lagged(ts.Model):
        parameters = {"phi": ts.Interval(-1, 1)}

        @staticmethod
        def sample_initial(n, p, step, rng):
            return finish(np.broadcast_to(ORIGIN[:, None], (2, n)))

        @staticmethod
        def sample_transition(x, p, step, rng):
            x[1] = p.phi * x[0] - 0.5 * x[1] + rng.standard_normal(x.shape[1])
            return finish(x[::-1])

        @staticmethod
        def log_observation(y, x, p, step):
            return ts.densities.normal(y, x[0], 1.0)

        @staticmethod
        def sample_observation(x, p, step, rng):
            return finish(x[0])

    return type("Lagged", (Lagged,), attributes)()


@pytest.mark.slow
def test_reversed_rows_through_sub_steps_and_a_simulation():
    view, copy = (lagged(finish, euler_step=0.4, lead_time=1.0) for finish in (same, copied))
    found = view.simulate({"phi": 0.8}, 50, seed=0, backend="numba")
    expected = copy.simulate({"phi": 0.8}, 50, seed=0, backend="numpy")
    assert_allclose(found.x, expected.x, rtol=1e-9)
    assert_allclose(found.y, expected.y, rtol=1e-9)
    assert_array_equal(ORIGIN, [1.0, -1.0])


def shuffled(x):
    assign(x, x[::-1])
    assign(x, x.T)
    assign(x, x[:, ::-1])
    assign(x[0], x[0, ::-1])
    assign(x[1], x[:, 1])
    assign(x, x)


def test_assign_takes_any_view_of_its_target(backend):
    x = np.arange(9.0).reshape(3, 3)
    expected = x[::-1].T[:, ::-1].copy()
    expected[0] = expected[0, ::-1].copy()
    expected[1] = expected[:, 1].copy()
    prepare(shuffled, (x,), backend, label="a test")(x)
    assert_array_equal(x, expected)
