"""A solved multitype model, and what it predicts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit

from geoppp import se
from geoppp.basics import progress
from geoppp.basics.arrays import Floats, Ints, row_blocks
from geoppp.basics.errors import FitError, InputError, listed
from geoppp.basics.grid import Grid
from geoppp.basics.names import slugs
from geoppp.basics.threads import threaded
from geoppp.basics.units import KM
from geoppp.gis.covariates.sampler import Sampler
from geoppp.gis.quadrature.streets import StreetSupport
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.models.formulas.design import Design, standardised
from geoppp.models.formulas.parsing import Formula
from geoppp.models.multitype import rules, sandwich, streets
from geoppp.models.multitype.over_time import with_drift
from geoppp.models.multitype.presentation import multitype_wording, ratio_picture
from geoppp.models.multitype.residuals import multitype_residuals
from geoppp.models.regression.block_errors import block_uncertainty
from geoppp.models.regression.methods import Method, replicates_of
from geoppp.models.regression.placebo import PlaceboUncertainty
from geoppp.models.regression.solution import Solution
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.surface import Surface, surface_of_cells
from geoppp.models.results.zones import map_cells, with_columns
from geoppp.models.segments.table import needs_streets, segment_map
from geoppp.notes.note import Note
from geoppp.output.content import Layer, Picture, Section, Shading, Table, VectorLayer
from geoppp.output.drawings.maps import Map
from geoppp.stats.blocks.size import Layout
from geoppp.stats.core.estimating import Uncertainty, inverse, is_positive_definite
from geoppp.stats.core.inference import critical_value
from geoppp.stats.core.newton import Diverging
from geoppp.stats.multitype import multinomial
from geoppp.stats.multitype.pcf_ratios import Ratios
from geoppp.stats.placebo.margins import Placebos
from geoppp.stats.placebo.regions import Regions
from geoppp.stats.placebo.sums import multinomial_sums
from geoppp.stats.prediction.held_out import TypeLikelihood

# Judgements: a type with fewer events, or fewer for each term, is left out.
FEWEST_OF_A_TYPE, EVENTS_PER_TERM = 5, 2
MOST_IN_DOUBLE = 2_000_000  # a memory budget: more events get probabilities in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class MultitypeSolution(Solution):
    equation: multinomial.MultinomialEquation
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
        counts = np.eye(len(self.types))[self.codes]
        return design, TypeLikelihood(standardised(matrix, matrix), counts)

    def errors(self, method: Method, in_space: Callable[[Solution], Uncertainty]) -> Uncertainty:
        data = (self.equation, self.design, self.event_data, self.site, self.codes)
        return with_drift(in_space(self), *data, replicates_of(method))

    def own_errors(self, method: Method | None) -> Uncertainty:
        if isinstance(method, se.PCFRatios):
            return sandwich.ratio_uncertainty(self.equation, method, self._commonest, self.seed)
        ratios = sandwich.by_ratios(self.equation, se.PCFRatios(), self._commonest, self.seed)
        if is_positive_definite(ratios.covariance):
            return ratios
        errors = block_uncertainty(self, se.Jackknife())
        errors = replace(errors, notes=(Note("jackknife_for_indefinite_ratios"), *errors.notes))
        return sandwich.RatioUncertainty(**vars(errors), ratios=ratios.ratios)  # for the residuals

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
            equation=multinomial.MultinomialEquation(sites, estimate, sensitivity),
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
            logit, error = multinomial.logit_errors(matrix[rows], self.estimate, errors.covariance)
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
            grid = (
                support.map_grid
                if cell_size is None
                else Grid.covering(support.map_grid.bounds, cell_size)
            )
            cells, label = np.unique(grid.cell_of(support.xy), return_inverse=True)
            matrix = streets.mean_terms(support, self.design, label, len(cells))
        return surface_of_cells(grid, self.study.frame.crs, cells, self.response(matrix, errors))

    def terms_at(self, table: pd.DataFrame, xy: Floats) -> Floats:
        """Those (n, q) of some points and their rows. On streets, they are the nearest one's."""
        if self.support is None:
            return self.design.matrix(self.sampler.at_points(xy, table))
        data = self.support.covariates_at(xy)[0]
        return self.design.matrix(streets.with_event_columns(data, self.sampler, table))

    def segments(self, errors: Uncertainty) -> gpd.GeoDataFrame:
        if (support := self.support) is None:
            raise needs_streets()
        self._require_map("map of the segments")
        network = support.streets.network
        matrix = streets.mean_terms(support, self.design, support.segment, len(network.table))
        columns = {"length_km": network.length / KM, **self.response(matrix, errors)}
        return with_columns(network.table, columns)

    def own_layers(self, errors: Uncertainty) -> list[Layer]:
        return [self._segment_layer(errors)] if self._has_segment_map else []

    def own_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        """On streets, the "surface" is of the first type, and each type has a plot of its own."""
        if (support := self.support) is None:
            return {}
        layer = cache(partial(self._segment_layer, errors))

        def draw(slug: str) -> Map:
            return segment_map(self.study, support.streets, layer(), f"probability_{slug}")

        caption = self.wording.surface_caption
        maps = {f"probability_{s}": Picture(partial(draw, s), caption) for s in slugs(self.types)}
        return {"surface": next(iter(maps.values())), **maps}

    def own_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        """Of two types, the baseline only mirrors the other. A flat map is not drawn."""
        if not (self._has_segment_map and self.design.formula.terms):
            return []
        _, *maps = self.own_plots(errors).values()
        return [
            Section("Probabilities by street", maps[:1] if len(maps) == 2 else maps, role="lead")
        ]

    def residuals(self, errors: Uncertainty, zones: Source | None) -> gpd.GeoDataFrame:
        ratios = None if errors.settings["se"] == "poisson" else self._ratios(errors)
        parts = (self.study, self.equation, self.types, self.site)
        return multitype_residuals(*parts, ratios, zones, self.seed)

    def event_layer(self, errors: Uncertainty) -> VectorLayer:
        precision = np.float32 if len(self.site) > MOST_IN_DOUBLE else np.float64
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
        own = values[:, -1:, -1]
        ratio = values[:, first, second] / np.where(own > 1e-9, own, np.nan)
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
        return streets.probability_layer(self.segments(errors), self.types)

    def _require_map(self, kind: str) -> None:
        if names := self.sampler.event_names:
            raise InputError(
                f"There is no {kind}, because {listed(names)} is known only at the events. Give "
                "it as a column of the window or as a covariate, or use predict()."
            )

    def _ratios(self, errors: Uncertainty) -> Ratios:
        order = np.arange(len(self.types))
        if isinstance(errors, PlaceboUncertainty):  # its sandwich is that of the standard form
            errors, order = errors.sandwich, np.argsort(self._commonest_last)
        if not isinstance(errors, sandwich.RatioUncertainty):
            return self._tuned
        return replace(errors.ratios, values=errors.ratios.values[:, order][:, :, order])

    @cached_property
    def _tuned(self) -> Ratios:
        estimate = sandwich.tuned_ratios(self.equation, se.PCFRatios(), self._commonest, self.seed)
        return estimate.ratios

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
    rules.require_types(labels, str(formula.response))
    design, matrix = Design.learn(formula, data)
    fewest = max(FEWEST_OF_A_TYPE, EVENTS_PER_TERM * len(design.columns))
    if rare := rules.rare_types(labels, baseline, fewest):
        kept = ~labels.isin(rare).to_numpy()
        reason = f"of types too rare to fit, with fewer than {fewest} events ({rules.tally(rare)})"
        study, data, labels = study.keep(kept, reason), data[kept], labels[kept]
        design, matrix = Design.learn(formula, data)
    counts, terms = rules.type_counts(labels), design.columns
    if baseline is None:
        baseline = max(counts, key=counts.__getitem__)
        label_notes += (Note("baseline_chosen", baseline=baseline),)
    types, notes = rules.arrange_types(labels, baseline, len(terms))
    codes = labels.cat.set_categories(types).cat.codes.to_numpy(np.int64)
    progress.report("Fitting")
    sites, site = multinomial.gather(study.xy, matrix, codes, len(types))
    try:
        equation = multinomial.fit_multinomial(sites)
    except Diverging as error:
        raise FitError(rules.separation(error.direction, types, terms)) from None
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
