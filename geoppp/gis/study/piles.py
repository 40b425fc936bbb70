"""Events piled on a few sites, as against the ordinary repeats of geocoding."""

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.gis.reading.repeats import site_numbers
from geoppp.notes.note import Note

_CROWD_SHARE, _CROWD_EVENTS, _CROWD_FACTOR = 0.01, 20, 5  # the least a crowded site holds; judged
# The rest were set by trial on the real data that docs/methods/warnings.md lists. There, over half
# of the sites have a single event, the 25 busiest hold a tenth of the events or so, and no step
# down between one site's count and the next's parts a tenth of the events from the others.
_PILE, _STEP, _PILED_SHARE = 5, 3, 0.1
_BUSIEST, _BUSIEST_SHARE = 25, 1 / 3
_LONE_SITES, _EVENTS_A_SITE, _MOST_SITES = 0.2, 3, 1000
_FEWEST_POLYGONS, _ONE_SITE_POLYGONS = 10, 0.9


def pile_notes(xy: Floats, zone: Ints | None) -> tuple[Note, ...]:
    """Warn of events that were moved to centres, or to default addresses."""
    site = site_numbers(xy)
    counts = np.bincount(site)
    crowded = _crowded_sites(counts)
    if _are_all_piles(counts) or (zone is not None and _is_one_site_a_polygon(site, zone)):
        return (Note("all_on_few_sites", events=len(xy), sites=len(counts)), *crowded)
    busiest = np.sort(counts)[::-1]
    if (piles := _count_piles(busiest)) > len(crowded):
        piled = busiest[:piles].sum()
        return (Note("some_on_few_sites", events=piled, total=len(xy), sites=piles), *crowded)
    return crowded


def _are_all_piles(counts: Ints) -> bool:
    few = len(counts) <= min(_MOST_SITES, counts.sum() / _EVENTS_A_SITE)
    return bool(few and np.mean(counts == 1) <= _LONE_SITES)


def _is_one_site_a_polygon(site: Ints, zone: Ints) -> bool:
    """This finds rare events at the centres of many zones, where no pile is high."""
    events = np.bincount(zone)
    sites = np.bincount(zone[np.unique(site, return_index=True)[1]])
    shared = sites[events > 1]
    return len(shared) >= _FEWEST_POLYGONS and bool(np.mean(shared == 1) >= _ONE_SITE_POLYGONS)


def _count_piles(busiest: Ints) -> int:
    """How many of the sites, in falling order of their counts, stand apart from the rest."""
    high = busiest[: np.count_nonzero(busiest >= _PILE) + 1]  # and the next, to step down to
    held = high.cumsum() / busiest.sum()
    steps = (high[:-1] >= _STEP * high[1:]) & (held[:-1] >= _PILED_SHARE)
    if steps.any():
        return int(np.flatnonzero(steps)[-1]) + 1
    top = min(_BUSIEST, len(busiest) // 10, int((busiest >= _PILE).sum()))
    return top if top and held[top - 1] >= _BUSIEST_SHARE else 0


def _crowded_sites(counts: Ints) -> tuple[Note, ...]:
    """Point out sites with several times the events of the sixth busiest, and 1% of them all."""
    busiest = np.sort(counts)[::-1][:6]
    usual = busiest[-1] if len(busiest) > 1 else 0
    least = max(_CROWD_EVENTS, _CROWD_SHARE * counts.sum(), _CROWD_FACTOR * usual)
    crowded = np.sort(counts[counts >= least])[::-1]
    return tuple(Note("crowded_site", events=n, share=n / counts.sum()) for n in crowded)
