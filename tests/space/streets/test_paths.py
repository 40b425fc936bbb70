"""Distances along streets."""

import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import shortest_path

import geoppp
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study
from tests.town import boxes, grid_town, lines, points, scatter


def paths(xy, features, streets):
    study = load_study(points(xy), None, "local")
    given = {"d": geoppp.Distance(features, along=streets)}
    sampler = resolve_covariates(["d"], given, study, event_columns=False)
    return sampler.at_events(study)["d"].to_numpy(), {note.kind for note in sampler.notes}


def test_they_are_those_of_a_search_of_all_pairs():
    town = grid_town(4, crooked=15).sample(frac=0.9, random_state=1)
    (xy, row), (targets, target_row) = scatter(town, 40), scatter(town, 3, seed=1)
    places, rows = np.vstack([xy, targets]), np.append(row, target_row)
    ends = shapely.get_coordinates(town.geometry).reshape(-1, 2, 2)
    corners = np.unique(ends.reshape(-1, 2), axis=0)
    every = np.vstack([places, corners])
    graph = np.zeros((len(every),) * 2)
    for index, pair in enumerate(ends):
        on = np.append(rows == index, (corners[:, None] == pair).all(axis=2).any(axis=1))
        graph[np.ix_(on, on)] = np.linalg.norm(every[on, None] - every[on], axis=2)
    expected = shortest_path(graph)[:40, 40:43].min(axis=1)
    np.testing.assert_allclose(paths(xy, points(targets), town)[0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("feature", "metres"),
    [
        (points([(107, 60)]), [3 + 90 + 60 + 7, 40 + 7]),
        (lines([(80, 55), (120, 55)]), [3 + 90 + 55, 45]),
        (boxes((90, 70, 130, 130)), [3 + 90 + 70, 0]),
    ],
)
def test_a_path_goes_straight_to_the_street_and_round_the_corner(feature, metres):
    corner = lines([(0, 0), (100, 0), (100, 100)])
    np.testing.assert_allclose(paths([(10, 3), (100, 100)], feature, corner)[0], metres, atol=1e-3)


def test_a_feature_beside_a_stray_fragment_still_serves_the_network():
    streets = lines([(0, 0), (2000, 0)], [(1000, 30), (1010, 30)])
    np.testing.assert_allclose(paths([(0, 0)], points([(1000, 28)]), streets)[0], 1028)


def test_streets_that_lead_to_no_feature_are_left_out_of_a_street_fit_and_skirted_by_others():
    streets = lines([(0, 0), (2000, 0)], [(0, 40), (1500, 40)])
    station = points([(2000, -100)])
    found, notes = paths([(700, 40)], station, streets)
    assert found == pytest.approx(40 + 1300 + 100) and "streets_lead_nowhere" in notes
    xy, row = scatter(streets, 60)
    given = {"d": geoppp.Distance(station, along=streets)}
    fit = geoppp.fit_intensity(
        points(xy), "~ d", streets=streets, covariates=given, crs="local", se="poisson"
    )
    assert fit.n_events == (row == 0).sum()
    assert f"1.5 km of street (42.9%) and {(row == 1).sum()} events" in " ".join(fit.notes)


def test_streets_of_another_town_are_refused():
    with pytest.raises(geoppp.InputError, match="no closer than 9,000 m"):
        paths([(0, 0)], points([(500, 500)]), lines([(9000, 0), (9100, 0)]))
