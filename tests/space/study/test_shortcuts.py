"""The quick ways of checking a study, each against the plain one."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import ndimage

from geoppp.io.row_checks import site_numbers
from geoppp.space import coverage as voids
from geoppp.space.window import load_window, union_of


def tally_of(seed):
    """Sites in an L-shaped window, less a strip that holds about three tenths of it."""
    random = np.random.default_rng(seed)
    shape = shapely.box(0, 0, 900, 600) - shapely.box(500, 400, 900, 600)
    window = load_window(shape, "local")[1]
    sites = random.uniform((0, 0), (900, 600), (2000, 2))
    angle = random.integers(18) * np.pi / 18
    along = (sites - random.uniform(250, 350, 2)) @ (np.cos(angle), np.sin(angle))
    kept = shapely.contains_xy(shape, *sites.T) & (np.abs(along) > random.uniform(70, 140))
    ground = voids.AtRisk.evenly(window)
    return sites[kept], ground, voids._Tally.of(sites[kept], ground, window)


def test_no_direction_with_a_wide_strip_is_passed_over():
    wide = passed = 0
    for seed in range(12):
        sites, ground, tally = tally_of(seed)
        found = tally.open_directions(8)
        for angle in np.linspace(0, np.pi, voids._DIRECTIONS, endpoint=False) + voids._ASKEW:
            direction = np.array([np.cos(angle), np.sin(angle)])
            is_open = any(np.allclose(direction, each) for each in found)
            is_wide = ground.share[voids._empty_strip(sites, ground, 8, direction)].sum() >= 0.3
            assert is_open or not is_wide
            wide, passed = wide + is_wide, passed + (not is_open)
    assert wide >= 3 and passed >= 100


def test_sums_over_discs_equal_a_convolution():
    tally = tally_of(0)[2]
    reach = tally.reach
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach + 0.25
    plain = ndimage.convolve(1.0 * tally.count, 1.0 * disc, mode="constant")
    np.testing.assert_array_equal(tally._in_discs(tally.count), plain)


@pytest.mark.parametrize(
    "other",
    [(1, 0, 2, 1), (1, 0.3, 2, 0.6), (0.5, 0.5, 2, 2), (0.2, 0.2, 0.8, 0.8), (1, 1, 2, 2)],
    ids=["one border", "part of a border", "overlapping", "inside", "at a corner"],
)
def test_the_union_is_right_however_zones_meet(other):
    polygons = np.array([shapely.box(0, 0, 1, 1), shapely.box(*other)])
    assert union_of(polygons).is_valid and union_of(polygons).equals(shapely.union_all(polygons))


@pytest.mark.parametrize("values", [3, 60, 10**6])
def test_points_share_a_number_just_when_they_share_a_place(values):
    xy = np.random.default_rng(0).integers(values, size=(500, 2)).astype(float)
    xy[:2] = [(np.e, 0), (0, 1)]  # different places with one key
    site, plain = site_numbers(xy), pd.factorize(pd.Series(map(tuple, xy)))[0]
    assert pd.factorize(site)[0].tolist() == plain.tolist() and site.max() == plain.max()
