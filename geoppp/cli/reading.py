"""The options that say how to read the events."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

from geoppp.cli.options import option


@dataclass(frozen=True)
class EventOptions:
    x: Annotated[str | None, option("Events", "COL", "Column of longitude or easting.")] = None
    y: Annotated[str | None, option("Events", "COL", "Column of latitude or northing.")] = None
    crs: Annotated[
        str | None,
        option("Events", "CRS", "CRS of inputs that carry none; 'local' is plain metres.", "--crs"),
    ] = None
    where: Annotated[
        str | None, option("Events", "EXPR", 'Keep only some rows, as in "year(date) >= 2023".')
    ] = None
    count: Annotated[
        str | None, option("Events", "COL", "Column with the number of events in each row.")
    ] = None

    def read(self, source: str) -> Any:
        from geoppp.gis.reading.events import read_events

        return read_events(source, **dataclasses.asdict(self))
