"""How often sound data are refused or cut, and how often a planted gap in the records is caught.

Each run makes up a city 6 km across, with 40 to 20,000 events over one to four years. Its window is
36 tracts in 3 districts, 150 tracts in 8 districts, the same with no column of districts, or one
polygon. The events then go through the checks of four analyses: a rate per km² over time, a rate
per resident, a scan in time with no window, and a comparison of two types.
"""

from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

import geoppp
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.data import RateInputs, load_points
from geoppp.regression.rates.population import Denominator
from geoppp.regression.rates.rows import Dating
from geoppp.space.completeness import require_steady, require_types_throughout
from geoppp.space.study import PILES_AMONG_TYPES, load_study, read_times
from validation.harness import markdown, parse, percent

SIDE, PIXEL = 6000, 50
PIXELS = (np.indices((SIDE // PIXEL,) * 2).reshape(2, -1).T + 0.5) * PIXEL
WINDOWS = ("3 districts", "8 districts", "tracts only", "one polygon")
SIZES = (40, 150, 600, 3000, 20_000)
MENDED = {"pile_set_aside", "period_cut", "window_cut"}


@dataclass(frozen=True)
class City:
    random: np.random.Generator
    tracts: gpd.GeoDataFrame
    size: int
    days: int
    where: str | None = None

    @classmethod
    def made_up(cls, random: np.random.Generator, window: str, size: int) -> "City":
        if window == "3 districts":
            centres = (np.indices((6, 6)).reshape(2, -1).T + 0.5) * 1000
            district = centres[:, 0] // 2000
        else:
            centres = random.uniform(0, SIDE, (150, 2))
            seats = np.array([(x, y) for x in (1, 3, 5, 7) for y in (2, 6)]) * SIDE / 8
            district = KDTree(seats + random.normal(0, 300, (8, 2))).query(centres)[1]
        cells = shapely.voronoi_polygons(shapely.multipoints(centres), ordered=True)
        shapes = shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, SIDE, SIDE))
        columns = {
            "tract": [f"T{row}" for row in range(len(shapes))],
            "district": [f"D{each:.0f}" for each in district],
            "population": (
                shapely.area(shapes) / 300 * random.lognormal(0, 0.4, len(shapes))
            ).round(),
        }
        days = int(random.choice([365, 730, 1461]))
        return cls(random, gpd.GeoDataFrame(columns, geometry=shapes), size, days)

    def tract_of(self, xy: np.ndarray) -> np.ndarray:
        return shapely.STRtree(self.tracts.geometry).nearest(shapely.points(xy))

    def field(self, sd: float, scale: float) -> np.ndarray:
        """A log-Gaussian weight for each pixel."""
        noise = self.random.normal(size=(SIDE // PIXEL,) * 2)
        smooth = ndimage.gaussian_filter(noise, scale / PIXEL, mode="wrap").ravel()
        return np.exp(sd * smooth / smooth.std())

    def events(self, weight=1.0, curve=1.0, share: float = 1.0) -> pd.DataFrame:
        """With a weight for each pixel and for each day, on top of mild clustering."""
        weight, curve = weight * self.field(0.5, 150), curve * np.ones(self.days)
        count = round(share * self.size)
        xy = self.random.choice(PIXELS, count, p=weight / weight.sum())
        xy += self.random.uniform(-PIXEL / 2, PIXEL / 2, xy.shape)
        day = self.random.choice(self.days, count, p=curve / curve.sum())
        return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "day": day, "kind": "other"})

    def outbreak(self, share: float) -> pd.DataFrame:
        """Round or bell-shaped in space, and flat or bell-shaped in time."""
        random = self.random
        far = np.hypot(*(PIXELS - random.uniform(500, SIDE - 500, 2)).T) / random.uniform(150, 900)
        late = np.abs(np.arange(self.days) - random.uniform(0, self.days)) / random.uniform(5, 45)
        weight, curve = (
            np.exp(-(each**2) / 2) if random.random() < 0.5 else 1.0 * (each < 1.5)
            for each in (far, late)
        )
        return self.events(weight, curve, share).assign(kind="outbreak")

    def district_of(self, events: pd.DataFrame) -> np.ndarray:
        return self.tracts.district.to_numpy()[self.tract_of(events[["x", "y"]].to_numpy())]

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.days) / 365.25


def even(city):
    return city, city.events()


def clustered(city):
    return city, city.events(city.field(city.random.uniform(1, 2.5), city.random.uniform(100, 800)))


