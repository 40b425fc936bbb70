"""Relative risk: where cases are commoner than controls, and whether by more than chance."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Bools, Floats, as_list
from geoppp._util.errors import FitError, InputError, counted, listed, require_count
from geoppp._util.grid import KM2, Grid
from geoppp._util.notes import Note
from geoppp._util.private import if_shared
from geoppp._util.text import amount
from geoppp.analyses.kernel_map import KernelMap, count_sites, load_mapped, map_grid
from geoppp.io import content
from geoppp.io.columns import as_labels, find_label
from geoppp.io.content import Figure
from geoppp.io.crs import CrsLike
from geoppp.io.incidents import require_one_value
from geoppp.io.names import find_column
from geoppp.io.sources import Source
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Ink, Map, Shapes, outlined, raster_map
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones, zone_heading, zone_names
from geoppp.report.record import Report
from geoppp.report.references import RELATIVE_RISK
from geoppp.report.result import Request
from geoppp.space.cells import cell_areas, cell_within, regions
from geoppp.space.completeness import require_types_throughout
from geoppp.space.study import PILES_AMONG_TYPES, Study
from geoppp.space.window import Window
from geoppp.space.zones import Surface
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.kernels import (
    CELLS_PER_BANDWIDTH,
    Binning,
    CroppedGrid,
    Smoother,
    effective_counts,
    oversmoothed,
    working_grid,
)
from geoppp.stats.relabelling import SUPPORT, Addresses, Relabelling, case_share, relabel

COLOUR_LIMIT = 2.3  # ten times the risk: far from any case, the log falls without bound
_NUMBERED = 10  # set by hand: areas of raised risk that are numbered on the map
RAISED_STYLE = content.Outline("Significantly raised risk")
BANDS: dict[str, tuple[str, content.ScaleKind]] = {
    "log_risk": ("Log relative risk: 0 is the overall risk, 0.69 twice it", "diverging"),
    "probability": ("The chance that an event here is a case", "sequential"),
    "p_pointwise": ("P-value of raised risk, for one place chosen beforehand", "p"),
    "p_adjusted": ("P-value of raised risk, allowing for a search of the whole map", "p"),
}
NOT_ADJUSTED = (
    "The map shows where risk differs, not why. It is adjusted for nothing: the age of residents, "
    "or the way events are reported and recorded, may explain it."
)


@dataclass(frozen=True, eq=False, repr=False)
class RelativeRisk(KernelMap):
    """A map of cases against controls, from `relative_risk`.

    Its surface has ``log_risk``; ``probability``, that an event there is a case; and two one-sided
    p-values: ``p_pointwise``, for a place chosen beforehand, and ``p_adjusted``, for a place found
    by looking at the map.

    Attributes
    ----------
    bandwidth : float
        The kernel's standard deviation in metres, as given or chosen.
    p_value : float
        That of the test that risk is the same everywhere.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> risk = geoppp.relative_risk(events, "offense", case="Robbery", window=tracts,
    ...                             cell_size=100, permutations=99)
    >>> print(risk.summary())
    Relative risk of Robbery: 440 cases, 3,220 controls...
    >>> print(risk.notes[1])
    The controls are all the other types: 'Assault', 'Burglary', 'Theft'.
    >>> risk.n_events, list(risk.surface())
    (3660, ['log_risk', 'probability', 'p_pointwise', 'p_adjusted'])
    >>> bool((risk.raised_risk.relative_risk > 1).all())
    True
    >>> risk.plot().savefig("risk.png")
    >>> risk.to_geopackage("risk.gpkg")[0]
    'raised_risk'
    >>> risk.to_html("risk.html")
    """

    p_value: float
    _raised: gpd.GeoDataFrame
    _nearby: Floats  # (rows, columns) events, each counted by its kernel's height over the peak
    _case: str
    _is_case: Bools
    _permutations: int
    _seed: int

    _model = "risk"

    @property
    def raised_risk(self) -> gpd.GeoDataFrame:
        """Polygons where ``p_adjusted`` is at most 0.05. One map in 20 has any by chance alone.

        Each has its ``area_km2``, ``cases``, ``controls``, ``relative_risk`` and smallest
        ``p_adjusted``.
        """
        return self._raised.copy()

    def plot(self) -> Figure:
        """Draw the log relative risk, with the polygons of raised risk.

        Returns
        -------
        matplotlib.figure.Figure
            The map is hatched where events are so few that less than one case, or one control, is
            expected.
        """
        return as_figure(self._map())

    def _map(self) -> Map:
        areas, over = np.asarray(self._raised.geometry.array), {}
        if (sparse := self._sparse()).any():
            hatching = Ink(fill="#ffffff", width=0, is_hatched=True, opacity=0.6)
            over["Very few events"] = Shapes(
                regions(sparse, self._surface.grid, self._window.union)[0], hatching
            )
        if len(areas):
            over[RAISED_STYLE.name] = outlined(RAISED_STYLE, areas)
        drawn = raster_map(
            {f"Risk of {self._case}, bandwidth {self.bandwidth:,g} m": self._raster("log_risk")},
            "Relative risk: 1 is the overall risk",
            window=self._window.union,
            zones=study_zones(self._study),
            over=over,
            log_ratios=True,
        )
        return replace(drawn, labels={str(n): each for n, each in enumerate(areas[:_NUMBERED], 1)})

    @property
    def _cases(self) -> int:
        return int(self._is_case.sum())

    def _without_small_counts(self, min_count: int) -> Self:
        grid, mapped = self._surface.grid, np.isfinite(self._surface["log_risk"])
        shown = mapped.copy()
        for group in (self._is_case, ~self._is_case):
            shown &= effective_counts(self._study.xy[group], self.bandwidth, grid) >= min_count
        bands = {name: np.where(shown, band, np.nan) for name, band in self._surface.items()}
        note = Note("risk_map_hidden", min_count=min_count, share=1 - shown.sum() / mapped.sum())
        notes = (*self._analysis_notes, note) if (shown != mapped).any() else self._analysis_notes
        surface = replace(self._surface, bands=bands)
        return replace(self, _surface=surface, _analysis_notes=notes)

    def _sparse(self) -> Bools:
        """Cells, unless of raised risk, with less than one of the rarer kind expected nearby."""
        rarer = min(self._cases, self.n_events - self._cases) / self.n_events
        return (self._surface["p_adjusted"] > SIGNIFICANCE) & (rarer * self._nearby < 1)

    @property
    def _settings(self) -> dict[str, Any]:
        shuffles = {"permutations": self._permutations, "seed": self._seed}
        return {"case": self._case, **super()._settings, **shuffles}

    def _raster(self, name: str) -> content.RasterLayer:
        surface = self._surface
        return content.RasterLayer(
            name, surface[name], surface.grid, surface.crs, *BANDS[name], limit=COLOUR_LIMIT
        )

    def _title(self) -> str:
        controls = counted(self.n_events - self._cases, "control")
        return f"Relative risk of {self._case}: {counted(self._cases, 'case')}, {controls}"

    def _heading(self) -> list[str]:
        assumed = "The p-values assume that cases at different addresses are independent."
        return [*super()._heading(), assumed]

    def _report(self, request: Request) -> Report:
        counts = content.Counts(self._raised[["cases", "controls"]].to_numpy(float))
        columns = ("cases", "controls", "relative_risk")
        revealing = content.Revealing(lambda: counts, columns, coarsened="hidden")
        shown = replace(self, _raised=request.disclosure.table(self._raised, revealing))
        return KernelMap._report(shown, request)

    def _json(self, disclosure: Disclosure) -> dict[str, object]:
        return {"p_value": self.p_value, "raised_risk": self._raised.drop(columns="geometry")}

    def _facts(self) -> dict[str, str]:
        return {
            f"Test of equal risk everywhere, p from {self._permutations:,} shuffles": (
                f"{self.p_value:.3g}"
            ),
            "Areas of significantly raised risk": f"{len(self._raised):,}",
            "Their area, km²": f"{self._raised.area_km2.sum():,.2f}",
        }

    def _layers(self) -> list[content.Layer]:
        test = {
            "p_value": self.p_value,
            "permutations": self._permutations,
            "cases": self._cases,
            "controls": self.n_events - self._cases,
        }
        counts = content.Counts(np.array([[test["cases"], test["controls"]]]))
        revealing = content.Revealing(lambda: counts, ("cases", "controls"))
        about = "The test of equal risk everywhere"
        raised = "Where risk is raised at the 5% level, allowing for a search of the whole map"
        return [
            content.VectorLayer("raised_risk", self._raised, raised, (RAISED_STYLE,)),
            *map(self._raster, BANDS),
            content.Table("global_test", pd.DataFrame([test]), about, revealing=revealing),
        ]

    def _sections(self, disclosure: Disclosure) -> list[content.Section]:
        caption = (
            "The odds of being a case against the overall odds. Colours are least "
            "certain where events are few. Outlines, if any, mark significantly raised risk: if "
            "risk were the same everywhere, one map in 20 would have one."
        )
        parts: list[Any] = [content.Picture(self._map, caption)]
        names = zone_names(np.asarray(self._raised.geometry.array), self._window)[0]
        if len(self._raised):
            table = pd.DataFrame(self._raised.drop(columns="geometry"))
            if any(names):
                table.insert(0, "zones", names)
            table.insert(0, "on_the_map", range(1, len(table) + 1))
            headings = {
                "zones": zone_heading(study_zones(self._study)),
                "p_adjusted": "p\u2011value",
            }
            about = "The p-values allow for a search of the whole map."
            parts.append(content.Table("raised_risk", table, about, headings=headings))
        methods = (
            "Relative risk was estimated as the ratio of Gaussian kernel densities of the cases "
            f"and the controls, with a standard deviation of {self.bandwidth:,g} m (Kelsall and "
            f"Diggle, 1995). The tests shuffled the labels {self._permutations:,} times, moving "
            "the events of an address together among addresses with about as many. They assume "
            "that cases at different addresses are independent. Distances and areas were measured "
            f"in {self._study.frame.description}."
        )
        return [
            content.finding_section(*self._findings(names)),
            content.caution_section(NOT_ADJUSTED),
            content.Section("Areas of significantly raised risk", parts, role="lead"),
            content.methods_section("Methods", methods, RELATIVE_RISK),
        ]

    def _findings(self, places: list[str | None]) -> list[str]:
        test = f"The risk of {self._case} differs from place to place"
        if self.p_value > SIGNIFICANCE:
            test = f"Over the whole map, the risk of {self._case} does not clearly differ"
        raised = "No area has a significantly raised risk."
        if places:
            areas, size = counted(len(places), "area"), amount(self._raised.area_km2.sum(), "km²")
            raised = f"The risk is significantly raised in {areas}, of {size} in all."
            raised += f" The first is in {in_sentence(places[0])}." if places[0] else ""
        return [f"{test} (p = {self.p_value:.3g}).", raised]


MIN_OF_EACH = 5  # set by hand: cases, and controls, that a map needs
MAX_PERMUTATIONS = 1_000_000  # a budget of time
_MAX_NAMED = 12  # types in a note
ZONE_LIKE_EVENTS = (
    10  # set by hand: events to an address, on average, that suggest the centres of zones
)


@takes_accept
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
    accept: Accept = (),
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
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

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
    require_count("permutations", permutations, round(1 / SIGNIFICANCE) - 1)
    if permutations > MAX_PERMUTATIONS:
        raise InputError(
            f"permutations is {permutations:,}, past the limit of {MAX_PERMUTATIONS:,}."
        )
    require_count("seed", seed, 0)
    study, zones = load_mapped(events, window, bandwidth, cell_size, crs, PILES_AMONG_TYPES)
    study, is_case, label, notes = _cases(study, column, case)
    study = require_types_throughout(study, np.where(is_case, "cases", "controls"))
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
        _analysis_notes=notes,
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
    require_one_value(study.notes, column)
    labels, notes = as_labels(study.events[column], column)
    study = study.keep(labels.notna().to_numpy(), f"with no {column!r}")
    notes += study.losses_by(column)
    is_case, chosen, control_notes = find_cases(labels, column, case)
    if min(is_case.sum(), (~is_case).sum()) < MIN_OF_EACH:
        raise FitError(
            f"The column {column!r} gives {counted(is_case.sum(), 'case')} ({listed(chosen)}) "
            f"and {counted((~is_case).sum(), 'control')}, but a risk map needs {MIN_OF_EACH} of "
            "each. To map one type alone, use kernel_density (geoppp density)."
        )
    return study, is_case, " or ".join(chosen), notes + control_notes


def find_cases(
    labels: pd.Series, column: str, case: object
) -> tuple[Bools, list[str], tuple[Note, ...]]:
    """Which labelled events are cases, the cases' labels, and any note on the controls."""
    labels = labels.dropna().cat.remove_unused_categories()
    kinds = labels.cat.categories
    if not (asked := {find_label(kinds, value, "case= (--case)") for value in as_list(case)}):
        raise InputError(f"case= (--case) is empty. Give the values of {column!r} that are cases.")
    chosen = [kind for kind in kinds if kind in asked]
    sizes = labels.value_counts(sort=False).drop(chosen)
    named = [repr(if_shared(label, size)) for label, size in sizes.items()]
    more = f" and {len(named) - _MAX_NAMED:,} more" if len(named) > _MAX_NAMED else ""
    types = ", ".join(named[:_MAX_NAMED]) + more
    notes = (Note("controls_are_other_types", types=types),) if len(named) > 1 else ()
    return labels.isin(chosen).to_numpy(), chosen, notes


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
    near = CroppedGrid.of(Binning.of(xy, fine), bandwidth)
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
    if events >= ZONE_LIKE_EVENTS * count:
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
