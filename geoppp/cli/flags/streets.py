"""The options that put the events on streets."""

from dataclasses import dataclass
from typing import Annotated, Any

from geoppp.basics.errors import InputError
from geoppp.cli.options import option

OPTIONAL_WINDOW_HELP = "Polygons that make up the study area. Optional with --streets."


@dataclass(frozen=True)
class StreetOptions:
    streets: Annotated[
        str | None, option("Streets", "PATH", "Centre lines. Results are then by street segment.")
    ] = None
    snap: Annotated[
        float | None, option("Streets", "M", "Furthest that an event is moved; by default 50.")
    ] = None

    def arguments(self, *, has_area: bool) -> dict[str, Any]:
        """Those of the public functions. ``has_area`` says that the streets need not give one."""
        if self.streets is None and self.snap is not None:
            raise InputError("--snap moves events onto --streets, which is not given.")
        if self.streets is None and not has_area:
            raise InputError("Give the study area as --window, its streets as --streets, or both.")
        return {name: value for name, value in vars(self).items() if value is not None}
