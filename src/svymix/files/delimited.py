"""Split a text file into cells: find its separator, and let pandas parse it."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from svymix.errors import InputError, warn
from svymix.files import spaced
from svymix.files.cells import HEAD, NO_NUMBER, evident_decimal
from svymix.files.decoding import decode
from svymix.files.frames import LARGEST_EXACT_INTEGER
from svymix.files.trimming import find_header, trim, warn_of_short_lines

_SEPARATORS = "\t;|,"  # the earlier wins a tie, since a comma may be a decimal mark
_SNIFFED_BYTES = 500  # a binary format shows control characters within its own header


def read_text(
    raw: bytes, encoding: str | None, separator: str | None, header: int | None, decimal: str | None
) -> tuple[pd.DataFrame, str | None]:
    """Split the text into named columns. Also return its decimal mark, if that is known."""
    data = _as_plain_utf8(raw, encoding)
    if hint := re.match(rb'"?sep=([ -~\t])"?\n', data):  # Excel's own
        separator = separator or hint[1].decode()
        data = data[hint.end() - 1 :]  # the line break stays, so that lines keep their numbers
    separator = separator or _find_separator(data, header)
    if separator == " ":
        separator, data = "\t", spaced.with_tabs(data.decode(), header).encode()

    head = list(islice(_rows(data, separator), HEAD + (header or 0)))
    header_at = find_header(head, header)
    names = head[header_at]
    decimal = decimal or evident_decimal(head[header_at + 1 :])

    # Blank the lines down to the header, so that pandas' messages count lines as the file does.
    skipped_lines = sum(1 + "".join(row).count("\n") for row in head[: header_at + 1])
    data = b"\n" * skipped_lines + b"".join(data.split(b"\n", skipped_lines)[skipped_lines:])
    body = _parse(data, separator, max(map(len, head[header_at:])), decimal)
    _refuse_long_lines(body, head, header_at)
    table = trim(body, names)

    # The last two checks are slow, so each runs only if counting characters leaves a doubt.
    has_quotes = b'"' in data
    if table.iloc[:, -1].isna().any():
        separators_if_full = len(body) * (len(names) - 1)
        if has_quotes or data.count(separator.encode()) != separators_if_full:
            _check_for_short_lines(data, separator, names)
    if has_quotes and data.count(b"\n") >= skipped_lines + len(body):  # more lines than rows
        _check_for_swallowed_rows(table, separator, len(names))
    return table, decimal


def _as_plain_utf8(raw: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with Unix line breaks and without marks for its start and end."""
    may_be_utf16 = raw[:1] in b"\xff\xfe"
    if not encoding and not may_be_utf16 and re.search(rb"[\x01-\x06]", raw[:_SNIFFED_BYTES]):
        raise InputError(
            "This is not a text table, and its name does not end as a format that can be read: "
            ".xlsx, .xls, .parquet, .dta, .sas7bdat, .xpt or .sav. Save it as one, or as CSV."
        )
    text = decode(raw, encoding).lstrip("\ufeff").rstrip("\r\n\x1a")  # \x1a ends a DOS file
    data = text.encode().replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _rows(data: bytes, separator: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class _Score(NamedTuple):
    """How well a separator splits the lines. Scores compare field by field; greater is better."""

    regular: bool  # whether most lines have the commonest width
    earliness: int  # minus the number of lines above the first of that width
    lines: int  # of that width


def _score(data: bytes, separator: str) -> _Score:
    try:
        widths = [len(row) for row in islice(_rows(data, separator), HEAD) if row]
    except csv.Error:
        widths = []
    split_widths = Counter(width for width in widths if width > 1)
    if not split_widths:  # If none splits any line, the comma wins: a CSV file of one column.
        return _Score(regular=False, earliness=-HEAD, lines=int(separator == ","))
    width, lines = split_widths.most_common(1)[0]
    return _Score(regular=lines > len(widths) / 2, earliness=-widths.index(width), lines=lines)


def _find_separator(data: bytes, header: int | None) -> str:
    """The separator that gives most lines one width, from the earliest line: the header."""
    scores = {separator: _score(data, separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    regular, splits_first_line = scores[best].regular, scores[best].earliness == 0
    if regular and (splits_first_line or best == "\t"):
        return best
    return " " if spaced.is_spaced(data.decode(), header, alone=not regular) else best


def _parse(data: bytes, separator: str, width: int, decimal: str | None) -> pd.DataFrame:
    """Plain numbers as pandas reads them, and every column that needs a closer look as text."""

    def read(**options: object) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(data), sep=separator, names=range(width), decimal=decimal or ".",
                skipinitialspace=True, keep_default_na=False, **options,
            )  # fmt: skip

    head = read(nrows=HEAD, na_values=NO_NUMBER)
    text_columns = [i for i in head if head[i].dtype.kind == "O" or head[i].isna().all()]
    blanks = {i: [""] if i in text_columns else NO_NUMBER for i in head}
    body = read(na_values=blanks, dtype=dict.fromkeys(text_columns, str))
    text_further_down = [i for i in body if body[i].dtype.kind == "O" and i not in text_columns]

    # Where decimal commas are likely, the point in 1.234 may separate thousands.
    commas_in_numbers = (
        body[i].astype(str).str.contains("[0-9],[0-9]").any()
        for i in text_columns + text_further_down
    )
    points_in_doubt = not decimal and (separator == ";" or any(commas_in_numbers))
    leading_zeros = _has_leading_zeros(data, separator)
    doubtful_numbers = [
        i
        for i, column in body.select_dtypes("number").items()
        if _may_be_misread(column, data, points_in_doubt, leading_zeros)
    ]
    if reread := sorted(text_further_down + doubtful_numbers):
        body[reread] = read(usecols=reread, dtype=str, na_values=[""])
    return body


def _has_leading_zeros(data: bytes, separator: str) -> bool:
    """Whether any field starts with 0 and another digit. NumPy is quicker here than a regex."""
    characters = np.frombuffer(data, np.uint8)
    previous, current, following = characters[:-2], characters[1:-1], characters[2:]
    digit_follows = following - ord("0") < 10  # unsigned, so a lower character wraps round
    before_zeros = previous[(current == ord("0")) & digit_follows]
    before_a_field = list(f'{separator}\n" '.encode())
    return bool(np.isin(before_zeros, before_a_field, kind="table").any())


def _may_be_misread(
    column: pd.Series, data: bytes, points_in_doubt: bool, leading_zeros: bool
) -> bool:
    """Whether a column that pandas read as numbers may have lost something of its text."""
    is_float = column.dtype.kind == "f"
    if is_float and points_in_doubt:
        return True
    may_be_ids = leading_zeros or (is_float and column.abs().max() >= LARGEST_EXACT_INTEGER)
    if may_be_ids and not (column % 1 > 0).any():
        return True
    # 1.10 may be a code, and another than 1.1.
    if is_float and (column.dropna().round(2) == column.dropna()).all() and column.min() > 0:
        return bool(re.search(rb"\.[1-9]0\b", data))
    return False


def _refuse_long_lines(body: pd.DataFrame, head: list[list[str]], header_at: int) -> None:
    """Empty fields beyond the header's last are harmless, and filled ones are not."""
    width = len(head[header_at])
    if body.iloc[:, width:].notna().any(axis=None):
        line = next(n for n, row in enumerate(head, 1) if n > header_at and any(row[width:]))
        raise csv.Error(f"line {line} has more fields than the header's {width}")


def _check_for_short_lines(data: bytes, separator: str, names: list[str]) -> None:
    width = max((number for number, name in enumerate(names, 1) if name), default=1)
    rows = enumerate(_rows(data, separator), 1)
    if short_lines := [line for line, row in rows if 1 < len(row) < width]:
        warn_of_short_lines(short_lines, width)


def _check_for_swallowed_rows(table: pd.DataFrame, separator: str, width: int) -> None:
    """An unclosed quote makes one cell of all the lines down to the next quote."""
    whole_line = rf"\n(?:[^\n]*{re.escape(separator)}){{{width - 1}}}"
    for name, column in table.select_dtypes(exclude="number").items():
        if column.astype(str).str.contains(whole_line).any():
            warn(f"A cell of {name!r} seems to hold whole rows. Look for an unclosed quote.")
