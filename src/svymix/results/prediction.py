"""Draws of the mean response for new rows."""

from collections.abc import Callable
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
from svymix.model.families import FAMILIES
from svymix.results.first_format import warn_if_misread
from svymix.survey.columns import Grouping, as_text

INTERVAL = [0.025, 0.975]
_BATCH_ROWS = 1000  # every row needs all the draws, so rows go through in batches


@dataclass(frozen=True)
class FactorDraws:
    """One factor's effects, in the user's units."""

    name: str
    effects: list[str]
    labels: list[Any]
    values: np.ndarray  # (effects, draws, groups); draw i goes with the parameters' draw i

    def for_new_group(self, parameters: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """(effects, draws) from the population's distribution, which no weight touches."""
        size, count = len(self.effects), len(parameters)
        covariance = np.zeros((count, size, size))
        for i, effect in enumerate(self.effects):
            covariance[:, i, i] = parameters[f"var({effect}|{self.name})"]
        for (i, first), (j, second) in combinations(enumerate(self.effects), 2):
            covariance[:, j, i] = parameters.get(f"cov({first},{second}|{self.name})", 0)
        values, vectors = np.linalg.eigh(covariance)  # reads the lower triangle
        quantiles = special.ndtri((np.arange(count) + 0.5) / count)  # steadier than random ones
        z = np.transpose([rng.permutation(quantiles) for _ in range(size)])
        return np.einsum("dij,dj->id", vectors, np.sqrt(np.maximum(values, 0)) * z)


def describe(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Summaries along the first axis."""
    lower, upper = np.quantile(draws, INTERVAL, axis=0)
    return {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}


def _warn_of_lookalikes(factor: FactorDraws, new_labels: pd.Index) -> None:
    fitted = {as_text(label).lstrip("0").casefold(): label for label in factor.labels}
    for label in new_labels:
        if (twin := fitted.get(as_text(label).lstrip("0").casefold())) is not None:
            warn(
                f"{factor.name} {label!r} counts as a new group. For the fitted one write {twin!r}."
            )
            return


@dataclass(frozen=True)
class _GroupTerm:
    """What one factor adds to the linear predictor of the new rows."""

    z: np.ndarray  # (effects, rows)
    index: np.ndarray  # (rows,) each one's fitted group, or -1 for a new one
    fitted: np.ndarray  # (effects, draws, groups)
    new: list[np.ndarray]  # (effects, draws) under the plain draws, then the adjusted ones

    def draws(self, rows: np.ndarray, adjusted: bool) -> np.ndarray:
        """(draws, rows)."""
        index = self.index[rows]
        effects = np.where(index >= 0, self.fitted[..., index], self.new[adjusted][..., None])
        return (effects * self.z[:, None, rows]).sum(axis=0)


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

    def __reduce__(self) -> tuple[Any, ...]:  # lets a fit return from another process
        return Predictor, (self.formula, self.family, self.coding, self.factors.copy, self.layout)

    def predict(
        self, data: pd.DataFrame, plain: pd.DataFrame, adjusted: pd.DataFrame, scale: str
    ) -> pd.DataFrame:
        check_choice("scale", scale, ["response", "link"])
        data = as_frame(data)
        layout = self.layout
        if self.coding.first_format:
            warn_if_misread(self.formula, self.coding, layout, list(plain), data)
        rows, predictors = predictable(data, layout.variables, layout.offsets, self.coding)
        coefficients, x = predictors.matrix(layout.coefficients)
        count = min([len(plain), *(factor.values.shape[1] for factor in self.factors)])
        parameters = [plain[:count], adjusted[:count]]
        terms = [
            self._group_term(number, data, rows, predictors, parameters)
            for number in range(len(self.factors))
        ]
        offset = predictors.offset()
        transform = FAMILIES[self.family].inverse_link if scale == "response" else np.asarray

        def summarise(batch: np.ndarray, adjusted: bool) -> np.ndarray:
            """(rows, 4) the mean, the SD and the interval."""
            eta = parameters[adjusted][coefficients].to_numpy() @ x[:, batch] + offset[batch]
            for term in terms:
                eta += term.draws(batch, adjusted)
            return np.column_stack(list(describe(transform(eta)).values()))

        # A fitted group's effects have no adjusted draws. The mean is never adjusted.
        adjustable = np.all([np.ones(len(rows), bool), *(term.index < 0 for term in terms)], axis=0)
        table = np.full((len(data), 4), np.nan)
        for batch in np.array_split(np.arange(len(rows)), 1 + len(rows) // _BATCH_ROWS):
            table[rows[batch]] = summarise(batch, adjusted=False)
            batch = batch[adjustable[batch]]
            table[rows[batch], 1:] = summarise(batch, adjusted=True)[:, 1:]
        result = pd.DataFrame(table, data.index, ["mean", "sd", "lower", "upper"])
        return result.assign(adjusted=np.isin(np.arange(len(data)), rows[adjustable]))

    def _group_term(
        self,
        number: int,
        data: pd.DataFrame,
        rows: np.ndarray,
        predictors: Predictors,
        parameters: list[pd.DataFrame],
    ) -> _GroupTerm:
        factor = self.factors[number]
        groups = Grouping.of(data, self.layout.groups[factor.name])
        fitted = {as_text(label): i for i, label in enumerate(factor.labels)}
        # A missing label has the code -1, which finds the last entry.
        places = np.array([*(fitted.get(as_text(label), -1) for label in groups.labels), -1])
        _warn_of_lookalikes(factor, groups.labels[places[:-1] < 0])
        new = [factor.for_new_group(draws, np.random.default_rng(number)) for draws in parameters]
        _, z = predictors.matrix(self.layout.effects[factor.name])
        values = factor.values[:, : len(parameters[0])]
        return _GroupTerm(z, places[groups.codes[rows]], values, new)
