"""A column as a model needs it: numbers or classes, with a note on each conversion."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError, listed, suggest
from geoppp._util.limits import MAX_TYPES
from geoppp._util.notes import Note
from geoppp._util.private import MANY_ROWS
from geoppp.io.names import distinct_texts, fold, in_natural_order, name_words
from geoppp.io.numbers import (
    NO_VALUE,
    SPECIAL_MISSING,
    Numerals,
    certain_codes,
    coded_note,
    decimal_mark,
    is_padded,
    read_numerals,
    suspect_codes,
    suspect_codes_note,
)

# What R, SAS, Stata, Python, databases and Excel write for a missing value. No person types them.
_PROGRAM_BLANKS = (
    {"NA", "<NA>", "NA_character_", "NaN", "nan", "NaT", ".", "NULL", "null", "\\N"}
    | {"<Null>", "<null>", "(null)", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NULL!"}
    | {text for code in SPECIAL_MISSING for text in (code, code.upper())}
)
# What people write, for a missing value or for a class of its own.
_PERHAPS_BLANK = (NO_VALUE - {"", "n", "inf"}) | {
    *("unk", "not known", "don't know", "dk", "refused", "not stated", "not recorded", "no data")
}


def program_blanks(texts: Sequence[str]) -> Bools:
    """Which of a column's distinct texts mean "missing". Beside "EU" and "AF", "NA" does not."""
    blank = np.array([text in _PROGRAM_BLANKS for text in texts], dtype=bool)
    if "NA" in texts:
        others = [
            text for text, is_blank in zip(texts, blank, strict=True) if text and not is_blank
        ]
        alike = sum(bool(re.fullmatch("[A-Z]{2}", text)) for text in others)
        if alike > len(others) / 2:
            blank &= np.array(texts) != "NA"
    return blank


def perhaps_blank(labels: Sequence[str]) -> list[str]:
    """The classes that may be a way of writing "no value". Beside "+", "-" is a result."""
    signs = {"-"} if "+" in labels else set()
    return [label for label in labels if label.casefold() in _PERHAPS_BLANK - signs]


def are_few(classes: int, rows: int) -> bool:
    """Whether a column's values are types, which notes may name, and not names or addresses.

    Notes reach files that are shared without the events. The ratios are set by hand.
    """
    return classes <= min(MAX_TYPES, rows / 3) or classes <= min(10 * MAX_TYPES, rows / 200)


Column = tuple[pd.Series, tuple[Note, ...]]

FEW_CODES = 12  # set by hand: no more whole numbers than this may be the codes of classes
_EXACT_DIGITS = 15  # a float loses any more
# Digits cannot show whether "07" is an amount or a code, but the column's name often does.
_CODE_WORD = re.compile(
    r"id|geoid\d*|\w*code|cd|\w*fips|\w*fp\d*|zip\w*|zcta\w*|tract\w*|ward|district|dist|beat|psa"
    r"|precinct|sector|zone|region|county|state|block|tile|type|class|category|group|iucr|ucr|icd\d*"
)
_AMOUNT_WORD = re.compile(
    r"age|edad|alter|years|days|minutes|doses?|count|n|total|pop\w*|income|amount|loss|value|price"
    r"|weight|height|bmi|score|size|distance|duration|victims|children|visits"
)


