"""Time thetastream against itself: back ends, users' models, update, scaling, memory, the floor."""

import tracemalloc
import warnings
from itertools import pairwise

import numpy as np
from timing import PLAIN_EM, Turns, hardware, print_table, timed, use_one_core

import thetastream as ts
from thetastream.backend.selection import prepare
from thetastream.estimators import IF2, IOEM
from thetastream.filters import Bootstrap
from thetastream.numerics.seeding import generator

AR1 = {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5}
VOLATILITY = {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
GOMPERTZ = {"K": 2.0, "a": 0.8, "sigma_x": 0.5, "sigma_y": 0.25}
LINEAR, BUILT_IN = ts.models.LinearGaussianAR1(), ts.models.StochasticVolatility()


class OwnVolatility(ts.Model):
    """The volatility model as a user would write it."""

    parameters = {"phi": ts.Interval(-1, 1), "sigma": ts.Positive(), "beta": ts.Positive()}

    @staticmethod
    def sample_initial(n, p, step, rng):
        return p.sigma / np.sqrt(1 - p.phi**2) * rng.standard_normal(n)

    @staticmethod
    def sample_transition(x, p, step, rng):
        return p.phi * x + p.sigma * rng.standard_normal(x.shape)

    @staticmethod
    def log_observation(y, x, p, step):
        return -0.5 * (x + y**2 / p.beta**2 * np.exp(-x) + np.log(2 * np.pi * p.beta**2))


class WithDensities(OwnVolatility):
    """The same through `ts.densities`, which adds a logarithm and a division for each particle."""

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.normal(y, 0.0, p.beta * np.exp(x / 2))


def per_step(kind, model, params, y, n=100, singly=False, backend="numba", **options):
    """Return a job that gives the seconds that one observation takes."""
    options |= PLAIN_EM if kind is IOEM else {}

    def run(seed):
        stream = kind(model, params, n_particles=n, seed=seed, backend=backend, **options)
        if singly:
            for value in y:
                stream.update(value)
        else:
            stream.extend(y)

    return per(len(y), run)


def per(count, function):
    return lambda seed: (timed(function)(seed)[0] / count, None)


def peak_memory(y):
    tracemalloc.start()
    IOEM(LINEAR, AR1, n_particles=100, seed=0, backend="numba", **PLAIN_EM).fit(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ratios():
    long = LINEAR.simulate(AR1, 1_000_000, seed=1, backend="numba").y
    y, returns = long[:50_000], BUILT_IN.simulate(VOLATILITY, 50_000, seed=1).y
    jobs = {
        (kind, singly): per_step(kind, LINEAR, AR1, y, singly=singly)
        for kind in (IOEM, Bootstrap)
        for singly in (False, True)
    }
    turns = Turns({**jobs, "numpy": per_step(IOEM, LINEAR, AR1, y[:1000], backend="numpy")}, 15)
    whole = IOEM, False
    yield ["IOEM on NumPy / compiled, N = 100", turns.ratio("numpy", whole)]
    yield ["IOEM / bootstrap filter, N = 100", turns.ratio(whole, (Bootstrap, False))]
    for kind in (IOEM, Bootstrap):
        single = turns.ratio((kind, True), (kind, False))
        yield [f"`update` / `extend`, {kind.__name__}, N = 100", single]

    models = dict(enumerate((BUILT_IN, OwnVolatility(), WithDensities())))
    sizes = [
        Turns(
            {
                key: per_step(Bootstrap, model, VOLATILITY, returns[: 3_000_000 // n], n)
                for key, model in models.items()
            }
        )
        for n in (100, 1000, 10_000)
    ]
    own, general = (max(turns.ratio(key, 0) for turns in sizes) for key in (1, 2))
    yield ["A user's model / the built-in one, worst of N = 100 to 10,000", own]
    yield ["The same, written with `ts.densities.normal`", general]

    for kind in (IOEM, Bootstrap):
        counts = (100, 1000, 10_000, 100_000)
        jobs = {n: per_step(kind, LINEAR, AR1, y[: max(300, 5_000_000 // n)], n) for n in counts}
        turns = Turns(jobs, 7)
        for fewer, more in pairwise(counts):
            name = f"{more:,} / {fewer:,} particles, {kind.__name__}"
            yield [name, turns.ratio(more, fewer)]
    turns = Turns({n: per_step(IOEM, LINEAR, AR1, long[:n]) for n in (10**5, 10**6)}, 5)
    yield ["Ten times the observations, IOEM, time", 10 * turns.ratio(10**6, 10**5)]
    growth = peak_memory(long) / peak_memory(long[: 10**5])
    yield ["Ten times the observations, IOEM, peak memory", growth]


def floor_kernel(rng, n, steps, draws, exponentials):
    x, total = rng.standard_normal(n), 0.0
    for _ in range(steps):
        for _ in range(draws):
            x = rng.standard_normal(n)
        for _ in range(exponentials):
            total += np.exp(x)[0]
    return total + x[0]


def library_exp(x, steps):
    """Time an exponential that Numba leaves to the C library, one call for each element."""
    total = 0.0
    for _ in range(steps):
        total += np.exp2(x)[0]
    return total


def floors():
    n, steps = 1000, 2000
    kernel = prepare(floor_kernel, (generator(0), 1, 1, 1, 1), "numba", label="the floor")

    def floor(*work):
        return per(steps, lambda seed: kernel(generator(seed), n, steps, *work))

    x = generator(0).standard_normal(n)
    scalar = prepare(library_exp, (x, 1), "numba", label="a scalar loop")
    turns = Turns({0: floor(1, 0), 1: floor(0, 1), 2: per(steps, lambda _: scalar(x, steps))})
    draw, exponential, unvectorised = (turns.seconds(key) / n * 1e9 for key in range(3))
    print(f"One normal draw: {draw:.2f} ns. One exponential: {exponential:.2f} ns, against")
    print(f"{unvectorised:.2f} ns for a call to the C library.\n")

    returns = BUILT_IN.simulate(VOLATILITY, 5 * steps, seed=1).y
    y = LINEAR.simulate(AR1, 5 * steps, seed=1).y
    gompertz = ts.models.Gompertz()
    counts = gompertz.simulate(GOMPERTZ, 250, seed=1).y
    options = {"n_iterations": 8, "n_evaluations": 0, "guided": False, "backend": "numba"}
    iterated = per(8 * 250, lambda s: IF2(gompertz, GOMPERTZ, seed=s, **options).fit(counts))
    every_step = per_step(Bootstrap, BUILT_IN, VOLATILITY, returns, n, resample_threshold=1)
    for name, job, work in [
        ("Bootstrap, volatility, resampling at every step", every_step, (1, 2)),
        ("Bootstrap, AR(1)", per_step(Bootstrap, LINEAR, AR1, y, n), (1, 1)),
        ("IOEM, AR(1)", per_step(IOEM, LINEAR, AR1, y, n), (1, 1)),
        ("IF2, Gompertz", iterated, (5, 7)),
    ]:
        turns = Turns({"floor": floor(*work), "kernel": job}, 11)
        costs = [turns.seconds(key) / n * 1e9 for key in ("floor", "kernel")]
        yield [name, "{} and {}".format(*work), *costs, turns.ratio("kernel", "floor")]


def main():
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    print(hardware(), end="\n\n")
    print_table(["Ratio", "measured"], list(ratios()))
    header = ["Kernel, N = 1,000", "draws and exponentials", "floor, ns", "kernel, ns", "ratio"]
    print_table(header, list(floors()))


if __name__ == "__main__":
    main()
