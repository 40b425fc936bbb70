"""Events and their window together."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geoppp import InputError, read_events
from geoppp.io.inputs import notes_of
from geoppp.space.study import load_study

WINDOW = gpd.GeoSeries([shapely.box(10.7, 59.9, 10.8, 59.95)], crs=4326)


def scatter(n=200, extra=()):
    points = np.random.default_rng(0).uniform((10.71, 59.91), (10.79, 59.94), (n, 2))
    return pd.DataFrame([*points, *extra], columns=["lon", "lat"])


def test_every_dc_event_is_kept(dc):
    study = load_study(dc / "incidents.csv", dc / "tracts.gpkg")
    design = pd.read_csv(dc / "paper_design.csv")
    np.testing.assert_allclose(study.xy, design[["x", "y"]], atol=0.01, rtol=0)
    assert (len(study.xy), len(study.window.table)) == (5378, 179)
    assert study.notes == (
        "Distances and areas are measured in WGS 84 / UTM zone 18N (EPSG:32618).",
    )


def test_notes_and_the_path_travel_with_read_events(city):
    events = read_events(city / "incidents.csv", where="offense = 'Robbery'")
    study = pickle.loads(pickle.dumps(load_study(events[events.loss > 0], city / "tracts.gpkg")))
    assert "kept 440 rows of 3,660" in study.notes[0]
    assert study.inputs == {"events": "incidents.csv", "window": "tracts.gpkg"}
    assert study.paths == (city / "incidents.csv", city / "tracts.gpkg")


def test_events_outside_are_counted_and_rows_stay_aligned():
    table = scatter(extra=[(10.9, 59.9), (59.92, 10.75)])[::-1].assign(id=range(202))
    study = load_study(table, WINDOW).keep(np.arange(200) >= 50, "with no type")
    assert study.notes[:2] == (
        "Left out 2 events of 202 for lying outside the window.",
        "Of those outside, 1 would be inside with x and y swapped.",
    )
    assert study.notes[-1] == "Left out 50 events of 200 with no type."
    assert study.events.id.tolist() == list(range(52, 202))
    np.testing.assert_allclose(
        study.frame.transform_to(study.xy, WINDOW.crs), study.events[["lon", "lat"]]
    )
    with pytest.raises(InputError, match="all 150 were left out with no type"):
        study.keep(np.zeros(150, bool), "with no type")


def test_a_window_that_misses_the_events():
    with pytest.raises(
        InputError, match=r"None of the 200 events .* near \(10\.7.* near \(11\.750"
    ):
        load_study(scatter(), WINDOW.translate(1, 0))
    with pytest.raises(InputError, match=r"axes .* look swapped: 0 of its 200 events"):
        load_study(scatter().set_axis(["lat", "lon"], axis="columns"), WINDOW)


def test_a_swap_is_not_blamed_where_it_lands_inside_by_chance():
    points = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (300, 2)), columns=["x", "y"])
    study = load_study(points, shapely.box(0, 0, 100, 40), "local")
    assert not any("swapped" in note for note in study.notes)


def test_near_misses_point_to_the_border():
    study = load_study(scatter(extra=[(10.8001, 59.92)]), WINDOW)
    assert "1 would be inside if the window reached 25 m farther" in study.notes[1]


def test_a_stray_does_not_move_the_working_crs():
    study = load_study(scatter(extra=[(-1.2345, -1.2345)]))  # the note must not give it away
    assert study.frame.crs.to_epsg() == 32632
    assert "1 event far from all the others, the furthest to the south" in study.notes[0]


def test_events_across_the_antimeridian_are_neighbours():
    study = load_study(pd.DataFrame({"lon": [179.999, -179.999], "lat": [-16.8, -16.8]}))
    assert np.linalg.norm(np.diff(study.xy, axis=0)) == pytest.approx(213.2, rel=2e-3)


def test_crs_serves_the_input_that_lacks_one():
    bare = WINDOW.to_crs(25832).iloc[0]
    study = load_study(scatter(), bare, 25832)
    assert (len(study.xy), study.frame.crs.to_epsg(), study.notes) == (200, 25832, ())
    assert "crs= (--crs) does not apply" in load_study(scatter(), WINDOW, 25832).notes[-1]
    with pytest.raises(InputError, match="no CRS for the window"):
        load_study(scatter(), bare)
    with pytest.raises(InputError, match=r"plain metres .* another is in WGS 84"):
        load_study(scatter(), bare, "local")


def test_local_metres(sample_data):
    trees = read_events(sample_data / "bei/trees.csv", crs="local")
    study = load_study(trees, sample_data / "bei/plot.gpkg", "local")
    assert (study.frame.crs, len(study.xy), study.window.area, study.notes) == (None, 3604, 5e5, ())
    assert len(load_study(trees).xy) == 3604


def test_other_points_keep_their_index():
    study = load_study(scatter(), WINDOW)
    points, xy = study.locate_points(
        pd.concat([scatter(0, [(0, 0)]), scatter(2)], ignore_index=True)
    )
    assert points.index.tolist() == [1, 2]
    assert "Left out 1 point of 3" in notes_of(points)[0]
    np.testing.assert_array_equal(xy, study.xy[:2])


def test_an_index_with_a_name_is_kept_as_a_column(tmp_path):
    table = scatter(3).assign(year=2024, case=["c", "a", "b"]).set_index(["year", "case"])
    wards = gpd.GeoDataFrame({"ward": ["North"]}, geometry=WINDOW).dissolve("ward")
    table.to_parquet(tmp_path / "events.parquet")
    for source in (table, read_events(table), tmp_path / "events.parquet"):
        study = load_study(source, wards)
        assert study.events.case.to_dict() == {0: "c", 1: "a", 2: "b"}
    assert study.window.table.ward.tolist() == ["North"]


@pytest.mark.parametrize(("lost", "level"), [(10, "routine"), (11, "warning")])
def test_losing_more_than_a_tenth_of_the_events_is_a_warning(lost, level):
    study = load_study(pd.DataFrame({"x": np.arange(100.0), "y": 5.0}), crs="local")
    note = study.keep(np.arange(100) >= lost, "with no type").notes[-1]
    assert (note, note.level) == (f"Left out {lost} events of 100 with no type.", level)
