"""A CRS that does not fit, and datum shifts that PROJ can only guess."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError
from geoppp.space.study import load_study
from tests.ground import EVENTS, TRACTS, warnings_of

POINTS, ZONES = geoppp.read_events(EVENTS), gpd.read_file(TRACTS)
NO_DATUM = "+proj=longlat +ellps=intl +no_defs"


def kinds(*inputs):
    return [note.kind for note in warnings_of(load_study(*inputs).notes)]


def labelled(table, crs):
    return table.set_crs(crs, allow_override=True)


def test_a_guessed_shift_matters_only_between_inputs():
    assert kinds(labelled(POINTS, NO_DATUM), ZONES) == ["datum_shift_unknown"]
    assert kinds(POINTS, labelled(ZONES, NO_DATUM)) == ["datum_shift_unknown"]
    assert kinds(labelled(POINTS, NO_DATUM), labelled(ZONES, NO_DATUM)) == []
    assert kinds(POINTS.to_crs(4269), ZONES.to_crs(26917)) == []
    assert kinds(POINTS, ZONES.to_crs(6346)) == []


def test_a_rough_shift():
    # ED50 has no grid in Greece, so this holds whichever grids are installed.
    shift = {"xoff": 103.0, "yoff": 0.0}
    points, zones = (t.set_geometry(t.translate(**shift)) for t in (POINTS, ZONES))
    assert kinds(points.to_crs(4230), zones) == ["datum_shift_rough"]


def test_the_shift_of_a_covariate_or_of_zones():
    odd = labelled(POINTS.iloc[:3], NO_DATUM)
    options = {"window": ZONES, "covariates": {"d": geoppp.Distance(odd)}, "se": "poisson"}
    fit = geoppp.fit_multitype(POINTS, "offense ~ d", **options)
    assert "PROJ knows no shift" in fit.notes[0]
    assert "PROJ knows no shift" in geoppp.fit_intensity(POINTS, "~ d", **options).notes[0]
    assert not any("PROJ" in note for note in fit.residuals(ZONES).attrs["notes"])
    assert "PROJ knows no shift" in fit.residuals(labelled(ZONES, NO_DATUM)).attrs["notes"][0]


def test_a_crs_that_cannot_be_the_windows():
    table = POINTS.to_crs(32617).get_coordinates()
    window = shapely.box(*ZONES.to_crs(32617).total_bounds)
    assert kinds(table, window, 32617) == []
    assert kinds(table, window, 27700) == ["crs_out_of_area"]
    with pytest.raises(geoppp.InputError, match=r"taken to be in WGS 84 / UTM zone 16N.*\|crs="):
        load_study(POINTS, window, 32616)


def test_a_crs_after_a_path_that_cannot_be_its_own(tmp_path):
    POINTS.to_crs(32617).get_coordinates().to_csv(tmp_path / "xy.csv", index=False)
    assert kinds(f"{tmp_path}/xy.csv|crs=EPSG:27700") == ["crs_out_of_area"]


def test_degrees_taken_for_plain_metres():
    table = pd.DataFrame(POINTS.get_coordinates())
    for crs in ("local", 32618):
        with pytest.raises(InputError, match=r'only 0.07 m across.*crs="EPSG:4326"'):
            kinds(table, shapely.box(*ZONES.total_bounds), crs)
    unit = (table - table.min()) / (table.max() - table.min())
    assert kinds(unit, shapely.box(0, 0, 1, 1), "local") == []
