"""``geoppp before-after``."""

from typing import Annotated

import geoppp
from geoppp.cli.flags.errors import ErrorOptions
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.time import DatedEventOptions, PeriodOption
from geoppp.cli.options import WINDOW_HELP, EventsArgument, option
from geoppp.cli.running import finish


def before_after_command(
    events: EventsArgument,
    *,
    window: Annotated[str, option(None, "PATH", WINDOW_HELP)],
    treated: Annotated[str, option(None, "PATH", "Polygons: where the intervention was.")],
    date: Annotated[str, option(None, "DAY", "Its first day, such as 2023-06-01.")],
    buffer: Annotated[
        float | None,
        option(None, "M", "A ring to look for displacement in; by default 200. 0 is none."),
    ] = None,
    exposure: Annotated[
        str | None, option(None, "COL", "A column of the window, such as residents, to count per.")
    ] = None,
    period: PeriodOption = None,
    reading: DatedEventOptions,
    errors: ErrorOptions,
    out: OutputOptions,
) -> None:
    """Whether an intervention worked: its area before and after, against the rest."""
    out.check()
    table, zones = reading.load(events, window, out)
    fit = geoppp.before_after(
        table,
        window=zones,
        treated=treated,
        date=date,
        exposure=exposure,
        time=reading.time_column(table),
        period=period,
        se=errors.build("intensity"),
        crs=reading.crs,
        **({} if buffer is None else {"buffer": buffer}),
    )
    finish(fit, out)
