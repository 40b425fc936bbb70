"""The dialogs, against the command line that they stand for."""

import ast
import re
import sys

import pytest
import typer

import geoppp
from geoppp.cli.app import app
from geoppp.models.regression.methods import SUITED
from tests.qgis_plugin.installation import PROJECT

TOOLS = [
    "multitype",
    "intensity",
    "marks",
    "density",
    "risk",
    "scan",
    "near-repeat",
    "before-after",
]
# Flags that a tool builds itself, or that mean nothing once QGIS has opened the layers.
IMPLIED = {"--formula", "--raster", "--distance", "--density", "--polygons", "--x", "--y"}
IMPLIED |= {"--output", "-o", "--report", "--overwrite", "--json", "--quiet", "--scheduler"}
MULTITYPE_ONLY = {"--max-distance", "--bandwidth", "--events"}


@pytest.fixture(scope="module")
def dialogs(qgis):
    return qgis("dialogs")


def test_every_tool_and_input_has_help(dialogs):
    assert set(dialogs) == {*TOOLS, "demo", "setup"}
    for dialog in dialogs.values():
        assert dialog["about"]
        assert all(parameter["help"] for parameter in dialog["parameters"].values())


def test_the_formula_and_the_tuning_are_under_advanced(dialogs):
    parameters = dialogs["multitype"]["parameters"]
    plain = {name for name, parameter in parameters.items() if not parameter["advanced"]}
    assert {"EVENTS", "TYPE_FIELD", "WINDOW", "BASELINE", "OUTPUT", "REPORT"} < plain
    assert {"FORMULA", "SE", "BLOCK_SIZE", "MAX_DISTANCE"} < set(parameters) - plain


@pytest.mark.parametrize("name", TOOLS)
def test_each_tool_offers_the_flags_of_its_command(dialogs, name):
    command = typer.main.get_command(app).commands[name]
    flags = {flag for option in command.params for flag in option.opts if flag.startswith("-")}
    offered = set(dialogs[name]["flags"])
    assert offered <= flags
    assert flags - offered - IMPLIED <= (
        MULTITYPE_ONLY if name in ("intensity", "before-after") else set()
    )
    if name in SUITED:
        assert set(dialogs[name]["flags"]["--se"]) == {"auto", *SUITED[name]}


@pytest.mark.parametrize("name", TOOLS)
def test_the_manual_lists_the_parameters_of_each_tool(dialogs, name):
    page = (PROJECT / "docs" / "reference" / "qgis.md").read_text(encoding="utf-8")
    _, pickers, others = re.split(r"^## (?:The formula|Other parameters)$", page, flags=re.M)
    rows = re.findall(r"^\|.*\| (`.*`) \| (.*) \|$", others, re.M)
    listed = " ".join(names for names, tools in rows if {"All", name} & set(tools.split(", ")))
    listed, pickers = (set(re.findall(r"`([A-Z\d_]+)`", text)) for text in (listed, pickers))
    assert listed == set(dialogs[name]["parameters"]) - pickers


def test_the_plugin_imports_only_qgis_and_the_standard_library_of_an_old_python():
    imported = set()
    for path in (PROJECT / "qgis_plugin").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"), feature_version=(3, 8))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"qgis", "processing", "osgeo"}


def test_the_plugin_has_the_version_of_the_package():
    metadata = (PROJECT / "qgis_plugin" / "metadata.txt").read_text(encoding="utf-8")
    assert f"\nversion={geoppp.__version__}\n" in metadata
