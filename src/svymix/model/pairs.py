"""Every two rows that share a group, set out as a group of their own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svymix.errors import InputError, first_few, warn
from svymix.model.arrays import Membership
from svymix.model.building import Model
from svymix.model.problem import Problem
from svymix.survey.pair_weights import pair_weights
from svymix.survey.variance import SamplingUnits
from svymix.survey.weights import GroupWeights

# Pairs grow as the square of a group's size. These limits keep their arrays within memory.
MAX_PAIRS = 5_000_000
MAX_SCORES = 100_000_000  # pairs times parameters


@dataclass(frozen=True)
class Pairs:
    """The pairs of ``eq-integrating-pairs`` in book/integrating-first.md."""

    model: Model
    members: np.ndarray  # (pairs, 2) rows of the model

    @classmethod
    def of(cls, model: Model) -> "Pairs":
        if not model.problem.levels:
            raise InputError(
                "pairwise needs a group effect such as (1|group). Without one, use stagewise."
            )
        groups = model.problem.outermost
        sizes = np.bincount(groups.index)
        _check_sizes(model, sizes)
        by_size = [
            groups.starts[sizes == size, None, None] + np.transpose(np.triu_indices(size, 1))
            for size in np.unique(sizes)
        ]
        return cls(model, np.concatenate([found.reshape(-1, 2) for found in by_size]))

    @property
    def table_rows(self) -> np.ndarray:
        """(2, pairs) the first and the second row of each, in the user's table."""
        return self.model.sample.rows[self.members.T]

    def weighted_problem(
        self, group_weights: GroupWeights, probabilities: str | pd.DataFrame
    ) -> Problem:
        """Each pair has its own effects, and its weight multiplies its log integral."""
        sample, problem = self.model.sample, self.model.problem
        count, rows, (level,) = len(self.members), self.members.ravel(), problem.levels
        paired = replace(
            level,
            z=level.z[:, rows],
            rows=Membership(np.repeat(np.arange(count), 2), count),
            effect_weights=np.ones(count),
        )
        weights = pair_weights(
            sample.data,
            sample.design,
            sample.weights,
            group_weights,
            self.table_rows,
            probabilities,
        )
        return problem.with_rows(rows, [paired], weights)

    def totals_by_psu(self, units: SamplingUnits, values: np.ndarray) -> np.ndarray:
        """A pair is lost with either row's PSU, so it counts in both where they differ."""
        first, second = self.table_rows
        apart = (units.of_row[first] != units.of_row[second])[:, None]
        return units.totals(first, values) + units.totals(second, values * apart)


def _check_sizes(model: Model, sizes: np.ndarray) -> None:
    factor, count = model.sample.factors[0], int((sizes * (sizes - 1) // 2).sum())
    limit = min(MAX_PAIRS, MAX_SCORES // len(model.problem.parameters.names))
    if count > limit:
        raise InputError(
            f"The groups hold {count:,} pairs, and the limit for this model is {limit:,}. "
            "Use stagewise, whose bias is small in groups this large, or fit."
        )
    if (sizes > 1).sum() < 2:
        raise InputError(
            f"Fewer than two groups of '{factor.groups.name}' have a pair of rows: a group of one "
            "row forms none. Use fit or stagewise."
        )
    if len(single := factor.labels[sizes == 1]):
        warn(
            f"{len(single):,} groups have one row, form no pair and are left out: "
            f"{factor.groups.name} {first_few(single)}."
        )
