"""The options that say how to read the events and the window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from geoppp.basics.errors import InputError
from geoppp.cli.options import option


@dataclass(frozen=True)
class JoinOptions:
    join: Annotated[
        list[str] | None,
        option(
            "Window", "PATH", "A table, such as a census, to join to the window. Repeat for more."
        ),
    ] = None
    join_on: Annotated[
        list[str] | None,
        option(
            "Window",
            "A[=B]",
            "The identifier in the window and, if different, in the table. "
            "Give one for all joins, or repeat it for each.",
        ),
    ] = None

    def joined_window(self, window: str | None, crs: str | None) -> Any:
        """The window as a layer with its tables joined, or None if there is no window."""
        from geoppp.gis.reading.joining import joined_layer
        from geoppp.gis.reading.layers import read_layer

        tables, keys = self.join or [], self.join_on or []
        if keys and not tables:
            raise InputError("--join-on names the columns for --join, which is not given.")
        if len(keys) not in (0, 1, len(tables)):
            raise InputError("Give one --join-on for each --join, or one for them all.")
        if window is None:
            if tables:
                raise InputError("--join adds a table's columns to --window, which is not given.")
            return None
        layer = read_layer(window, crs=crs, role="window", kind="polygon")
        for place, table in enumerate(tables):
            on = None
            if keys:
                ours, _, theirs = keys[place % len(keys)].partition("=")
                on = (ours.strip(), theirs.strip() or ours.strip())
            layer = joined_layer(layer, table, on)
        return layer


@dataclass(frozen=True)
class EventOptions(JoinOptions):
    x: Annotated[str | None, option("Events", "COL", "Column of longitude or easting.")] = None
    y: Annotated[str | None, option("Events", "COL", "Column of latitude or northing.")] = None
    crs: Annotated[
        str | None,
        option("Events", "CRS", "CRS of inputs that carry none; 'local' is plain metres.", "--crs"),
    ] = None
    where: Annotated[
        list[str] | None,
        option(
            "Events",
            "EXPR",
            'Keep only some rows, as in "year(date) >= 2023". If it '
            "is repeated, rows must meet each.",
        ),
    ] = None
    count: Annotated[
        str | None,
        option(
            "Events",
            "COL",
            "Column with the number of events in each row. For "
            "intensity and scan, the rows may be polygons.",
        ),
    ] = None
    missing: Annotated[
        list[str] | None,
        option("Events", "[COL=]V", "A value that means missing, in the events or the window."),
    ] = None
    unique: Annotated[
        list[str] | None,
        option(
            "Events",
            "COL",
            "Keep one row for each value of this column or, if it "
            "is repeated, for each combination.",
        ),
    ] = None
    timezone: Annotated[
        str | None,
        option("Events", "ZONE", "Convert UTC times to this zone, such as America/New_York."),
    ] = None
    merge: Annotated[
        list[str] | None,
        option(
            "Events", "NEW=A,B", 'Group types, as in "Violent=Robbery,Assault". Repeat for more.'
        ),
    ] = None

    def load(
        self,
        events: Sequence[str],
        window: str | None,
        out: Any,
        *,
        type_column: str | None = None,
        placed: bool = True,
    ) -> tuple[Any, Any]:
        """The events and the window, for a public function. No output may be one of their files."""
        from geoppp.gis.reading.events import select_events
        from geoppp.gis.reading.layers import with_origin
        from geoppp.gis.reading.recoding import blank_missing, missing_codes
        from geoppp.output.files import check_target

        layer, zones = self._layer(list(events), placed), self.joined_window(window, self.crs)
        for target in filter(None, (out.output, out.report)):
            check_target(target, out.overwrite, (*layer.paths, *(zones.paths if zones else ())))
        if zones is not None:
            zones = blank_missing(zones, missing_codes(self.missing))
        table = select_events(layer, self._rules(self.where, type_column), zones)
        return table, None if zones is None else with_origin(zones)

    def read_later(self, source: str, where: list[str] | None) -> Any:
        """Other events, read alike but under their own filter."""
        from geoppp.gis.reading.events import select_events
        from geoppp.gis.reading.recoding import missing_codes
        from geoppp.gis.values.names import matching_columns

        layer, rules = self._layer([source], True), self._rules(where, None)
        has_time = getattr(self, "time", None)
        if not where:  # nothing then looks at types, nor at times unless the model has them
            rules = replace(rules, merge=None, timezone=self.timezone if has_time else None)
        reads_cells = where or has_time or self.count or self.unique
        given = self.missing if self.missing and reads_cells else []
        missing = [
            text
            for text, code in zip(given, missing_codes(given), strict=True)
            if code.column is None or matching_columns(layer.table, code.column)
        ]
        return select_events(layer, replace(rules, missing=missing))

    def _layer(self, sources: list[str], placed: bool) -> Any:
        from geoppp.gis.reading.events import unplaced_layer
        from geoppp.gis.reading.layers import read_layer

        if placed:
            return read_layer(
                sources, crs=self.crs, role="events", kind="point", x=self.x, y=self.y
            )
        if self.x or self.y:
            raise InputError(
                "--x and --y do not apply to marks in time unless there is a --window."
            )
        return unplaced_layer(sources)

    def _rules(self, where: list[str] | None, type_column: str | None) -> Any:
        from geoppp.gis.reading.events import RowRules

        merges: dict[str, str] = {}
        for text in self.merge or ():
            name, _, labels = (part.strip() for part in text.partition("="))
            if not (name and labels):
                raise InputError(
                    f'--merge takes NEW=A,B, such as "Violent=Robbery,Assault"; not {text!r}.'
                )
            merges[name] = f"{merges[name]},{labels}" if name in merges else labels
        return RowRules(
            where=where,
            count=self.count,
            missing=self.missing or (),
            unique=self.unique,
            timezone=self.timezone,
            merge=merges,
            coordinates=(self.x, self.y),
            type_column=type_column,
        )
