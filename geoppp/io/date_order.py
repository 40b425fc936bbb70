"""Which part of a written date is the day, which the month and which the year.

An order is ruled out by a date that no calendar has. It is absurd if it crowds the dates onto a few
days of the month, as when 23/03/15 and its like all fall on a 23rd.
"""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoppp._util.arrays import Bools, Floats
from geoppp._util.days import days_of, moments_of
from geoppp._util.errors import InputError
from geoppp._util.notes import Note

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_MONTHS = tuple(month.casefold() for month in MONTHS)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_HOW = "date_order= (--date-order), or end the file's path with |dates="

# Set by hand, as logs of odds. The first proves an order, and the second casts doubt on the usual
# one. Dates that are less likely than the third are absurd.
_PROOF, _DOUBT, _ABSURD = math.log(1000), math.log(20), math.log(1e-5)
_NEARLY_ALL, _MIN_DATES = 0.9, 5  # of each kind of cell, to show that a spreadsheet swapped some


@dataclass(frozen=True)
class Reading:
    order: str
    swapped: bool = False  # a spreadsheet took the day for the month in the dates that it converted


@dataclass(frozen=True, eq=False)
class WrittenDays:
    """The distinct days of a column as they are written, with no clock."""

    texts: Sequence[str]

    def days(self, reading: Reading) -> Floats:
        """Since 1970 began, and NaN where a text spells no day."""
        days = self._by_order[reading.order]
        return np.where(self._is_converted, self._swapped, days) if reading.swapped else days

    def notes(self, reading: Reading, name: str, source: str | None = None) -> tuple[Note, ...]:
        notes, of = [], f" of {source}" if source else ""
        if self.is_open.any():
            notes.append(Note("dates_in_order", name=name, of=of, order=ORDERS[reading.order]))
        if reading.swapped:
            notes.append(Note("dates_swapped_back", name=name, of=of))
        return tuple(notes)

    def reading(
        self, name: str, named: str | None = None, usual: str | None = None, daily: bool = False
    ) -> Reading:
        """The ``named`` order if it is possible, and otherwise the one that the dates prove.

        The ``usual`` order is that of the other files, and ``daily`` says that theirs are not the
        first days of months.
        """
        order = self._order(name, named, usual, daily)
        return Reading(order, self._were_swapped(name, order, named))

    @cached_property
    def is_open(self) -> Bools:
        """Which texts spell a day that depends on the order."""
        days = np.array(list(self._by_order.values()))
        return np.isfinite(days).any(axis=0) & (days != days[0]).any(axis=0)

    @property
    def looks_swapped(self) -> bool:
        """Whether converted dates are absurd, and run day by day with day and month exchanged."""
        days, swapped = self._by_order["ymd"][self._is_converted], self._swapped[self._is_converted]
        if not len(days) or np.isnan(swapped).any():
            return False
        return _log_chance(days) < _ABSURD < _log_chance(swapped, daily=True)

    def _order(self, name: str, named: str | None, usual: str | None, daily: bool) -> str:
        texts = np.array(self.texts, dtype=object)[self.is_open]
        days = {order: each[self.is_open] for order, each in self._by_order.items()}
        unread = {order: texts[np.isnan(each)] for order, each in days.items()}
        possible = [order for order in ORDERS if not len(unread[order])]
        if not possible:
            one, other = sorted(ORDERS, key=lambda order: len(unread[order]))[:2]
            part = {"dmy": "day", "mdy": "month", "ymd": "year"}[one]
            example = next((text for text in unread[other] if text not in unread[one]), texts[0])
            raise InputError(
                f"The dates in {name!r} put the {part} first in {example!r} but not in "
                f"{unread[one][0]!r}. Write them all as year-month-day, such as 2024-01-31."
            )
        if named in possible:
            return str(named)
        if "dmy" in possible and all(re.search(r"[.a-zA-Z]", text) for text in texts):
            usual, days["mdy"] = "dmy", days["dmy"]  # nobody writes month.day.year
        chance = {order: _log_chance(each, daily) for order, each in days.items()}

        def is_sound(order: str) -> bool:
            return max(chance[order], _log_chance(self._by_order[order], daily)) > _ABSURD

        best = max(possible, key=chance.__getitem__)
        rivals = [order for order in possible if (days[order] != days[best]).any()]
        if not rivals:
            nearly = [order for order in ORDERS if 0 < len(unread[order]) < len(texts) / 2]
            if is_sound(best) or not (rivals := list(filter(is_sound, nearly))):
                return best
            raise InputError(
                f"The dates in {name!r} seem to be {ORDERS[rivals[0]]}, but "
                f"{unread[rivals[0]][0]!r} cannot be. Correct it. If they are {ORDERS[best]}, and "
                f"all on a few days of the month, say {best} with {_HOW}{best}."
            )
        if is_sound(best) and chance[best] - max(chance[order] for order in rivals) > _PROOF:
            return best
        if usual in possible and (chance[best] - chance[usual] < _DOUBT or not is_sound(best)):
            return usual
        example = texts[days[rivals[0]] != days[best]][0]
        parts = "year or the day" if "ymd" in (best, rivals[0]) else "day or the month"
        raise InputError(
            f"The dates in {name!r}, such as {example!r}, could have the {parts} first. Name their "
            f"order, {' or '.join(possible)}, with {_HOW}{best}."
        )

    def _were_swapped(self, name: str, order: str, named: str | None) -> bool:
        """A spreadsheet that expects the other order converts days 1 to 12, and leaves the rest."""
        days = self._by_order[order]
        left, converted = days[self.is_open], days[self._is_converted]
        swapped = self._swapped[self._is_converted]
        if named == "ymd" or not (len(left) and len(converted)) or (swapped == converted).all():
            return False
        if min(np.isfinite(swapped).mean(), (_day_of_month(left) > 12).mean()) < _NEARLY_ALL:
            return False
        months = moments_of(np.array([left.min(), left.max()])).astype("datetime64[M]")
        first, last = days_of(months + np.array([0, 1], "timedelta64[M]")) + np.array([0, 11])
        as_they_are, exchanged = (((x >= first) & (x <= last)).sum() for x in (converted, swapped))
        if as_they_are > exchanged:
            return False
        if np.isfinite(swapped).all() and (named or min(len(left), len(swapped)) >= _MIN_DATES):
            return True
        raise swap_error(name)

    @cached_property
    def _by_order(self) -> dict[str, Floats]:
        days = np.array([_spelt(text) for text in self.texts]).reshape(-1, len(ORDERS))
        return dict(zip(ORDERS, days.T, strict=True))

    @cached_property
    def _is_converted(self) -> Bools:
        """Which texts are as a spreadsheet's cells of dates are read."""
        is_iso = np.array([bool(_YEAR_FIRST.fullmatch(text)) for text in self.texts], dtype=bool)
        return is_iso & np.isfinite(self._by_order["ymd"])

    @cached_property
    def _swapped(self) -> Floats:
        pairs = zip(self.texts, self._is_converted, strict=True)
        return np.array([_day(t[:4], t[8:], t[5:7]) if is_iso else np.nan for t, is_iso in pairs])


