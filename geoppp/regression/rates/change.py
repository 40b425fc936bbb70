"""The change after a day, in the areas that a formula compares."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from geoppp._util.arrays import Bools, Floats, sum_by
from geoppp._util.days import day_text, moments_of
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note
from geoppp._util.text import joined
from geoppp.io.colours import DIVERGING, series_colours
from geoppp.io.content import (
    Counts,
    Layer,
    Picture,
    Revealing,
    Section,
    Table,
    caution_section,
)
from geoppp.regression.design import factors_of
from geoppp.regression.expressions import first_day_after, time_calls, time_function
from geoppp.regression.rates.estimate import RateEstimate
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import (
    Curve,
    CurvePlot,
    Ink,
    Map,
    MapPanel,
    NamedZones,
    Panel,
    Shapes,
)
from geoppp.space.cells import regions
from geoppp.stats.estimating import (
    Uncertainty,
    contrast_degrees,
    critical_value,
    delta_errors,
    p_values,
)

WHOLE, REST = "the whole window", "the rest"
# Set by hand.
EARLIER_INTERVALS = 12  # into which the time before is cut
JUST_BEFORE = (1, 2, 4, 6)  # of those
UNUSUAL_Z, UNUSUAL_RATIO = (2.0, 2.8), 1.05  # for a rise, which matters most, and for a fall
MAX_AREAS_WARNED = 3  # of many classes, some are always unusual
MAX_TOGETHER = 3  # areas that are also added up; more are classes, and not a treatment
MAX_DRAWN = 5
MIN_DRAWN = 60  # events of the smallest area in each point of its curve, if that can be
_REST_COLOUR = DIVERGING[3]


@dataclass(frozen=True, eq=False)
class ComparedArea:
    """A column of the design that is 1 in an area from a day on, and otherwise 0."""

    name: str
    column: int
    day: float
    pieces: Bools  # (m,)
    events: Floats  # (n,) of each point or total, the events that lie in the area
    base: str = REST  # what it is compared with: for a class, the class that has no column


def compared_areas(fit: RateEstimate) -> list[ComparedArea]:
    """Those of products such as treated:after(...). With none, after() is of the whole window."""
    products, model, areas = fit.products, fit.terms, []
    of_events, count = products.of_places(fit.data.observed.data), fit.data.events.count
    for column in map(int, np.flatnonzero(model.by_row)):
        first, *others = factors_of(products.term_of(column), time=True).factors
        pieces = model.of_places[:, column]
        if others or time_function(first.tree) != "after" or not np.isin(pieces, (0, 1)).all():
            continue
        name = products.design.columns[column].replace(first.text, "").strip(":")
        classes = products.design.classes
        bases = [f"{text} = {classes[text][0]}" for text in classes if f"{text}[T." in name]
        name = re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r" = \1", name.replace("::", ":")) or WHOLE
        day = first_day_after(time_calls(first.tree)[0][2])
        events, base = count * (of_events[:, column] == 1), ":".join(bases) or REST
        areas.append(ComparedArea(name, column, day, pieces == 1, events, base))
    days = {area.day for area in areas if model.crossed[area.column]}
    return [area for area in areas if model.crossed[area.column] or area.day not in days]


def _the_rest(fit: RateEstimate, areas: list[ComparedArea]) -> ComparedArea | None:
    """What lies in none of the areas, if anything does."""
    areas = [area for area in areas if area.name != WHOLE]
    if not areas or (pieces := ~np.any([area.pieces for area in areas], axis=0)).sum() == 0:
        return None
    events = fit.data.events.count * ~np.any([area.events for area in areas], axis=0)
    bases = {area.base for area in areas}
    return ComparedArea(bases.pop() if len(bases) == 1 else REST, 0, areas[0].day, pieces, events)


def comparison_notes(fit: RateEstimate, areas: list[ComparedArea]) -> list[Note]:
    notes = [note for area in areas if area.name != WHOLE for note in _unmatched(fit, area)]
    rest = _the_rest(fit, areas)
    if rest is not None and len(areas) <= MAX_AREAS_WARNED:
        notes += [n for area in areas if area.name != WHOLE for n in _earlier(fit, area, rest)]
    return notes + (_busier(fit, areas, rest) if rest else [])


def _busier(fit: RateEstimate, areas: list[ComparedArea], rest: ComparedArea) -> list[Note]:
    """The areas whose rate before the day was clearly above that of the rest."""
    is_before, names = fit.period.middles[fit.data.events.row] < rest.day, []
    for area in areas:
        events = np.array([each.events @ is_before for each in (area, rest)]) + 0.5
        rates = events / [fit.data.weight @ each.pieces for each in (area, rest)]
        margin = critical_value() * np.sqrt(np.sum(1 / events))
        if area.name != WHOLE and np.log(rates[0] / rates[1]) > margin:
            names.append(area.name)
    return [Note("treated_was_busier", areas=names, base=_quoted(rest.name))] if names else []


def _quoted(name: str) -> str:
    return {REST: "the rest of the window", WHOLE: WHOLE}.get(name, repr(name))


def _unmatched(fit: RateEstimate, area: ComparedArea) -> list[Note]:
    """Whether the other terms hold the area's own level, and the step of the whole window."""
    model, term = fit.terms, fit.products.term_of(area.column)
    sides = {
        False: (model.of_places, ~model.by_row),
        True: (model.of_rows, ~model.crossed),
    }
    missing = []
    for time, (matrix, others) in sides.items():
        values, known = matrix[:, area.column], matrix[:, others & (model.by_row == time)]
        known = np.column_stack([matrix[:, 0], known])
        rest = values - known @ np.linalg.lstsq(known.T @ known, values @ known)[0]
        if rest @ rest > 1e-6 * (values @ values):
            missing.append(factors_of(term, time=time).label)
    if not missing:
        return []
    return [Note("change_lacks_comparison", term=term.label, missing=" or ".join(missing))]


