"""The record of a note, and the agreement between the catalogue and the code that makes notes."""

import ast
import copy
import json
import pickle
import re
import tomllib
from collections import Counter
from string import Formatter

import numpy as np
import pytest

from geoppp._util import notes as module
from geoppp._util.notes import Note, catalogue, distinct, recognised, texts
from tests.test_layout import ROOT, assert_none, nodes

TOY = {
    "as_given": ("routine", "{text}"),
    "cells": ("routine", "Cells are {size:,.0f} m."),
    "dropped": ("warning", "Left out {count:count event}."),
    "in_group": ("routine", "In {group}: {note}"),
}
WORDING_FILES = sorted((ROOT / "geoppp/_util/wording").glob("*.toml"))


@pytest.fixture
def toy(monkeypatch):
    """A small catalogue in place of the real one."""
    kinds = dict(TOY)
    monkeypatch.setattr(module, "catalogue", lambda: kinds)
    return kinds


def record(note):
    return type(note), str(note), note.kind, note.level, note.values


def test_a_note_is_its_wording_and_keeps_plain_values(toy):
    note = Note("cells", size=np.float64(1250.4))
    assert note == "Cells are 1,250 m."
    assert (note.kind, note.level, note.values) == ("cells", "routine", {"size": 1250.4})
    assert type(note.values["size"]) is float


@pytest.mark.parametrize(
    ("wording", "value", "text"),
    [
        ("{kind:count event}", 1, "1 event"),
        ("{kind:count event}", 1200, "1,200 events"),
        ("{kind:count tied cell}", 2, "2 tied cells"),
        ("{kind:in m}", 1250.4, "1,250 m"),
        ("{kind:in m²}", 12.34, "12.3 m²"),
        ("One.{kind:then}", "Two.", "One. Two."),
        ("One.{kind:then}", None, "One."),
        ("{kind:.1%}", 0.25, "25.0%"),
        ("{kind!r}", "a {b}", "'a {b}'"),
    ],
)
def test_formats(toy, wording, value, text):
    toy["trial"] = ("routine", wording)
    assert Note("trial", kind=value) == text  # a value may itself be called "kind"


def test_a_list_can_be_cut_short(toy):
    toy["trial"] = ("routine", "{names:list}|{names:list 2}")
    whole, short = Note("trial", names=["x", "y", "z"]).split("|")
    assert re.findall("[xyz]", whole) == ["x", "y", "z"]
    assert re.findall("[xyz]", short) == ["x", "y"]


def test_an_unknown_kind_or_a_missing_value_is_a_programming_error(toy):
    with pytest.raises(KeyError, match="unheard_of"):
        Note("unheard_of")
    with pytest.raises(KeyError, match="size"):
        Note("cells")


def test_a_note_that_quotes_a_warning_is_a_warning(toy):
    quoting = Note("in_group", group="North", note=Note("dropped", count=2))
    assert (quoting, quoting.level) == ("In North: Left out 2 events.", "warning")
    assert Note("in_group", group="North", note=Note("cells", size=50)).level == "routine"


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda note: pickle.loads(pickle.dumps(note))])
def test_a_copy_keeps_the_record(toy, copier):
    note = Note("in_group", group="North", note=Note("dropped", count=2))
    assert record(copier(note)) == record(note)


def test_users_get_plain_text_and_each_note_once(toy):
    notes = [Note("dropped", count=2), Note("cells", size=50), Note("dropped", count=2)]
    assert [note.kind for note in distinct(notes)] == ["dropped", "cells"]
    assert texts(notes) == ["Left out 2 events.", "Cells are 50 m."]
    assert {type(text) for text in texts(notes)} == {str}


def test_records_are_recognised_among_the_lines_that_a_user_has_edited(toy):
    kept, removed, new = Note("dropped", count=2), Note("cells", size=50), Note("cells", size=9)
    stored = json.loads(json.dumps([kept.stored(), removed.stored()]))
    found = recognised(["My {own} line.", str(kept), new], stored)
    expected = [Note("as_given", text="My {own} line."), kept, new]
    assert list(map(record, found)) == list(map(record, expected))


def test_the_catalogue_has_three_levels_and_collapses_white_space():
    assert {level for level, _ in catalogue().values()} <= {"refusal", "warning", "routine"}
    assert "so they were counted" in catalogue()["k_binned"][1]


def calls():
    """The place, the kind and the keywords of each `Note(...)`. A kind may be `a if c else b`."""
    for name, node in nodes(ast.Call):
        if ast.unparse(node.func).rpartition(".")[2] == "Note":
            for kind in kinds_of(node.args[0]):
                yield f"{name}:{node.lineno}", kind, {keyword.arg for keyword in node.keywords}


def kinds_of(node):
    if isinstance(node, ast.IfExp):
        return [*kinds_of(node.body), *kinds_of(node.orelse)]
    return [node.value if isinstance(node, ast.Constant) else f"<{ast.unparse(node)}>"]


def fields(wording):
    """The names of the values that a wording takes, those inside a format included."""
    names = set()
    for _, field, spec, _ in Formatter().parse(wording):
        if field is not None:
            names |= {re.split(r"[.\[]", field)[0], *fields(spec)}
    return names


def test_every_call_names_a_kind_in_the_catalogue():
    assert_none(f"{place} {kind}" for place, kind, _ in calls() if kind not in catalogue())


def test_every_call_gives_just_the_values_that_its_wording_takes():
    wanted = {kind: fields(wording) for kind, (_, wording) in catalogue().items()}
    assert_none(
        f"{place} {kind} takes {sorted(wanted[kind])}, not {sorted(given, key=str)}"
        for place, kind, given in calls()
        if kind in wanted and given != wanted[kind]
    )


def test_every_kind_is_used():
    assert_none(catalogue().keys() - {kind for _, kind, _ in calls()})


def test_no_kind_is_defined_twice():
    counts = Counter(
        kind
        for file in WORDING_FILES
        for level, table in tomllib.loads(file.read_text("utf-8")).items()
        for kinds in (table.values() if level == "refusal" else [table])
        for kind in kinds
    )
    assert_none(kind for kind, count in counts.items() if count > 1)
