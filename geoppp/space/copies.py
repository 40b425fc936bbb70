"""Treated sites, and untreated places of the same shapes, each with its events and surroundings."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from scipy import sparse

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.grid import Grid, longer_side
from geoppp._util.threads import compiled
from geoppp.space.window import Window, make_polygons

# Budgets of time and memory.
PIXELS = 1024  # along the window
STENCIL = 96  # cells along a shape
SAMPLES = 48  # points that measure a shape
MAX_SHAPES = 24  # of one group of sites, that are copied
MAX_MEMBERS = 2e7  # events in all the copies of a group
MIN_COPIES = 500
# Set by hand.
EVEN_SHARE = 0.2  # of the copies, that are put anywhere and not on an earlier event
PARTS_ACROSS = 5  # a site longer than this fraction of the window is cut up
BANDS = (0.5, 2.5)  # how far the surroundings reach, in square roots of the site's area
NEIGHBOURS = (6, 24)  # likewise, in polygons with counts
OFF_LATTICE = 0.05  # of a cell's side or area, by which it may miss its grid
MIN_FREE = 0.6  # the share of a copy that must be untreated ground in the window


@dataclass(frozen=True, eq=False)
class Places:
    """k places. Their surroundings are two bands, the first of which adjoins them."""

    shape: np.ndarray  # (k,) before it is moved
    shift: Floats  # (k, 2)
    xy: Floats  # (k, 2) centres
    members: sparse.csr_array  # (k, n) 1 for each row of events that it holds
    size: Floats  # (k,) area or exposure
    around: Floats  # (k, 2, c) the sums of the values in each band
    around_size: Floats  # (k, 2)
    until: Floats  # (k,) the day on which it stops being untreated
    cover: Floats  # (k,) how many separate places it stands for: under 1 if it overlaps others

    def only(self, rows: Bools | Ints) -> Self:
        rows = np.arange(len(self.size))[rows]
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns: Any = {f.name: [getattr(part, f.name) for part in parts] for f in fields(cls)}
        members = sparse.vstack(columns.pop("members"), format="csr")
        return cls(members=members, **{name: np.concatenate(v) for name, v in columns.items()})

    def outline(self, row: int) -> shapely.Geometry:
        """Rounding may make a thin shape invalid when it is moved."""
        moved = shapely.transform(self.shape[row], lambda xy: xy + self.shift[row])
        return shapely.make_valid(moved, method="structure", keep_collapsed=False)


def cut_into_sites(polygons: np.ndarray, window: shapely.Geometry) -> tuple[np.ndarray, Ints]:
    """Connected parts within the window, small enough to have many copies; and their polygons."""
    longest = np.sqrt(window.area) / PARTS_ACROSS
    shapely.prepare(window)
    polygons, astride = polygons.copy(), ~shapely.covers(window, polygons)
    polygons[astride] = shapely.intersection(polygons[astride], window)
    sites, owners = [], []
    for part, owner in zip(*shapely.get_parts(polygons, return_index=True), strict=True):
        if not part.area > 1e-6 * polygons[owner].area:
            continue
        west, south, east, north = part.bounds
        x, y = (
            np.linspace(a, b, int((b - a) / longest) + 2) for a, b in ((west, east), (south, north))
        )
        boxes = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        cuts = [cut for cut in shapely.intersection(part, boxes) if cut.area > 1e-6 * part.area]
        sites += cuts
        owners += [owner] * len(cuts)
    return make_polygons(np.array(sites, object), "the sites")[0], np.array(owners, int)


class Lattice(NamedTuple):
    """The rectangles or hexagons of a grid from which sites were picked. So are their copies."""

    template: int  # one of the sites
    origin: Floats  # its centre
    basis: Floats  # (2, 2) the steps to two of its neighbours

    @classmethod
    def of(cls, sites: np.ndarray) -> "Lattice | None":
        area = shapely.area(sites)
        template = int(np.argsort(area)[len(area) // 2])
        outline = sites[template].convex_hull.simplify(0.01 * np.sqrt(area[template]))
        corners = shapely.get_coordinates(outline)
        centres = shapely.get_coordinates(shapely.centroid(sites))
        origin, is_whole = centres[template], np.abs(area / area[template] - 1) < OFF_LATTICE
        basis = corners[:2] + corners[1:3] - 2 * origin
        if len(corners) not in (5, 7) or is_whole.sum() < max(3, len(sites) / 2):
            return None
        if abs(abs(np.linalg.det(basis)) / area[template] - 1) > OFF_LATTICE:
            return None
        steps = (centres[is_whole] - origin) @ np.linalg.inv(basis)
        is_on = np.abs(steps - steps.round()).max() < OFF_LATTICE
        return cls(template, origin, basis) if is_on else None

    def shifts_to(self, xy: Floats) -> Floats:
        """From the template to each cell that holds any of the points."""
        steps = ((xy - self.origin) @ np.linalg.inv(self.basis)).round()
        near = steps[:, None] + np.mgrid[-1:2, -1:2].reshape(2, -1).T
        nearest = np.linalg.norm(near @ self.basis + self.origin - xy[:, None], axis=2).argmin(1)
        return np.asarray(np.unique(near[np.arange(len(xy)), nearest], axis=0) @ self.basis)


@dataclass(frozen=True, eq=False)
class Stencil:
    """A shape as the cells of its bounds, in which points are found quickly wherever it is put."""

    bounds: Floats
    cells: Bools  # (STENCIL, STENCIL) by x and y
    points: Floats  # (SAMPLES, 2) spread over it

    @classmethod
    def of(cls, shape: shapely.Geometry, random: np.random.Generator) -> "Stencil":
        bounds, steps = np.array(shape.bounds), (np.arange(STENCIL) + 0.5) / STENCIL
        x, y = (bounds[i] + steps * (bounds[i + 2] - bounds[i]) for i in (0, 1))
        shapely.prepare(shape)
        cells = shapely.intersects_xy(shape, x[:, None], y)
        across, up = np.nonzero(cells)
        inside = np.column_stack([x[across], y[up]])
        if not len(inside):
            inside = shapely.get_coordinates(shape.point_on_surface())
        picked = (np.arange(SAMPLES) + random.random(SAMPLES)) * len(inside) / SAMPLES
        return cls(bounds, cells, inside[picked.astype(int)])

    def members(self, shifts: Floats, xy: Floats) -> sparse.csr_array:
        """Which of the points (n, 2), which are in order of x, each shifted copy holds."""
        none = np.empty((len(xy), 0))
        held = np.empty(self._swept(shifts, xy, none)[0][-1], np.int64)
        ends = self._swept(shifts, xy, none, held)[0]
        return sparse.csr_array((np.ones(len(held)), held, ends), (len(shifts), len(xy)))

    def sums(self, shifts: Floats, xy: Floats, values: Floats) -> Floats:
        """(k, c) of the values (n, c) at those points."""
        return self._swept(shifts, xy, values)[1]

    def _swept(
        self, shifts: Floats, xy: Floats, values: Floats, held: Ints | None = None
    ) -> tuple[Ints, Floats]:
        held = np.empty(0, np.int64) if held is None else held
        x, y = np.ascontiguousarray(xy.T)
        corners, sides = self.bounds[:2] + shifts, self.bounds[2:] - self.bounds[:2]
        first, last = (np.searchsorted(x, corners[:, 0] + reach) for reach in (0, sides[0]))
        ends, sums = np.zeros(len(shifts) + 1, np.int64), np.zeros((len(shifts), values.shape[1]))
        _find(x, y, values, first, last, corners, STENCIL / sides, self.cells, ends, held, sums)
        return ends, sums


@compiled
def _find(
    x: Floats,
    y: Floats,
    values: Floats,
    first: Ints,
    last: Ints,
    corners: Floats,
    scale: Floats,
    cells: Bools,
    ends: Ints,
    held: Ints,
    sums: Floats,
) -> None:
    count, side = 0, len(cells)
    for copy in range(len(first)):
        for point in range(first[copy], last[copy]):
            up = (y[point] - corners[copy, 1]) * scale[1]
            if 0 <= up < side:
                across = min(int((x[point] - corners[copy, 0]) * scale[0]), side - 1)
                if cells[across, int(up)]:
                    if count < len(held):
                        held[count] = point
                    count += 1
                    for column in range(values.shape[1]):
                        sums[copy, column] += values[point, column]
        ends[copy + 1] = count


@dataclass(frozen=True, eq=False)
class Ground:
    """Events at points, in order of x, and the ground that copies may lie on."""

    xy: Floats  # (n, 2)
    grid: Grid
    density: Floats  # by pixel: the exposure in a m², or 1; 0 outside the window
    sites: np.ndarray  # (s,) polygons that do not overlap
    starts: Floats  # (s,) the day on which each stops being untreated
    zones: "CountedGround | None" = None  # the window's polygons, if the first sites are of those

    @staticmethod
    def pixels(window: Window) -> Grid:
        """With a margin, which stands for all that lies beyond."""
        size = longer_side(window.bounds) / PIXELS
        return Grid.covering(shapely.box(*window.bounds).buffer(2 * size).bounds, size)

    @property
    def whole_size(self) -> float:
        return float(self.density.sum() * self.grid.dx**2)

    @cached_property
    def site_of_row(self) -> Ints:
        """(n,) -1 for none."""
        site = self._sites.holding(self.xy)
        if self.zones:  # which settle the events on their borders
            site[site < len(self.zones.starts)] = -1
            return np.where(self.zones.site_of_row < 0, site, self.zones.site_of_row)
        return site

    @cached_property
    def _sites(self) -> Window:
        table: Any = None
        return Window(table, self.sites, shapely.GeometryCollection(list(self.sites)), "the sites")

    def own(self, rows: Ints, values: Floats, random: np.random.Generator) -> Places:
        """Some of the sites themselves. ``values`` (n, c) are summed over their surroundings."""
        if self.zones and self.are_zones(rows):
            return self.zones.own(rows, values, random)
        parts = [
            self._placed(shape, np.zeros((1, 2)), values, random) for shape in self.sites[rows]
        ]
        return replace(Places.joined(parts), members=_members(self.site_of_row, rows))

    def copies(
        self, rows: Ints, day: float, values: Floats, count: int, random: np.random.Generator
    ) -> tuple[Places, Places]:
        """Copies of those sites all over the window; and the parts untreated on the ``day``.

        Most are put where ``values[:, 0]``, the earlier events, are. So busy places are well
        represented, and nothing after the day decides where a copy lies.
        """
        if self.zones and self.are_zones(rows):
            return self._among_zones(self.zones, day, values)
        earlier, inside = values[:, 0], np.flatnonzero(self.density)
        held, starts = _members(self.site_of_row, rows), np.append(self.starts, np.inf)
        count = int(np.clip(MAX_MEMBERS / max(held.nnz / len(rows), 1), MIN_COPIES, count))
        shares = np.cumsum(held @ earlier + 1)
        picks = np.searchsorted(shares, (np.arange(MAX_SHAPES) + 0.5) / MAX_SHAPES * shares[-1])
        if lattice := Lattice.of(self.sites[rows]):
            picks[:] = lattice.template
        is_free = starts[self.site_of_row] > day
        chance = earlier * (is_free / (earlier @ is_free).clip(1) + 0.5 / earlier.sum())
        chance /= chance.sum()
        parts, points = [], []
        for site, times in zip(*np.unique(picks, return_counts=True), strict=True):
            shape, many = self.sites[rows[site]], count * times // MAX_SHAPES
            stencil = Stencil.of(shape, random)
            anchors = np.where(
                random.random((many, 1)) < EVEN_SHARE,
                self.grid.centres(random.choice(inside, many)),
                self.xy[random.choice(len(chance), many, p=chance)],
            )
            offsets = stencil.points[random.integers(SAMPLES, size=many)]
            shifts = lattice.shifts_to(anchors) if lattice else anchors - offsets
            places = self._placed(shape, shifts, values, random)
            drawn = (1 - EVEN_SHARE) * (places.members @ chance)
            drawn += EVEN_SHARE * shape.area / (len(inside) * self.grid.dx**2)
            drawn = -np.expm1(-count * drawn) if lattice else count * drawn  # a cell is taken once
            parts.append(replace(places, cover=1 / drawn))
            points.append(stencil.points + shifts[:, None])
        whole, samples = Places.joined(parts), np.concatenate(points)
        density = self._density_at(samples)
        closes = starts[self._sites.holding(samples.reshape(-1, 2))].reshape(density.shape)
        is_open = (closes > day) & (density > 0)
        free = replace(
            whole,
            members=sparse.csr_array(whole.members.multiply(is_free)),
            size=whole.size * (density * is_open).sum(axis=1) / density.sum(axis=1).clip(1e-300),
            until=np.where(is_open, closes, np.inf).min(axis=1),
        )
        return whole.only((density > 0).mean(axis=1) >= MIN_FREE), free.only(
            is_open.mean(axis=1) >= MIN_FREE
        )

    def are_zones(self, rows: Ints) -> bool:
        """Whether those sites are the window's own polygons, to be set beside its others."""
        return self.zones is not None and rows.max() < len(self.zones.starts)

    def _among_zones(
        self, zones: "CountedGround", day: float, values: Floats
    ) -> tuple[Places, Places]:
        """Those that are untreated lose their ground in any buffer."""
        whole, is_ring = zones.places(values), np.isfinite(self.starts)
        is_ring[: len(zones.starts)] = False
        rings = shapely.union_all(self.sites[is_ring])
        share = 1 - shapely.area(zones.shapes & rings) / shapely.area(zones.shapes)
        members = whole.members.multiply(~np.append(is_ring, False)[self.site_of_row])
        free = replace(whole, members=sparse.csr_array(members), size=whole.size * share)
        return whole, free.only((share >= MIN_FREE) & (free.until > day))

    def _density_at(self, points: Floats) -> Floats:
        return self.density[self.grid.cell_of(points.reshape(-1, 2))].reshape(points.shape[:-1])

    def _placed(
        self, shape: shapely.Geometry, shifts: Floats, values: Floats, random: np.random.Generator
    ) -> Places:
        reach = np.sqrt(shape.area) * np.array(BANDS)
        near, far = shapely.buffer(shape.simplify(reach[0] / 20), reach, quad_segs=3)
        shapes = [shape, near - shape, far - near]
        stencils = [Stencil.of(each, random) for each in shapes]
        sizes = [
            each.area * self._density_at(stencil.points + shifts[:, None]).mean(axis=1)
            for each, stencil in zip(shapes, stencils, strict=True)
        ]
        used = np.flatnonzero(values[:, 0])
        xy, values = self.xy.take(used, axis=0), values.take(used, axis=0)
        around = [stencil.sums(shifts, xy, values) for stencil in stencils[1:]]
        return Places(
            np.full(len(shifts), shape, object),
            shifts,
            shapely.get_coordinates(shape.centroid) + shifts,
            stencils[0].members(shifts, self.xy),
            sizes[0],
            np.stack(around, axis=1),
            np.column_stack(sizes[1:]),
            np.full(len(shifts), np.inf),
            np.ones(len(shifts)),
        )


