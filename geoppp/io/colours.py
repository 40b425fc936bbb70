"""Colour scales, shared by the QGIS styles and the plots so that the two maps agree.

They are ColorBrewer's RdBu and YlOrRd (Cynthia Brewer, Apache 2.0), both safe for colour-blind
readers. Red means more in each. RdBu's middle is tinted, so that a hole does not pass for a zone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from geoppp._util.arrays import Floats
from geoppp.io.content import RasterLayer, ScaleKind

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

DIVERGING = ("#2166ac", "#67a9cf", "#d1e5f0", "#eeece3", "#fddbc7", "#ef8a62", "#b2182b")
SEQUENTIAL = ("#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#fc4e2a", "#e31a1c", "#b10026")
# For series: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#8c8c8c"
MISSING = "#bdbdbd"
BORDER = "#737373"
Z_BREAKS = (-3.0, -2.0, -1.0, 1.0, 2.0, 3.0)
Z_LABELS = (
    "Below −3: far fewer",
    "−3 to −2: fewer",
    "−2 to −1",
    "−1 to 1: as expected",
    "1 to 2",
    "2 to 3: more",
    "Above 3: far more",
)
P_BREAKS = (0.01, 0.05)
P_COLOURS = (SEQUENTIAL[6], SEQUENTIAL[3], SEQUENTIAL[0])
P_LABELS = ("p up to 0.01", "p from 0.01 to 0.05", "p above 0.05: could be chance")
LARGEST_P = 0.1  # p-values from here up share the palest colour; set by hand
SMALLEST_CHANCE = 0.5  # so do chances up to here
LOG_SPANS = (4.0, 200.0)  # set by hand: of a log scale's ends, so that a flat map looks flat
PEAK_SHARES = (0.5, 0.75, 0.9, 0.95, 0.99)  # set by hand: of the values, below each break
# The upper breaks of ratios. The narrowest is used whose last class would hold few of the values.
RATIO_BREAKS = ((1.05, 1.1, 1.2), (1.1, 1.25, 1.5), (1.25, 1.5, 2.0), (1.5, 2.5, 4.0))
_DIVERGING_KINDS = ("z", "diverging", "ratio", "change")
CHANCE_BREAKS = (0.5, 0.8, 0.9, 0.99)
# Lines, with widths in mm. Pale colours would vanish on white, so the dullest class is grey.
LINE_WIDTHS, CASING_WIDTH = (0.2, 0.8), 1.15
DULL_LINE, MISSING_LINE = "#c4c4c4", ("#a6dba0", 0.2)
SHADES = 96  # of a continuous scale. More would only make its images larger
TAIL = 0.5  # set by hand: per cent of values at each end that may lie beyond a continuous scale


@dataclass(frozen=True)
class Classes:
    """Ranges that hold their upper end. The first and the last are open."""

    breaks: tuple[float, ...]
    colours: tuple[str, ...]
    labels: tuple[str, ...]


def palette(kind: ScaleKind) -> tuple[str, ...]:
    return (
        DIVERGING if kind in _DIVERGING_KINDS else SEQUENTIAL[::-1] if kind == "p" else SEQUENTIAL
    )


def colour_map(kind: ScaleKind) -> "Colormap":
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list(kind, palette(kind), SHADES)


def series_colours(labels: Iterable[str]) -> dict[str, str]:
    return {label: COLOURS[at % len(COLOURS)] for at, label in enumerate(dict.fromkeys(labels))}


def is_even(values: Floats) -> bool:
    """Whether positive values, apart from any NaN, are the same but for rounding."""
    known = values[np.isfinite(values)]
    return not len(known) or bool(known.max() <= known.min() * (1 + 1e-6))


def value_range(values: Floats, kind: ScaleKind) -> tuple[float, float]:
    """The ends of a continuous scale, which a few outliers do not widen."""
    if kind == "p":
        return 0.0, LARGEST_P
    if kind == "chance":
        return SMALLEST_CHANCE, 1.0
    finite = values[np.isfinite(values)]
    if not finite.size:
        finite = np.zeros(1)
    low, high = map(float, np.percentile(finite, [TAIL, 100 - TAIL]))
    if low == high:
        low, high = float(finite.min()), float(finite.max())
    if kind == "log":
        high = high if high > 0 else 1.0
        low = max(low, high / LOG_SPANS[1])
        widening = math.sqrt(max(LOG_SPANS[0] * low / high, 1))
        return low / widening, high * widening
    if kind != "sequential":
        reach = max(-low, high) or 1.0
        return -reach, reach
    if high - low <= 1e-6 * abs(high):
        return (0.0, 2 * high) if high > 0 else (low - 1, high + 1)
    return (0.0 if 0 < low < 1e-3 * high else low), high  # a legend should not start at 6e-15


def raster_range(layer: RasterLayer) -> tuple[float, float]:
    low, high = value_range(layer.values.clip(-layer.limit, layer.limit), layer.scale)
    return low, min(high, layer.limit)


def log_ticks(low: float, high: float) -> list[float]:
    """A few round values along a log scale."""
    inner = np.geomspace(low, high, 9)[1::2]
    return sorted({_rounded(float(value), 1 if high > 50 * low else 2) for value in inner})


def classify(values: Floats, kind: ScaleKind) -> Classes:
    """Up to seven classes with round limits: fixed for z and p, else set by the values."""
    if kind == "z":
        return Classes(Z_BREAKS, DIVERGING, Z_LABELS)
    if kind == "p":
        return Classes(P_BREAKS, P_COLOURS, P_LABELS)
    if kind == "diverging":
        step = _rounded(value_range(values, kind)[1] / 4, digits=1)
        breaks = tuple(step * multiple for multiple in Z_BREAKS)
    elif kind == "ratio":
        breaks = _ratio_breaks(values)
    elif kind == "change":
        breaks = tuple(round(100 * (ratio - 1)) for ratio in _ratio_breaks(1 + values / 100))
    elif kind == "chance":
        breaks = CHANCE_BREAKS
    elif kind == "peaks":
        breaks = _peak_breaks(values)
    else:
        breaks = _quantile_breaks(values)
    colours = palette(kind)
    chosen = np.linspace(0, len(colours) - 1, len(breaks) + 1).round().astype(int)
    texts = [f"{value:,.6g}".replace("-", "−") for value in breaks]
    between = (f"{low} to {high}" for low, high in pairwise(texts))
    labels = (f"Up to {texts[0]}", *between, f"Above {texts[-1]}")
    return Classes(breaks, tuple(colours[index] for index in chosen), labels)


def line_looks(classes: Classes, kind: ScaleKind) -> list[tuple[str, float]]:
    """The colour and the width of each class's lines, which grow wider away from the dullest."""
    count = len(classes.colours)
    dullest = count // 2 if kind in _DIVERGING_KINDS else 0
    steps = np.abs(np.arange(count) - dullest)
    widths = np.interp(steps, (0, steps.max()), LINE_WIDTHS).round(2).tolist()
    colours = [
        colour if step else DULL_LINE for colour, step in zip(classes.colours, steps, strict=True)
    ]
    return list(zip(colours, widths, strict=True))


