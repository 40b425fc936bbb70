"""False alarms and coverage of intensity models on streets.

1. Events fall evenly along Vancouver's streets, and the covariate is the density of streets. It has
   no effect per km of street, and a strong one per km².
2. Made-up covariates are added to a model of Vancouver's real thefts. Besides the fields of
   validation/made_up.py, there are those that only streets have: a value for each segment, and a
   class for each whole street or each stretch of about a kilometre.
3. Clustered events are simulated on the streets of the simulated city, for every kind of error.
"""

from dataclasses import replace
from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

import geoppp
from geoppp._util.arrays import sum_by
from geoppp._util.grid import Grid
from geoppp.regression.error_methods import SUITED, resolve_method
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import parse_formula
from geoppp.space.network import connected_parts
from geoppp.space.zones import Surface
from validation.coverage import margins_of
from validation.harness import markdown, parse, percent
from validation.made_up import NAME, Places, refitted
from validation.real_events import reference_file

EVEN_EVENTS = 5000
DENSITY_PIXEL, DENSITY_SMOOTHING = 50.0, 200.0  # metres
PLACEBOS = (
    ("Gaussian", 50), ("Gaussian", 15), ("Gaussian", 5), ("binary", 15), ("skewed", 50),
    ("segments", None), ("stretches of street", None), ("whole streets", None),
)  # fmt: skip
STRAIGHT_ON = 0.94  # the cosine of the widest turn within one street, 20°
STRETCH = 1000.0  # metres
CITY_SLOPES = {"lights": 1.0, "road[T.Local]": -0.5}


@cache
def vancouver(formula: str = "~ 1", on_streets: bool = True):
    """A solution for the thefts, whose pieces other events and covariates can use."""
    folder = reference_file("vancouver")
    covariates = {"streets": geoppp.Raster(street_density())} if "streets" in formula else {}
    return geoppp.fit_intensity(
        geoppp.read_events(folder / "vancouver_thefts.csv.gz", crs=32610),
        formula,
        window=folder / "vancouver_neighbourhoods.geojson",
        streets=folder / "public-streets.shp" if on_streets else None,
        covariates=covariates,
        se="poisson",
    )._fitted.solution


@cache
def street_density() -> Surface:
    """The km of street per km² round each place."""
    model = vancouver()
    grid = Grid.covering(model.study.bounds, DENSITY_PIXEL)
    metres = sum_by(grid.cell_of(model.data.support.xy), model.data.support.length, grid.size)
    smooth = ndimage.gaussian_filter(metres.reshape(grid.shape), DENSITY_SMOOTHING / DENSITY_PIXEL)
    return Surface(grid, model.study.frame.crs, {"streets": 1000 * smooth / DENSITY_PIXEL**2})


def with_events(model, xy: np.ndarray):
    """The model of other events. Its covariates must be constant on each piece."""
    pieces = model.data.support
    points = replace(pieces.place(xy), shared=None)
    xy, points = xy[points.piece >= 0], points.keep(points.piece >= 0)
    study = replace(model.study, xy=xy, zone=pieces.zone[points.piece])
    return refitted(model, model.design.formula, study, points, pieces.data, "field")


def alarms(solution) -> dict:
    """Whether the last slope differs from zero."""
    fit, poisson = Fitted.of(solution, None), 1.96 * np.sqrt(solution.poisson[-1, -1])
    found = abs(fit.solution.estimate[-1]) > margins_of(fit.uncertainty)[-1]
    return {"poisson": abs(solution.estimate[-1]) > poisson, "default": found}


def even_events(on_streets: bool, random: np.random.Generator) -> dict:
    edges = vancouver().data.support.streets.edges
    xy = edges.xy_at(random.uniform(0, edges.offsets[-1], random.poisson(EVEN_EVENTS)))
    return alarms(with_events(vancouver("~ streets", on_streets), xy))


@cache
def whole_streets() -> np.ndarray:
    """A label for each segment, shared by those that go straight on from one another."""
    edges = vancouver().data.support.streets.edges
    heading = edges.heading(np.arange(len(edges.nodes)))
    legs = pd.DataFrame({"node": edges.nodes.ravel(), "segment": edges.segment.repeat(2)})
    legs[["x", "y"]] = np.stack([heading, -heading], axis=1).reshape(-1, 2)
    pairs = legs.merge(legs, on="node").query(f"x_x * x_y + y_x * y_y < -{STRAIGHT_ON}")
    return connected_parts(pairs[["segment_x", "segment_y"]].to_numpy(), edges.segment[-1] + 1)


