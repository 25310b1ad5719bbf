"""Read the files of Stata, SAS and SPSS, whose codes may carry labels."""

import codecs
import io
import re
from collections import Counter
from typing import Any

import pandas as pd

from svymix.errors import InputError, first_few, warn
from svymix.files import cells, codes, decoding
from svymix.files.cells import option
from svymix.files.codes import Missing
from svymix.files.packages import require

Labels = dict[str, dict[Any, str]]  # by column, from code to meaning

_BYTE_FOR_BYTE = "ISO-8859-1"
_UNICODE_STATA = rb"<stata_dta><header><release>(11[89]|1[2-9])"  # Stata 14 and later
_FULL_LENGTH = 8  # bytes in a number


def read_labelled(
    raw: bytes, kind: str, encoding: str | None, missing: Missing, labels: bool
) -> pd.DataFrame:
    """Read with pyreadstat's ``read_<kind>``, blank the missing codes, and label the others."""
    table, meanings, about = _read_text_in(encoding, raw, kind)
    table = cells.tidy_text(table)
    own_codes = _spss_missing_codes(raw, encoding) if kind == "sav" else {}
    columns, partly = {}, []
    # The reader's own names are the keys of its notes, even where the table's were decoded anew.
    for key, (name, column) in zip(about.column_names, table.items(), strict=True):
        known, declared = meanings.get(key, {}), codes.declared(missing, name)
        words = [word for word in declared if not codes.as_numbers([word])]
        by_label = [str(code) for code, text in known.items() if text.strip() in words]
        absent = declared + by_label + own_codes.get(key, [])
        column = codes.blank(column, absent, storage=_storage(kind, about, key))
        column = cells.whole_numbers(column)
        used = _labels_used(column, known) if labels else {}
        if used and len(used) == column.nunique():
            column = codes.blank(_categorical(column, used), declared)
        elif used:
            partly.append(f"{name} ({max(used)} is {used[max(used)]!r})")
        columns[name] = column
    if partly:
        warn(
            f"Only some values have labels, so these columns keep their codes: {first_few(partly)}."
            " If a code means missing, pass missing={'age': [99]} (--missing age=99) or the like."
        )
    return pd.DataFrame(columns)


def _read(raw: bytes, kind: str, encoding: str | None, **options: bool) -> tuple[pd.DataFrame, Any]:
    require("pyreadstat")
    import pyreadstat

    # pyreadstat knows encodings by the system's names, which differ from Python's and between
    # systems. So it hands over the bytes as they are, and Python decodes them.
    passed = _BYTE_FOR_BYTE if encoding and decoding.is_known(encoding) else encoding
    try:
        return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(raw), encoding=passed, **options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if encoding and "unsupported character set" in str(error):
            raise decoding.unknown_encoding(encoding) from None
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise InputError(
                "The text is not UTF-8, or not in the encoding that the file states. Name the "
                f"right one, as in {option('encoding', 'cp1252')}."
            ) from None
        raise


def _read_text_in(encoding: str | None, raw: bytes, kind: str) -> tuple[pd.DataFrame, Labels, Any]:
    """The table and its value labels, both decoded, and the reader's notes on the file."""
    table, about = _read(raw, kind, encoding)
    meanings: Labels = about.variable_value_labels
    text_columns = [name for name in table if table[name].dtype.kind == "O"]
    found = [*table, *(part for one in meanings.values() for pair in one.items() for part in pair)]
    found += [cell for name in text_columns for cell in table[name].unique()]
    texts = list(dict.fromkeys(one for one in found if isinstance(one, str)))
    if encoding is None and kind == "dta" and not re.match(_UNICODE_STATA, raw):
        _check_western(texts)
    if not encoding or not decoding.is_known(encoding):
        return table, meanings, about

    decoded = _decoded(texts, encoding)

    def mend(value: Any) -> Any:
        return decoded.get(value, value)

    for name in text_columns:
        table[name] = table[name].map(mend)
    meanings = {key: {mend(c): mend(t) for c, t in one.items()} for key, one in meanings.items()}
    return table.rename(columns=mend), meanings, about


def _decoded(texts: list[str], encoding: str) -> dict[str, str]:
    """From each text as it was read, byte for byte, to what it says."""
    if b"name".decode(encoding, "replace") != "name":
        raise InputError(f"Stata, SAS and SPSS files are not in {encoding}. Leave encoding out.")
    decoded, cut = {}, []
    for text in texts:
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            decoded[text] = decoder.decode(text.encode(_BYTE_FOR_BYTE))
        except UnicodeError as error:
            raise decoding.wrong_encoding(encoding, error) from None
        if decoder.getstate()[0] and not text.isascii():  # as when a field's width cut a letter
            cut.append(repr(decoded[text]))
    if cut:
        warn(f"Left out half a letter at the end of {first_few(cut)}. Is {encoding} right?")
    decoding.warn_if_utf8("\n".join(texts).encode(_BYTE_FOR_BYTE), encoding)
    return decoded


def _check_western(texts: list[str]) -> None:
    """Old Stata files state no encoding, and are read as cp1252. Say so if that looks wrong."""
    foreign = [text for text in texts if not text.isascii()]
    # Western accents come one or two at a time.
    if unlikely := [text for text in foreign if re.search(r"[^\x00-\x7f]{3}", text)]:
        decoding.announce_guess(unlikely[0], "cp1252")
    else:
        decoding.warn_if_utf8("\n".join(foreign).encode("cp1252", "replace"), "cp1252")


def _spss_missing_codes(raw: bytes, encoding: str | None) -> dict[str, list[str]]:
    """The file's own codes with decimals. The reader blanks them, but not their rounded forms."""
    about = _read(raw, "sav", encoding, metadataonly=True, user_missing=True)[1]
    ends = {
        key: [end for span in spans for end in span.values() if isinstance(end, float)]
        for key, spans in about.missing_ranges.items()
    }
    return {key: [str(end) for end in ends[key] if end % 1 > 0] for key in ends}


def _storage(kind: str, about: Any, key: str) -> codes.Storage | None:
    """How the column rounds its numbers, if it is short. The reader widens them all."""
    if about.readstat_variable_types[key] == "float":
        return codes.single_precision
    if kind in ("sas7bdat", "xport") and 0 < about.variable_storage_width[key] < _FULL_LENGTH:
        return codes.sas_length(about.variable_storage_width[key])
    return None


def _labels_used(column: pd.Series, known: dict[Any, str]) -> dict[Any, str]:
    """The labels of the codes that occur, in the order of the codes."""
    if not known:
        return {}
    fractions = [code for code in known if isinstance(code, float) and code % 1 > 0]
    rounded = {form: known[code] for code in fractions for form in codes.single_precision(code)}
    known = {form: text for form, text in rounded.items() if form % 1 > 0} | known
    return {code: known[code].strip() for code in sorted(column.dropna().unique()) if code in known}


def _categorical(column: pd.Series, used: dict[Any, str]) -> pd.Series:
    count = Counter(used.values())  # two schools of one name are still two schools
    names = [text if count[text] == 1 else f"{text} ({code})" for code, text in used.items()]
    return pd.Series(pd.Categorical(column, list(used)).rename_categories(names), name=column.name)
