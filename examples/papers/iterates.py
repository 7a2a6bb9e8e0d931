"""What the iterated-filtering scripts share: exact maxima, and plots of error against the pass."""

import numpy as np
from scipy import optimize

import thetastream as ts


def kalman_loglik(model, y, params, backend):
    return ts.filters.Kalman(model, params, backend=backend).run(y).loglik


def kalman_maximum(model, y, near, free, backend):
    """Return the exact maximum-likelihood estimate of the parameters ``free``."""
    domains = {name: model.parameters[name] for name in free}

    def params(z):
        return {**near, **{n: d.from_unconstrained(v) for (n, d), v in zip(domains.items(), z)}}

    start = [domain.to_unconstrained(near[name]) for name, domain in domains.items()]
    found = optimize.minimize(
        lambda z: -kalman_loglik(model, y, params(z), backend), start, tol=1e-3
    )
    return params(found.x)


def plot_errors(axes, errors, title):
    """Plot, for each label, the root mean square of a ``(series, passes + 1)`` array."""
    for label, values in errors.items():
        rmse = np.sqrt(np.mean(np.square(values), axis=0))[1:]
        axes.loglog(np.arange(1, len(rmse) + 1), rmse, label=label)
    axes.set(title=title, xlabel="pass", ylabel="RMS distance from the MLE")
    axes.legend()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
