"""A solved multitype model: its types, what it predicts, and how it is spoken of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.special import expit

from geoppp import se
from geoppp._util import progress
from geoppp._util.arrays import Floats, Ints, row_blocks, sum_by
from geoppp._util.errors import FitError, InputError, counted, listed
from geoppp._util.grid import KM, Grid
from geoppp._util.limits import MAX_COEFFICIENTS, MAX_TYPES
from geoppp._util.notes import Note
from geoppp._util.threads import threaded
from geoppp.io.content import Layer, Picture, Section, Shading, Table, VectorLayer
from geoppp.io.names import slugs
from geoppp.io.sources import Source
from geoppp.regression.design import Design
from geoppp.regression.error_methods import FieldErrors, Method, replicates_of
from geoppp.regression.errors import block_uncertainty, from_standard_form, regions_of
from geoppp.regression.formula import Formula
from geoppp.regression.multitype.errors import (
    RatioUncertainty,
    field_uncertainty,
    made_definite,
    multitype_residuals,
    ratio_uncertainty,
    tuned_ratios,
    with_drift,
)
from geoppp.regression.solution import AMPLE_PER_TERM, Solution, Wording
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Curve, CurvePlot, Map, Panel
from geoppp.report.references import MULTINOMIAL
from geoppp.report.segments import needs_streets, segment_map
from geoppp.space.sampler import Sampler
from geoppp.space.street_support import StreetSupport, build_street_quadrature
from geoppp.space.streets import StreetStudy
from geoppp.space.study import Study
from geoppp.space.zones import Surface, map_cells, surface_of_cells, with_columns
from geoppp.stats.estimating import (
    Diverging,
    Uncertainty,
    critical_value,
    inverse,
    is_positive_definite,
)
from geoppp.stats.multinomial.pcf_ratios import Ratios
from geoppp.stats.multinomial.regression import (
    MultinomialEquation,
    fit_multinomial,
    gather,
    logit_errors,
)
from geoppp.stats.placebo import Placebos, Regions, multinomial_sums
from geoppp.stats.prediction import TypeLikelihood
from geoppp.stats.subsampling import Layout


def type_counts(labels: pd.Series) -> dict[str, int]:
    return {str(name): count for name, count in labels.value_counts(sort=False).items() if count}


def _tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r}: {count:,}" for name, count in counts.items())


def require_types(labels: pd.Series, column: str) -> None:
    counts = type_counts(labels)
    if len(counts) < 2:
        held = f"only the type {listed(counts)}" if counts else "no type"
        raise InputError(
            f"The column {column!r} holds {held} among the usable events, and a multitype model "
            "compares two or more. For events of one type, use fit_intensity (geoppp intensity)."
        )
    if len(counts) > MAX_TYPES:
        raise InputError(
            f"The column {column!r} holds {len(counts):,} types, past the limit of {MAX_TYPES}. "
            "Group them, or pick some with where= (--where). For the mean of a number, use "
            "bootstrap_marks (geoppp marks)."
        )


def rare_types(labels: pd.Series, baseline: str | None, min_count: int) -> dict[str, int]:
    """The types with too few events. Leaving one out does not bias the odds between the others."""
    counts = type_counts(labels)
    rare = {name: count for name, count in counts.items() if count < min_count}
    if baseline is not None and counts.get(baseline, 0) < min_count:
        raise FitError(
            f"The baseline {baseline!r} has {counted(counts.get(baseline, 0), 'usable event')}, "
            f"too rare to fit: this formula needs {min_count}. Choose a commoner baseline."
        )
    if len(counts) - len(rare) < 2:
        raise FitError(
            f"Some types are too rare to fit ({_tally(rare)}): this formula needs {min_count} "
            "events of each of two types. Merge rare types, or use fewer terms."
        )
    return rare


def arrange_types(
    labels: pd.Series, baseline: str, terms: int
) -> tuple[tuple[str, ...], list[Note]]:
    """The types with the baseline last, and the notes on them."""
    counts, notes = type_counts(labels), []
    if (coefficients := (len(counts) - 1) * terms) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(counts)} types and {terms} terms make {coefficients:,} coefficients, past the "
            f"limit of {MAX_COEFFICIENTS:,}. Group the types, or use fewer terms."
        )
    if few := {name: count for name, count in counts.items() if count < AMPLE_PER_TERM * terms}:
        notes.append(Note("few_events_of_types", ample=AMPLE_PER_TERM, counts=_tally(few)))
    return (*(name for name in counts if name != baseline), baseline), notes


def separation(direction: Floats, types: tuple[str, ...], columns: tuple[str, ...]) -> str:
    """Name the types and terms whose coefficients run away."""
    speeds = np.abs(direction).reshape(-1, len(columns))[:, 1:]  # the intercept only follows
    kinds, terms = (np.unique(at) for at in np.nonzero(speeds >= 0.2 * speeds.max()))
    return (
        f"Separation: some values of {listed(columns[term + 1] for term in terms)} tell "
        f"{listed(types[kind] for kind in kinds)} from the baseline {types[-1]!r} without fail, as "
        "when a class has no event of one type, so the odds ratio is zero or infinite. Merge "
        "classes or types, or remove the term."
    )


MAX_CROSSED_TYPES = 7  # the colours of a plot. With more types, each is shown with itself alone


def multitype_wording(response: str, counts: Mapping[str, int], snap: float | None) -> Wording:
    """``counts`` has the events of each type, with the baseline last.

    On streets there is a ``snap``, and the segments take the place of the surfaces.
    """
    *_, baseline = counts
    events, named = sum(counts.values()), list(zip(counts, slugs(counts), strict=True))
    noun = "event" if response.casefold() == "type" else response
    each = ", ".join(f"{kind} {count:,}" for kind, count in counts.items())
    on_streets = (
        f" Each event took the covariates of the nearest street within {snap:g} m." if snap else ""
    )
    return Wording(
        model="multitype",
        title=f"What goes with each type of {noun}",
        heading=(
            f"Multitype regression of {events:,} events: {each}",
            f"Odds of each type against the baseline, {baseline}",
        ),
        opening=f"The odds of a type are its events for each event of {baseline} in the same "
        "place. Higher odds mean a different mix of types, not more events in all.",
        measure="odds",
        against=f" against {baseline}",
        response="Probability",
        surfaces={
            f"probability_{slug}": (kind, f"Probability that an event here is {kind}")
            for kind, slug in named
            if not snap
        },
        surface_legend="Probability",
        surface_caption="The probability that an event at each place is of each type. This is not "
        "the risk that an event happens. Each map has its own scale.",
        residual_styles=tuple(
            Shading(kind, f"z_{slug}", "z", "No events, or z undefined") for kind, slug in named
        ),
        methods="The type of each event was modelled by semi-parametric multinomial logistic "
        "regression (Hessellund et al., 2019). All types share a background intensity, which "
        f"cancels from the odds and need not be known.{on_streets}",
        citation=MULTINOMIAL,
    )


def ratio_picture(table: pd.DataFrame, types: tuple[str, ...]) -> Picture:
    pairs = dict(list(table.groupby(["type_a", "type_b"], sort=False)))
    pairs |= {(second, first): rows for (first, second), rows in pairs.items()}
    panels = []
    for kind in types[:-1]:
        partners = {f"With {other}": other for other in types}
        if len(types) > MAX_CROSSED_TYPES:
            partners = {"With itself": kind, f"With {types[-1]}": types[-1]}
        rows = {label: pairs[kind, other] for label, other in partners.items()}
        curves = [Curve(label, pair["r"], pair["ratio"]) for label, pair in rows.items()]
        panels.append(Panel(kind, curves, "Distance (m)", f"Ratio to {types[-1]}", reference=1))
    caption = (
        f"How much each pair of types lies together at each distance, as a ratio to how much "
        f"{types[-1]} lies with itself, once the covariates are allowed for. Above 1, the pair "
        "clusters more than that, and below 1 less."
    )
    return Picture(lambda: CurvePlot(panels), caption)


MANY_DRAWN = 0.1  # of the events: with more on a street picked at random, an estimate may weaken
_OF_RATES = ("events_at_junctions", "cell_size_chosen", "clustering_by_blocks")


def place_on_streets(
    located: StreetStudy, sampler: Sampler
) -> tuple[Study, StreetSupport, pd.DataFrame]:
    """The study of the events that have a piece, the pieces, and the covariates of those events.

    The model is conditional on where the events were, so they keep their own places and zones.
    """
    support, points = build_street_quadrature(located, sampler.only(sampler.fields))
    study, shared = located.study, points.shared
    assert shared is not None
    notes = [note for note in (*study.notes, *support.notes) if note.kind not in _OF_RATES]
    differs = (shared.data != points.data.take(shared.event).reset_index(drop=True)).any(axis=1)
    if drawn := len(np.unique(shared.event[differs])):
        is_many = drawn > MANY_DRAWN * len(points.piece)
        warning = Note("many_streets_drawn") if is_many else None
        notes.append(Note("streets_drawn_by_lot", events=drawn, warning=warning))
    xy = shapely.get_coordinates(study.frame.project(study.events.geometry))
    kept, study = points.piece >= 0, replace(study, xy=xy, notes=tuple(notes))
    study = study.keep(kept, "on a street where a covariate is missing")
    return study, support, with_event_columns(points.keep(kept).data, sampler, study.events)


def with_event_columns(data: pd.DataFrame, sampler: Sampler, table: pd.DataFrame) -> pd.DataFrame:
    """The covariates of some places, and those that come from the rows of their ``table``."""
    columns = sampler.only(sampler.event_names).at_points(np.empty((len(data), 2)), table)
    return data.join(columns)


def mean_terms(support: StreetSupport, design: Design, label: Ints, count: int) -> Floats:
    """The mean (count, q) of the terms along the pieces with each label, or NaN if it has none."""
    matrix = design.matrix(support.data)
    length = np.where(np.isnan(matrix[:, 0]), 0, support.length)
    sums = sum_by(label, np.nan_to_num(matrix) * length[:, None], count)
    return sums / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)


# A type with fewer events, or fewer for each term, is left out; set by hand.
MIN_OF_A_TYPE, EVENTS_PER_TERM = 5, 2
MAX_IN_DOUBLE = 2_000_000  # a memory budget: more events get probabilities in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class MultitypeSolution(Solution):
    equation: MultinomialEquation
    types: tuple[str, ...]  # the baseline is last
    codes: Ints  # each event's place in those
    site: Ints  # each event's site in the equation
    label_notes: tuple[Note, ...]
    support: StreetSupport | None  # if it is on streets

    def refit(self, formula: Formula) -> "MultitypeSolution":
        labels = pd.Series(pd.Categorical.from_codes(self.codes, self.types))
        data = (self.study, self.sampler.only(formula.names), formula, self.event_data, labels)
        return solve_multitype(*data, self.types[-1], self.seed, self.label_notes, self.support)

    def likelihood(self, formula: Formula) -> tuple[Design, TypeLikelihood]:
        design, matrix = Design.learn(formula, self.event_data)
        matrix[:, 1:] = (matrix[:, 1:] - matrix.mean(axis=0)[1:]) / matrix.std(axis=0)[1:]
        return design, TypeLikelihood(matrix, np.eye(len(self.types))[self.codes])

    def errors(self, method: Method, in_space: Callable[[Solution], Uncertainty]) -> Uncertainty:
        data = (self.equation, self.design, self.event_data, self.site, self.codes)
        return with_drift(in_space(self), *data, replicates_of(method))

    def model_errors(self, method: Method | None) -> Uncertainty:
        if isinstance(method, FieldErrors) and (regions := regions_of(self)) is not None:
            standard, back = self.standard_form()
            return from_standard_form(field_uncertainty(standard.equation, regions), back)
        asked = method if isinstance(method, se.PCFRatios) else None
        ratios = ratio_uncertainty(
            self.equation, asked or se.PCFRatios(), self._commonest, self.seed
        )
        if is_positive_definite(ratios.covariance):
            return ratios
        if asked:
            return made_definite(ratios, self.equation, asked)
        errors = block_uncertainty(self, se.Jackknife())
        errors = replace(errors, notes=(Note("jackknife_for_indefinite_ratios"), *errors.notes))
        return RatioUncertainty(**vars(errors), ratios=ratios.ratios)  # for the residuals

    def standard_form(self) -> tuple["MultitypeSolution", Floats]:
        """With the commonest type for its baseline."""
        order, count = self._commonest_last, len(self.types)
        if order[-1] == count - 1:
            return self, np.eye(len(self.estimate))
        odds = np.eye(count)[order, :-1]
        forth = np.kron(odds[:-1] - odds[-1], np.eye(len(self.design.columns)))
        back, sites = np.linalg.inv(forth), self.equation.sites
        sites = replace(sites, counts=sites.counts[:, order])
        estimate, sensitivity = forth @ self.estimate, back.T @ self.equation.sensitivity @ back
        standard = replace(
            self,
            estimate=estimate,
            equation=MultinomialEquation(sites, estimate, sensitivity),
            poisson=forth @ self.poisson @ forth.T,
            types=tuple(self.types[kind] for kind in order),
            codes=np.argsort(order)[self.codes],
        )
        return standard, back

    def place_weights(self) -> Floats:
        return self.equation.totals

    def placebos(self, regions: Regions, replicates: int) -> list[Placebos]:
        each = multinomial_sums(self.equation, regions.label)
        return [Placebos(regions, sums, replicates) for sums in each]

    def response(
        self,
        matrix: Floats,
        errors: Uncertainty,
        prefix: str = "probability",
        precision: type = np.float64,
    ) -> dict[str, Floats]:
        endings = ("", "_se", "_low", "_high")
        names = [f"{prefix}_{slug}{end}" for slug in slugs(self.types) for end in endings]
        columns: dict[str, Floats] = {name: np.empty(len(matrix), precision) for name in names}
        degrees = np.empty(len(matrix))
        blocks = row_blocks(len(matrix), len(self.types) * len(self.estimate) // 4)
        for rows in blocks:
            degrees[rows] = errors.degrees_at(matrix[rows])
        multiple = critical_value(degrees)

        def fill(rows: slice) -> None:
            logit, error = logit_errors(matrix[rows], self.estimate, errors.covariance)
            share, margin = expit(logit), multiple[rows, None] * error
            parts = share, share * (1 - share) * error, expit(logit - margin), expit(logit + margin)
            for place, column in enumerate(columns.values()):
                column[rows] = parts[place % len(parts)][:, place // len(parts)]

        list(progress.tracked(threaded(fill, blocks), "Working out probabilities", len(blocks)))
        return columns

    def surface(self, errors: Uncertainty, cell_size: float | None = None) -> Surface:
        self._require_map("surface")
        if (support := self.support) is None:
            grid, cells, xy = map_cells(self.study, cell_size)
            matrix = self.design.matrix(self.sampler.at_points(xy))
        else:
            grid = support.map_grid
            if cell_size is not None:
                grid = Grid.covering(grid.bounds, cell_size)
            cells, label = np.unique(grid.cell_of(support.xy), return_inverse=True)
            matrix = mean_terms(support, self.design, label, len(cells))
        return surface_of_cells(grid, self.study.frame.crs, cells, self.response(matrix, errors))

    def terms_at(self, table: pd.DataFrame, xy: Floats) -> Floats:
        """Those (n, q) of some points and their rows. On streets, they are the nearest one's."""
        if self.support is None:
            return self.design.matrix(self.sampler.at_points(xy, table))
        data = self.support.covariates_at(xy)[0]
        return self.design.matrix(with_event_columns(data, self.sampler, table))

    def segments(self, errors: Uncertainty) -> gpd.GeoDataFrame:
        if (support := self.support) is None:
            raise needs_streets()
        self._require_map("map of the segments")
        network = support.streets.network
        matrix = mean_terms(support, self.design, support.segment, len(network.table))
        columns = {"length_km": network.street_length / KM, **self.response(matrix, errors)}
        return with_columns(network.table, columns)

    def model_layers(self, errors: Uncertainty) -> list[Layer]:
        return [self._segment_layer(errors)] if self._has_segment_map else []

    def model_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        """On streets, the "surface" is of the first type, and each type has a plot of its own."""
        if (support := self.support) is None:
            return {}
        layer = cache(partial(self._segment_layer, errors))

        def draw(slug: str) -> Map:
            return segment_map(self.study, support.streets, layer(), f"probability_{slug}")

        caption = self.wording.surface_caption
        maps = {f"probability_{s}": Picture(partial(draw, s), caption) for s in slugs(self.types)}
        return {"surface": next(iter(maps.values())), **maps}

    def model_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        """Of two types, the baseline only mirrors the other. A flat map is not drawn."""
        if not (self._has_segment_map and self.design.formula.terms):
            return []
        _, *maps = self.model_plots(errors).values()
        return [
            Section("Probabilities by street", maps[:1] if len(maps) == 2 else maps, role="lead")
        ]

    def residuals(self, errors: Uncertainty, zones: Source | None) -> gpd.GeoDataFrame:
        ratios = None if errors.settings["se"] == "poisson" else self._ratios(errors)
        parts = (self.study, self.equation, self.types, self.site)
        return multitype_residuals(*parts, ratios, zones, self.seed)

    def event_layer(self, errors: Uncertainty) -> VectorLayer:
        precision = np.float32 if len(self.site) > MAX_IN_DOUBLE else np.float64
        columns = self.response(self.equation.sites.design, errors, "p", precision)
        for name, at_sites in progress.tracked(columns.items(), "Listing the events", len(columns)):
            columns[name] = at_sites[self.site]
        table = with_columns(self.study.events, columns)
        styles = tuple(map(Shading, self.types, (f"p_{slug}" for slug in slugs(self.types))))
        about = "Each event, with the probability of each type at its place and a 95% interval"
        return VectorLayer("probabilities", table, about, styles)

    def pcf_table(self, errors: Uncertainty) -> pd.DataFrame:
        r, values = self._ratios(errors).r, self._ratios(errors).values
        first, second = np.triu_indices(len(self.types))
        baseline = values[:, -1:, -1]
        ratio = values[:, first, second] / np.where(baseline > 1e-9, baseline, np.nan)
        names = np.array(self.types, dtype=object)
        columns = {"r": r[:, None], "type_a": names[first], "type_b": names[second], "ratio": ratio}
        return pd.DataFrame(
            {k: np.broadcast_to(v, ratio.shape).ravel() for k, v in columns.items()}
        )

    def pcf_picture(self, errors: Uncertainty) -> Picture:
        return ratio_picture(self.pcf_table(errors), self.types)

    @property
    def _has_segment_map(self) -> bool:
        return self.support is not None and not self.sampler.event_names

    def _segment_layer(self, errors: Uncertainty) -> VectorLayer:
        """It holds no counts, so it has none to hide."""
        styles = tuple(
            Shading(f"Probability of {kind}", f"probability_{slug}", "peaks", "Not modelled")
            for kind, slug in zip(self.types, slugs(self.types), strict=True)
        )
        about = (
            "The probability of each type for an event on each street segment, with 95% intervals"
        )
        return VectorLayer("segments", self.segments(errors), about, styles)

    def _require_map(self, kind: str) -> None:
        if names := self.sampler.event_names:
            raise InputError(
                f"There is no {kind}, because {listed(names)} is known only at the events. Give "
                "it as a column of the window or as a covariate, or use predict()."
            )

    def _ratios(self, errors: Uncertainty) -> Ratios:
        return errors.ratios if isinstance(errors, RatioUncertainty) else self._tuned

    @cached_property
    def _tuned(self) -> Ratios:
        return tuned_ratios(self.equation, se.PCFRatios(), self._commonest, self.seed).ratios

    @property
    def _commonest_last(self) -> Ints:
        return np.argsort(np.arange(len(self.types)) == self._commonest, kind="stable")

    @property
    def _commonest(self) -> int:
        counts = np.bincount(self.codes)
        return min(range(len(counts)), key=lambda kind: (-counts[kind], self.types[kind]))


