"""A short run of the installed package where only NumPy and SciPy are present."""

import importlib.resources
import importlib.util

import thetastream as ts

assert not any(importlib.util.find_spec(name) for name in ("numba", "pandas", "matplotlib"))
assert importlib.resources.files(ts).joinpath("py.typed").is_file()

model, truth = ts.models.LinearGaussianAR1(), {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}
y = model.simulate(truth, 1000, seed=0).y
best = ts.fit(model, y)
assert all(abs(best.params[name] - truth[name]) < 4 * best.stderr[name] for name in truth)

stream = ts.estimators.IOEM(model, seed=0)
stream.extend(y[:500])
stream.save("run.npz")
stream = ts.load("run.npz")
stream.extend(y[500:])
assert stream.params == ts.estimators.IOEM(model, seed=0).fit(y).params
assert stream.result().backend == "numpy"

try:
    best.plot()
except ImportError as error:
    message = str(error)
assert '"plot" extra' in message
print(best.summary())
