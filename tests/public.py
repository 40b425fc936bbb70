"""The public surface, read from the code. `python -m tests.public` prints it."""

import inspect
import json
import re
from pkgutil import resolve_name

import typer

import geoppp
from geoppp.cli.app import app

MODULES = (geoppp, geoppp.se, geoppp.simulate)
_RESULTS = (
    "regression.multitype.fit:MultitypeFit",
    "regression.rates.fit:IntensityFit",
    "analyses.before_after_result:BeforeAfter",
    "regression.smoothed_map:SmoothedMap",
    "regression.rates.fit:SmoothedIntensity",
    "regression.groups:GroupFits",
    "analyses.density:KernelDensity",
    "analyses.risk:RelativeRisk",
    "regression.hotspots:Hotspots",
    "regression.forecast:Score",
    "report.clusters:Scan",
    "analyses.near_repeat:NearRepeats",
    "space.zones:Surface",
    "regression.wald:WaldTest",
    "regression.effects:Effects",
    "regression.cross_validation:CrossValidation",
    "regression.rates.envelope:Envelope",
    "analyses.marks:MarkMeans",
    "regression.sums:Totals",
    "analyses.compare:PeriodComparison",
    "analyses.rates_report:Rates",
    "analyses.patrols_report:PatrolAreas",
    "analyses.before_after_result:BeforeAfter",
)
RESULTS = [resolve_name(f"geoppp.{path}") for path in _RESULTS]


def names(module):
    """A module's public objects, by name, apart from its submodules."""
    objects = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in objects.items() if not inspect.ismodule(value)}


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("geoppp.")]


def members(kind):
    """The public members that geoppp gives a class. A plain attribute has the value None."""
    found = {}
    for base in reversed(own_classes(kind)):
        found |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    found.pop("grid", None)  # a Surface's own bookkeeping; users have `transform`
    return {name: value for name, value in found.items() if not name.startswith("_")}


def call(name, value):
    """A name as public.txt has it: with its parameters and defaults, if it has any."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def calls(objects):
    return {call(name, value) for name, value in objects.items()}


def described(value, heading):
    """The names that are entries under a heading of a docstring."""
    section = re.search(
        rf"^{heading}\n-+\n(.*?)(?=\n\n|\Z)", inspect.getdoc(value), re.MULTILINE | re.DOTALL
    )
    entries = re.findall(r"^\**(\S.*?)(?: : .*)?$", section[1] if section else "", re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


def commands():
    """Each command's arguments and options."""
    group = typer.main.get_command(app)
    return {name: command.params for name, command in group.commands.items()}


def surface():
    """A line for each name, member, argument and flag."""
    lines = [f"{module.__name__}.{text}" for module in MODULES for text in calls(names(module))]
    lines += [f"{kind.__name__}.{text}" for kind in RESULTS for text in calls(members(kind))]
    for command, parameters in commands().items():
        for p in parameters:
            default = "required" if p.required else json.dumps(p.default, default=str)
            repeats = " repeats" if p.multiple else ""
            lines.append(f"geoppp {command} {'/'.join(p.opts)} {default}{repeats}")
    return sorted(lines)


if __name__ == "__main__":
    print("\n".join(surface()))
