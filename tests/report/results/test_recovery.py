"""A reader tries to get hidden counts, and lone events' places, back from what was written."""

from itertools import product

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy import ndimage
from scipy.optimize import linprog

import geoppp
from geoppp.report.small_counts import isolating_column
from tests.ground import layer
from tests.town import grid_town, points, scatter

LIMIT, SIDE = 5, 500
LOCAL = {"crs": "local"}
PLAIN = {"se": "poisson", "cell_size": 125, **LOCAL}


def town(seed):
    """Simulated events in 36 zones, whose table has many columns that follow from their counts."""
    random = np.random.default_rng(seed)
    corners = SIDE * np.array(list(product(range(6), repeat=2)))
    people, income = random.integers(900, 4000, 36), random.uniform(20, 80, 36)
    counts = random.poisson(people / 1000 * random.choice([2, 4, 7]) * random.gamma(6, 1 / 6, 36))
    counts[random.integers(36)] = 2
    counts[random.integers(36)] += 25
    district = pd.Series(corners[:, 0] // 1000 * 3 + corners[:, 1] // 1000)
    columns = {
        "name": [f"Zone {row}" for row in range(36)],
        "people": people,
        "income": income,
        "rate": (1000 * counts / people).round(2),
        "rate_by_ward": counts / people,
        "per_head_of_another_census": counts / (people + 50),
        "root": np.sqrt(counts),
        "label": [f"{count} cases" for count in counts],
        "in_district": pd.Series(counts).groupby(district).transform("sum"),
        "running": counts.cumsum(),
    }
    zones = gpd.GeoDataFrame(columns, geometry=shapely.box(*corners.T, *corners.T + SIDE))
    xy = corners.repeat(counts, axis=0) + random.uniform(1, SIDE - 1, (counts.sum(), 2))
    return points(xy), zones, counts


def by_columns(table, observed):
    """Guesses from any column, or product or ratio of two, that fits the counts that are shown."""
    found = table.drop(columns="geometry").astype(str)
    numbers = found.apply(lambda c: c.str.extract(r"^(-?[\d.]+(?:e-?\d+)?)", expand=False))
    columns = [np.ones(len(table)), *numbers.astype(float).to_numpy().T]
    for first, second in product(columns, repeat=2):
        with np.errstate(all="ignore"):
            candidates = (first * second, first / second, np.diff(first, prepend=0))
        for values in candidates:
            if (known := np.isfinite(values + observed) & (values != 0)).sum() > 5:
                guess = values * np.median(observed[known] / values[known])
                if np.mean(np.abs(guess - observed)[known] < 0.3) > 0.9:
                    yield guess.round()


def by_sums(table, observed, total, areas):
    """The counts that the total, the districts, the areas and the score equations pin down."""
    equations = [(np.ones(len(table)), total)]
    equations += [(table.in_district == n, n) for n in table.in_district.dropna().unique()]
    equations += [(table.within(row.geometry.buffer(1)), row.observed) for row in areas]
    if table[["expected", "income"]].notna().all(axis=None):
        equations.append((table.income, table.income @ table.expected))
    weights, sums = (np.array(part, float) for part in zip(*equations, strict=True))
    hidden, guess = np.isnan(observed), np.full(len(table), np.nan)
    known = {"A_eq": weights[:, hidden], "b_eq": sums - weights @ np.nan_to_num(observed)}
    for row, target in zip(np.flatnonzero(hidden), np.eye(hidden.sum()), strict=True):
        low, high = (linprog(way * target, **known, bounds=(1, None)).fun for way in (1, -1))
        if None not in (low, high) and -high - low < 0.99:
            guess[row] = round(low)
    return guess


def recovered(table, counts, areas=()):
    observed = table.observed.to_numpy(float, na_value=np.nan)
    guesses = [*by_columns(table, observed), by_sums(table, observed, counts.sum(), areas)]
    small = (counts > 0) & (counts < LIMIT)
    return int((small & np.any(np.equal(guesses, counts), axis=0)).sum())


@pytest.mark.parametrize("seed", range(8))
def test_no_hidden_count_follows_from_the_columns(seed, tmp_path):
    events, zones, counts = town(seed)
    if by_polygon := seed % 2:
        events = geoppp.read_events(zones.assign(cases=counts), count="cases", **LOCAL)
    formula = "~ income" if seed % 4 > 1 else "~ 1"
    fit = geoppp.fit_intensity(events, formula, window=zones, exposure="people", **PLAIN)
    include = [fit.scan(replicates=19)] if by_polygon else [fit.smooth()]
    fit.to_geopackage(path := tmp_path / "out.gpkg", include=include, min_count=LIMIT)
    areas = (
        list(layer(path, "clusters").dropna(subset="observed").itertuples()) if by_polygon else []
    )
    for name in ("residuals", *([] if by_polygon else ["smoothed_zones"])):
        table = layer(path, name)
        assert recovered(table, counts, areas) == 0
        assert table[["name", "people"]].notna().all(axis=None)
        assert table.rate.isna().equals(table.observed.isna())
    small = (counts > 0) & (counts < LIMIT)
    assert small.sum() <= table.observed.isna().sum() <= small.sum() + 4
    blanked = zones.assign(observed=np.where(small, np.nan, counts), expected=np.nan)
    assert recovered(blanked, counts) == small.sum()  # so the search can find them


def test_a_cluster_is_hidden_if_it_less_its_shown_zones_is_a_small_count(tmp_path):
    zones = town(0)[1][["name", "geometry"]].assign(people=1000, cases=8)
    zones.loc[[0, 1, 6, 20, 30], "cases"] = 2, 60, 60, 3, 2
    zones.loc[0, "people"] = 1
    events = geoppp.read_events(zones, count="cases", **LOCAL)
    fit = geoppp.fit_intensity(events, window=zones, exposure="people", **PLAIN)
    scan = fit.scan(replicates=19)
    fit.to_geopackage(path := tmp_path / "out.gpkg", include=[scan], min_count=LIMIT)
    assert scan.clusters.observed[0] == 122 and np.isnan(layer(path, "clusters").observed[0])
    scan.to_geopackage(path, min_count=LIMIT, overwrite=True)
    assert layer(path, "clusters").observed[0] == 122


@pytest.mark.parametrize("seed", range(3))
def test_no_zone_gives_back_the_count_of_a_segment(seed, tmp_path):
    streets, zones = grid_town(9), town(0)[1][:4].copy()
    zones["geometry"] = [
        shapely.box(x, y, x + 480, y + 480) for x, y in product((-50, 430), repeat=2)
    ]
    rate = np.where(np.random.default_rng(seed).random(len(streets)) < 0.1, 60, 0.5)
    events = points(scatter(streets, 160, seed, rate)[0])
    fit = geoppp.fit_intensity(events, window=zones[["geometry"]], streets=streets, **PLAIN)
    fit.to_geopackage(path := tmp_path / "out.gpkg", min_count=LIMIT)
    segments, told = layer(path, "segments"), 0
    for zone in layer(path, "residuals").itertuples():
        own = segments.observed[segments.within(zone.geometry)]
        if own.isna().any() and not segments.crosses(zone.geometry)[segments.observed != 0].any():
            left = zone.observed - own.sum()
            told += left < LIMIT or left == own.isna().sum() or (left > 0 and own.isna().sum() == 1)
    assert told == 0 < segments.observed.isna().sum()


def lone_events_at_peaks(path, table, xy):
    with rasterio.open(path, TABLE=table) as raster:
        values = raster.read(1, masked=True).filled(-np.inf)
        is_peak = (values == ndimage.maximum_filter(values, 3)) & (values > 1e-6)
        peaks = np.column_stack([*raster.xy(*np.nonzero(is_peak))])
    lone = xy[np.sort(np.linalg.norm(xy[:, None] - xy, axis=2), axis=1)[:, 1] > 250]
    return int((np.linalg.norm(lone[:, None] - peaks, axis=2) < 20).any(axis=1).sum())


def test_a_kernel_map_marks_no_lone_event_and_keeps_its_crowds(tmp_path):
    random = np.random.default_rng(0)
    xy = np.vstack([random.uniform(0, 3000, (40, 2)), random.normal(900, 80, (400, 2))])
    density = geoppp.kernel_density(points(xy), window=town(0)[1], bandwidth=60, **LOCAL)
    density.to_geopackage(whole := tmp_path / "whole.gpkg")
    include = [density.hotspots(0.15)]
    density.to_geopackage(path := tmp_path / "out.gpkg", include=include, min_count=LIMIT)
    assert lone_events_at_peaks(whole, "intensity", xy) > 10
    assert lone_events_at_peaks(path, "intensity", xy) == 0
    with rasterio.open(path, TABLE="intensity") as raster:
        values = raster.read(1, masked=True)
        assert values.sum() * np.prod(raster.res) / 1e6 == pytest.approx(len(xy), rel=0.03)
    assert values.max() == pytest.approx(np.nanmax(density.surface()["intensity"]), rel=0.1)
    assert len(layer(path, "hotspots")) < len(include[0]) / 3


def test_a_risk_map_is_blank_where_it_rests_on_few_cases(tmp_path):
    random = np.random.default_rng(0)
    cases = np.vstack([random.uniform(0, 3000, (25, 2)), random.normal(900, 80, (60, 2))])
    events = points(np.vstack([cases, random.uniform(0, 3000, (900, 2))]))
    events["ill"] = events.index < len(cases)
    options = {"window": town(0)[1], "bandwidth": 100, "permutations": 19, **LOCAL}
    risk = geoppp.relative_risk(events, "ill", case=True, **options)
    risk.to_geopackage(path := tmp_path / "out.gpkg", min_count=LIMIT)
    with rasterio.open(path, TABLE="probability") as raster:
        values = raster.read(1, masked=True)
        shown = np.column_stack([*raster.xy(*np.nonzero(~values.mask))])
    weights = np.exp(-((shown[:, None] - cases) ** 2).sum(axis=2) / 2 / 100**2)
    assert len(shown) > 100 and (weights.sum(1) ** 2 / (weights**2).sum(1)).min() > 0.95 * LIMIT
    np.testing.assert_allclose(values.compressed(), risk.surface()["probability"][~values.mask])


def test_a_map_on_streets_is_the_same_wherever_on_its_segment_a_lone_event_is(tmp_path):
    streets = grid_town(12)
    rate = np.where(streets.index < 6, 500, 1)
    xy, row = scatter(streets, 200, rate=rate)
    moved, maps = xy.copy(), []
    moved[row >= 6] = streets.centroid.get_coordinates().to_numpy()[row[row >= 6]]
    for number, (places, limit) in enumerate(product((xy, moved), (None, LIMIT))):
        options = {"streets": streets, "bandwidth": 40, "cell_size": 20, **LOCAL}
        density = geoppp.kernel_density(points(places), **options)
        include, path = [density.hotspots(0.1)], tmp_path / f"{number}.gpkg"
        density.to_geopackage(path, include=include, min_count=limit)
        with rasterio.open(path, TABLE="intensity") as raster:
            maps.append(raster.read(1))
    assert not np.allclose(maps[0], maps[2], atol=1)
    np.testing.assert_allclose(maps[1], maps[3], rtol=1e-5)
    assert maps[1][maps[1] >= 0].mean() == pytest.approx(maps[0][maps[0] >= 0].mean(), rel=0.1)
    hot = layer(path, "hotspots")
    assert not hot.observed.between(0.01, 4.99).any()
    assert hot.expected.isna().equals(hot.observed.isna())


@pytest.mark.parametrize("formula", ["~ kind", "~ kind + income", "~ I(kind == 'c') * income"])
def test_a_coefficient_that_is_a_small_count_is_refused(formula, tmp_path):
    events, zones, counts = town(1)
    zones["kind"] = np.where(zones.index % 2, "a", "b")
    rare = np.flatnonzero((counts > 0) & (counts < LIMIT))[:2]
    zones.loc[rare, "kind"], limit = "c", counts[rare].sum() + 1
    fit = geoppp.fit_intensity(events, formula, window=zones, **PLAIN)
    with pytest.raises(geoppp.InputError, match=r"would give away the count.*kind.*sets apart"):
        fit.to_html(tmp_path / "out.html", min_count=limit)
    assert not list(tmp_path.iterdir())
    if "*" not in formula:
        fit.to_geopackage(tmp_path / "out.gpkg", min_count=limit - 1)


@pytest.mark.parametrize("seed", range(20))
def test_rare_classes_are_found_as_by_counting_them(seed):
    random = np.random.default_rng(seed)
    first, second = (random.choice(4, 60, p=[0.1, 0.2, 0.3, 0.4]) for _ in range(2))
    sizes = np.concatenate([np.bincount(each, minlength=4) for each in (first, second)])
    classes = [np.eye(4)[each][:, 1:] for each in (first, second)]
    terms = np.column_stack([np.ones(60), *classes, 1e4 + random.normal(size=60)])
    is_rare = ((sizes > 0) & (sizes < LIMIT)).any()
    assert (isolating_column(terms, LIMIT) is not None) == is_rare
