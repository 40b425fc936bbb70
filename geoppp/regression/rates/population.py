"""The people at risk in each area, by stratum and over time, from wherever a user has them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, as_list, sum_by
from geoppp._util.days import YEAR_DAYS, days_of
from geoppp._util.errors import InputError, listed
from geoppp._util.limits import require_room
from geoppp._util.notes import Note
from geoppp.io.columns import as_numbers
from geoppp.io.dates import holds_numbers
from geoppp.io.filters import conditions_of, filter_rows
from geoppp.io.inputs import InputLayer
from geoppp.io.joins import AreaCodes, read_table
from geoppp.io.names import (
    attribute_columns,
    distinct_texts,
    find_column,
    fold,
    matching_columns,
    name_words,
)
from geoppp.io.sources import Source
from geoppp.io.times import table_times
from geoppp.space.counts import CountRows, as_amounts
from geoppp.space.cuts import density_notes
from geoppp.space.parts import exposure_shares
from geoppp.space.sampler import ZoneField
from geoppp.space.strata import (
    Classes,
    band_of,
    class_numbers,
    combined,
    dividing_columns,
    is_of_time,
    labels_of,
    same_people,
    without_totals,
)
from geoppp.space.study import Study, left_out_note
from geoppp.space.window import Window
from geoppp.stats.standardising import Cases, PersonTime, Standardised

_UNPEOPLED = 3  # set by hand: events in one area's stratum of nobody, which a census does not miss
_EXPECTED = re.compile(r"expected|expect|exp")
_PEOPLE = re.compile(r"(tot(al)?)?pop\w*|people|persons|residents|inhabitants|value|count|n")


@dataclass(frozen=True, eq=False)
class Denominator:
    """The arguments that say what events are set against."""

    exposure: str | None = None
    population: Source | None = None
    strata: tuple[str, ...] = ()
    is_crude: bool = False  # the user asked for any strata to be added up
    has_standard: bool = False  # the exposure is of expected counts from an outside standard
    is_tested: bool = False  # it is the number tested

    @classmethod
    def of(
        cls, exposure: object, population: Source | None, strata: object, expected: object
    ) -> "Denominator":
        names = [] if strata is None else as_list(strata)
        given = {"exposure": exposure, "expected": expected, "strata": next(iter(names), None)}
        for argument, value in given.items():
            if not isinstance(value, str | None):
                raise InputError(f"{argument}= (--{argument}) must name a column, not {value!r}.")
        names = [part.strip() for name in names for part in str(name).split(",")]
        is_crude = [name.casefold() for name in names] == ["none"]
        if expected is not None and (exposure is not None or (names and not is_crude)):
            raise InputError(
                "Expected counts (expected=, --expected) already allow for the people and their "
                "strata. Leave out exposure= (--exposure) and strata= (--strata)."
            )
        name = exposure if isinstance(exposure, str) else expected
        is_expected = any(map(_EXPECTED.fullmatch, name_words(name))) and not names
        strata = () if is_crude else tuple(dict.fromkeys(names))
        has_standard = expected is not None or is_expected
        return cls(name and str(name), population, strata, is_crude, has_standard)  # type: ignore[arg-type]

    @property
    def is_amount(self) -> bool:
        """Whether the exposure adds up over time, as people do not."""
        return self.has_standard or self.is_tested


class Timing(NamedTuple):
    """When the k populations hold."""

    days: Floats  # (k,) dates to interpolate between, or the (k + 1,) edges of steps
    is_stepped: bool

    def shares(self, edges: Floats) -> Floats:
        """The mean weight (k, t) of each between ``edges``. Beyond the ends, the nearest holds."""
        inner = self.days[1:-1] if self.is_stepped else self.days
        cuts = np.union1d(edges, inner[(inner > edges[0]) & (inner < edges[-1])])
        middles, cell = (cuts[1:] + cuts[:-1]) / 2, np.searchsorted(edges, cuts[1:]) - 1
        lengths, count = np.diff(cuts) / np.diff(edges)[cell], len(self.days) - self.is_stepped
        place = np.interp(middles, self.days, np.arange(len(self.days)))
        lower = place.astype(int).clip(0, count - 1)
        upper = 0 * place if self.is_stepped else place - lower
        shares = np.zeros((count + 1, len(edges) - 1))
        np.add.at(shares, (lower, cell), lengths * (1 - upper))
        np.add.at(shares, (lower + 1, cell), lengths * upper)
        return shares[:-1]


@dataclass(frozen=True, eq=False)
class Population:
    """Of a areas and s strata, on k dates."""

    name: str
    people: Floats  # (a, s, k), NaN throughout an area that has none on record
    timing: Timing | None = None  # if k is over 1
    is_amount: bool = False  # each is a total over its step, or over the whole period
    classes: tuple[tuple[str, Classes], ...] = ()  # with the cases' column of each
    strata: Ints | None = None  # (s, columns) the class of each
    notes: tuple[Note, ...] = ()
    source: InputLayer | None = None  # if it is a table of its own

    @property
    def labels(self) -> pd.DataFrame:
        """A row for each stratum."""
        codes = () if self.strata is None else self.strata.T
        columns = {
            n: np.array(c.names)[code] for (n, c), code in zip(self.classes, codes, strict=True)
        }
        return pd.DataFrame(columns, pd.RangeIndex(self.people.shape[1]))

    @property
    def unknown(self) -> str:
        """The reason for leaving out an event that has no stratum."""
        return f"with no value of {listed(self.labels)}, or one that has no people"

    def stratum_of(self, table: pd.DataFrame) -> Ints:
        """For each row of cases, or −1 if it was not recorded or has nobody in it."""
        if self.strata is None:
            return np.zeros(len(table), int)
        shape = [len(classes.names) + 1 for _, classes in self.classes]
        codes = [class_numbers(table[name], each.of_cases) + 1 for name, each in self.classes]
        known = pd.Index(np.ravel_multi_index(tuple(self.strata.T + 1), shape))
        stratum = known.get_indexer(np.ravel_multi_index(codes, shape))
        is_peopled = np.append(np.nansum(self.people, axis=(0, 2)) > 0, False)
        return np.where(is_peopled[stratum], stratum, -1)

    def person_time(self, edges: Floats | None, years: Floats) -> PersonTime:
        """In the cells of time between ``edges``, or without those, in one cell of 1 year."""
        spans = years[None]
        if self.timing is not None:
            if edges is None:
                raise InputError(
                    f"The exposure {self.name!r} is given for several years or dates. Name the "
                    "events' dates (time=, --time), or keep one year: end the path of the table "
                    'with, say, "|subset=year = 2021".'
                )
            spans = self.timing.shares(edges) * years
        if self.is_amount:
            spans = spans / spans.sum(axis=1, keepdims=True).clip(1e-300)
        return PersonTime(np.nan_to_num(self.people), spans)

    def mean(self, edges: Floats | None, years: Floats) -> Floats:
        """The people (a,) over that period, or NaN."""
        spans = self.person_time(edges, years).spans.sum(axis=1)
        return self.people.sum(axis=1) @ spans / years.sum()

    def added_to(self, study: Study) -> Study:
        """The study with the record of how this was read."""
        study = replace(study, notes=study.notes + self.notes)
        if self.source is None:
            return study
        inputs = study.inputs | {"population": self.source.name}
        return replace(study, inputs=inputs, paths=study.paths + self.source.paths)


def load_population(
    asked: Denominator, study: Study, areas: Window, file: CountRows | None, edges: Floats | None
) -> Population | None:
    """None unless the people are in a table: ``population``, or the rows of the counts."""
    cases = study.events if file is None else file.rows
    names = [find_column(cases, name, study.inputs["events"]) for name in asked.strata]
    if asked.population is not None:
        return _of_own_table(
            asked, read_table(asked.population, "population"), study, areas, cases, names, edges
        )
    if file is not None and asked.exposure and matching_columns(cases, asked.exposure):
        column = find_column(cases, asked.exposure, file.name)
        has_rows = len(file.rows) > np.sum(~file.absent)
        if column not in file.table or names or (asked.is_amount and has_rows):
            return _of_count_rows(asked, file, column, names, edges)
    if names:
        raise InputError(
            f"To standardise by {listed(names)}, each stratum needs its own people. Give a table "
            "of them (population=, --population), or name their column in a table of counts "
            "(exposure=, --exposure)."
        )
    if asked.is_amount and edges is not None:  # which the years of the period must share
        column = find_column(areas.table, asked.exposure, areas.name)
        return of_polygons(asked, areas, column, study)
    return None


def of_polygons(asked: Denominator, layer: Window, column: str, study: Study) -> Population:
    """From a column of theirs. The parts of one area share its people."""
    people, notes = as_amounts(layer.table[column], column)
    shares, on_parts = exposure_shares(layer, column, people, study.notes)
    field = ZoneField(layer, np.append(people * shares, np.nan), None, True, column=column)
    notes += on_parts + density_notes(column, field)
    return Population(column, field.values[:-1, None, None], None, asked.is_amount, notes=notes)


def cases_of(
    population: Population | None, study: Study, file: CountRows | None, cell: Ints | None
) -> tuple[Cases, tuple[Note, ...]]:
    """The file's counts above zero or, with no file, the study's points in their ``cell``."""
    if file is None:
        assert study.zone is not None
        least: Floats = np.ones(len(study.xy))
        table, area = study.events, study.zone
        cell, most = 0 * area if cell is None else cell, least
    else:
        table, area, cell, (least, most) = file.rows, file.shape_of_row, file.interval, file.bounds
    stratum = population.stratum_of(table) if population else 0 * area
    cases = Cases(area, stratum, cell, least, most).only(most > 0)
    if not (lost := cases.stratum < 0).any():
        return cases, ()
    assert population is not None
    if lost.all():
        raise InputError(f"No event has a value of {listed(population.labels)} that has people.")
    events, total = int(cases.least[lost].sum()), int(cases.least.sum())
    return cases.only(~lost), (left_out_note(events, total, population.unknown),)


def standardised(
    population: Population, person_time: PersonTime, cases: Cases
) -> tuple[Standardised, tuple[Note, ...]]:
    """At the study's own rates; with notes on suppressed counts, and events where nobody is."""
    state, notes = Standardised.of(person_time, cases), list[Note]()
    if hidden := np.sum(cases.least < cases.most):
        least, most, total = (round(each.sum()) for each in (cases.least, cases.most, state.counts))
        notes.append(Note("counts_censored", counts=hidden, least=least, most=most, total=total))
    if (
        not person_time.people.all()
        and (alone := cases.only(person_time.of(cases) == 0)).least.any()
    ):
        in_strata = sum_by(pd.factorize(combined(alone.area, [alone.stratum]))[0], alone.least)
        events, name = int(in_strata.sum()), population.name
        notes.append(
            Note("events_without_people", events=events, name=name)
            if in_strata.max() < _UNPEOPLED
            else unless_accepted(Note("strata_without_people", events=events, name=name))
        )
    return state, tuple(notes)


