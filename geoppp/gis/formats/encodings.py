"""The text of a file, whatever it is encoded in."""

from codecs import BOM_UTF8

import charset_normalizer

from geoppp.basics.errors import InputError
from geoppp.gis.formats.sources import File, open_bytes
from geoppp.notes.note import Note

_USUAL = ["utf_8", "utf_16", "utf_32", "cp1252"]
_FIX = (
    "End its path with |encoding=NAME, such as cp1251, shift_jis or utf-16-le, or save it again as "
    "UTF-8 (in Excel, as CSV UTF-8)."
)


def read_utf8(file: File, encoding: str | None) -> tuple[bytes, tuple[Note, ...]]:
    """The file's text as UTF-8. Any encoding but the usual ones must be named."""
    with open_bytes(file) as stream:
        data = stream.read()
    notes: tuple[Note, ...] = ()
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{file.name} is not text in {encoding}. {_FIX}") from None
    else:
        # If it may judge chunks of text, it takes some UTF-8, such as "£5–£10", for Windows-1252.
        match = charset_normalizer.from_bytes(
            data, cp_isolation=_USUAL, steps=1, chunk_size=0, preemptive_behaviour=False
        ).best()
        if match is None:
            raise InputError(f"{file.name} is not text in UTF-8, UTF-16 or Windows-1252. {_FIX}")
        data = data if match.encoding == "utf_8" else str(match).encode()
        if match.encoding == "cp1252":
            notes = (Note("windows_1252", file=file.name),)
    if (place := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, place) + 1
        raise InputError(
            f"{file.name} is not text, or is damaged: line {line:,} has a NUL byte. {_FIX}"
        )
    return data.removeprefix(BOM_UTF8), notes
