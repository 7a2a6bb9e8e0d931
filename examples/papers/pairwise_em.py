"""The AR(1) studies of Frigo and Andrieu (sections 5 and 5.1)."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize
from study import Study

import thetastream as ts
from thetastream.estimators import PairwiseEM, SplitDataEM

MODEL = ts.models.LinearGaussianAR1()
TRUTH = {"phi": 0.7, "sigma_x": 1.0, "sigma_y": 1.0}
START = {"phi": 0.2, "sigma_x": 0.5, "sigma_y": 0.5}
LAWS = {
    "invariant law": {},
    "mass at 6, z = 0": {"initial_law": 6.0, "z": 0},
    "mass at 6, z = 10": {"initial_law": 6.0, "z": 10},
    "mass at 6, z = 100": {"initial_law": 6.0, "z": 100},
}


def paper_schedule(k):
    return k**-0.5 if k <= 2000 else (k - 2000) ** -0.8


def direct_maximiser(y, initial_law=None, z=0):
    """Maximise the pairwise likelihood, which here depends on a few sums for each lag."""
    pairs = [np.array([np.ones(len(y) - j), y[:-j], y[j:]]) for j in range(1, 5)]
    sums = [rows @ rows.T for rows in pairs]

    def cost(theta):
        phi, sigma_x, sigma_y = theta
        left = 0.0 if initial_law is None else phi**z  # the share of the point mass that is left
        mean, total, limit = left * (initial_law or 0.0), 0.0, sigma_x**2 / (1 - phi**2)
        for j, moments in enumerate(sums, 1):
            first, last = limit * (1 - left**2), limit * (1 - (left * phi**j) ** 2)
            cov = np.array([[first, phi**j * first], [phi**j * first, last]]) + sigma_y**2 * np.eye(
                2
            )
            centre = np.array([[-mean, 1, 0], [-mean * phi**j, 0, 1]])
            total += moments[0, 0] * np.log((2 * np.pi) ** 2 * np.linalg.det(cov))
            total += np.trace(np.linalg.solve(cov, centre @ moments @ centre.T))
        return total / 2

    bounds = [(-0.999, 0.999), (1e-3, None), (1e-3, None)]
    best = optimize.minimize(cost, list(TRUTH.values()), method="Nelder-Mead", bounds=bounds)
    params = dict(zip(TRUTH, best.x))
    library = ts.estimators.pairwise_loglik(
        MODEL, params, y, initial_law=initial_law, z=z, backend="numba"
    )
    np.testing.assert_allclose(library, -best.fun)
    return params


def paper_fits(size, seed):
    y, found = MODEL.simulate(TRUTH, size, seed=seed).y, {}
    for label, law in LAWS.items():
        options = {"schedule": paper_schedule, "average_from": 2000, "max_rows": 1000}
        found[f"{label}: online EM"] = PairwiseEM(MODEL, START, **options, **law).fit(y)
        found[f"{label}: maximiser"] = direct_maximiser(y, **law)
    found["invariant law: default schedule"] = PairwiseEM(MODEL, START, backend="numba").fit(y)
    return found


def default_fits(size, seed):
    y = MODEL.simulate(TRUTH, size, seed=seed).y
    return {cls.__name__: cls(MODEL, START).fit(y) for cls in (SplitDataEM, PairwiseEM)}


def report(study, runs):
    rows = []
    for label in sorted(runs.methods, key=lambda name: not name.startswith("invariant")):
        estimates = runs.estimates(label)
        worst = max(np.abs(estimates[name] - true).max() for name, true in TRUTH.items())
        means = [estimates[name].mean() for name in TRUTH]
        rows.append([label, *means, *runs.rmse(label).values(), worst])
    names = [f"{kind} {name}" for kind in ("mean", "RMSE") for name in TRUTH]
    study.table(["Setting", *names, "Largest error"], rows)


def main():
    study = Study("pairwise_em", "Pairwise EM on AR(1)")
    size, n_runs = study.size(quick=3000, full=10_000), study.size(quick=1, full=10)
    runs = study.replicate(functools.partial(paper_fits, size), n_runs, truth=TRUTH)
    study.text(
        f"## The paper's setting\n\n{n_runs} series of {size:,} observations with (phi, sigma_x, "
        "sigma_y) = (0.7, 1, 1), and `max_lag=4`. Online EM starts at (0.2, 0.5, 0.5), takes the "
        "paper's steps, and is averaged from observation 2,000. The direct maximiser of the same "
        "pairwise likelihood separates the bias of an initial law from slow convergence."
    )
    report(study, runs)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (name, true) in zip(axes, TRUTH.items()):
        for label in LAWS:
            result = runs.results[0][f"{label}: online EM"]
            (line,) = ax.plot(result.steps, result.trace[name], label=label, linewidth=1)
            ax.plot(1.04 * size, runs.results[0][f"{label}: maximiser"][name], "<", c=line.get_c())
        ax.axhline(true, color="black", linestyle=":")
        ax.set(title=name, xlabel="observations")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    study.figure(figure, "Online EM along the first series")
    study.text("Triangles mark the direct maximisers. That for z = 100 covers the invariant law's.")

    size = study.size(quick=20_000, full=250_000)
    study.text(f"## Default settings\n\n{n_runs} series of {size:,} observations, from that start.")
    report(
        study, study.replicate(functools.partial(default_fits, size), n_runs, truth=TRUTH, seed=1)
    )


if __name__ == "__main__":
    main()
