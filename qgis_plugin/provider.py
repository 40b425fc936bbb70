"""Registers the tools with QGIS's Processing framework, and the plugin with its window."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider, QgsProject
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction

from . import executable
from .install import SetUp
from .regression import Intensity, Multitype
from .results import mend_rasters
from .sample import SampleCity, SampleRun
from .tool import Tool
from .window import Window

DIALOGS = Path(__file__).with_name("dialogs.json")  # written by geoppp.cli.dialogs
WITH_PICKERS = {"multitype": Multitype, "intensity": Intensity}


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geoppp"

    def name(self) -> str:
        return "geoppp"

    def icon(self) -> QIcon:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return str(Path(__file__).with_name("icon.svg"))

    def load(self) -> bool:
        executable.add_setting(self.icon())
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        executable.remove_setting()

    def loadAlgorithms(self) -> None:
        for command, dialog in json.loads(DIALOGS.read_bytes()).items():
            self.addAlgorithm(WITH_PICKERS.get(command, Tool)(command, dialog))
        self.addAlgorithm(SampleCity())
        self.addAlgorithm(SetUp())


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.window: Window | None = None
        self.sample: SampleRun | None = None

    def initProcessing(self) -> None:
        """qgis_process calls this alone; the QGIS window calls `initGui`."""
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()
        if self.iface is None:
            return
        self.window = Window(self.iface)
        self.action = QAction(self.provider.icon(), SampleCity.title, self.window)
        self.action.triggered.connect(self._open_sample)
        self.iface.addPluginToMenu("geoppp", self.action)
        QgsProject.instance().layersAdded.connect(mend_rasters)

    def _open_sample(self) -> None:
        if self.sample is None or not self.sample.running:
            self.sample = SampleRun()

    def unload(self) -> None:
        if self.window is not None:
            QgsProject.instance().layersAdded.disconnect(mend_rasters)
            self.iface.removePluginMenu("geoppp", self.action)
            self.window.close()
            self.window = None
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider("geoppp")
            self.provider = None
