"""What holds for the options of every command."""

import re

import pytest

from geoppp.cli.commands import COMMANDS
from tests.command_line import run_geoppp

FLAG = r"--[a-z][\w-]*"
INTENSITY = "intensity absent.csv --window absent.gpkg"
BEFORE_AFTER = "before-after absent.csv --window absent.gpkg --treated a.gpkg --date 2023-06-01"
NEAR_REPEAT = "near-repeat absent.csv --time date"


def flags_in_help(name):
    done = run_geoppp(name, "--help", env={"COLUMNS": "200"})
    assert done.exit_code == 0
    return set(re.findall(FLAG, done.stdout))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_the_flags_that_a_command_takes_and_no_other(name):
    taken = [option for option in COMMANDS[name].options if not option.refusal]
    spelt = " ".join(word for option in taken for word in (option.flag, *option.spellings))
    assert flags_in_help(name) == {"--help", *re.findall(FLAG, spelt)}


@pytest.mark.parametrize(
    ("command", "words", "message"),
    [
        (INTENSITY, "--max-distance 0", "--max-distance does not apply"),
        (INTENSITY, "--bandwidth 50", "multitype's --se pcf-ratios"),
        (BEFORE_AFTER, "--max-distance 500", "--max-distance does not apply"),
        (BEFORE_AFTER, "--bandwidth 50", "--bandwidth does not apply"),
        (NEAR_REPEAT, "--join census.csv", "near-repeat takes none"),
        (NEAR_REPEAT, "--join-on GEOID", "near-repeat takes none"),
    ],
)
def test_an_option_that_does_not_apply_is_not_offered_and_is_refused_first(command, words, message):
    assert words.split()[0] not in flags_in_help(command.split()[0])
    done = run_geoppp(*command.split(), *words.split())
    assert done.exit_code == 2
    assert message in done.stderr


def test_intensity_may_be_told_to_write_no_events(city):
    words = ("--window", city / "tracts.gpkg", "--cell-size", 500, "--se", "poisson")
    assert run_geoppp("intensity", city / "incidents.csv", *words, "--no-events").exit_code == 0
