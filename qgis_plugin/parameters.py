"""The kinds of input in a dialog. Each makes its QGIS parameter and its part of the command."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from qgis.core import (
    QgsMapLayer,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDateTime,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from .handover import Copy, Handover

POINTS = QgsProcessing.SourceType.TypeVectorPoint
POLYGONS = QgsProcessing.SourceType.TypeVectorPolygon
LINES = QgsProcessing.SourceType.TypeVectorLine
FEATURES = QgsProcessing.SourceType.TypeVectorAnyGeometry
TABLES = QgsProcessing.SourceType.TypeVector
RASTERS = QgsProcessing.SourceType.TypeRaster


@dataclass(frozen=True)
class Request:
    """One run of a tool: what the user chose, and the planned copies. For the main thread."""

    algorithm: QgsProcessingAlgorithm
    parameters: dict[str, Any]
    context: QgsProcessingContext
    handover: Handover
    copies: dict[str, Copy | None] = field(default_factory=dict)

    def read(self, kind: str, name: str) -> Any:
        """The parameter ``name``, by QGIS's ``parameterAs<kind>``."""
        return getattr(self.algorithm, f"parameterAs{kind}")(self.parameters, name, self.context)

    def values(self, name: str) -> list[Any]:
        """What the tool's input ``name`` gives the command."""
        return self.algorithm.inputs[name].values(self)

    def copy(self, name: str) -> Copy | None:
        """The file for a vector input, planned once, or None if the input is left empty."""
        if name not in self.copies:
            given, layer = self.parameters.get(name), self._layer(name)
            if layer is None and given:
                message = self.algorithm.invalidSourceError(self.parameters, name)
                raise QgsProcessingException(message)
            self.copies[name] = None if layer is None else self.handover.vector(layer, given)
        return self.copies[name]

    def _layer(self, name: str) -> QgsMapLayer | None:
        """The layer behind a vector input, also when only its selected features are used."""
        given = self.parameters.get(name)
        if not isinstance(given, QgsProcessingFeatureSourceDefinition):
            return self.read("VectorLayer", name)
        text, _ = given.source.valueAsString(self.context.expressionContext())
        vector = QgsProcessingUtils.LayerHint.Vector
        return QgsProcessingUtils.mapLayerFromString(text, self.context, True, vector)


@dataclass(frozen=True)
class Input:
    """Optional text. Subclasses are the other kinds. With no ``flag``, the tool itself uses it."""

    name: str
    flag: str | None
    label: str
    help: str
    advanced: bool = False
    required: bool = False
    names_fields: bool = False  # whether its text may do so

    def definition(self) -> QgsProcessingParameterDefinition:
        parameter = self._parameter()
        parameter.setHelp(self.help)
        if self.advanced:
            advanced = QgsProcessingParameterDefinition.Flag.FlagAdvanced
            parameter.setFlags(parameter.flags() | advanced)
        return parameter

    def arguments(self, request: Request) -> list[str]:
        """One word for each value, so that a value may start with a dash."""
        if not self.flag:
            return []
        prefix = f"{self.flag}=" if self.flag.startswith("-") else ""
        return [f"{prefix}{value}" for value in self.values(request)]

    def values(self, request: Request) -> list[Any]:
        text = request.read("String", self.name).strip()
        return [text] if text else []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterString(self.name, self.label, optional=not self.required)


@dataclass(frozen=True)
class Several(Input):
    """Pieces of text with semicolons between them."""

    def values(self, request: Request) -> list[Any]:
        pieces = request.read("String", self.name).split(";")
        return [piece.strip() for piece in pieces if piece.strip()]


@dataclass(frozen=True)
class Number(Input):
    """A number from zero up. Left unset, geoppp chooses it."""

    whole: bool = False

    def values(self, request: Request) -> list[Any]:
        if not request.read("String", self.name):
            return []
        return [request.read("Int" if self.whole else "Double", self.name)]

    def _parameter(self) -> QgsProcessingParameterDefinition:
        kinds = QgsProcessingParameterNumber.Type
        kind = kinds.Integer if self.whole else kinds.Double
        parameter = QgsProcessingParameterNumber(self.name, self.label, kind, None, True, 0)
        parameter.setMetadata({"widget_wrapper": {"decimals": 0 if self.whole else 3}})
        return parameter


