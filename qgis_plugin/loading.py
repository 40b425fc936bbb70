"""Adds a tool's layers to the project as one group, in order, when the tool ends."""

from __future__ import annotations

from dataclasses import dataclass

from qgis.core import (
    QgsLayerTreeGroup,
    QgsLayerTreeLayer,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
)

from . import window
from .results import Result

_placers: list[_Placer] = []  # QGIS does not keep the Python side of a post-processor alive


def result_layers(result: Result) -> list[tuple[QgsMapLayer, bool]]:
    return [(result.layer(name), shown) for name, shown in result.shown.items()]


def load_on_completion(
    layers: list[tuple[QgsMapLayer, bool]], title: str, context: QgsProcessingContext
) -> None:
    """``layers`` are from the top down, each with whether it shows."""
    order = [layer.id() for layer, _ in layers]
    group = _Group(title, order, [layer.id() for layer, shown in layers if shown])
    for layer, _ in layers:
        context.temporaryLayerStore().addMapLayer(layer)
        details = QgsProcessingContext.LayerDetails(layer.name(), context.project(), layer.name())
        details.forceName = True
        _placers.append(_Placer(group))
        details.setPostProcessor(_placers[-1])
        context.addLayerToLoadOnCompletion(layer.id(), details)


@dataclass
class _Group:
    """A group that is made when its first layer arrives. QGIS adds layers in no set order."""

    title: str
    order: list[str]
    shown: list[str]
    node: QgsLayerTreeGroup | None = None

    def receive(self, layer: QgsMapLayer, root: QgsLayerTreeGroup) -> None:
        if self.node is None:
            self.node = root.insertGroup(0, self.title)
        earlier, loose = self.order[: self.order.index(layer.id())], root.findLayer(layer.id())
        node = QgsLayerTreeLayer(layer)
        node.setItemVisibilityChecked(layer.id() in self.shown)
        node.setExpanded(layer.id() in self.shown)
        # QGIS may have put its own node for the layer inside this group.
        above = [index for index, other in enumerate(self.node.findLayerIds()) if other in earlier]
        self.node.insertChildNode(max(above, default=-1) + 1, node)
        if loose is not None:
            loose.parent().removeChildNode(loose)
        for expanded in (False, True):  # the view shows a group that began empty as closed
            self.node.setExpanded(expanded)
        if layer.id() in self.shown[-1:]:
            window.bring_into_view(layer.id())


class _Placer(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, group: _Group) -> None:
        super().__init__()
        self.group = group

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        self.group.receive(layer, context.project().layerTreeRoot())
