"""The one covariate sampler: what each name in a formula means, and its value at any point."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, listed, suggest
from geoppp._util.grid import KM2
from geoppp._util.notes import Note, distinct
from geoppp.io.columns import FEW_CODES, as_covariate
from geoppp.io.incidents import require_one_value
from geoppp.io.layers import read_layer
from geoppp.io.names import attribute_columns, find_column, fold, matching_columns
from geoppp.io.numbers import refusing_codes
from geoppp.io.sources import Source
from geoppp.space.covariates import Covariate, Distance, Near, Polygons, Raster
from geoppp.space.distances import DensityField, DistanceField, load_features, path_field
from geoppp.space.network import Network, build_network, read_streets
from geoppp.space.parts import exposure_shares
from geoppp.space.rasters import RasterField, load_raster
from geoppp.space.streets import Streets
from geoppp.space.study import Study
from geoppp.space.window import Window, load_zones

Labels = tuple[object, ...] | None


@dataclass(frozen=True, eq=False)
class ZoneField:
    """A column of a polygon layer. Classes are held as their places in ``labels``."""

    layer: Window
    values: Floats  # one for each polygon, then NaN for the index -1
    labels: Labels
    is_window: bool
    is_density: bool = False  # as an exposure, the values are per km² and not per polygon
    column: str = ""  # its name in the layer
    shares: Floats | float = 1.0  # of its value, that each polygon has as an exposure

    @property
    def counts(self) -> Floats:
        """Each polygon's exposure."""
        area = shapely.area(self.layer.polygons) / KM2
        return self.values[:-1] * (area if self.is_density else self.shares)


@dataclass(frozen=True, eq=False)
class EventColumn:
    """A column of the events, which has no value anywhere else."""

    column: str
    labels: Labels
    as_days: Callable[[pd.Series], Floats] | None = None  # reads it, if it holds dates


def per_km2(counts: ZoneField) -> Floats:
    """Each polygon's count over its area, then NaN."""
    if counts.is_density:
        return counts.values
    area = np.append(shapely.area(counts.layer.polygons), 0) / KM2
    return np.divide(
        np.append(counts.counts, 0), area, out=np.full(len(area), np.nan), where=area > 0
    )


def coded(series: pd.Series) -> tuple[Floats, Labels]:
    """A column as floats, and its classes if the floats are places among those."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series.to_numpy(dtype=float), None
    codes = series.cat.codes.to_numpy()
    return np.where(codes < 0, np.nan, codes), tuple(series.cat.categories)


def _event_values(column: pd.Series, name: str, labels: Labels) -> Floats:
    """A column read as the events' own was: as numbers, or as places in ``labels``."""
    series, _ = as_covariate(column if labels is None else column.astype("category"), name)
    values, classes = coded(series)
    if labels is None and classes is None:
        return values
    if labels is None or classes is None:
        kind = "numbers" if labels is None else f"the classes {listed(labels)}"
        raise InputError(f"The column {name!r} must hold {kind}, as it does in the events.")
    places = {fold(label): place for place, label in enumerate(labels)}
    if unknown := [v for v in series.dropna().unique() if fold(v) not in places]:
        raise InputError(
            f"The column {name!r} holds {listed(unknown)}, which no event has. Its classes are "
            f"{listed(labels)}."
        )
    recoded = np.array([places.get(fold(label), np.nan) for label in classes] + [np.nan])
    return recoded[series.cat.codes]


@dataclass(frozen=True, eq=False)
class SegmentField:
    """A value for each segment. Classes are held as their places in ``labels``."""

    streets: Streets
    values: Floats
    labels: Labels
    column: str  # its name in the layer

    def at(self, xy: Floats) -> Floats:
        """That of the street nearest to each point (n, 2), or NaN if none is near enough."""
        edges, (position, distance) = self.streets.edges, self.streets.feet(xy)
        return np.where(
            distance < np.inf, self.values[edges.segment[edges.edge_at(position)]], np.nan
        )


Field = ZoneField | RasterField | DistanceField | DensityField | SegmentField


