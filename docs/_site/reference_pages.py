"""A Sphinx extension: a page for each command, and only our own members on those of classes."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from docutils.nodes import Text, document, field, paragraph
from sphinx.addnodes import desc_annotation, pending_xref
from sphinx.application import Sphinx

from geoppp.cli.app import app

RESULT_PACKAGES = ("geoppp.analyses.", "geoppp.regression.", "geoppp.report.", "geoppp.space.")
FOLDER = Path("reference", "generated")
GUIDES = {
    "demo": "tutorials/crime",
    "multitype": "tutorials/crime",
    "intensity": "tutorials/crime",
    "before-after": "how-to/before-after",
    "rates": "how-to/rates",
    "compare": "how-to/compare",
    "hotspots": "how-to/hotspots",
    "marks": "how-to/marks",
    "density": "how-to/hotspots",
    "risk": "tutorials/epidemiology",
    "scan": "how-to/clusters",
    "near-repeat": "how-to/clusters",
    "simulate": "how-to/simulation",
}


def setup(sphinx: Sphinx) -> dict[str, bool]:
    sphinx.connect("builder-inited", write_commands)
    sphinx.connect("autodoc-skip-member", is_borrowed)
    sphinx.connect("autodoc-process-signature", without_private_fields)
    sphinx.connect("doctree-read", find_short_names)
    sphinx.connect("doctree-read", without_abstract_marks)
    sphinx.connect("doctree-read", type_before_result)
    return {"parallel_read_safe": True}


def write_commands(sphinx: Sphinx) -> None:
    """Write each command's page, and the table that command-line.md includes."""
    root: Any = typer.main.get_command(app)
    commands = root.commands
    files = {f"command-{name}.rst": command_page(name, each) for name, each in commands.items()}
    files["commands.txt"] = command_table(commands)
    folder = Path(sphinx.srcdir, FOLDER)
    folder.mkdir(exist_ok=True)
    for name, lines in files.items():
        path, text = folder / name, "\n".join(lines) + "\n"
        if not path.exists() or path.read_text("utf-8") != text:  # else Sphinx reads it again
            path.write_text(text, "utf-8")


def command_table(commands: dict[str, Any]) -> Iterator[str]:
    yield ".. list-table::\n"
    for name, command in commands.items():
        yield f"   * - :doc:`generated/command-{name}`\n     - {escaped(command.help)}"
    yield "\n.. toctree::\n   :hidden:\n"
    yield from (f"   generated/command-{name}" for name in commands)


def command_page(name: str, command: Any) -> Iterator[str]:
    """The flags, under the headings that --help gives them."""
    title, panels = f"geoppp {name}", defaultdict(list)
    for parameter in command.params:
        if not parameter.hidden:
            panels[parameter.rich_help_panel or "Main arguments"].append(parameter)
    needed = [spelling(p) for p in command.params if p.required or not is_flag(p)]
    yield f"{title}\n{'=' * len(title)}\n\n.. program:: {title}\n\n{escaped(command.help)}\n"
    usage = [title, *(each.split(", ")[0] for each in needed)]
    if any(is_flag(parameter) for parameter in command.params):
        usage.append("[FLAGS]")
    yield f"::\n\n   {' '.join(usage)}\n"
    yield f"There are :doc:`examples </{GUIDES[name]}>`, and a :doc:`glossary </glossary>`."
    yield "The :doc:`rules for every command </reference/command-line>` apply.\n"
    for heading, parameters in panels.items():
        yield f"{heading}\n{'-' * len(heading)}\n"
        for parameter in parameters:
            yield f".. option:: {spelling(parameter)}\n\n   {meaning(parameter)}\n"


def is_flag(parameter: Any) -> bool:
    return parameter.opts[0].startswith("-")


def spelling(parameter: Any) -> str:
    if not is_flag(parameter):
        return parameter.metavar
    return ", ".join(f"{flag} {parameter.metavar or ''}".strip() for flag in parameter.opts)


def meaning(parameter: Any) -> str:
    text = escaped(parameter.help or "")  # an old Typer with a new Click loses that of arguments
    return f"{text} **Required.**" if parameter.required else text


def escaped(text: str) -> str:
    """Plain text as reStructuredText, with flags set as code."""
    plain = re.sub(r"([\\*`|_@:])", r"\\\1", text)
    return re.sub(r"(?<!\S)--[a-z][a-z\d-]*", r"``\g<0>``", plain)


def is_borrowed(sphinx: Sphinx, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """Skip what a class has from pandas, scikit-learn or dict. None leaves the choice to Sphinx."""
    home = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return None if home.startswith("geoppp.") else True


def without_private_fields(
    sphinx: Sphinx, what: str, name: str, value: Any, options: Any, signature: str | None, *_: Any
) -> tuple[str, None] | None:
    """Users never build a result, so its constructor is not shown."""
    is_result = inspect.isclass(value) and name.startswith(RESULT_PACKAGES)
    return ("", None) if is_result and signature else None


def find_short_names(sphinx: Sphinx, tree: document) -> None:
    """Let a docstring say `Surface`, whichever module that is in."""
    for link in tree.findall(pending_xref):
        if link["refdomain"] == "py":
            link["refspecific"] = True


def without_abstract_marks(sphinx: Sphinx, tree: document) -> None:
    """Every method of a result can be called, whichever private class supplies it."""
    for mark in list(tree.findall(desc_annotation)):
        if mark.astext().strip() in ("abstract", "abstractmethod"):
            mark.parent.remove(mark)


def type_before_result(sphinx: Sphinx, tree: document) -> None:
    """What is returned starts with the link to its type, as in the docstring."""
    for kind in list(tree.findall(field)):
        if kind[0].astext() == "Return type":
            result = kind.previous_sibling().next_node(paragraph)
            result[:0] = [*kind.next_node(paragraph).children, Text(" – ")]
            kind.parent.remove(kind)
