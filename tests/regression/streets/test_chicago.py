"""Crimes on Chicago's streets, against R. Its intensities are per metre, and ours per km."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from tests.town import lines, points

# Newton's method on 200 points a segment; lppm(X ~ xk + yk, eps = 0.5) is within 0.0001 of it.
TREND = [-5.93742895, -0.0835626551, 6.22478479]
TREND_SE = [0.363139273, 1.07876303, 1.08171337]
# glm(tabulate(seg) ~ ns + offset(log(length)), poisson), where ns is |dy| > |dx|
SEGMENT_GLM = [-4.2915415068, -0.22937792747]
# linearK(X, r = seq(0, 200, 25), correction = "Ang"), and pairdist(X)[1, 2:5]
ANG_K = [0.0, 53.52819, 89.68063, 124.6916, 155.609, 184.5615, 210.3694, 238.7238, 263.9197]
PATHS = [170.07695, 148.83029, 35.91115, 68.54082]
# x, y and the heat kernel at 15 m, by elements of 0.1 m. Sums over paths agree to 0.01%.
HEAT = np.array(
    [
        [0.5204, 308.742, 0.00460345],
        [31.2546, 308.5438, 0.026012],
        [53.6701, 252.462, 0.0196331],
        [69.0909, 273.1066, 0.0147488],
        [88.0245, 372.5987, 0.0206337],
        [119.4142, 65.8338, 0.00175749],
        [141.4688, 316.0882, 0.00704414],
        [170.9586, 203.1502, 0.00953827],
        [187.7307, 176.3202, 0.00179331],
        [201.6735, 287.5762, 0.0279154],
        [218.4514, 69.4623, 0.0241724],
        [233.9771, 329.0562, 0.00783185],
        [257.5697, 175.2161, 0.01573],
        [277.2073, 201.7622, 0.0184719],
        [316.2568, 200.9095, 0.00152304],
    ]
)


@pytest.fixture(scope="module")
def chicago(sample_data):
    streets = gpd.read_file(sample_data / "chicago" / "streets.gpkg")
    steps = np.abs(np.diff(shapely.get_coordinates(streets.geometry), axis=0)[::2])
    streets["ns"] = 1.0 * (steps[:, 1] > steps[:, 0])
    return {"events": sample_data / "chicago" / "crimes.csv", "streets": streets, "crs": "local"}


def per_metre(fit):
    return fit.coefficients.estimate - np.log(1000) * (fit.coefficients.term == "Intercept")


def test_a_trend_in_the_coordinates(chicago):
    axes = {"x": lines([(0, -900), (0, 900)]), "y": lines([(-900, 0), (900, 0)])}
    covariates = {name: geoppp.Distance(axis) for name, axis in axes.items()}
    fit = geoppp.fit_intensity(
        formula="~ I(x / 1000) + I(y / 1000)", covariates=covariates, se="poisson", **chicago
    )
    np.testing.assert_allclose((per_metre(fit) - TREND) / TREND_SE, 0, atol=1e-3)
    np.testing.assert_allclose(fit.coefficients.se, TREND_SE, rtol=1e-4)


def test_a_column_of_the_segments(chicago):
    fit = geoppp.fit_intensity(formula="~ ns", se="poisson", **chicago)
    np.testing.assert_allclose(per_metre(fit), SEGMENT_GLM, atol=1e-6)


def test_k(chicago):
    np.testing.assert_allclose(
        geoppp.k_function(r=range(0, 201, 25), **chicago).k, ANG_K, rtol=1e-3
    )


def test_the_density(chicago):
    found = geoppp.kernel_density(bandwidth=15, **chicago).predict(points(HEAT[:, :2]))
    np.testing.assert_allclose(found.intensity / 1000, HEAT[:, 2], rtol=0.01)


def test_shortest_paths(chicago):
    xy = pd.read_csv(chicago["events"])[["x", "y"]].to_numpy()
    first = {"d": geoppp.Distance(points(xy[:1]), along=chicago["streets"])}
    fit = geoppp.fit_intensity(formula="~ d", covariates=first, se="poisson", **chicago)
    np.testing.assert_allclose(fit._fitted.solution.event_data.d[1:5], PATHS, atol=1e-3)
