"""Near repeats: against a plain loop, the Near Repeat Calculator, and surveillance's `knox`."""

from itertools import combinations

import joblib
import numpy as np
import pandas as pd
import pyogrio
import pytest
from scipy.spatial.distance import pdist, squareform

import geoppp
from geoppp.stats import knox
from tests.reference_data import reference_file
from validation import near_repeats as made_up

ONE_CELL = {"distances": [0, 400], "days": [0, 14]}


def run(events, time="day", **options):
    return geoppp.near_repeat(events, time, **{"crs": "local", "permutations": 99, **options})


def noted(result, text):
    return any(text in note for note in result.notes)


def tied(seed, count=150):
    """On a lattice and whole days, so that many pairs lie on the edge of a band."""
    rng = np.random.default_rng(seed)
    return made_up.table_of(50.0 * rng.integers(1, 8, (count, 2)), rng.integers(90, size=count))


@pytest.mark.parametrize(
    ("seed", "metric", "distances", "days"),
    [
        (0, "straight", [0, 1, 100, 250], [0, 7, 14]),
        (1, "manhattan", [0, 100, 200, np.inf], [0, 1, 2, 3, 5, 8, 13, np.inf]),
        (2, "straight", [50, 150], [1, 3.5, 10]),
    ],
)
@pytest.mark.parametrize("trends", [True, False])
def test_counts_equal_a_plain_loop(seed, metric, distances, days, trends):
    events, order = tied(seed), 1 if metric == "manhattan" else 2
    gaps = np.array([a - b for a, b in combinations(events.to_numpy(), 2)])
    distance, lag = np.linalg.norm(gaps[:, :2], order, axis=1), abs(gaps[:, 2])
    table = run(events, distances=distances, days=days, metric=metric, trends=trends).table
    assert len(table) == (len(distances) - 1) * (len(days) - 1)
    for cell in table.itertuples():
        near = (cell.distance_low <= distance) & (distance < cell.distance_high)
        soon = (cell.days_low <= lag) & (lag < cell.days_high)
        assert cell.observed == (near & soon).sum()
        if not trends:
            assert cell.expected == pytest.approx(near.sum() * soon.mean())
    np.testing.assert_allclose(table.ratio, table.observed / table.expected)


def test_the_shuffles_average_knoxs_expectation():
    found = run(tied(0), distances=[0, 1, 200, np.inf], days=[0, 7, np.inf], trends=False)._knox
    np.testing.assert_allclose(found.counts[..., 1:].mean(axis=2), found.expected, 0.05)


def test_the_p_value_is_that_of_plainly_shuffled_dates():
    """surveillance is no guide here, since it shuffles the pairs and not the events."""
    events, rng = tied(4), np.random.default_rng(0)
    first, second = np.nonzero(np.triu(squareform(pdist(events[["x", "y"]]) < 100)))
    days = np.array([events.day, *(rng.permutation(events.day) for _ in range(2000))])
    counts = (abs(days[:, first] - days[:, second]) < 7).sum(axis=1)
    found = run(events, distances=[0, 100], days=[0, 7], trends=False, permutations=1999)
    assert found.table.p_value[0] == pytest.approx(np.mean(counts >= counts[0]), abs=0.04)
    assert found.p_value == found.table.p_value[0]


def test_the_calculators_table_of_burglaries():
    events = pd.read_csv(
        reference_file("near_repeat/chicago_be_month1.csv"), names=["x", "y", "on"]
    )
    bands = {"distances": [0, 1, 100, 200, 300, np.inf], "days": [0, 7, 14, 21, np.inf]}
    result = run(events, "on", metric="manhattan", trends=False, **bands)
    assert result.table.observed.to_numpy().reshape(5, 4).tolist() == [
        [28, 5, 5, 2],
        [44, 13, 8, 4],
        [97, 56, 19, 16],
        [77, 67, 45, 20],
        [182194, 146149, 95237, 45879],
    ]
    assert noted(result, "each such pair was counted") and noted(result, "have no times")


@pytest.mark.parametrize(
    ("name", "metres", "days", "at_most", "under", "expected"),
    [
        ("burkitt", 20000, 5, 13, 12, 10.1438161338),
        ("burkitt", 10000, 60, 40, 39, 28.8219365115),
        ("burkitt", 5000, 90, 19, 16, 13.5988167027),
        ("burkitt", 10000, 180, 138, 134, 88.4489703038),
        ("imdepi", 50000, 30, 422, 422, 353.0122121527),
        ("imdepi B", 50000, 30, 204, 204, 181.5686389481),
    ],
)
def test_knoxs_counts_are_surveillances(name, metres, days, at_most, under, expected):
    events = pd.read_csv(reference_file(f"{name.split()[0]}/cases.csv"))
    events = events[events.type == "B"] if name.endswith("B") else events
    time = "day" if name == "burkitt" else "time"
    closed = {"distances": [0, metres + 1e-6], "days": [0, days + 1e-9]}  # as it counts with ≤
    (cell,) = run(events, time, **closed, trends=False).table.itertuples()
    assert (cell.observed, cell.expected) == (at_most, pytest.approx(expected))
    assert run(events, time, distances=[0, metres], days=[0, days]).table.observed[0] == under


def test_trends_fool_the_classical_test_but_not_the_default():
    events = made_up.opposite_trends(np.random.default_rng(0), 6000)
    assert run(events, **ONE_CELL, trends=False).p_value == 0.01
    default = run(events, **ONE_CELL)
    assert default.p_value > 0.05 and "no clear sign" in default.summary()
    assert noted(default, "intervals of 122 days")


