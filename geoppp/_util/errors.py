"""The two errors a user meets, and the checks and phrases their messages share."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import TypeGuard

# Past these, the squares and ratios of lengths overflow. Times in nanoseconds need the upper one.
SMALLEST, LARGEST = 1e-18, 1e18


class InputError(ValueError):
    """A file, argument or formula cannot be used. The message gives the value and the fix.

    Examples
    --------
    >>> import geoppp
    >>> try:
    ...     geoppp.se.Jackknife(size=-5)
    ... except geoppp.InputError as error:
    ...     print(error)
    size must be a positive number, not -5.
    """


class FitError(RuntimeError):
    """The inputs are sound, but the model or its errors cannot be estimated from them.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> try:
    ...     geoppp.fit_multitype(events, "offense ~ income + I(2 * income)", window=tracts)
    ... except geoppp.FitError as error:
    ...     print(error)
    The term 'I(2 * income)' is collinear with 'income'...
    """


def counted(count: float, noun: str) -> str:
    """A count with its noun: "1 event", "5,378 events"."""
    return f"{count:,.0f} {noun if count == 1 else noun + 's'}"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quoted names joined by commas, cut short after ``most``."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of ``choices``, or lists them if none is near."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    if near := get_close_matches(str(name).casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from {listed(by_folded.values(), most=30)}." if by_folded else ""


def is_number(value: object) -> TypeGuard[float]:
    """Whether a value is a real number, of any type but bool."""
    return isinstance(value, Real) and not isinstance(value, bool)


def require_positive(name: str, value: object, *, optional: bool = True) -> None:
    """Refuse anything but a number above zero, of a workable size, or, where optional, None."""
    if value is None and optional:
        return
    if not is_number(value) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    if not SMALLEST <= (number := float(value)) <= LARGEST:
        raise InputError(
            f"{name} is {number:g}, too {'small' if number < 1 else 'large'} to compute with. "
            "Check its unit: lengths are in metres."
        )


def require_count(name: str, value: object, minimum: int) -> None:
    """Refuse anything but a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from {listed(choices)}.")


def require_share(name: str, value: object, *, whole: bool = True) -> None:
    """Refuse anything but a number above 0 and below 1 or, if ``whole`` allows it, 1 itself."""
    if not is_number(value) or not (0 < value < 1 or (whole and value == 1)):
        most = "at most 1" if whole else "below 1"
        raise InputError(f"{name} must be above 0 and {most}, as 0.05 is for 5%; not {value!r}.")


def require_overlap(value: object) -> None:
    """Refuse an overlap of blocks that is not a share from 0 to 0.95."""
    if not is_number(value) or not 0 <= float(value) <= 0.95:
        raise InputError(f"overlap must be a share from 0 to 0.95, not {value!r}.")
