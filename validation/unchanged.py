"""Record the public results of every command, and name what differs between two records.

    PYTHONPATH=CLONE python -P validation/unchanged.py record FOLDER [JOB ...]
    python -P validation/unchanged.py compare OLD NEW [JOB ...]

A JOB is a name or a pattern, such as "streets*". The jobs on real data need GEOPPP_REFERENCE_DATA.
"""

import argparse
import difflib
import html
import json
import os
import re
import shlex
import shutil
import sqlite3
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import chdir, closing
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
from typer.testing import CliRunner

TOLERANCE = 1e-7  # relative to a value, plus as much of the median size in its column
SCRATCH = re.compile(r"[^\s\"'=]*geoppp-unchanged-\w+")

CITY = "incidents.csv --window tracts.gpkg"
PLACES = "--raster lights=lights.tif --distance station=stations.geojson"
TYPES = f"multitype {CITY} --formula 'offense ~ log(income) + renters'"
RATES = f"intensity {CITY} --cell-size 300 --formula '~ log(income) + renters'"
PEOPLE = f"{RATES} --exposure population"
LATER = (
    "--where 'year(date) < 2023' --hotspots 0.05 --score incidents.csv "
    "--score-where 'year(date) = 2023'"
)
STREETS = f"intensity {CITY} --streets streets.gpkg --cell-size 300"
CALLS = "calls.csv --window tracts.gpkg"
COUNTS = "intensity counts.gpkg --count cases --window counts.gpkg --exposure population"
PATROLS = f"before-after {CALLS} --treated patrols.geojson --date 2023-01-01"
SIMULATE = "--window tracts.gpkg --intensity 10"
CITY_JOBS = {
    "types": f"multitype {CITY} {PLACES} --baseline Theft --effects --compare-se "
    "--formula 'offense ~ log(income) + renters + lights + log(station)'",
    "types-ratios": f"{TYPES} --se pcf-ratios",
    "types-no-window": "multitype incidents.csv --formula 'offense ~ log1p(loss)' --se jackknife",
    "types-time": f"multitype {CITY} --formula 'offense ~ renters + trend(date) + season(date)'",
    "types-by": f"{TYPES} --by 'year(date)' --se poisson",
    "types-smooth": f"{TYPES} --smooth --exceedance 1.5 --se poisson --no-events",
    "types-select": f"multitype {CITY} --formula 'offense ~ renters * young + C(land_use)' "
    "--select --cross-validate",
    "types-subsampling": f"{TYPES} --se subsampling",
    "types-min-count": f"{TYPES} --min-count 10 --se poisson --merge Violent=Robbery,Assault",
    "rates": f"intensity {CITY} {PLACES} --exposure population --effects "
    "--formula '~ log(income) + renters + lights + log(station)'",
    "rates-constant": f"intensity {CITY} --cell-size 300",
    "rates-wcl": f"{RATES} --method wcl",
    "rates-ql": f"{PEOPLE} --method ql --pcf thomas",
    **{
        f"rates-{se}": f"{RATES} --se {se}"
        for se in ("pcf", "jackknife", "subsampling", "blocks", "thinned-bootstrap", "poisson")
    },
    "rates-compare-se": f"{PEOPLE} --compare-se",
    "rates-formula": f"intensity {CITY} {PLACES} --density bars=bars.gpkg@400 --cell-size 300 "
    "--se poisson --effects --formula '~ bs(income, df=4) + poly(renters, 2) + scale(lights) "
    "+ C(land_use) + I((station < 800) & (young > 0.1)) + sqrt(bars):I(vacant^2 / 2)'",
    "rates-by": f"{PEOPLE} --by offense --se pcf",
    "rates-smooth": f"{PEOPLE} --smooth --exceedance 2 {LATER}",
    "rates-hotspots": f"{RATES} --se poisson --zones tracts.gpkg {LATER}",
    "rates-scan": f"{PEOPLE} --se pcf --scan --replicates 19 --max-radius 1500",
    "rates-envelope": f"{RATES} --se pcf --envelope --simulations 19",
    "rates-select": f"intensity {CITY} --cell-size 300 --exposure population --se pcf "
    "--formula '~ log(income) + renters + young + vacant' --screen --select --cross-validate",
    "rates-min-count": f"{PEOPLE} --se pcf --min-count 10 --smooth --hotspots 0.05",
    "streets": f"{STREETS} --formula '~ road + renters + log(station)' "
    "--distance 'station=stations.geojson|along=streets.gpkg'",
    "streets-smooth": f"{STREETS} --exposure population --formula '~ renters' --smooth {LATER}",
    "streets-time": f"{STREETS} --time date --formula '~ road + trend(date) + season(date)'",
    "time": f"intensity {CALLS} --time date --cell-size 300 --effects "
    "--formula '~ log(income) + trend(date) + season(date) + I(weekday(date) >= 6)'",
    "time-products": f"intensity {CALLS} --time date --cell-size 300 --exposure population "
    "--se jackknife --formula \"~ renters * after(date, '2023-01-01') + C(month(date))\"",
    "time-score": f"intensity {CITY} --time date --cell-size 300 --se poisson --smooth {LATER} "
    "--formula '~ renters + trend(date)'",
    "counts": f"{COUNTS} --formula '~ log(income) + renters' --effects --compare-se",
    "counts-smooth": f"{COUNTS} --formula '~ renters' --smooth --hotspots 0.1 --min-count 10",
    "counts-scan": f"{COUNTS} --formula '~ renters' --scan --replicates 19 --cross-validate",
    "before-after": PATROLS,
    "before-after-buffer": f"{PATROLS} --buffer 300 --se poisson --min-count 10",
    "marks": f"marks {CITY} --column response_minutes --replicates 199",
    "marks-statistic": f"marks {CITY} --column loss --column response_minutes --time date "
    "--statistic 'log(loss / response_minutes)' --replicates 199",
    "density": f"density {CITY} --cell-size 200 {LATER}",
    "density-streets": f"density {CITY} --streets streets.gpkg --bandwidth 300 {LATER}",
    "risk": f"risk {CITY} --column offense --case Robbery --cell-size 200 --permutations 19",
    "scan-population": f"scan {CITY} --exposure population --replicates 19",
    "scan-cases": f"scan {CITY} --column offense --case Robbery --max-radius 800 --replicates 19",
    "scan-time": "scan incidents.csv --time date --prospective --max-radius 300 --max-days 14 "
    "--replicates 19",
    "near-repeat": "near-repeat incidents.csv --time date --where \"offense = 'Burglary'\" "
    "--permutations 99",
    "simulate-poisson": f"simulate poisson {SIMULATE} --period 2022-01-01/2022-12-31",
    "simulate-thomas": f"simulate thomas {SIMULATE} --variance 1 --scale 150",
    "simulate-lgcp": "simulate lgcp --window tracts.gpkg --exposure population --variance 0.5 "
    "--scale 150 --coefficient Intercept=-2.5 --coefficient renters=1.2",
}

