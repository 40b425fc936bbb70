"""What every command does round its work: options, progress, errors and the printed result."""

import dataclasses
import inspect
import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import typer

from geoppp.basics.errors import FitError, InputError
from geoppp.basics.json import plain
from geoppp.basics.progress import Listener, listening, report
from geoppp.cli.output import OutputOptions
from geoppp.notes.note import Note, distinct


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Make a typer command of a function.

    A parameter whose type is a dataclass stands for one option for each of its fields, so that
    commands can share groups of options. geoppp's errors print their message and exit with 2.
    """
    own = inspect.signature(function).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    flat = [p for p in own if p.name not in groups]
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat += [p for parameters in fields.values() for p in parameters.values()]

    @wraps(function)
    def command(**values: Any) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a console may lack a name's letters
                stream.reconfigure(errors="backslashreplace")
        try:
            with _showing_progress(quiet=values.get("quiet", False)):
                gathered = {
                    name: group(**{field: values.pop(field) for field in fields[name]})
                    for name, group in groups.items()
                }
                function(**values, **gathered)
        except (InputError, FitError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None

    keywords = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in flat]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in flat}
    return command


def print_analysis(
    result: Any,
    out: OutputOptions,
    *,
    notes: Sequence[Note] = (),
    layers: Sequence[str],
    figures: Mapping[str, Any] | None = None,
    checks: Sequence[Any] = (),
) -> None:
    """Print a result and its checks, with their notes or, if files were written, ``notes``.

    ``figures`` are the command's own entries in the JSON.
    """
    parts = [each._summary_parts() for each in (result, *checks)]
    record = {
        "coefficients": getattr(result, "coefficients", []),  # a kernel map has none
        "n_events": result.n_events,
        "notes": distinct(notes or [note for part in parts for note in part.notes]),
        "settings": result._settings,
        "layers": layers,
        **(figures or {}),
    }
    for check in checks:
        record |= check._json()
    texts = [part.text(with_notes=False) for part in parts]
    written = (out.output, out.report)
    print_result("\n\n".join(texts), record, written, as_json=out.json, quiet=out.quiet)


def print_result(
    text: str, record: Mapping[str, Any], written: Iterable[object], *, as_json: bool, quiet: bool
) -> None:
    """The summary, or else ``record`` as JSON, on standard output, and its notes on standard error.

    ``record`` has ``notes``, and may hold tables. ``written`` names the files made, or holds None.
    """
    report("", 1.0)
    if not quiet:
        for note in record["notes"]:
            print(f"Note: {note}", file=sys.stderr, flush=True)
    print(json.dumps(plain(record), indent=2) if as_json else text, flush=True)
    if not quiet:
        for path in filter(None, written):
            print(f"Wrote {path}", file=sys.stderr)


@contextmanager
def _showing_progress(quiet: bool) -> Iterator[None]:
    """A bar on a terminal, or lines for a program that sets GEOPPP_PROGRESS=lines."""
    if os.environ.get("GEOPPP_PROGRESS") == "lines" and not quiet:
        with listening(_progress_lines()):
            yield
    elif sys.stderr.isatty() and not quiet:
        with _progress_bar() as listener, listening(listener):
            yield
    else:
        yield


def _progress_lines() -> Listener:
    last = ""

    def show(label: str, done: float) -> None:
        nonlocal last
        if label and (line := f"progress: {done:.0%} {label}") != last:
            print(last := line, file=sys.stderr, flush=True)

    return show


@contextmanager
def _progress_bar() -> Iterator[Listener]:
    """One bar for the step in hand. An empty label takes it away."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=1)

    def show(label: str, done: float) -> None:
        bar.update(task, description=label, completed=min(done, 0.999))
        if label:
            bar.start()
        else:
            bar.stop()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
