"""From what a user passes as an input to a file on disk and a layer in it."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import IO, Any

import pandas as pd

from geoppp.basics import limits
from geoppp.basics.errors import InputError, listed, suggest
from geoppp.gis.values.names import fold
from geoppp.notes.note import Note

Source = str | os.PathLike[str] | pd.DataFrame | Sequence[str | os.PathLike[str] | pd.DataFrame]
File = Path | zipfile.Path

_ZIPPED = (".shp", ".gpkg", ".geojson", ".gdb", ".fgb", ".tab", ".kml", ".csv", ".tsv", ".xlsx")
_ZIPPED_ALONE = (".txt", ".psv", ".dat", ".gpx", ".gml", ".json")  # beside those, mere documents
DOCUMENT_NAME = re.compile(r"(?i)read.?me|licen[cs]e|metadata|codebook|dictionary|^[.~]")
PATH_OPTIONS = ("layername", "subset", "crs", "missing", "encoding")
UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@dataclass(frozen=True)
class Address:
    """A path as it was typed, taken apart."""

    path: str
    layer: str | None = None
    crs: str | None = None
    subsets: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    encoding: str | None = None


def parse_address(source: object, layer: str | None, role: str) -> Address:
    """A path, and what follows it: "|layername=", "|subset=", "|crs=" and the like."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {role} must be a path or a GeoDataFrame, not {type(source).__name__}."
        )
    text = os.fsdecode(source)
    if re.match(r"[a-zA-Z][\w+]+:/|/vsi", text):
        raise InputError(f"The {role} must be a file on disk, not {text!r}. Download it first.")
    path, *parts = re.split(rf"\|({'|'.join(PATH_OPTIONS)})=", text)
    given: dict[str, list[str]] = {option: [] for option in PATH_OPTIONS}
    for option, value in zip(parts[::2], parts[1::2], strict=True):
        if not value.strip() and option != "layername":
            raise InputError(f"Nothing follows '|{option}=' in {text!r}. Give it a value.")
        given[option].append(value)
    plain = "".join(given["layername"] + given["crs"] + given["missing"] + given["encoding"])
    if "|" in plain or ("|" in path and not os.path.lexists(path)):
        raise InputError(
            "Only '|layername=NAME', '|subset=FILTER', '|crs=CRS', '|missing=VALUE' and "
            f"'|encoding=NAME' may follow a path, unlike in {text!r}."
        )
    for option in ("layername", "crs", "encoding"):
        if len(given[option]) > 1:
            raise InputError(f"{text!r} has '|{option}=' twice. Give it once.")
    named, crs = "".join(given["layername"]), "".join(given["crs"])
    if named and layer not in (None, named):
        raise InputError(f"The path names the layer {named!r}, but layer= is {layer!r}. Give one.")
    subsets, missing = tuple(given["subset"]), tuple(given["missing"])
    encoding = _known_encoding(given["encoding"][0]) if given["encoding"] else None
    return Address(path, named or layer, crs or None, subsets, missing, encoding)


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise InputError(
            f"|encoding={name} names no encoding of text. Give one such as cp1250, cp1251, "
            "shift_jis, gbk or utf-16-le."
        ) from None
    return name.strip()


def require_no_encoding(owner: str, encoding: str | None) -> None:
    """For a format that states its own."""
    if encoding:
        raise InputError(f"|encoding= does not apply to {owner}, which states its own.")


@contextmanager
def open_bytes(file: File) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if its name ends in .gz, .bz2 or .xz."""
    with file.open("rb") as stream:
        unpack = UNPACKERS.get(file.suffix.lower())
        yield unpack(stream) if unpack else stream


def existing_path(text: str, role: str) -> Path:
    """The file or folder of that name."""
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser fails on "~$a.xlsx")
    if not text or not os.path.exists(path):  # noqa: PTH110 (Path.exists fails on long names)
        raise InputError(f"The {role} file {text!r} does not exist. {_similar_file(path)}".strip())
    return path


def choose_layer(
    names: Sequence[str], layer: str | None, fitting: Sequence[str], owner: str
) -> tuple[str, tuple[Note, ...]]:
    """The layer that was asked for, else the only one, else the only ``fitting`` one."""
    if not names:
        raise InputError(f"{owner} holds no layer or table.")
    if layer is not None:
        matches = [name for name in names if name == layer] or [
            name for name in names if fold(name) == fold(layer)
        ]
        if len(matches) != 1:
            raise InputError(f"{owner} has no layer {layer!r}. {suggest(layer, names)}")
        return matches[0], ()
    if len(names) == 1:
        return names[0], ()
    if len(fitting) == 1:
        return fitting[0], (Note("layer_chosen", layers=len(names), file=owner, layer=fitting[0]),)
    raise InputError(
        f"{owner} holds several layers: {listed(names)}. Choose one by ending the path with "
        f'|layername=NAME, as in "{owner}|layername={(fitting or names)[0]}".'
    )


def zip_members(path: Path) -> dict[str, str]:
    """The data sets in a zip file, at any depth: each one's name and its path in the archive."""
    with zipfile.ZipFile(path) as archive:
        entries = [re.sub(r"(?i)(\.gdb)/.*", r"\1", entry) for entry in archive.namelist()]
    entries = sorted({entry for entry in entries if "__MACOSX" not in entry})
    members = [entry for entry in entries if entry.lower().endswith(_ZIPPED)] or [
        entry
        for entry in entries
        if entry.lower().endswith(_ZIPPED_ALONE) and not DOCUMENT_NAME.search(Path(entry).name)
    ]
    stems = [Path(member).stem for member in members]
    return dict(zip(stems if len(set(stems)) == len(stems) else members, members, strict=True))


def require_within_limit(rows: float, what: str) -> None:
    """Refuse more rows or events than the limit. ``what`` ends in a verb: "big.csv has"."""
    if rows > limits.MAX_EVENTS:
        raise InputError(
            f"{what} more than the limit of {limits.MAX_EVENTS:,} events or features. Split the "
            "data, for instance by year or district, and fit each part."
        )


def _similar_file(path: Path) -> str:
    """A sentence that offers a file with nearly this name. The folder is never listed."""
    try:
        names = {entry.name.casefold(): entry.name for entry in path.parent.iterdir()}
    except (OSError, ValueError):
        return ""
    near = get_close_matches(path.name.casefold(), names, n=1)
    return suggest(path.name, [names[key] for key in near])
