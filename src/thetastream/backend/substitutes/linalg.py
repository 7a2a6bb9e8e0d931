"""The functions of ``scipy.linalg`` that build a model's matrices. Numba has NumPy's."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from thetastream._types import Array
from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.writing import Kind, element, jitable, rank, substitute

__short_loops__ = True  # see forms.short_loops
_TAYLOR = np.array([1.0 / math.factorial(k) for k in range(20)]).reshape(4, 5)


def _matrix(name: str, kind: Kind) -> str:
    if rank(kind) != 2:
        raise refusal("this compiles only for one matrix at a time; call it in a loop")
    return _real(name, kind)


def _real(name: str, kind: Kind) -> str:
    if element(kind).kind == "c":
        raise refusal("this compiles only for real numbers")
    return f"contiguous({name}, np.float64)"


@jitable
def _square(a: Array) -> int:
    if a.shape[-1] != a.shape[-2]:
        raise ValueError("A square matrix is needed.")
    return int(a.shape[-1])


@jitable
def _product(a: Array, b: Array) -> Array:
    out = np.zeros(a.shape)
    for i in range(len(a)):
        for k in range(len(a)):
            for j in range(len(a)):
                out[i, j] += a[i, k] * b[k, j]
    return out


@jitable
def _norm(a: Array) -> float:
    largest = 0.0
    for i in range(len(a)):
        total = 0.0
        for j in range(len(a)):
            total += abs(a[i, j])
        largest = total if total > largest or total != total else largest
    return largest


@jitable
def _exponential(a: Array) -> Array:
    """Return Taylor's sum to degree 19 of ``a / 2**s``, squared ``s`` times.

    ``s`` comes from the norms of powers (Al-Mohy and Higham 2009), which unlike the matrix's own
    norm hardly depend on the units of the state.
    """
    d = _square(a)
    a2 = _product(a, a)
    a3, a4 = _product(a2, a), _product(a2, a2)
    a5 = _product(a4, a)
    size = _norm(a4) ** 0.25 + _norm(a5) ** 0.2
    if not size < np.inf:
        return np.full((d, d), np.nan)
    n_squarings = max(math.frexp(size)[1], 0)
    h, out = 0.5**n_squarings, np.zeros((d, d))
    has_lower = has_upper = False
    for chunk in range(3, -1, -1):
        c, out = _TAYLOR[chunk], _product(out, a5)
        for i in range(d):
            for j in range(d):
                high = c[3] * a3[i, j] + h * (c[4] * a4[i, j] + h * out[i, j])
                out[i, j] = c[0] * (i == j) + h * (
                    c[1] * a[i, j] + h * (c[2] * a2[i, j] + h * high)
                )
                has_lower |= i > j and a[i, j] != 0.0
                has_upper |= i < j and a[i, j] != 0.0
    for _ in range(n_squarings):
        h, out = 2.0 * h, _product(out, out)
        for i in range(0 if has_lower and has_upper else d):
            out[i, i] = math.exp(h * a[i, i])  # a triangle's slow rates survive its fast ones
    return out


@substitute(scipy.linalg.expm)
def expm(A: Kind) -> str:
    if rank(A) != 3:
        return f"return _exponential({_matrix('A', A)})"
    return f"a = {_real('A', A)}\nreturn array([_exponential(a[i]) for i in range(len(a))])"


@substitute(scipy.linalg.solve)
def solve(a: Kind, b: Kind) -> str:
    return f"return np.linalg.solve({_matrix('a', a)}, {_real('b', b)})"


@substitute(scipy.linalg.inv)
def inv(a: Kind) -> str:
    return f"return np.linalg.inv({_matrix('a', a)})"


@substitute(scipy.linalg.det)
def det(a: Kind) -> str:
    return f"return np.linalg.det({_matrix('a', a)})"


@substitute(scipy.linalg.cholesky)
def cholesky(a: Kind, lower: Kind = False) -> str:
    return f"""
if lower: return contiguous(np.linalg.cholesky({_matrix("a", a)}))
return contiguous(np.linalg.cholesky(contiguous({_matrix("a", a)}.T)).T)"""


@substitute(scipy.linalg.solve_triangular)
def solve_triangular(a: Kind, b: Kind, trans: Kind = 0, lower: Kind = False) -> str:
    if trans not in (0, 1, "N", "T"):
        raise refusal('trans must be written out in the call, as "N" or "T"')
    system = f"{_matrix('a', a)}{'.T, not' if trans in (1, 'T') else ','} lower"
    return f"""
out = array({_real("b", b)})
_substitute_into(out.reshape((len(out), out.size // len(out))), {system})
return out"""


@jitable
def _substitute_into(x: Array, a: Array, is_lower: bool) -> None:
    d = _square(a)
    if len(x) != d:
        raise ValueError("The shapes of a triangular system do not match.")
    for step in range(d):
        i = step if is_lower else d - 1 - step
        if a[i, i] == 0.0:
            raise np.linalg.LinAlgError("A triangular matrix is singular.")
        for k in range(0 if is_lower else i + 1, i if is_lower else d):
            for c in range(x.shape[1]):
                x[i, c] -= a[i, k] * x[k, c]
        for c in range(x.shape[1]):
            x[i, c] /= a[i, i]


@jitable
def _lyapunov(a: Array, q: Array, is_discrete: bool) -> Any:
    d = _square(a)
    if q.shape != a.shape:
        raise ValueError("The matrices of a Lyapunov equation must have one shape.")
    system = np.empty((d * d, d * d))
    for row in range(d * d):
        for column in range(d * d):
            (i, j), (k, m) = divmod(row, d), divmod(column, d)
            discrete = (row == column) - a[i, k] * a[j, m]
            system[row, column] = (
                discrete if is_discrete else a[i, k] * (j == m) + a[j, m] * (i == k)
            )
    return np.linalg.solve(system, q.ravel()).reshape((d, d))


@substitute(scipy.linalg.solve_discrete_lyapunov)
def solve_discrete_lyapunov(a: Kind, q: Kind) -> str:
    return f"return _lyapunov({_matrix('a', a)}, {_matrix('q', q)}, True)"


@substitute(scipy.linalg.solve_continuous_lyapunov)
def solve_continuous_lyapunov(a: Kind, q: Kind) -> str:
    return f"return _lyapunov({_matrix('a', a)}, {_matrix('q', q)}, False)"
