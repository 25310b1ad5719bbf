"""Split a text file into cells: find its separator, and let pandas parse it."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from svymix.errors import InputError, warn
from svymix.files import spaced
from svymix.files.cells import (
    HEAD,
    NO_NUMBER,
    evident_decimal,
    find_header,
    trim,
    warn_of_short_lines,
)
from svymix.files.decoding import decode


def _rows(data: bytes, separator: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_separator(data: bytes, header: int | None) -> str:
    """The separator that gives most lines one width, from the earliest line: the header."""

    def score(separator: str) -> tuple[bool, int, int]:
        try:
            widths = [len(row) for row in islice(_rows(data, separator), HEAD) if row]
        except csv.Error:
            widths = []
        for width, count in Counter(width for width in widths if width > 1).most_common(1):
            return count > len(widths) / 2, -widths.index(width), count
        return False, -HEAD, separator == ","

    best = max("\t;|,", key=score)
    regular, lines_above, _ = score(best)
    if regular and (lines_above == 0 or best == "\t"):
        return best
    return " " if spaced.is_spaced(data.decode(), header, alone=not regular) else best


def _has_leading_zeros(data: bytes, separator: str) -> bool:
    chars = np.frombuffer(data, np.uint8)
    before = chars[:-2][(chars[1:-1] == ord("0")) & (chars[2:] - ord("0") < 10)]
    return bool(np.isin(before, list(f'{separator}\n" '.encode()), kind="table").any())


def _parse(data: bytes, separator: str, width: int, decimal: str | None) -> pd.DataFrame:
    """Plain numbers as pandas reads them, and every column that needs a closer look as text."""

    def read(**options: object) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(data), sep=separator, names=range(width), decimal=decimal or ".",
                skipinitialspace=True, keep_default_na=False, **options,
            )  # fmt: skip

    head = read(nrows=HEAD, na_values=NO_NUMBER)
    text = [i for i in head if head[i].dtype.kind == "O" or head[i].isna().all()]
    blanks = {i: [""] if i in text else NO_NUMBER for i in head}
    body = read(na_values=blanks, dtype=dict.fromkeys(text, str))
    again = [i for i in body if body[i].dtype.kind == "O" and i not in text]
    commas = (body[i].astype(str).str.contains("[0-9],[0-9]").any() for i in text + again)
    points_in_doubt = not decimal and (separator == ";" or any(commas))
    zeros = _has_leading_zeros(data, separator)
    for i, column in body.select_dtypes("number").items():
        floats = column.dtype.kind == "f"
        codes = zeros or (floats and column.abs().max() >= 2**53)
        if (floats and points_in_doubt) or (codes and not (column % 1 > 0).any()):
            again.append(i)
        elif floats and (column.dropna().round(2) == column.dropna()).all() and column.min() > 0:
            again += [i] if re.search(rb"\.[1-9]0\b", data) else []  # 1.10 may be a code
    if again:
        body[sorted(again)] = read(usecols=again, dtype=str, na_values=[""])
    return body


def read_text(
    raw: bytes, encoding: str | None, separator: str | None, header: int | None, decimal: str | None
) -> tuple[pd.DataFrame, str | None]:
    """Split the text into named columns. Also return its decimal mark, if that is known."""
    if not encoding and re.search(rb"[\x01-\x06]", raw[:500]) and raw[:1] not in b"\xff\xfe":
        raise InputError(
            "This is not a text table, and its name does not end as a format that can be read: "
            ".xlsx, .xls, .parquet, .dta, .sas7bdat, .xpt or .sav. Save it as one, or as CSV."
        )
    data = decode(raw, encoding).lstrip("\ufeff").rstrip("\r\n\x1a").encode().replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'"?sep=([ -~\t])"?\n', data):  # Excel's own hint
        separator, data = separator or declared[1].decode(), data[declared.end() - 1 :]
    separator = separator or _find_separator(data, header)
    if separator == " ":
        separator, data = "\t", spaced.with_tabs(data.decode(), header).encode()
    rows = list(islice(_rows(data, separator), HEAD + (header or 0)))
    top = find_header(rows, header)
    names, decimal = rows[top], decimal or evident_decimal(rows[top + 1 :])
    # Blank the lines down to the header, so that pandas' messages count lines as the file does.
    skipped = sum(1 + "".join(row).count("\n") for row in rows[: top + 1])
    data = b"\n" * skipped + b"".join(data.split(b"\n", skipped)[skipped:])
    body = _parse(data, separator, max(map(len, rows[top:])), decimal)

    if body.iloc[:, len(names) :].notna().any(axis=None):
        line = next(i for i, row in enumerate(rows, 1) if i > top and any(row[len(names) :]))
        raise csv.Error(f"line {line} has more fields than the header's {len(names)}")
    table = trim(body, names)
    if table.iloc[:, -1].isna().any() and (
        b'"' in data or data.count(separator.encode()) != len(body) * (len(names) - 1)
    ):
        width = max(i for i, name in enumerate(names, 1) if name or i == 1)
        if short := [i for i, row in enumerate(_rows(data, separator), 1) if 1 < len(row) < width]:
            warn_of_short_lines(short, width)
    if b'"' in data and data.count(b"\n") >= skipped + len(body):
        whole_line = rf"\n(?:[^\n]*{re.escape(separator)}){{{len(names) - 1}}}"
        for name, column in table.select_dtypes(exclude="number").items():
            if column.astype(str).str.contains(whole_line).any():
                warn(f"A cell of {name!r} seems to hold whole rows. Look for an unclosed quote.")
    return table, decimal
