"""The command that ranks the areas to patrol."""

from dataclasses import replace

import geoppp
from geoppp.cli import inputs, options
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.option_record import Option
from geoppp.cli.running import Given, finish


def hotspots(given: Given) -> None:
    streets = inputs.streets(given, has_area=True)
    events, window = inputs.load(given, time=given.time)
    settings = given.pick("top", "size", "weight", "zones", "crs", "seed") | streets
    result = geoppp.hotspots(
        events, window=window, time=inputs.time_column(given, events), **settings
    )
    finish(result, given, events=given.write_events)


HOTSPOTS = Command(
    "hotspots",
    hotspots,
    "The compact areas to patrol, ranked by the events to be expected in them.",
    (
        options.EVENTS,
        options.WINDOW_OR_OUTLINE,
        Option(
            "--top", "integer", "Number of hotspots", "The number of areas.", 20, advanced=False
        ),
        Option(
            "--size",
            "number",
            "Size of a hotspot (metres)",
            "The side of the square that each area fits in.",
            250,
            metavar="M",
            advanced=False,
        ),
        replace(
            options.TIME,
            help=f"{options.TIME.help} By default the only column of dates. With dates, the "
            "hotspots are tested on the latest months.",
            advanced=False,
        ),
        *options.WEIGHTS,
        replace(
            options.STREETS, help="Centre lines. Each hotspot is then a run of connected street."
        ),
        options.SNAP,
        replace(
            options.ZONES,
            label="Zones that name the hotspots",
            help="Polygons, such as police beats, that name the hotspots. By default the study "
            "area's.",
            advanced=False,
        ),
        replace(
            options.WRITE_EVENTS,
            help="Also write the events in each hotspot, with their exact places and all their "
            "columns, and the busiest addresses. Leave it off if the file will be passed on.",
        ),
        options.SEED,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Hotspots to patrol",
        "Ranks the compact areas in which most events are to be expected.\n"
        "Choose the events. Nothing else is needed. With dates, it tests itself on the latest "
        "months, and gives each area's busiest hours and days.\n"
        "You get the areas, and a report to hand on.",
        {
            "hotspots": "Hotspots",
            "members": "Events in the hotspots",
            "addresses": "Busiest addresses",
        },
    ),
)
