"""What every command does round its work: options, progress, errors and the printed result."""

import dataclasses
import inspect
import io
import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any

import typer
from typer.core import TyperCommand

from geoppp.basics.errors import FitError, InputError
from geoppp.basics.json import plain
from geoppp.basics.progress import Listener, listening, report
from geoppp.basics.signals import unwinding
from geoppp.cli.flags.output import OutputOptions
from geoppp.notes.note import by_level, recognised
from geoppp.output.command import running

_WORDS = "geoppp.words"


class StrictCommand(TyperCommand):
    """Refuses a flag that is given twice and takes one value: the parser would keep the last.

    It keeps its words for the report, which says how to repeat the run.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(args=list(args))
        for flag, times in Counter(given).items():
            if times > 1 and not flag.multiple and not ctx.resilient_parsing:
                print(
                    f"Error: {' or '.join(flag.opts)} is given {times} times, but only one can "
                    "apply. Give it once.",
                    file=sys.stderr,
                )
                raise typer.Exit(2)
        ctx.meta[_WORDS] = [self.name, *args]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        # An orderly exit also stops the workers, and removes their files.
        with unwinding(lambda number: sys.exit(128 + number)), running(ctx.meta[_WORDS]):
            return super().invoke(ctx)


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


def finish(
    result: Any,
    out: OutputOptions,
    checks: Iterable[Any] = (),
    *,
    zones: str | None = None,
    events: bool = False,
) -> None:
    """Write the files that were asked for, and print the result with its checks."""
    from geoppp.models.results.disclosure import Disclosure
    from geoppp.models.results.result import Request, disclosed
    from geoppp.models.results.saving import save

    request = Request(Disclosure(events, out.min_count), zones, bool(out.output), bool(out.report))
    found = disclosed(result, request, checks)
    layers = save(found, out.output, out.report, out.overwrite)
    record = {
        "coefficients": [],  # a kernel map has none
        "n_events": found.n_events,
        "notes": found.notes,
        "settings": found.settings,
        "layers": layers,
        **(found.json() if out.json else {}),
    }
    text, written = found.text(with_notes=False), (out.output, out.report)
    print_result(text, record, written, as_json=out.json, quiet=out.quiet)


def print_result(
    text: str, record: Mapping[str, Any], written: Iterable[object], *, as_json: bool, quiet: bool
) -> None:
    """The summary, or else ``record`` as JSON, on standard output, and its notes on standard error.

    ``record`` has ``notes``, and may hold tables. ``written`` names the files made, or holds None.
    Warnings come first, and are printed even if ``quiet``.
    """
    report("", 1.0)
    warnings, routine = by_level(recognised(record["notes"], ()))
    record = {**record, "notes": warnings + routine, "warnings": warnings}
    for note in warnings:
        print(f"Warning: {note}", file=sys.stderr, flush=True)
    if not quiet:
        for note in routine:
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
