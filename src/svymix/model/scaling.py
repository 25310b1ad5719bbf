"""How the weights of a group's rows stand to one another and to the group's own.

A group's effect is shrunk according to the ratio of its rows' total weight to its own. Where
groups are drawn by size and each gives the same number of rows, the paper's scaling makes that
ratio follow the group's population, not its sample, and the variance comes out too low. Scaling
within each group mends that.
"""

from dataclasses import replace

import numpy as np

from svymix.model.problem import Problem


def scaled_within_groups(problem: Problem, scale: str) -> Problem:
    """Make each group's conditional weights sum to its number of rows (``"size"``), or to its
    effective number (``"effective"``). Any other scale leaves them alone.

    See ``eq-computation-size`` in book/computation.md.
    """
    if scale not in ("size", "effective") or not problem.levels:
        return problem
    (level,) = problem.levels
    by_row = level.rows.spread(_multipliers(problem, scale))
    return replace(problem, row_weights=problem.row_weights * by_row)


def imbalance(problem: Problem) -> float:
    """How differently size scaling would treat the groups: the SD of the logarithms of its
    multipliers, over the population of groups."""
    logs, weights = np.log(_multipliers(problem, "size")), problem.levels[0].effect_weights
    mean = np.average(logs, weights=weights)
    return float(np.average((logs - mean) ** 2, weights=weights) ** 0.5)


def _multipliers(problem: Problem, scale: str) -> np.ndarray:
    """(groups,) what each one's conditional weights should sum to, over what they do."""
    (level,), weights = problem.levels, problem.row_weights
    total = level.rows.total
    if scale == "effective":
        return level.effect_weights * total(weights) / total(weights**2)
    sizes = total(1.0 * (weights > 0))  # a replicate may delete rows
    return level.effect_weights * sizes / total(weights)
