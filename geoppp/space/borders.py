"""The borders that a window's own columns draw, and the part of it that a filter means."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from pandas.api import types
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoppp._util.arrays import Bools, Floats, Ints, distinct_rows, sum_by
from geoppp._util.errors import InputError, counted, listed
from geoppp._util.grid import Grid, bounds_of
from geoppp.io.filters import Condition, filter_rows
from geoppp.io.names import matching_columns, name_words
from geoppp.space.window import Window

MAX_VALUES = 30  # in a filter that someone will type
# Cohen's kappa of neighbours' classes. Districts of 2 by 2 polygons have 0.4, and scattered ones 0.
_DISTRICT_KAPPA, _MIN_POLYGONS = 0.3, 12
_BARE = 0.03  # of the mean polygon's events or residents: next to none
_KIND_OF_LAND = re.compile(r"(land)?(use|cover)|land|zoning|type|kind|class|category|habitat")
_UNPEOPLED = re.compile(
    r"\b(par[kc]s?|parkland|water|lake|river|sea|bay|reservoir|forest|wood(s|land)?|reserve"
    r"|green ?space|open space|cemetery|airport)\b",
    re.IGNORECASE,
)
_PEOPLE = re.compile(r"(tot(al)?)?pop(ulation)?\d*|residents|people|inhabitants")


@dataclass(frozen=True, eq=False)
class Division:
    """The polygons of a window in the classes of a column or, with no column, each by itself."""

    column: str | None
    code: Ints  # (polygons,) each one's class
    values: pd.Index  # of the classes, with a null for blanks

    @classmethod
    def of(cls, column: pd.Series) -> "Division":
        return cls(str(column.name), *pd.factorize(column, sort=True, use_na_sentinel=False))

    @property
    def is_of_polygons(self) -> bool:
        return len(self.values) == len(self.code)

    def names(self, classes: Bools) -> str:
        """Such as "district 'Corve'"."""
        if self.column is None:
            return f"{counted(classes.sum(), 'polygon')} of the window"
        return f"{self.column} {listed(self._texts(classes), 6)}"

    def without(self, classes: Bools) -> str | None:
        """The filter that drops these classes, if there is one short enough to type."""
        is_negated = classes.sum() <= (~classes).sum()
        named = classes if is_negated else ~classes
        if self.column is None or named.sum() > MAX_VALUES or self.values.hasnans:
            return None
        texts = self._texts(named)
        if not types.is_numeric_dtype(self.values):
            texts = ["'" + text.replace("'", "''") + "'" for text in texts]
        name = self.column if re.fullmatch(r"[^\W\d]\w*", self.column) else f"`{self.column}`"
        if len(texts) == 1:
            return f"{name} {'!=' if is_negated else '='} {texts[0]}"
        return f"{name} {'not in' if is_negated else 'in'} ({', '.join(texts)})"

    def _texts(self, classes: Bools) -> list[str]:
        is_number = types.is_numeric_dtype(self.values)
        return [f"{value:.0f}" if is_number else str(value) for value in self.values[classes]]


@dataclass(frozen=True, eq=False)
class Borders:
    """What a window's table and shapes say of how its polygons go together."""

    window: Window

    @cached_property
    def divisions(self) -> list[Division]:
        """Into districts, the largest first, and last into the polygons themselves."""
        districts = [each for each in self._classes if self._is_of_districts(each)]
        names = [each for each in self._columns if each.is_of_polygons and _is_label(each)]
        rows = np.arange(len(self.window.polygons))
        polygons = names[0] if names else Division(None, rows, pd.Index(rows))
        return [*sorted(districts, key=lambda each: len(each.values)), polygons]

    def may_be_bare(self, events: Floats) -> Bools:
        """The polygons that the table gives a reason to have none of the ``events`` (polygons,).

        They have no residents, or are named as parks or water, or are of a kind of land that has
        no events anywhere.
        """
        table, bare = self.window.table, np.zeros(len(events), bool)
        for name in table:
            if any(map(_PEOPLE.fullmatch, name_words(name)[:1])):
                people = pd.to_numeric(table[name], errors="coerce").fillna(0).to_numpy(float)
                bare |= people <= _BARE * people.mean()
        for each in self._columns:
            if not types.is_numeric_dtype(each.values):
                is_empty = (
                    sum_by(each.code, events) <= _BARE * np.bincount(each.code) * events.mean()
                )
                if each not in self._classes or self._is_of_districts(each):
                    is_empty &= [bool(_UNPEOPLED.search(str(value))) for value in each.values]
                bare |= is_empty[each.code]
        return bare

    def parts(self, polygons: Bools) -> Ints:
        """A number for each run of these polygons that touch. Any other has one to itself."""
        first, second = (side[polygons[self._pairs].all(axis=0)] for side in self._pairs)
        links = sparse.coo_array((np.ones(len(first)), (first, second)), (len(polygons),) * 2)
        return connected_components(links, directed=False)[1]

    @cached_property
    def _pairs(self) -> Ints:
        """(2, pairs) of neighbours, as far as their bounding boxes tell."""
        polygons = self.window.polygons
        boxes = shapely.box(*(shapely.bounds(polygons) + np.array([-1, -1, 1, 1])).T)
        pairs = shapely.STRtree(polygons).query(boxes)
        return pairs[:, pairs[0] != pairs[1]]

    @cached_property
    def _columns(self) -> list[Division]:
        table = self.window.table
        return [Division.of(table[name]) for name in table if _holds_labels(table[name])]

    @cached_property
    def _classes(self) -> list[Division]:
        return [each for each in self._columns if 1 < len(each.values) <= len(each.code) / 2]

    def _is_of_districts(self, division: Division) -> bool:
        if any(map(_KIND_OF_LAND.fullmatch, name_words(str(division.column)))):
            return False
        if len(division.code) < _MIN_POLYGONS or not self._pairs.size:
            return True
        first, second = division.code[self._pairs]
        chance = np.sum((np.bincount(first) / len(first)) ** 2)
        return bool(np.mean(first == second) - chance >= _DISTRICT_KAPPA * (1 - chance))


