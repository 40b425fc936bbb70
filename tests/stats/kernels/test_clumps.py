"""False clumps and the bandwidth, on simulated events."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import geoppp
from geoppp.stats.kernels import false_clumps, linked
from validation import bandwidth


def test_links_lie_between_those_of_all_pairs_at_a_shorter_and_a_longer_step():
    xy = np.random.default_rng(0).random((400, 2)) * 1000
    exact = (connected_components(cdist(xy, xy) <= step)[1] for step in (19, 41))
    fewer, found, more = (
        group[:, None] == group for group in (next(exact), linked(xy, 30), *exact)
    )
    assert (fewer <= found).all() and (found <= more).all() and fewer.sum() < found.sum()


@pytest.mark.parametrize("name", list(bandwidth.FAULTS)[1:])
def test_faulty_locations_give_a_map_that_beats_a_flat_one(name):
    scores = bandwidth.replicate(bandwidth.FAULTS[name], np.random.default_rng(0))
    assert scores["plain"] < 0 < scores["automatic"]


@pytest.mark.parametrize("name", bandwidth.SOUND)
def test_true_clusters_keep_their_bandwidth(name):
    scores = bandwidth.replicate(bandwidth.SOUND[name], np.random.default_rng(0))
    assert scores["automatic"] == pytest.approx(scores["plain"])


def test_independent_clusters_are_not_taken_for_rounding():
    rng = np.random.default_rng(0)
    for count, spread in [(15, 30), (50, 20), (200, 30), (100, 80)] * 5:
        xy = bandwidth.exact(count, spread, 0.2, rng)[0]
        assert false_clumps(xy, bandwidth.WINDOW.area).rounding is None


def test_the_notes_say_what_was_found():
    def mapped(xy):
        events = pd.DataFrame(xy, columns=["x", "y"])
        return geoppp.kernel_density(events, window=bandwidth.WINDOW, crs="local", cell_size=200)

    rng = np.random.default_rng(0)
    rounded = mapped(bandwidth.rounded(0.5, 20, rng)[0])
    assert "evenly spaced, about 1,000 m apart" in rounded.notes[0] and rounded.bandwidth > 480
    assert "counted as one address" in " ".join(mapped(bandwidth.near_duplicates(1, rng)[0]).notes)
