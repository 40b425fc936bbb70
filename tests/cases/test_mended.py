"""Inputs in the simulated town of `city/` that once ended in a refusal or a wrong file."""

import io
import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pyproj import CRS
from scipy import stats

import geoppp
from geoppp._util.progress import listening
from geoppp._util.threads import COMPILING, compiled
from geoppp.io.content import VectorLayer
from geoppp.io.geopackage import write_geopackage
from geoppp.regression.design import Design
from geoppp.regression.formula import parse_formula
from tests.command_line import run_geoppp

CITY = Path(__file__).parent / "city"
TRACTS = CITY / "tracts.geojson"
AFTER = "after(date, '2023-01-01')"
QUICK = {"method": "cl", "se": "poisson", "cell_size": 1000}
SHIFTED = "+proj=utm +zone=18 +ellps=clrk66 +towgs84=90,80,70"
EDITED = CRS(32618).to_wkt("WKT1_GDAL").replace("500000", "500300")  # it still claims its code


@pytest.fixture(scope="module")
def tracts():
    return gpd.read_file(TRACTS)


@pytest.fixture(scope="module")
def events():
    return geoppp.read_events(CITY / "events.csv")


def exact_limit(base_events, exposure_ratio):
    share = stats.binomtest(0, base_events).proportion_ci().high
    return share / (1 - share) / exposure_ratio


def test_an_hour_with_no_events_has_a_rate_of_zero(tmp_path):
    files = ["-o", tmp_path / "out.gpkg", "--report", tmp_path / "out.html", "--json"]
    model = ["--time", "date", "--formula", "~ hour(date)", "--method", "cl", "--cell-size", 1000]
    run = run_geoppp("intensity", CITY / "quiet_hour.csv", "--window", TRACTS, *model, *files)
    table = pd.DataFrame(json.loads(run.stdout)["coefficients"]).set_index("term")
    assert table.ratio["hour(date)[T.1]"] == pytest.approx(1.37, abs=0.005)
    quiet = table.loc["hour(date)[T.4]"]
    assert (quiet.ratio, quiet.ratio_low) == (0, 0) and np.isnan(quiet.se)
    assert quiet.ratio_high == pytest.approx(exact_limit(35, 1))
    stored = gpd.read_file(tmp_path / "out.gpkg", layer="coefficients")
    np.testing.assert_allclose(stored.ratio_high, table.ratio_high)
    assert "There are no events from 4:00." in (tmp_path / "out.html").read_text("utf-8")


@pytest.mark.parametrize(("empty", "base"), [("Brill", "Ashby"), ("Ashby", "Brill")])
def test_an_empty_class_leaves_the_others_as_they_are_without_it(tracts, events, empty, base):
    kept, formula = events[events.district != empty], "~ district * log(income)"
    counted = tracts.assign(n=[kept.to_crs(tracts.crs).within(g).sum() for g in tracts.geometry])
    others = counted[counted.district != empty].assign(log_income=lambda t: np.log(t.income))
    family = sm.families.Poisson()
    glm = smf.glm("n ~ district * log_income", others, family=family, exposure=others.population)
    counts = geoppp.read_events(counted, count="n")
    fit = geoppp.fit_intensity(counts, formula, window=tracts, exposure="population", **QUICK)
    table = fit.coefficients.set_index("term")
    np.testing.assert_allclose(table.dropna().estimate, glm.fit().params, atol=1e-6)
    np.testing.assert_allclose(table.dropna().se, glm.fit().bse, rtol=1e-5)
    assert table.ratio[f"district[T.{empty}]"] == 0
    assert table.loc[f"district[T.{empty}]:log(income)"].isna().all()
    assert f"The classes of district are compared with {base!r}." in fit.notes
    assert (fit.residuals().expected == 0).tolist() == (tracts.district == empty).tolist()


def test_an_empty_class_has_its_limit_in_maps_sentences_and_tests(tracts, events, tmp_path):
    tracts = tracts.assign(open=1 * (tracts.district != "Corve"))
    kept = events[events.district != "Corve"]
    fit = geoppp.fit_intensity(kept, "~ open", window=tracts, exposure="population", **QUICK)
    people = tracts.groupby("open").population.sum()
    limit = exact_limit(len(kept), people[0] / people[1])
    assert fit.coefficients.ratio_high[1] == pytest.approx(limit, rel=1e-4)
    there = fit.predict(events[events.district == "Corve"][:1]).iloc[0]
    assert (there.rate, there.rate_low) == (0, 0)
    assert there.rate_high == pytest.approx(limit * len(kept) / people[1], rel=1e-4)
    assert np.nanmin(fit.surface()["rate"]) == fit.smooth().zones().smoothed.min() == 0
    deviance = 2 * len(kept) * np.log(people.sum() / people[1])
    assert fit.test("open").statistic == pytest.approx(deviance, rel=1e-4)
    assert len(fit.select().coefficients) == 2
    fit.to_html(tmp_path / "out.html", min_count=3)
    assert "goes with no events at all (ratio 0," in (tmp_path / "out.html").read_text("utf-8")