def few_clusters(city):
    parents = city.random.uniform(0, SIDE, (city.random.integers(2, 30), 2))
    far = KDTree(parents).query(PIXELS)[0] / city.random.uniform(60, 500)
    return city, city.events(np.exp(-(far**2) / 2))


def uneven_tracts(city):
    rates = city.random.lognormal(0, city.random.uniform(0.5, 1.5), len(city.tracts))
    return city, city.events(rates[city.tract_of(PIXELS)])


def town_and_country(city):
    far = np.hypot(*(PIXELS - city.random.uniform(1000, 5000, 2)).T)
    return city, city.events(np.exp(-far / city.random.uniform(300, 1200)))


def park(city):
    """Of up to a quarter of the city. Its tracts have no residents, or a land use, or both."""
    random, tracts = city.random, city.tracts
    far = shapely.distance(tracts.centroid, shapely.Point(random.uniform(0, SIDE, 2))).to_numpy()
    is_park = far <= np.quantile(far, random.uniform(0.03, 0.25))
    if (told := random.integers(3)) > 0:
        tracts = tracts.assign(landuse=np.where(is_park, "Park", "Built"))
    if told < 2:
        tracts = tracts.assign(population=tracts.population * ~is_park)
    return replace(city, tracts=tracts), city.events(~is_park[city.tract_of(PIXELS)])


def repeat_addresses(city):
    """Their counts have a tail as heavy as that of real thefts."""
    addresses, events = city.events(share=0.7), city.events()
    weight = city.random.pareto(2, len(addresses))
    at = city.random.choice(len(addresses), len(events), p=weight / weight.sum())
    return city, events.assign(x=addresses.x.to_numpy()[at], y=addresses.y.to_numpy()[at])


def trend(city):
    return city, city.events(curve=np.exp(city.random.uniform(-1.5, 1.5) * city.years))


def season(city):
    wave = np.cos(2 * np.pi * (city.years + city.random.random()))
    return city, city.events(curve=np.exp(city.random.uniform(0.3, 3) * wave))


def local_trends(city):
    """Each district has its own, and one falls by up to 70% on a day."""
    events = city.events(share=2)
    district = pd.factorize(city.district_of(events))[0]
    slope = city.random.normal(0, 0.6, 8)[district]
    weight = np.exp(slope * (events.day / city.days - 0.5))
    weight[(district == 0) & (events.day > city.days / 2)] *= city.random.uniform(0.3, 0.8)
    return city, events[city.random.random(len(events)) < weight / weight.max()]


def outbreak_alone(city):
    return city, city.outbreak(1)


def outbreak_among_others(city):
    share = city.random.choice([0.1, 0.5, 0.9, 0.97])
    return city, pd.concat([city.outbreak(share), city.events(share=1 - share)])


def outbreak_by_filter(city):
    events = pd.concat([city.outbreak(0.5), city.events()])
    return replace(city, where="kind = 'outbreak'"), events


def several_outbreaks(city):
    count = city.random.integers(2, 15)
    return city, pd.concat([city.outbreak(1 / count) for _ in range(count)])


def outbreak_at_an_address(city):
    events = city.outbreak(0.2).assign(x=1234.0, y=4321.0)
    return city, pd.concat([events, city.events()])


def some_unlocated(city):
    events = city.events()
    lost = city.random.random(len(events)) < city.random.uniform(0.02, 0.3)
    return city, events.assign(x=events.x.mask(lost))


SOUND = (
    even, clustered, few_clusters, uneven_tracts, town_and_country, park, repeat_addresses, trend,
    season, local_trends, outbreak_alone, outbreak_among_others, outbreak_by_filter,
    several_outbreaks, outbreak_at_an_address, some_unlocated,
)  # fmt: skip


def _usual(city):
    """Clustered events with a season, and which of them are in one district."""
    events = city.events(city.field(0.6, 400), np.exp(0.3 * np.cos(2 * np.pi * city.years)))
    events["area"] = city.district_of(events)
    return events, events.area == city.random.choice(events.area.unique())


def filter_on_a_district(city):
    events, inside = _usual(city)
    return replace(city, where=f"area = '{events.area[inside].max()}'"), events


def extract_of_a_district(city):
    events, inside = _usual(city)
    return city, events[inside]


def district_missing(city):
    events, inside = _usual(city)
    return city, events[~inside]


