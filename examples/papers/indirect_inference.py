"""Indirect inference removes the bias of a wrong initial law (Andrieu, Doucet and Tadić, III-C)."""

import functools

import matplotlib.pyplot as plt
from scipy import stats
from sine_model import SineAutoregression
from study import Study

import thetastream as ts

# For each model: the truth, the start, and the wrong law that blocks start from.
CASES = {
    "AR(1)": (ts.models.LinearGaussianAR1(), (0.7, 1, 1), (0.2, 0.5, 0.5), 0.0),
    "Volatility": (ts.models.StochasticVolatility(), (0.8, 0.316, 1), (0.5, 0.548, 1.414), 0.0),
    "Sine": (SineAutoregression(), (2, 0.7, 1), (1, 1, 0.7), stats.norm(0, 0.5)),
}


def fits(case, size, backend, seed):
    model, truth, start, law = CASES[case]
    y = model.simulate(dict(zip(model.parameters, truth)), size, seed=seed).y
    options = {"initial_law": law, "z": 0, "seed": seed, "backend": backend, "max_rows": 1000}
    return {
        cls.__name__: cls(model, dict(zip(model.parameters, start)), **options).fit(y)
        for cls in (ts.estimators.SplitDataEM, ts.estimators.IndirectInference)
    }


def main():
    study = Study("indirect_inference", "Indirect inference under a wrong initial law")
    size, n_runs = study.size(quick=2000, full=250_000), study.size(quick=2, full=10)
    study.text(
        f"{n_runs} series of {size:,} observations for each model, with default settings and "
        "`z=0`. Both estimators start every block from the same wrong law: a point mass at 0, or "
        "N(0, 0.5²) for the sine model `x' = a sin(x) + sigma_x e`, `y = x + sigma_y v`, whose "
        "invariant law has two modes and no closed form. Cells give the mean estimate, and the "
        "standard deviation between series."
    )
    figure, axes = plt.subplots(3, 3, figsize=(11, 7.5), sharex=True, layout="constrained")
    rows = []
    for line, (case, (model, truth, start, _)) in zip(axes, CASES.items()):
        task = functools.partial(fits, case, size, "numba" if study.full else "numpy")
        runs = study.replicate(task, n_runs)
        for ax, name, true, first in zip(line, model.parameters, truth, start):
            columns = [runs.estimates(method)[name] for method in runs.methods]
            cells = [f"{c.mean():.3f} ({c.std(ddof=1):.3f})" for c in columns]
            rows.append([case, name, true, first, *cells])
            for method, result in runs.results[0].items():
                ax.plot(result.steps, result.trace[name], label=method, linewidth=1)
            ax.axhline(true, color="black", linestyle=":")
            ax.set_title(f"{case}: {name}")
    study.table(["Model", "Parameter", "Truth", "Start", *runs.methods], rows)
    axes[0, 0].legend()
    figure.supxlabel("observations")
    study.figure(figure, "The estimates along the first series of each model")


if __name__ == "__main__":
    main()
