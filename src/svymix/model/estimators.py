"""Where the weights go. An estimator is that choice and nothing more.

Every estimator has the same weighted log likelihood (``eq-computation-objective`` in
book/computation.md), with three places for a weight:

    sum_g  c_g * log integral [ prod_j f(y_gj | u) ** a_gj ] * f(u | phi) ** b_g  du

Row j of group g has the response y_gj. The group's effects are u, and phi holds their variances.
The survey's weights are w_gj for the row, w_g for the group, and w_j|g = w_gj / w_g within it.

                 a_gj: on the rows    b_g: on the effects' density    c_g: on the log integrals
    none         1                    1                               1
    single       w_gj                 1                               1
    double       w_gj                 w_g                             1
    stagewise    w_j|g                1                               w_g
    pairwise     1                    1                               w_jk, with pairs for groups

A ``Problem`` holds them as ``row_weights``, each level's ``effect_weights``, and
``integral_weights``. ``fit`` adds a prior and samples; ``stagewise`` and ``pairwise`` maximise.
They act in these places:

    a and b, under NUTS   the two ``weighted`` blocks of ``joint.py``
    a and b, otherwise    ``Problem.weighted_rows`` and ``Level.weighted_normal`` in ``problem.py``
    c                     ``totals`` in ``integration/scoring.py``

A PSU is a primary sampling unit: what the design drew first, such as a school.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from svymix.errors import InputError
from svymix.model.building import Model
from svymix.model.pairs import Pairs
from svymix.model.problem import Problem
from svymix.model.sample import Sample
from svymix.model.scaling import scaled_within_groups
from svymix.survey.variance import SamplingUnits, all_sampling_units
from svymix.survey.weights import GroupWeights, group_weights, scaled


@dataclass(frozen=True)
class Estimator:
    """A choice of where the weights go. ``ESTIMATORS`` lists the choices."""

    name: str
    on_rows: bool = False
    on_effects: bool = False
    on_integrals: Literal["groups", "pairs"] | None = None
    scale: str = "overall"  # or how the rows' weights are scaled within each group
    pair_probabilities: str | pd.DataFrame = "hajek"  # as ``pairwise`` takes them

    @property
    def weights_groups(self) -> bool:
        return self.on_effects or self.on_integrals is not None

    @property
    def is_weighted(self) -> bool:
        return self.on_rows or self.weights_groups

    def weigh(self, model: Model) -> "Objective":
        """Find the weights and the PSUs in the design, and put the weights in their places."""
        sample = model.sample
        by_factor = self._group_weights(sample)
        units = self._sampling_units(sample, by_factor)
        if self.on_integrals == "pairs":
            pairs = Pairs.of(model)
            problem = pairs.weighted_problem(by_factor[0], self.pair_probabilities)
            return Objective(model, self, problem, by_factor, units, pairs)

        both = zip(by_factor, sample.factors, strict=True)
        of_groups = [weights.values[factor.codes] for weights, factor in both]
        of_rows = sample.row_weights if self.on_rows else np.ones(len(sample.rows))
        place = _outside_the_integrals if self.on_integrals else _inside_the_integrals
        problem = scaled_within_groups(place(model.problem, of_rows, of_groups), self.scale)
        return Objective(model, self, problem, by_factor, units)

    def _group_weights(self, sample: Sample) -> list[GroupWeights]:
        """Each factor's unscaled weights, or equal ones if the estimator has no place for them."""
        # Conditional weights alone are a whole stagewise design, whose groups weigh the same.
        complete = self.on_integrals == "groups" and sample.declared.conditional_weights
        required = self.weights_groups and not complete
        found = [
            group_weights(sample.data, sample.design, sample.weights, factor.groups, required)
            for factor in sample.factors
        ]
        return found if self.weights_groups else [weights.made_equal() for weights in found]

    def _sampling_units(self, sample: Sample, by_factor: list[GroupWeights]) -> list[SamplingUnits]:
        """The PSUs, once it is clear that they suit this estimator."""
        both = zip(by_factor, sample.factors, strict=True)
        outermost = [weights for weights, factor in both if not factor.parents]
        whole_integrals = self.on_integrals == "groups"  # PSUs cannot share a group's integral
        units = all_sampling_units(
            sample.data,
            sample.design,
            sample.weights.to_numpy(),
            outermost,
            sample.rows,
            keep_groups_whole=whole_integrals,
        )
        if whole_integrals and sample.factors and not (units[0].groups or units[0].replicates):
            raise InputError(
                "stagewise needs each group to lie within one PSU and stratum. Use fit or "
                "pairwise, or describe the design by replicate weights."
            )
        if self.scale == "size" and not self.on_integrals and not can_scale_by_size(sample, units):
            raise InputError(
                "scale='size' needs one grouping factor, whose groups were sampled whole. Leave "
                "it out, or, if they were, give their weights or name them as psu."
            )
        return units


