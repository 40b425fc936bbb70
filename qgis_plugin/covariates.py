"""The pickers of covariates, and the formula and flags that they stand for."""

from __future__ import annotations

import keyword
import re
from dataclasses import dataclass, field, replace
from typing import Any

from qgis.core import QgsProcessingException

from .handover import free_name
from .parameters import FEATURES, Field, Input, Layers, Number, Request, Switch
from .tool import mentions

# A layer called "scale" must not be mistaken for the function.
FUNCTIONS = ("C", "I", "log", "log1p", "sqrt", "scale", "poly", "bs", "Intercept")

WINDOW_FIELDS = Field(
    "WINDOW_FIELDS",
    None,
    "Covariates: fields of the study area",
    "Such as income or the share of renters. A text field is taken as classes.",
    parent="WINDOW",
    several=True,
)
EVENT_FIELDS = Field(
    "EVENT_FIELDS",
    None,
    "Covariates: fields of the events",
    "Such as the hour of the day. These are known only at the events, so there are then no "
    "probability rasters.",
    advanced=True,
    several=True,
)
RASTERS = Layers(
    "RASTERS",
    None,
    "Covariates: rasters",
    "The first band of each. In the formula, a raster has its layer's name, in lower case and "
    "with _ for spaces and signs.",
)
CLASS_RASTERS = Layers(
    "CLASS_RASTERS",
    None,
    "Covariates: rasters of classes",
    "Rasters whose values are codes, such as land cover. In the formula, write C(name).",
    advanced=True,
)
DISTANCE_LAYERS = Layers(
    "DISTANCE_LAYERS",
    None,
    "Covariates: distance to the nearest feature of",
    "Metres to the nearest point, line or polygon. For a layer called Stations, the name in the "
    "formula is distance_to_stations.",
    kind=FEATURES,
)
NEAR_LAYERS = Layers(
    "NEAR_LAYERS",
    None,
    "Covariates: being near the features of",
    "Such as bars or bus stops. How far each kind reaches is found from the data. For a layer "
    "called Bars, the name in the formula is near_bars.",
    kind=FEATURES,
)
STREET_FIELDS = Field(
    "STREET_FIELDS",
    None,
    "Covariates: fields of the streets",
    "Such as the class of road or the speed limit. A text field is taken as classes.",
    parent="STREETS",
    several=True,
)
PATH_LAYERS = Layers(
    "PATH_LAYERS",
    None,
    "Covariates: distance along the streets to",
    "Metres by the shortest path to the nearest feature. For a layer called Stations, the name in "
    "the formula is path_to_stations.",
    advanced=True,
    kind=FEATURES,
)
DENSITY_LAYERS = Layers(
    "DENSITY_LAYERS",
    None,
    "Covariates: density of the features of",
    "Features per km² within the radius below. For a layer called Bars, the name in the formula "
    "is density_of_bars.",
    advanced=True,
    kind=FEATURES,
)
DENSITY_RADIUS = Number(
    "DENSITY_RADIUS",
    None,
    "Radius for those densities (metres)",
    "Features this close to a place are counted.",
    advanced=True,
)
FORMULA = Input(
    "FORMULA",
    None,
    "Formula (right-hand side)",
    "Left empty, each covariate enters once, as it was picked. Write one for curves or "
    "interactions, such as: log(income) * renters + poly(distance_to_stations, 2). Pick rasters "
    "and other layers above; fields need no picking. Put backticks round a name with spaces.",
    advanced=True,
    names_fields=True,
)
TIME_TERMS = {
    "trend": Switch("TREND", None, "Add a trend", "A steady change from year to year."),
    "season": Switch("SEASON", None, "Add a season", "A smooth rise and fall within each year."),
    "weekday": Switch("WEEKDAY", None, "Add days of the week", "Against Monday.", advanced=True),
    "hour": Switch("HOUR", None, "Add hours of the day", "Against midnight.", advanced=True),
}


def _log_picker(picker: Input, label: str) -> Input:
    about = (
        "As above, but each enters as its natural log, which suits skewed values such as incomes "
        "and distances. The report then gives the effect of a doubling. Every value must be above "
        "zero. One that is picked in both lists enters only as its log."
    )
    return replace(picker, name=f"LOG_{picker.name}", label=f"Covariates: {label}", help=about)


LOGS = {
    WINDOW_FIELDS: _log_picker(WINDOW_FIELDS, "log of fields of the study area"),
    EVENT_FIELDS: _log_picker(EVENT_FIELDS, "log of fields of the events"),
    STREET_FIELDS: _log_picker(
        replace(STREET_FIELDS, advanced=True), "log of fields of the streets"
    ),
    PATH_LAYERS: _log_picker(PATH_LAYERS, "log of the distance along the streets to"),
    RASTERS: _log_picker(RASTERS, "log of rasters"),
    DISTANCE_LAYERS: _log_picker(DISTANCE_LAYERS, "log of the distance to the nearest feature of"),
    DENSITY_LAYERS: _log_picker(DENSITY_LAYERS, "log of the density of the features of"),
}


def with_logs(*pickers: Input) -> tuple[Input, ...]:
    """Each picker, followed by its twin for logs."""
    return tuple(each for picker in pickers for each in (picker, LOGS[picker]))


