"""Simulated Windows, macOS and Linux computers for set-up: real folders, and Pythons that act.

The layouts and messages are those of OSGeo4W, python.org's installers, QGIS for macOS and pip.
"""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

from qgis_plugin.environments import Home
from qgis_plugin.installer import Installer
from qgis_plugin.pythons import MARK, Computer

PLATFORMS = {"win32": "win-amd64", "darwin": "macosx-10.13-universal2", "linux": "linux-x86_64"}
NO_SQLITE = "ImportError: DLL load failed while importing _sqlite3: The module was not found."
NO_SSL = "Could not fetch URL: Can't connect to HTTPS URL because the SSL module is not available."
NO_ENCODINGS = "ModuleNotFoundError: No module named 'encodings'"


class CancelledError(Exception):
    pass


@dataclass
class Interpreter:
    path: Path
    prefix: Path
    version: tuple
    platform: str
    complete: bool = True
    dlls: Path | None = None  # a folder without which it has no ssl and no sqlite3
    failures: dict = field(default_factory=dict)  # by step, what it prints or raises


class Machine:
    """Stands in for the dialog's console, and answers each command as the system would."""

    def __init__(self, root, system, prefix, path=()):
        self.root, self.windows = root, system == "win32"
        variables = {
            "PATH": os.pathsep.join(str(root / folder) for folder in path),
            "LOCALAPPDATA": str(root / "Users/Łucja/AppData/Local"),
            "PROGRAMFILES": str(root / "Program Files"),
        }
        self.computer = Computer(system, root / prefix, variables, root)
        self.home = Home(root / "Users/Łucja/profiles/default/geoppp-environment", self.windows)
        self.wheel = self.add_file("plugin/geoppp-0.2.0-py3-none-any.whl", "first")
        self.interpreters, self.environments, self.commands = {}, {}, []

    def add_file(self, name, text=""):
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        path.chmod(0o755)
        return path

    def add_python(self, name, version, **traits):
        path = self.add_file(name)
        usual = {
            "prefix": path.parent if self.windows else path.parents[1],
            "platform": PLATFORMS[self.computer.system],
        }
        self.interpreters[path] = Interpreter(path, version=version, **(usual | traits))
        return self.interpreters[path]

    def set_up(self, chosen=""):
        python = Installer(self.computer, self.home, self.wheel, self).install(str(chosen))
        return self.interpreters[Path(python.executable)]

    def in_use(self):
        """The Python behind the program, or None if its environment has gone."""
        python = Path(self.home.program.read_text("utf-8"))
        return self.environments[python.parents[1]] if python.exists() else None

    def announce(self, step, percent):
        assert 0 <= percent < 100

    def run(self, command, logged=True):
        self.commands.append(command)
        program = Path(command[0])
        python = self.interpreters.get(program) or self.environments.get(program.parents[1])
        if not (python and program.exists()):
            return False, [NO_ENCODINGS]
        step = next(word for word in ("-c", "venv", "ensurepip", "pip", "demo") if word in command)
        failure = python.failures.get(step)
        if isinstance(failure, Exception):
            raise failure
        if failure is not None:
            return False, failure.splitlines()
        if step == "-c":
            facts = [python.path, python.prefix, python.version, python.platform, python.complete]
            return True, ["A greeting", MARK + json.dumps(facts, default=str)]
        folder = Path(command[-1]) if step == "venv" else program.parents[1]
        if step in ("pip", "demo") and python.dlls not in (None, *self._dll_folders(folder)):
            return False, [NO_SSL if step == "pip" else NO_SQLITE]
        self._make_files(step, python, folder, command)
        return True, []

    def _make_files(self, step, python, folder, command):
        script = "Scripts/{}.exe" if self.windows else "bin/{}"
        if step == "venv":
            self.environments[folder] = python
            self.add_file(folder / script.format("python"))
            (folder / ("Lib" if self.windows else "lib/python3") / "site-packages").mkdir(
                parents=True
            )
        elif step == "pip":
            self.add_file(folder / script.format("geoppp"), str(folder / script.format("python")))
        elif step == "demo":
            self.add_file(Path(command[-1]) / "result.gpkg")

    def _dll_folders(self, folder):
        """Run the environment's .pth files as Python does when it starts."""
        added = []
        windows = SimpleNamespace(path=os.path, add_dll_directory=added.append)
        for file in folder.glob("Lib/site-packages/*.pth"):
            for line in file.read_text("cp1252").splitlines():
                assert line.startswith("import ")
                exec(line, {"__builtins__": {"__import__": lambda *_: windows}})
        return map(Path, added)


def osgeo4w(root, version=(3, 12)):
    """Windows with QGIS's own installer, whose Python is returned too."""
    top = "Program Files/QGIS für l'été 3.44"
    prefix = f"{top}/apps/Python3{version[1]}"
    machine = Machine(root, "win32", prefix, [f"{top}/bin", "Windows"])
    for name in ("o4w_env.bat", "sqlite3.dll", "python.exe", "python3.exe"):
        machine.add_file(f"{top}/bin/{name}")  # these Pythons do not start without PYTHONHOME
    return machine, machine.add_python(f"{prefix}/python.exe", version, dlls=root / top / "bin")


def mac(root, version=(3, 9)):
    """A Mac whose QGIS was started from the Finder."""
    prefix = "Applications/QGIS-LTR.app/Contents/MacOS"
    machine = Machine(root, "darwin", prefix, ["usr/bin", "bin"])
    machine.add_python(f"{prefix}/bin/python3", version, failures={"ensurepip": NO_ENCODINGS})
    machine.add_python("usr/bin/python3", (3, 9), failures={"-c": AssertionError("Opens Xcode")})
    return machine


def linux(root, **traits):
    machine = Machine(root, "linux", "usr", ["usr/bin"])
    return machine, machine.add_python("usr/bin/python3", (3, 11), **traits)
