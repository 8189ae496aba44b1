"""Reading text as editors on any system save it."""

import codecs
import os
from pathlib import Path

from grainprint.daemon.opening import open_regular
from grainprint.errors import ConfigError, GrainprintError

MAX_TEXT_BYTES = 8 * 2**20

# UTF-32 comes first: its little-endian mark starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}


def read_text(
    path: str | os.PathLike[str],
    *,
    error: type[GrainprintError] = ConfigError,
    ascii_only: bool = False,
) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines and no byte-order mark.

    Every failure raises `error`. A legacy code page can't be told from the bytes, so it is
    refused, unless the caller reads nothing but ASCII from the text and says so.
    """
    try:
        with open_regular(Path(path)) as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as failure:
        raise error(f"{path}: {failure.strerror or failure}") from failure
    except ValueError as failure:
        raise error(f"{path!r}: {failure}") from failure
    if len(data) > MAX_TEXT_BYTES:
        raise error(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for text")
    encoding = _encoding(data)
    try:
        text = _plain(data.decode(encoding, "replace" if ascii_only else "strict"))
    except UnicodeDecodeError as failure:
        line = _plain(data[: failure.start].decode(encoding)).count("\n") + 1
        cause = "an unmarked code page such as Windows-1252" if encoding == "UTF-8" else "damage"
        raise error(
            f"{path}: line {line}: byte 0x{data[failure.start]:02X} is not valid {encoding}, "
            f"which suggests {cause}; save the file as UTF-8"
        ) from failure
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise error(
            f"{path}: line {line}: a NUL character, so this is not text, or it mixes encodings; "
            "save the file as UTF-8"
        )
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Our formats start with an ASCII character, so UTF-16 shows even without its mark.
    if data[:2].count(0) == 1 and len(data) % 2 == 0:
        return "UTF-16-LE" if data[0] else "UTF-16-BE"
    return "UTF-8"


def _plain(text: str) -> str:
    # A file converted twice has two marks or doubled returns; DOS tools end with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
