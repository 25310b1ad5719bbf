"""The stagewise pseudo-likelihood of Pfeffermann et al. and of Rabe-Hesketh and Skrondal."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from svymix.comparators.likelihood import estimate, sampling_units
from svymix.comparators.results import PseudoLikelihoodResults
from svymix.errors import InputError, check_choice
from svymix.model.building import build
from svymix.model.marginal import Marginal
from svymix.survey.design import Design
from svymix.survey.frames import as_frame


def stagewise(
    formula: str,
    data: pd.DataFrame,
    design: Design | None = None,
    *,
    family: str,
    scale: str = "size",
    convention: str = "gllamm",
    reference: Mapping[str, object] | None = None,
    domain: str | None = None,
) -> PseudoLikelihoodResults:
    """Weight the rows inside each group's integral, and the groups' log integrals outside.

    Parameters
    ----------
    formula, data, design, family, reference, domain
        As for ``fit``, with at most one factor and two effects.
    scale
        How the weights within a group are scaled: ``"none"``; ``"size"``, to sum to its number
        of rows; or ``"effective"``, to sum to its effective number of rows.
    convention
        ``"gllamm"`` uses the whole Hessian in the sandwich. ``"stata"`` ignores its block between
        coefficients and variances, as Stata's ``mixed`` and WeMix do.

    Returns
    -------
    statsmodels results
        With ``params``, ``bse``, ``llf``, ``conf_int()``, ``summary()``, and the convergence
        report ``mle_retvals``.

    Examples
    --------
    >>> sample = pd.DataFrame({"y": [1, 3, 5, 7, 9, 11], "school": [1, 1, 2, 2, 3, 3]})
    >>> stagewise("y ~ 1 + (1|school)", sample, family="gaussian").params.round(2).to_dict()
    {'Intercept': 6.0, 'var(1|school)': 9.67, 'var(residual)': 2.0}
    """
    check_choice("scale", scale, ["none", "size", "effective"])
    check_choice("convention", convention, ["gllamm", "stata"])
    first_stage_equal = getattr(design, "conditional_weights", None)
    weighting = "single" if first_stage_equal else "double"
    data = as_frame(data)
    sample = build(formula, data, design, family, weighting, reference, domain)
    units, problem = sampling_units(sample, data), sample.problem
    overall, members = sample.weights.to_numpy()[sample.rows], problem.outermost
    outside, inside, rows = overall, np.ones(len(overall)), sample.rows
    if problem.levels:
        outside, rows = sample.factors[0].values[sample.codes(0)], sample.row_of_group(0)
        inside = overall / members.spread(outside)
        totals = members.total(inside)
        if scale == "size":
            inside *= members.spread(np.bincount(members.index) / totals)
        elif scale == "effective":
            inside *= members.spread(totals / members.total(inside**2))
        if units.groups is None:  # a group's integral cannot be shared among PSUs
            units = sampling_units(
                replace(sample, factors=[replace(sample.factors[0], source=None)]), data
            )
        if units.groups is None:
            raise InputError(
                "stagewise needs each group to lie within one PSU and stratum. Use fit or "
                "pairwise, or leave psu, strata and replicates out of the design."
            )
    levels = [replace(level, weights=np.ones(members.count)) for level in problem.levels]
    marginal = Marginal(replace(problem, weights=inside, levels=levels), 9, outside)
    about = {"Formula": formula, "Method": f"stagewise, scale {scale}", "Family": family}
    about["Sandwich"] = f"{convention}, {units.description}"
    return estimate(
        marginal,
        lambda scores: units.deviations(units.totals(rows, scores)),
        about,
        separate_blocks=convention == "stata",
    )
