"""Seeded property tests on whole fits: what must not change an answer does not."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geoppp

WEST, SOUTH, SIDE, UTM = 440_000.0, 4_640_000.0, 3000.0, 32616


@dataclass(frozen=True)
class Town:
    """Simulated tracts, stations and clustered events of three types, many at one address."""

    events: gpd.GeoDataFrame
    tracts: gpd.GeoDataFrame
    stations: gpd.GeoDataFrame

    def each(self, change):
        return Town(change(self.events), change(self.tracts), change(self.stations))

    def fit(self, model, **options):
        station = {"station": geoppp.Distance(self.stations)}
        options = {"window": self.tracts, "covariates": station, **options}
        if model == "multitype":
            return geoppp.fit_multitype(self.events, "kind ~ income + sqrt(station)", **options)
        formula = "~ income + sqrt(station)"
        return geoppp.fit_intensity(
            self.events, formula, exposure="people", cell_size=100, **options
        )


def make_town(seed):
    random = np.random.default_rng(seed)

    def points(count):
        return random.uniform(0, SIDE, (count, 2)) + np.array([WEST, SOUTH])

    outline = shapely.Point(WEST + SIDE / 2, SOUTH + SIDE / 2).buffer(SIDE * 0.49, quad_segs=2)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points(15))))
    cells = shapely.intersection(cells[shapely.intersects(cells, outline)], outline)
    columns = {"income": random.uniform(2, 9, len(cells)), "people": shapely.area(cells) / 300}
    sites = np.repeat(points(60), 8, axis=0) + random.normal(0, 120, (480, 2))
    chosen = random.integers(len(sites), size=700)
    kind = np.where(random.random(700) < 0.3, chosen // 8 % 3, random.integers(3, size=700))
    return Town(
        gpd.GeoDataFrame({"kind": kind}, geometry=shapely.points(sites[chosen]), crs=UTM),
        gpd.GeoDataFrame(columns, geometry=cells, crs=UTM),
        gpd.GeoDataFrame(geometry=shapely.points(points(2)), crs=UTM),
    )


@pytest.fixture(scope="module", params=[("multitype", 1), ("intensity", 3)], ids=str)
def case(request):
    model, seed = request.param
    town = make_town(seed)
    return town, model, town.fit(model)


def assert_same(fit, reference, scale=1.0):
    """Estimates agree to a millionth of their errors, and automatic errors to four digits."""
    table, expected = fit.coefficients, reference.coefficients
    factor = np.where(table.term == "income", scale, 1.0)
    assert fit.n_events == reference.n_events
    assert (np.abs(table.estimate * factor - expected.estimate) / expected.se).max() < 1e-6
    np.testing.assert_allclose(table.se * factor, expected.se, rtol=1e-4)


def test_the_number_of_threads(case, monkeypatch):
    town, model, _ = case
    monkeypatch.setattr("geoppp._util.threads.THREADED_VALUES", 0)
    tables = []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        tables.append(town.fit(model).coefficients[["estimate", "se", "ci_low"]])
    np.testing.assert_allclose(*tables, rtol=1e-9)


def test_row_order(case):
    town, model, reference = case
    assert_same(town.each(lambda table: table.sample(frac=1, random_state=0)).fit(model), reference)


@pytest.mark.parametrize("crs", [4326, 3857, 3435], ids=["degrees", "Web Mercator", "feet"])
def test_input_crs(case, crs):
    town, model, reference = case
    assert_same(town.each(lambda table: table.to_crs(crs)).fit(model), reference)


@pytest.mark.parametrize("shift", [(-WEST - 1234.5, -SOUTH - 987.6), (7e6 + 0.3, 3e6 + 0.7)])
def test_translation(case, shift):
    town, model, reference = case

    def move(table):
        return table.set_geometry(table.translate(*shift)).set_crs(None, allow_override=True)

    assert_same(town.each(move).fit(model, crs="local"), reference)


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_scale_of_a_covariate(case, scale):
    town, model, reference = case
    tracts = town.tracts.assign(income=town.tracts.income * scale)
    assert_same(replace(town, tracts=tracts).fit(model), reference, scale)


@pytest.mark.parametrize("seed", [4, 5])
def test_the_baseline_leaves_probabilities_and_their_intervals_alone(seed):
    town = make_town(seed)
    places = town.tracts.representative_point().to_frame("geometry")
    first, second = (town.fit("multitype", baseline=kind).predict(places) for kind in (0, 2))
    columns = [name for name in first if name.startswith("p_")]
    assert len(columns) >= 9
    np.testing.assert_allclose(second[columns], first[columns], rtol=1e-6)


@pytest.mark.parametrize("seed", [6, 7])
def test_quadrature_weights_sum_to_the_windows_area(seed):
    town = make_town(seed)
    tracts = town.tracts.iloc[1:]
    station = {"station": geoppp.Distance(town.stations)}
    fit = geoppp.fit_intensity(
        town.events, "~ station", window=tracts, covariates=station, cell_size=173, se="poisson"
    )
    assert fit._fitted.solution.data.support.weight.sum() == pytest.approx(
        tracts.area.sum() / 1e6, rel=1e-9
    )
