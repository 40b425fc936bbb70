"""Turns QGIS layers into files that hold exactly what the user sees.

Vector layers are always copied. QGIS's own export ignores unsaved edits and loses features that
repeat a ``fid``, and the file behind a layer knows nothing of its joins or of a CRS set by hand.
"""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Container, Iterable, Iterator

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFeatureSource,
    QgsField,
    QgsFields,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeedback,
    QgsRasterFileWriter,
    QgsRasterLayer,
    QgsRasterNuller,
    QgsRasterPipe,
    QgsVectorFileWriter,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QVariant

from .child import heed_cancel
from .offsets import find_offsets

ROW_NUMBERS = ("fid", "ogc_fid", "objectid", "gid")  # keys that geoppp does not take for data
BATCH = 5000  # features between looks at the Cancel button


@dataclass(frozen=True)
class Copy:
    """A vector layer as a file, and the name there of each of its fields."""

    path: str
    fields: dict[str, str]


@dataclass(frozen=True)
class Handover:
    """Makes copies in ``folder``, each named after its layer, since reports quote that name."""

    folder: str
    context: QgsProcessingContext
    feedback: QgsProcessingFeedback

    def vector(
        self, source: QgsFeatureSource, remark: str = "", layer: QgsVectorLayer | None = None
    ) -> Copy:
        """Copy ``source``, which is a layer, or else some features of ``layer``."""
        name = source.sourceName()
        self.feedback.setProgressText(f"Reading {name}")
        path = self._path(name, f"{remark}.gpkg")
        offsets = find_offsets(source if isinstance(source, QgsVectorLayer) else layer)
        fields = self._distinct_fields(source, offsets.fields)
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.fileEncoding, options.layerName = "GPKG", "UTF-8", "features"
        key = min(
            (free_name(key, fields.names()) for key in ROW_NUMBERS),
            key=lambda key: key not in ROW_NUMBERS,
        )
        options.layerOptions = [
            f"FID={key}",
            f"GEOMETRY_NAME={free_name('geom', fields.names())}",
            "SPATIAL_INDEX=NO",
        ]
        transforms = self.context.transformContext()
        writer = QgsVectorFileWriter.create(
            path, fields, source.wkbType(), source.sourceCrs(), transforms, options
        )
        try:
            for batch in self._batches(source):
                batch = list(map(offsets.as_text, batch)) if offsets.fields else batch
                if writer.hasError() or not writer.addFeatures(batch):
                    raise QgsProcessingException(f"Cannot copy '{name}': {writer.errorMessage()}")
        finally:
            del writer  # closes the file
        return Copy(path, dict(zip(source.fields().names(), fields.names())))

    def raster(self, layer: QgsRasterLayer) -> str:
        """The layer's own file or, if QGIS shows something else than the file holds, a copy."""
        provider = layer.dataProvider()
        if layer.providerType() == "wms" or not provider.xSize():
            raise QgsProcessingException(
                f"'{layer.name()}' is a web map, not a grid of values. Choose a raster file."
            )
        bands = range(1, layer.bandCount() + 1)
        altered = layer.crs() != provider.crs() or any(
            provider.userNoDataValues(band)
            or provider.useSourceNoDataValue(band) != provider.sourceHasNoDataValue(band)
            for band in bands
        )
        if layer.providerType() == "gdal" and not altered and Path(layer.source()).is_file():
            return str(Path(layer.source()).absolute())
        self.feedback.setProgressText(f"Reading {layer.name()}")
        path, pipe = self._path(layer.name(), ".tif"), QgsRasterPipe()
        blanker = QgsRasterNuller()
        for band in bands:
            blanker.setNoData(band, provider.userNoDataValues(band))
        pipe.set(provider.clone())
        pipe.insert(1, blanker)
        size, transforms = (provider.xSize(), provider.ySize()), self.context.transformContext()
        writer = QgsRasterFileWriter(path)
        if writer.writeRaster(pipe, *size, provider.extent(), layer.crs(), transforms):
            raise QgsProcessingException(f"Cannot copy the raster '{layer.name()}'.")
        return path

    def _path(self, name: str, suffix: str) -> str:
        stem = re.sub(r"[^\w \-,()]+", "_", name).strip()[:50] or "layer"
        return str(Path(tempfile.mkdtemp(dir=self.folder)) / f"{stem}{suffix}")

    def _distinct_fields(self, source: QgsFeatureSource, as_text: Container[str]) -> QgsFields:
        """The fields, renamed where a GeoPackage could not tell two apart."""
        fields = QgsFields()
        for given in source.fields():
            field = (
                QgsField(given.name(), QVariant.String)
                if given.name() in as_text
                else QgsField(given)
            )
            if free_name(given.name(), fields.names()) != given.name():
                field.setName(free_name(given.name(), source.fields().names() + fields.names()))
                self.feedback.pushWarning(
                    f"The field '{given.name()}' of '{source.sourceName()}' is called "
                    f"'{field.name()}' here, because another differs from it only in letter case."
                )
            fields.append(field)
        return fields

    def _batches(self, source: QgsFeatureSource) -> Iterator[list[QgsFeature]]:
        # geoppp repairs invalid polygons and says so, where QGIS would stop or skip them.
        flags = []
        if isinstance(source, QgsProcessingFeatureSource):
            flags = [QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks]
        features, done = source.getFeatures(QgsFeatureRequest(), *flags), 0
        total = max(source.featureCount(), 1)
        while True:
            heed_cancel(self.feedback)
            batch = list(islice(features, BATCH))
            yield batch
            if len(batch) < BATCH:
                return
            done += BATCH
            self.feedback.setProgress(min(100 * done / total, 100))


def free_name(stem: str, names: Iterable[str]) -> str:
    """``stem``, with underscores added until none of ``names`` has it in any letter case."""
    taken = {name.casefold() for name in names}
    while stem.casefold() in taken:
        stem += "_"
    return stem
