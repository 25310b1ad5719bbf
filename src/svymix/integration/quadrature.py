"""Adaptive quadrature: nodes that follow each group's integrand.

Nodes are (effects, nodes, thetas, groups), and their log weights (nodes, thetas, groups).

See book/computation.md, "The peak and the nodes" and "Cliffs".
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from svymix.integration.elimination import Step, eliminate, normal_mean, substitute
from svymix.integration.likelihoods import PoissonSums, RowByRow, normal_kernel
from svymix.model.arrays import Array
from svymix.model.problem import Level

# A single effect that needs more nodes than this is taken to have a cliff, and gets the two-sided
# rule. That rule is the more robust, but needs more nodes for a bell.
_MAX_HERMITE_NODES = 17
# The two-sided rule ends where the log integrand has fallen this far, to about 1e-7 of the peak's
# height. A larger drop would lose less of the tails, but spread the nodes more thinly.
_NEGLIGIBLE_DROP = 16
_LOG_REACH_RANGE = 16.0  # the search can shorten the first reach up to exp(16) times
_BISECTIONS = 12  # which finds the reach to 16 / 2**12, or 0.4%

# Two judgements. Fewer degrees of freedom cover a skewed integrand's tail better, but more
# proposals are refused. Each step costs as much as a node, and forgets more of the start.
_PROPOSAL_DF = 4
_METROPOLIS_STEPS = 12

_legendre = cache(np.polynomial.legendre.leggauss)


@cache
def hermite(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes t and log weights w such that the integral of f is about the sum of exp(w) f(t).

    This is ``eq-computation-hermite`` for a peak at 0 of width 1, on a grid of ``count`` points
    along each dimension. The shapes are (dimensions, nodes, 1, 1) and (nodes, 1, 1).
    """
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    log_weights = np.log(weights) + points**2 / 2  # NumPy's rule is for f(t) exp(-t**2 / 2)
    grid = np.transpose(list(product(range(count), repeat=dimensions)))  # (dimensions, nodes)
    return points[grid][..., None, None], log_weights[grid].sum(axis=0)[:, None, None]


@dataclass(frozen=True)
class Integrand:
    """The log of each group's weighted likelihood times its effects' weighted density:
    ``eq-computation-integrand``."""

    likelihood: RowByRow | PoissonSums
    # P and c of ``eq-computation-normal``, each times the group's weight.
    precision: np.ndarray  # (effects, effects, thetas, groups)
    constant: np.ndarray  # (thetas, groups)
    guess: np.ndarray  # of the mode, (effects, thetas, groups)

    @classmethod
    def of(
        cls, likelihood: RowByRow | PoissonSums, level: Level, thetas: np.ndarray, guess: Array
    ) -> "Integrand":
        """``guess`` can be None where the mode has a formula, or will not be sought."""
        return cls(likelihood, *level.weighted_normal(thetas), guess)

    def __call__(self, u: Array) -> np.ndarray:
        """Only the terms that change with u. ``integrate`` adds the others."""
        total = self.likelihood.value(u)
        total += normal_kernel(self.precision, u)
        return total

    def laplace(self) -> list[Step]:
        """The normal distribution that has the integrand's mode and curvature."""
        mode, information = self.likelihood.mode(self.precision, self.guess)
        if len(mode) == 1:
            return [Step(precision=information[0, 0], mean=mode[0], slopes=[])]
        score_at_zero = (information * mode).sum(axis=1)
        return eliminate(information, score_at_zero, len(mode))[0]

    def nodes(self, count: int) -> tuple[Array, np.ndarray]:
        """``count`` nodes for each effect, and their log weights: ``eq-computation-hermite``."""
        steps = self.laplace()
        if len(steps) == 1 and count > _MAX_HERMITE_NODES:
            return self._two_sided(steps[0].mean[None, None], count)
        standard_nodes, log_weights = hermite(count, len(steps))
        log_determinant = sum(np.log(step.precision) for step in steps)
        return substitute(steps, standard_nodes), log_weights - log_determinant / 2

    def _two_sided(self, mode: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Legendre nodes on each side of the mode: ``eq-computation-two-sided``.

        A tiny weight leaves a wide normal cut off by a cliff, which no Hermite rule resolves.
        """
        reach = self._reach(mode)
        points, weights = (values[:, None, None, None] for values in _legendre(count // 2))
        offsets = (points + 1) / 2 * reach  # (points, sides, thetas, groups)
        log_weights = np.log(weights / 2) + np.log(np.abs(reach))
        sides_joined = (-1, *mode.shape[2:])
        return mode + offsets.reshape(sides_joined), log_weights.reshape(sides_joined)

    def _reach(self, mode: np.ndarray) -> np.ndarray:
        """The signed distances from the mode, (1, 1, thetas, groups), at which the integrand is
        negligible: ``eq-computation-reach``. They are (1, sides, thetas, groups)."""
        floor = self(mode) - _NEGLIGIBLE_DROP
        # The effect's density alone falls that far here, and the rows only add curvature.
        sides = np.array([-1.0, 1.0])[:, None, None]
        reach = sides * np.sqrt(2 * _NEGLIGIBLE_DROP / self.precision[0, 0])
        stride = _LOG_REACH_RANGE
        for _ in range(_BISECTIONS):  # of the logarithm, since a cliff can be very much nearer
            stride /= 2
            nearer = reach * np.exp(-stride)
            reach = np.where(self(mode + nearer) > floor, reach, nearer)
        return reach

    def integrate(self, nodes: Array, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the sum in ``eq-computation-hermite``, (thetas, groups); and its terms up to
        a factor, (nodes, thetas, groups)."""
        # A log-sum-exp, in place because these are the largest arrays of a fit.
        terms = self(nodes)
        terms += log_weights
        largest = terms.max(axis=0)
        terms -= largest
        np.exp(terms, out=terms)
        log_sum = largest + np.log(terms.sum(axis=0))
        return log_sum + self.constant + self.likelihood.effect_free_terms(), terms

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Effects from the normalised integrand, (effects, thetas, groups), by the steps of
        ``eq-computation-metropolis``."""
        steps = self.laplace()
        u = normal_mean(steps)
        log_ratio = np.full(u.shape[1:], -np.inf)  # so that the first proposal is accepted
        for _ in range(_METROPOLIS_STEPS):
            noise = rng.standard_t(_PROPOSAL_DF, u.shape)
            proposed = np.stack(substitute(steps, noise))
            log_proposal = -(_PROPOSAL_DF + 1) / 2 * np.log(_PROPOSAL_DF + noise**2).sum(axis=0)
            new_log_ratio = self(proposed) - log_proposal
            # An exponential variable is minus the logarithm of a uniform one.
            accept = new_log_ratio + rng.exponential(size=log_ratio.shape) > log_ratio
            u = np.where(accept, proposed, u)
            log_ratio = np.where(accept, new_log_ratio, log_ratio)
        return u
