"""Draws of the mean response for new rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svymix.errors import check_choice, warn
from svymix.files.frames import as_frame
from svymix.formula.coding import Coding
from svymix.formula.layout import Layout
from svymix.formula.matrices import Predictors
from svymix.formula.missing import predictable
from svymix.formula.parsing import parse
from svymix.model.cuts import bounds, cut_names, probabilities
from svymix.model.families import FAMILIES
from svymix.results.misreadings import warn_if_misread
from svymix.survey.columns import Grouping, as_text

INTERVAL = [0.025, 0.975]  # the quantiles that bound a 95% interval
_SUMMARIES = ["mean", "sd", "lower", "upper"]
_NEW_GROUP = -1  # in place of a fitted group's position; it finds the last one
_BATCH_ROWS = 1000  # every row needs all the draws, so rows go through in batches


@dataclass(frozen=True)
class FactorDraws:
    """One factor's effects, in the user's units."""

    name: str
    effects: list[str]
    labels: list[Any]
    values: np.ndarray  # (effects, draws, groups); draw i goes with the parameters' draw i
    # A fit that was saved before format 3 has neither of these.
    widened: np.ndarray | None = None  # the same draws, with the spread that the design gives
    follows: np.ndarray | None = None  # (effects, fixed parameters, groups) the fall as each rises

    def moved(self, changes: np.ndarray) -> np.ndarray:
        """The widened draws, once the parameters have made these (draws, parameters) changes.
        A group's rows fix the sum of its effect and the intercept, so one gives way to the other.
        """
        if self.widened is None or self.follows is None:
            return self.values[:, : len(changes)]
        changes = changes[: self.widened.shape[1], : self.follows.shape[1]]
        return self.widened[:, : len(changes)] - changes @ self.follows

    def with_design_error(self, changes: np.ndarray) -> np.ndarray:
        """For each effect the ``moved`` draws, or the widened ones if those vary more. A design
        that took every group knows their mean exactly, but the model's intercept stays unknown."""
        moved, unmoved = self.moved(changes), self.moved(0 * changes)
        return np.where((moved.var(axis=1) > unmoved.var(axis=1))[:, None], moved, unmoved)

    def for_new_group(self, parameters: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """(effects, draws) from the population's distribution, which no weight touches."""
        draws = len(parameters)
        eigenvalues, eigenvectors = np.linalg.eigh(self._covariance(parameters))
        sds = np.sqrt(np.maximum(eigenvalues, 0))  # (draws, effects); rounding can go below 0
        # Evenly spaced quantiles in a random order are steadier than random normal numbers.
        quantiles = special.ndtri((np.arange(draws) + 0.5) / draws)
        normals = np.transpose([rng.permutation(quantiles) for _ in self.effects])
        # For each draw d, turn independent values along the eigenvectors j into the effects i.
        return np.einsum("dij,dj->id", eigenvectors, sds * normals)

    def _covariance(self, parameters: pd.DataFrame) -> np.ndarray:
        """(draws, effects, effects) with only the lower triangle, which is all ``eigh`` reads."""
        covariance = np.zeros((len(parameters), len(self.effects), len(self.effects)))
        for i, effect in enumerate(self.effects):
            covariance[:, i, i] = parameters[f"var({effect}|{self.name})"]
        for (i, first), (j, second) in combinations(enumerate(self.effects), 2):
            covariance[:, j, i] = parameters.get(f"cov({first},{second}|{self.name})", 0)
        return covariance


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries along the first axis."""
    lower, upper = np.quantile(draws, INTERVAL, axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}


def _hold_the_mean(mean: np.ndarray, _: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """A very long tail can carry a mean past the 97.5% quantile. The interval then follows it."""
    np.minimum(lower, mean, out=lower)
    np.maximum(upper, mean, out=upper)


def _warn_of_lookalikes(factor: FactorDraws, new_labels: pd.Index) -> None:
    """Warn of the first new label that is a fitted one but for case or leading zeros."""

    def simplified(label: object) -> str:
        return as_text(label).lstrip("0").casefold()

    fitted = {simplified(label): label for label in factor.labels}
    for label in new_labels:
        if (twin := fitted.get(simplified(label))) is not None:
            warn(
                f"{factor.name} {label!r} counts as a new group. For the fitted one write {twin!r}."
            )
            return


@dataclass(frozen=True)
class _GroupTerm:
    """What one factor adds to the linear predictor of the new rows."""

    z: np.ndarray  # (effects, rows) what each effect multiplies
    group_of_row: np.ndarray  # (rows,) a fitted group's position, or _NEW_GROUP
    # (effects, draws, groups), with a new group last: the pseudo-posterior's, and the adjusted.
    plain: np.ndarray
    adjusted: np.ndarray
    adjusts_fitted: bool

    def draws(self, rows: np.ndarray, adjusted: bool) -> np.ndarray:
        """(draws, rows)."""
        effects = (self.adjusted if adjusted else self.plain)[..., self.group_of_row[rows]]
        return (effects * self.z[:, None, rows]).sum(axis=0)


@dataclass(frozen=True)
class _LinearPredictor:
    """x'beta + offset + z'u, for the complete rows of new data."""

    x: np.ndarray  # (coefficients, rows)
    offset: np.ndarray  # (rows,)
    plain_coefficients: np.ndarray  # (draws, coefficients)
    adjusted_coefficients: np.ndarray  # (draws, coefficients)
    group_terms: list[_GroupTerm]

    def draws(self, rows: np.ndarray, adjusted: bool) -> np.ndarray:
        """(draws, rows)."""
        coefficients = self.adjusted_coefficients if adjusted else self.plain_coefficients
        eta = coefficients @ self.x[:, rows] + self.offset[rows]
        for term in self.group_terms:
            eta += term.draws(rows, adjusted)
        return eta

    def adjustable(self) -> np.ndarray:
        """(rows,) True, but for the fitted groups of a file that holds no adjusted effects."""
        adjustable = np.ones(len(self.offset), bool)
        for term in self.group_terms:
            adjustable &= (term.group_of_row == _NEW_GROUP) | term.adjusts_fitted
        return adjustable


@dataclass(frozen=True)
class Predictor:
    """What a fit must remember in order to predict. Effects are drawn when first needed."""

    formula: str
    family: str
    coding: Coding
    draw_effects: Callable[[], list[FactorDraws]]
    saved_layout: Layout | None = None

    @cached_property
    def layout(self) -> Layout:
        return self.saved_layout or Layout.of(parse(self.formula), self.coding)

    @cached_property
    def factors(self) -> list[FactorDraws]:
        return self.draw_effects()

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a fit return from another process.

        ``draw_effects`` cannot be pickled. The list's ``copy`` can, and returns the same draws.
        """
        return Predictor, (self.formula, self.family, self.coding, self.factors.copy, self.layout)

    def predict(
        self, data: pd.DataFrame, plain: pd.DataFrame, adjusted: pd.DataFrame, scale: str
    ) -> pd.DataFrame:
        """Summarise each row's prediction. The two kinds of draws are (draws, parameters)."""
        check_choice("scale", scale, ["response", "link"])
        data = as_frame(data)
        layout = self.layout
        if self.coding.first_format:
            warn_if_misread(self.formula, self.coding, layout, list(plain), data)
        rows, predictors = predictable(data, layout.variables, layout.offsets, self.coding)
        linear = self._linear_predictor(data, rows, predictors, plain, adjusted)
        categories = self.coding.categories if scale == "response" else []

        def summarise(batch: np.ndarray, adjusted: bool) -> np.ndarray:
            """(rows, summaries, categories or 1)."""
            eta = linear.draws(batch, adjusted)
            parameters = by_kind[adjusted][: len(eta)]
            predicted = self._responses(eta, parameters) if scale == "response" else [eta]
            return np.transpose([list(describe(draws).values()) for draws in predicted])

        adjustable, by_kind = linear.adjustable(), [plain, adjusted]
        # Incomplete rows stay missing.
        table = np.full((len(data), len(_SUMMARIES), len(categories) or 1), np.nan)
        for batch in np.array_split(np.arange(len(rows)), 1 + len(rows) // _BATCH_ROWS):
            table[rows[batch]] = summarise(batch, adjusted=False)
            # The mean, in column 0, is never adjusted.
            to_adjust = batch[adjustable[batch]]
            table[rows[to_adjust], 1:] = summarise(to_adjust, adjusted=True)[:, 1:]
        _hold_the_mean(*np.moveaxis(table, 1, 0))
        columns = pd.MultiIndex.from_product([_SUMMARIES, categories]) if categories else _SUMMARIES
        result = pd.DataFrame(table.reshape(len(data), len(columns)), data.index, columns)
        is_adjusted = np.isin(np.arange(len(data)), rows[adjustable])
        result[("adjusted", "") if categories else "adjusted"] = is_adjusted
        return result

    def _responses(self, eta: np.ndarray, parameters: pd.DataFrame) -> Iterable[np.ndarray]:
        """The (draws, rows) mean response; or the same of each category's probability, in turn."""
        if not self.coding.categories:
            return [FAMILIES[self.family].inverse_link(eta)]
        cuts = parameters[cut_names(len(self.coding.categories))].to_numpy().T[..., None]
        return (probabilities(*both, eta) for both in bounds(cuts))

    def _linear_predictor(
        self,
        data: pd.DataFrame,
        rows: np.ndarray,
        predictors: Predictors,
        plain: pd.DataFrame,
        adjusted: pd.DataFrame,
    ) -> _LinearPredictor:
        names, x = predictors.matrix(self.layout.coefficients)
        # With many groups, only the first draws have effects to go with them.
        draws = min([len(plain), *(factor.values.shape[1] for factor in self.factors)])
        plain, adjusted = plain[:draws], adjusted[:draws]
        changes = (adjusted - plain).to_numpy()

        group_terms = []
        for seed, factor in enumerate(self.factors):
            group_of_row = _fitted_groups(factor, data, self.layout.groups[factor.name])[rows]
            # With one seed for both, only the adjustment sets the two kinds of draws apart.
            new_plain = factor.for_new_group(plain, np.random.default_rng(seed))
            new_adjusted = factor.for_new_group(adjusted, np.random.default_rng(seed))
            term = _GroupTerm(
                predictors.matrix(self.layout.effects[factor.name])[1],
                group_of_row,
                plain=np.dstack([factor.values[:, :draws], new_plain]),
                adjusted=np.dstack([factor.moved(changes), new_adjusted]),
                adjusts_fitted=factor.widened is not None,
            )
            group_terms.append(term)
        return _LinearPredictor(
            x, predictors.offset(), plain[names].to_numpy(), adjusted[names].to_numpy(), group_terms
        )


def _fitted_groups(factor: FactorDraws, data: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """(rows,) the position of each row's group among the fitted ones, or _NEW_GROUP."""
    groups = Grouping.of(data, columns)
    fitted = {as_text(label): i for i, label in enumerate(factor.labels)}
    positions = np.array([fitted.get(as_text(label), _NEW_GROUP) for label in groups.labels], int)
    _warn_of_lookalikes(factor, groups.labels[positions == _NEW_GROUP])
    # A missing label has the code -1, which finds the last entry.
    return np.append(positions, _NEW_GROUP)[groups.codes]
