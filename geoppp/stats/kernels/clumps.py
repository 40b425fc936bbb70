"""Sites that are one place in all but their last digits.

Each site of such a clump predicts the others, which drives a cross-validated bandwidth down. Two
signs tell it from a true cluster. It may be no larger than an address. Or the clumps may keep their
distance from one another, as the centres of squares and of zones do, and those of clusters do not.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, csgraph

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.core.sites import distinct_sites

# Judgements, tried on the simulated patterns of validation/bandwidth.py.
ADDRESS_STEP = 25.0  # metres: the longest step between two records of one address
ADDRESS_SPACING = 1 / 8  # nor is that step longer than this share of the sites' mean spacing
ADDRESS_RADIUS = 0.4  # in such steps
FEW_RECORDS, FEW_RECORDS_RADIUS = 10, 0.5  # an address with so few sites may be wider
CLUMP_SITES = (3, 6, 12, 24)  # the least sizes tried, as chance makes small clumps of exact sites
FEWEST_CLUMPS = 8  # to tell how they are spaced
TIGHT = 0.15  # a clump's radius is at most this share of the way to the next
EVEN, SURE = 0.6, 3.5  # the least evenness of false clumps, and its least z-score


@dataclass(frozen=True, eq=False)
class FalseClumps:
    snapped: Floats  # (n, 2) the points, with each clump at its own centre
    rounding: float | None = None  # metres between the clumps, if they are evenly spaced


def false_clumps(xy: Floats, area: float) -> FalseClumps:
    """Those among the points (n, 2) of a window of ``area`` m²."""
    sites, site, _ = distinct_sites(xy)
    spacing = math.sqrt(area / len(sites))
    if (even := _even_clumps(sites, _address_step(spacing), spacing)) is not None:
        return replace(even, snapped=even.snapped[site])
    return FalseClumps(snapped_addresses(xy, area))


def snapped_addresses(xy: Floats, area: float, slack: float = 1.0) -> Floats:
    """The points with near duplicates at their centre. ``slack`` scales the size of an address."""
    sites, site, _ = distinct_sites(xy)
    step = slack * _address_step(math.sqrt(area / len(sites)))
    group = linked(sites, step)
    centres, sizes, radii = _outlined(sites, group)
    is_address = radii <= step * np.where(sizes <= FEW_RECORDS, FEW_RECORDS_RADIUS, ADDRESS_RADIUS)
    return np.where(is_address[group, None], centres[group], sites)[site]


def _address_step(spacing: float) -> float:
    return min(ADDRESS_STEP, ADDRESS_SPACING * spacing)


def linked(xy: Floats, reach: float) -> Ints:
    """A group for each point (n, 2), shared along any chain of steps of up to about ``reach``.

    Points are first rounded to a quarter of that, so that a dense clump has few pairs.
    """
    from scipy.spatial import KDTree

    nodes, node, _ = distinct_sites(np.round((xy - xy.min(axis=0)) * 4 / reach))
    first, second = KDTree(nodes).query_pairs(4, output_type="ndarray").T
    steps = coo_array((np.ones(len(first), bool), (first, second)), (len(nodes), len(nodes)))
    return csgraph.connected_components(steps, directed=False)[1].astype(np.int64)[node]


def _outlined(xy: Floats, group: Ints) -> tuple[Floats, Ints, Floats]:
    """Each group's centre, its size, and the root mean square distance from that centre."""
    sizes = np.bincount(group)
    centres = sum_by(group, xy) / sizes[:, None]
    return centres, sizes, np.sqrt(sum_by(group, ((xy - centres[group]) ** 2).sum(axis=1)) / sizes)


def _even_clumps(sites: Floats, reach: float, spacing: float) -> FalseClumps | None:
    """Tight and evenly spaced clumps, if any appear as the step grows from ``reach``."""
    from scipy.spatial import KDTree

    best, surest = None, SURE
    while reach < spacing:
        centres, sizes, radii = _outlined(sites, linked(sites, reach))
        for least in CLUMP_SITES:
            if (clumps := sizes >= least).sum() < FEWEST_CLUMPS:
                break
            radius = float(np.median(radii[clumps]))
            apart = KDTree(centres[clumps]).query(centres[clumps], k=[2, 3])[0]
            if radius > TIGHT * np.median(apart[:, 0]):
                continue
            if (z := _evenness_score(apart, reach + 2 * radius)) > surest:
                # Twice the radius is a step that takes in the clumps' fringes.
                best, surest = (max(reach, 2 * radius), float(np.median(apart))), z
        reach *= 2
    if best is None:
        return None
    group = linked(sites, best[0])
    return FalseClumps(_outlined(sites, group)[0][group], rounding=best[1])


def _evenness_score(apart: Floats, closest: float) -> float:
    """The z-score of the clumps' evenness, or zero if that is slight.

    ``apart`` (c, 2) holds d₁ and d₂, the distances to each clump's two nearest. Clumps nearer than
    ``closest``, d₀, would have been linked. Evenness is the mean of (d₁² − d₀²) / (d₂² − d₀²). For
    centres placed independently, at any density, that is uniform from 0 to 1. On a lattice it is 1.
    """
    first, second = (apart**2 - closest**2).clip(0).T
    evenness = float(np.mean(first / np.where(second > 0, second, np.inf)))
    return (evenness - 0.5) * math.sqrt(12 * len(apart)) if evenness >= EVEN else 0.0