def _earlier(fit: RateEstimate, area: ComparedArea, rest: ComparedArea) -> list[Note]:
    """Whether the area's share of the events just before the day differs from its earlier one."""
    period, cell = fit.period, fit.data.events.row
    interval = (period.middles - period.start) / (area.day - period.start) * EARLIER_INTERVALS
    interval = interval.astype(int).clip(max=EARLIER_INTERVALS)[cell]
    inside, other = (sum_by(interval, e.events, EARLIER_INTERVALS + 1)[:-1] for e in (area, rest))
    steps = [_step(inside, inside + other, count) for count in JUST_BEFORE]
    if not (steps := [step for step in steps if step is not None]):
        return []
    (high_z, high), (low_z, low) = max(steps), min(steps)
    day = day_text(area.day)
    if high_z > UNUSUAL_Z[0] and high > UNUSUAL_RATIO:
        return [Note("treated_was_high", area=area.name, day=day, excess=high - 1)]
    if low_z < -UNUSUAL_Z[1] and low < 1 / UNUSUAL_RATIO:
        return [Note("treated_was_falling", area=area.name, day=day, fall=1 - low)]
    return []


def _step(inside: Floats, totals: Floats, count: int) -> tuple[float, float] | None:
    """The score z and the odds ratio of the area's share in the last ``count`` intervals."""
    late = (np.arange(len(inside)) >= len(inside) - count).astype(int)
    part, whole, share = (
        sum_by(late, inside),
        sum_by(late, totals),
        inside.sum() / max(totals.sum(), 1),
    )
    if not whole.all() or not 0 < share < 1:
        return None
    variance = share * (1 - share)
    squares = (inside - totals * (part / whole)[late]) ** 2 / (totals.clip(1) * variance)
    dispersion = max(squares.sum() / max(np.count_nonzero(totals) - 2, 1), 1)
    z = np.diff(part / whole)[0] / np.sqrt(dispersion * variance * np.sum(1 / whole))
    odds = (part + 0.5) / (whole - part + 0.5)
    return float(z), float(odds[1] / odds[0])


def change_table(fit: RateEstimate, areas: list[ComparedArea], errors: Uncertainty) -> pd.DataFrame:
    """A row for each area, and for a few that do not overlap, one for them together."""
    if not areas:
        raise InputError(
            "The formula compares nothing before and after a day. Add a term such as "
            f"treated * after({fit.period.name}, '2023-06-01'), where treated is 0 or 1."
        )
    groups = [[area] for area in areas]
    is_apart = np.sum([area.pieces for area in areas], axis=0).max() == 1
    is_apart &= not fit.empty or fit.empty.free[[area.column for area in areas]].all()
    if 1 < len(areas) <= MAX_TOGETHER and is_apart and len({area.day for area in areas}) == 1:
        groups.append(areas)
    return pd.DataFrame([_row(fit, group, errors) for group in groups])


