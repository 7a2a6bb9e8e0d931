"""Files written by earlier releases must open, whole, and go on. Never rewrite one.

To add files for new classes, run this module as a script, with ``PYTHONPATH=tests``.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_method import METHODS, numbers
from numpy.testing import assert_allclose
from toy_models import Decay

import thetastream as ts
from thetastream.streaming.checkpoint.archive import VERSION, read
from thetastream.streaming.checkpoint.encoding import named_arguments
from thetastream.streaming.checkpoint.migrations import migrate

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
HERE = Path(__file__).parent
T = np.arange(150)
Y = pd.Series(1.5 * np.sin(T / 3) + np.sin(T * T), pd.date_range("2020-01-01", periods=150)).mask(
    T == 5
)


def label(path):
    return f"{path.parent.name}-{path.stem}"


def figures(resumed):
    """Return the numbers of a loaded object's result, and of its result after more work."""
    before = resumed.result()
    if getattr(resumed, "n_passes", 0):
        after = resumed.resume(2)
    else:
        resumed.extend(Y.iloc[resumed.n_observations :])
        after = resumed.result()
    last_row = before.to_frame().iloc[-1].dropna()
    return {
        "last label": str(last_row.name),
        "saved": last_row.to_dict(),
        "resumed": [*numbers(after.params), getattr(after, "loglik", None) or 0.0],
    }


@pytest.mark.parametrize("path", sorted(HERE.glob("version_*/*.npz")), ids=label)
def test_an_old_file_opens_and_goes_on(path, monkeypatch):
    # Without its constructor's defaults, no setting can come from today's release.
    name = read(path)[0]["class"]
    kind = getattr(ts.filters, name, None) or getattr(ts.estimators, name)
    monkeypatch.setattr(kind.__init__, "__kwdefaults__", None)
    expected, found = json.loads(path.with_suffix(".json").read_text()), figures(ts.load(path))
    assert found["last label"] == expected["last label"]
    assert {name: found["saved"][name] for name in expected["saved"]} == pytest.approx(
        expected["saved"]
    )
    assert_allclose(found["resumed"], expected["resumed"], rtol=1e-5)


@pytest.mark.parametrize("name", ["IF1", "Storvik", "RegularizedSIS", "RegularizedAPF"])
def test_arguments_that_version_1_left_out_get_the_defaults_of_its_release(name):
    released = json.loads((HERE.parent / "released_api.json").read_text("utf-8"))[name]["defaults"]
    path = HERE / "version_1" / f"{name}.npz"
    left_out = set(released) - set(read(path)[0]["arguments"])
    arguments = named_arguments(ts.load(path))
    assert len(left_out) > 4
    assert {n: repr(arguments[n]) for n in left_out} == {n: released[n] for n in left_out}


def trend(p):
    a, h = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([1.0, 0.0])
    return ts.models.Matrices(a, p.q**2 * np.eye(2), h, 1.0, diffuse=np.array([True, True]))


def kalman_states():
    """Return methods that hold a Kalman filter's state, and the rows that each had taken."""
    model, q = ts.models.LinearGaussian(trend, {"q": ts.Positive()}), {"q": 0.3}
    return {
        "Kalman": (ts.filters.Kalman(model, q, backend="numpy"), 1),
        "ExtendedKalman": (ts.filters.ExtendedKalman(model, q, backend="numpy"), 1),
        "OnlineMLE": (ts.estimators.OnlineMLE(model, fixed=q, backend="numpy"), 1),
        "OnlineEM": (ts.estimators.OnlineEM(model, q, smoother="kalman", backend="numpy"), 70),
    }


@pytest.mark.parametrize("name", kalman_states())
@pytest.mark.parametrize("version", [1, 3, 4, 5, 6, 7])
def test_a_users_vector_model_goes_on_as_an_unbroken_run(version, name):
    unbroken, n_saved = kalman_states()[name]
    unbroken.extend(Y.iloc[:90])
    resumed = ts.load(HERE / f"version_{version}" / "trend" / f"{name}.npz", model=unbroken.model)
    assert resumed.n_observations == n_saved
    resumed.extend(Y.iloc[n_saved:90])
    assert_allclose(resumed.result().to_frame(), unbroken.result().to_frame(), atol=1e-8)


def test_an_old_bank_of_five_parameters_goes_on_with_its_hessian(tmp_path):
    path = HERE / "version_1" / "five" / "OnlineMLE.npz"
    ts.load(path).save(tmp_path / "again.npz")
    resumed = ts.load(tmp_path / "again.npz")
    resumed.extend(np.c_[1.5 * np.sin(T / 3) + np.sin(T * T), np.cos(T / 2) + np.cos(T * T)][110:])
    assert resumed.params == pytest.approx(json.loads(path.with_suffix(".json").read_text()))


def test_an_old_iterated_filter_goes_on_moving_its_initial_value(tmp_path):
    path = HERE / "version_1" / "decay" / "IF2.npz"
    ts.load(path, model=Decay()).save(tmp_path / "again.npz")
    resumed = ts.load(tmp_path / "again.npz", model=Decay()).resume(3)
    assert resumed.params == pytest.approx(json.loads(path.with_suffix(".json").read_text()))


def test_an_old_run_with_one_generator_is_not_shared_out():
    with pytest.raises(ts.errors.CheckpointError, match="take turns with one generator"):
        ts.load(HERE / "version_1" / "PMMH.npz", n_jobs=2)


def test_our_source_inside_a_users_is_migrated_and_their_own_fields_are_not():
    ours = ["source.inner.belief.diffuse", "source.inner.solver", "source.inner.room.data"]
    theirs = ["source.room.data", "source.origin"]
    contents = {"run": {"state": dict.fromkeys(ours + theirs)}}
    migrate(1, ts.parts.StreamingEM, {}, contents)
    assert list(contents["run"]["state"]) == [*ours[:2], "source.inner.workspace.data", *theirs]


def test_a_subclass_gets_the_old_defaults_only_with_our_constructor():
    class Renamed(ts.estimators.IF1):
        pass

    class Narrowed(ts.estimators.IF1):
        def __init__(self, model):
            super().__init__(model, n_particles=5)

    class Child(Narrowed):
        pass

    arguments = {kind: {} for kind in (Renamed, Narrowed, Child)}
    for kind, stored in arguments.items():
        migrate(1, kind, stored, {})
    assert arguments[Renamed]["n_particles"] == 1000
    assert arguments[Narrowed] == arguments[Child] == {}


def test_every_class_has_a_file_of_the_current_version():
    assert {str(m) for m in METHODS} <= {p.stem for p in HERE.glob(f"version_{VERSION}/*.npz")}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for method in METHODS:
        file = HERE / f"version_{VERSION}" / f"{method}.npz"
        if not file.exists():
            file.parent.mkdir(exist_ok=True)
            built = method.build(model=ts.models.LinearGaussianAR1())
            (getattr(built, "fit", None) or built.run)(Y.iloc[:110])
            built.save(file)
            file.with_suffix(".json").write_text(json.dumps(figures(ts.load(file))) + "\n")
    for name, (built, n_rows) in kalman_states().items():
        file = HERE / f"version_{VERSION}" / "trend" / f"{name}.npz"
        if not file.exists():
            file.parent.mkdir(exist_ok=True)
            built.extend(Y.iloc[:n_rows])
            built.save(file)
