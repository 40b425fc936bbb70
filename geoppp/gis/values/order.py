"""The order in which people expect classes: "<5", "5-9", "10-14", "65+"; "Ward 2", "Ward 10"."""

import math
import re

_BELOW = r"<=?|≤|\b(?:under|below|less than|fewer than|younger than|up to)"
_ABOVE = r">=?|≥|\b(?:over|above|more than|older than|at least)"
_LEAD_IN = re.compile(rf"(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE}))? ?[$€£]?$")
_AMOUNT = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?", re.ASCII)
_INTERVAL = re.compile(r"[\[(] ?(-?(?:inf|\d+(?:\.\d+)?(?:e[+-]?\d+)?)) ?[,;]", re.ASCII)


def in_natural_order(keys: list[str]) -> list[str]:
    """Folded labels, sorted by the numbers in them and otherwise by the alphabet."""
    try:
        return sorted(sorted(keys), key=float)
    except ValueError:
        return sorted(sorted(keys), key=_place)


def _place(key: str) -> tuple[str, float, int, str]:
    """The words before the first number, that number, the side of it, and the rest."""
    if interval := _INTERVAL.match(key):  # as R's cut() and pandas write bands
        return "", float(interval[1]), 0, key
    amount = _AMOUNT.search(key)
    if amount is None:
        return key, -math.inf, 0, ""
    words, rest = key[: amount.start()], key[amount.end() :]
    lead_in = _LEAD_IN.search(words)
    assert lead_in is not None  # every part of it is optional
    side = -1 if lead_in["below"] else 1 if lead_in["above"] else 0
    rest = re.sub(r"\d+", lambda digits: digits[0].zfill(20), rest)
    return words[: lead_in.start()].rstrip(), float(amount[0].replace(",", "")), side, rest
