"""What a fit learns about its variables from the fitted rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from svymix.errors import InputError, first_few
from svymix.formula.terms import MAX_COLUMNS
from svymix.survey.columns import as_text, numbers, refuse_rows

USE_THE_CODES = (
    "For the numeric codes of a labelled file, read it with labels=False (--no-labels on the "
    "command line)."
)
_NUMBER_TYPES = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")

# A column of text is a measurement with faulty cells if most of it is numbers, or if a fair share
# is and they are too many for categories: half of them may be spelt like (1.5). All are judgements.
_MOSTLY_NUMBERS, _FAIR_SHARE_OF_NUMBERS = 0.6, 0.2
_FEW_CATEGORIES = 20  # so many are plausible in a table of any length

_LISTED_LABELS, _LISTED_LEVELS = 12, 20  # in a message: as a hint, and to choose from


@dataclass
class Coding:
    """What was learnt from the fitted rows, and must be reused for new ones.

    It starts empty, and holds only values that JSON can store.
    """

    levels: dict[str, list[str] | None] = field(default_factory=dict)  # reference first
    centres: dict[str, list[float]] = field(default_factory=dict)  # mean and SD
    booleans: list[str] = field(default_factory=list)
    bases: dict[str, dict[str, Any]] = field(default_factory=dict)  # of poly, bs and ns
    # For each comparison of labels, their order, or [] for none; None where it is of quantities.
    orders: dict[str, list[str] | None] = field(default_factory=dict)
    categories: list[str] = field(default_factory=list)  # of an ordinal response, lowest first
    first_format: bool = False  # expressions follow the rules of saved fits of format 1


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_boolean(values: pd.Series) -> bool:
    return not is_categorical(values) and pd.api.types.infer_dtype(values) == "boolean"


def has_labels(values: pd.Series) -> bool:
    """Whether the values are text or categories, and not numbers, Booleans or time stamps."""
    if is_categorical(values):
        return True
    kind = values.dtype.kind
    return kind not in "biufmM" and pd.api.types.infer_dtype(values) not in _NUMBER_TYPES


def labels_of(values: pd.Series) -> list[str]:
    """The labels that occur, as text, in the order of the categories or else sorted."""
    return list(dict.fromkeys(map(as_text, pd.factorize(values, sort=True)[1])))


def spell_numbers(labels: list[str]) -> bool:
    """Whether every label is the text of a number."""
    return bool(pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna().all())


def quoted(labels: list[str]) -> str:
    """The first few labels, as they are typed in a formula."""
    return first_few([repr(label) for label in labels], _LISTED_LABELS)


def finite(values: pd.Series) -> np.ndarray:
    """The values as numbers, of which none may be infinite or missing."""
    result = numbers(values)
    remedy = "Correct those rows or change the expression; a logarithm needs positive values."
    refuse_rows(~np.isfinite(result), values, "is not finite", remedy)
    return result


def positions(values: pd.Series, levels: list[str]) -> np.ndarray:
    """Each value's place among the levels, or -1 where it is missing. Any other is refused."""
    found = find_among(levels, values)
    remedy = f"The model knows {first_few(levels, _LISTED_LEVELS)}."
    is_new = (found < 0) & values.notna().to_numpy()
    refuse_rows(is_new, values, "has a category that was not fitted", remedy)
    return found


def find_among(levels: list[str], values: pd.Series) -> np.ndarray:
    """Each value's place among the levels, or -1 where it has none."""
    codes, labels = pd.factorize(values)
    places = pd.Index(levels).get_indexer([as_text(label) for label in labels])
    return np.append(places, -1)[codes]  # a missing value's code, -1, finds the last entry


def learn_levels(values: pd.Series, reference: object) -> list[str] | None:
    """The categories that occur, reference first; None for a numeric or Boolean variable."""
    if not has_labels(values):
        return None
    name = values.name
    if not is_categorical(values):
        _refuse_numbers_with_text(values)
    levels = labels_of(values)
    most_levels = max(_FEW_CATEGORIES, len(values) / 2)  # beyond that, under two rows for each
    if len(levels) > min(MAX_COLUMNS, most_levels):
        raise InputError(
            f"'{name}' has {len(levels):,} categories in {len(values):,} rows, which looks like an "
            f"identifier. Leave it out, make it numeric, or use it as a group: (1|{name})."
        )
    if len(levels) < 2:
        only = quoted(levels) or "undefined"
        raise InputError(f"'{name}' is {only} in every row used. Leave it out.")
    first = levels[0] if reference is None else as_text(reference)
    if first not in levels:
        choices = first_few(levels, _LISTED_LEVELS)
        raise InputError(f"'{name}' has no level '{first}'. Choose from {choices}.")
    return [first, *(level for level in levels if level != first)]


def _refuse_numbers_with_text(values: pd.Series) -> None:
    """A measurement with a few words among its numbers must not pass for categories."""
    codes, labels = pd.factorize(values)
    text = pd.Series(labels).astype(str).str.replace(",", "")
    is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy()  # (labels,)
    if is_number.sum() <= 1:
        return
    share_of_labels, share_of_rows = is_number.mean(), is_number[codes].mean()
    mostly_numbers = max(share_of_labels, share_of_rows) > _MOSTLY_NUMBERS
    many_numbers = is_number.sum() > _FEW_CATEGORIES and share_of_labels > _FAIR_SHARE_OF_NUMBERS
    if mostly_numbers or many_numbers:
        remedy = (
            f"Correct those cells or leave them empty; for categories write factor({values.name})."
        )
        refuse_rows(~is_number[codes], values, "is mostly numbers, but has text", remedy)
