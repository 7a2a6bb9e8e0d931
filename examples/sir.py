"""Fit an epidemic model of your own to case reports, with nothing but a simulator and a density.

It shows named states, one of which resets at each report, Euler sub-steps, unevenly spaced reports,
a covariate, a missing report and a parameter that only sets the initial state. After the fit it
smooths the hidden epidemic, and compares the reports with those of simulated epidemics.
"""

import numpy as np

import thetastream as ts


class SIR(ts.Model):
    """Susceptible, infected, and the infections since the last report. Time is in days."""

    parameters = {
        "beta": ts.Positive(),  # infectious contacts a day
        "gamma": ts.Positive(),  # recoveries a day
        "closure": ts.Interval(0, 1),  # the share of contacts that a school closure prevents
        "reporting": ts.Interval(0, 1),
        "shape": ts.Positive(),  # smaller for noisier reports
        "infected": ts.Positive(),  # at the start
    }
    constants = {"population": 50_000.0, "noise": 0.05, "death_rate": 4e-5}
    n_covariates = 1  # whether schools were closed since the last report
    euler_step = 0.5
    state_names = ("S", "I", "cases")
    accumulators = ("cases",)
    lead_time = 3.0  # the outbreak starts three days before the first report

    @staticmethod
    def sample_initial(n, p, step, rng):
        x = np.zeros((3, n))
        x[1] = 1.0 + ts.draws.poisson(p.infected, n, rng)
        x[0] = p.population - x[1]
        return x

    @staticmethod
    def sample_transition(x, p, step, rng):
        noise = ts.draws.gamma_noise(p.noise, step.dt, x.shape[1], rng) / step.dt
        force = p.beta * (1.0 - p.closure * step.u[0]) * noise * x[1] / p.population
        from_s = ts.draws.euler_multinomial(x[0], (force, p.death_rate), step.dt, rng)
        from_i = ts.draws.euler_multinomial(x[1], (p.gamma, p.death_rate), step.dt, rng)
        x[0] -= from_s[0] + from_s[1]
        x[1] += from_s[0] - from_i[0] - from_i[1]
        x[2] += from_s[0]
        return x

    @staticmethod
    def log_observation(y, x, p, step):
        return ts.densities.negative_binomial(y, p.reporting * x[2] + 0.1, p.shape)

    @staticmethod
    def sample_observation(x, p, step, rng):
        return ts.draws.negative_binomial(p.reporting * x[2] + 0.1, p.shape, x.shape[1], rng)


def main():
    model = SIR()
    truth = {"beta": 0.4, "closure": 0.3, "reporting": 0.4, "shape": 20.0, "infected": 20.0}
    fixed = {"gamma": 0.2}  # known from clinical studies
    days = np.cumsum(np.tile([3.0, 4.0], 16))  # reports on Mondays and Fridays
    inputs = {"times": days, "covariates": (days > 21) & (days <= 42)}
    cases = model.simulate({**truth, **fixed}, len(days), seed=1, **inputs).y
    cases[12] = np.nan

    start = {"beta": 0.6, "closure": 0.1, "reporting": 0.7, "shape": 5.0, "infected": 5.0}
    if2 = ts.estimators.IF2(
        model, start, fixed=fixed, initial_values=["infected"], n_particles=500, seed=0
    )
    result = if2.fit(cases, **inputs)
    print(result.summary())
    at_truth = ts.filters.Bootstrap(model, {**truth, **fixed}, n_particles=5000, seed=0)
    print(f"\nThe truth is {truth},")
    print(f"where the log-likelihood is {at_truth.run(cases, **inputs).loglik:.2f}.")

    states = ts.smooth(model, result, cases, n_particles=5000, seed=0, **inputs)
    infected = states.mean[:, states.state_names.index("I")]
    peak = infected.argmax()
    print(f"\nAbout {infected[peak]:.0f} were infected at the peak, on day {days[peak]:g}.")
    epidemics = model.simulate(result.params, len(days), n_series=1000, seed=2, **inputs)
    low, high = np.quantile(epidemics.y, [0.025, 0.975], axis=1)
    outside = np.count_nonzero((cases < low) | (cases > high))
    print(f"{outside} reports lie outside the central 95% of 1,000 simulated epidemics.")
    # With Matplotlib, states.plot("I") and epidemics.plot(data=cases) draw them.


if __name__ == "__main__":
    main()
