"""Hotspots to patrol as a result: their sentences, tables, map and layers."""

import re
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Ints
from geoppp._util.days import day_text, days_of
from geoppp._util.errors import counted
from geoppp._util.grid import KM2, Bounds
from geoppp._util.notes import Note
from geoppp._util.private import HIDDEN
from geoppp._util.text import amount, count_text, joined, percent_text
from geoppp.analyses.patrol_areas import Past
from geoppp.io import content
from geoppp.io.colours import DULL_LINE, SEQUENTIAL
from geoppp.io.content import Counts, Figure, Picture, Revealing, Section, Table, VectorLayer
from geoppp.io.names import attribute_columns, name_words, renumbered
from geoppp.report.clusters import members_of
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Ink, Map, MapPanel, Shapes
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones
from geoppp.report.record import Report, aligned, wrapped
from geoppp.report.result import Request, Saved
from geoppp.space.window import Window
from geoppp.stats.pairs import distinct_sites

ADDRESSES = 5  # the busiest in each area
NUMBERED, PRINTED_NAME = 20, 32  # areas on the map and in the summary; characters
_ADDRESS_WORD = re.compile(r"address|addr|block|street|location")
_OF_COUNTS = ("observed", "events", "expected", "share", "busiest_hours", "busiest_days")
_PLACE = ("latitude", "longitude")
_RED = SEQUENTIAL[-1]
_STYLE = content.Outline("Hotspots", _RED, "rank")
_ZONES = content.Outline("Zones", DULL_LINE)


