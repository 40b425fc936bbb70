"""The tool that installs the plugin's own copy of geoppp in a private Python environment."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputString,
    QgsProcessingParameterFile,
)

from . import child, executable
from .environments import carried_wheel
from .installer import Installer, SetUpError
from .pythons import OLDEST, Computer
from .tool import Algorithm


class SetUp(Algorithm):
    command = "setup"
    title = "Set up geoppp"
    about = (
        "Run this once, and again after you update the plugin, QGIS or Python.\n"
        "It makes a private Python environment in your QGIS profile, and installs there the copy "
        "of geoppp that came with the plugin. pip fetches the libraries that geoppp needs, so "
        "this takes a network connection, a few minutes and about 1.2 GB of disk. It ends by "
        "fitting a model as a trial. If it fails, an earlier set-up stays as it was.\n"
        "QGIS's own Python is not changed. To undo it, delete the folder <i>geoppp-environment</i> "
        "in your profile."
    )

    def initAlgorithm(self, config: dict[str, Any] | None = None) -> None:
        python = QgsProcessingParameterFile(
            "PYTHON", f"Python {OLDEST} or later", optional=True, fileFilter="All files (*)"
        )
        python.setHelp("Leave it empty to use QGIS's own Python, or one that is installed.")
        self.addParameter(python)
        self.addOutput(QgsProcessingOutputString("EXECUTABLE", "The geoppp program"))

    def processAlgorithm(
        self,
        parameters: dict[str, Any],
        context: QgsProcessingContext,
        feedback: QgsProcessingFeedback,
    ) -> dict[str, Any]:
        feedback = feedback or QgsProcessingFeedback()
        home, wheel = executable.home(), carried_wheel()
        if not wheel:
            raise QgsProcessingException(
                "This copy of the plugin does not carry geoppp. Install the zip that "
                "'python qgis_plugin/build_zip.py' makes, or give the path of the geoppp program "
                f"in {executable.SETTING_PLACE}."
            )
        installer = Installer(Computer.here(), home, wheel, _Console(feedback))
        try:
            python = installer.install(self.parameterAsFile(parameters, "PYTHON", context))
        except SetUpError as error:
            kept = "\nThe earlier set-up is unchanged." if home.program.exists() else ""
            raise QgsProcessingException(f"{error}{kept}") from None
        program = str(home.program)
        executable.remember(program)
        if os.environ.get(executable.NAME, "") not in ("", program):
            feedback.pushWarning(f"The variable {executable.NAME} is set, and overrides this copy.")
        feedback.pushInfo(f"geoppp is ready, on {python.name}. It has fitted a model as a trial.")
        return {"EXECUTABLE": program}


@dataclass(frozen=True)
class _Console:
    """Runs the installer's commands in the dialog's log."""

    feedback: QgsProcessingFeedback

    def announce(self, step: str, percent: float) -> None:
        self.feedback.setProgressText(step)
        self.feedback.setProgress(percent)

    def run(self, command: list[str], logged: bool = True) -> tuple[bool, list[str]]:
        lines: list[str] = []

        def hear(line: str) -> None:
            lines.append(line)
            if logged:
                self.feedback.pushConsoleInfo(line)

        try:
            return not child.run(command, self.feedback, hear, merged=True).status, lines
        except child.NotStartedError as error:
            return False, [str(error)]
