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
from svymix.formula.layout import Layout
from svymix.formula.matrices import Coding
from svymix.formula.parsing import parse
from svymix.model.building import predictable
from svymix.model.families import FAMILIES
from svymix.results.first_format import warn_if_misread
from svymix.survey.columns import Grouping, as_text


@dataclass(frozen=True)
class FactorDraws:
    """One factor's effects, in the user's units."""

    name: str
    effects: list[str]
    labels: list[Any]
    values: np.ndarray  # effects x draws x groups; draw i goes with the parameters' draw i

    def for_new_group(self, parameters: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """Effects x draws from the population's distribution, which no weight touches."""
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
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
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
        rows, matrices = predictable(data, layout.variables, layout.offsets, self.coding)
        coefficients, x = matrices.matrix(layout.coefficients)
        count = min([len(plain), *(factor.values.shape[1] for factor in self.factors)])
        versions = [plain[:count], adjusted[:count]]

        terms, known = [], np.zeros(len(rows), dtype=bool)
        for number, draws in enumerate(self.factors):
            groups = Grouping.of(data, layout.groups[draws.name])
            fitted = {as_text(label): i for i, label in enumerate(draws.labels)}
            places = np.array([*(fitted.get(as_text(label), -1) for label in groups.labels), -1])
            _warn_of_lookalikes(draws, groups.labels[places[:-1] < 0])
            index = places[groups.codes[rows]]
            new = [draws.for_new_group(one, np.random.default_rng(number)) for one in versions]
            z = matrices.matrix(layout.effects[draws.name])[1]
            terms.append((z, index, draws.values[:, :count], new))
            known |= index >= 0

        offset, transform = (
            matrices.offset(),
            FAMILIES[self.family].inverse_link if scale == "response" else np.asarray,
        )

        def summarise(part: np.ndarray, version: int) -> dict[str, np.ndarray]:
            eta = versions[version][coefficients].to_numpy() @ x[:, part] + offset[part]
            for z, index, values, new in terms:
                effects = np.where(
                    index[part] >= 0, values[..., index[part]], new[version][..., None]
                )
                eta += (effects * z[:, None, part]).sum(axis=0)
            return describe(transform(eta))

        table = np.full((len(data), 4), np.nan)
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // 1000):
            table[rows[part]] = np.column_stack(list(summarise(part, 0).values()))
            unknown = part[~known[part]]
            table[rows[unknown], 1:] = np.column_stack(list(summarise(unknown, 1).values())[1:])
        result = pd.DataFrame(table, data.index, ["mean", "sd", "lower", "upper"])
        return result.assign(adjusted=np.isin(np.arange(len(data)), rows[~known]))
