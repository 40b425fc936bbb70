import pickle
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import geoppp
from geoppp import FitError, InputError, kernel_density, relative_risk
from geoppp.stats.kernels import Binning
from tests.space.gridded import ORIGIN, SQUARE, layer, points, scatter

WINDOW = layer(SQUARE)
SPATSTAT = pd.read_csv(Path(__file__).with_name("chorley_kernels.csv"))  # by chorley_kernels.R


def clumps(seed=0, count=300):
    rng = np.random.default_rng(seed)
    return (scatter(12, seed)[rng.integers(12, size=count)] + rng.normal(0, 40, (count, 2))) % 1000


def planted(count=600):
    """Cases are 10% of the events, but 70% within 150 m of (300, 700)."""
    xy = scatter(count)
    chance = np.where(np.hypot(*(xy - [300, 700]).T) < 150, 0.7, 0.1)
    return points(xy, kind=np.where(np.random.default_rng(1).random(count) < chance, "ill", "well"))


def risk_of(events, window=WINDOW, **options):
    options = {"case": "ill", "permutations": 99, "cell_size": 20} | options
    return relative_risk(events, "kind", window=window, **options)


@pytest.fixture(scope="module")
def risk():
    return risk_of(planted())


@pytest.mark.parametrize("bandwidth", [750, 1500])
def test_chorley_matches_spatstat_to_two_percent_of_the_range(sample_data, bandwidth):
    cases = sample_data / "chorley" / "cases.gpkg"
    shared = {"window": cases.with_name("region.gpkg"), "bandwidth": bandwidth}
    density = kernel_density(cases, **shared).surface()
    risk = relative_risk(cases, "cancer", case="larynx", permutations=19, **shared).surface()
    ours = {**density, **risk, "odds": np.exp(risk["log_risk"]) * 58 / 978}
    reference = SPATSTAT[SPATSTAT.bandwidth == bandwidth]
    places = Binning.of(reference[["x", "y"]].to_numpy(), density.grid)
    for name in ("intensity", "probability", "odds"):
        error = (places.interpolate(ours[name]) - reference[name]).abs()
        assert error.max() < 0.02 * np.ptp(reference[name])
        assert error.notna().mean() > 0.98


def test_even_events_give_an_even_map_right_up_to_edges_and_holes():
    window = shapely.Point(500, 500).buffer(480) - shapely.box(400, 300, 700, 500)
    lattice = np.indices((100, 100)).reshape(2, -1).T * 10 + 5.0
    surface = kernel_density(points(lattice), window=layer(window), bandwidth=80).surface()
    intensity = surface["intensity"]
    assert_allclose(intensity[np.isfinite(intensity)], 10_000, rtol=0.02)
    assert np.isnan(intensity.ravel()[surface.grid.cell_of(ORIGIN + np.array([[500, 400]]))])


def test_wide_cells_keep_the_total_and_a_vast_bandwidth_gives_the_mean():
    events = points(scatter(50) * 0.8 + 100)
    coarse = kernel_density(events, window=WINDOW, bandwidth=15, cell_size=250)
    assert coarse.surface()["intensity"].sum() * 0.25**2 == pytest.approx(50, rel=1e-4)
    flat = kernel_density(events, window=WINDOW, bandwidth=1e10, cell_size=250)
    assert_allclose(flat.surface()["intensity"], 50)


def test_the_bandwidth_follows_the_clumps_and_not_the_repeats():
    xy = clumps()
    plain = kernel_density(points(xy), window=WINDOW)
    assert 20 < plain.bandwidth < 50
    assert f"chosen automatically: {plain.bandwidth:g} m" in " ".join(plain.notes)
    repeated = np.repeat(xy, np.random.default_rng(0).geometric(0.2, len(xy)), axis=0)
    assert kernel_density(points(repeated), window=WINDOW).bandwidth > 0.8 * plain.bandwidth
    even = np.repeat(scatter(100), 20, axis=0)
    assert kernel_density(points(even), window=WINDOW).bandwidth > 150


def test_half_of_dc_finds_the_other_half(dc):
    events = geoppp.read_events(dc / "incidents.csv").sample(frac=1, random_state=0)
    density = kernel_density(events[::2], window=dc / "tracts.gpkg")
    assert density.score(events[1::2], area_share=0.05)["pai"] > 4


def test_a_planted_hot_spot_is_found_and_outlined(risk):
    [spot] = risk.raised_risk.itertuples()
    assert risk.p_value == spot.p_adjusted == 0.01
    assert spot.geometry.centroid.distance(shapely.Point(ORIGIN + np.array([300, 700]))) < 80
    assert spot.geometry.area / 1e6 == pytest.approx(spot.area_km2)
    inside = planted().within(spot.geometry)
    assert [spot.cases, spot.controls] == planted().kind[inside].value_counts()[
        ["ill", "well"]
    ].tolist()
    assert any("cluster among themselves" in note for note in risk.notes)


