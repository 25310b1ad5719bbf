"""Adaptive quadrature: nodes that follow each group's integrand."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from svymix.integration.elimination import Step, eliminate, substitute
from svymix.integration.likelihoods import PoissonSums, RowByRow, effects_density
from svymix.model.arrays import Array
from svymix.model.problem import Level

_MOST_HERMITE = 17  # with more nodes than this, a single effect takes the two-sided rule
_legendre = cache(np.polynomial.legendre.leggauss)


@cache
def hermite(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z and log weights w such that the integral of f is about the sum of exp(w) f(z)."""
    z, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.transpose(list(product(range(count), repeat=dimensions)))
    return z[grid][..., None, None], (np.log(weights) + z**2 / 2)[grid].sum(axis=0)[:, None, None]


@dataclass(frozen=True)
class Integrand:
    """The log of each group's weighted likelihood times its effects' weighted density."""

    likelihood: RowByRow | PoissonSums
    precision: np.ndarray
    constant: np.ndarray
    guess: np.ndarray  # of the mode

    @classmethod
    def of(
        cls, likelihood: RowByRow | PoissonSums, level: Level, thetas: np.ndarray, guess: Array
    ) -> "Integrand":
        precision, constant = level.covariance.normal(thetas)
        return cls(likelihood, precision * level.weights, constant * level.weights, guess)

    def __call__(self, u: Array) -> np.ndarray:
        total = self.likelihood.value(u)
        total += effects_density(self.precision, u)
        return total

    def normal(self) -> list[Step]:
        """The normal distribution that has the integrand's mode and curvature."""
        mode, information = self.likelihood.mode(self.precision, self.guess)
        if len(mode) == 1:
            return [Step(information[0, 0], mode[0], [])]
        return eliminate(information, (information * mode).sum(axis=1), len(mode))[0]

    def nodes(self, count: int) -> tuple[Array, np.ndarray]:
        """``count`` nodes for each effect, and their log weights."""
        steps = self.normal()
        if len(steps) == 1 and count > _MOST_HERMITE:
            return self._two_sided(steps[0].mean[None, None], count)
        z, log_weights = hermite(count, len(steps))
        return substitute(steps, z), log_weights - sum(np.log(one.precision) for one in steps) / 2

    def _two_sided(self, mode: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Legendre nodes on each side of the mode, out to where the integrand is negligible.

        A tiny weight leaves a wide normal cut off by a cliff, which no Hermite rule resolves.
        """
        sides, drop = np.array([-1.0, 1.0])[:, None, None], 16
        floor, stride = self(mode) - drop, 16.0
        reach = sides * np.sqrt(2 * drop / self.precision[0, 0])  # where the prior alone ends it
        for _ in range(12):  # bisect the logarithm of the reach
            stride /= 2
            nearer = reach * np.exp(-stride)
            reach = np.where(self(mode + nearer) > floor, reach, nearer)
        z, weights = (one[:, None, None, None] for one in _legendre(count // 2))
        shape = (-1, *mode.shape[2:])
        log_weights = np.log(weights / 2) + np.log(np.abs(reach))
        return mode + ((z + 1) / 2 * reach).reshape(shape), log_weights.reshape(shape)

    def integrate(self, nodes: Array, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log integral, and each node's share in the integral up to a factor."""
        terms = self(nodes)
        terms += log_weights
        peak = terms.max(axis=0)
        terms -= peak
        np.exp(terms, out=terms)
        return peak + np.log(terms.sum(axis=0)) + self.constant + self.likelihood.left_out(), terms

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Effects from the normalised integrand, by Metropolis steps with t proposals."""
        steps = self.normal()
        shape = steps[0].mean.shape
        u, log_ratio = np.stack(substitute(steps, np.zeros(len(steps)))), np.full(shape, -np.inf)
        for _ in range(12):
            z = rng.standard_t(4, u.shape)
            proposed = np.stack(substitute(steps, z))
            new_ratio = self(proposed) + 2.5 * np.log(4 + z**2).sum(axis=0)
            accept = new_ratio + rng.exponential(size=shape) > log_ratio
            u, log_ratio = np.where(accept, proposed, u), np.where(accept, new_ratio, log_ratio)
        return u
