"""Figure 2 of Andrieu, Doucet and Tadić (2005): statistics summed along particle paths go wrong."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats
from study import Study

import thetastream as ts

KNOWN = {"sigma_x": 1.0, "sigma_y": 2.0}
TRUTH = {"phi": 0.5, **KNOWN}
PRIOR = {"phi": stats.uniform(-1, 2)}
N_PARTICLES = 100


class Unguided(ts.models.LinearGaussianAR1):
    """Without a look-ahead or a proposal, the filter is the paper's plain one."""

    log_lookahead = propose = propose_initial = None


MODEL = Unguided()


def exact_answers(y, ends):
    """Return the smoothed sum of squares, and phi's posterior mean and sd, at each of ``ends``."""
    smoothed = (ts.filters.Kalman(MODEL, TRUTH).smooth(y[:n]) for n in ends)
    squares = np.array([np.sum(s.mean**2 + s.var) for s in smoothed])
    grid = np.linspace(-1, 1, 2 * int(len(y) ** 0.5))[1:-1]  # finer than the last posterior sd
    kalmans = (ts.filters.Kalman(MODEL, {"phi": phi, **KNOWN}) for phi in grid)
    loglik = [np.cumsum(kalman.run(y).loglik_terms)[ends - 1] for kalman in kalmans]
    mass = special.softmax(loglik, axis=0)
    mean = grid @ mass
    return squares, mean, np.sqrt(grid**2 @ mass - mean**2)


def one_run(y, ends, seed):
    options = {"n_particles": N_PARTICLES, "seed": seed, "max_rows": None}
    plain = {"resampling": "multinomial", "resample_threshold": 1, **options}
    paths = ts.filters.Storvik(MODEL, {}, fixed=TRUTH, **plain).run(y)
    storvik = ts.filters.Storvik(MODEL, PRIOR, fixed=KNOWN, **plain).run(y)
    em = ts.estimators.SplitDataEM(MODEL, {"phi": 0.0}, fixed=KNOWN, e_step="smc", **options)
    series = (
        paths.statistics["x_squared"],
        storvik.trace["phi"],
        storvik.stderr_trace["phi"],
        storvik.diversity,
        em.fit(y).trace["phi"],
    )
    return np.array([values[ends - 1] for values in series])


def rms(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


def main():
    study = Study("path_degeneracy", "Path degeneracy")
    length, n_runs = study.size(quick=1000, full=100_000), study.size(quick=3, full=10)
    study.text(
        f"One AR(1) series of {length:,} observations with phi = 0.5, as in the paper, and "
        "sigma_x = 1 and sigma_y = 2, which it does not give. Only phi is unknown, with a uniform "
        f"prior. Each method runs {n_runs} times on that series with {N_PARTICLES} particles; the "
        "filters use multinomial resampling at every step. The path statistic is the sum of x² at "
        "the true parameters. Errors are root mean squares over the runs, from the Kalman "
        "smoother and from the exact posterior."
    )
    y = MODEL.simulate(TRUTH, length, seed=0).y
    ends = np.geomspace(100, length, 10 * round(np.log10(length / 100)) + 1).round().astype(int)
    squares, mean, sd = exact_answers(y, ends)
    runs = study.replicate(functools.partial(one_run, y, ends), n_runs).results
    paths, storvik, spread, diversity, em = np.swapaxes(runs, 0, 1)
    columns = {
        "observations": ends,
        "error of the path statistic": rms(paths - squares),
        "exact posterior sd": sd,
        "Storvik's error, in those sds": rms(storvik - mean) / sd,
        "Storvik's sd, in those sds": spread.mean(axis=0) / sd,
        "Storvik's diversity": np.median(diversity, axis=0),
        "split-data EM's error, in those sds": rms(em - mean) / sd,
    }
    study.table(list(columns), [list(row) for row in zip(*columns.values())][::10])

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), sharex=True, layout="constrained")
    axes[0].plot(ends, (paths - squares).T, color="C0", linewidth=0.8)
    axes[0].axhline(0.0, color="black")
    axes[0].set(title="Path sum of x², less the exact one", xscale="log")
    for ax, title, estimates in zip(axes[1:], ("Storvik", "SplitDataEM"), (storvik, em)):
        ax.fill_between(ends, mean - 2 * sd, mean + 2 * sd, color="0.8", label="exact mean ± 2 sd")
        ax.plot(ends, estimates.T, color="C0", linewidth=0.8)
        ax.set(title=f"phi by {title}", ylim=(0.2, 0.8))
        ax.legend()
    figure.supxlabel("observations", fontsize="medium")
    study.figure(figure, "Path statistics and the estimates of phi, one line for each run")


if __name__ == "__main__":
    main()
