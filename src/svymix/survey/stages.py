"""Weights that come stage by stage, multiplied into the overall ones that the rest expects."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from svymix.errors import InputError
from svymix.survey.columns import Grouping, weight_column
from svymix.survey.design import Design, Source
from svymix.survey.rules import Rule


def with_overall_weights(data: pd.DataFrame, design: Design) -> tuple[pd.DataFrame, Design]:
    """The products go into new columns of a copy of the table, and the design that is returned
    names those as its ``group_weights``."""
    if not (conditional := design.conditional_group_weights):
        return data, design
    overall = design.group_weights if isinstance(design.group_weights, Mapping) else {}
    given = {**overall, **conditional}
    groups = {factor: Grouping.of(data, factor.split(":")) for factor in given}
    outermost_first = sorted(given, key=lambda name: (len(groups[name].labels), name.count(":")))

    data = data.copy(deep=False)
    found: dict[str, Source] = {}
    for factor in outermost_first:
        around = [outer for outer in found if groups[factor].lies_within(groups[outer])]
        weighted = [outer for outer in around if found[outer] is not None]
        found[factor] = given[factor]
        if factor not in conditional or not weighted:
            continue
        own, parent = conditional[factor], found[weighted[-1]]
        if parent is None or isinstance(parent, Rule):
            raise InputError(
                f"The weights of '{factor}' are conditional on '{weighted[-1]}', which has only a "
                "rule. Give that a column of weights, or give overall ones as group_weights."
            )
        found[factor] = name = f"{own} x {parent}"
        data[name] = weight_column(data, own) * weight_column(data, parent)
    return data, replace(design, group_weights=found, conditional_group_weights=None)
