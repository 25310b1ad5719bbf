"""A group's weighted log likelihood as a function of its effects, for the quadrature."""

import numpy as np

from svymix.integration.elimination import eliminate, quadratic, substitute
from svymix.model.arrays import Array
from svymix.model.families import POISSON, RowFunction
from svymix.model.problem import Problem


def effects_density(precision: np.ndarray, u: Array) -> Array:
    """-u'Pu / 2."""
    total = -0.5 * precision[0, 0] * u[0] * u[0]
    if len(u) > 1:
        total -= (precision[0, 1] * u[0] + 0.5 * precision[1, 1] * u[1]) * u[1]
    return total


class RowByRow:
    """Any family: add up the rows at every value of the effects."""

    def __init__(self, problem: Problem, thetas: np.ndarray):
        self.problem, self.thetas, self.level = problem, thetas, problem.levels[0]
        self.fixed = problem.fixed(thetas)

    def left_out(self) -> Array:
        """What ``value`` leaves out because the effects do not change it."""
        return 0.0

    def value(self, u: Array) -> np.ndarray:
        problem, eta = self.problem, self.fixed + self.level.contribution(u)
        rows = problem.by_row(problem.family.kernel, eta, self.thetas)
        return self.level.rows.total(problem.weights * rows)

    def row_mean(self, function: RowFunction, u: Array, probabilities: np.ndarray) -> np.ndarray:
        """One of the family's functions at each row, averaged over the nodes ``u``."""
        values = self.problem.by_row(function, self.fixed + self.level.contribution(u), self.thetas)
        chances = self.level.rows.spread(probabilities)
        return np.where(chances > 0, chances * values, 0).sum(axis=0)

    def mode(self, precision: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's most likely effects and the information there, by Newton steps from u."""
        problem, family, count, height = self.problem, self.problem.family, len(u), None
        for _ in range(100):
            eta = self.fixed + self.level.contribution(u)
            curvature = problem.weights * problem.by_row(family.curvature, eta, self.thetas)
            slope = problem.weights * problem.by_row(family.slope, eta, self.thetas)
            information, pull = quadratic([self.level], curvature, slope)
            information, pull = information + precision, pull - (precision * u).sum(axis=1)
            step = np.stack(substitute(eliminate(information, pull, count)[0], np.zeros(count)))
            # Nodes need only be near the mode: a short last step will do.
            if not (((step * pull).sum(axis=0) > 0.1) | (np.abs(step).max(axis=0) > 0.3)).any():
                break
            if height is None:
                height = self.value(u) + effects_density(precision, u)
            for _ in range(30):
                tried = self.value(u + step) + effects_density(precision, u + step)
                worse = np.isfinite(height) & ~(tried >= height - 1e-6 - 1e-12 * np.abs(height))
                if not worse.any():
                    break
                step[:, worse] /= 4
            u, height = u + step, tried
        return u + step, information


class PoissonSums:
    """A Poisson intercept needs two sums per group: it is count * u - expected * exp(u)."""

    def __init__(self, count: np.ndarray, expected: np.ndarray):
        self.count, self.expected = count, expected

    def left_out(self) -> Array:
        return 0.0

    def value(self, u: Array) -> np.ndarray:
        return self.count * u[0] - self.expected * np.exp(u[0])

    def mode(self, precision: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = np.log(self.expected / precision[0, 0])
        log_omega, omega = _wright_omega(shift + self.count / precision[0, 0])
        return (log_omega - shift)[None], precision * (1 + omega)


class PoissonIntercept(PoissonSums):
    """Those sums, taken from a problem's rows."""

    def __init__(self, problem: Problem, thetas: np.ndarray):
        self.problem, self.rows, self.fixed = problem, problem.outermost, problem.fixed(thetas)
        self.rates = np.exp(self.fixed)
        counts, expected = problem.weights * problem.y, problem.weights * self.rates
        super().__init__(self.rows.total(counts), self.rows.total(expected))

    def left_out(self) -> np.ndarray:
        return self.rows.total(self.problem.weights * self.problem.y * self.fixed)

    def row_mean(self, function: RowFunction, u: Array, probabilities: np.ndarray) -> np.ndarray:
        def mean(values: np.ndarray) -> np.ndarray:
            return self.rows.spread((probabilities * values).sum(axis=0))

        rates = self.rates * mean(np.exp(np.minimum(u[0], 700)))
        if function is POISSON.kernel:
            return self.problem.y * (self.fixed + mean(u[0])) - rates
        return self.problem.y - rates if function is POISSON.slope else rates


def _wright_omega(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(w) and w such that w + log(w) = x: ample for placing nodes, and faster than SciPy's."""
    log_w = np.where(x > 1, np.log(np.maximum(x, 1)), x - 1 / (1 + (x - 1) ** 2))
    for _ in range(2):
        w = np.exp(log_w)
        log_w -= (w + log_w - x) / (w + 1)
    return log_w, np.maximum(x - log_w, 0)
