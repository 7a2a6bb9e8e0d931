"""Time one job with `particles`, as hand-written NumPy Feynman-Kac models, for `peer_job`."""

import json
import sys
import types

import numpy as np
import particles
from particles import distributions, smc_samplers
from particles.collectors import Online_smooth_naive
from timing import serve

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


class Autoregression(particles.FeynmanKac):
    rng = np.random.Generator(np.random.SFC64())

    def __init__(self, y, phi, sigma, scale):
        self.T, self.y, self.phi, self.sigma, self.scale = len(y), y, phi, sigma, scale

    def M0(self, n):
        return self.sigma / np.sqrt(1 - self.phi**2) * self.rng.standard_normal(n)

    def M(self, t, previous):
        return self.phi * previous + self.sigma * self.rng.standard_normal(len(previous))


class Volatility(Autoregression):
    def logG(self, t, previous, x):
        squared = (self.y[t] / self.scale) ** 2
        return -0.5 * (x + squared * np.exp(-x)) - (np.log(self.scale) + HALF_LOG_2PI)

    def time_to_resample(self, smc):
        return True


class Noisy(Autoregression):
    def logG(self, t, previous, x):
        return -0.5 * ((self.y[t] - x) / self.scale) ** 2 - (np.log(self.scale) + HALF_LOG_2PI)

    def add_func(self, t, previous, x):
        previous = np.zeros_like(x) if previous is None else previous
        return np.column_stack([previous**2, previous * x, x**2, (self.y[t] - x) ** 2])


class AdaptiveVolatility(Volatility):
    time_to_resample = particles.FeynmanKac.time_to_resample

    def __init__(self, ssm, data):
        super().__init__(data, ssm.phi, ssm.sigma, ssm.beta)


def smc2(job):
    """Return a run of SMC², with a uniform prior between each parameter's two bounds."""
    laws = {name: distributions.Uniform(*ends) for name, ends in job["params"].items()}

    def run(seed):
        model = smc_samplers.SMC2(
            ssm_cls=types.SimpleNamespace,
            fk_cls=AdaptiveVolatility,
            prior=distributions.StructDist(laws),
            data=np.array(job["y"]),
            init_Nx=job["n_state_particles"],
            wastefree=False,
            len_chain=1 + job["n_moves"],
        )
        smc = particles.SMC(fk=model, N=job["n"], resampling="systematic", collect="off")
        smc.run()
        return float(smc.logLt)

    return run


def main():
    job = json.loads(sys.stdin.readline())
    if job["task"] == "smc2":
        serve(smc2(job))
        return
    smooths = job["task"] == "smoother"
    model = (Noisy if smooths else Volatility)(np.array(job["y"]), *job["params"].values())

    def run(seed):
        collect = [Online_smooth_naive()] if smooths else "off"
        smc = particles.SMC(fk=model, N=job["n"], resampling="systematic", collect=collect)
        smc.run()
        return float(smc.logLt)

    serve(run)


if __name__ == "__main__":
    main()
