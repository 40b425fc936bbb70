"""A tool: its dialog, made from geoppp's options, and its run from layers to loaded results."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsMapLayer,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputNumber,
    QgsProcessingOutputRasterLayer,
    QgsProcessingOutputVectorLayer,
    QgsProviderRegistry,
)
from qgis.PyQt.QtGui import QIcon

from . import executable, loading, results, window
from .command import explained, run_geoppp
from .handover import Handover
from .parameters import Input, Layers, Raster, Request, Source, Switch, declared_input

LOAD_LAYERS = Switch(
    "LOAD_LAYERS",
    None,
    "Add the results to the project",
    "Loads the layers as one styled group. Turn it off in a model or a long batch.",
    default=True,
)


class Algorithm(QgsProcessingAlgorithm):
    """An entry of the toolbox."""

    command: str
    title: str
    about: str  # HTML; each line becomes a paragraph

    def createInstance(self) -> Algorithm:
        return type(self)()

    def name(self) -> str:
        return self.command

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.about

    def icon(self) -> QIcon:
        return self.provider().icon() if self.provider() else super().icon()


class Tool(Algorithm):
    """An algorithm that runs a geoppp command, as ``dialog``, from dialogs.json, describes it."""

    # Inputs that stand for no one option, by the name of the parameter that they follow.
    pickers: ClassVar[dict[str, tuple[Input, ...]]] = {}
    result: results.Result | None = None
    refusal: QgsProcessingException | None = None

    def __init__(self, command: str, dialog: dict[str, Any]) -> None:
        super().__init__()
        self.command, self.dialog = command, dialog
        self.title, self.about = dialog["title"], dialog["about"]
        # Layers of the GeoPackage. An output's name is the layer's, in capitals.
        self.vector_outputs: dict[str, str] = dialog["vector_outputs"]
        self.raster_outputs: dict[str, str] = dialog["raster_outputs"]
        self.inputs = {
            entry.name: entry
            for fields in dialog["inputs"]
            for entry in (declared_input(**fields), *self.pickers.get(fields["name"], ()))
        }

    def createInstance(self) -> Tool:
        return type(self)(self.command, self.dialog)

    def arguments(self, request: Request) -> list[str]:
        """The command's words, apart from the files to write."""
        return [word for entry in self.inputs.values() for word in entry.arguments(request)]

    def initAlgorithm(self, config: dict[str, Any] | None = None) -> None:
        for entry in (*self.inputs.values(), LOAD_LAYERS):
            self.addParameter(entry.definition())
        self.addOutput(QgsProcessingOutputNumber("N_EVENTS", "Events used"))
        for name, label in self.vector_outputs.items():
            self.addOutput(QgsProcessingOutputVectorLayer(name.upper(), label))
        for name, label in self.raster_outputs.items():
            self.addOutput(QgsProcessingOutputRasterLayer(name.upper(), label))

    def prepareAlgorithm(
        self, parameters: dict[str, Any], context: QgsProcessingContext, feedback: Any
    ) -> bool:
        """Take all that the run needs from the layers: only this step is in the main thread."""
        self.program = executable.find()
        self.adds_layers = self.parameterAsBoolean(parameters, LOAD_LAYERS.name, context)
        self.output, self.report, self.tables = (
            _absolute(self.parameterAsFileOutput(parameters, name, context))
            for name in ("OUTPUT", "REPORT", "CSV")
        )
        if Path(self.output).is_file():
            self._require_replaceable(parameters, context)
        self.folder = tempfile.TemporaryDirectory(prefix="geoppp-")
        self.handover = Handover(self.folder.name, context.transformContext())
        try:
            self.words = self._command(Request(self, parameters, context, self.handover))
        except QgsProcessingException as error:
            # Raised from here, its message would not reach a script.
            self.refusal = error.with_traceback(None)
            self.handover.planned.clear()
        return True

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> dict[str, Any]:
        feedback = feedback or QgsProcessingFeedback()
        # The copies may hold patients' addresses, so they go as soon as the run ends.
        with self.folder:
            if self.refusal is not None:
                raise self.refusal
            self.handover.write(feedback)
            folders = [file.resolve().parent for file in self._files()]
            run_geoppp(self.words, self._labels(), feedback, folders)
        self.result = results.read(self.output)
        return self._outputs(self.result)

    def postProcessAlgorithm(self, context: QgsProcessingContext, feedback: Any) -> dict[str, Any]:
        if self.result is None:
            return {}
        window.warn([explained(text, self._labels()) for text in self.result.warnings])
        if self.adds_layers and context.project() is not None:
            stem = Path(self.output).stem
            title = f"geoppp {self.command}" + ("" if stem == "OUTPUT" else f": {stem}")
            loading.load_on_completion(loading.result_layers(self.result), title, context)
        else:  # a model's next step finds these by their source, and so gets their true CRS
            for name in self.raster_outputs.keys() & self.result.entries.keys():
                context.temporaryLayerStore().addMapLayer(self.result.layer(name))
        return {}  # keeps the outputs of processAlgorithm

    def _labels(self) -> dict[str, str]:
        """What the dialog calls each flag. Of two inputs for one flag, the first names it."""
        return {e.flag: e.label for e in reversed(self.inputs.values()) if e.flag}

    def _command(self, request: Request) -> list[str]:
        command = [self.program, self.command, *self.arguments(request)]
        _refuse_renamed_fields(request)
        files = {"output": self.output, "report": self.report, "csv": self.tables}
        # A file that appears during the run is another run's result.
        replacing = ["--overwrite"] if any(file.exists() for file in self._files()) else []
        return [*command, *(f"--{flag}={path}" for flag, path in files.items() if path), *replacing]

    def _files(self) -> list[Path]:
        run = self.tables and Path(self.tables, "run.csv")
        return [Path(path) for path in (self.output, self.report, run) if path]

    def _outputs(self, result: results.Result) -> dict[str, Any]:
        outputs: dict[str, Any] = {"OUTPUT": self.output, "N_EVENTS": int(result.run["n_events"])}
        outputs |= {n: path for n, path in (("REPORT", self.report), ("CSV", self.tables)) if path}
        for name in (*self.vector_outputs, *self.raster_outputs):
            if name in result.entries:
                outputs[name.upper()] = result.source(name)
        return outputs

    def _require_replaceable(
        self, parameters: dict[str, Any], context: QgsProcessingContext
    ) -> None:
        """geoppp sees only copies of the inputs, so it cannot protect the originals."""
        if Path(self.output).stat().st_size and not results.is_result(self.output):
            raise QgsProcessingException(
                f"'{self.output}' is not a result of geoppp, and the results would replace the "
                "whole file. Choose another name."
            )
        layers = list(context.project().mapLayers().values()) if context.project() else []
        for entry in self.inputs.values():
            if isinstance(entry, Layers):
                layers += self.parameterAsLayerList(parameters, entry.name, context)
            elif isinstance(entry, Raster):
                layers.append(self.parameterAsRasterLayer(parameters, entry.name, context))
            elif isinstance(entry, Source):
                layers.append(self.parameterAsVectorLayer(parameters, entry.name, context))
        for layer in layers:
            if layer is not None and _reads(layer, self.output):
                raise QgsProcessingException(
                    f"The layer '{layer.name()}' is read from '{self.output}'. Choose another "
                    "name for the results, or first remove that file's layers from the project."
                )


def mentions(text: str, name: str) -> bool:
    """Whether ``name`` stands in ``text`` as a whole word."""
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def _refuse_renamed_fields(request: Request) -> None:
    """In typed text, the old name of a renamed field would be taken for its namesake."""
    typed = [entry.name for entry in request.algorithm.inputs.values() if entry.names_fields]
    text = " ".join(request.read("String", name) for name in typed)
    for copy in filter(None, request.copies.values()):
        for old, new in copy.fields.items():
            if old != new and mentions(text, old):
                raise QgsProcessingException(
                    f"Another field differs from '{old}' only in letter case. Type it as '{new}'."
                )


def _absolute(path: str) -> str:
    return str(Path(path).absolute()) if path else ""


def _reads(layer: QgsMapLayer, path: str) -> bool:
    parts = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    source = parts.get("path")
    return bool(source) and Path(source).is_file() and Path(source).samefile(path)
