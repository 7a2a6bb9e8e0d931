"""Make one line of source into a user's function, with arguments of every kind for it."""

import math

import numpy as np
from scipy import linalg, special

from thetastream.backend.selection import prepare
from thetastream.numerics.seeding import generator


def arguments():
    rng = np.random.default_rng(0)
    x, v = 2.0 * rng.normal(size=(3, 8)), 2.0 * rng.normal(size=8)
    z = np.array([0.0, np.nan, np.inf, -np.inf, -0.0, -1.5, 2.5, 1e-300])
    return x, v, np.arange(8) - 3, v > 0, z, np.float64(0.7), 3, generator(0)


def function(line, names="x, v, k, m, z, a, t, rng"):
    scope = {"__name__": "users_own", "np": np, "math": math, "special": special, "linalg": linalg}
    exec(f"def f({names}):\n {line}\n return r", scope)
    return scope["f"]


def compiled(f, *given):
    return prepare(f, given, "numba", label="a test")
