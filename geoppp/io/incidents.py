"""Rows that are one incident: one for each victim or charge, or multiplied by a join.

Different events at one place are normal. So rows are one incident only if they share an identifier,
or were pasted twice. A column is an identifier if its repeats agree in place and in time, which
those of an address or a household do not. Its name says how much more proof is needed.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from pandas.api import types

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp._util.progress import LONG_ROWS, report
from geoppp.io.columns import as_labels
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import attribute_columns, column_key, find_column, name_words
from geoppp.io.numbers import NO_VALUE
from geoppp.io.row_checks import site_numbers
from geoppp.io.tables import coordinate_columns
from geoppp.io.times import event_time_columns, table_times

# Set by hand.
_MIN_ROWS = 10  # in fewer, any column may look like an identifier
_NEARLY_ALL = 0.9  # of an identifier's repeats agree
_NEAR = 0.1  # of the usual distance between events: masking moves an incident's rows less far
_CHANCE = 1e-6  # that the dates agree by themselves, for a column whose name says nothing
_MANY_VALUES = 0.05  # of the rows, where the places do not show a column to be an identifier
_PASTED_ROWS = 20  # so many rows that recur in the same order were pasted twice
_NEGLIGIBLE = 0.01  # of the incidents, whose rows may differ in a column that is used
_FIRST_ROWS, _PAIRS = 20_000, 1000  # budgets of time: the rows and the repeats that are judged

_NUMBER = r"(id|no|nr|nbr|num|number|numero|ref|reference|key|index|uid|guid)"
_INCIDENT = (
    r"(incide?nt|inc|occ|crime|complaint|cmplnt|occurrence|offen[cs]e|report|call|cad|crash|collision"
    r"|accident|incidente|delito|ocorrencia)"
)
_NAMED = re.compile(
    rf"(\w+ )?{_INCIDENT} ?(unique |report )?{_NUMBER}|{_NUMBER} ?(de )?{_INCIDENT}"
    r"|ccn|dr no|rd no|folio|expediente|aktenzeichen"
)
_BARE = re.compile(
    rf"((case|event|record|global|orig|target) ?)?(unique ?)?({_NUMBER}|fid|uuid)"
    r"|object ?id|incident"
)
_SHARED_WORD = re.compile(
    r"\w*(address|block|site|zip|postcode|postal|beat|house|family|home|dwelling|premis|parcel"
    r"|building|street|location|cluster|outbreak|series|hogar|vivienda|menage|haushalt)\w*"
    r"|addr\w*|hh\w*|fam\w*|uprn"
)


class _Evidence(NamedTuple):
    """How a column's repeats agree. None is where the table cannot tell."""

    place: Literal["same", "near", "apart"] | None
    time: Literal["to the hour", "to the day", "in part", "no"] | None = None
    dates: Sequence[str] = ()  # the columns of the time that agrees best
    chance: float = 1.0  # that it would agree by itself
    copies: bool = False  # they agree in every column

    @property
    def is_near(self) -> bool:
        return self.place in ("same", "near")

    def verdict(self, name: str) -> Literal["one incident", "doubtful", "reused", "distinct"]:
        """A "reused" identifier starts again in each month or file."""
        same_time = self.time in ("to the hour", "to the day")
        if _is(_NAMED, name):
            if self.is_near or (self.place is None and self.time != "no"):
                return "one incident"
            return "doubtful" if same_time else "reused"
        if _is(_BARE, name):
            if self.place == "apart" or (self.place is None and not same_time):
                return "reused"
            if same_time:
                return "one incident"
            return "doubtful" if self.place == "same" and self.time != "no" else "distinct"
        if not (self.is_near and same_time and self.chance < _CHANCE):
            return "distinct"
        are_copies = self.copies and self.place == "same"
        return "one incident" if self.time == "to the hour" or are_copies else "doubtful"


