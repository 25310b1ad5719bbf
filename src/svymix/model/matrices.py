"""Turn a formula's terms into named columns of numbers, in the same way for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from svymix.errors import InputError, first_few
from svymix.model.expressions import Variables
from svymix.model.families import BINOMIAL, GAUSSIAN, Family
from svymix.model.formula import Factor, Formula, Term
from svymix.survey.columns import as_text, numbers, refuse_rows

MAX_COLUMNS = 500
MAX_CELLS = 250_000_000


@dataclass
class Coding:
    """What was learnt from the fitted rows, and must be reused for new ones."""

    levels: dict[str, list[str] | None] = field(default_factory=dict)  # reference first
    centres: dict[str, list[float]] = field(default_factory=dict)


def finite(values: pd.Series) -> np.ndarray:
    result = numbers(values)
    remedy = "Correct those rows or change the expression; a logarithm needs positive values."
    refuse_rows(~np.isfinite(result), values, "is not finite", remedy)
    return result


def _learn_levels(values: pd.Series, reference: object) -> list[str] | None:
    """The categories that occur, reference first; None for a numeric variable."""
    name, declared = values.name, isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind in "biufmM" or pd.api.types.infer_dtype(values) in (
        "boolean", "integer", "floating", "mixed-integer-float", "decimal",
    ):  # fmt: skip
        return None
    codes, labels = pd.factorize(values, sort=True)
    if not declared:
        text = pd.Series(labels).astype(str).str.replace(",", "")
        numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
        # Many distinct numbers are a measurement, even if half of them are spelt like (1.5).
        if numeric.sum() > 1 and (
            max(numeric.mean(), numeric[codes].mean()) > 0.6
            or (numeric.sum() > 20 and numeric.mean() > 0.2)
        ):
            remedy = (
                f"Correct those cells or leave them empty; for categories write factor({name})."
            )
            refuse_rows(~numeric[codes], values, "is mostly numbers, but has text", remedy)
    levels = list(dict.fromkeys(map(as_text, labels)))
    if len(levels) > min(MAX_COLUMNS, max(20, len(values) / 2)):
        raise InputError(
            f"'{name}' has {len(levels):,} categories in {len(values):,} rows, which looks like an "
            f"identifier. Leave it out, make it numeric, or use it as a group: (1|{name})."
        )
    if len(levels) == 1:
        raise InputError(f"'{name}' is '{levels[0]}' in every row used. Leave it out.")
    first = levels[0] if reference is None else as_text(reference)
    if first not in levels:
        raise InputError(f"'{name}' has no level '{first}'. Choose from {first_few(levels, 20)}.")
    return [first, *(level for level in levels if level != first)]


class Matrices:
    """The columns that a formula describes, on the given rows."""

    def __init__(
        self,
        formula: Formula,
        data: pd.DataFrame,
        rows: np.ndarray,
        coding: Coding,
        reference: Mapping[str, object] | None = None,
    ):
        self.formula, self.coding, self.size = formula, coding, len(rows)
        self.variables = Variables(data, rows, coding.centres)
        self.values: dict[str, np.ndarray] = {}
        references = {name.casefold(): level for name, level in (reference or {}).items()}
        used = set()
        for text in dict.fromkeys(formula.predictors):
            values, *others = self.variables.evaluate(text)
            if others:
                raise InputError(f"{text} belongs on the left of ~, with family='binomial'.")
            if text not in coding.levels:
                keys = {
                    text.casefold(),
                    text.removesuffix(")").split("(")[-1].strip("`").casefold(),
                }
                level = next((references[key] for key in keys if key in references), None)
                is_offset = text in formula.offsets
                coding.levels[text] = None if is_offset else _learn_levels(values, level)
                used |= keys if coding.levels[text] else set()
            self.values[text] = self._encode(values, coding.levels[text])
        if unused := [name for name in reference or {} if name.casefold() not in used]:
            raise InputError(
                f"reference names '{unused[0]}', which is not a categorical predictor of the "
                f"formula. If it holds numeric codes, write factor({unused[0]}) there."
            )

    @staticmethod
    def _encode(values: pd.Series, levels: list[str] | None) -> np.ndarray:
        if levels is None:
            return finite(values)
        codes, labels = pd.factorize(values)
        positions = pd.Index(levels).get_indexer([as_text(label) for label in labels])[codes]
        remedy = f"The model knows {first_few(levels, 20)}."
        refuse_rows(positions < 0, values, "has a category that was not fitted", remedy)
        return positions

    def columns(self, terms: Sequence[Term], intercept: str) -> tuple[list[str], np.ndarray]:
        """Names, and a columns x rows matrix. As in R, a factor loses its reference level
        when the rest of its term is in the model already."""
        spanned: list[set[str]] = []
        expansions = []
        for term in terms:
            options: list[list[tuple[str, int | None]]] = []
            for text in term:
                levels, rest = self.coding.levels[text], set(term) - {text}
                first = int(rest in spanned)
                codes = [None] if levels is None else range(first, len(levels))
                options.append([(text, code) for code in codes])
                spanned += [] if levels is None else [rest]
            spanned.append(set(term))
            expansions.append(options)
        count = sum(prod(map(len, options)) for options in expansions)
        if count > MAX_COLUMNS or count * self.size > MAX_CELLS:
            raise InputError(
                f"The formula needs {count:,} columns of {self.size:,} rows; the limits are "
                f"{MAX_COLUMNS} columns and {MAX_CELLS:,} cells. Use fewer interactions, or "
                "make a factor with many levels a group: (1|factor)."
            )
        names, matrix = [], np.ones((count, self.size))
        products = (parts for options in expansions for parts in product(*options))
        for values, parts in zip(matrix, products, strict=True):
            labels = []
            for text, code in parts:
                values *= self.values[text] if code is None else self.values[text] == code
                levels = self.coding.levels[text]
                labels.append(text.strip("`") + (f"[{levels[code or 0]}]" if levels else ""))
            names.append(":".join(labels) or intercept)
        return names, matrix

    def offset(self) -> np.ndarray:
        return sum((self.values[text] for text in self.formula.offsets), np.zeros(self.size))

    def response(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """The response and the number of trials, checked against the family."""
        parts = self.variables.evaluate(self.formula.response)
        shown = parts[0]
        if len(parts) > 1 and family is not BINOMIAL:
            raise InputError("cbind(successes, failures) needs family='binomial'.")
        if family is BINOMIAL and shown.dtype.kind == "O" and shown.nunique() == 2:
            last = pd.factorize(shown, sort=True)[1][-1]
            if isinstance(last, str) and last != "1":
                raise InputError(
                    f"'{shown.name}' is text. Say which value is a success, "
                    f"as in I({self.formula.response} == '{last}') ~ ..."
                )
        counts = [finite(part) for part in parts]
        for values, part in zip(counts, parts, strict=True) if family is not GAUSSIAN else []:
            remedy = "Correct those rows. For a rate, model the count with offset(log(exposure))."
            if family is BINOMIAL:
                remedy = "Use 0 and 1, or whole counts in cbind(successes, failures)."
                refuse_rows((values > 1) & (len(parts) == 1), part, "is above 1", remedy)
            refuse_rows(values < 0, part, "is negative", remedy)
            refuse_rows(np.abs(values - values.round()) > 1e-8, part, "is not an integer", remedy)
        return counts[0], counts[0] + counts[1] if len(counts) > 1 else np.ones(self.size)


def effect_columns(matrices: Matrices, factor: Factor) -> tuple[list[str], list[int], np.ndarray]:
    """A factor's effects: their names, their blocks of correlated ones, and their columns."""
    names: list[str] = []
    blocks: list[int] = []
    parts = []
    for terms, correlated in factor.bars:
        own, values = matrices.columns(terms, intercept="1")
        blocks += [len(names) + (0 if correlated else i) for i in range(len(own))]
        names += own
        parts.append(values)
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"The effects for '{factor.name}' are empty or repeated. Each bar includes an "
            f"intercept unless it starts with 0, as in (1|{factor.name}) + (0 + x|{factor.name})."
        )
    return names, blocks, np.vstack(parts)
