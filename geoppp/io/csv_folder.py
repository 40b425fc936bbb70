"""A result's tables as CSV files, for a spreadsheet."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import pandas as pd

from geoppp._util.errors import InputError
from geoppp.io.content import Layer, RasterLayer, Table, VectorLayer
from geoppp.io.crs import WGS84
from geoppp.io.geopackage import run_table
from geoppp.io.names import beside
from geoppp.io.safe_writing import PathLike, check_target, replacing

# A spreadsheet would work out such text as a formula, unless it is only a number.
_FORMULA = r"^(?=\s*[-+=@]|[\t\r])(?![-+][\d.]+$)"


def check_folder(folder: PathLike, overwrite: bool) -> Path:
    """The absolute path of a folder that can be made, or that holds no earlier result."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"The tables go in a folder, not {folder!r}.")
    path = Path(folder).expanduser()
    if path.is_file():
        raise InputError(f"Cannot write the tables in {str(folder)!r}: it is a file, not a folder.")
    if path.is_dir():
        return check_target(path / "run.csv", overwrite).parent
    return check_target(path, overwrite)


def write_tables(
    folder: Path,
    layers: Sequence[Layer],
    run: Mapping[str, object],
    inputs: Iterable[Path],
    overwrite: bool,
) -> list[str]:
    """Each layer that has columns, with no shapes. An earlier result's tables all go."""
    tables = {each.name: _plain(each) for each in layers if not isinstance(each, RasterLayer)}
    tables = {name: table for name, table in tables.items() if table.shape[1]}
    tables["run"] = _plain(run_table({**run, "tables": list(tables)}))
    folder.mkdir(exist_ok=True)
    paths = {
        name: check_target(folder / f"{name}.csv", overwrite, inputs)
        for name in (*tables, *_earlier_tables(folder))
    }
    with ExitStack() as files:  # none replaces an earlier one until all are written
        for name, table in tables.items():
            scratch = files.enter_context(replacing(paths.pop(name), overwrite=overwrite))
            table.to_csv(scratch, index=False, encoding="utf-8-sig", errors="replace")
    for stale in paths.values():
        stale.unlink(missing_ok=True)
    return list(tables)


def _earlier_tables(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, KeyError):
        listed = json.loads(pd.read_csv(folder / "run.csv", index_col="key")["value"]["tables"])
        return [file.stem for file in folder.glob("*.csv") if file.stem in listed]
    return []


def _plain(layer: Table | VectorLayer) -> pd.DataFrame:
    table = pd.DataFrame(layer.table).reset_index(drop=True)
    if isinstance(layer, VectorLayer):
        table = table.drop(columns=(shapes := layer.table.geometry).name)
        if len(shapes) and (shapes.geom_type == "Point").all():
            places = (shapes.to_crs(WGS84) if shapes.crs else shapes).get_coordinates()
            names = ["point_longitude", "point_latitude"] if shapes.crs else ["point_x", "point_y"]
            table = beside(table, pd.DataFrame(places.to_numpy(), columns=names))[0]
    for name in table.select_dtypes(["object", "string", "category"]):
        table[name] = _as_text(table[name].astype("string"))
    return table.set_axis(_as_text(table.columns.to_series().astype("string")), axis=1)


def _as_text(cells: pd.Series) -> pd.Series:
    return cells.astype("string[python]").str.replace(_FORMULA, "'", regex=True)
