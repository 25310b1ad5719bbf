"""The Poisson mixed model, with single or double weights.

A NumPyro model returns nothing: a sampler runs it and adds up a log
density. Each `sample` adds a term, `obs` fixes its value, and `plate`
repeats it. `weighted(w)` multiplies the terms that it encloses by w.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from svymix.handlers import weighted
from svymix.textbook import arrays
from svymix.textbook.weights import scale_weights


def poisson_model(
    y: ArrayLike,  # (n,) counts
    x: ArrayLike | None,  # (n,) or (n, p - 1) predictors, or None
    group: ArrayLike,  # (n,) labels
    w_unit: ArrayLike,  # (n,) w_gj
    w_group: ArrayLike | None = None,  # (n,) w_g, or None for single
) -> None:
    """The NumPyro model of beta (p,), sigma, sigma2 and u (G,).

    Equations: (3.1) eq-effects-model, (3.5) eq-effects-single and
    (3.6) eq-effects-priors; with w_group, (4.1) eq-double and
    (4.3) eq-double-scaled.
    """
    arrays.check_lengths(y, group, w_unit)
    y, X = arrays.y_and_X(y, x)
    g = arrays.group_index(group)
    n, p, G = len(y), X.shape[1], g.max() + 1
    w_g = np.ones(G) if w_group is None else arrays.per_group(w_group, g)

    # f(theta) f(phi), with no weights: (3.6). Normal takes an SD.
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([p]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    numpyro.deterministic("sigma2", sigma**2)

    # f(u_g | phi) ** scaled w_g: (4.1), (4.3); or (3.5) if all are 1
    with numpyro.plate("groups", G), weighted(scale_weights(w_g)):
        u = numpyro.sample("u", dist.Normal(0, sigma))

    # f(y_gj | u_g, theta) ** scaled w_gj: (4.1), (4.3), and (3.5) too
    mu = jnp.exp(X @ beta + u[g])  # (3.1)
    with numpyro.plate("units", n), weighted(scale_weights(w_unit)):
        numpyro.sample("y", dist.Poisson(mu), obs=y)