def one_row_each(
    table: pd.DataFrame, xy: Floats | None, source: str, *, has_counts: bool = False
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows to keep. ``xy`` is NaN where a row has no location.

    Rows that have counts are no incidents, so only those that were pasted twice go.
    """
    keep = np.ones(len(table), dtype=bool)
    if len(table) < _MIN_ROWS:
        return keep, ()
    if len(table) > LONG_ROWS:
        report("Looking for repeated rows")
    if "index_right" in table and "index" not in table:  # geopandas's join repeats the index
        table = table.assign(index=pd.factorize(table.index)[0] + 1)
    times = event_time_columns(table)
    for name in [] if has_counts else _candidates(table, times):
        if found := _by_identifier(table, name, xy, times, source):
            return found
    columns = _own_columns(table)
    first = _first_alike(table, columns, _sites(xy, len(table)))
    if not (pasted := _in_long_runs(first)).any():
        return keep, ()
    rows, total = pasted.sum(), len(table)
    if not set(columns) - coordinate_columns(columns):  # the rows say only that places recur
        return keep, (Note("places_recur_in_order", rows=rows, total=total, source=source),)
    finding = Note("rows_pasted_twice", rows=rows, total=total, source=source)
    if record := if_accepted(finding) if times else unless_accepted(finding):
        return keep, (record,)
    return ~pasted, (Note("pasted_rows_left_out", rows=rows, total=total, source=source),)


def require_one_value(notes: Iterable[Note], column: str) -> None:
    """Refuse a column of the events in which the rows of one incident differed."""
    for note in notes:
        if note.kind == "incident_rows_differ" and column in note.values.get("names", ()):
            name = note.values["name"]
            raise InputError(
                f"The rows of one {name!r} differ in {column!r}, so an incident has no single "
                "value of it. When the events are read, name both columns in unique= (--unique) to "
                f"count an incident once for each {column!r} that it has, or {name!r} alone to "
                'take its first row. To count every row, give accept="repeats" (--accept repeats).'
            )


def first_of_each(
    table: pd.DataFrame, unique: str | Sequence[str], xy: Floats | None, source: str
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows to keep: for each value of the columns, the first that has a location, if any.

    ``xy`` is NaN where a row has none. Rows with a blank in those columns are all kept.
    """
    asked = unique if isinstance(unique, list | tuple) else [unique]
    names = [find_column(table, name, source) for name in asked]
    keys = pd.DataFrame({name: _keys(table[name], name) for name in names})
    blank = (keys < 0).any(axis=1).to_numpy()
    kept_row = _kept_rows(keys.groupby(names, sort=False).ngroup().to_numpy(), xy)
    keep = (kept_row == np.arange(len(table))) | blank
    notes = [Note("unique_kept", rows=(~keep).sum(), total=len(table), source=source, names=names)]
    if blank.any():
        notes.append(Note("unique_blank", rows=blank.sum(), names=names))
    if xy is not None and (moved := (~keep & _are_apart(xy, kept_row)).sum()):
        notes.append(Note("unique_elsewhere", rows=moved, names=names))
    return keep, tuple(notes)


def _keys(series: pd.Series, name: str) -> Ints:
    """A number for each distinct value, or -1 for a blank. 7 and "007" are one value."""
    if types.is_numeric_dtype(series) or types.is_datetime64_any_dtype(series):
        return pd.factorize(series)[0]
    return as_labels(series, name)[0].cat.codes.to_numpy(int)


def _candidates(table: pd.DataFrame, times: list[list[str]]) -> list[str]:
    """The columns that could be identifiers, with the likeliest names first."""
    others = coordinate_columns(table.columns).union(*times)
    names = []
    for name in attribute_columns(table):
        some = table[name].head(_PAIRS).dropna()
        is_measured = types.is_float_dtype(some) and (some % 1).any()
        is_code = not is_measured and all(map(types.is_hashable, some))
        if (
            is_code
            and name not in others
            and not any(map(_SHARED_WORD.fullmatch, name_words(name)))
        ):
            names.append(name)
    return sorted(names, key=lambda name: (not _is(_NAMED, name), not _is(_BARE, name)))


def _is(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(" ".join(name_words(name))))


def _by_identifier(
    table: pd.DataFrame, name: str, xy: Floats | None, times: list[list[str]], source: str
) -> tuple[Bools, tuple[Note, ...]] | None:
    """None unless the column shows rows to be one incident."""
    has_name = _is(_NAMED, name) or _is(_BARE, name)
    group = _groups(table[name] if has_name else table[name].head(_FIRST_ROWS))
    if (values := group.max() + 1) == len(group):
        return None
    pairs = _repeats(group)
    evidence = _Evidence(None) if xy is None else _in_place(xy, *pairs)
    if has_name or evidence.is_near:
        evidence = _in_time(evidence, table, times, *pairs)
    verdict = evidence.verdict(name)
    if verdict == "distinct" or (not evidence.is_near and values < _MANY_VALUES * len(group)):
        return None
    group, rows = group if len(group) == len(table) else _groups(table[name]), np.arange(len(table))
    kept_row = _kept_rows(group, xy)
    if verdict != "doubtful":
        is_other = np.full(len(table), verdict == "reused")
        if xy is not None:
            is_other |= _are_apart(xy, kept_row)
        if verdict != "reused" and evidence.dates and not _is(_NAMED, name):
            later = np.flatnonzero(kept_row != rows)
            cells = _differences(table[list(evidence.dates)], later, kept_row[later])
            later = later[cells.any(axis=1)]
            is_other[later] |= _lags(table, evidence.dates, later, kept_row[later])[0] >= 1
        # Where other events have a value too, its rows must have the very same place and time.
        if (reused := np.isin(group, group[is_other])).any():
            exact = [each for names in times for each in names] or _own_columns(table)
            first = _first_alike(table, [name, *exact], _sites(xy, len(table)))
            is_copy = (first >= 0) & (group[first] == group)
            kept_row = np.where(reused, np.where(is_copy, first, rows), kept_row)
    if (keep := kept_row == rows).all():
        return None
    total, events = len(table), keep.sum()
    column = name if re.fullmatch(r"\w+", name) else f"'{name}'"
    finding = Note(
        "rows_share_identifier", rows=total, events=events, source=source, name=name, column=column
    )
    if record := unless_accepted(finding) if verdict == "doubtful" else if_accepted(finding):
        return np.ones(total, dtype=bool), (record,)
    notes = [Note("incidents_counted", rows=total, events=events, source=source, name=name)]
    if names := _varying(table, kept_row, keep):
        notes.append(Note("incident_rows_differ", name=name, names=names))
    return keep, tuple(notes)


def _groups(series: pd.Series) -> Ints:
    """A number from 0 for each value, and one of its own for each row that has none."""
    codes, values = pd.factorize(
        series.map(str, na_action="ignore") if series.dtype == object else series
    )
    repeated = np.flatnonzero(np.bincount(codes[codes >= 0], minlength=len(values)) > 1)
    texts = pd.Series(values.take(repeated)).astype(str).str.strip().str.casefold()
    stand_ins = repeated[texts.isin(NO_VALUE) | texts.str.fullmatch(r"0+(\.0)?|-\d+(\.0)?")]
    if not (blank := (codes < 0) | np.isin(codes, stand_ins)).any():
        return codes
    return pd.factorize(np.where(blank, -1 - np.arange(len(codes)), codes))[0]


def _repeats(group: Ints) -> tuple[Ints, Ints]:
    """The first and the last row of some of the values that repeat."""
    rows = np.arange(len(group))
    first, last = np.empty((2, group.max() + 1), dtype=int)
    first[group[::-1]], last[group] = rows[::-1], rows
    (repeats,) = np.nonzero(first != last)
    some = repeats[:: len(repeats) // _PAIRS + 1]
    return first[some], last[some]


def _in_place(xy: Floats, first: Ints, last: Ints) -> _Evidence:
    gaps = np.hypot(*(xy[first] - xy[last]).T)
    if not np.isfinite(gaps).any():
        return _Evidence(None)
    gap = np.nanquantile(gaps, _NEARLY_ALL, method="inverted_cdf")
    return _Evidence("same" if gap == 0 else "near" if gap <= _reach(xy) else "apart")


def _in_time(
    evidence: _Evidence, table: pd.DataFrame, times: list[list[str]], first: Ints, last: Ints
) -> _Evidence:
    differ = _differences(table[_own_columns(table)], first, last).any(axis=1)
    evidence = evidence._replace(copies=bool(1 - differ.mean() >= _NEARLY_ALL))
    unrelated = np.random.default_rng(0).integers(len(table), size=(2, _PAIRS))
    agreements = []
    for names in times:
        lag, timed = _lags(table, names, first, last)
        usual = (1 + np.sum(_lags(table, names, *unrelated)[0] < 1)) / _PAIRS
        if (known := np.isfinite(lag)).any() and usual < 0.5:
            hourly = np.mean((lag <= 1 / 24)[known] & timed[known])
            agreements.append((hourly, np.mean(lag[known] < 1), usual ** known.sum(), names))
    if not agreements:
        return evidence
    hourly, _, chance, dates = max(agreements)
    daily = [each[1] >= _NEARLY_ALL for each in agreements]
    if hourly >= _NEARLY_ALL or all(daily):
        time: Any = "to the hour" if hourly >= _NEARLY_ALL else "to the day"
        return evidence._replace(time=time, dates=dates, chance=chance)
    return evidence._replace(time="in part" if any(daily) else "no")


def _lags(
    table: pd.DataFrame, names: Sequence[str], one: Ints, other: Ints
) -> tuple[Floats, Bools]:
    """The days between two lists of rows, and whether the first have times of day."""
    rows = table[list(names)].iloc[np.concatenate([one, other])]
    try:
        times = table_times(rows, list(names))
    except InputError:  # their order is in doubt, but equal texts are still equal dates
        differ = _differences(table[list(names)], one, other).any(axis=1).to_numpy()
        return np.where(differ, 1.0, 0.0), np.zeros(len(one), dtype=bool)
    return np.abs(times.days[: len(one)] - times.days[len(one) :]), times.timed[: len(one)]


def _reach(xy: Floats) -> float:
    """How far apart the rows of one incident may lie, in the coordinates' own unit."""
    some = xy[:: len(xy) // _PAIRS + 1]
    some = some[np.isfinite(some[:, 0])]
    if not len(some):
        return 0.0
    return _NEAR * float(np.median(np.hypot(*(some - np.median(some, axis=0)).T)))


def _are_apart(xy: Floats, kept_row: Ints) -> Bools:
    return np.hypot(*(xy - xy[kept_row]).T) > _reach(xy)


def _kept_rows(group: Ints, xy: Floats | None) -> Ints:
    """For each row, the first of its group that has a location, if any has."""
    order = np.arange(len(group)) if xy is None else np.argsort(np.isnan(xy[:, 0]), kind="stable")
    kept = np.empty(group.max() + 1, dtype=int)
    kept[group[order[::-1]]] = order[::-1]
    return kept[group]


def _differences(table: pd.DataFrame, one: Ints, other: Ints) -> pd.DataFrame:
    """Where two lists of rows have different cells."""

    def differ(column: pd.Series) -> Bools:
        codes = _codes(column.iloc[np.concatenate([one, other])])
        return codes[: len(one)] != codes[len(one) :]

    return pd.DataFrame(
        {name: differ(table[name]) for name in attribute_columns(table)}, range(len(one))
    )


def _varying(table: pd.DataFrame, kept_row: Ints, keep: Bools) -> list[str]:
    """The columns in which more than a few incidents' rows differ."""
    (repeats,) = np.nonzero(~keep)
    step = len(repeats) // _FIRST_ROWS + 1
    rows = step * _differences(table, repeats[::step], kept_row[repeats[::step]]).sum()
    return list(rows.index[rows > _NEGLIGIBLE * keep.sum()])


def _own_columns(table: pd.DataFrame) -> list[str]:
    """An export numbers its rows afresh, so that number differs between two copies of an event."""
    return [name for name in attribute_columns(table) if column_key(name) not in EXPORT_KEYS]


def _codes(values: pd.Series) -> Ints:
    return pd.factorize(values.map(str) if values.dtype == object else values)[0]


def _sites(xy: Floats | None, rows: int) -> Ints:
    return np.zeros(rows, int) if xy is None else site_numbers(xy)


def _first_alike(table: pd.DataFrame, columns: Iterable[str], site: Ints) -> Ints:
    """For each row, the first earlier one at its site that is equal in ``columns``, or else -1."""
    rows, group = np.arange(len(table)), site
    for name in columns:
        shared = np.bincount(group)[group] > 1  # rows that are already alone need no more work
        rows, group = rows[shared], group[shared]
        if not len(rows):
            break
        codes = _codes(table[name].iloc[rows]) + 1
        group = pd.factorize(group * (codes.max() + 1) + codes)[0]
    first = np.full(len(table), -1)
    _, starts, places = np.unique(group, return_index=True, return_inverse=True)
    first[rows] = rows[starts[places]]
    return np.where(first == np.arange(len(table)), -1, first)


def _in_long_runs(first: Ints) -> Bools:
    """The rows of each unbroken run of repeats in which many different rows recur in order."""
    is_repeat = first >= 0
    run = np.cumsum(~is_repeat)
    if not (in_long_run := is_repeat & (np.bincount(run)[run] > _PASTED_ROWS)).any():
        return in_long_run
    stretches = sliding_window_view(np.where(is_repeat, first, np.arange(len(first))), _PASTED_ROWS)
    hashes = stretches @ np.random.default_rng(0).integers(2**62, size=_PASTED_ROWS)
    (again,) = np.nonzero(pd.Series(hashes).duplicated().to_numpy() & in_long_run[: len(hashes)])
    different = np.count_nonzero(np.diff(np.sort(stretches[again])), axis=1)
    return is_repeat & np.isin(run, run[again[different > _PASTED_ROWS / 2]])
