"""From what a user passes as an input to files on disk, their kind and their text."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import pandas as pd

from geoppp._util import limits
from geoppp._util.errors import InputError, listed, suggest
from geoppp._util.notes import Note
from geoppp.io.names import fold

Source = str | os.PathLike[str] | pd.DataFrame | Sequence[str | os.PathLike[str] | pd.DataFrame]
File = Path | zipfile.Path

_ZIPPED = (".shp", ".gpkg", ".geojson", ".gdb", ".fgb", ".tab", ".kml", ".csv", ".tsv", ".xlsx")
_ZIPPED_ALONE = (".txt", ".psv", ".dat", ".gpx", ".gml", ".json")  # beside those, mere documents
DOCUMENT_NAME = re.compile(r"(?i)read.?me|licen[cs]e|metadata|codebook|dictionary|^[.~]")
PATH_OPTIONS = ("layername", "subset", "crs", "missing", "encoding", "dates")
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
    date_order: str | None = None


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
    plain = "".join(
        given["layername"] + given["crs"] + given["missing"] + given["encoding"] + given["dates"]
    )
    if "|" in plain or ("|" in path and not os.path.lexists(path)):
        raise InputError(
            "Only '|layername=NAME', '|subset=FILTER', '|crs=CRS', '|missing=VALUE', "
            f"'|encoding=NAME' and '|dates=ORDER' may follow a path, unlike in {text!r}."
        )
    for option in ("layername", "crs", "encoding", "dates"):
        if len(given[option]) > 1:
            raise InputError(f"{text!r} has '|{option}=' twice. Give it once.")
    named, crs = "".join(given["layername"]), "".join(given["crs"])
    if named and layer not in (None, named):
        raise InputError(f"The path names the layer {named!r}, but layer= is {layer!r}. Give one.")
    subsets, missing = tuple(given["subset"]), tuple(given["missing"])
    encoding = _known_encoding(given["encoding"][0]) if given["encoding"] else None
    order = "".join(given["dates"]).strip() or None
    return Address(path, named or layer, crs or None, subsets, missing, encoding, order)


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


# A folder is read as its files of the first of these kinds that it has.
_KINDS = (
    (".csv", ".tsv", ".psv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet", ".feather", ".dta"),
    (".txt", ".dat", ".txt.gz"),
    (".zip",),
    (".shp", ".geojson", ".fgb", ".kml", ".gpx", ".geoparquet"),
    (".gpkg",),
)
_SIDECARS = (".shx", ".prj", ".cpg", ".qmd", ".qml", ".qix", ".sbn", ".sbx", ".xml", ".csvt")
_WHOLE_FOLDERS = (".gdb", ".parquet", ".geoparquet")  # each is one data set


@dataclass(frozen=True)
class Member:
    """One file, or one layer or member of it."""

    path: Path
    layer: str | None
    name: str


@dataclass(frozen=True)
class Batch:
    members: list[Member]
    name: str
    notes: tuple[Note, ...] = ()
    gathered: bool = False  # from a folder or a zip, so nobody chose these very files


def find_batch(address: Address, role: str, *, stack: bool) -> Batch:
    """The files at an address. Unless asked to ``stack`` them, a folder or zip is one data set."""
    text, layer = os.path.expanduser(address.path), address.layer  # noqa: PTH111
    if not os.path.lexists(text) and not set("*?[").isdisjoint(text) and "\0" not in text:
        matches = [Path(name) for name in sorted(glob.glob(text, recursive=True))]  # noqa: PTH207
        matches = [path for path in matches if _is_data(path)]
        if matches:
            return Batch(_members(matches, layer, stack), Path(text).name)
        if "[" not in text:
            raise InputError(f"No {role} file fits the pattern {address.path!r}.")
    path = existing_path(address.path, role)
    name = path.absolute().name + (f"|layername={layer}" if layer else "")
    if stack and path.is_dir() and not _is_one_data_set(path, layer):
        return _folder(path, layer, name)
    members = _members([path], layer, stack)
    if len(members) == 1:
        members = [replace(members[0], name=name)]
    return Batch(members, name, gathered=True)


def _is_data(path: Path) -> bool:
    """Not a folder, an editor's lock file, or a file that goes with a shapefile."""
    suffix = path.suffix.lower()
    if suffix in _SIDECARS or (suffix == ".dbf" and path.with_suffix(".shp").exists()):
        return False
    return not path.name.startswith("~$") and (path.is_file() or suffix in _WHOLE_FOLDERS)


def _is_one_data_set(folder: Path, layer: str | None) -> bool:
    """GDAL takes a folder of shapefiles for one data set, whose layers they are."""
    shapefiles = [path for path in folder.glob("*") if path.suffix.lower() in (".shp", ".tab")]
    if folder.suffix.lower() in _WHOLE_FOLDERS or (shapefiles and layer is not None):
        return True
    points = [path for path in shapefiles if _may_hold_points(path)]
    return len(points) == 1


def _may_hold_points(path: Path) -> bool:
    with path.open("rb") as stream:
        header = stream.read(36)
    if path.suffix.lower() == ".tab":  # MapInfo's, unless it is text with tabs
        return header.lower().startswith(b"!table")
    return int.from_bytes(header[32:], "little") % 10 in (1, 8)  # points or multipoints


