"""The commands as QGIS tools, in the data file from which the plugin makes its dialogs.

python -m geoppp.cli.dialogs > qgis_plugin/dialogs.json
"""

import json
import re
from dataclasses import asdict
from typing import Any

from geoppp.cli.command_record import Command
from geoppp.cli.commands import COMMANDS
from geoppp.cli.option_record import Option


def dialogs() -> dict[str, Any]:
    """Each tool, by the name of its command."""
    return {
        name: asdict(command.tool) | {"inputs": _inputs(command)}
        for name, command in COMMANDS.items()
        if command.tool
    }


def _inputs(command: Command) -> list[dict[str, Any]]:
    shown = [option for option in command.options if option.label and not option.refusal]
    labels = {option.flag: option.label for option in reversed(shown)}
    return [_input(option, labels) for option in shown]


def _input(option: Option, labels: dict[str, str | None]) -> dict[str, Any]:
    """The fields of the plugin's `Input`, less those that are off or empty."""
    text = re.sub(r"--[a-z][\w-]*", lambda flag: f'"{labels[flag[0]]}"', option.description)
    is_field = option.kind == "field"
    entry = {
        "name": option.parameter or option.name.upper(),
        "kind": option.kind,
        "flag": option.flag,
        "label": option.label,
        "help": f"{text} Put ; between several." if option.kind == "list" else text,
        "advanced": option.advanced and not option.required,
        "required": option.required,
        "names_fields": option.names_fields,
        "choices": option.choices,
        "default": list(option.choices).index(option.default) if option.choices else None,
        "parent": is_field and option.layer,
        "several": is_field and option.repeats,
    }
    return {key: value for key, value in entry.items() if value}


if __name__ == "__main__":
    print(json.dumps(dialogs(), indent=1))
