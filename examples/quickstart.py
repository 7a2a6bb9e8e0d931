"""Follow the volatility of the S&P 500 day by day, knowing only what was known on each day."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import thetastream as ts

MARGINS = {"left": 0.08, "right": 0.98, "bottom": 0.04, "top": 0.94, "hspace": 0.1}


def main():
    # The series comes with arch, which is slow to import.
    file = Path(find_spec("arch").origin).parent / "data/sp500/sp500.csv.gz"
    prices = pd.read_csv(file, index_col="Date", parse_dates=True, date_format="%m/%d/%Y")
    returns = 100 * np.log(prices["Adj Close"]).diff().dropna()

    model = ts.models.StochasticVolatility()
    estimator, days = ts.estimators.OnlineMLE(model, seed=0), []
    for today in returns:
        estimator.update(today)
        volatility = estimator.params["beta"] * np.exp(estimator.state.mean / 2)
        tomorrow = estimator.predict(level=0.9, n_draws=2000)
        days.append((volatility, tomorrow.lower[0], tomorrow.upper[0]))
    result = estimator.result()

    live = pd.DataFrame(days, returns.index, ["volatility", "lower", "upper"])
    live[["lower", "upper"]] = live[["lower", "upper"]].shift()  # to the day that they are for
    inside = returns.between(live["lower"], live["upper"])[live["lower"].notna()]
    print(result.summary())
    print(f"\nThe 90% interval for the next day held {inside.mean():.1%} of the returns.")
    draw(result, returns, live).savefig("quickstart.png", dpi=90)
    print("Saved quickstart.png")


def draw(result, returns, live):
    figure, dates = Figure(figsize=(9, 8.5)), returns.index
    axes = figure.subplots(5, sharex=True, height_ratios=[2, 2, 2, 2, 3], gridspec_kw=MARGINS)
    for ax, (name, values) in zip(axes, result.trace.items()):
        reach, domain = 1.96 * result.stderr_trace[name], result.domains[name]
        band = np.clip([values - reach, values + reach], domain.lower, domain.upper)
        ax.plot(dates, values, linewidth=1, label="estimate on the day")
        ax.fill_between(dates, *band, alpha=0.25, label="95% band")
        ax.set(ylabel=name, ylim=(np.nanmin(band[:, 500:]), np.nanmax(band[:, 500:])))
    axes[3].plot(live["volatility"], color="C3", linewidth=0.8)
    axes[3].set(ylabel="volatility, %", ylim=0)
    axes[4].plot(returns, ".", color="0.3", markersize=1, label="return")
    axes[4].fill_between(dates, live["lower"], live["upper"], alpha=0.4, label="90% forecast")
    axes[4].set(ylabel="%", xlim=dates[[0, -1]])
    for ax in axes[[0, 4]]:
        ax.legend(loc="lower right", ncols=2)
    figure.suptitle("S&P 500 daily returns, in one pass")
    return figure


if __name__ == "__main__":
    main()