def as_covariate(series: pd.Series, name: str) -> Column:
    """Floats with NaN where a value is missing or, for a column of classes, a categorical."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_labels(series, name)
    if types.is_datetime64_any_dtype(series) or types.is_timedelta64_dtype(series):
        raise InputError(
            f"The column {name!r} holds dates or times, which cannot be a covariate as they "
            f"stand. In the formula, write trend({name}), season({name}) or year({name})."
        )
    series = _plain(series)
    if types.is_numeric_dtype(series) or series.isna().all():
        return as_numbers(series, name)
    numerals = read_numerals(series)
    finite = numerals.values[np.isfinite(numerals.values)]
    numbers, words = len(finite), count_words(numerals)
    are_codes, guess_notes = _are_codes(numerals, name)
    # Among a few whole numbers a word is one more class, as ward 3A is. Otherwise it is a slip.
    measured = numbers > max(FEW_CODES, 4 * words) or (finite % 1 > 0).sum() > words
    if not are_codes and (measured or (numbers and not words)):
        advice = " If it holds classes, start each with a letter."
        values, notes = _from_text(series, numerals, name, advice)
        return values, notes + guess_notes
    labels, notes = as_labels(series, name)
    if are_codes:
        notes += (Note("codes_as_classes", name=name),)
    elif numbers >= words > 0:
        notes += (Note("text_among_numbers", name=name, words=words),)
    return labels, notes


def as_numbers(series: pd.Series, name: str) -> Column:
    """Floats with NaN where a value is missing. Text that is no number is refused."""
    series = _plain(series)
    if types.is_numeric_dtype(series):
        return _without_codes(series, series.to_numpy(dtype=float, na_value=np.nan), name)
    return _from_text(series, read_numerals(series), name)


def as_labels(series: pd.Series, name: str) -> Column:
    """A categorical of text, null where blank or where a program wrote its "missing".

    Labels that differ only in case, spaces or leading zeros take their commonest spelling. The
    categories keep the order of a categorical, and are otherwise in natural order.
    """
    ordered = isinstance(series.dtype, pd.CategoricalDtype)
    codes, texts = distinct_texts(_plain(series), sort=ordered)
    counts = np.bincount(codes[codes >= 0], minlength=len(texts))
    texts, notes = _without_blanks(texts, counts, name)
    spellings: dict[str, dict[str, int]] = {}
    for text, count in zip(texts, counts, strict=True):
        if text:
            variants = spellings.setdefault(fold(text), {})
            variants[text] = variants.get(text, 0) + count
    chosen = {key: max(sorted(tally), key=tally.__getitem__) for key, tally in spellings.items()}
    keys = list(chosen) if ordered else in_natural_order(list(chosen))
    place = {key: index for index, key in enumerate(keys)}
    recoded = np.array([place.get(fold(text), -1) for text in texts] + [-1])[codes]
    labels = pd.Categorical.from_codes(recoded, [chosen[key] for key in keys])
    merged = {chosen[key]: sum(spellings[key].values()) for key in keys if len(spellings[key]) > 1}
    if min(merged.values(), default=0) >= MANY_ROWS and are_few(len(keys), len(series)):
        notes += (Note("labels_merged", name=name, labels=list(merged)),)
    elif merged:
        notes += (Note("labels_merged_unnamed", name=name, labels=len(merged)),)
    if blank_like := perhaps_blank(list(labels.categories)):
        notes += (Note("blank_as_class", name=name, labels=blank_like, first=blank_like[0]),)
    return pd.Series(labels, index=series.index, name=series.name), notes


def as_stored(number: float, series: pd.Series) -> float:
    """A typed number as the column would hold it: in single precision, 0.3 is 0.30000001."""
    if series.dtype.name.lower() != "float32":
        return number
    with np.errstate(over="ignore"):
        return float(np.float32(number))


def find_label(labels: Iterable[str], value: object, option: str) -> str:
    """The one of ``labels`` that ``value``, given for ``option``, stands for."""
    choices = list(labels)
    for key in (fold, lambda text: fold(fold(text).removesuffix(".0"))):
        for label in choices:
            if key(label) == key(value):
                return str(label)
    raise InputError(f"{option} is {value!r}, which no event has. {suggest(value, choices)}")


def count_words(numerals: Numerals) -> int:
    """The distinct texts that are neither numbers nor blanks. Beside 1 to 3, "None" is one."""
    numbers = numerals.values[np.isfinite(numerals.values)]
    few = len(numbers) <= FEW_CODES and not (numbers % 1).any()
    words = int(numerals.unreadable.sum())
    if few and "none" in map(str.casefold, numerals.texts):
        words += 1
    return words


def _are_codes(numerals: Numerals, name: str) -> tuple[bool, tuple[Note, ...]]:
    """Whether digits are the codes of classes, and a warning if that is only a guess."""
    if any(text.isdigit() and len(text) > _EXACT_DIGITS for text in numerals.texts):
        return True, ()
    if not any(map(is_padded, numerals.texts)):
        return False, ()
    words = name_words(name)
    if any(map(_CODE_WORD.fullmatch, words)):
        return True, ()
    if any(map(_AMOUNT_WORD.fullmatch, words)):
        return False, ()
    if numerals.unreadable.any() or np.isfinite(numerals.values).sum() <= FEW_CODES:
        return True, ()
    return False, (Note("padded_as_numbers", name=name),)


def _without_blanks(
    texts: list[str], counts: Ints, name: str
) -> tuple[list[str], tuple[Note, ...]]:
    """The distinct labels, with "" for each that means "missing"."""
    blank, notes = program_blanks(texts), tuple[Note, ...]()
    if blank.any():
        notes += (Note("text_as_missing", name=name, texts=sorted(np.array(texts)[blank])),)
    numbers = np.array(
        [float(text) if re.fullmatch(r"-?(\d+(\.\d+)?|inf)", text) else np.nan for text in texts]
    )
    if np.isfinite(numbers).any():
        numbers[[len(text) > _EXACT_DIGITS for text in texts]] = np.nan
        if (coded := certain_codes(numbers)).any():
            notes += (coded_note(name, np.repeat(numbers[coded], counts[coded])),)
        blank |= coded
        rows = np.repeat(numbers[~blank], counts[~blank])
        suspect = suspect_codes(rows, classes=True)
        if np.isfinite(numbers[~blank]).sum() == 1 < (~blank).sum():  # a lone number among words
            suspect = suspect_codes(np.append(rows, 0), classes=True)[:-1]
        if suspect.any():
            notes += (suspect_codes_note(name, rows[suspect]),)
    return ["" if is_blank else text for text, is_blank in zip(texts, blank, strict=True)], notes


def _plain(series: pd.Series) -> pd.Series:
    """A column of Python objects under the type they share."""
    kind = types.infer_dtype(series) if series.dtype == object else None
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.to_numeric(series)
    return series.astype("boolean") if kind == "boolean" else series


def _from_text(series: pd.Series, numerals: Numerals, name: str, advice: str = "") -> Column:
    if numerals.unreadable.any():
        raise InputError(
            f"The column {name!r} should hold numbers, but has "
            f"{listed(numerals.where(numerals.unreadable), most=5)}. Correct those values, or name "
            f"them as missing (missing=, --missing).{advice}"
        )
    read = ~np.isnan(numerals.values)
    percent = np.array(["%" in text for text in numerals.texts], dtype=bool)
    if percent.any() and (bare := read & ~percent & (numerals.values != 0)).any():
        raise InputError(
            f"The column {name!r} mixes percentages, such as {numerals.where(percent)[0]!r}, with "
            f"plain numbers, such as {numerals.where(bare)[0]!r}. Write them all one way."
        )
    notes: tuple[Note, ...] = ()
    if read.any():
        mark = "comma" if decimal_mark(numerals.texts) == "," else "point"
        notes += (Note("numbers_as_text", name=name, mark=mark),)
    if blanks := [text for text in numerals.where(~read) if text]:
        notes += (Note("text_as_missing", name=name, texts=blanks),)
    if "none" in map(str.casefold, blanks):
        notes += (Note("none_as_missing", name=name),)
    numbers, more = _without_codes(series, numerals.rows, name)
    return numbers, notes + more


def _without_codes(series: pd.Series, values: Floats, name: str) -> Column:
    """``values`` with NaN in place of the codes that stand for a missing value."""
    notes: tuple[Note, ...] = ()
    if (coded := certain_codes(values)).any():
        notes += (coded_note(name, values[coded]),)
        values = np.where(coded, np.nan, values)
    if (suspect := suspect_codes(values)).any():
        notes += (suspect_codes_note(name, values[suspect]),)
    return pd.Series(values, index=series.index, name=series.name), notes
