"""From a formula, a table and a design to a ``Problem``."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svymix.errors import InputError, check_choice, first_few, warn
from svymix.files.frames import as_frame
from svymix.formula.expressions import Variables, missing_values
from svymix.formula.matrices import Coding, Matrices, Predictors, effect_columns
from svymix.formula.parsing import Formula, parse
from svymix.model.arrays import Membership
from svymix.model.families import FAMILIES, GAUSSIAN, Family
from svymix.model.parameters import Covariance, Parameters
from svymix.model.problem import Level, Problem
from svymix.model.response import response
from svymix.model.standardising import standardise_coefficients, standardise_effects
from svymix.survey.columns import Grouping, column, domain_column
from svymix.survey.design import Design, checked
from svymix.survey.first_stage import with_implied_weights
from svymix.survey.variance import SamplingUnits, all_sampling_units
from svymix.survey.weights import GroupWeights, group_weights, scaled, unit_weights

MAX_ROWS = 20_000_000


@dataclass(frozen=True)
class Sample:
    """A problem, and how it lies in the user's table."""

    problem: Problem
    formula: Formula
    data: pd.DataFrame  # the table, with any weights that the design implies
    design: Design
    coding: Coding
    weights: pd.Series  # unscaled, for every row of the table
    rows: np.ndarray  # the table's row for each row of the problem
    factors: list[GroupWeights]  # one for each level
    left_out: dict[str, int]
    implied_weights: bool  # whether they come from the design's fpc
    by_size: bool = False  # whether the rows' weights were scaled within their groups

    def row_of_group(self, level: int) -> np.ndarray:
        """One row of the table for each group of a level."""
        members = self.problem.levels[level].rows
        rows = np.empty(members.count, dtype=int)
        rows[members.index] = self.rows
        return rows

    def sampling_units(self) -> list[SamplingUnits]:
        """The PSUs: one set, or one for each crossed factor that was sampled."""
        both = zip(self.factors, self.problem.levels, strict=True)
        outermost = [factor for factor, level in both if not level.parents]
        weights = self.weights.to_numpy()
        return all_sampling_units(self.data, self.design, weights, outermost, self.rows)

    def codes(self, level: int) -> np.ndarray:
        """Each group's position among all the labels of its factor."""
        return self.factors[level].groups.codes[self.row_of_group(level)]


def _incomplete(gaps: Mapping[str, np.ndarray], among: np.ndarray, fate: str) -> np.ndarray:
    """From each column's gaps, find the incomplete rows, and say what becomes of them."""
    missing = np.any([np.zeros(len(among), dtype=bool), *gaps.values()], axis=0)
    if missing.any():
        counts = ", ".join(f"{name}: {gap.sum():,}" for name, gap in gaps.items() if gap.any())
        warn(
            f"{missing.sum():,} of {among.sum():,} rows have a missing value ({counts}) "
            f"and {fate}.",
            record=False,
        )
    return missing


def predictable(
    data: pd.DataFrame, variables: list[str], offsets: list[str], coding: Coding
) -> tuple[np.ndarray, Predictors]:
    """The complete rows of new data, and their predictors in a fit's coding."""
    every_row = np.ones(len(data), dtype=bool)
    gaps = missing_values(data, [*variables, *offsets], every_row, coding)
    rows = np.flatnonzero(~_incomplete(gaps, every_row, "get no prediction"))
    return rows, Predictors(variables, offsets, Variables(data, rows, coding))


def _nest(groupings: list[Grouping], rows: np.ndarray) -> list[list[int]]:
    """Arrange the factors in runs in which each one's groups lie inside the previous one's."""
    used = [Grouping(one.name, one.codes[rows], one.labels) for one in groupings]
    counts = [np.count_nonzero(np.bincount(one.codes)) for one in used]
    chains: list[list[int]] = []
    for i in np.argsort(counts, kind="stable"):
        if counts[i] < 2:
            raise InputError(
                f"'{used[i].name}' has a single group in the rows used, and a variance needs "
                "several. Leave its term out of the formula, or group by another column."
            )
        outer = (chain for chain in chains if used[i].lies_within(used[chain[-1]]))
        if chain := next(outer, None):
            chain.append(i)
        else:
            chains.append([i])
    return sorted(chains, key=min)


def _members(codes: np.ndarray, in_order_seen: bool) -> Membership:
    index, seen = pd.factorize(codes, sort=not in_order_seen)
    return Membership(index, len(seen))


