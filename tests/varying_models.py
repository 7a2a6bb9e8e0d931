"""Models whose matrices vary, and their exact answers from the joint law of a whole series."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import linalg

import thetastream as ts
from thetastream.models import LinearGaussian, Matrices, Step

SDS = {"q": ts.Positive(), "r": ts.Positive()}


def drifting(p, step):
    return Matrices(np.eye(2), p.q**2 * np.eye(2), step.u, p.r**2, initial_cov=9.0 * np.eye(2))


def diffuse(p, step):
    """A level and a slope that drift, and a dummy's fixed coefficient."""
    row = np.array([1.0, step.u[0], step.u[1]])
    noise = np.diag(np.array([p.q**2, p.q**2 / 4, 0.0]))
    return Matrices(np.eye(3), noise, row, p.r**2, diffuse=np.ones(3))


def ou(p, step):
    decay = np.exp(-p.rate * step.dt)
    noise = p.q**2 / (2 * p.rate) * (1 - decay**2)
    return Matrices(decay, noise, 1.0, p.r**2, transition_offset=p.mu * (1 - decay))


def everything(p, step):
    """Every matrix varies with the step and with the parameters, behind a branch."""
    wave, late = np.cos(step.time), 1.0 if step.t > 12 else 0.0
    return Matrices(
        transition=np.array([[1.0, p.a * step.dt], [0.0, np.exp(-p.q * step.dt)]]),
        transition_cov=step.dt * np.array([[p.q**2, 0.3 * p.q * wave], [0.3 * p.q * wave, 1.0]]),
        observation=np.array([[1.0 + p.a * step.u[0] ** 2, 0.0], [wave, p.r]]),
        observation_cov=p.r**2 * np.array([[1.0 + late, 0.4], [0.4, 1.0 + step.u[0] ** 2]]),
        transition_offset=np.array([p.a * step.dt, 0.0]),
        observation_offset=np.array([late * p.a, 0.0]),
        transition_input=np.array([[0.0], [p.a * step.dt]]),
        observation_input=np.array([[wave], [p.q]]),
        initial_mean=np.array([0.0, p.a * step.u[0]]),
        initial_cov=np.diag(np.array([0.0, p.r])),
        diffuse=np.array([True, False]),
    )


class Case(NamedTuple):
    model: ts.Model
    params: dict
    y: np.ndarray
    times: np.ndarray | None = None
    covariates: np.ndarray | None = None

    @property
    def inputs(self):
        return {"times": self.times, "covariates": self.covariates}

    def rows(self, start, stop):
        parts = (None if part is None else part[start:stop] for part in self[2:])
        return Case(self.model, self.params, *parts)


def case(name, n=40):
    """Return a series with gaps. Its times are uneven, and one repeats; its dummy starts late."""
    rng = np.random.default_rng(1)
    gaps = rng.exponential(0.7, n)
    gaps[7] = 0.0
    times, u, noise = 3.0 + gaps.cumsum(), rng.normal(size=(n, 2)), rng.normal(size=(n, 2))
    params, walk = {"q": 0.3, "r": 0.7}, 0.3 * rng.normal(size=(n, 2)).cumsum(axis=0)
    if name == "drifting":
        y = (u * (1.0 + walk)).sum(axis=1) + 0.7 * noise[:, 0]
        found = Case(LinearGaussian(drifting, SDS), params, y, None, u)
    elif name == "diffuse":
        u[:, 1] = np.arange(n) >= n // 2
        y = walk[:, 0] + u[:, 0] * (1.0 + walk[:, 1] / 2) + 2.0 * u[:, 1] + 0.7 * noise[:, 0]
        found = Case(LinearGaussian(diffuse, SDS), params, y, None, u)
    elif name == "ou":
        model = LinearGaussian(ou, {"rate": ts.Positive(), "mu": ts.Real(), **SDS})
        params = {"rate": 0.4, "mu": 2.0, "q": 1.2, "r": 0.5}
        found = Case(model, params, model.simulate(params, n, times=times, seed=2).y.copy(), times)
    else:
        model = LinearGaussian(everything, {"a": ts.Real(), **SDS})
        found = Case(model, {"a": 0.2, **params}, walk + noise, times, u[:, :1])
        found.y[[0, 9], 0] = found.y[11, 1] = np.nan
    found.y[[3, 4, 15]] = np.nan
    return found


