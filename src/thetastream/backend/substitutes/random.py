"""The generator's methods that draw vectors or choose among values, on NumPy's stream."""

from typing import Any

import numpy as np
from numpy.random import Generator

from thetastream._types import Array
from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.writing import (
    Kind,
    constant,
    is_sequence,
    jitable,
    listed,
    rank,
    substitute,
)

__short_loops__ = True  # see forms.short_loops
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))  # NumPy's, for chances that must sum to one


def _shape(size: Kind, *last: str) -> str:
    """Return the source of the shape that ``size`` stands for, with some further lengths."""
    given = [f"size[{j}]" for j in range(len(size))] if is_sequence(size) else ["size"]
    return listed([*(() if size is None else given), *last])


@substitute(Generator.integers)
def integers(
    rng: Kind,
    low: Kind,
    high: Kind = None,
    size: Kind = None,
    dtype: Kind = None,
    endpoint: Kind = False,
) -> str:
    source = f"first, last = {'0, low' if high is None else 'low, high'}\n"
    kind = "np.int64" if dtype is None else "dtype"
    if not (rank(low) or rank(high)):
        return f"{source}return rng.integers(first, last, size, {kind}, endpoint)"
    shape = "np.shape(as_array(first) + as_array(last))" if size is None else _shape(size)
    return f"""{source}
lows, highs = full({shape}, first, np.int64).ravel(), full({shape}, last, np.int64).ravel()
out = np.empty(len(lows), {kind})
for i in range(len(out)):
    out[i] = rng.integers(lows[i], highs[i], None, np.int64, endpoint)
return out.reshape({shape})"""


@substitute(Generator.choice)
def choice(rng: Kind, a: Kind, size: Kind = None, replace: Kind = True, p: Kind = None) -> str:
    if not constant(replace, "replace"):
        raise refusal("rng.choice compiles only with replacement; use rng.permutation(a)[:size]")
    shape = "1" if size is None else _shape(size)
    source = f"n = {'len(a)' if rank(a) else 'a'}\nchosen = " + (
        f"rng.integers(0, n, {shape})"
        if p is None
        else f"_by_chance(contiguous(p, np.float64), n, rng.random({shape}))"
    )
    if size is None:
        return f"{source}\nreturn {'as_array(a)[chosen[0]]' if rank(a) else 'chosen[0]'}"
    if not rank(a):
        return f"{source}\nreturn chosen"
    rest = (f"values.shape[{j}]" for j in range(1, rank(a)))
    picked = f"gathered(values, 0, chosen.ravel()).reshape({_shape(size, *rest)})"
    return f"{source}\nvalues = contiguous(a)\nreturn {picked}"


@jitable
def _by_chance(chances: Array, n: int, uniforms: Array) -> Any:
    ends, total = np.empty(len(chances)), 0.0
    for j in range(len(chances)):
        ends[j] = total = total + chances[j] if chances[j] >= 0.0 else np.nan
    if len(chances) != n or not abs(total - 1.0) <= _TOLERANCE:
        raise ValueError("rng.choice needs a chance p >= 0 for each value, and a sum of 1.")
    return np.searchsorted(ends / total, uniforms.ravel(), side="right").reshape(uniforms.shape)


@substitute(Generator.multinomial)
def multinomial(rng: Kind, n: Kind, pvals: Kind, size: Kind = None) -> str:
    each = (
        "np.shape(as_array(n) + np.zeros(chances.shape[:-1]))" if rank(n) else "chances.shape[:-1]"
    )
    return f"""
chances = contiguous(pvals, np.float64)
shape = {each if size is None else _shape(size)}
whole = shape + chances.shape[-1:]
trials, shares = full(shape, n, np.int64).ravel(), full(whole, chances).ravel()
return _multinomial(rng, trials, shares, whole[-1]).reshape(whole)"""


@jitable
def _multinomial(rng: Any, trials: Any, chances: Array, k: int) -> Any:
    out = np.zeros(len(chances), np.int64)
    for i in range(len(trials)):
        left, rest, last = trials[i], 1.0, i * k + k - 1
        for j in range(i * k, last + 1):
            if left < 0 or not 0.0 <= chances[j] <= 1.0 or rest < -1e-12:
                raise ValueError("rng.multinomial needs n >= 0, and chances that sum to at most 1.")
            if left:
                share = min(chances[j] / rest, 1.0) if rest > 0.0 else 1.0
                out[j] = left if j == last else rng.binomial(left, share)
            left, rest = left - out[j], rest - chances[j]
    return out


@substitute(Generator.dirichlet)
def dirichlet(rng: Kind, alpha: Kind, size: Kind = None) -> str:
    if rank(alpha) != 1:
        raise refusal("rng.dirichlet takes one vector; divide rng.gamma(alpha) by its sum")
    shape = _shape(size, "len(alpha)")
    return f"return _dirichlet(rng, contiguous(alpha, np.float64), np.zeros({shape}))"


@jitable
def _dirichlet(rng: Any, alpha: Array, out: Array) -> Array:
    k, flat = len(alpha), out.ravel()
    if not alpha.min() >= 0.0:
        raise ValueError("rng.dirichlet needs alpha >= 0.")
    for start in range(0, len(flat), k):
        shares = flat[start : start + k]
        if alpha.max() >= 0.1:
            for j in range(k):
                shares[j] = rng.gamma(alpha[j])
            shares /= shares.sum()
            continue
        stick = 1.0 * (alpha.max() > 0.0)  # gamma draws could all be zero, so break a stick
        for j in range(k):
            later = alpha[j + 1 :].sum()
            share = 1.0 if later == 0.0 else rng.beta(alpha[j], later) if alpha[j] else 0.0
            shares[j], stick = stick * share, stick * (1.0 - share)
    return out


@substitute(Generator.multivariate_normal)
def multivariate_normal(
    rng: Kind, mean: Kind, cov: Kind, size: Kind = None, method: Kind = "svd"
) -> str:
    if (rank(mean), rank(cov)) != (1, 2) or constant(method, "method") not in _FACTORS:
        raise refusal("use ts.draws.multivariate_normal, which takes a mean for each particle")
    return f"""
centre, matrix = contiguous(mean, np.float64), contiguous(cov, np.float64)
{_FACTORS[method]}
return centre + inner(rng.standard_normal({_shape(size, "len(centre)")}), factor)"""


_FACTORS = {
    "svd": "u, s, _ = np.linalg.svd(matrix)\nfactor = u * np.sqrt(s)",
    "eigh": "s, u = np.linalg.eigh(matrix)\nfactor = u * np.sqrt(np.abs(s))",
    "cholesky": "factor = np.linalg.cholesky(matrix)",
}