def _ratio_breaks(values: Floats) -> tuple[float, ...]:
    known = values[np.isfinite(values)]
    sizes = np.append(np.maximum(known, 1 / known.clip(1e-9)), 1)
    fitting = (each for each in RATIO_BREAKS if np.mean(sizes > each[-1]) < 1 / 4)
    upper = next(fitting, RATIO_BREAKS[-1])
    return (*(round(1 / value, 2) for value in reversed(upper)), *upper)


def _peak_breaks(values: Floats) -> tuple[float, ...]:
    """Round limits just above some high quantiles, so that equal values stay in one class."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return (0.0,)
    exact = np.quantile(finite, PEAK_SHARES, method="lower") * (1 + 1e-9)
    digits = 2 if finite.max() > 1.5 * finite.min() else 3
    steps = 10 ** (np.floor(np.log10(exact.clip(1e-300))) + 1 - digits)
    breaks = sorted({_rounded(float(value), digits) for value in np.ceil(exact / steps) * steps})
    return tuple([value for value in breaks if value < finite.max()] or breaks[:1])


def _quantile_breaks(values: Floats) -> tuple[float, ...]:
    """Limits of classes of about equal counts, with as few digits as keep them apart."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return (0.0,)
    exact = np.unique(np.quantile(finite, np.linspace(0, 1, len(SEQUENTIAL) + 1)[1:-1]))
    for digits in (2, 3, 4):
        breaks = sorted({_rounded(float(value), digits) for value in exact})
        if len(breaks) == len(exact):
            break
    return tuple(breaks)


def _rounded(value: float, digits: int) -> float:
    return round(value, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0.0