def solve_multitype(
    study: Study,
    sampler: Sampler,
    formula: Formula,
    data: pd.DataFrame,
    labels: pd.Series,
    baseline: str | None,
    seed: int,
    label_notes: tuple[Note, ...],
    support: StreetSupport | None = None,
) -> MultitypeSolution:
    """Fit the study's events, given their covariates and types with none missing."""
    require_types(labels, str(formula.response))
    design, matrix = Design.learn(formula, data)
    min_count = max(MIN_OF_A_TYPE, EVENTS_PER_TERM * len(design.columns))
    if rare := rare_types(labels, baseline, min_count):
        kept = ~labels.isin(rare).to_numpy()
        reason = f"of types too rare to fit, with fewer than {min_count} events ({_tally(rare)})"
        study, data, labels = study.keep(kept, reason), data[kept], labels[kept]
        design, matrix = Design.learn(formula, data)
    counts, terms = type_counts(labels), design.columns
    if baseline is None:
        baseline = max(counts, key=counts.__getitem__)
        label_notes += (Note("baseline_chosen", baseline=baseline),)
    types, notes = arrange_types(labels, baseline, len(terms))
    codes = labels.cat.set_categories(types).cat.codes.to_numpy(np.int64)
    progress.report("Fitting")
    sites, site = gather(study.xy, matrix, codes, len(types))
    try:
        equation = fit_multinomial(sites)
    except Diverging as error:
        raise FitError(separation(error.direction, types, terms)) from None
    counts, others = {kind: counts[kind] for kind in types}, types[:-1]
    snap = support.streets.snap if support else None
    names = pd.DataFrame({"type": list(types), "name": slugs(types)})
    return MultitypeSolution(
        study=study,
        sampler=sampler,
        event_data=data.reset_index(drop=True),
        design=design,
        estimate=equation.estimate,
        equation=equation,
        poisson=inverse(equation.sensitivity),
        layout=Layout(study.bounds, study.xy, np.ones(len(study.xy))),
        outcomes=tuple({"type": kind} for kind in types),
        labels={"type": [kind for kind in others for _ in terms], "term": [*terms] * len(others)},
        tables=(Table("types", names, "Each type, and its name in columns and layers"),),
        wording=multitype_wording(str(formula.response), counts, snap),
        settings={"baseline": baseline, "events_by_type": counts}
        | ({"snap": snap} if snap else {}),
        seed=seed,
        notes=(*label_notes, *notes),
        types=types,
        codes=codes,
        site=site,
        label_notes=label_notes,
        support=support,
    )
