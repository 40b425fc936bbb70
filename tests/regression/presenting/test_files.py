"""A fitted model's GeoPackage, report and plots."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

import geoppp
from geoppp.report.files import save
from geoppp.report.result import Request, disclosed
from tests.report.page import Page
from tests.report.samples import ODD
from tests.report.validator import assert_valid

pytestmark = pytest.mark.filterwarnings("error")
TYPES = {"Assault": ODD, "Burglary": "盗窃", "Robbery": "b-a-b-b", "Theft": "$\\frac$"}


def read(path, layer):
    return pyogrio.read_dataframe(path, layer=layer)


def run_table(path):
    return dict(read(path, "run").to_numpy())


@pytest.fixture(scope="module")
def awkward(city, tmp_path_factory):
    """Odd types, and columns named as ours or the format's are. One tract has no events."""
    events = geoppp.read_events(city / "incidents.csv")[::3]
    tracts = pyogrio.read_dataframe(city / "tracts.gpkg")
    events = events[~events.within(tracts.to_crs(4326).geometry[0])]
    events = events.assign(offense=events.offense.map(TYPES), fid=1, P_FRAC="theirs")
    tracts = tracts.assign(geom="theirs", GEOID=0, z_frac=120)
    fit = geoppp.fit_multitype(events, "offense ~ renters", window=tracts, se="poisson")
    folder = tmp_path_factory.mktemp("awkward")
    fit.to_geopackage(folder / "out.gpkg", events=True)
    fit.to_html(folder / "out.html")
    return fit, folder / "out.gpkg"


def test_the_layers_hold_what_python_gives(awkward):
    fit, path = awkward
    pd.testing.assert_frame_equal(read(path, "coefficients"), fit.coefficients, check_dtype=False)
    np.testing.assert_array_equal(read(path, "covariance").iloc[:, 1:], fit.covariance)
    np.testing.assert_array_equal(read(path, "pcf").ratio, fit.pcf.ratio)
    zones, points, surface = read(path, "residuals"), read(path, "probabilities"), fit.surface()
    assert (zones.crs.to_epsg(), len(zones), len(points)) == (3435, 83, fit.n_events)
    assert np.isnan(zones.z_frac[0])
    names = dict(read(path, "types").to_numpy())
    assert set(names) == set(TYPES.values())
    for kind, name in names.items():
        assert zones[f"observed_{name}"].sum() == (points.offense == kind).sum()
        np.testing.assert_array_equal(zones[f"z_{name}"], fit.residuals()[f"z_{name}"])
        assert points[f"p_{name}"].sum() == pytest.approx((points.offense == kind).sum())
        with rasterio.open(path, TABLE=f"probability_{name}_se") as raster:
            values = raster.read(1, masked=True).filled(np.nan)
        np.testing.assert_allclose(values, surface[f"probability_{name}_se"], rtol=1e-6)
    assert_valid(path)


def test_the_users_columns_are_kept_and_each_new_name_is_noted(awkward):
    zones, points = (read(awkward[1], name) for name in ("residuals", "probabilities"))
    assert (zones.geom[0], zones.GEOID_input[0], zones.z_frac_input[0]) == ("theirs", 0, 120)
    assert (points.fid[5], points.P_FRAC_input[5]) == (1, "theirs")
    notes = json.loads(run_table(awkward[1])["notes"])
    assert sum("_input' in the results" in note for note in notes) == 3


def test_odd_types_come_through_the_styles_and_the_report_as_text(awkward):
    styles = read(awkward[1], "layer_styles")
    assert set(styles[styles.f_table_name == "residuals"].styleName) == set(TYPES.values())
    page = Page(awkward[1].with_suffix(".html"))
    assert set(TYPES.values()) < set(page.texts)
    assert "b" not in page.tags
    assert all(link.startswith(("#", "data:image/")) for link in page.links)


def test_the_report_has_what_a_reader_needs(awkward):
    fit, path = awkward
    page = Page(path.with_suffix(".html"))
    assert set(fit.notes) < set(page.texts)
    assert "associations, not causes" in page.text
    assert "Hessellund, K. B." in page.text
    assert len(page.descriptions) == 4


