"""The ``geoppp`` command, made from the declarations in `commands`."""

import inspect
import io
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from geoppp._util.accept import accepting
from geoppp._util.errors import FitError, InputError
from geoppp._util.signals import unwinding
from geoppp._util.version import __version__
from geoppp.cli.command_record import Command
from geoppp.cli.commands import COMMANDS
from geoppp.cli.option_record import Kind, Option, Panel
from geoppp.cli.running import Given, check_outputs, showing_progress
from geoppp.report.command import running

_WORDS = "geoppp.words"
_PANELS = (None, *get_args(Panel))
# The type of each kind's value, and its usual placeholder in the help.
_KINDS: dict[Kind, tuple[Any, str | None]] = {
    "text": (str, "TEXT"),
    "list": (str, "TEXT"),
    "number": (float, "F"),
    "integer": (int, "N"),
    "switch": (bool, None),
    "choice": (str, "NAME"),  # the library checks it, and suggests what was meant
    "day": (str, "DAY"),
    "field": (str, "COL"),
    "points": (str, "PATH"),
    "lines": (str, "PATH"),
    "polygons": (str, "PATH"),
    "table": (str, "PATH"),
    "tables": (str, "PATH"),
    "geopackage": (Path, "OUT.gpkg"),
    "report": (Path, "OUT.html"),
    "folder": (Path, "FOLDER"),
}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"geoppp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Which features of a place go with more events, or with one type of event over another.

    Lengths are in metres. Start with `geoppp demo`.
    """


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


def _callback(command: Command) -> Callable[..., None]:
    """A function with a parameter for each option. geoppp's errors are printed, and exit with 2."""
    options = [option for option in command.options if not option.dialog_only]
    options.sort(key=lambda option: _PANELS.index(option.panel))

    def run(**values: Any) -> None:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a console may lack a name's letters
                stream.reconfigure(errors="backslashreplace")
        given = Given(**values)
        try:
            for option in options:
                value = values[option.name]
                if option.refusal and value is not None and value is not False:
                    raise InputError(option.refusal)
            with (
                showing_progress(quiet=given.get("quiet")),
                accepting(given.get("accept"), has_flags=True),
            ):
                check_outputs(given)
                command.run(given)
        except (InputError, FitError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None

    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [context, *map(_parameter, options)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(option: Option) -> inspect.Parameter:
    value_type, metavar = _KINDS[option.kind]
    if option.repeats:
        value_type = GenericAlias(list, value_type)
    default = False if option.kind == "switch" else option.default
    settings: dict[str, Any] = {
        "metavar": option.metavar or metavar,
        "help": _help(option),
        "rich_help_panel": option.panel,
        "show_default": False,
        "hidden": bool(option.refusal),
        "min": option.minimum,
    }
    if option.flag.startswith("-"):
        declared = typer.Option(*(option.spellings or [option.flag]), **settings)
    else:
        declared = typer.Argument(**settings)
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.required else default,
        annotation=Annotated[value_type, declared],
    )


def _help(option: Option) -> str:
    sentences = [option.description, option.syntax]
    if option.choices:
        *others, last = (
            f"{word} (the default)" if word == option.default else word for word in option.choices
        )
        sentences.append(f"Give {', '.join(others)} or {last}.")
    if option.repeats and option.flag.startswith("-"):
        sentences.append("May be repeated.")
    return " ".join(filter(None, sentences))


for _command in COMMANDS.values():
    app.command(_command.name, cls=StrictCommand, help=_command.help)(_callback(_command))
