"""What a file is by its first bytes, for when its name does not tell or GDAL does not know it."""

import re
from pathlib import Path

from geoppp.gis.formats.sources import open_bytes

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
