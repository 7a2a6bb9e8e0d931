"""Loading notices an edit to whatever the run uses of a model, and lets harmless edits pass."""

import datetime
import functools
import sys
import traceback
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
from dense import AR1
from every_method import METHODS, SHELLS, assert_same, run, series

import thetastream as ts
from thetastream.errors import CheckpointError
from thetastream.models.identity import description, fingerprint
from thetastream.models.identity.usage import defined
from thetastream.streaming.checkpoint import archive
from thetastream.streaming.reader import read

pytestmark = pytest.mark.filterwarnings("ignore::thetastream.errors.ThetastreamWarning")
Y = series()

SOURCE = """
import numpy as np
import thetastream as ts
from scipy.interpolate import interp1d

ONSET, SETTINGS = 640, {"jump": 3.5, "title": "first"}
HOLIDAYS = np.zeros(1000)
HOLIDAYS[803] = 1.0
TREND = interp1d([0.0, 900.0, 910.0, 920.0, 1e7], [0.0, 0.0, 0.25, 0.0, 0.0])

def season(step):
    return 0.5 * np.sin(0.2 * step.time)

class Own(ts.Model):
    parameters = {"phi": ts.Interval(-1, 1), "sigma": ts.Positive()}
    uneven_times = True

    @staticmethod
    def sample_initial(n, p, step, rng):
        return p.sigma * rng.standard_normal(n) + rng.poisson(1e-3, n) * rng.random(n) / np.e

    @staticmethod
    def sample_transition(x, p, step, rng):
        mean = p.phi**step.dt * x + season(step) + 0.3 * step.u[0]
        return mean + p.sigma * np.sqrt(step.dt) * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        level = x + 0.7 * HOLIDAYS[step.t % 1000] + TREND(step.time)
        if ONSET <= step.t < ONSET + 5:
            level = SETTINGS["jump"] - level
        return ts.densities.normal(y, np.where(x > 40.0, 41.0, level), 1.5)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return rng.normal(x, 1.5)
"""


def own(*edits, source=SOURCE):
    """Return the model after replacing each old piece of its source by a new one."""
    for old, new in zip(edits[::2], edits[1::2]):
        assert old in source
        source = source.replace(old, new)
    scope = {"__name__": "study"}
    exec(source, scope)
    return scope["Own"]()


def started(model, kind=ts.filters.Bootstrap):
    stream = kind(model, {"phi": 0.5, "sigma": 1.0}, n_particles=20, seed=0, backend="numpy")
    stream.extend(Y[:6], times=np.arange(6.0), covariates=np.zeros(6))
    return stream


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "run.npz"
    started(own()).save(path)
    return path


