"""What each replicate does to the weights: those of the rows, and those of the groups.

A survey publishes replicates of the rows' weights only. Where they move a group's rows together,
the group was drawn and its own weight moves too. Where they split it, as in a school taken with
certainty, its weight stays, or follows from its rule as it did in the full sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from svymix.errors import InputError
from svymix.survey.columns import Grouping, sum_by
from svymix.survey.multipliers import find_multipliers
from svymix.survey.replicates import Replicates
from svymix.survey.rules import Rule
from svymix.survey.weights import GroupWeights

_SAME_SCALE = (0.6, 1.6)  # the replicates' mean over the full weight
_ALIKE = 0.1  # of a squared movement: rows that differ less were only adjusted differently
_ENOUGH_PARTS = 50  # of a group, to judge it by
_COMMON_MOVEMENT = 1.5  # times what independent parts would give, which is 1 but for chance


class Replicate(NamedTuple):
    """One replicate's weights, as ratios to the full sample's."""

    rows: np.ndarray  # for every row of the table
    groups: list[np.ndarray]  # for each factor, by label
    whole: np.ndarray  # which groups of the first factor move as units
    step: float  # how much of the published change this is


@dataclass(frozen=True)
class ReplicateWeights:
    data: pd.DataFrame
    weights: np.ndarray  # the full sample's
    ratios: np.ndarray  # rows x replicates; 1 where the full weight is 0
    multipliers: np.ndarray
    method: str
    _whole: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, data: pd.DataFrame, replicates: Replicates, weights: np.ndarray
    ) -> "ReplicateWeights":
        counted, table = weights > 0, replicates.table(data, weights)
        ratios = np.divide(table, weights[:, None], out=np.ones_like(table), where=counted[:, None])
        typical = (weights @ ratios).mean() / weights.sum()
        if not _SAME_SCALE[0] < typical < _SAME_SCALE[1] and not replicates.zones:
            raise InputError(
                f"The replicate weights average {typical:.3g} times the overall weight. They must "
                "be complete weights on its scale: multiply replicate factors by the weight first."
            )
        if np.allclose(ratios, 1):
            raise InputError("Every replicate equals the overall weight. Check the columns' names.")
        return cls(data, weights, ratios, *find_multipliers(replicates, ratios[counted]))

    def __len__(self) -> int:
        return len(self.multipliers)

    def deviations(self, changes: np.ndarray) -> np.ndarray:
        """From each replicate's change in the estimates, D such that D'D is their variance."""
        if self.method == "bootstrap":  # these vary about their mean, not about the estimate
            changes = changes - changes.mean(axis=0)
        return np.sqrt(self.multipliers)[:, None] * changes

    def freedom(self, rows: np.ndarray) -> int:
        """The rank of these rows' replicate weights, less 1: PSUs less strata, until raked."""
        table = self.ratios[rows] * self.weights[rows, None]
        return int(np.linalg.matrix_rank(table.T @ table, rtol=1e-10, hermitian=True)) - 1

    def whole(self, groups: Grouping) -> np.ndarray:
        """Which groups the replicates move as units."""
        if groups.name not in self._whole:
            self._whole[groups.name] = self._find_whole(groups)
        return self._whole[groups.name]

    def _mean_by(self, groups: Grouping, values: np.ndarray) -> np.ndarray:
        sums = sum_by(groups.codes, values * self.weights[:, None], len(groups.labels))
        totals = groups.total(self.weights)[:, None]
        return np.divide(sums, totals, out=np.zeros_like(sums), where=totals > 0)

    def _find_whole(self, groups: Grouping) -> np.ndarray:
        changes = self.ratios - self.ratios.mean(axis=1, keepdims=True)
        means = self._mean_by(groups, changes)
        apart = ((changes - means[groups.codes]) ** 2).sum(axis=1)
        strays = apart > _ALIKE * (means**2).sum(axis=1)[groups.codes] + 1e-12
        whole = groups.total(strays & (self.weights > 0)) == 0
        rows = np.flatnonzero((self.weights > 0) & (groups.codes >= 0) & ~whole[groups.codes])
        for code, places in pd.Series(rows).groupby(groups.codes[rows]).indices.items():
            whole[code] = _move_together(changes[rows[places]])
        return whole

    def group_ratios(self, factors: Sequence[GroupWeights]) -> list[np.ndarray]:
        """For each factor, groups x replicates. Outer factors come before those nested in them."""
        found: list[np.ndarray] = []
        for factor in factors:
            groups, whole = factor.groups, self.whole(factor.groups)
            ratios = np.ones((len(whole), len(self)))
            for outer, outer_ratios in zip(factors, found, strict=False):
                if groups.lies_within(outer.groups):  # it goes where its parent goes
                    ratios = outer_ratios[groups.any_row(outer.groups.codes)]
            if factor.shares is not None and not whole.all():
                ratios = self._by_rule(factor)
            ratios[whole] = 1 + self._mean_by(groups, self.ratios - 1)[whole]
            found.append(ratios)
        return found

    def _by_rule(self, factor: GroupWeights) -> np.ndarray:
        assert isinstance(factor.source, Rule)
        rule, full = factor.source, factor.values[:, None]
        again = np.column_stack(
            [rule.again(self.data, self.weights * one, factor.groups) for one in self.ratios.T]
        )
        return np.divide(again, full, out=np.ones_like(again), where=full > 0)

    def each(self, factors: Sequence[GroupWeights]) -> Iterator[Replicate]:
        """The replicates in turn.

        A group's integral need not exist if its rows have negative weights. Such a replicate
        goes only part of the way, as in Fay's method, and its effect must be scaled up.
        """
        by_group = self.group_ratios(factors)
        whole = self.whole(factors[0].groups) if factors else np.zeros(0, dtype=bool)
        for r, rows in enumerate(self.ratios.T):
            step = 0.5 / (1 - rows.min()) if factors and rows.min() < 0 else 1.0
            groups = [1 + step * (ratios[:, r] - 1) for ratios in by_group]
            yield Replicate(1 + step * (rows - 1), groups, whole, step)


def _distinct_movements(changes: np.ndarray) -> np.ndarray:
    """One row for each part of a group, so that a large PSU counts no more than a small one."""
    near, parts = _ALIKE * (changes**2).sum(axis=1).mean(), list[np.ndarray]()
    while len(changes) and len(parts) < _ENOUGH_PARTS:
        parts.append(changes[0])
        changes = changes[((changes - changes[0]) ** 2).sum(axis=1) > near]
    return np.array(parts)


def _move_together(changes: np.ndarray) -> bool:
    """Whether a group's parts share a movement, as under a bootstrap of both stages.

    If they are independent, their mean varies no more than any contrast between them does.
    """
    parts = _distinct_movements(changes)
    mean = parts.mean(axis=0)
    contrasts = (parts - mean) / np.sqrt(len(parts))
    products = contrasts.T @ contrasts if len(parts) > len(mean) else contrasts @ contrasts.T
    # The right side is the trace times a typical eigenvalue, which is a contrast's variance.
    return bool(mean @ mean * np.trace(products) >= _COMMON_MOVEMENT * (products**2).sum())
