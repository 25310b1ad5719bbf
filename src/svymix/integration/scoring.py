"""Scores with the effects integrated out.

A score is the mean, over the effects, of the score that we would have if we saw them (Fisher's
identity). So one formula serves quadrature and the closed form alike.
"""

import numpy as np

from svymix.integration.integrals import Conditional


def _score_parts(conditional: Conditional) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's weighted slope in eta; and for each parameter after the coefficients, each
    outermost group's score."""
    problem, family = conditional.problem, conditional.problem.family
    others = []
    for depth, level in enumerate(problem.levels):
        precision, constant = level.covariance.normal_slopes(conditional.thetas)
        squares = np.einsum("ijpd,ijdg->pdg", precision, conditional.second_moments(depth))
        scores = level.weights * (constant - squares / 2)
        for inner in problem.levels[depth:0:-1]:
            assert inner.parents
            scores = inner.parents.total(scores)
        others += list(scores)
    if family.scale_slope:
        others.append(
            problem.outermost.total(problem.weights * conditional.row_mean(family.scale_slope))
        )
    return problem.weights * conditional.row_mean(family.slope), others


def totals(conditional: Conditional, multipliers: np.ndarray) -> list[np.ndarray]:
    """The log likelihood and the score."""
    problem, (slopes, others) = conditional.problem, _score_parts(conditional)
    coefficients = (slopes * problem.outermost.spread(multipliers)) @ problem.x.T
    scores = np.column_stack([coefficients, *(one @ multipliers for one in others)])
    return [(conditional.log_integrals * multipliers).sum(axis=1), scores]


def by_group(conditional: Conditional, multipliers: np.ndarray) -> list[np.ndarray]:
    """Each outermost group's score."""
    problem, (slopes, others) = conditional.problem, _score_parts(conditional)
    coefficients = [problem.outermost.total(slopes * x) for x in problem.x]
    return [np.stack([*coefficients, *others], axis=1) * multipliers]


def sensitivities(conditional: Conditional, _: np.ndarray) -> list[np.ndarray]:
    """Each row's mean slope and curvature; then the mean weighted log density of each row, and
    of each level's groups."""
    problem, family = conditional.problem, conditional.problem.family
    rows = conditional.row_mean(family.kernel)
    if family.scale_name:  # otherwise the constant does not change with theta
        rows += family.constant(
            problem.y, problem.trials, problem.parameters.scale(conditional.thetas)
        )
    parts = [
        conditional.row_mean(family.slope),
        conditional.row_mean(family.curvature),
        problem.weights * rows,
    ]
    for depth, level in enumerate(problem.levels):
        precision, constant = level.covariance.normal(conditional.thetas)
        squares = (precision * conditional.second_moments(depth)).sum(axis=(0, 1))
        parts.append(level.weights * (constant - squares / 2))
    return parts
