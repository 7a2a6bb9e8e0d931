"""Import optional packages, and say which extra brings one that is missing."""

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