class Exact(NamedTuple):
    loglik: float
    mean: np.ndarray  # (T, d), given all the data
    cov: np.ndarray  # (T, d, T, d)
    y_mean: np.ndarray  # (T, m): of a fresh observation at each row
    y_var: np.ndarray


def exact(case, params=None, departures=None):
    """Condition by generalised least squares, with a flat prior on the diffuse states."""
    p, n = SimpleNamespace(**(params or case.params)), len(case.y)
    times = np.arange(n) * 1.0 if case.times is None else case.times
    u = np.empty((n, 0)) if case.covariates is None else case.covariates
    dts = np.diff(times, prepend=times[0]) if case.model.uneven_times else np.ones(n)

    def parts(name, inputs):
        for t in range(n):
            s = case.model.matrices(p, Step(t, dts[t], inputs[t], times[t]))._asdict()
            matrix, cov = np.atleast_2d(s[name]), np.atleast_2d(s[f"{name}_cov"])
            shift = np.zeros(len(cov)) + (0.0 if (c := s[f"{name}_offset"]) is None else c)
            yield matrix, cov, shift + (0.0 if (b := s[f"{name}_input"]) is None else b @ inputs[t])

    a, q, c = map(list, zip(*parts("transition", u if departures is None else departures)))
    h, r, shift = zip(*parts("observation", u))
    d, first = len(a[0]), case.model.matrices(p, Step(0, dts[0], u[0], times[0]))
    unknown = np.zeros(d, bool) if first.diffuse is None else np.array(first.diffuse, bool, ndmin=1)
    if case.model.matrices is ou:
        c[0], q[0] = np.array([p.mu]), np.array([[p.q**2 / (2 * p.rate)]])
    else:
        c[0] = np.zeros(d) if first.initial_mean is None else first.initial_mean
        q[0] = np.zeros((d, d)) if first.initial_cov is None else np.atleast_2d(first.initial_cov)
    steps = np.eye(n * d)
    steps[d:, :-d] -= linalg.block_diag(*a[1:])
    solve, design, noise = np.linalg.inv(steps), linalg.block_diag(*h), linalg.block_diag(*r)
    mean, cov = solve @ np.concatenate(c), solve @ linalg.block_diag(*q) @ solve.T
    effects, seen = solve[:, :d][:, unknown], ~np.isnan(case.y.ravel())

    z, errors = design[seen], (case.y.ravel() - np.concatenate(shift) - design @ mean)[seen]
    y_cov, x = z @ cov @ z.T + noise[np.ix_(seen, seen)], z @ effects
    precision = np.linalg.inv(y_cov)
    spread = np.linalg.inv(x.T @ precision @ x)
    coefficients = spread @ x.T @ precision @ errors
    errors, gain = errors - x @ coefficients, cov @ z.T @ precision
    ranks = [0] + [np.linalg.matrix_rank(x[: i + 1]) if x.size else 0 for i in range(len(x))]
    logdets = [np.linalg.slogdet(m)[1] for m in (y_cov, spread, x[np.diff(ranks) > 0])]
    squares = errors @ precision @ errors + (len(x) - x.shape[1]) * np.log(2 * np.pi)
    loglik = logdets[2] - 0.5 * (squares + logdets[0] - logdets[1])
    mean, rest = mean + effects @ coefficients + gain @ errors, effects - gain @ x
    cov = cov - gain @ z @ cov + rest @ spread @ rest.T
    y_mean, y_var = design @ mean + np.concatenate(shift), np.diag(design @ cov @ design.T + noise)
    shaped = (part.reshape(case.y.shape) for part in (y_mean, y_var))
    return Exact(loglik, mean.reshape(n, d), cov.reshape(n, d, n, d), *shaped)
