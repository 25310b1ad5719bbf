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

_BYTE_FOR_BYTE = "ISO-8859-1"  # gives every byte a letter, so encoding again restores the bytes
_UNICODE_STATA = rb"<stata_dta><header><release>(11[89]|1[2-9])"  # Stata 14 and later


def read_labelled(
    raw: bytes, kind: str, encoding: str | None, missing: Missing, labels: bool
) -> pd.DataFrame:
    """Read with pyreadstat's ``read_<kind>``, blank the missing codes, and label the others."""
    table, value_labels, metadata = _read_decoded(raw, kind, encoding)
    table = cells.tidy_text(table)
    missing_in_file = _spss_missing_codes(raw, encoding) if kind == "sav" else {}
    columns, partly_labelled = {}, []
    # The reader's own names are the keys of its notes, even where the table's were decoded anew.
    for key, (name, column) in zip(metadata.column_names, table.items(), strict=True):
        label_of = value_labels.get(key, {})
        declared = codes.declared(missing, name)
        absent = declared + _codes_labelled(declared, label_of) + missing_in_file.get(key, [])
        column = codes.blank(column, absent, storage=_storage(kind, metadata, key))
        column = cells.whole_numbers(column)

        used = _labels_used(column, label_of) if labels else {}
        if used and len(used) == column.nunique():
            column = codes.blank(_categorical(column, used), declared)
        elif used:
            highest = max(used)  # the likeliest to mean "missing"
            partly_labelled.append(f"{name} ({highest} is {used[highest]!r})")
        columns[name] = column
    if partly_labelled:
        warn(
            "Only some values have labels, so these columns keep their codes: "
            f"{first_few(partly_labelled)}."
            " If a code means missing, pass missing={'age': [99]} (--missing age=99) or the like."
        )
    return pd.DataFrame(columns)


def _codes_labelled(declared: list[str], label_of: dict[Any, str]) -> list[str]:
    """The codes that were declared missing by their label, such as "Refused"."""
    words = [word for word in declared if not codes.as_numbers([word])]
    return [str(code) for code, label in label_of.items() if label.strip() in words]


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


def _read_decoded(raw: bytes, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Labels, Any]:
    """The table and its value labels, both decoded, and the reader's notes on the file."""
    table, metadata = _read(raw, kind, encoding)
    value_labels: Labels = metadata.variable_value_labels
    text_columns = [name for name in table if table[name].dtype.kind == "O"]
    texts = _distinct_texts(table, text_columns, value_labels)
    if encoding is None and kind == "dta" and not re.match(_UNICODE_STATA, raw):
        _check_western(texts)
    if not encoding or not decoding.is_known(encoding):  # then the reader has decoded them
        return table, value_labels, metadata

    decoded = _decoded(texts, encoding)

    def decode(value: Any) -> Any:
        return decoded.get(value, value)

    for name in text_columns:
        table[name] = table[name].map(decode)
    value_labels = {
        key: {decode(code): decode(label) for code, label in label_of.items()}
        for key, label_of in value_labels.items()
    }
    return table.rename(columns=decode), value_labels, metadata


def _distinct_texts(
    table: pd.DataFrame, text_columns: list[str], value_labels: Labels
) -> list[str]:
    """Every text in the file, once: the columns' names, the codes and labels, and the cells."""
    values = list(table.columns)
    for label_of in value_labels.values():
        for code, label in label_of.items():
            values += [code, label]
    for name in text_columns:
        values.extend(table[name].unique())
    return list(dict.fromkeys(value for value in values if isinstance(value, str)))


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
        undecoded_bytes, _ = decoder.getstate()
        if undecoded_bytes and not text.isascii():  # as when a field's width cut a letter
            cut.append(repr(decoded[text]))
    if cut:
        warn(f"Left out half a letter at the end of {first_few(cut)}. Is {encoding} right?")
    decoding.warn_if_utf8("\n".join(texts).encode(_BYTE_FOR_BYTE), encoding)
    return decoded


def _check_western(texts: list[str]) -> None:
    """Old Stata files state no encoding, and are read as cp1252. Say so if that looks wrong."""
    foreign = [text for text in texts if not text.isascii()]
    long_run = r"[^\x00-\x7f]" * decoding.NOT_WESTERN_RUN
    if unlikely := [text for text in foreign if re.search(long_run, text)]:
        decoding.announce_guess(unlikely[0], "cp1252")
    else:
        decoding.warn_if_utf8("\n".join(foreign).encode("cp1252", "replace"), "cp1252")


def _spss_missing_codes(raw: bytes, encoding: str | None) -> dict[str, list[str]]:
    """The file's own codes with decimals. The reader blanks them, but not their rounded forms."""
    _, metadata = _read(raw, "sav", encoding, metadataonly=True, user_missing=True)
    ends = {
        key: [end for span in spans for end in span.values() if isinstance(end, float)]
        for key, spans in metadata.missing_ranges.items()
    }
    return {key: [str(end) for end in ends[key] if end % 1 > 0] for key in ends}


def _storage(kind: str, metadata: Any, key: str) -> codes.Storage | None:
    """How the column rounds its numbers, if it is short. The reader widens them all."""
    if metadata.readstat_variable_types[key] == "float":
        return codes.single_precision
    if kind in ("sas7bdat", "xport"):
        size = metadata.variable_storage_width[key]
        if 0 < size < codes.DOUBLE_BYTES:
            return codes.sas_length(size)
    return None


def _labels_used(column: pd.Series, label_of: dict[Any, str]) -> dict[Any, str]:
    """The labels of the codes that occur, in the order of the codes."""
    if not label_of:
        return {}
    # The label of 99.9 also goes to what single precision makes of it, unless that is whole.
    fractions = [code for code in label_of if isinstance(code, float) and code % 1 > 0]
    of_rounded = {
        rounded: label_of[code]
        for code in fractions
        for rounded in codes.single_precision(code)
        if rounded % 1 > 0
    }
    label_of = of_rounded | label_of
    present = sorted(column.dropna().unique())
    return {code: label_of[code].strip() for code in present if code in label_of}


def _categorical(column: pd.Series, used: dict[Any, str]) -> pd.Series:
    count = Counter(used.values())  # two schools of one name are still two schools
    names = [text if count[text] == 1 else f"{text} ({code})" for code, text in used.items()]
    return pd.Series(pd.Categorical(column, list(used)).rename_categories(names), name=column.name)
