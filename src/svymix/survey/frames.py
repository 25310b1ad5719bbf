"""Bring the user's table to the one kind that the library works on."""

from typing import Any

import pandas as pd

from svymix.errors import InputError


def as_frame(data: Any) -> pd.DataFrame:
    """The table as a pandas frame."""
    if not isinstance(data, pd.DataFrame):
        raise InputError("data must be a pandas DataFrame. svymix.read_table(path) reads a file.")
    return data


def plain(values: pd.Series) -> pd.Series:
    """A column in a type that NumPy understands."""
    return values
