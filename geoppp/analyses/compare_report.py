"""A comparison of periods as tables, sentences and pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import special

from geoppp._util.arrays import Floats
from geoppp._util.days import day_text, moments_of
from geoppp._util.errors import counted
from geoppp._util.private import HIDDEN
from geoppp._util.text import count_text
from geoppp.analyses.compare_data import Periods
from geoppp.io import content
from geoppp.io.content import Counts, Outline, Revealing, Shading
from geoppp.io.names import beside
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Curve, CurvePlot, Map, NamedZones, Panel, outlined, zone_map
from geoppp.report.naming import in_sentence, study_zones, zone_heading
from geoppp.report.record import Report, aligned, wrapped
from geoppp.stats.time_series import FALSE_DISCOVERIES

COUNTS = ("latest", "previous", "year_before")
RANGE = ("expected", "expected_low", "expected_high")
TESTS = ("z", "p_value", "q_value")
ALL = "All"  # the class of the row that adds up the others
PAST = "_past"  # the events that a row's forecast rests on; it is no column of any output
MAX_PRINTED, FURTHEST, MAX_TOLD, PERIODS_DRAWN = 40, 10, 3, 26  # what a screen can show

_AGAINST_EXPECTED = Shading("Latest count against the expected", "z_zone", "z", "No value")
_UNUSUAL = Outline("Zones with an unusual count")
_READING = (
    "About one count in 20 falls outside its range by chance. A count is unusual only if it is so "
    f"far out that, on average, at most {FALSE_DISCOVERIES:.0%} of those marked are chance."
)
_METHODS = (
    "What is expected was forecast from the days before the latest period, for each type on its "
    "own. The log of its rate is a sum of a level, a trend, a season, a random walk, swings of "
    "about a month and noise, and so is each zone's share of it. How large each part is was "
    "estimated from the counts. The range is the one whose chance of holding the count is nearest "
    "to 95%. The p-values of the table were adjusted for its rows (Benjamini and Hochberg, 1995)."
)
_FDR = (
    "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, 289–300."
)


@dataclass(frozen=True, eq=False)
class Shown:
    """The figures of a comparison, and those of them that may be disclosed."""

    periods: Periods
    all_rows: pd.DataFrame  # zone by zone, with a row for each class
    all_totals: pd.DataFrame  # a row for each class and, with several, one for all
    classes: list[str]
    disclosure: Disclosure = field(default_factory=Disclosure)

    @property
    def by(self) -> str | None:
        """What the tables call the column of classes."""
        if (labels := self.periods.tally.labels) is None:
            return None
        is_taken = str(labels.name).casefold() in (*self.all_rows.columns, "zone", "geometry")
        return f"{labels.name}_class" if is_taken else str(labels.name)

    @cached_property
    def zones(self) -> NamedZones:
        return study_zones(self.periods.tally.study)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Each class's total is shown, so other zones are hidden to mask a small count."""
        count, rows = len(self.classes), self.all_rows
        parts = (self._without_small(rows.iloc[at::count], True) for at in range(count))
        rows = pd.concat(parts).sort_index()
        if self.by:
            rows.insert(0, self.by, self.classes * len(self.zones.names))
        rows.insert(0, "zone", np.repeat(self.zones.names, count))
        return rows

    @cached_property
    def totals(self) -> pd.DataFrame:
        count = len(self.classes)
        totals = self._without_small(self.all_totals, False, parts=self.all_totals[:count])
        if self.by:
            totals.insert(0, self.by, [*self.classes, ALL][: len(totals)])
        return totals

    def _without_small(
        self, table: pd.DataFrame, is_summed: bool, parts: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Each count goes with what follows from it. The last row may add up some ``parts``."""

        def hidden(
            shown: pd.DataFrame, values: Floats, columns: Sequence[str], is_summed: bool = is_summed
        ) -> pd.DataFrame:
            if parts is not None and self.disclosure.hides(*values[: len(parts)]):
                values = np.append(values[:-1], 1)
            counts = Counts(values[:, None], np.ones((len(values), 1)) if is_summed else None)
            return self.disclosure.table(shown, Revealing(lambda: counts, columns))

        if self.disclosure.min_count is None:
            return table.drop(columns=PAST)
        latest, previous, year = table[list(COUNTS)].to_numpy(float, na_value=0).T
        shown = table.astype({"unusual": "boolean"})
        shown = hidden(shown, latest, ("latest", "change", "unusual", *RANGE, *TESTS))
        shown = hidden(shown, previous, ("previous", "change"))
        shown = hidden(shown, year, ("year_before",))
        # A forecast is nearly the mean of the past, so that must hold enough besides those counts.
        rest = (table[PAST].to_numpy() - previous - year).clip(0)
        rest += (rest == 0) & (shown.isna() & table.notna())[list(COUNTS)].any(axis=1).to_numpy()
        return hidden(shown, rest, (*RANGE, *TESTS), False).drop(columns=PAST)

    @cached_property
    def table(self) -> gpd.GeoDataFrame:
        return self._with_zones(self.rows, len(self.classes))

    def _with_zones(self, rows: pd.DataFrame, repeats: int) -> gpd.GeoDataFrame:
        """After the zones' own columns, of which any may tell of a hidden count."""
        zones = self.periods.tally.zones.table
        if self.disclosure.min_count is not None:
            values = self.all_rows[list(COUNTS)].to_numpy(float, na_value=0)
            counts = Counts(values.reshape(len(zones), -1))
            zones = self.disclosure.table(
                zones, Revealing(lambda: counts, (), None, zones.shape[1])
            )
        if str(self.zones.column).casefold() == "zone":
            zones = zones.drop(columns=self.zones.column)
        return beside(
            zones.take(np.arange(len(zones)).repeat(repeats)).reset_index(drop=True), rows
        )[0]

    @cached_property
    def by_zone(self) -> pd.DataFrame:
        """Each zone's row that is furthest out. ``z_zone`` allows for that choice (Šidák)."""
        count = len(self.classes)
        z = self.rows["z"].to_numpy(float).reshape(-1, count)
        is_unusual = self.rows["unusual"].to_numpy(bool, na_value=False).reshape(-1, count)
        furthest = (np.nan_to_num(np.abs(z), nan=-1) + 100 * is_unusual).argmax(axis=1)
        rows = self.rows.iloc[count * np.arange(len(z)) + furthest].reset_index(drop=True)
        tried, tail = np.isfinite(z).sum(axis=1), 2 * special.ndtr(-rows["z"].abs())
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = -np.expm1(tried * np.log1p(-tail))
        return rows.assign(z_zone=-special.ndtri(chance / 2) * np.sign(rows["z"]))

    @cached_property
    def unusual(self) -> pd.DataFrame:
        return _in_order(self.rows[self.rows["unusual"].to_numpy(bool, na_value=False)])

    @cached_property
    def sentences(self) -> list[str]:
        whole, length = self.totals.iloc[-1], self.periods.length_text.removeprefix("1 ")
        first = f"In the {length} to {day_text(self.periods.tally.period.stop - 1)}"
        if pd.isna(whole["latest"]):
            first += f" the number of events was {HIDDEN}."
        else:
            first += f" there {'was' if whole['latest'] == 1 else 'were'} {_against_range(whole)}."
            earlier = {"previous": f"in the {length} before", "year_before": "a year earlier"}
            told = [f"{whole[n]:,.0f} {when}" for n, when in earlier.items() if pd.notna(whole[n])]
            first += f" That compares with {', and '.join(told)}." if told else ""
        unusual, rows = self.unusual, len(self.rows)
        among = f"the {rows:,} counts by zone and {self.by}" if self.by else counted(rows, "zone")
        if rows == 1:
            return [first]
        if unusual.empty:
            shown = " that is shown" if self.rows["unusual"].hasnans else ""
            return [first, f"Among {among}, no count{shown} is unusual."]
        second = f"Among {among}, {len(unusual):,} {'is' if len(unusual) == 1 else 'are'} unusual."
        told = [
            f"{f'{row[self.by]} in' if self.by else 'In'} {in_sentence(row['zone'])}: "
            f"{_against_range(row)}."
            for row in unusual[:MAX_TOLD].to_dict("records")
        ]
        return [first, second, *told]

    def map(self) -> Map:
        rows = self.by_zone
        details = [
            HIDDEN
            if pd.isna(row["latest"])
            else ", ".join([*([row[self.by]] if self.by else []), _against_range(row)])
            for row in rows.to_dict("records")
        ]
        drawn = zone_map(self.zones, rows, [self._style], [details])
        if not (marked := rows["unusual"].to_numpy(bool, na_value=False)).any():
            return drawn
        outlines, panel = outlined(_UNUSUAL, self.zones.polygons[marked]), drawn.panels[0]
        panels = [replace(panel, shapes=[*panel.shapes, outlines])]
        return replace(drawn, panels=panels, legend={**drawn.legend, "Unusual": outlines.ink})

    @property
    def _style(self) -> Shading:
        is_hidden = self.by_zone["z_zone"].hasnans
        return replace(_AGAINST_EXPECTED, missing="Hidden") if is_hidden else _AGAINST_EXPECTED

    def timeline(self) -> CurvePlot:
        periods, whole = self.periods, self.totals.iloc[-1]
        tally, length = periods.tally, periods.length
        stops = np.arange(len(tally.totals), length - 1, -length)[:PERIODS_DRAWN][::-1]
        counts = np.array([tally.totals[stop - length : stop].sum() for stop in stops])
        counts[[not periods.is_known(stop) for stop in stops]] = np.nan
        counts[list(map(self.disclosure.hides, counts))] = np.nan
        counts[-2:] = (
            whole[["previous", "latest"]].astype("Float64").to_numpy(float, na_value=np.nan)
        )
        edges = tally.period.edges
        middles = moments_of((edges[stops - length] + edges[stops]) / 2)
        curves = [Curve("Events", middles, counts)]
        if pd.notna(whole["expected"]):
            ends = moments_of(edges[[periods.first, -1]])
            expected, low, high = (np.full(2, float(whole[name])) for name in RANGE)
            curves.append(Curve("Expected, with its range", ends, expected, low, high, True))
        return CurvePlot([Panel("", curves, "", f"Events in {periods.length_text}")])

    def _readable(self, table: pd.DataFrame) -> pd.DataFrame:
        """For the summary and the report. A period that is not on record has no column."""
        names = {"zone": zone_heading(self.zones), **({self.by: self.by} if self.by else {})}
        texts = {heading: table[name] for name, heading in names.items() if name in table}
        for name, stop in self.periods.stops.items():
            if self.periods.is_known(stop):
                heading = name.replace("_", " ").capitalize()
                texts[heading] = [HIDDEN if pd.isna(n) else f"{n:,}" for n in table[name]]
        texts["Change"] = ["–" if pd.isna(n) else f"{n:+z,.0f}%" for n in table["change"]]
        rows = table.to_dict("records")
        texts["Expected"] = ["–" if pd.isna(n) else count_text(n) for n in table["expected"]]
        texts["Range"] = ["–" if pd.isna(row["expected"]) else _range_text(row) for row in rows]
        texts["Unusual"] = list(map(_verdict, rows))
        return pd.DataFrame({name: list(column) for name, column in texts.items()}, dtype=object)

    @property
    def _dates(self) -> dict[str, str]:
        periods = self.periods
        return {n: periods.text(s) for n, s in periods.stops.items() if periods.is_known(s)}

    @property
    def _dates_text(self) -> str:
        parts = (f"{n.replace('_', ' ').capitalize()}: {text}." for n, text in self._dates.items())
        return " ".join(parts)

    def report(self) -> Report:
        study, periods = self.periods.tally.study, self.periods
        rows, body = _by_name(self.rows), []
        if len(rows) > MAX_PRINTED:
            rows = _in_order(rows)[: np.clip(len(self.unusual), FURTHEST, MAX_PRINTED)]
            body.append(f"The {len(rows)} counts that are furthest out. The files have them all.")
        body += _lines(self._readable(rows))
        if len(self.classes) > 1:
            body += ["", "All zones", *_lines(self._readable(self.totals))]
        end, labels = day_text(periods.tally.period.stop - 1), periods.tally.labels
        settings = {
            "time": periods.tally.period.name,
            "days": int(np.diff(periods.tally.period.edges[[periods.first, -1]])[0]),
            "end": end,
            **({} if labels is None else {"by": labels.name}),
            "working_crs": study.frame.description,
        }
        results = {"findings": self.sentences, "periods": self._dates}
        return Report(
            self.sentences,
            [*body, "", *wrapped([self._dates_text, _READING])],
            study.notes,
            lambda: results | {"comparison": self.rows, "totals": self.totals},
            self._layers,
            self._sections,
            title=f"The {periods.length_text.removeprefix('1 ')} to {end}, by zone",
            model="compare",
            n_events=int(periods.tally.events.sum()),
            study=study,
            inputs={"events": study.inputs["events"], "zones": study.inputs["window"]},
            paths=study.paths,
            settings=settings,
        )

    def _layers(self) -> list[content.Layer]:
        zones, dates = self._with_zones(self.by_zone, 1), self._dates_text
        about = "Each zone's count that is furthest from the expected"
        styles = (self._style, Shading("Latest count", "latest", missing="Hidden"))
        layers: list[content.Layer] = [
            content.Table("comparison", self.table.drop(columns="geometry"), dates),
            content.Table("comparison_totals", self.totals, "The same for all zones together"),
            content.VectorLayer("comparison_map", zones, about, styles, leads=True),
        ]
        if (marked := zones["unusual"].to_numpy(bool, na_value=False)).any():
            layers.append(content.VectorLayer("unusual", zones[marked], _UNUSUAL.name, (_UNUSUAL,)))
        return layers

    def _sections(self) -> list[content.Section]:
        def table(title: str, rows: pd.DataFrame, caption: str) -> content.Section:
            return content.Section(
                title, [content.Table("comparison", self._readable(rows), caption)]
            )

        colours = "Red is more than expected, and blue fewer."
        if len(self.classes) > 1:
            colours += (
                f" Each zone shows the {self.by} that is furthest out, allowing for that choice."
            )
        course = content.Picture(self.timeline, "All the events in each period.")
        sections = [
            content.finding_section(*self.sentences),
            content.Section("Where", [content.Picture(self.map, colours)], role="lead"),
        ]
        if len(self.unusual):
            sections.append(table("Unusual counts", self.unusual, _READING))
        return [
            *sections,
            table("All zones", self.totals, self._dates_text),
            content.Section("Over time", [course]),
            table(
                "Each zone",
                _by_name(self.rows),
                f"The change is from the previous period. {_READING}",
            ),
            content.methods_section("How the ranges were found", _METHODS, _FDR),
        ]


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """The unusual first, and then the furthest from what was expected."""
    return rows.sort_values(["unusual", "p_value"], ascending=[False, True], kind="stable")


def _by_name(rows: pd.DataFrame) -> pd.DataFrame:
    """With zone 2 before zone 10."""
    names = rows["zone"].str.casefold().str.replace(r"\d+", lambda n: n[0].zfill(20), regex=True)
    return rows.loc[names.sort_values(kind="stable").index]


def _range_text(row: Any) -> str:
    low, high = row["expected_low"], row["expected_high"]
    return f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"


def _against_range(row: Any) -> str:
    count = counted(int(row["latest"]), "event")
    if pd.isna(row["expected"]):
        return count
    side = int(row["latest"] > row["expected_high"]) - int(row["latest"] < row["expected_low"])
    return f"{count}, {('within', 'above', 'below')[side]} the expected range of {_range_text(row)}"


def _verdict(row: Any) -> str:
    if pd.isna(row["unusual"]) or not row["unusual"]:
        return ""
    return "yes" if pd.isna(row["z"]) else "high" if row["z"] > 0 else "low"


def _lines(table: pd.DataFrame) -> list[str]:
    return aligned([list(table.columns), *table.to_numpy().tolist()])