@dataclass(frozen=True, eq=False)
class Patrols:
    past: Past
    all_areas: gpd.GeoDataFrame
    of_event: Ints  # (n,) the row of its area, or −1
    all_tested: pd.DataFrame | None
    zones: Window | None  # that name the areas
    settings: Mapping[str, Any]
    disclosure: Disclosure = field(default_factory=Disclosure)

    @cached_property
    def areas(self) -> gpd.GeoDataFrame:
        events = np.bincount(self.of_event + 1, minlength=len(self.all_areas) + 1)
        counts = Counts(1.0 * events[1:, None], np.ones((len(events) - 1, 1)), rest=events[0])
        columns = self.all_areas.columns.intersection([*_OF_COUNTS, *_PLACE, "length_km"])
        return self.disclosure.table(
            self.all_areas, Revealing(lambda: counts, columns, coarsened="hidden")
        )

    @cached_property
    def tested(self) -> pd.DataFrame | None:
        if (table := self.all_tested) is None:
            return None
        counts = Counts(np.column_stack([table.caught, table.events - table.caught]).astype(float))
        return self.disclosure.table(table, Revealing(lambda: counts, ("caught", "share")))

    @property
    def members(self) -> gpd.GeoDataFrame:
        return members_of(self.past.study.events, self.of_event + 1)

    @property
    def addresses(self) -> gpd.GeoDataFrame:
        """By the events' own places, which on streets are not those that they were moved to."""
        members = self.members
        site = distinct_sites(shapely.get_coordinates(members.geometry.array))[1]
        columns = {"rank": members["rank"].groupby(site).first(), "events": np.bincount(site)}
        texts = [name for name in attribute_columns(members) if members[name].dtype.kind == "O"]
        if named := [name for name in texts if any(map(_ADDRESS_WORD.fullmatch, name_words(name)))]:
            column = max(named, key=lambda name: members[name].astype(str).nunique())
            columns["address"] = members[column].groupby(site).first()
        table = gpd.GeoDataFrame(
            columns, geometry=members.geometry.groupby(site).first().to_numpy(), crs=members.crs
        )
        table = table.sort_values(["rank", "events"], ascending=[True, False], kind="stable")
        return renumbered(table.groupby("rank").head(ADDRESSES))

    @property
    def is_weighted(self) -> bool:
        return self.settings["weight"] is not None

    @property
    def _of_all(self) -> str:
        return "the harm" if self.is_weighted else "the events"

    @property
    def sentences(self) -> list[str]:
        areas, whole, window = self.areas, self.all_areas, self.past.window
        if "length_km" in whole:
            length = amount(whole.length_km.sum(), "km")
            what = f"{counted(len(whole), 'run')} of street, {length} in all"
        else:
            size, area = amount(self.settings["size"]), whole.area.sum()
            what = f"{counted(len(whole), 'square')} of {size}, {amount(area / KM2, 'km²')} in all"
            if "window" in self.past.study.inputs:
                what += f" or {percent_text(area / window.area)} of the study area"
        lines = [f"The hotspots are {what}."]
        if areas["share"].notna().any():
            lines[0] += (
                f" They can expect {percent_text(whole['share'].sum())} of {self._of_all} to come."
            )
        first = areas.iloc[0]
        if pd.notna(events := first.get("events", first["observed"])):
            place = "" if first["name"] == "Hotspot 1" else f", in {in_sentence(first['name'])},"
            when = [
                f"on {first[n]}" if n == "busiest_days" else f"from {first[n]}"
                for n in ("busiest_days", "busiest_hours")
                if n in first
            ]
            busiest = f" It is busiest {', and '.join(when)}." if when else ""
            lines.append(f"The first{place} had {counted(events, 'event')}.{busiest}")
        return lines + self._test_sentences

    @property
    def _test_sentences(self) -> list[str]:
        if (tested := self.tested) is None or tested.share.isna().any():
            return []
        ours, *others = tested.itertuples()
        start, stop = days_of([ours.start, ours.end])
        rivals = joined([f"{row.share:.1%} for {row.method}" for row in others])
        return [
            f"As a test, hotspots were chosen from the events before {day_text(start)}. They "
            f"caught {ours.share:.1%} of {'the harm of ' * self.is_weighted}the "
            f"{counted(ours.events, 'event')} from then to {day_text(stop - 1)}, against {rivals}."
        ]

    def listing(self, rows: pd.DataFrame) -> pd.DataFrame:
        """As text."""
        amounts = {"observed": "Harm" if self.is_weighted else "Events", "expected": "Expected"}
        kinds: dict[str, tuple[str, Any]] = {"rank": ("Rank", str), "name": ("Where", str)}
        kinds |= {"events": ("Events", count_text)} | {
            k: (v, count_text) for k, v in amounts.items()
        }
        kinds |= {"share": ("Share", "{:.2%}".format), "busiest_hours": ("Busiest hours", str)}
        kinds["busiest_days"] = (
            "Busiest days",
            lambda days: ", ".join(day[:3] for day in days.split(" and ")),
        )
        if rows["name"].str.fullmatch(r"Hotspot \d+").all():
            del kinds["name"]
        columns = {
            heading: [HIDDEN if pd.isna(value) else text(value) for value in rows[name]]
            for name, (heading, text) in kinds.items()
            if name in rows
        }
        if "latitude" in rows:
            places = rows[list(_PLACE)].to_numpy(float, na_value=np.nan)
            columns["Middle"] = [HIDDEN if np.isnan(y) else f"{y:.4f}, {x:.4f}" for y, x in places]
        return pd.DataFrame(columns)

    @property
    def reading(self) -> str:
        what = "harm is" if self.is_weighted else "events are"
        return (
            f"The expected {what} for a period as long as that of the data, and the share is of "
            f"all {self._of_all} expected."
        )

    def map(self) -> Map:
        areas, past, shapes = self.areas, self.past, list[Shapes]()
        zones = study_zones(past.study, self.zones) if self.zones else None
        ground = zones.polygons if zones else np.array([past.window.union])
        shapes.append(Shapes(ground, Ink(fill="#f7f6f1", width=0.4), zones.names if zones else ()))
        if past.located is not None:
            lines = np.asarray(past.located.streets.network.table.geometry.array)
            shapes.append(Shapes(lines, Ink(line=DULL_LINE, width=0.25, is_of_lines=True)))
        hot, is_line = (
            np.asarray(areas.geometry.array),
            shapely.get_dimensions(areas.geometry.array) == 1,
        )
        tips = np.array([f"{rank}: {name}" for rank, name in areas[["rank", "name"]].to_numpy()])
        inks = {
            True: Ink(line=_RED, width=1.5, is_of_lines=True),
            False: Ink(_RED, _RED, 0.8, opacity=0.75),
        }
        shapes += [
            Shapes(hot[is_line == kind], inks[kind], list(tips[is_line == kind]))
            for kind in set(is_line.tolist())
        ]
        labels = dict(zip(map(str, areas["rank"][:NUMBERED]), hot, strict=False))
        about = f"It shows {counted(len(areas), 'hotspot')}."
        return Map(
            [MapPanel("Hotspots, by rank", shapes, about=about)],
            self._frame(hot),
            {},
            labels,
            zones,
        )

    def _frame(self, hot: np.ndarray) -> Bounds:
        """The ground round the hotspots, as far as it is in the window."""
        bounds, window = shapely.total_bounds(hot), np.array(self.past.window.bounds)
        margin = max(0.15 * np.ptp(bounds.reshape(2, 2), axis=0).max(), 4 * self.settings["size"])
        return (
            *np.maximum(bounds[:2] - margin, window[:2]),
            *np.minimum(bounds[2:] + margin, window[2:]),
        )

    def layers(self) -> list[content.Layer]:
        about = f"The areas to patrol, ranked. {self.reading}"
        layers: list[content.Layer] = [
            VectorLayer("hotspots", self.areas, about, (_STYLE,), leads=True)
        ]
        if self.zones is not None:
            names = {"name": study_zones(self.past.study, self.zones).names}
            zones = gpd.GeoDataFrame(names, geometry=self.zones.polygons, crs=self.areas.crs)
            layers.append(VectorLayer("zones", zones, "They name the hotspots", (_ZONES,)))
        if self.tested is not None:
            layers.append(
                Table(
                    "backtest", self.tested, "What each way of choosing caught of the latest events"
                )
            )
        if self.disclosure.shows_events:
            layers.append(
                VectorLayer("addresses", self.addresses, "The busiest addresses in each hotspot")
            )
            layers.append(VectorLayer("members", self.members, "The events in each hotspot"))
        return layers

    def sections(self) -> list[Section]:
        table = Table("hotspots", self.listing(self.areas), self.reading)
        picture = Picture(self.map, "The numbers are the ranks.")
        harm = " An event counts for its harm score, drawn towards the mean where events are few."
        recent = " Recent events weigh more, if that foretells later ones better."
        streets = " Each is the busiest run of connected street in its square."
        methods = (
            "The forecast is the smoothed map of the events: a Gaussian field over several "
            "lengths, times an effect for each cell that stays at the cell's own addresses."
            f"{recent * (self.past.study.times is not None)}{harm * self.is_weighted} The square "
            "that holds most of it was taken first, then the best that is clear of that one, and "
            f"so on.{streets * (self.past.located is not None)}"
        )
        return [
            content.finding_section(*self.sentences),
            Section("The hotspots", [picture, table], role="lead"),
            content.methods_section("Methods", methods),
        ]

    def report(self, has_layers: bool) -> Report:
        study, notes = self.past.study, list[Note]()
        listing = self.listing(self.areas[:NUMBERED])
        if "Where" in listing:
            names = [
                textwrap.shorten(name, PRINTED_NAME, placeholder="…")
                for name in listing.pop("Where")
            ]
            width = max(map(len, [*names, "Where"]))
            listing.insert(1, "Where".ljust(width), [name.ljust(width) for name in names])
            listing = listing.drop(columns="Middle", errors="ignore")
        more = f" The other {len(self.areas) - NUMBERED:,} are in the files." * (
            len(self.areas) > NUMBERED
        )
        body = [
            *aligned([list(listing), *listing.to_numpy().tolist()]),
            *wrapped([self.reading + more]),
        ]
        if has_layers and self.disclosure.shows_events:
            notes.append(Note("members_written", noun="hotspot"))
        tested = {} if self.tested is None else {"backtest": self.tested}
        return Report(
            self.sentences,
            body,
            (*study.notes, *notes),
            lambda: {"hotspots": pd.DataFrame(self.areas.drop(columns="geometry")), **tested},
            self.layers,
            self.sections,
            title="Hotspots to patrol",
            model="hotspots",
            n_events=len(study.xy),
            study=study,
            inputs=study.inputs,
            paths=study.paths,
            settings={**self.settings, "working_crs": study.frame.description},
        )


