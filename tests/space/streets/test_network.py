"""Untidy centre lines, and points moved onto them."""

import numpy as np
import pytest
import shapely

from geoppp import InputError
from geoppp._util.accept import accepting
from geoppp.space.streets import Streets
from tests.town import grid_town, lines, network_of, points, scatter

MAIN = [(0, 0), (100, 0)]


def parts(network):
    return len(np.unique(network.edges.components()))


@pytest.mark.parametrize(
    ("other", "components", "note"),
    [
        ([(100, 0), (100, 50)], 1, None),
        ([(100.4, 0.3), (100, 50)], 1, "streets_joined"),
        ([(50, 0), (50, 50)], 1, None),  # a side street ends between the vertices
        ([(50, 0.7), (50, 50)], 1, "streets_joined"),
        ([(50, -0.7), (50, 50)], 1, "streets_joined"),
        ([(50, 3), (50, 50)], 2, "streets_in_parts"),
        ([(50, -50), (50, 50)], 2, "streets_cross"),
        ([(50, -50), (50, 0), (50, 50)], 2, "streets_cross"),  # a bridge with a vertex above it
    ],
)
def test_lines_meet_where_one_ends_on_another_and_not_on_bridges(other, components, note):
    network, notes = network_of(lines(MAIN, other))
    assert parts(network) == components
    assert note in notes if note else not notes
    np.testing.assert_allclose(network.length, [100, shapely.LineString(other).length])


def test_lines_that_share_an_inner_vertex_meet_there():
    network, notes = network_of(lines([(0, 0), (50, 0), (100, 0)], [(50, -9), (50, 0), (50, 9)]))
    assert (parts(network), network.edges.degree.max(), notes) == (1, 4, {})


@pytest.mark.parametrize(
    ("repeat", "lengths"),
    [
        (MAIN, [100]),
        (MAIN[::-1], [100]),
        ([(0, 0), (30, 0.01), (100, 0)], [100]),
        ([(60, 0), (150, 0)], [100, 50]),
        ([(20, 0), (40, 0)], [100]),
    ],
)
def test_repeated_street_counts_once_and_for_its_first_row(repeat, lengths):
    network, notes = network_of(lines(MAIN, repeat))
    np.testing.assert_allclose(network.length, lengths, atol=1e-3)
    np.testing.assert_allclose(network.table.length, lengths, atol=1e-3)
    assert notes["streets_repeat"].values["rows"] == 2 - len(lengths)


def test_rows_with_no_length_are_counted_and_a_tiny_one_still_connects():
    multi = shapely.MultiLineString([[(100.001, 0), (200, 0)], [(200, 0), (200, 0), (200, 30)]])
    tiny = [(100, 0), (100.001, 0)]
    network, notes = network_of(lines(None, MAIN, shapely.Point(1, 1), tiny, multi))
    assert (list(network.table.index), parts(network)) == ([1, 4], 1)
    np.testing.assert_allclose(network.length, [100, 129.999])
    assert "under 0.1 m" in notes["streets_left_out"]


def test_a_street_drawn_in_short_rows_keeps_its_length_as_a_path():
    network, _ = network_of(lines(*([(x, 0), (x + 0.5, 0)] for x in np.arange(0, 20, 0.5))))
    assert len(np.unique(network.edges.nodes)) == 41


def test_a_grid_that_was_never_split_is_joined():
    across = [[(-5, y), (405, y)] for y in range(0, 401, 100)]
    grid = lines(*across, *([point[::-1] for point in line] for line in across))
    network, notes = network_of(grid)
    assert notes["streets_split"].values["places"] == (network.edges.degree == 4).sum() == 25
    assert "streets_in_parts" not in notes and network.length.sum() == pytest.approx(4100)
    with accepting("bridges"):
        assert network_of(grid)[1]["streets_in_parts"].values["parts"] == 10


@pytest.mark.parametrize(
    ("layer", "message"),
    [(points([(0, 0)]), "must be centre lines.*Point"), (lines([(0, 0), (0.01, 0)]), "0.1 m long")],
)
def test_what_holds_no_street_is_refused(layer, message):
    with pytest.raises(InputError, match=message):
        network_of(layer)


@pytest.mark.parametrize("seed", range(3))
def test_snapping_finds_the_nearest_place_on_any_line(seed):
    town = grid_town(4, crooked=15, seed=seed)
    xy = np.random.default_rng(seed).uniform(-80, 480, (300, 2))
    snapped = Streets(network_of(town)[0], 30.0, False).place(xy)
    exact = shapely.distance(shapely.points(xy), town.union_all())
    near = exact <= 30
    np.testing.assert_array_equal(np.isfinite(snapped.distance), near)
    np.testing.assert_allclose(np.hypot(*(snapped.xy - xy).T)[near], exact[near], atol=1e-6)


def test_an_event_at_a_junction_is_shared_among_its_streets():
    town = grid_town(2)
    streets = Streets(network_of(town)[0], 50.0, False)
    counts = streets.counts(streets.place(np.array([[100.0, 100], [-3, -4], [50, 203]])))
    touching = [town.intersects(shapely.Point(xy)) for xy in ((100, 100), (0, 0), (50, 200))]
    np.testing.assert_allclose(counts, touching[0] / 4 + touching[1] / 2 + touching[2])


def test_junctions_reach_further_only_where_events_pile_near_them():
    town = grid_town(6)
    streets, even = Streets(network_of(town)[0], 50.0, False), scatter(town, 2000)[0]
    rounded = even[:300].round(-2) + np.random.default_rng(1).uniform(-0.5, 0.5, (300, 2))
    reaches = [
        streets.reach_of_junctions(streets.feet(xy)[0]) for xy in (even, np.vstack([even, rounded]))
    ]
    assert reaches == [1e-6, 1.0]


def test_a_street_goes_straight_on_at_junctions_and_round_plain_corners():
    main = [[(0, 0), (100, 0)], [(200, 10), (100, 0)], [(200, 10), (200, 300)]]
    fork, cross = [(100, 0), (200, -30)], [(100, -90), (100, 0), (100, 90)]
    edges = network_of(lines(*main, fork, cross))[0].edges
    assert np.unique(edges.whole_street, return_inverse=True)[1].tolist() == [0, 0, 0, 1, 2, 2]
