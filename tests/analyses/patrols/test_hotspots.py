"""Areas to patrol, among simulated events with four busy places."""

import json
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from tests.command_line import run_geoppp

CORNER = np.array([500_000, 5_800_000])
PLACES = {"mall": (1000, 1000), "bars": (3000, 1250), "closed": (1000, 3000), "feud": (3000, 3000)}
HARM = {"theft": 1, "shooting": 400}


def simulated():
    """The mall and the bars lie on lines of the grid. One place closes after four months."""
    random, parts = np.random.default_rng(0), []
    for name, count in {"": 900, "mall": 200, "bars": 130, "closed": 160, "feud": 25}.items():
        xy = (
            random.normal(PLACES[name], 35, (count, 2))
            if name
            else random.uniform(0, 4000, (count, 2))
        )
        days = random.integers(0, 120 if name == "closed" else 728, count)
        hours = random.uniform(0, 24, count)
        if name == "bars":
            days, hours = (
                days // 7 * 7 + random.integers(4, 6, count),
                random.uniform(20, 24, count),
            )
        when = pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * days + hours, "h").floor("min")
        table = pd.DataFrame(CORNER + xy.round(-1) + 3, columns=["x", "y"])
        parts.append(table.assign(when=when, kind="shooting" if name == "feud" else "theft"))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(address=[f"{x:.0f} Row {y:.0f}" for x, y in table[["x", "y"]].to_numpy()])


EVENTS = geoppp.read_events(simulated(), crs=32630)


@cache
def usual():
    return geoppp.hotspots(EVENTS, top=6)


def places_in(areas):
    points = {name: shapely.Point(CORNER + xy) for name, xy in PLACES.items()}
    return [
        next((n for n, p in points.items() if area.distance(p) < 30), "") for area in areas.geometry
    ]


def test_the_areas_are_compact_apart_and_ranked_by_what_is_to_come():
    areas = usual().areas
    assert places_in(areas)[:3] == ["mall", "bars", "feud"]
    assert areas.area.max() <= 250**2 and areas.union_all().area == pytest.approx(areas.area.sum())
    assert areas.observed.tolist() == [EVENTS.within(area).sum() for area in areas.geometry]
    assert areas.expected.is_monotonic_decreasing and areas.expected[0] > 180
    np.testing.assert_allclose(areas.share * len(EVENTS), areas.expected, rtol=0.02)
    assert (areas.busiest_hours[1], areas.busiest_days[1]) == (
        "20:00 to 24:00",
        "Friday and Saturday",
    )


