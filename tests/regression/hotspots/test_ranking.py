"""Hotspots and baselines, on simulated events."""

import json
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import geoppp
from geoppp.regression.forecast import Forecast
from geoppp.regression.hotspots import Forecasting
from geoppp.report.disclosure import Disclosure
from geoppp.report.figures import as_figure
from geoppp.report.result import Request
from tests.command_line import run_geoppp
from tests.space.gridded import ORIGIN, SQUARE, layer, points, scatter

HALVES = layer([shapely.box(0, 0, 500, 1000), shapely.box(500, 0, 1000, 1000)], name=["W", "E"])
PARK = shapely.box(290, 0, 600, 1000)


@dataclass
class Mapped(Forecasting):
    forecast: Forecast

    def _forecast(self):
        return self.forecast


def picture(hotspots):
    return as_figure(hotspots._report(Request()).sections()[1].parts[0].draw()).axes[0]


@pytest.fixture(scope="module")
def fit():
    """Nobody lives in the park, whose western edge cuts through cells of the busiest zone."""
    boxes = [shapely.box(0, 0, 290, 1000), PARK, shapely.box(600, 0, 1000, 1000)]
    window = layer(boxes, people=[90, 0, 10], name=["Mill", "Park", "Heath"])
    xy = scatter(300)
    events = points(xy[~shapely.intersects_xy(PARK, *xy.T)])
    options = {"exposure": "people", "cell_size": 100, "se": "poisson"}
    return geoppp.fit_intensity(events, window=window, **options)


@pytest.fixture(scope="module")
def density():
    return geoppp.kernel_density(points(scatter(400)), window=HALVES, bandwidth=6, cell_size=20)


@pytest.mark.parametrize(("share", "names"), [(0.3, ["Mill"]), (0.9, ["Mill", "Heath"])])
def test_ground_that_was_left_out_is_never_a_hotspot(fit, share, names):
    top = fit.hotspots(share)
    assert top.zones.tolist() == names
    assert top.intersection(layer(PARK).geometry[0]).area.sum() < 1e-3
    assert_allclose([top.area_km2[0], top.area[0] / 1e6], 0.29)
    assert top.expected[0] == pytest.approx(0.9 * fit.n_events)


def test_ground_that_was_left_out_is_blank_and_does_not_dilute_its_neighbours(fit):
    row = picture(fit.hotspots(0.3)).images[0].get_array()[0]
    assert row.mask.tolist() == [False] * 3 + [True] * 3 + [False] * 4
    assert_allclose(row[:3], 0.9 * fit.n_events / 0.29)


def test_a_small_zone_beside_ground_that_was_left_out_stays():
    yard = shapely.box(280, 440, 290, 450)
    shapes = [shapely.box(0, 0, 290, 1000) - yard, yard, shapely.box(290, 0, 1000, 1000)]
    window, events = layer(shapes, people=[90, 5, 0]), points(scatter(50) * [0.25, 1])
    options = {"exposure": "people", "cell_size": 100, "se": "poisson"}
    ground = (
        geoppp.fit_intensity(events, window=window, **options)._forecast().places.modelled_region
    )
    assert ground.area == pytest.approx(290_000)


def test_many_hotspots_are_listed_and_labelled_from_the_top(density):
    top = density.hotspots(0.05)
    assert len(top) > 90 and top.expected.is_monotonic_decreasing
    labels = [text for text in picture(top).texts if text.get_text().isdigit()]
    assert [label.get_text() for label in labels] == [str(rank) for rank in range(1, 11)]
    assert all(map(shapely.contains, top.geometry, shapely.points([text.xy for text in labels])))
    assert top._report(Request()).body[-1] == f"and {len(top) - 5} more"
    assert top._report(Request()).body[2].endswith(top.zones[0])


def test_other_zones_name_the_hotspots_and_are_never_replaced(density, tmp_path):
    path = tmp_path / "north.gpkg"
    layer(shapely.box(0, 500, 1000, 1000), label=["<North>"]).to_crs(4326).to_file(path)
    top = pickle.loads(pickle.dumps(density.hotspots(0.01, zones=path)))
    north = top.centroid.y - ORIGIN[1]
    assert set(top.zones[north > 550]) == {"<North>"} and top.zones[north < 450].isna().all()
    with pytest.raises(geoppp.InputError, match="input"):
        density.to_geopackage(path, include=[top], overwrite=True)
    with pytest.raises(geoppp.InputError, match=r"None of the zones .* lies in the window"):
        density.hotspots(zones=layer(shapely.box(5000, 0, 6000, 1000)))


def test_small_counts_are_hidden_in_the_printed_rows(density):
    top = density.hotspots(0.01)
    shown = top._report(Request(Disclosure(min_count=50)))
    assert all("[hidden]" in line for line in shown.body[2:7])
    assert "[hidden]" not in "".join(top._report(Request()).body)


