"""Import optional packages, and say which extra brings one that is missing."""

import contextlib
import importlib
from typing import Any


def optional_import(module: str, extra: str) -> Any:
    """Return a module of an optional package."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.partition(".")[0]}. Install thetastream with its "{extra}" extra.'
        ) from error


def first_installed(*modules: str) -> Any:
    """Return the first of these modules that can be imported, or None."""
    for module in modules:
        with contextlib.suppress(ImportError):
            return importlib.import_module(module)
    return None
