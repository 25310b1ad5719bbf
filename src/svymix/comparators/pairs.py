"""The pair-integrated composite likelihood of Yi, Rao and Li."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from svymix.comparators.likelihood import Uncertainty, estimate, sampling_units
from svymix.comparators.results import PseudoLikelihoodResults
from svymix.errors import InputError, check_choice, first_few, warn
from svymix.files.frames import as_frame
from svymix.integration.fixed_nodes import FixedNodes
from svymix.integration.marginal import Marginal
from svymix.model.arrays import Membership
from svymix.model.building import Sample, build
from svymix.model.problem import Problem
from svymix.survey.columns import column, refuse_rows, weight_column
from svymix.survey.design import Design
from svymix.survey.replicate_weights import Replicate
from svymix.survey.rules import Rule, probabilities

MAX_PAIRS = 5_000_000
_MAX_CELLS = 100_000_000  # pairs times parameters


def pairwise(
    formula: str,
    data: pd.DataFrame,
    design: Design | None = None,
    *,
    family: str,
    quadrature: str = "adaptive",
    pairs: str | pd.DataFrame = "hajek",
    reference: Mapping[str, object] | None = None,
    domain: str | None = None,
) -> PseudoLikelihoodResults:
    """Integrate each pair of rows in a group, and weight the pairs' log integrals.

    Parameters
    ----------
    formula, data, design, family, reference, domain
        As for ``fit``, with one factor and at most two effects. Under a rule the groups were not
        sampled, so a pair's weight is just one over its joint probability.
    quadrature
        ``"adaptive"``, or ``"paper"`` for the five fixed nodes of the paper's listing.
    pairs
        The probability that two rows are both drawn, given their group: ``"hajek"`` approximates
        it, and ``"independent"`` multiplies. Or a table with the columns ``first`` and ``second``
        (index labels of ``data``) and ``probability``, with a line for every pair.

    Returns
    -------
    statsmodels results
        As for ``stagewise``.

    Examples
    --------
    With two rows in every group and equal weights, this is maximum likelihood:

    >>> sample = pd.DataFrame({"y": [1, 3, 5, 7, 9, 11], "school": [1, 1, 2, 2, 3, 3]})
    >>> pairwise("y ~ 1 + (1|school)", sample, family="gaussian").params.round(2).to_dict()
    {'Intercept': 6.0, 'var(1|school)': 9.67, 'var(residual)': 2.0}
    """
    check_choice("quadrature", quadrature, ["adaptive", "paper"])
    if isinstance(pairs, str):
        check_choice("pairs", pairs, ["hajek", "independent"])
    else:
        pairs = as_frame(pairs, "pairs")
    sample = build(formula, data, design, family, "double", reference, domain)
    units, problem = sampling_units(sample), sample.problem
    if not problem.levels:
        raise InputError(
            "pairwise needs a group effect such as (1|group). Without one, use stagewise."
        )
    both = _pairs(sample)
    first, second = sample.rows[both.T]
    weights = _pair_weights(sample, pairs, first, second)

    count, rows = len(both), both.ravel()
    members = Membership(np.repeat(np.arange(count), 2), count)
    level = replace(
        problem.levels[0], z=problem.levels[0].z[:, rows], rows=members, weights=np.ones(count)
    )
    paired = replace(
        replace(problem, levels=[]).take(rows), weights=np.ones(2 * count), levels=[level]
    )

    def totals(scores: np.ndarray) -> np.ndarray:
        # A pair is lost with either row's PSU, so it counts in both where they differ.
        apart = (units.of_row[first] != units.of_row[second])[:, None]
        return units.totals(first, scores) + units.totals(second, scores * apart)

    def under(replicate: Replicate) -> tuple[Problem, np.ndarray]:
        # A pair moves with each of its rows, but with their group only once.
        codes = sample.factors[0].groups.codes[first]
        shared = np.where(replicate.whole[codes], replicate.groups[0][codes], 1)
        ratios = replicate.rows[first] * replicate.rows[second]
        return paired, weights * np.divide(ratios, shared, out=np.zeros(count), where=shared > 0)

    about = {"Formula": formula, "Method": f"{count:,} pairs, {quadrature} nodes", "Family": family}
    about["Refitted on" if units.replicates else "Sandwich"] = units.description
    uncertainty = Uncertainty(sample, units, totals, under)
    if quadrature == "paper":
        return estimate(FixedNodes(paired, 5, weights), uncertainty, about, adaptive=False)
    return estimate(Marginal(paired, 9, weights), uncertainty, about)


def _pairs(sample: Sample) -> np.ndarray:
    """Every two rows of the problem that share a group."""
    members, groups = sample.problem.outermost, sample.factors[0].groups
    sizes = np.bincount(members.index)
    count = int((sizes * (sizes - 1) // 2).sum())
    limit = min(MAX_PAIRS, _MAX_CELLS // len(sample.problem.parameters.names))
    if count > limit:
        raise InputError(
            f"The groups hold {count:,} pairs, and the limit for this model is {limit:,}. "
            "Use stagewise, whose bias is small in groups this large, or fit."
        )
    if (sizes > 1).sum() < 2:
        raise InputError(
            f"Fewer than two groups of '{groups.name}' have a pair of rows: a group of one row "
            "forms none. Use fit or stagewise."
        )
    if len(single := groups.labels[sample.codes(0)[sizes == 1]]):
        warn(
            f"{len(single):,} groups have one row, form no pair and are left out: "
            f"{groups.name} {first_few(single)}."
        )
    found = [
        (
            members.starts[sizes == size, None, None] + np.transpose(np.triu_indices(size, 1))
        ).reshape(-1, 2)
        for size in np.unique(sizes)
    ]
    return np.concatenate(found)


def _pair_weights(
    sample: Sample,
    pairs: str | pd.DataFrame,
    first: np.ndarray,
    second: np.ndarray,
) -> np.ndarray:
    """One over each pair's probability of being in the sample."""
    data, factor, overall = sample.data, sample.factors[0], sample.weights.to_numpy()
    codes, sampled = factor.groups.codes, not isinstance(factor.source, Rule)
    outer = factor.values[codes] if sampled else np.ones(len(data))
    inner = np.divide(
        overall,
        outer,
        out=np.zeros(len(data)),
        where=(outer > 0) & (codes >= 0 if sampled else True),
    )
    if isinstance(pairs, pd.DataFrame):
        return outer[first] / _look_up(pairs, data.index, first, second)
    if pairs == "independent":
        return outer[first] * inner[first] * inner[second]
    shown = pd.Series(inner.round(4), data.index, name=f"{sample.weights.name}")
    if isinstance(factor.source, str):
        shown.name = f"{shown.name} / {factor.source}" if sample.design.weights else shown.name
    missed = 1 - probabilities(inner, shown, "Hájek's approximation (unlike pairs='independent')")
    total = factor.groups.total(missed)[codes[first]] if sampled else missed.sum()
    dependence = 1 - missed[first] * missed[second] / np.maximum(total, 1e-300)
    return outer[first] * inner[first] * inner[second] / dependence


def _look_up(
    table: pd.DataFrame, index: pd.Index, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    if not index.is_unique:
        raise InputError(
            "A table of pairs names rows by index label, but labels repeat. Reset the index."
        )
    joint = weight_column(table, "probability")
    refuse_rows(
        (joint == 0) | (joint > 1 + 1e-9),
        column(table, "probability"),
        "is not in (0, 1]",
        "Correct the table.",
    )
    ends = np.sort([index.get_indexer(column(table, name)) for name in ("first", "second")], axis=0)
    known = (
        pd.Series(joint, ends[0] * len(index) + ends[1])[ends[0] >= 0]
        .groupby(level=0)
        .agg(["min", "max"])
    )
    found = known.reindex(
        np.minimum(first, second) * len(index) + np.maximum(first, second)
    ).to_numpy()
    if (bad := ~np.isclose(found[:, 0], found[:, 1], atol=0)).any():
        named = [f"({a}, {b})" for a, b in zip(index[first[bad]], index[second[bad]], strict=True)]
        raise InputError(
            f"The table has no probability, or two different ones, for the rows "
            f"{first_few(named)}. List each pair once."
        )
    return found[:, 0]