DC = "dc/incidents.csv --window dc/tracts.gpkg --distance police=dc/police_stations.geojson"
DC_TERMS = "sqrt(black) + log(income) + renters + log(police)"
BEI = (
    "intensity bei/trees.csv --window bei/plot.gpkg --crs local --raster elev=bei/elev.tif "
    "--raster grad=bei/grad.tif --formula '~ elev + grad'"
)
CHORLEY = "chorley/cases.gpkg --window chorley/region.gpkg"
IMDEPI = "imdepi/cases.csv --window imdepi/districts.gpkg --crs EPSG:3035 --exposure population"
LIP = "lip.gpkg --window lip.gpkg --count cases --exposure expected"
REAL_JOBS = {
    "dc-types": f"multitype {DC} --formula 'offense ~ {DC_TERMS}'",
    "dc-rates": f"intensity {DC} --exposure population --formula '~ {DC_TERMS}'",
    "dc-portal": "multitype dc/portal_export_2024.csv --timezone America/New_York --se poisson "
    "--where \"OFFENSE != 'ARSON'\" --formula 'OFFENSE ~ hour(REPORT_DAT)'",
    "bei": f"{BEI} --se pcf",
    "bei-ql": f"{BEI} --method ql --cell-size 20",
    "gorillas": "intensity gorillas/nests.gpkg --window gorillas/sanctuary.gpkg "
    "--raster height=gorillas/elevation.tif --raster plants=gorillas/vegetation.tif "
    "--formula '~ scale(height) + C(plants, base=4)'",
    "chorley-types": f"multitype {CHORLEY} --distance source=chorley/incinerator.gpkg "
    "--baseline lung --formula 'cancer ~ I(source < 2000)'",
    "chorley-risk": f"risk {CHORLEY} --column cancer --case larynx --permutations 19",
    "chicago-streets": "intensity chicago_streets/crimes.csv --crs local --smooth "
    "--streets chicago_streets/streets.gpkg",
    "imdepi-time": f"intensity {IMDEPI} --time datetime --cell-size 10000 "
    "--formula '~ log(popdensity) + trend(datetime) + season(datetime)'",
    "scotland-lip": f"intensity {LIP} --formula '~ aff' --smooth",
    "scotland-lip-scan": f"scan {LIP} --replicates 99",
    "vancouver-streets": "intensity vancouver/vancouver_thefts.csv.gz --crs EPSG:32610 "
    "--streets vancouver/public-streets.shp --time YEAR,MONTH,DAY --se poisson "
    "--where \"TYPE = 'Theft of Bicycle'\" --formula '~ trend(time)' --cell-size 400",
    "burkitt-scan": "scan burkitt/cases.csv --window burkitt/window.gpkg --crs local --time date "
    "--replicates 19",
    "burkitt-repeats": "near-repeat burkitt/cases.csv --crs local --time date --permutations 99 "
    "--distances 5000,10000 --days 90,180",
}
REAL_FOLDERS = (
    "dc", "bei", "gorillas", "chorley", "chicago_streets", "imdepi", "scotland_lip", "vancouver",
    "burkitt",
)  # fmt: skip


