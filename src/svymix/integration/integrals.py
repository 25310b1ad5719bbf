"""The integral over a group's effects: by quadrature, or in closed form where there is one.

``Quadrature``, ``ClosedForm`` and ``NoEffects`` each serve a few thousand rows and many values of
theta at once, (thetas, parameters). They offer the same things:

- ``total``, the weighted sum of the log integrals, without the family's constant;
- ``conditional``, the effects' distribution, from which ``scoring`` takes derivatives;
- ``draw``, each level's effects as (effects, thetas, groups);
- ``elements``, about how many array elements one theta needs, so that the caller can size a batch.

See book/computation.md, "What else the library does".
"""

from dataclasses import dataclass

import numpy as np

from svymix.integration.elimination import NestedNormal, normal_mean, quadratic
from svymix.integration.likelihoods import PoissonIntercept, RowByRow
from svymix.integration.quadrature import Integrand
from svymix.model.families import POISSON, RowFunction
from svymix.model.problem import Problem

# Judgements about the guess from which Newton's method starts, in standardised units.
_ANCHOR_SEARCHES = 2  # a search stops short of the mode, and the slopes would magnify that error
_SLOPE_STEP = 0.01  # in theta: long beside what is left of that error, yet nearly linear
_MAX_EXTRAPOLATION = 3  # in an effect: far from the anchor, a straight line overshoots


@dataclass(frozen=True)
class Conditional:
    """The effects' distribution given theta and the data, as nodes and their probabilities."""

    problem: Problem
    thetas: np.ndarray
    log_integrals: np.ndarray  # (thetas, outermost groups)
    nodes: list[np.ndarray]  # for each level, (effects, nodes, thetas or 1, groups)
    probabilities: np.ndarray  # (nodes, thetas, groups), or (nodes, 1, 1) where they are equal
    likelihood: RowByRow | PoissonIntercept | None = None

    def row_mean(self, function: RowFunction) -> np.ndarray:
        """One of the family's functions, averaged over the effects by ``eq-computation-mean``:
        (thetas, rows)."""
        if self.likelihood:
            return self.likelihood.row_mean(function, self.nodes[0], self.probabilities)
        problem, by_level = self.problem, zip(self.problem.levels, self.nodes, strict=True)
        eta = problem.fixed(self.thetas) + sum(level.contribution(u) for level, u in by_level)
        return (self.probabilities * problem.by_row(function, eta, self.thetas)).sum(axis=0)

    def second_moments(self, level: int) -> np.ndarray:
        """The mean of uu' by ``eq-computation-mean``: (effects, effects, thetas, groups)."""
        u = self.nodes[level]
        return (u[:, None] * u * self.probabilities).sum(axis=2)


class Quadrature:
    """Any family with one factor, with ``count`` nodes for each of its effects."""

    def __init__(self, problem: Problem, count: int):
        self.problem, self.count = problem, count
        (self.level,) = problem.levels
        n_effects, n_groups, n_rows = len(self.level.z), self.level.rows.count, len(problem.y)
        n_parameters = len(problem.parameters.names)
        # Whether the rows reduce to the two sums of ``eq-computation-integral``.
        self.by_sums = problem.family is POISSON and self.level.covariance.effects == ["1"]
        self.elements = n_rows + count**n_effects * (n_groups if self.by_sums else n_rows)
        # The groups' modes are guessed from their values and slopes at one theta, the anchor.
        self.anchor = np.zeros(n_parameters)
        self.modes = np.zeros((n_effects, 1, n_groups))
        self.slopes = np.zeros((n_effects, n_parameters, n_groups))

    def _likelihood(self, thetas: np.ndarray) -> RowByRow | PoissonIntercept:
        return (PoissonIntercept if self.by_sums else RowByRow)(self.problem, thetas)

    def _integrand(self, thetas: np.ndarray) -> Integrand:
        shift = (thetas - self.anchor) @ self.slopes  # (effects, thetas, groups)
        guess = self.modes + np.clip(shift, -_MAX_EXTRAPOLATION, _MAX_EXTRAPOLATION)
        return Integrand.of(self._likelihood(thetas), self.level, thetas, guess)

    def _find_modes(self, thetas: np.ndarray) -> np.ndarray:
        return normal_mean(self._integrand(thetas).laplace())

    def start_from(self, theta: np.ndarray) -> None:
        """Prepare good starts for ``eq-computation-newton`` near this theta."""
        if self.by_sums:  # its modes have a formula
            return
        for _ in range(_ANCHOR_SEARCHES):
            self.modes = self._find_modes(theta[None])
            self.anchor = theta
        stepped = theta + _SLOPE_STEP * np.eye(len(theta))
        self.slopes = (self._find_modes(stepped) - self.modes) / _SLOPE_STEP

    def log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        """``eq-computation-marginal``: (thetas, groups)."""
        integrand = self._integrand(thetas)
        return integrand.integrate(*integrand.nodes(self.count))[0]

    def total(self, thetas: np.ndarray) -> np.ndarray:
        return (self.log_integrals(thetas) * self.problem.integral_weights).sum(axis=1)

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        """The nodes and probabilities of ``eq-computation-mean``.

        All thetas share the nodes of one that is ``near``, so differences are smooth.
        """
        nodes, log_weights = self._integrand(near[None]).nodes(self.count)
        likelihood = self._likelihood(thetas)
        integrand = Integrand.of(likelihood, self.level, thetas, guess=None)
        log_integrals, probabilities = integrand.integrate(nodes, log_weights)
        probabilities /= probabilities.sum(axis=0)
        return Conditional(
            self.problem, thetas, log_integrals, [np.stack(nodes)], probabilities, likelihood
        )

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """By ``eq-computation-metropolis``."""
        return [self._integrand(thetas).draw(rng)]


