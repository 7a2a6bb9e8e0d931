"""Generate the kernels that turn a flat parameter vector into the ``p`` of model functions."""

import functools
from typing import Any

import numpy as np

from thetastream._types import Array, Kernel
from thetastream.backend.forms import ranked_form
from thetastream.backend.tables import tuple_class
from thetastream.numerics.arrays import element, length

# Each parameter's name and length, or None for a scalar; each constant's name, shape and kind.
Sizes = tuple[tuple[str, int | None], ...]
Layout = tuple[tuple[str, tuple[int, ...], str], ...]


@functools.cache
def accessors(sizes: Sizes, layout: Layout) -> dict[str, Kernel]:
    """Return the kernels that ``ParameterSpace`` documents."""
    # Compiled code can only build a tuple whose length is written out, so the source is generated.
    constants, start = [], 0
    for _, shape, kind in layout:
        stop = start + int(np.prod(shape))
        cast = {"f": "float64", "b": "bool_"}.get(kind, "int64")
        if shape:
            constants.append(f"constants[{start}:{stop}].reshape({shape}).astype(np.{cast})")
        else:
            constants.append(f"np.{cast}(constants[{start}])")
        start = stop
    values, own, flat = [], [], list[str]()
    for j, (_, size) in enumerate(sizes):
        start = len(flat)
        values.append(f"part(theta, {start}, {start + size})" if size else f"theta[{start}]")
        own.append(f"{'column' if size else 'element'}(p[{j}], i)")
        flat += [f"element(values[{j}], {i})" for i in range(size or 1)]
    own += [f"p[{len(sizes) + j}]" for j in range(len(layout))]
    source = (
        f"def unpack(theta, constants): return Parameters({', '.join(values + constants)})\n"
        f"def unpack_flags(theta): return Free({', '.join(values)})\n"
        f"def select(p, i): return Parameters({', '.join(own)})\n"
        f"def count(p): return length(p[0]{'[0]' if sizes[0][1] else ''})\n"
        "def pack(values):\n"
    )
    if any(size for _, size in sizes):
        source += f"    if len(values) == {len(sizes)}: return np.array([{', '.join(flat)}])\n"
        source += "    return np.asarray(values)"
    else:
        source += "    return values"
    names = tuple(name for name, _ in sizes)
    scope: dict[str, Any] = {
        "__name__": __name__,
        "np": np,
        "element": element,
        "length": length,
        "part": _part,
        "column": _column,
        "Parameters": _tuple_class("Parameters", names + tuple(name for name, _, _ in layout)),
        "Free": _tuple_class("Free", names),
    }
    exec(source, scope)
    return {name: scope[name] for name in ("unpack", "unpack_flags", "select", "count", "pack")}


def _part(theta: Array, start: int, stop: int) -> Array:
    """Return a vector parameter, which like a scalar one follows ``theta`` only for particles."""
    part = (_own_part if theta.ndim == 1 else _shared_part)(theta, start, stop)
    part.flags.writeable = False  # so that NumPy finds out a function that would change it
    return part


def _own_part(theta: Array, start: int, stop: int) -> Array:
    return theta[start:stop].copy()


def _shared_part(theta: Array, start: int, stop: int) -> Array:
    return theta[start:stop]


ranked_form(_part, {1: _own_part, 2: _shared_part})


def _column(vector: Array, i: int) -> Array:
    return (_whole if vector.ndim == 1 else _own_column)(vector, i)


def _whole(vector: Array, i: int) -> Array:
    return vector


def _own_column(vector: Array, i: int) -> Array:
    return vector[:, i].copy()


ranked_form(_column, {1: _whole, 2: _own_column})


def _tuple_class(title: str, fields: tuple[str, ...]) -> type:
    # Numba tells tuple types apart by class name, so the name spells out the fields.
    return tuple_class("_".join((title, *fields)), fields)
