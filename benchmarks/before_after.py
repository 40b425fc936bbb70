"""Commands that evaluate Chicago's 20 busiest squares. They need GEOPPP_REFERENCE_DATA."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from benchmarks.harness import GEOPPP, reference_data, run_process, show

SIDE, SITES, CRS = 250, 20, 32616


def chicago(folder: Path, data: Path) -> None:
    events = data / "chicago_aggravated_assaults.csv.gz"
    table = pd.read_csv(events).query("date < '2018'").dropna(subset="latitude")
    points = gpd.GeoSeries.from_xy(table.longitude, table.latitude, crs=4326).to_crs(CRS)
    x, y = SIDE * np.array(list((points.get_coordinates() // SIDE).value_counts().index[:SITES])).T
    starts = pd.date_range("2018-01-01", periods=SITES, freq="14D")
    squares = shapely.box(x, y, x + SIDE, y + SIDE)
    gpd.GeoDataFrame({"start": starts}, geometry=squares, crs=CRS).to_file(folder / "treated.gpkg")
    command = [*GEOPPP, "before-after", events, "--window", data / "chicago_police_districts.kml"]
    command += ["--treated", folder / "treated.gpkg", "--overwrite", "--json", "--quiet"]
    command += ["-o", folder / "result.gpkg", "--report", folder / "result.html"]
    for what, date in (("one first day", "2018-01-01"), (f"{SITES} first days", "start")):
        run = run_process([*command, "--date", date])
        show(f"Chicago, {run.result['n_events']:,} assaults, {what}", run.seconds, "s", most=30)
        show("  memory", run.megabytes, "MB")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        if dc := reference_data():
            chicago(Path(folder), dc.parent / "chicago_assaults")


if __name__ == "__main__":
    main()
