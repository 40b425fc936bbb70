"""The folder that set-up fills, and whether what is there still works. It needs nothing of QGIS.

    geoppp-environment/
        bin/geoppp      the program (Scripts/geoppp.exe on Windows): a copy of the launcher in use
        2/              an environment. Each set-up makes the next, since one cannot be moved
        set-up.json     what the environment in use was made from

A launcher holds the full path of its own Python, so one rename switches to a new environment.
"""

from __future__ import annotations

import hashlib
import json
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .pythons import Python

SET_UP = 'Run the tool "Set up geoppp" in the Processing Toolbox'
# What Python and its launchers print when a part of an installation has gone.
DAMAGE = re.compile(
    r"^(ModuleNotFoundError|ImportError|Fatal Python error|Fatal error in launcher|Cannot start)"
    r"|No Python at|did not find executable at|Could not find/load shared object|Library not loaded"
    r"|error while loading shared libraries|exec: .*not found",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Environment:
    """Where a virtual environment keeps its parts."""

    folder: Path
    windows: bool

    def script(self, name: str) -> Path:
        return self.folder / (f"Scripts/{name}.exe" if self.windows else f"bin/{name}")

    def add_library_folder(self, libraries: Path) -> None:
        """OSGeo4W's Python finds its DLLs through a sitecustomize.py that no environment runs."""
        path = ascii(str(libraries))  # a .pth file is read in the computer's own encoding
        line = f"import os; os.path.isdir({path}) and os.add_dll_directory({path})\n"
        (self.folder / "Lib" / "site-packages" / "osgeo4w.pth").write_text(line, encoding="ascii")


@dataclass(frozen=True)
class Home:
    """The folder of all the environments."""

    folder: Path
    windows: bool

    @property
    def program(self) -> Path:
        return Environment(self.folder, self.windows).script("geoppp")

    @property
    def _record(self) -> Path:
        return self.folder / "set-up.json"

    def new_environment(self) -> Environment:
        self.folder.mkdir(parents=True, exist_ok=True)
        number = 1 + max((int(path.name) for path in self._numbered()), default=0)
        (self.folder / str(number)).mkdir()
        return Environment(self.folder / str(number), self.windows)

    def switch_to(self, environment: Environment, python: Python, wheel: Path) -> None:
        """Put a working environment to use. If this fails, the earlier one is still in use."""
        record = {
            "wheel": _digest(wheel),
            "needs": [python.executable, str(environment.script("python"))],
        }
        launcher, note = environment.folder / "launcher", environment.folder / self._record.name
        shutil.copy(environment.script("geoppp"), launcher)
        note.write_text(json.dumps(record), encoding="utf-8")
        self.program.parent.mkdir(exist_ok=True)
        launcher.replace(self.program)
        with suppress(OSError):  # too late to fail; the next run would ask for set-up again
            note.replace(self._record)

    def remove_others(self, kept: Environment) -> None:
        """What cannot be removed now, as it is in use, goes at the next set-up."""
        for path in self._numbered():
            if path != kept.folder:
                shutil.rmtree(path, ignore_errors=True)

    def problem(self, wheel: Path | None) -> str | None:
        """Why the program should not be run by the plugin that carries ``wheel``."""
        try:
            record = json.loads(self._record.read_text(encoding="utf-8"))
            digest, needs = record["wheel"], record["needs"]
        except (OSError, ValueError, KeyError):
            digest, needs = None, []
        if wheel and digest != _digest(wheel):
            return "geoppp was set up for another version of the plugin"
        for path in needs:
            if not Path(path).exists():
                return f"The Python that geoppp was set up with, '{path}', is no longer there"
        return None

    def _numbered(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if path.name.isdecimal()]


def carried_wheel() -> Path | None:
    """The copy of geoppp that came in the plugin's zip."""
    return max(Path(__file__).parent.glob("geoppp-*.whl"), default=None)


def repair(printed: str) -> str:
    """A line to add to what a failed run printed, if the installation is at fault."""
    if DAMAGE.search(printed):
        fault = "This installation of geoppp is damaged, or its Python has changed"
    elif re.search(r"No such (option|command)", printed):
        fault = "This installation of geoppp is older than the plugin"
    else:
        return ""
    return f"\n{fault}. {SET_UP} again or, if you installed geoppp yourself, install it again."


def _digest(wheel: Path) -> str:
    return hashlib.sha256(wheel.read_bytes()).hexdigest()
