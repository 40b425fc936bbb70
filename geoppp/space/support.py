"""Where events could have been, in pieces, and what was observed there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoppp._util.arrays import Bools, Floats, Ints, largest_by, sum_by
from geoppp._util.grid import Grid
from geoppp._util.notes import Note
from geoppp.space.window import Window

MAX_STAND_INS = 100_000  # a budget of memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Support(ABC):
    """m pieces of the window or of its streets, each in one cell and one zone."""

    grid: Grid
    cell: Ints  # (m,)
    zone: Ints  # (m,) polygon of the window
    patch: Ints  # (m,) a label that changes only at the borders of polygons
    xy: Floats  # (m, 2) centroids
    area: Floats  # (m,) m²
    weight: Floats  # (m,) km², km of street or exposure, above zero
    data: pd.DataFrame  # m rows of covariates, none missing
    exposure: str | None  # the name of the one that `weight` holds
    notes: tuple[Note, ...]
    length: Floats | None = None  # (m,) metres, if the pieces are of streets

    @abstractmethod
    def locate(self, xy: Floats, tolerance: float = 1.0) -> Ints:
        """The piece of each point (n, 2), as for an event; -1 where an event would be left out."""

    @abstractmethod
    def covariates_at(self, xy: Floats) -> tuple[pd.DataFrame, Floats]:
        """Those at points (n, 2), and the weight (n,) of a km² or a km there."""

    @abstractmethod
    def polygon_shares(self, layer: Window) -> tuple[Ints, Ints, Floats]:
        """Each polygon and piece that overlap, with the share of the piece in the polygon."""

    def only(self, kept: Bools) -> Self:
        """With only some of the pieces."""
        arrays: Any = {n: v[kept] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays, data=self.data[kept].reset_index(drop=True))


class SharedEvents(NamedTuple):
    """For the events that lie in several pieces, as at a junction: t entries, in order of event."""

    event: Ints
    piece: Ints
    share: Floats  # an event's add up to 1
    data: pd.DataFrame  # the event's covariates in that piece


@dataclass(frozen=True, eq=False)
class Points:
    """n events at known places. Of the pieces that share one, ``piece`` is drawn at random."""

    piece: Ints  # (n,) one of the event's own zone, or -1 if the event is left out
    data: pd.DataFrame  # n rows of covariates
    shared: SharedEvents | None = None
    position: Floats | None = None  # (n,) along the streets, if it is on them
    side: Ints | None = None  # (n,) likewise: 0 for the left, and 1 for the right

    @property
    def place(self) -> Ints:
        """That of each event in the likelihood, whose places are the pieces."""
        return self.piece

    @property
    def count(self) -> Floats:
        return np.ones(len(self.piece))

    def of_places(self, values: NDArray[Any]) -> NDArray[Any]:
        """The value of each place, from those (m,) of the pieces."""
        return values

    def shares(self) -> tuple[Ints, Ints, Floats]:
        """Each event and piece that go together, with the piece's share of the event."""
        shared, is_whole = self.shared, np.ones(len(self.piece), bool)
        if shared is None:
            return np.flatnonzero(is_whole), self.piece, self.count
        is_whole[shared.event] = False
        return (
            np.append(np.flatnonzero(is_whole), shared.event),
            np.append(self.piece[is_whole], shared.piece),
            np.append(np.ones(is_whole.sum()), shared.share),
        )

    def keep(self, mask: Bools) -> "Points":
        """With only some of the events."""
        shared = self.shared
        if shared is not None:
            rows, number = mask[shared.event], np.cumsum(mask) - 1
            data = shared.data[rows].reset_index(drop=True)
            shared = SharedEvents(
                number[shared.event[rows]], shared.piece[rows], shared.share[rows], data
            )
        arrays = {n: v[mask] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays, data=self.data[mask].reset_index(drop=True), shared=shared)


@dataclass(frozen=True, eq=False)
class Totals:
    """n counts, each of the events in one of g groups of pieces: a polygon or a street segment.

    A group may have several counts, as for several weeks, or none. Those add up.
    """

    group: Ints  # (m,) of each piece
    scale: Floats  # (m,) its group's whole weight over that of the group's pieces
    main_piece: Ints  # (g,) the one with the most weight, which stands for the group
    place: Ints  # (n,) the group of each count, which is its place in the likelihood
    count: Floats  # (n,)
    data: pd.DataFrame  # n rows: the covariates of that group's main piece
    shared = None

    @classmethod
    def on(
        cls, support: Support, group: Ints, whole: Floats, place: Ints, count: Floats
    ) -> "Totals":
        """``whole`` (g,) is each group's weight, with any of it that has no piece."""
        main, scale = largest_by(group, support.weight), whole / sum_by(group, support.weight)
        data = support.data.take(main[place]).reset_index(drop=True)
        return cls(group, scale[group], main, place, count, data)

    def of_places(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[self.main_piece]

    def shares(self) -> tuple[Ints, Ints, Floats]:
        """Each count, a piece of its group, and its events."""
        return np.arange(len(self.place)), self.main_piece[self.place], self.count

    def stand_ins(self, weight: Floats) -> tuple[Ints, Ints]:
        """The piece and the count of events that are spread evenly over each group's ``weight``.

        They stand in for the events wherever those give a centre, a knot or a typical value.
        """
        totals = sum_by(self.place, self.count, len(self.main_piece))
        in_pieces = (totals / sum_by(self.group, weight))[self.group] * weight
        size = min(int(totals.sum()), MAX_STAND_INS)

        def spread(group: Ints, events: Floats) -> Ints:
            order = np.argsort(group, kind="stable")
            running = np.cumsum(events[order])
            return order[np.searchsorted(running, (np.arange(size) + 0.5) * running[-1] / size)]

        return spread(self.group, in_pieces), spread(self.place, self.count)


Observed = Points | Totals