@dataclass(frozen=True, eq=False)
class Sampler:
    """Gives a column for each name: floats with NaN where missing, or a categorical."""

    names: tuple[str, ...]
    fields: Mapping[str, Field]
    columns: Mapping[str, EventColumn]
    notes: tuple[Note, ...]
    inputs: Mapping[str, str]
    paths: tuple[Path, ...]
    radii: Mapping[str, tuple[float, ...] | None]  # of each `Near`, whose field is a distance

    @property
    def event_names(self) -> tuple[str, ...]:
        """The names that are known only at events."""
        return tuple(self.columns)

    def only(self, names: Collection[str]) -> "Sampler":
        """The sampler of some of the names. The record of what was read stays whole."""
        return replace(
            self,
            names=tuple(name for name in self.names if name in names),
            fields={name: source for name, source in self.fields.items() if name in names},
            columns={name: source for name, source in self.columns.items() if name in names},
        )

    def at_events(self, study: Study) -> pd.DataFrame:
        values = self.values_at(study.xy, study.zone) | self._from_table(study.events)
        return self.table(values, len(study.xy))

    def at_points(self, xy: Floats, table: pd.DataFrame | None = None) -> pd.DataFrame:
        """Values at points (n, 2). ``table`` supplies the columns that came with the events."""
        given = self._from_table(pd.DataFrame() if table is None else table)
        return self.table(self.values_at(xy) | given, len(xy))

    def values_at(
        self, xy: Floats, zone: Ints | None = None, names: Iterable[str] | None = None
    ) -> dict[str, Floats]:
        """Each field, or those named, at each point. ``zone`` is the window's polygon, if known."""
        located: dict[int, Ints] = {}
        values = {}
        for name in self.fields if names is None else names:
            source = self.fields[name]
            if not isinstance(source, ZoneField):
                values[name] = source.at(xy)
                continue
            if id(source.layer) not in located:
                known = zone if source.is_window else None
                located[id(source.layer)] = source.layer.locate(xy) if known is None else known
            values[name] = source.values[located[id(source.layer)]]
        return values

    def table(self, values: Mapping[str, Floats], count: int) -> pd.DataFrame:
        """Values as a table, with classes under their labels."""
        columns: dict[str, object] = {}
        for name in self.names:
            labels = (self.fields.get(name) or self.columns[name]).labels
            if labels is None:
                columns[name] = values[name]
            else:
                codes = np.nan_to_num(values[name], nan=-1).astype(np.int32)
                columns[name] = pd.Categorical.from_codes(codes, list(labels))
        return pd.DataFrame(columns, index=pd.RangeIndex(count), copy=False)

    def exposure_at(self, name: str, xy: Floats) -> Floats:
        """The count ``name`` per km² at each point, spread evenly over its polygon or pixel."""
        source = self.fields[name]
        if isinstance(source, ZoneField):
            return per_km2(source)[source.layer.locate(xy)]
        assert isinstance(source, RasterField)
        return source.at(xy) / source.placement.counted_area(xy) * KM2

    def code_notes(self, slopes: Iterable[str], at_events: pd.DataFrame) -> tuple[Note, ...]:
        """Point out which of ``slopes``, the names that a formula takes bare, may be classes."""
        notes = []
        for name in dict.fromkeys(slopes):
            codes = self._codes(name, at_events[name])
            if len(codes) > 2:  # for two classes, a slope is the same model
                term = name if name.isidentifier() else f"`{name}`"
                low, high, n = codes[0], codes[-1], len(codes)
                notes.append(Note("codes_as_amount", name=name, n=n, low=low, high=high, term=term))
        return tuple(notes)

    def _codes(self, name: str, at_events: pd.Series) -> Floats:
        """The covariate's values in order, if they are a few whole numbers that recur."""
        source = self.fields.get(name) or self.columns[name]
        if source.labels is not None or isinstance(source, DistanceField | DensityField):
            return np.empty(0)
        if isinstance(source, RasterField) and not source.is_classes:
            return np.empty(0)
        values = (
            source.values if isinstance(source, ZoneField | SegmentField) else at_events.to_numpy()
        )
        if not isinstance(source, RasterField) and (values[:1000] % 1 > 0).any():
            return np.empty(0)
        codes = pd.unique(values[~np.isnan(values)])
        is_whole = not (codes % 1).any()
        few = isinstance(source, RasterField) or (
            is_whole and len(codes) <= min(FEW_CODES, len(values) / 2)
        )
        return np.sort(codes) if few else np.empty(0)

    def _from_table(self, table: pd.DataFrame) -> dict[str, Floats]:
        values = {}
        for name, source in self.columns.items():
            if (column := _matching(table, source.column)) is None:
                raise InputError(
                    f"{name!r} is a column of the events, so it is not known at other places. "
                    f"Give points that have a column {source.column!r}."
                )
            read = source.as_days or partial(_event_values, name=name, labels=source.labels)
            values[name] = read(table[column])
        return values


