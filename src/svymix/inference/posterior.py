"""What an engine hands back, and the checks on it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from svymix.model.priors import Prior
from svymix.model.problem import Problem

_PRIOR_SHARE = 0.05  # of a coefficient's variance, beyond which it is weakly identified


@dataclass(frozen=True)
class Diagnostics:
    """How well the computation went. A figure that does not apply to the engine is None.

    Attributes
    ----------
    engine
        ``"collapsed"``, ``"nuts"``, or ``"collapsed, then nuts"`` when importance sampling failed.
    ess
        The smallest effective sample size of any parameter.
    r_hat, divergences
        For NUTS: the largest rank-normalised R-hat, and the number of divergent transitions.
    pareto_k
        For importance sampling: the tail shape of the weights. Up to 0.7 is safe.
    quadrature_error
        How much the shape of the log density changes when the nodes are doubled.
    warnings
        What the fit warned of.
    """

    engine: str
    ess: float
    r_hat: float | None = None
    divergences: int | None = None
    pareto_k: float | None = None
    quadrature_error: float | None = None
    warnings: tuple[str, ...] = field(default=())


@dataclass(frozen=True)
class Posterior:
    """Weighted draws of theta."""

    thetas: np.ndarray
    weights: np.ndarray  # sum to 1
    ess: np.ndarray
    diagnostics: Diagnostics
    chains: int
    effects: Callable[[np.ndarray], list[np.ndarray]]  # for the draws at these positions

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.thetas

    @property
    def covariance(self) -> np.ndarray:
        centred = self.thetas - self.mean
        return centred.T * self.weights @ centred


def computing_problems(diagnostics: Diagnostics, draws: int) -> list[str]:
    found = []
    limit = 1.02 if draws >= 2000 else 1.05  # short chains differ more by chance
    if diagnostics.r_hat is not None and not diagnostics.r_hat < limit:
        found.append(f"The chains disagree (R-hat {diagnostics.r_hat:.2f}). Ask for more draws.")
    if not diagnostics.ess >= min(400, max(50, draws / 8)):
        found.append(f"There are only {diagnostics.ess:.0f} effective draws. Ask for more draws.")
    if diagnostics.divergences:
        found.append(
            f"NUTS diverged {diagnostics.divergences} times, so it may have missed part of the "
            "posterior. Look for extreme weights, simplify the model or use firmer priors."
        )
    if diagnostics.pareto_k is not None and not diagnostics.pareto_k <= 0.7:
        found.append(
            f"Importance sampling was unreliable (Pareto k {diagnostics.pareto_k:.2f}), so NUTS "
            "drew from the collapsed density instead. The posterior is far from normal."
        )
    if (diagnostics.quadrature_error or 0) > 0.1:
        found.append(
            f"The quadrature is off by {diagnostics.quadrature_error:.2f} in the log density even "
            "with its most nodes. Compare with engine='nuts'."
        )
    return found


def overstretched(problem: Problem, posterior: Posterior, target: np.ndarray) -> list[str]:
    """Name the effects' variances that the adjustment widens more than tenfold."""
    parameters, growth = problem.parameters, np.diag(target) / np.diag(posterior.covariance)
    places = [i for one in parameters.covariances for i in one.positions if growth[i] > 100]
    if not places:
        return []
    return [
        f"The design effect is over 100 for {', '.join(parameters.names[i] for i in places)}. "
        "A few heavy groups or PSUs may decide the fit, and its intervals are rough. Look at the "
        "weights, and compare with stagewise or pairwise."
    ]


def weak_identification(problem: Problem, prior: Prior, posterior: Posterior) -> list[str]:
    """Name the parameters about which the data say little beyond the prior."""
    parameters, mean, sds = problem.parameters, posterior.mean, np.diag(posterior.covariance) ** 0.5
    # The prior's share in the variance of each coefficient.
    count, to_user = len(problem.x), parameters.transform
    across = to_user @ posterior.covariance[:count, :count]
    from_prior = (across @ prior.precision * across).sum(axis=1)
    weak = list(np.flatnonzero(from_prior > _PRIOR_SHARE * (across * to_user).sum(axis=1)))
    weak += [i for i in prior.half_t if sds[i] > 0.5 and mean[i] + 1.5 * sds[i] > 0]
    if not weak:
        return []
    return [
        f"Weakly identified: {', '.join(parameters.names[i] for i in weak)}. The estimate leans on "
        "the prior. Look for a predictor that separates the outcomes, "
        "and for very few groups or very few rows in each."
    ]
