"""The inputs of every tool that say how to read the events and the study area."""

from __future__ import annotations

from .parameters import TABLES, Field, Input, Layers, Several, Tables

MORE_EVENTS = Layers(
    "MORE_EVENTS",
    None,
    "More layers of events",
    "Such as other months. Their rows are added to the events, matching fields by name.",
    advanced=True,
    kind=TABLES,
)
READING = (
    MORE_EVENTS,
    Input(
        "WHERE",
        "--where",
        "Use only events where",
        "A condition on the events' fields, such as: offense = 'Robbery'. "
        "A filter or a selection on the layer does the same.",
        advanced=True,
    ),
    Field(
        "COUNT_FIELD",
        "--count",
        "Field with the number of events in each row",
        "Choose it if one point, or for an intensity one polygon, stands for several events.",
        advanced=True,
    ),
    Input(
        "CRS",
        "--crs",
        "CRS of layers that have none",
        "A code such as EPSG:27700, or the word local if coordinates are plain metres.",
        advanced=True,
    ),
    Several(
        "MISSING",
        "--missing",
        "Values that mean missing",
        "Such as 888; NK for any field of the events or the study area, or age=888 for one. Put "
        "; between them.",
        advanced=True,
    ),
    Field(
        "UNIQUE_FIELDS",
        "--unique",
        "Keep one event for each value of",
        "A field such as the incident number, where an event may have been written twice.",
        advanced=True,
        several=True,
    ),
    Input(
        "TIMEZONE",
        "--timezone",
        "Time zone for times that are in UTC",
        "Such as America/New_York. Hours and days are then those of that place's clock.",
        advanced=True,
    ),
    Several(
        "MERGE",
        "--merge",
        "Types to group",
        "Such as Violent=Robbery,Assault. Put ; between groups.",
        advanced=True,
    ),
    Tables(
        "JOIN_TABLES",
        "--join",
        "Tables to join to the study area",
        "Such as a census. Identifiers match despite lost zeros or a census prefix. Type the "
        "joined fields' names in the formula.",
        advanced=True,
        kind=TABLES,
    ),
    Several(
        "JOIN_ON",
        "--join-on",
        "Fields to join by",
        "GEOID if both call it that, or GEOID=GEO_ID for the study area's and the table's. Left "
        "empty, it is the only pair that matches. For several tables, put ; between them.",
        advanced=True,
    ),
)
