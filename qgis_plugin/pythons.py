"""Finds the Pythons on this computer that could run geoppp. It needs nothing of QGIS."""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Mapping

OLDEST_PYTHON = (3, 11)
OLDEST = ".".join(map(str, OLDEST_PYTHON))
MARK = "geoppp:"  # a Python may print other lines as it starts
DESCRIBE = (
    "import importlib.util, json, sys, sysconfig; "
    f"print({MARK!r} + json.dumps([sys.executable, sys.base_prefix, sys.version_info[:2], "
    "sysconfig.get_platform(), all(map(importlib.util.find_spec, ['ensurepip', 'venv']))]))"
)


@dataclass(frozen=True)
class Computer:
    """What QGIS can tell of the computer that it runs on."""

    system: str  # as in sys.platform
    prefix: Path  # of QGIS's own Python; sys.executable is QGIS itself on Windows and macOS
    variables: Mapping[str, str]
    root: Path = Path("/")

    @classmethod
    def here(cls) -> Computer:
        return cls(sys.platform, Path(sys.exec_prefix), os.environ)

    @property
    def windows(self) -> bool:
        return self.system == "win32"

    @property
    def mac(self) -> bool:
        return self.system == "darwin"


@dataclass(frozen=True)
class Python:
    """A Python's answer to DESCRIBE."""

    executable: str  # the real one, where a launcher such as py.exe was asked
    prefix: str
    version: tuple[int, int]
    platform: str
    makes_environments: bool

    @classmethod
    def described_by(cls, lines: list[str]) -> Python | None:
        answers = [line[len(MARK) :] for line in lines if line.startswith(MARK)]
        if not answers:
            return None
        executable, prefix, (major, minor), platform, complete = json.loads(answers[-1])
        return cls(executable, prefix, (major, minor), platform, complete)

    @property
    def name(self) -> str:
        return "Python {}.{}".format(*self.version)

    def objection(self) -> str | None:
        """Why it is not worth a try."""
        if self.version < OLDEST_PYTHON:
            return f"it is {self.name}"
        if re.search(r"/QGIS[^/]*\.app/", Path(self.executable).as_posix()):
            return "it is the Python inside QGIS for macOS, whose environments do not start"
        if not self.makes_environments:
            return "it lacks the module venv or ensurepip"
        return None

    def library_folder(self) -> Path | None:
        """Where OSGeo4W keeps DLLs that its Python needs, such as sqlite3.dll and msvcp140.dll."""
        folder = Path(self.prefix).parent.parent / "bin"  # the prefix is ROOT/apps/Python312
        return folder if (folder / "o4w_env.bat").is_file() else None


def candidates(computer: Computer) -> list[str]:
    """The programs that may be Pythons: QGIS's own, those on PATH, then those in usual folders."""
    names = ["python3", "python", *(f"python3.{minor}" for minor in range(19, 10, -1))]
    if computer.windows:
        own, names = computer.prefix / "python.exe", ["py.exe", "python.exe", "python3.exe"]
    else:
        own = computer.prefix / "bin" / "python3"
    folders = [*map(Path, filter(None, computer.variables.get("PATH", "").split(os.pathsep)))]
    folders += _usual_folders(computer)
    paths = [own, *(folder / name for folder in folders for name in names)]
    if computer.mac:  # Apple's is too old, and may only open an offer to install Xcode's tools
        paths = [path for path in paths if path.parent != computer.root / "usr" / "bin"]
    return list(dict.fromkeys(str(path) for path in paths if shutil.which(str(path))))


def _usual_folders(computer: Computer) -> list[Path]:
    """OSGeo4W resets PATH, and a program that the Finder starts gets a bare one."""
    if computer.windows:
        places = (
            ("LOCALAPPDATA", "Programs/Python/Python3*"),
            ("LOCALAPPDATA", "Python/pythoncore-3*"),
            ("PROGRAMFILES", "Python3*"),
        )
        patterns = [(computer.variables.get(name), pattern) for name, pattern in places]
    else:
        usual = ("Library/Frameworks/Python.framework/Versions/3*/bin", "opt/homebrew/bin")
        patterns = [(str(computer.root), pattern) for pattern in (*usual, "usr/local/bin")]
    return [
        folder
        for top, pattern in patterns
        if top
        for folder in sorted(Path(top).glob(pattern), reverse=True)
    ]
