"""What the tests ask of QGIS. Each function gives back plain data for a test to judge."""

import os
from contextlib import contextmanager

import layers
import processing
from any_name import results
from any_name.tool import SHARED
from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsExpressionContextUtils,
    QgsProcessingContext,
    QgsProcessingException,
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
)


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


def run(algorithm, parameters, environment=None, setting="", cancel_at=None, project=()):
    """Run a tool as the dialog does, and describe its outputs, its log and the layer list."""
    layers.parameter(list(project))
    tool = QgsApplication.processingRegistry().createAlgorithmById(f"geoppp:{algorithm}")
    values = {name: layers.parameter(value) for name, value in parameters.items()}
    context, feedback, outputs, error = _context(), Feedback(cancel_at), None, None
    QgsSettings().setValue("Processing/Configuration/GEOPPP_EXECUTABLE", setting)
    with _environment(environment or {}):
        accepted, message = tool.checkParameterValues(values, context)
        assert accepted, message
        try:
            outputs, succeeded = tool.run(values, context, feedback, {}, False)
            if not succeeded:
                outputs, error = None, feedback.log[-1]
        except QgsProcessingException as failure:
            error = str(failure)
    if outputs is not None:
        assert handleAlgorithmResults(tool, context, feedback), feedback.log
    return {
        "outputs": outputs,
        "error": error,
        "log": "\n".join(feedback.log),
        "steps": feedback.steps,
        "progress": feedback.progress,
        "groups": _groups(),
    }


def load(path):
    """Load a result that was written earlier, as a tool does when it ends."""
    tool, context = (
        QgsApplication.processingRegistry().algorithmById("geoppp:multitype"),
        _context(),
    )
    results.load_on_completion(results.read(path), "Earlier", context)
    assert handleAlgorithmResults(tool, context)
    return {"error": None, "groups": _groups()}


def model(algorithm, parameters, output, copy):
    """In a model, pass an output of the tool to one of QGIS's own, which saves it as ``copy``."""
    source = QgsProcessingModelChildParameterSource
    steps = {
        "first": (
            f"geoppp:{algorithm}",
            {k: source.fromStaticValue(v) for k, v in parameters.items()},
        ),
        "second": (
            "native:savefeatures",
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
                for entry in (*getattr(tool, "inputs", ()), *SHARED)
                if entry.flag
            },
            "parameters": {
                entry.name(): {"help": entry.help(), "advanced": bool(entry.flags() & advanced)}
                for entry in tool.parameterDefinitions()
            },
        }
        for tool in QgsApplication.processingRegistry().providerById("geoppp").algorithms()
    }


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
        return found | _raster(layer)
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
