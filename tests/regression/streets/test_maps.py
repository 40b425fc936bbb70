"""Densities, smoothed maps, hot streets and K on streets, and the files that they make."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest

import geoppp
from tests.command_line import run_geoppp
from tests.town import boxes, grid_town, lines, points, scatter

TOWN = grid_town(7).assign(name=lambda t: [f"<b>Street</b> {row // 7}" for row in range(len(t))])
RATE = np.where(np.arange(len(TOWN)) % 14 == 3, 12.0, 1.0)  # eight hot segments
EARLIER, LATER = (points(scatter(TOWN, 600, seed, RATE)[0]) for seed in (0, 1))
ON_TOWN = {"streets": TOWN, "crs": "local"}
HOT_SHARE = 8 / len(TOWN)


@pytest.fixture(scope="module")
def fit():
    return geoppp.fit_intensity(EARLIER, "~ avenue", se="poisson", cell_size=100, **ON_TOWN)


@pytest.fixture(scope="module")
def smooth(fit):
    return fit.smooth()


def test_the_smoothed_map_finds_the_hot_segments(smooth):
    table, hot = smooth.segments(), smooth.hotspots(HOT_SHARE)
    assert set(table.nsmallest(8, "rank").index) == set(np.flatnonzero(RATE > 1))
    assert table.smoothed.sum() == pytest.approx(600, rel=0.02)
    assert table.exceedance[RATE > 1].min() > 0.99
    assert (len(hot), hot.length_km.sum()) == pytest.approx((8, 0.8))
    assert hot.observed.sum() == table.observed[RATE > 1].sum()
    middles = TOWN.interpolate(0.5, normalized=True)
    np.testing.assert_allclose(smooth.predict(middles).intensity, table.intensity, rtol=1e-6)


def test_a_score_is_of_a_share_of_the_length(smooth):
    score = smooth.score(points([*LATER.get_coordinates().to_numpy(), (-500, 0)]), HOT_SHARE)
    hits = LATER.distance(TOWN[RATE > 1].union_all()) < 1e-6
    assert score["hit_rate"] == score.baselines.hit_rate[0] == pytest.approx(hits.mean())
    assert "It leaves out 1 event over 50 m from any street." in score.notes
    assert "of the street length" in score.summary()


def test_the_summary_quotes_the_concentration(fit):
    table = fit.segments().sort_values("observed", ascending=False)
    half = np.interp(300, table.observed.cumsum(), table.length_km.cumsum()) / 11.2
    assert (
        f"Half of the events lie on {100 * half:.2g}% of the street length; chance would give 3"
        in fit.summary()
    )


def test_the_files_have_styled_segments_and_no_rasters(fit, smooth, tmp_path):
    checks = [smooth, smooth.exceedance(2), smooth.hotspots(HOT_SHARE)]
    names = fit.to_geopackage(tmp_path / "a.gpkg", include=checks)
    maps = {"segments", "smoothed_segments", "smoothed_exceedance_2", "hotspots"}
    assert maps | {"concentration"} < set(names) and "intensity" not in names
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        query = "SELECT f_table_name FROM layer_styles WHERE styleQML LIKE '%SimpleLine%'"
        assert {name for (name,) in database.execute(query)} == maps
    density = geoppp.kernel_density(EARLIER, bandwidth=30, **ON_TOWN)
    density.to_html(tmp_path / "a.html", include=[density.hotspots()])
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "Half of the events" in page and "&lt;b&gt;Street" in page and "km²" not in page


def test_small_counts_are_hidden_in_every_layer_of_segments(fit, smooth, tmp_path):
    counted = TOWN.assign(crashes=fit.segments().observed)
    counts, density = (
        fit.segments().observed.to_numpy(),
        geoppp.kernel_density(EARLIER, bandwidth=30, streets=counted, crs="local"),
    )
    fit.to_geopackage(tmp_path / "a.gpkg", include=[smooth, smooth.hotspots(0.5)], min_count=5)
    density.to_geopackage(tmp_path / "b.gpkg", min_count=5)
    for file, layer, more in (
        ("a", "segments", ["z", "residual"]),
        ("a", "smoothed_segments", []),
        ("b", "segments", ["intensity", "crashes"]),
    ):
        table = pyogrio.read_dataframe(tmp_path / f"{file}.gpkg", layer=layer)
        columns = table[["observed", "observed_per_km", "rank", *more]]
        assert columns[(counts > 0) & (counts < 5)].isna().all(axis=None)
        assert columns[counts > 20].notna().all(axis=None)
    hot = pyogrio.read_dataframe(tmp_path / "a.gpkg", layer="hotspots")
    assert not hot.observed.between(0.1, 4.9).any()


def test_k_of_even_events_is_r_and_an_intensity_explains_hot_segments(fit):
    r, even = [20, 80, 200], points(scatter(TOWN, 1500)[0])
    table = geoppp.k_function(even, r=r, se="subsampling", **ON_TOWN)
    np.testing.assert_allclose(table.k, r, rtol=0.03)
    np.testing.assert_allclose(table.g, 1, rtol=0.1)  # its first ring has an error of 3%
    assert ((table.k_low < table.k_poisson) & (table.k_poisson < table.k_high)).all()
    true = 6000 * RATE[scatter(TOWN, 600, 0, RATE)[1]] / RATE.sum()
    plain, fitted, explained = (
        geoppp.k_function(EARLIER, r=r, intensity=each, **ON_TOWN).k for each in (None, fit, true)
    )
    assert min(plain[0], fitted[0]) > 2 * r[0]
    np.testing.assert_allclose(explained, r, rtol=0.15)


def test_k_warns_of_streets_that_end_too_soon_and_refuses_the_wrong_unit(fit):
    apart = lines([(0, 0), (100, 0)], [(0, 300), (900, 300)])
    table = geoppp.k_function(points(scatter(apart, 200)[0]), streets=apart, r=[150], crs="local")
    assert "no street leads as far as 150 m" in table.attrs["notes"][0]
    window = boxes((0, 0, 700, 700))
    with pytest.raises(geoppp.InputError, match="per km of street"):
        geoppp.k_function(EARLIER, window=window, intensity=fit, crs="local")
    planar = geoppp.kernel_density(EARLIER, window=window, bandwidth=99, cell_size=50, crs="local")
    with pytest.raises(geoppp.InputError, match="is per km²"):
        geoppp.k_function(EARLIER, intensity=planar, **ON_TOWN)


def test_the_command_line_fits_groups_with_paths_along_the_streets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    station = points([(350, 360)])
    for name, table in (("s", TOWN), ("p", station), ("e", EARLIER.assign(year=[1, 2] * 300))):
        table.set_geometry(table.translate(5e5, 4.5e6)).set_crs(32616).to_file(f"{name}.gpkg")
    words = [
        "intensity",
        "e.gpkg",
        "--streets",
        "s.gpkg",
        "--snap",
        "20",
        "--se",
        "poisson",
        "--json",
        "--quiet",
    ]
    words += [
        "--formula",
        "~ d",
        "--distance",
        "d=p.gpkg|along=s.gpkg",
        "--by",
        "year",
        "-o",
        "o.gpkg",
    ]
    printed = json.loads(run_geoppp(*words).stdout)
    path = {"d": geoppp.Distance(station, along=TOWN)}
    first = geoppp.fit_intensity(EARLIER[::2], "~ d", covariates=path, se="poisson", **ON_TOWN)
    assert printed["coefficients"][1]["estimate"] == pytest.approx(
        first.coefficients.estimate[1], rel=1e-3
    )
    assert printed["settings"]["snap"] == 20 and {"segments_1", "segments_2"} < set(
        printed["layers"]
    )
    refused = run_geoppp("density", "e.gpkg", "--window", "w", "--snap", "5")
    assert refused.exit_code == 2 and "--streets" in refused.output