def test_the_plot_hatches_where_less_than_one_case_is_expected():
    xy = scatter(600)
    xy = xy[xy[:, 1] > 500]  # the south is empty
    kind = np.where(np.arange(len(xy)) % 10 == 0, "ill", "well")
    panel = risk_of(points(xy, kind=kind), bandwidth=100).plot().axes[0]
    (hatched,) = [part.get_paths() for part in panel.collections if part.get_hatch()]
    places = np.column_stack([np.full(6, 500), [150, 300, 400, 650, 750, 850]])
    kernels = np.exp(-((places[:, None] - xy) ** 2).sum(axis=2) / (2 * 100**2))
    expected = kernels.sum(axis=1) * np.mean(kind == "ill")
    assert_array_equal(expected < 1, [True] * 3 + [False] * 3)
    is_hatched = np.any([path.contains_points(places + ORIGIN) for path in hatched], axis=0)
    assert_array_equal(is_hatched, expected < 1)


def test_exchanging_cases_and_controls_turns_the_map_over(risk):
    other = risk_of(planted(), case="WELL ")
    assert_allclose(other.surface()["log_risk"], -risk.surface()["log_risk"], atol=1e-9)


def test_row_order_changes_nothing_and_the_seed_only_the_p_values(risk):
    shuffled, reseeded = (
        risk_of(planted().sample(frac=1, random_state=0)),
        risk_of(planted(), seed=1),
    )
    for name, band in risk.surface().items():
        assert_allclose(shuffled.surface()[name], band, atol=1e-9)
        assert np.allclose(reseeded.surface()[name], band) != name.startswith("p_")


def test_recording_every_event_three_times_changes_no_p_value(risk):
    tripled = risk_of(planted().loc[np.repeat(np.arange(600), 3)])
    assert tripled.p_value == risk.p_value
    assert_allclose(tripled.surface()["p_adjusted"], risk.surface()["p_adjusted"])
    assert any("1,800 events lie at 600 addresses" in note for note in tripled.notes)
    assert not any("events lie at" in note for note in risk.notes)


def test_many_cases_at_one_address_are_no_hot_spot():
    xy = np.vstack([scatter(300), [[500, 500]] * 30])
    kind = np.where((np.arange(330) % 10 == 0) | (np.arange(330) >= 300), "ill", "well")
    result = risk_of(points(xy, kind=kind))
    assert result.p_value > 0.05 and result.raised_risk.empty