def _of_count_rows(
    asked: Denominator, file: CountRows, column: str, names: list[str], edges: Floats | None
) -> Population:
    """A row that is not there takes the people of the nearest dates, if zeros were left out."""
    if file.is_line_list and column not in file.table:
        raise InputError(
            f"The rows of {file.name} are single events, so they lack the people of any stratum or "
            "date that had none. Give those in a table of their own (population=, --population)."
        )
    rows, has_zeros = file.rows, bool((file.most == 0).any())
    if asked.is_amount:
        (people, notes), dividing = as_amounts(rows[column], column), list(file.divided_by)
        notes += _repeated_amount_notes(file, column, people)
    else:
        people, dividing, notes = file.people(column)
        notes += _strata_notes(asked, rows, dividing, names, file.name)
        if any(note.values.get("by") in names for note in notes):
            raise InputError(
                f"Each class of {listed(names)} has the same {column!r}, so that is not the people "
                "of a stratum. Give those in a table (population=, --population)."
            )
    classes = tuple((name, Classes.matched(rows[name], rows[name], file.name)) for name in names)
    strata, stratum = _strata_of(rows, classes, names)
    finest = pd.factorize(
        combined(stratum, (labels_of(rows[n]) for n in dividing if n not in names))
    )[0]
    shape = (len(file.table), finest.max() + 1, 1 if edges is None else len(edges) - 1)
    require_room(shape[0] * shape[1], shape[2], "areas and strata, one column for each date,", 2)
    place = (file.shape_of_row * shape[1] + finest) * shape[2] + file.interval
    is_blank = np.isnan(people) & (stratum > -1)
    table = sum_by(place, np.nan_to_num(people), np.prod(shape)).reshape(shape)
    given = np.zeros(table.size, bool)
    given[place[~np.isnan(people)]] = True
    given = given.reshape(shape)
    if has_zeros:
        given |= given.any(axis=1, keepdims=True)
        given.ravel()[place[is_blank]] = False
    elif (
        np.ptp((given if asked.is_amount else given.any(axis=2, keepdims=True)).sum(axis=(1, 2)))
        and not is_blank.any()
    ):
        notes += (unless_accepted(Note("zero_rows_dropped", name=column, source=file.name)),)
    if not asked.is_amount:
        notes += _fill_dates(table, given, np.arange(shape[2]))
    is_known = (given if asked.is_amount else given.any(axis=2, keepdims=True)).ravel()
    lacking = is_blank & ~is_known[place if asked.is_amount else place // shape[2]]
    of_finest = np.zeros(shape[1], int)
    of_finest[finest] = stratum
    people = (of_finest == np.arange(len(strata))[:, None]) * 1.0 @ table
    people[file.absent | (sum_by(file.shape_of_row, lacking, shape[0]) > 0)] = np.nan
    if not asked.is_amount and set(dividing) - set(names):
        notes += (file.added_up(column),) if not names or edges is None else ()
    timing = None if edges is None else Timing(edges, True)
    if not asked.is_amount and np.array_equal(people.min(axis=2), people.max(axis=2), True):
        people, timing = people[:, :, :1], None
    return Population(
        column, people, timing, asked.is_amount, classes, strata if names else None, notes
    )


def _repeated_amount_notes(file: CountRows, column: str, amounts: Floats) -> tuple[Note, ...]:
    """Expected counts that a join repeated in each of an area's rows would be added up."""
    if column not in file.table:
        return ()
    once = np.nansum(as_amounts(file.table[column], column)[0])
    if np.nansum(file.most) ** 2 >= once * np.nansum(amounts):
        return ()
    return (unless_accepted(Note("amount_repeats", name=column, source=file.name)),)


def _strata_notes(
    asked: Denominator, table: pd.DataFrame, dividing: Iterable[str], names: list[str], source: str
) -> tuple[Note, ...]:
    """Refuse to add up strata unasked."""
    others = [
        name
        for name in dividing
        if not is_of_time(table, name) and not matching_columns(pd.DataFrame(columns=names), name)
    ]
    if others and not names and not asked.is_crude:
        flags = " ".join(
            f"--strata {name}" if name.isidentifier() else f'--strata "{name}"' for name in others
        )
        raise InputError(
            f"The people of {source} are given by {listed(others)}. If those are added up, an area "
            "stands out merely for who lives there. To allow for that, name the strata "
            f"(strata={others!r}, {flags}). For crude rates, say so (strata='none', --strata none)."
        )
    notes = (Note("standardised", names=names),) if names else ()
    return notes + ((Note("strata_added", names=others),) if others else ())


def _strata_of(
    table: pd.DataFrame, classes: Sequence[tuple[str, Classes]], columns: Sequence[str]
) -> tuple[Ints, Ints]:
    """The combinations (s, columns) of classes that the people have, and each row's, or −1."""
    codes = [
        class_numbers(table[name], each.of_people)
        for name, (_, each) in zip(columns, classes, strict=True)
    ]
    if not codes:
        return np.zeros((1, 0), int), np.zeros(len(table), int)
    shape = [len(each.names) for _, each in classes]
    if not (np.min(codes, axis=0) >= 0).any():
        raise InputError(f"No row of people has a value of {listed(columns)}.")
    key = np.where(np.min(codes, axis=0) < 0, np.nan, np.ravel_multi_index(codes, shape, "clip"))
    stratum, keys = pd.factorize(key, sort=True)
    return np.column_stack(np.unravel_index(keys.astype(int), shape)), stratum


def _fill_dates(people: Floats, given: Bools, days: Floats | Ints) -> tuple[Note, ...]:
    """Interpolate, in place, each series (a, s, k) at the dates where it is not ``given``."""
    lacking = given.any(axis=2) & ~given.all(axis=2)
    for area, stratum in np.argwhere(lacking):
        known = given[area, stratum]
        people[area, stratum] = np.interp(days, days[known], people[area, stratum, known])
    return (Note("population_filled", areas=np.sum(np.any(lacking, 1))),) if lacking.any() else ()


def _of_own_table(
    asked: Denominator,
    layer: InputLayer,
    study: Study,
    areas: Window,
    cases: pd.DataFrame,
    names: list[str],
    edges: Floats | None,
) -> Population:
    column = _people_column(layer, asked.exposure)
    skipped = [column, *(each for name in names for each in matching_columns(layer.table, name))]
    codes = AreaCodes.found(areas.table, areas.name, layer, skipped)
    area = codes.of_rows(layer.table)
    notes = (
        *layer.notes,
        codes.note(layer.name, areas.name),
    )
    table, more = _like_the_cases(
        layer.table.assign(**{codes.theirs: area})[area >= 0],
        layer.name,
        study,
        cases,
        [column, codes.theirs],
    )
    table, notes = table.drop_duplicates(), notes + more
    people, more = as_amounts(table[column], column)
    area = table[codes.theirs].to_numpy()
    dividing = dividing_columns(table, area, [column])
    timing, date = _timing(table, [name for name in dividing if is_of_time(table, name)], edges)
    dividing = [name for name in dividing if not is_of_time(table, name)]
    cell = combined(area, [date])
    kept, on_totals = without_totals(table, dividing, cell, (people, people), layer.name)
    if shared := same_people(table, dividing, cell, people):
        dividing = [name for name in dividing if name not in shared]
        kept &= ~pd.Index(combined(cell, (labels_of(table[n]) for n in dividing))).duplicated()
    table, people, area, date = table[kept], people[kept], area[kept], date[kept]
    notes += more + on_totals
    if not asked.has_standard:
        notes += _strata_notes(asked, table, dividing, names, layer.name)
    theirs = [find_column(table, name, layer.name) for name in names]
    classes = tuple(
        (ours, Classes.matched(cases[ours], table[name], layer.name))
        for ours, name in zip(names, theirs, strict=True)
    )
    strata, stratum = _strata_of(table, classes, theirs)
    shape = (len(codes.keys) + 1, len(strata), date.max() + 1)
    require_room(shape[0] * shape[1], shape[2], "areas and strata, one column for each date,", 2)
    place = ((area * shape[1] + stratum) * shape[2] + date)[stratum >= 0]
    whole = sum_by(place, people[stratum >= 0], np.prod(shape)).reshape(shape)
    listed_dates = sum_by(area * shape[2] + date, area >= 0, shape[0] * shape[2]) > 0
    whole[~np.broadcast_to(listed_dates.reshape(shape[0], 1, -1), shape)] = np.nan
    if timing is not None:
        notes += _fill_dates(whole, ~np.isnan(whole), timing.days[: shape[2]])
        notes += _timing_notes(timing, edges, column)
    sizes = np.array([polygon.area for polygon in areas.polygons])
    shares = sizes / sum_by(codes.of_polygons + 1, sizes)[codes.of_polygons + 1]
    whole = whole[codes.of_polygons] * shares[:, None, None]
    if asked.has_standard and timing is not None:
        raise InputError(
            f"The expected counts in {layer.name} are by year or date. Put them in the table of "
            "counts, or add them up for each area."
        )
    return Population(
        column, whole, timing, asked.is_amount, classes, strata if names else None, notes, layer
    )


def _people_column(layer: InputLayer, exposure: str | None) -> str:
    if exposure is not None:
        return find_column(layer.table, exposure, layer.name)
    names = attribute_columns(layer.table)
    likely = [name for name in names if any(map(_PEOPLE.fullmatch, name_words(name)))]
    if len(likely) != 1:
        raise InputError(
            f"Name the column of {layer.name} that counts the people (exposure=, --exposure). It "
            f"has {listed(names)}."
        )
    return likely[0]


def _like_the_cases(
    table: pd.DataFrame, source: str, study: Study, cases: pd.DataFrame, own: list[str]
) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """Only the people whom the cases' filters keep, or who are of the one class that all are."""
    kept, used = np.ones(len(table), dtype=bool), list[str]()
    shared = {
        name: found[0]
        for name in attribute_columns(cases)
        if (found := matching_columns(table, name)) and found[0] not in own
        if not is_of_time(table, found[0]) and table[found[0]].nunique() > 1
    }
    for where, sample in study.filters:
        for condition in conditions_of(sample, where):
            if set(condition.columns) <= shared.keys():
                columns = {name: table[shared[name]] for name in condition.columns}
                kept &= _meeting(columns, sample, condition.text, source)
                used += condition.columns
    for name in shared.keys() - set(used):
        if cases[name].nunique() == 1 and len(cases) > 1:
            classes = Classes.matched(cases[name], table[shared[name]], source)
            only = class_numbers(cases[name].dropna()[:1], classes.of_cases)[0]
            if only >= 0 and not types.is_numeric_dtype(cases[name]):
                kept &= class_numbers(table[shared[name]], classes.of_people) == only
                used.append(name)
    if kept.all():
        return table, ()
    return table[kept], (Note("population_filtered", names=sorted(set(used)), source=source),)


def _meeting(columns: dict[str, pd.Series], cases: pd.DataFrame, where: str, source: str) -> Bools:
    """Which of the people's rows meet a condition that was written in the cases' own terms."""
    ends = []
    for end in (0, 1):
        trial = {
            name: _as_cases_have(column, cases[name], end, source)
            for name, column in columns.items()
        }
        ends.append(filter_rows(pd.DataFrame(trial), where, source)[0])
    if (ends[0] != ends[1]).any():
        raise InputError(
            f"The filter on {listed(columns)} cuts through a class of {source}, so the people that "
            "it keeps are not known. Make it end where a class does."
        )
    return ends[0]


def _as_cases_have(people: pd.Series, cases: pd.Series, end: int, source: str) -> np.ndarray:
    """Each of the people's labels as the cases spell it or, for a band of ages, one of its ends."""
    codes, texts = distinct_texts(people)
    if holds_numbers(cases, str(cases.name)):
        bands = np.array([*(band_of(fold(text)) for text in texts), (np.nan, np.nan)])
        return (bands[:, end] - end).clip(max=1e6)[codes]
    classes = Classes.matched(cases, people, source)
    spelt = {classes.of_cases.get(fold(text)): text for text in distinct_texts(cases)[1]}
    own = [spelt.get(classes.of_people[fold(text)], text) for text in texts]
    return np.array([*own, None], dtype=object)[codes]


def _timing(
    table: pd.DataFrame, names: list[str], edges: Floats | None
) -> tuple[Timing | None, Ints]:
    """And each row's date. A year stands for 1 July or, if none is lacking, for all of itself."""
    if not names:
        return None, np.zeros(len(table), int)
    if len(names) == 1 and holds_numbers(table[names[0]], names[0]):
        years = as_numbers(table[names[0]], names[0])[0]
        if years.max() < 100:  # in the century that brings them nearest to the events
            middle = 2000 if edges is None else 1970 + edges.mean() / YEAR_DAYS
            years += 100 * ((middle - years) / 100).round()
        table, names = pd.DataFrame({"year": years.astype("Int64")}), ["year"]
    times = table_times(table, names, "the population")
    if np.isnan(times.days).any():
        raise InputError(f"Some rows of the population have no {times.name!r}.")
    days, date = np.unique(times.days, return_inverse=True)
    closes = times.closes(days)
    if np.array_equal(closes[:-1], days[1:]):
        return Timing(np.append(days, closes[-1]), True), date
    if times.precision == "year":
        days = days_of(
            days.astype("datetime64[D]").astype("datetime64[M]") + np.timedelta64(6, "M")
        )
    return Timing(days, False), date


def _timing_notes(timing: Timing, edges: Floats | None, name: str) -> tuple[Note, ...]:
    if edges is None:
        return ()
    beyond = max(timing.days[0] - edges[0], edges[-1] - timing.days[-1]) / YEAR_DAYS
    held = Note("population_held", years=beyond) if beyond >= 1 else None
    return (
        Note(
            "population_stepped" if timing.is_stepped else "population_interpolated",
            name=name,
            held=held,
        ),
    )