EDITS = {
    "a helper's term in time": ("0.5 * np.sin", "0.5001 * np.sin"),
    "a term in dt": ("np.sqrt(step.dt)", "step.dt"),
    "a covariate that has been zero": ("0.3 * step.u", "0.4 * step.u"),
    "a new term in t": ("return mean +", "return 1e-6 * step.t + mean +"),
    "a new branch of one step": ("return mean +", "return (step.t == 7777) + mean +"),
    "a new branch far out in x": ("return mean +", "return np.minimum(mean, 1e4) +"),
    "a new branch in y": ("        level = x +", "        y = min(y, 500.0)\n        level = x +"),
    "a branch far out in x": ("41.0", "42.0"),
    "the order in a late branch": ('SETTINGS["jump"] - level', 'level - SETTINGS["jump"]'),
    "the end of a late branch": ("< ONSET + 5", "<= ONSET + 5"),
    "a global": ("= 640", "= 641"),
    "a setting": ("3.5", "3.6"),
    "a table": ("[803]", "[804]"),
    "a table's coefficient": ("0.7 * HOL", "0.8 * HOL"),
    "an interpolator": ("0.25", "0.26"),
    "a rare count's rate": ("1e-3", "2e-3"),
    "euler_step": ("uneven_times = True", "euler_step = 5.0"),
    "accumulators": ("uneven_times = True", "uneven_times, accumulators = True, (0,)"),
    "lead_time": ("uneven_times = True", "uneven_times, lead_time = True, 2.0"),
    "uneven_times": ("uneven_times = True", "pass"),
    "a function that is gone": ("def sample_initial", "def first"),
}
HARMLESS = {
    "nothing": (),
    "comments": (
        "        level = x",
        '        """Weigh."""\n\n        # The mean.\n        level = x',
    ),
    "names": ("level", "centre", "season", "cycle", "ONSET", "START"),
    "a new variable": (
        "return ts.dens",
        "sd = 1.5\n        return ts.dens",
        "level), 1.5",
        "level), sd",
    ),
    "the order of a product": ("0.7 * HOLIDAYS[step.t % 1000]", "HOLIDAYS[step.t % 1000] * 0.7"),
    "algebra": ("np.sqrt(step.dt)", "step.dt**0.5", "0.2 * step.time", "step.time / 5"),
    "another way to draw": ("p.sigma * rng.standard_normal(n)", "rng.normal(0, p.sigma, size=n)"),
    "a setting that is not read": ('"first"', '"second"'),
    "a function that is not used": ("rng.normal(x, 1.5)", "1 / 0"),
    "a capability that is not used": ("True\n", "True\n    log_lookahead = staticmethod(max)\n"),
}


@pytest.fixture(params=["here", "elsewhere"])
def anywhere(request, monkeypatch):
    if request.param == "elsewhere":
        monkeypatch.setattr(np, "__version__", "99.0.0")
        monkeypatch.setattr(description, "_PYTHON", "3.99")
        monkeypatch.setattr(
            np.random, "default_rng", lambda seed: np.random.Generator(np.random.Philox(seed))
        )


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_noticed(saved, edit, anywhere):
    with pytest.raises(CheckpointError, match=r"another model.*strict=False"):
        ts.load(saved, own(*EDITS[edit]))


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_edit_loads(saved, edit, anywhere):
    assert ts.load(saved, own(*HARMLESS[edit])).n_observations == 6


def test_a_captured_value_may_be_rounded_otherwise(saved):
    assert ts.load(saved, own("3.5", "3.5 + 1e-15", "= 1.0", "= 1.0 - 1e-16")).n_observations == 6


class Spied(ts.models.LinearGaussianAR1):
    """AR(1) with functions of its own, of which one may be edited."""

    def __init__(self, edited=None, without=()):
        super().__init__()
        self.initial_moments = lambda p, step: (0.0, p.sigma_x**2 / (1 - p.phi**2))
        self.transition_moments = lambda x, p, step: (p.phi * x, p.sigma_x**2)
        self.observation_moments = lambda x, p, step: (x, p.sigma_y**2)
        self.transform_observation = lambda y: (y, 0.0)
        for name in defined(self):
            scale = 1.001 if name == edited else 1.0
            setattr(self, name, None if name in without else wrapped(getattr(self, name), scale))


def wrapped(function, scale):
    def times(value):
        if isinstance(value, dict):
            return {name: scale * part for name, part in value.items()}
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(times, value))
        return None if value is None else scale * value

    def spied(*arguments):
        return times(function(*arguments))

    return spied


def called_during(work, model):
    """Return the names of the model's functions that are called, as the profiler sees them."""
    names = {id(fingerprint.captured(getattr(model, n))["times"]): n for n in defined(model)}
    called = set()

    def note(frame, event, argument):
        if frame.f_code.co_name != "spied":
            return
        # A call that only finds the state's shape brings none of its numbers into the run.
        if all(outer.f_code.co_name != "state_shape" for outer, _ in traceback.walk_stack(frame)):
            called.add(names.get(id(frame.f_locals["times"])))

    before = sys.getprofile()
    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(before)
    return called


