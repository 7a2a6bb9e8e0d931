"""The two settings of the accuracy studies, and their exact maximum likelihood estimate.

The maximum is found by SciPy on a filter's log-likelihood, so it shares no derivative or
optimiser with the estimators that are measured against it.
"""

import numpy as np
from scipy.optimize import minimize

import thetastream as ts

SETTINGS = {
    "AR(1)": (ts.models.LinearGaussianAR1(), {"phi": 0.95, "sigma_x": 1.0, "sigma_y": 5.5}),
    "Volatility": (ts.models.StochasticVolatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}),
}


def exact_mle(model, y, near):
    """Maximise the Kalman or grid likelihood. The result ``near`` sets the start and the units."""
    exact = ts.filters.Kalman if hasattr(model, "matrices") else ts.filters.Grid
    centre, axes = np.array(list(near.params.values())), np.linalg.cholesky(near.cov)

    def params(u):
        return dict(zip(near.params, (centre + axes @ u).tolist()))

    def loss(u):
        return -exact(model, params(u), max_rows=2, backend="numba").run(y).loglik

    found = minimize(loss, np.zeros(len(centre)), options={"gtol": 0.02, "eps": 1e-3})
    if not found.success:
        raise RuntimeError(found.message)
    return params(found.x)


def rmse_ratios(runs, method):
    """Return each parameter's RMSE over the exact MLE's, with a bootstrap standard error."""
    ratios = {}
    for name, true in runs.truth.items():
        squares = np.array([(runs.estimates(m)[name] - true) ** 2 for m in (method, "exact")])
        picks = np.random.default_rng(0).integers(squares.shape[1], size=(1000, squares.shape[1]))
        resampled = np.sqrt(np.divide(*squares[:, picks].mean(axis=2)))
        ratios[name] = float(np.sqrt(np.divide(*squares.mean(axis=1)))), float(resampled.std())
    return ratios