def resolve_covariates(
    names: Iterable[str],
    covariates: Mapping[str, object] | None,
    study: Study,
    *,
    event_columns: bool,
    classes: Collection[str] = (),
    streets: Streets | None = None,
    exposure: str | None = None,
) -> Sampler:
    """Find each name among ``covariates``, else the window's or streets' columns, else the events'.

    Rasters named in ``classes`` are never averaged. The parts of one area share their ``exposure``.
    """
    names = tuple(dict.fromkeys(names))
    entries = _entries(covariates)
    owners = {
        name: _owner(name, entries, study, event_columns, streets)
        for name in names
        if name not in entries
    }
    if unused := [name for name in entries if name not in names]:
        raise InputError(
            f"The formula does not use the covariate {listed(unused)}. Add it to the formula, or "
            "leave it out (covariates=; --raster, --distance, --near, --density or --polygons)."
        )
    loader = _Loader(study, streets)
    for name in names:
        if name in entries:
            loader.load(name, entries[name], name in classes)
        else:
            loader.take_column(name, *owners[name])
    if exposure in loader.fields:
        loader.share_out(exposure)
    notes, paths = refusing_codes(distinct(loader.notes)), tuple(dict.fromkeys(loader.paths))
    radii = {name: entry.radii for name, entry in entries.items() if isinstance(entry, Near)}
    return Sampler(names, loader.fields, loader.columns, notes, loader.inputs, paths, radii)


@dataclass
class _Loader:
    """Gathers the fields with their notes, reading each polygon layer once."""

    study: Study
    streets: Streets | None
    fields: dict[str, Field] = field(default_factory=dict)
    columns: dict[str, EventColumn] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    layers: dict[object, Window] = field(default_factory=dict)
    networks: dict[object, Network] = field(default_factory=dict)

    def take_column(
        self, name: str, layer: Window | Streets | None, column: str, is_density: bool = False
    ) -> None:
        owner = layer.network if isinstance(layer, Streets) else layer
        table = self.study.events if owner is None else owner.table
        series, notes = as_covariate(table[column], name)
        self.notes += notes
        values, labels = coded(series)
        if layer is None:
            require_one_value(self.study.notes, column)
            self.columns[name] = EventColumn(column, labels)
        elif isinstance(layer, Streets):
            self.fields[name] = SegmentField(layer, values, labels, column)
        else:
            values = np.append(values, np.nan)
            is_window = layer is self.study.window
            self.fields[name] = ZoneField(layer, values, labels, is_window, is_density, column)

    def load(self, name: str, covariate: Covariate, is_classes: bool) -> None:
        study, role = self.study, f"covariate {name}"
        if isinstance(covariate, Polygons):
            zones = self._zones(covariate, name)
            zones.require_agreed(covariate.column)
            column = find_column(zones.table, covariate.column, zones.name)
            self.take_column(name, zones, column, bool(covariate.per_km2))
            self.inputs[role] = f"column {covariate.column} of {zones.name}"
        elif isinstance(covariate, Raster):
            raster, notes = load_raster(covariate, study, is_classes=is_classes)
            self.fields[name] = raster
            self.inputs[role] = f"band {covariate.band} of {raster.band.name}"
            self._record(notes, raster.band.path)
        else:
            layer = read_layer(covariate.features, crs=study.crs, role=f"{name} features")
            self.fields[name], notes = load_features(covariate, layer, study)
            radius = getattr(covariate, "radius", None)
            kind = "distance to" if radius is None else f"density within {radius:g} m of"
            self.inputs[role] = f"{kind} {layer.name}"
            self._record(notes, *layer.paths)
            if isinstance(covariate, Distance) and covariate.along is not None:
                self._follow_streets(name, covariate.along)
        if isinstance(covariate, Polygons | Raster) and covariate.per_km2:
            self.notes.append(Note("read_as_density", name=name))

    def share_out(self, name: str) -> None:
        people = self.fields[name]
        if isinstance(people, ZoneField) and people.labels is None and not people.is_density:
            joins = [*self.study.notes, *self.notes]
            shares, notes = exposure_shares(people.layer, people.column, people.values[:-1], joins)
            self.fields[name] = replace(people, shares=shares)
            self._record(notes)

    def _follow_streets(self, name: str, source: Source) -> None:
        """Paths may leave the window, so they have all the streets."""
        study, straight = self.study, self.fields[name]
        assert isinstance(straight, DistanceField)
        if (key := _source_key(source)) not in self.networks:
            self.networks[key], notes = build_network(read_streets(source, study.crs), study.frame)
            self._record(notes, *self.networks[key].paths)
        network, on_streets = self.networks[key], self.streets is not None
        self.fields[name], notes = path_field(straight, network, name, study.xy, on_streets)
        self.inputs[f"covariate {name}"] += f" along {network.name}"
        self._record(notes)

    def _zones(self, covariate: Polygons, name: str) -> Window:
        source, study = covariate.source, self.study
        key = _source_key(source)
        if key not in self.layers:
            self.layers[key], notes = load_zones(source, study.frame, study.crs, f"{name} polygons")
            if not self.layers[key].union.intersects(shapely.box(*study.bounds)):
                raise InputError(
                    f"The polygon layer of {name!r} does not reach the study area. Check that it "
                    "is the right file, and that its CRS is the one its coordinates are in; "
                    "|crs=CRS after its path names another."
                )
            self._record(notes, *self.layers[key].paths)
        return self.layers[key]

    def _record(self, notes: Iterable[Note], *paths: Path | None) -> None:
        self.notes += notes
        self.paths += filter(None, paths)


