"""The inputs that put the events on streets."""

from __future__ import annotations

from dataclasses import replace

from qgis.core import QgsProcessing

from .parameters import Number, Source
from .tool import WINDOW

STREETS = Source(
    "STREETS",
    "--streets",
    "Streets",
    "Centre lines. The events are then moved onto them, rates are per km of street, and hotspots "
    "are segments.",
    kind=QgsProcessing.SourceType.TypeVectorLine,
)
SNAP = Number(
    "SNAP",
    "--snap",
    "Streets: furthest that an event is moved (metres)",
    "Events further from any street are left out and counted. Left unset, 50.",
    advanced=True,
)
PATH_STREETS = replace(
    STREETS, flag=None, help="Centre lines, for the distances along streets.", advanced=True
)
MAPPED_STREETS = replace(
    STREETS,
    name="MAPPED_STREETS",
    label="Streets to map the probabilities on",
    help="Centre lines. Each event then takes the covariates of the nearest one, and a typed "
    "formula may name their fields.",
    advanced=True,
)
WINDOW_OR_STREETS = replace(
    WINDOW, required=False, help=f"{WINDOW.help} It can be left empty if there are streets."
)
