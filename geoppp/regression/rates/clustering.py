"""The clustering of events about a fit of rates, and reasons to distrust its estimates."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import FitError, InputError, counted, listed, require_positive, suggest
from geoppp._util.notes import Note
from geoppp.space.cuts import MAX_BOX_CELLS
from geoppp.space.study import Study
from geoppp.space.support import Support
from geoppp.stats.clustering import (
    Clustering,
    MeasuredK,
    ResidualCurve,
    Weighting,
    fit_corrected,
    repeat_power,
)
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import (
    Evaluation,
    critical_value,
    inverse,
    sandwich,
    solve,
    weighted_squares,
)
from geoppp.stats.k_function import ring_correlation, smoothing_distance
from geoppp.stats.pair_correlation import (
    FAMILIES,
    INDEPENDENT,
    SHAPES,
    CellCorrelation,
    CountCovariance,
    PairCorrelation,
    excess,
    is_clustered,
)
from geoppp.stats.pairs import Sites
from geoppp.stats.poisson import PoissonLikelihood
from geoppp.stats.score_equation import (
    IndependentCounts,
    IntensityEquation,
    fit_overdispersion,
    score_variance,
)

MIN_CELLS = 2000  # in the window; by trial, fewer hide the shapes of its polygons from g


def require_pcf(pcf: object) -> None:
    """Refuse what ``pcf=`` cannot be."""
    choices = ["auto", *FAMILIES]
    if isinstance(pcf, str) and pcf not in choices:
        raise InputError(f"There is no pair correlation called {pcf!r}. {suggest(pcf, choices)}")
    if not isinstance(pcf, str | PairCorrelation):
        raise InputError(
            f"pcf must be 'auto', a family such as 'thomas' or a geoppp.PairCorrelation, "
            f"not {pcf!r}."
        )


def divide_cells(
    study: Study, cell_size: float | None, pcf: str | PairCorrelation
) -> tuple[int, tuple[Note, ...]]:
    """Into how many a side the cells asked for must be cut to measure clustering, with a note."""
    require_positive("cell_size", cell_size)
    assert study.window is not None
    west, south, east, north = study.window.bounds
    finest = math.sqrt((east - west) * (north - south) / MAX_BOX_CELLS)
    coarsest = max(math.sqrt(study.window.area / MIN_CELLS), finest)
    if cell_size is None or cell_size <= coarsest:
        return 1, ()
    if isinstance(pcf, PairCorrelation):
        return 1, (Note("cells_coarse_for_pcf", size=cell_size),) if is_clustered(pcf) else ()
    division = math.ceil(cell_size / coarsest)
    return division, (Note("cells_divided", size=cell_size, finer=cell_size / division),)


@dataclass(frozen=True, eq=False)
class ClusteringFit:
    """The clustering is measured and fitted only when something asks for it, and then once."""

    pieces: CellParts
    xy: Floats  # (n, 2) the events
    equation: IntensityEquation  # of the composite likelihood
    choice: str | PairCorrelation  # as pcf= gave it

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.choice, PairCorrelation)

    @cached_property
    def measured(self) -> MeasuredK:
        progress.report("Measuring K")
        return MeasuredK.of(self._floored, self._sites, self.equation.events.place)

    @property
    def is_masked(self) -> bool:
        """Whether the events lie on too few sites for a pair correlation to be fitted."""
        return self._corrected is None

    @property
    def corrected(self) -> Clustering:
        """With what the fit absorbed put back, for the errors. It settles the family."""
        return self._corrected or Clustering(INDEPENDENT, np.zeros(len(self.pieces.cell)))

    @cached_property
    def by_contrast(self) -> Clustering:
        """The minimum-contrast fit in that family."""
        pcf = self.corrected.pcf
        if self.is_fixed or not is_clustered(pcf) or self._is_beyond_k:
            return self.corrected
        usual = self.measured.fit((pcf.family, pcf.nu))
        return Clustering.of(usual, self._floored, self._repeat_power)

    @cached_property
    def counts(self) -> CountCovariance:
        """V at the composite likelihood's means, which gives the other methods their weights."""
        return self.covariance(self.equation.expected, self.by_contrast)

    def covariance(self, mean: Floats, clustering: Clustering) -> CountCovariance:
        pcf = clustering.pcf
        return CountCovariance(self.pieces, mean, pcf, clustering.repeats, self._correlations)

    @cached_property
    def _correlations(self) -> dict[PairCorrelation, CellCorrelation]:
        return {}

    @cached_property
    def _corrected(self) -> Clustering | None:
        choice = self.choice
        if isinstance(choice, PairCorrelation):
            nugget = choice.nugget * self.pieces.crowding
            return Clustering(choice, nugget * self.equation.expected / self.pieces.area)
        curve = self._curve
        progress.report("Fitting the pair correlation")
        shapes = SHAPES if choice == "auto" else [(choice, 0.5 if choice == "matern" else None)]
        return fit_corrected(curve, self.equation.design, self._repeat_power, shapes)

    @property
    def _is_beyond_k(self) -> bool:
        """Whether K stops short of the clustering's scale, as in a thin or crowded window."""
        pcf = self.corrected.pcf
        return bool(pcf.variance) and self._floored.k_range < pcf.scale / 2

    @cached_property
    def _sites(self) -> Sites:
        return Sites.of(self.xy)

    @cached_property
    def _curve(self) -> ResidualCurve:
        progress.report("Measuring the clustering")
        weighting = Weighting.even(self.pieces, self.equation.expected)
        return ResidualCurve.of(weighting, self._sites, self.equation.events.place)

    @cached_property
    def _floored(self) -> Weighting:
        return Weighting.floored(self.pieces, self.equation.expected, self.equation.events.place)

    @cached_property
    def _repeat_power(self) -> float:
        intensity = (self.equation.expected / self.pieces.area)[self.equation.events.place]
        return repeat_power(intensity, self._sites.others_at_site())

    @property
    def notes(self) -> tuple[Note, ...]:
        if self.is_fixed:
            return ()
        if self.is_masked:
            return (Note("too_few_sites_for_pcf", reason=self.masking),)
        if not is_clustered(self.corrected.pcf):
            return (*self._curve.notes, Note("no_clustering"))
        pcf = self.by_contrast.pcf
        note = Note("pcf_fitted", pcf=pcf)
        if self.choice == "auto":
            note = Note("pcf_family_chosen", family=pcf.family)
        if self._is_beyond_k:
            return (note, Note("k_too_short", reach=self._floored.k_range), *self._curve.notes)
        return (note, *(self.measured.notes or self._curve.notes))

    @property
    def masking(self) -> Note:
        """Why `is_masked` leaves no pair correlation."""
        return Note("events_masked", events=len(self.xy), sites=len(self._sites.xy))

    @property
    def settings(self) -> dict[str, object]:
        pcf = asdict(self.by_contrast.pcf)
        named = {f"pcf_{name}": value for name, value in pcf.items() if name != "family"}
        return {"pcf": pcf["family"], **named, "pcf_fitted": not self.is_fixed}

    def table(self) -> pd.DataFrame:
        """The pair correlation and K by distance, as fitted and as measured."""
        r, k, pcf = self.measured.r, self.measured.k, self.by_contrast.pcf
        half = max(smoothing_distance(len(self.xy) / self.pieces.area.sum()), 2 * r[1])
        if self.pieces.length is not None:
            half = max(half, self.pieces.grid.dx / 2)
        inner, outer = (r - half).clip(0), (r + half).clip(max=r[-1])
        measured = ring_correlation(inner, outer, np.interp(inner, r, k), np.interp(outer, r, k))
        poisson = math.pi * r**2
        return pd.DataFrame(
            {
                "r": r,
                "g": pcf(r),
                "g_empirical": measured,
                "k": k,
                "k_fitted": poisson + excess(pcf, r),
                "k_poisson": poisson,
            }
        )