def _source_key(source: object) -> object:
    return str(source) if isinstance(source, str | os.PathLike) else id(source)


def _entries(covariates: Mapping[str, object] | None) -> dict[str, Covariate]:
    if covariates is not None and (
        not isinstance(covariates, Mapping) or hasattr(covariates, "grid")
    ):
        raise InputError(
            "covariates must be a dict from name to covariate, such as "
            f"{{'police': Distance('stations.gpkg')}}, not a {type(covariates).__name__}."
        )
    entries: dict[str, Covariate] = {}
    for name, entry in (covariates or {}).items():
        if isinstance(entry, str | os.PathLike) or hasattr(entry, "bands"):
            entry = Raster(entry)
        if not isinstance(entry, Covariate):
            raise InputError(
                f"The covariate {name!r} is a {type(entry).__name__}. Wrap it in Raster, "
                "Polygons, Distance, Near or Density to say how it is to be used."
            )
        entries[name] = entry
    return entries


def _owner(
    name: str, entries: Iterable[str], study: Study, event_columns: bool, streets: Streets | None
) -> tuple[Window | Streets | None, str]:
    """Which has the column ``name``, with None for the events; and its spelling there."""
    window = study.window
    of_window = None if window is None else _matching(window.table, name)
    of_events = _matching(study.events, name)

    def clash_with_window(other: str) -> InputError:
        return InputError(
            f"{name!r} is a column of both the window and the {other}. For the window's, add "
            f"covariates={{{name!r}: Polygons(window, {of_window!r})}} (--polygons "
            f"{of_window}=WINDOW). For the {other}', rename that column."
        )

    if streets and (of_streets := _matching(streets.network.table, name)):
        if of_events is not None and event_columns:
            raise InputError(
                f"{name!r} is a column of both the streets and the events. Rename one."
            )
        if of_window is not None:
            raise clash_with_window("streets")
        return streets, of_streets
    if of_window is not None:
        if of_events is not None and event_columns:
            raise clash_with_window("events")
        return window, of_window
    if of_events is not None and event_columns:
        return None, of_events
    if of_events is not None:
        raise InputError(
            f"{name!r} is known only at the events, but an intensity needs its value everywhere "
            "in the window. Give it as a column of the window, a raster or a polygon layer "
            "(covariates=, --raster, --polygons), or compare types of event with fit_multitype."
        )
    if window:
        window.require_agreed(name)
    tables = [window.table] if window else []
    if event_columns:
        tables.append(study.events)
    if streets:
        tables.append(streets.network.table)
    choices = [*entries, *(column for table in tables for column in attribute_columns(table))]
    places = "the window or the events" if event_columns else "the window"
    if streets:
        places += " or the streets"
    raise InputError(
        f"{name!r} is neither a covariate nor a column of {places}. "
        + (suggest(name, choices) or "Add it (covariates=; --raster, --distance or --polygons).")
    )


def _matching(table: pd.DataFrame, name: str) -> str | None:
    is_attribute = set(matching_columns(table, name)) & set(attribute_columns(table))
    return find_column(table, name) if is_attribute else None
