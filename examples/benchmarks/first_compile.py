"""Time a user's model's first compiled call, with and without its comparison with NumPy."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import hardware, print_table

PROGRAM = """
import sys, time, warnings, thetastream as ts
import thetastream.backend.compiler
from user_models import COUNTS, Counts
warnings.simplefilter("ignore")
if sys.argv[1] == "without":
    ts.models.comparison.Comparison.names = lambda self, functions: []
y = Counts().simulate(COUNTS, 300, seed=1).y
method = ts.{estimator}(Counts(), COUNTS, n_particles=100, backend="numba", seed=0)
began = time.process_time()
(getattr(method, "fit", None) or method.run)(y)
print(time.process_time() - began)
"""
TESTS = Path(__file__).parents[2] / "tests"


def first_and_cached(program, mode):
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "THETASTREAM_CACHE_DIR": cache, "THETASTREAM_QUIET": "1"}
        command = [sys.executable, "-c", program, mode]
        return [float(subprocess.check_output(command, env=environment, cwd=TESTS)) for _ in "ab"]


def main():
    rows = []
    for estimator in ("filters.Bootstrap", "estimators.IOEM"):
        program = PROGRAM.format(estimator=estimator)
        rounds = [
            [*first_and_cached(program, "without"), *first_and_cached(program, "with")]
            for _ in range(3)
        ]
        rows.append([estimator, *map(statistics.median, zip(*rounds))])
    print(hardware(), end="\n\n")
    print_table(["Method", "first, s", "cached, s", "first, compared", "cached, compared"], rows)


if __name__ == "__main__":
    main()
