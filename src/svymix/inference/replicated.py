"""The design covariance from replicate weights: by refitting, or else to first order."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from svymix.inference.collapsed import Mode, climb, value_and_score
from svymix.inference.refitting import climb_from, refit_deviations, reweighted
from svymix.integration.marginal import Marginal
from svymix.model.building import Sample
from svymix.model.priors import Prior
from svymix.survey.columns import sum_by
from svymix.survey.replicate_weights import Replicate, ReplicateWeights
from svymix.survey.weights import GroupWeights

# A factor, and for its groups in the model: their codes, scaled weights and influence.
FactorInfluence = tuple[GroupWeights, np.ndarray, np.ndarray, np.ndarray]


def refitted_covariance(
    sample: Sample, replicates: ReplicateWeights, mode: Mode, prior: Prior, progress: bool
) -> np.ndarray:
    """The covariance of theta, from the collapsed density's peak under each replicate."""
    covariance = np.linalg.inv(mode.information)

    def peak(marginal: Marginal, start: np.ndarray) -> np.ndarray:
        found = climb_from(partial(value_and_score, marginal, prior), start, covariance)
        return climb(marginal, prior, start).theta if found is None else found

    def refit(replicate: Replicate) -> np.ndarray:
        problem, copies = reweighted(sample, replicate)
        return peak(Marginal(problem, mode.marginal.nodes, copies), centre)

    centre = peak(mode.marginal, mode.theta)  # a jackknife's changes are too small for a rough one
    moves = refit_deviations(sample, replicates, centre, refit, progress)
    return moves.T @ moves


def linear_deviations(
    replicates: ReplicateWeights,
    rows: np.ndarray,
    row_weights: np.ndarray,
    by_row: np.ndarray,
    by_group: Sequence[FactorInfluence],
    integrals: Mapping[int, np.ndarray] | None = None,
    by_size: bool = False,
) -> np.ndarray:
    """Each replicate's deviation, from the influence of every weight.

    This serves where a refit would mean running NUTS again. ``integrals`` holds, by a factor's
    position, the influence of its groups as wholes, which is less noisy than that of their parts.
    """
    factors = [factor for factor, *_ in by_group]
    row_changes = replicates.ratios[rows] - 1
    changes = [ratios - 1 for ratios in replicates.group_ratios(factors)]
    if by_size:  # scaling keeps the total of a group's rows in step with the group's weight
        members, count = factors[0].groups.codes[rows], len(changes[0])
        shares = row_weights / np.bincount(members, row_weights, count)[members]
        row_changes += (changes[0] - sum_by(members, shares[:, None] * row_changes, count))[members]
    total = np.zeros((len(replicates), by_row.shape[1]))
    for i, influence in (integrals or {}).items():
        groups = factors[i].groups
        moved = changes[i] * replicates.whole(groups)[:, None]
        total += moved[by_group[i][1]].T @ influence
        row_changes -= moved[groups.codes[rows]]
        for k, inner in enumerate(factor.groups for factor in factors):
            if inner.lies_within(groups):
                changes[k] = changes[k] - moved[inner.any_row(groups.codes)]
    # As one weight grows, scaling shrinks all the others.
    total += row_changes.T @ (by_row - np.outer(row_weights - 1, by_row.mean(axis=0)))
    for (factor, codes, weights, own), change in zip(by_group, changes, strict=True):
        shrinking = weights - replicates.whole(factor.groups)[codes]
        total += change[codes].T @ (own - np.outer(shrinking, own.mean(axis=0)))
    return replicates.deviations(total)
