"""Design-adjusted intervals: rescale the draws to the covariance that the design implies.

After Williams and Savitsky (2021). Each PSU moves the estimate by its score over the
information, and the design variance of those moves is the estimate's variance.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from svymix.errors import InputError
from svymix.inference.collapsed import Mode
from svymix.inference.replicated import FactorInfluence
from svymix.model.building import Sample
from svymix.survey.columns import sum_by
from svymix.survey.variance import SamplingUnits

_MAX_CURVATURE_CELLS = 100_000_000
_FARTHEST_STEP = 0.25  # beyond the sandwich's, in a log SD or a transformed correlation
_MOST_LEVERAGE = 0.9  # one Newton step cannot be trusted to remove more of the information


def influence_of_weights(
    units: SamplingUnits,
    rows: np.ndarray,
    row_weights: np.ndarray,
    by_row: np.ndarray,
    by_group: Sequence[FactorInfluence],
) -> np.ndarray:
    """Each PSU's influence, from that of every weight. As one weight grows, scaling shrinks all
    the others, and under a rule a row also carries a share of its group's weight."""
    totals = units.totals(rows, by_row - np.outer(row_weights - 1, by_row.mean(axis=0)))
    for factor, codes, weights, own in by_group:
        groups = factor.groups
        if factor.shares is not None:
            spread = sum_by(codes, own - np.outer(weights, own.mean(axis=0)), len(groups.labels))
            totals += sum_by(
                units.of_row, factor.shares[:, None] * spread[groups.codes], len(units)
            )
        else:  # a group whose rows all lie in one PSU comes and goes with it
            psus, members = units.of_row[rows], groups.codes[rows]
            home = np.full(len(groups.labels), -1)
            home[members] = psus
            home[members[home[members] != psus]] = -1
            own = own - np.outer(weights - 1, own.mean(axis=0))
            totals += sum_by(home[codes], own, len(units))
    return totals


def by_factor(sample: Sample, parts: Sequence[np.ndarray]) -> list[FactorInfluence]:
    """``parts`` are for a library model's rows, then for each level's groups."""
    return [
        (factor, sample.codes(i), level.weights, parts[i + 1])
        for i, (factor, level) in enumerate(zip(sample.factors, sample.problem.levels, strict=True))
    ]


def sample_influence(
    sample: Sample, units: SamplingUnits, parts: Sequence[np.ndarray]
) -> np.ndarray:
    """Each PSU's influence in a library model."""
    weights = sample.problem.weights
    return influence_of_weights(units, sample.rows, weights, parts[0], by_factor(sample, parts))


def collapsed_covariance(
    sample: Sample, units: SamplingUnits, mode: Mode, jackknife: bool
) -> np.ndarray:
    """The design covariance of theta, from the scores of the collapsed density.

    The sandwich moves theta by each PSU's score. The jackknife takes one Newton step instead,
    with the curvature that remains without the PSU.
    """
    marginal, size = mode.marginal, len(mode.theta)
    white = np.linalg.inv(np.linalg.cholesky(mode.information))  # makes the information 1
    row_by_row = len(units) == len(units.of_row)
    count = sample.problem.outermost.count if units.groups else 0 if row_by_row else len(units)
    if jackknife and count * size**2 > _MAX_CURVATURE_CELLS:
        raise InputError(
            f"A jackknife over {count:,} groups and {size} parameters needs too much memory. "
            "Use variance='sandwich', which differs little with so many groups."
        )
    if units.groups:
        scores, information = marginal.group_scores(mode.theta, curvature=jackknife)
        totals = units.totals(sample.row_of_group(0), scores)
    else:
        parts, vectors = marginal.row_influence(mode.theta)
        totals = sample_influence(sample, units, parts)
    moves = units.deviations(totals @ white.T)

    if not jackknife:
        stepped = moves
    elif units.groups:
        own = white @ units.totals(sample.row_of_group(0), information) @ white.T
        stepped = _newton_step(moves, _lost(units, own))
    elif row_by_row:
        stepped = _rank_one_step(moves, units.totals(sample.rows, vectors @ white.T))
    else:
        vectors = vectors @ white.T
        own = np.stack([units.totals(sample.rows, vectors * v[:, None]) for v in vectors.T], 1)
        stepped = _newton_step(moves, _lost(units, own))
    # Near a variance of zero the density is far from quadratic, and a step can run away.
    extra = (stepped - moves) @ white
    farthest = np.abs(extra[:, len(sample.problem.x) :]).max(axis=1, initial=_FARTHEST_STEP)
    moves = moves @ white + extra * (_FARTHEST_STEP / farthest)[:, None]
    return moves.T @ moves


def _lost(units: SamplingUnits, own: np.ndarray) -> np.ndarray:
    """The information lost by deleting a PSU and growing its neighbours."""
    counts = np.bincount(units.stratum)[units.stratum]
    return units.centred(own) * (counts / np.maximum(counts - 1, 1))[:, None, None]


def _newton_step(moves: np.ndarray, lost: np.ndarray) -> np.ndarray:
    large = np.einsum("gij,gij->g", lost, lost) > _MOST_LEVERAGE**2
    values, vectors = np.linalg.eigh(lost[large])
    lost[large] = vectors * np.minimum(values, _MOST_LEVERAGE)[:, None] @ vectors.mT
    return np.linalg.solve(np.eye(moves.shape[1]) - lost, moves[..., None])[..., 0]


def _rank_one_step(moves: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The same step when what is lost is vv', by the Sherman-Morrison formula."""
    leverage = (vectors**2).sum(axis=1)
    gain = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)) - 1
    return (
        moves
        + vectors * ((vectors * moves).sum(axis=1) * gain / np.maximum(leverage, 1e-300))[:, None]
    )


def rescale(centred: np.ndarray, covariance: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give centred draws the target covariance, moving them as little as possible."""
    lower = np.linalg.cholesky(covariance)
    white = np.linalg.inv(lower)
    values, vectors = np.linalg.eigh(white @ target @ white.T)
    return centred @ (lower @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T) @ white).T


def temper(
    moves: np.ndarray, before: np.ndarray, after: np.ndarray, log_sds: Sequence[int]
) -> np.ndarray:
    """Keep the rescaled draws of a barely known variance from exploding.

    Stretching a log SD raises the variance to a power. That is right for a well-known variance,
    but near zero its upper tail should stretch in proportion. A Box-Cox scale passes smoothly
    from one to the other. ``before`` and ``after`` are the draws' SDs around the rescaling.
    """
    moves = moves.copy()
    for i in log_sds:
        spread, up = after[i], moves[:, i] > 0
        ratio, power = spread / before[i], 2 * spread**2 / (spread**2 + 0.5) + 1e-9
        if ratio > 1:
            moves[up, i] = np.log1p(ratio * np.expm1(power * moves[up, i] / ratio)) / power
    return moves


def t_stretch(degrees_of_freedom: int) -> float:
    """How much wider a 95% interval is for having estimated its variance from few PSUs."""
    return float(special.stdtrit(degrees_of_freedom, 0.975) / special.ndtri(0.975))
