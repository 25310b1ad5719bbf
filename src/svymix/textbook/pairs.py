"""The pair-integrated likelihood of the Poisson mixed model."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from scipy.stats import norm, poisson
from statsmodels.base.model import GenericLikelihoodModel

from svymix.textbook import arrays


def weighted_pairs(
    group: ArrayLike,  # (n,) labels
    w_unit: ArrayLike,  # (n,) w_gj, unscaled
    w_group: ArrayLike,  # (n,) w_g, unscaled
    joint: str,  # "hajek" or "independent"
) -> tuple[np.ndarray, np.ndarray]:
    """The units j and k of all P pairs (2, P), and their weights (P,).

    Equations: (3.2) eq-effects-stages, (6.3) eq-integrating-pairs,
    (6.4) eq-integrating-joint, (6.5) eq-integrating-d.
    """
    if joint not in ("hajek", "independent"):
        raise ValueError('joint must be "hajek" or "independent".')
    g = arrays.group_index(group)
    members = [np.flatnonzero(g == one) for one in np.unique(g)]
    pairs = [pair for units in members for pair in combinations(units, 2)]
    if not pairs:
        raise ValueError("No group has two units, so there is no pair.")
    if alone := sum(len(units) == 1 for units in members):
        message = f"Groups of one form no pair: {alone} lost."
        warnings.warn(message, stacklevel=3)
    j, k = np.transpose(pairs)

    w_g = arrays.per_group(w_group, g)  # (G,)
    pi = w_g[g] / arrays.positive(w_unit)  # (n,) pi_j|g: (3.2)
    if max(pi.max(), 1 / w_g.min()) > 1.001:  # a file may round them
        raise ValueError("A chance is above 1. Give both weights unscaled.")
    pi = np.minimum(pi, 1)  # which undoes that rounding

    pi_jk = pi[j] * pi[k]  # (6.4), with a bracket of 1
    if joint == "hajek":
        d_g = np.bincount(g, 1 - pi)  # (G,): (6.5)
        d_g[d_g == 0] = 1  # a group taken whole would give 0 / 0
        pi_jk *= 1 - (1 - pi[j]) * (1 - pi[k]) / d_g[g[j]]  # (6.4)
    return np.array([j, k]), w_g[g[j]] / pi_jk  # (6.3)


def log_integrals(
    y: np.ndarray,  # (2, P) the counts of each pair
    eta: np.ndarray,  # (2, P) their log means when u = 0
    sigma: float,
    Q: int = 25,
) -> np.ndarray:
    """Each pair's l_gjk (P,), by adaptive quadrature with Q nodes.

    Equations: (6.2) eq-integrating-pair, (6.6) eq-integrating-quadrature,
    (6.7) eq-integrating-sums, (6.8) eq-integrating-peak.
    """
    A, B = y.sum(axis=0), np.exp(eta).sum(axis=0)  # (6.7)
    # (6.8), in which wrightomega(t) solves omega + log(omega) = t
    omega = special.wrightomega(np.log(sigma**2 * B) + sigma**2 * A)
    c, s = sigma**2 * A - omega, sigma / np.sqrt(1 + omega)

    z, a = special.roots_hermitenorm(Q)  # z_q and a_q of (6.6)
    u = c + s * z[:, None]  # (Q, P): the nodes of (6.6)
    log_h = (  # the integrand of (6.2)
        poisson.logpmf(y[0], np.exp(eta[0] + u))
        + poisson.logpmf(y[1], np.exp(eta[1] + u))
        + norm.logpdf(u, scale=sigma)
    )
    log_terms = (np.log(a) + z**2 / 2)[:, None] + log_h
    return np.log(s) + special.logsumexp(log_terms, axis=0)  # (6.6)


def maximise_pairs(
    y: ArrayLike,  # (n,) counts
    x: ArrayLike | None,  # (n,) or (n, p - 1) predictors, or None
    group: ArrayLike,  # (n,) labels
    w_unit: ArrayLike,  # (n,) w_gj, unscaled
    w_group: ArrayLike,  # (n,) w_g, unscaled
    joint: str = "hajek",  # or "independent"
) -> pd.Series:
    """The pair-integrated estimates of beta[0], beta[1], ... and sigma2.

    Equations: (6.2) eq-integrating-pair, (6.3) eq-integrating-pairs.
    """
    arrays.check_lengths(y, group, w_unit)
    counts, X = arrays.y_and_X(y, x)
    pairs, w_pair = weighted_pairs(group, w_unit, w_group, joint)

    def objective(params: np.ndarray) -> float:
        eta, sigma = X @ params[:-1], np.exp(params[-1])
        ell = log_integrals(counts[pairs], eta[pairs], sigma)  # (6.2)
        # (6.3), with the pairs' weights scaled to sum to n
        return len(counts) * np.average(ell, weights=w_pair)

    model = GenericLikelihoodModel(counts, loglike=objective)
    start = np.zeros(X.shape[1] + 1)  # beta, and then log(sigma)
    found = model.fit(start, "bfgs", disp=False, skip_hessian=True)
    if not found.mle_retvals["converged"]:
        raise RuntimeError("No maximum was found. Try standardising x.")
    *beta, log_sigma = found.params
    estimates = {f"beta[{i}]": value for i, value in enumerate(beta)}
    return pd.Series(estimates | {"sigma2": np.exp(2 * log_sigma)})
