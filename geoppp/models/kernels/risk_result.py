"""The result of `relative_risk`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import counted
from geoppp.basics.text import amount
from geoppp.gis.cells.outlines import regions
from geoppp.models.kernels.base import KernelMap
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.naming import in_sentence, study_zones, zone_heading, zone_names
from geoppp.models.results.references import RELATIVE_RISK
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.notes.note import Note
from geoppp.output import content
from geoppp.output.content import Figure
from geoppp.output.drawings.map_kinds import outlined, raster_map
from geoppp.output.drawings.maps import Ink, Map, Shapes
from geoppp.output.figures.figure import as_figure
from geoppp.stats.kernels.density import effective_counts

SIGNIFICANCE = 0.05  # the convention
COLOUR_LIMIT = 2.3  # ten times the risk: far from any case, the log falls without bound
_NUMBERED = 10  # areas on the map; a judgement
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

        Each has its ``area_km2``, ``cases``, ``controls``, ``relative_risk`` and least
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

    def _without_small_counts(self, least: int) -> Self:
        grid, mapped = self._surface.grid, np.isfinite(self._surface["log_risk"])
        shown = mapped.copy()
        for group in (self._is_case, ~self._is_case):
            shown &= effective_counts(self._study.xy[group], self.bandwidth, grid) >= least
        bands = {name: np.where(shown, band, np.nan) for name, band in self._surface.items()}
        note = Note("risk_map_hidden", least=least, share=1 - shown.sum() / mapped.sum())
        notes = (*self._own_notes, note) if (shown != mapped).any() else self._own_notes
        surface = replace(self._surface, bands=bands)
        return replace(self, _surface=surface, _own_notes=notes)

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
