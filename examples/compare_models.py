"""Compare models on one stream by how well each predicted it: the S&P 500's daily returns.

Each term of ``predictive_loglik`` is the density of a return under the parameters that were held
before it came. So a model pays for its extra parameters as it learns them, and needs no penalty.
"""

import numpy as np
from arch.data import sp500

import thetastream as ts

WARM_UP = 251  # the days of 1999, in which the first rough estimates would decide the comparison


def main():
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()["1999":"2008"]
    volatility, noise = ts.models.StochasticVolatility(), ts.models.LinearGaussianAR1()
    rivals = {
        "constant variance": ts.estimators.OnlineMLE(noise, fixed={"phi": 0.0, "sigma_x": 0.1}),
        "heavy tails": ts.estimators.OnlineMLE(volatility, fixed={"phi": 0.0}),
        "persistent volatility": ts.estimators.OnlineMLE(volatility),
    }
    for estimator in rivals.values():
        estimator.extend(returns[:WARM_UP])
    before = {name: estimator.predictive_loglik for name, estimator in rivals.items()}

    print("Predictive log-likelihood since the warm-up, less the best model's\n")
    print("year", *(f"{name:>22}" for name in rivals))
    later = returns[WARM_UP:]
    for year, part in later.groupby(later.index.year):
        scores = []
        for name, estimator in rivals.items():
            estimator.extend(part)
            scores.append(estimator.predictive_loglik - before[name])
        print(year, *(f"{score - max(scores):22.1f}" for score in scores))


if __name__ == "__main__":
    main()