ESTIMATORS = {
    estimator.name: estimator
    for estimator in [
        Estimator("none"),
        Estimator("single", on_rows=True),
        Estimator("double", on_rows=True, on_effects=True),
        Estimator("stagewise", on_rows=True, on_integrals="groups", scale="size"),
        Estimator("pairwise", on_integrals="pairs"),
    ]
}


def _inside_the_integrals(
    problem: Problem, of_rows: np.ndarray, of_groups: list[np.ndarray]
) -> Problem:
    """A row's weight is a power of its density, and a group's is a power of its effects' density.

    Each set is scaled to sum to its count (``eq-double-scaled`` in book/double-weighting.md).
    """
    levels = [
        replace(level, effect_weights=scaled(weights))
        for level, weights in zip(problem.levels, of_groups, strict=True)
    ]
    return replace(problem, row_weights=scaled(of_rows), levels=levels)


def _outside_the_integrals(
    problem: Problem, of_rows: np.ndarray, of_groups: list[np.ndarray]
) -> Problem:
    """A group's weight multiplies its log integral, and its rows keep only their conditional
    weights (``eq-integrating-stagewise`` in book/integrating-first.md)."""
    (outside,) = of_groups or [of_rows]  # without groups, each row stands alone
    inside = of_rows / problem.outermost.spread(outside)
    return replace(problem, row_weights=inside, integral_weights=outside)


def can_scale_by_size(sample: Sample, units: list[SamplingUnits]) -> bool:
    """Whether the model has one factor, whose groups were sampled whole."""
    return len(sample.factors) == 1 and units[0].groups is not None


@dataclass(frozen=True)
class Objective:
    """A model with an estimator's weights in place, and how it depends on the sample."""

    model: Model
    estimator: Estimator
    problem: Problem
    group_weights: list[GroupWeights]  # unscaled, for each factor
    all_units: list[SamplingUnits]  # the PSUs: one set, or one for each crossed factor sampled
    pairs: Pairs | None = None  # if they are the problem's groups

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def units(self) -> SamplingUnits:
        """The first set of PSUs, which is the only one unless factors are crossed."""
        return self.all_units[0]

    @property
    def row_weights(self) -> np.ndarray:
        """(rows,) how much each of the sample's rows counts, up to a factor."""
        return self.sample.row_weights if self.pairs else self.problem.overall_weights

    @property
    def integrals_move_whole(self) -> bool:
        """Whether leaving out a PSU removes whole log integrals, and changes none of the others."""
        return self.units.groups is not None or self.estimator.on_integrals is not None

    def totals_by_psu(self, values: np.ndarray) -> np.ndarray:
        """From (integrals, ...) to (PSUs, ...). It needs ``integrals_move_whole``."""
        if self.pairs:
            return self.pairs.totals_by_psu(self.units, values)
        sample = self.sample
        rows = sample.factors[0].table_rows if sample.factors else sample.rows
        return self.units.totals(rows, values)
