"""The options that name covariates."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

from geoppp.basics.errors import InputError
from geoppp.cli.options import option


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