def _row(fit: RateEstimate, areas: list[ComparedArea], errors: Uncertainty) -> dict[str, object]:
    """The events that did happen are known, so the error is all in those that would have."""
    is_after = fit.period.middles >= areas[0].day
    after = fit.in_pieces.over_rows(1.0 * is_after)
    columns = [area.column for area in areas]
    fitted = np.array([after @ area.pieces for area in areas])
    without = fitted * np.exp(-fit.coefficients[columns])
    if fit.empty and not fit.empty.free[columns[0]]:
        row, sums = fit.empty.table.loc[columns[0]], fit.in_pieces.information[columns]
        logs, p_value = list(row[["estimate", "ci_low", "ci_high"]]), row["p_value"]
        contrast = sums / sums[0, 0]
        ends = np.array([0, 1, -1]) * critical_value(errors.degrees_at(contrast))
        would_have = without * np.exp(ends * delta_errors(contrast, errors.covariance))
        prevented = -would_have * np.expm1(logs)
    else:
        contrast = np.zeros((1, len(fit.coefficients)))
        contrast[0, columns] = without / without.sum()
        degrees = contrast_degrees(contrast, errors)
        error = delta_errors(contrast, errors.covariance)[0]
        log = np.log(fitted.sum() / without.sum())
        logs = list(log + np.array([0, -1, 1]) * critical_value(degrees) * error)
        prevented = fitted.sum() * np.expm1(np.negative(logs))
        p_value = p_values(log / error, degrees)
    changes = 100 * np.expm1(logs)
    events, later = np.max([area.events for area in areas], axis=0), is_after[fit.data.events.row]
    return {
        "area": " and ".join(area.name for area in areas),
        "date": pd.Timestamp(moments_of(areas[0].day)),
        "before": int(events @ ~later),
        "after": int(events @ later),
        **dict(zip(("change", "change_low", "change_high"), changes, strict=True)),
        "p_value": float(p_value),
        **dict(zip(("prevented", "prevented_high", "prevented_low"), prevented, strict=True)),
    }


def change_sentences(table: pd.DataFrame, areas: list[ComparedArea]) -> list[str]:
    bases, sentences = {area.name: area.base for area in areas}, []
    for row in table.itertuples():
        names = [str(row.area)] if row.area in bases else list(bases)
        place = " and ".join(map(_quoted, names)) + (" together" if len(names) > 1 else "")
        against = joined(list(dict.fromkeys(_quoted(bases[name]) for name in names)))
        against = "" if row.area == WHOLE else against
        sentences.append(change_sentence(row, f"{row.date:%Y-%m-%d}", place, against))
    return sentences


def change_sentence(row: Any, start: str, place: str, against: str, weight: str = "") -> str:
    """What a row of changes estimates, and whether its interval leaves the direction open."""
    percent = f"{abs(row.change):.1f}" if abs(row.change) < 1 else f"{abs(row.change):.0f}"
    size = f"{percent}% {'lower' if row.change < 0 else 'higher'}"
    ends = " to ".join(
        f"{end:+.1f}%" if abs(end) < 1 else f"{end:+,.0f}%"
        for end in (row.change_low, row.change_high)
    )
    sign = 1 if row.change < 0 else -1
    low, high = sorted([sign * row.prevented_low, sign * row.prevented_high])
    events = round(abs(row.prevented))
    count = f"{counted(events, 'event')} prevented" if sign > 0 else counted(events, "more event")
    if weight:
        count = f"{events:,} {'less' if sign > 0 else 'more'} in all"
    caveat = " That could be chance." if row.change_low <= 0 <= row.change_high else ""
    return (
        f"From {start}, {f'the total of {weight!r}' if weight else 'the rate'} in {place} was "
        f"{size}{f', compared with {against}' if against else ''} (95% interval {ends}): about "
        f"{count} ({low:z,.0f} to {high:z,.0f}).{caveat}"
    )


def area_counts(fit: RateEstimate, areas: list[ComparedArea]) -> pd.DataFrame:
    """Each area's events in intervals of one length, which count from the day both ways."""
    period, day, rest = fit.period, areas[0].day, _the_rest(fit, areas)
    shown = [*areas[:MAX_DRAWN], *([rest] if rest else [])]
    count = np.clip(min(area.events.sum() for area in shown) / MIN_DRAWN, 6, 24)
    length = (period.stop - period.start) / count
    length = 7 * round(length / 7) if length > 7 else np.ceil(length)
    interval = np.zeros(len(period.middles), int)
    for side in (period.middles < day, period.middles >= day):  # a short end joins its neighbour
        steps = np.abs(period.middles[side] - day) / length
        interval[side] = steps.astype(int).clip(max=max(round(steps.max()) - 1, 0))
    signed = np.where(period.middles < day, -1 - interval, interval)
    interval = np.unique(signed, return_inverse=True)[1]
    years = sum_by(interval, period.years)
    middles = sum_by(interval, period.years * period.middles) / years
    tables = []
    for area in shown:
        events = sum_by(interval[fit.data.events.row], area.events, len(years))
        before = events[middles < day].sum() / years[middles < day].sum()
        index: Floats = 100 * events / years / max(before, 1e-300)
        tables.append(
            pd.DataFrame(
                {"area": area.name, "middle": moments_of(middles), "events": events, "index": index}
            )
        )
    return pd.concat(tables, ignore_index=True)


