"""Exposure spread along streets."""

import numpy as np
import pytest

import geoppp
from geoppp._util.grid import Grid
from geoppp.space.zones import Surface
from tests.town import boxes, grid_town, points, scatter


@pytest.mark.parametrize(("value", "per_km2"), [(2.5, False), (6250.0, True)])
def test_the_pixels_of_a_polygon_with_no_street_are_left_out_and_counted(value, per_km2):
    town, window = grid_town(4), boxes((-20, -20, 420, 420), (420, -20, 860, 420))
    pixels = Surface(Grid(-20.0, 420.0, 20.0, 20.0, 22, 44), None, {"n": np.full((22, 44), value)})
    fit = geoppp.fit_intensity(
        points(scatter(town, 200)[0]),
        window=window,
        streets=town,
        exposure="n",
        covariates={"n": geoppp.Raster(pixels, per_km2=per_km2)},
        crs="local",
        se="poisson",
    )
    assert fit.coefficients.ratio[0] == pytest.approx(200 / (22 * 22 * 2.5))
    assert any("50.0% of the exposure 'n', in 1 polygon with no street" in n for n in fit.notes)
