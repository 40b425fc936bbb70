"""What results hand to the writers: layers for a GeoPackage, and sections for a report.

All text here is plain text. Each writer escapes it for its own format.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from geoppp._util.arrays import Floats, Ints
from geoppp._util.grid import Grid

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure as Figure
    from pandas import DataFrame
    from pyproj import CRS
else:
    Figure = "matplotlib.figure.Figure"  # for annotations: matplotlib is slow to import

# "z" is for standardised residuals, "diverging" for anything else that is centred on zero.
# "ratio" is for zones, and diverges at 1.
# "change" is for changes in percent, whose classes are those of their ratios.
# "p" is for p-values, where it is the small ones that matter.
# "chance" is for rasters of probabilities, where it is the large ones; "log" for very skewed ones.
# "peaks" is for streets, of which only the highest few are to stand out.
ScaleKind = Literal[
    "z", "diverging", "ratio", "change", "sequential", "p", "chance", "log", "peaks"
]
# Where a section goes in a report. The first screen has the parts of all "findings" and then of all
# "cautions", without their titles. Beside them is the first picture of the last "lead", as a check
# that was asked for comes after its fit. What is left of any lead goes with the "results".
Role = Literal["findings", "cautions", "lead", "results", "appendix"]


@dataclass(frozen=True)
class Shading:
    """A map style that colours features by a numeric column."""

    name: str
    column: str
    scale: ScaleKind = "sequential"
    missing: str = "No value"  # what the legend calls a null
    count: str | None = None  # a column of event counts: polygons where it is 0 are hatched


@dataclass(frozen=True)
class Outline:
    """A map style that draws the borders of polygons over other layers, or lines under them."""

    name: str
    colour: str = "#000000"
    label: str | None = None  # a column whose values are written beside the shapes
    is_faint: bool = False  # thin lines, over the other layers


@dataclass(frozen=True, eq=False)
class Counts:
    """The true counts (r, k) of r places or periods, and what else a reader would know of them."""

    values: Floats
    sums: Floats | None = None  # (r, q): the weights of each sum over them that is known
    zones: np.ndarray | None = None  # their polygons, if they are the zones of the result
    areas: np.ndarray | None = None  # their polygons, if they lie over those zones
    # For zones on streets: the segments' counts, and each event's segment and zone.
    segments: "tuple[Counts, Ints, Ints] | None" = None
    rest: float = 0  # the events in none of them, if their total is known


@dataclass(frozen=True, eq=False)
class Revealing:
    """The ``columns`` of a table that would give away a small one of its ``counts``."""

    counts: Callable[[], Counts]
    columns: Sequence[str]
    place: Ints | None = None  # of each row, unless there is one row for each
    copied: int = 0  # how many of the first columns are the user's own
    exposure: str | None = None  # the names among those that the model uses
    covariates: Collection[str] = ()
    coarsened: Literal["all", "hidden", None] = None  # the outlines that may point to a home


@dataclass(frozen=True, eq=False)
class VectorLayer:
    """Points, lines or polygons. The first style is the one that QGIS opens with."""

    name: str
    table: "GeoDataFrame"
    description: str = ""
    styles: tuple[Shading | Outline, ...] = ()
    leads: bool = False  # whether it is the map that the file opens with
    is_timed: bool = False  # whether its rows have a start and an end, for QGIS's time slider
    revealing: Revealing | None = None


@dataclass(frozen=True, eq=False)
class RasterLayer:
    """Values (rows, columns) on a grid, NaN where there are none. ``crs`` None is plain metres."""

    name: str
    values: Floats
    grid: Grid
    crs: "CRS | None"
    description: str = ""
    scale: ScaleKind = "sequential"
    limit: float = math.inf  # the colour scale goes no further from zero
    leads: bool = False  # whether it is the map that the file opens with


@dataclass(frozen=True, eq=False)
class Table:
    """Rows without geometry. The index is not kept.

    In a report, ``description`` is the caption and the columns' names are the headings.
    """

    name: str
    table: "DataFrame"
    description: str = ""
    most_rows: int | None = None  # that a report shows
    headings: Mapping[str, str] = field(default_factory=dict)  # for columns, in place of names
    revealing: Revealing | None = None


Layer = VectorLayer | RasterLayer | Table


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Facts:
    """Labels, each with a short value."""

    values: Mapping[str, object]


@dataclass(frozen=True)
class Verbatim:
    """Text to be typed, such as a command."""

    text: str


class Drawing(ABC):
    """A plot or a map, as data."""

    @property
    @abstractmethod
    def description(self) -> str:
        """What it shows, for a reader who cannot see it."""

    def guarded(self) -> Self:
        """Without what it would work out for itself, if that could give a small count away."""
        return self


@dataclass(frozen=True)
class Picture:
    """A drawing that is made only when it is needed."""

    draw: Callable[[], Drawing]
    caption: str


SectionPart = str | Bullets | Facts | Verbatim | Table | Picture


@dataclass(frozen=True)
class Section:
    """A heading and what follows it. A string is a paragraph.

    The report gathers the ``references`` of all its sections at the end.
    """

    title: str
    parts: Sequence[SectionPart]
    references: tuple[str, ...] = ()
    role: Role = "results"


def finding_section(*sentences: str) -> Section:
    return Section("", [Bullets(sentences)] if sentences else [], role="findings")


def caution_section(*paragraphs: str) -> Section:
    return Section("", paragraphs, role="cautions")


def methods_section(title: str, text: str, *references: str) -> Section:
    return Section(title, [text], references, "appendix")
