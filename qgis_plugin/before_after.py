"""The tool that compares an area before and after a day."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from .over_time import PERIOD, TIME_FIELDS
from .parameters import Day, Number, Source
from .regression import BLOCKS, EXPOSURE, RATE_ERRORS
from .tool import EVENTS, WINDOW, Tool


class BeforeAfter(Tool):
    command = "before-after"
    title = "Did an intervention work? (before and after)"
    about = (
        "Compares the treated area before and after a day, against the rest of the study area.\n"
        "Choose the events, the study area, the treated area and the day.\n"
        "You get the change as a percentage and as events prevented, with intervals; the same for "
        "a ring round the area, to show displacement; and a report that plots the areas over time."
    )
    vector_outputs: ClassVar = {"change": "The change", "trends": "Trends by zone"}
    inputs = (
        EVENTS,
        WINDOW,
        Source(
            "TREATED",
            "--treated",
            "Treated area",
            "Polygons: where the intervention was. They may be selected features of a layer.",
            required=True,
        ),
        Day(
            "DATE", "--date", "First day of the intervention", "It counts as after.", required=True
        ),
        EXPOSURE,
        Number(
            "BUFFER",
            "--buffer",
            "Ring for displacement (metres)",
            "Left unset, 200. With 0 there is no ring.",
            advanced=True,
        ),
        replace(TIME_FIELDS, advanced=True, help="Needed only if the events have several dates."),
        PERIOD,
        RATE_ERRORS,
        *BLOCKS,
    )
