"""Each tool, run in real QGIS on the sample data, against the Python interface."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest

import geoppp
from geoppp.io import colours as scales
from geoppp.io.geopackage import write_geopackage
from tests.report.samples import FORMAT_1, ODD, raster, zones

NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


def assert_same_coefficients(path, expected):
    found = pyogrio.read_dataframe(path, layer="coefficients")
    assert list(found.term) == list(expected.term)
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-7)


def layers_of(run):
    assert run["error"] is None, run["error"]
    (group,) = run["groups"].values()
    return {layer["name"]: layer for layer in group}


@pytest.fixture(scope="module")
def multitype(qgis, city, tmp_path_factory):
    """A selection from delimited text, with an odd type, in a folder with spaces and accents."""
    folder = tmp_path_factory.mktemp("run") / "Données d'été"
    shutil.copytree(city, folder)
    events = pd.read_csv(city / "incidents.csv").replace({"offense": {"Assault": ODD}})
    events.to_csv(folder / "délits 2024.csv", index=False)
    parameters = {
        "EVENTS": {"text": folder / "délits 2024.csv", "select": "response_minutes > 6"},
        "TYPE_FIELD": "offense",
        "WINDOW": folder / "tracts.gpkg",
        "WINDOW_FIELDS": ["income", "land_use"],
        "RASTERS": [{"raster": folder / "lights.tif", "name": "Night lights"}],
        "DISTANCE_LAYERS": [{"vector": folder / "stations.geojson", "memory": True}],
        "BASELINE": "Burglary",
        "WRITE_EVENTS": True,
        "OUTPUT": folder / "résultat final.gpkg",
    }
    fit = geoppp.fit_multitype(
        events[events.response_minutes > 6],
        "offense ~ income + land_use + night_lights + distance_to_stations",
        window=city / "tracts.gpkg",
        covariates={
            "night_lights": city / "lights.tif",
            "distance_to_stations": geoppp.Distance(city / "stations.geojson"),
        },
        baseline="Burglary",
    )
    assert 1000 < fit.n_events < len(events)
    return qgis("run", algorithm="multitype", parameters=parameters), fit, parameters["OUTPUT"]


def test_multitype_gives_the_numbers_of_python(multitype):
    run, fit, path = multitype
    assert run["error"] is None
    assert_same_coefficients(path, fit.coefficients)
    assert run["outputs"]["N_EVENTS"] == fit.n_events
    assert run["outputs"]["RESIDUALS"] == f"{path}|layername=residuals"
    assert (
        "délits 2024 (selected or filtered)"
        in pyogrio.read_dataframe(path, layer="run").value.sum()
    )


def test_progress_notes_and_the_summary_reach_the_dialog(multitype):
    run, fit, _ = multitype
    assert "Writing the GeoPackage" in run["steps"]
    assert any(0 < share < 100 for share in run["progress"])
    assert fit.notes[0] in run["log"]
    assert "odds ratio" in run["log"]


def test_results_load_as_a_group_with_the_residuals_showing(multitype):
    layers = layers_of(multitype[0])
    assert list(layers)[:2] == ["probabilities", "probability_b_a_b_b"]
    assert list(layers)[9:11] == ["residuals", "coefficients"]
    assert [name for name, layer in layers.items() if layer["shown"]] == ["residuals"]
    assert {"coefficients", "run"} < set(layers)


def test_the_stored_project_has_what_the_plugin_loads(qgis, multitype):
    run, _, path = multitype
    stored = qgis("stored_project", path=path)
    assert stored["groups"] == {"résultat final": list(layers_of(run).values())}
    assert stored["crs"] == "EPSG:32616"


def test_each_type_has_a_style_under_its_own_name(multitype):
    layers = layers_of(multitype[0])
    assert layers["residuals"]["style"] == ODD
    assert layers["residuals"]["styles"][ODD] == ["z_b_a_b_b"]
    assert layers["residuals"]["styles"]["Robbery"] == ["z_robbery"]
    assert layers["probabilities"]["styles"]["Burglary"] == ["p_burglary"]
    assert len(layers["probabilities"]["styles"]) == 4


def test_rasters_are_styled_and_blank_outside_the_window(multitype):
    run, fit, _ = multitype
    raster, values = layers_of(run)["probability_robbery"], fit.surface()["probability_robbery"]
    assert raster["renderer"] == "singlebandpseudocolor"
    assert (raster["nodata"], raster["blank_corner"], raster["crs"]) == (-9999, True, "EPSG:32616")
    assert raster["lowest"] == pytest.approx(np.nanmin(values), rel=1e-5)
    assert tuple(colour for _, colour in raster["ramp"]) == scales.SEQUENTIAL
    assert np.nanmin(values) <= raster["ramp"][0][0] < raster["ramp"][-1][0] <= np.nanmax(values)


def test_the_file_opens_as_a_finished_map_without_the_plugin(qgis, multitype):
    _, fit, path = multitype
    zones, points = (qgis("opened", path=path, name=n) for n in ("residuals", "probabilities"))
    z = fit.residuals()["z_b_a_b_b"]
    expected = pd.cut(z, [-np.inf, -3, -2, -1, 1, 2, 3, np.inf], labels=scales.DIVERGING)
    assert zones["colours"] == [[c] for c in expected.astype(object).fillna(scales.MISSING)]
    assert ODD in zones["stored"]
    assert zones["legend"][0] == ODD
    assert all(label.startswith(ODD) for label in points["legend"])
    assert points["renderer"] == "graduatedSymbol"
    shade = pd.Series([scales.SEQUENTIAL.index(colour) for (colour,) in points["colours"]])
    probability = pyogrio.read_dataframe(path, layer="probabilities")["p_b_a_b_b"]
    assert shade[probability.argsort()].is_monotonic_increasing
    assert shade.nunique() == 7


@pytest.mark.skipif(sys.platform == "win32", reason="no name may hold a colon")
def test_a_name_with_a_colon_and_a_type_like_an_expression(qgis, city, tmp_path):
    (path := tmp_path / "at 9:00" / "run 10:30.gpkg").parent.mkdir()
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "TYPE_FIELD": "offense",
        "WINDOW": city / "tracts.gpkg",
        "MERGE": "[% 1+1 %]=Assault,Robbery",
        "SE": 4,
        "OUTPUT": path,
    }
    layers = layers_of(qgis("run", algorithm="multitype", parameters=parameters))
    assert "probabilities" not in layers
    (stored,) = qgis("stored_project", path=path)["groups"].values()
    assert stored == list(layers.values())
    lowest = [layers[f"probability_{kind}"]["lowest"] for kind in ("burglary", "theft", "1_1")]
    assert sum(lowest) == pytest.approx(1) and len(set(lowest)) == 3
    heading = qgis("printed_legend", path=path, name="residuals")[0]
    assert heading.replace("\N{WORD JOINER}", "") == "[% 1+1 %]"


def test_intensity_from_memory_and_joined_layers(qgis, city, tmp_path):
    tracts = pyogrio.read_dataframe(city / "tracts.gpkg")
    tracts[["geoid", "geometry"]].to_file(tmp_path / "borders.gpkg")
    pyogrio.write_dataframe(tracts[["geoid", "population", "income"]], tmp_path / "census.gpkg")
    robberies = {"text": city / "incidents.csv", "filter": "offense = 'Robbery'", "memory": True}
    parameters = {
        "EVENTS": robberies,
        "WINDOW": {"vector": tmp_path / "borders.gpkg", "join": tmp_path / "census.gpkg"},
        "DENSITY_LAYERS": [city / "bars.gpkg"],
        "DENSITY_RADIUS": 400,
        "LOG_WINDOW_FIELDS": ["income"],
        "FORMULA": "log(income) + sqrt(density_of_bars)",
        "EXPOSURE": "population",
        "CELL_SIZE": 150,
        "SE": 2,
        "HOTSPOTS": 0.1,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    layers = layers_of(qgis("run", algorithm="intensity", parameters=parameters))
    fit = geoppp.fit_intensity(
        geoppp.read_events(city / "incidents.csv", where="offense == 'Robbery'"),
        "~ log(income) + sqrt(density_of_bars)",
        window=tracts,
        covariates={"density_of_bars": geoppp.Density(city / "bars.gpkg", 400)},
        exposure="population",
        cell_size=150,
        se="jackknife",
    )
    assert_same_coefficients(tmp_path / "out.gpkg", fit.coefficients)
    assert [name for name, layer in layers.items() if layer["shown"]] == ["hotspots", "residuals"]
    hatched = [scales.BORDER in colours for colours in layers["residuals"]["colours"]]
    assert any(hatched)
    assert hatched == list(fit.residuals().observed == 0)
    assert layers["intensity"]["blank_corner"]


def test_marks_in_a_model_that_passes_the_result_on(qgis, city, tmp_path):
    parameters = {
        "EVENTS": city / "incidents.csv",  # QGIS opens this as a table of text with no geometry
        "VALUE_FIELDS": "response_minutes;loss",
        "REPLICATES": 200,
        "SEED": 3,
        "LOAD_LAYERS": False,
        "REPORT": tmp_path / "le résumé.html",
        "OUTPUT": tmp_path / "out.gpkg",
    }
    copy = tmp_path / "coefficients.gpkg"
    qgis("model", algorithm="marks", parameters=parameters, output="COEFFICIENTS", copy=copy)
    columns = ["response_minutes", "loss"]
    result = geoppp.bootstrap_marks(city / "incidents.csv", columns, replicates=200, seed=3)
    assert_same_coefficients(copy, result.coefficients)
    assert "response_minutes" in parameters["REPORT"].read_text(encoding="utf-8")


def test_a_smoothed_map_opens_first(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "WINDOW": city / "tracts.gpkg",
        "EXPOSURE": "population",
        "CELL_SIZE": 500,
        "SE": 4,
        "SMOOTH": True,
        "EXCEEDANCE": 1.5,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    layers = layers_of(qgis("run", algorithm="intensity", parameters=parameters))
    assert [name for name, layer in layers.items() if layer["shown"]] == ["smoothed_rate"]
    assert {"smoothed_zones", "smoothed_exceedance_1_5"} < set(layers)


def test_density_with_hotspots_and_a_score(qgis, city, tmp_path):
    early, late = "date < '2023-01-01'", "date >= '2023-01-01'"
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "WHERE": early,
        "WINDOW": city / "tracts.gpkg",
        "BANDWIDTH": 300,
        "CELL_SIZE": 100,
        "HOTSPOTS": 0.05,
        "SCORE_EVENTS": {"text": city / "incidents.csv"},
        "SCORE_WHERE": late,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    layers = layers_of(qgis("run", algorithm="density", parameters=parameters))
    first, second = (geoppp.read_events(city / "incidents.csv", where=w) for w in (early, late))
    result = geoppp.kernel_density(first, window=city / "tracts.gpkg", bandwidth=300, cell_size=100)
    score = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="score")
    assert score["pai"].item() == pytest.approx(result.score(second)["pai"])
    assert [name for name, layer in layers.items() if layer["shown"]] == ["hotspots", "intensity"]
    assert layers["hotspots"]["renderer"] == "singleSymbol"


def test_risk_on_the_chorley_cases(qgis, sample_data, tmp_path):
    cases, region = (sample_data / "chorley" / name for name in ("cases.gpkg", "region.gpkg"))
    options = {"bandwidth": 1500, "cell_size": 400, "permutations": 99}
    parameters = {"EVENTS": cases, "TYPE_FIELD": "cancer", "CASE": "larynx", "WINDOW": region}
    parameters |= {name.upper(): value for name, value in options.items()}
    run = qgis("run", algorithm="risk", parameters=parameters | {"OUTPUT": tmp_path / "out.gpkg"})
    result = geoppp.relative_risk(cases, "cancer", case="larynx", window=region, **options)
    test = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="global_test")
    assert test["p_value"].item() == result.p_value
    raster = layers_of(run)["log_risk"]
    assert raster["shown"]
    assert raster["lowest"] == pytest.approx(np.nanmin(result.surface()["log_risk"]), rel=1e-5)
    assert layers_of(run)["p_adjusted"]["ramp"][0] == [0, scales.SEQUENTIAL[-1]]  # red is small
    assert raster["ramp"][3] == [pytest.approx(0, abs=1e-9), scales.DIVERGING[3]]


def test_an_error_shows_the_message_of_geoppp(qgis, sample_data, tmp_path):
    cases = sample_data / "chorley" / "cases.gpkg"
    with pytest.raises(geoppp.InputError) as expected:
        geoppp.fit_multitype(cases, "cancer ~ 1", baseline="-larinx")
    parameters = {"EVENTS": cases, "TYPE_FIELD": "cancer", "BASELINE": "-larinx"}
    run = qgis(
        "run", algorithm="multitype", parameters=parameters | {"OUTPUT": tmp_path / "o.gpkg"}
    )
    assert (
        run["error"]
        == f'{expected.value} In QGIS, --baseline is "Type to compare the others with".'
    )
    assert not list(tmp_path.iterdir())


def test_a_log_of_zero_is_refused_with_the_way_out(qgis, city, tmp_path):
    bars = city / "bars.gpkg"
    parameters = {"EVENTS": bars, "WINDOW": city / "tracts.gpkg", "CELL_SIZE": 500}
    parameters |= {"LOG_DISTANCE_LAYERS": [bars], "OUTPUT": tmp_path / "out.gpkg"}
    error = qgis("run", algorithm="intensity", parameters=parameters)["error"]
    assert error.startswith("log(distance_to_bars) is undefined: distance_to_bars is zero or")
    assert 'pick it in the list without "log of"' in error


def test_the_sample_city_opens_with_a_result(qgis, tmp_path):
    (tmp_path / "result.gpkg").write_text("An earlier one")
    run = qgis("run", algorithm="demo", parameters={"FOLDER": tmp_path})
    layers = layers_of(run)
    assert list(run["groups"]) == ["Sample city (simulated)"]
    assert list(layers)[:6] == ["lights", "incidents", "stations", "bars", "streets", "tracts"]
    assert len(layers["incidents"]["colours"]) == 3660 and "probabilities" not in layers
    assert [name for name, layer in layers.items() if layer["shown"]] == ["residuals"]
    assert run["outputs"]["OUTPUT"] == str(tmp_path / "result-2.gpkg")
    assert (tmp_path / "report-2.html").as_uri() in run["messages"][0][1]


def test_the_surface_shows_when_the_window_is_one_polygon(qgis, tmp_path):
    whole = replace(zones(), table=zones().table[:1])
    write_geopackage(tmp_path / "out.gpkg", [whole, raster()], {})
    layers = layers_of(qgis("load", path=tmp_path / "out.gpkg"))
    assert [name for name, layer in layers.items() if layer["shown"]] == ["intensity"]


def test_a_file_of_format_version_1_loads(qgis, tmp_path):
    layers = layers_of(qgis("load", path=shutil.copy(FORMAT_1, tmp_path)))
    assert set(layers["residuals"]["styles"]) == {"Burglary", "Theft"}
    assert [name for name, layer in layers.items() if layer["shown"]] == ["residuals"]
    assert layers["probability_theft"]["nodata"] == -9999
    assert layers["probability_theft"]["crs"] == "EPSG:32616"
