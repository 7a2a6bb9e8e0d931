"""Tell this package's code, installed libraries' and the user's own apart."""

import functools
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType
from typing import Any


def package_of(module: object) -> str:
    """Return the first part of a module's dotted name."""
    return str(module).partition(".")[0]


def namespace(module: object) -> dict[str, Any]:
    """Return the contents of an entry of ``sys.modules``, without waking one that loads lazily."""
    return object.__getattribute__(module, "__dict__") if isinstance(module, ModuleType) else {}


def is_library(module: object) -> bool:
    """Tell whether a module's name is one of Python's, of ours or of an installed package's."""
    package = package_of(module)
    if package == "__main__":
        return False
    contents = namespace(sys.modules.get(package))
    place = next(iter(contents.get("__path__") or ()), None) or contents.get("__file__")
    if not isinstance(place, str):
        return package in sys.stdlib_module_names
    return package in ("thetastream", "numpy", "scipy", "numba") or _is_installed(place)


def is_extension(module: object) -> bool:
    """Tell whether an entry of ``sys.modules`` is machine code."""
    return str(namespace(module).get("__file__")).endswith(tuple(EXTENSION_SUFFIXES))


@functools.cache
def _is_installed(place: str) -> bool:
    folder = Path(place).parent
    return (
        folder.name in ("site-packages", "dist-packages", "lib-dynload", "DLLs")
        or folder == Path(functools.__file__).parent
        or any(folder.glob("*.dist-info"))
    )
