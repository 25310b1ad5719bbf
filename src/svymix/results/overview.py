"""The lines above a printed fit's table: what was fitted, to what, and how."""

from collections.abc import Mapping, Sequence

import numpy as np

from svymix.model.building import Sample
from svymix.model.priors import Priors
from svymix.model.scaling import imbalance
from svymix.survey.rules import Rule
from svymix.survey.variance import SamplingUnits


def _spread(weights: np.ndarray) -> str:
    if np.ptp(weights) < 1e-9:
        return "equal weights"
    effective = len(weights) / np.mean(weights**2)
    extent = f"{weights.min():.3g} to {weights.max():.3g}"
    return f"scaled weights {extent}, worth {effective:,.0f} equal ones"


def describe_weights(sample: Sample, weighting: str, scale: str, whole: bool) -> dict[str, str]:
    """``whole`` says that the model has one factor, whose groups were sampled whole."""
    problem, lines = sample.problem, {"Weighting": weighting}
    if scale == "size":
        lines["Weighting"] += ", scaled to each group's number of rows"
    elif whole and weighting == "double" and imbalance(problem) > 0.5:
        lines["Note"] = "The groups' sampling fractions differ, so compare with scale='size'"
    dropped = [f", {count:,} dropped {why}" for why, count in sample.left_out.items() if count]
    lines["Rows"] = f"{len(sample.rows):,} used{''.join(dropped)}; {_spread(problem.weights)}"
    if sample.implied_weights:
        lines["Rows"] += f"; implied by '{sample.design.fpc}'"
    for factor, level in zip(sample.factors, problem.levels, strict=True):
        text = f"{level.rows.count:,} groups; {_spread(level.weights)}"
        if factor.source and weighting == "double":
            text += f"; from {factor.source!r}"
            if isinstance(factor.source, Rule):
                text += f", which assumes that {factor.source.assumption}"
        lines[f"Factor {factor.groups.name}"] = text
    return lines


def describe_priors(priors: Priors) -> str:
    if isinstance(priors, Mapping) and priors:
        return f"given for {', '.join(priors)}; otherwise default"
    return str(priors or "default")


def describe_intervals(all_units: Sequence[SamplingUnits], jackknife: bool, freedom: int) -> str:
    over = " and ".join(units.description for units in all_units)
    if not all_units[0].replicates:
        over = f"{'jackknife' if jackknife else 'sandwich'} over {over}"
    return f"95%, design-adjusted: {over}; {freedom:,} df"