# When a note is due; set by hand.
TINY = 0.1  # of the exposure of a typical zone
HIGH_RATE = 10.0  # times the rate of the whole window
MANY = 5  # events
MATERIAL = 0.5  # standard errors by which a slope moves: its interval then covers 92%
MIN_PATCHES = 10  # with fewer polygons the exposure is likely a raster, and cells are the zones
DISAGREEMENT = 4.0  # standard errors between two methods' estimates; chance all but never gives it
LITTLE_KEPT = 0.1  # of the information that the events' own places would give

NONE_KEPT = 1e-10  # for rounding


def disagreement_notes(
    clustering: ClusteringFit, equation: IntensityEquation, change: Floats, terms: Sequence[str]
) -> tuple[Note, ...]:
    """If the formula is right all methods estimate the same thing, so a wide gap says it is not."""
    start = clustering.equation
    poisson = np.diag(inverse(start.sensitivity))
    if (np.abs(change) < DISAGREEMENT * np.sqrt(poisson)).all():
        return ()
    weighted, plain = (part.weights @ inverse(part.sensitivity).T for part in (equation, start))
    variance = np.sum((weighted - plain) * clustering.counts.times(weighted - plain), axis=0)
    (far,) = np.nonzero(np.abs(change) > DISAGREEMENT * np.sqrt(variance.clip(poisson)))
    return (Note("methods_disagree", terms=np.array(terms)[far]),) if len(far) else ()


def require_information(likelihood: PoissonLikelihood, terms: Sequence[str], noun: str) -> None:
    """Refuse terms that totals cannot show. ``noun`` is what each total is of."""
    if (groups := len(likelihood.events)) < len(terms):
        raise FitError(
            f"The counts of {counted(groups, noun)} are too few for the {len(terms)} terms of "
            f"the formula. Use fewer terms, or more {noun}s."
        )
    totals, points = _information(likelihood, likelihood.start().ravel())
    scale = np.sqrt(np.diag(points))
    values, vectors = np.linalg.eigh(totals / np.outer(scale, scale))
    if len(terms) > 1 and values[0] < NONE_KEPT:
        names = np.array(terms[1:])[np.abs(vectors[:, 0]) > 0.05]
        raise FitError(
            f"The {noun}s' totals cannot show the effect of {listed(names)}: averaged over each "
            f"{noun}, it is the same everywhere or collinear. Remove a term, or use smaller "
            f"{noun}s."
        )