def _holds_labels(column: pd.Series) -> bool:
    if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
        return bool((column.dropna() % 1 == 0).all())
    return column.dtype.name != "geometry" and types.infer_dtype(column) == "string"


def _is_label(division: Division) -> bool:
    """Numbers name polygons if they run from about 1, as populations and incomes do not."""
    values = division.values
    return not types.is_numeric_dtype(values) or values.max() <= 2 * len(values)


# Of the events nearest to those of a class, the share beyond chance that must be of it too. An
# outbreak beside scattered cases can reach the second, so with only two classes it takes the first.
_PURE_PAIR, _PURE_CLASSES, _MIN_PLACES = 0.8, 0.6, 12
_AGREEMENT = 0.8  # of the events' column with the window's, to be the same thing


def follows_place(xy: Floats, labels: Ints) -> bool:
    """Whether the classes of points (n, 2) each have an area to themselves, as districts do.

    A class counts once in each cell of a fine grid, so that a tight cluster weighs little.
    """
    from scipy.spatial import KDTree

    west, south, east, north = bounds = bounds_of(xy)
    if not (area := (east - west) * (north - south)):
        return False
    cell = Grid.covering(bounds, math.sqrt(area / len(xy))).cell_of(xy)
    first, _ = distinct_rows(cell, labels)
    xy, labels = xy[first], labels[first]
    sizes = np.bincount(labels)
    if (large := sizes >= _MIN_PLACES).sum() < 2:
        return False
    nearest = KDTree(xy).query(xy, k=2)[1]
    alike = np.bincount(labels, labels[nearest[:, 0]] == labels[nearest[:, 1]])[large]
    chance = sizes[large] / len(labels)
    purity = (alike / sizes[large] - chance) / (1 - chance)
    return bool(
        purity.min() >= _PURE_PAIR or (len(purity) > 2 and np.median(purity) >= _PURE_CLASSES)
    )


def polygons_meant(condition: Condition, xy: Floats, zone: Ints, window: Window) -> Bools | None:
    """The polygons that a condition on the events picks, or None if it does not go by place.

    ``xy`` and ``zone`` place the rows that it was tried on, all of which lie in the window.
    """
    from scipy.spatial import KDTree

    met = condition.met
    if all(matching_columns(window.table, name) for name in condition.columns):
        with suppress(InputError):
            picked = filter_rows(window.table, condition.text, window.name)[0]
            if min(picked[zone[met]].mean(), 1 - picked[zone[~met]].mean()) >= _AGREEMENT:
                return picked
    if not (follows_place(xy, met.astype(int)) or follows_place(xy, condition.classes)):
        return None
    rows, passed = (np.bincount(zone, each, len(window.polygons)) for each in (None, met))
    picked, untried = passed > rows * 2 / 3, rows == 0
    middles = shapely.get_coordinates(shapely.point_on_surface(window.polygons[untried]))
    picked[untried] = met[KDTree(xy).query(middles)[1]]
    return picked
