"""Time a whole process that makes one short compiled run, with an empty cache and then again."""

import os
import subprocess
import sys
import tempfile
import time

from timing import hardware, print_table

PROGRAM = """
import warnings, thetastream as ts
warnings.simplefilter("ignore")
model = ts.models.{model}()
y = model.simulate({params}, 300, seed=1).y
method = ts.{estimator}(model, {params}, backend="numba", seed=0, {options})
(getattr(method, "fit", None) or method.run)(y)
"""
VOLATILITY = {"model": "StochasticVolatility", "params": {"phi": 0.9, "sigma": 0.3, "beta": 1}}
AR1 = {"model": "LinearGaussianAR1", "params": {"phi": 0.9, "sigma_x": 1, "sigma_y": 1}}
CASES = [
    ("Bootstrap", VOLATILITY, ""),
    ("IOEM", VOLATILITY, ""),
    ("IF2", VOLATILITY, "n_iterations=1, n_particles=100"),
    ("OnlineMLE", VOLATILITY, ""),
    ("OnlineMLE", AR1, ""),
    ("SplitDataEM", VOLATILITY, ""),
    ("PairwiseEM", AR1, ""),
    ("IndirectInference", AR1, ""),
    ("EIF", VOLATILITY, "n_iterations=1, n_particles=100"),
    ("AugmentedKalman", AR1, ""),
]


def seconds(program, cache):
    environment = {**os.environ, "THETASTREAM_CACHE_DIR": cache, "THETASTREAM_QUIET": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    return time.perf_counter() - began


def main():
    rows = []
    for estimator, case, options in CASES:
        home = "filters" if estimator == "Bootstrap" else "estimators"
        program = PROGRAM.format(estimator=f"{home}.{estimator}", options=options, **case)
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds(program, cache) for _ in range(3))
        rows.append([estimator, case["model"], first, min(later)])
    print(hardware(), end="\n\n")
    print_table(["Estimator", "Model", "first process, s", "later process, s"], rows)


if __name__ == "__main__":
    main()
