"""What the plugin hands to the command, seen by a stand-in that records it and stops."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio

from geoppp.io.geopackage import write_geopackage
from geoppp.io.layers import read_layer
from tests.report.samples import raster, zones

RECORDER = """
import json, os, pathlib, re, shutil, sys
here = pathlib.Path(__file__).parent
for copy in re.findall(r"/[^=\\n]*/geoppp-[^\\n]*\\.(?:gpkg|tif)", "\\n".join(sys.argv[1:])):
    shutil.copy(copy, here)
seen = {"words": sys.argv[1:], "environment": dict(os.environ)}
(here / "seen.json").write_text(json.dumps(seen))
sys.stderr.write("Error: Recorded.\\n")
sys.exit(2)
"""
SLEEPER = """
import os, pathlib, signal, subprocess, sys, tempfile, time
signal.signal(signal.SIGINT, signal.SIG_IGN)
worker = subprocess.Popen(["sleep", "60"])
pathlib.Path(__file__).with_name("pids").write_text(f"{os.getpid()} {worker.pid}")
(output,) = [word.partition("=")[2] for word in sys.argv if word.startswith("--output=")]
scratch = pathlib.Path(output).with_name(f".geoppp-{os.environ['GEOPPP_SCRATCH_TAG']}abc")
scratch.mkdir()
(scratch / "partial.gpkg").write_text("events")
pathlib.Path(__file__).with_name("temporary").write_text(tempfile.mkdtemp())
print("progress: 10% Sleeping", file=sys.stderr, flush=True)
time.sleep(60)
"""
WRITER = """
import pathlib, shutil, sys
(output,) = [word.partition("=")[2] for word in sys.argv if word.startswith("--output=")]
shutil.copy(pathlib.Path(__file__).with_name("ready.gpkg"), output)
"""
BOW_TIE = "POLYGON ((0 0, 9 9, 9 0, 0 9, 0 0))"


def program(folder, source):
    folder.mkdir(exist_ok=True)
    path = folder / "geoppp"
    path.write_text(f"#!{sys.executable} -IS\n{source}")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def hand(qgis, city, tmp_path):
    """Run a tool with the recorder, and give the error, the words and the environment."""
    recorder = {"GEOPPP_EXECUTABLE": program(tmp_path, RECORDER)}

    def run(algorithm="intensity", environment=None, options=None, **parameters):
        usual = {"EVENTS": city / "bars.gpkg", "WINDOW": city / "tracts.gpkg"}
        parameters = usual | {"OUTPUT": tmp_path / "out.gpkg"} | parameters
        arguments = {"environment": recorder | (environment or {}), **(options or {})}
        found = qgis("run", algorithm=algorithm, parameters=parameters, **arguments)
        seen = tmp_path / "seen.json"
        return found | (json.loads(seen.read_text()) if seen.exists() else {})

    return run


def points(fields, *rows):
    placed = [[f"POINT ({index} 5)", *row] for index, row in enumerate(rows)]
    return {"kind": "Point", "fields": fields, "rows": placed}


def test_unsaved_edits_arrive(hand, tmp_path):
    rows = points(["kind:string"], ["a"], ["b"], ["c"])
    edits = {"delete": 1, "change": [2, "kind", "changed"], "add": ["POINT (7 7)", "added"]}
    assert hand(EVENTS=rows | {"unsaved": edits})["error"] == "Recorded."
    copy = pyogrio.read_dataframe(tmp_path / "scratch.gpkg")
    assert dict(zip(copy.kind, copy.geometry.x, strict=True)) == {"changed": 1, "c": 2, "added": 7}


def test_layers_that_are_removed_during_the_run_still_arrive(hand, city, tmp_path):
    events = points(["n:integer"], *([n] for n in range(90))) | {"select": "n % 2", "limit": 40}
    rasters = [{"raster": city / "lights.tif", "crs": "EPSG:32615"}]
    others = {"RASTERS": rasters, "DISTANCE_LAYERS": [{"vector": city / "bars.gpkg"}] * 9}
    assert hand(EVENTS=events, **others, options={"clear": True})["error"] == "Recorded."
    copy = pyogrio.read_dataframe(tmp_path / "scratch (selected or filtered).gpkg")
    assert list(copy.n) == list(range(1, 80, 2))
    bars = (pyogrio.read_dataframe(folder / "bars.gpkg") for folder in (city, tmp_path))
    assert len(set(map(len, bars))) == 1
    with (
        rasterio.open(city / "lights.tif") as original,
        rasterio.open(tmp_path / "lights.tif") as c,
    ):
        assert c.read(1, masked=True).mean() == original.read(1, masked=True).mean()


def test_repeated_fids_odd_fields_and_rows_with_no_place_arrive(hand, tmp_path):
    rows = points(["fid:integer", "geom:string", "id:string"], [1, "x", "007"], [1, "y", "008"])
    rows["rows"].append([None, 1, "z", "009"])
    hand(EVENTS=rows | {"virtual": {"twice": "2 * fid"}})
    copy = pyogrio.read_dataframe(tmp_path / "scratch.gpkg")
    expected = {"fid": [1] * 3, "geom": list("xyz"), "id": ["007", "008", "009"], "twice": [2] * 3}
    assert copy.drop(columns="geometry").to_dict("list") == expected
    assert list(read_layer(tmp_path / "scratch.gpkg").table) == [*expected, "geometry"]
    assert list(copy.geometry.isna() | copy.is_empty) == [False, False, True]


def test_a_layer_of_many_batches_arrives_whole(hand, tmp_path):
    hand(EVENTS=points(["n:integer"], *([n] for n in range(10_000))))
    assert list(pyogrio.read_dataframe(tmp_path / "scratch.gpkg").n) == list(range(10_000))


def test_invalid_polygons_and_a_crs_set_by_hand_arrive(hand, tmp_path):
    hand(WINDOW={"kind": "Polygon", "fields": [], "rows": [[BOW_TIE]], "crs": "EPSG:27700"})
    copy = pyogrio.read_dataframe(tmp_path / "scratch.gpkg")
    assert (copy.geometry[0].wkt, copy.crs.to_epsg()) == (BOW_TIE, 27700)


def test_fields_that_differ_only_in_case_are_told_apart(hand, tmp_path):
    rows = points(["kind:string", "KIND:string"], ["small", "capital"])
    run = hand("multitype", EVENTS=rows, TYPE_FIELD="KIND")
    assert "--formula=KIND_ ~ 1" in run["words"]
    assert pyogrio.read_dataframe(tmp_path / "scratch.gpkg")["KIND_"].item() == "capital"
    assert "Type it as 'KIND_'" in hand(EVENTS=rows, WHERE="KIND = 'capital'")["error"]


def test_a_raster_goes_as_it_is_unless_qgis_shows_it_otherwise(hand, city, tmp_path):
    path = city / "lights.tif"
    assert f"--raster=lights={path}" in hand(RASTERS=[path])["words"]
    hand(RASTERS=[{"raster": path, "nodata": [0.5, 2], "crs": "EPSG:32615"}])
    with rasterio.open(path) as original, rasterio.open(tmp_path / "lights.tif") as copy:
        expected = np.ma.masked_greater_equal(original.read(1, masked=True), 0.5)
        np.testing.assert_array_equal(copy.read(1, masked=True).filled(-1), expected.filled(-1))
        assert copy.crs.to_epsg() == 32615
        assert copy.transform.almost_equals(original.transform)


def test_the_formula_is_built_from_the_pickers(hand, city):
    rasters = [{"raster": city / "lights.tif", "name": n} for n in ("Income", "2020 (log)", "log")]
    run = hand(
        "multitype",
        EVENTS=points(["type of crime:string", "renters:double", "a+b:double"], ["x", 1, 2]),
        TYPE_FIELD="type of crime",
        WINDOW_FIELDS=["renters"],
        EVENT_FIELDS=["a+b"],
        RASTERS=rasters[:2],
        CLASS_RASTERS=rasters[2:],
        DISTANCE_LAYERS=[{"vector": city / "bars.gpkg", "name": "Bars & cafés"}] * 2,
    )
    terms = "renters + `a+b` + income_ + _2020_log + C(log_) + distance_to_bars_cafés"
    assert f"--formula=`type of crime` ~ {terms} + distance_to_bars_cafés_" in run["words"]
    assert sum(word.startswith("--polygons=renters=") for word in run["words"]) == 1


def test_being_near_is_picked_like_a_distance(hand, city):
    run = hand("intensity", NEAR_LAYERS=[city / "bars.gpkg"])
    assert "--formula=~ near_bars" in run["words"]
    assert sum(word.startswith("--near=near_bars=") for word in run["words"]) == 1


def test_each_picker_can_take_logs(hand, city):
    lights, bars = city / "lights.tif", city / "bars.gpkg"
    run = hand(
        "multitype",
        EVENTS=points(["kind:string", "a b:double"], ["x", 1]),
        TYPE_FIELD="kind",
        WINDOW_FIELDS=["income", "renters"],
        LOG_WINDOW_FIELDS=["income"],
        LOG_EVENT_FIELDS=["a b"],
        RASTERS=[lights],
        LOG_RASTERS=[lights],
        LOG_DISTANCE_LAYERS=[bars],
        LOG_DENSITY_LAYERS=[bars],
        DENSITY_RADIUS=500,
    )
    logs = ("income", "`a b`", "lights", "distance_to_bars", "density_of_bars")
    assert f"--formula=kind ~ renters + {' + '.join(f'log({x})' for x in logs)}" in run["words"]


def test_warnings_reach_the_message_bar_as_text(hand, tmp_path):
    writer = {"GEOPPP_EXECUTABLE": program(tmp_path, WRITER)}
    run = {"n_events": 9, "warnings": ["<b>Piles</b>.", "Word " * 20 + "--cell-size."]}
    write_geopackage(tmp_path / "ready.gpkg", [zones()], run)
    last, first = hand(environment=writer)["messages"]
    assert first == ["geoppp warning 1 of 2", "&lt;b&gt;Piles&lt;/b&gt;."]
    _, brief, whole = last
    assert brief.endswith("Word …")
    assert whole.endswith('--cell-size is "Cell size (metres)".')


def test_a_raster_keeps_its_crs_on_the_way_through_a_model(qgis, city, tmp_path):
    feet = replace(zones(), table=zones().table.to_crs(3435))
    write_geopackage(tmp_path / "ready.gpkg", [feet, raster()], {"n_events": 9})
    parameters = {"EVENTS": city / "bars.gpkg", "WINDOW": city / "tracts.gpkg"}
    qgis(
        "model",
        algorithm="density",
        parameters=parameters | {"OUTPUT": tmp_path / "out.gpkg", "LOAD_LAYERS": False},
        output="INTENSITY",
        then="native:polygonfromlayerextent",
        copy=tmp_path / "extent.gpkg",
        environment={"GEOPPP_EXECUTABLE": program(tmp_path, WRITER)},
    )
    assert pyogrio.read_dataframe(tmp_path / "extent.gpkg").crs.to_epsg() == 32616


def test_only_what_was_set_is_passed_and_zero_is_a_value(hand):
    flags = [word.partition("=")[0] for word in hand()["words"][2:]]
    assert flags == ["--window", "--formula", "--output"]
    words = hand(OVERLAP=0, METHOD=2, BLOCK_SIZE=1234.5678)["words"]
    assert {"--overlap=0.0", "--method=ql", "--block-size=1234.5678"} < set(words)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (
            {"WINDOW_FIELDS": ["income"], "FORMULA": "renters"},
            "does not use the covariate 'income'",
        ),
        ({"FORMULA": "offense ~ renters"}, "only the part of the formula after ~"),
        ({"LOG_WINDOW_FIELDS": ["income"], "FORMULA": "income"}, "does not have log(income)"),
        ({"DENSITY_RADIUS": 100}, "both its layers and a radius"),
    ],
)
def test_inputs_that_contradict_each_other_are_refused(hand, parameters, message):
    assert message in hand(**parameters)["error"]


def test_the_child_has_none_of_the_paths_of_qgis_and_the_copies_are_removed(hand):
    names = ["PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "GDAL_DATA", "LD_LIBRARY_PATH", "DYLD_X"]
    run = hand(environment=dict.fromkeys([*names, "KEPT"], "/qgis"))
    assert [name for name, value in run["environment"].items() if value == "/qgis"] == ["KEPT"]
    assert not Path(run["words"][1]).exists()


def test_only_a_file_that_was_there_at_the_start_may_be_replaced(hand, tmp_path):
    assert "--overwrite" not in hand()["words"]
    write_geopackage(tmp_path / "out.gpkg", [zones()], {})
    assert "--overwrite" in hand()["words"]


def test_cancel_stops_a_stubborn_child_and_its_workers_and_removes_its_files(hand, tmp_path):
    (others := tmp_path / ".geoppp-of-another-run").mkdir()
    sleeper = {"GEOPPP_EXECUTABLE": program(tmp_path / "sleeper", SLEEPER)}
    assert hand(environment=sleeper, options={"cancel_at": "Sleeping"})["error"] == "Cancelled."
    for pid in (tmp_path / "sleeper" / "pids").read_text().split():
        status = Path("/proc", pid, "status")
        assert not status.exists() or "zombie" in status.read_text()
    assert list(tmp_path.glob(".geoppp-*")) == [others]
    assert not Path((tmp_path / "sleeper" / "temporary").read_text()).exists()


def test_a_crash_shows_the_last_lines(hand, tmp_path):
    crash = {"GEOPPP_EXECUTABLE": program(tmp_path / "crash", "raise MemoryError('no room')")}
    error = hand(environment=crash)["error"]
    assert error.startswith("geoppp stopped with status 1.")
    assert error.endswith("MemoryError: no room")


def test_the_variable_comes_first_then_the_setting_then_the_path(hand, tmp_path):
    variable, setting, on_path = (
        program(
            tmp_path / name, f"import sys; print('Error: {name}', file=sys.stderr); sys.exit(2)"
        )
        for name in ("variable", "setting", "path")
    )

    def found(variable, setting, folder):
        environment = {"GEOPPP_EXECUTABLE": variable, "PATH": str(folder)}
        return hand(environment=environment, options={"setting": setting})["error"]

    folder = Path(on_path).parent
    assert found(variable, setting, folder) == "variable"
    assert found("", setting, folder) == "setting"
    assert found("", "", folder) == "path"
    assert 'Run the tool "Set up geoppp"' in found("", "", tmp_path / "nowhere")
    assert "GEOPPP_EXECUTABLE names" in found(f"{variable}-gone", setting, folder)


def test_a_geopackage_of_the_users_own_is_never_replaced(hand, city, tmp_path):
    own = shutil.copy(city / "tracts.gpkg", tmp_path / "own.gpkg")
    assert "is not a result of geoppp" in hand(OUTPUT=own)["error"]


def test_an_earlier_result_is_replaced_unless_it_is_in_use(hand, tmp_path):
    path = tmp_path / "out.gpkg"
    write_geopackage(path, [zones(), raster()], {})
    residuals = f"{path}|layername=residuals"
    for loaded in ({"vector": residuals}, {"raster": f"GPKG:{path}:intensity"}):
        assert "is read from" in hand(options={"project": [loaded]})["error"]
    assert "is read from" in hand(WINDOW=residuals)["error"]
    assert hand()["error"] == "Recorded."
