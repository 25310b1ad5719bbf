"""The Poisson intercept's integrals for thousands of draws, from a small table.

A group's log integral depends on theta through two numbers only: the logarithm of its expected
count, and log sigma. It is smooth in both, so a polynomial through a few dozen quadratures gives
it for every draw. The polynomial's last coefficients show whether it can be trusted.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from svymix.integration.likelihoods import PoissonSums
from svymix.integration.quadrature import Integrand
from svymix.model.problem import Problem

_CELLS = 2**16
_TOLERANCE = 5e-3  # of the highest-degree terms; the omitted ones are several times smaller


@cache
def _grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points, and the matrix from values there to coefficients."""
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1))


def _to_unit_range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map each column onto [-1, 1] in place, and return its middle and half its range."""
    low, high = values.min(axis=0), values.max(axis=0)
    middle, half = (high + low) / 2, (high - low) / 2 + 1e-9
    values -= middle
    values /= half
    return middle, half


def tabulated_total(problem: Problem, thetas: np.ndarray, nodes: int) -> np.ndarray | None:
    """The sum of the groups' log integrals at each theta; None where a table would not pay."""
    (level,), rows = problem.levels, problem.outermost
    weighted_counts, exposure = (
        problem.weights * problem.y,
        problem.offset + np.log(problem.weights),
    )
    betas, step = thetas[:, : len(problem.x)], max(1, _CELLS // len(problem.y))
    log_expected = np.empty((len(thetas), rows.count))
    for i in range(0, len(thetas), step):
        rates = problem.x.T @ betas[i : i + step].T
        rates += exposure[:, None]
        np.log((rows.adder @ np.exp(rates, out=rates)).T, out=log_expected[i : i + step])
    log_sd = thetas[:, -1].copy()
    (middle, half), (sd_middle, sd_half) = _to_unit_range(log_expected), _to_unit_range(log_sd)

    for count in (6, 9, 14):
        if 2 * count**2 > len(thetas):
            break
        points, to_coefficients = _grid(count)
        sums = PoissonSums(
            rows.total(weighted_counts), np.exp(middle + half * points.repeat(count)[:, None])
        )
        grid = np.zeros((count**2, thetas.shape[1]))
        grid[:, -1] = np.tile(sd_middle + sd_half * points, count)
        integrand = Integrand.of(sums, level, grid, guess=None)
        table = integrand.integrate(*integrand.nodes(nodes))[0].reshape(count, -1)
        coefficients = to_coefficients @ (to_coefficients @ table).reshape(count, count, -1)
        # Errors in the expected counts' direction mostly cancel between groups; sigma's do not.
        last = np.linalg.norm(coefficients[-1]) + np.abs(coefficients[:, -1].sum(axis=1)).max()
        if last < _TOLERANCE * np.sqrt(max(1, rows.count / 10)):
            linear = betas @ (problem.x @ weighted_counts) + problem.offset @ weighted_counts
            return linear + _evaluate(coefficients, log_expected, log_sd)
    return None


def _evaluate(coefficients: np.ndarray, log_expected: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
    """Sum the groups' polynomials. In powers, the sum over groups is a matrix product."""
    count, step = len(coefficients), max(1, _CELLS // log_expected.shape[1])
    by_power = np.tensordot(_powers(count), coefficients, 1)
    partial = np.tile(by_power[0].sum(axis=1), (len(log_sd), 1))
    for i in range(0, len(log_sd), step):
        x = log_expected[i : i + step]
        power = np.ones_like(x)
        for matrix in by_power[1:]:
            power *= x
            partial[i : i + step] += power @ matrix.T
    return (partial * chebyshev.chebvander(log_sd, count - 1)).sum(axis=1)


@cache
def _powers(count: int) -> np.ndarray:
    """From Chebyshev coefficients to those of 1, x, x**2, ..."""
    points, to_coefficients = _grid(count)
    return np.linalg.inv(to_coefficients @ np.vander(points, increasing=True))
