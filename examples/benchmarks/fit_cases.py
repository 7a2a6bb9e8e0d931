"""The models and data of the fitting benchmarks, for thetastream and for statsmodels.

A case returns a model, its data, and a function that makes the same fit with statsmodels. Any
times or covariates follow, by name.
"""

import numpy as np

import thetastream as ts

AR1 = {"phi": 0.9, "sigma_x": 1.0, "sigma_y": 1.0}


def unobserved_components(y, **parts):
    import statsmodels.api as sm

    return lambda: sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **parts).fit(disp=False)


def nile():
    from statsmodels.datasets import nile

    y = nile.load_pandas().data["volume"].to_numpy()
    return ts.models.LocalLevel(), y, unobserved_components(y, level="local level")


def ar1(n=1000):
    model = ts.models.LinearGaussianAR1()
    y = model.simulate(AR1, n, seed=1, backend="numpy").y
    return model, y, unobserved_components(y, irregular=True, autoregressive=1)


def drifting_matrices(p, step):
    noise, row = np.diag([p.level**2, p.slope**2]), np.array([1.0, step.u[0]])
    return ts.models.Matrices(np.eye(2), noise, row, p.irregular**2, diffuse=np.ones(2))


def drifting(n=1000):
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    u = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = (u * rng.normal(0.0, [0.2, 0.1], (n, 2)).cumsum(axis=0)).sum(axis=1) + rng.normal(size=n)
    options = {"time_varying_regression": True, "mle_regression": False, "use_exact_diffuse": True}
    domains = dict.fromkeys(["level", "slope", "irregular"], ts.Positive())

    def theirs():
        peer = sm.tsa.SARIMAX(y, u, order=(0, 0, 0), measurement_error=True, **options)
        return peer.fit(disp=False)

    return ts.models.LinearGaussian(drifting_matrices, domains), y, theirs, {"covariates": u[:, 1]}


def ornstein_uhlenbeck(p, step):
    decay = np.exp(-p.rate * step.dt)
    return ts.models.Matrices(decay, p.sd**2 * (1 - decay**2), 1.0, p.irregular**2)


def uneven(n=1000):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    truth = {"rate": 0.3, "sd": 2.0, "irregular": 1.0}
    model = ts.models.LinearGaussian(ornstein_uhlenbeck, dict.fromkeys(truth, ts.Positive()))
    times = np.random.default_rng(1).exponential(size=n).cumsum()
    y = model.simulate(truth, n, times=times, seed=1, backend="numpy").y

    class Process(MLEModel):
        def update(self, params, **options):
            rate, sd, irregular = np.exp(params)
            decay = np.exp(-rate * np.diff(times, append=times[-1]))[None, None]
            self["transition"], self["state_cov"] = decay, sd**2 * (1 - decay**2)
            self["design", 0, 0], self["selection", 0, 0], self["obs_cov", 0, 0] = (
                1,
                1,
                irregular**2,
            )
            self.ssm.initialize_known(np.zeros(1), np.array([[sd**2]]))

    return model, y, lambda: Process(y, 1).fit(np.zeros(3), disp=False), {"times": times}


def trend_and_seasonal(p):
    transition, noise, observation = np.zeros((13, 13)), np.zeros((13, 13)), np.zeros(13)
    transition[0, 0] = transition[0, 1] = transition[1, 1] = 1.0
    transition[2, 2:] = -1.0
    for i in range(3, 13):
        transition[i, i - 1] = 1.0
    noise[0, 0], noise[1, 1], noise[2, 2] = p.level**2, p.slope**2, p.seasonal**2
    observation[0] = observation[2] = 1.0
    return ts.models.Matrices(transition, noise, observation, p.irregular**2, diffuse=np.ones(13))


def co2():
    from statsmodels.datasets import co2

    y = co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()  # five months are missing
    domains = dict.fromkeys(("irregular", "level", "slope", "seasonal"), ts.Positive())
    model = ts.models.LinearGaussian(trend_and_seasonal, domains)
    return model, y, unobserved_components(y, level="local linear trend", seasonal=12)


def factor_model(m):
    """Return a model with one AR(1) factor, and a loading and a noise for each of ``m`` series."""

    def matrices(p):
        loadings, noise = np.zeros((m, 1)), np.zeros((m, m))
        for i in range(m):
            loadings[i, 0], noise[i, i] = p[1 + i], p[1 + m + i] ** 2
        return ts.models.Matrices(p.phi, 1.0, loadings, noise)

    domains = {"phi": ts.Interval(-1, 1)}
    domains |= {f"loading_{i}": ts.Real() for i in range(m)}
    domains |= {f"sigma_{i}": ts.Positive() for i in range(m)}
    return ts.models.LinearGaussian(matrices, domains)


def factor(m=6, n=500):
    import statsmodels.api as sm

    model, rng = factor_model(m), np.random.default_rng(1)
    truth = dict(zip(model.parameters, [0.8, *rng.uniform(0.5, 1.5, 2 * m)]))
    y = model.simulate(truth, n, seed=1, backend="numpy").y

    def theirs():  # its default of 50 iterations can stop short of the maximum
        return sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1).fit(disp=False, maxiter=1000)

    return model, y, theirs


def sp500():
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff()
    return ts.models.StochasticVolatility(), (returns - returns.mean()).to_numpy(), None


def volatility(n=5000):
    model = ts.models.StochasticVolatility()
    y = model.simulate({"phi": 0.95, "sigma": 0.25, "beta": 1.0}, n, seed=1, backend="numpy").y
    return model, y, None
