"""`bootstrap_marks` as a user calls it."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import statsmodels.api as sm

from geoppp import FitError, InputError, bootstrap_marks
from validation import garner_politis

SQUARE = shapely.box(0, 0, 1000, 1000)
SPACE = {"window": SQUARE, "crs": "local"}


def scattered(count=400, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"a": rng.normal(10, 2, count), "b": rng.normal(5, 1, count), "t": np.arange(count)}
    return gpd.GeoDataFrame(columns, geometry=shapely.points(1000 * rng.random((count, 2)) ** 1.5))


def error(result):
    return result.coefficients["se"][0]


def test_given_sizes_give_the_newey_west_error():
    """Equation (4.1) at regular times is the Bartlett estimator, here statsmodels's."""
    marks = np.convolve(np.random.default_rng(0).standard_normal(4003), np.ones(4), "valid")
    events = pd.DataFrame({"t": np.arange(4000), "a": marks})
    result = bootstrap_marks(
        events, "a", time="t", block_size=8, bandwidth=800, wrap=True, replicates=6000
    )
    theirs = sm.OLS(marks, np.ones(4000)).fit(cov_type="HAC", cov_kwds={"maxlags": 7})
    assert result.coefficients["estimate"][0] == pytest.approx(marks.mean())
    assert error(result) == pytest.approx(theirs.bse[0], rel=0.03)
    assert error(result) == pytest.approx(result.replicates["a"].std())


@pytest.mark.parametrize(
    "options",
    [
        SPACE,
        SPACE | {"wrap": True},
        SPACE | {"method": "circular"},
        SPACE | {"bandwidth": 150},
        {"crs": "local"},
        {"time": "t"},
        {"time": "t", "method": "piecewise"},
        {"time": "t", "method": "smoothed"},
        {"time": "t", "method": np.square},
    ],
)
def test_independent_marks_get_about_the_usual_error(options):
    ratios = [
        error(bootstrap_marks(events, "a", replicates=400, **options)) / events["a"].sem()
        for events in (scattered(600, seed) for seed in range(5))
    ]
    assert np.mean(ratios) == pytest.approx(1.02, abs=0.1)


def test_automatic_errors_match_the_true_one_for_correlated_marks():
    ratios = []
    for seed in range(15):
        events = garner_politis.series(3, 2, np.random.default_rng(seed))
        times = events["time"].to_numpy()[::3]
        true = np.sqrt(np.exp(-np.abs(times[:, None] - times) / 3).mean())
        ratios.append(error(bootstrap_marks(events[::3], "mark", time="time")) / true)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_a_large_value_at_the_very_edge_counts_in_the_error():
    events = scattered()
    events.loc[399, "a"] = 1e4
    assert error(bootstrap_marks(events, "a", time="t")) == pytest.approx(1e4 / 400, rel=0.15)


def test_the_city_in_any_crs_gives_one_answer(city):
    tracts = gpd.read_file(city / "tracts.gpkg")
    results = [
        bootstrap_marks(city / "incidents.csv", "Response Minutes", window=tracts.to_crs(crs))
        for crs in (3435, 4326)
    ]
    assert error(results[0]) == pytest.approx(error(results[1]), rel=1e-3)
    assert error(results[0]) > 3 * pd.read_csv(city / "incidents.csv")["response_minutes"].sem()
    assert any("block size was chosen from the data" in note for note in results[0].notes)


