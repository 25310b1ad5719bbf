"""Warn where a saved fit of format 1 is not the model that its formula means today."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import pandas as pd

from svymix.errors import InputError, warn
from svymix.formula.coding import Coding, is_boolean
from svymix.formula.comparisons import ISO_DATE, MIRRORED, TESTS
from svymix.formula.layout import Column, Layout, effects_of
from svymix.formula.parsing import Formula, parse
from svymix.formula.syntax import Node, read
from svymix.survey.columns import column


def warn_if_misread(
    text: str, coding: Coding, layout: Layout, names: list[str], data: pd.DataFrame | None = None
) -> None:
    """Warn if the stored model is not what its formula means. New rows can reveal more."""
    numeric = [variable for variable in layout.variables if not coding.levels[variable]]
    booleans = [variable for variable in numeric if _is_logical(variable, data)]
    coding = replace(coding, booleans=booleans)
    try:
        formula = parse(text)
        doubts = _doubtful_comparisons(formula, coding, data)
        if not _has_columns_of(formula, coding, layout, names):
            doubts.append("its terms were read otherwise than in R and lme4")
    except InputError as error:
        doubts = [f"the formula is now refused ({error})"]
    if doubts:
        warn(
            f"This fit was saved by an earlier svymix, and may not be what '{text}' means: "
            f"{'; '.join(doubts)}. It predicts as it was fitted. Check its summary, and fit again."
        )


def _is_logical(text: str, data: pd.DataFrame | None) -> bool:
    """Format 1 took Booleans for numbers, so only new rows can show that a column is one."""
    node = _unwrapped(read(text))
    values = _new_values(data, node)
    return node.joins(*TESTS, "&", "|") or (values is not None and is_boolean(values))


def _unwrapped(node: Node) -> Node:
    """The node without any brackets or I() around it."""
    return _unwrapped(node.bare.children[0]) if node.bare.calls("I") else node.bare


def _new_values(data: pd.DataFrame | None, node: Node) -> pd.Series | None:
    """The node's values, if it is a column and there are new rows that have it."""
    if data is not None and node.kind == "name":
        with suppress(InputError):
            return column(data, node.value)
    return None


def _doubtful_comparisons(formula: Formula, coding: Coding, data: pd.DataFrame | None) -> list[str]:
    # A test of equality that had a coefficient to itself varied, or the fit would have failed.
    main_effects = [_unwrapped(read(term[0])) for term in formula.terms if len(term) == 1]
    varied = {node.key for node in main_effects if node.joins("==", "!=")}
    nodes = [node for text in [formula.response, *formula.predictors] for node in read(text).walk()]
    comparisons = [node for node in nodes if node.joins(*TESTS) and node.key not in varied]
    return [doubt for node in comparisons if (doubt := _doubt(node, coding, data))]


def _doubt(comparison: Node, coding: Coding, data: pd.DataFrame | None) -> str | None:
    """What may have gone wrong, since format 1 compared every label by its spelling."""
    left, label = (side.bare for side in comparison.children)
    if label.kind != "constant" or not isinstance(label.value, str):
        return None
    if comparison.joins(*MIRRORED):
        is_date = ISO_DATE.fullmatch(label.value)  # year first, so spelling gives the right order
        return None if is_date else f"{comparison.text} went by spelling, not by any order"
    if levels := coding.levels.get(left.text):
        return None if label.value in levels else f"{label.text} never occurred in {left.text}"
    values = _new_values(data, left)
    if values is None or (values.astype(str) == label.value).any():
        return None
    return f"{label.text} matches {left.text} in no new row, and perhaps never did"


def _has_columns_of(formula: Formula, coding: Coding, layout: Layout, names: list[str]) -> bool:
    """Whether the stored layout and parameters are those that the formula gives today."""
    if not set(formula.variables) <= set(coding.levels):
        return False
    covariances_today = 0
    for factor in formula.factors:
        _, blocks = effects_of(factor, coding)
        covariances_today += sum(first == second for first, second in combinations(blocks, 2))
    if covariances_today != sum(name.startswith("cov(") for name in names):
        return False
    return _meaning(Layout.of(formula, coding)) == _meaning(layout)


def _meaning(layout: Layout) -> tuple[Any, ...]:
    """A layout without its names and its order."""

    def products(columns: list[Column]) -> list[list[tuple[str, str]]]:
        # As text, an index can be sorted even if it is None.
        return sorted(
            sorted((read(text).key, str(index)) for text, index in parts) for _, parts in columns
        )

    effects = {
        factor.replace(" ", ""): products(columns) for factor, columns in layout.effects.items()
    }
    return products(layout.coefficients), sorted(read(text).key for text in layout.offsets), effects
