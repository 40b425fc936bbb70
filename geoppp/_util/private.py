"""Which values of the events' rows may be quoted in outputs, which are made to be passed on."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

HIDDEN = "[hidden]"
MANY_ROWS = 5  # the usual limit for small counts in health statistics

QUOTED = r"""(?<![\w'"])(?P<label>'(?:[^'\\]|\\.)*'|"[^"]*")"""
NUMBER = r"(?<![\w.])(?<!\d,)(\d+(?:,\d{3})*)"  # a whole count, such as 1,234
_ROWS = f"(?P<rows>{NUMBER})"
_LABELLED = (
    re.compile(rf"{QUOTED}: (?:[\d,]+ of )?{_ROWS}"),  # 'Arson': 3 of 200
    re.compile(rf"{_ROWS}(?: events?)? of {QUOTED}"),  # all 3 events of 'Arson'
)
_withheld: ContextVar[set[str] | None] = ContextVar("withheld", default=None)


def are_few_rows(rows: float) -> bool:
    return 0 < rows < MANY_ROWS


class Unquoted(str):
    """A value that a note records, and does not show."""

    def __repr__(self) -> str:
        return HIDDEN


def if_shared(label: str, rows: float) -> str:
    """A class to quote, unless so few rows have it that it may be a name or an address."""
    return label if rows >= MANY_ROWS else Unquoted(label)


def without_rare_labels(text: str) -> str:
    """Likewise for the classes that a text gives with their numbers of events."""

    def shown(match: re.Match[str]) -> str:
        is_rare = int(match["rows"].replace(",", "")) < MANY_ROWS
        return match[0].replace(match["label"], HIDDEN) if is_rare else match[0]

    for pattern in _LABELLED:
        text = pattern.sub(shown, text)
    return text


def withhold(typed: Iterable[str]) -> None:
    """Mark values that the user typed as private, for whoever quotes the command."""
    if (withheld := _withheld.get()) is not None:
        withheld.update(typed)


@contextmanager
def withholding() -> Iterator[set[str]]:
    """The set that `withhold` adds to meanwhile."""
    token = _withheld.set(withheld := set[str]())
    try:
        yield withheld
    finally:
        _withheld.reset(token)