def test_an_empty_cell_of_place_and_time_is_a_fall_of_all_its_events(tracts, events):
    late = pd.to_datetime(events.date) >= "2023-01-01"
    kept = events[~(late & (events.district == "Ashby"))]
    kept = geoppp.read_events(
        kept, accept="gap"
    )  # or else Ashby is taken to have stopped reporting
    fit = geoppp.fit_intensity(kept, f"~ district * {AFTER}", window=tracts, **QUICK)
    n = pd.crosstab(kept.district, late[kept.index])
    odds = n[True] / n[False]
    change = fit.change().set_index("area")
    assert change.change.tolist() == pytest.approx([-100, 100 * (odds.Corve / odds.Brill - 1)])
    ashby = change.loc["district = Ashby"]
    assert ashby.prevented == pytest.approx(n[False].Ashby * odds.Brill)
    assert ashby.prevented_low < 0.8 * ashby.prevented and -100 < ashby.change_high < -90
    with pytest.raises(geoppp.FitError, match="none before a date"):
        treated = tracts.assign(treated=1 * (tracts.district == "Ashby"))
        kept = events[late | (events.district != "Ashby")]
        geoppp.fit_intensity(kept, f"~ treated * {AFTER}", window=treated, accept="gap", **QUICK)


@pytest.mark.parametrize("crs", [None, SHIFTED, EDITED], ids=["no datum", "shifted", "edited"])
def test_layers_keep_a_crs_that_only_resembles_a_known_one(events, tmp_path, crs):
    window = gpd.read_file(CITY / "old_grid.shp")
    window = window.set_crs(crs or window.crs, allow_override=True)
    fit = geoppp.fit_intensity(events.to_crs(window.crs), window=window, **QUICK)
    fit.to_geopackage(path := tmp_path / "out.gpkg")
    with rasterio.open(path, TABLE="intensity") as raster, closing(sqlite3.connect(path)) as file:
        (project,) = file.execute("SELECT content FROM qgis_projects").fetchone()
        stored = [raster.crs.to_wkt(), gpd.read_file(path, layer="residuals").crs]
    project = ElementTree.fromstring(ZipFile(io.BytesIO(bytes.fromhex(project))).read("maps.qgs"))
    layers = project.findall(".//maplayer/srs/spatialrefsys")
    assert layers and not any(layer.findtext("authid") for layer in layers)
    corner = window.centroid[:1]
    for each in [*stored, *(layer.findtext("wkt") for layer in layers)]:
        lies = corner.set_crs(each, allow_override=True).to_crs(4326)
        assert lies.geom_equals_exact(corner.to_crs(4326), 1e-7).all()


def test_the_times_of_a_long_layer_are_valid_datetimes(tmp_path):
    times = pd.date_range("2023-06-01 02:00", periods=250_001, freq="s", tz="Europe/Paris")
    table = gpd.GeoDataFrame({"time": times}, geometry=[None] * len(times), crs=4326)
    write_geopackage(path := tmp_path / "out.gpkg", [VectorLayer("events", table, "")], {})
    with closing(sqlite3.connect(path)) as file:
        ends = file.execute("SELECT min(time), max(time) FROM events").fetchone()
    assert ends == ("2023-06-01T00:00:00.000Z", "2023-06-03T21:26:40.000Z")


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbc", 50)])
def test_a_damaged_cache_of_compiled_loops_is_rebuilt(tmp_path, monkeypatch, ending, kept):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert compiled(double)(1) == 2
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    labels = []
    with listening(lambda label, done: labels.append(label)):
        assert compiled(double)(2) == 4 and compiled(double)(3) == 6
    assert labels == [COMPILING]  # the second is read from the new cache


def double(x):
    return 2 * x


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the size of the process from /proc")
@pytest.mark.parametrize("formula", ["~ C(n)", "~ poly(x, 150)"])
def test_a_design_that_memory_cannot_hold_is_refused_before_it_is_built(formula):
    import resource

    data = pd.DataFrame({"x": np.arange(500_000.0)}).assign(n=lambda t: t.x % 150)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000, before[1]))
    try:
        with pytest.raises(geoppp.InputError, match=r"150 columns at 500,000 .* about 3.0 GB"):
            Design.learn(parse_formula(formula, response=False), data)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
