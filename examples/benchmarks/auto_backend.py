"""Time ``backend="auto"`` against the better back end, in new processes with an empty cache.

The middle sizes lie near the point where ``"auto"`` starts to compile, which is its worst case.
"""

import json
import sys
import warnings

from timing import PLAIN_EM, hardware, in_new_process, print_table, timed, use_one_core

JOBS = {
    "simulate": (10_000, 200_000, 1_000_000),
    "Kalman": (1000, 90_000, 110_000),
    "Grid": (1000, 110_000, 125_000),
    "Bootstrap": (1000, 80_000, 90_000),
    "IOEM": (1000, 50_000, 55_000),
    "OnlineMLE": (1000, 20_000, 25_000),
    "IF2": (100, 850, 1000),
    "fit, AR(1)": (100, 10_000, 50_000),
    "fit, gaps": (1000, 10_000),
    "fit, volatility": (500, 10_000, 30_000),
    "fit, Ricker": (20, 100),
    "fit, particles": (30, 200),
}


def seconds(name, n, backend):
    import numpy as np
    from fit_cases import AR1

    import thetastream as ts

    model, params = ts.models.LinearGaussianAR1(), AR1
    if name in ("Grid", "Bootstrap", "IOEM", "IF2", "fit, volatility"):
        model, params = ts.models.StochasticVolatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
    elif name == "fit, Ricker":
        model, params = ts.models.Ricker(), {"r": 44.7, "sigma": 0.3, "scale": 10.0}
    if name == "simulate":
        return timed(lambda seed: model.simulate(params, n, seed=seed, backend=backend))(1)[0]
    y = model.simulate(params, n, seed=1, backend="numpy").y.copy()
    if name == "fit, gaps":
        y[np.random.default_rng(0).random(n) < 0.1] = np.nan
    if name.startswith("fit"):
        engine = "particles" if name == "fit, particles" else "auto"
        return timed(lambda seed: ts.fit(model, y, engine=engine, seed=seed, backend=backend))(0)[0]
    if hasattr(ts.filters, name):
        return timed(getattr(ts.filters, name)(model, params, backend=backend).run)(y)[0]
    options = PLAIN_EM if name == "IOEM" else {}
    return timed(getattr(ts.estimators, name)(model, params, backend=backend, **options).fit)(y)[0]


def main(names):
    print(hardware(), end="\n\n")
    rows = []
    for name in names or JOBS:
        for n in JOBS[name]:
            auto, *others = (
                in_new_process(__file__, "--child", name, str(n), backend)
                for backend in ("auto", "numpy", "numba")
            )
            rows.append([name, f"{n:,}", auto, *others, auto / min(others)])
    print_table(["Job", "Rows", "auto, s", "numpy", "numba", "auto / the better"], rows)


if __name__ == "__main__":
    use_one_core()
    if sys.argv[1:2] == ["--child"]:
        warnings.simplefilter("ignore")
        print(json.dumps(seconds(sys.argv[2], int(sys.argv[3]), sys.argv[4])))
    else:
        main(sys.argv[1:])
