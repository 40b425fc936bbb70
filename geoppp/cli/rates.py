"""The command that gives rates and standardised ratios by area."""

from dataclasses import replace

import geoppp
from geoppp.cli import inputs, options
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.option_record import Option
from geoppp.cli.running import Given, finish


def rates(given: Given) -> None:
    events, window = inputs.load(given, time=given.time)
    people = given.pick("exposure", "population", "strata", "expected", "standard", "per")
    dates = {"time": inputs.time_column(given, events), **given.pick("period")}
    every = None if given.every == "all" else given.every
    result = geoppp.rates(
        events, window=window, every=every, **people, **dates, **given.pick("crs", "seed")
    )
    finish(result, given)


RATES = Command(
    "rates",
    rates,
    "Crude and standardised rates by area, with SIRs as they are and smoothed.",
    (
        options.EVENTS_OR_COUNTS,
        replace(
            options.WINDOW, label="Areas", help="Their boundaries. Polygons with counts need none."
        ),
        Option(
            "--exposure",
            "text",
            "Field with the people at risk",
            "The column of people: in the table of populations, the counts or the areas.",
            metavar="COL",
            advanced=False,
            names_fields=True,
        ),
        *(replace(option, advanced=option is options.OUT_OF) for option in options.BY_AREA),
        Option(
            "--standard",
            "table",
            "Standard population",
            "The weights of the direct rates: a column for some of the strata, and one of people. "
            "By default the study's own people.",
            panel="Counts and populations",
        ),
        Option(
            "--per",
            "number",
            "Rates are per",
            "Rates are per so many people. By default 100,000.",
            metavar="N",
            panel="Counts and populations",
        ),
        replace(options.TIME, help=f"{options.TIME.help} Rates are then per year.", advanced=False),
        Option(
            "--every",
            "choice",
            "A row for each area and",
            "With dates, give each area a row for each period of this length.",
            default="all",
            choices={"all": "The whole period"}
            | {each: each.capitalize() for each in ("year", "quarter", "month", "week", "day")},
            panel="Time",
            advanced=False,
        ),
        options.PERIOD,
        options.SEED,
        *(replace(o, advanced=False) if o.flag == "--count" else o for o in options.IN_AND_OUT),
    ),
    Tool(
        "Rates and SIRs by area",
        "Gives each area's crude and standardised rate, and its standardised incidence ratio "
        "(SIR), as it is and smoothed.\n"
        "Choose a table of counts or the cases, the areas, and the field of people. If the rows "
        "are by age or sex, choose those fields as the strata.\n"
        "You get a map of the smoothed ratios, a table with intervals, and a report with a funnel "
        "plot.",
        {"rates": "Rates by area", "rates_by_period": "Rates by area and period"},
    ),
)
