"""Runs a program apart from QGIS, whose PROJ and GDAL clash with those that pip installs."""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any, Callable

from qgis.core import QgsProcessingException, QgsProcessingFeedback

FOREIGN_PREFIXES = ("PYTHON", "PROJ_", "GDAL_", "DYLD_")
FOREIGN_NAMES = ("LD_LIBRARY_PATH", "LD_PRELOAD", "__PYVENV_LAUNCHER__")
WINDOWS = os.name == "nt"
PATIENCE = 2.0  # seconds that a cancelled program gets to remove its partial files


class NotStartedError(QgsProcessingException):
    """The system would not start the program."""


@dataclass(frozen=True)
class Outcome:
    status: int
    output: str


def run(
    command: list[str],
    feedback: QgsProcessingFeedback,
    listener: Callable[[str], None],
    merged: bool = False,
    variables: dict[str, str] | None = None,
) -> Outcome:
    """Run ``command``, giving each line of its standard error to ``listener`` as it comes.

    With ``merged``, its standard output goes there too. ``variables`` join its environment.
    """
    variables = {**environment(), **(variables or {})}
    with tempfile.TemporaryFile() as output:
        streams: dict[str, Any] = {"stdout": output, "stderr": subprocess.PIPE}
        if merged:
            streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, env=variables, **streams, **_detached()
            )
        except OSError as error:
            raise NotStartedError(f"Cannot start '{command[0]}': {error}.") from None
        try:
            _follow(process, feedback, listener)
        finally:
            _stop(process)
        output.seek(0)
        return Outcome(process.returncode, output.read().decode("utf-8", "replace"))


def heed_cancel(feedback: QgsProcessingFeedback) -> None:
    if feedback.isCanceled():
        raise QgsProcessingException("Cancelled.")


def environment() -> dict[str, str]:
    """QGIS's environment, less what points at its own Python and libraries."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(FOREIGN_PREFIXES) and name not in FOREIGN_NAMES
    }
    return {**kept, "PYTHONUTF8": "1", "GEOPPP_PROGRESS": "lines"}


def _detached() -> dict[str, Any]:
    """No console window on Windows; elsewhere a process group, so that workers stop with it."""
    if WINDOWS:
        return {"creationflags": subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def _follow(
    process: subprocess.Popen, feedback: QgsProcessingFeedback, listener: Callable[[str], None]
) -> None:
    lines: queue.Queue[str] = queue.Queue()
    stream = process.stderr or process.stdout
    reader = threading.Thread(target=_read, args=(stream, lines), daemon=True)
    reader.start()
    while reader.is_alive() or not lines.empty() or process.poll() is None:
        with suppress(queue.Empty):
            listener(lines.get(timeout=0.05))
        heed_cancel(feedback)


def _read(stream: IO[bytes], lines: queue.Queue[str]) -> None:
    with stream:
        for line in stream:
            lines.put(line.decode("utf-8", "replace").rstrip())


def _stop(process: subprocess.Popen) -> None:
    """End the program and its workers, if it is still running."""
    if process.poll() is not None:
        return
    if WINDOWS:
        command = ["taskkill", "/PID", str(process.pid), "/T", "/F"]
        subprocess.run(command, capture_output=True, check=False, **_detached())
    else:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGINT)
            process.wait(PATIENCE)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
