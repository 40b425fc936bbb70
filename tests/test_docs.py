"""The README and the manual: examples run, links resolve, and the reference is complete.

A page's `sh` and `python` blocks run in order, in an empty folder and with nothing imported. The
commands that install or build are not run, nor is a block that starts with "# With your own files".
Each line of a `text` block must have been printed by the block before it.

GEOPPP_REDRAW=1 replaces the pictures in docs/images with those that the examples draw.
"""

import os
import re
import shlex
import shutil
import warnings
from pathlib import Path

import joblib
import pytest
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

from tests import public
from tests.command_line import run_geoppp

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md", ROOT / "sample_data" / "README.md"]
BLOCK = re.compile(r"^ *```([\w{}-]*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d[\d,]*\.\d+")
OWN_FILES = "# With your own files"
SETTING_UP = re.compile(
    r"python -m (pip|venv) |source \.venv/|python qgis_plugin/build_zip|pytest|sphinx-build "
)
MOST_WORDS = 25  # in a table's cell


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return BLOCK.findall(page.read_text("utf-8"))


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def run_shell(code):
    """Do as a shell would, but in this process, which is far quicker."""
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        for command in line.split("&&"):
            match shlex.split(command, comments=True):
                case ["geoppp", *arguments]:
                    result = run_geoppp(*arguments)
                    assert result.exit_code == 0, f"{command}\n{result.output}"
                    printed += result.output
                case ["python", "-c", program]:
                    exec(program, {})
                case ["cd", folder]:
                    os.chdir(folder)
                case ["cp", "-r", source, target]:  # the pages say to write the clone's path
                    shutil.copytree(source.replace("CLONE", str(ROOT)), target)
                case _:
                    assert SETTING_UP.match(command.strip()), f"Nothing runs {command!r}."
    return printed


