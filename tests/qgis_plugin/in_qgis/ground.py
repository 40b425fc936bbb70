"""Where QGIS puts the layers of a GeoPackage, by each way of opening it."""

from any_name import results
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsProject,
    QgsProviderRegistry,
    QgsProviderSublayerDetails,
)


def by_plugin(path):
    result = results.read(path)
    return [result.layer(name) for name in result.shown]


def by_project(path):
    project = QgsProject.instance()
    assert project.read(f"geopackage:{path}?projectName=maps"), project.error()
    return [node.layer() for node in project.layerTreeRoot().findLayers()]


def by_hand(path):
    """The layers that QGIS offers when the file is dropped on it."""
    options = QgsProviderSublayerDetails.LayerOptions(QgsProject.instance().transformContext())
    return [part.toLayer(options) for part in QgsProviderRegistry.instance().querySublayers(path)]


def by_hand_with_plugin(path):
    layers = by_hand(path)
    results.mend_rasters(layers)
    return layers


def places(path, way, crs):
    """By layer, its bounds on a map in ``crs``, or None if it has no CRS to get there by."""
    target, found = QgsCoordinateReferenceSystem(crs or ""), {}
    for layer in globals()[way](path):
        assert layer.isValid(), layer.source()
        if layer.isSpatial() and not layer.extent().isEmpty():
            project, box = QgsProject.instance(), layer.extent()
            shown_in = project.crs() if project.crs().isValid() else target
            for step in ((layer.crs(), shown_in), (shown_in, target)):
                box = QgsCoordinateTransform(*step, project).transformBoundingBox(box)
            bounds = [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()]
            found[layer.name()] = bounds if layer.crs().isValid() or not crs else None
    return found
