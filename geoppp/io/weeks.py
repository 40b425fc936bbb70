"""Numbered weeks, such as 2024-W05.

An ISO week starts on Monday, and an epidemiological (MMWR) week on Sunday. Week 1 of either is the
one that holds 4 January.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.days import calendar_part, days_of
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.io.names import name_words

WEEK_MARKS = {"isoweek": "W", "epiweek": "EW"}  # by the date order that names each kind
_WEEK = r"(?P<mark>[eck]?w|wk|(?:epi ?)?week|se|semana)?[ .]?(?P<week>\d\d?)"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_SPELLINGS = (
    re.compile(rf"{_YEAR}[-/_, ]{{0,3}}{_WEEK}", re.IGNORECASE | re.ASCII),
    re.compile(rf"{_WEEK}(?:[-/_, ]{{1,3}}| of ){_YEAR}", re.IGNORECASE | re.ASCII),
)
_WEEK_WORD = re.compile(
    r"\w*(week(?!day|end)|woche(?!ntag)|semana|semaine|settimana)\w*|\w*wk|[eky]w|mmwr"
)
_SUNDAY_WORD = re.compile(r"(mmwr|cdc)\w*")
_EPI_WORD = re.compile(r"epi\w*|ew|se")


def is_named_as_week(name: object) -> bool:
    return any(map(_WEEK_WORD.fullmatch, name_words(name)))


def week_parts(text: str) -> tuple[int, int, str] | None:
    """The year, the week and the letters that mark it, if the text could be a week."""
    match = _SPELLINGS[0].fullmatch(text) or _SPELLINGS[1].fullmatch(text)
    return match and (int(match["year"]), int(match["week"]), (match["mark"] or "").casefold())


def is_week(text: str, name: str) -> bool:
    """Whether a text is written as a week, or could be one and is for a column of weeks."""
    parts = week_parts(text)
    return bool(parts and (parts[2] or (is_named_as_week(name) and not text.isdigit())))


def week_starts(texts: Sequence[str], name: str) -> tuple[Floats, Note] | None:
    """The first day of each week, or None unless the texts, or their column's name, show weeks."""
    parts = []
    for text in texts:
        if (each := week_parts(text)) is None:
            return None
        parts.append(each)
    if not parts:
        return None
    years, weeks, marks = map(np.array, zip(*parts, strict=True))
    if not (is_named_as_week(name) or marks.astype(bool).any()):
        if weeks.max() <= 12 or weeks.max() > 53:
            return None
        if weeks.max() <= 31:  # they could end in a day, or in a code for an unknown month
            raise InputError(
                f"{name!r} holds {texts[int(weeks.argmax())]!r}, which is no month. If these are "
                "weeks, say which kind: date_order= (--date-order) isoweek for weeks from Monday, "
                "or epiweek for weeks from Sunday."
            )
    words = name_words(name)
    is_epi = any(map(_SUNDAY_WORD.fullmatch, words)) or any(map(_EPI_WORD.match, marks))
    is_epi |= any(map(_EPI_WORD.fullmatch, words)) and "w" not in marks and "iso" not in words
    for weekday in (7, 1) if is_epi else (1, 7):  # only one kind may have a week 53 in that year
        starts = _first_week(years, weekday) + 7 * (weeks - 1)
        if (exists := (weeks > 0) & (starts < _first_week(years + 1, weekday))).all():
            kind = (
                "ISO weeks, from Monday" if weekday == 1 else "epidemiological weeks, from Sunday"
            )
            return starts, Note("dates_are_weeks", name=name, kind_of_week=kind)
    raise InputError(
        f"{name!r} holds weeks, but {texts[exists.argmin()]!r} is no week of that year. Correct "
        "it, or name it as missing (missing=, --missing)."
    )


def _first_week(years: np.ndarray, weekday: int) -> Floats:
    fourth = days_of((years - 1970).astype("datetime64[Y]")) + 3
    return fourth - (calendar_part(fourth, "weekday") - weekday) % 7


def week_numbers(starts: pd.Series) -> pd.Series:
    """Such as 202405, for the weeks of either kind that start on these dates."""
    middle = starts + pd.Timedelta(days=3)
    return 100 * middle.dt.year + (middle.dt.day_of_year + 6) // 7


def spelt_weeks(starts: pd.Series) -> pd.Series:
    """Such as 2024-W05, or 2024-EW05 for a week that starts on Sunday."""
    mark = WEEK_MARKS["epiweek" if (starts.dt.day_of_week == 6).any() else "isoweek"]
    numbers = week_numbers(starts)
    return numbers.map(
        {n: f"{n // 100:.0f}-{mark}{n % 100:02.0f}" for n in numbers.dropna().unique()}
    )


def marked_weeks(mark: str, series: pd.Series, name: str) -> pd.Series | None:
    """A column of weeks with the ``mark`` of their kind in each, or None for any other column."""
    spelt = {}
    for value in series.dropna().unique():
        text = str(value).strip().removesuffix(".0")
        if (parts := week_parts(text)) and 0 < parts[1] <= 53 and len(text) > 5:
            spelt[value] = f"{parts[0]}-{mark}{parts[1]:02}"
        elif is_named_as_week(name) and re.fullmatch(r"\d\d?", text):
            spelt[value] = f"{mark}{text:0>2}"
        else:
            return None
    return series.map(spelt) if spelt else None
