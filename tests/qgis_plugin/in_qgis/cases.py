"""What the tests ask of QGIS. Each function gives back plain data for a test to judge."""

import os
from contextlib import closing, contextmanager

import ground
import layers
import processing
from any_name import loading, results, window
from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsDateTimeRange,
    QgsExpressionContextUtils,
    QgsLayerTreeModel,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProcessingParameterDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsRenderContext,
    QgsSettings,
    QgsVectorLayer,
    QgsVectorLayerTemporalContext,
)
from qgis.PyQt.QtCore import QDateTime, QEventLoop

places = ground.places


class MessageBar:
    """Stands for the QGIS window, and keeps what its message bar is given."""

    def __init__(self):
        self.messages = []

    def messageBar(self):
        return self

    def pushMessage(self, *texts, level, duration):
        self.messages.append(texts)


class Feedback(QgsProcessingFeedback):
    def __init__(self, cancel_at):
        super().__init__()
        self.cancel_at = cancel_at
        self.log, self.steps, self.progress = [], [], []
        self.progressChanged.connect(self.progress.append)

    def pushInfo(self, text, *_):
        self.log.append(text)

    pushConsoleInfo = pushCommandInfo = pushWarning = reportError = pushInfo

    def setProgressText(self, text):
        self.steps.append(text)
        if text == self.cancel_at:
            self.cancel()


def run(
    algorithm, parameters, environment=None, setting="", cancel_at=None, project=(), clear=False
):
    """Run a tool as the dialog does, and describe its outputs, its log and the layer list.

    With ``clear``, the user removes every layer just as the run starts.
    """
    layers.parameter(list(project))
    tool = QgsApplication.processingRegistry().createAlgorithmById(f"geoppp:{algorithm}")
    values = {name: layers.parameter(value) for name, value in parameters.items()}
    context, feedback, bar = _context(), Feedback(cancel_at), MessageBar()
    QgsSettings().setValue("Processing/Configuration/GEOPPP_EXECUTABLE", setting)
    with _environment(environment or {}), closing(window.Window(bar)):
        accepted, message = tool.checkParameterValues(values, context)
        assert accepted, message
        task = QgsProcessingAlgRunnerTask(tool, values, context, feedback)
        if clear:
            QgsProject.instance().removeAllMapLayers()
        outputs = None if task.isCanceled() else _finished(task)
    error = feedback.log[-1] if outputs is None else None
    if outputs is not None:
        assert handleAlgorithmResults(tool, context, feedback), feedback.log
    return {
        "outputs": outputs,
        "error": error,
        "log": "\n".join(feedback.log),
        "steps": feedback.steps,
        "progress": feedback.progress,
        "messages": bar.messages,
        "groups": _groups(),
    }


def load(path):
    """Load a result that was written earlier, as a tool does when it ends."""
    tool, context = (
        QgsApplication.processingRegistry().algorithmById("geoppp:multitype"),
        _context(),
    )
    loading.load_on_completion(loading.result_layers(results.read(path)), "Earlier", context)
    assert handleAlgorithmResults(tool, context)
    return {"error": None, "groups": _groups()}


def stored_project(path):
    """The layer list of the project in a result, with no help from the plugin."""
    ground.by_project(path)
    project = QgsProject.instance()
    nodes = list(map(_node, project.layerTreeRoot().findLayers()))
    return {"error": None, "groups": {project.title(): nodes}, "crs": project.crs().authid()}


def printed_legend(path, name):
    """The labels of a layer of the stored project as a print layout has them."""
    project = QgsProject()
    project.read(f"geopackage:{path}?projectName=maps")
    root = project.layerTreeRoot()
    tree, (layer,) = QgsLayerTreeModel(root), project.mapLayersByName(name)
    return [node.evaluateLabel() for node in tree.layerLegendNodes(root.findLayer(layer))]


def on_slider(path, name, first, last):
    """The starts of the features of the stored project's layer that show between two days."""
    project = QgsProject()
    project.read(f"geopackage:{path}?projectName=maps")
    (layer,) = project.mapLayersByName(name)
    context = QgsVectorLayerTemporalContext()
    context.setLayer(layer)
    days = QgsDateTimeRange(*(QDateTime.fromString(day, "yyyy-MM-dd") for day in (first, last)))
    shown = layer.getFeatures(layer.temporalProperties().createFilterString(context, days))
    return [feature["start"].toString("yyyy-MM-dd") for feature in shown]


