"""The constants that turn the replicates' spread into a variance, checked against the weights.

Every method is built so that a row's squared changes of weight, times the multipliers, add up
to 1: that is what gives a total its variance. So the weights can expose a method named wrongly.
"""

from typing import NamedTuple

import numpy as np

from svymix.errors import warn
from svymix.survey.jackknife import NEGLIGIBLE, Jackknife, read_jackknife
from svymix.survey.replicates import Replicates

# That sum may stray so far. Raking tends to raise it, but the commonest mistakes, in Fay's rho or
# the kind of jackknife, double it. A bootstrap that draws n PSUs, not n - 1, gives (n - 1) / n.
_PLAUSIBLE = (0.85, 1.7)
_ASK_FOR_SCALE = "give the multiplier from the survey's guide as the replicates' scale"


class Multipliers(NamedTuple):
    values: np.ndarray  # one for each replicate
    method: str  # for the printed fit


def find_multipliers(replicates: Replicates, ratios: np.ndarray) -> Multipliers:
    """``ratios`` is rows x replicates: each replicate weight over the full one."""
    count, method = ratios.shape[1], replicates.method
    if replicates.scale is not None:
        return Multipliers(np.broadcast_to(np.asarray(replicates.scale, float), count), method)
    read = read_jackknife(ratios) if method in ("jackknife", "jk1", "jkn", "jk2") else None
    if read and not read.complete:
        warn(
            "Some rows gain weight in these jackknife replicates but are never deleted, so "
            "columns may be missing and the standard errors too small. List them all, or "
            f"{_ASK_FOR_SCALE}."
        )
    if method in ("jackknife", "jkn"):
        found = _from_the_weights(method, read, ratios)
        if read is None or not read.settled:
            return found
    elif method == "jk2" and read and read.settled and (read.multipliers == 0.5).mean() > 0.8:
        # TIMSS and PIRLS also call it JK2 when each half of a pair is deleted in turn.
        found = Multipliers(read.multipliers, "jk2 (both halves)")
    else:
        constants = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (replicates.rho or 0)) ** 2),
            "jk1": (count - 1) / count,
            "jk2": 1.0,
            "bootstrap": 1 / (count - 1),
            "successive_difference": 4 / count,
        }
        found = Multipliers(np.full(count, constants[method]), method)
    _warn_of_misfit(found, read, ratios)
    return found


def _from_the_weights(method: str, read: Jackknife | None, ratios: np.ndarray) -> Multipliers:
    """The multipliers of a jackknife whose kind, or whose strata, only the weights can show."""
    count = ratios.shape[1]
    if read is None:
        value = 1 / _typical_sum(np.ones(count), ratios)
        warn(
            f"The replicates do not each delete a PSU of their own, as those of {method!r} do. "
            f"Their multiplier, {value:.3g}, is a guess from their spread. Name the survey's "
            f"method, or {_ASK_FOR_SCALE}."
        )
        return Multipliers(np.full(count, value), "unrecognised")
    if method == "jackknife" and not read.settled:
        warn(
            "The weights do not settle which jackknife this is: they may have been raked. "
            f"The best guess, {read.kind!r} with multipliers near "
            f"{read.multipliers.mean():.2f}, may give wrong standard errors. Name the kind "
            f"('jk1', 'jkn' or 'jk2'), or {_ASK_FOR_SCALE}."
        )
    elif not read.clear:
        warn(
            "The strata of 'jkn' cannot be read from these weights: they may have been raked. "
            f"The multipliers, near {read.multipliers.mean():.2f}, "
            "are a guess. As the replicates' scale, give (n - 1) / n for each column, where n "
            "counts the PSUs of its stratum."
        )
    if method == "jkn" and read.kind == "jk2":
        return Multipliers(np.full(count, 0.5), method)
    return Multipliers(read.multipliers, read.kind)


def _typical_sum(multipliers: np.ndarray, ratios: np.ndarray) -> float:
    """The sum that should be 1, for a typical row. Rows of certain PSUs, which stay put, aside."""
    sums = (ratios - 1) ** 2 @ multipliers
    return float(np.median(sums[sums >= 0.1 * np.quantile(sums[sums > 0], 0.9)]))


def _warn_of_misfit(named: Multipliers, read: Jackknife | None, ratios: np.ndarray) -> None:
    if read and read.clear:
        sizes = ((ratios - 1) ** 2).sum(axis=0)  # an idle replicate's multiplier does not matter
        excess = named.values @ sizes / (read.multipliers @ sizes)
        slack = NEGLIGIBLE if read.settled else 2 * NEGLIGIBLE  # raking to classes mimics strata
        fits, hint = abs(excess - 1) < slack, f"They look like {read.kind!r}. Name that"
    else:
        excess = _typical_sum(named.values, ratios)
        fits, hint = _PLAUSIBLE[0] < excess < _PLAUSIBLE[1], "Check the method and any rho"
        if excess < 1:
            hint = f"That is no fault if they include a finite-population correction. {hint}"
    if not fits:
        warn(
            f"The replicate weights do not fit the method {named.method!r}, which was used: the "
            f"standard errors may be {excess**0.5:.2f} times the right ones. {hint}, or "
            f"{_ASK_FOR_SCALE}."
        )