def test_steep_local_trends_leave_the_ratio_at_one():
    rng, options = np.random.default_rng(0), {"permutations": 19, **ONE_CELL}
    ratios = [run(made_up.hot_spots(rng), **options).table.ratio[0] for _ in range(12)]
    assert 0.985 < np.mean(ratios) < 1.006


def test_smooth_closeness_equals_a_plain_projection():
    ticks = np.sort(np.random.default_rng(0).integers(0, 300, 320))
    in_bin = np.arange(320) // 10
    curves = np.vander(in_bin, 3)
    onto, close = curves @ np.linalg.pinv(curves), np.abs(ticks[:, None] - ticks) < 14
    found = knox._smooth_closeness(ticks, in_bin, 3, 14)[in_bin][:, in_bin]
    np.testing.assert_allclose(found, onto @ (close - np.eye(320)) @ onto, atol=1e-9)


def test_contagion_is_put_in_a_sentence():
    result = run(made_up.contagion(0.3, np.random.default_rng(0)), distances=[0, 200], days=[0, 7])
    ratio = result.table.ratio[0]
    assert ratio > 1.5
    said = f"For 7 days and 200 m after an event, the risk is {ratio:.2f} times as high (p = 0.010)"
    assert said in result.summary()


def test_records_of_one_incident_are_counted_but_are_no_evidence():
    events, bands = made_up.several_records(np.random.default_rng(0)), {"distances": [0, 1, 100]}
    bands["accept"] = "repeats"
    default, classical = run(events, **bands), run(events, **bands, trends=False)
    assert default.table.observed[0] == classical.table.observed[0] == 200
    assert default.table.ratio[0] == 1 and default.p_value > 0.05 and classical.p_value == 0.01
    assert noted(default, "400 events with the same place and time")
    assert "Warning: There are 400 events" in classical.summary()


def test_chance_ties_at_busy_addresses_leave_the_ratios_at_one():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(6):
        places = rng.uniform(0, 5000, (40, 2))
        events = made_up.table_of(rng.choice(places, 6000), rng.integers(364, size=6000))
        ratios.append(run(events, distances=[0, 1], days=[0, 14, 28], permutations=19).table.ratio)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.008)


def test_dates_clocks_and_numbers_agree_and_blanks_are_counted():
    events = tied(3).assign(hour=np.arange(150) % 24)
    moment = pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * events.day + events.hour, "h")
    events = events.assign(
        day=events.day + events.hour / 24,
        date=moment.dt.strftime("%d/%m/%Y"),
        clock=moment.dt.strftime("%H:%M"),
    )
    events.loc[:1, ["day", "date"]] = None
    numbers, joined = (run(events, time, **ONE_CELL) for time in ("day", ["date", "clock"]))
    pd.testing.assert_frame_equal(numbers.table, joined.table)
    assert joined.n_events == 148 and noted(joined, "Left out 2 events of 150 with no date")
    assert noted(numbers, "taken as days") and noted(joined, "at midnight")


def test_months_get_bands_of_months():
    events = tied(0).assign(month=[f"2023-{1 + row % 12:02}" for row in range(150)])
    result = run(events, "month")
    assert result.table.days_high[0] == 28 and noted(result, "give only the month")
    with pytest.raises(geoppp.InputError, match="a band of 7 days cannot be told"):
        run(events, "month", days=[0, 7])


def test_the_result_is_the_same_with_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(knox, "SHUFFLES_AT_ONCE", 16)
    alone = run(tied(0)).table
    with joblib.parallel_config(backend="threading", n_jobs=3):
        pd.testing.assert_frame_equal(run(tied(0)).table, alone)
    assert not run(tied(0), seed=1).table.equals(alone)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distances": 200}, "two or more numbers"),
        ({"days": "0,7"}, "two or more numbers"),
        ({"days": [7, 0]}, "must rise"),
        ({"days": [0, np.nan]}, "must rise"),
        ({"distances": [0, np.inf]}, "only the last of three"),
        ({"distances": range(40)}, "30 bands at most"),
        ({"metric": "street"}, "'straight', 'manhattan'"),
        ({"trends": "no"}, "True or False"),
        ({"permutations": 5}, "at least 19"),
        ({"time": "dya"}, "Did you mean 'day'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(geoppp.InputError, match=message):
        run(tied(0), **options)


def test_one_date_or_one_place_cannot_be_tested():
    for same, what in (({"day": 3}, "time"), ({"x": 5.0, "y": 5.0}, "place")):
        with pytest.raises(geoppp.FitError, match=f"only one {what}"):
            run(tied(0).assign(**same))


def test_too_many_pairs_are_refused_with_a_distance_that_would_do():
    events = made_up.independent(np.random.default_rng(0), 20_000)
    with pytest.raises(geoppp.InputError, match=r"bands that end by [\d,]+ m \(distances="):
        run(events, distances=[0, 5000], permutations=99_999)


def test_the_files_hide_small_counts_and_what_would_reveal_them(tmp_path):
    events = made_up.contagion(0.3, np.random.default_rng(0))
    result = run(events, distances=[0, 10, 200], days=[0, 7, np.inf])
    assert 0 < result.table.observed[0] < 5 and "times as high" in result.summary()
    names = result.to_geopackage(tmp_path / "out.gpkg", min_count=5)
    table, test = (pyogrio.read_dataframe(tmp_path / "out.gpkg", layer=n) for n in names[:2])
    # The open band beside it goes too, since the row's total is known.
    assert table.iloc[:, 4:].isna().all(axis=1).tolist() == [True, True, False, False]
    assert "is raised" in test.sentence[0]
    result.to_html(tmp_path / "out.html", min_count=5)
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "is raised" in page and "times as high" not in page and "Knox" in page
