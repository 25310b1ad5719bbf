"""Tables whose fields are set apart by spaces: recognise them, and rewrite them with tabs.

Spaces also occur inside labels, and nothing marks an empty cell. So the count of fields is
checked on every line, and a file is split unasked only if it cannot well be one column.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

from svymix.errors import InputError, first_few, warn
from svymix.files.cells import FOOTNOTE, HEAD, NO_NUMBER, QUOTED_LENGTH, is_number, option
from svymix.files.trimming import warn_of_short_lines

_QUOTED = r'"(?:\\"|""|[^"])*"(?![^ \t\n])'  # R writes a quote inside quotes as \"
_FIELD = re.compile(rf"{_QUOTED}|[^ \t\n]+")
_LINE = re.compile(rf"^(?>[ \t]*(?:{_FIELD.pattern}))*[ \t]*", re.MULTILINE)
_FIELD_OR_GAP = re.compile(rf" ({_FIELD.pattern})?")
_RANGE = re.compile(r"\S*\d (to|or|and|[-–]) \S*\d\D*")
# Signs that a file is a table. One is not enough, since a label such as "School 12" gives one.
_WEAK_SIGN, _ENOUGH_SIGNS = 1, 2


def _lines(text: str) -> Iterator[str]:
    """The lines. A line break inside quotes does not end one."""
    return (line[0] for line in _LINE.finditer(text))


def _is_quoted(field: str) -> bool:
    return field.startswith('"') and bool(re.fullmatch(_QUOTED, field))


def _is_value(field: str) -> bool:
    return is_number(field) or field in NO_NUMBER


def _header_position(rows: list[list[str]], header: int | None) -> int:
    """The line above the first full one that has a number: a title has as many words as any."""
    if header is not None:
        return header - 1
    filled = [i for i, row in enumerate(rows) if row and row[0] != "#"]
    width = _usual_width([rows[i] for i in filled[1:]])
    full_with_numbers = (
        i for i in filled if len(rows[i]) == width and any(map(is_number, rows[i]))
    )
    first_data = next(full_with_numbers, 0)
    above = [i for i in filled if i < first_data]
    if above and not any(map(_is_value, rows[above[-1]])):
        return above[-1]
    # No line has numbers, or the header has some, or the first rows have gaps.
    return next((i for i in filled if len(rows[i]) >= width - 1), 0)


def _has_separator(row: list[str]) -> bool:
    """Whether a comma or the like occurs outside quotes and numbers."""
    bare = (field for field in row if not _is_quoted(field) and not is_number(field))
    ends_in_comma = any(field.endswith(",") for field in row)
    return ends_in_comma or any(re.search("[,;|]", field) for field in bare)


def _usual_width(rows: list[list[str]]) -> int:
    """The commonest number of fields, and of two that tie the greater."""
    widths = Counter(len(row) for row in rows if row)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _signs_of_a_table(lines: list[str], rows: list[list[str]]) -> int:
    """Count what tells a table from labels such as "School 12", "18 to 24" and "1.5 mg"."""
    # Spaces also part the thousands of one number, and the ends of a range.
    if all(map(is_number, lines)) or any(map(_RANGE.fullmatch, lines)):
        return _WEAK_SIGN
    columns = list(zip(*rows, strict=True))
    numeric = [column for column in columns if sum(map(_is_value, column)) > len(column) / 2]
    if not numeric:
        return 0
    words = [column for column in columns if column not in numeric]
    has_decimals = any(re.search(r"\d[.,]\d", cell) for column in numeric for cell in column)
    is_aligned = any("  " in line.strip() for line in lines)
    # In a label the number tells the words. In a table it comes with all sorts of words.
    words_vary_freely = len(columns) > 2 and len(set(zip(*numeric, strict=True))) < len(set(lines))

    signs = len(numeric)
    if has_decimals or is_aligned or words_vary_freely:
        signs += 1
    if len(rows) > 1 and any(len(set(column)) == 1 for column in words):  # as "School" or "mg"
        signs -= 1
    return max(_WEAK_SIGN, signs)


def is_spaced(text: str, header: int | None, alone: bool) -> bool:
    """Whether spaces separate the fields. ``alone`` says that no other character could."""
    lines = list(islice(_lines(text), HEAD + (header or 0)))
    rows = [_FIELD.findall(line) for line in lines]
    header_at = _header_position(rows, header)
    if not 0 <= header_at < len(rows) - 1:
        return False
    names = rows[header_at]
    body = [i for i in range(header_at + 1, len(rows)) if rows[i]]
    if _has_separator(names) or sum(_has_separator(rows[i]) for i in body) > len(body) / 2:
        return False
    width = _usual_width([rows[i] for i in body])
    regular = [i for i in body if len(rows[i]) == width and not re.match(FOOTNOTE, rows[i][0])]
    if width < 2 or not names or not regular:
        return False

    # A row may have one field more than the header: its name.
    fits_header = width - len(names) in (0, 1) and len(regular) >= len(body) / 2
    names_quoted = all(map(_is_quoted, names))
    if len(names) == 1:  # one column, unless R has put a row name before each value
        return names_quoted and fits_header and all(_is_quoted(rows[i][0]) for i in body)
    if names_quoted:
        return alone or fits_header
    signs = _signs_of_a_table([lines[i] for i in regular], [rows[i] for i in regular])
    if fits_header and signs >= _ENOUGH_SIGNS:
        return True
    if alone and signs >= (_WEAK_SIGN if width == len(names) else _ENOUGH_SIGNS):
        heading = lines[header_at].strip()[:QUOTED_LENGTH]
        warn(
            f"Read one column, named {heading!r}. If spaces separate several, pass "
            f"{option('separator', 'space')}; to confirm one, {option('separator', 'tab')}."
        )
    return False


def with_tabs(text: str, header: int | None) -> str:
    """The same table, line for line, with a tab between fields. Titles and notes stay whole."""
    lines = list(_lines(text))
    head = [_FIELD.findall(line) for line in lines[: HEAD + (header or 0)]]
    header_at = _header_position(head, header)
    if not 0 <= header_at < len(head):
        return text  # The header's own check refuses it.
    names = head[header_at]
    start, end = header_at + 1, len(lines)  # of the rows of data
    while end - start > 1 and _is_note(lines[end - 1], len(names)):
        end -= 1

    body = {i + 1: lines[i] for i in range(start, end) if lines[i].strip()}  # by line number
    widths = {number: len(_FIELD.findall(line)) for number, line in body.items()}
    if max(widths.values(), default=0) > len(names) and _has_row_names(names, body, widths):
        names = ["", *names]
    split: Callable[[str], list[str]] = _FIELD.findall
    if uneven := {number: body[number] for number in body if widths[number] != len(names)}:
        # Some programs write one space between fields, and nothing for a missing value.
        if all(len(_split_at_each_space(line)) == len(names) for line in body.values()):
            split = _split_at_each_space
        else:
            _check_uneven(uneven, lines[header_at], len(names))

    rewritten = [_one_cell(line) for line in lines[:header_at]]
    rewritten.append("\t".join(map(_for_csv, names)))
    for line in lines[start:end]:
        fields = split(line) if line.strip() else []
        if fields:
            fields += [""] * (len(names) - len(fields))
        rewritten.append("\t".join(map(_for_csv, fields) if '"' in line else fields))
    rewritten += [_one_cell(line) for line in lines[end:]]
    return "\n".join(rewritten)


def _one_cell(line: str) -> str:
    return '"' + line.strip().replace('"', '""') + '"'


def _split_at_each_space(line: str) -> list[str]:
    return _FIELD_OR_GAP.findall(" " + line)


def _for_csv(field: str) -> str:
    if _is_quoted(field):
        return '"' + re.sub(r'\\"|""', '""', field[1:-1]) + '"'
    if field.startswith('"'):
        raise InputError(
            f"There is an unclosed quote at {field[:QUOTED_LENGTH]}. Close or remove it."
        )
    return field


def _is_note(line: str, width: int) -> bool:
    """Whether a line at the end is blank, a footnote or a lone word, and so no row of data."""
    fields = _FIELD.findall(line)
    if not fields:
        return True
    if len(fields) == width:
        return False
    return bool(re.match(FOOTNOTE, fields[0])) or (len(fields) == 1 and not _is_value(fields[0]))


def _has_row_names(names: list[str], body: dict[int, str], widths: dict[int, int]) -> bool:
    """R's ``write.table`` and pandas start each row with a name that has no heading."""
    if sum(width == len(names) + 1 for width in widths.values()) < len(widths) / 2:
        return False
    firsts = [_FIELD.findall(line)[0] for line in body.values()]
    if len(set(firsts)) < len(firsts):
        return False
    counting = any(firsts == [str(i + start) for i in range(len(firsts))] for start in (0, 1))
    if counting or all(map(_is_quoted, [*names, *firsts])):
        return True
    if not all(map(str.isdecimal, firsts)):  # They could be the first words of labels.
        return False
    warn(
        "The rows have one field more than the header, so the first is read as a row name, "
        f"'Unnamed: 0': {first_few(firsts, 3)}. To confirm that, add a name for it to the header."
    )
    return True


def _check_uneven(lines: dict[int, str], header: str, width: int) -> None:
    """Allow lines that only stop early. In any other, values would land in the wrong columns."""
    headings = [name.span() for name in _FIELD.finditer(header)]
    for number, line in lines.items():
        spans = [field.span() for field in _FIELD.finditer(line)]
        if len(spans) > width:
            raise InputError(
                f"Line {number} has {len(spans)} fields between spaces, and the header has {width}."
                " Put quotes around labels that hold spaces, give every column a name, or save "
                "the file as CSV."
            )
        under_headings = all(
            start < heading_end and heading_start < end
            for (start, end), (heading_start, heading_end) in zip(spans, headings, strict=False)
        )
        padded = line.startswith(" ") or re.search(r"  |\t", line.rstrip())
        if len(headings) < width or (padded and not under_headings):
            raise InputError(
                f"Line {number} has {len(spans)} of {width} fields, and spaces do not show which "
                "are empty. Write NA in the empty cells, or save the file as CSV."
            )
    warn_of_short_lines(lines, width)
