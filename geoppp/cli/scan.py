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
    comparison = given.pick("exposure", "column", "case", "time")
    settings = given.pick("max_days", "prospective", *SCAN_LIMITS, "crs", "seed")
    finish(geoppp.scan(events, window=window, **comparison, **settings), given)


SCAN = Command(
    "scan",
    scan,
    "Clusters of events: against people at risk, against controls, or in space and time.",
    (
        options.EVENTS_OR_COUNTS,
        replace(options.WINDOW, help=f"{options.WINDOW.help} The polygons also name the clusters."),
        *in_panel(
            "Compare with (choose one)",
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
            replace(options.DATES_OR_DAYS, label="Or with other times: date field"),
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
            "Find only clusters that last until the latest date, as in daily surveillance.",
            panel="Scan for clusters",
            advanced=False,
        ),
        replace(options.MAX_RADIUS, advanced=False),
        options.MAX_SHARE,
        options.SCAN_REPLICATES,
        options.SEED,
        *options.IN_AND_OUT,
    ),
    Tool(
        "Find clusters (scan statistic)",
        "Finds the places, or the places and times, where events most outnumber those expected, "
        "with p-values that allow for the search.\n"
        "Choose one thing to compare the events with: a population at risk, controls, or a date "
        "field.\n"
        "You get ranked polygons with a sentence each, and a report. A circle is centred on an "
        "event, so hide small counts before you share a map of patients.",
        CLUSTER_LAYERS,
    ),
)
