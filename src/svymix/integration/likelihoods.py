"""A group's weighted log likelihood as a function of its effects, and the integrand's peak.

Effects ``u`` are (effects, thetas, groups), or (effects, nodes, thetas, groups) at the nodes. A
``precision`` is that of the effects times the group's weight: (effects, effects, thetas, groups).

See book/computation.md, "The peak and the nodes".
"""

import numpy as np

from svymix.integration.elimination import eliminate, normal_mean, quadratic
from svymix.model.arrays import Array
from svymix.model.families import POISSON, RowFunction
from svymix.model.problem import Problem

# Nodes need only be near the peak, so Newton's method ends on a step that is short by both of
# these measures. They are judgements: tighter ones cost more passes over the rows.
_SMALL_DECREMENT = 0.1  # the step's squared length, in SDs of the integrand
_SMALL_STEP = 0.3  # in a standardised effect, since a wide integrand's SD can hide a cliff
# Generous caps, so that the search ends even at an absurd theta.
_MAX_NEWTON_STEPS = 100
_MAX_BACKTRACKS = 30
_BACKTRACK_FACTOR = 4  # a larger one retreats in fewer tries, but may keep less of the step
_ABSOLUTE_SLACK, _RELATIVE_SLACK = 1e-6, 1e-12  # a fall this small may be rounding

_MAX_EXPONENT = 700  # exp overflows past 709, and infinity times a probability of 0 is NaN
_OMEGA_STEPS = 2  # Newton steps; more would give digits that the nodes do not need


def normal_kernel(precision: np.ndarray, u: Array) -> Array:
    """-u'Pu / 2 of ``eq-computation-normal``, written out for one or two effects."""
    total = -0.5 * precision[0, 0] * u[0] * u[0]
    if len(u) > 1:
        total -= (precision[0, 1] * u[0] + 0.5 * precision[1, 1] * u[1]) * u[1]
    return total


