"""Events drawn from a fit of rates, and the test of whether the real ones cluster as those do."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import FitError, InputError, require_count
from geoppp._util.notes import Note
from geoppp._util.threads import parallel_map
from geoppp.io.content import Figure, Picture, Section, Table
from geoppp.regression.rates.clustering import ClusteringFit
from geoppp.regression.rates.solution import RateSolution
from geoppp.regression.simulation import (
    Rates,
    draw,
    generator,
    piece_rates,
)
from geoppp.report.drawings import Curve, CurvePlot, Panel
from geoppp.report.figures import as_figure
from geoppp.report.record import Report
from geoppp.report.references import GLOBAL_ENVELOPE
from geoppp.report.result import Noted, Request
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Support
from geoppp.stats.clustering import MeasuredK, Weighting, address_spacing
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import CONFIDENCE
from geoppp.stats.k_function import rank_envelope
from geoppp.stats.pair_correlation import (
    SHAPES,
    PairCorrelation,
    Shape,
    excess,
    is_clustered,
    k_contrast,
)
from geoppp.stats.pairs import Sites
from geoppp.stats.poisson import fit_poisson


def _draw_on_streets(
    support: StreetSupport, expected: Floats, pcf: PairCorrelation, rng: np.random.Generator
) -> Floats:
    """Points (n, 2) are drawn over the cells, and each goes to a random street of its cell."""
    grid, order = support.grid, np.argsort(support.cell, kind="stable")
    totals = sum_by(support.cell, expected, grid.size)
    rates = Rates(grid, totals.reshape(grid.shape) / (grid.dx * grid.dy), lambda _: 1.0)
    cell = grid.cell_of(draw(rates, pcf, rng))
    target = np.cumsum(totals)[cell] - rng.random(len(cell)) * totals[cell]
    piece = order[np.cumsum(expected[order]).searchsorted(target).clip(max=len(order) - 1)]
    span, bounds = support.span[piece], support.spans.bounds
    return support.streets.edges.xy_at(rng.uniform(bounds[span], bounds[span + 1]))


# In spacings of the addresses. Set on simulations; validation/envelope.py uses other seeds.
BLUR = 0.4  # a Gaussian this wide smooths away a street grid's steps
FIRST_DISTANCE = 2.5  # nearer than this, snapping to addresses still shapes K
# Set on the same simulations. The fitted pair correlation is only near the true one, so events
# stray a little further from their fit than its simulations do from theirs.
WIDENING = 1.1


class KAndFit(NamedTuple):
    """The smoothed K (t,) of a pattern, and that of the model fitted to it."""

    k: Floats
    fitted: Floats  # πr², if there is no pair correlation to fit
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Refit:
    """What it takes to fit the model again, by composite likelihood and minimum contrast.

    A model is nearer to the events that it was fitted to than to its simulations. So each
    simulation is fitted afresh, and what is compared is how far each pattern is from its own fit.
    """

    pieces: CellParts
    design: Floats  # (m, k)
    mean: Floats  # (m,) μ of the events' own fit
    shapes: Sequence[Shape]  # that the pair correlation was chosen from, if it was fitted
    measured: MeasuredK  # of the events

    @classmethod
    def of(cls, clustering: ClusteringFit) -> "Refit":
        pcf, equation = clustering.by_contrast.pcf, clustering.equation
        shapes: Sequence[Shape] = ()
        if is_clustered(pcf) and not clustering.is_fixed:
            shapes = SHAPES if clustering.choice == "auto" else [(pcf.family, pcf.nu)]
        parts = (clustering.pieces, equation.design, equation.expected)
        return cls(*parts, shapes, clustering.measured)

    @property
    def r(self) -> Floats:
        """The t distances at which curves are compared."""
        every, spacing = self.measured.r, address_spacing(self.measured.k[0])
        return every[every > min(FIRST_DISTANCE * spacing, every[-1] / 4)][::2]

    @property
    def blur(self) -> float:
        """The width in metres over which they are smoothed."""
        return BLUR * address_spacing(self.measured.k[0])

    def curves(self, xy: Floats, piece: Ints) -> KAndFit:
        """For points (n, 2) that lie in these pieces."""
        r, poisson = self.r, math.pi * self.r**2
        if len(xy) < 2:
            return KAndFit(0 * poisson, poisson)
        weighting = Weighting.floored(self.pieces, self._mean_of(piece), piece)
        estimate, factor = weighting.k(Sites.of(xy), self.pieces.cell[piece], self.measured.r)
        rough = factor**2 * estimate.values  # as if the intercept were fitted too
        k = self._smoothed(rough).clip(0)
        if not self.shapes:
            return KAndFit(k, poisson, estimate.notes)
        atom = max(rough[0], self.measured.k[0])  # as much room for a nugget as the events had
        fits = map(k_contrast(r, k, atom, weighting.spacing).fit, self.shapes)
        pcf, _ = min(fits, key=lambda fit: fit[1])
        return KAndFit(k, poisson + excess(pcf, r), estimate.notes)

    def _mean_of(self, piece: Ints) -> Floats:
        """The refitted μ, at the events' own total so that K keeps its range."""
        counts = np.bincount(piece, minlength=len(self.mean))
        try:
            change = fit_poisson(self.design, self.mean, counts[:, None] * self.design)
        except FitError:  # as when a small class drew no event
            return self.mean
        mean = self.mean * np.exp(self.design @ change)
        return mean * (self.mean.sum() / mean.sum())

    def _smoothed(self, k: Floats) -> Floats:
        """From K at every measured distance, K at `r` with K − πr² smoothed."""
        every, r = self.measured.r, self.r
        kernel = np.exp(-0.5 * ((every[:, None] - r) / max(self.blur, every[1] / 100)) ** 2)
        kernel /= kernel.sum(axis=0)
        return k @ kernel + math.pi * (r**2 - every**2 @ kernel)


