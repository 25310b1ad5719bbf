"""Saved fits of format 1, which hold a formula but not its columns.

Some formulas were read differently when those fits were made. So the columns are recovered from
the parameters' names, and the formula is consulted only to warn of a difference.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import combinations
from typing import Any

import pandas as pd

from svymix.errors import InputError, warn
from svymix.formula.coding import Coding, is_boolean
from svymix.formula.comparisons import ISO_DATE, MIRRORED, TESTS
from svymix.formula.layout import Column, Layout, Part, effects_of, parts_of
from svymix.formula.parsing import Formula, parse
from svymix.formula.syntax import Node, read, tokens
from svymix.model.families import FAMILIES
from svymix.survey.columns import column

_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^")


def _split_name(name: str, parts: dict[str, Part]) -> tuple[Part, ...] | None:
    """The parts whose labels make up the name. A label may itself hold a colon."""
    readings: dict[int, tuple[Part, ...]] = {0: ()}  # of the name up to each position
    for end in [*(colon.start() for colon in re.finditer(":", name)), len(name)]:
        for start, before in list(readings.items()):
            if name[start:end] in parts:
                readings.setdefault(end + 1, (*before, parts[name[start:end]]))
    return readings.get(len(name) + 1)


def _columns(names: Sequence[str], coding: Coding, intercept: str) -> list[Column]:
    parts = dict(pair for text in coding.levels for pair in parts_of(text, coding, full=True))
    columns = [(name, _split_name(name, parts) or ()) for name in names]
    if any(not found and name != intercept for name, found in columns):
        raise ValueError("A parameter's name matches no variable.")
    return columns


def _offsets(formula: str, coding: Coding) -> list[str]:
    """The offsets that were fitted: those not taken away, and before any stray token."""
    right = re.sub(r"^(`[^`]*`|[^~`])+~", "", " ".join(formula.splitlines()))
    offsets: dict[str, None] = {}
    brackets: list[tuple[int | None, bool]] = []  # where an offset's text starts; whether negated
    previous, negated = "+", False
    for token in tokens(right):
        is_operand = token.kind in ("name", "number") and previous in _TERM_OPERATORS
        if not brackets and not is_operand and token.text not in ("(", *_TERM_OPERATORS):
            break
        if token.text == "(":
            brackets.append((token.end if previous == "offset" else None, negated))
        elif token.text == ")":
            start, negated = brackets.pop()
            if start is not None and negated:
                offsets.pop(right[start : token.start], None)
            elif start is not None:
                offsets[right[start : token.start]] = None
        elif token.text in ("+", "-"):
            negated = (token.text == "-") != bool(brackets and brackets[-1][1])
        previous = token.text
    return [text for text in offsets if text in coding.levels]


def _centres(coding: Coding) -> dict[str, list[float]]:
    """Format 1 lists the centres under their whole expression, in the order of evaluation."""
    centres: dict[str, list[float]] = {}
    for text in coding.levels:
        stored = [pair for key, pair in coding.centres.items() if key.startswith(f"{text}: ")]
        calls = [node for node in read(text).walk() if node.calls("center", "scale")]
        centres |= {call.key: pair for call, pair in zip(calls, stored, strict=True)}
    return centres


def upgrade(header: dict[str, Any]) -> dict[str, Any]:
    """The header in format 2."""
    formula, names, coding = header["formula"], header["names"], Coding(**header["coding"])
    effects = {name: own for name, own, _ in header["factors"]}
    variances = [f"var({effect}|{name})" for name, own in effects.items() for effect in own]
    scale = FAMILIES[header["family"]].scale_name
    count = names.index(variances[0]) if variances else len(names) - bool(scale)
    # A factor's name joins its columns by colons, and one in backticks may hold a colon itself.
    with_colons = [re.escape(name) for name in re.findall("`([^`]*)`", formula) if ":" in name]
    one_column = f"(?:{'|'.join([*with_colons, '[^:]+'])})(?=:|$)"
    layout = Layout(
        _columns(names[:count], coding, "Intercept"),
        _offsets(formula, coding),
        {name: re.findall(one_column, name) for name in effects},
        {name: _columns(own, coding, "1") for name, own in effects.items()},
    )
    coding = replace(coding, centres=_centres(coding), first_format=True)
    return header | {"version": 2, "coding": asdict(coding), "layout": asdict(layout)}


def _found(data: pd.DataFrame | None, node: Node) -> pd.Series | None:
    if data is not None and node.kind == "name":
        with suppress(InputError):
            return column(data, node.value)
    return None


def _inside_i(node: Node) -> Node:
    return _inside_i(node.bare.children[0]) if node.bare.calls("I") else node.bare


def _is_logical(text: str, data: pd.DataFrame | None) -> bool:
    """Format 1 took Booleans for numbers, so only new rows can show that a column is one."""
    node = _inside_i(read(text))
    values = _found(data, node)
    return node.joins(*TESTS, "&", "|") or values is not None and is_boolean(values)


def _meaning(layout: Layout) -> tuple[Any, ...]:
    """A layout without its names and its order."""

    def products(columns: list[Column]) -> list[list[tuple[str, str]]]:
        return sorted(sorted((read(text).key, str(i)) for text, i in parts) for _, parts in columns)

    effects = {name.replace(" ", ""): products(own) for name, own in layout.effects.items()}
    return products(layout.coefficients), sorted(read(text).key for text in layout.offsets), effects


def _has_columns_of(formula: Formula, coding: Coding, layout: Layout, names: list[str]) -> bool:
    if not set(formula.variables) <= set(coding.levels):
        return False
    pairs = [
        one == other
        for factor in formula.factors
        for one, other in combinations(effects_of(factor, coding)[1], 2)
    ]
    same_correlations = sum(pairs) == sum(name.startswith("cov(") for name in names)
    return same_correlations and _meaning(Layout.of(formula, coding)) == _meaning(layout)


def _doubt(comparison: Node, coding: Coding, data: pd.DataFrame | None) -> str | None:
    """What may have gone wrong, since format 1 compared every label by its spelling."""
    left, label = (side.bare for side in comparison.children)
    if label.kind != "constant" or not isinstance(label.value, str):
        return None
    if comparison.joins(*MIRRORED):
        is_date = ISO_DATE.fullmatch(label.value)
        return None if is_date else f"{comparison.text} went by spelling, not by any order"
    if levels := coding.levels.get(left.text):
        return None if label.value in levels else f"{label.text} never occurred in {left.text}"
    values = _found(data, left)
    if values is None or (values.astype(str) == label.value).any():
        return None
    return f"{label.text} matches {left.text} in no new row, and perhaps never did"


def _doubtful_comparisons(formula: Formula, coding: Coding, data: pd.DataFrame | None) -> list[str]:
    # A test of equality that had a coefficient to itself varied, or the fit would have failed.
    alone = [_inside_i(read(term[0])) for term in formula.terms if len(term) == 1]
    varied = {node.key for node in alone if node.joins("==", "!=")}
    nodes = [node for text in [formula.response, *formula.predictors] for node in read(text).walk()]
    comparisons = [node for node in nodes if node.joins(*TESTS) and node.key not in varied]
    return [doubt for node in comparisons if (doubt := _doubt(node, coding, data))]


def warn_if_misread(
    text: str, coding: Coding, layout: Layout, names: list[str], data: pd.DataFrame | None = None
) -> None:
    """Warn if the stored model is not what its formula means. New rows can reveal more."""
    numeric = [variable for variable in layout.variables if not coding.levels[variable]]
    coding = replace(coding, booleans=[one for one in numeric if _is_logical(one, data)])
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
