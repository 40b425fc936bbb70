"""A drawing as panels that can each be drawn on any axes, and the marks along those axes.

`plot()` puts the panels on one figure. A report gives each its own picture, and sets the titles and
legends as text round them, so that a narrow page can rearrange them. Sizes are in points.
"""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from geoppp.output.drawings.maps import Ink

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.colors import Normalize

FONT_SIZE = 8.5  # this and the other sizes in the plots and maps are judgements
LINE_HEIGHT = 1.2 * FONT_SIZE
AXIS_COLOUR = "#525c66"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Ticks = dict[float, str]
Tooltips = dict["Collection", Sequence[str]]  # a text for each member, or none. All look alike


@dataclass(frozen=True)
class ColourBar:
    palette: Sequence[str]
    norm: "Normalize"
    ticks: Ticks
    label: str
    extend: Any  # the ends that some values lie beyond, in matplotlib's words


@dataclass(frozen=True)
class Subplot:
    title: str
    draw: Callable[["Axes"], Tooltips]
    x_label: str = ""
    y_label: str = ""
    colour_bar: ColourBar | None = None
    x_kind: Hashable = None  # panels of one kind may be drawn in turn on the same axes


@dataclass(frozen=True)
class PanelLayout:
    subplots: Sequence[Subplot]
    height: float  # of each one's axes
    legend: Mapping[str, Ink] = field(default_factory=dict)
    label: str = ""  # of all the x axes
    shares_rows: bool = False  # whether all have the same names down the side
    aspect: float | None = None  # of a map: width over height
    min_width: float = 0.0  # of axes whose text would otherwise overlap

    @property
    def columns(self) -> int:
        return 2 if len(self.subplots) == 4 else min(len(self.subplots), 3)


def label_text(text: object, width: int = 32, lines: int = 3) -> str:
    """Text wrapped to fit, which matplotlib will not read as mathematics, and SVG can hold."""
    letters = (" " if unicodedata.category(each) in ("Cc", "Cs") else each for each in str(text))
    wrapped = textwrap.wrap("".join(letters).translate({0xFFFE: " ", 0xFFFF: " "}), width)
    shown = "\n".join(wrapped[:lines]) + ("…" if len(wrapped) > lines else "")
    return shown.replace("$", r"\$")


def shortened(text: object, letters: int) -> str:
    """A label of one line."""
    text = str(text)
    return label_text(text if len(text) <= letters else f"{text[: letters - 1]}…", letters)


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """About that of the longest line. It cannot be measured, as a browser chooses the font."""
    return size * max(sum(map(_letter_width, line)) for line in text.split("\n"))


def _letter_width(letter: str) -> float:
    return 1.0 if unicodedata.east_asian_width(letter) in "WF" else 0.7 if letter.isupper() else 0.6


def tick_text(value: float, position: object = None) -> str:
    return f"{value:z,.10g}".replace("-", "−")


def round_locator(steps: int = 5) -> Any:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(steps, steps=[1, 2, 5, 10])


def round_ticks(low: float, high: float) -> Ticks:
    slack = 1e-9 * (high - low)
    values = round_locator().tick_values(low, high).tolist()
    return {value: tick_text(value) for value in values if low - slack <= value <= high + slack}


def ratio_ticks(low: float, high: float) -> Ticks:
    """By their logs, up to six round numbers whose logs lie between the limits."""
    from matplotlib.ticker import LogLocator

    span, decade = high - low, math.log(10)
    if span >= 5.5 or abs(high) >= 30:  # where the ratios themselves may overflow
        powers = round_ticks(low / decade, high / decade)
        return {power * decade: _power_text(round(power)) for power in powers if power % 1 == 0}
    steps = (1, 1.5, 2, 3, 5) if span < 2.2 else (1, 2, 5) if span < 3.8 else (1, 3)
    locator = round_locator() if span < 1.3 else LogLocator(subs=steps, numticks=9)
    values = locator.tick_values(*np.exp([low, high]))
    return {math.log(v): tick_text(v) for v in values if v > 0 and low <= math.log(v) <= high}


def _power_text(power: int) -> str:
    return tick_text(10.0**power) if abs(power) < 5 else f"10{str(power).translate(_SUPERSCRIPTS)}"
