"""The options that say what to write and print."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from geoppp.basics.errors import require_count
from geoppp.cli.options import option


@dataclass(frozen=True)
class OutputOptions:
    output: Annotated[
        Path | None, option("Output", "OUT.gpkg", "Write the layers here.", "--output", "-o")
    ] = None
    report: Annotated[Path | None, option("Output", "OUT.html", "Write a report here.")] = None
    overwrite: Annotated[
        bool, option("Output", None, "Replace output files that exist.", "--overwrite")
    ] = False
    min_count: Annotated[
        int | None, option("Output", "N", "Hide counts from 1 to N - 1, and what reveals them.")
    ] = None
    json: Annotated[bool, option("Output", None, "Print the result as JSON.", "--json")] = False
    quiet: Annotated[
        bool, option("Output", None, "Print no progress or notes, only warnings.", "--quiet")
    ] = False

    def check(self) -> None:
        """Refuse files that cannot be written, before any work is done."""
        from geoppp.output.files import check_target

        if self.min_count is not None:
            require_count("--min-count", self.min_count, 1)
        if self.output:
            check_target(self.output, self.overwrite, (), ".gpkg")
        if self.report:
            check_target(self.report, self.overwrite, (), ".html", ".htm")