@dataclass
class Covariates:
    """The terms that the pickers give, and the flags that define their names."""

    request: Request
    terms: dict[str, str] = field(default_factory=dict)  # by name
    flags: list[str] = field(default_factory=list)

    def define(self, flag: str, stem: str, source: str) -> str:
        """Give a covariate a name that no field or other covariate has, and return that name."""
        copies = filter(None, map(self.request.copy, ("EVENTS", "WINDOW", "STREETS")))
        fields = [name for copy in copies for name in copy.fields.values()]
        plain = re.sub(r"\W+", "_", stem.lower()).strip("_") or "layer"
        name = f"_{plain}" if plain[0].isdigit() else plain
        name = free_name(name, [*fields, *self.terms, *FUNCTIONS, *keyword.kwlist])
        self.flags.append(f"--{flag}={name}={source}")
        return name

    def right_side(self) -> str:
        """The user's formula or, without one, the sum of the terms."""
        typed = FORMULA.values(self.request)
        if not typed:
            return " + ".join(self.terms.values()) or "1"
        left, tilde, right = typed[0].partition("~")
        if tilde and left.strip():
            raise QgsProcessingException(f"Give only the part of the formula after ~: {right}")
        text = right.strip() if tilde else typed[0]
        for name, term in self.terms.items():
            if not mentions(text, name):
                raise QgsProcessingException(
                    f"The formula does not use the covariate '{name}'. Add it by that name, or "
                    "clear it from the covariates."
                )
            if term.startswith("log(") and "".join(term.split()) not in "".join(text.split()):
                raise QgsProcessingException(
                    f"The log of '{name}' is picked, but the formula does not have {term}. Add "
                    'that, or pick it in the list without "log of".'
                )
        return text


def gather(request: Request, event_fields: bool) -> Covariates:
    """Everything that was picked. A model can use the ``event_fields``, or else the streets'."""
    chosen, handover = Covariates(request), request.handover
    for name, form in _picked(request, WINDOW_FIELDS):
        chosen.terms[name] = form.format(quoted(name))
        if event_fields and free_name(name, request.copy("EVENTS").fields.values()) != name:
            # The events have a field of that name too, and the picker has said which is meant.
            chosen.flags.append(f"--polygons={name}={request.copy('WINDOW').path}")
    for name, form in _picked(request, EVENT_FIELDS) if event_fields else ():
        if name in chosen.terms:
            raise QgsProcessingException(
                f"'{name}' is picked from both the study area and the events. Rename one of them."
            )
        chosen.terms[name] = form.format(quoted(name))
    for name, form in () if event_fields else _picked(request, STREET_FIELDS):
        chosen.terms[name] = form.format(quoted(name))
    classes = [(layer, "C({})") for layer in CLASS_RASTERS.values(request)]
    for layer, form in _picked(request, RASTERS) + classes:
        name = chosen.define("raster", layer.name(), handover.raster(layer))
        chosen.terms[name] = form.format(name)
    for layer, form in _picked(request, DISTANCE_LAYERS):
        name = chosen.define("distance", f"distance_to_{layer.name()}", handover.vector(layer).path)
        chosen.terms[name] = form.format(name)
    for layer in NEAR_LAYERS.values(request):
        name = chosen.define("near", f"near_{layer.name()}", handover.vector(layer).path)
        chosen.terms[name] = name
    for layer, form in _picked(request, PATH_LAYERS):
        if (streets := request.copy("STREETS")) is None:
            raise QgsProcessingException("A distance along the streets needs the streets' layer.")
        source = f"{handover.vector(layer).path}|along={streets.path}"
        name = chosen.define("distance", f"path_to_{layer.name()}", source)
        chosen.terms[name] = form.format(name)
    layers, radius = _picked(request, DENSITY_LAYERS), DENSITY_RADIUS.values(request)
    if bool(layers) != bool(radius):
        raise QgsProcessingException("A density needs both its layers and a radius in metres.")
    for layer, form in layers:
        source = f"{handover.vector(layer).path}@{radius[0]:f}"
        name = chosen.define("density", f"density_of_{layer.name()}", source)
        chosen.terms[name] = form.format(name)
    return chosen


def with_time_terms(right_side: str, request: Request) -> str:
    """A formula's right-hand side, with the terms of time that are ticked."""
    ticked = [name for name, switch in TIME_TERMS.items() if request.read("Boolean", switch.name)]
    fields = request.values("TIME_FIELDS")
    if ticked and not fields:
        raise QgsProcessingException(f"'{TIME_TERMS[ticked[0]].label}' needs the date field.")
    name = quoted(fields[0]) if len(fields) == 1 else "time"
    return " + ".join([right_side, *(f"{function}({name})" for function in ticked)])


def _picked(request: Request, picker: Input) -> list[tuple[Any, str]]:
    """The fields or layers of a picker and of its twin, each with the form of its term."""
    logged = LOGS[picker].values(request)
    plain = [value for value in picker.values(request) if value not in logged]
    return [(value, "{}") for value in plain] + [(value, "log({})") for value in logged]


def quoted(name: str) -> str:
    """A field's name as a formula reads it: as a name, whatever signs it holds."""
    if "`" in name:
        raise QgsProcessingException(f"A formula cannot name the field '{name}'. Rename it.")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
