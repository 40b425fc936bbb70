"""The encoding of a text file: the one it marks, else UTF-8, else Windows-1252."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from geoppp.basics.errors import InputError
from geoppp.gis.formats.sources import File
from geoppp.notes.note import Note

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# No Western word has four accented letters in a row, but Cyrillic and Asian code pages do.
_OTHER_SCRIPT = re.compile(rb"[\xa1-\xff]{4}|(?:[\x81-\x9f][\x40-\xff]){3}")
_UTF8_LATIN = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")  # accents, quotes and dashes
UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FIX = "Save it again as UTF-8 (in Excel, as CSV UTF-8)."


@contextmanager
def open_bytes(file: File) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if its name ends in .gz, .bz2 or .xz."""
    with file.open("rb") as stream:
        unpack = UNPACKERS.get(file.suffix.lower())
        yield unpack(stream) if unpack else stream


@contextmanager
def open_text(file: File, encoding: str) -> Iterator[IO[str]]:
    """The file's text, with every kind of line end as a newline."""
    with open_bytes(file) as stream, io.TextIOWrapper(stream, encoding) as text:
        yield text


def survey_text(file: File, most_lines: float = float("inf")) -> tuple[str, int, tuple[Note, ...]]:
    """The encoding and the number of lines, from a pass that keeps nothing in memory.

    The pass ends once the count is past ``most_lines``.
    """
    with open_bytes(file) as stream:
        start = stream.read(4096)
    encodings = [encoding for mark, encoding in _MARKS if start.startswith(mark)][:1]
    if not encodings and start.count(0) > len(start) / 4:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            lines = _count_lines(file, encoding, most_lines)
        except UnicodeError:
            continue
        if encoding != "cp1252" or lines > most_lines:
            return encoding, lines, ()
        _require_western(file)
        return encoding, lines, (Note("windows_1252", file=file.name),)
    raise InputError(f"{file.name} is not text in UTF-8, UTF-16 or Windows-1252. {_FIX}")


def _count_lines(file: File, encoding: str, most: float) -> int:
    lines, last = 0, "\n"
    with open_text(file, encoding) as stream:
        while lines <= most and (chunk := stream.read(1 << 22)):
            if "\0" in chunk:
                line = lines + chunk.count("\n", 0, chunk.index("\0")) + 1
                raise InputError(
                    f"{file.name} is not text, or is damaged: line {line:,} has a NUL byte. {_FIX}"
                )
            lines, last = lines + chunk.count("\n"), chunk[-1]
    return lines + (last != "\n")


def _require_western(file: File) -> None:
    """Refuse other code pages, and UTF-8 with other text pasted in: both would garble labels."""
    first: dict[bool, int] = {}  # by whether it is UTF-8, the first line that is not ASCII
    with open_bytes(file) as stream:
        for number, line in enumerate(stream, start=1):
            if line.isascii():
                continue
            is_utf8 = "\ufffd" not in line.decode(errors="replace")
            first.setdefault(is_utf8, number)
            if _UTF8_LATIN.search(line):
                first.setdefault(True, number)
            if not is_utf8 and _OTHER_SCRIPT.search(line):
                raise InputError(
                    f"Line {number:,} of {file.name} is neither UTF-8 nor Windows-1252, and the "
                    f"file does not say which code page it is in. {_FIX}"
                )
    if len(first) > 1:
        raise InputError(
            f"{file.name} mixes UTF-8 with another encoding: there is UTF-8 on line "
            f"{first[True]:,}, and other text on line {first[False]:,}. Retype the letters that "
            f"look wrong. {_FIX}"
        )