def build(
    formula_text: str,
    data: pd.DataFrame,
    design: Design | None,
    family: str,
    weighting: str,
    reference: Mapping[str, object] | None,
    domain: str | None,
    centre_slopes: bool = True,
) -> Sample:
    """Check everything, choose the rows, and scale the weights."""
    check_choice("family", family, FAMILIES)
    check_choice("weighting", weighting, ["double", "single", "none"])
    data = as_frame(data)
    design, formula = checked(design, data), parse(str(formula_text))
    if len(data) > MAX_ROWS:
        raise InputError(f"The data have over {MAX_ROWS:,} rows. Fit a sample of the groups.")
    names = [name for factor in formula.factors for name in factor.columns]
    units, inside = unit_weights(data, design), domain_column(data, domain)
    weighted = inside & (units.to_numpy() > 0)
    gaps = missing_values(data, [formula.response, *formula.predictors], weighted, Coding())
    gaps |= {name: column(data, name).isna().to_numpy() & weighted for name in names}
    missing = _incomplete(gaps, weighted, "were dropped from the model")
    left_out = {
        "outside the domain": int((~inside).sum()),
        "with zero weight": int((inside & ~weighted).sum()),
        "with missing values": int(missing.sum()),
    }
    rows = np.flatnonzero(weighted & ~missing)
    if len(rows) < 2:
        reasons = first_few([f"{count:,} {why}" for why, count in left_out.items()])
        raise InputError(f"Too few rows are left to fit: {len(rows)} ({reasons}). Check those.")

    groupings = [Grouping.of(data, factor.columns) for factor in formula.factors]
    chains = _nest(groupings, rows)
    declared, outermost = design, [groupings[chain[0]] for chain in chains]
    data, design = with_implied_weights(data, declared, outermost)
    if implied := design is not declared:
        units = unit_weights(data, design)
    coding = Coding()
    matrices = Matrices(formula, data, rows, coding, reference)
    y, trials = response(formula.response, matrices.variables, FAMILIES[family])
    coefficients, x = matrices.columns(formula.terms, intercept="Intercept")
    order = np.arange(len(rows))
    if chains:
        order = np.lexsort([groupings[i].codes[rows] for i in reversed(chains[0])])
    rows, y, trials, offset = rows[order], y[order], trials[order], matrices.offset()[order]
    weights = np.ones(len(rows)) if weighting == "none" else scaled(units.to_numpy()[rows])
    centre, unit = _centre_and_unit(FAMILIES[family], y, trials, offset, weights)
    x = x.take(order, axis=1)
    standard = standardise_coefficients(coefficients, x, weights, centre, unit)

    levels: list[Level] = []
    factors = []
    start = len(coefficients)
    for chain in chains:
        for i in chain:
            groups = groupings[i]
            factor = group_weights(data, design, units, groups, required=weighting == "double")
            members = _members(groups.codes[rows], in_order_seen=chain is chains[0])
            own, parent = np.empty((2, members.count), dtype=int)
            own[members.index] = groups.codes[rows]
            parents = None
            if i != chain[0]:
                parent[members.index] = levels[-1].rows.index
                parents = Membership(parent, levels[-1].rows.count)
            effects, blocks, z = effect_columns(matrices, formula.factors[i])
            z = z.take(order, axis=1)
            to_user = standardise_effects(effects, blocks, z, weights, unit, centre_slopes)
            covariance = Covariance(groups.name, effects, blocks, to_user, start)
            powers = scaled(factor.values[own]) if weighting == "double" else np.ones(len(own))
            levels.append(Level(covariance, to_user.T @ z, members, powers, parents))
            factors.append(factor)
            start = covariance.positions.stop

    covariances = [level.covariance for level in levels]
    parameters = Parameters(coefficients, *standard, covariances, FAMILIES[family], unit)
    if len(set(parameters.names)) < len(parameters.names):
        raise InputError("Two parameters would share a name. Rename the column that is to blame.")
    x, offset = standard.transform.T @ x, offset + standard.origin @ x
    problem = Problem(parameters, y, trials, x, offset, weights, levels)
    return Sample(problem, formula, data, design, coding, units, rows, factors, left_out, implied)


def _centre_and_unit(
    family: Family, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """The linear predictor's rough location, and the unit in which it is measured."""
    if family is GAUSSIAN:
        mean = np.average(y - offset, weights=weights)
        if np.ptp(y - offset) == 0:
            raise InputError("The response is the same in every row. Check its column.")
        return float(mean), float(np.sqrt(np.average((y - offset - mean) ** 2, weights=weights)))
    rate = (weights @ y + 0.5) / (weights @ trials + 1)  # finite even when every y is 0
    return float(family.link(rate) - np.average(offset, weights=weights)), 1.0
