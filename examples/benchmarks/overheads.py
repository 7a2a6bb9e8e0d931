"""Time thetastream against itself: back ends, users' models, update, scaling, memory, the floor."""

import tracemalloc
import warnings

import numpy as np
from timing import best, hardware, print_table, use_one_core

import thetastream as ts
from thetastream.backend.selection import prepare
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
    """Return the seconds that one observation takes."""

    def run(seed):
        stream = kind(model, params, n_particles=n, seed=seed, backend=backend, **options)
        if singly:
            for value in y:
                stream.update(value)
        else:
            stream.extend(y)

    return best(run)[0] / len(y)


def peak_memory(y):
    tracemalloc.start()
    ts.estimators.IOEM(LINEAR, AR1, n_particles=100, seed=0, backend="numba").fit(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ratios():
    ioem, bootstrap = ts.estimators.IOEM, ts.filters.Bootstrap
    long = LINEAR.simulate(AR1, 1_000_000, seed=1, backend="numba").y
    y, returns = long[:100_000], BUILT_IN.simulate(VOLATILITY, 50_000, seed=1).y
    estimating, filtering = (per_step(kind, LINEAR, AR1, y) for kind in (ioem, bootstrap))
    slow = per_step(ioem, LINEAR, AR1, y[:3000], backend="numpy")
    yield ["IOEM on NumPy / compiled, N = 100", slow / estimating, "at least 8"]
    yield ["IOEM / bootstrap filter, N = 100", estimating / filtering, "at most 2"]
    models = BUILT_IN, OwnVolatility(), WithDensities()
    times = np.array(
        [
            [
                per_step(bootstrap, model, VOLATILITY, returns[: 5_000_000 // n], n)
                for model in models
            ]
            for n in (100, 1000, 10_000)
        ]
    )
    own, general = (times[:, 1:] / times[:, :1]).max(axis=0)
    yield ["A user's model / the built-in one, worst of N = 100 to 10,000", own, "at most 1.3"]
    yield ["The same, written with `ts.densities.normal`", general, "at most 1.3"]
    for kind, whole in ((ioem, estimating), (bootstrap, filtering)):
        single = per_step(kind, LINEAR, AR1, y, singly=True)
        yield [f"`update` / `extend`, {kind.__name__}, N = 100", single / whole, "at most 4"]
    for kind in (ioem, bootstrap):
        times = [
            per_step(kind, LINEAR, AR1, y[: max(500, 10**7 // n)], n)
            for n in (100, 1000, 10**4, 10**5)
        ]
        worst = max(np.divide(times[1:], times[:-1]))
        yield [
            f"Ten times the particles, {kind.__name__}, worst up to 100,000",
            worst,
            "at most 12",
        ]
    longer = 10 * per_step(ioem, LINEAR, AR1, long) / estimating
    yield ["Ten times the observations, IOEM, time", longer, "at most 12"]
    yield ["Ten times the observations, IOEM, peak memory", peak_memory(long) / peak_memory(y), "1"]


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
        total += np.expm1(x)[0]
    return total


def floors():
    n, steps = 1000, 2000
    kernel = prepare(floor_kernel, (generator(0), 1, 1, 1, 1), "numba", label="the floor")

    def floor(draws, exponentials):
        seconds, _ = best(lambda seed: kernel(generator(seed), n, steps, draws, exponentials))
        return seconds / (n * steps) * 1e9

    x = generator(0).standard_normal(n)
    scalar = prepare(library_exp, (x, 1), "numba", label="a scalar loop")
    unvectorised = best(lambda _: scalar(x, steps))[0] / (n * steps) * 1e9
    print(f"One normal draw: {floor(1, 0):.2f} ns. One exponential: {floor(0, 1):.2f} ns, against")
    print(f"{unvectorised:.2f} ns for a call to the C library.\n")

    returns, y = (
        BUILT_IN.simulate(VOLATILITY, steps, seed=1).y,
        LINEAR.simulate(AR1, steps, seed=1).y,
    )
    gompertz = ts.models.Gompertz()
    counts = gompertz.simulate(GOMPERTZ, 250, seed=1).y
    options = {"n_iterations": 8, "n_evaluations": 0, "guided": False, "backend": "numba"}
    iterated, _ = best(
        lambda s: ts.estimators.IF2(gompertz, GOMPERTZ, seed=s, **options).fit(counts)
    )
    every_step = per_step(
        ts.filters.Bootstrap, BUILT_IN, VOLATILITY, returns, n, resample_threshold=1
    )
    for name, seconds, work in [
        ("Bootstrap, volatility, resampling at every step", every_step, (1, 2)),
        ("Bootstrap, AR(1)", per_step(ts.filters.Bootstrap, LINEAR, AR1, y, n), (1, 1)),
        ("IOEM, AR(1)", per_step(ts.estimators.IOEM, LINEAR, AR1, y, n), (1, 1)),
        ("IF2, Gompertz", iterated / (8 * 250), (5, 7)),
    ]:
        cost = seconds / n * 1e9
        yield [name, "{} and {}".format(*work), floor(*work), cost, cost / floor(*work)]


def main():
    use_one_core()
    warnings.simplefilter("ignore", ts.errors.ThetastreamWarning)
    print(hardware(), end="\n\n")
    print_table(["Ratio", "measured", "target"], list(ratios()))
    header = ["Kernel, N = 1,000", "draws and exponentials", "floor, ns", "kernel, ns", "ratio"]
    print_table(header, list(floors()))


if __name__ == "__main__":
    main()
