"""What a result needs before it is sent: a title, a backdrop, tables, and the events on request."""

import io
import re
import sqlite3
import zipfile
from contextlib import closing
from functools import cache
from xml.etree.ElementTree import fromstring

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from geoppp import InputError
from tests.command_line import run_geoppp

CITY = geoppp.sample_city()
EVENTS, TRACTS, STREETS = (CITY / name for name in ("incidents.csv", "tracts.gpkg", "streets.gpkg"))
PEOPLE = {"window": TRACTS, "exposure": "population"}
ROBBERIES = geoppp.read_events(EVENTS, where="offense = 'Robbery'")


@cache
def scanned():
    return geoppp.scan(ROBBERIES, **PEOPLE, replicates=19)


def read_table(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.mark.parametrize(
    "words",
    [
        "hotspots --top 3",
        "density --cell-size 400 --bandwidth 400",
        "rates --exposure population",
        "compare --time date",
        "scan --exposure population --replicates 19",
        "intensity --formula ~renters --cell-size 500 --se poisson",
        "intensity --formula ~1 --cell-size 500 --se poisson --by year(date)",
    ],
)
def test_every_command_with_a_map_takes_them(words, tmp_path):
    command, *options = words.split()
    files = ["-o", tmp_path / "a.gpkg", "--report", tmp_path / "a.html", "--csv", tmp_path / "a"]
    area = ["--zones" if command == "compare" else "--window", TRACTS]
    dress = ["--title", "Week <1> & [% 2 %]", "--backdrop", STREETS]
    run_geoppp(command, EVENTS, "--where", "offense = 'Robbery'", *area, *options, *files, *dress)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<h1>Week &lt;1&gt; &amp; [% 2 %]</h1>" in page and "<dd>streets.gpkg</dd>" in page
    assert page.index("What was left out</h2>") < page.index("Appendix: methods")
    lines = pyogrio.read_dataframe(tmp_path / "a.gpkg", layer="backdrop")
    assert list(lines) == ["geometry"] and lines.length.sum() > 500_000
    stored = set(pyogrio.list_layers(tmp_path / "a.gpkg")[:, 0])
    tables = {file.stem for file in (tmp_path / "a").iterdir()}
    assert "run" in tables and tables <= stored - {"backdrop", "members"}


def test_the_project_has_each_layer_once_with_the_backdrop_under_the_hotspots(tmp_path):
    path = tmp_path / "a.gpkg"
    geoppp.hotspots(ROBBERIES, top=3).to_geopackage(path, backdrop=STREETS, title="Week 1")
    with closing(sqlite3.connect(path)) as database:
        (stored,) = database.execute("SELECT content FROM qgis_projects").fetchone()
    project = fromstring(zipfile.ZipFile(io.BytesIO(bytes.fromhex(stored))).read("maps.qgs"))
    names = [each.get("name") for each in project.iter("layer-tree-layer")]
    assert names[:2] == ["hotspots", "backdrop"] and len(set(names)) == len(names)
    assert project.findtext("title") == "Week 1"


def test_the_backdrop_is_drawn_between_the_colours_and_the_ranks(tmp_path):
    scanned().to_html(tmp_path / "plain.html")
    scanned().to_html(tmp_path / "over.html", backdrop=TRACTS)
    plain, over = ((tmp_path / f"{n}.html").read_text("utf-8") for n in ("plain", "over"))
    assert "#40464d" not in plain
    assert over.index("Cluster 1: ") < over.index("#40464d") < over.index(">1</text>")


def test_a_backdrop_that_cannot_help_is_refused(tmp_path):
    far = gpd.GeoDataFrame(geometry=[shapely.LineString([(10, 50), (11, 50)])], crs=4326)
    for backdrop, message in ((ROBBERIES, "lines or polygons"), (far, "No part of the backdrop")):
        with pytest.raises(InputError, match=message):
            scanned().to_html(tmp_path / "a.html", backdrop=backdrop)
    assert not list(tmp_path.iterdir())


def test_what_was_left_out_follows_the_results(tmp_path):
    outside = ROBBERIES[:2].set_geometry(ROBBERIES[:2].translate(0.2, 0))
    geoppp.rates(pd.concat([ROBBERIES, outside]), **PEOPLE).to_html(tmp_path / "a.html")
    before, appendix = (tmp_path / "a.html").read_text("utf-8").split("Appendix: methods")
    assert re.search(r"What was left out</h2>\s*<ul>.*<li>Left out 2 events", before, re.S)
    assert "Left out" not in appendix and "Distances and areas are measured" not in before


def test_the_tables_are_those_of_the_geopackage_with_its_blanks(tmp_path):
    rates = geoppp.rates(ROBBERIES, **PEOPLE)
    rates.to_geopackage(tmp_path / "a.gpkg", min_count=5)
    first, *_ = rates.to_csv(tmp_path / "new", min_count=5)
    stored = pyogrio.read_dataframe(tmp_path / "a.gpkg", layer=first, read_geometry=False)
    table = read_table(tmp_path / "new", first)
    assert list(table) == list(stored) and table.observed.isna().any()
    np.testing.assert_allclose(table.observed, stored.observed)
    assert not table.observed.between(1, 4).any()


def test_text_stays_text_and_an_earlier_line_list_does_not_stay(tmp_path):
    texts = ["=1+1", "@SUM(A1)", " +cmd|x", "-3.5", 'Café, "A"\nB']
    events = ROBBERIES.assign(**{"=note": np.resize(texts, len(ROBBERIES))})
    result = geoppp.scan(events, **PEOPLE, replicates=19)
    (tmp_path / "mine.csv").write_text("kept")
    assert "members" in result.to_csv(tmp_path, events=True)
    cells = set(read_table(tmp_path, "members")["'=note"])
    assert cells == {*(f"'{text}" for text in texts[:3]), *texts[3:]}
    with pytest.raises(InputError, match="it exists"):
        result.to_csv(tmp_path)
    names = result.to_csv(tmp_path, overwrite=True)
    assert {file.stem for file in tmp_path.iterdir()} == {*names, "mine"} and "members" not in names


@pytest.mark.parametrize(
    "model",
    [
        PEOPLE,
        PEOPLE | {"time": "date", "max_days": 60},
        {"time": "date", "max_radius": 800},
        {"time": "date", "prospective": True},
        {"column": "is_late", "case": "yes"},
        None,
    ],
)
def test_the_members_are_the_cases_that_each_cluster_counts(model):
    events = ROBBERIES.assign(is_late=np.where(np.arange(len(ROBBERIES)) % 3, "no", "yes"))
    if model is None:
        result = geoppp.fit_intensity(events, **PEOPLE, cell_size=400).scan(replicates=19)
    else:
        result = geoppp.scan(events, replicates=19, **model)
    clusters, members = result.clusters, result.members
    assert members["rank"].value_counts().sort_index().tolist() == clusters.observed.tolist()
    shapes = clusters.geometry.array[members["rank"] - 1]
    assert members.to_crs(clusters.crs).geometry.array.distance(shapes).max() < 1


def test_members_are_written_only_on_request(tmp_path):
    assert "members" not in scanned().to_geopackage(tmp_path / "a.gpkg")
    assert "members" not in scanned().to_geopackage(tmp_path / "b.gpkg", events=True, min_count=5)
    given = ["--window", TRACTS, "--exposure", "population", "--replicates", 19]
    run_geoppp("scan", EVENTS, *given, "--events", "--csv", tmp_path / "c")
    members = read_table(tmp_path / "c", "members")
    assert {"rank", "offense"} <= set(members)
    places = shapely.points(members[["point_longitude", "point_latitude"]])
    assert geoppp.read_events(EVENTS).to_crs(4326).union_all().buffer(1e-7).contains(places).all()
