"""Plain NumPyro NUTS on the joint model: python numpyro_peer.py ARGUMENTS.json RESULT.json

Its defaults stand: one chain, single precision. Nothing here comes from svymix.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

RERUN_BELOW = 40  # seconds; a longer run's warm time is its first, less JAX's time to compile


def model(y, X, Z, group, w, group_w, prior_mean, prior_sd, family):
    groups, effects = len(group_w), Z.shape[1]
    half_t = dist.FoldedDistribution(dist.StudentT(3.0))
    beta = numpyro.sample("beta", dist.Normal(prior_mean, prior_sd).to_event(1))
    root = jnp.diag(numpyro.sample("tau", half_t, sample_shape=(effects,)))
    if effects > 1:
        root = root @ numpyro.sample("L", dist.LKJCholesky(effects, 2.0))
    numpyro.deterministic("Sigma", root @ root.T)
    z = numpyro.sample("z", dist.Normal().expand((groups, effects)).to_event(2))
    u = z @ root.T / jnp.sqrt(group_w)[:, None]
    eta = X @ beta + (Z * u[group - 1]).sum(axis=1)
    if family == "gaussian":
        response = dist.Normal(eta, numpyro.sample("sigma", half_t))
    elif family == "binomial":
        response = dist.Bernoulli(logits=eta)
    else:
        response = dist.Poisson(jnp.exp(eta))
    with numpyro.plate("rows", len(y)), numpyro.handlers.scale(scale=w):
        numpyro.sample("y", response, obs=y)


def summarise(samples, problem):
    from arviz_stats.base import array_stats

    rows, columns = np.tril_indices(samples["Sigma"].shape[1])
    variances = np.column_stack(
        [
            samples["Sigma"][:, rows, columns],
            *([samples["sigma"] ** 2] if problem["gaussian"] else []),
        ]
    )
    coefficients = samples["beta"] @ np.array(problem["to_raw"]).T
    draws = np.column_stack([coefficients, problem["scale"] ** 2 * variances]).astype(float)
    return {
        name: {"mean": x.mean(), "sd": x.std(ddof=1), "ess": float(array_stats.ess(x[None]))}
        for name, x in zip(problem["names"], draws.T, strict=True)
    }


def main(folder, iterations):
    problem = json.loads(Path(folder, "problem.json").read_text())
    names = ("y", "X", "Z", "group", "w", "group_w", "prior_mean", "prior_sd")
    arguments = [*(jnp.array(np.array(problem[name])) for name in names), problem["family"]]
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    mcmc = MCMC(NUTS(model), num_warmup=iterations // 2, num_samples=iterations // 2)

    def run(seed):
        wall, cpu = time.perf_counter(), time.process_time()
        mcmc.run(jax.random.PRNGKey(seed), *arguments)
        samples = jax.device_get(mcmc.get_samples())
        return samples, {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}

    samples, seconds = run(1)
    cold = {"clock": time.time(), "cpu": time.process_time()}
    sampling = 1 - sum(compiling) / seconds["wall"]
    if rerun := sampling * seconds["wall"] < RERUN_BELOW:
        samples, seconds = run(2)
    else:
        seconds = {clock: sampling * spent for clock, spent in seconds.items()}
    parameters = summarise(samples, problem)
    return {
        "cold": cold,
        "warm": seconds,
        "warm_from": "a second run" if rerun else "the first run, less the time spent compiling",
        "ess": min(row["ess"] for row in parameters.values()),
        "divergences": int(mcmc.get_extra_fields()["diverging"].sum()),
        "sampling_share": 0.5,  # that of the iterations, since NumPyro does not time its warm-up
        "chains": 1,
        "iterations": iterations,
        "parameters": parameters,
    }


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(main(**json.loads(Path(sys.argv[1]).read_text()))))
