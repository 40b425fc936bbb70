"""The files that one path stands for: those in a folder or a zip, or those that fit a pattern."""

import glob
import os
import zipfile
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from geoppp.basics.errors import InputError, listed
from geoppp.gis.formats.sources import DOCUMENT_NAME, Address, existing_path, zip_members
from geoppp.notes.note import Note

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
    found = [
        key
        for key, entry in members.items()
        if fnmatchcase(key, layer) or fnmatchcase(entry, layer)
    ]
    if not found:
        raise InputError(f"Nothing in {path.name} fits {layer!r}. It holds {listed(members)}.")
    return found
