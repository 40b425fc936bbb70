"""How well a map picks out other events, beside simple baselines."""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted
from geoppp.basics.private import HIDDEN
from geoppp.gis.reading.layers import Source, notes_of, read_attributes
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.places import Cells, Segments
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.models.results.text import aligned
from geoppp.notes.note import Note, by_level, recognised, texts
from geoppp.output import content
from geoppp.output.numbers import ratio_text
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.kernels.bandwidth import FEWEST_SITES
from geoppp.stats.prediction.hit_rates import scores

LONE_SITES = 20  # so many never all have a new event by chance
_OF_HITS = ("hit_rate", "pai", "pei")  # each gives the number of hits, and so of misses
_HEADINGS = ("Hit rate", "PAI", "PEI", "Log score")
_FORMATS = {"hit_rate": ".1%", "pai": ".2f", "pei": ".2f", "log_score": ".3f"}


class Score(dict[str, float]):
    """How well a map picks out other events, as from `KernelDensity.score`. It is a dict.

    - ``hit_rate`` is the share of the events that fall in the hotspots.
    - ``pai`` is that over the hotspots' share of the area or street length.
    - ``pei`` is that over the best that any cells or segments of the same extent could do.
    - ``log_score`` is the mean log of the map's density at the events over a flat map's.

    With time, it also has the events ``observed``, and those ``expected`` from their first day to
    their last, with the 95% interval ``expected_low`` to ``expected_high``.

    Attributes
    ----------
    notes : list of str
        What was scored, and what was left out.
    baselines : DataFrame
        The same four scores for each ``baseline``: the "past counts" of the cells, and the
        automatic "kernel map" on those cells.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> earlier = geoppp.read_events(events, where="year(date) < 2023")
    >>> later = geoppp.read_events(events, where="year(date) = 2023")
    >>> score = geoppp.kernel_density(earlier, window=tracts, cell_size=100).score(later)
    >>> score["pai"] > 2, score.baselines.baseline.tolist()
    (True, ['past counts', 'kernel map'])
    >>> "Hit rate" in score.summary()
    True
    """

    notes: list[str]
    baselines: pd.DataFrame
    _area_share: float
    _events: int
    _records: list[Note]
    _sources: list[Path]
    _measure: str  # what the share is of
    _noun: str  # what is ranked

    def __repr__(self) -> str:
        warnings, routine = by_level(self._report(Request()).notes)
        lines = [*(f"# Warning: {note}" for note in warnings), *(f"# {note}" for note in routine)]
        return "\n".join([super().__repr__(), *lines])

    def summary(self) -> str:
        """Give the scores as text.

        Returns
        -------
        str
            Any warnings, the map's scores, and those of the baselines.
        """
        parts = self._report(Request())
        return replace(parts, notes=by_level(parts.notes)[0]).text()

    def _report(self, request: Request) -> Report:
        shown = self._shown(request.disclosure)
        rows = [["Baseline", *_HEADINGS], *shown._baseline_rows()]
        body = [*aligned(list(shown._facts().items())), "", *aligned(rows)]
        notes = recognised(self.notes, map(Note.stored, self._records))
        parts = (shown._json, shown._layers, shown._sections)
        return Report(["Score on other events"], body, notes, *parts, paths=self._sources)

    def _shown(self, disclosure: Disclosure) -> "Score":
        def without_few_hits(table: pd.DataFrame) -> pd.DataFrame:
            hits = np.round(table["hit_rate"].to_numpy() * self._events)
            values = np.column_stack([hits, self._events - hits, np.full(len(hits), self._events)])
            return disclosure.table(
                table, content.Revealing(lambda: content.Counts(values), _OF_HITS)
            )

        shown = copy(self)
        shown.update(without_few_hits(pd.DataFrame([self]))[list(_OF_HITS)].iloc[0])
        if disclosure.hides(self.get("observed", 0)):
            shown["observed"] = math.nan
        shown.baselines = without_few_hits(self.baselines)
        return shown

    def _baseline_rows(self) -> list[list[str]]:
        rows = self.baselines.to_dict("records")
        return [[row["baseline"].capitalize(), *_worded(row)] for row in rows]

    def _json(self) -> dict[str, object]:
        own = {"area_share": self._area_share, **self}
        return {"score": own, "score_baselines": self.baselines}

    def _facts(self) -> dict[str, str]:
        labels = (
            f"Hit rate in the top {100 * self._area_share:g}% of the {self._measure}",
            "Predictive accuracy index (PAI)",
            "Predictive efficiency index (PEI)",
            "Log score",
        )
        facts = dict(zip(labels, _worded(self), strict=True))
        if "expected" in self:
            ends = f"{self['expected_low']:,.0f} to {self['expected_high']:,.0f}"
            facts["Events expected (95% interval)"] = f"{self['expected']:,.0f} ({ends})"
            facts["Events seen"] = (
                HIDDEN if math.isnan(self["observed"]) else f"{self['observed']:,.0f}"
            )
        return facts

    def _layers(self) -> list[content.Layer]:
        table = pd.DataFrame([{"area_share": self._area_share, **self}])
        return [
            content.Table("score", table, "How well the map picks out other events"),
            content.Table("score_baselines", self.baselines, "The same scores for simple maps"),
        ]

    def _sections(self) -> list[content.Section]:
        unit = self._noun
        reading = (
            "The hit rate is the share of the other events that fall in the hotspots. PAI is how "
            "many times more that is than by chance. PEI compares it with the best choice of "
            f"{unit}s in hindsight. The log score judges the whole map: a flat map scores 0, and "
            "higher is better."
        )
        caption = (
            f"This map beside simple ones, made from the same events on the same {unit}s. Past "
            f"counts expect nothing in a {unit} that had no event, so their log score is often "
            "below zero."
        )
        rows = [["This map", *_worded(self)], *self._baseline_rows()]
        table = pd.DataFrame(rows, columns=["Map", *_HEADINGS])
        parts = (content.Facts(self._facts()), reading, content.Table("", table, caption))
        found = []
        if not math.isnan(self["hit_rate"]):
            found.append(
                f"The top {100 * self._area_share:g}% of the {self._measure} holds "
                f"{self['hit_rate']:.1%} of the events that were scored, which is "
                f"{ratio_text(self['pai'])} times its share."
            )
        return [content.finding_section(*found), content.Section("Score on other events", parts)]


