"""Scans, from the user's tables to the files."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from validation import scans as made_up

HOT = shapely.box(2500 / 3, 2500 / 3, 5000 / 3, 5000 / 3)  # four wards


def run(events, **options):
    return geoppp.scan(events, **{"crs": "local", "replicates": 99, **options})


def noted(result, text):
    return any(text in note for note in result.notes)


def counts_of(table):
    table = table.copy()
    table.attrs = {}
    return geoppp.read_events(table, count="cases", crs="local")


@pytest.fixture(scope="module")
def wards():
    table = made_up.ward_counts(np.random.default_rng(0), hot=3)
    table.attrs = {}
    return table.assign(name=[f"<b>Ward {row}" for row in range(144)])


@pytest.fixture(scope="module")
def outbreak():
    """Twelve more events near (1000, 1000), on 20 to 22 February."""
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.uniform(0, 5000, (150, 2)), rng.normal(1000, 40, (12, 2))])
    day = np.append(rng.integers(90, size=150), 50 + np.arange(12) % 3)
    events = made_up.table_of(xy, day)
    return events.assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(day + 0.6, "D"))


def test_counts_and_points_find_the_raised_wards(wards):
    result = run(counts_of(wards), exposure="people")
    first, inside = result.clusters.iloc[0], wards.centroid.within(HOT)
    assert first.geometry.contains(HOT.buffer(-300)) or first.geometry.within(HOT.buffer(450))
    members = wards.centroid.within(first.geometry)
    assert (members & inside).sum() >= 3 and first.locations == members.sum()
    assert first.observed == wards.cases[members].sum() and first.p_value == 0.01
    rates = [wards.cases[part].sum() / wards.people[part].sum() for part in (members, ~members)]
    assert first.relative_risk == pytest.approx(rates[0] / rates[1])
    assert f"{first.observed} events against {first.expected:.1f} expected" in first.sentence
    assert "Ward" in first.zones and "Warning" not in result.summary()

    points = gpd.GeoDataFrame(geometry=wards.sample_points(wards.cases.astype(int), rng=0))
    same = run(points, window=wards.drop(columns="cases"), exposure="people")
    pd.testing.assert_frame_equal(same.clusters, result.clusters)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_overdispersion_is_no_cluster_and_does_not_hide_a_strong_one():
    plain, hot = (
        run(made_up.ward_counts(np.random.default_rng(0), own=0.2, hot=hot), exposure="people")
        for hot in (1, 8)
    )
    assert plain.clusters.p_classical[0] == 0.01 and plain.clusters.p_value.min() > 0.05
    assert "No cluster is significant at 5%. The classical test" in plain.summary()
    assert hot.clusters.p_value[0] == 0.01 and hot.clusters.p_value[1:].min() > 0.05
    assert (hot.clusters.p_value >= hot.clusters.p_classical).all()


def test_clusters_do_not_hide_one_another(wards):
    cases = np.random.default_rng(0).poisson(np.where(wards.index.isin([0, 77, 143]), 60, 10))
    found = run(counts_of(wards.assign(people=1, cases=cases)), exposure="people").clusters
    assert found.p_value[:3].tolist() == [0.01] * 3 and found.p_value[3] > 0.05


def test_a_focused_scan_is_centred_on_the_sources_alone(wards, outbreak, tmp_path):
    sources = pd.DataFrame({"name": ["Mill", "Works"], "x": [4400, 1250], "y": [4400, 1250]})
    result = run(counts_of(wards), exposure="people", near=sources)
    first = result.clusters.iloc[0]
    assert first.geometry.equals(HOT) or first.geometry.symmetric_difference(HOT).area < 1
    assert first.source == "Works" and "round Works" in first.sentence and first.p_value == 0.01
    assert len(result.clusters) <= 2 and "round 2 sources" in result.summary()
    far = run(counts_of(wards), exposure="people", near=sources[:1], max_radius=1500).clusters
    assert (far.p_value > 0.05).all()
    assert run(counts_of(wards), exposure="people", near=sources, max_radius=1).clusters.empty

    sources.assign(x=[4400, 1000], y=[4400, 1000]).to_csv(path := tmp_path / "s.csv", index=False)
    result = run(outbreak, time="date", max_days=14, near=path)
    assert result.clusters.observed[0] == 12 and " m of Works from" in result.clusters.sentence[0]
    with pytest.raises(geoppp.InputError):
        result.to_html(path, overwrite=True)


def test_positives_out_of_those_tested_are_cases_and_controls(wards):
    table = wards.assign(tested=wards.people // 20 + wards.cases)
    table.attrs = {}
    found = run(geoppp.read_events(table, count="cases", out_of="tested", crs="local"))
    rows = pd.concat([table.assign(ill=1), table.assign(ill=0, cases=table.people // 20)])
    by_hand = run(counts_of(rows), column="ill", case=1)
    np.testing.assert_allclose(found.clusters.llr, by_hand.clusters.llr)


@pytest.fixture(scope="module")
def weekly(wards):
    """Twenty weeks. Everywhere is twice as busy in the last three, and ward 0 more so in week 8."""
    weeks = pd.date_range("2024-01-07", periods=20, freq="7D")
    rows = pd.MultiIndex.from_product([wards.name[:36], weeks], names=["name", "week"])
    means = np.outer(wards.people[:36] / 1000, np.where(np.arange(20) > 16, 2, 1))
    means[0, 8] = 25
    return rows.to_frame(False).assign(cases=np.random.default_rng(0).poisson(means).ravel())


def by_week(rows, wards, **options):
    rows = geoppp.read_events(rows, area="name", count="cases" if "cases" in rows else None)
    return run(rows, window=wards[:36].drop(columns="cases"), time="week", **options)


def test_adjusting_for_time_leaves_only_what_is_local(weekly, wards):
    plain, adjusted = (
        by_week(weekly, wards, exposure="people", adjust_time=adjust).clusters
        for adjust in (False, True)
    )
    assert (plain.end[plain.p_value <= 0.05] == weekly.week.max()).any()
    (alarm,) = adjusted[adjusted.p_value <= 0.05].itertuples()
    assert alarm.members == ["<b>Ward 0"] and "in the week of 2024-03-03" in alarm.sentence


@pytest.mark.parametrize("people", [{}, {"exposure": "people"}])
def test_weekly_counts_lists_and_points_give_one_answer(weekly, wards, people):
    table = by_week(weekly, wards, **people).clusters
    cases = weekly.take(weekly.index.repeat(weekly.cases)).drop(columns="cases")
    centres = wards.set_index("name").centroid[cases.name].to_numpy()
    points = gpd.GeoDataFrame(cases[["week"]], geometry=centres)
    options = {"accept": "repeats", **people}
    for found in (
        by_week(cases, wards, **options).clusters,
        run(points, window=wards[:36].drop(columns="cases"), time="week", **options).clusters,
    ):
        np.testing.assert_allclose(found.llr, table.llr)
        assert found.end.equals(table.end)


@pytest.mark.parametrize("people", [{}, {"exposure": "people"}])
def test_suppressed_counts_stay_in_a_scan_in_time(weekly, wards, people):
    hidden = weekly.assign(cases=weekly.cases.astype(str).mask(weekly.cases.between(1, 4), "<5"))
    result = by_week(hidden, wards, max_days=7, **people)
    assert result.n_events == pytest.approx(weekly.cases.sum(), 0.05)
    assert noted(result, "between its bounds") and result.clusters.members[0] == ["<b>Ward 0"]


def test_a_period_carries_the_record_past_the_last_event(outbreak):
    during = outbreak[outbreak.day <= 52]
    options = {"time": "date", "prospective": True, "max_days": 7}
    assert noted(run(during, **options), "ends with the last event")
    later = run(during, period="2024-01-01/2024-03-15", **options)
    assert later.clusters.empty and "to 2024-03-15" in later.summary()
    cut = run(outbreak, period=("2024", "2024-02-22"), **options)
    pd.testing.assert_frame_equal(cut.clusters, run(during, **options).clusters)


def test_cases_after_years_of_zeros_are_no_stray_dates():
    weeks = pd.date_range("2020-01-06", periods=160, freq="7D")
    rows = pd.MultiIndex.from_product([100.0 * np.arange(1, 21), weeks], names=["x", "week"])
    rows = rows.to_frame(False).assign(y=5.0, cases=lambda t: 1 * (t.week < weeks[30]))
    rows.loc[159, "cases"] = 5
    events = geoppp.read_events(rows, count="cases", crs="local")
    assert run(events, time="week", prospective=True).n_events == 605


def test_an_outbreak_at_many_places_may_hold_most_of_the_events(outbreak):
    rng = np.random.default_rng(1)
    more = made_up.table_of(rng.normal(3500, 60, (400, 2)), rng.integers(85, 90, 400))
    first = run(pd.concat([outbreak, more]), time="day", prospective=True, replicates=19).clusters
    assert first.observed[0] >= 395 and first.p_value[0] == 0.05


def test_polygons_that_cannot_be_scanned_are_counted(wards):
    table = wards.astype({"people": float})
    table.loc[0, "cases"], table.loc[1, "people"], table.loc[2:3, "people"] = np.nan, np.nan, 0
    table.loc[3, "cases"] = 0
    result = run(counts_of(table), window=shapely.box(0, 0, 4400, 5000), exposure="people")
    assert result.n_events == wards.cases[4:120].sum()
    for text in (
        "1 polygon with a blank count",
        "with no value of 'people'",
        "an exposure 'people' of zero",
        "1 polygon with no exposure and no events",
        f"12 polygons and {wards.cases[120:132].sum():.0f} events with over 5% outside",
        f"12 polygons and {wards.cases[132:].sum():.0f} events for lying outside",
    ):
        assert noted(result, text), text


def test_rows_of_a_polygon_are_added_up(wards):
    half = wards.cases // 2
    years = [
        wards.assign(cases=half, people=wards.people - 1),
        wards.assign(cases=wards.cases - half, people=wards.people + 1),
    ]
    result = run(counts_of(pd.concat(years)), exposure="people")
    np.testing.assert_allclose(
        result.clusters.llr, run(counts_of(wards), exposure="people").clusters.llr
    )
    assert noted(result, "were added up into 144 polygons")


def test_counts_of_cases_and_controls_are_as_their_points(wards):
    kinds = [wards.assign(kind="ill"), wards.assign(kind="well", cases=wards.people // 100)]
    rows = pd.concat([*kinds, wards[:1].assign(kind=None)], ignore_index=True)
    points = rows.set_geometry(rows.centroid).take(rows.index.repeat(rows.cases))
    by_polygon, by_point = (run(e, column="kind", case="ill") for e in (counts_of(rows), points))
    np.testing.assert_allclose(by_polygon.clusters.llr, by_point.clusters.llr)
    assert by_polygon.n_events == by_point.n_events
    assert noted(by_polygon, f"Left out {wards.cases[0]:.0f} events")


def test_a_circle_holds_just_its_own_cases(sample_data):
    cases = geoppp.read_events(sample_data / "chorley" / "cases.gpkg")
    found = geoppp.scan(cases, column="cancer", case=["larynx"], max_radius=2000, replicates=19)
    assert found.clusters.crs == cases.crs and len(found.clusters) == 10
    for cluster in found.clusters.itertuples():
        assert (cases.cancer[cases.within(cluster.geometry)] == "larynx").sum() == cluster.observed


def test_an_outbreak_is_found_with_its_dates(outbreak):
    first = run(outbreak, time="date", max_days=14).clusters.iloc[0]
    assert (f"{first.start:%F}", f"{first.end:%F}") == ("2024-02-20", "2024-02-22")
    assert first.observed == 12 and first.geometry.contains(shapely.Point(1000, 1000))
    assert "from 2024-02-20 to 2024-02-22, there were 12 events" in first.sentence
    numbered = run(outbreak, time="day", max_days=14).clusters.iloc[0]
    assert (numbered.start, numbered.end, numbered.llr) == (50, 52, first.llr)


def test_a_prospective_scan_sees_only_what_lasts_until_the_end(outbreak):
    during, after = (
        run(outbreak[outbreak.day <= last], time="day", prospective=True, max_days=7).clusters
        for last in (52, 89)
    )
    assert during.p_value[0] == 0.01 and (during.end == 52).all()
    assert after.p_value[0] > 0.05
    slip = outbreak.assign(day=outbreak.day.mask(outbreak.index == 0, 3000))
    result = run(slip, time="day", prospective=True)
    assert "may" not in result.notes[0] and "If it is a mistake" in result.notes[0]


def test_months_are_whole_and_ties_bring_a_warning(outbreak):
    result = run(
        pd.concat([outbreak] * 2).assign(month=lambda t: t.date.dt.strftime("%Y-%m")),
        time="month",
        accept="repeats",
    )
    assert result.clusters.end.dt.is_month_end.all() and noted(result, "by the month")
    assert noted(result, "share a place and a date")
    with pytest.raises(geoppp.InputError, match="stands for up to 31 days"):
        run(outbreak.assign(month=outbreak.date.dt.strftime("%Y-%m")), time="month", max_days=7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "something to compare"),
        ({"column": "day"}, "go together"),
        ({"column": "day", "case": 1, "time": "day"}, "Give only one"),
        ({"time": "day", "adjust_time": True}, "only to a scan against people"),
        ({"time": "day", "strata": "day"}, "only to a scan against people"),
        ({"time": "day", "period": "2024/2024"}, "needs dates"),
        ({"exposure": "people", "weekdays": False}, "with no exposure"),
        ({"exposure": "people"}, "Give their polygons"),
        ({"exposure": geoppp.Raster("people.tif")}, "fit an intensity"),
        ({"exposure": "people", "prospective": True}, "only to a scan in time"),
        ({"exposure": "people", "max_days": 7}, "only to a scan in time"),
        ({"time": "day", "max_share": 50}, "at most 1"),
        ({"time": "day", "max_radius": -1}, "positive"),
        ({"time": "day", "replicates": 10**6}, "at most 99,999"),
        ({"column": "day", "case": "ill"}, "which no event has"),
    ],
)
def test_options_that_do_not_apply_are_refused(outbreak, options, message):
    with pytest.raises(geoppp.InputError, match=message):
        run(outbreak, **options)


def test_data_that_allow_no_cluster_are_refused(outbreak):
    for events, options, message in (
        (outbreak.assign(day=1), {}, "one date"),
        (outbreak.assign(x=1.0, y=1.0), {}, "2 places to compare"),
        (outbreak, {"max_share": 0.001}, "no cluster fits"),
    ):
        with pytest.raises(geoppp.FitError, match=message):
            run(events, time="day", **options)


def test_too_large_a_scan_is_refused_with_a_radius_that_would_do():
    events = made_up.independent(np.random.default_rng(0), 30_000)
    with pytest.raises(geoppp.InputError, match=r"a radius of at most [\d,]+ m \(max_radius="):
        run(events, time="day", replicates=999)


def test_no_cluster_at_all_still_makes_the_files(wards, tmp_path):
    result = run(counts_of(wards.assign(cases=5, people=100)), exposure="people")
    assert result.clusters.empty and "No circle has" in result.summary()
    assert "clusters" in result.to_geopackage(tmp_path / "out.gpkg", min_count=5)
    assert len(result.plot().axes) == 1


def test_the_files_are_styled_and_keep_names_as_text(wards, tmp_path):
    result = run(counts_of(wards), exposure="people")
    result.to_geopackage(path := tmp_path / "out.gpkg")
    assert pyogrio.read_dataframe(path, layer="clusters").sentence.equals(
        result.clusters.sentence.astype(str)
    )
    assert (pyogrio.read_dataframe(path, layer="significant_clusters").p_value <= 0.05).all()
    assert "could be chance" in pyogrio.read_dataframe(path, layer="layer_styles").styleQML[0]
    result.to_html(tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "&lt;b&gt;Ward" in page and "<b>Ward" not in page and "Kulldorff" in page


def test_min_count_hides_small_clusters_and_every_circles_centre(outbreak, tmp_path):
    result = run(outbreak, time="date", max_days=14)
    result.to_geopackage(tmp_path / "out.gpkg", min_count=5)
    stored, own = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="clusters"), result.clusters
    small = own.observed < 5
    assert small.any() and stored.start[0] == "2024-02-20" and stored.observed[0] == 12
    hidden = stored.loc[small, ["observed", "expected", "relative_risk", "llr", "start", "radius"]]
    assert hidden.isna().all(axis=None) and stored.sentence[small].str.contains("hidden").all()
    assert stored.contains(own.geometry).all()
    assert not (shapely.get_coordinates(stored.geometry) % 500).any()


@pytest.mark.parametrize(("seed", "places"), [(0, 60), (1, 400), (2, 2500)])
def test_an_outline_holds_the_events_of_its_circle_and_is_centred_on_none(seed, places):
    random = np.random.default_rng(seed)
    xy = random.uniform(0, 4000, (places, 2)).round()
    is_case = random.random(places) < np.where(np.hypot(*(xy - 2000).T) < 700, 0.7, 0.2)
    xy, is_case = np.vstack([xy, xy[[0] * 5]]), np.append(is_case, [True] * 5)  # a household
    events = gpd.GeoDataFrame({"ill": is_case}, geometry=shapely.points(xy))
    options = {"column": "ill", "case": True, "replicates": 19, "crs": "local"}
    clusters = geoppp.scan(events, **options).clusters
    apart, gaps = np.linalg.norm(xy[:, None] - xy, axis=2), []
    for row in clusters.itertuples():
        inside = events.within(row.geometry).to_numpy()
        (centres,) = np.nonzero(((apart[inside] <= row.radius + 1e-6) == inside).all(axis=1))
        assert len(centres) and is_case[inside].sum() == row.observed
        assert events.distance(shapely.multipoints(row.geometry.exterior.coords)).min() > 1
        gaps.append(events.distance(row.geometry.centroid).min())
    assert min(gaps) > 10
    assert geoppp.scan(events[::-1], **options).clusters.geom_equals_exact(clusters, 1e-6).all()
