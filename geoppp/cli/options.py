"""Groups of options that commands share, and the library's objects that they stand for."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from geoppp.basics.errors import InputError, listed
from geoppp.models.regression.methods import METHODS, SUITED, Method, resolve_method

EventsArgument = Annotated[
    str,
    typer.Argument(
        metavar="EVENTS", help="A table with coordinates, or a layer of points.", show_default=False
    ),
]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed of every random step.")]
WINDOW_HELP = "Polygons that make up the study area."


def option(panel: str | None, metavar: str | None, text: str, *names: str) -> Any:
    """An option, in a panel of the help."""
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


@dataclass(frozen=True)
class EventOptions:
    x: Annotated[str | None, option("Events", "COL", "Column of longitude or easting.")] = None
    y: Annotated[str | None, option("Events", "COL", "Column of latitude or northing.")] = None
    crs: Annotated[
        str | None,
        option("Events", "CRS", "CRS of inputs that carry none; 'local' is plain metres.", "--crs"),
    ] = None
    where: Annotated[
        str | None, option("Events", "EXPR", 'Keep only some rows, as in "year(date) >= 2023".')
    ] = None
    count: Annotated[
        str | None, option("Events", "COL", "Column with the number of events in each row.")
    ] = None

    def read(self, source: str) -> Any:
        from geoppp.gis.reading.events import read_events

        return read_events(source, **dataclasses.asdict(self))


@dataclass(frozen=True)
class CovariateOptions:
    raster: Annotated[
        list[str] | None,
        option("Covariates", "NAME=PATH", "A raster; PATH may end in |band=N. Repeat for more."),
    ] = None
    distance: Annotated[
        list[str] | None, option("Covariates", "NAME=PATH", "Metres to the nearest feature.")
    ] = None
    density: Annotated[
        list[str] | None,
        option("Covariates", "NAME=PATH@RADIUS", "Features per km² within RADIUS metres."),
    ] = None
    polygons: Annotated[
        list[str] | None,
        option("Covariates", "COLUMN=PATH", "A column of polygons other than the window's."),
    ] = None

    def build(self) -> dict[str, Any]:
        """The ``covariates`` argument of the fit functions."""
        covariates = {}
        for flag, values in dataclasses.asdict(self).items():
            for value in values or ():
                name, _, source = value.partition("=")
                if not (name := name.strip()) or not source or "|" in name:
                    raise InputError(f"--{flag} takes NAME=PATH, not {value!r}.")
                if name in covariates:
                    raise InputError(f"Two covariates are called {name!r}. Rename one.")
                covariates[name] = _covariate(flag, name, source)
        return covariates


def _covariate(flag: str, name: str, source: str) -> Any:
    from geoppp.gis.covariates.specs import Density, Distance, Polygons, Raster

    if flag == "raster":
        path, _, band = source.rpartition("|band=")
        return Raster(path, int(band) if band.isdecimal() else band) if path else Raster(source)
    if flag == "density":
        path, _, radius = source.rpartition("@")
        if not path or not radius.replace(".", "", 1).isdecimal():
            raise InputError(
                f"--density takes NAME=PATH@RADIUS, with the radius in metres, such as "
                f"{name}=bars.gpkg@250; not {source!r}."
            )
        return Density(path, float(radius))
    return Distance(source) if flag == "distance" else Polygons(source, name)


@dataclass(frozen=True)
class ErrorOptions:
    se: Annotated[
        str,
        option(
            "Standard errors",
            "NAME",
            "auto, jackknife, subsampling or poisson; for multitype also pcf-ratios; for "
            "intensity also pcf, blocks or thinned-bootstrap.",
        ),
    ] = "auto"
    block_size: Annotated[
        float | None, option("Standard errors", "M", "Side of the blocks of a block method.")
    ] = None
    overlap: Annotated[
        float | None, option("Standard errors", "F", "Share of a block that the next one covers.")
    ] = None
    max_distance: Annotated[
        float | None, option("Standard errors", "M", "For pcf-ratios: the range of dependence.")
    ] = None
    bandwidth: Annotated[
        float | None, option("Standard errors", "M", "For pcf-ratios: the smoothing distance.")
    ] = None

    def build(self, model: str) -> Method | str:
        """The ``se`` argument of the fit functions."""
        given = {
            "size" if name == "block_size" else name: (f"--{name.replace('_', '-')}", value)
            for name, value in dataclasses.asdict(self).items()
            if name != "se" and value is not None
        }
        method = resolve_method(self.se, model)
        tunes_ratios = given.keys() & {"max_distance", "bandwidth"}
        if method is None and tunes_ratios and "pcf-ratios" in SUITED[model]:
            method = METHODS["pcf-ratios"]()
        for field, (flag, _) in given.items():
            if not hasattr(method, field):
                takers = [name for name, kind in METHODS.items() if hasattr(kind, field)]
                raise InputError(
                    f"{flag} does not apply to --se {self.se}. It goes with --se {listed(takers)}."
                )
        if method is None:
            return "auto"
        return dataclasses.replace(method, **{field: value for field, (_, value) in given.items()})


@dataclass(frozen=True)
class OutputOptions:
    output: Annotated[
        Path | None, option("Output", "OUT.gpkg", "Write the layers here.", "--output", "-o")
    ] = None
    report: Annotated[Path | None, option("Output", "OUT.html", "Write a report here.")] = None
    overwrite: Annotated[
        bool, option("Output", None, "Replace output files that exist.", "--overwrite")
    ] = False
    json: Annotated[bool, option("Output", None, "Print the result as JSON.", "--json")] = False
    quiet: Annotated[bool, option("Output", None, "Print no progress or notes.", "--quiet")] = False

    def check(self) -> None:
        """Refuse files that cannot be written, before any work is done."""
        from geoppp.output.files import check_target

        if self.output:
            check_target(self.output, self.overwrite, (), ".gpkg")
        if self.report:
            check_target(self.report, self.overwrite, (), ".html", ".htm")
