"""The report: one HTML file that holds its own pictures, runs no script and fetches nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import resources
from typing import Any

from geoppp.basics.progress import tracked
from geoppp.basics.version import __version__
from geoppp.output.content import Picture, Section
from geoppp.output.files import PathLike, check_target, replacing
from geoppp.output.page.pictures import page_picture
from geoppp.output.page.svg import Definitions
from geoppp.output.page.tables import cell_text, table_text


def write_report(
    path: PathLike,
    title: str,
    sections: Sequence[Section],
    *,
    byline: str = "",
    warnings: Sequence[str] = (),
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Write ``warnings`` and ``sections``, each by its role. ``inputs`` are never replaced."""
    import jinja2

    target = check_target(path, overwrite, inputs, ".html", ".htm")
    pictures = [part for section in sections for part in section.parts if isinstance(part, Picture)]
    definitions, arranged = Definitions(), _arranged(sections)
    drawn = {
        picture: page_picture(picture.draw(), definitions, picture is arranged["main"])
        for picture in tracked(pictures, "Drawing the report", len(pictures))
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "kind": lambda part: type(part).__name__,
        "cell": cell_text,
        "grid": table_text,
    }
    files = resources.files(__package__).joinpath("page")
    page = environment.from_string(files.joinpath("report.html").read_text("utf-8")).render(
        style=files.joinpath("report.css").read_text("utf-8"),
        title=title,
        byline=byline,
        warnings=warnings,
        drawn=drawn,
        definitions=definitions,
        references=sorted({text for section in sections for text in section.references}),
        version=__version__,
        **arranged,
    )
    with replacing(target, overwrite=overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _arranged(sections: Sequence[Section]) -> dict[str, Any]:
    """The parts of the first screen, and the sections that follow it."""
    results = [section for section in sections if section.role in ("lead", "results")]
    main = None
    if leads := [at for at, section in enumerate(results) if section.role == "lead"]:
        lead = results[leads[-1]]
        main = next(part for part in lead.parts if isinstance(part, Picture))
        results[leads[-1]] = replace(lead, parts=[part for part in lead.parts if part is not main])
    first = {
        role: [part for section in sections if section.role == role for part in section.parts]
        for role in ("findings", "cautions")
    }
    return {
        **first,
        "main": main,
        "results": [section for section in results if section.parts],
        "appendix": [section for section in sections if section.role == "appendix"],
    }
