"""Where the geoppp program is: the environment variable, then the setting, then PATH."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingException, QgsSettings
from qgis.PyQt.QtGui import QIcon

from . import child
from .environments import SET_UP, Home, carried_wheel

NAME = "GEOPPP_EXECUTABLE"  # of the variable and of the setting
SETTING_KEY = f"Processing/Configuration/{NAME}"
SETTING_PLACE = "Settings > Options > Processing > Providers > geoppp"


def home() -> Home:
    """Where set-up installs geoppp."""
    profile = Path(QgsApplication.qgisSettingsDirPath()).absolute()
    return Home(profile / "geoppp-environment", child.WINDOWS)


def find() -> str:
    """The program's path. One that set-up installed must suit this plugin, and have its Python."""
    program, installed = _named_program(), home()
    if installed.program.exists() and installed.program.samefile(program):
        problem = installed.problem(carried_wheel())
        if problem:
            raise QgsProcessingException(f"{problem}. {SET_UP} again.")
    return program


def _named_program() -> str:
    """A choice that leads nowhere is an error, not a reason to look further."""
    chosen = (
        (os.environ.get(NAME), f"The environment variable {NAME}", "Correct it, or remove it"),
        (QgsSettings().value(SETTING_KEY), f"The setting in {SETTING_PLACE}", SET_UP),
    )
    for path, origin, remedy in chosen:
        if path:
            found = shutil.which(str(path))
            if not found:
                raise QgsProcessingException(
                    f"{origin} names '{path}', which is not a program. {remedy}."
                )
            return found
    found = shutil.which("geoppp")
    if not found:
        raise QgsProcessingException(
            f"The geoppp program is not installed yet. {SET_UP}, once. If you have installed it "
            f"yourself, give its path in {SETTING_PLACE}."
        )
    return found


def remember(path: str) -> None:
    ProcessingConfig.setSettingValue(NAME, path)
    QgsSettings().sync()


def add_setting(icon: QIcon) -> None:
    ProcessingConfig.settingIcons["geoppp"] = icon
    setting = Setting("geoppp", NAME, "The geoppp program", "", valuetype=Setting.FILE)
    ProcessingConfig.addSetting(setting)
    setting.read()


def remove_setting() -> None:
    if NAME in ProcessingConfig.settings:
        ProcessingConfig.removeSetting(NAME)
