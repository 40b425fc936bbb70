"""The command that scans for clusters."""

from dataclasses import replace

import geoppp
from geoppp.cli import inputs, options
from geoppp.cli.command_record import Command, Tool
from geoppp.cli.option_record import Option, in_panel
from geoppp.cli.running import Given, finish

SCAN_LIMITS = ("max_share", "max_radius", "replicates")
CLUSTER_LAYERS = {"clusters": "Clusters", "significant_clusters": "Significant clusters"}


def scan(given: Given) -> None:
    events, window = inputs.load(given, type_column=given.column)
    comparison = given.pick("exposure", "population", "strata", "expected", "column", "case")
    in_time = given.pick("time", "period", "max_days", "prospective", "adjust_time")
    in_time["weekdays"] = {"yes": True, "no": False}.get(given.weekdays)
    settings = given.pick("near", *SCAN_LIMITS, "crs", "seed")
    result = geoppp.scan(events, window=window, **comparison, **in_time, **settings)
    finish(result, given, events=given.write_events)


SCAN = Command(
    "scan",
    scan,
    "Clusters of events: against people at risk, against controls, or in space and time.",
    (
        options.EVENTS_OR_COUNTS,
        replace(
            options.WINDOW,
            help=f"{options.WINDOW.help} The polygons also name the clusters.",
            syntax="For a table by area, the areas' centres will also do.",
        ),
        *in_panel(
            "Compare with",
            replace(
                options.EXPOSURE,
                label="Compare with a population: field of the study area",
                help="The column of the people at risk, or the expected cases, in each polygon. "
                "Counts by polygon can be their own study area.",
            ),
            replace(
                options.EXPOSURE_COLUMN,
                label="Compare with a population: field of a joined table, or of the counts",
            ),
            replace(options.TYPE_FIELD, label="Or with controls: field that tells them from cases"),
            replace(options.CASE, kind="list", parameter="CASES"),
            replace(options.DATES_OR_DAYS, label="Date field, alone or with a population"),
        ),
        *options.BY_AREA,
        replace(
            options.PERIOD,
            help="The days on record, such as 2021-01-01/2023-12-31. By default from the first row "
            "to the last, even one with a count of 0.",
            panel="Scan for clusters",
        ),
        Option(
            "--max-days",
            "number",
            "With dates: longest cluster (days)",
            "With dates, the longest that a cluster lasts. By default half of the period, or "
            "about 30 days for clusters that are still going on.",
            metavar="N",
            panel="Scan for clusters",
            advanced=False,
        ),
        Option(
            "--prospective",
            "switch",
            "With dates: only clusters that are still going on",
            "Find only clusters that last until the end of the period, as in surveillance.",
            panel="Scan for clusters",
            advanced=False,
        ),
        *in_panel(
            "Scan for clusters",
            Option(
                "--adjust-time",
                "switch",
                "With dates and a population: allow for seasons and trends",
                "A period that is busy everywhere is then no cluster.",
                advanced=False,
            ),
            Option(
                "--weekdays",
                "choice",
                "With dates alone: allow for each place's busy weekdays",
                "Whether each place has its own share of each weekday, as a market has.",
                default="auto",
                choices={
                    "auto": "If they matter",
                    "yes": "Always",
                    "no": "Never",
                },
            ),
            Option(
                "--near",
                "points",
                "Only round these sources",
                "Points, such as factories, on which alone the circles are centred.",
            ),
        ),
        replace(options.MAX_RADIUS, advanced=False),
        options.MAX_SHARE,
        options.SCAN_REPLICATES,
        options.SEED,
        options.WRITE_MEMBERS,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Find clusters (scan statistic)",
        "Finds the places, or the places and times, where events most outnumber those expected, "
        "with p-values that allow for the search.\n"
        "Compare the events with a population at risk, with controls, or with their own dates. A "
        "population and a date field together find outbreaks.\n"
        "You get ranked polygons with a sentence and a list of areas each, and a report. Hide "
        "small counts before you share a map of patients.",
        CLUSTER_LAYERS,
    ),
)
