"""Every example script runs, in its quick mode, from a folder of its own."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

import thetastream as ts

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = [
    path
    for path in sorted([*EXAMPLES.glob("*.py"), *EXAMPLES.glob("papers/*.py")])
    if '__name__ == "__main__"' in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_script_runs_and_reports(script, tmp_path, monkeypatch):
    monkeypatch.delenv("THETASTREAM_REFERENCE_DATA", raising=False)
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
    assert "BackendWarning" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook_runs_and_shows_tables_and_figures(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {
        kind for output in shown for kind in output.get("data", {})
    }


@pytest.fixture(params=["cholera", "measles"])
def case_study(request, monkeypatch):
    """Return a reader of a model, its published estimates, its data and their other inputs."""
    monkeypatch.syspath_prepend(EXAMPLES)
    module = importlib.import_module(request.param)
    if request.param == "cholera":
        return lambda folder: (module.Cholera(), module.PUBLISHED, *module.load(folder))
    return lambda folder: (module.Measles(), *module.load(folder))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")
def test_a_case_study_serves_iterated_filtering_on_a_simulated_series(case_study):
    model, params, y, inputs = case_study(None)
    y, inputs["times"] = y[:20], inputs["times"][:20]
    moved = [name for name in params if name not in ("rho", "clin", "shares")]
    fixed = {name: value for name, value in params.items() if name not in moved}
    options = {"n_particles": 300, "seed": 0, "backend": "numpy"}
    plain = ts.filters.Bootstrap(model, params, **options).run(y, **inputs)
    if2 = ts.estimators.IF2(
        model, params, fixed=fixed, perturbation=1e-6, n_iterations=1, n_evaluations=2, **options
    )
    result = if2.fit(y, **inputs)
    # Twenty terms from 300 particles have a standard deviation of about 0.6 at most.
    assert result.loglik == pytest.approx(plain.loglik, abs=2.5)
    np.testing.assert_allclose(result.params["gamma"], params["gamma"], rtol=1e-3)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::thetastream.errors.ParticleWarning")
def test_a_case_study_gives_its_published_likelihood(case_study):
    folder = os.environ.get("THETASTREAM_REFERENCE_DATA")
    if not folder:
        pytest.skip("THETASTREAM_REFERENCE_DATA does not name a folder of reference series")
    model, params, y, inputs = case_study(folder)
    # London's estimates are rounded, and its covariates are smoothed in another way here.
    published, allowance = {"Cholera": (-3748.6, 0.0), "Measles": (-3804.9, 4.0)}[
        type(model).__name__
    ]
    options = {"n_particles": 5000, "resample_threshold": 1, "backend": "numba"}
    filters = (ts.filters.Bootstrap(model, params, seed=seed, **options) for seed in range(4))
    logliks = np.array([one.run(y, **inputs).loglik for one in filters])
    error = logliks.std(ddof=1) / 2.0
    assert error < 1.5
    assert abs(logsumexp(logliks, b=0.25) - published) < allowance + 3.0 * error