def chosen(name: str, patterns: list[str]) -> bool:
    return not patterns or any(fnmatch(name, pattern) for pattern in patterns)


def lay_out_inputs(city: Path, reference: Path | None) -> None:
    """Copy the data into the current folder, and make the two layers of counts."""
    shutil.copytree(city, ".", dirs_exist_ok=True)
    tracts, table = gpd.read_file("tracts.gpkg"), pd.read_csv("incidents.csv")
    points = gpd.points_from_xy(table.longitude, table.latitude, crs=4326).to_crs(tracts.crs)
    cases = [int(points.within(tract).sum()) for tract in tracts.geometry]
    tracts.assign(cases=cases).to_file("counts.gpkg")
    if reference:
        for name in REAL_FOLDERS:
            shutil.copytree(reference / name, name)
        counts = pd.read_csv("scotland_lip/cases.csv").drop(columns="district")
        gpd.read_file("scotland_lip/districts.gpkg").merge(counts, on="id").to_file("lip.gpkg")


def record(folder: Path, patterns: list[str]) -> int:
    """Keep each job's JSON, GeoPackage and report in a folder of its own. Count those that fail."""
    import geoppp
    from geoppp.cli.app import app

    print(f"Recording {Path(geoppp.__file__).parent}")
    named = os.environ.get("GEOPPP_REFERENCE_DATA")
    reference = Path(named).resolve() if named else None
    jobs = CITY_JOBS | (REAL_JOBS if reference else {})
    jobs = {name: command for name, command in jobs.items() if chosen(name, patterns)}
    if not jobs:
        sys.exit("No job has such a name.")
    failures = 0
    with tempfile.TemporaryDirectory(prefix="geoppp-unchanged-") as scratch, chdir(scratch):
        lay_out_inputs(Path(geoppp.sample_city()), reference)
        for name, command in jobs.items():
            words = [*shlex.split(command), "--json", "--quiet", "-o", "out/result.gpkg"]
            words += [] if words[0] == "simulate" else ["--report", "out/report.html"]
            Path("out").mkdir()
            start = time.process_time()
            result = CliRunner().invoke(app, words)
            print(f"{name}: {time.process_time() - start:.1f} s", flush=True)
            if result.exit_code:
                failures += 1
                Path("out/error.txt").write_text(result.stderr + repr(result.exception), "utf-8")
                print(
                    "FAILED", result.stderr or "".join(traceback.format_exception(result.exception))
                )
            else:
                Path("out/result.json").write_text(result.stdout, "utf-8")
            shutil.rmtree(folder / name, ignore_errors=True)
            shutil.move("out", folder / name)
    return failures


def flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Nested JSON as named values. A list of records is a table, and gives its columns."""
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        value = dict(pd.DataFrame(value).items())
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from flattened(f"{name}.{key}", inner)
    else:
        yield name, pd.Series(value if isinstance(value, list | pd.Series) else [value])


def layer_values(path: Path) -> Iterator[tuple[str, Any]]:
    with closing(sqlite3.connect(path)) as database:
        layers = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    for layer, kind in layers:
        if kind not in ("features", "attributes"):
            with rasterio.open(path, table=layer) as raster:
                yield f"{layer}.grid", pd.Series([*raster.shape, *raster.transform[:6]])
                yield f"{layer}.crs", pd.Series([str(raster.crs)])
                yield f"{layer}.pixels", pd.Series(raster.read(masked=True).filled(np.nan).ravel())
            continue
        table = pyogrio.read_dataframe(path, layer=layer)
        if layer == "run":
            for key, text in zip(table["key"], table["value"], strict=True):
                is_json = re.fullmatch(r"[\[{].*[\]}]|-?\d+\.\d+(e-?\d+)?", text, re.DOTALL)
                yield from flattened(f"run.{key}", json.loads(text) if is_json else text)
        elif layer == "layer_styles":
            yield "layer_styles", table["f_table_name"] + ": " + table["styleName"]
        elif layer != "qgis_projects":
            yield f"{layer}.columns", pd.Series([f"{c}: {t}" for c, t in table.dtypes.items()])
            if kind == "features":
                yield f"{layer}.crs", pd.Series([str(table.crs)])
                points = shapely.get_coordinates(table.pop("geometry").normalize())
                yield f"{layer}.geometry", pd.Series(points.ravel())
            yield from ((f"{layer}.{name}", column) for name, column in table.items())


def visible_text(page: str) -> list[str]:
    """The lines of a report, without the text inside its pictures."""
    page = re.sub(r"<(script|style|svg)\b.*?</\1>", "", page, flags=re.DOTALL)
    page = re.sub(r"</(p|h\d|li|tr|div|dd|figcaption|summary)>", "\0", page)
    lines = html.unescape(re.sub(r"<[^>]*>", " ", page)).split("\0")
    return [" ".join(line.split()) for line in lines if line.strip()]


def results(job: Path) -> dict[str, pd.Series]:
    """All that a job gave, as named columns."""
    values = {}
    if (path := job / "error.txt").exists():
        values["error"] = pd.Series([path.read_text("utf-8")])
    if (path := job / "result.json").exists():
        values |= flattened("json", json.loads(path.read_text("utf-8")))
    if (path := job / "result.gpkg").exists():
        values |= {f"gpkg.{name}": column for name, column in layer_values(path)}
    if (path := job / "report.html").exists():
        values["report"] = pd.Series(visible_text(path.read_text("utf-8")))
    return values


def difference(old: pd.Series, new: pd.Series, tolerance: float) -> str | None:
    if old.dtype.kind in "fiu" and new.dtype.kind in "fiu":
        if len(old) != len(new):
            return f"{len(old):,} numbers, now {len(new):,}"
        a, b = old.to_numpy(float), new.to_numpy(float)
        tolerance = max(tolerance, 3e-7) if old.dtype == np.float32 else tolerance
        scale = np.median(np.abs(a[np.isfinite(a)])) if np.isfinite(a).any() else 0
        apart = ~np.isclose(b, a, rtol=tolerance, atol=tolerance * scale + 1e-12, equal_nan=True)
        if not apart.any():
            return None
        worst = np.argmax(np.where(apart, np.nan_to_num(np.abs(a - b), nan=np.inf), -1))
        return f"{apart.sum():,} of {len(a):,} differ, most {a[worst]:.10g}, now {b[worst]:.10g}"
    before, after = ([SCRATCH.sub(".", str(value)) for value in side] for side in (old, new))
    if before == after:
        return None
    changes = list(difflib.unified_diff(before[:5000], after[:5000], n=0))[2:]
    lines = [line[:300] for line in changes if not line.startswith("@@")]
    return "\n    ".join([f"{len(lines):,} lines differ", *lines[:20]])


def compare(old: Path, new: Path, patterns: list[str], tolerance: float, skip: list[str]) -> int:
    """Print each difference in the jobs that ``new`` holds, and count them."""
    count = 0
    jobs = [job.name for job in sorted(new.iterdir()) if chosen(job.name, patterns)]
    for job in jobs:
        before, after = results(old / job), results(new / job)
        for name in before | after:
            if any(fnmatch(name, pattern) for pattern in skip):
                continue
            if name in before and name in after:
                change = difference(before[name], after[name], tolerance)
            else:
                change = "is gone" if name in before else "is new"
            if change:
                count += 1
                print(f"{job}: {name}: {change}")
    print(f"{count} differences in {len(jobs)} of the {len(list(old.iterdir()))} recorded jobs")
    return count


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    actions = parser.add_subparsers(dest="action", required=True)
    recording, comparing = actions.add_parser("record"), actions.add_parser("compare")
    recording.add_argument("folder", type=Path)
    comparing.add_argument("old", type=Path)
    comparing.add_argument("new", type=Path)
    comparing.add_argument("--tolerance", type=float, default=TOLERANCE)
    comparing.add_argument("--skip", action="append", default=[], help='such as "*.notes"')
    for action in (recording, comparing):
        action.add_argument("jobs", nargs="*")
    given = parser.parse_args()
    if given.action == "record":
        given.folder.mkdir(parents=True, exist_ok=True)
        sys.exit(record(given.folder.resolve(), given.jobs) > 0)
    sys.exit(compare(given.old, given.new, given.jobs, given.tolerance, given.skip) > 0)


if __name__ == "__main__":
    main()