def test_the_backtest_counts_later_events_in_areas_that_did_not_see_them():
    tested = usual().backtest.set_index("method")
    is_later = EVENTS.when >= tested.start.iloc[0]
    earlier, later = EVENTS[~is_later], EVENTS[is_later]
    caught = later.within(geoppp.hotspots(earlier, top=6).areas.union_all()).sum()
    cells = [(each.x // 250).astype(str) + (each.y // 250).astype(str) for each in (earlier, later)]
    in_grid = cells[1].isin(cells[0].value_counts().index[:6]).sum()
    assert tested.caught.tolist()[:2] == [caught, in_grid] and caught > in_grid
    assert f"caught {caught / len(later):.1%} of the {len(later)} events" in " ".join(
        usual().summary().split()
    )
    assert geoppp.hotspots(EVENTS.drop(columns="when"), top=1).backtest is None


def test_harm_by_column_or_by_type_ranks_and_maps_the_gravest_place_first(tmp_path):
    events, path = (
        EVENTS.drop(columns="when").assign(harm=EVENTS.kind.map(HARM)),
        tmp_path / "harm.csv",
    )
    path.write_text("Offence,Days\nTHEFT,1\nShooting,400\nArson,90\n")
    by_column, *others = (
        geoppp.hotspots(events, weight=w, top=2).areas for w in ("harm", HARM, str(path))
    )
    assert places_in(by_column) == ["feud", "mall"]
    assert by_column.observed[0] == events.harm[events.within(by_column.geometry[0])].sum()
    assert all(by_column.equals(other) for other in others)
    density = geoppp.kernel_density(events, weight="harm", bandwidth=60, cell_size=40)
    assert np.nansum(density.surface()["intensity"]) * 0.04**2 == pytest.approx(
        events.harm.sum(), 0.01
    )
    assert "Mean harm per km²" in density.summary()
    with pytest.raises(geoppp.InputError, match="no harm score for the 'kind' 'shooting'"):
        geoppp.hotspots(events, weight={"theft": 1})


def test_on_streets_each_is_one_connected_run_with_a_name():
    steps = np.arange(0, 4001, 100)
    ends = [((x, y), (x + 100, y)) for x in steps[:-1] for y in steps]
    ends += [((y, x), (w, z)) for (x, y), (z, w) in ends]
    names = [f"Avenue {a[0]}" if a[0] == b[0] else f"Street {a[1]}" for a, b in ends]
    streets = gpd.GeoDataFrame(
        {"name": names}, geometry=shapely.linestrings(np.array(ends) + CORNER), crs=32630
    )
    found = geoppp.hotspots(EVENTS.drop(columns="when"), streets=streets, snap=100, top=3)
    areas = found.areas
    assert set(areas.name[0].split(" and ")) == {"Avenue 1000", "Street 1000"}
    assert all(run.buffer(0.01).geom_type == "Polygon" for run in areas.geometry)
    assert np.ptp(areas.bounds.to_numpy().reshape(-1, 2, 2), axis=1).max() <= 250
    assert areas.observed[0] > 190 and len(found.members) == areas.observed.sum()


def test_the_outline_holds_the_events_but_marks_none_and_leaves_out_a_stray():
    stray = EVENTS[:1].assign(geometry=shapely.points([(200_000, 4_000_000)]))
    events = pd.concat([EVENTS[:200], stray], ignore_index=True)
    density = geoppp.kernel_density(events, bandwidth=200, cell_size=100)
    assert density.n_events == 200 and any("far from all the rest" in n for n in density.notes)
    assert EVENTS[:200].distance(density._window.union.boundary).min() > 100


def test_events_are_written_only_on_request_and_small_counts_are_hidden(tmp_path):
    path, output, report = tmp_path / "events.csv", tmp_path / "out.gpkg", tmp_path / "out.html"
    simulated().to_csv(path, index=False)
    words = ["hotspots", path, "--crs", 32630, "-o", output, "--overwrite", "--json", "--top", 6]
    printed = json.loads(run_geoppp(*words, "--report", report, "--min-count", 20).stdout)
    assert printed["layers"][:2] == ["hotspots", "backtest"] and "members" not in printed["layers"]
    assert b" Row " not in output.read_bytes() + report.read_bytes()
    hidden = pd.DataFrame(printed["hotspots"])[usual().areas.observed < 20]
    assert len(hidden) and hidden[["observed", "expected", "latitude"]].isna().all(axis=None)
    run_geoppp(*words, "--events")
    members, addresses = (pyogrio.read_dataframe(output, layer=n) for n in ("members", "addresses"))
    assert members.groupby("rank").size().tolist() == usual().areas.observed.tolist()
    counts = members[members["rank"] == 1].address.value_counts()
    assert (
        addresses.events[:5].tolist()
        == counts[:5].tolist()
        == counts[addresses.address[:5]].tolist()
    )


def test_a_few_busy_addresses_do_not_make_the_smoothed_map_trust_single_events():
    random = np.random.default_rng(0)
    busy = random.uniform(0, 1e4, (5, 2))
    xy = np.vstack([random.uniform(0, 1e4, (400, 2)), busy.repeat(20, axis=0)])
    options = {"window": shapely.box(0, 0, 1e4, 1e4), "crs": "local", "cell_size": 100}
    events = pd.DataFrame(xy, columns=["x", "y"])
    smoothed = geoppp.fit_intensity(events, se="poisson", accept="pile", **options).smooth()
    expected = smoothed.predict(events).intensity / 100
    np.testing.assert_allclose(expected[400:], 20, rtol=0.1)
    assert expected[:400].median() < 0.06  # the truth is 0.04