def test_min_count_ranks_afresh_from_the_pooled_map(fit, tmp_path):
    pooled, asked = fit._forecast(), []
    sharp = pooled.expected.copy()
    sharp[58] *= 1000

    def pool(least):
        asked.append(least)
        return pooled

    top = Mapped(replace(pooled, expected=sharp, pooled=pool)).hotspots(0.01)
    for least, name in [(None, "Heath"), (1, "Heath"), (5, "Mill")]:
        path = tmp_path / f"{least}.gpkg"
        fit.to_geopackage(path, include=[top], min_count=least)
        assert pyogrio.read_dataframe(path, "hotspots").zones.tolist() == [name]
    run = pyogrio.read_dataframe(path, "run").to_csv()
    assert "shows no single address" in run and top.notes[0] not in run
    assert set(asked) == {5}


def test_baselines_are_the_past_counts_and_the_kernel_map_on_the_same_cells():
    past = [[150, 150]] * 9 + [[850, 850]] * 7 + [[x, 550] for x in range(50, 1000, 100)]
    later = points([[150, 150]] * 3 + [[850, 850]] + [[50, 550]] * 2 + [[450, 950]] * 4)
    options = {"window": layer(SQUARE), "cell_size": 100}
    score = geoppp.fit_intensity(points(past), se="poisson", **options).score(later, 0.02)
    counts, kernel = score.baselines.set_index("baseline").to_dict("index").values()
    lifts = (100 * np.repeat([9, 7, 1, 0], [3, 1, 2, 4]) + 1) / 27
    assert list(counts.values()) == pytest.approx([0.4, 20, 4 / 7, np.log(lifts).mean()])
    assert kernel == pytest.approx(
        geoppp.kernel_density(points(past), **options).score(later, 0.02)
    )
    fixed = geoppp.kernel_density(points(past), bandwidth=30, **options).score(later, 0.02)
    assert_allclose(fixed.baselines.iloc[:, 1:], score.baselines.iloc[:, 1:])
    assert "Past counts     40.0%  20.00" in score.summary()

    shown = score._report(Request(Disclosure(min_count=5)))
    assert shown.json()["score_baselines"].iloc[0].isna().tolist() == [
        False,
        True,
        True,
        True,
        False,
    ]
    assert "40.0%" not in shown.text() and score.baselines.notna().all(axis=None)


def test_counts_by_polygon_have_their_own_baseline_and_no_kernel_map():
    counts = geoppp.read_events(HALVES.assign(cases=[30, 10]), count="cases")
    fit = geoppp.fit_intensity(counts, window=HALVES, cell_size=100, se="poisson")
    score = fit.score(points([[100, 100]] * 4 + [[900, 100]]), 0.5)
    assert score.baselines.baseline.tolist() == ["past counts"]
    assert score.baselines.hit_rate[0] == pytest.approx(0.8)
    assert any("needs points" in note for note in score.notes)


def test_too_few_places_give_no_kernel_baseline():
    score = geoppp.kernel_density(points([[5, 5]]), window=HALVES, bandwidth=90).score(
        points([[9, 9]])
    )
    assert len(score.baselines) == 1 and any("too few places" in note for note in score.notes)


@pytest.mark.parametrize(
    "command", [["density"], ["intensity", "--formula", "~ renters", "--se", "poisson"]]
)
def test_the_command_line_gives_names_and_baselines(command, city, tmp_path):
    zones, events, tracts = tmp_path / "z.gpkg", city / "incidents.csv", city / "tracts.gpkg"
    pyogrio.read_dataframe(tracts).dissolve("land_use").geometry.reset_index().to_file(zones)
    flags = [*command, events, "--window", tracts, "--cell-size", 200, "--zones", zones]
    asked = [*flags, "--hotspots", 0.05, "--score", events, "--json"]
    printed = json.loads(run_geoppp(*asked).stdout)
    assert any("Residential" in row["zones"] for row in printed["hotspots"])
    assert [row["baseline"] for row in printed["score_baselines"]] == ["past counts", "kernel map"]
    refused = run_geoppp(*flags)
    assert refused.exit_code == 2 and "--zones" in refused.stderr


def test_files_hold_the_baselines_beside_the_score(density, tmp_path):
    score = density.score(points(scatter(100, 1)))
    density.to_geopackage(path := tmp_path / "out.gpkg", include=[score])
    assert list(pyogrio.read_dataframe(path, "score")) == ["area_share", *score]
    assert_allclose(pyogrio.read_dataframe(path, "score_baselines").pai, score.baselines.pai)
    density.to_html(report := tmp_path / "out.html", include=[score])
    assert "Past counts" in report.read_text("utf-8")
