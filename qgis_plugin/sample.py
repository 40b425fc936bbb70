"""The tool that opens the simulated city with a first result, and the menu entry that runs it."""

from __future__ import annotations

from itertools import combinations
from pathlib import Path
from typing import Any

from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsDatumTransform,
    QgsMapLayer,
    QgsProcessing,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingParameterFolderDestination,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl

from . import executable, loading, results, window
from .command import run_geoppp
from .tool import Algorithm

COORDINATES = "type=csv&xField=longitude&yField=latitude&crs=EPSG:4326"


class SampleCity(Algorithm):
    command = "demo"
    title = "Open the sample city"
    about = (
        "Adds the layers of a simulated city to the project, with a first result: what goes with "
        "each type of offense. Nothing in the city is real.\n"
        "Then try the other tools on its layers."
    )

    def initAlgorithm(self, config: dict[str, Any] | None = None) -> None:
        folder = QgsProcessingParameterFolderDestination(
            "FOLDER", "Folder for the city's files", QgsProcessing.TEMPORARY_OUTPUT
        )
        folder.setHelp("No file that is there is ever replaced.")
        self.addParameter(folder)
        self.addOutput(QgsProcessingOutputFile("OUTPUT", "Results"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", "Report"))

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> dict[str, Any]:
        self.folder = Path(self.parameterAsFileOutput(parameters, "FOLDER", context)).absolute()
        command = [executable.find(), self.command, str(self.folder)]
        written = run_geoppp(command, {}, feedback or QgsProcessingFeedback(), [self.folder])
        self.output, self.report = (str(self.folder / name) for name in written)
        return {"FOLDER": str(self.folder), "OUTPUT": self.output, "REPORT": self.report}

    def postProcessAlgorithm(self, context: QgsProcessingContext, feedback: Any) -> dict[str, Any]:
        if context.project() is not None:
            result = results.read(self.output)
            inputs = [(layer, False) for layer in _city_layers(self.folder)]
            if not context.project().count():
                _settle_datums(context.project(), [layer.crs() for layer, _ in inputs])
            layers = [*inputs, *loading.result_layers(result)]
            loading.load_on_completion(layers, "Sample city (simulated)", context)
            window.offer_report("The sample city is simulated: nothing in it is real.", self.report)
            window.warn(result.warnings)
        return {}


class SampleRun(QgsProcessingFeedback):
    """Runs that tool in the background with no dialog, so any error goes to the message bar."""

    def __init__(self) -> None:
        super().__init__()
        self.running = True
        self.tool = QgsApplication.processingRegistry().createAlgorithmById("geoppp:demo")
        self.context = QgsProcessingContext()
        self.context.setProject(QgsProject.instance())
        parameters = {"FOLDER": QgsProcessing.TEMPORARY_OUTPUT}
        self.task = QgsProcessingAlgRunnerTask(self.tool, parameters, self.context, self)
        self.task.executed.connect(self._finish)
        QgsApplication.taskManager().addTask(self.task)

    def reportError(self, error: str, fatalError: bool = False) -> None:
        if not self.isCanceled():
            window.fail(error)

    def _finish(self, succeeded: bool, outputs: dict[str, Any]) -> None:
        self.running = False
        if succeeded:
            handleAlgorithmResults(self.tool, self.context, self)


def _settle_datums(project: QgsProject, systems: list[QgsCoordinateReferenceSystem]) -> None:
    """Use transforms that are installed, or QGIS would open with warnings of missing grids."""
    transforms = project.transformContext()
    for source, target in combinations(systems, 2):
        ways = QgsDatumTransform.operations(source, target)
        installed = [way.proj for way in ways if way.isAvailable]
        if installed and len(installed) < len(ways):
            transforms.addCoordinateOperation(source, target, installed[0])
    project.setTransformContext(transforms)


def _city_layers(folder: Path) -> list[QgsMapLayer]:
    """The raster is first: a new project takes its CRS, which shows the city in true shape."""
    incidents = bytes(QUrl.fromLocalFile(str(folder / "incidents.csv")).toEncoded()).decode()
    names = ("stations.geojson", "bars.gpkg", "streets.gpkg", "tracts.gpkg")
    vectors = (folder / name for name in names)
    return [
        QgsRasterLayer(str(folder / "lights.tif"), "lights", "gdal"),
        QgsVectorLayer(f"{incidents}?{COORDINATES}", "incidents", "delimitedtext"),
        *(QgsVectorLayer(str(path), path.stem, "ogr") for path in vectors),
    ]