def same_line(shown, printed):
    """Equal but for spacing, and for the last digits of decimals, which vary between machines."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return all(
        float(theirs) == pytest.approx(float(ours), 0.02, 1.5 / 10 ** len(ours.split(".")[1]))
        for ours, theirs in zip(
            *(NUMBER.findall(line.replace(",", "")) for line in (shown, printed)), strict=True
        )
    )


@pytest.mark.parametrize("page", [page for page in MANUAL if blocks(page)], ids=page_id)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)  # as a reader runs them
    namespace, printed = {}, ""
    with joblib.parallel_config(n_jobs=1):
        for language, code in blocks(page):
            if code.lstrip().startswith(OWN_FILES):
                continue
            if language == "sh":
                printed = run_shell(code)
            elif language == "python":
                exec(compile(code, page.name, "exec"), namespace)
                printed = capsys.readouterr().out
            elif language == "text":
                for line in filter(str.strip, code.splitlines()):
                    found = any(same_line(line, other) for other in printed.splitlines())
                    assert found, f"{line}\nis not in\n{printed}"
            elif not language:
                assert not re.search(r"^\s*geoppp[ .]", code, re.MULTILINE), "Name its language."
    for name in re.findall(r"images/((?!qgis-|report)[\w-]+\.png)", prose(page)):
        assert Path(name).is_file(), f"No example draws {name}."
        if os.environ.get("GEOPPP_REDRAW"):
            shutil.copyfile(name, DOCS / "images" / name)


def test_a_changed_figure_or_word_is_not_the_same_line():
    assert same_line("  renters  1.417  <0.001", "renters 1.418 <0.001")
    assert not same_line("renters 1.417", "renters 1.517")
    assert not same_line("renters 1.417", "renters -1.417")
    assert not same_line("2,443 events", "2,444 events")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    """Each relative link as a path and an anchor."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    parts = [target.partition("#") for target in targets if "://" not in target]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_and_pictures_resolve(page):
    broken = [
        (path, anchor)
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken
    assert not [code for code in re.findall(r"`[^`]*`", prose(page)) if "](" in code]


def test_every_page_and_picture_is_linked_to():
    linked = {path for page in PAGES for path, _ in links(page) if path != page}
    assert not {path.resolve() for path in [*MANUAL[1:], *DOCS.glob("images/*")]} - linked


def test_no_cell_of_a_table_holds_a_paragraph():
    rows = [row for page in PAGES for row in re.findall(r"^\|.*", prose(page), re.MULTILINE)]
    cells = [cell for row in rows for cell in re.sub(r"`.*?`", "code", row).split("|")]
    assert not [cell for cell in cells if len(cell.split()) > MOST_WORDS]


TO_TYPESET = """
# Page

U_b, 2^(n−1), cell_size, `a^2` and `--min-count`. 5 streets of 100 m, and `n = 2`.

    Σ_{i≠j} 1

| Question | Use | Needs |
| --- | --- | --- |
| Where? | A map | A window |

| Events | Runs | Covered |
| --- | --- | --- |
| Thefts | 300 | 95.0 ± 1.3 |
"""


def test_the_site_sets_equations_and_fits_tables_to_a_phone(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(DOCS / "_site")
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "page.md").write_text(TO_TYPESET, "utf-8")
    settings = {"extensions": ["myst_parser", "typesetting"], "root_doc": "methods/page"}
    built = tmp_path / "built"
    with docutils_namespace(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sphinx")
        Sphinx(tmp_path, None, built, built, "html", settings, status=None, warning=None).build()
    page = (built / "methods" / "page.html").read_text("utf-8")
    assert "U<sub>b</sub>, 2<sup>n−1</sup>, cell_size, " in page
    assert ">a^2<" in page
    assert re.findall(r"\w+\xa0[^<,]+", page) == ["100\xa0m", "0\xa0±\xa01.3"]
    assert re.search(r'class="whole [^>]*><span class="pre">--min-count', page)
    assert '<p class="equation">Σ<sub>i≠j</sub> 1</p>' in page
    assert re.findall(r'<table class="(\w+)', page) == ["stacked", "numbers"]
    assert re.findall(r'class="heading">(\w+)', page) == ["Use", "Needs"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """What Sphinx finds in the generated pages. `.ci/run oldest` builds the whole site."""
    source, built = tmp_path_factory.mktemp("manual"), tmp_path_factory.mktemp("built")
    shutil.copytree(DOCS / "_site", source / "_site")
    (source / "reference").mkdir()
    for name in ("index.md", "reference/python.md", "reference/command-line.md"):
        shutil.copyfile(DOCS / name, source / name)
    with docutils_namespace(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sphinx")  # of its own use of what it deprecates
        site = Sphinx(source, DOCS, built, built, "dummy", status=None, warning=None)
        site.builder.read()
    return site.env


def test_the_reference_has_every_public_name_and_member(reference):
    wanted = {f"{m.__name__}.{name}" for m in public.MODULES for name in public.names(m)}
    for kind in public.RESULTS:
        wanted |= {f"{kind.__module__}.{kind.__name__}.{name}" for name in public.members(kind)}
    assert wanted - set(reference.domaindata["py"]["objects"]) == {"geoppp.__version__"}
    assert "`geoppp.__version__`" in prose(DOCS / "reference" / "python.md")


def test_a_function_links_to_the_class_of_its_result(reference):
    page = reference.get_doctree("reference/generated/geoppp.fit_intensity")
    assert "IntensityFit – The estimates" in page.astext()
    assert "IntensityFit" in {link["reftarget"] for link in page.findall(pending_xref)}


def test_the_reference_has_every_command_with_its_flags(reference):
    found = {pair for pair in reference.domaindata["std"]["progoptions"] if pair[1].startswith("-")}
    assert found == {
        (f"geoppp-{command}", flag)
        for command, parameters in public.commands().items()
        for parameter in parameters
        for flag in parameter.opts
        if flag.startswith("-") and not parameter.hidden
    }