class ClosedForm:
    """A Gaussian response with nested factors, by ``eq-computation-gaussian``.

    A residual is linear in the coefficients, so cross-products taken once serve every theta.
    """

    def __init__(self, problem: Problem):
        self.problem = problem
        # The residuals, before any effects, are (coefficients, 1) @ columns.
        columns = np.vstack([-problem.x, problem.y - problem.offset])
        self.column_products = columns @ (columns * problem.overall_weights).T  # (columns, columns)
        # For each innermost group: (effects, effects, 1, groups) and (effects, columns, groups).
        self.z_products, self.z_column_products = quadratic(
            problem.levels, problem.row_weights, columns * problem.row_weights
        )
        # The elimination holds a few arrays of the information's size at once.
        self.elements = 4 * problem.n_effects**2 * problem.levels[-1].rows.count

    def _residual_coefficients(self, thetas: np.ndarray) -> np.ndarray:
        """(thetas, columns)."""
        return np.hstack([thetas[:, : len(self.problem.x)], np.ones((len(thetas), 1))])

    def _normal(self, thetas: np.ndarray) -> NestedNormal:
        variance = self.problem.parameters.scale(thetas) ** 2
        information = self.z_products / variance
        score = self._residual_coefficients(thetas) @ self.z_column_products / variance
        return NestedNormal.of(self.problem.levels, thetas, information, score)

    def total(self, thetas: np.ndarray) -> np.ndarray:
        """The weighted sum of ``eq-computation-marginal``, which needs no pass over the rows."""
        coefficients = self._residual_coefficients(thetas)
        squares = (coefficients @ self.column_products * coefficients).sum(axis=1, keepdims=True)
        at_zero = -0.5 * squares / self.problem.parameters.scale(thetas) ** 2
        of_effects = self._normal(thetas).log_integrals * self.problem.integral_weights
        return at_zero[:, 0] + of_effects.sum(axis=1)

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        """Nodes at which ``eq-computation-mean`` is exact for a Gaussian response.

        A step each way along each axis has the normal's mean and covariance, which is all that
        the mean of a quadratic depends on.
        """
        problem, size, normal = self.problem, self.problem.n_effects, self._normal(thetas)
        axes = np.hstack([np.eye(size), -np.eye(size)])[..., None, None]  # (effects, nodes, 1, 1)
        level_starts = np.cumsum([len(level.z) for level in problem.levels[:-1]])
        nodes = normal.effects(np.split(np.sqrt(size) * axes, level_starts))
        probabilities = np.full((2 * size, 1, 1), 0.5 / size)

        at_zero = problem.weighted_rows(problem.family.kernel, problem.fixed(thetas), thetas)
        log_integrals = problem.outermost.total(at_zero) + normal.log_integrals
        return Conditional(problem, thetas, log_integrals, nodes, probabilities)

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Exact draws, by ``eq-computation-substitute``."""
        shapes = [(len(level.z), len(thetas), level.rows.count) for level in self.problem.levels]
        return self._normal(thetas).effects([rng.standard_normal(shape) for shape in shapes])


class NoEffects:
    """A single-level model: there is nothing to integrate, and each row counts as a group."""

    def __init__(self, problem: Problem):
        self.problem, self.elements = problem, len(problem.y)

    def log_integrals(self, thetas: np.ndarray) -> np.ndarray:
        problem = self.problem
        return problem.weighted_rows(problem.family.kernel, problem.fixed(thetas), thetas)

    def total(self, thetas: np.ndarray) -> np.ndarray:
        return (self.log_integrals(thetas) * self.problem.integral_weights).sum(axis=1)

    def conditional(self, thetas: np.ndarray, near: np.ndarray) -> Conditional:
        certain = np.ones((1, 1, 1))
        return Conditional(self.problem, thetas, self.log_integrals(thetas), [], certain)

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return []
