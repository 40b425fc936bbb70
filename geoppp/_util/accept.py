"""Refusals that the user's word can lift, and that word: ``accept=`` and ``--accept``.

A check words what it found as a note under ``[refusal.KIND]`` in the catalogue: the cause and,
after a blank line, the ways on. It hands that to `unless_accepted`, and keeps the note it gets.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from geoppp._util.errors import InputError, suggest
from geoppp._util.notes import Note, refusal_kinds

Accept = str | Sequence[str] | None
ACCEPTED = "accept"  # the key in DataFrame.attrs for the kinds that a table was read with

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_kinds: ContextVar[frozenset[str]] = ContextVar("accepted", default=frozenset())
_has_flags: ContextVar[bool] = ContextVar("has_flags", default=False)
_OPTION = re.compile(r"(?P<name>\w+=), (?P<flag>--[\w-]+)(?: (?P<value>[^\s;)]+))?")


def accepted_kinds() -> list[str]:
    return sorted(_kinds.get())


@contextmanager
def accepting(accept: Accept, *, has_flags: bool = False) -> Iterator[None]:
    """These kinds too are accepted meanwhile. With ``has_flags``, a refusal names flags."""
    is_several = isinstance(accept, Iterable) and not isinstance(accept, str)
    kinds = [] if accept is None else list(accept) if is_several else [accept]
    known = sorted(set(refusal_kinds().values()))
    flags = _has_flags.set(has_flags or _has_flags.get())
    try:
        for kind in kinds:
            if kind not in known:
                problem = _in_interface(f"(accept=, --accept). {suggest(kind, known)}")
                raise InputError(f"There is no kind {kind!r} to accept {problem}")
        token = _kinds.set(_kinds.get().union(map(str, kinds)))
        try:
            yield
        finally:
            _kinds.reset(token)
    finally:
        _has_flags.reset(flags)


def takes_accept(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a public function under its ``accept=``, and that with which its tables were read."""

    @wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        tables = [getattr(value, "attrs", {}) for value in (*args, *kwargs.values())]
        carried = [kind for attrs in tables for kind in attrs.get(ACCEPTED, ())]
        with accepting(carried), accepting(kwargs.get("accept")):  # type: ignore[arg-type]
            return function(*args, **kwargs)

    return run


def if_accepted(finding: Note) -> Note | None:
    """The record that the user accepted a finding, or None. For a fault that can be mended."""
    kind = refusal_kinds()[finding.kind]
    cause = finding.partition("\n")[0]
    return Note("accepted", accepted=kind, cause=cause) if kind in _kinds.get() else None


def unless_accepted(finding: Note) -> Note:
    """Refuse the run, or else give the record that the user accepted the finding."""
    if record := if_accepted(finding):
        return record
    kind = refusal_kinds()[finding.kind]
    last = f"If the data are right as they are, say so (accept=, --accept {kind})."
    raise InputError(_in_interface(" ".join([*finding.split("\n"), last])))


def _in_interface(text: str) -> str:
    """Each "period=, --period 2023" as the command line has it, or else as Python does."""

    def option(match: re.Match[str]) -> str:
        if _has_flags.get():
            return match[0].partition(", ")[2]
        return match["name"] + (f'"{match["value"]}"' if match["value"] else "")

    return _OPTION.sub(option, text)
