"""The command that asks whether an intervention worked."""

from dataclasses import replace

import geoppp
from geoppp.cli import inputs, options
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.option_record import Option
from geoppp.cli.regression import standard_errors
from geoppp.cli.running import Given, finish


def before_after(given: Given) -> None:
    events, window = inputs.load(given, time=given.time)
    fit = geoppp.before_after(
        events,
        window=window,
        time=inputs.time_column(given, events),
        se=standard_errors(given, "intensity"),
        **given.pick("treated", "date", "buffer", "exposure", "period", "crs"),
        **given.pick("controls", "weight", "seed"),
    )
    finish(fit, given)


BEFORE_AFTER = Command(
    "before-after",
    before_after,
    "Whether an intervention worked: its area before and after, against places that were as busy.",
    (
        options.EVENTS,
        replace(options.WINDOW, required=True),
        Option(
            "--treated",
            "polygons",
            "Treated area",
            "Polygons that show where the intervention was.",
            required=True,
        ),
        Option(
            "--date",
            "day",
            None,
            "The first day of the intervention, such as 2023-06-01; it counts as after. Or the "
            "column of --treated that holds each area's own first day.",
            required=True,
        ),
        Option(
            "--date",
            "day",
            "First day of the intervention",
            "The first day of the intervention. It counts as after.",
            advanced=False,
            dialog_only=True,
        ),
        Option(
            "--date",
            "field",
            "Or the field with each area's first day",
            "For areas that started on different days. It is used in place of the one day.",
            parameter="DATE_FIELD",
            advanced=False,
            layer="TREATED",
            dialog_only=True,
        ),
        Option(
            "--controls",
            "polygons",
            "Your own control areas",
            "Polygons to compare with, such as those of a trial that drew no treatment. By "
            "default, untreated places that were as busy are found.",
        ),
        Option(
            "--weight",
            "field",
            "Harm score of each event",
            "The events' column of harm scores. The change is then in their total.",
            parameter="WEIGHT_FIELD",
        ),
        options.EXPOSURE,
        Option(
            "--buffer",
            "number",
            "Ring for displacement (metres)",
            "The width of a ring round the treated area, in which to look for displacement. By "
            "default 200; with 0 there is no ring.",
            metavar="M",
        ),
        replace(
            options.TIME, help=f"{options.TIME.help} Needed only if the events have several dates."
        ),
        options.PERIOD,
        options.AREA,
        *options.RATE_ERRORS,
        options.SEED,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Did an intervention work? (before and after)",
        "Compares the treated area before and after a day, against untreated places that were as "
        "busy, in like surroundings.\n"
        "Choose the events, the study area, the treated area and the day.\n"
        "You get the change as a percentage and as events prevented, with intervals; the same for "
        "a ring round the area, to show displacement; and a report that plots the areas over time.",
        {"change": "The change", "areas": "The areas, by change", "trends": "Trends by zone"},
    ),
)
