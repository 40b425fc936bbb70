"""What every command does round its work: its options' values, progress and the printed result."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from geoppp._util.errors import InputError, require_count
from geoppp._util.json import plain
from geoppp._util.notes import by_level, recognised
from geoppp._util.progress import Listener, listening, report


class Given(SimpleNamespace):
    """The value of each of a command's options, by its name, and the parser's ``context``."""

    def get(self, name: str) -> Any:
        """The value of an option that not every command has, or else None."""
        return vars(self).get(name)

    @property
    def has_layers(self) -> bool:
        return bool(self.output or self.csv)

    def pick(self, *names: str, **renamed: str) -> dict[str, Any]:
        """The options that are set, as keyword arguments. Any other keeps the library's default."""
        keywords = {name: name for name in names} | renamed
        values = {keyword: getattr(self, name) for keyword, name in keywords.items()}
        return {keyword: value for keyword, value in values.items() if value is not None}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_outputs(given: Given) -> None:
    """Refuse files that cannot be written, before any work is done."""
    from geoppp.io.csv_folder import check_folder
    from geoppp.io.safe_writing import check_target

    if given.get("min_count") is not None:
        require_count("--min-count", given.min_count, 1)
    if given.get("output"):
        check_target(given.output, given.overwrite, (), ".gpkg")
    if given.get("report"):
        check_target(given.report, given.overwrite, (), ".html", ".htm")
    if given.get("csv"):
        check_folder(given.csv, given.overwrite)
    if given.get("write_events") and not given.has_layers:
        raise InputError("--events adds to the GeoPackage or the tables, so it needs -o or --csv.")
    for name in ("title", "backdrop"):
        if given.get(name) and not (given.output or given.report):
            raise InputError(f"--{name} is for the files, so it needs -o or --report.")
    if given.get("backdrop"):
        from geoppp.io.inputs import with_origin
        from geoppp.report.backdrop import read_backdrop

        given.backdrop = with_origin(read_backdrop(given.backdrop, given.crs))


def finish(
    result: Any,
    given: Given,
    checks: Iterable[Any] = (),
    *,
    zones: str | None = None,
    events: bool = False,
) -> None:
    """Write the files that were asked for, and print the result with its checks."""
    from geoppp.report.disclosure import Disclosure
    from geoppp.report.files import save
    from geoppp.report.result import Request, disclosed

    files = given.has_layers, bool(given.report), given.title, given.get("backdrop")
    shown = disclosed(result, Request(Disclosure(events, given.min_count), zones, *files), checks)
    layers = save(shown, given.output, given.report, given.overwrite, given.csv)
    record = {
        "coefficients": [],  # a kernel map has none
        "n_events": shown.n_events,
        "notes": shown.notes,
        "settings": shown.settings,
        "layers": layers,
        **(shown.json() if given.json else {}),
    }
    text, written = shown.text(with_notes=False), (given.output, given.report, given.csv)
    print_result(text, record, written, as_json=given.json, quiet=given.quiet)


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
def showing_progress(quiet: bool | None) -> Iterator[None]:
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
