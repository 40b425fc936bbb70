"""Results by street segment: their table, their map, and the concentration of events."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import KM
from geoppp._util.notes import Note, warnings_first
from geoppp._util.text import percent_text
from geoppp.io.content import Counts, Revealing, Section, Shading, Table, VectorLayer
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.names import beside
from geoppp.report.drawings import Map, street_map
from geoppp.report.naming import street_names, study_zones, zone_heading, zones_beside
from geoppp.report.references import CONCENTRATION
from geoppp.space.network import Edges, middles
from geoppp.space.streets import Streets
from geoppp.space.study import Study
from geoppp.space.window import Window
from geoppp.stats.streets import Graph, HeatMap, length_holding, length_holding_by_chance


def street_graph(edges: Edges) -> Graph:
    """With the same positions as the edges. No link is of two segments."""
    return Graph(*edges.links())


def heat_by_segment(heat: HeatMap, edges: Edges) -> Floats:
    """The events that the map puts on each segment."""
    segment = edges.segment[edges.edge_at(middles(heat.elements.fine.bounds))]
    return sum_by(segment, heat.elements.integrals(heat.values))


OBSERVED_STYLE = Shading("Observed events per km", "observed_per_km", "peaks", "Not modelled")


@dataclass(frozen=True, eq=False)
class SegmentCounts:
    """A study's n events on its s segments."""

    study: Study
    streets: Streets
    observed: Floats  # (s,) in which an event at a junction counts in shares
    modelled: Floats  # (s,) metres that were not left out
    position: Floats  # of each row of the study: an event, or the middle of a counted segment
    sums: Floats | None = None  # (s, q) as for `Counts`; by default the total is known

    @property
    def km(self) -> Floats:
        """Those that are modelled, as a divisor: NaN where there are none."""
        return np.where(self.modelled > 0, self.modelled / KM, np.nan)

    def table(self, columns: Mapping[str, Floats], notes: Iterable[Note] = ()) -> gpd.GeoDataFrame:
        """The streets' own columns, the counts, ``columns``, and a rank by their ``intensity``."""
        ours = {
            "length_km": self.modelled / KM,
            "observed": self.observed,
            "observed_per_km": self.observed / self.km,
            **columns,
            "rank": self._ranks(columns["intensity"]),
        }
        table, renamed = beside(self.streets.network.table, pd.DataFrame(ours))
        table.attrs = {}
        return with_origin(InputLayer(table, warnings_first([*notes, *renamed]), "the segments"))

    def true_counts(self) -> Counts:
        """Every layer of the segments hides the same ones."""
        values = self.observed[:, None]
        return Counts(values, np.ones_like(values) if self.sums is None else self.sums)

    def revealing(self, *columns: str) -> Revealing:
        """For a layer of `table`: its counts, and any further ``columns`` that follow from them."""
        ours = ("observed", "observed_per_km", "rank", *columns)
        return Revealing(self.true_counts, ours, copied=len(self.streets.network.table.columns))

    def in_zones(self, zones: Window) -> tuple[Counts, Ints, Ints]:
        """Their counts, and each event's segment and zone."""
        edges = self.streets.edges
        segment = edges.segment[edges.edge_at(self.position)]
        events = self.observed[segment].astype(int) if self.study.count else 1
        return (
            self.true_counts(),
            segment.repeat(events),
            zones.locate(self.study.xy).repeat(events),
        )

    def _ranks(self, intensity: Floats) -> pd.Series:
        """Among equal intensities, more events come first, and then less length."""
        level = np.log(intensity.clip(1e-300)).round(9)
        order = np.lexsort((self.modelled, -self.observed, -level))
        return pd.Series(np.argsort(order) + 1, dtype="Int64").mask(np.isnan(intensity))

    def places(self, rows: Sequence[int]) -> dict[str, Sequence[object]]:
        """For a table, by their headings, the columns that say where some segments are."""
        names, window = _names(self.streets), self.study.window
        places: dict[str, Sequence[object]] = {"Street": [names[row] for row in rows]}
        if self.streets.has_window and window and len(window.polygons) > 1:
            lines = np.asarray(self.streets.network.table.geometry.array)[rows]
            places[zone_heading(study_zones(self.study))] = zones_beside(lines, window)[0]
        return places

    def map(self, layer: VectorLayer, column: str, title: str = "") -> Map:
        return segment_map(self.study, self.streets, layer, column, title)


@dataclass(frozen=True, eq=False)
class SegmentPieces:
    """The segments of a fit, and the one that each of its m pieces is of."""

    counts: SegmentCounts
    segment: Ints  # (m,)

    def totals(self, values: Floats) -> Floats:
        return sum_by(self.segment, values, len(self.counts.observed))


def segment_map(
    study: Study, streets: Streets, layer: VectorLayer, column: str, title: str = ""
) -> Map:
    """A layer of the segments, in its style for one column."""
    style = next(s for s in layer.styles if isinstance(s, Shading) and s.column == column)
    window = study.window if streets.has_window else None
    return street_map(
        layer.table,
        replace(style, name=title or style.name),
        _names(streets),
        window=window and window.union,
        zones=study_zones(study) if window else None,
    )


def _names(streets: Streets) -> list[str]:
    """Each segment's street, or else its number."""
    names = street_names(streets.network.table, streets.network.name)[0]
    return [name or f"Segment {row}" for row, name in enumerate(names, start=1)]


def needs_streets() -> InputError:
    return InputError("Only a result on streets has segments. Give their lines as streets=.")


EVENT_SHARES = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True, eq=False)
class Concentration:
    table: pd.DataFrame  # by ``event_share``: the ``length_share``, and that ``by_chance``

    @classmethod
    def of(cls, counts: SegmentCounts, seed: int = 0) -> "Concentration":
        used, shares = counts.modelled > 0, np.array(EVENT_SHARES)
        length, streets = counts.modelled[used], counts.streets
        shared = 0 if counts.study.count else streets.count_at_junctions(counts.position)
        junctions = streets.junction_shares()[used], shared
        columns = {
            "event_share": shares,
            "length_share": length_holding(counts.observed[used], length, shares),
            "by_chance": length_holding_by_chance(
                round(counts.observed.sum()), length, shares, seed, *junctions
            ),
        }
        return cls(pd.DataFrame(columns))

    @property
    def sentence(self) -> str:
        half = self.table.iloc[EVENT_SHARES.index(0.5)]
        share, chance = percent_text(half.length_share), percent_text(half.by_chance)
        return f"Half of the events lie on {share} of the street length; chance would give {chance}"

    @property
    def layer(self) -> Table:
        about = "The share of the street length that holds a share of the events, and by chance"
        return Table("concentration", self.table, about)

    @property
    def section(self) -> Section:
        shown = self.table.map(percent_text).set_axis(
            ["Events", "Street length", "By chance"], axis=1
        )
        reading = (
            f"{self.sentence}. Segments are taken in order of their events per km. Where events "
            "are few, chance alone leaves most segments empty, so compare the two figures. The "
            "segments were picked on these events, and will hold a smaller share of later ones."
        )
        caption = "Chance is the same number of events, scattered evenly along the streets."
        return Section("Concentration", [reading, Table("", shown, caption)], (CONCENTRATION,))
