"""Weights for groups that entered the sample only because some of their units did."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svymix.files.frames import as_frame
from svymix.survey.columns import Grouping, column, refuse_rows, weight_column

ROUNDING = 0.999  # published weights are rounded, so a weight or a ratio of 1 may fall this low


def probabilities(weights: np.ndarray, shown: pd.Series, needed_by: str) -> np.ndarray:
    """Invert weights that have to be true inverse probabilities. A zero weight gives 1."""
    refuse_rows(
        (weights > 0) & (weights < ROUNDING),
        shown,
        "implies a probability above 1",
        f"{needed_by} needs true inverse probabilities, not rescaled weights.",
    )
    return 1 / np.maximum(weights, 1)


class Rule(ABC):
    """Turns sums over a group's sampled rows into the group's weight."""

    _lightest = 0.0  # the smallest positive weight that the rule can use

    @property
    @abstractmethod
    def assumption(self) -> str:
        """What the rule takes for granted, for the printed fit."""

    @abstractmethod
    def summand(self, data: pd.DataFrame, weights: pd.Series, groups: Grouping) -> np.ndarray:
        """What each row adds to the rule's own sum."""

    @abstractmethod
    def group_weight(self, own_sum: np.ndarray, weight_sum: np.ndarray, n: int) -> np.ndarray:
        """A group's weight from that sum, the sum of its unit weights and the sample size."""

    def apply(
        self,
        data: pd.DataFrame,
        weights: pd.Series,
        groups: Grouping,
        psus: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's weight, and each row's share in it: what would be lost without the row.

        With ``psus``, the rows of a group that are in one PSU leave together, and share the loss.
        """
        units, codes = weights.to_numpy(), groups.codes
        counted = (units > 0) & (codes >= 0)
        own = self.summand(data, weights, groups) * counted

        def weight(own_sum: np.ndarray, weight_sum: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):
                values = self.group_weight(own_sum, weight_sum, int((units > 0).sum()))
            return np.where((own_sum > 0) & (weight_sum > 0), values, 0.0)

        own_sums, weight_sums = groups.total(own), groups.total(units)
        whole = weight(own_sums, weight_sums)
        cells = np.arange(len(codes)) if psus is None else pd.factorize(psus + 1j * codes)[0]
        own_lost, weight_lost, leaving = (
            np.bincount(cells, one)[cells] for one in (own, units, counted)
        )
        rest = weight(own_sums[codes] - own_lost, weight_sums[codes] - weight_lost)
        kept = np.divide(rest, whole[codes], out=np.ones_like(rest), where=counted)
        return whole, (1 - kept) / np.maximum(leaving, 1)

    def again(self, data: pd.DataFrame, weights: np.ndarray, groups: Grouping) -> np.ndarray:
        """Each group's weight under replicate weights, which need not be inverse probabilities."""
        usable = np.where(weights > 0, np.maximum(weights, self._lightest), 0)
        return self.apply(data, pd.Series(usable, data.index), groups)[0]

    def __call__(self, data: pd.DataFrame, weights: str, group: str) -> pd.Series:
        """The unscaled weight of each group, from the named columns."""
        data = as_frame(data)
        groups = Grouping.of(data, [group])
        units = pd.Series(weight_column(data, weights), data.index, name=weights)
        whole, _ = self.apply(data, units, groups)
        return pd.Series(whole, groups.labels.rename(group), name="group_weight")


@dataclass(frozen=True)
class SumWeights(Rule):
    """Weight a group by the sum of its units' weights over its size in the population.

    Parameters
    ----------
    sizes
        The column that holds each group's number of units in the population. Without it the
        size is estimated, and the rule becomes the same as ``SumProbabilities()``.

    Examples
    --------
    >>> sample = pd.DataFrame({"industry": ["a", "a", "b"], "w": [2, 4, 10], "N": [12, 12, 5]})
    >>> SumWeights(sizes="N")(sample, "w", "industry").to_dict()
    {'a': 0.5, 'b': 2.0}
    """

    sizes: str | None = None

    @property
    def assumption(self) -> str:
        if self.sizes is None:
            return f"{SumProbabilities.assumption} (without sizes it is SumProbabilities)"
        return "each unit carries an equal share of its group's effect"

    def summand(self, data: pd.DataFrame, weights: pd.Series, groups: Grouping) -> np.ndarray:
        if self.sizes is None:
            return np.ones(len(weights))
        remedy = "It must be the group's number of units in the population."
        sizes = weight_column(data, self.sizes)
        refuse_rows(sizes == 0, column(data, self.sizes), "is zero", remedy)
        groups.constant(data, sizes, self.sizes, remedy, f"write (1|{{}}:{groups.name})")
        return weights.to_numpy() / sizes

    def group_weight(self, own_sum: np.ndarray, weight_sum: np.ndarray, n: int) -> np.ndarray:
        return weight_sum / own_sum if self.sizes is None else own_sum


@dataclass(frozen=True)
class SumProbabilities(Rule):
    """Weight a group by the inverse of its units' summed inclusion probabilities.

    Parameters
    ----------
    normalise
        Whether the unit weights in that sum are first scaled to add up to 1 in each group, as
        the paper's prose says. The rule is then the mean unit weight. Otherwise, as in the
        paper's equations, it is one over the number of sampled rows.

    Examples
    --------
    >>> sample = pd.DataFrame({"industry": ["a", "a", "b"], "w": [2, 4, 10]})
    >>> SumProbabilities()(sample, "w", "industry").to_dict()
    {'a': 3.0, 'b': 10.0}
    """

    normalise: bool = True
    assumption = "a group's chance of appearing follows the sum of its units' chances"

    def summand(self, data: pd.DataFrame, weights: pd.Series, groups: Grouping) -> np.ndarray:
        return np.ones(len(weights))  # a weight times its own probability

    def group_weight(self, own_sum: np.ndarray, weight_sum: np.ndarray, n: int) -> np.ndarray:
        return (weight_sum if self.normalise else 1) / own_sum


@dataclass(frozen=True)
class ProductComplement(Rule):
    """Weight a group by the inverse of the chance that any draw of a unit hits it.

    The unit weights must be true inverse probabilities.

    Parameters
    ----------
    normalise
        As for ``SumProbabilities``.

    Examples
    --------
    >>> sample = pd.DataFrame({"industry": ["a", "a", "b"], "w": [1, 4, 10]})
    >>> ProductComplement()(sample, "w", "industry").round(2).to_dict()
    {'a': 1.62, 'b': 10.0}
    """

    normalise: bool = True
    assumption = "units were drawn independently, with replacement"
    _lightest = 1.0

    def summand(self, data: pd.DataFrame, weights: pd.Series, groups: Grouping) -> np.ndarray:
        units = weights.to_numpy()
        included = probabilities(units, weights, "ProductComplement")
        with np.errstate(divide="ignore"):  # a certainty unit has log(0), which comes out right
            return units * -np.expm1(np.log1p(-included) / (units > 0).sum())

    def group_weight(self, own_sum: np.ndarray, weight_sum: np.ndarray, n: int) -> np.ndarray:
        one_draw = np.minimum(own_sum / (weight_sum if self.normalise else 1), 1)
        return -1 / np.expm1(n * np.log1p(-one_draw))
