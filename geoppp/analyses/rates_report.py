"""Rates by area as a result: its tables, sentences, map and funnel plot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import special

from geoppp._util.arrays import Floats
from geoppp._util.days import moments_of
from geoppp._util.errors import counted, require_choice
from geoppp._util.text import count_text, joined, ratio_text, significant
from geoppp.io import content
from geoppp.io.content import Counts, Figure, Picture, Revealing, Section, Shading, Table
from geoppp.io.inputs import notes_of
from geoppp.io.names import renumbered
from geoppp.regression.rates.area_counts import AreaCounts
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import (
    Curve,
    CurvePlot,
    Map,
    NamedZones,
    Panel,
    against_expected,
    zone_map,
)
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones, zone_heading
from geoppp.report.rate_unit import RateUnit
from geoppp.report.record import Report, aligned, wrapped
from geoppp.report.references import VARIANCE_UPDATE
from geoppp.report.result import Request, Saved
from geoppp.space.zones import with_columns

DIRECT_RATES = (
    "Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly standardized rates: a "
    "method based on the gamma distribution. Statistics in Medicine 16, 791–801."
)
FUNNEL_PLOTS = (
    "Spiegelhalter, D. J. (2005). Funnel plots for comparing institutional performance. Statistics "
    "in Medicine 24, 1185–1202."
)
LISTED = 10  # areas in the summary
_FUNNEL = {"95% limits": 0.025, "99.8% limits": 0.001}
_KNOWN = ("start", "end", "exposure", "expected")  # these say nothing of an area's own count
_MISSING = "No value"
_SMOOTHED = Shading("Smoothed SIR: 1 is as expected", "smoothed_sir", "ratio", _MISSING)
_SIR = Shading("SIR: events over those expected", "sir", "ratio", _MISSING)
_EXCEEDANCE = Shading("Chance that the true SIR is over 1", "exceedance", "chance", _MISSING)


@dataclass(frozen=True, eq=False)
class RateTables:
    """The columns of results alone. The tables by period are None without ``every``."""

    counts: AreaCounts
    areas: pd.DataFrame
    whole: pd.DataFrame  # one row
    cells: pd.DataFrame | None  # area by area, a row for each period
    periods: pd.DataFrame | None
    has_standard: bool  # whether the expected counts are from an outside one
    settings: Mapping[str, Any]
    disclosure: Disclosure = field(default_factory=Disclosure)

    @cached_property
    def zones(self) -> NamedZones:
        return study_zones(self.counts.study)

    @cached_property
    def by_area(self) -> gpd.GeoDataFrame:
        return self._with_areas(self.areas, self.disclosure, self._totals)

    @cached_property
    def by_area_and_period(self) -> gpd.GeoDataFrame | None:
        """An area's periods are hidden together, and with its total."""
        if self.cells is None:
            return None
        counts = replace(self._totals, values=self.counts.observed)
        dated = pd.concat([self._dates(len(self.areas)), self.cells], axis=1)
        return self._with_areas(dated, self.disclosure.beside(lambda: self._totals), counts)

    @cached_property
    def by_period(self) -> pd.DataFrame | None:
        if self.periods is None:
            return None
        values = self.periods[["observed"]].to_numpy(float)
        own = self.periods.columns.difference(_KNOWN)
        revealing = Revealing(lambda: Counts(values, np.ones_like(values)), own)
        return self.disclosure.table(pd.concat([self._dates(1), self.periods], axis=1), revealing)

    @property
    def _totals(self) -> Counts:
        values = self.areas[["observed"]].to_numpy(float)
        return Counts(values, np.ones_like(values), self.counts.shapes)

    def _dates(self, repeats: int) -> pd.DataFrame:
        assert self.counts.edges is not None
        edges = moments_of(self.counts.edges)
        return pd.DataFrame(
            {"start": np.tile(edges[:-1], repeats), "end": np.tile(edges[1:], repeats)}
        )

    def _with_areas(
        self, results: pd.DataFrame, disclosure: Disclosure, counts: Counts
    ) -> gpd.GeoDataFrame:
        areas, name = self.counts.areas, self.counts.population.name
        repeated = [self.counts.study.count, *(["expected"] if self.has_standard else [])]
        own = areas.table.drop(columns=repeated, errors="ignore")
        place = np.arange(len(own)).repeat(len(results) // len(own))
        table = with_columns(renumbered(own.take(place)), dict(results.items()), (), areas)
        derived = results.columns.difference(_KNOWN)
        return disclosure.table(
            table, Revealing(lambda: counts, derived, place, own.shape[1], name)
        )

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """The areas that are shown, by name, with the highest smoothed ratio first."""
        table = pd.DataFrame(self.by_area[self.areas.columns]).assign(area=self.zones.names)
        return table.dropna(subset="sir").sort_values(
            "smoothed_sir", ascending=False, kind="stable"
        )

    @property
    def has_people(self) -> bool:
        return not self.counts.has_standard

    @property
    def strata(self) -> list[str]:
        return list(self.counts.population.labels)

    @property
    def unit(self) -> str:
        """Such as "per 100,000 residents a year"."""
        counts = self.counts
        unit = RateUnit(1, counts.population.name, is_yearly=counts.period is not None)
        return replace(unit, is_amount=counts.asked.is_tested, per=self.settings["per"]).text

    @property
    def sentences(self) -> list[str]:
        whole, period = self.whole.iloc[0], self.counts.period
        events = f"{counted(round(whole.observed), 'event')} in {counted(len(self.areas), 'area')}"
        events += f", {period.text}" if period else ""
        lines = []
        if self.has_people:
            lines.append(f"The rate is {_rate(whole, 'rate')} {self.unit}, from {events}.")
        if self.settings["standard"]:
            lines.append(f"Standardised to the weights given, it is {_rate(whole, 'direct_rate')}.")
        if self.has_standard:
            lead = "The events" if self.has_people else f"The {events}"
            lines.append(
                f"{lead} are {_ratio(whole, 'sir')} times the {count_text(whole.expected)} that "
                "the outside standard expects."
            )
        return lines + self._area_sentences()

    def _area_sentences(self) -> list[str]:
        if len(self.areas) < 2 or self.ranked.empty:
            return []
        high, low = self.ranked[self.ranked.smoothed_sir_low > 1], self.ranked.smoothed_sir_high < 1
        against = "that standard" if self.has_standard else "the whole study's rate"
        if self.strata and not self.has_standard:
            against += f", allowing for {joined(self.strata)}"
        some = (
            "Of the areas shown, "
            if len(self.ranked) < self.areas.sir.count()
            else "Of those areas, "
        )
        if high.empty and not low.any():
            return [f"{some}none is clearly above or below {against}."]
        above = f"{len(high) or 'none'} {'are' if len(high) > 1 else 'is'} clearly above"
        lines = [f"{some}{above} {against}, and {low.sum() or 'none'} below."]
        return lines + [
            f"The highest is {in_sentence(first.area)}, with "
            f"{counted(round(first.observed), 'event')} against {count_text(first.expected)} "
            f"expected: a smoothed ratio of {_ratio(first, 'smoothed_sir')}."
            for first in high[:1].itertuples()
        ]

    def listing(self, rows: pd.DataFrame) -> pd.DataFrame:
        """As text."""
        kinds: dict[str, Callable[[Any], str]] = {
            zone_heading(self.zones): lambda row: row.area,
            "Observed": lambda row: count_text(row.observed),
            "Expected": lambda row: count_text(row.expected),
            "SIR": lambda row: _ratio(row, "sir"),
            "Smoothed SIR": lambda row: _ratio(row, "smoothed_sir"),
        }
        if self.has_people:
            name = "direct_rate" if self.strata else "rate"
            kinds["Standardised rate" if self.strata else "Rate"] = lambda row: _rate(row, name)
        listed = list(rows.itertuples())
        return pd.DataFrame({heading: list(map(text, listed)) for heading, text in kinds.items()})

    @property
    def reading(self) -> str:
        rates = f" Rates are {self.unit}." if self.has_people else ""
        return f"An SIR is the events over those expected. In brackets are 95% intervals.{rates}"

    def map(self, style: Shading) -> Map:
        table = self.by_area
        details = [
            _MISSING.lower()
            if pd.isna(value)
            else f"{ratio_text(value)} ({against_expected(*pair)})"
            for value, *pair in table[[style.column, "observed", "expected"]].to_numpy(
                float, na_value=np.nan
            )
        ]
        is_hidden = len(self.ranked) < self.areas.sir.count()
        return zone_map(
            self.zones, table, [replace(style, missing="Hidden") if is_hidden else style], [details]
        )

    def funnel(self) -> CurvePlot:
        rows = self.ranked if len(self.ranked) else self.areas[:0].assign(area="")
        expected, known = (
            rows.expected.to_numpy(float),
            self.areas.expected[self.areas.expected > 0],
        )
        across = np.geomspace(known.min() / 1.2, known.max() * 1.2, 80)
        tips = [
            f"{row.area}: {against_expected(row.observed, row.expected)}"
            for row in rows.itertuples()
        ]
        curves = [Curve("Areas", expected, rows.sir.to_numpy(float), tips=tips)]
        for label, tail in _FUNNEL.items():
            curves += [
                Curve(label, across, _limit(across, end), dashed=tail < 0.01)
                for end in (tail, 1 - tail)
            ]
        return CurvePlot([Panel("Funnel plot", curves, "Expected events", "SIR", 1, log_x=True)])

    def course(self) -> CurvePlot:
        table, name = self.by_period, "direct_rate" if self.has_people else "sir"
        assert table is not None
        values = table[[name, f"{name}_low", f"{name}_high"]].to_numpy(float, na_value=np.nan)
        label = "Standardised rate" if self.strata else "Rate" if self.has_people else "SIR"
        curve = Curve(label, table["start"].to_numpy(), *values.T)
        y_label = f"Events {self.unit}" if self.has_people else "Events over those expected"
        return CurvePlot([Panel(f"By {self.settings['every']}", [curve], "", y_label)])

    @property
    def styles(self) -> tuple[Shading, ...]:
        rates = [Shading(f"Rate {self.unit}", "rate", missing=_MISSING)] if self.has_people else []
        if self.has_people and self.strata:
            rates.insert(
                0, Shading(f"Standardised rate {self.unit}", "direct_rate", missing=_MISSING)
            )
        styles = (_SMOOTHED, _SIR, _EXCEEDANCE, *rates)
        if self.disclosure.min_count is None:
            return styles
        return tuple(replace(style, missing="Hidden, or no value") for style in styles)

    def layers(self) -> list[content.Layer]:
        about = f"Rates and standardised incidence ratios (SIR), with 95% intervals. {self.reading}"
        layers: list[content.Layer] = [
            content.VectorLayer("rates", self.by_area, about, self.styles, leads=True),
            Table("overall", self.whole, "The same for the whole window"),
        ]
        if self.by_area_and_period is None or self.by_period is None:
            return layers
        timed = content.VectorLayer(
            "rates_by_period", self.by_area_and_period, about, self.styles, is_timed=True
        )
        return [
            *layers,
            timed,
            Table("overall_by_period", self.by_period, "The same for the whole window"),
        ]

    def sections(self) -> list[Section]:
        smoothed = (
            "Red areas have more events than expected, and blue ones fewer. An area with few "
            "events is drawn towards its neighbours and towards the whole, since its own ratio is "
            "mostly chance."
        )
        sections = [
            content.finding_section(*self.sentences),
            Section(
                "Smoothed ratios", [Picture(lambda: self.map(_SMOOTHED), smoothed)], role="lead"
            ),
            Section(
                "Is it more than chance?",
                [Picture(self.funnel, self._funnel_caption())],
                (FUNNEL_PLOTS,),
            ),
            Section(
                "Ratios before smoothing",
                [
                    Picture(
                        lambda: self.map(_SIR),
                        "Small areas tend to have the strongest colours, by chance alone.",
                    )
                ],
            ),
            Section("Each area", [Table("areas", self.listing(self.ranked[:1000]), self.reading)]),
        ]
        if self.periods is not None and len(self.periods) > 1:
            caption = "The whole window, with a 95% band for the count of each period."
            sections.insert(2, Section("Over time", [Picture(self.course, caption)]))
        return [
            *sections,
            content.methods_section("Methods", self._methods(), DIRECT_RATES, VARIANCE_UPDATE),
        ]

    def _funnel_caption(self) -> str:
        rows = self.ranked[["expected", "sir"]].to_numpy(float)
        low, high = (_limit(rows[:, 0], end) for end in (0.025, 0.975))
        outside = np.sum((rows[:, 1] < low) | (rows[:, 1] > high))
        return (
            f"Each dot is an area, and {outside:,} of them lie beyond the 95% limits. If all had "
            f"the expected risk, about {0.05 * len(rows):,.0f} would, and hardly any would lie "
            "beyond the outer limits."
        )

    def _methods(self) -> str:
        expected = "Expected counts are those of an outside standard, as they were given."
        if not self.has_standard:
            each = f" for each class of {joined(self.strata)}" if self.strata else ""
            expected = f"Expected counts are at the whole study's rate{each}."
        exact = "binomial" if self.counts.asked.is_tested else "Poisson"
        weights = (
            "the standard that was given"
            if self.settings["standard"]
            else "the whole study's people"
        )
        direct = (
            f" Direct rates are weighted by {weights}, with gamma intervals (Fay and Feuer, 1997)."
        )
        periods = " Within an area, the periods share its total by a Dirichlet distribution."
        return (
            f"{expected} The intervals of crude rates and SIRs are exact {exact} intervals."
            f"{direct if self.strata else ''} Smoothed SIRs are posterior means, under a Gaussian "
            "field over several lengths and an effect for each area, whose variances were "
            "estimated from the data (Wood and Fasiolo, 2017)."
            f"{periods if self.cells is not None else ''}"
        )

    def report(self) -> Report:
        study, counts = self.counts.study, self.counts
        listing = self.listing(self.ranked[:LISTED])
        more = (
            f" These are the {LISTED} highest, once smoothed." if len(self.ranked) > LISTED else ""
        )
        body = [
            *aligned([list(listing), *listing.to_numpy().tolist()]),
            *wrapped([self.reading + more]),
        ]
        settings = {
            "exposure": counts.population.name,
            "strata": self.strata,
            "period": counts.period and counts.period.text.replace(" to ", "/"),
            **self.settings,
            "working_crs": study.frame.description,
        }

        def json() -> dict[str, object]:
            table = self.by_area if self.by_area_and_period is None else self.by_area_and_period
            rows = pd.DataFrame(table[table.columns.intersection([*_KNOWN, *self.areas])])
            rows.insert(0, "area", np.repeat(self.zones.names, len(rows) // len(self.areas)))
            return {"overall": self.whole.to_dict("records")[0], "rates": rows}

        return Report(
            self.sentences,
            body,
            (*study.notes, *notes_of(self.by_area)),
            json,
            self.layers,
            self.sections,
            title="Rates by area",
            model="rates",
            n_events=round(self.whole.observed[0]),
            study=study,
            inputs=study.inputs,
            paths=study.paths,
            settings=settings,
        )


def _limit(expected: Floats, chance: float) -> Floats:
    """The ratio that a Poisson count stays under with that chance, between whole numbers."""
    return (
        np.nan_to_num(special.pdtrik(chance, expected) + 0.5)
        * (np.exp(-expected) < chance)
        / expected
    )


def _rate(row: Any, name: str) -> str:
    return "{} ({} to {})".format(
        *(significant(getattr(row, name + end)) for end in ("", "_low", "_high"))
    )


def _ratio(row: Any, name: str) -> str:
    return "{} ({} to {})".format(
        *(ratio_text(getattr(row, name + end)) for end in ("", "_low", "_high"))
    )


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Saved):
    """Rates and standardised incidence ratios by area, from `rates`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> found = geoppp.rates(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                      exposure="population", per=1000)
    >>> print(found.summary())
    The rate is 12.2 (11.8 to 12.6) per 1,000 residents, from 3,660 events in 83 areas...
    >>> round(found.table.expected.sum()), round(float(found.overall.sir), 6)
    (3660, 1.0)
    >>> found.plot("funnel").savefig("funnel.png")
    >>> found.to_geopackage("rates.gpkg")[0]
    'rates'
    >>> found.to_html("rates.html")
    >>> print(found.notes[0])
    Distances and areas are measured in...
    """

    _tables: RateTables

    @property
    def table(self) -> gpd.GeoDataFrame:
        """A row for each area or, with ``every``, for each area from a ``start`` up to an ``end``.

        ``observed`` and ``expected`` are events, and ``exposure`` is people or, with time,
        person-years. ``rate``, ``sir``, ``direct_rate`` and ``smoothed_sir`` each have a 95%
        interval, in ``_low`` and ``_high``. ``exceedance`` is the chance that the true SIR is over
        1. If counts were ``suppressed``, that column has their number, and ``observed`` is an
        estimate.
        """
        tables = self._tables
        return (tables.by_area if tables.cells is None else tables.by_area_and_period).copy()  # type: ignore[union-attr]

    @property
    def overall(self) -> pd.Series:
        """One such row, for the whole window and period. Nothing is smoothed in it."""
        return self._tables.whole.iloc[0].rename("overall")

    def plot(self, kind: str = "map") -> Figure:
        """Draw the ratios.

        Parameters
        ----------
        kind : {"map", "sir", "exceedance", "funnel", "periods"}
            The map of smoothed SIRs, of SIRs as they are, or of the chance of one over 1; the
            funnel plot; or, with ``every``, the whole window over time.

        Returns
        -------
        matplotlib.figure.Figure
            The maps of ratios diverge at 1.
        """
        tables, styles = self._tables, {"map": _SMOOTHED, "sir": _SIR, "exceedance": _EXCEEDANCE}
        require_choice("kind", kind, [*styles, "funnel", *["periods"] * (tables.cells is not None)])
        if kind in styles:
            return as_figure(tables.map(styles[kind]))
        return as_figure(tables.funnel() if kind == "funnel" else tables.course())

    def _report(self, request: Request) -> Report:
        return replace(self._tables, disclosure=request.disclosure).report()
