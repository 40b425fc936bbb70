"""What a model with time adds to the outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.days import YEAR_DAYS
from geoppp._util.errors import counted
from geoppp.io.content import (
    Counts,
    Layer,
    Picture,
    Revealing,
    Section,
    Shading,
    Table,
    VectorLayer,
    finding_section,
)
from geoppp.io.sources import Source
from geoppp.regression.maps import (
    BEYOND_BY_CHANCE,
    MAX_MISSES,
    NOTABLE_Z,
    misses_table,
    worst_misses,
)
from geoppp.regression.rates import residuals
from geoppp.regression.rates.change import Change, ComparedArea
from geoppp.regression.rates.estimate import RateEstimate
from geoppp.regression.rates.trends import has_trends, trend_days, zone_trends
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import (
    Curve,
    CurvePlot,
    Map,
    NamedZones,
    Panel,
    zone_map,
)
from geoppp.report.naming import study_zones, zone_heading
from geoppp.report.record import Report
from geoppp.report.result import Request
from geoppp.stats.estimating import (
    Uncertainty,
)
from geoppp.stats.time_series import FALSE_DISCOVERIES

_TRENDS = Shading("", "clear_change", "change", "No clear change")
_ALL_TRENDS = Shading("", "change", "change", "Too few events")
_BY_PERIOD = (
    Shading("Against the zone's usual level", "z_usual", "z", "Not modelled"),
    Shading("Standardised residual", "z", "z", "Not modelled"),
    Shading("Events", "observed"),
)
_HEADINGS = {"change": "Change (%)", "change_low": "95% from", "change_high": "95% to"}


@dataclass(frozen=True, eq=False)
class OverTime:
    """The tables, layers and sections over time. Each is worked out when it is first used."""

    fit: RateEstimate
    papers: RateEstimate  # which, unlike a field's, expects each area's own count
    areas: list[ComparedArea]
    errors: Uncertainty
    zones: Source | None = None
    disclosure: Disclosure = field(default_factory=Disclosure)

    def timeline(self, every: str = "auto") -> pd.DataFrame:
        table = residuals.timeline(self.fit, every, self._is_poisson)
        return self._shown(table, "observed", ("observed", "residual", "z"))

    def zone_timeline(self, every: str = "auto") -> gpd.GeoDataFrame:
        table = residuals.zone_timeline(self.fit, self._zones, every, self._is_poisson)
        counts = table["observed"].to_numpy(float).reshape(self._zones.shares.zones, -1)
        return self._shown_zones(table, counts)

    @cached_property
    def trends(self) -> gpd.GeoDataFrame:
        table = zone_trends(self.fit, self._zones)
        return self._shown_zones(table, table[["observed"]].to_numpy(float))

    @property
    def change(self) -> pd.DataFrame:
        return self._compared.table

    @cached_property
    def _compared(self) -> Change:
        return Change(self.papers, self.areas, self.errors, self.disclosure)

    @property
    def pictures(self) -> dict[str, Picture]:
        """By the kind of plot."""
        over_time = "The events in each time interval, and those that the model expects."
        return {
            "timeline": Picture(self._timeline_plot, over_time),
            "trends": Picture(
                self._trend_map, f"Change in the rate, in percent {self._trend_span}."
            ),
            "change": self._compared.picture,
        }

    def _timeline_plot(self) -> CurvePlot:
        table = self.timeline()
        days = (table["end"] - table["start"]).dt.days.to_numpy()
        every = self.fit.period.intervals().every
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
        name = f"Change {self._trend_span}, %,"
        if self.trends["clear_change"].isna().all():
            return (replace(_ALL_TRENDS, name=f"{name} though none is clear"),)
        clear = replace(_TRENDS, name=f"{name} where it is clear")
        return clear, replace(_ALL_TRENDS, name=f"{name} clear or not")

    @property
    def _trend_span(self) -> str:
        days = trend_days(self.fit.period)
        return "a year" if days == YEAR_DAYS else f"over the {days:.0f} days"

    @property
    def _is_poisson(self) -> bool:
        return self.errors.settings["se"] == "poisson"

    @cached_property
    def _zones(self) -> residuals.InZones:
        return residuals.in_zones(self.fit.data, self.zones)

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
        """A zone's intervals (zones, s) all go together."""
        data, zones = self.fit.data, self._zones.layer
        counts = Counts(values, np.ones((len(values), 1)), zones.polygons)
        copied = zones.table.shape[1]
        derived = table.columns[copied:].drop(["start", "end"], errors="ignore")
        place = np.arange(len(values)).repeat(values.shape[1])
        origin = (copied, data.support.exposure, data.sampler.names)
        return self.disclosure.table(table, Revealing(lambda: counts, derived, place, *origin))

    def _report(self, request: Request) -> Report:
        shown = replace(self, zones=request.zones, disclosure=request.disclosure)
        return Report(
            shown._compared.sentences, (), (), shown._json, shown._layers, shown._sections
        )

    def _json(self) -> dict[str, object]:
        return {"timeline": self.timeline(), **({"change": self.change} if self.areas else {})}

    def _layers(self) -> list[Layer]:
        about = "Observed and expected events in each time interval"
        layers: list[Layer] = [Table("timeline", self.timeline(), about), *self._compared.layers()]
        if self._has_trend_map:
            about = f"Each zone's change in percent {self._trend_span}, with its interval and test"
            layers.append(VectorLayer("trends", self.trends, about, self._trend_styles))
        about = "Observed and expected events by zone and time interval, for the time slider"
        by_period = self.zone_timeline()
        return [
            *layers,
            VectorLayer("residuals_by_period", by_period, about, _BY_PERIOD, is_timed=True),
        ]

    def _sections(self) -> list[Section]:
        pictures, sections = self.pictures, self._compared.sections(self._named_zones)
        sections.append(Section("Over time", [pictures["timeline"], *self._unusual_intervals()]))
        return sections + (self._trend_sections() if self._has_trend_map else [])

    def _trend_sections(self) -> list[Section]:
        words = self.trends["trend"].dropna()
        rising, falling = (int((words == each).sum()) for each in ("rising", "falling"))
        finding = (
            f"Among {counted(int((words != 'too few events').sum()), 'zone')} with enough events, "
            f"the rate is clearly rising in {rising or 'none'} and falling in {falling or 'none'}."
        )
        reading = (
            f"On average, at most {FALSE_DISCOVERIES:.0%} of the zones marked on such a "
            "map are false alarms. The season is allowed for, and so are swings of the size "
            "that the zones show, which pass by themselves."
        )
        parts: list[Any] = [f"{finding} {reading}", self.pictures["trends"]]
        if rising or falling:
            clear = self.trends.reset_index(drop=True).dropna(subset="clear_change")
            clear = clear.sort_values("change", key=np.abs, ascending=False)
            table = pd.DataFrame(clear[list(_HEADINGS)])
            table.insert(0, "zone", [self._named_zones.names[row] for row in clear.index])
            headings = _HEADINGS | {"zone": zone_heading(self._named_zones)}
            about = f"The zones with the largest clear change, in percent {self._trend_span}."
            parts.append(Table("trends", table, about, MAX_MISSES, headings))
        told = [finding] if rising or falling else []
        return [finding_section(*told), Section("Where rates are rising or falling", parts)]

    def _unusual_intervals(self) -> list[str | Table]:
        table = self.timeline()
        rows = table[table["z"].abs() > NOTABLE_Z]
        lead = (
            f"Among {len(table)} time intervals, the count is unusual in {len(rows)}, where "
            f"chance alone would give about {BEYOND_BY_CHANCE * len(table):.0f}."
        )
        worst = worst_misses(rows)
        starts: dict[str, Sequence[object]] = {"From": list(worst["start"].dt.strftime("%Y-%m-%d"))}
        return [misses_table(worst, starts, "time intervals"), lead] if len(rows) else []
