"""Make sense of cells as people type them: find the header, and tell numbers from labels."""

import re
from collections.abc import Collection, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

from svymix.errors import InputError, first_few, warn
from svymix.files.codes import Missing, blank, declared
from svymix.files.frames import plain

HEAD = 200  # the lines that are searched for the separator and the header
FOOTNOTE = r"(?i)\s*((grand )?totals?\W*$|(source|note)s?:)"

# Among numbers all of NO_NUMBER mean "missing"; among labels only these may. "None" is an answer.
_MAYBE_MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
NO_NUMBER = [*_MAYBE_MISSING, "", ".", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"]
_NUMBER = {
    mark: rf"[-+]?((([0-9]+|[1-9][0-9]?[0-9]?([{other} '’][0-9]{{2,3}})*[{other} '’][0-9]{{3}})"
    rf"([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"
    for mark, other in (".,", ",.")
}
_LIKE_NUMBER = rf"[-(<>$€£ ]*({_NUMBER['.']}|{_NUMBER[',']}) ?[-+)%$€£]?"


def option(name: str, value: object) -> str:
    """Spell an option for Python and for the command line."""
    return f"{name}={[value] if name == 'missing' else value!r} (--{name} {value!r})"


def is_number(cell: object) -> bool:
    return bool(re.fullmatch(_LIKE_NUMBER, str(cell).strip()))


def evident_decimal(rows: list[list[str]]) -> str | None:
    """The decimal mark, if some cells allow only that one and none allows only the other."""
    cells = {cell.strip() for row in rows for cell in row if "." in cell or "," in cell}
    allowed = {"".join(m for m in _NUMBER if re.fullmatch(_NUMBER[m], cell)) for cell in cells}
    marks = allowed & set(_NUMBER)
    return marks.pop() if len(marks) == 1 else None


def find_header(rows: list[list[str]], header: int | None) -> int:
    """The header's position: the fullest row above the first that looks like data."""
    if header is not None:
        if not 1 <= header <= len(rows):
            raise InputError(f"header={header} is not one of the lines 1 to {len(rows)}.")
        return header - 1
    cells = {i: [c for c in row if c.strip()] for i, row in enumerate(rows) if "".join(row).strip()}
    if not cells:
        raise InputError("The file is empty. Export it again.")
    # The first cell does not count: a title fills it, and a header over row numbers does not.
    fill = {i: (len(cells[i]) - bool(rows[i][0].strip())) * (rows[i][0][:2] != "# ") for i in cells}
    most = max(fill.values())
    full = [i for i in cells if fill[i] > most / 2] or list(cells)
    data = next((k for k, i in enumerate(full) if any(map(is_number, cells[i]))), len(full))
    found = max(full[: max(data, 1)], key=fill.__getitem__)
    if all(map(is_number, cells[found])):
        raise InputError(
            f"Line {found + 1} holds numbers where column names should be. Add a header with one "
            f"name for each column, or name its line with {option('header', found + 1)}."
        )
    if above := [repr(cells[i][0][:40]) for i in cells if i < found]:
        warn(
            f"Took line {found + 1} as the header and skipped what is above it: {first_few(above)}."
            f" Confirm or change that with {option('header', found + 1)}."
        )
    return found


def trim(body: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Name the columns, and leave out the rows that are not data: empty ones, units and notes."""
    names = [" ".join(normalize("NFC", name).split()) for name in header]
    keep = [i for i in body if (i < len(names) and names[i]) or body[i].notna().any()]
    body, unique = body[keep], list[str]()
    for i in keep:
        name = names[i] or f"Unnamed: {i}"
        while name in unique:
            name += ".1"
        if names[i] and name != names[i]:
            warn(f"More than one column is named {names[i]!r}. Column {i + 1} is now {name!r}.")
        unique.append(name)
    rows, notes = np.flatnonzero(body.notna().any(axis=1)), list[str]()
    while len(rows) > 1 and len(keep) > 1:
        last = body.iloc[rows[-1]].dropna()
        text = last.iloc[0]
        if not isinstance(text, str) or is_number(text) or body[last.index[0]].eq(text).sum() > 1:
            break
        if len(last) > 1 and not re.match(FOOTNOTE, text):
            break
        rows, notes = rows[:-1], [repr(text[:40]), *notes]
    if notes:
        warn(f"Left out the notes or totals below the table: {first_few(notes)}.")
    # Units or question wordings: up to two rows of words above columns of numbers.
    head = body.iloc[rows[:20]].select_dtypes(exclude=["number", "bool"])
    numbers, words = head.map(is_number), head.notna() & ~head.isin(NO_NUMBER)
    for _ in range(min(2, len(rows) - 2)):
        numeric = numbers[1:].sum() > words[1:].sum() / 2
        if body.iloc[rows[0]].map(is_number).any() or (words.iloc[0] & numeric).sum() < 2:
            break
        shown = first_few(head.iloc[0].dropna().map(repr), 3)
        warn(f"Left out a row below the header that has words where numbers follow: {shown}.")
        rows, numbers, words = rows[1:], numbers[1:], words[1:]
    if len(rows) < len(body):
        body = body.iloc[rows].apply(whole_numbers)
    return body.set_axis(unique, axis=1).reset_index(drop=True)


def warn_of_short_lines(numbers: Collection[int], width: int) -> None:
    warn(
        f"Lines with fewer fields than the header's {width}: {first_few(numbers)}. "
        "Their last columns are read as missing. Check that no value has shifted."
    )


def whole_numbers(column: pd.Series) -> pd.Series:
    """Store floats as integers when nothing is lost, so that group 19 is not shown as 19.0."""
    whole = column.dtype.kind == "f" and (column.eq(column.round()) & (column.abs() < 2**53)).all()
    return column.astype("int64") if whole else column


def _normalised(text: pd.Series, form: str) -> pd.Series:
    # Normalising goes cell by cell, which is slow for a million ids.
    return text.str.normalize(form) if text.str.contains("[^ -~]").any() else text


def tidy(labels: pd.Series) -> pd.Series:
    """Drop stray spaces, and store each accent in one way."""
    labels = _normalised(labels, "NFC").str.replace("[\xa0\u202f]", " ", regex=True).str.strip()
    return labels.mask(labels == "")


def tidy_text(table: pd.DataFrame) -> pd.DataFrame:
    """For formats that store types, so that text stays text: it only loses its padding."""

    def tidied(column: pd.Series) -> pd.Series:
        if pd.api.types.infer_dtype(column) != "string":
            return column
        return tidy(plain(column)).astype(column.dtype)

    return table.apply(tidied)


class _Cells:
    """One column's distinct cells: there are often few, so this is quicker than going by row."""

    def __init__(self, column: pd.Series, missing: Missing) -> None:
        self.name = column.name
        self.codes, cells = pd.factorize(column, use_na_sentinel=False)
        cells = cells.fillna("")
        text = tidy(pd.Series(cells.astype(str), name=column.name))
        self.text = blank(text, declared(missing, column.name)).fillna("")
        # A workbook's true numbers owe nothing to a decimal mark.
        self.stored = np.zeros(len(cells), bool)
        if cells.dtype == object:
            self.stored[:] = [type(cell) in (int, float) for cell in cells]
        self.digits = _normalised(self.text, "NFKC").str.replace("[−–]", "-", regex=True)
        self.absent = self.text.isin(NO_NUMBER)
        self.fits = {m: self.digits.str.fullmatch(p) | self.stored for m, p in _NUMBER.items()}
        best = max(fits.sum() for fits in self.fits.values())
        self.marks = [mark for mark, fits in self.fits.items() if fits.sum() == best]
        like = self.digits.str.fullmatch(_LIKE_NUMBER)
        self.numeric = like.to_numpy()[self.codes].sum() > (~self.absent)[self.codes].sum() / 2

    def spread(self, values: pd.Series) -> pd.Series:
        return values.take(self.codes).reset_index(drop=True)

    def numbers(self, marks: list[str], doubts: dict[str, list[str]]) -> pd.Series:
        """Read the column as numbers, with the first of the decimal marks that are possible."""
        mark = marks[0]
        fits = self.fits[mark]
        marked = self.text[fits & ~self.stored & self.digits.str.contains("[.,]")]
        if len(marks) > 1 and len(marked):
            raise InputError(
                f"In column {self.name!r}, {marked.iloc[0]!r} may have a decimal mark or a "
                f"thousands separator. Say which mark is the decimal one: {option('decimal', '.')} "
                f"or {option('decimal', ',')}."
            )
        bare = self.digits.str.replace(f"[{'.,'.replace(mark, '')} '’]", "", regex=True)
        bare = bare.str.replace(",", ".").where(fits & ~self.stored, self.text).mask(self.absent)
        if len(strays := self.text[~fits & ~self.absent]):
            row = np.argmax(self.codes == strays.index[0]) + 1
            doubts["stray"].append(f"{self.name} ({strays.iloc[0]!r} in data row {row})")
            return self.spread(bare)
        # Codes stay text where a number would lose their leading zeros or their last digits.
        digits = self.digits[~self.absent].str.fullmatch("[0-9]+").all()
        if digits and self.digits.str.fullmatch("0[0-9]+|[0-9]{16,}").any():
            return self.spread(bare)
        if self.text[~self.absent].str.fullmatch(r"[0-9]+\.[1-9][0-9]?").all():
            twins = self.text[~self.absent & (self.text + "0").isin(self.text)]
            doubts["merged"] += [f"{self.name} ({one} and {one}0)" for one in twins[:1]]
        return self.spread(pd.to_numeric(bare))

    def labels(self, guess_missing: bool, doubts: dict[str, list[str]]) -> pd.Series:
        """Read the column as Booleans or labels."""
        text, lower = self.text.mask(self.text == ""), self.text.str.lower()
        if self.absent.all():
            return pd.Series(np.nan, range(len(self.codes)))
        if lower[~self.absent].isin(["true", "false"]).all():
            return self.spread(lower.map({"true": True, "false": False}))
        if guess_missing and (doubtful := text.isin(_MAYBE_MISSING)).any():
            # Beside ZA or EMEA, NA is Namibia or North America.
            if text.eq("NA").any() and text.dropna().str.fullmatch("[A-Z]{2,5}").all():
                doubts["kept"].append(str(self.name))
            else:
                doubts["blanked"].append(f"{self.name} ({text[doubtful].iloc[0]!r})")
                text = text.mask(doubtful)
        if len(distinct := text.dropna().drop_duplicates()) <= 1000:  # more are ids or free text
            keys = distinct.str.normalize("NFKC").str.lower().str.replace(r"\.$| ", "", regex=True)
            if len(twins := keys[keys.duplicated()]):
                alike = " and ".join(map(repr, distinct[keys == twins.iloc[0]]))
                doubts["alike"].append(f"{self.name} ({alike})")
        return self.spread(text)


_DOUBTS = {
    "stray": "These columns are mostly numbers, but stay text because of other values: {}. Correct "
    f"those, or declare them missing, as in {option('missing', 'refused')}.",
    "merged": "Read as the same number: {}. If they are different codes, put a letter before each.",
    "kept": f"Kept 'NA' as a label in: {{}}. If it means missing, pass {option('missing', 'NA')}.",
    "blanked": f"Read as missing: {{}}. To keep such labels, pass {option('missing', '')}.",
    "alike": "Labels that differ only in case, spacing or a full stop count as different: {}. "
    "If they are one category, spell them alike.",
}


def interpret(table: pd.DataFrame, decimal: str | None, missing: Missing) -> pd.DataFrame:
    """Turn each column of text into numbers, Booleans or clean labels."""
    columns = {n: _Cells(table[n], missing) for n in table if table[n].dtype.kind == "O"}
    # A column such as 1.234 reads both ways. It follows the columns that read only one way.
    shown = {c.marks[0]: n for n, c in columns.items() if c.numeric and len(c.marks) == 1}
    if len(shown) > 1 and not decimal:
        warn(
            f"Read a decimal point in column {shown['.']!r} but a decimal comma in {shown[',']!r}. "
            f"To allow only one, pass {option('decimal', '.')} or {option('decimal', ',')}."
        )
    doubts: dict[str, list[str]] = {kind: [] for kind in _DOUBTS}
    for name, cells in columns.items():
        if cells.numeric:
            marks = [mark for mark in cells.marks if mark in shown] or cells.marks
            table[name] = cells.numbers([decimal] if decimal else marks, doubts)
        else:
            table[name] = cells.labels("" not in declared(missing, name), doubts)
    for kind, found in doubts.items():
        if found:
            warn(_DOUBTS[kind].format(first_few(found)))
    return table
