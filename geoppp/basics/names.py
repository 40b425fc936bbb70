"""Names for the columns and layers that results add to the user's own."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

LONGEST_SLUG = 40
SUFFIXES = ("_se", "_low", "_high")  # results append these to a slug


def slugs(labels: Iterable[object]) -> list[str]:
    """A distinct lower-case name for each label, whatever the order in which they come.

    Letters of any script are kept. Labels that would share a name are numbered, and no name is
    another one plus a suffix that results add.

    >>> slugs(["Other theft", "Vol à l'étalage", "A/B", "A&B", "盗窃", "?"])
    ['other_theft', 'vol_a_l_etalage', 'a_b_2', 'a_b', '盗窃', 'type']
    """
    texts = [str(label) for label in labels]
    stems = [_stem(text) for text in texts]
    names = [""] * len(texts)
    taken: set[str] = set()
    for index in sorted(range(len(texts)), key=lambda i: (stems[i], texts[i])):
        stem = stems[index]
        names[index] = _numbered(stem, taken | set(stems)) if stem in taken else stem
        taken.update(names[index] + suffix for suffix in ("", *SUFFIXES))
    return names


def beside(own: pd.DataFrame, ours: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The user's columns followed by ours, row for row, with a note for each one renamed.

    Names are compared without regard to case, as a GeoPackage compares them. Ours never change.
    The result has the index of ``own``, and its geometry if it has one.

    >>> table, notes = beside(pd.DataFrame({"Z": [120]}), pd.DataFrame({"z": [-0.4]}))
    >>> list(table), notes
    (['Z_input', 'z'], ("The column 'Z' is called 'Z_input' in the results, ...",))
    """
    given = [str(name) for name in own.columns]
    reserved = {name.casefold() for name in given}
    taken = {str(name).casefold(): str(name) for name in ours.columns}
    names, notes = [], []
    for old in given:
        name = old
        if (rival := taken.get(old.casefold())) is not None:
            name = _numbered(f"{old}_input", reserved | set(taken))
            notes.append(
                f"The column {old!r} is called {name!r} in the results, to tell it from {rival!r}."
            )
        taken[name.casefold()] = name
        names.append(name)
    table = own.set_axis(names, axis="columns")
    if geometry := getattr(type(own), "active_geometry_name", None) and own.active_geometry_name:
        table = table.set_geometry(names[given.index(str(geometry))])
    return pd.concat([table, ours.set_axis(own.index)], axis="columns"), tuple(notes)


def free_name(stem: str, names: Iterable[object]) -> str:
    """``stem``, or ``stem`` and a number if one of ``names`` has it in any letter case."""
    return _numbered(stem, {str(name).casefold() for name in names})


def _numbered(stem: str, taken: set[str]) -> str:
    name, number = stem, 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def _stem(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    unaccented = unicodedata.normalize("NFC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", decomposed))
    kept = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in unaccented)
    return "_".join(kept.split())[:LONGEST_SLUG].rstrip("_") or "type"
