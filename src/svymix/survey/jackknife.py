"""Tell from its weights which jackknife a survey used, and say when they do not settle it.

A replicate deletes one PSU and lets the rest of its stratum, n - 1 PSUs, grow by n / (n - 1).
Raking the replicates afterwards blurs that growth, but a deleted row stays at zero.
"""

from typing import NamedTuple

import numpy as np

from svymix.survey.columns import sum_by

_ROUNDING = 0.01  # the relative error that published weights may carry
_STRAYS = 0.02  # the share of rows that may break a pattern without putting it in doubt
_MOST = 0.8  # the share of replicates that must show a pattern
_HALF_AT_LEAST = 0.2  # the share of rows in one PSU of each pair, however uneven the PSUs are
_DOUBLED = 1.6  # raking may shrink a ratio of 2, but three PSUs give only 1.5
NEGLIGIBLE = 0.05  # a difference between multipliers that moves standard errors by 2.5%


class Jackknife(NamedTuple):
    """The best reading of the weights."""

    kind: str
    multipliers: np.ndarray  # of each replicate's squared deviation
    clear: bool  # if the kind is right, so are the multipliers
    settled: bool  # and no other kind would give such weights
    complete: bool = True  # no row grows without also being deleted, as if columns were missing


def read_jackknife(ratios: np.ndarray) -> Jackknife | None:
    """From rows x replicates of ratios to the full weight. None if they are no jackknife's."""
    count, deleted = ratios.shape[1], ratios == 0
    deletions = deleted.sum(axis=1)
    if not deleted.any() or (deletions > 1).mean() > _STRAYS:
        return None
    # A row gains 1 in all when its stratum's other PSUs are each deleted. Raking adds about 0.
    spared = (deletions == 0) & ((ratios - 1).sum(axis=1) > 0.25)
    share = spared.sum() / (spared.sum() + (deletions > 0).sum())
    if share > _HALF_AT_LEAST and np.median(ratios[spared].max(axis=1)) > _DOUBLED:
        return Jackknife("jk2", np.ones(count), clear=True, settled=True)

    psu = np.where(deletions > 0, deleted.argmax(axis=1), -1)  # named by the replicate it leaves
    sizes = np.bincount(psu + 1, minlength=count + 1)[1:, None]
    gains = sum_by(psu, ratios - 1, count) / np.maximum(sizes, 1)  # PSUs x replicates
    found = _as_made(gains) or _after_raking(gains)
    return found if share <= _STRAYS else found._replace(complete=False)


def _as_made(gains: np.ndarray) -> Jackknife | None:
    """Weights that nothing has adjusted: a stratum grows by exactly 1 / (n - 1)."""
    count, top = len(gains), gains.max(axis=0)
    grows = top > 1e-6
    if not grows.any():
        return None
    stratum = (gains > top / 2) & grows
    growth = (gains * stratum).sum(axis=0)[grows] / stratum.sum(axis=0)[grows]
    others = np.maximum(np.round(1 / growth), 1)
    expected = -1.0 * np.diag(np.diag(gains) < 0)
    expected[:, grows] += stratum[:, grows] / others
    if np.linalg.norm(gains - expected, axis=0).max() > 3 * _ROUNDING:
        return None
    if (stratum.sum(axis=0) == count - 1).all():
        return Jackknife("jk1", np.full(count, 1 - 1 / count), clear=True, settled=True)
    # Where the file holds nothing else of a stratum, take it to be like the others.
    multipliers = np.full(count, np.median(others / (others + 1)))
    multipliers[grows] = others / (others + 1)
    return Jackknife("jkn", multipliers, clear=True, settled=True)


def _after_raking(gains: np.ndarray) -> Jackknife:
    """Adjusted weights. Two PSUs share a stratum if each gains much when the other goes."""
    count, present = len(gains), np.diag(gains) < 0
    # Unadjusted, a replicate's squared changes add up to n / (n - 1), one over its multiplier.
    rough = np.clip(1 / np.maximum((gains**2).sum(axis=0), 1), 0.5, None)
    if rough[present].mean() > (1 - NEGLIGIBLE) * (1 - 1 / count):
        return Jackknife("jk1", np.full(count, 1 - 1 / count), clear=True, settled=True)

    mutual = np.minimum(gains, gains.T)
    top = mutual.max(axis=0)
    together = (mutual > np.maximum.outer(top, top) / 2) | np.eye(count, dtype=bool)
    sizes = together.sum(axis=0)
    shared = together.astype(float) @ together  # in a true stratum, all have the same companions
    agree = ((shared == sizes) | ~together).all(axis=0) & (sizes > 1)
    # Its members make up for the deleted PSU. Raking takes more from one partner than from many.
    made_up = np.maximum(mutual * together, 0).sum(axis=0)
    agree &= np.abs(made_up - 1) < np.where(sizes == 2, 0.5, 0.2)
    if agree[present].mean() < _MOST:
        return Jackknife("jkn", rough, clear=False, settled=False)
    multipliers = 1 - 1 / np.where(agree, sizes, np.median(sizes[agree]))
    # Larger strata could as well be the classes that a jackknife without strata was raked to.
    pairs = bool((sizes[agree] == 2).mean() >= _MOST)
    return Jackknife("jkn", multipliers, clear=True, settled=pairs)