@dataclass(frozen=True, eq=False, repr=False)
class PatrolAreas(Saved):
    """Ranked areas to patrol, from `geoppp.hotspots`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> found = geoppp.hotspots(city / "incidents.csv", window=city / "tracts.gpkg", top=5)
    >>> print(found.summary())
    The hotspots are 5 squares of 250 m, 0.312 km² in all...
    >>> len(found.members) == found.areas.observed.sum(), int(found.addresses["rank"].max())
    (np.True_, 5)
    >>> len(found.backtest), "The dates were taken from 'date'." in found.notes
    (3, True)
    >>> found.plot().savefig("hotspots.png")
    >>> found.to_html("hotspots.html")
    >>> found.to_geopackage("hotspots.gpkg", events=True)[:5]
    ['hotspots', 'zones', 'backtest', 'addresses', 'members']
    """

    _patrols: Patrols

    @property
    def areas(self) -> gpd.GeoDataFrame:
        """The areas by ``rank``, each with its ``name``, and the events ``observed`` in it.

        ``expected`` is for a period as long as that of the data, and ``share`` is that over all
        that the window expects. With ``weight`` those three are of harm, and ``events`` is the
        count. With dates there are the ``busiest_hours`` and ``busiest_days``.
        """
        return self._patrols.areas.copy()

    @property
    def backtest(self) -> pd.DataFrame | None:
        """What each ``method`` would have caught of the latest events, or None with no dates.

        Of the ``events`` from ``start`` up to ``end``, it has those ``caught``, and their ``share``
        of the events or of the harm. Each method chose its areas from the events before then.
        """
        tested = self._patrols.tested
        return None if tested is None else tested.copy()

    @property
    def members(self) -> gpd.GeoDataFrame:
        """The events in the areas, with all their columns and their area's ``rank``."""
        return self._patrols.members

    @property
    def addresses(self) -> gpd.GeoDataFrame:
        """The five busiest places in each area, with their ``events`` and any ``address``."""
        return self._patrols.addresses

    def plot(self) -> Figure:
        """Draw the areas.

        Returns
        -------
        matplotlib.figure.Figure
            The map, with their ranks.
        """
        return as_figure(self._patrols.map())

    def _options(self, request: Request) -> Collection[str]:
        return ("events",)

    def _report(self, request: Request) -> Report:
        return replace(self._patrols, disclosure=request.disclosure).report(request.has_layers)
