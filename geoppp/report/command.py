"""The command that a report was made by, in a form that can be handed on and typed again."""

import os
import re
import shlex
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PureWindowsPath

from geoppp._util.private import withholding

_ABSOLUTE_PATH = re.compile(
    r"(?:[/\\]|~[/\\]|[A-Za-z]:[/\\]).*[/\\][^/\\]|~[/\\]|[A-Za-z]:[/\\]", re.S
)
_SECRETS = (
    re.compile(r"(://[^/:@\s]*:)[^/\s]*(?=@)"),  # tcp://user:secret@host
    re.compile(
        r"""((?:password|passwd|pwd|secret|token|api_?key|[?&](?:key|sig|signature))\s*=\s*)"""
        r"""(?:'(?:[^'\\]|\\.)*'|"[^"]*"|\{[^}]*\}|[^\s;&|]+)""",
        re.I,
    ),
)
_PLAIN_ON_WINDOWS = re.compile(r"[\w\-./\\:]+")


@dataclass(frozen=True)
class Command:
    """The words after ``geoppp``."""

    words: tuple[str, ...]
    lacks_folders: bool
    private: Collection[str]  # values among the words, which the run adds to as it reads the events


_current: ContextVar[Command | None] = ContextVar("command", default=None)


@contextmanager
def running(words: Sequence[str]) -> Iterator[None]:
    """Reports that are written meanwhile quote this command.

    Folders may tell the name of a user or a patient, so a path keeps only its last part.
    """
    names = ["|".join(map(_without_folder, word.split("|"))) for word in words]
    with withholding() as private:
        command = Command(tuple(map(without_secrets, names)), names != list(words), private)
        token = _current.set(command)
        try:
            yield
        finally:
            _current.reset(token)


def current_command() -> Command | None:
    return _current.get()


def without_secrets(text: str) -> str:
    for pattern in _SECRETS:
        text = pattern.sub(r"\1***", text)
    return text


def typed(words: Sequence[str]) -> str:
    """Arguments as they are typed in this system's shell."""
    return " ".join(map(_for_windows, words)) if sys.platform == "win32" else shlex.join(words)


def _for_windows(word: str) -> str:
    """Unlike a program's own parser, the shell reads |, <, > and & unless they are in quotes."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    doubled = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
    return f'"{doubled}"'


def _without_folder(text: str) -> str:
    """A path may follow a flag or a name, as in "--raster=lights=maps/lights.tif"."""
    for start in (0, *(equals.end() for equals in re.finditer("=", text))):
        first, *rest = re.split(r"[/\\]", path := text[start:])
        if _ABSOLUTE_PATH.match(path) or (first and rest and os.path.isdir(first)):  # noqa: PTH112
            return text[:start] + PureWindowsPath(path).name
    return text
