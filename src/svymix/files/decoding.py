"""Turn a file's bytes into text, in the encoding that was named or in one that is guessed."""

import codecs
import re

from charset_normalizer import from_bytes

from svymix.errors import InputError, warn
from svymix.files.cells import HEAD, option

# Decoding with "surrogateescape" turns each byte that is not UTF-8 into U+DC00 plus that byte.
_STRAY_BYTE = "[\udc80-\udcff]"
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
NOT_WESTERN_RUN = 3  # letters beyond ASCII in a row: Western accents come one or two at a time
_FOREIGN_WORD = r"\w*[^\x00-\x7f]+\w*"


def is_known(encoding: str) -> bool:
    """Whether Python knows a text encoding by this name."""
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        return False
    return True


def unknown_encoding(encoding: str) -> InputError:
    return InputError(
        f"{encoding!r} is an unknown encoding. Use a name that Python knows, such as 'utf-8', "
        "'cp1252' or 'latin-1'."
    )


def wrong_encoding(encoding: str, error: Exception) -> InputError:
    other = "utf-8" if codecs.lookup(encoding).name == "cp1252" else "cp1252"
    return InputError(
        f"The file is not in {encoding} ({error}). Name another, as in {option('encoding', other)}."
    )


def warn_if_utf8(raw: bytes, encoding: str) -> None:
    """Accents in any other encoding are almost never valid UTF-8 by chance."""
    if raw.isascii() or codecs.lookup(encoding).name.startswith("utf"):
        return
    try:
        word = re.search(_FOREIGN_WORD, raw.decode())
    except UnicodeError:
        return
    warn(
        f"The text was read as {encoding}, but looks like UTF-8, in which it has "
        f"{word and word[0]!r}. If that is right, pass {option('encoding', 'utf-8')}."
    )


def decode(raw: bytes, encoding: str | None) -> str:
    """A text file's content."""
    if encoding is None:
        encoding = _wide_encoding(raw)
    if encoding and not is_known(encoding):
        raise unknown_encoding(encoding)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise wrong_encoding(encoding, error) from None
        return _guess(raw)
    warn_if_utf8(raw, encoding or "utf-8")
    return text


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show it."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-32" if raw.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    # With no byte-order mark: in UTF-16, every other byte of three ASCII letters is zero.
    if b"\0\0\0" in (raw[0:6:2], raw[1:6:2]):
        return "utf-16-le" if raw[0] else "utf-16-be"
    return None


def _guess(raw: bytes) -> str:
    """The content of a file that is not UTF-8, judged by the lines that show as much."""
    text = raw.decode("utf-8", "surrogateescape")
    lines = [line for line in text.splitlines() if re.search(_STRAY_BYTE, line)][:HEAD]
    sample = "\n".join(lines)
    guess = None
    # Detectors often mistake Western accents, so only other scripts are left to one.
    if re.search(_STRAY_BYTE * NOT_WESTERN_RUN, sample):
        guess = from_bytes(sample.encode("utf-8", "surrogateescape")).best()
    if guess:
        encoding, example = guess.encoding, str(guess)
        text = decode(raw, encoding)
    else:  # byte by byte, which also mends a UTF-8 file with a few pasted letters
        encoding, example = "cp1252", lines[0].translate(_WESTERN)
        text = text.translate(_WESTERN)
    announce_guess(example, encoding)
    return text


def announce_guess(example: str, encoding: str) -> None:
    word = re.search(_FOREIGN_WORD, example)
    warn(
        f"The file is not UTF-8, so its encoding is a guess: {word[0] if word else example!r} is "
        f"how it reads as {encoding}. Confirm or change that with {option('encoding', encoding)}."
    )
