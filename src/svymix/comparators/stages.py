"""The stagewise pseudo-likelihood of Pfeffermann et al. and of Rabe-Hesketh and Skrondal."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from svymix.comparators.likelihood import Uncertainty, estimate, sampling_units
from svymix.comparators.results import PseudoLikelihoodResults
from svymix.errors import InputError, check_choice
from svymix.integration.marginal import Marginal
from svymix.model.building import Sample, build
from svymix.model.problem import Problem
from svymix.survey.design import Design
from svymix.survey.replicate_weights import Replicate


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
        coefficients and variances, as Stata's ``mixed`` and WeMix do. With replicate weights
        there is no sandwich: the model is refitted on each.

    Returns
    -------
    statsmodels results
        With ``params``, ``bse``, ``pvalues``, ``llf``, ``conf_int()``, ``summary()``,
        ``t_test``, ``wald_test``, ``f_test``, ``wald_test_terms``, ``predict`` (with the group
        effects at zero), ``save``, and the convergence report ``mle_retvals``.
        ``degrees_of_freedom`` holds the design's, and ``df_resid`` has one fewer for each
        coefficient after the first, as in R's ``svyglm``. ``f_test`` uses ``df_resid``. So do the
        intervals and the other tests once you set ``use_t = True``; until then they are normal.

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
    sample = build(formula, data, design, family, weighting, reference, domain)
    units, problem = sampling_units(sample), sample.problem
    if problem.levels and not units.replicates:
        if units.groups is None:  # a group's integral cannot be shared among PSUs
            unruled = [replace(sample.factors[0], source=None)]
            units = sampling_units(replace(sample, factors=unruled))
        if units.groups is None:
            raise InputError(
                "stagewise needs each group to lie within one PSU and stratum. Use fit or "
                "pairwise, or describe the design by replicate weights."
            )
    rows = sample.row_of_group(0) if problem.levels else sample.rows
    uncertainty = Uncertainty(
        sample,
        units,
        totals=lambda scores: units.totals(rows, scores),
        under=lambda replicate: _integrals(sample, scale, replicate),
    )
    about = {"Formula": formula, "Method": f"stagewise, scale {scale}", "Family": family}
    if units.replicates:
        about["Refitted on"] = units.description
    else:
        about["Sandwich"] = f"{convention}, {units.description}"
    weighted, outside = _integrals(sample, scale, None)
    marginal = Marginal(weighted, 9, outside)
    return estimate(marginal, uncertainty, about, separate_blocks=convention == "stata")


def _integrals(
    sample: Sample, scale: str, replicate: Replicate | None
) -> tuple[Problem, np.ndarray]:
    """The problem with the weights that go inside the integrals, and those that go outside."""
    problem, members = sample.problem, sample.problem.outermost
    overall = sample.weights.to_numpy()[sample.rows]
    if replicate:
        overall = overall * replicate.rows[sample.rows]
    if not problem.levels:
        return replace(problem, weights=np.ones(len(overall))), overall
    outside = sample.factors[0].values[sample.codes(0)]
    if replicate:
        outside = outside * replicate.groups[0][sample.codes(0)] * (members.total(overall) > 0)
    # A deleted group gets weights of 1, so that its integral, which counts for nothing, exists.
    by_row = members.spread(outside)
    inside = np.divide(overall, by_row, out=np.ones(len(overall)), where=by_row > 0)
    totals = members.total(inside)
    if scale == "size":
        inside *= members.spread(members.total(1.0 * (inside > 0)) / totals)
    elif scale == "effective":
        inside *= members.spread(totals / members.total(inside**2))
    level = replace(problem.levels[0], weights=np.ones(members.count))
    return replace(problem, weights=inside, levels=[level]), outside
