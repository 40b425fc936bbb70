"""Relative risk: where cases are commoner than controls, and whether by more than chance."""

import math
from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import FitError, InputError, counted, listed, require_count
from geoppp.basics.grid import Grid
from geoppp.basics.private import if_shared
from geoppp.basics.units import KM2
from geoppp.gis.cells.outlines import cell_within, regions
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.gis.study.window import Window
from geoppp.gis.values.coercion import as_labels, find_label
from geoppp.gis.values.names import find_column
from geoppp.models.kernels.base import count_sites, load_mapped, map_grid
from geoppp.models.kernels.risk_result import SIGNIFICANCE, RelativeRisk
from geoppp.models.results.surface import Surface
from geoppp.notes.note import Note
from geoppp.stats.kernels.addresses import Addresses
from geoppp.stats.kernels.bandwidth import oversmoothed
from geoppp.stats.kernels.relabelling import SUPPORT, Relabelling, case_share, relabel
from geoppp.stats.kernels.smoothing import (
    CELLS_PER_BANDWIDTH,
    Binning,
    Smoother,
    Surround,
    working_grid,
)

FEWEST_OF_EACH = 5  # of the cases, and of the controls; a judgement
MOST_PERMUTATIONS = 1_000_000  # a budget of time
_MOST_NAMED = 12  # types in a note
ZONE_LIKE = 10  # a judgement: events to an address, on average, that suggest the centres of zones


def relative_risk(
    events: Source,
    column: str,
    *,
    case: object,
    window: Source,
    bandwidth: float | None = None,
    cell_size: float | None = None,
    crs: CrsLike = None,
    permutations: int = 999,
    seed: int = 0,
) -> RelativeRisk:
    """Map the risk of being a case rather than a control, and test whether it varies.

    The log relative risk is log(f₁(u) / f₀(u)), where f₁ and f₀ are kernel densities of the cases
    and of the controls, each scaled by its number of events (Kelsall and Diggle, 1995). The tests
    shuffle whole addresses, so events at one address may be alike. They assume that cases at
    different addresses do not cluster among themselves.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    column : str
        The column that tells cases from controls.
    case : value or list
        The value in it, or the values, of the cases. Any other value is a control.
    window : path or GeoDataFrame
        Polygons. Events outside them are left out.
    bandwidth : float, optional
        The kernel's standard deviation in metres. The default is broad, and ignores the labels.
    cell_size, crs
        As for `kernel_density`.
    permutations : int
        The number of shuffles for the tests.
    seed : int
        The same seed gives the same result, with any number of workers.

    Returns
    -------
    RelativeRisk
        The map, the test of equal risk everywhere, and any areas of raised risk.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> risk = geoppp.relative_risk(events, "offense", case="Robbery", window=tracts,
    ...                             cell_size=100, permutations=199)
    >>> risk.p_value
    0.005
    """
    require_count("permutations", permutations, least=round(1 / SIGNIFICANCE) - 1)
    if permutations > MOST_PERMUTATIONS:
        raise InputError(
            f"permutations is {permutations:,}, past the limit of {MOST_PERMUTATIONS:,}."
        )
    require_count("seed", seed, least=0)
    study, zones = load_mapped(events, window, bandwidth, cell_size, crs)
    study, is_case, label, notes = _cases(study, column, case)
    if bandwidth is None:
        bandwidth = _choose_bandwidth(study.xy, is_case)
        notes += (Note("bandwidth_oversmoothed", size=bandwidth),)
    grid, grid_notes = map_grid(zones, bandwidth, cell_size)
    areas = cell_areas(zones.union, grid)
    bands, nearby = _estimates(study.xy, is_case, bandwidth, grid, areas > 0)
    mapped = np.isfinite(bands["log_risk"])
    if not mapped.any():
        raise InputError(
            f"No centre of a {grid.dx:g} m cell is near an event. Use a smaller cell size "
            "(cell_size=, --cell-size)."
        )
    addresses = Addresses.of(study.xy, is_case)
    test, onto_map = _test(study.xy, addresses, zones, bandwidth, grid, mapped, permutations, seed)
    for name in ("p_pointwise", "p_adjusted"):
        bands[name] = np.full(grid.shape, np.nan)
    bands["p_pointwise"][mapped] = onto_map.interpolate(test.pointwise)
    bands["p_adjusted"][mapped] = test.adjusted(onto_map.interpolate(test.z))
    # The tests weigh shared addresses less than the map does, so the two can differ in sign.
    bands["p_adjusted"][bands["log_risk"] <= 0] = 1
    surface = Surface(grid, study.frame.crs, bands)
    notes += grid_notes + _test_notes(addresses, len(is_case))
    if blank := areas[~mapped].sum() / areas.sum():
        notes += (Note("risk_map_blank", share=_in_words(blank), reach=SUPPORT * bandwidth),)
    return RelativeRisk(
        bandwidth=float(bandwidth),
        p_value=test.p_value,
        _study=study,
        _surface=surface,
        _own_notes=notes,
        _raised=_raised_risk(study, is_case, surface, areas),
        _nearby=nearby,
        _case=label,
        _is_case=is_case,
        _permutations=int(permutations),
        _seed=int(seed),
    )


