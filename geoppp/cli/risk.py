"""``geoppp risk``."""

from dataclasses import asdict
from typing import Annotated

import geoppp
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.reading import EventOptions
from geoppp.cli.mapping import MapOptions
from geoppp.cli.options import WINDOW_HELP, EventsArgument, SeedOption, option
from geoppp.cli.running import finish


def risk(
    events: EventsArgument,
    *,
    column: Annotated[str, option(None, "COL", "The column that tells cases from controls.")],
    case: Annotated[
        list[str],
        option(None, "VALUE", "Its value for cases; any other is a control. Repeat for more."),
    ],
    window: Annotated[str, option(None, "PATH", WINDOW_HELP)],
    permutations: Annotated[
        int, option(None, "N", "Shuffles for the tests; by default 999.")
    ] = 999,
    seed: SeedOption = 0,
    smoothing: MapOptions,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """Where cases are commoner than controls, and whether by more than chance."""
    out.check()
    table, zones = reading.load(events, window, out, type_column=column)
    result = geoppp.relative_risk(
        table,
        column,
        case=case if len(case) > 1 else case[0],
        window=zones,
        crs=reading.crs,
        permutations=permutations,
        seed=seed,
        **asdict(smoothing),
    )
    finish(result, out)
