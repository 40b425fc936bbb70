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
    paragraphs,
    with_nulls,
)
from geoppp.models.results.small_counts import blanked, rows_to_hide
from geoppp.models.results.text import Summary, aligned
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

    _model = "near-repeat"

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
        table = pd.DataFrame(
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
        hidden = self._hidden().ravel()
        return blanked(table, hidden, table.columns[4:]) if hidden.any() else table

    def plot(self) -> content.Figure:
        """Draw the table of ratios.

        Returns
        -------
        matplotlib.figure.Figure
            A grid by distance and days, red where there are more pairs than expected.
        """
        return as_figure(self._grid())

    def _grid(self) -> RatioGrid:
        ratios = self.table.ratio.to_numpy().reshape(self._knox.expected.shape)
        title = "Pairs of events, over the number expected (* p ≤ 0.05)"
        return RatioGrid(
            title, ratios, self._cells(), *self._labels(), "Days apart", "Distance apart"
        )

    def _hidden(self) -> Bools:
        """Open bands give the totals of rows or columns away, so more cells may have to go."""
        observed = self._knox.counts[..., 0]
        row, column = np.indices(observed.shape).reshape(2, -1)
        known = [
            np.eye(index.max() + 1)[index]
            for index, across in ((row, self._test.days), (column, self._test.distances))
            if np.isinf(across[-1])
        ]
        sums = np.hstack(known) if known else None
        hidden = rows_to_hide(observed.reshape(-1, 1), self._disclosure.least, sums)
        return hidden.reshape(observed.shape)

    def _labels(self) -> tuple[list[str], list[str]]:
        rows = [f"{text} m" for text in _band_labels(self._test.distances)]
        if self._test.distances[1] <= SAME_PLACE:
            rows[0] = "Same place"
        return rows, _band_labels(self._test.days)

    def _cells(self) -> list[list[str]]:
        texts = [
            HIDDEN if pd.isna(row.observed) else _cell_text(row.ratio, row.p_value)
            for row in self.table.itertuples()
        ]
        return np.reshape(texts, self._knox.expected.shape).tolist()

    def _sentences(self) -> list[str]:
        found = [reach for reach in self._reaches if reach.p_value <= SIGNIFICANCE]
        if not found:
            return [
                "There is no clear sign that the risk is raised near an event, in these bands "
                f"({p_clause(self.p_value)})."
            ]
        sentences = list(map(self._sentence, found))
        for reach in self._reaches:
            if reach not in found:
                where = "At the same place" if self._is_repeat(reach) else "At other places nearby"
                sentences.append(f"{where}, there is no clear sign ({p_clause(reach.p_value)}).")
        return sentences

    def _is_repeat(self, reach: Reach) -> bool:
        return bool(self._test.distances[reach.bands.stop] <= SAME_PLACE)

    def _sentence(self, reach: Reach) -> str:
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
        if self._hidden()[reach.bands, : reach.lags].any():
            return f"{where} is raised ({p_clause(reach.p_value)})."
        sentence = (
            f"{where} is {ratio_text(reach.ratio)} times as high ({p_clause(reach.p_value)})."
        )
        if reach.ratio < SLIGHT_RATIO:
            return f"{sentence} So slight an excess may come from local trends alone."
        return sentence

    def _title(self) -> str:
        return f"Near repeats among {counted(self.n_events, 'event')}"

    def _design(self) -> str:
        ends, times = (self._times.days.min(), self._times.days.max()), self._times
        first, last = (day_text(end) if times.is_dated else f"day {end:,.6g}" for end in ends)
        way = "allowing for trends" if self._test.strata else "the classical test"
        metric = "Manhattan" if self._test.manhattan else "straight-line"
        shuffles = f"{self._settings['permutations']:,} shuffles"
        return f"From {first} to {last}; {metric} distances; {shuffles}, {way}"

    def _summary_parts(self) -> Summary:
        rows, columns = self._labels()
        cells = [[text if text[-1] == "*" else f"{text} " for text in row] for row in self._cells()]
        grid = [["Days apart", *(f"{label} " for label in columns)]]
        grid += [[label, *row] for label, row in zip(rows, cells, strict=True)]
        body = [*paragraphs(self._sentences()), "", "Pairs of events, over the number expected"]
        body += [*aligned(grid), *paragraphs([CELLS_ALONE])]
        return Summary([self._title(), self._design()], body, self._study.notes)

    def _json(self) -> dict[str, object]:
        table = with_nulls(self.table)
        return {"p_value": self.p_value, "findings": self._sentences(), "near_repeats": table}

    def _layers(self) -> list[content.Layer]:
        findings = pd.DataFrame({"sentence": self._sentences(), "p_value": self.p_value})
        about = "Pairs of events by metres and days apart, against those with shuffled dates"
        return [
            content.Table("near_repeats", self.table, about),
            content.Table("near_repeat_test", findings, "The findings, and the whole table's test"),
        ]

    def _sections(self) -> list[content.Section]:
        rows, columns = self._labels()
        bands = {"distance": np.repeat(rows, len(columns)), "days": columns * len(rows)}
        table = pd.DataFrame(bands).join(self.table.iloc[:, 4:])
        parts: list[Any] = [
            content.Picture(self._grid, f"Red is more pairs than expected. {CELLS_ALONE}"),
            content.Table("near_repeats", table, "Pairs of events in each cell."),
        ]
        methods = (
            f"{self._design()}. Unordered pairs of events were counted in bands that hold their "
            "lower edge and not their upper, and set against the counts with the dates shuffled "
            "(Knox, 1964). The sentences are of the blocks of cells, from the shortest lag and "
            "distance, that stand out most, so their limits are rough and their ratios lean high. "
            f"Distances were measured in {self._study.frame.description}."
        )
        return [
            content.finding_section(*self._sentences()),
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