def _folder(folder: Path, layer: str | None, name: str) -> Batch:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not DOCUMENT_NAME.search(path.name)
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    by_kind = [[path for path in files if path.name.lower().endswith(kind)] for kind in _KINDS]
    chosen, *others = [paths for paths in by_kind if paths] or [[]]
    if not chosen:
        raise InputError(
            f"The folder {name} holds no table or layer that geoppp knows by its name. Name the "
            f'files with a pattern, such as "{folder.as_posix()}/*.text".'
        )
    skipped = [path.name for paths in others for path in paths]
    notes = (Note("files_skipped", folder=name, files=skipped),) if skipped else ()
    return Batch(_members(chosen, layer, True), name, notes, gathered=True)


def _members(paths: list[Path], layer: str | None, stack: bool) -> list[Member]:
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [f"{name} (file {place})" for place, name in enumerate(names, start=1)]
    members = []
    for path, name in zip(paths, names, strict=True):
        inside = _zipped_tables(path, layer) if stack and path.suffix.lower() == ".zip" else []
        members += [Member(path, each, each) for each in inside] or [Member(path, layer, name)]
    return members


def _zipped_tables(path: Path, layer: str | None) -> list[str]:
    """The tables of a zip that holds several and nothing else, or those that ``layer`` fits."""
    try:
        members = zip_members(path)
    except (zipfile.BadZipFile, OSError):  # the reader says what is wrong
        return []
    if layer is None:
        data = [key for key, entry in members.items() if not DOCUMENT_NAME.search(Path(entry).name)]
        tables = all(members[key].lower().endswith(_KINDS[0] + _KINDS[1]) for key in data)
        return data if tables and len(members) > 1 else []
    if "*" not in layer:
        return []
    fitting = [
        key
        for key, entry in members.items()
        if fnmatchcase(key, layer) or fnmatchcase(entry, layer)
    ]
    if not fitting:
        raise InputError(f"Nothing in {path.name} fits {layer!r}. It holds {listed(members)}.")
    return fitting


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


_OF_R = "is one of R's own files. Save it with write.csv() or st_write()."
_AS_CSV = "Export it as CSV."
# By a pattern for the first bytes: what the file is, and what to do.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "is in Excel's old format, or has a password. Save it as .xlsx or CSV.",
    rb"\$FL[23]": f"is an SPSS file, which geoppp does not read. {_AS_CSV}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": f"is in a format of SAS. {_AS_CSV}",
    rb"RD[XA][23]\n|X\n\0\0\0": _OF_R,
    rb".{4}Standard (Jet|ACE) DB": f"is an Access database, which geoppp does not read. {_AS_CSV}",
    rb"II[*+]\0|MM\0[*+]|CDF[\1\2\5]|\x89HDF|\x89PNG|\xff\xd8\xff|(?i:ncols )": (
        "is a raster or a picture, not a table or a vector layer. A raster can be a covariate "
        "(Raster, --raster)."
    ),
    rb"%PDF": "is a PDF document. Get the table itself, as CSV or .xlsx.",
    rb"7z\xbc\xaf|Rar!|.{257}ustar": "is an archive that geoppp does not open. Unpack it first.",
    rb"(?i:\s*<(!doctype html|html|table))": (
        "is a web page, not a table. Download it again, or save it from Excel as CSV."
    ),
}
_R_SUFFIXES = (".rds", ".rda", ".rdata")  # compressed, so the first bytes do not tell
_LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".fgb", ".kml", ".kmz", ".gml", ".gpx", ".sqlite")


def first_bytes(path: Path) -> bytes:
    if path.is_dir():
        return b""
    with open_bytes(path) as stream:
        return stream.read(4096)


def foreign_format(start: bytes) -> str | None:
    """The rest of a sentence about a file in a format that is not read."""
    return next((text for mark, text in _FOREIGN.items() if re.match(mark, start, re.DOTALL)), None)


def is_delimited(path: Path, start: bytes) -> bool:
    """Whether a file with an unusual suffix is lines of text with separators in them."""
    if path.suffix.lower() in (*_LAYER_SUFFIXES, ".json") or foreign_format(start):
        return False
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        start = start[2:].replace(b"\0", b"")
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    marked_up = text.lower().startswith((b"{", b"[", b"<", b"!table"))
    return not marked_up and b"\0" not in text and bool(re.search(rb"[,;\t|].*[\r\n]", text))


def why_unknown(path: Path, start: bytes) -> str:
    """The rest of a sentence about a file that no reader took."""
    formats = "GeoPackage, shapefile, GeoJSON, File Geodatabase, GeoParquet, .csv or .xlsx file"
    if path.is_dir():
        return f"is a folder with no layer in it. Give a {formats}."
    if not start.strip():
        return "is empty."
    if path.suffix.lower() in _R_SUFFIXES:
        return _OF_R
    if known := foreign_format(start):
        return known
    if re.match(rb"\s*[\[{]", start) and not re.search(rb'"Feature', start):
        return "is JSON, but not GeoJSON. Download the data as GeoJSON or CSV."
    if path.suffix.lower() in _LAYER_SUFFIXES or start.startswith((b"{", b"SQLite format")):
        return "cannot be read. It is damaged, or is not what its name says. Export it again."
    return f"is not in a format that geoppp reads. Give a {formats}."
