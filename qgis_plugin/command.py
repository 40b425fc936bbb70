"""Runs geoppp, and turns what it prints into the dialog's progress, log and error."""

from __future__ import annotations

import re
import secrets
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import Iterable, Iterator

from qgis.core import QgsProcessingException, QgsProcessingFeedback

from . import child
from .environments import repair

PROGRESS = re.compile(r"progress: (\d+)% (.*)")
# The log is HTML. These spaces keep a table's columns in line, and its intervals on one line.
HELD_SPACE = re.compile(r"^ | (?= )| (?=to -?\d)|(?<=\d to) ", re.MULTILINE)
WARNING = "Warning: "  # how geoppp starts a line that may change the conclusion
WROTE = "Wrote "
NO_LOG = re.compile(r"log\(.*\) is undefined")
LOG_REMEDY = (
    'In QGIS, pick it in the list without "log of", or type the formula under Advanced Parameters.'
)
REFUSED = 2  # geoppp's exit status for bad input


def run_geoppp(
    command: list[str],
    labels: dict[str, str],
    feedback: QgsProcessingFeedback,
    folders: Iterable[Path] = (),
) -> list[str]:
    """Run the command and name the files that it wrote, or raise geoppp's own message.

    ``labels`` says what the dialog calls each flag, since messages name flags. Nothing is left
    half written in ``folders``, even if the command has to be killed.
    """
    feedback.pushCommandInfo(" ".join(command))
    listener = _Listener(feedback)
    try:
        with _scratch_space(folders) as variables:
            outcome = child.run(command, feedback, listener, variables=variables)
    except child.NotStartedError as error:
        raise QgsProcessingException(f"{error}{repair(str(error))}") from None
    if outcome.status:
        message = explained(_failure(outcome.status, listener.others), labels)
        raise QgsProcessingException(message + repair(message))
    for line in listener.others:
        if line.startswith(WARNING):
            feedback.pushWarning(explained(line, labels))
    feedback.pushConsoleInfo(HELD_SPACE.sub("\u00a0", outcome.output.replace("\r", "")))
    for line in listener.others:
        if line and not line.startswith(WARNING):
            feedback.pushInfo(explained(line, labels))
    return [line[len(WROTE) :] for line in listener.others if line.startswith(WROTE)]


@contextmanager
def _scratch_space(folders: Iterable[Path]) -> Iterator[dict[str, str]]:
    """Variables that mark the command's partial files, which may hold events, for removal."""
    tag, temporary = secrets.token_hex(4), tempfile.mkdtemp(prefix="geoppp-")
    try:
        yield {"GEOPPP_SCRATCH_TAG": tag, "TMPDIR": temporary}
    finally:
        left = [each for folder in folders for each in folder.glob(f".geoppp-{tag}*")]
        for each in [temporary, *left]:
            shutil.rmtree(each, ignore_errors=True)


class _Listener:
    def __init__(self, feedback: QgsProcessingFeedback) -> None:
        self.feedback = feedback
        self.step = ""
        self.others: list[str] = []

    def __call__(self, line: str) -> None:
        progress = PROGRESS.fullmatch(line)
        if not progress:
            self.others.append(line)
            return
        if progress[2] != self.step:
            self.step = progress[2]
            self.feedback.setProgressText(self.step)
        self.feedback.setProgress(float(progress[1]))


def explained(message: str, labels: dict[str, str]) -> str:
    """A message of the command's, followed by what its advice means in the dialog."""
    flags = [
        flag for flag in dict.fromkeys(re.findall(r"--[a-z][\w-]*", message)) if flag in labels
    ]
    remedies = [f'In QGIS, {flag} is "{labels[flag]}".' for flag in flags]
    if NO_LOG.match(message):
        remedies.append(LOG_REMEDY)
    return " ".join([message, *remedies])


def _failure(status: int, lines: list[str]) -> str:
    starts = [index for index, line in enumerate(lines) if line.startswith("Error: ")]
    if status == REFUSED and starts:
        return "\n".join(lines[starts[0] :])[len("Error: ") :]
    last = "\n".join(lines[-30:]) or "It printed nothing; it may have run out of memory."
    return f"geoppp stopped with status {status}.\n{last}"
