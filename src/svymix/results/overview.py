"""The lines above a printed fit's table: what was fitted, to what, and how."""

from collections.abc import Mapping

import numpy as np

from svymix.inference.adjustment import Adjustment
from svymix.model.estimators import Objective, can_scale_by_size
from svymix.model.priors import Priors
from svymix.model.scaling import imbalance
from svymix.survey.rules import Rule

_NOTABLE_IMBALANCE = 0.5  # a judgement: size scaling would then change a typical weight 1.6-fold
_EQUAL = 1e-9  # scaled weights that are this close differ only by rounding


def describe_fit(
    formula: str, objective: Objective, priors: Priors, adjustment: Adjustment
) -> dict[str, str]:
    return {
        "Formula": formula,
        "Family": objective.problem.family.name,
        **_weighting(objective),
        "Rows": _rows(objective),
        **_factors(objective),
        "Priors": _priors(priors),
        "Intervals": _intervals(objective, adjustment),
    }


def _weighting(objective: Objective) -> dict[str, str]:
    estimator = objective.estimator
    if estimator.scale == "size":
        return {"Weighting": f"{estimator.name}, scaled to each group's number of rows"}
    lines = {"Weighting": estimator.name}
    could_scale = estimator.on_effects and can_scale_by_size(objective.sample, objective.all_units)
    if could_scale and imbalance(objective.problem) > _NOTABLE_IMBALANCE:
        lines["Note"] = "The groups' sampling fractions differ, so compare with scale='size'"
    return lines


def _rows(objective: Objective) -> str:
    sample = objective.sample
    dropped = [f", {count:,} dropped {why}" for why, count in sample.left_out.items() if count]
    text = f"{len(sample.rows):,} used{''.join(dropped)}; {_spread(objective.problem.row_weights)}"
    if sample.design is not sample.declared:
        text += f"; implied by '{sample.design.fpc}'"
    return text


def _factors(objective: Objective) -> dict[str, str]:
    lines = {}
    for factor, level in zip(objective.group_weights, objective.problem.levels, strict=True):
        text = f"{level.rows.count:,} groups; {_spread(level.effect_weights)}"
        if factor.source and objective.estimator.weights_groups:
            text += f"; from {factor.source!r}"
            if isinstance(factor.source, Rule):
                text += f", which assumes that {factor.source.assumption}"
        lines[f"Factor {factor.groups.name}"] = text
    return lines


def _spread(weights: np.ndarray) -> str:
    """The range of scaled weights, and Kish's effective sample size."""
    if np.ptp(weights) < _EQUAL:
        return "equal weights"
    effective = len(weights) / np.mean(weights**2)
    extent = f"{weights.min():.3g} to {weights.max():.3g}"
    return f"scaled weights {extent}, worth {effective:,.0f} equal ones"


def _priors(priors: Priors) -> str:
    if isinstance(priors, Mapping) and priors:
        return f"given for {', '.join(priors)}; otherwise default"
    return str(priors or "default")


def _intervals(objective: Objective, adjustment: Adjustment) -> str:
    over = " and ".join(units.description for units in objective.all_units)
    if adjustment.method != "replicates":  # their description names their own method
        over = f"{adjustment.method} over {over}"
    return f"95%, design-adjusted: {over}; {adjustment.degrees_of_freedom:,} df"
