"""The steps of set-up, tried with one Python after another. It needs nothing of QGIS."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from . import advice
from .environments import Environment, Home
from .pythons import DESCRIBE, OLDEST, Computer, Python, candidates

SHOWN_LINES = 5  # of a failed step's output, in the error; the log has them all
TRIAL = "Fitting a model and writing a GeoPackage"


class SetUpError(Exception):
    """Set-up cannot go on. The message says what to do."""


class _UnsuitableError(Exception):
    """One Python will not do, and another may."""


class Console(Protocol):
    def announce(self, step: str, percent: float) -> None:
        """Show that a step begins."""

    def run(self, command: list[str], logged: bool = True) -> tuple[bool, list[str]]:
        """Whether the command started and succeeded, and what it printed."""


@dataclass(frozen=True)
class Installer:
    computer: Computer
    home: Home
    wheel: Path
    console: Console

    def install(self, chosen: str = "") -> Python:
        """Install with the chosen Python, or else with the first that works, and return it."""
        objections, seen = [], set()
        self.console.announce("Looking for Python", 0)
        for candidate in [chosen] if chosen else candidates(self.computer):
            try:
                python = self._describe(candidate)
                identity = (python.prefix, python.version, python.platform)
                if identity not in seen:
                    seen.add(identity)
                    self._install_with(python)
                    return python
            except _UnsuitableError as objection:
                objections.append(f"{candidate}: {objection}.")
        found = f"'{chosen}' is not" if chosen else "Could not find"
        first = f"{found} a Python {OLDEST} or later that can run geoppp."
        remedy = advice.what_to_install(self.computer)
        if chosen:
            remedy = f"Leave the choice empty, and set-up looks for another. Or: {remedy}"
        raise SetUpError("\n".join([first, *objections, remedy]))

    def _describe(self, candidate: str) -> Python:
        _, lines = self.console.run([candidate, "-I", "-c", DESCRIBE], logged=False)
        python = Python.described_by(lines)
        if python is None:
            raise _UnsuitableError("it does not start as a Python 3")
        return python

    def _install_with(self, python: Python) -> None:
        objection = python.objection()
        if objection:
            raise _UnsuitableError(objection)
        environment = None
        try:
            environment = self.home.new_environment()
            self._build(environment, python)
            self._try_out(environment, python)
            self.home.switch_to(environment, python, self.wheel)
        except BaseException as error:  # Cancel too
            if environment:
                shutil.rmtree(environment.folder, ignore_errors=True)
            if not isinstance(error, OSError):
                raise
            raise SetUpError(
                f"Cannot write in '{self.home.folder}': {error.strerror or error}. Check that the "
                "disk has room, that you may write there, and that no geoppp tool is running."
            ) from None
        self.home.remove_others(environment)

    def _build(self, environment: Environment, python: Python) -> None:
        venv = [python.executable, "-I", "-m", "venv", "--without-pip", str(environment.folder)]
        self._step(f"Making a private environment with {python.executable}", 2, venv, python)
        libraries = python.library_folder() if self.computer.windows else None
        if libraries:  # before pip, which needs the DLLs of ssl
            environment.add_library_folder(libraries)
        module = [str(environment.script("python")), "-I", "-X", "utf8", "-m"]
        self._step("Installing pip", 5, [*module, "ensurepip"], python)
        # Always the wheel's path: the name geoppp on PyPI is not this project's. And only wheels:
        # an older release that has one is better than a build that needs compilers and GDAL.
        pip = ["pip", "install", "--no-input", "--no-user", "--only-binary=:all:", str(self.wheel)]
        self._step("Installing geoppp and the libraries that it needs", 10, module + pip, python)

    def _try_out(self, environment: Environment, python: Python) -> None:
        """The demo loads the compiled libraries, which `geoppp --version` does not."""
        folder = environment.folder / "trial"
        self._step(TRIAL, 80, [str(environment.script("geoppp")), "demo", str(folder)], python)
        if not (folder / "result.gpkg").is_file():
            raise _UnsuitableError("geoppp wrote no GeoPackage")
        shutil.rmtree(folder, ignore_errors=True)

    def _step(self, label: str, percent: float, command: list[str], python: Python) -> None:
        self.console.announce(label, percent)
        # The demo's own log would name files that are about to go.
        succeeded, lines = self.console.run(command, logged=label != TRIAL)
        if succeeded:
            return
        printed = "\n".join(lines)
        failure = "\n".join([f"{label} failed:", *[line for line in lines if line][-SHOWN_LINES:]])
        remedy = advice.for_any_python(printed)
        if remedy:
            raise SetUpError(f"{failure}\n{remedy} Then run this tool again.")
        lack = advice.for_this_python(printed, python, self.computer)
        raise _UnsuitableError(f"{failure}\nSo {lack}" if lack else failure.rstrip("."))