def _cases(study: Study, column: str, case: object) -> tuple[Study, Bools, str, tuple[Note, ...]]:
    """The events that have a label, which of them are cases, the cases' label, and notes."""
    column = find_column(study.events, column, "the events")
    labels, notes = as_labels(study.events[column], column)
    study = study.keep(labels.notna().to_numpy(), f"with no {column!r}")
    notes += study.losses_by(column)
    labels = labels.dropna().cat.remove_unused_categories()
    values = list(case) if isinstance(case, Iterable) and not isinstance(case, str) else [case]
    if not values:
        raise InputError(f"case= (--case) is empty. Give the values of {column!r} that are cases.")
    found = {find_label(labels.cat.categories, value, "case= (--case)") for value in values}
    chosen = [label for label in labels.cat.categories if label in found]
    is_case = labels.isin(chosen).to_numpy()
    if min(is_case.sum(), (~is_case).sum()) < FEWEST_OF_EACH:
        raise FitError(
            f"The column {column!r} gives {counted(is_case.sum(), 'case')} ({listed(chosen)}) "
            f"and {counted((~is_case).sum(), 'control')}, but a risk map needs {FEWEST_OF_EACH} of "
            "each. To map one type alone, use kernel_density (geoppp density)."
        )
    notes += control_notes(labels, chosen)
    return study, is_case, " or ".join(chosen), notes


def control_notes(labels: pd.Series, cases: list[str]) -> tuple[Note, ...]:
    """Say which types are the controls, if they are several."""
    sizes = labels.value_counts(sort=False).drop(cases)
    named = [repr(if_shared(label, size)) for label, size in sizes.items()]
    more = f" and {len(named) - _MOST_NAMED:,} more" if len(named) > _MOST_NAMED else ""
    types = ", ".join(named[:_MOST_NAMED]) + more
    return (Note("controls_are_other_types", types=types),) if len(named) > 1 else ()


def _choose_bandwidth(xy: Floats, is_case: Bools) -> float:
    """It uses only the numbers of cases and controls, which shuffling leaves alone."""
    sites = count_sites(xy)
    share = is_case.mean()
    return float(f"{oversmoothed(xy, sites * math.sqrt(share * (1 - share))):.3g}")


def _estimates(
    xy: Floats, is_case: Bools, bandwidth: float, grid: Grid, inside: Bools
) -> tuple[dict[str, Floats], Floats]:
    """The maps, and the events near each cell. The edge correction cancels in the ratios."""
    fine, centres = working_grid(grid, bandwidth)
    near = Surround.of(Binning.of(xy, fine), bandwidth)
    smoother = Smoother.of(near.binning.grid, bandwidth)
    sums = [smoother(near.binning.totals(1.0 * group)) for group in (is_case, ~is_case)]
    probability, log_odds = (
        np.where(inside, near.padded(band, np.nan)[centres], np.nan)
        for band in case_share(sums[0], sums[1], bandwidth)
    )
    overall = math.log(is_case.sum() / (~is_case).sum())
    nearby = near.padded((sums[0] + sums[1]) * 2 * math.pi * bandwidth**2, 0)[centres]
    return {"log_risk": log_odds - overall, "probability": probability}, nearby


def _test(
    xy: Floats,
    addresses: Addresses,
    window: Window,
    bandwidth: float,
    grid: Grid,
    mapped: Bools,
    permutations: int,
    seed: int,
) -> tuple[Relabelling, Binning]:
    """Test on the coarsest grid that resolves the kernel, and give the way from it to the map.

    The map's values are interpolated, so none is above the peak that the test allowed for.
    """
    side = min(bandwidth / CELLS_PER_BANDWIDTH, math.sqrt(window.area) / 10)
    coarse, _ = working_grid(Grid.covering(window.bounds, side), bandwidth)
    onto_map = Binning.of(grid.centres(np.flatnonzero(mapped)), coarse)
    areas, tested = cell_areas(window.union, coarse), onto_map.totals() > 0
    binning = Binning.of(xy[addresses.event], coarse)
    return relabel(addresses, binning, bandwidth, areas, tested, permutations, seed), onto_map


def _raised_risk(study: Study, is_case: Bools, surface: Surface, areas: Floats) -> gpd.GeoDataFrame:
    assert study.window is not None
    raised = surface["p_adjusted"] <= SIGNIFICANCE
    polygons, region = regions(raised, surface.grid, study.window.union)
    cells = pd.DataFrame({name: band[raised] for name, band in surface.items()})
    cells["area"] = areas[raised] / KM2
    by_region = cells.groupby(region[raised])
    of_events = region.ravel()[cell_within(study.xy, surface.grid, areas)] + 1
    area = by_region.area.sum()
    columns = {
        "area_km2": area,
        "cases": np.bincount(of_events[is_case], minlength=len(polygons) + 1)[1:],
        "controls": np.bincount(of_events[~is_case], minlength=len(polygons) + 1)[1:],
        "relative_risk": np.exp((cells.log_risk * cells.area).groupby(region[raised]).sum() / area),
        "p_adjusted": by_region.p_adjusted.min(),
    }
    table = gpd.GeoDataFrame(columns, geometry=gpd.GeoSeries(polygons, crs=surface.crs))
    return table.sort_values(["p_adjusted", "cases"], ascending=[True, False], ignore_index=True)


def _test_notes(addresses: Addresses, events: int) -> tuple[Note, ...]:
    notes = [Note("risk_assumes_independence")]
    count = len(addresses.sizes)
    if events >= ZONE_LIKE * count:
        notes.append(Note("risk_on_few_addresses", events=events, addresses=count))
    if events > count:
        alike = addresses.correlation
        notes.append(Note("shuffled_by_address", events=events, addresses=count, correlation=alike))
    return tuple(notes)


def _in_words(share: float) -> str:
    """A share between 0 and 1, never rounded to either."""
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else f"{share:.0%}"
