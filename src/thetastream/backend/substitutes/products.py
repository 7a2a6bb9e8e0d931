"""Products of arrays of any type and layout, as plain loops with the particles innermost."""

import re
import string
from typing import Any

import numpy as np
from numba import types

from thetastream.backend.diagnosis import refusal
from thetastream.backend.substitutes.writing import (
    Kind,
    constant,
    element,
    listed,
    loops,
    rank,
    shared,
    spelled,
    substitute,
)


def _contraction(
    operands: dict[str, Kind], inputs: list[list[str]], output: list[str], exact: bool = True
) -> str:
    """Return the source that sums the operands' product over each index that is not in ``output``.

    Unless the lengths must be ``exact``, one of 1 is broadcast along any index.
    """
    dtype, lines, factors = element(*operands.values()), [], []
    lengths: dict[str, list[str]] = {}
    for name, labels in zip(operands, inputs):
        lines.append(f"{name}_ = {'contiguous' if len(labels) > 1 else 'as_array'}({name})")
        for axis, label in enumerate(labels):
            lengths.setdefault(label, []).append(f"{name}_.shape[{axis}]")
    for label, found in lengths.items():
        lines.append(f"n_{label} = common_length({listed(found)}, {not exact or label in output})")
    for name, labels in zip(operands, inputs):
        if any(len(lengths[i]) > 1 and (not exact or i in output) for i in labels):
            lines.append(f"{name}_ = spread({name}_, {listed(f'n_{i}' for i in labels)})")
        factors.append(f"{name}_[{listed(f'i_{i}' for i in labels)}]")
    # The innermost loop runs along the last axis of the operand that has the most axes.
    last = max(reversed(inputs), key=len)[-1:]
    order = sorted(lengths, key=lambda label: label in last)
    total = f"out[{listed(f'i_{i}' for i in output)}]" if output else "out"
    shape = listed(f"n_{i}" for i in output)
    lines.append(
        f"out = np.zeros({shape}, {spelled(dtype)})" if output else f"out = {spelled(dtype)}(0)"
    )
    add = (
        f"{total} |= {' & '.join(factors)}"
        if dtype.kind == "b"
        else f"{total} += {' * '.join(factors)}"
    )
    return "\n".join(lines) + loops({f"i_{i}": f"n_{i}" for i in order}, add) + "return out"


def _labels(ndim: int, stem: str) -> list[str]:
    """Return labels that are numbered from the last axis, as broadcasting aligns them."""
    return [f"{stem}{axis}" for axis in range(ndim, 0, -1)]


@substitute(np.matmul)
def matmul(a: Kind, b: Kind) -> str:
    """Return ``a @ b``."""
    if not (rank(a) and rank(b)):
        raise refusal("a matrix product needs two arrays; multiply by a number with *")
    if rank(a) == rank(b) == 2 and element(a, b).kind in "fc":  # BLAS is quicker at these
        dtype = spelled(element(a, b))
        factors = (
            name if _suits_blas(kind, element(a, b)) else f"contiguous({name}, {dtype})"
            for name, kind in (("a", a), ("b", b))
        )
        return f"return np.dot{listed(factors)}"
    rows, columns = ["row"] * (rank(a) > 1), ["column"] * (rank(b) > 1)
    left = [*_labels(rank(a) - 2, "stack"), *rows, "k"]
    right = [*_labels(rank(b) - 2, "stack"), "k", *columns]
    output = [*_labels(max(rank(a), rank(b)) - 2, "stack"), *rows, *columns]
    return _contraction({"a": a, "b": b}, [left, right], output)


def _suits_blas(kind: Kind, dtype: np.dtype[Any]) -> bool:
    return isinstance(kind, types.Array) and kind.layout != "A" and element(kind) == dtype


def _paired(a: Kind, b: Kind, of_a: list[int], of_b: list[int]) -> str:
    """Return the source that sums over pairs of axes, and keeps the others in order."""
    left, right = _labels(rank(a), "a"), _labels(rank(b), "b")
    if len(of_a) != len(of_b) or not all(
        -len(labels) <= axis < len(labels)
        for labels, axes in ((left, of_a), (right, of_b))
        for axis in axes
    ):
        raise refusal("the axes of this product do not suit its arrays")
    for i, j in zip(of_a, of_b):
        right[j] = left[i]
    output = [label for label in left + right if (left + right).count(label) == 1]
    return _contraction({"a": a, "b": b}, [left, right], output)


@substitute(np.dot)
def dot(a: Kind, b: Kind) -> str:
    if not (rank(a) and rank(b)):
        return "return a * b"
    return _paired(a, b, [-1], [-2]) if rank(b) > 2 else "return matmul(a, b)"


@substitute(np.outer)
def outer(a: Kind, b: Kind) -> str:
    if rank(a) == rank(b) == 1:
        return _paired(a, b, [], [])
    return "return outer(contiguous(a).ravel(), contiguous(b).ravel())"


@shared
@substitute(np.inner)
def inner(a: Kind, b: Kind) -> str:
    return _paired(a, b, [-1], [-1]) if rank(a) and rank(b) else "return a * b"


@substitute(np.tensordot, literal=True)
def tensordot(a: Kind, b: Kind, axes: Kind = 2) -> str:
    def numbers(kind: Kind) -> list[int]:
        parts = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
        return [constant(getattr(part, "literal_value", part), "axes") for part in parts]

    if isinstance(axes, types.BaseTuple) and len(axes) == 2:
        return _paired(a, b, *map(numbers, axes))
    count = constant(axes, "axes")
    return _paired(a, b, list(range(-count, 0)), list(range(count)))


@substitute(np.einsum)
def einsum(
    subscripts: Kind,
    a: Kind,
    b: Kind = None,
    c: Kind = None,
    d: Kind = None,
    optimize: Kind = False,
) -> str:
    operands = {name: kind for name, kind in zip("abcd", (a, b, c, d)) if kind is not None}
    text = constant(subscripts, "the subscripts of np.einsum").replace(" ", "")
    try:
        np.einsum(text, *(np.ones((1,) * rank(kind)) for kind in operands.values()))
    except ValueError as error:
        raise refusal(str(error)) from None

    def labels(term: str, n_further: int) -> list[str]:
        parts = re.findall(r"\.\.\.|\w", term)
        return [i for part in parts for i in (_labels(n_further, "e") if "." in part else part)]

    given, arrow, result = text.partition("->")
    terms = given.split(",")
    further = [rank(k) - len(term.replace("...", "")) for term, k in zip(terms, operands.values())]
    if not arrow:
        result = "..." + "".join(i for i in sorted(string.ascii_letters) if given.count(i) == 1)
    inputs = list(map(labels, terms, further))
    return _contraction(operands, inputs, labels(result, max(further)), exact=False)
