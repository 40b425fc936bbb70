"""Two carriageways are one street, and two streets stay two."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geoppp
from geoppp import InputError


def streets(gap=14, opposed=True, **columns):
    """A road of 1 km in two segments, a line beside it, and a lane of 1 km far from both."""
    beside = [(1000, gap), (300, gap + 1), (0, gap)]
    lines = [[(0, 0), (400, 0)], [(400, 0), (1000, 0)], beside[:: 1 if opposed else -1]]
    shapes = [*map(shapely.LineString, lines), shapely.LineString([(0, 300), (1000, 300)])]
    table = {name: [road, road, other, lane] for name, (road, other, lane) in columns.items()}
    return gpd.GeoDataFrame(table, geometry=shapes)


def crashes(count=400):
    """As many on the road, its two sides together, as on the lane."""
    rng = np.random.default_rng(0)
    y = np.resize([0, 14.5, 300, 300], count)
    return gpd.GeoDataFrame(geometry=shapely.points(rng.uniform(0, 1000, count), y))


def km(lines, **options):
    density = geoppp.kernel_density(
        crashes(20), streets=lines, bandwidth=99, crs="local", **options
    )
    return round(density.segments().length_km.sum(), 2)


NAME = ("High St", "High St", "Low Lane")


@pytest.mark.parametrize(
    "lines",
    [
        streets(name=NAME),
        streets(opposed=False, FULLNAME=("High St NB", "HIGH ST southbound", None)),
        streets(45, name=NAME, oneway=(True, True, False)),
        streets(oneway=("yes", "yes", "no")),
        streets(opposed=False, ONE_WAY=("FT", "TF", None)),
        streets(name=(None, None, "Low Lane"), oneway=(1, 1, 0)),
    ],
)
def test_one_road(lines):
    assert km(lines) == 2 and km(lines, accept="carriageways") == 3


@pytest.mark.parametrize(
    "lines",
    [
        streets(name=("High St", "Back St", "Low Lane"), oneway=("yes", "yes", "no")),
        streets(gatunamn=("High St", "Back St", "Low Lane"), oneway=("yes", "yes", "no")),
        streets(name=("High St", None, "Low Lane"), oneway=("yes", "yes", "no")),
        streets(name=NAME, oneway=("no", "yes", "no")),
        streets(70, name=NAME, oneway=("yes", "yes", "no")),
        streets(opposed=False, oneway=("yes", "yes", "no")),
        streets(opposed=False),
    ],
)
def test_two_streets(lines):
    assert km(lines) == 3


def test_opposed_pairs_with_no_columns_are_refused():
    with pytest.raises(InputError, match=r"close pairs.*'name' or 'oneway'"):
        km(streets())
    assert km(streets(), accept="carriageways") == 3


def test_every_result_is_per_km_of_road():
    lines, events, options = streets(name=NAME), crashes(), {"crs": "local"}
    fit = geoppp.fit_intensity(
        events, "~ name", streets=lines, method="cl", se="poisson", **options
    )
    np.testing.assert_allclose(fit.coefficients.estimate, [np.log(200), 0], atol=1e-3)
    np.testing.assert_allclose(fit.predict(events[:4]).intensity, 200, rtol=1e-3)
    density = geoppp.kernel_density(events, streets=lines, bandwidth=3000, **options)
    np.testing.assert_allclose(density.segments().intensity, 200, rtol=0.05)
    np.testing.assert_allclose(density.predict(events[:4]).intensity, 200, rtol=0.05)
    k = geoppp.k_function(events, streets=lines, r=[0, 100], **options)
    assert k.k[1] == pytest.approx(100, rel=0.05)
    counts = geoppp.read_events(lines.assign(n=[41, 59, 100, 200]), count="n", **options)
    fit = geoppp.fit_intensity(counts, "~ name", se="poisson", **options)
    np.testing.assert_allclose(fit.coefficients.estimate, [np.log(200), 0], atol=1e-3)
