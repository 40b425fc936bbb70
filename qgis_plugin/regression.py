"""The two regression tools."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from qgis.core import QgsProcessingException

from . import covariates
from .checks import ENVELOPE, MODEL_CHECKS, PREDICTION, SMOOTHING
from .clusters import CLUSTER_OUTPUTS, FIT_SCAN
from .over_time import PERIOD, TIME_FIELDS, TIME_TERMS, TYPE_TIME_FIELDS, with_time_terms
from .parameters import Choice, Field, Input, Number, Raster, Request, Source, Switch
from .streets import MAPPED_STREETS, PATH_STREETS, SNAP, STREETS, WINDOW_OR_STREETS
from .tool import CELL_SIZE, EVENTS, EVENTS_OR_COUNTS, SEED, WINDOW, Tool

PICKERS = covariates.with_logs(
    covariates.WINDOW_FIELDS, covariates.RASTERS, covariates.DISTANCE_LAYERS
)
MORE_PICKERS = (
    covariates.CLASS_RASTERS,
    *covariates.with_logs(covariates.DENSITY_LAYERS),
    covariates.DENSITY_RADIUS,
    *covariates.with_logs(covariates.PATH_LAYERS),
)
ZONES = Source(
    "ZONES",
    "--zones",
    "Zones for the residuals",
    "Such as police beats. Left empty, they are the polygons of the study area.",
    advanced=True,
)
BY = Input(
    "BY",
    "--by",
    "Fit separately for each value of",
    "A field of the events, such as district, or the year of a date field: year(date).",
    advanced=True,
)
BLOCK_ERRORS = {
    "jackknife": "Block jackknife",
    "subsampling": "Subsampling",
    "poisson": "Poisson (ignores clustering)",
}
SE = Choice(
    "SE",
    "--se",
    "Standard errors",
    "How the intervals allow for clustering. Automatic suits most data.",
    advanced=True,
)
RATE_ERRORS = replace(
    SE,
    choices={
        "auto": "Automatic",
        "pcf": "Fitted pair correlation",
        **BLOCK_ERRORS,
        "blocks": "Block variance",
        "thinned-bootstrap": "Thinned block bootstrap",
        "placebo": "Placebo covariates",
    },
)
BLOCKS = (
    Number(
        "BLOCK_SIZE",
        "--block-size",
        "Block size (metres)",
        "For the standard errors that use blocks. Left unset, it is chosen from the data.",
        advanced=True,
    ),
    Number(
        "OVERLAP",
        "--overlap",
        "Overlap of blocks (0 to 0.95)",
        "For subsampling and block variance: the share of a block that the next one covers.",
        advanced=True,
    ),
)
TYPE_FIELD = Field(
    "TYPE_FIELD",
    None,
    "Field with the type of each event",
    "Such as the offense, or case and control.",
    required=True,
)
EXPOSURE = Field(
    "EXPOSURE",
    "--exposure",
    "Population at risk: field of the study area",
    "A count for each polygon, such as residents. Rates are then per resident, not per km².",
    parent="WINDOW",
)
EXPOSURE_RASTER = Raster(
    "EXPOSURE_RASTER",
    None,
    "Population at risk: raster",
    "A count for each pixel, in place of the field.",
    advanced=True,
)
EXPOSURE_COLUMN = Input(
    "EXPOSURE_COLUMN",
    "--exposure",
    "Population at risk: field of a joined table, or of the streets",
    "Its name, in place of a field of the study area.",
    advanced=True,
)
EXPOSURE_PER_KM2 = Switch(
    "EXPOSURE_PER_KM2",
    "--exposure-per-km2",
    "The population at risk is per km²",
    "Turn it on if the field or raster is a density, not a count for each polygon or pixel.",
    advanced=True,
)


class Multitype(Tool):
    command = "multitype"
    title = "What goes with each type of event (multitype)"
    about = (
        "Finds which features of a place go with one type of event over another: robbery over "
        "theft, or cases over controls. It needs no population figures.\n"
        "Choose the events, the field with their type, the study area and some covariates.\n"
        "You get odds ratios with intervals that allow for clustering, a map of the zones where "
        "the model misses, a map of each type's probability, and a report. To see another type, "
        "right-click a layer and choose <i>Styles</i>."
    )
    vector_outputs: ClassVar = {
        "residuals": "Residuals by zone",
        "probabilities": "Events with probabilities",
        "segments": "Street segments",
        "coefficients": "Coefficients",
        "smoothed_zones": "Smoothed estimates by zone",
    }
    inputs = (
        EVENTS,
        TYPE_FIELD,
        replace(WINDOW, required=False, help=f"{WINDOW.help} The maps need it."),
        *PICKERS,
        Input(
            "BASELINE",
            "--baseline",
            "Type to compare the others with",
            "A value of the type field. Left empty, it is the commonest type.",
        ),
        Switch(
            "WRITE_EVENTS",
            "--events",
            "Add the events to the results",
            "A layer with each event's exact place, all its fields and the probability of each "
            "type. Leave it off if the file will be passed on.",
        ),
        *SMOOTHING,
        covariates.FORMULA,
        *covariates.with_logs(covariates.EVENT_FIELDS),
        TYPE_TIME_FIELDS,
        *(replace(switch, advanced=True) for switch in TIME_TERMS.values()),
        *MORE_PICKERS,
        PATH_STREETS,
        MAPPED_STREETS,
        SNAP,
        ZONES,
        BY,
        *MODEL_CHECKS,
        replace(
            SE,
            choices={
                "auto": "Automatic",
                "pcf-ratios": "Pair correlation ratios",
                **BLOCK_ERRORS,
                "placebo": "Placebo covariates",
            },
        ),
        Number(
            "MAX_DISTANCE",
            "--max-distance",
            "Range of clustering (metres)",
            "For pair correlation ratios: events further apart are taken to be independent.",
            advanced=True,
        ),
        Number(
            "BANDWIDTH",
            "--bandwidth",
            "Smoothing of pair correlation ratios (metres)",
            "Left unset, it is chosen from the data.",
            advanced=True,
        ),
        *BLOCKS,
        SEED,
    )

    def own_arguments(self, request: Request) -> list[str]:
        found = covariates.gather(request, event_fields=True)
        if request.copy("STREETS") and not any("|along=" in flag for flag in found.flags):
            raise QgsProcessingException(
                "Here the streets serve only for distances along them. Pick some, or clear them."
            )
        (response,) = TYPE_FIELD.values(request)
        terms = with_time_terms(found.right_side(), request)
        return [f"--formula={covariates.quoted(response)} ~ {terms}", *found.flags]


class Intensity(Tool):
    command = "intensity"
    title = "What goes with more events (intensity)"
    about = (
        "Finds which features of a place go with more events: per km², per km of street or per "
        "resident.\n"
        "Choose the events, the study area and some covariates. To study one type of event, "
        "filter the layer or select its events first.\n"
        "You get rate ratios with intervals that allow for clustering, a map of the zones where "
        "the model misses, a map of the expected events per km², and a report."
    )
    vector_outputs: ClassVar = {
        "residuals": "Residuals by zone",
        "hotspots": "Hotspots",
        **CLUSTER_OUTPUTS,
        "coefficients": "Coefficients",
        "smoothed_zones": "Smoothed estimates by zone",
        "segments": "Street segments",
        "trends": "Trends by zone",
        "residuals_by_period": "Residuals by zone and period",
        "smoothed_segments": "Smoothed estimates by street segment",
    }
    raster_outputs: ClassVar = {
        "intensity": "Expected events per km²",
        "smoothed_intensity": "Smoothed events per km²",
    }
    inputs = (
        EVENTS_OR_COUNTS,
        WINDOW_OR_STREETS,
        STREETS,
        *PICKERS,
        *covariates.with_logs(covariates.STREET_FIELDS),
        EXPOSURE,
        TIME_FIELDS,
        *TIME_TERMS.values(),
        PERIOD,
        *SMOOTHING,
        covariates.FORMULA,
        EXPOSURE_RASTER,
        EXPOSURE_COLUMN,
        EXPOSURE_PER_KM2,
        SNAP,
        *MORE_PICKERS,
        ZONES,
        BY,
        *MODEL_CHECKS,
        *ENVELOPE,
        *FIT_SCAN,
        *PREDICTION,
        Choice(
            "METHOD",
            "--method",
            "Estimator",
            "The weighted and quasi-likelihood estimators are slower, and more precise when "
            "events cluster strongly.",
            advanced=True,
            choices={
                "cl": "Composite likelihood",
                "wcl": "Weighted composite likelihood",
                "ql": "Quasi-likelihood",
            },
        ),
        Choice(
            "PCF",
            "--pcf",
            "Shape of the clustering",
            "The family of the pair correlation function.",
            advanced=True,
            choices={
                "auto": "Automatic",
                "thomas": "Thomas",
                "matern": "Matérn",
                "cauchy": "Cauchy",
                "lgcp": "Log-Gaussian",
            },
        ),
        RATE_ERRORS,
        *BLOCKS,
        CELL_SIZE,
        SEED,
    )

    def own_arguments(self, request: Request) -> list[str]:
        found = covariates.gather(request, event_fields=False)
        arguments = [f"--formula=~ {with_time_terms(found.right_side(), request)}"]
        fields = EXPOSURE.values(request) + EXPOSURE_COLUMN.values(request)
        if len(fields) > 1:
            raise QgsProcessingException(
                "The population at risk is given as two fields. Clear one."
            )
        for layer in EXPOSURE_RASTER.values(request):
            if fields:
                raise QgsProcessingException(
                    "The population at risk is given as both a field and a raster. Clear one."
                )
            name = found.define("raster", layer.name(), request.handover.raster(layer))
            arguments.append(f"--exposure={name}")
        return [*arguments, *found.flags]
