"""The notes on zones with hardly any exposure and many events."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from geoppp.regression.rates.clustering import tiny_exposure_notes


def notes_on(fit):
    solution = fit._fitted.solution
    parts = (solution.data.support, solution.equation, solution.estimate, solution.design.columns)
    return tiny_exposure_notes(*parts)


def strips(people, events, a, formula="~ a"):
    """The fit to 20 strips, of which the first has these values, and the strips."""
    rng, west = np.random.default_rng(0), np.arange(20) * 50
    columns = {"people": [people] + [2000] * 19, "a": [a, *np.linspace(-1, 1, 19)]}
    zones = gpd.GeoDataFrame(columns, geometry=shapely.box(west, 0, west + 50, 1000))
    zones["n"], zones["mall"] = [events, *rng.poisson(20, 19)], 1.0 * (west == 0)
    x = west.repeat(zones.n) + rng.uniform(2, 48, zones.n.sum())
    points = gpd.GeoDataFrame(geometry=shapely.points(x, rng.uniform(0, 1000, len(x))))
    options = {"exposure": "people", "crs": "local", "se": "poisson", "cell_size": 25}
    return geoppp.fit_intensity(points, formula, window=zones, **options), zones


def test_the_warning_gives_the_coefficient_of_a_glm_without_the_zone():
    fit, zones = strips(30, 60, 2.0)
    (note,), rest = notes_on(fit), zones[1:]
    glm = sm.GLM(rest.n, sm.add_constant(rest.a), sm.families.Poisson(), exposure=rest.people)
    assert (note.level, note.values["term"]) == ("warning", "a")
    assert note.values["new"] == pytest.approx(glm.fit().params["a"], abs=1e-3)
    assert "1 zone" in note and "(30 in all)" in note


def test_a_zone_that_moves_no_slope_is_only_mentioned():
    (note,) = notes_on(strips(30, 20, 0.0)[0])
    assert (note.kind, note.level) == ("tiny_exposures_harmless", "routine")


def test_a_term_that_rests_on_the_zone_is_pointed_out():
    (note,) = notes_on(strips(30, 60, 0.0, "~ mall")[0])
    assert note.kind == "tiny_exposures_decide"


def test_ordinary_zones_get_no_note(intensity_fit):
    assert notes_on(intensity_fit) == ()
    assert notes_on(strips(30, 1, 2.0)[0]) == ()
    assert notes_on(strips(2000, 600, 2.0)[0]) == ()