def in_tier(method):
    name = str(method)
    is_slow = name in (*SHELLS, "Auxiliary", "Grid", "Storvik", "UnscentedKalman", "SplitDataEM")
    mark = pytest.mark.slow if is_slow else pytest.mark.study
    return pytest.param(method, id=name, marks=() if name == "Bootstrap" else mark)


@pytest.mark.parametrize("method", [in_tier(method) for method in METHODS])
def test_every_method_notices_the_functions_that_it_calls_and_no_others(method, path):
    model = Spied()
    built, early = (
        method.build(model=model),
        called_during(lambda: method.build(model=model), model),
    )
    if method.streams:
        early |= called_during(lambda: built.extend(Y[:12]), model)
        built.save(path)
        late = called_during(lambda: built.extend(np.append(Y[12:62], np.nan)), model)
    else:
        early |= called_during(lambda: built.fit(np.append(Y[:10], np.nan)), model)
        built.save(path)
        late = called_during(lambda: built.resume(1), model)
    refused = set()
    for name in defined(model):
        try:
            ts.load(path, Spied(name))
        except CheckpointError as error:
            assert name in str(error)  # noqa: PT017
            refused.add(name)
    assert refused
    assert late <= refused <= early | late


def test_the_kalman_filter_notices_its_matrices_and_not_the_samplers(path):
    kalman = ts.filters.Kalman(Spied(), AR1)
    kalman.extend(Y[:5])
    kalman.save(path)
    assert ts.load(path, Spied("sample_initial")).n_observations == 5
    with pytest.raises(CheckpointError, match="its matrices gave other numbers"):
        ts.load(path, Spied("matrices"))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ts.filters.Auxiliary, "propose"),
        (ts.estimators.OnlineEM, "maximize"),
        (ts.filters.Kalman, "transform_observation"),
        (ts.estimators.OnlineMLE, "matrices"),
    ],
)
def test_a_capability_that_changes_the_run_may_neither_come_nor_go(path, kind, name):
    models = Spied(), Spied(without=[name])
    for first, second in (models, models[::-1]):
        stream = kind(
            first, AR1, backend="numpy", **{"pilot_size": 20} if name == "matrices" else {}
        )
        stream.extend(Y[:20])
        stream.save(path)
        with pytest.raises(CheckpointError, match=f"another model.*{name}"):
            ts.load(path, second)


def test_a_run_that_waits_to_guess_its_start_knows_what_it_will_use(path):
    estimator = ts.estimators.OnlineEM(Spied(), n_particles=10, seed=0)
    estimator.extend(Y[:30])
    estimator.save(path)
    assert ts.load(path, Spied("sample_observation")).n_observations == 30
    for name in ("guess", "transition_statistics"):
        with pytest.raises(CheckpointError, match=f"its {name} gave other"):
            ts.load(path, Spied(name))


def test_a_model_that_is_edited_between_two_saves_is_recorded_anew(path):
    model = own()
    stream = started(model)
    stream.save(path)
    model.log_observation.__globals__["SETTINGS"]["jump"] = 3.6
    stream.save(path)
    assert ts.load(path, own("3.5", "3.6")).n_observations == 6
    with pytest.raises(CheckpointError, match="its log_observation"):
        ts.load(path, own())


def test_an_unchanged_model_is_called_for_the_first_save_only(path):
    model = Spied()
    estimator = ts.estimators.IOEM(model, AR1, n_particles=10, seed=0)
    estimator.extend(Y[:5])
    assert "maximize" in called_during(lambda: estimator.save(path), model)
    estimator.extend(Y[5:9])
    assert not called_during(lambda: estimator.save(path), model)


