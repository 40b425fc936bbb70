"""Near repeats: whether an event is followed by others nearby, more than chance would give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.days import day_text
from geoppp._util.errors import (
    LARGEST,
    FitError,
    InputError,
    counted,
    is_number,
    require_choice,
    require_count,
)
from geoppp._util.notes import Note
from geoppp._util.private import HIDDEN
from geoppp._util.text import ratio_text
from geoppp.io import content
from geoppp.io.crs import CrsLike
from geoppp.io.sources import Source
from geoppp.io.times import EventTimes
from geoppp.report.clusters import (
    LONGEST_SECONDS,
    MonteCarloResult,
    length_text,
    p_clause,
    require_replicates,
    require_switch,
    too_slow,
)
from geoppp.report.drawings import RatioGrid
from geoppp.report.figures import as_figure
from geoppp.report.record import Report, aligned, wrapped
from geoppp.report.result import Request
from geoppp.space.completeness import require_steady
from geoppp.space.study import load_study, read_times
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.knox import (
    INTERVAL_LAGS,
    SAME_PLACE,
    KnoxTable,
    KnoxTest,
    Reach,
    Strata,
    Timeline,
    knox_seconds,
    knox_table,
    pairs_among,
    same_place_and,
    strongest_reaches,
    upper_ends,
    usual_span,
)
from geoppp.stats.pairs import distinct_sites, sweep_cost

SHORTEST_STEP = {"week": 7, "month": 28, "year": 365}  # days
# Set by hand. Blocks of 100 m and weeks are the custom for crime; rarer events need wider bands.
USUAL_BANDS, MAX_BANDS = 4, 30
DAY_WIDTHS = (7, 14, 30, 60, 90, 180, 365)
METRE_WIDTHS = tuple(step * 10**power for power in range(2, 6) for step in (1, 2, 5))
EVENTS_IN_BAND, PAIRS_IN_CELL = 5, 10  # that the first band of days, and cell, should expect


def _checked_edges(name: str, edges: Sequence[float] | None, example: str) -> Floats | None:
    if edges is None:
        return None
    values = [] if isinstance(edges, str) or not np.iterable(edges) else list(edges)
    option = f"{name}= (--{name})"
    if not (len(values) > 1 and all(map(is_number, values))):
        raise InputError(
            f"{option} must be the edges of the bands, two or more numbers such as {example}; "
            f"not {edges!r}."
        )
    numbers = np.array(values, dtype=float)
    if not (numbers[0] >= 0 and (numbers[1:] > numbers[:-1]).all() and numbers[1] < math.inf):
        raise InputError(
            f"The edges in {option} must rise from 0 or more, as in {example}, and only the last "
            f"of three or more may be infinite; not {', '.join(f'{v:g}' for v in numbers)}."
        )
    if len(numbers) > MAX_BANDS + 1 or numbers[np.isfinite(numbers)][-1] > LARGEST:
        raise InputError(f"{option} can have {MAX_BANDS} bands at most, within {LARGEST:g}.")
    return numbers


def _require_resolved(days: Floats, times: EventTimes) -> None:
    """Refuse bands that are shorter than the months or years that the dates stand for."""
    if np.diff(days).min() < (step := SHORTEST_STEP.get(times.precision, 0)):
        raise InputError(
            f"The dates in {times.name!r} give only the {times.precision}, so a band of "
            f"{np.diff(days).min():g} days cannot be told from them. Use bands of {step} days or "
            "more (days=, --days), or leave them out."
        )


def _default_days(times: EventTimes) -> Floats:
    period = usual_span(times.days)
    width = SHORTEST_STEP.get(times.precision)
    if width is None:
        ample = EVENTS_IN_BAND * period / len(times.days)
        fitting = [1, *(days for days in DAY_WIDTHS if 4 * days <= period + 1)]
        width = next((days for days in fitting[1:] if days >= ample), fitting[-1])
    return width * np.arange(1.0 + np.clip(period // (2 * INTERVAL_LAGS * width), 2, USUAL_BANDS))


def _default_distances(xy: Floats, times: EventTimes, days: Floats) -> Floats:
    """The same place, and then bands that are wide enough for chance to put some pairs in them."""
    soon = min(1, 2 * (days[1] - days[0]) / usual_span(times.days))
    at_one_place, side = pairs_among(distinct_sites(xy)[1]), max(map(usual_span, xy.T))
    for width in METRE_WIDTHS:
        nearby = sweep_cost(xy, width) / 1.3 - at_one_place
        if nearby * soon >= PAIRS_IN_CELL or 4 * USUAL_BANDS * width > side:
            break
    return np.array([0, SAME_PLACE, *(width * np.arange(1, USUAL_BANDS + 1))])


KNOX = "Knox, E. G. (1964). The detection of space-time interactions. Applied Statistics 13, 25–30."
SLIGHT_RATIO = 1.05  # set by hand: trends within one interval of the shuffle can give as much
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
    >>> written = repeats.to_csv("repeats")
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
        significant = [reach for reach in self._reaches if reach.p_value <= SIGNIFICANCE]
        if not significant:
            return [
                "There is no clear sign that the risk is raised near an event, in these bands "
                f"({p_clause(self.p_value)})."
            ]
        hidden = table["observed"].isna().to_numpy().reshape(self._knox.expected.shape)
        sentences = [self._sentence(reach, hidden) for reach in significant]
        for reach in self._reaches:
            if reach not in significant:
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
        results = {
            "p_value": self.p_value,
            "findings": sentences,
            "near_repeats": table,
        }
        return self._whole(
            "near-repeat",
            [f"Near repeats among {counted(self.n_events, 'event')}", self._design()],
            body,
            json=lambda: results,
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
            "distance, that stand out most, so their limits are rough and their ratios are biased "
            f"upward. Distances were measured in {self._study.frame.description}."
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


# Set by hand.
FEW_PAIRS = 5  # expected in the whole table
MANY_AT_MIDNIGHT = 0.02  # of the events; chance puts fewer there unless times are whole hours


@takes_accept
def near_repeat(
    events: Source,
    time: str | Sequence[str],
    *,
    distances: Sequence[float] | None = None,
    days: Sequence[float] | None = None,
    metric: str = "straight",
    trends: bool = True,
    permutations: int = 999,
    crs: CrsLike = None,
    seed: int = 0,
    accept: Accept = (),
) -> NearRepeats:
    """Test whether the risk is raised near an event, for a time after it.

    Pairs of events are counted by distance and by lag, and each count is set against those with the
    dates shuffled (Knox, 1964). Places that are always busy make no difference.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    time : str or list of str
        A column of dates, or of numbers of days; or a list of columns, such as a date and a clock.
    distances, days : list of float, optional
        The edges of the bands, in metres and in days. Each band holds its lower edge and not its
        upper, and the last edge may be infinite. By default they are chosen from the data.
    metric : {"straight", "manhattan"}
        A straight line, or the sum of the distances east and north.
    trends : bool
        Shuffle dates only within intervals of time and parts of the map, so that places with
        different trends are not taken for near repeats; and keep records at one place and time
        together. False is the classical test, which does neither.
    permutations : int
        The number of shuffles.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    NearRepeats
        The table of ratios, and a test of the whole of it.

    Examples
    --------
    In the simulated city, one burglary does not lead to another:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> burglaries = geoppp.read_events(city / "incidents.csv", where="offense = 'Burglary'")
    >>> geoppp.near_repeat(burglaries, "date", distances=[0, 200], days=[0, 7]).p_value > 0.05
    True
    """
    metres = _checked_edges("distances", distances, "0, 1, 100, 200")
    lags = _checked_edges("days", days, "0, 7, 14")
    require_choice("metric", metric, ("straight", "manhattan"))
    require_switch("trends", trends)
    require_replicates("permutations", permutations)
    require_count("seed", seed, 0)
    study, times = read_times(load_study(events, None, crs), time, numbers=True)
    if not trends:  # shuffles within parts of the map allow for a part that stops
        study = require_steady(study, times)
    xy, notes = study.xy, _time_notes(times)
    _require_spread(xy, times)
    if lags is None:
        lags = _default_days(times)
        notes.append(Note("repeat_days_chosen", width=lags[1], longest=lags[-1]))
    _require_resolved(lags, times)
    if metres is None:
        metres = _default_distances(xy, times, lags)
        notes.append(Note("repeat_distances_chosen", width=metres[2], longest=metres[-1]))

    timeline = Timeline.of(times.days)
    alike = same_place_and(xy, timeline.ticks)
    strata = None
    if trends:
        incident = np.arange(len(xy)) if times.precision in SHORTEST_STEP else alike
        strata = Strata.local(xy, times.days, incident, upper_ends(metres), upper_ends(lags))
    test = KnoxTest(xy, timeline, metres, lags, metric == "manhattan", strata)
    _require_affordable(test, permutations)
    table = knox_table(test, permutations, seed)
    reaches = strongest_reaches(test, table)
    notes += [_shuffle_note(strata), *_tie_notes(alike, test, times)]
    closed = np.outer(np.isfinite(metres[1:]), np.isfinite(lags[1:]))
    if table.expected[closed].sum() - table.within_incidents < FEW_PAIRS:
        notes.append(Note("repeat_few_pairs", fewest=FEW_PAIRS))
    settings = {
        "time": times.name,
        "distances": [edge if np.isfinite(edge) else "inf" for edge in metres.tolist()],
        "days": [edge if np.isfinite(edge) else "inf" for edge in lags.tolist()],
        "metric": metric,
        "trends": bool(trends),
        "permutations": int(permutations),
        "seed": int(seed),
        "working_crs": study.frame.description,
    }
    return NearRepeats(
        p_value=min(reach.p_value for reach in reaches),
        n_events=len(xy),
        _study=replace(study, notes=(*study.notes, *notes)),
        _settings=settings,
        _times=times,
        _test=test,
        _knox=table,
        _reaches=reaches,
    )


def _require_spread(xy: Floats, times: EventTimes) -> None:
    for values, what in ((times.days[:, None], f"time in {times.name!r}"), (xy, "place")):
        if not np.ptp(values, axis=0).any():
            raise FitError(
                f"There is only one {what} among the {counted(len(xy), 'event')}, so shuffling the "
                "dates changes nothing. Check the columns, and any filter."
            )


def _require_affordable(test: KnoxTest, permutations: int) -> None:
    if (seconds := knox_seconds(test, permutations)) <= LONGEST_SECONDS:
        return
    remedies, reach = ["fewer shuffles (permutations=, --permutations)"], upper_ends(test.distances)
    radius = reach[-1]
    while (radius := float(f"{radius / 2:.1g}")) >= 1:
        nearer = replace(test, distances=np.array([0, radius]))
        if knox_seconds(nearer, permutations) <= LONGEST_SECONDS:
            remedies.insert(0, f"bands that end by {radius:,g} m (distances=, --distances)")
            break
    what = f"Shuffling the pairs of {len(test.xy):,} events within {reach[-1]:,g} m"
    raise too_slow(what, seconds, [*remedies, "a part of the events (where=, --where)"])


def _time_notes(times: EventTimes) -> list[Note]:
    if step := SHORTEST_STEP.get(times.precision):
        return [Note("repeat_dates_coarse", name=times.name, unit=times.precision, step=step)]
    if not times.is_dated:
        return [Note("time_taken_as_days", name=times.name)]
    if times.precision == "day":
        return [Note("repeat_whole_days", name=times.name)]
    notes, at_midnight = [Note("repeat_exact_lags", name=times.name)], times.days % 1 == 0
    if not times.timed.all() or at_midnight.mean() > MANY_AT_MIDNIGHT:
        notes.append(Note("repeat_at_midnight", events=at_midnight.sum()))
    return notes


def _shuffle_note(strata: Strata | None) -> Note:
    if strata is None:
        return Note("repeat_classical")
    if strata.intervals == 1:
        return Note("repeat_one_stretch", days=strata.interval_days, parts=strata.parts)
    return Note("repeat_stretches", days=strata.interval_days, parts=strata.parts)


def _tie_notes(tie: Ints, test: KnoxTest, times: EventTimes) -> list[Note]:
    """On records at one place and time, which share a ``tie`` and may be one incident."""
    sizes = np.bincount(tie)
    if sizes.max() == 1:
        return []
    when = "time" if times.precision == "clock" else times.precision
    events = sizes[sizes > 1].sum()
    if test.strata and pairs_among(test.strata.incident):
        return [Note("repeat_ties_together", events=events, when=when)]
    if test.distances[0] == test.days[0] == 0:
        return [Note("repeat_ties_counted", events=events, when=when)]
    return [Note("repeat_ties_apart", events=events, when=when)]
