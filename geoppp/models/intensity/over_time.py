"""What a model with time adds to the summary and the files."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import counted
from geoppp.gis.reading.layers import Source
from geoppp.models.intensity import change, timeline
from geoppp.models.intensity.change import WHOLE, ComparedArea, area_map
from geoppp.models.intensity.estimate import RateEstimate
from geoppp.models.intensity.residuals import InZones, in_zones
from geoppp.models.intensity.timeline import FALSE_DISCOVERIES, has_trends, zone_trends
from geoppp.models.presenting.misses import (
    BEYOND_BY_CHANCE,
    MOST_MISSES,
    NOTABLE_Z,
    misses_table,
    worst_misses,
)
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.naming import study_zones, zone_heading
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.output.content import (
    Counts,
    Layer,
    Picture,
    Revealing,
    Section,
    Shading,
    Table,
    VectorLayer,
    caution_section,
    finding_section,
)
from geoppp.output.drawings.map_kinds import zone_map
from geoppp.output.drawings.maps import Map, NamedZones
from geoppp.output.drawings.plots import Curve, CurvePlot, Panel
from geoppp.stats.core.estimating import Uncertainty

_TRENDS = Shading(
    "Change a year, %, where it is clear", "clear_change", "diverging", "No clear change"
)
_ALL_TRENDS = Shading(
    "Change a year, %, though none is clear", "change", "diverging", "Too few events"
)
_BY_PERIOD = (
    Shading("Against the zone's usual level", "z_usual", "z", "Not modelled"),
    Shading("Standardised residual", "z", "z", "Not modelled"),
    Shading("Events", "observed"),
)
_CHANGE_COLUMNS = (
    "change",
    "change_low",
    "change_high",
    "prevented",
    "prevented_low",
    "prevented_high",
)
_CHANGE_HEADINGS = {
    "change": "Change (%)",
    "prevented": "Events prevented",
    **dict.fromkeys(("change_low", "prevented_low"), "95% from"),
    **dict.fromkeys(("change_high", "prevented_high"), "95% to"),
}
_NOT_PROOF = (
    "The intervals allow for the ups and downs that other areas and other times show. They cannot "
    "tell the intervention from anything else that came to the same place at the same time. An "
    "area that was picked for a high count tends to fall by itself."
)
_NO_COMPARISON = (
    "With no other area to compare with, anything else that changed at about that time counts too."
)


@dataclass(frozen=True, eq=False)
class OverTime:
    """The tables, layers and sections over time. Each is worked out when it is first used."""

    fit: RateEstimate
    areas: list[ComparedArea]
    errors: Uncertainty
    zones: Source | None = None
    disclosure: Disclosure = field(default_factory=Disclosure)

    def timeline(self, every: str = "auto") -> pd.DataFrame:
        table = timeline.timeline(self.fit, every, self._is_poisson)
        return self._shown(table, "observed", ("observed", "residual", "z"))

    def zone_timeline(self, every: str = "auto") -> gpd.GeoDataFrame:
        table = timeline.zone_timeline(self.fit, self._zones, every, self._is_poisson)
        counts = table["observed"].to_numpy(float).reshape(self._zones.shares.zones, -1)
        return self._shown_zones(table, counts)

    @cached_property
    def trends(self) -> gpd.GeoDataFrame:
        table = zone_trends(self.fit, self._zones)
        return self._shown_zones(table, table[["observed"]].to_numpy(float))

    @cached_property
    def change(self) -> pd.DataFrame:
        table = change.change_table(self.fit, self.areas, self.errors)
        counts = Counts(table[["before", "after"]].to_numpy(float).reshape(1, -1))
        columns, together = ("before", "after", *_CHANGE_COLUMNS), np.zeros(len(table), int)
        return self.disclosure.table(table, Revealing(lambda: counts, columns, together))

    @property
    def sentences(self) -> list[str]:
        if not self.areas or len(self.areas) > change.MOST_DRAWN:
            return []
        return change.change_sentences(self.change.dropna(), self.areas)

    @property
    def pictures(self) -> dict[str, Picture]:
        """By the kind of plot."""
        over_time = "The events in each stretch of time, and those that the model expects."
        before = (
            "Each area's rate over time. If the lines move together before the day, the rest of "
            "the window is a fair guide to what would have happened after it."
        )
        return {
            "timeline": Picture(self._timeline_plot, over_time),
            "trends": Picture(self._trend_map, "Change in the rate, in percent a year."),
            "change": Picture(self._change_plot, before),
        }

    def _timeline_plot(self) -> CurvePlot:
        table = self.timeline()
        days = (table["end"] - table["start"]).dt.days.to_numpy()
        every = self.fit.period.stretches().every
        x = (table["start"] + (table["end"] - table["start"]) / 2).to_numpy()
        observed = table["observed"].to_numpy(float, na_value=np.nan)
        curves = [
            Curve("Observed", x, observed / days),
            Curve("Expected", x, table["expected"].to_numpy() / days, dashed=True),
        ]
        return CurvePlot([Panel("", curves, "", f"Events a day, by {every}")])

    def _trend_map(self) -> Map:
        return zone_map(self._named_zones, self.trends, self._trend_styles[:1])

    @property
    def _trend_styles(self) -> tuple[Shading, ...]:
        if self.trends["clear_change"].isna().all():
            return (_ALL_TRENDS,)
        return _TRENDS, replace(_ALL_TRENDS, name="Change a year, %, clear or not")

    def _change_plot(self) -> CurvePlot:
        day = self.change["date"].iloc[0]
        counts = change.area_counts(self.fit, self.areas)
        return change.change_plot(self._shown(counts, "events", ["index"]), day)

    @property
    def _is_poisson(self) -> bool:
        return self.errors.settings["se"] == "poisson"

    @cached_property
    def _zones(self) -> InZones:
        return in_zones(self.fit.data, self.zones)

    @cached_property
    def _named_zones(self) -> NamedZones:
        return study_zones(self.fit.data.study, self._zones.layer)

    @property
    def _has_trend_map(self) -> bool:
        return has_trends(self.fit.period) and self._zones.shares.zones > 1

    def _shown(self, table: pd.DataFrame, count: str, columns: Sequence[str]) -> pd.DataFrame:
        values = table[[count]].to_numpy(float)
        counts = Counts(values, np.ones_like(values))
        return self.disclosure.table(table, Revealing(lambda: counts, columns))

    def _shown_zones(self, table: gpd.GeoDataFrame, values: Floats) -> gpd.GeoDataFrame:
        """A zone's stretches (zones, s) all go together."""
        data, zones = self.fit.data, self._zones.layer
        counts, copied = (
            Counts(values, np.ones((len(values), 1)), zones.polygons),
            zones.table.shape[1],
        )
        ours = table.columns[copied:].drop(["start", "end"], errors="ignore")
        place = np.arange(len(values)).repeat(values.shape[1])
        own = (copied, data.support.exposure, data.sampler.names)
        return self.disclosure.table(table, Revealing(lambda: counts, ours, place, *own))

    def _report(self, request: Request) -> Report:
        shown = replace(self, zones=request.zones, disclosure=request.disclosure)
        return Report(shown.sentences, (), (), shown._json, shown._layers, shown._sections)

    def _json(self) -> dict[str, object]:
        return {"timeline": self.timeline(), **({"change": self.change} if self.areas else {})}

    def _layers(self) -> list[Layer]:
        about = "Observed and expected events in each stretch of time"
        layers: list[Layer] = [Table("timeline", self.timeline(), about)]
        if self.areas:
            about = "The change after a day, in percent and as events prevented, with 95% intervals"
            layers.append(Table("change", self.change, about))
        if self._has_trend_map:
            about = "Each zone's change in percent a year; q_value is its false discovery rate"
            layers.append(VectorLayer("trends", self.trends, about, self._trend_styles))
        about = "Observed and expected events by zone and stretch of time, for the time slider"
        by_period = self.zone_timeline()
        return [
            *layers,
            VectorLayer("residuals_by_period", by_period, about, _BY_PERIOD, is_timed=True),
        ]

    def _sections(self) -> list[Section]:
        pictures, sections = self.pictures, []
        if self.areas:
            caution = _NO_COMPARISON if self.areas[0].name == WHOLE else _NOT_PROOF
            caption = (
                "Before and after are counts of events. The change is in percent. A negative "
                "number prevented means more events."
            )
            shown = self.change.assign(date=self.change["date"].dt.strftime("%Y-%m-%d"))
            shown = shown[["area", "date", "before", "after", *_CHANGE_COLUMNS, "p_value"]]
            parts: list[Any] = [
                pictures["change"],
                Table("change", shown, caption, headings=_CHANGE_HEADINGS),
            ]
            sections += [caution_section(caution), *self._area_map()]
            sections.append(Section("Before and after", parts))
        sections.append(Section("Over time", [pictures["timeline"], *self._unusual_stretches()]))
        return sections + (self._trend_sections() if self._has_trend_map else [])

    def _area_map(self) -> list[Section]:
        areas = [area for area in self.areas if area.name != WHOLE]
        if not 0 < len(areas) <= change.MOST_DRAWN or self.fit.segments:
            return []
        draw = partial(area_map, self.fit, areas, self._named_zones)
        caption = "Each area is drawn on the cells of the fit that hold any of it."
        return [Section("The areas compared", [Picture(draw, caption)], role="lead")]

    def _trend_sections(self) -> list[Section]:
        words = self.trends["trend"].dropna()
        rising, falling = (int((words == each).sum()) for each in ("rising", "falling"))
        finding = (
            f"Among {counted(int((words != 'too few events').sum()), 'zone')} with enough events, "
            f"the rate is clearly rising in {rising or 'none'} and falling in {falling or 'none'}."
        )
        reading = (
            f"On average, at most {FALSE_DISCOVERIES:.0%} of the zones marked on such a map are "
            "false alarms. Any season in the formula is allowed for."
        )
        parts: list[Any] = [f"{finding} {reading}", self.pictures["trends"]]
        if rising or falling:
            clear = self.trends.reset_index(drop=True).dropna(subset="clear_change")
            clear = clear.sort_values("change", key=np.abs, ascending=False)
            table = pd.DataFrame(clear[list(_CHANGE_COLUMNS[:3])])
            table.insert(0, "zone", [self._named_zones.names[row] for row in clear.index])
            headings = _CHANGE_HEADINGS | {"zone": zone_heading(self._named_zones)}
            about = "The zones with the largest clear change, in percent a year."
            parts.append(Table("trends", table, about, MOST_MISSES, headings))
        told = [finding] if rising or falling else []
        return [finding_section(*told), Section("Where rates are rising or falling", parts)]

    def _unusual_stretches(self) -> list[str | Table]:
        table = self.timeline()
        rows = table[table["z"].abs() > NOTABLE_Z]
        lead = (
            f"Among {len(table)} stretches of time, the count is unusual in {len(rows)}, where "
            f"chance alone would give about {BEYOND_BY_CHANCE * len(table):.0f}."
        )
        worst = worst_misses(rows)
        starts: dict[str, Sequence[object]] = {"From": list(worst["start"].dt.strftime("%Y-%m-%d"))}
        return [misses_table(worst, starts, "stretches"), lead] if len(rows) else []