def totals_notes(
    likelihood: PoissonLikelihood,
    equation: IntensityEquation,
    peaks: list[Floats],
    terms: Sequence[str],
    noun: str,
) -> tuple[Note, ...]:
    """Name the terms that vary mostly within groups, where totals hardly see them; and warn of a
    lower peak that lies outside the intervals, and fits about as well as the first."""
    (estimate, *rivals), notes = peaks, []
    totals, points = _information(likelihood, estimate)
    if (blurred := np.diag(inverse(points)) < LITTLE_KEPT * np.diag(inverse(totals))).any():
        names = np.array(terms[1:])[blurred]
        notes.append(Note("totals_blur_terms", terms=names, most=LITTLE_KEPT, noun=noun))
    for rival in rivals:
        counts = IndependentCounts(fit_overdispersion(equation).variances(equation.expected))
        variances = np.diag(sandwich(equation.sensitivity, score_variance(equation, counts)))
        apart = ((rival - estimate) ** 2 / variances)[1:]
        term = 1 + int(apart.argmax())
        inflation = variances[term] / inverse(equation.sensitivity)[term, term]
        deviance = 2 * (likelihood.parts(estimate) - likelihood.parts(rival)).sum()
        if deviance / inflation <= critical_value() ** 2 <= apart.max():
            notes.append(Note("totals_two_peaks", term=terms[term], other=rival[term], noun=noun))
    return tuple(notes)


def _information(likelihood: PoissonLikelihood, estimate: Floats) -> tuple[Floats, Floats]:
    """That on the slopes (k − 1, k − 1) in the totals, and in the events' own places."""
    groups, pieces = likelihood.moments(estimate).mean, likelihood.terms.expected(estimate)
    centre = groups.by_place @ groups.of_places / groups.by_place.sum()
    totals, points = (
        weighted_squares(mean.of_places - centre, mean.by_place)[1:, 1:]
        for mean in (groups, pieces)
    )
    return totals, points


def tiny_exposure_notes(
    support: Support,
    equation: IntensityEquation,
    estimate: Floats,
    terms: Sequence[str],
) -> tuple[Note, ...]:
    """Point out zones with hardly any exposure and many events, such as a mall. It is a warning if
    their removal moves a slope, or a lone intercept."""
    if (exposure := support.exposure) is None:
        return ()
    zone = _zones(support)
    exposures, events = np.bincount(zone, support.weight), np.bincount(zone, equation.counts)
    typical = exposures @ exposures / exposures.sum()  # that of the average resident's zone
    high = events >= np.maximum(MANY, HIGH_RATE * exposures * events.sum() / exposures.sum())
    tiny = high & (exposures < TINY * typical)
    if not tiny.any():
        return ()
    count, amount = int(tiny.sum()), exposures[tiny].sum()
    note = Note("tiny_exposures", zones=count, exposure=exposure, amount=amount, times=HIGH_RATE)
    try:
        change, errors = _without(equation, zone, tiny)
    except FitError:
        return (Note("tiny_exposures_decide", finding=note),)
    moves = np.abs(change / errors)
    term = 1 + int(moves[1:].argmax()) if len(terms) > 1 else 0
    if moves[term] < MATERIAL:
        return (Note("tiny_exposures_harmless", finding=note),)
    old, new = estimate[term], estimate[term] + change[term]
    return (Note("tiny_exposures_move", finding=note, term=terms[term], old=old, new=new),)


def _zones(support: Support) -> Ints:
    """Each piece's polygon of the window or else of the covariates; failing those, its cell."""
    for zone in (support.zone, support.patch):
        if len(np.unique(zone)) >= MIN_PATCHES:
            return zone
    return support.cell


def _without(equation: IntensityEquation, zone: Ints, left_out: Bools) -> tuple[Floats, Floats]:
    """The change (k,) in the estimates without some zones, and their errors then.

    The errors are Poisson's, or those that take the zones for independent if they are larger.
    """
    mean = np.where(left_out[zone], 0, equation.expected)
    observed = sum_by(zone[equation.events.place], equation.event_weights, len(left_out))
    observed[left_out] = 0
    total = observed.sum(axis=0)

    def weighted(change: Floats) -> Floats:
        return equation.weights * (mean * np.exp(equation.design @ change))[:, None]

    def evaluate(change: Floats) -> Evaluation:
        sensitivity = weighted(change).T @ equation.design
        return Evaluation(total - sensitivity[:, 0], sensitivity)

    change, last = solve(evaluate, np.zeros(len(total)), tolerance=0.01)
    bread, expected = inverse(last.sensitivity), weighted(change)
    influences = (observed - sum_by(zone, expected, len(left_out))) @ bread.T
    poisson = np.diag(bread @ (expected.T @ equation.weights) @ bread.T)
    return change, np.sqrt(np.maximum(poisson, (influences**2).sum(axis=0)))
