"""What a layer holds when a tool starts, taken in the main thread for another thread to read.

A layer belongs to the main thread, where the user may edit or remove it while the tool runs.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Any, Iterator

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsExpression,
    QgsExpressionContext,
    QgsExpressionContextUtils,
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsRasterDataProvider,
    QgsRasterLayer,
    QgsVectorLayer,
    QgsVectorLayerFeatureSource,
)


@dataclass(frozen=True)
class VectorSnapshot:
    name: str
    fields: QgsFields
    wkb_type: Any
    crs: QgsCoordinateReferenceSystem
    count: int  # at most; for the progress bar
    ogr_source: str  # empty for other providers
    source: QgsVectorLayerFeatureSource
    request: QgsFeatureRequest
    selected: frozenset[int] | None
    limit: int | None
    is_part: bool  # whether QGIS leaves features out, which the report's reader should be told

    def features(self) -> Iterator[QgsFeature]:
        """With no check of validity: geoppp repairs polygons and says so, where QGIS would stop."""
        found = self.source.getFeatures(self.request)
        if self.selected is not None:  # QGIS gives a selection in no set order
            found = sorted(
                (each for each in found if each.id() in self.selected), key=QgsFeature.id
            )
        return islice(found, self.limit)


@dataclass(frozen=True)
class RasterSnapshot:
    name: str
    crs: QgsCoordinateReferenceSystem
    provider: QgsRasterDataProvider  # a clone, which belongs to no thread yet


def vector_snapshot(layer: QgsVectorLayer, options: Any = None) -> VectorSnapshot:
    """``options`` may be the definition of a source, with a selection, a filter or a limit."""
    only_selected = getattr(options, "selectedFeaturesOnly", False)
    selected = frozenset(layer.selectedFeatureIds()) if only_selected else None
    expression = getattr(options, "filterExpression", "")
    limit = getattr(options, "featureLimit", -1)
    request = QgsFeatureRequest()
    if expression:
        if QgsExpression(expression).hasParserError():
            raise QgsProcessingException(
                f"QGIS cannot read the filter of '{layer.name()}': {expression}"
            )
        scopes = QgsExpressionContextUtils.globalProjectLayerScopes(layer)
        request.setFilterExpression(expression).setExpressionContext(QgsExpressionContext(scopes))
    elif selected is not None:
        request.setFilterFids(list(selected))
    return VectorSnapshot(
        name=layer.name(),
        fields=layer.fields(),
        wkb_type=layer.wkbType(),
        crs=layer.crs(),
        count=layer.featureCount() if selected is None else len(selected),
        ogr_source=layer.source() if layer.providerType() == "ogr" else "",
        source=QgsVectorLayerFeatureSource(layer),
        request=request,
        selected=selected,
        limit=limit if limit >= 0 else None,
        is_part=bool(only_selected or expression or limit >= 0 or layer.subsetString()),
    )


def raster_snapshot(layer: QgsRasterLayer) -> RasterSnapshot:
    provider = layer.dataProvider().clone()
    provider.moveToThread(None)
    return RasterSnapshot(layer.name(), layer.crs(), provider)