@dataclass(frozen=True, eq=False)
class CountedGround:
    """Events by polygon or by segment. Each of the g shapes is a place, and may be a site."""

    shapes: np.ndarray  # (g,)
    centres: Floats  # (g, 2)
    size: Floats  # (g,)
    shape_of_row: Ints  # (n,)
    shape_of_site: Ints  # (s,)
    starts: Floats  # (s,)

    @property
    def xy(self) -> Floats:
        return self.centres[self.shape_of_row]

    @property
    def sites(self) -> np.ndarray:
        return self.shapes[self.shape_of_site]

    @property
    def whole_size(self) -> float:
        return float(self.size.sum())

    @cached_property
    def site_of_row(self) -> Ints:
        site = np.full(len(self.size), -1)
        site[self.shape_of_site] = np.arange(len(self.starts))
        return site[self.shape_of_row]

    def own(self, rows: Ints, values: Floats, random: np.random.Generator) -> Places:
        return self.places(values).only(self.shape_of_site[rows])

    def copies(
        self, rows: Ints, day: float, values: Floats, count: int, random: np.random.Generator
    ) -> tuple[Places, Places]:
        places = self.places(values)
        return places, places.only(places.until > day)

    def are_zones(self, rows: Ints) -> bool:
        return True

    def places(self, values: Floats) -> Places:
        from scipy.spatial import KDTree

        count = len(self.size)
        members, until = _members(self.shape_of_row, np.arange(count)), np.full(count, np.inf)
        until[self.shape_of_site] = self.starts
        most = min(NEIGHBOURS[1] + 1, count)
        nearest = KDTree(self.centres).query(self.centres, list(range(1, most + 1)))[1]
        bands = np.split(nearest[:, 1:], [min(NEIGHBOURS[0], most // 2)], axis=1)
        around, sizes = (
            np.stack([each[band].sum(axis=1) for band in bands], axis=1)
            for each in (members @ values, self.size)
        )
        shift, cover = np.zeros((count, 2)), np.ones(count)
        return Places(
            self.shapes, shift, self.centres, members, self.size, around, sizes, until, cover
        )


def _members(label: Ints, wanted: Ints) -> sparse.csr_array:
    """A row for each of the ``wanted`` labels, with 1 for the entries (n,) that have it."""
    ones = np.ones(len(label))
    shape = (max(label.max(), wanted.max()) + 2, len(label))
    return sparse.csr_array((ones, (label + 1, np.arange(len(label)))), shape)[wanted + 1]
