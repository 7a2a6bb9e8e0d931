"""The names of a vector parameter's elements, such as ``"log_beta[2]"``, in mappings."""

import itertools
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

V = TypeVar("V")


def element_names(name: str, size: int) -> tuple[str, ...]:
    """Return the names of a vector's elements."""
    return tuple(f"{name}[{i}]" for i in range(size))


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a mapping with a number for each element in place of each vector."""
    flat: dict[str, Any] = {}
    for name, value in dict(values).items():
        if np.ndim(value) == 1:
            flat.update(zip(element_names(name, len(value)), np.asarray(value).tolist()))
        else:
            flat[name] = value
    return flat


class Named(dict[str, V]):
    """A dict that also finds ``"b[2]"`` in a vector ``"b"``, and ``"b"`` from its elements.

    Those are stacked along a last axis.
    """

    def __missing__(self, name: str) -> Any:
        vector, _, index = str(name).removesuffix("]").rpartition("[")
        whole: Any = self.get(vector)
        if np.ndim(whole) and name in element_names(vector, np.shape(whole)[-1]):
            return whole[..., int(index)][()]
        elements = (f"{name}[{i}]" for i in itertools.count())
        parts = [np.asarray(self[n]) for n in itertools.takewhile(self.__contains__, elements)]
        if not parts:
            raise KeyError(name)
        return np.stack(parts, axis=-1)
