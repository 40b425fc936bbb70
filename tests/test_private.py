"""With default settings, no command writes or prints a value from a row, or an event's place."""

import re
import shlex
import sqlite3
from contextlib import chdir, closing
from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from tests import public
from tests.command_line import run_geoppp
from tests.report.page import Page
from tests.report.test_project import project

EVENTS, WEST, SOUTH, CRS = 300, 500_000, 5_800_000, "EPSG:32630"
# Every planted text has one of these in it.
MARKERS = ("zqxjv", "1931-07-", "03:47:29", "7700900", "47.1357", "96.2468", "888421")
FILTERS = [
    "name != 'Zqxjv Name 7' and dob != '1931-07-09' and phone not in (7700900011, 7700900012)",
    "dob > '1931-07-02' and age < 96.2468 and not (address like '%12 zqxjv%')",
    "onset != '2022-06-15 03:47:29' and status != 'Zqxjv Stray'",
]
# What to give a flag: by its name, or else each of those for its kind of value in turn.
BY_NAME = {"--window": ["zones.gpkg"], "--time": ["onset"], "--case": ["case"]}
BY_KIND = {
    "COL": ["status", "age", "onset"],
    "DAY": ["2022-07-01"],
    "F": ["status ~ age + income", "~ income"],
    "PATH": ["treated.gpkg"],
}
QUESTIONS = [[], ["--time"], ["--column", "--case"], ["--exposure"]]
FEW_DRAWS = {"scan": ["--replicates=39"], "marks": ["--replicates=200"]}
FEW_DRAWS |= {"risk": ["--permutations=39"], "near-repeat": ["--permutations=99"]}
COMMANDS = {
    name: {parameter.opts[0]: parameter for parameter in parameters}
    for name, parameters in public.commands().items()
    if any(parameter.metavar == "EVENTS" for parameter in parameters)
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A simulated line list with the usual slips, in a folder with a marker in its own name."""
    folder, random = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    (private := folder / "zqxjv patients").mkdir()
    xy = random.uniform(100, 5900, (EVENTS, 2))
    xy[:40] = random.normal(2500, 150, (40, 2))
    xy[270:] = xy[270]  # a care home
    xy, row = (xy + np.array([WEST, SOUTH])).round(1), np.arange(EVENTS)
    days = pd.Timestamp("2022-01-01") + pd.to_timedelta(14 * random.integers(26, size=EVENTS), "D")
    table = pd.DataFrame(
        {
            "name": [f"Zqxjv Name {each}" for each in row],
            "dob": [f"1931-07-{each % 28 + 1:02}" if each < 28 else "1980-01-01" for each in row],
            "phone": 7700900000 + row,
            "address": [f"{each} Zqxjv Road" for each in row],
            "wing": np.where((row >= 100) & (row < 120), "Zqxjv Wing", "Zqxjv Main"),
            "age": random.integers(20, 80, EVENTS).astype(float),
            "status": np.where((row < 40) | (random.random(EVENTS) < 0.25), "case", "control"),
            "onset": days.strftime("%Y-%m-%d 12:00:00"),
            "x": xy[:, 0].astype(object),
            "y": xy[:, 1],
        }
    )
    table.loc[[50, 51], "age"] = 47.1357, 96.2468
    table.loc[52, "onset"] = "2022-06-15 03:47:29"
    table.loc[[53, 54, 55, 56], "status"] = "Zqxjv Stray", "Zqxjv Twin", "zqxjv twin", "Zqxjv Away"
    table.loc[[56, 57], "x"] = 888421.0, "Zqxjv Lane"
    table.loc[100:111, "y"] = None
    table.to_csv(private / "list.csv", index=False)
    corners = np.array(list(product(range(0, 6000, 1500), repeat=2))) + np.array([WEST, SOUTH])
    columns = {"pop": 1000, "income": random.uniform(20, 60, 16)}
    zones = gpd.GeoDataFrame(columns, geometry=shapely.box(*corners.T, *corners.T + 1500), crs=CRS)
    zones.to_file(folder / "zones.gpkg")
    zones[5:7].to_file(folder / "treated.gpkg")
    return folder, xy


def ways_to_run(flags):
    """Words for each question that a command may take, with and without a window."""
    needed = [flag for flag, each in flags.items() if each.required and flag.startswith("-")]
    for question, window in product(QUESTIONS, (["--window"], [])):
        if all(flag in flags for flag in (*question, *window)):
            given = list(dict.fromkeys([*needed, *question, *window]))
            choices = BY_KIND | {"--exposure": ["pop"]} | BY_NAME
            for values in product(*(choices.get(f) or choices[flags[f].metavar] for f in given)):
                yield tuple(sorted(f"{f}={value}" for f, value in zip(given, values, strict=True)))


def outputs(flags, folder):
    folder.mkdir()
    kinds = {flag: str(each.metavar) for flag, each in flags.items()}
    return [
        f"{flag}={folder / kind.lower()}"
        for flag, kind in kinds.items()
        if kind.startswith("OUT.") or kind == "FOLDER"
    ]


def contents(folder):
    """The bytes of every file as text, what a reader of it sees, and its shapes."""
    raw, seen, shapes = [], [], []
    for path in (each for each in folder.rglob("*") if each.is_file()):
        text = re.sub(r"base64,[^\"]*", "", path.read_bytes().decode("latin-1"))
        raw.append(re.sub(r"[0-9a-f]{200,}", "", text))  # the packed project is read below
        if path.suffix != ".gpkg":
            seen.append(Page(path).text if path.suffix == ".html" else text)
            continue
        with closing(sqlite3.connect(path)) as database:
            seen += [re.sub(r"X'\w*'|\w{200,}", "", line) for line in database.iterdump()]
        seen.append(project(path))
        for name, kind in pyogrio.list_layers(path):
            if kind is not None:
                shapes += list(pyogrio.read_dataframe(path, layer=name).to_crs(CRS).geometry)
    return "\n".join(raw), "\n".join(seen), shapes


def leaks(printed, folder, xy):
    raw, seen, shapes = contents(folder)
    found = [each for each in MARKERS if each in f"{printed}{raw}{seen}".casefold()]
    texts = re.findall(r"\d{6,7}(?:\.\d+)?", f"{printed} {seen}".replace(",", ""))
    numbers = np.array([0, *map(float, set(texts))])
    if (np.abs(xy[..., None] - numbers).min(axis=2) < 1).all(axis=1).any():
        found.append("coordinates in text")
    points = np.vstack([[0, 0], *map(shapely.get_coordinates, (shapes, shapely.centroid(shapes)))])
    if np.linalg.norm(xy[:, None] - np.unique(points, axis=0), axis=2).min() < 0.5:
        found.append("a shape on an event")
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_no_command_shows_a_row_or_a_place(name, study, tmp_path):
    (folder, xy), flags, successes = study, COMMANDS[name], 0
    quick = FEW_DRAWS.get(name, [])
    filtered = ["--json", *(f"--where={each}" for each in FILTERS)]
    for number, (words, more) in enumerate(
        product(dict.fromkeys(ways_to_run(flags)), ([], filtered))
    ):
        written = outputs(flags, out := tmp_path / str(number))
        with chdir(folder):
            done = run_geoppp(
                name, "zqxjv patients/list.csv", "--crs", CRS, *words, *more, *quick, *written
            )
        if done.exit_code:  # an error may quote a cell, but leaves no file
            assert not list(out.iterdir()), done.stderr
        else:
            assert len(list(out.iterdir())) == len(written) >= 2
            assert leaks(done.output, out, xy) == [], (words, more)
            successes += 1
    assert successes >= 2


def test_the_search_finds_what_is_asked_for(study, tmp_path):
    (folder, xy), words = study, ["--formula", "status ~ age", "--se", "poisson", "--events"]
    source = folder / "zqxjv patients" / "list.csv"
    done = run_geoppp("multitype", source, "--crs", CRS, *words, "-o", tmp_path / "a.gpkg")
    found = leaks(done.output, tmp_path, xy)
    assert {"zqxjv", "1931-07-", "coordinates in text", "a shape on an event"} < set(found)


@pytest.mark.parametrize(
    "more",
    [
        "--by wing --where \"wing like '%main'\"",
        "--by address --where 'phone > 7700900290 or age > 0'",
        "--merge 'case=case,ZQXJV stray' --missing 'Zqxjv Twin' --missing=name='Zqxjv Name 3'",
        "--effects --smooth --cross-validate --window zones.gpkg",
    ],
)
def test_nor_do_other_flags(more, study, tmp_path):
    folder, xy = study
    table = pd.read_csv(folder / "zqxjv patients" / "list.csv")
    table.assign(
        wing=table.wing.str[6:].mask(table.index == 60, "Zqxjv main"),
        address=table.address.where(table.index.isin([61, 62]), "Elsewhere"),
    ).to_csv(source := folder / "zqxjv patients" / "other.csv", index=False)
    words = [f"{source}|subset=name != 'Zqxjv Name 9'", "--crs", CRS, "--formula", "status ~ age"]
    with chdir(folder):
        written = outputs(COMMANDS["multitype"], tmp_path / "out")
        done = run_geoppp("multitype", *words, "--se=poisson", *shlex.split(more), *written)
    assert done.exit_code == 0, done.stderr
    assert leaks(done.output, tmp_path, xy) == []


def test_nor_does_python(study, tmp_path):
    folder, xy = study
    events = geoppp.read_events(folder / "zqxjv patients" / "list.csv", crs=CRS, where=FILTERS[:2])
    fit = geoppp.fit_multitype(events, "status ~ income", window=folder / "zones.gpkg")
    fit.to_geopackage(tmp_path / "a.gpkg")
    fit.to_html(tmp_path / "a.html")
    assert leaks(fit.summary(), tmp_path, xy) == []