@cache
def _places():
    model = vancouver()
    corner, far = np.reshape(model.study.bounds, (2, 2))
    xy = ((model.data.support.xy - corner) / np.max(far - corner)).clip(0, 1)
    return Places(xy, model.data.observed.piece, model.data.support.zone, np.ones(len(xy)))


def real_thefts(shape: str, breadth: int | None, random: np.random.Generator) -> dict:
    model, places = vancouver(), _places()
    pieces = model.data.support
    if shape == "segments":
        values = random.standard_normal(pieces.segment[-1] + 1)[pieces.segment]
    elif shape in ("whole streets", "stretches of street"):
        label = whole_streets()[pieces.segment]
        if shape != "whole streets":
            squares = np.floor(pieces.xy / STRETCH + random.random(2)) @ (1, 1000)
            label = np.unique(label + 1j * squares, return_inverse=True)[1]
        values = 1.0 * (random.random(label.max() + 1) < 0.25)[label]
    else:
        values = places.draw(shape, 1 / breadth, random)
    covariates, points = pd.DataFrame({NAME: values}), model.data.observed
    points = replace(points, data=covariates.take(points.piece).reset_index(drop=True), shared=None)
    formula = parse_formula(f"~ {NAME}", response=False)
    solution = refitted(model, formula, model.study, points, covariates, "field")
    return alarms(solution)


@cache
def _city():
    city = geoppp.sample_city()
    return geoppp.fit_intensity(
        city / "incidents.csv",
        "~ lights + road",
        window=city / "tracts.gpkg",
        streets=city / "streets.gpkg",
        covariates={"lights": city / "lights.tif"},
        se="poisson",
    )._fitted.solution


def clustered_events(geocoded: bool, random: np.random.Generator) -> list[dict]:
    """About 3,000 events of a log-Gaussian process, at sites that hold 1.5 each on average.

    If they are ``geocoded``, each is at the middle of its segment.
    """
    model = _city()
    pieces, window = model.data.support, gpd.GeoSeries([shapely.box(*model.study.bounds)])
    field = geoppp.simulate.gaussian_field(
        window, scale=200, cell_size=40, crs="local", seed=random
    )
    rate = model.equation.design[:, 1:] @ list(CITY_SLOPES.values())
    rate = pieces.length * np.exp(
        rate + 0.8 * field["field"].ravel()[field.grid.cell_of(pieces.xy)]
    )
    piece = np.arange(len(rate)).repeat(random.poisson(2000 * rate / rate.sum()))
    span = pieces.span[piece]
    sites = pieces.streets.edges.xy_at(random.uniform(*pieces.spans.bounds[[span, span + 1]]))
    if geocoded:
        lines = pieces.streets.network.table.geometry.to_numpy()[pieces.segment[piece]]
        sites = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    solution, rows = (
        with_events(model, sites.repeat(random.geometric(2 / 3, len(sites)), axis=0)),
        [],
    )
    for name in ("auto", *SUITED["intensity"]):
        table = Fitted.of(solution, resolve_method(name, "intensity")).coefficients.set_index(
            "term"
        )
        held = {t: table.ci_low[t] < slope < table.ci_high[t] for t, slope in CITY_SLOPES.items()}
        rows.append({"se": name, **held})
    return rows


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("streets", __doc__, argv)
    cells = {
        "Vancouver, even events, on streets": (partial(even_events, True), 50),
        "Vancouver, even events, in the plane": (partial(even_events, False), 50),
    }
    for shape, breadth in PLACEBOS:
        name = f"Vancouver, thefts, {shape}" + (f", 1/{breadth}" if breadth else "")
        cells[name] = (partial(real_thefts, shape, breadth), 50)
    tables, rows = [study.run(name, *cell) for name, cell in cells.items()], []
    for runs in (table for table in tables if len(table)):
        shares = {"Default": percent(runs.default), "Poisson": percent(runs.poisson)}
        rows.append({"Cell": runs.cell[0], "Runs": len(runs), **shares})
    if rows:
        print(f"False alarms (%)\n\n{markdown(pd.DataFrame(rows))}\n")
    for name, geocoded in (("exact places", False), ("middles of segments", True)):
        tables.append(
            runs := study.run(f"Simulated city, {name}", partial(clustered_events, geocoded), 300)
        )
        if len(runs):
            held = runs.groupby("se", sort=False)[list(CITY_SLOPES)].agg(percent).reset_index()
            print(f"Coverage (%) in {runs.run.nunique()} runs, {name}\n\n{markdown(held)}\n")
    return pd.concat(tables, ignore_index=True)


if __name__ == "__main__":
    main()
