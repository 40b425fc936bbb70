"""``geoppp density``."""

from dataclasses import asdict
from typing import Annotated

import geoppp
from geoppp.basics.errors import InputError
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.reading import EventOptions
from geoppp.cli.flags.scoring import SCORING, ScoreOptions
from geoppp.cli.flags.streets import OPTIONAL_WINDOW_HELP, StreetOptions
from geoppp.cli.mapping import MapOptions
from geoppp.cli.options import EventsArgument, option
from geoppp.cli.running import finish


def density(
    events: EventsArgument,
    *,
    window: Annotated[str | None, option(None, "PATH", OPTIONAL_WINDOW_HELP)] = None,
    zones: Annotated[
        str | None, option(SCORING, "PATH", "Polygons that name the hotspots, if not the window's.")
    ] = None,
    smoothing: MapOptions,
    prediction: ScoreOptions,
    network: StreetOptions,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """A kernel map of events per km², or per km of street."""
    out.check()
    prediction.check()
    streets = network.arguments(has_area=window is not None)
    if zones is not None and prediction.hotspots is None:
        raise InputError("--zones names the hotspots of --hotspots, which is not given.")
    table, polygons = reading.load(events, window, out)
    result = geoppp.kernel_density(
        table, window=polygons, crs=reading.crs, **asdict(smoothing), **streets
    )
    finish(result, out, prediction.run(result, reading, zones))