AWKWARD = {
    "its own generator": ("rng.standard_normal(x.shape)", "RNG.standard_normal(x.shape)"),
    "NumPy's generator": ("rng.standard_normal(x.shape)", "np.random.standard_normal(x.shape)"),
    "SciPy's generator": ("rng.standard_normal(x.shape)", "stats.norm.rvs(size=x.shape)"),
    "a counter": ("        mean =", "        CALLS[0] += 1\n        mean = CALLS[0] +"),
    "a list": ("        mean =", "        CALLS.append(1)\n        mean = len(CALLS) +"),
    "a tally among its settings": (
        "        mean =",
        '        SETTINGS["title"] += "."\n        mean =',
    ),
    "room to work in": ("np.sqrt(step.dt)", "np.sqrt(step.dt + 0 * x, out=ROOM[: len(x)])"),
    "an error": ("        mean =", "        assert step.u[0] == 0\n        mean ="),
    "a warning": ("        mean =", "        step.t < 12 or warnings.warn('late')\n        mean ="),
    "a loop": ("        mean =", "        while rng.random() < step.u[0]: pass\n        mean ="),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_saving_does_not_disturb_an_awkward_model(path, kind):
    source = SOURCE + "import warnings\nfrom scipy import stats\n"
    source += "RNG, CALLS, ROOM = np.random.default_rng(1), [0], np.zeros(20)"
    results = []
    for saves in (False, True):
        np.random.seed(0)  # noqa: NPY002
        stream = started(own(*AWKWARD[kind], source=source))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if saves:
                stream.save(path)
        assert not caught
        stream.extend(Y[6:9], times=np.arange(6.0, 9.0), covariates=np.zeros(3))
        results.append(stream.result())
    assert_same(*results)
    assert ts.load(path, own(*AWKWARD[kind], source=source)).n_observations == 6
    with pytest.raises(CheckpointError, match="its sample_transition"):
        ts.load(path, own(*AWKWARD[kind], "p.phi**step.dt", "step.dt**p.phi", source=source))


def test_attributes_of_the_model_are_followed(path):
    class Shifted(ts.models.LinearGaussianAR1):
        def __init__(self, onset):
            super().__init__()
            self.onset = onset

        def shift(self, t):
            return float(t % 10_000 == self.onset + 1000)

        def log_observation(self, y, x, p, step):
            return super().log_observation(y, x + self.shift(step.t), p, step)

    stream = ts.filters.Bootstrap(Shifted(500), AR1, n_particles=10, seed=0)
    stream.extend(Y[:3])
    stream.save(path)
    assert ts.load(path, Shifted(500)).n_observations == 3
    with pytest.raises(CheckpointError, match="its log_observation was edited"):
        ts.load(path, Shifted(600))


@pytest.mark.parametrize("kind", ["text", "mapping", "namespace", "partial", "dates"])
def test_only_the_options_that_a_function_reads_count(path, kind):
    def model(name):
        options, dates = {name: 2.0}, [datetime.date(2020, 12, 25)] * (name == "late")
        space = types.SimpleNamespace(**{"late": 0.0, **options})
        size = {
            "text": lambda: 2.0 * (name == "late"),
            "mapping": lambda: options.get("late", 0.0),
            "namespace": lambda: space.late,
            "partial": functools.partial(lambda size: size, size=space.late),
            "dates": lambda: len(dates),
        }[kind]
        built = own()
        built.log_observation = lambda y, x, p, step: (
            size() * (step.t == 70_000 * 70) - (y - x) ** 2
        )
        return built

    started(model("first")).save(path)
    assert ts.load(path, model("second")).n_observations == 6
    with pytest.raises(CheckpointError, match="its log_observation was edited"):
        ts.load(path, model("late"))


def test_the_matrices_behind_a_particle_filter_are_compared(path):
    def model(variance):
        def matrices(p):
            return ts.models.Matrices(p.phi, variance, 1.0, 1.0)

        return ts.models.LinearGaussian(matrices, {"phi": ts.Interval(-1, 1)})

    stream = ts.filters.Bootstrap(model(1.0), {"phi": 0.5}, n_particles=10, seed=0)
    stream.extend(Y[:3])
    stream.save(path)
    assert ts.load(path, model(1.0)).n_observations == 3
    with pytest.raises(CheckpointError, match="its matrices gave other"):
        ts.load(path, model(1.1))


def test_an_offset_that_moves_to_the_other_equation_is_noticed(path):
    def model(**offset):
        def matrices(p):
            return ts.models.Matrices(p.phi, 1.0, 1.0, 1.0, **offset)

        return ts.models.LinearGaussian(matrices, {"phi": ts.Interval(-1, 1)})

    ts.filters.Kalman(model(transition_offset=2.0), {"phi": 0.5}).autosave(path, every=1).update(
        np.nan
    )
    with pytest.raises(CheckpointError, match="its matrices gave other"):
        ts.load(path, model(observation_offset=2.0))


def test_a_built_in_model_that_was_assigned_to_is_the_users_own(path):
    model = ts.models.LinearGaussianAR1()
    model.propose = None
    stream = ts.filters.Auxiliary(model, AR1, n_particles=10, seed=0)
    stream.extend(Y[:3])
    stream.save(path)
    with pytest.raises(CheckpointError, match="Pass it again"):
        ts.load(path)
    assert_same(run(ts.load(path, model), Y[:9]), run(stream, Y[:9]))
    ts.filters.Auxiliary(ts.models.LinearGaussianAR1(), AR1).autosave(path, every=1).update(0.0)
    with pytest.raises(CheckpointError, match="its propose is missing"):
        ts.load(path, model)


def test_a_correction_to_a_built_in_model_does_not_lock_its_files(tmp_path, monkeypatch):
    class Inherits(ts.models.LinearGaussianAR1):
        pass

    kinds = (ts.models.LinearGaussianAR1, Inherits)
    for kind in kinds:
        stream = ts.filters.Bootstrap(kind(), AR1, n_particles=10, seed=0)
        stream.extend(Y[:3])
        stream.save(tmp_path / kind.__name__)
    monkeypatch.setattr(ts.densities, "normal", lambda y, mean, sd: -np.abs(y - mean))
    monkeypatch.setattr(fingerprint, "_file_digest", len)
    for kind in kinds:
        assert ts.load(tmp_path / kind.__name__, kind()).n_observations == 3


def test_every_function_of_a_built_in_model_can_be_tried():
    for kind in (
        ts.models.StochasticVolatility,
        ts.models.Gompertz,
        ts.models.Ricker,
        ts.models.ParallelAR1,
        ts.models.LocalLevel,
    ):
        model = kind()
        y = np.abs(np.round(Y[:20])) + 1.0
        data = read(model, y.reshape(-1, 2) if kind is ts.models.ParallelAR1 else y)
        record = description.Recorder()(model, defined(model), data, {})["functions"]
        untried = {name for name in record if not record[name]["outcome"]["values"].size}
        assert untried <= {"initial_statistics"}  # a known first state has none


OLD = Path(__file__).parent / "own_models"
OLD_MODELS = {
    "plain": (),
    "substeps": (
        "uneven_times = True",
        "euler_step, lead_time, accumulators = 0.333333, 1.0, (0,)",
    ),
}


@pytest.mark.parametrize("name", OLD_MODELS)
def test_a_version_1_file_keeps_the_check_that_it_was_saved_with(name, monkeypatch):
    """The files hold ``started(own(...))``, as the release that wrote version 1 saved it."""
    path = OLD / f"{name}.npz"
    assert ts.load(path, own(*OLD_MODELS[name])).n_observations == 6
    monkeypatch.setattr(np, "__version__", archive.read(path)[0]["model"]["mapping"]["numpy"])
    with pytest.raises(CheckpointError, match="its log_observation gave other numbers"):
        ts.load(path, own(*OLD_MODELS[name], "level), 1.5", "level), 1.6"))