def test_dates_are_measured_in_days():
    events = scattered()
    events["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(events["t"], "D")).astype(str)
    dated, numbered = (bootstrap_marks(events, "a", time=name) for name in ("day", "t"))
    assert error(dated) == error(numbered)
    assert " days" in dated.summary()


def test_a_statistic_agrees_with_the_delta_method_however_it_is_written():
    events, options = scattered(), {"time": "t", "block_size": 10}
    means = bootstrap_marks(events, ["a", "b"], **options)
    a, b = means.coefficients["estimate"]
    gradient = np.array([1 / b, -a / b**2])
    for statistic, term in [
        ("a / B", "a / B"),
        (lambda m: m[0] / m[1], "statistic"),
        (lambda m: [m["a"] / m["b"], m.sum()], "statistic_1"),
        (lambda m: {"ratio": np.divide(*m)}, "ratio"),
    ]:
        row = bootstrap_marks(events, ["a", "b"], statistic=statistic, **options).coefficients.iloc[
            0
        ]
        assert (row.term, row.estimate) == (term, pytest.approx(a / b))
        assert row.se**2 == pytest.approx(gradient @ means.covariance @ gradient, rel=0.01)


def test_a_statistic_in_text_is_said_to_be_of_the_means():
    result = bootstrap_marks(scattered(), "a", time="t", statistic="log(a)")
    assert result.notes[-1] == "In 'log(a)', each name stands for the mean of its column."


def test_events_that_are_left_out_are_counted():
    events = scattered().astype({"t": float})
    events.loc[:2, "a"], events.loc[2:4, "t"] = np.nan, np.nan
    result = bootstrap_marks(events, "a", time="t")
    assert result.n_events == 395
    assert result.notes[:2] == [
        "Left out 3 events of 400 with no 'a'.",
        "Left out 2 events of 400 with no 't'.",
    ]


def test_intervals_that_look_too_narrow_say_so():
    trend = scattered().assign(a=lambda table: table["a"] + table["t"] / 20)
    assert "may be too narrow" in " ".join(bootstrap_marks(trend, "a", time="t").notes)
    assert "look too small" in " ".join(bootstrap_marks(trend, "a", time="t", block_size=4).notes)
    assert "too" not in " ".join(bootstrap_marks(scattered(), "a", time="t").notes)


def test_files_hold_the_result_and_spare_the_input(tmp_path):
    source = tmp_path / "events.gpkg"
    scattered().rename(columns={"a": "<term>"}).set_crs(32616).to_file(source)
    result = bootstrap_marks(source, "<term>", time="t", replicates=100)
    result.to_geopackage(tmp_path / "out.gpkg")
    saved = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="coefficients")
    pd.testing.assert_frame_equal(saved, result.coefficients, check_dtype=False)
    result.to_html(tmp_path / "out.html")
    assert "&lt;term&gt;" in (tmp_path / "out.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="one of the inputs"):
        result.to_geopackage(source, overwrite=True)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("a", SPACE | {"block_size": 2000}, "larger than the window, which spans 1,000 m"),
        ("a", {"time": "t", "block_size": 500}, "larger than the period"),
        ("a", SPACE | {"block_size": 900}, "too few"),
        ("a", SPACE | {"block_size": 0.5}, "past the limit"),
        ("a", SPACE | {"block_size": 100, "bandwidth": 20}, "hardly moves"),
        ("a", SPACE | {"window": SQUARE.buffer(50), "wrap": True}, "north-up rectangle"),
        ("a", {"crs": "local", "method": "circular"}, "north-up rectangle"),
        ("a", SPACE | {"method": "smoothed"}, "needs time="),
        ("a", SPACE | {"method": "circular", "bandwidth": 90}, "does not apply"),
        ("a", SPACE | {"method": "circular", "wrap": True}, "always wrap"),
        ("a", SPACE | {"method": "block"}, "Choose from"),
        ("a", SPACE | {"replicates": 5}, "at least 50"),
        ("a", {"time": "t", "method": np.negative}, "rise with time"),
        ("a", {"time": "t", "crs": "local"}, "does not apply"),
        ("a", {"time": "same"}, "same 'same'"),
        ("a", SPACE | {"statistic": "a / b"}, "'b'"),
        ("a", SPACE | {"statistic": lambda m: m["b"]}, "asks for 'b'"),
        ("a", SPACE | {"statistic": lambda a, b: a / b}, "takes one array"),
        ("a", SPACE | {"statistic": lambda m: 1}, "does not change"),
        ("a", SPACE | {"statistic": lambda m: "x"}, "must return a number"),
        ("a", SPACE | {"statistic": "scale(a)"}, "takes arithmetic"),
        ("word", SPACE, "should hold numbers, but has 'slow'"),
        ("blank", SPACE, "Left out 400 events of 400 with no 'blank'"),
        ("same", SPACE, "the same at every event"),
        ("wrod", SPACE, "Did you mean 'word'"),
        (["a", "A"], SPACE, "named twice"),
        ([], SPACE, "at least one column"),
    ],
)
def test_bad_input_is_explained(columns, options, message):
    events = scattered().assign(word="slow", blank=np.nan, same=1.0)
    with pytest.raises(InputError, match=message):
        bootstrap_marks(events, columns, **options)


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(FitError, match="too few times"):
        bootstrap_marks(scattered().assign(t=np.arange(400) % 3), "a", time="t")
    with pytest.raises(FitError, match="infinite or undefined"):
        bootstrap_marks(scattered(), "a", time="t", statistic="log(a - 10)")


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    garner_politis.main(["--small", "--folder", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("| λ1, range 1 |") == 8
    assert "| independent marks | 2 |" in printed


def test_a_crowded_site_does_not_shrink_the_blocks():
    events = scattered()
    events.loc[:99, "geometry"] = shapely.Point(700, 700)
    events["a"] += 3 * np.sin(events.geometry.x / 150)
    assert bootstrap_marks(events, "a", **SPACE)._trials[-1].size > 200


def test_empty_land_and_a_large_offset_change_nothing():
    events, wide = scattered(), shapely.box(-1e5, -1e5, 1e5, 1e5)
    moved = bootstrap_marks(events.assign(a=events["a"] + 1e11), "a", window=wide, crs="local")
    assert error(moved) == pytest.approx(error(bootstrap_marks(events, "a", **SPACE)), rel=1e-3)


def test_circular_blocks_fit_a_thin_window():
    events = scattered()
    events.geometry = events.scale(1, 0.01, origin=(0, 0))
    options = {"window": shapely.box(0, 0, 1000, 10), "crs": "local", "method": "circular"}
    result = bootstrap_marks(events, "a", **options)
    assert error(result) == pytest.approx(events["a"].sem(), rel=0.25)
