"""The textbook Kalman filter and smoother in 250-digit arithmetic, and random models to run it on.

A diffuse state simply gets a variance of 1e70, so nothing here decides a rank.
"""

import decimal
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag

import thetastream as ts

DIGITS = decimal.Context(prec=250)
VAST, UNKNOWN = Decimal("1e70"), 1e36


def exact(values):
    return np.vectorize(Decimal, otypes=[object])(np.array(values, dtype=object))


def rotation(turns):
    """Return the rotation by a fraction of a full turn, as a root of the identity."""
    with decimal.localcontext(DIGITS):
        angle, eye = 2 * np.pi * float(turns), exact(np.eye(2))
        root = exact([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        for _ in range(5):  # Newton's method
            power = np.linalg.matrix_power(root, turns.denominator)
            root = root @ (eye + (eye - power) / turns.denominator)
        return root


def part(a, loading, h, diffuse):
    """Return a component of a model, whose noise is ``loading`` times a standard normal vector."""
    a = exact(a)
    return a, exact(loading).reshape(len(a), -1), exact(h), np.broadcast_to(diffuse, len(a))


def trend(order, sd):
    a = np.eye(order) + np.eye(order, k=1)
    return part(a, np.diag(np.broadcast_to(sd, order)), np.eye(order)[0], True)


def harmonic(turns, sd):
    return part(rotation(turns), sd * np.eye(2), [1.0, 0.0], True)


def dummies(period, sd):
    a = np.eye(period - 1, k=-1)
    a[0] = -1.0
    return part(a, sd * np.eye(period - 1)[0], np.eye(period - 1)[0], True)


def arima(ar, ma, lags=(), sd=1.0):
    """Return an ARMA model that is summed at each of ``lags``, with the past values as states."""
    r, difference = max(len(ar), len(ma) + 1), np.ones(1)
    for lag in lags:
        difference = np.convolve(difference, np.r_[1.0, np.zeros(lag - 1), -1.0])
    k = len(difference) - 1
    h = np.r_[-difference[1:], np.eye(r)[0]]
    a = block_diag(np.eye(k, k=-1), np.eye(r, k=1))
    a[k : k + len(ar), k] = ar
    if k:
        a[0] = h
    loading = sd * np.r_[np.zeros(k), 1.0, ma, np.zeros(r - 1 - len(ma))]
    return part(a, loading, h, np.arange(k + r) < k)


def system(parts, noise, weights=None, initial_cov=None):
    """Return the system whose observations are weighted sums of parts, plus ``noise @ N(0, I)``."""
    a, loading, h, diffuse = zip(*parts)
    weights = exact(np.ones((1, len(parts))) if weights is None else weights)
    with decimal.localcontext(DIGITS):
        loading, noise = exact(block_diag(*loading)), exact(np.atleast_2d(noise))
        s = SimpleNamespace(a=exact(block_diag(*a)), q=loading @ loading.T, r=noise @ noise.T)
        s.h = weights @ exact(block_diag(*h))
        s.diffuse = np.concatenate(diffuse) & (initial_cov is None)
        stable = np.outer(~s.diffuse, ~s.diffuse).astype(int)
        power, s.first = s.a * stable, s.q * stable
        for _ in range(12):
            s.first, power = s.first + power @ s.first @ power.T, power @ power
        s.first = s.first + np.diag(s.diffuse * VAST) if initial_cov is None else exact(initial_cov)
    s.matrices = ts.models.Matrices(
        *(m.astype(float) for m in (s.a, s.q, s.h, s.r)),
        initial_cov=initial_cov,
        diffuse=s.diffuse,
    )
    return s


def scaled_model(matrices):
    """Return the model whose one parameter ``s`` scales both noises."""
    a, q, h, r = matrices[:4]
    rest = matrices[4:]
    return ts.models.LinearGaussian(
        lambda p: ts.models.Matrices(a, p.s**2 * q, h, p.s**2 * r, *rest), {"s": ts.Positive()}
    )


def solve(s, y):
    """Return the likelihood's terms and the filtered, predicted and smoothed moments, as floats."""
    y, out = np.reshape(y, (len(y), -1)), {name: [] for name in ("filtered", "predicted", "terms")}
    with decimal.localcontext(DIGITS):
        d, m = len(s.a), len(s.h)
        # The observation's noise joins the state, so that its components can go one at a time.
        a, q = exact(block_diag(s.a, np.zeros((m, m)))), exact(block_diag(s.q, s.r))
        h = np.hstack([s.h, exact(np.eye(m))])
        mean, cov, steps = exact(np.zeros(d + m)), exact(block_diag(s.first, s.r)), []
        for t, row in enumerate(y):
            if t:
                mean, cov = _times(a, mean), _times(a, _times(a, cov).T) + q
            out["predicted"].append((h @ mean, np.diag(h @ cov @ h.T)))
            before, updates, term = cov, [], 0.0
            for k in np.flatnonzero(~np.isnan(row)):
                variance, error = h[k] @ cov @ h[k], Decimal(row[k]) - h[k] @ mean
                gain = cov @ h[k] / variance
                mean, cov = mean + gain * error, cov - np.outer(gain, gain * variance)
                updates.append((h[k], gain, error, variance))
                if variance < UNKNOWN:
                    term -= 0.5 * (np.log(2 * np.pi * float(variance)) + float(error**2 / variance))
            out["terms"].append(term)
            out["filtered"].append((mean[:d], cov[:d, :d]))
            steps.append((mean, cov, before, updates))
        out["smoothed"], out["lag_one"] = [], []
        score, information, after = exact(np.zeros(d + m)), exact(np.zeros((d + m, d + m))), None
        for mean, cov, before, updates in reversed(steps):
            if after is not None:
                moved = _times(a, cov)[:, :d]
                out["lag_one"].insert(0, moved[:d] - after[:d] @ (information @ moved))
                score, information = _times(a.T, score), _times(a.T, _times(a.T, information).T)
            spread = cov[:d, :d] - cov[:d] @ information @ cov[:, :d]
            out["smoothed"].insert(0, (mean[:d] + cov[:d] @ score, spread))
            for row, gain, error, variance in reversed(updates):
                score = score + row * (error / variance - gain @ score)
                information = information - np.outer(information @ gain, row)
                information = information + np.outer(row, row / variance - gain @ information)
            after = before
    pairs = {
        name: [np.array(moment).astype(float) for moment in zip(*out.pop(name))]
        for name in ("filtered", "predicted", "smoothed")
    }
    return SimpleNamespace(**pairs, **{name: np.array(v).astype(float) for name, v in out.items()})


def _times(sparse, matrix):
    out = matrix * 0
    for i, j in zip(*np.nonzero(sparse)):
        out[i] = out[i] + sparse[i, j] * matrix[j]
    return out
