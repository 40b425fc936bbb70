"""The one reader: paths or a table in, a GeoDataFrame with a known CRS out."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.errors import InputError, require_choice
from geoppp._util.progress import report
from geoppp.io.coordinates import find_places, geometry_column, impose_crs, settle_crs
from geoppp.io.counts import refuse_counts
from geoppp.io.crs import LOCAL, CrsLike, parse_crs
from geoppp.io.date_columns import DATE_ORDERS
from geoppp.io.filters import all_of, filter_rows
from geoppp.io.formats import read_file
from geoppp.io.inputs import InputLayer, from_table, is_in_local_metres, stack_layers
from geoppp.io.names import distinct_names
from geoppp.io.points import flattened, with_crs
from geoppp.io.recoding import blank_missing, missing_codes, require_columns
from geoppp.io.sources import Source, find_batch, parse_address, require_within_limit
from geoppp.io.tables import WORKBOOKS

# What is done to each file before files are stacked. It is given the CRS that follows the path.
_Step = Callable[[InputLayer, str | None], InputLayer]
_EVENT_ROLES = ("events", "points")  # their cells are private, and their folders are stacked


def read_layer(
    source: Source | shapely.Geometry,
    *,
    crs: CrsLike = None,
    layer: str | None = None,
    role: str = "layer",
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    needs_crs: bool = True,
    date_order: str | None = None,
) -> InputLayer:
    """Read ``source`` with flat geometry in a column called "geometry".

    ``crs`` applies only if the source carries none. ``role`` names the input in messages, and
    ``kind`` ("point", "line" or "polygon") picks among a file's layers. Rows with no place stay.
    """
    parse_crs(crs)
    if role == "events":  # the only input that may be vast
        report("Reading the events")
    if isinstance(source, shapely.Geometry):
        source = gpd.GeoSeries([source])
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)

    def located(read: InputLayer, named: str | None) -> InputLayer:
        if read.area is not None:
            refuse_counts(read)
        places = find_places(read.table, x, y, read.name)
        layer_crs, given = places.crs, parse_crs(crs)
        if layer_crs and given and given.is_geographic and len(places.columns) == 2:
            layer_crs = given  # longitude and latitude say degrees, but not which datum
        if named is not None:
            layer_crs, notes = impose_crs(places, named, read.name, role)
        elif needs_crs:
            layer_crs, notes = settle_crs(replace(places, crs=layer_crs), crs, read.name, role)
        else:
            notes = ()
        table, geometry = read.table, flattened(places.geometry)
        ready = geometry_column(table) == "geometry" and geometry is places.geometry
        if not (ready and layer_crs is table.crs):
            table = pd.DataFrame(table)
            if len(places.columns) == 1:
                table = table.drop(columns=places.columns[0])
            table = table.rename(columns={"geometry": "geometry (attribute)"})
            # Any other table may be handed back to the user, so its points are made.
            shapes = with_crs(geometry if role == "events" else np.asarray(geometry), layer_crs)
            table = gpd.GeoDataFrame(table, geometry=shapes, copy=False)
        declares_crs = places.crs is not None or named is not None
        return replace(
            read, table=table, notes=read.notes + places.notes + notes, declares_crs=declares_crs
        )

    if is_in_local_metres(source):
        crs, needs_crs = LOCAL, True
    return _read(source, layer, role, kind, located, date_order)


def read_attributes(
    source: Source,
    *,
    role: str = "layer",
    kind: str | None = None,
    date_order: str | None = None,
    layer: str | None = None,
) -> InputLayer:
    """Read ``source`` with tidy column names, without looking for geometry or a CRS."""

    def as_it_is(read: InputLayer, named: str | None) -> InputLayer:
        if named is not None:
            raise InputError(f"|crs= does not apply to {read.name}, whose places are not used.")
        return read

    return _read(source, layer, role, kind, as_it_is, date_order)


def _read(
    source: object,
    layer: str | None,
    role: str,
    kind: str | None,
    step: _Step,
    date_order: str | None,
    alone: bool = True,
) -> InputLayer:
    """Read each file, and stack them. A file with no rows is refused only if it is ``alone``."""
    date_order = _named_order(date_order)
    if isinstance(source, list | tuple):
        if not source:
            raise InputError(f"The list of {role} files is empty.")
        parts = (
            _read(each, layer, role, kind, step, date_order, len(source) == 1) for each in source
        )
        return stack_layers(parts, None)
    if isinstance(source, pd.DataFrame):
        if layer is not None:
            raise InputError(f"layer={layer!r} does not apply to a table that is already read.")
        read = step(_tidied(from_table(source, role), role), None)
        return stack_layers([read], None, date_order=date_order)
    address = parse_address(source, layer, role)
    batch = find_batch(address, role, stack=role in _EVENT_ROLES)

    def files() -> Iterator[InputLayer]:
        for member in batch.members:
            table, notes = read_file(member.path, member.layer, kind, address.encoding)
            read = InputLayer(table, notes, member.name, (member.path.absolute(),))
            read = replace(read, is_workbook=member.path.suffix.lower() in WORKBOOKS)
            is_empty_part = not len(read.table) and (len(batch.members) > 1 or not alone)
            yield read if is_empty_part else step(_tidied(read, role), address.crs)

    date_order = _named_order(address.date_order) or date_order
    if alone or date_order or len(batch.members) > 1:
        read = stack_layers(files(), batch.name, gathered=batch.gathered, date_order=date_order)
    else:  # its dates are settled with those of the other files
        (read,) = files()
    if not len(read.table):
        return read
    read = replace(read, notes=batch.notes + read.notes)
    if codes := missing_codes(address.missing):
        require_columns(codes, [read])
        read = blank_missing(read, codes)
    if (subset := all_of(address.subsets)) is not None:
        keep, notes = filter_rows(read.table, subset, read.name, private=role in _EVENT_ROLES)
        read = read.filtered(subset, keep, notes)
    return read


def _named_order(order: str | None) -> str | None:
    if order is None or order == "auto":
        return None
    require_choice("date_order= (--date-order, |dates=)", order, DATE_ORDERS)
    return order


def _tidied(read: InputLayer, role: str) -> InputLayer:
    table = read.table
    require_within_limit(len(table), f"The {role} table has")
    if not len(table):
        raise InputError(f"There are no rows in {read.name}.")
    names, renamed = distinct_names(list(table.columns), read.name)
    if names != list(table.columns):
        active = geometry_column(table)
        place = None if active is None else list(table.columns).index(active)
        table = pd.DataFrame(table).set_axis(names, axis="columns")
        if place is not None:
            table = gpd.GeoDataFrame(table, geometry=names[place])
    return replace(read, table=table, notes=read.notes + renamed)
