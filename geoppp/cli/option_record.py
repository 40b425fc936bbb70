"""What an option is: one record for a flag, its help and the field of its dialog."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

Kind = Literal[
    "text",
    "list",  # text; a dialog takes several, with semicolons between them
    "number",
    "integer",
    "switch",
    "choice",
    "day",
    "field",  # a column of a layer
    "points",
    "lines",
    "polygons",
    "table",  # any vector layer
    "tables",
    "geopackage",  # to be written
    "report",
    "folder",
]
# The headings of a command's help, in order. The options that have none come first.
Panel = Literal[
    "Compare with",
    "Bootstrap",
    "Clustering",
    "Covariates",
    "Counts and populations",
    "Streets",
    "Time",
    "Window",
    "Events",
    "Standard errors",
    "Choosing terms",
    "Checking the model",
    "Prediction",
    "Scan for clusters",
    "Groups",
    "Output",
]


@dataclass(frozen=True)
class Option:
    """A flag of a command and the field of its dialog. With no dashes, ``flag`` is an argument.

    ``help`` is read in both places. In a dialog, a flag in it becomes that field's label. The
    default, the choices and how to give several values are added to it.
    """

    flag: str
    kind: Kind
    label: str | None  # in the dialog; None leaves it out of there
    help: str
    default: Any = None
    choices: dict[str, str] = field(default_factory=dict)  # labels; scripts go by their positions
    required: bool = False
    repeats: bool = False
    refusal: str = ""  # why it does not apply to the command, which then hides and refuses it
    # For the command line
    metavar: str | None = None  # if not the usual one for its kind
    panel: Panel | None = None
    syntax: str = ""  # more help, on what can only be typed there
    spellings: tuple[str, ...] = ()  # if there is more than the flag
    variable: str = ""  # if not the flag's own words
    minimum: int | None = None
    # For the dialog
    parameter: str = ""  # if not the variable in capitals
    advanced: bool = True  # a required one never is
    layer: str = "EVENTS"  # the parameter whose fields it picks from
    names_fields: bool = False  # whether its text may do so
    dialog_only: bool = False  # a second field for a flag that the command has

    @property
    def name(self) -> str:
        """What the command's code calls its value."""
        return self.variable or self.flag.lstrip("-").replace("-", "_")

    @property
    def description(self) -> str:
        """The help, with the default. A choice shows its default among the others."""
        if self.default is None or self.choices:
            return self.help
        return f"{self.help} By default {self.default}."


def in_panel(panel: Panel, *options: Option) -> tuple[Option, ...]:
    return tuple(replace(option, panel=panel) for option in options)


def refused(reason: str, *options: Option) -> tuple[Option, ...]:
    """Options of other commands that a user may try on this one. ``reason`` may hold {flag}."""
    return tuple(replace(option, refusal=reason.format(flag=option.flag)) for option in options)
