"""``geoppp marks``."""

from typing import Annotated

import typer

import geoppp
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.reading import EventOptions
from geoppp.cli.options import WINDOW_HELP, EventsArgument, SeedOption, option
from geoppp.cli.running import finish

BOOTSTRAP = "Bootstrap"


def marks(
    events: EventsArgument,
    *,
    column: Annotated[list[str], option(None, "COL", "A column of numbers. Repeat for more.")],
    window: Annotated[str | None, option(None, "PATH", WINDOW_HELP)] = None,
    time: Annotated[
        str | None, option(None, "COL", "Dates or numbers: resample in time, not in space.")
    ] = None,
    statistic: Annotated[
        str | None, option(None, "EXPR", 'A function of the means, such as "loss / minutes".')
    ] = None,
    method: Annotated[
        str, option(BOOTSTRAP, "NAME", "local or circular; with --time also piecewise or smoothed.")
    ] = "local",
    block_size: Annotated[
        float | None,
        option(
            BOOTSTRAP, "SIZE", "Side of a block, in metres; with --time, days or the column's unit."
        ),
    ] = None,
    bandwidth: Annotated[
        float | None, option(BOOTSTRAP, "SIZE", "How far a block may move, in the same unit.")
    ] = None,
    wrap: Annotated[
        bool, option(BOOTSTRAP, None, "Wrap round a period or a rectangular window.", "--wrap")
    ] = False,
    replicates: Annotated[
        int, typer.Option(metavar="N", help="Resamples.", rich_help_panel=BOOTSTRAP)
    ] = 2000,
    seed: SeedOption = 0,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """The mean of a value attached to events, such as a response time, with its interval."""
    out.check()
    placed = time is None or window is not None
    table, zones = reading.load(events, window, out, placed=placed)
    result = geoppp.bootstrap_marks(
        table,
        column,
        window=zones,
        time=time,
        statistic=statistic,
        method=method,
        block_size=block_size,
        bandwidth=bandwidth,
        wrap=wrap,
        replicates=replicates,
        crs=reading.crs,
        seed=seed,
    )
    finish(result, out)
