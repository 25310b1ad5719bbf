"""The quadrature of the paper's listing: Gauss-Hermite nodes that ignore the data."""

import numpy as np

from svymix.integration.marginal import Marginal, around, differences
from svymix.integration.quadrature import hermite

_FLOOR = -743  # the listing's guard against the logarithm of zero


class FixedNodes(Marginal):
    """So crude a rule is a different function from the integral, and Fisher's identity does not
    give its scores. They are central differences of its values."""

    def _log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        parts = []
        for problem in (block.problem for block in self.blocks):
            (level,) = problem.levels
            z, log_weights = hermite(self.nodes, len(level.z))
            log_weights = log_weights - (z**2 + np.log(2 * np.pi)).sum(axis=0) / 2
            u = np.einsum("dij,jk->ikd", level.covariance.cholesky(thetas), z[..., 0, 0])
            eta = problem.fixed(thetas) + np.einsum("ikd,in->kdn", u, level.z)
            with np.errstate(all="ignore"):
                terms = level.rows.total(problem.by_row(problem.family.log_density, eta, thetas))
                parts.append(np.fmax(np.log(np.exp(terms + log_weights).sum(axis=0)), _FLOOR))
        return np.hstack(parts) * self.multipliers

    def value_and_score(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.transpose([self._log_integrals(around(one)).sum(axis=1) for one in thetas])
        return values[0], differences(values).T

    def group_scores(self, theta: np.ndarray, curvature: bool) -> tuple[np.ndarray, np.ndarray]:
        return differences(self._log_integrals(around(theta))).T, np.empty(0)
