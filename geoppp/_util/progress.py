"""Progress of long steps. The library reports it; only a listener, if there is one, shows it."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
Listener = Callable[[str, float], None]

LONG_ROWS = 250_000  # set by hand: a pass over fewer is over too soon to watch

_listener: ContextVar[Listener | None] = ContextVar("geoppp_progress", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send each step's label and the share of it that is done to ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(label: str, done: float = 0.0) -> None:
    """Say that the share ``done`` (0 to 1) of the step ``label`` is finished."""
    if listener := _listener.get():
        listener(label, done)


def tracked(items: Iterable[_Item], label: str, total: int) -> Iterator[_Item]:
    """Yield ``items``, reporting after each one."""
    report(label)
    for done, item in enumerate(items, start=1):
        yield item
        report(label, done / total)


def watched(items: Collection[_Item], label: str, rows: int) -> Iterable[_Item]:
    """`tracked`, if the items work on enough ``rows`` for anyone to wait."""
    return tracked(items, label, len(items)) if rows > LONG_ROWS else items
