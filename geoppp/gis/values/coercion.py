"""A column as a model needs it: numbers or classes, with a note on each conversion."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, listed, suggest
from geoppp.gis.values.names import distinct_texts, fold
from geoppp.gis.values.number_text import NO_VALUE, Numerals, is_identifier, read_numerals
from geoppp.notes.note import Note

Column = tuple[pd.Series, tuple[Note, ...]]

# The American Community Survey's annotations, which are never measurements.
_CENSUS_CODES = -111_111_111.0 * np.array([2, 3, 5, 6, 8, 9])
# Codes that could be measurements, and count as missing only when far below all the rest.
# The list, and how far is far in `_without_codes`, are judgements.
_NINES = (-99.0, -999.0, -9999.0, -99999.0, -999999.0, -9999999.0, -99999999.0, -32768.0)
FEW_CODES = 12  # a judgement: no more whole numbers than this may be the codes of classes


def as_covariate(series: pd.Series, name: str) -> Column:
    """Floats with NaN where a value is missing or, for a column of classes, a categorical."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_labels(series, name)
    if types.is_datetime64_any_dtype(series) or types.is_timedelta64_dtype(series):
        raise InputError(
            f"The column {name!r} holds dates or times, which cannot be a covariate as they "
            "stand. Add a column of numbers or classes, such as the year or the weekday."
        )
    series = _plain(series)
    if types.is_numeric_dtype(series) or series.isna().all():
        return as_numbers(series, name)
    numerals = read_numerals(series)
    numbers, words = np.isfinite(numerals.values).sum(), numerals.unreadable.sum()
    identifiers = any(map(is_identifier, numerals.texts))
    # Among a few whole numbers a word is one more class, as ward 3A is. Otherwise it is a slip.
    measured = numbers > max(FEW_CODES, 4 * words) or (numerals.values % 1 > 0).sum() > words
    if not identifiers and (measured or (numbers and not words)):
        return _from_text(series, numerals, name, " If it holds classes, start each with a letter.")
    labels, notes = as_labels(series, name)
    if identifiers:
        notes += (Note("codes_as_classes", name=name),)
    elif numbers >= words > 0:
        notes += (Note("text_among_numbers", name=name, texts=numerals.where(numerals.unreadable)),)
    if blanks := [label for label in labels.cat.categories if label.casefold() in NO_VALUE - {"n"}]:
        notes += (Note("blank_as_class", name=name, labels=blanks),)
    return labels, notes


def as_numbers(series: pd.Series, name: str) -> Column:
    """Floats with NaN where a value is missing. Text that is no number is refused."""
    series = _plain(series)
    if types.is_numeric_dtype(series):
        return _without_codes(series, series.to_numpy(dtype=float, na_value=np.nan), name)
    return _from_text(series, read_numerals(series), name)


def as_labels(series: pd.Series, name: str) -> Column:
    """A categorical of text, null where blank. "NA" is a label like any other.

    Labels that differ only in case or spaces take their commonest spelling. The categories keep
    the order of a categorical, and are otherwise sorted: by value if all are numbers.
    """
    ordered = isinstance(series.dtype, pd.CategoricalDtype)
    codes, texts = distinct_texts(_plain(series), sort=ordered)
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    spellings: dict[str, dict[str, int]] = {}
    for text, count in zip(texts, counts, strict=True):
        if text:
            variants = spellings.setdefault(fold(text), {})
            variants[text] = variants.get(text, 0) + count
    chosen = {key: max(sorted(found), key=found.__getitem__) for key, found in spellings.items()}
    keys = list(chosen) if ordered else _sorted(list(chosen))
    place = {key: index for index, key in enumerate(keys)}
    recoded = np.array([place.get(fold(text), -1) for text in texts] + [-1])[codes]
    labels = pd.Categorical.from_codes(recoded, [chosen[key] for key in keys])
    merged = [chosen[key] for key in keys if len(spellings[key]) > 1]
    notes = (Note("labels_merged", name=name, labels=merged),) if merged else ()
    return pd.Series(labels, index=series.index, name=series.name), notes


def find_label(labels: Iterable[str], value: object, option: str) -> str:
    """The one of ``labels`` that ``value``, given for ``option``, stands for."""
    choices = list(labels)
    for label in choices:
        if fold(label) == fold(value):
            return str(label)
    raise InputError(f"{option} is {value!r}, which no event has. {suggest(value, choices)}")


def _sorted(keys: list[str]) -> list[str]:
    try:
        return sorted(sorted(keys), key=float)
    except ValueError:
        return sorted(keys)


def _plain(series: pd.Series) -> pd.Series:
    """A column of Python objects under the type they share."""
    if series.dtype != object:
        return series
    kind = types.infer_dtype(series)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return series.astype("boolean") if kind == "boolean" else pd.to_numeric(series)
    return series


def _from_text(series: pd.Series, numerals: Numerals, name: str, advice: str = "") -> Column:
    if numerals.unreadable.any():
        raise InputError(
            f"The column {name!r} should hold numbers, but has "
            f"{listed(numerals.where(numerals.unreadable), most=5)}. Correct those values or "
            f"leave them blank.{advice}"
        )
    read = np.isfinite(numerals.values)
    percent = np.array(["%" in text for text in numerals.texts], dtype=bool)
    if percent.any() and (bare := read & ~percent & (numerals.values != 0)).any():
        raise InputError(
            f"The column {name!r} mixes percentages, such as {numerals.where(percent)[0]!r}, with "
            f"plain numbers, such as {numerals.where(bare)[0]!r}. Write them all one way."
        )
    notes: tuple[Note, ...] = ()
    if read.any():
        texts = numerals.texts
        entry = max(np.flatnonzero(read), key=lambda at: (not texts[at].isdigit(), texts[at]))
        example, number = texts[entry], numerals.values[entry]
        notes += (Note("numbers_as_text", name=name, text=example, number=number),)
    if blanks := [text for text in numerals.where(~read) if text]:
        notes += (Note("text_as_missing", name=name, texts=blanks),)
    numbers, more = _without_codes(series, numerals.rows, name)
    return numbers, notes + more


def _without_codes(series: pd.Series, values: Floats, name: str) -> Column:
    """``values`` with NaN in place of the codes that stand for a missing value."""
    coded = np.abs(values) > 1e38  # infinite, or the largest single-precision number
    if (values <= _NINES[0]).any():
        low = np.flatnonzero(values < -1e8)
        coded[low] |= np.isclose(values[low, None], _CENSUS_CODES, rtol=1e-6).any(axis=1)
        nines = np.isin(values, _NINES)
        lowest = np.nanmin(values, where=~coded & ~nines, initial=0.0)
        coded |= nines & (values < 10 * lowest)
    notes: tuple[Note, ...] = ()
    if coded.any():
        found = ", ".join(f"{code:.10g}" for code in np.unique(values[coded]))
        verb = "was" if coded.sum() == 1 else "were"
        notes += (Note("no_data_code", name=name, values=coded.sum(), codes=found, verb=verb),)
        values = np.where(coded, np.nan, values)
    bottom, top = np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0)
    lone_top = -top in _NINES[1:] and top > 5 * np.nanmax(values, where=values < top, initial=0.0)
    if lone_top or bottom in _NINES:
        notes += (Note("possible_no_data_code", name=name, code=top if lone_top else bottom),)
    return pd.Series(values, index=series.index, name=series.name), notes
