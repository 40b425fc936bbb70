"""What a command is: the options that it takes, the function that runs it, and its QGIS tool."""

from collections.abc import Callable
from dataclasses import dataclass, field

from geoppp.cli.option_record import Option
from geoppp.cli.running import Given


@dataclass(frozen=True)
class Tool:
    """How a command appears in QGIS. Its outputs are layers that a model can pass on."""

    title: str
    about: str  # HTML; each line becomes a paragraph
    vector_outputs: dict[str, str]  # labels, by the name in the GeoPackage
    raster_outputs: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Command:
    name: str
    run: Callable[[Given], None]
    help: str
    options: tuple[Option, ...]  # in the order of the dialog
    tool: Tool | None = None
