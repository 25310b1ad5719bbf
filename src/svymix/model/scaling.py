"""How the rows' weights stand to their group's, and an alternative to the paper's scaling.

A group's effect is shrunk according to the ratio of its rows' total weight to its own. Where
groups are drawn by size and each gives the same number of rows, the paper's scaling makes that
ratio follow the group's population, not its sample, and the variance comes out too low.
"""

from dataclasses import replace

import numpy as np

from svymix.model.problem import Problem


def _ratios(problem: Problem) -> np.ndarray:
    """Each group's mean row weight over its own weight."""
    (level,) = problem.levels
    counts = level.rows.total(1.0 * (problem.weights > 0))  # a replicate may delete rows
    return level.rows.total(problem.weights) / counts / level.weights


def imbalance(problem: Problem) -> float:
    """The SD of the logarithms of those ratios, over the population of groups."""
    logs, weights = np.log(_ratios(problem)), problem.levels[0].weights
    return float(
        np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights) ** 0.5
    )


def scaled_by_size(problem: Problem) -> Problem:
    """Make each group's conditional weights sum to its number of rows."""
    (level,) = problem.levels
    return replace(problem, weights=problem.weights / level.rows.spread(_ratios(problem)))
