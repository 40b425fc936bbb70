"""A study on streets: the streets in the window, and the events moved onto them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import shapely

from geoppp.basics.arrays import Bools, Ints
from geoppp.basics.errors import InputError, is_number, require_positive
from geoppp.basics.units import KM
from geoppp.gis.crs import CrsLike, Frame, choose_frame
from geoppp.gis.reading.layers import InputLayer, Source
from geoppp.gis.streets.borders import sides_of
from geoppp.gis.streets.edges import middles
from geoppp.gis.streets.network import Network, build_network, read_streets, single_lines
from geoppp.gis.streets.snapping import DEFAULT_SNAP, JUNCTION_REACHES, Snapped, Streets
from geoppp.gis.study.counts import CountRows, left_out_notes, read_counts, study_of_counts
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.study import Study, load_around, load_study
from geoppp.gis.study.voids import AtRisk
from geoppp.gis.study.window import Window, load_window
from geoppp.gis.values.names import renumbered
from geoppp.notes.note import Note

SNAP_ARGUMENT = "snap (--snap)"
_COVERAGE_PLACES = 20_000  # a budget of time: evenly spaced, they stand for the streets
_OFF_STREET = 20.0  # a judgement, in metres: most geocoders put most addresses closer than this


@dataclass(frozen=True, eq=False)
class StreetStudy:
    study: Study  # its places are those on the streets
    streets: Streets
    events: Snapped  # row for row with the study

    def keep(self, mask: Bools, reason: str) -> "StreetStudy":
        return replace(self, study=self.study.keep(mask, reason), events=self.events.take(mask))

    def with_route_notes(self) -> "StreetStudy":
        """For what follows all the streets from one to the next, with no covariate."""
        edges, study = self.streets.edges, self.study
        assert study.window is not None
        step = edges.offsets[-1] / _COVERAGE_PLACES
        xy = edges.xy_at((np.arange(_COVERAGE_PLACES) + 0.5) * step)
        zone = study.window.locate(xy)
        ground = AtRisk(
            xy[zone >= 0], zone[zone >= 0], np.full((zone >= 0).sum(), step), "street length"
        )
        study = replace(study, notes=study.notes + self.streets.network.route_notes)
        return replace(self, study=with_coverage(study, ground) if len(ground.xy) else study)


def require_snap(streets: object, snap: object) -> None:
    if streets is not None:
        require_positive(SNAP_ARGUMENT, snap, optional=False)
    elif not (is_number(snap) and snap == DEFAULT_SNAP):
        raise InputError(
            f"{SNAP_ARGUMENT} is how far events may be moved onto streets, and there are none. "
            "Give them (streets=, --streets), or leave it out."
        )


def load_street_study(
    events: Source,
    window: Source | None,
    source: Source,
    snap: float,
    crs: CrsLike,
    select: Callable[[Study], Study] = lambda study: study,
) -> StreetStudy:
    """Without a window, the study is of all the streets, and the working CRS is chosen by them."""
    layer = read_streets(source, crs)
    if window is None:
        frame = _frame_of(layer)
        network, notes = build_network(layer, frame)
        study = load_around(events, frame, _outline(network, layer, frame, snap), crs)
    else:
        study = load_study(events, window, crs)
        network, notes = build_network(layer, study.frame)
        assert study.window is not None
        network, clipped = _within(network, study.window)
        notes += clipped
    inputs, paths = study.inputs | {"streets": layer.name}, study.paths + layer.paths
    study = replace(study, notes=study.notes + notes, inputs=inputs, paths=paths)
    streets = Streets(network, float(snap), window is not None)
    return _snapped(select(study.with_datum_notes()), streets)


def load_counted_streets(
    events: Source, window: Source | None, crs: CrsLike, interval: Ints | None = None
) -> tuple[CountRows, StreetStudy]:
    """Counts by segment, and a study with no event whose streets are their distinct lines."""
    layer = read_counts(events, crs)
    file, notes = CountRows.of(layer, interval)
    lines = replace(layer, table=file.table, notes=())
    frame, zones, on_window = (
        (_frame_of(lines), None, ()) if window is None else load_window(window, crs)
    )
    network, on_lines = build_network(lines, frame)
    is_lost = ~np.isin(np.arange(len(file.table)), network.table.index)
    reason = "for having no line, or lying wholly along other lines"
    notes += on_window + on_lines + left_out_notes(file.counts, is_lost, reason, file.noun)
    file, network = file.only(~is_lost), replace(network, table=renumbered(network.table))
    if zones is None:
        zones = _outline(network, lines, frame, DEFAULT_SNAP)
    else:
        network = _within(network, zones)[0]
    study = study_of_counts(layer, frame, zones, notes, crs)
    if window is None:
        study = replace(study, inputs={"events": layer.name})
    streets = Streets(network, DEFAULT_SNAP, window is not None)
    return file, StreetStudy(study, streets, streets.place(study.xy))


def _frame_of(layer: InputLayer) -> Frame:
    lines = single_lines(np.asarray(layer.table.geometry.array))[0]
    return choose_frame(shapely.get_coordinates(lines), layer.table.crs)


def _outline(network: Network, layer: InputLayer, frame: Frame, snap: float) -> Window:
    """One polygon that holds every place within ``snap`` of a street."""
    ends = np.vstack([network.edges.start, network.edges.end])
    hull = shapely.convex_hull(shapely.linestrings(ends)).buffer(1.02 * snap + 1)
    own = shapely.transform(hull, lambda xy: frame.transform_to(xy, layer.table.crs))
    table = gpd.GeoDataFrame(geometry=[own], crs=layer.table.crs)
    return Window(table, np.array([hull]), hull, f"the outline of {layer.name}")


def _within(network: Network, window: Window) -> tuple[Network, tuple[Note, ...]]:
    sides = sides_of(network.edges, window)
    is_inside = sides.polygon[:, 0] >= 0
    if not is_inside.any():
        raise InputError(
            f"No street of {network.name} lies in the window. Check that they cover the same "
            "place, and that each has the right CRS; |crs=CRS after a path names another."
        )
    if is_inside.all():
        return network, ()
    edges = network.edges.cut(sides.bounds[1:-1][np.diff(is_inside)])
    inside = network.reduced_to(edges.take(sides.at(middles(edges.offsets))[:, 0] >= 0))
    lost, whole = network.length.sum() - inside.length.sum(), network.length.sum()
    return inside, (Note("streets_outside", length=lost / KM, whole=whole / KM),)


def _snapped(study: Study, streets: Streets) -> StreetStudy:
    position, distance = streets.feet(study.xy)
    is_near = np.isfinite(distance)
    if not is_near.any():
        raise InputError(
            f"None of the {len(is_near):,} events lies within {streets.snap:g} m of a street of "
            f"{streets.network.name}. Check each one's CRS, or allow more ({SNAP_ARGUMENT})."
        )
    streets = replace(streets, junction_reach=streets.reach_of_junctions(position[is_near]))
    found = StreetStudy(study, streets, streets.at_feet(study.xy, position, distance))
    found = found.keep(is_near, f"for lying over {streets.snap:g} m from any street")
    events = found.events
    median, furthest = float(np.median(events.distance)), events.distance.max()
    doubt = Note("events_far_from_streets") if median > _OFF_STREET else None
    notes = []
    if furthest := round(furthest, 2):
        notes.append(
            Note("events_snapped", median=round(median, 2), furthest=furthest, doubt=doubt)
        )
    if shared := int((events.junction >= 0).sum()):
        reach = streets.junction_reach
        how = f"within {reach:g} m of" if reach > JUNCTION_REACHES[0] else "at"
        notes.append(Note("events_at_junctions", events=shared, how=how))
    study = replace(found.study, xy=events.xy, notes=(*found.study.notes, *notes))
    return replace(found, study=study)
