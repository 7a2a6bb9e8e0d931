"""Imports point one way, and importing the package is light."""

import ast
import subprocess
import sys
from pathlib import Path

import thetastream as ts

ROOT = Path(ts.__file__).parent
LAYERS = [
    {"_types", "_options", "_optional", "_origins", "_docstrings", "_moved", "errors"},
    {"plots"},
    {"backend"},
    {"numerics"},
    {"densities", "draws", "schedules", "data"},
    {"models"},
    {"streaming"},
    {"parallel"},
    {"filters"},
    {"estimators", "parts"},
    {"workflow"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_layer_imports_a_later_one():
    namespaces = (ROOT / "__init__.py", ROOT / "filters" / "__init__.py")
    files = [path for path in ROOT.rglob("*.py") if path not in namespaces]
    edges = {
        (str(path.relative_to(ROOT)), path.relative_to(ROOT).parts[0].removesuffix(".py"), target)
        for path in files
        for package, target, *_ in (f"{name}.".split(".") for name in imported(path))
        if package == "thetastream"
    }
    assert len(edges) > 100
    assert not [(file, target) for file, own, target in edges if RANK[target] > RANK[own]]


def test_importing_loads_no_optional_package():
    optional = "{'numba', 'pandas', 'matplotlib', 'tqdm', 'arviz', 'dask', 'loky', 'joblib'}"
    code = f"import sys, thetastream; print(sorted({optional} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