def _worded(figures: dict[str, float]) -> list[str]:
    return [
        HIDDEN if math.isnan(figures[name]) else format(figures[name], form)
        for name, form in _FORMATS.items()
    ]


def score_forecast(forecast: Forecast[Any], events: Source, area_share: float) -> Score:
    places: Cells | Segments = forecast.places
    table, xy = places.study.locate_points(events)
    within = places.window.locate(xy) >= 0
    if not within.any():
        raise InputError(
            f"None of the {counted(len(xy), 'event')} to score lies in the window. Check the "
            "file and its CRS."
        )
    later = places.locate(xy, within)
    score = partial(scores, area=places.size, counts=later.counts, area_share=area_share)
    result, (past, ranked_by) = Score(score(forecast.intensity)), places.past_counts()
    baselines = {"past counts": score(past / places.size, ranked_by=ranked_by)}
    kernel, on_kernel = _kernel_map(places, forecast.automatic_bandwidth)
    if kernel is not None:
        baselines["kernel map"] = score(kernel)
    misses = _miss_notes(later.outside, round(later.counts[forecast.expected == 0].sum()))
    notes = [*later.notes, *misses, on_kernel, *_reuse_notes(places.study.xy, later.xy)]
    if forecast.later_count is not None:
        count = forecast.later_count(table[later.used])
        result.update(count.figures)
        notes += count.notes
    notes += [Note("among_scored_events", note=note) for note in notes_of(table)]
    result.baselines = pd.DataFrame([{"baseline": name, **row} for name, row in baselines.items()])
    result.notes, result._records, result._area_share = texts(notes), notes, float(area_share)
    result._events, result._measure, result._noun = len(later.xy), places.measure, places.noun
    result._sources = list(read_attributes(table).paths)
    return result


def _kernel_map(places: Cells | Segments, bandwidth: float | None) -> tuple[Floats | None, Note]:
    """The intensity by the automatic kernel map, if there can be one."""
    if not places.has_points:
        return None, Note("baselines_of_polygons")
    if places.study.count:
        return None, Note("no_kernel_baseline", reason="the events are counts by segment")
    if len(distinct_sites(places.study.xy)[0]) < FEWEST_SITES:
        return None, Note("no_kernel_baseline", reason="the events lie at too few places")
    try:
        bandwidth, intensity = places.kernel_map(bandwidth)
    except InputError:
        return None, Note("no_kernel_baseline", reason="it would take too many cells")
    return intensity, Note("kernel_baseline", size=bandwidth)


def _miss_notes(outside: int, unexpected: int) -> list[Note]:
    notes = [Note("scored_events_outside", events=outside)] if outside else []
    return notes + ([Note("scored_events_unexpected", events=unexpected)] if unexpected else [])


def _reuse_notes(own: Floats, scored: Floats) -> list[Note]:
    """Say so if the events that made the map are all among those that it is scored on."""
    if len(scored) < len(own):
        return []
    sites, site = np.unique(np.vstack([own, scored]).round(2) @ (1, 1j), return_inverse=True)
    had, has = (np.bincount(part, minlength=len(sites)) for part in np.split(site, [len(own)]))
    if (has == had).all():
        return [Note("scored_on_same_events")]
    # New events come back to every busy address, but not to every one that had a single event.
    if (has >= had).all() and (had == 1).sum() >= LONE_SITES:
        return [Note("scored_on_own_events_too")]
    return []