def change_plot(counts: pd.DataFrame, day: pd.Timestamp, base: str) -> CurvePlot:
    """Each area's rate; and that over the rest's, in which what they share has cancelled."""
    rates = counts.pivot(index="middle", columns="area", values="index")[counts["area"].unique()]
    tables = {"Each area": rates}
    if base in rates:
        rest = rates[base].where(rates[base] > 0)
        tables[f"Against {base}"] = 100 * rates.drop(columns=base).div(rest, axis=0)
    panels = []
    for title, table in tables.items():
        curves = [Curve(str(n), table.index.to_numpy(), table[n].to_numpy(float)) for n in table]
        label = f"Rate, with the mean before {day:%Y-%m-%d} as 100"
        panels.append(Panel(title, curves, "", label, 100, mark=day.to_datetime64()))
    return CurvePlot(panels)


def area_map(fit: RateEstimate, areas: list[ComparedArea], zones: NamedZones) -> Map:
    """Each area is drawn on the cells that hold any of it, the first on top."""
    pieces, window = fit.data.map_cells, fit.data.study.window
    assert window is not None
    colours = series_colours(area.name for area in areas)
    legend = {name: Ink(fill=colour, line=None) for name, colour in colours.items()}
    rest = (_the_rest(fit, areas) or replace(areas[0], name=REST)).name
    legend[rest] = Ink(fill=_REST_COLOUR)
    shapes = [Shapes(np.array([window.union]), legend[rest])]
    for area in reversed(areas):
        polygons = regions(pieces.gather(1.0 * area.pieces) > 0, pieces.grid, window.union)[0]
        shapes.append(Shapes(polygons, legend[area.name]))
    shapes.append(Shapes(zones.polygons, Ink(width=0.2)))
    about = f"It shows {joined(list(legend))}."
    return Map(
        [MapPanel("The areas compared", shapes, about=about)], window.bounds, legend, zones=zones
    )


CHANGE_COLUMNS = (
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


def shown_changes(table: pd.DataFrame, weight: str = "") -> Table:
    caption = (
        f"Before and after are {f'totals of {weight!r}' if weight else 'counts of events'}. The "
        "change is in percent. A negative number prevented means more."
    )
    shown = table.filter(["area", "date", "before", "after", *CHANGE_COLUMNS, "p_value"])
    if "date" in shown:
        shown = shown.assign(date=shown["date"].dt.strftime("%Y-%m-%d"))
    headings = _CHANGE_HEADINGS | ({"prevented": "Prevented"} if weight else {})
    return Table("change", shown, caption, headings=headings)


@dataclass(frozen=True, eq=False)
class Change:
    """The table, sentences and sections of the areas that a formula compares."""

    fit: RateEstimate  # of the papers, which, unlike a field's, expects each area's own count
    areas: list[ComparedArea]
    errors: Uncertainty
    disclosure: Disclosure

    @cached_property
    def table(self) -> pd.DataFrame:
        table = change_table(self.fit, self.areas, self.errors)
        counts = Counts(table[["before", "after"]].to_numpy(float).reshape(1, -1))
        columns, together = ("before", "after", *CHANGE_COLUMNS), np.zeros(len(table), int)
        return self.disclosure.table(table, Revealing(lambda: counts, columns, together))

    @property
    def sentences(self) -> list[str]:
        if not self.areas or len(self.areas) > MAX_DRAWN:
            return []
        return change_sentences(self.table.dropna(), self.areas)

    @property
    def picture(self) -> Picture:
        before = (
            "Each area's rate over time. If the lines move together before the day, the area "
            "compared with is a fair guide to what would have happened after it."
        )
        return Picture(self._change_plot, before)

    def _change_plot(self) -> CurvePlot:
        day = self.table["date"].iloc[0]
        counts = area_counts(self.fit, self.areas)
        values = counts[["events"]].to_numpy(float)
        revealing = Revealing(lambda: Counts(values, np.ones_like(values)), ["index"])
        rest = _the_rest(self.fit, self.areas)
        return change_plot(self.disclosure.table(counts, revealing), day, rest.name if rest else "")

    def layers(self) -> list[Layer]:
        about = "The change after a day, in percent and as events prevented, with 95% intervals"
        return [Table("change", self.table, about)] if self.areas else []

    def sections(self, zones: NamedZones) -> list[Section]:
        sections: list[Section] = []
        if self.areas:
            caution = _NO_COMPARISON if self.areas[0].name == WHOLE else _NOT_PROOF
            parts: list[Any] = [self.picture, shown_changes(self.table)]
            sections += [caution_section(caution), *self._area_map(zones)]
            sections.append(Section("Before and after", parts))
        return sections

    def _area_map(self, zones: NamedZones) -> list[Section]:
        areas = [area for area in self.areas if area.name != WHOLE]
        if not 0 < len(areas) <= MAX_DRAWN or self.fit.segments:
            return []
        draw = partial(area_map, self.fit, areas, zones)
        caption = "Each area is drawn on the cells of the fit that hold any of it."
        return [Section("The areas compared", [Picture(draw, caption)], role="lead")]
