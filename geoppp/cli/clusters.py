"""``geoppp scan`` and ``geoppp near-repeat``."""

from typing import Annotated

import geoppp
from geoppp.basics.errors import InputError
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.reading import EventOptions
from geoppp.cli.flags.scanning import SCANNING, ScanLimits
from geoppp.cli.options import WINDOW_HELP, EventsArgument, SeedOption, option
from geoppp.cli.running import finish

_TIME = "A column of dates, or of numbers of days. Repeat it to join a date and a clock."
_MODEL = "Compare with (choose one)"


def scan_command(
    events: EventsArgument,
    *,
    window: Annotated[str | None, option(None, "PATH", WINDOW_HELP)] = None,
    exposure: Annotated[
        str | None,
        option(_MODEL, "COL", "A column of the polygons: people at risk, or expected cases."),
    ] = None,
    column: Annotated[
        str | None, option(_MODEL, "COL", "The column that tells cases from controls.")
    ] = None,
    case: Annotated[
        list[str] | None, option(_MODEL, "VALUE", "Its value for cases. Repeat for more.")
    ] = None,
    time: Annotated[list[str] | None, option(_MODEL, "COL", _TIME)] = None,
    max_days: Annotated[
        float | None,
        option(
            SCANNING,
            "N",
            "With --time, the longest that a cluster lasts; by default half the "
            "period, or about 30 days with --prospective.",
        ),
    ] = None,
    prospective: Annotated[
        bool, option(SCANNING, None, "Only clusters that reach the last date.", "--prospective")
    ] = False,
    seed: SeedOption = 0,
    limits: ScanLimits,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """Clusters of events: against people at risk, against controls, or in space and time."""
    out.check()
    table, zones = reading.load(events, window, out, type_column=column)
    result = geoppp.scan(
        table,
        window=zones,
        exposure=exposure,
        column=column,
        case=case or None,
        time=time or None,
        max_days=max_days,
        prospective=prospective,
        crs=reading.crs,
        seed=seed,
        **limits.given(),
    )
    finish(result, out)


def near_repeat_command(
    events: EventsArgument,
    *,
    time: Annotated[list[str], option(None, "COL", _TIME)],
    distances: Annotated[
        str | None,
        option(None, "M,M,...", "Edges of the bands, such as 0,1,100,200. The last may be inf."),
    ] = None,
    days: Annotated[
        str | None,
        option(None, "N,N,...", "Edges of the bands, such as 0,7,14. The last may be inf."),
    ] = None,
    metric: Annotated[
        str, option(None, "straight|manhattan", "How distance is measured; by default straight.")
    ] = "straight",
    no_trends: Annotated[
        bool, option(None, None, "The classical test, which trends can fool.", "--no-trends")
    ] = False,
    permutations: Annotated[int, option(None, "N", "Shuffles of the dates; by default 999.")] = 999,
    seed: SeedOption = 0,
    reading: EventOptions,
    out: OutputOptions,
) -> None:
    """Whether the risk is raised near an event, for a time after it."""
    out.check()
    if reading.join or reading.join_on:
        raise InputError("--join adds a table to a window, and near-repeat takes none.")
    bands = {"distances": _edges("--distances", distances), "days": _edges("--days", days)}
    result = geoppp.near_repeat(
        reading.load(events, None, out)[0],
        time,
        **bands,
        metric=metric,
        trends=not no_trends,
        permutations=permutations,
        crs=reading.crs,
        seed=seed,
    )
    finish(result, out)


def _edges(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.replace(",", " ").replace(";", " ").split()]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers with commas between them, such as 0,7,14; not {text!r}."
        ) from None
