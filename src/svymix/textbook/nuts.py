"""Draw from a NumPyro model, and check the draws."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS


class Posterior(NamedTuple):
    draws: dict[str, np.ndarray]  # by name: (chains, draws, ...)
    summary: pd.DataFrame  # a row for each number, such as "beta[0]"


def run_nuts(
    model: Callable[..., None],
    *data: Any,  # the model's arguments, in order and without names
    seed: int,
    draws: int = 1000,  # in each of four chains
) -> Posterior:
    """Draw from a model given its data, and warn of doubtful draws.

    Equation: (2.3) eq-pseudo-posterior.
    """
    mcmc = MCMC(
        NUTS(lambda: model(*data)),  # the model's log density is (2.3)
        num_warmup=500,  # steps that tune the sampler, and are not kept
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",  # run the chains side by side
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed))
    # For each name in the model, a NumPy array: (chains, draws, ...)
    chains = jax.device_get(mcmc.get_samples(group_by_chain=True))
    summary = summarise(chains)

    # Rules of thumb: no step went astray, the chains agree (r_hat), and
    # their draws are worth 100 independent ones (ess).
    divergences = mcmc.get_extra_fields()["diverging"].sum()
    mixed = (summary["r_hat"] < 1.05) & (summary["ess"] > 100)
    if divergences or not mixed.all():
        trouble = f"{divergences} diverged, {sum(~mixed)} rows mixed badly"
        warnings.warn(f"Do not trust the draws: {trouble}.", stacklevel=2)
    return Posterior(chains, summary)


def summarise(chains: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each number's mean and SD, and the checks of its draws.

    Equation: (2.5) eq-pseudo-error.
    """
    rows = {}
    for name, values in chains.items():
        for place in np.ndindex(values.shape[2:]):  # a vector's entries
            theta = values[:, :, *place].astype(float)  # (chains, draws)
            ess = effective_sample_size(theta)  # S_eff
            rows[f"{name}{list(place)}" if place else name] = {
                "mean": theta.mean(),  # (2.5)
                "sd": theta.std(),  # (2.5)
                "mc_error": theta.std() / np.sqrt(ess),  # (2.5)
                "ess": ess,
                "r_hat": split_gelman_rubin(theta),
            }
    return pd.DataFrame(rows, dtype=float).T
