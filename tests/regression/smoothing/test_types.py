"""The smoothed map of a multitype fit."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import expit

import geoppp
from geoppp.regression.multitype import smoothed as module
from geoppp.space import zones

BOX = shapely.box(0, 0, 3000, 3000)
PLACES = pd.DataFrame({"x": [800, 2400], "y": [800, 2400], "age": 0.0})


@pytest.fixture(autouse=True)
def _coarse(monkeypatch):
    monkeypatch.setattr(zones, "MAP_CELLS", 2500)
    monkeypatch.setattr(module, "MIN_NODES", 900)


def people(count=2500, seed=0):
    """The odds of a case are five times as high round (800, 800), and rise with age."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(0, 3000, (count, 2)), columns=["x", "y"])
    table["age"] = random.normal(size=count) + (table.y > 1500)
    bump = np.exp(-((table.x - 800) ** 2 + (table.y - 800) ** 2) / 2 / 350**2)
    chance = expit(-1.5 + 1.6 * bump + 0.7 * table.age)
    return table.assign(kind=np.where(random.random(count) < chance, "case", "control"))


def smooth(events, formula="kind ~ age", **options):
    options = {"window": BOX, "crs": "local", "se": "poisson", **options}
    return geoppp.fit_multitype(events, formula, **options).smooth()


def test_it_finds_a_patch_of_raised_odds_at_a_typical_age():
    events = people()
    smoothed = smooth(events)
    points = smoothed.predict(PLACES)
    assert points.p_case_low[1] < expit(-1.5) < points.p_case_high[1]
    assert points.p_case_high[1] < points.p_case[0] < expit(0.1)  # a lone peak is flattened
    np.testing.assert_allclose(points.p_case_low, 1 - points.p_control_high)
    cells = smoothed.exceedance().to_frame()
    raised = cells[cells.exceedance_case > 0.95]  # the old live in the north, and are allowed for
    assert len(raised) > 40
    assert (raised.distance(shapely.Point(800, 800)) < 750).mean() > 0.95
    assert any("typical" in note and "'age'" in note for note in smoothed.notes)
    cell = smoothed.surface().to_frame().iloc[[1234]]
    typical = smoothed.predict(cell[["geometry"]].assign(age=events.age.quantile(0.5, "nearest")))
    assert typical.p_case.item() == pytest.approx(cell.probability_case.item())


def test_several_types_add_up_and_do_not_depend_on_the_baseline():
    events = people(1200)
    events.loc[events.x + 1000 * np.sin(events.index) > 2300, "kind"] = "other"
    first, second = (smooth(events, "kind ~ 1", baseline=kind) for kind in ("case", "other"))
    names = [f"probability_{kind}" for kind in ("case", "control", "other")]
    np.testing.assert_allclose(sum(first.surface()[name] for name in names), 1)
    for name in names:
        np.testing.assert_allclose(first.surface()[name], second.surface()[name], atol=1e-3)
    east, west = first.predict(PLACES[::-1]).p_other
    assert east > 0.4 > 0.1 > west


def test_zones_follow_their_events_and_an_empty_one_borrows_from_its_neighbours():
    events = people().query("x > 500 or y < 2500")
    corners = np.mgrid[0:3000:500, 0:3000:500].reshape(2, -1)
    squares = gpd.GeoDataFrame(geometry=shapely.box(*corners, *corners + 500))
    table = smooth(events, "kind ~ 1", window=squares).zones()
    totals = table.observed_case + table.observed_control
    assert totals[5] == 0
    assert table.probability_case_se.idxmax() == 5
    assert table.probability_case @ totals == pytest.approx(table.observed_case.sum(), rel=0.02)
    assert table.probability_case.corr(table.observed_case / totals) > 0.8


def test_one_address_of_many_cases_does_not_raise_its_neighbourhood():
    events = people(600).assign(kind=lambda table: np.where(table.index % 4, "control", "case"))
    events = events.loc[events.index.repeat(np.where(events.index == 0, 60, 1 + events.index % 3))]
    smoothed = smooth(events, "kind ~ 1")
    own, near = smoothed.predict(events.iloc[[0, 0]][["x", "y"]] + 120 * np.tri(2, k=-1)).p_case
    assert own > 0.9
    assert near < 0.35


def test_without_a_window_there_is_a_map_but_no_zones(tmp_path):
    smoothed = smooth(people(300), window=None)
    names = smoothed.to_geopackage(tmp_path / "map.gpkg", min_count=5)
    assert "smoothed_probability_case" in names
    assert "smoothed_zones" not in names
    with pytest.raises(geoppp.InputError, match="zones="):
        smoothed.zones()


def test_pooled_probabilities_hide_a_lone_case():
    events = people(800)
    smoothed = smooth(events, "kind ~ 1")._smoothed.pooled(10)
    surface = smoothed.surface()
    values = surface["probability_case"].ravel()[surface.grid.cell_of(events[["x", "y"]].values)]
    sizes = pd.crosstab(values, events.kind)
    assert len(sizes) > 5
    assert sizes.min().min() >= 10