def swap_error(name: str) -> InputError:
    return InputError(
        f"A spreadsheet may have swapped the day and the month of the dates that it converted in "
        f"{name!r}: nearly all fall on days 1 to 12. To swap them back, name the order in which "
        f"they were typed, dmy or mdy, with {_HOW}dmy. To take them as they are, name ymd."
    )


def _day_of_month(days: Floats) -> Floats:
    return days - days_of(moments_of(days).astype("datetime64[M]")) + 1


def _log_chance(days: Floats, daily: bool = False) -> float:
    """That dates scattered over these months would keep to so narrow a range of days of the month.

    Unless they are known to be ``daily``, first days stand for their months.
    """
    days = np.unique(days[np.isfinite(days)])
    of_month = _day_of_month(days)
    if len(days) < 2 or (not daily and (of_month == 1).all()):
        return 0.0
    room: Floats = np.unique(np.unique(days - of_month)[:, None] + np.arange(1.0, 32))
    every = _day_of_month(room[(room >= days[0]) & (room <= days[-1])])
    return (len(days) - 1) * math.log(
        np.mean((every >= of_month.min()) & (every <= of_month.max()))
    )


def _spelt(text: str) -> tuple[float, float, float]:
    """The day that a text spells in each of the `ORDERS`."""
    text = _WEEKDAY.sub("", text.casefold())
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"(?<=^\d{4})m(?=\d\d?$)", "-", text)  # Stata's and Eurostat's 2024m1
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    parts = re.findall(r"[0-9]+|[^\W\d]+", text)
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    words = [part for part in parts if part not in numbers]
    if len(parts) not in (2, 3) or len(words) > 1 or (words and words[0][:3] not in _MONTHS):
        return (np.nan,) * 3
    month = [str(_MONTHS.index(word[:3]) + 1) for word in words]
    if len(parts) == 2:  # a month stands for its first day
        number, year = sorted(month + numbers, key=len)
        return (_day(year, number, "1") if re.fullmatch(r"[12]\d{3}", year) else np.nan,) * 3
    first, middle, last = numbers[0], month[0] if month else numbers[1], numbers[-1]
    year_first = _day(first, middle, last)
    if len(first) == 4:
        return (year_first,) * 3
    if not month:
        return _day(last, middle, first), _day(last, first, middle), year_first
    year_last = _day(last, middle, first)
    return year_last, year_last, year_first if parts[1] in words and len(last) == 2 else year_last


def _day(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4) or max(len(month), len(day)) > 2:
        return np.nan
    number = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100  # as in POSIX
    try:
        return datetime.date(number, int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def are_daily(days: Floats) -> bool:
    """Whether some are not the first day of a month."""
    return bool((_day_of_month(days) > 1).any())
