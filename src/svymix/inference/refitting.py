"""Fit a model again under each replicate's weights, starting from the full sample's estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from svymix.model.building import Sample
from svymix.model.problem import Problem
from svymix.model.scaling import scaled_by_size
from svymix.progress import progress_bar
from svymix.survey.replicate_weights import Replicate, ReplicateWeights

_MOST_STEPS = 30  # a refit usually takes five to eight
_TOLERANCE = 1e-7  # what is left to gain, as a share of what the first step promised


def reweighted(sample: Sample, replicate: Replicate) -> tuple[Problem, np.ndarray]:
    """The weights that ``fit`` would use, and a multiplier for each outermost group's integral.

    A group that a replicate doubles counts as two groups, not as one with twice the data.
    """
    problem, ratios = sample.problem, replicate.rows[sample.rows]
    if not problem.levels:
        weights = problem.weights * ratios
        weights *= np.count_nonzero(weights) / weights.sum()
        return replace(problem, weights=weights), np.ones(len(weights))
    outer, codes = problem.outermost, sample.codes(0)
    kept = outer.total(ratios) > 0
    copies = np.where(replicate.whole[codes], replicate.groups[0][codes], 1.0) * kept
    # A deleted group keeps its weights, so that its integral, which counts for nothing, exists.
    by_row, spare = outer.spread(copies), np.ones(len(ratios))
    ratios = np.divide(ratios, by_row, out=spare, where=by_row > 0)
    levels = []
    for i, level in enumerate(problem.levels):
        own_copies = by_row[level.rows.starts] * (level.rows.total(ratios) > 0)
        moved = level.weights * replicate.groups[i][sample.codes(i)]
        present = own_copies > 0
        weights = np.ones(level.rows.count)  # with no rows, such a density integrates to 1
        weights[present] = _mean_one(moved[present] / own_copies[present], own_copies[present])
        levels.append(replace(level, weights=weights))
    problem = replace(problem, weights=_mean_one(problem.weights * ratios, by_row), levels=levels)
    problem = scaled_by_size(problem) if sample.by_size else problem
    return problem, copies / copies[kept].mean()


def _mean_one(weights: np.ndarray, copies: np.ndarray) -> np.ndarray:
    return weights * (copies @ (weights > 0)) / (copies @ weights)


def climb_from(
    value_and_score: Callable[[np.ndarray], tuple[float, np.ndarray]],
    theta: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray | None:
    """The peak near theta, or None if it is not found.

    ``covariance`` is the full sample's inverse information. BFGS corrects it on the way, so no
    step needs second derivatives. SciPy's own line search would stall on the quadrature's error.
    """
    value, score = value_and_score(theta)
    promised = score @ covariance @ score
    length = 1.0
    for _ in range(_MOST_STEPS):
        step = covariance @ score
        if score @ step <= _TOLERANCE * promised + 1e-15 * abs(value):
            return theta + step
        step *= length / max(1, np.abs(step).max())
        new_value, new_score = value_and_score(theta + step)
        overshot = new_value < value and new_score @ step < -(score @ step)
        if overshot or not np.isfinite(new_score).all():
            length /= 4
            continue
        change = score - new_score
        if (bend := step @ change) > 0:
            keep = np.eye(len(theta)) - np.outer(step, change) / bend
            covariance = keep @ covariance @ keep.T + np.outer(step, step) / bend
        theta, value, score, length = theta + step, new_value, new_score, 1.0
    return None


def refit_deviations(
    sample: Sample,
    replicates: ReplicateWeights,
    estimate: np.ndarray,
    refit: Callable[[Replicate], np.ndarray],
    progress: bool = True,
) -> np.ndarray:
    """A matrix D such that D'D is the estimate's variance."""
    changes = []
    with progress_bar(len(replicates), "Replicates", progress, delay=1) as bar:
        for replicate in replicates.each(sample.factors):
            # One that deletes the whole domain has nothing to say, and has been warned of.
            empty = replicate.rows[sample.rows] @ sample.problem.weights <= 0
            changes.append(
                0 * estimate if empty else (refit(replicate) - estimate) / replicate.step
            )
            bar.update()
    return replicates.deviations(np.array(changes))
