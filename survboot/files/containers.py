"""Tell a file's format from its content, and take a data file out of an archive."""

import io
import re
import sys
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from survboot import limits
from survboot.errors import SurvbootError, quoted, shorten

# A file on disk, or its bytes. What is unpacked or piped stays in memory, and leaves no copy.
Content = Path | bytes

# The bytes with which each format begins.
_SIGNATURES = (
    (b"PAR1", "parquet"),
    (b"ARROW1", "arrow"),
    (b"\xff\xff\xff\xff", "arrow-stream"),
    (b"PK\x03\x04", "zip"),
    (b"\xd0\xcf\x11\xe0", "xlsx"),  # the older .xls, which the same library reads
    (b"$FL2", "sav"),
    (b"$FL3", "sav"),  # the compressed .zsav
    (b"<stata_dta>", "dta"),
    (b"HEADER RECORD*******LIB", "xpt"),
    (b"\0" * 12 + b"\xc2\xea\x81\x60", "sas7bdat"),
    (b"\x1f\x8b", "gzip"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zXZ\0", "xz"),
)
_BZIP2_SIGNATURE = rb"BZh\d1AY&SY"
_OLD_STATA_RELEASES = range(102, 116)  # the formats of Stata 12 and older

# The kinds of archive, each with the word by which the run's record names it.
_ARCHIVES = {"gzip": "gzipped", "zip": "zipped", "zstd": "zstd", "xz": "xz", "bzip2": "bzip2"}
_DECOMPRESSING_MODULES = {
    "gzip": "gzip",
    "xz": "lzma",
    "bzip2": "bz2",
    "zstd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
_MOST_NESTED_ARCHIVES = 3
_BYTES_UNPACKED_AT_ONCE = 1 << 25
_MEMORY_PER_UNPACKED_BYTE = 3

# A zip with one of these members is a workbook: Excel's has the first, OpenDocument's the second.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
# Hidden files and documentation, which often lie beside the data file in a zip.
_NOT_DATA = r"(?i)(^|/)(\.|__MACOSX/|readme|licen[cs]e)|\.(pdf|docx?|md|html?)$"
_ZIP_PASSWORD_FLAG = 1

_EXPORT = "Export it as CSV or Parquet."
_UNPACK = "Unpack it, and give the data file."
# For each format that is not read: a pattern for its first bytes, its name, and the remedy.
_UNREAD_FORMATS = (
    (rb"[XB]\n\0\0\0[\2\3]", "an R .rds file", 'In R: write.csv(readRDS(file), "data.csv").'),
    (rb"RD[XAB][23]\n", "an R workspace", "In R, load() it, and write.csv() the data frame."),
    (rb"(?s).{0,80}SPSS PORT FILE", "an SPSS portable file", "Save it as .sav."),
    (rb"(?s).{8}ENCRYPTED", "an encrypted SPSS file", "Save it without a password."),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", "Run PROC CIMPORT, and give the .sas7bdat."),
    (rb"\0{12}\xc2\xea\x81\x63", "a SAS catalogue", "Give the .sas7bdat file."),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"(?s).{4}Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"(?s)[\x03\x30\x83].[\1-\x0c][\1-\x1f]..\0\0", "a dBASE file", _EXPORT),
    (rb"FEA1\0", "a Feather file of version 1", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"%PDF-", "a PDF document", "Give the data file."),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:', "JSON", _EXPORT),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", "HTML or XML", _EXPORT),
)
_BYTES_TO_TELL_UNREAD_FORMATS = 512


def head_of(content: Content, length: int = 32) -> bytes:
    """Return the first `length` bytes of a file."""
    if isinstance(content, bytes):
        return content[:length]
    with content.open("rb") as file:
        return file.read(length)


def bytes_of(content: Content) -> bytes:
    """Return all the bytes of a file."""
    return content if isinstance(content, bytes) else content.read_bytes()


def size_of(content: Content) -> int:
    """Return the number of bytes in a file."""
    return len(content) if isinstance(content, bytes) else content.stat().st_size


def open_content(content: Content) -> IO[bytes]:
    """Return a stream of a file's bytes, which the caller closes."""
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def path_or_stream(content: Content) -> Path | IO[bytes]:
    """Return a file in one of the two forms that libraries read."""
    return io.BytesIO(content) if isinstance(content, bytes) else content


class DataFile(NamedTuple):
    """A data file, out of any archives that it came in."""

    content: Content
    kind: str  # This is "text" for a file without a known signature.
    archives: list[str]  # from the innermost to the outermost


def unpack(content: Content, file_name: str) -> DataFile:
    """Take a data file out of its archives, if it has any, and tell its format."""
    archives: list[str] = []
    kind = _detect_format(content)
    while kind in _ARCHIVES:
        if len(archives) == _MOST_NESTED_ARCHIVES:
            raise SurvbootError(f"{file_name}: this is an archive of archives. {_UNPACK}")
        inner_file = _decompress(content, kind, file_name)
        if inner_file is None:
            return DataFile(content, "xlsx", archives)
        content = inner_file
        archives.insert(0, _ARCHIVES[kind])
        kind = _detect_format(content)
    if kind == "text":
        _refuse_unread_format(content, file_name)
    return DataFile(content, kind, archives)


def _detect_format(content: Content) -> str:
    head = head_of(content)
    if _is_old_stata(head):
        return "dta"
    if re.match(_BZIP2_SIGNATURE, head):
        return "bzip2"
    # A CSV file's first column may be called PAR1. In Parquet, binary data follows those letters.
    if head.startswith(b"PAR1") and head.isascii() and b"\x15" not in head:
        return "text"
    for signature, kind in _SIGNATURES:
        if head.startswith(signature):
            return kind
    return "text"


def _is_old_stata(head: bytes) -> bool:
    """Recognise a file of Stata 12 or older, which has no signature, by its first three bytes."""
    if len(head) <= 3:
        return False
    release, byte_order, file_type = head[:3]
    return release in _OLD_STATA_RELEASES and byte_order in (1, 2) and file_type == 1


def _refuse_unread_format(content: Content, file_name: str) -> None:
    head = head_of(content, _BYTES_TO_TELL_UNREAD_FORMATS)
    for pattern, description, remedy in _UNREAD_FORMATS:
        if re.match(pattern, head):
            raise SurvbootError(
                f"{file_name}: this is {description}, which survboot does not read. {remedy}"
            )


def _decompress(content: Content, kind: str, file_name: str) -> bytes | None:
    """Return the file inside an archive, or None for a zip that is a workbook."""
    unpacked = io.BytesIO()
    try:
        stream = _open_archive(io.BytesIO(bytes_of(content)), kind, file_name)
        if stream is None:
            return None
        # A small archive can hold a huge file, so memory is checked as the file grows.
        while unpacked.write(stream.read(_BYTES_UNPACKED_AT_ONCE)):
            needed = _MEMORY_PER_UNPACKED_BYTE * unpacked.tell()
            limits.check_memory(
                needed, f"Unzipping {file_name}", "Give it as Parquet, in no archive."
            )
    except (SurvbootError, MemoryError):
        raise
    except Exception as error:  # Each method of compression has errors of its own.
        raise SurvbootError(
            f"{file_name}: the {kind} file is cut short or damaged ({shorten(str(error), 150)}). "
            "Copy it again."
        ) from None
    return unpacked.getvalue()


def _open_archive(packed: IO[bytes], kind: str, file_name: str) -> Any:
    """Return a stream of the file inside an archive, or None for a zip that is a workbook."""
    if kind == "zip":
        return _open_zip(packed, file_name)
    return import_module(_DECOMPRESSING_MODULES[kind]).open(packed)


def _open_zip(packed: IO[bytes], file_name: str) -> IO[bytes] | None:
    """Return a stream of the one data file in a zip, or None if the zip is a workbook."""
    import zipfile

    archive = zipfile.ZipFile(packed)
    if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
        return None
    files = [member for member in archive.infolist() if not member.is_dir()]
    data_files = [file for file in files if not re.search(_NOT_DATA, file.filename)]
    if len(data_files) != 1:
        listing = quoted(PurePosixPath(file.filename) for file in data_files) or "none"
        raise SurvbootError(
            f"{file_name}: a zip must hold one data file, and this has {listing}. {_UNPACK}"
        )
    data_file = data_files[0]
    known_methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    if data_file.flag_bits & _ZIP_PASSWORD_FLAG or data_file.compress_type not in known_methods:
        raise SurvbootError(
            f"{file_name}: the zip has a password, or a method of its own. {_UNPACK}"
        )
    return archive.open(data_file)
