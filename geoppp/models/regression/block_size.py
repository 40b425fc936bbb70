"""What the block methods share: the choice of size, its checks, and the words that record it."""

from dataclasses import dataclass

import numpy as np
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import Bounds, longer_side
from geoppp.basics.errors import InputError, counted
from geoppp.basics.text import amount
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note
from geoppp.stats.blocks.size import LEAST_SHARE, Dependence, choose_size
from geoppp.stats.core.tiling import Tiling

LEAST_BLOCKS = 4  # a judgement: two by two
DOUBTFUL_SHARE = 0.75  # of the variance: with less, errors are over 13% too small
SIZE_ARGUMENT = "size=, --block-size"


@dataclass(frozen=True)
class BlockSize:
    """A side in metres, and the share of the variance that blocks of it capture."""

    metres: float
    captured: float
    chosen: bool  # from the data, in which case the methods correct their bias

    @classmethod
    def given(cls, size: float, dependence: Dependence, argument: str) -> "BlockSize":
        refuse_large(size, dependence.bounds, argument)
        return cls(float(size), dependence.captured(size), False)

    @classmethod
    def best(cls, sizes: list[float], dependence: Dependence) -> "BlockSize":
        size = choose_size(sizes, dependence)
        return cls(size, dependence.captured(size), True)

    @property
    def correction(self) -> float:
        """The factor that restores the variance between blocks, if the size was chosen."""
        return 1 / self.captured if self.chosen else 1.0

    def describe(self, blocks: int, overlap: float = 0.0) -> str:
        overlapping = f" that overlap by {100 * overlap:g}%" if overlap else ""
        return f"{counted(blocks, 'block')} of {amount(self.metres)}{overlapping}"

    def settings(self, blocks: int) -> dict[str, object]:
        return {
            "block_size": self.metres,
            "block_size_chosen": self.chosen,
            "blocks": int(blocks),
            "block_correction": self.correction,
        }

    def notes(self, argument: str = SIZE_ARGUMENT) -> tuple[Note, ...]:
        size, raised = self.metres, float(np.sqrt(self.correction) - 1)
        if self.chosen:
            raising = Note("block_errors_raised", share=raised) if raised >= 0.005 else None
            doubt = Note("clusters_fill_blocks") if self.captured <= LEAST_SHARE else None
            return (Note("block_size_chosen", size=size, raising=raising, doubt=doubt),)
        if self.captured >= DOUBTFUL_SHARE:
            return ()
        return (Note("blocks_too_small", size=size, missed=1 - self.captured, argument=argument),)


def refuse_large(size: float, bounds: Bounds, argument: str) -> None:
    """Refuse a block that would hold the whole study area."""
    if size >= (side := longer_side(bounds)):
        west, south, east, north = bounds
        raise InputError(
            f"A block of {amount(size)} is as large as the study area or larger: that measures "
            f"{amount(east - west)} by {amount(north - south)}. Use about {amount(side / 5)}, or "
            f"give no size ({argument}) to have one chosen."
        )


def refuse_few(blocks: int, columns: int, noun: str, size: float, argument: str) -> None:
    """Refuse a given size that leaves too few blocks for a covariance of so many ``columns``."""
    if blocks < (least := max(LEAST_BLOCKS, columns + 1)):
        raise InputError(
            f"Too few blocks: a size of {amount(size)} gives {counted(blocks, 'block')}, and the "
            f"errors of {counted(columns, noun)} need at least {least:,}. Use smaller blocks, or "
            f"give no size ({argument}) to have one chosen."
        )


def degrees_text(degrees: Floats) -> str:
    low, high = (f"{end:,.0f}" for end in (degrees.min(), degrees.max()))
    return f"t intervals on {low if low == high else f'{low} to {high}'} degrees of freedom"


def block_areas(window: Window, tiling: Tiling) -> Floats:
    """The area in m² that each block has of the window. A sliver from rounding counts as none."""
    corners = tiling.corners()
    boxes = shapely.box(*corners.T, *(corners + tiling.size).T)
    shapely.prepare(window.union)
    whole = shapely.contains_properly(window.union, boxes)
    cut = ~whole & shapely.intersects(window.union, boxes)
    areas = whole * tiling.size**2
    areas[cut] = shapely.area(shapely.intersection(boxes[cut], window.union))
    return areas * (areas > 1e-9 * tiling.size**2)
