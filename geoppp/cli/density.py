"""``geoppp density``."""

from dataclasses import asdict
from typing import Annotated

import geoppp
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.reading import EventOptions
from geoppp.cli.flags.scoring import ScoreOptions
from geoppp.cli.mapping import MapOptions, finish_map
from geoppp.cli.options import WINDOW_HELP, EventsArgument, option


def density(
    events: EventsArgument,
    *,
    window: Annotated[str, option(None, "PATH", WINDOW_HELP)],
    smoothing: MapOptions,
    prediction: ScoreOptions,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """A smoothed map of events per km²."""
    out.check()
    prediction.check()
    table, zones = reading.load(events, window, out)
    result = geoppp.kernel_density(table, window=zones, crs=reading.crs, **asdict(smoothing))
    finish_map(result, {}, prediction.run(result, reading), out)