def test_an_intensity_fit_with_other_zones_and_a_check(intensity_fit, city, tmp_path):
    zones = tmp_path / "zones.gpkg"
    pyogrio.read_dataframe(city / "tracts.gpkg")[:40].to_file(zones)
    path, options = tmp_path / "out.gpkg", {"zones": zones, "include": intensity_fit.effect()}
    names = intensity_fit.to_geopackage(path, **options)
    intensity_fit.to_html(tmp_path / "out.html", **options)
    assert {"residuals", "intensity", "intensity_se", "rate", "pcf", "effects"} < set(names)
    assert len(read(path, "residuals")) == 40
    run, page = run_table(path), Page(tmp_path / "out.html")
    assert (run["model"], run["formula"]) == ("intensity", "~ log(income) + renters")
    assert json.loads(run["inputs"])["zones"] == "zones.gpkg"
    assert "in no zone of zones.gpkg" in run["notes"]
    assert "per 1,000 residents" in page.text
    assert str(tmp_path) not in page.text + " ".join(run.values())
    assert_valid(path)
    with pytest.raises(geoppp.InputError, match="one of the inputs"):
        intensity_fit.to_geopackage(zones, zones=zones, overwrite=True)


def test_without_events_or_a_window_no_layer_has_a_location(city, tmp_path):
    fit = geoppp.fit_multitype(city / "incidents.csv", "offense ~ log(loss + 1)", se="poisson")
    names = fit.to_geopackage(tmp_path / "out.gpkg", events=False)
    assert names == ["coefficients", "ratios", "covariance", "pcf", "types", "run", "layer_styles"]
    notes = run_table(tmp_path / "out.gpkg")["notes"]
    assert "no surfaces" in notes
    assert "no residuals" in notes


def test_neither_file_is_written_if_one_is_refused(sample_data, tmp_path):
    cases = Path(shutil.copy(sample_data / "chorley" / "cases.gpkg", tmp_path))
    fit = geoppp.fit_multitype(cases, "cancer ~ 1", se="poisson")
    report = disclosed(fit, Request(has_layers=True, has_page=True))
    with pytest.raises(geoppp.InputError, match="one of the inputs"):
        save(report, cases, tmp_path / "out.html", overwrite=True)
    with pytest.raises(geoppp.InputError, match=r"must end in \.html"):
        save(report, tmp_path / "out.gpkg", tmp_path / "out.pdf", overwrite=False)
    with pytest.raises(geoppp.InputError, match="or 'errors'; not 'erors'"):
        fit.to_geopackage(tmp_path / "out.gpkg", include=["erors"])
    assert list(tmp_path.iterdir()) == [cases]


def test_an_option_that_does_not_apply_to_a_result_is_refused(smoothed, group_fits, city, tmp_path):
    with pytest.raises(geoppp.InputError, match="events= does not apply"):
        smoothed.to_geopackage(tmp_path / "out.gpkg", events=True)
    with pytest.raises(geoppp.InputError, match="include= does not apply"):
        group_fits.to_geopackage(tmp_path / "out.gpkg", include=smoothed)
    with pytest.raises(geoppp.InputError, match="zones= does not apply"):
        group_fits.to_html(tmp_path / "out.html", zones=city / "tracts.gpkg")
    assert not list(tmp_path.iterdir())


def test_the_coefficient_plot_has_the_robust_and_the_poisson_intervals(multitype_fit):
    table = multitype_fit.coefficients.query("term == 'renters'")
    panel = multitype_fit.plot().axes[1]
    robust, poisson = (np.array(lines.get_segments())[:, :, 0] for lines in panel.collections)
    assert panel.get_title() == "renters: +0.2"
    np.testing.assert_allclose(robust, 0.2 * table[["ci_low", "ci_high"]])
    np.testing.assert_allclose(np.ptp(poisson, axis=1), 0.2 * 2 * 1.959964 * table.se_poisson)


def test_the_pair_correlation_plots_draw_the_fits_own_curves(multitype_fit, intensity_fit):
    pair = multitype_fit.pcf.query("type_a == 'Assault' and type_b == 'Robbery'")
    robbery = multitype_fit.plot("pcf").axes[2]
    np.testing.assert_array_equal(robbery.lines[0].get_ydata(), pair.ratio)
    r, g = intensity_fit.plot("pcf").axes[0].lines[0].get_data()
    np.testing.assert_allclose(g, intensity_fit.pcf(r))


def test_an_unknown_plot_is_refused(multitype_fit):
    with pytest.raises(geoppp.InputError, match=r"kind cannot be 'map'.*'residuals'"):
        multitype_fit.plot("map")
