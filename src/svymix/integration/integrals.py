"""The integral over a group's effects: by quadrature, or in closed form where there is one.

Each class serves a few thousand rows and many values of theta at once. The family's constant
is left to the caller.
"""

from dataclasses import dataclass

import numpy as np

from svymix.integration.elimination import NestedNormal, quadratic, substitute
from svymix.integration.likelihoods import PoissonIntercept, RowByRow
from svymix.integration.quadrature import Integrand
from svymix.model.families import POISSON, RowFunction
from svymix.model.problem import Problem


@dataclass(frozen=True)
class Conditional:
    """The effects' distribution given theta and the data, as nodes and their probabilities."""

    problem: Problem
    thetas: np.ndarray
    log_integrals: np.ndarray
    nodes: list[np.ndarray]  # for each level
    probabilities: np.ndarray  # nodes x thetas x groups, or of length 1 where they are equal
    likelihood: RowByRow | PoissonIntercept | None = None

    def row_mean(self, function: RowFunction) -> np.ndarray:
        """One of the family's functions at each row, averaged over the effects."""
        if self.likelihood:
            return self.likelihood.row_mean(function, self.nodes[0], self.probabilities)
        problem, parts = self.problem, zip(self.problem.levels, self.nodes, strict=True)
        eta = problem.fixed(self.thetas) + sum(level.contribution(u) for level, u in parts)
        return (self.probabilities * problem.by_row(function, eta, self.thetas)).sum(axis=0)

    def second_moments(self, level: int) -> np.ndarray:
        """The mean of uu' in each group."""
        u = self.nodes[level]
        return (u[:, None] * u * self.probabilities).sum(axis=2)


class Quadrature:
    """Any family with one factor, with ``count`` nodes for each of its effects."""

    def __init__(self, problem: Problem, count: int):
        self.problem, self.count, (self.level,) = problem, count, problem.levels
        size, groups = len(self.level.z), self.level.rows.count
        self.by_sums = problem.family is POISSON and self.level.covariance.effects == ["1"]
        self.cells = len(problem.y) + count**size * (groups if self.by_sums else len(problem.y))
        # The groups' modes are guessed from their values and slopes at one theta.
        self.anchor = np.zeros(len(problem.parameters.names))
        self.modes, self.slopes = (
            np.zeros((size, 1, groups)),
            np.zeros((size, len(self.anchor), groups)),
        )

    def _likelihood(self, thetas: np.ndarray) -> RowByRow | PoissonIntercept:
        return (PoissonIntercept if self.by_sums else RowByRow)(self.problem, thetas)

    def _integrand(self, thetas: np.ndarray) -> Integrand:
        guess = self.modes + np.clip((thetas - self.anchor) @ self.slopes, -3, 3)
        return Integrand.of(self._likelihood(thetas), self.level, thetas, guess)

    def start_from(self, theta: np.ndarray) -> None:
        """Prepare to find the groups' modes quickly near this theta."""

        def modes(thetas: np.ndarray) -> np.ndarray:
            return np.stack(substitute(self._integrand(thetas).normal(), np.zeros(len(self.modes))))

        if not self.by_sums:
            for _ in range(2):
                self.anchor, self.modes = theta, modes(theta[None])
            self.slopes = (modes(theta + 0.01 * np.eye(len(theta))) - self.modes) / 0.01

    def log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        integrand = self._integrand(thetas)
        return integrand.integrate(*integrand.nodes(self.count))[0]

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        """All thetas share the nodes of one that is ``near``, so differences are smooth."""
        nodes, log_weights = self._integrand(near[None]).nodes(self.count)
        likelihood = self._likelihood(thetas)
        integrand = Integrand.of(likelihood, self.level, thetas, guess=None)
        log_integrals, terms = integrand.integrate(nodes, log_weights)
        terms /= terms.sum(axis=0)
        return Conditional(
            self.problem, thetas, log_integrals, [np.stack(nodes)], terms, likelihood
        )

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return [self._integrand(thetas).draw(rng)]


class ClosedForm:
    """A Gaussian response with nested factors, from each innermost group's cross-products."""

    def __init__(self, problem: Problem):
        self.problem, self.inner = problem, problem.levels[-1].rows
        columns = np.vstack(
            [-problem.x, problem.y - problem.offset]
        )  # residual = (theta, 1) @ these
        weighted = columns * problem.weights
        self.zz, self.z_columns = quadratic(problem.levels, problem.weights, weighted)
        self.squares = columns @ weighted.T
        self.cells = 4 * len(self.zz) ** 2 * self.inner.count

    def _normal(self, thetas: np.ndarray) -> NestedNormal:
        variance = self.problem.parameters.scale(thetas) ** 2
        pull = self._combination(thetas) @ self.z_columns
        return NestedNormal.of(self.problem.levels, thetas, self.zz / variance, pull / variance)

    def _combination(self, thetas: np.ndarray) -> np.ndarray:
        return np.hstack([thetas[:, : len(self.problem.x)], np.ones((len(thetas), 1))])

    def log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        """Only their total, which needs no pass over the rows."""
        combination, scale = self._combination(thetas), self.problem.parameters.scale(thetas)
        squares = (combination @ self.squares * combination).sum(axis=1, keepdims=True)
        rows = -0.5 * squares / scale**2
        return rows + self._normal(thetas).log_integrals.sum(axis=1, keepdims=True)

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        # A step each way along each axis has the normal's mean and covariance, which is all
        # that the mean of a quadratic depends on.
        levels, size, normal = self.problem.levels, len(self.zz), self._normal(thetas)
        axes = np.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)])[..., None, None]
        noise = np.split(axes, np.cumsum([len(level.z) for level in levels[:-1]]))
        equal = np.full((2 * size, 1, 1), 0.5 / size)
        problem = self.problem
        rows = problem.by_row(problem.family.kernel, problem.fixed(thetas), thetas)
        log_integrals = problem.outermost.total(problem.weights * rows) + normal.log_integrals
        return Conditional(problem, thetas, log_integrals, normal.effects(noise), equal)

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        shapes = [(len(level.z), len(thetas), level.rows.count) for level in self.problem.levels]
        return self._normal(thetas).effects([rng.standard_normal(shape) for shape in shapes])


class NoEffects:
    """A single-level model: there is nothing to integrate."""

    def __init__(self, problem: Problem):
        self.problem, self.cells = problem, len(problem.y)

    def log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        problem = self.problem
        return problem.weights * problem.by_row(
            problem.family.kernel, problem.fixed(thetas), thetas
        )

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        return Conditional(self.problem, thetas, self.log_integrals(thetas), [], np.ones((1, 1, 1)))

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return []
