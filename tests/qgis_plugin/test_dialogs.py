"""The dialogs, against the command line that they stand for."""

import ast
import json
import re
import sys

import pytest
import typer

import geoppp
from geoppp.cli import dialogs as declared
from geoppp.cli.app import app
from geoppp.regression.error_methods import SUITED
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
    "rates",
    "compare",
    "hotspots",
]
# Flags that a tool builds itself, or that mean nothing once QGIS has opened the layers.
IMPLIED = {"--formula", "--raster", "--distance", "--near", "--density", "--polygons", "--x", "--y"}
IMPLIED |= {"-o", "--overwrite", "--json", "--quiet", "--scheduler"}
# Scripts pass a choice by its number, so a new one goes at the end.
RATE_ERRORS = "auto pcf jackknife subsampling poisson blocks thinned-bootstrap placebo"
RELEASED_CHOICES = {
    ("multitype", "--se"): "auto pcf-ratios jackknife subsampling poisson placebo",
    ("intensity", "--se"): RATE_ERRORS,
    ("before-after", "--se"): RATE_ERRORS,
    ("intensity", "--method"): "cl wcl ql",
    ("intensity", "--pcf"): "auto thomas matern cauchy lgcp",
    ("marks", "--method"): "local circular piecewise smoothed",
    ("near-repeat", "--metric"): "straight manhattan",
}


@pytest.fixture(scope="module")
def dialogs(qgis):
    return qgis("dialogs")


def test_the_plugin_has_the_options_as_they_are_declared():
    stored = json.loads((PROJECT / "qgis_plugin" / "dialogs.json").read_bytes())
    assert json.dumps(stored) == json.dumps(declared.dialogs()), (
        "Run: python -m geoppp.cli.dialogs > qgis_plugin/dialogs.json"
    )


def test_no_two_options_of_a_tool_have_one_parameter():
    for dialog in declared.dialogs().values():
        names = [entry["name"] for entry in dialog["inputs"]]
        assert len(names) == len(set(names))


def test_help_in_a_dialog_names_fields_and_not_flags(dialogs):
    helps = [each["help"] for dialog in dialogs.values() for each in dialog["parameters"].values()]
    assert not [text for text in helps if "--" in text]
    assert '"Add a smoothed map"' in dialogs["intensity"]["parameters"]["EXCEEDANCE"]["help"]


def test_choices_keep_their_numbers(dialogs):
    for (name, flag), words in RELEASED_CHOICES.items():
        released = words.split()
        assert dialogs[name]["flags"][flag][: len(released)] == released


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
    shown = [option for option in command.params if not option.hidden]
    flags = {flag for option in shown for flag in option.opts if flag.startswith("-")}
    assert set(dialogs[name]["flags"]) - IMPLIED == flags - IMPLIED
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
