"""Layers in the states that analysts have them in, each described by a dict."""

from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsField,
    QgsGeometry,
    QgsProcessingFeatureSourceDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsRasterRange,
    QgsVectorLayer,
    QgsVectorLayerJoinInfo,
)
from qgis.PyQt.QtCore import QUrl, QVariant


def parameter(value):
    """A dict becomes a layer of the project, passed by id; anything else is passed as it is."""
    if isinstance(value, list):
        return [parameter(item) for item in value]
    if not isinstance(value, dict):
        return value
    layer = _raster(value) if "raster" in value else _vector(value)
    assert layer.isValid(), value
    if "crs" in value:
        layer.setCrs(QgsCoordinateReferenceSystem(value["crs"]))
    QgsProject.instance().addMapLayer(layer)
    if "select" in value:
        layer.selectByExpression(value["select"])
        return QgsProcessingFeatureSourceDefinition(layer.id(), True, value.get("limit", -1))
    return layer.id()


def _raster(recipe):
    layer = QgsRasterLayer(recipe["raster"], recipe.get("name", Path(recipe["raster"]).stem))
    if "nodata" in recipe:
        layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(*recipe["nodata"])])
    return layer


def _vector(recipe):
    layer = _opened(recipe)
    if "filter" in recipe:
        assert layer.setSubsetString(recipe["filter"])
    if recipe.get("memory"):
        layer = layer.materialize(QgsFeatureRequest())
    if "join" in recipe:
        other = QgsProject.instance().mapLayer(parameter({"vector": recipe["join"]}))
        join = QgsVectorLayerJoinInfo()
        join.setJoinLayer(other)
        join.setJoinFieldName("geoid")
        join.setTargetFieldName("geoid")
        join.setPrefix("")
        assert layer.addJoin(join)
    for name, expression in recipe.get("virtual", {}).items():
        layer.addExpressionField(expression, QgsField(name, QVariant.Double))
    if "unsaved" in recipe:
        _edit(layer, **recipe["unsaved"])
    return layer


def _opened(recipe):
    if "rows" in recipe:
        fields = "".join(f"&field={field}" for field in recipe["fields"])
        layer = QgsVectorLayer(f"{recipe['kind']}?crs=EPSG:32616{fields}", "scratch", "memory")
        features = [_feature(layer, wkt, values) for wkt, *values in recipe["rows"]]
        assert layer.dataProvider().addFeatures(features)[0]
        return layer
    path = recipe.get("text") or recipe["vector"]
    name = recipe.get("name", Path(path).stem)
    if "text" not in recipe:
        return QgsVectorLayer(path, name, "ogr")
    url = bytes(QUrl.fromLocalFile(path).toEncoded()).decode()
    options = "type=csv&xField=longitude&yField=latitude&crs=EPSG:4326"
    return QgsVectorLayer(f"{url}?{options}", name, "delimitedtext")


def _feature(layer, wkt, values):
    feature = QgsFeature(layer.fields())
    feature.setAttributes(values)
    if wkt:
        feature.setGeometry(QgsGeometry.fromWkt(wkt))
    return feature


def _edit(layer, delete, change, add):
    assert layer.startEditing()
    assert layer.deleteFeature(delete)
    row, field, value = change
    assert layer.changeAttributeValue(row, layer.fields().indexOf(field), value)
    assert layer.addFeature(_feature(layer, add[0], add[1:]))
