"""The command that sets the latest days against those before, zone by zone."""

from dataclasses import replace

import geoppp
from geoppp.cli import inputs, options
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.option_record import Option
from geoppp.cli.running import Given, finish


def compare(given: Given) -> None:
    events, zones = inputs.load(given, time=given.time, type_column=given.by)
    time, settings = inputs.time_column(given, events), given.pick("days", "end", "by", "crs")
    finish(geoppp.compare_periods(events, zones=zones, time=time, **settings), given)


COMPARE = Command(
    "compare",
    compare,
    "The latest days in each zone, against those before, last year and what was to be expected.",
    (
        options.EVENTS_OR_COUNTS,
        Option(
            "--zones",
            "polygons",
            "Zones",
            "Polygons, such as police beats, with a row of the table for each. Events outside "
            "them are left out and counted.",
            required=True,
            variable="window",
            parameter="ZONES",
        ),
        replace(options.TIME, required=True, panel=None),
        Option(
            "--by",
            "field",
            "Field of types, such as the offence",
            "A column of the events, such as the offence. Each zone then has a row for each value.",
            advanced=False,
        ),
        Option(
            "--days",
            "integer",
            "Length of a period (days)",
            "The length of the latest period, and of those that it is compared with.",
            default=28,
            advanced=False,
        ),
        Option(
            "--end",
            "day",
            "Last day of the latest period",
            "The last day of the latest period, such as 2023-06-30. By default the last whole "
            "day on record.",
            advanced=False,
        ),
        options.AREA,
        *options.READING,
        *options.OUTPUTS,
    ),
    Tool(
        "Compare the latest period (by zone)",
        "For each zone and type: the last 28 days, the 28 before, the same days last year, and "
        "the range to be expected from the trend and the season.\n"
        "Choose the events, the zones and the date field. Give years of events if you have them.\n"
        "You get the table, a map that outlines the zones with an unusual count, and a report.",
        {"comparison": "The table", "comparison_map": "Zones against what was expected"},
    ),
)