@dataclass(frozen=True)
class Day(Input):
    def values(self, request: Request) -> list[Any]:
        day = request.read("DateTime", self.name).date()
        return [day.toString("yyyy-MM-dd")] if day.isValid() else []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        kind = QgsProcessingParameterDateTime.Type.Date
        return QgsProcessingParameterDateTime(self.name, self.label, kind, None, not self.required)


@dataclass(frozen=True)
class Switch(Input):
    default: bool = False

    def arguments(self, request: Request) -> list[str]:
        return [self.flag] if self.flag and request.read("Boolean", self.name) else []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterBoolean(self.name, self.label, self.default)


@dataclass(frozen=True)
class Choice(Input):
    """Labels by the word that geoppp takes. Its default is left to geoppp."""

    choices: dict[str, str] = field(default_factory=dict)
    default: int = 0

    def values(self, request: Request) -> list[Any]:
        index = request.read("Enum", self.name)
        return [list(self.choices)[index]] if index != self.default else []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        labels = list(self.choices.values())
        return QgsProcessingParameterEnum(self.name, self.label, labels, defaultValue=self.default)


@dataclass(frozen=True)
class Source(Input):
    """One vector layer, or its selected features."""

    kind: Any = POLYGONS

    def values(self, request: Request) -> list[Any]:
        copy = request.copy(self.name)
        return [copy.path] if copy else []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        kinds = list(self.kind) if isinstance(self.kind, tuple) else [self.kind]
        optional = not self.required
        return QgsProcessingParameterFeatureSource(self.name, self.label, kinds, None, optional)


@dataclass(frozen=True)
class Field(Input):
    """Fields of the `Source` called ``parent``."""

    parent: str = "EVENTS"
    several: bool = False

    def values(self, request: Request) -> list[Any]:
        kind = "Strings" if hasattr(request.algorithm, "parameterAsStrings") else "Fields"  # 3.32
        picked = [name for name in request.read(kind, self.name) if name]
        copy = request.copy(self.parent)
        if picked and copy is None:
            raise QgsProcessingException(f"'{self.label}' needs its layer, {self.parent}.")
        return [copy.fields.get(name, name) for name in picked]

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterField(
            self.name,
            self.label,
            parentLayerParameterName=self.parent,
            allowMultiple=self.several,
            optional=not self.required,
        )


@dataclass(frozen=True)
class Layers(Input):
    """Any number of whole layers."""

    kind: Any = RASTERS

    def values(self, request: Request) -> list[QgsMapLayer]:
        return request.read("LayerList", self.name)

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterMultipleLayers(self.name, self.label, self.kind, optional=True)


@dataclass(frozen=True)
class Tables(Layers):
    """Vector layers or tables, each passed as a copy."""

    def values(self, request: Request) -> list[str]:
        return [request.handover.vector(layer).path for layer in super().values(request)]


@dataclass(frozen=True)
class Raster(Input):
    def values(self, request: Request) -> list[QgsMapLayer]:
        layer = request.read("RasterLayer", self.name)
        return [] if layer is None else [layer]

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterRasterLayer(self.name, self.label, optional=True)


@dataclass(frozen=True)
class Destination(Input):
    """A file to write. The tool reads it, just once: a temporary one has a new name each time."""

    file_filter: str = ""

    def arguments(self, request: Request) -> list[str]:
        return []

    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFileDestination(
            self.name, self.label, self.file_filter, optional=not self.required
        )


@dataclass(frozen=True)
class Folder(Destination):
    def _parameter(self) -> QgsProcessingParameterDefinition:
        return QgsProcessingParameterFolderDestination(self.name, self.label, None, True, False)


KINDS = {
    "text": Input,
    "list": Several,
    "number": Number,
    "integer": partial(Number, whole=True),
    "switch": Switch,
    "choice": Choice,
    "day": Day,
    "field": Field,
    "points": partial(Source, kind=POINTS),
    "lines": partial(Source, kind=LINES),
    "polygons": partial(Source, kind=POLYGONS),
    "table": partial(Source, kind=TABLES),
    "tables": partial(Tables, kind=TABLES),
    "geopackage": partial(Destination, file_filter="GeoPackage (*.gpkg)", required=True),
    "report": partial(Destination, file_filter="HTML files (*.html)"),
    "folder": Folder,
}


def declared_input(kind: str, **fields: Any) -> Input:
    """The input for an entry of dialogs.json."""
    return KINDS[kind](**fields)
