"""What `geoppp density` and `geoppp risk` share."""

from dataclasses import dataclass
from typing import Annotated

from geoppp.cli.options import option


@dataclass(frozen=True)
class MapOptions:
    bandwidth: Annotated[
        float | None, option(None, "M", "Standard deviation of the kernel; by default automatic.")
    ] = None
    cell_size: Annotated[float | None, option(None, "M", "Side of the map's cells.")] = None
