"""Files as analysts have them, and --by, through the command line."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import joblib
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

from tests.command_line import run_geoppp

RANDOM = np.random.default_rng(0)
TRACTS = gpd.GeoDataFrame(
    {"geoid": ["001", "002", "003", "004"], "income": [31500.0, 48250.0, 61000.0, 90125.0]},
    geometry=[shapely.box(x, 4.64e6, x + 500, 4.641e6) for x in range(440000, 442000, 500)],
    crs=32616,
)
METRES = RANDOM.uniform((440010, 4.64001e6), (441990, 4.64099e6), (120, 2))
POINTS = gpd.GeoDataFrame(
    {
        "offense": RANDOM.choice(["Café theft", "Vandalism"], 120),
        "date": ["2023-01-31", "2024-12-25"] * 60,
    },
    geometry=shapely.points(METRES),
    crs=32616,
)
DEGREES = POINTS.to_crs(4326).get_coordinates()
TABLE = POINTS.drop(columns="geometry").assign(longitude=DEGREES.x, latitude=DEGREES.y)


@pytest.fixture(autouse=True)
def _clean_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("clean.csv", index=False)
    TRACTS.to_parquet("tracts.parquet")
    with joblib.parallel_config(n_jobs=1):
        yield


def run(events, *flags, window="tracts.parquet", command="multitype", terms="log(income)"):
    formula = f"offense ~ {terms}" if command == "multitype" else f"~ {terms}"
    arguments = [command, events, "--formula", formula, "--window", window, "--se", "poisson"]
    return run_geoppp(*arguments, "--json", *flags)


def printed(*arguments, **options):
    result = run(*arguments, **options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def estimates(record):
    return [row["estimate"] for row in record["coefficients"]]


def european_export():
    text = TABLE.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    lines = ["Incidents", "", *(line + ";" for line in text.splitlines())]
    Path("a.csv").write_bytes("\r\n".join(lines).encode("cp1252"))
    return ["a.csv"], {}, "Windows-1252"


def unicode_text_with_failed_geocodes():
    failed = TABLE[:2].assign(longitude=[0, None], latitude=[0, None])
    pd.concat([TABLE, failed]).to_csv("a.tsv", sep="\t", encoding="utf-16", index=False)
    return ["a.tsv"], {}, "Left out 2 events of 122"


def workbook_with_untidy_labels():
    labels = TABLE.offense.mask(TABLE.index < 9, " " + TABLE.offense.str.lower())
    TABLE.assign(offense=labels).to_excel("a.xlsx", startrow=2)
    return ["a.xlsx"], {}, "were merged"


def counts_and_a_filter():
    others = TABLE[:5].assign(date="1999-01-01")
    rows = pd.concat([TABLE.assign(n=1), TABLE[:3].assign(n=0), others.assign(n=7)])
    rows.to_csv("a.csv", index=False)
    return ["a.csv", "--count", "n", "--where", "date >= '2023-01-01'"], {}, "kept 123 rows of 128"


def named_columns():
    TABLE[["offense"]].assign(e=METRES[:, 0], n=METRES[:, 1]).to_csv("a.csv", index=False)
    return ["a.csv", "--x", "E", "--y", "N", "--crs", "EPSG:32616"], {}, "baseline"


def well_known_text():
    POINTS.to_crs(3857).to_csv("a.csv", index=False)
    return ["a.csv", "--crs", "3857"], {}, "baseline"


def zipped_shapefile_without_prj():
    POINTS.set_geometry(POINTS.force_3d(5)).to_file("a.shp")
    with zipfile.ZipFile("a.zip", "w") as archive:
        for part in ("shp", "shx", "dbf"):
            archive.write(f"a.{part}", f"data/a.{part}")
    return ["a.zip", "--crs", "EPSG:32616"], {}, "baseline"


def one_geodatabase_for_both():
    POINTS.dissolve("offense").reset_index().to_file("a.gdb", layer="events", driver="OpenFileGDB")
    TRACTS.to_crs(3435).to_file("a.gdb", layer="tracts", driver="OpenFileGDB")
    return ["a.gdb"], {"window": "a.gdb|layername=tracts"}, "Split 2 multipoints"


def census_text_and_a_repeated_tract():
    empty = TRACTS[:1].set_geometry(TRACTS[:1].translate(-500, 0)).assign(income="-666666666")
    tracts = TRACTS.assign(income=TRACTS.income.map("${:,.0f}".format))
    pd.concat([tracts, tracts[:1], empty]).to_crs(4326).to_file("t.geojson")
    return ["clean.csv"], {"window": "t.geojson"}, "-666666666 was taken as missing"


def invalid_overlapping_and_empty_polygons():
    spiked = shapely.Polygon([*TRACTS.geometry[0].exterior.coords, (441000, 4.639e6)])
    wider = shapely.box(441400, 4.64e6, 442000, 4.641e6)
    shapes = [spiked, *TRACTS.geometry[1:3].force_3d(9), wider, shapely.Polygon()]
    TRACTS.iloc[[0, 1, 2, 3, 0]].set_geometry(shapes, crs=32616).to_file("t.gpkg")
    return ["clean.csv"], {"window": "t.gpkg"}, "Repaired 1 invalid polygon"


def moved(table, factor, crs):
    """The table scaled about the middle of the tracts, which goes to the origin of ``crs``."""
    shapes = shapely.transform(table.geometry.array, lambda xy: (xy - (441010, 4640500)) * factor)
    return table.set_geometry(list(shapes), crs=crs)


def across_the_antimeridian():
    for name, table in {"a.parquet": POINTS, "t.parquet": TRACTS}.items():
        moved(table, 1, "+proj=tmerc +lon_0=180 +lat_0=-17").to_crs(4326).to_parquet(name)
    return ["a.parquet"], {"window": "t.parquet"}, "UTM zone"


def as_wide_as_a_country():
    moved(POINTS, 1000, 5070).to_crs(4326).to_parquet("a.parquet")
    moved(TRACTS, 1000, 5070).to_parquet("t.parquet")
    return ["a.parquet"], {"window": "t.parquet"}, "equal-area projection"


def a_plot_of_200_metres():
    moved(POINTS, 0.1, None).set_crs(None, allow_override=True).to_csv("a.csv")
    moved(TRACTS, 0.1, None).set_crs(None, allow_override=True).to_csv("t.csv")
    return ["a.csv", "--crs", "local"], {"window": "t.csv"}, "baseline"


@pytest.mark.parametrize(
    "make",
    [
        european_export,
        unicode_text_with_failed_geocodes,
        workbook_with_untidy_labels,
        counts_and_a_filter,
        named_columns,
        well_known_text,
        zipped_shapefile_without_prj,
        one_geodatabase_for_both,
        census_text_and_a_repeated_tract,
        invalid_overlapping_and_empty_polygons,
        across_the_antimeridian,
        as_wide_as_a_country,
        a_plot_of_200_metres,
    ],
)
def test_each_form_gives_the_clean_result(make):
    arguments, options, note = make()
    record = printed(*arguments, **options)
    assert record["n_events"] == 120
    assert estimates(record) == pytest.approx(estimates(printed("clean.csv")), rel=1e-9)
    assert any(note in each for each in record["notes"])


@pytest.mark.parametrize(
    ("names", "flags", "message"),
    [
        (["latitude", "longitude"], [], "look swapped"),
        (["x", "y"], [], "no CRS for a.csv"),
        (["x", "y"], ["--crs", "EPSG:32616"], "None of the 120 events"),
        (["p", "q"], [], "--x and --y"),
        (["lon", "lat"], ["--where", "offense.upper() = 'NA'"], "--where"),
        (["lon", "lat"], ["--by", "district"], "which is no column"),
        (["lon", "lat"], ["--by", "date", "--compare-se"], "--by"),
        (["lon", "lat"], ["--by", "date", "--zones", "tracts.parquet"], "needs -o"),
    ],
)
def test_what_is_ambiguous_exits_with_its_cause(names, flags, message):
    TABLE.set_axis(["offense", "date", *names], axis="columns").to_csv("a.csv", index=False)
    result = run("a.csv", *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


PIXELS = RANDOM.integers(1, 900, (10, 20)).astype(float)
WEST = np.indices(PIXELS.shape)[1] < 3
GRID = (100, 0, 440000, 0, -100, 4641000)
RASTERS = {
    "nodata": {"bands": [np.where(WEST, -1, PIXELS)], "nodata": -1},
    "NaN": {"bands": [np.where(WEST, np.nan, PIXELS)]},
    "mask": {"bands": [PIXELS], "mask": ~WEST},
    "undeclared": {"bands": [np.where(WEST, -9999, PIXELS)]},
    "scaled": {"bands": [np.where(WEST, np.nan, 4 * PIXELS - 8)], "scale": 0.25, "offset": 2},
    "partial": {"bands": [PIXELS[:, 3:]], "grid": (100, 0, 440300, 0, -100, 4641000)},
    "south-up": {"bands": [PIXELS[::-1, 3:]], "grid": (100, 0, 440300, 0, 100, 4640000)},
    "rotated": {"bands": [PIXELS[:, 3:].T], "grid": (0, 100, 440300, -100, 0, 4641000)},
    "second band": {"bands": [PIXELS**2, np.where(WEST, np.nan, PIXELS)]},
}


def write_raster(bands, grid=GRID, nodata=None, mask=None, scale=1, offset=0):
    """Write z.tif, whose last band is called "lights"."""
    count, height, width = np.shape(bands)
    placed = {"crs": 32616, "transform": rasterio.Affine(*grid), "nodata": nodata}
    with rasterio.open(
        "z.tif", "w", "GTiff", width, height, count, dtype="float64", **placed
    ) as file:
        file.write(np.array(bands))
        file.scales, file.offsets = [scale] * count, [offset] * count
        file.set_band_description(count, "lights")
        if mask is not None:
            file.write_mask(mask)


@pytest.mark.parametrize("form", RASTERS)
def test_each_form_of_raster_gives_the_poisson_regression_of_its_pixels(form):
    write_raster(**RASTERS[form])
    flags = ["--raster", "z=z.tif|band=lights", "--cell-size", "25"]
    record = printed("clean.csv", *flags, command="intensity", terms="z")
    edges = (np.arange(11) * 100, np.arange(21) * 100)
    counts = np.histogram2d(4641000 - METRES[:, 1], METRES[:, 0] - 440000, edges)[0][~WEST]
    design = np.vander(PIXELS[~WEST], 2, increasing=True)
    score = (counts - 0.01 * np.exp(design @ estimates(record))) @ design
    assert score == pytest.approx([0, 0], abs=1e-3)
    left_out = f"(15% of the window) and {120 - counts.sum():.0f} events where 'z' is missing"
    assert any(left_out in note for note in record["notes"])


def test_awkward_names_and_values_reach_the_geopackage():
    kinds = TABLE.offense.map({"Café theft": "盗窃", "Vandalism": "A/B"}).mask(
        TABLE.index < 30, "A&B"
    )
    case = pd.array([None, *range(119)], "Int64")
    TABLE.assign(offense=kinds, fid="x", FID=7, geom="g", case=case).to_csv("a.csv", index=False)
    cell, urban = pd.array([2**59 + 1, None, 2, 3]), pd.array([True, None, False, True])
    TRACTS.assign(z_a_b=5, cell=cell, urban=urban, ward=pd.array([1, None, 2, 2])).to_file("t.gpkg")
    printed("a.csv", "-o", "out.gpkg", "--events", window="t.gpkg", terms="1")
    with closing(sqlite3.connect("out.gpkg")) as database:
        event = database.execute(
            'SELECT fid, FID_input, geom, "case", p_盗窃 + p_a_b + p_a_b_2 FROM probabilities'
        ).fetchall()[-1]
        zone = database.execute("SELECT geoid, z_a_b_input, cell, urban, ward FROM residuals")
        assert repr(zone.fetchone()) == repr(("001", 5, 2**59 + 1, 1, 1))
    assert repr(event[:4]) == repr(("x", 7, "g", 118))
    assert event[4] == pytest.approx(1)


def test_missing_reaches_the_window_where_a_covariate_names_it_too():
    TRACTS.assign(income=[31500.0, 48250.0, 61000.0, 1.0]).to_parquet("coded.parquet")
    flags = ("clean.csv", "--missing", "income=1")
    plain = printed(*flags, window="coded.parquet")
    named = printed(*flags, "--polygons", "income=coded.parquet", window="coded.parquet")
    assert named["n_events"] == plain["n_events"] == (METRES[:, 0] < 441500).sum()
    assert estimates(named) == pytest.approx(estimates(plain))
    assert len(set(named["notes"])) == len(named["notes"])


@pytest.mark.parametrize(("flag", "code", "events"), [("--count", 50, 100), ("--unique", 0, 120)])
def test_missing_reaches_the_events_that_are_scored(flag, code, events):
    values = np.arange(1, 121) if flag == "--unique" else np.ones(120, int)
    values[:20] = code
    TABLE.assign(n=values).to_csv("coded.csv", index=False)
    flags = ("--missing", code, flag, "n", "--score", "coded.csv", "--cell-size", 100)
    record = printed("coded.csv", *map(str, flags), command="intensity")
    assert record["n_events"] == events
    score = record["score"]
    clean = TABLE[120 - events :]
    clean.to_csv("kept.csv", index=False)
    expected = printed("kept.csv", "--score", "kept.csv", "--cell-size", "100", command="intensity")
    assert score["hit_rate"] == pytest.approx(expected["score"]["hit_rate"])


def test_the_output_never_replaces_an_input():
    TRACTS.to_file("t.gpkg")
    before = Path("t.gpkg").read_bytes()
    result = run("clean.csv", "-o", "t.gpkg", "--overwrite", "--zones", "t.gpkg", terms="1")
    assert (result.exit_code, Path("t.gpkg").read_bytes()) == (2, before)
    assert "one of the inputs" in result.stderr


def test_by_reports_a_failed_group_and_writes_the_rest():
    pd.concat([TABLE, TABLE[:1].assign(date="2025-01-01")]).to_csv("a.csv", index=False)
    record = printed("a.csv", "--by", "year(date)", "-o", "years.gpkg", command="intensity")
    alone = printed("a.csv", "--where", "year(date) = 2024", command="intensity")
    assert estimates(record)[2:] == pytest.approx(estimates(alone), rel=1e-12)
    assert list(record["failures"]) == ["2025"]
    assert record["layers"][:2] == ["residuals_2023", "residuals_2024"]
    assert gpd.read_file("years.gpkg", layer="residuals_2024").observed.sum() == 60
