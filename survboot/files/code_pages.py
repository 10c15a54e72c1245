"""Decode the text of SPSS, Stata and SAS files, by the code page that file or user names."""

import codecs
import re
import struct
from collections.abc import Sequence
from contextlib import suppress

from survboot.errors import SurvbootError

# The library reads under this encoding. Each byte becomes one character, so it can neither drop
# nor replace any, and the text is decoded here.
RAW_BYTES = "ISO-8859-1"
# Programs declare these by default, whatever the text is in.
_DEFAULT_DECLARATIONS = ("cp1252", "iso8859-1", "ascii")
# In these code pages ASCII is itself, and no text changes how the next one is decoded.
_DECODED_JOINTLY = (
    r"utf-8|iso8859-\d+|cp(125\d|437|85[02]|866|874|932|949|950)|gb(k|2312|18030)|big5|euc_jp"
)

# An SPSS record begins with four integers: its type, its subtype, the size of an item and the
# number of items.
_SPSS_ENCODING_RECORD = (7, 20, 1)
_INTEGER_BYTES = 4
_LONGEST_ENCODING_NAME = 40
_CONTEXT_BYTES = 20  # A message shows so many on each side of a byte that does not decode.

SAS_ENCODING_PLACE = 70  # the byte of a .sas7bdat file that numbers its encoding
COMMON_SAS_ENCODINGS = {20: "utf-8", 29: "iso8859-1", 62: "cp1252"}


def spss_encoding(head: bytes) -> str | None:
    """Return the encoding that record 7.20 names, if the start of an SPSS file has that record.

    It overrules the older numeric code in record 7.3.
    """
    for byte_order in "<>":
        signature = struct.pack(f"{byte_order}3i", *_SPSS_ENCODING_RECORD)
        record_start = head.find(signature)
        length_start = record_start + len(signature)
        name_start = length_start + _INTEGER_BYTES
        if record_start >= 0 and name_start < len(head):
            (length,) = struct.unpack_from(f"{byte_order}i", head, length_start)
            name = head[name_start : name_start + min(length, _LONGEST_ENCODING_NAME)]
            return name.decode(RAW_BYTES).strip("\0 ")
    return None


class Decoder:
    """Decodes the text of one file. `encoding` is the code page that served most recently.

    The file names `declared`, and the user `requested`. Where neither names a code page, UTF-8 is
    tried, and then `fallback`.
    """

    def __init__(
        self, file_name: str, declared: str | None, requested: str | None, fallback: str | None
    ) -> None:
        self._file_name = file_name
        self._candidates = _encodings_to_try(_python_name(declared), requested, fallback)
        self.encoding = self._candidates[0]

    def decode_all(self, texts: Sequence[str], what: str) -> list[str]:
        """Decode texts that were read as `RAW_BYTES`, by the first code page that fits them all.

        `what` names them in a refusal, such as "a column's name".
        """
        if all(map(str.isascii, texts)):
            return list(texts)
        for encoding in self._candidates:
            try:
                decoded = [text.encode(RAW_BYTES).decode(encoding) for text in texts]
            except UnicodeDecodeError as error:
                last_error = error
            else:
                self.encoding = encoding
                return decoded
        raise SurvbootError(
            f"{self._file_name}: {what} holds `{_excerpt(last_error)}`, which is not "
            f"{self._candidates[-1]} text. Name the code page with `input.encoding`, such as "
            "cp1252. If the text was cut inside a character, widen the column and export the file "
            "again."
        )

    def decode_joined(self, blocks: list[bytes]) -> list[str] | None:
        """Decode blocks of texts with zero bytes between them, as `decode_all` would each text.

        Return None if that cannot be done at once, or if no code page fits.
        """
        if all(map(bytes.isascii, blocks)):
            return [block.decode("ascii") for block in blocks]
        for encoding in self._candidates:
            if not re.fullmatch(_DECODED_JOINTLY, _python_name(encoding) or ""):
                return None
            with suppress(UnicodeDecodeError):
                decoded = [block.decode(encoding) for block in blocks]
                self.encoding = encoding
                return decoded
        return None

    def decode(self, text: str, what: str) -> str:
        """Decode one text, as `decode_all` does."""
        return self.decode_all([text], what)[0]


def _python_name(encoding: str | None) -> str | None:
    """Return Python's name for an encoding that a file declares, or None if it knows none."""
    if not encoding:
        return None
    # Python knows some Windows code pages only as "cp" and their number.
    for name in (encoding, encoding.lower().replace("windows-", "cp")):
        with suppress(LookupError, ValueError):
            return codecs.lookup(name).name
    return None


def _encodings_to_try(
    declared: str | None, requested: str | None, fallback: str | None
) -> list[str]:
    """Put the encodings in order. The user's overrules the file's only if that is a default."""
    if declared and declared not in _DEFAULT_DECLARATIONS:
        return [declared, requested] if requested else [declared]
    if requested:
        return [requested]
    if declared:
        return [declared]
    return ["utf-8", fallback] if fallback else ["utf-8"]


def _excerpt(error: UnicodeDecodeError) -> str:
    """Show the bytes around a fault, with escapes for those that are not ASCII."""
    start = max(error.start - _CONTEXT_BYTES, 0)
    excerpt = bytes(error.object[start : error.end + _CONTEXT_BYTES])
    return repr(excerpt)[2:-1]  # without the b and the quotes