def moved_to_first_fit(curves: Sequence[KAndFit], widening: float) -> Floats:
    """The K (s, t) of each, set as far from the first one's fit as it lies from its own.

    Distance is measured in K^¼, as in the contrast, where the noise depends little on the fit. The
    spread of all curves but the first is multiplied by ``widening``.
    """
    roots = np.array([curve.k for curve in curves]) ** 0.25
    fitted = np.array([curve.fitted for curve in curves]) ** 0.25
    moved = roots + (fitted[0] - fitted)
    moved[1:] += (widening - 1) * (moved[1:] - moved[1:].mean(axis=0))
    return moved.clip(0) ** 4


MIN_SIMULATIONS, MAX_SIMULATIONS = 19, 99_999  # with fewer, no p-value can reach 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Envelope(Noted):
    """Whether the events cluster as a fitted model says, from `IntensityFit.envelope`.

    Attributes
    ----------
    p_value : float
        That of the global rank test on K. A small one points to a missing covariate.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_intensity(events, "~ renters", window=tracts, exposure="population",
    ...                            cell_size=200)
    >>> envelope = fit.envelope(19)
    >>> print(envelope.summary())
    Envelope of K from 19 simulations of the fitted model...
    >>> print(envelope.notes[0])
    The model was fitted afresh to each simulation...
    >>> list(envelope.table)
    ['r', 'k', 'k_mean', 'k_low', 'k_high', 'k_poisson']
    >>> envelope.plot().savefig("envelope.png")
    """

    p_value: float
    _table: pd.DataFrame
    _simulations: int
    _notes: tuple[Note, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each distance ``r`` in metres.

        ``k`` is the events' K. The simulations have the mean ``k_mean``, and the global 95% band
        ``k_low`` to ``k_high``. ``k_poisson`` is K without clustering.
        """
        return self._table.copy()

    def _report(self, request: Request) -> Report:
        heading = f"Envelope of K from {self._simulations:,} simulations of the fitted model"
        facts = {"p_value": self.p_value, "simulations": self._simulations}
        about = "K of the events, and of simulations of the model"
        return Report(
            [heading, self._verdict()],
            notes=self._notes,
            json=lambda: {"envelope": {**facts, "table": self._table}},
            layers=lambda: [Table("envelope", self._table.assign(**facts), about)],
            sections=self._sections,
        )

    def plot(self) -> Figure:
        """Draw the events' curve in the simulations' band.

        Returns
        -------
        matplotlib.figure.Figure
            The curves are L(r) − r with L = √(K/π), which is zero without clustering.
        """
        return as_figure(self._drawing())

    def _drawing(self) -> CurvePlot:
        r = self._table["r"].to_numpy()
        seen, mean, low, high = (
            np.sqrt(self._table[name].to_numpy() / math.pi) - r
            for name in ("k", "k_mean", "k_low", "k_high")
        )
        curves = [
            Curve("Fitted model, with its global 95% band", r, mean, low, high, dashed=True),
            Curve("Events", r, seen),
        ]
        title = f"Clustering against the model (p = {self.p_value:.3g})"
        return CurvePlot([Panel(title, curves, "Distance (m)", "L(r) − r (m)", reference=0.0)])

    def _verdict(self) -> str:
        table, test = self._table, f"(global rank test, p = {self.p_value:.3g})"
        if self.p_value > 1 - CONFIDENCE + 1e-12:
            return f"The events cluster as the model says, as far as K can tell {test}."
        sides = {"more": table.r[table.k > table.k_high], "less": table.r[table.k < table.k_low]}
        where = " and ".join(
            f"{side} clustered at some distances from {r.min():,.0f} to {r.max():,.0f} m"
            for side, r in sides.items()
            if len(r)
        )
        how = f": they are {where}" if where else ""
        return (
            f"The events do not cluster as the model says {test}{how}. Look for a missing "
            "covariate, and compare the errors with the jackknife's."
        )

    def _sections(self) -> list[Section]:
        caption = (
            f"The band holds 95% of {self._simulations:,} patterns simulated from the fitted "
            "model, at all distances together, each measured against its own refit. Higher is "
            "more clustered."
        )
        parts = (self._verdict(), Picture(self._drawing, caption))
        return [Section("Does the model cluster as the events do?", parts, (GLOBAL_ENVELOPE,))]


def require_simulations(simulations: int) -> None:
    require_count("simulations (--simulations)", simulations, MIN_SIMULATIONS)
    if simulations > MAX_SIMULATIONS:
        raise InputError(
            f"simulations (--simulations) can be at most {MAX_SIMULATIONS:,}, not {simulations:,}."
        )


def fitted_sampler(
    solution: RateSolution, fitted: ClusteringFit
) -> Callable[[np.random.Generator], Floats]:
    """A function that draws points (n, 2) from a fitted intensity and pair correlation.

    Where the fit has a nugget, it draws sites, and a geometric number of events at each.
    """
    support, clustering = solution.data.support, fitted.by_contrast
    pcf, per_site = clustering.pcf, 1 + clustering.repeats / 2
    sites = solution.expected / per_site
    if isinstance(support, StreetSupport):
        draw_sites = partial(_draw_on_streets, support, sites, pcf)
    else:
        draw_sites = partial(draw, piece_rates(support, sites), pcf)

    def sample(rng: np.random.Generator) -> Floats:
        xy = draw_sites(rng)
        if not pcf.nugget:
            return xy
        return xy.repeat(rng.geometric(1 / per_site[support.locate(xy, tolerance=0)]), axis=0)

    return sample


def make_envelope(
    solution: RateSolution, clustering: ClusteringFit, simulations: int, seed: int | None
) -> Envelope:
    seed = solution.seed if seed is None else seed
    require_simulations(simulations)
    require_count("seed", seed, 0)
    if clustering.is_masked:
        raise FitError(
            "The events lie on too few sites for their clustering to be fitted or tested, so there "
            "is no envelope (envelope(), --envelope). Check the model by its residuals instead."
        )
    refit = Refit.of(clustering)
    r, observed = refit.r, refit.curves(clustering.xy, solution.data.events.place)
    one = partial(
        _simulated_curves, fitted_sampler(solution, clustering), solution.data.support, refit, seed
    )
    curves = parallel_map(one, range(simulations), "Simulating the fitted model")
    seen, *simulated = moved_to_first_fit([observed, *curves], WIDENING if refit.shapes else 1)
    band = rank_envelope(seen, np.array(simulated))
    table = pd.DataFrame(
        {
            "r": r,
            "k": seen,
            "k_mean": np.mean(simulated, axis=0),
            "k_low": band.low,
            "k_high": band.high,
            "k_poisson": math.pi * r**2,
        }
    )
    notes = [Note("envelope_refitted")]
    if refit.blur > clustering.measured.r[1] / 3:
        notes.append(Note("envelope_smoothed", start=r[0], width=refit.blur))
    return Envelope(band.p_value, table, simulations, (*notes, *observed.notes))


def _simulated_curves(
    sample: Callable[[np.random.Generator], Floats],
    support: Support,
    refit: Refit,
    seed: int,
    index: int,
) -> KAndFit:
    xy = sample(generator([seed, index], "envelope"))
    piece = support.locate(xy, tolerance=0)
    return refit.curves(xy[piece >= 0], piece[piece >= 0])
