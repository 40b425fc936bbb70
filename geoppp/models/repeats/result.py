"""The result of `near_repeat`."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.days import day_text
from geoppp.basics.errors import counted
from geoppp.basics.private import HIDDEN
from geoppp.gis.values.event_times import EventTimes
from geoppp.models.kernels.risk_result import SIGNIFICANCE
from geoppp.models.repeats.bands import SHORTEST_STEP
from geoppp.models.repeats.monte_carlo import (
    MonteCarloResult,
    length_text,
    p_clause,
    with_nulls,
)
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.models.results.text import aligned, wrapped
from geoppp.output import content
from geoppp.output.drawings.plots import RatioGrid
from geoppp.output.figures.figure import as_figure
from geoppp.output.numbers import ratio_text
from geoppp.stats.scans.knox import KnoxTable, KnoxTest, Reach
from geoppp.stats.scans.strata import SAME_PLACE

KNOX = "Knox, E. G. (1964). The detection of space-time interactions. Applied Statistics 13, 25–30."
SLIGHT_RATIO = 1.05  # a judgement: trends within a stretch can give as much
CELLS_ALONE = (
    "A star marks p ≤ 0.05 for that cell alone, which one cell in 20 has by chance. The p-values "
    "in the sentences allow for the whole table."
)
NOT_A_CAUSE = (
    "The test cannot say why events come together. One offender or one infection would do it, and "
    "so would a festival, a police operation or a batch of records."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NearRepeats(MonteCarloResult):
    """Pairs of events by their distance and the days between them, from `near_repeat`.

    Attributes
    ----------
    n_events : int
        The number of events used.
    p_value : float
        That of the test of the whole table for any raised risk.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> repeats = geoppp.near_repeat(city / "incidents.csv", "date", distances=[0, 1, 200],
    ...                              days=[0, 7, 14], permutations=19)
    >>> print(repeats.summary())
    Near repeats among 3,660 events...
    >>> print(repeats.notes[1])
    The dates in 'date' have no times, so lags are whole days...
    >>> len(repeats.table)
    4
    >>> repeats.plot().savefig("repeats.png")
    >>> repeats.to_geopackage("repeats.gpkg")[0]
    'near_repeats'
    >>> repeats.to_html("repeats.html")
    """

    p_value: float
    _times: EventTimes
    _test: KnoxTest
    _knox: KnoxTable
    _reaches: list[Reach]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each band of distance and of days.

        The bands run from ``distance_low`` to ``distance_high`` and from ``days_low`` to
        ``days_high``. Each row has the pairs ``observed`` and ``expected``, their ``ratio``, and a
        ``p_value`` for that row alone.
        """
        distances, days = self._test.distances, self._test.days
        row, column = np.indices(self._knox.expected.shape).reshape(2, -1)
        observed, expected = self._knox.counts[..., 0].ravel(), self._knox.expected.ravel()
        return pd.DataFrame(
            {
                "distance_low": distances[row],
                "distance_high": distances[row + 1],
                "days_low": days[column],
                "days_high": days[column + 1],
                "observed": observed.round().astype(np.int64),
                "expected": expected,
                "ratio": observed / np.where(expected > 0, expected, np.nan),
                "p_value": self._knox.p_values.ravel(),
            }
        )

    def plot(self) -> content.Figure:
        """Draw the table of ratios.

        Returns
        -------
        matplotlib.figure.Figure
            A grid by distance and days, red where there are more pairs than expected.
        """
        return as_figure(self._grid(self.table))

    def _grid(self, table: pd.DataFrame) -> RatioGrid:
        ratios = table.ratio.to_numpy().reshape(self._knox.expected.shape)
        title = "Pairs of events, over the number expected (* p ≤ 0.05)"
        return RatioGrid(
            title, ratios, self._cells(table), *self._labels(), "Days apart", "Distance apart"
        )

    def _counts(self) -> content.Counts:
        """Open bands give the totals of rows or columns away, so more cells may have to go."""
        observed = self._knox.counts[..., 0]
        row, column = np.indices(observed.shape).reshape(2, -1)
        known = [
            np.eye(index.max() + 1)[index]
            for index, across in ((row, self._test.days), (column, self._test.distances))
            if np.isinf(across[-1])
        ]
        return content.Counts(observed.reshape(-1, 1), np.hstack(known) if known else None)

    def _labels(self) -> tuple[list[str], list[str]]:
        rows = [f"{text} m" for text in _band_labels(self._test.distances)]
        if self._test.distances[1] <= SAME_PLACE:
            rows[0] = "Same place"
        return rows, _band_labels(self._test.days)

    def _cells(self, table: pd.DataFrame) -> list[list[str]]:
        texts = [
            HIDDEN if pd.isna(row.observed) else _cell_text(row.ratio, row.p_value)
            for row in table.itertuples()
        ]
        return np.reshape(texts, self._knox.expected.shape).tolist()

    def _sentences(self, table: pd.DataFrame) -> list[str]:
        found = [reach for reach in self._reaches if reach.p_value <= SIGNIFICANCE]
        if not found:
            return [
                "There is no clear sign that the risk is raised near an event, in these bands "
                f"({p_clause(self.p_value)})."
            ]
        hidden = table["observed"].isna().to_numpy().reshape(self._knox.expected.shape)
        sentences = [self._sentence(reach, hidden) for reach in found]
        for reach in self._reaches:
            if reach not in found:
                where = "At the same place" if self._is_repeat(reach) else "At other places nearby"
                sentences.append(f"{where}, there is no clear sign ({p_clause(reach.p_value)}).")
        return sentences

    def _is_repeat(self, reach: Reach) -> bool:
        return bool(self._test.distances[reach.bands.stop] <= SAME_PLACE)

    def _sentence(self, reach: Reach, hidden: Bools) -> str:
        near, far = self._test.distances[[reach.bands.start, reach.bands.stop]]
        soon, late = self._test.days[[0, reach.lags]].tolist()
        when = "For 1 day" if late == 1 else f"For {late:,g} days"
        if soon:
            when = f"From {soon:,g} to {late:,g} days"
        elif step := SHORTEST_STEP.get(self._times.precision):
            when = f"For about {counted(round(late / step), self._times.precision)}"
        where = f"{when} and {length_text(far)} after an event, the risk"
        if self._is_repeat(reach):
            where = f"{when} after an event, the risk at the same place"
        elif near > SAME_PLACE:
            where = (
                f"{when} after an event, the risk {length_text(near)} to {length_text(far)} away"
            )
        elif near:
            where += " at other places"
        if hidden[reach.bands, : reach.lags].any():
            return f"{where} is raised ({p_clause(reach.p_value)})."
        sentence = (
            f"{where} is {ratio_text(reach.ratio)} times as high ({p_clause(reach.p_value)})."
        )
        if reach.ratio < SLIGHT_RATIO:
            return f"{sentence} So slight an excess may come from local trends alone."
        return sentence

    def _design(self) -> str:
        ends, times = (self._times.days.min(), self._times.days.max()), self._times
        first, last = (day_text(end) if times.is_dated else f"day {end:,.6g}" for end in ends)
        way = "allowing for trends" if self._test.strata else "the classical test"
        metric = "Manhattan" if self._test.manhattan else "straight-line"
        shuffles = f"{self._settings['permutations']:,} shuffles"
        return f"From {first} to {last}; {metric} distances; {shuffles}, {way}"

    def _report(self, request: Request) -> Report:
        revealing = content.Revealing(self._counts, ("observed", "expected", "ratio", "p_value"))
        table = request.disclosure.table(self.table, revealing)
        (rows, columns), sentences = self._labels(), self._sentences(table)
        cells = [
            [text if text[-1] == "*" else f"{text} " for text in row] for row in self._cells(table)
        ]
        grid = [["Days apart", *(f"{label} " for label in columns)]]
        grid += [[label, *row] for label, row in zip(rows, cells, strict=True)]
        body = [*wrapped(sentences), "", "Pairs of events, over the number expected"]
        body += [*aligned(grid), *wrapped([CELLS_ALONE])]
        found = {"p_value": self.p_value, "findings": sentences, "near_repeats": with_nulls(table)}
        return self._whole(
            "near-repeat",
            [f"Near repeats among {counted(self.n_events, 'event')}", self._design()],
            body,
            json=lambda: found,
            layers=lambda: self._layers(table, sentences),
            sections=lambda: self._sections(table, sentences),
        )

    def _layers(self, table: pd.DataFrame, sentences: list[str]) -> list[content.Layer]:
        findings = pd.DataFrame({"sentence": sentences, "p_value": self.p_value})
        about = "Pairs of events by metres and days apart, against those with shuffled dates"
        return [
            content.Table("near_repeats", table, about),
            content.Table("near_repeat_test", findings, "The findings, and the whole table's test"),
        ]

    def _sections(self, table: pd.DataFrame, sentences: list[str]) -> list[content.Section]:
        rows, columns = self._labels()
        bands = {"distance": np.repeat(rows, len(columns)), "days": columns * len(rows)}
        cells = pd.DataFrame(bands).join(table.iloc[:, 4:])
        parts: list[Any] = [
            content.Picture(
                lambda: self._grid(table), f"Red is more pairs than expected. {CELLS_ALONE}"
            ),
            content.Table("near_repeats", cells, "Pairs of events in each cell."),
        ]
        methods = (
            f"{self._design()}. Unordered pairs of events were counted in bands that hold their "
            "lower edge and not their upper, and set against the counts with the dates shuffled "
            "(Knox, 1964). The sentences are of the blocks of cells, from the shortest lag and "
            "distance, that stand out most, so their limits are rough and their ratios lean high. "
            f"Distances were measured in {self._study.frame.description}."
        )
        return [
            content.finding_section(*sentences),
            content.caution_section(NOT_A_CAUSE),
            content.Section("Pairs of events", parts, role="lead"),
            content.methods_section("How near repeats were tested", methods, KNOX),
        ]


def _cell_text(ratio: float, p_value: float) -> str:
    if math.isnan(ratio):
        return "–"
    return f"{ratio:,.2f}*" if p_value <= SIGNIFICANCE else f"{ratio:,.2f}"


def _band_labels(edges: Floats) -> list[str]:
    return [
        f"{low:,g} to <{high:,g}" if math.isfinite(high) else f"≥{low:,g}"
        for low, high in pairwise(edges)
    ]
