"""What tools ask of the QGIS window. Any thread may ask; without a window nothing happens."""

from __future__ import annotations

import html
import textwrap
from typing import Any

from qgis.core import Qgis, QgsProject
from qgis.PyQt.QtCore import QObject, Qt, QUrl, pyqtSignal, pyqtSlot

UNTIL_CLOSED = 0  # a message's duration
ONE_LINE = 80  # letters that fit in the message bar; a button shows the rest


class _Requests(QObject):
    message = pyqtSignal(str, str, str, object)  # a title, HTML, any longer text, and a level
    view = pyqtSignal(str)


_requests = _Requests()


def warn(warnings: list[str]) -> None:
    """Put each warning in the message bar, the first on top."""
    for index, text in reversed(list(enumerate(warnings, 1))):
        title = f"geoppp warning {index} of {len(warnings)}" if warnings[1:] else "geoppp warning"
        _tell(title, text, Qgis.MessageLevel.Warning)


def fail(text: str) -> None:
    _tell("geoppp", text, Qgis.MessageLevel.Critical)


def offer_report(text: str, path: str) -> None:
    address = html.escape(bytes(QUrl.fromLocalFile(path).toEncoded()).decode())
    link = f'{html.escape(text)} <a href="{address}">Open the report</a>.'
    _requests.message.emit("geoppp", link, "", Qgis.MessageLevel.Success)


def bring_into_view(layer_id: str) -> None:
    """Make a layer the active one, and go to it unless the map is there already."""
    _requests.view.emit(layer_id)


def _tell(title: str, text: str, level: Qgis.MessageLevel) -> None:
    brief = textwrap.shorten(text, ONE_LINE, placeholder=" …")
    _requests.message.emit(title, html.escape(brief), "" if brief == text else text, level)


class Window(QObject):
    """Answers those requests in the main thread, until it is closed."""

    def __init__(self, iface: Any) -> None:
        super().__init__()
        self.iface = iface
        _requests.message.connect(self._show)
        # Queued, so that QGIS has added every layer and has chosen the project's CRS.
        _requests.view.connect(self._view, Qt.ConnectionType.QueuedConnection)

    def close(self) -> None:
        _requests.message.disconnect(self._show)
        _requests.view.disconnect(self._view)

    @pyqtSlot(str, str, str, object)
    def _show(self, title: str, text: str, more: str, level: Qgis.MessageLevel) -> None:
        texts = (text, more) if more else (text,)
        self.iface.messageBar().pushMessage(title, *texts, level=level, duration=UNTIL_CLOSED)

    @pyqtSlot(str)
    def _view(self, layer_id: str) -> None:
        node = QgsProject.instance().layerTreeRoot().findLayer(layer_id)
        if node is None:
            return
        layer, canvas = node.layer(), self.iface.mapCanvas()
        self.iface.setActiveLayer(layer)
        for expanded in (False, True):  # the view may have closed the legend as layers arrived
            node.setExpanded(expanded)
        extent = canvas.mapSettings().layerExtentToOutputExtent(layer, layer.extent())
        seen = canvas.extent()
        if not extent.intersects(seen) or seen.width() > 10 * extent.width():
            self.iface.zoomToActiveLayer()
