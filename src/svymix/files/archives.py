"""Take a table out of a compressed file or an archive, in memory."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath

from svymix.errors import InputError, first_few, warn
from svymix.files.cells import LISTED_CHOICES, option

ZIP = b"PK\x03\x04"  # how a zip file begins, and so a modern workbook
_EMPTY_ZIP = b"PK\x05\x06"
# By the pattern of a file's first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_UNSUPPORTED = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR", b"\x28\xb5\x2f\xfd": "Zstandard"}
_TAR = rb"(?s).{257}ustar(\x00|  \x00)"  # its signature comes 257 bytes in
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)
_MAX_LAYERS = 5  # of archives within archives; a limit, since one can contain itself
_ENCRYPTED = 0x1  # the flag of a zip file's member

# What operating systems and Excel leave in a folder, and what is published beside a table.
_LITTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$|\[Content_Types)")
_DOCUMENT = re.compile(
    r"(?i)\.(pdf|docx?|rtf|odt|md|rst|html?|png|jpe?g|do|dct|sps|sas|r|py|log|bib|cff)$"
    r"|(^|[/_ -])(licen[cs]e|copying|citation|changelog|codebook|notes)(\.txt)?$"
    r"|(^|[/_ -])read[_ -]?me([^/]*\.(txt|1st)|[^/.]*)$"
)


def unpack(raw: bytes, name: str, member: str | None) -> tuple[bytes, str]:
    """The table's bytes and its own file name, whose ending tells its format."""
    in_archive = False
    for _ in range(_MAX_LAYERS):
        wanted = None if in_archive else member  # it names a file of the outermost archive
        try:
            if decompress := _decompressor(raw):
                raw, name = decompress(raw), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
            elif raw.startswith((ZIP, _EMPTY_ZIP)) and not _is_workbook(raw):
                raw, name = _from_zip(raw, name, wanted)
                in_archive = True
            elif re.match(_TAR, raw):
                raw, name = _from_tar(raw, name, wanted)
                in_archive = True
            else:
                break
        except InputError:
            raise
        except (*_DAMAGE, ValueError) as error:
            raise InputError(
                f"{name} cannot be read: it is damaged or cut short ({error}). "
                "Download or export it again."
            ) from error
    else:
        raise InputError(f"{name} is packed too many times over. Unpack it first.")
    for start, packer in _UNSUPPORTED.items():
        if raw.startswith(start):
            raise InputError(f"{name} is packed with {packer}. Unpack it, and read the table.")
    if member is not None and not in_archive:
        warn(f"Ignored member={member!r}, because {name} is not an archive. Leave it out.")
    return raw, name


def _decompressor(raw: bytes) -> Callable[[bytes], bytes] | None:
    for start, decompress in _DECOMPRESSORS.items():
        if re.match(start, raw):
            return decompress
    return None


def _is_workbook(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return any(part.startswith("xl/") or part == "mimetype" for part in archive.namelist())


def _from_zip(raw: bytes, name: str, member: str | None) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [entry for entry in archive.infolist() if not entry.is_dir()]
        chosen = files[_choose([entry.filename for entry in files], name, member)]
        if chosen.flag_bits & _ENCRYPTED:
            raise InputError(
                f"{name} is encrypted. Unzip it with its password, and read the table."
            )
        try:
            return archive.read(chosen), chosen.filename
        except NotImplementedError:  # such as Deflate64, which Windows uses for large files
            raise InputError(
                f"{name} is compressed in a way that Python lacks. Unzip it, and read the table."
            ) from None


def _from_tar(raw: bytes, name: str, member: str | None) -> tuple[bytes, str]:
    with tarfile.open(fileobj=io.BytesIO(raw)) as archive:
        files = [entry for entry in archive if entry.isfile()]
        chosen = files[_choose([entry.name for entry in files], name, member)]
        return (archive.extractfile(chosen) or io.BytesIO()).read(), chosen.name


def _choose(paths: list[str], archive: str, member: str | None) -> int:
    """The position of the file that was named, or else of the only one that could be a table."""
    files = {i: path.replace("\\", "/") for i, path in enumerate(paths)}
    files = {i: path for i, path in files.items() if not _LITTER.search(path)}
    if member is None:
        found = [i for i, path in files.items() if not _DOCUMENT.search(path)]
    else:
        member = str(member).replace("\\", "/")
        found = [i for i, path in files.items() if path == member]
        found = found or [i for i, path in files.items() if PurePosixPath(path).name == member]
    if len(found) == 1:
        return found[0]
    if len({files[i] for i in found}) > 1:
        raise InputError(
            f"Several files in {archive} could hold the data: "
            f"{first_few([files[i] for i in found], LISTED_CHOICES)}. "
            f"Choose one, as in {option('member', files[found[0]])}."
        )
    if found:
        raise InputError(f"{archive} holds {files[found[0]]} twice. Unpack the one that you want.")
    if not files:
        raise InputError(f"{archive} holds no files. Download or export it again.")
    raise InputError(
        f"{archive} holds no {'table' if member is None else repr(member)}, only "
        f"{first_few(files.values(), LISTED_CHOICES)}. If one of those is the table, name it, "
        f"as in {option('member', next(iter(files.values())))}."
    )