class RowByRow:
    """Any family: add up the rows at every value of the effects."""

    def __init__(self, problem: Problem, thetas: np.ndarray):
        self.problem, self.thetas, self.level = problem, thetas, problem.levels[0]
        self.fixed = problem.fixed(thetas)  # (thetas, rows)

    def effect_free_terms(self) -> Array:
        """What ``value`` leaves out because the effects do not change it."""
        return 0.0

    def value(self, u: Array) -> np.ndarray:
        """The sum over rows in ``eq-computation-integrand``, less the family's constant."""
        problem, eta = self.problem, self.fixed + self.level.contribution(u)
        return self.level.rows.total(problem.weighted_rows(problem.family.kernel, eta, self.thetas))

    def row_mean(self, function: RowFunction, u: Array, probabilities: np.ndarray) -> np.ndarray:
        """One of the family's functions at each row, averaged by ``eq-computation-mean``."""
        eta = self.fixed + self.level.contribution(u)
        values = self.problem.by_row(function, eta, self.thetas)  # (nodes, thetas, rows)
        by_row = self.level.rows.spread(probabilities)
        return np.where(by_row > 0, by_row * values, 0).sum(axis=0)  # a far node may overflow

    def mode(self, precision: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's peak, by the steps of ``eq-computation-newton`` from ``u``; and the
        information where the last step began."""
        height = None  # a good start needs one step, and no heights
        for _ in range(_MAX_NEWTON_STEPS):
            information, score = self._derivatives(precision, u)
            step = normal_mean(eliminate(information, score, len(u))[0])
            if _is_short(step, score):
                break
            if height is None:
                height = self._height(precision, u)
            height = self._backtrack(precision, u, step, height)
            u = u + step
        return u + step, information

    def _height(self, precision: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The log integrand, up to a constant."""
        return self.value(u) + normal_kernel(precision, u)

    def _derivatives(self, precision: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log integrand's information and score at ``u``: ``eq-computation-sums``."""
        problem, family = self.problem, self.problem.family
        eta = self.fixed + self.level.contribution(u)
        curvature = problem.weighted_rows(family.curvature, eta, self.thetas)
        slope = problem.weighted_rows(family.slope, eta, self.thetas)
        information, score = quadratic([self.level], curvature, slope)
        return information + precision, score - (precision * u).sum(axis=1)

    def _backtrack(
        self, precision: np.ndarray, u: np.ndarray, step: np.ndarray, height: np.ndarray
    ) -> np.ndarray:
        """Shorten, in place, each group's step that leads downhill. Returns the new heights."""
        for _ in range(_MAX_BACKTRACKS):
            new_height = self._height(precision, u + step)
            lowest = height - _ABSOLUTE_SLACK - _RELATIVE_SLACK * np.abs(height)
            downhill = np.isfinite(height) & ~(new_height >= lowest)  # NaN counts as downhill
            if not downhill.any():
                break
            step[:, downhill] /= _BACKTRACK_FACTOR
        return new_height


def _is_short(step: np.ndarray, score: np.ndarray) -> bool:
    """Whether Newton's method can end with this step, for every theta and group."""
    decrement, longest = (step * score).sum(axis=0), np.abs(step).max(axis=0)
    return not ((decrement > _SMALL_DECREMENT) | (longest > _SMALL_STEP)).any()


class PoissonSums:
    """A Poisson intercept needs two sums per group: A and B of ``eq-computation-integral``."""

    def __init__(self, observed: np.ndarray, expected: np.ndarray):
        self.observed = observed  # A, (groups,)
        self.expected = expected  # B, (thetas, groups)

    def effect_free_terms(self) -> Array:
        return 0.0

    def value(self, u: Array) -> np.ndarray:
        return self.observed * u[0] - self.expected * np.exp(u[0])

    def mode(self, precision: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The peak and the information there, by ``eq-computation-omega``. It needs no start."""
        log_ratio = np.log(self.expected / precision[0, 0])
        log_omega, omega = _wright_omega(log_ratio + self.observed / precision[0, 0])
        return (log_omega - log_ratio)[None], precision * (1 + omega)


class PoissonIntercept(PoissonSums):
    """Those sums, taken from a problem's rows."""

    def __init__(self, problem: Problem, thetas: np.ndarray):
        self.problem, self.rows = problem, problem.outermost
        self.fixed = problem.fixed(thetas)  # (thetas, rows)
        self.rates = np.exp(self.fixed)
        observed, expected = problem.row_weights * problem.y, problem.row_weights * self.rates
        super().__init__(self.rows.total(observed), self.rows.total(expected))

    def effect_free_terms(self) -> np.ndarray:
        return self.rows.total(self.problem.row_weights * self.problem.y * self.fixed)

    def row_mean(self, function: RowFunction, u: Array, probabilities: np.ndarray) -> np.ndarray:
        """``eq-computation-mean``. The Poisson's functions are linear in u and exp(u), so those
        are averaged once for each group, and no row meets every node."""

        def group_mean(values: np.ndarray) -> np.ndarray:
            return self.rows.spread((probabilities * values).sum(axis=0))

        mean_rates = self.rates * group_mean(np.exp(np.minimum(u[0], _MAX_EXPONENT)))
        if function is POISSON.kernel:
            return self.problem.y * (self.fixed + group_mean(u[0])) - mean_rates
        if function is POISSON.slope:
            return self.problem.y - mean_rates
        return mean_rates  # the curvature


def _wright_omega(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(w) and w such that w + log(w) = x: ample for placing nodes, and faster than SciPy's."""
    # log(w) tends to log(x) on the right and to x on the left. Both starts are exact at x = 1.
    log_omega = np.where(x > 1, np.log(np.maximum(x, 1)), x - 1 / (1 + (x - 1) ** 2))
    for _ in range(_OMEGA_STEPS):
        omega = np.exp(log_omega)
        log_omega -= (omega + log_omega - x) / (omega + 1)
    return log_omega, np.maximum(x - log_omega, 0)
