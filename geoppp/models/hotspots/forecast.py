"""The Forecast: what a trend, a smoothed map and a kernel map all give hotspots and scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.models.hotspots.places import Cells, Segments
from geoppp.notes.note import Note
from geoppp.output.content import ScaleKind

_Places = TypeVar("_Places", bound=Cells | Segments, covariant=True)


class LaterCount(NamedTuple):
    """How many events came in another period, and how many a model with time expected."""

    figures: dict[str, float]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Forecast(Generic[_Places]):
    """The events expected in each of u places; zero where the model has nothing."""

    places: _Places
    expected: Floats  # (u,)
    pooled: "Callable[[int], Forecast[_Places]] | None" = None  # a map that shows no address
    automatic_bandwidth: float | None = None  # of the study's kernel map, if it is known already
    scale: ScaleKind = "sequential"  # of its picture, on cells
    years: float = 1.0  # that the expected events are of, if there is time
    later_count: Callable[[pd.DataFrame], LaterCount] | None = None  # likewise

    @property
    def intensity(self) -> Floats:
        """Per m², or per metre of street."""
        return self.expected / self.places.size
