"""The two regression tools, whose formula is put together from pickers."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from qgis.core import QgsProcessingException

from . import covariates
from .covariates import TIME_TERMS, with_logs, with_time_terms
from .parameters import LINES, Field, Raster, Request, Source
from .tool import Tool

PICKERS = (
    *with_logs(covariates.WINDOW_FIELDS, covariates.RASTERS, covariates.DISTANCE_LAYERS),
    covariates.NEAR_LAYERS,
)
MORE_PICKERS = (
    covariates.CLASS_RASTERS,
    *with_logs(covariates.DENSITY_LAYERS),
    covariates.DENSITY_RADIUS,
    *with_logs(covariates.PATH_LAYERS),
)
TYPE_FIELD = Field(
    "TYPE_FIELD",
    None,
    "Field with the type of each event",
    "Such as the offense, or case and control.",
    required=True,
)
PATH_STREETS = Source(
    "STREETS",
    None,
    "Streets",
    "Centre lines, for the distances along streets.",
    advanced=True,
    kind=LINES,
)
EXPOSURE_RASTER = Raster(
    "EXPOSURE_RASTER",
    None,
    "Population at risk: raster",
    "A count for each pixel, in place of the field.",
    advanced=True,
)


class Multitype(Tool):
    pickers: ClassVar = {
        "EVENTS": (TYPE_FIELD,),
        "WINDOW": PICKERS,
        "EXCEEDANCE": (covariates.FORMULA, *with_logs(covariates.EVENT_FIELDS)),
        "TIME_FIELDS": (
            *(replace(switch, advanced=True) for switch in TIME_TERMS.values()),
            *MORE_PICKERS,
            PATH_STREETS,
        ),
    }

    def arguments(self, request: Request) -> list[str]:
        words = super().arguments(request)
        if len(request.values("TIME_FIELDS")) == 1:  # here the flag only joins several
            words = [word for word in words if not word.startswith("--time=")]
        chosen = covariates.gather(request, event_fields=True)
        if request.copy("STREETS") and not any("|along=" in flag for flag in chosen.flags):
            raise QgsProcessingException(
                "Here the streets serve only for distances along them. Pick some, or clear them."
            )
        (response,) = TYPE_FIELD.values(request)
        terms = with_time_terms(chosen.right_side(), request)
        return [*words, f"--formula={covariates.quoted(response)} ~ {terms}", *chosen.flags]


class Intensity(Tool):
    pickers: ClassVar = {
        "STREETS": (*PICKERS, *with_logs(covariates.STREET_FIELDS)),
        "TIME_FIELDS": tuple(TIME_TERMS.values()),
        "EXCEEDANCE": (covariates.FORMULA, EXPOSURE_RASTER),
        "SNAP": MORE_PICKERS,
    }

    def arguments(self, request: Request) -> list[str]:
        words = super().arguments(request)
        chosen = covariates.gather(request, event_fields=False)
        words.append(f"--formula=~ {with_time_terms(chosen.right_side(), request)}")
        fields = request.values("EXPOSURE") + request.values("EXPOSURE_COLUMN")
        if len(fields) > 1:
            raise QgsProcessingException(
                "The population at risk is given as two fields. Clear one."
            )
        for layer in EXPOSURE_RASTER.values(request):
            if fields:
                raise QgsProcessingException(
                    "The population at risk is given as both a field and a raster. Clear one."
                )
            name = chosen.define("raster", layer.name(), request.handover.raster(layer))
            words.append(f"--exposure={name}")
        return [*words, *chosen.flags]
