"""Coordinates in which the effects are nearly standard normal, whatever theta is.

Without data this is u = sigma * z / sqrt(w), the non-centred form of a weighted normal. With
much data it is the centred form. A quadratic approximation of the likelihood blends the two, so
NUTS meets no funnel at either end. It affects speed only, never the target.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from svymix.integration.elimination import NestedNormal, quadratic
from svymix.model.arrays import Array
from svymix.model.problem import Problem


@dataclass(frozen=True)
class Coordinates:
    problem: Problem
    theta: np.ndarray  # a rough fit: its parameters, and each level's part in its predictor
    parts: list[np.ndarray]

    @classmethod
    def near_the_data(cls, problem: Problem) -> "Coordinates":
        """Make the rough fit: ridge regression by Newton's method, with every SD held at 1."""
        size, family = len(problem.y), problem.family
        blocks, ridge = [sparse.csr_array(problem.x.T)], [np.full(len(problem.x), 0.1)]
        for level in problem.levels:
            cells = (np.arange(size), level.rows.index)
            blocks.append(sparse.hstack([sparse.csr_array((z, cells)) for z in level.z]))
            ridge.append(np.tile(level.weights, len(level.z)))
        matrix, penalty = sparse.hstack(blocks, format="csr"), np.concatenate(ridge)
        theta, solution = np.zeros(len(problem.parameters.names)), np.zeros(len(penalty))
        for _ in range(25):
            eta = problem.offset + matrix @ solution
            curvature = problem.weights * problem.by_row(family.curvature, eta, theta)
            slope = problem.weights * problem.by_row(family.slope, eta, theta)
            information = matrix.T @ (matrix * curvature[:, None]) + sparse.diags_array(penalty)
            scaling = sparse.diags_array(1 / information.diagonal())
            step = cg(information, matrix.T @ slope - penalty * solution, M=scaling, maxiter=200)[0]
            change = np.abs(matrix @ step).max() / problem.parameters.unit
            solution += step / max(1, change / 2)
            if change < 0.01:
                break
        theta[: len(problem.x)], *effects = np.split(
            solution, np.cumsum([len(one) for one in ridge[:-1]])
        )
        return cls(
            problem, theta, [block @ u for block, u in zip(blocks[1:], effects, strict=True)]
        )

    @property
    def variances(self) -> np.ndarray:
        """A guess at theta's posterior variances. It spares the warm-up its longest paths."""
        problem = self.problem
        rows, groups = len(problem.y), [level.rows.count for level in problem.levels]
        counts = np.full(len(self.theta), 2.0 * rows)
        # A coefficient is learnt from the rows or from the groups, so take the middle.
        counts[: len(problem.x)] = np.sqrt(rows * min(groups, default=rows))
        for level in problem.levels:
            counts[level.covariance.positions] = level.rows.count
        return 1 / counts

    def shrunk(self, theta: Array, prior_sds: Array) -> tuple[Array, Array]:
        """The same blend for coefficients whose prior SDs are unknown, as in the paper's prior:
        theta, and the log Jacobian."""
        parameters, count = self.problem.parameters, len(self.problem.x)
        variances = parameters.transform**2 @ self.variances[:count]
        share, rough = prior_sds**2 / (prior_sds**2 + variances), parameters.beta(self.theta)
        beta = share * rough + jnp.sqrt(share) * (parameters.beta(theta) - rough)
        coefficients = np.linalg.inv(parameters.transform) @ (beta - parameters.origin)
        return theta.at[:count].set(coefficients), jnp.log(share).sum() / 2

    @cached_property
    def ridges(self) -> dict[int, np.ndarray]:
        """Crossed factors can trade a common shift, which the data do not see. For the head of
        each chain but the last, the direction of its noise that makes such a shift."""
        problem, rough = self.problem, self.problem.fixed(self.theta) + sum(self.parts)
        curvature = problem.weights * problem.by_row(problem.family.curvature, rough, self.theta)
        heads = [i for i, level in enumerate(problem.levels) if level.parents is None]
        shares = {i: np.bincount(problem.levels[i].rows.index, curvature) for i in heads[:-1]}
        return {i: np.sqrt(share / share.sum()) for i, share in shares.items()}

    def along_ridges(self, noise: list[Array], shifts: Array) -> tuple[list[Array], Array]:
        """Give each ridge a coordinate of its own, so that NUTS can learn its length. The part of
        the noise that it replaces is left as a standard normal, whose log density is returned."""
        noise, log_density = list(noise), 0.0
        for (i, direction), shift in zip(self.ridges.items(), shifts, strict=True):
            replaced = noise[i][0] @ direction
            noise[i] = noise[i].at[0].add((shift - replaced) * direction)
            log_density -= replaced**2 / 2
        return noise, log_density

    def effects(self, theta: Array, noise: list[Array]) -> tuple[list[Array], Array]:
        """Each level's effects, and the log Jacobian. Crossed factors take their turns."""
        problem, thetas = self.problem, theta[None]
        rough = problem.fixed(self.theta) + sum(self.parts)
        curvature = problem.weights * problem.by_row(problem.family.curvature, rough, thetas)
        slope = problem.weights * problem.by_row(problem.family.slope, rough, thetas)
        gap = problem.fixed(self.theta) - problem.fixed(thetas)  # what the effects must make up
        effects: list[Array] = []
        log_jacobian = 0.0
        for chain in problem.chains:
            own = slice(len(effects), len(effects) + len(chain))
            gap += sum(self.parts[own])
            information, pull = quadratic(chain, jnp.asarray(curvature), slope + curvature * gap)
            normal = NestedNormal.of(chain, thetas, information, pull)
            found = normal.effects([z[:, None] for z in noise[own]])
            gap -= sum(level.contribution(u) for level, u in zip(chain, found, strict=True))
            effects += [u[:, 0] for u in found]
            log_jacobian += normal.log_jacobian()
        return effects, log_jacobian
