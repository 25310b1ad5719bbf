"""The first stage of sampling: its strata and PSUs, and what their population counts imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svymix.errors import InputError, first_few
from svymix.survey.columns import Grouping, column, refuse_rows, weight_column
from svymix.survey.design import Design, cluster_columns, listed, sources


def named_clusters(data: pd.DataFrame, design: Design) -> Grouping | None:
    """The PSUs that the design names, or else its strata."""
    for name in cluster_columns(design):
        values = column(data, name)
        refuse_rows(values.isna().to_numpy(), values, "is missing", "Every row needs one.")
    return Grouping.of(data, cluster_columns(design)) if cluster_columns(design) else None


def psu_label(data: pd.DataFrame, design: Design) -> str:
    """The column that numbers the PSUs, as against one that says which survey they are from."""
    return max(listed(design.psu), key=lambda name: column(data, name).nunique(), default="")


def splitting_columns(data: pd.DataFrame, design: Design, groups: Grouping) -> str:
    """The columns of the strata and PSUs that cut through the groups, joined by colons."""
    names = cluster_columns(design)
    return ":".join(name for name in names if not groups.lies_within(Grouping.of(data, [name])))


@dataclass(frozen=True)
class FirstStage:
    psus: Grouping
    strata: Grouping
    sampled: np.ndarray  # each stratum's number of PSUs
    population: np.ndarray  # infinite without an fpc

    @classmethod
    def of(
        cls, data: pd.DataFrame, design: Design, clusters: Grouping | None, groups: Grouping | None
    ) -> "FirstStage":
        """The PSUs are the design's own ``clusters``, or else these groups, or else the rows."""
        psus = clusters if design.psu else groups
        psus = psus or Grouping("rows", np.arange(len(data)), pd.RangeIndex(len(data)))
        strata = Grouping("stratum", np.zeros(len(data), int), pd.Index(["(the whole sample)"]))
        if design.strata:
            strata = Grouping.of(data, listed(design.strata))
        sampled = np.bincount(psus.any_row(strata.codes), minlength=len(strata.labels))
        if not design.fpc:
            return cls(psus, strata, sampled, np.full(len(sampled), np.inf))
        remedy = "fpc is the number of PSUs in the stratum's population, not a fraction."
        relabel = f"give strata={['{}', *listed(design.strata)]}"
        by_row = weight_column(data, design.fpc)
        population = strata.constant(data, by_row, design.fpc, remedy, relabel)
        if len(short := strata.labels[population < np.maximum(sampled, 1)]):
            raise InputError(
                f"'{design.fpc}' is below the number of sampled PSUs in stratum "
                f"{first_few(short)}. {remedy}"
            )
        return cls(psus, strata, sampled, population)

    @property
    def stratum_of_psu(self) -> np.ndarray:
        return self.psus.any_row(self.strata.codes)

    @property
    def weights(self) -> np.ndarray:
        """Each row's first-stage weight, if PSUs were drawn with equal probability."""
        return (self.population / np.maximum(self.sampled, 1))[self.strata.codes]


def with_implied_weights(
    data: pd.DataFrame, design: Design, outermost: Sequence[Grouping]
) -> tuple[pd.DataFrame, Design]:
    """Add the weights that an ``fpc`` implies, where the design gives none for the first stage.

    They go into a new column of a copy of the table, and the design that is returned names it.
    """
    if not design.fpc or design.weights or any(isinstance(one, str) for one in sources(design)):
        return data, design
    clusters = named_clusters(data, design)
    inside = [one for one in outermost if not clusters or one.lies_within(clusters)]
    implied = FirstStage.of(data, design, clusters, inside[0] if inside else None).weights
    if np.ptp(implied) == 0 and not (design.conditional_weights or any(sources(design))):
        return data, design
    data, name = data.copy(deep=False), f"{design.fpc} / sampled PSUs"
    conditional = design.conditional_weights
    data[name] = implied
    if design.group_weights is None and outermost and len(inside) == len(outermost):
        return data, replace(design, group_weights=name)  # groups weigh what their PSU does
    if conditional:
        name = f"{conditional} x {name}"
        data[name] = implied * weight_column(data, conditional)
    return data, replace(design, weights=name, conditional_weights=None)
