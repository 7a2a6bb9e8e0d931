"""The cholera and measles examples beside pypomp's own versions of them. Run by peers.py."""

import importlib
import json
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from peer_jobs import check_agreement, peer_job
from timing import Turns, in_new_process, print_table, timed

import thetastream as ts
from thetastream.data.interpolated import parts_of

EXAMPLES = Path(__file__).resolve().parents[1]
N_PARTICLES, PEERS_PASSES = 1000, 4
# For each function of the cholera model, a line's text before and after an edit.
EDITS = {
    "sample_transition": ("k = 3 * p.eps", "k = 3.01 * p.eps"),
    "log_observation": ("p.tau * deaths + 1e-18", "p.tau * deaths + 1e-17"),
}


class Case:
    """An example's model, estimates and data, and the same under pypomp's names."""

    def __init__(self, name, data, examples=EXAMPLES):
        sys.path.insert(0, str(examples))
        self.name, example = name, importlib.import_module(name)
        if name == "cholera":
            self.model, self.params, self.held = example.Cholera(), example.PUBLISHED, example.HELD
            self.y, self.inputs = example.load(data)
            self.columns = ["pop", "dpopdt", "trend", *(f"seas{j}" for j in range(1, 7))]
            self.shares = ["S_0", "I_0", "Y_0", "R1_0", "R2_0", "R3_0"]
        else:
            self.model, (self.params, self.y, self.inputs) = example.Measles(), example.load(data)
            self.held, self.columns = {"mu": self.params["mu"]}, ["pop", "birthrate"]
            self.shares = ["S_0", "E_0", "I_0", "R_0"]

    def filter(self, seed):
        options = {"n_particles": N_PARTICLES, "resample_threshold": 1, "moments": False}
        method = ts.filters.Bootstrap(
            self.model, self.params, seed=seed, backend="numba", **options
        )
        return method.run(self.y, **self.inputs).loglik

    def if2(self, seed, passes):
        """Make passes with the default step sizes, which are measured before passes 1, 4 and 12."""
        options = {"n_particles": N_PARTICLES, "resample_threshold": 1, "n_evaluations": 0}
        options |= {"fixed": self.held, "n_iterations": passes, "backend": "numba"}
        method = ts.estimators.IF2(self.model, self.params, seed=seed, **options)
        return method.fit(self.y, **self.inputs).n_iterations

    def peer(self, folder, task, passes=PEERS_PASSES):
        knots, table, _ = parts_of(self.inputs["covariates"])
        times = np.asarray(self.inputs["times"], float)
        return peer_job(
            folder,
            "pypomp",
            task,
            np.asarray(self.y, float),
            self._renamed(self.params),
            N_PARTICLES,
            case=self.name,
            times=times.tolist(),
            knots=knots.tolist(),
            covariates=dict(zip(self.columns, table.values.T.tolist())),
            t0=times[0] - self.model.lead_time,
            n_substeps=round(self.model.lead_time / self.model.euler_step),
            passes=passes,
            held=list(self._renamed(self.held)),
            initial_values=self.shares,
        )

    def _renamed(self, params):
        names = {
            "eps": "epsilon",
            "deltaI": "m",
            "clin": "c",
            "sd_beta": "sigma",
            "shares[2]": "Y_0",
        }
        names |= {"logbeta": [f"bs{j}" for j in range(1, 7)], "shares": self.shares}
        names |= {"logomega": [f"omegas{j}" for j in range(1, 7)]}
        return {
            name: float(element)
            for ours, value in params.items()
            for name, element in zip(np.ravel(names.get(ours, ours)).tolist(), np.ravel(value))
        }


def running(folder, data):
    rows = []
    for name, passes, rounds in (("cholera", 100, 11), ("measles", PEERS_PASSES, 5)):
        case = Case(name, data)
        with case.peer(folder, "filter") as theirs:
            turns = Turns({"ours": timed(case.filter), "theirs": theirs}, rounds)
        check_agreement(name, *turns.values.values())
        rows.append(_row(f"{name.title()}, filter", turns))
        ours = timed(lambda seed, case=case, passes=passes: case.if2(seed, passes))
        with case.peer(folder, "if2") as theirs:
            turns = Turns({"ours": ours, "theirs": theirs}, 3)
        rows.append(_row(f"{name.title()}, a pass of IF2", turns, passes, PEERS_PASSES))
    print_table([f"N = {N_PARTICLES:,}", "ours, s", "pypomp", "lead"], rows)


def _row(work, turns, ours=1, theirs=1):
    each = turns.seconds("ours") / ours, turns.seconds("theirs") / theirs
    return [work, *each, turns.ratio("theirs", "ours") * ours / theirs]


def compiling(folder, data):
    """Time the first result of a new process: with an empty cache, after each edit, and again."""
    case, rows = Case("cholera", data), []
    for task in ("filter", "if2"):
        rounds = []
        for _ in range(3):
            with case.peer(folder, task, 1) as theirs:
                rounds.append([theirs(0)[0], *_first_results(task, data)])
        peer, first, *later = np.transpose(rounds)
        seconds = np.median([peer, first, *later], axis=1)
        ratios = np.median([first / peer, *(edited / first for edited in later[:-1])], axis=1)
        rows.append([task, *seconds.tolist(), *ratios.tolist()])
    header = [
        "Cholera",
        "pypomp, s",
        "empty cache",
        *(f"{name} edited" for name in EDITS),
        "cached",
    ]
    print_table([*header, "empty / pypomp", *(f"{name} / empty" for name in EDITS)], rows)


def _first_results(task, data):
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(shutil.copy(EXAMPLES / "cholera.py", scratch))
        for before, after in [("", ""), *EDITS.values(), ("", "")]:
            text = source.read_text()
            if before not in text:
                raise SystemExit(f"cholera.py has no line with {before!r} to edit.")
            source.write_text(text.replace(before, after))
            arguments = task, scratch, os.path.abspath(data) if data else ""
            cache = str(Path(scratch, "cache"))
            yield in_new_process(__file__, *arguments, cache=cache, PYTHONDONTWRITEBYTECODE="1")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    task, examples, data = sys.argv[1:]
    case = Case("cholera", data or None, examples)
    print(json.dumps(timed(case.filter if task == "filter" else lambda s: case.if2(s, 1))(0)[0]))