def model(algorithm, parameters, output, copy, then="native:savefeatures", environment=None):
    """In a model, pass an output of the tool to one of QGIS's own, which writes ``copy``."""
    source = QgsProcessingModelChildParameterSource
    steps = {
        "first": (
            f"geoppp:{algorithm}",
            {k: source.fromStaticValue(v) for k, v in parameters.items()},
        ),
        "second": (
            then,
            {
                "INPUT": source.fromChildOutput("first", output),
                "OUTPUT": source.fromStaticValue(copy),
            },
        ),
    }
    chain = QgsProcessingModelAlgorithm()
    for name, (identifier, sources) in steps.items():
        child = QgsProcessingModelChildAlgorithm(identifier)
        child.setChildId(name)
        for parameter, value in sources.items():
            child.addParameterSources(parameter, [value])
        chain.addChildAlgorithm(child)
    with _environment(environment or {}):
        processing.run(chain, {}, context=_context())


def opened(path, name):
    """A layer as QGIS opens it with no help from the plugin."""
    layer = QgsVectorLayer(f"{path}|layername={name}", name, "ogr")
    return _vector(layer) | {"stored": layer.listStylesInDatabase()[2]}


def dialogs():
    """By tool: its parameters, and the flags that they stand for."""
    advanced = QgsProcessingParameterDefinition.Flag.FlagAdvanced
    return {
        tool.name(): {
            "about": tool.shortHelpString(),
            "flags": {
                entry.flag: list(getattr(entry, "choices", ()))
                for entry in getattr(tool, "inputs", {}).values()
                if entry.flag and entry.flag.startswith("-")
            },
            "parameters": {
                entry.name(): {"help": entry.help(), "advanced": bool(entry.flags() & advanced)}
                for entry in tool.parameterDefinitions()
            },
        }
        for tool in QgsApplication.processingRegistry().providerById("geoppp").algorithms()
    }


def _finished(task):
    """Run the task in another thread, and give its outputs, or None if it failed."""
    loop, outcomes = QEventLoop(), []
    task.executed.connect(
        lambda succeeded, outputs: outcomes.append(outputs if succeeded else None)
    )
    task.executed.connect(loop.quit)
    QgsApplication.taskManager().addTask(task)
    loop.exec()
    return outcomes[0]


def _context():
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    return context


@contextmanager
def _environment(changes):
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _groups():
    groups = QgsProject.instance().layerTreeRoot().findGroups()
    return {group.name(): list(map(_node, group.findLayers())) for group in groups}


def _node(node):
    layer = node.layer()
    found = {"name": layer.name(), "shown": node.itemVisibilityChecked()}
    if isinstance(layer, QgsRasterLayer):
        return found | (_raster(layer) if hasattr(layer.renderer(), "shader") else {})
    if not layer.isSpatial():
        return found
    manager, styles = layer.styleManager(), {}
    found |= _vector(layer) | {"style": manager.currentStyle()}
    for name in manager.styles():
        manager.setCurrentStyle(name)
        styles[name] = sorted(layer.renderer().usedAttributes(QgsRenderContext()))
    return found | {"styles": styles}


def _raster(layer):
    provider, renderer = layer.dataProvider(), layer.renderer()
    block = provider.block(1, layer.extent(), layer.width(), layer.height())
    items = renderer.shader().rasterShaderFunction().colorRampItemList()
    return {
        "renderer": renderer.type(),
        "crs": layer.crs().authid(),
        "nodata": provider.sourceNoDataValue(1),
        "blank_corner": block.isNoData(0, 0),
        "lowest": provider.bandStatistics(1).minimumValue,
        "ramp": [(item.value, item.color.name()) for item in items],
    }


def _vector(layer):
    """The renderer, its legend, and the colours that it really gives each feature."""
    renderer, context, colours = layer.renderer().clone(), QgsRenderContext(), []
    context.expressionContext().appendScope(QgsExpressionContextUtils.layerScope(layer))
    renderer.startRender(context, layer.fields())
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        colours.append(
            [each.color().name() for each in renderer.symbolsForFeature(feature, context)]
        )
    renderer.stopRender(context)
    legend = [item.label() for item in renderer.legendSymbolItems()]
    return {"renderer": renderer.type(), "legend": legend, "colours": colours}
