"""The counting functions of SciPy and of ``math``, which are no ufuncs."""

import math
from typing import Any

import numba
import scipy.special

from thetastream.backend.diagnosis import refusal
from thetastream.backend.routines import routine
from thetastream.backend.substitutes.writing import Kind, constant, element, jitable, substitute

_binom, _poch, _gamma = map(routine, ("binom", "poch", "gamma"))


@numba.vectorize  # type: ignore[untyped-decorator]
def _comb(n: float, k: float) -> Any:
    return _binom(float(n), float(k), 0) if 0 <= k <= n else 0.0


@numba.vectorize  # type: ignore[untyped-decorator]
def _perm(n: float, k: float) -> Any:
    return _poch(n - k + 1.0, float(k), 0) if 0 <= k <= n else 0.0


@numba.vectorize  # type: ignore[untyped-decorator]
def _factorial(n: float) -> Any:
    return 0.0 if n < 0 else _gamma(n + 1.0, 0)


def _in_floats(exact: Kind, call: str) -> str:
    if constant(exact, "exact"):
        raise refusal("exact=True does not compile; leave it out")
    return f"return {call}"


@substitute(scipy.special.comb)
def comb(N: Kind, k: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_comb(N, k)")


@substitute(scipy.special.perm)
def perm(N: Kind, k: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_perm(N, k)")


@substitute(scipy.special.factorial)
def factorial(n: Kind, exact: Kind = False) -> str:
    return _in_floats(exact, "_factorial(n)")


@jitable
def _falling(n: int, k: int, is_unordered: bool) -> int:
    """Return the number of ways to choose ``k`` of ``n``."""
    if n < 0 or k < 0:
        raise ValueError("math.comb and math.factorial need numbers that are not negative.")
    ways = int(k <= n)
    for j in range(1, 1 + (min(k, n - k) if is_unordered else k)):
        shared = math.gcd(ways, j) if is_unordered else 1
        ways, factor = ways // shared, (n - j + 1) // (j // shared if is_unordered else 1)
        if ways > (2**63 - 1) // factor:
            raise OverflowError("This count exceeds 64 bits. Use scipy.special.gammaln.")
        ways *= factor
    return ways


def _of_integers(call: str, *kinds: Kind) -> str:
    if element(*kinds).kind == "f":
        raise refusal("this takes only integers; use the function of that name in scipy.special")
    return f"return {call}"


@substitute(math.comb)
def whole_comb(n: Kind, k: Kind) -> str:
    return _of_integers("_falling(n, k, True)", n, k)


@substitute(math.factorial)
def whole_factorial(n: Kind) -> str:
    return _of_integers("_falling(n, n, False)", n)
