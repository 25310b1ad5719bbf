"""Rows that lack a value which the formula needs. None is left out without a warning."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from svymix.errors import warn
from svymix.formula.coding import Coding
from svymix.formula.expressions import Variables, missing_values
from svymix.formula.matrices import Predictors


def incomplete_rows(gaps: Mapping[str, np.ndarray], among: np.ndarray, fate: str) -> np.ndarray:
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
    rows = np.flatnonzero(~incomplete_rows(gaps, every_row, "get no prediction"))
    return rows, Predictors(variables, offsets, Variables(data, rows, coding))