def district_stops_or_starts(city):
    events, inside = _usual(city)
    day = events.day if city.random.random() < 0.5 else city.days - events.day
    return city, events[~inside | (day < city.random.uniform(0.3, 0.8) * city.days)]


def months_missing(city):
    events, start = _usual(city)[0], city.random.uniform(0.1, 0.7) * city.days
    return city, events[~events.day.between(start, start + city.days / 12)]


def last_months_partly_there(city):
    events = _usual(city)[0]
    return city, events[
        (events.day < city.days * 11 / 12) | (city.random.random(len(events)) < 0.1)
    ]


def half_unlocated_for_a_time(city):
    events = _usual(city)[0]
    lost = (events.day // (city.days / 3) == 1) & (city.random.random(len(events)) < 0.5)
    return city, events.assign(x=events.x.mask(lost))


def default_address(city):
    events = _usual(city)[0]
    events.loc[city.random.random(len(events)) < 0.15, ["x", "y"]] = 1234.0, 4321.0
    return city, events


PLANTED = (
    filter_on_a_district, extract_of_a_district, district_missing, district_stops_or_starts,
    months_missing, last_months_partly_there, half_unlocated_for_a_time, default_address,
)  # fmt: skip


def _rate(events, window, exposure=None, time=None):
    formula = parse_formula("~ 1", response=False)
    dating = Dating.of(formula, time, None)
    people = Denominator(exposure)
    inputs = RateInputs(events, formula, window, None, 50, None, people, 150, "local", dating)
    return load_points(inputs, "auto").study


def _scan(events, window):
    return require_steady(*read_times(load_study(events, None, "local", piles=1.0), "date"))


def _types(events, window):
    study = load_study(events, window, "local", piles=PILES_AMONG_TYPES)
    return require_types_throughout(study, study.events.kind)


CHECKS = {
    "per km²": partial(_rate, time="date"),
    "per resident": partial(_rate, exposure="population"),
    "scan": _scan,
    "types": _types,
}


def replicate(make, sizes, random: np.random.Generator) -> list[dict]:
    kind, size = str(random.choice(WINDOWS)), int(random.choice(sizes))
    city, table = make(City.made_up(random, kind, size))
    window = city.tracts if "districts" in kind else city.tracts.drop(columns="district")
    if kind == "one polygon":
        window = window[["population", "geometry"]].dissolve(aggfunc="sum")
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.pop("day"), unit="D")
    events = geoppp.read_events(table.reset_index(drop=True), crs="local", where=city.where)
    rows = []
    for name, check in CHECKS.items():
        try:
            found = " ".join(MENDED & {note.kind for note in check(events, window).notes})
        except geoppp.InputError as error:
            found = str(error)
        rows.append({"check": name, "window": kind, "size": size, "found": found})
    return rows


def _name(make) -> str:
    return make.__name__.replace("_", " ").capitalize()


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("refusals", __doc__, argv)
    runs = pd.concat(
        study.run(_name(make), partial(replicate, make, sizes), count).assign(
            is_sound=make in SOUND
        )
        for makes, sizes, count in ((SOUND, SIZES, 200), (PLANTED, SIZES[2:], 200))
        for make in makes
        if study.wants(_name(make))
    )
    runs["stopped"] = runs.found != ""
    sound, planted = runs[runs.is_sound], runs[~runs.is_sound & (runs.check == "per km²")]
    if len(sound):
        cities = sound.groupby(["cell", "run"], sort=False).stopped.any()
        rows = cities.groupby("cell", sort=False).apply(percent)
        print(markdown(rows.rename_axis("Sound city").reset_index(name="Refused or cut, %")))
        print(f"\nOf {len(cities):,} cities: {percent(cities)}%.")
        print(f"Of their {len(sound):,} analyses: {100 * sound.stopped.mean():.2f}%.\n")
    if len(planted):
        planted = planted.assign(has_districts=planted.window.str.contains("districts"))
        by_size, by_window = (
            planted.pivot_table("stopped", "cell", key, sort=False).sort_index(axis=1)
            for key in ("size", "has_districts")
        )
        table = pd.concat([by_size, by_window], axis=1).map("{:.0%}".format)
        table.columns = [
            *(f"{size:,} events" for size in by_size),
            *("With districts" if each else "Without" for each in by_window),
        ]
        print(markdown(table.rename_axis("Planted gap").reset_index()))
    return runs


if __name__ == "__main__":
    main()
