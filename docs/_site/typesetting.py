"""A Sphinx extension: what Markdown cannot say about tables, flags, numbers and equations."""

import re
from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx

NUMBER = re.compile(r"[-−+<]?\d.{0,24}|–")  # with its error or unit, such as 3.0 ± 0.1 or 2.5 s
LONGEST_LABEL = 12  # letters in a cell among numbers that is kept on one line
LONGEST_NAME = 21  # letters of code that fit in half of a phone's width
# The _ of a one-letter symbol, as in U_b or Σ_{i≠j}, and any ^, as in x^ν or 2^(ν−1).
SCRIPT = re.compile(r"(?:(?<![a-z]{2})(?<=[\w∫])(_)|(\^))(?:[{(](.+?)[})]|([a-z]+|\w))")
# The spaces in 100 m, 3.0 ± 0.1 and n = 2.
JOINED = re.compile(r"(?<=\d) (?=(?:k?m²?|s|[MG]B)\b)|(?<=\w) [±=≤≥] (?=−?\d)")


def setup(sphinx: Sphinx) -> dict[str, bool]:
    sphinx.connect("doctree-resolved", mark_tables)
    sphinx.connect("doctree-resolved", mark_flags)
    sphinx.connect("doctree-resolved", set_equations)
    sphinx.connect("doctree-resolved", join_numbers)
    return {"parallel_read_safe": True}


def mark_tables(sphinx: Sphinx, tree: nodes.document, page: str) -> None:
    """On a phone, a table of numbers scrolls, and a wide one of words becomes a list of rows."""
    for table in tree.findall(nodes.table):
        head = table.next_node(nodes.thead)
        headings = [cell.astext() for cell in head[0]] if head else []
        rows = table.next_node(nodes.tbody).children
        if holds_numbers(rows):
            table["classes"].append("numbers")
            for cell in table.next_node(nodes.tbody).findall(nodes.entry):
                cell["classes"].append(kind_of_cell(cell.astext()))
        elif len(headings) != 2 or longest_name(table) > LONGEST_NAME:
            table["classes"].append("stacked")
            for row in rows:
                repeat_headings(row, headings)


def kind_of_cell(text: str) -> str:
    if not NUMBER.fullmatch(text):
        return "short" if len(text) <= LONGEST_LABEL else "words"
    return "several" if " (" in text or text.count(", ") > 1 else "short"


def holds_numbers(rows: list[nodes.row]) -> bool:
    texts = [cell.astext() for row in rows for cell in row[1:] if cell.astext()]
    return sum(bool(NUMBER.fullmatch(text)) for text in texts) > 0.6 * len(texts)


def longest_name(node: nodes.Element) -> int:
    words = [word for code in node.findall(nodes.literal) for word in code.astext().split()]
    return max(map(len, words), default=0)


def repeat_headings(row: nodes.row, headings: list[str]) -> None:
    """Give each cell but the first the heading of its column, which only a phone shows."""
    for cell, heading in zip(row[1:], headings[1:], strict=False):
        if cell.astext():
            cell.insert(0, nodes.inline(text=heading, classes=["heading"]))
        else:
            cell["classes"].append("blank")


def mark_flags(sphinx: Sphinx, tree: nodes.document, page: str) -> None:
    """A line should not break at the dashes of a flag, or within a date or a short name."""
    for code in tree.findall(nodes.literal):
        if "-" in code.astext() and longest_name(code) <= LONGEST_NAME:
            code["classes"].append("whole")
        elif code.astext().startswith("--") and " " in code.astext():
            code["classes"].append("flag")


def set_equations(sphinx: Sphinx, tree: nodes.document, page: str) -> None:
    """Set subscripts and powers. On a page of methods, an indented block is an equation."""
    if page.startswith("methods/"):
        for block in list(tree.findall(nodes.literal_block)):
            if block.get("language") == "none":
                equation = nodes.paragraph(text=block.astext().strip(), classes=["equation"])
                block.parent.replace(block, equation)
    for text in list(tree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph) and SCRIPT.search(text):
            text.parent.replace(text, list(with_scripts(text.astext())))


def join_numbers(sphinx: Sphinx, tree: nodes.document, page: str) -> None:
    """A line should not part a number from its unit, its error or its name."""
    for text in list(tree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph | nodes.strong):
            joined = JOINED.sub(lambda match: match[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
            text.parent.replace(text, nodes.Text(joined))


def with_scripts(text: str) -> Iterator[nodes.Node]:
    done = 0
    for match in SCRIPT.finditer(text):
        kind = nodes.subscript if match[1] else nodes.superscript
        yield nodes.Text(text[done : match.start()])
        yield kind(text=match[3] or match[4])
        done = match.end()
    yield nodes.Text(text[done:])
