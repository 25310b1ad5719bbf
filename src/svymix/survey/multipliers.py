"""The constants that turn the replicates' spread into a variance, checked against the weights.

Every method is built so that a row's squared changes of weight, times the multipliers, add up
to 1: that is what gives a total its variance. So the weights can expose a method named wrongly.
"""

from typing import NamedTuple

import numpy as np

from svymix.errors import warn
from svymix.survey.jackknife import (
    MOST_REPLICATES,
    NEGLIGIBLE,
    PAIR_MULTIPLIER,
    Jackknife,
    read_jackknife,
)
from svymix.survey.replicates import Replicates

# That sum may stray so far. Raking tends to raise it, but the commonest mistakes, in Fay's rho or
# the kind of jackknife, double it. A bootstrap that draws n PSUs, not n - 1, gives (n - 1) / n.
_LOWEST_PLAUSIBLE_SUM, _HIGHEST_PLAUSIBLE_SUM = 0.85, 1.7

# A row counts as staying put if its sum is below a tenth of a large one. This is a judgement:
# rows of certain PSUs move a little when replicates are raked, and must not set the typical sum.
_STAYS_PUT = 0.1
_LARGE_SUM_QUANTILE = 0.9  # not the maximum, which one wild row would set

_JACKKNIVES = ("jackknife", "jk1", "jkn", "jk2")
_ASK_FOR_SCALE = "give the multiplier from the survey's guide as the replicates' scale"


class Multipliers(NamedTuple):
    values: np.ndarray  # one for each replicate
    method: str  # for the printed fit


def find_multipliers(replicates: Replicates, ratios: np.ndarray) -> Multipliers:
    """``ratios`` has shape (rows, replicates): each replicate weight over the full one."""
    count, method = ratios.shape[1], replicates.method
    if replicates.scale is not None:
        return Multipliers(np.broadcast_to(np.asarray(replicates.scale, float), count), method)

    reading = read_jackknife(ratios) if method in _JACKKNIVES else None
    if reading and not reading.complete:
        warn(
            "Some rows gain weight in these jackknife replicates but are never deleted, so "
            "columns may be missing and the standard errors too small. List them all, or "
            f"{_ASK_FOR_SCALE}."
        )
    if method in ("jackknife", "jkn"):
        if reading is None:
            return _guessed_from_spread(method, ratios)
        multipliers = _from_the_weights(method, reading)
        if not reading.settled:
            return multipliers  # a doubtful reading is nothing to check them against
    elif method == "jk2" and reading and _deletes_both_halves(reading):
        multipliers = Multipliers(reading.multipliers, "jk2 (both halves)")
    else:
        multipliers = Multipliers(np.full(count, _constant_of(replicates, count)), method)
    _warn_of_misfit(multipliers, reading, ratios)
    return multipliers


def _constant_of(replicates: Replicates, count: int) -> float:
    """The multiplier of a method in which it is the same for all ``count`` replicates."""
    return {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (replicates.rho or 0)) ** 2),
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "bootstrap": 1 / (count - 1),
        "successive_difference": 4 / count,
    }[replicates.method]


def _deletes_both_halves(reading: Jackknife) -> bool:
    """TIMSS and PIRLS also call it JK2 when each half of a pair is deleted in turn."""
    share_of_pairs = (reading.multipliers == PAIR_MULTIPLIER).mean()
    return reading.settled and share_of_pairs > MOST_REPLICATES


def _guessed_from_spread(method: str, ratios: np.ndarray) -> Multipliers:
    """For weights that are no jackknife's: the one multiplier that makes a typical row's sum 1."""
    count = ratios.shape[1]
    multiplier = 1 / _typical_sum(np.ones(count), ratios)
    warn(
        f"The replicates do not each delete a PSU of their own, as those of {method!r} do. "
        f"Their multiplier, {multiplier:.3g}, is a guess from their spread. Name the survey's "
        f"method, or {_ASK_FOR_SCALE}."
    )
    return Multipliers(np.full(count, multiplier), "unrecognised")


def _from_the_weights(method: str, reading: Jackknife) -> Multipliers:
    """The multipliers of a jackknife whose kind, or whose strata, only the weights can show."""
    if method == "jackknife" and not reading.settled:
        warn(
            "The weights do not settle which jackknife this is: they may have been raked. "
            f"The best guess, {reading.kind!r} with multipliers near "
            f"{reading.multipliers.mean():.2f}, may give wrong standard errors. Name the kind "
            f"('jk1', 'jkn' or 'jk2'), or {_ASK_FOR_SCALE}."
        )
    elif not reading.clear:
        warn(
            "The strata of 'jkn' cannot be read from these weights: they may have been raked. "
            f"The multipliers, near {reading.multipliers.mean():.2f}, "
            "are a guess. As the replicates' scale, give (n - 1) / n for each column, where n "
            "counts the PSUs of its stratum."
        )
    if method == "jkn" and reading.kind == "jk2":  # the named method is used, on strata of two
        return Multipliers(np.full(len(reading.multipliers), PAIR_MULTIPLIER), method)
    return Multipliers(reading.multipliers, reading.kind)


def _typical_sum(multipliers: np.ndarray, ratios: np.ndarray) -> float:
    """The sum that should be 1, for a typical row. Rows of certain PSUs, which stay put, aside."""
    sums = (ratios - 1) ** 2 @ multipliers  # (rows,)
    large_sum = np.quantile(sums[sums > 0], _LARGE_SUM_QUANTILE)
    return float(np.median(sums[sums >= _STAYS_PUT * large_sum]))


def _warn_of_misfit(named: Multipliers, reading: Jackknife | None, ratios: np.ndarray) -> None:
    """Compare the variance that the named method gives with the one that the weights imply."""
    if reading and reading.clear:
        # Each replicate counts by how far it moves the weights: an idle one's multiplier is moot.
        movement = ((ratios - 1) ** 2).sum(axis=0)
        variance_ratio = named.values @ movement / (reading.multipliers @ movement)
        # An unsettled reading gets more room, because raking to classes mimics strata.
        allowed = NEGLIGIBLE if reading.settled else 2 * NEGLIGIBLE
        fits = abs(variance_ratio - 1) < allowed
        hint = f"They look like {reading.kind!r}. Name that"
    else:
        variance_ratio = _typical_sum(named.values, ratios)
        fits = _LOWEST_PLAUSIBLE_SUM < variance_ratio < _HIGHEST_PLAUSIBLE_SUM
        hint = "Check the method and any rho"
        if variance_ratio < 1:
            hint = f"That is no fault if they include a finite-population correction. {hint}"
    if not fits:
        warn(
            f"The replicate weights do not fit the method {named.method!r}, which was used: the "
            f"standard errors may be {variance_ratio**0.5:.2f} times the right ones. {hint}, or "
            f"{_ASK_FOR_SCALE}."
        )
