"""Time one job with `pypomp`, in float64 with vectorised transitions. Run by peers.py."""

import importlib
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import norm
from pypomp.models.measles import model_001
from timing import serve

jax.config.update("jax_enable_x64", True)


def volatility_start(theta_, key, covars, t0):
    return {"x": theta_["sigma"] / jnp.sqrt(1 - theta_["phi"] ** 2) * jax.random.normal(key)}


@pypomp.vectorized
def volatility_move(X_, theta_, key, covars, t, dt):
    return {"x": theta_["phi"] * X_["x"] + theta_["sigma"] * jax.random.normal(key, X_["x"].shape)}


def volatility_density(Y_, X_, theta_, covars, t):
    squared = (Y_["y"] / theta_["beta"]) ** 2
    return -0.5 * (
        X_["x"] + squared * jnp.exp(-X_["x"]) + jnp.log(2 * jnp.pi * theta_["beta"] ** 2)
    )


def gompertz_start(theta_, key, covars, t0):
    sd = theta_["sigma_x"] / jnp.sqrt(1 - theta_["a"] ** 2)
    return {"x": jnp.log(theta_["K"]) + sd * jax.random.normal(key)}


@pypomp.vectorized
def gompertz_move(X_, theta_, key, covars, t, dt):
    mean = theta_["a"] * X_["x"] + (1 - theta_["a"]) * jnp.log(theta_["K"])
    return {"x": mean + theta_["sigma_x"] * jax.random.normal(key, mean.shape)}


def gompertz_density(Y_, X_, theta_, covars, t):
    return norm.logpdf(jnp.log(Y_["y"]), X_["x"], theta_["sigma_y"]) - jnp.log(Y_["y"])


def to_unconstrained(theta):
    return {n: 2 * jnp.arctanh(v) if n == "a" else jnp.log(v) for n, v in theta.items()}


def from_unconstrained(theta):
    return {n: jnp.tanh(v / 2) if n == "a" else jnp.exp(v) for n, v in theta.items()}


def textbook_model(job):
    iterates = job["task"] == "if2"
    functions = (gompertz_start, gompertz_move, gompertz_density)
    functions = functions if iterates else (volatility_start, volatility_move, volatility_density)
    return pypomp.Pomp(
        ys=pd.DataFrame({"y": job["y"]}, index=np.arange(1.0, len(job["y"]) + 1)),
        theta=pypomp.PompParameters(job["params"]),
        statenames=["x"],
        t0=0.0,
        nstep=1,
        par_trans=pypomp.ParTrans(to_unconstrained, from_unconstrained) if iterates else None,
        **dict(zip(("rinit", "rproc", "dmeas"), functions)),
    )


def case_study(job):
    """Return pypomp's own cholera or measles model, as its authors tuned it, on the job's data."""
    is_cholera = job["case"] == "cholera"
    module = importlib.import_module("pypomp.models.dacca") if is_cholera else model_001

    def part(name):
        return getattr(module, "_" * is_cholera + name)

    return pypomp.Pomp(
        ys=pd.DataFrame({"deaths" if is_cholera else "cases": job["y"]}, index=job["times"]),
        theta=pypomp.PompParameters(job["params"]),
        covars=pd.DataFrame(job["covariates"], index=job["knots"]),
        statenames=module.statenames,
        accumvars=module.accumvars,
        t0=job["t0"],
        nstep=job["n_substeps"],
        par_trans=pypomp.ParTrans(part("to_est"), part("from_est")),
        **{name: part(name) for name in ("rinit", "rproc", "dmeas")},
    )


def main():
    job = json.loads(sys.stdin.readline())
    model = case_study(job) if "case" in job else textbook_model(job)

    def run(seed):
        start = {"key": jax.random.key(seed), "theta": pypomp.PompParameters(job["params"])}
        if job["task"] == "filter":
            model.pfilter(job["n"], **start)
            return float(np.asarray(model.results_history[-1].logLiks).item())
        steps = dict.fromkeys(job["params"], 0.02) | dict.fromkeys(job.get("held", ()), 0.0)
        walk = pypomp.RWSigma(steps, job.get("initial_values", ())).geometric_cooling(0.5)
        model.mif(job["n"], job["passes"], walk, **start)
        return {name: float(value) for name, value in model.theta[0].items()}

    serve(run)


if __name__ == "__main__":
    main()