def test_events_at_the_centres_of_zones_are_pointed_out():
    events = planted()
    masked = points(scatter(600) // 200 * 200 + 100, kind=events.kind)
    assert any("only 25 places" in note for note in risk_of(masked).notes)


def test_several_values_together_are_the_cases(risk):
    events = planted()
    events.loc[(events.kind == "ill") & (events.index % 2 == 0), "kind"] = "dead"
    both = risk_of(events, case=["ILL", "dead", "ill"])
    assert_array_equal(both.surface()["p_adjusted"], risk.surface()["p_adjusted"])
    assert "Relative risk of dead or ill" in both.summary()


def test_a_map_that_is_nearly_all_blank_says_so_in_words():
    window = layer(shapely.box(0, 0, 12_000, 12_000))
    events = points(scatter(100) / 10, kind=["ill", "well"] * 50)
    result = risk_of(events, window, bandwidth=150, cell_size=100, permutations=19)
    assert any("blank on over 99% of the window" in note for note in result.notes)


def test_blank_labels_other_types_and_empty_land_are_reported():
    events = planted(200)
    events.loc[:4, "kind"], events.loc[5:9, "kind"] = None, "unsure"
    result = risk_of(events, layer(shapely.box(0, 0, 3000, 1000)), bandwidth=100)
    notes = " ".join(result.notes)
    assert result.n_events == 195
    assert "Left out 5 events of 200 with no 'kind'" in notes
    assert "all the other types: 'unsure', 'well'" in notes
    assert "no event lies within about 500 m" in notes
    assert np.isnan(result.surface()["log_risk"][:, -1]).all()


def test_results_pickle_and_cannot_be_changed(risk):
    assert pickle.loads(pickle.dumps(risk)).summary() == risk.summary()
    with pytest.raises(ValueError, match="read-only"):
        risk.surface()["log_risk"][0, 0] = 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"case": "il"}, InputError, "Did you mean 'ill'"),
        ({"case": ["ill", "wel"]}, InputError, "Did you mean 'well'"),
        ({"case": []}, InputError, "is empty"),
        ({"case": ["ill", "well"]}, FitError, "100 cases .* and 0 controls"),
        ({"bandwidth": 0}, InputError, "bandwidth must be a positive number"),
        ({"bandwidth": 0.01}, InputError, "too narrow.*in metres"),
        ({"cell_size": 0.01}, InputError, "past the limit"),
        ({"cell_size": 5000}, InputError, "wider than the window"),
        ({"permutations": 5}, InputError, "at least 19"),
        ({"events": points(scatter(9), kind="ill")}, FitError, "9 cases .* and 0 controls"),
        ({"events": points([[5, 5]] * 10, kind=["ill", "x"] * 5)}, FitError, "only 1 place"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        risk_of(**{"events": planted(100)} | options)


def test_one_event_needs_a_bandwidth():
    with pytest.raises(FitError, match="too few to choose a bandwidth"):
        kernel_density(points([[500, 500]]), window=WINDOW)
    intensity = kernel_density(points([[500, 500]]), window=WINDOW, bandwidth=50).surface()[
        "intensity"
    ]
    assert intensity.max() == pytest.approx(1 / (2 * np.pi * 0.05**2), rel=0.01)


@pytest.fixture(scope="module")
def strips():
    """Ten strips of 0.1 km². The fitted intensity is proportional to their people."""
    boxes = [shapely.box(x, 0, x + 100, 1000) for x in range(0, 1000, 100)]
    window = layer(boxes, people=[0, 9, 1, 1, 7, 1, 1, 1, 1, 1])
    events = points(scatter(60) * [0.9, 1] + [100, 0])
    return geoppp.fit_intensity(
        events, window=window, exposure="people", cell_size=100, se="poisson"
    )


def test_score_of_a_fit_by_hand(strips):
    """Three of the 25 later events are in the top strip; the best ten cells hold 3 + 5 + 8."""
    scattered = [[x, y] for x in (250, 650) for y in range(50, 850, 100)]
    later = [[150, 50]] * 3 + [[50, 50]] * 5 + scattered + [[950, 950], [2000, 0]]
    score = strips.score(points(later), area_share=0.1)
    assert list(score) == ["hit_rate", "pai", "pei", "log_score"]
    assert [score["hit_rate"], score["pai"], score["pei"]] == pytest.approx([3 / 25, 1.2, 3 / 16])
    assert "It leaves out 1 event outside the window." in score.notes


def test_hotspots_of_a_fit_are_its_top_strips(strips):
    top = strips.hotspots(0.2)
    assert_allclose(top.bounds - np.tile(ORIGIN, 2), [[100, 0, 200, 1000], [400, 0, 500, 1000]])
    assert_allclose(top.expected, [60 * 9 / 23, 60 * 7 / 23])
    assert "more than 15%, since all cells tied" in strips.hotspots(0.15).notes[0]


def test_hotspots_hold_the_events_that_the_score_counts():
    density, later = (
        kernel_density(points(clumps()), window=WINDOW, bandwidth=40),
        points(clumps(0, 999)),
    )
    top = pickle.loads(pickle.dumps(density.hotspots(0.1)))
    assert top.is_valid.all() and top.area.sum() == pytest.approx(1e5, rel=1e-3)
    assert_array_equal(top.observed, [points(clumps()).within(p).sum() for p in top.geometry])
    hits = later.within(top.union_all()).mean()
    assert density.score(later.to_crs(4326), 0.1)["hit_rate"] == pytest.approx(hits, abs=0.002)
    assert "very events" in density.score(points(clumps())).notes[0]
    assert len(top[top["rank"] == 1].to_crs(4326)) == 1


def test_scoring_refusals(strips):
    for share in (0, 5, "0.05", True):
        with pytest.raises(InputError, match=r"as 0\.05 is for 5%"):
            strips.hotspots(share)
    with pytest.raises(InputError, match="None of the 1 event to score lies in the window"):
        strips.score(points([[5000, 0]]))
    with pytest.raises(InputError, match="The map is flat"):
        geoppp.fit_intensity(points(scatter(9)), window=WINDOW, se="poisson").hotspots()


def test_files_hold_the_layers_and_never_replace_the_scored_events(tmp_path, risk):
    later, out = tmp_path / "later.gpkg", tmp_path / "out.gpkg"
    points(clumps(0, 50)).to_file(later)
    density = kernel_density(points(clumps()), window=WINDOW, bandwidth=40, cell_size=20)
    include = [density.hotspots(), density.score(later)]
    assert {"intensity", "hotspots", "score"} <= set(density.to_geopackage(out, include=include))
    assert pyogrio.read_dataframe(out, "score").pai[0] == include[1]["pai"]
    with pytest.raises(InputError, match="input"):
        density.to_geopackage(later, include=include, overwrite=True)
    risk.to_geopackage(out, overwrite=True)
    assert gpd.read_file(out, layer="raised_risk").cases.tolist() == risk.raised_risk.cases.tolist()


def test_reports_state_their_method_and_cite_it(tmp_path, risk):
    density = kernel_density(points(clumps()), window=WINDOW, bandwidth=40, cell_size=20)
    for result, phrases in [
        (density, ["standard deviation of 40 m", "Applied Statistics 34"]),
        (risk, ["shuffled the labels 99 times", "adjusted for nothing", "Statistics in Medicine"]),
    ]:
        result.to_html(tmp_path / "report.html", overwrite=True)
        text = (tmp_path / "report.html").read_text("utf-8")
        assert not [phrase for phrase in phrases if phrase not in text]
