"""Whether the events cluster as a fitted model says: their K among that of simulated events."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, require_count
from geoppp.basics.parallel import parallel_map
from geoppp.gis.quadrature.support import Support
from geoppp.models.intensity.clustering import ClusteringFit
from geoppp.models.intensity.drawing import site_sampler
from geoppp.models.intensity.refitted_k import WIDENING, KAndFit, Refit, moved_to_first_fit
from geoppp.models.intensity.solution import RateSolution
from geoppp.models.results.references import GLOBAL_ENVELOPE
from geoppp.models.results.report import Report
from geoppp.models.results.result import Noted, Request
from geoppp.models.simulation.drawing import generator
from geoppp.notes.note import Note
from geoppp.output.content import Figure, Layer, Picture, Section, Table
from geoppp.output.drawings.plots import Curve, CurvePlot, Panel
from geoppp.output.figures.figure import as_figure
from geoppp.stats.clustering.rank_envelope import rank_envelope
from geoppp.stats.core.inference import CONFIDENCE

FEWEST_SIMULATIONS, MOST_SIMULATIONS = 19, 99_999  # with fewer, no p-value can reach 0.05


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
        return Report(
            [heading, self._verdict()], [], self._notes, self._json, self._layers, self._sections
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

    def _json(self) -> dict[str, object]:
        facts = {"p_value": self.p_value, "simulations": self._simulations}
        return {"envelope": {**facts, "table": self._table}}

    def _layers(self) -> list[Layer]:
        table = self._table.assign(p_value=self.p_value, simulations=self._simulations)
        return [Table("envelope", table, "K of the events, and of simulations of the model")]

    def _sections(self) -> list[Section]:
        caption = (
            f"The band holds 95% of {self._simulations:,} patterns simulated from the fitted "
            "model, at all distances together, each measured against its own refit. Higher is "
            "more clustered."
        )
        parts = (self._verdict(), Picture(self._drawing, caption))
        return [Section("Does the model cluster as the events do?", parts, (GLOBAL_ENVELOPE,))]


def require_simulations(simulations: int) -> None:
    require_count("simulations (--simulations)", simulations, FEWEST_SIMULATIONS)
    if simulations > MOST_SIMULATIONS:
        raise InputError(
            f"simulations (--simulations) can be at most {MOST_SIMULATIONS:,}, not {simulations:,}."
        )


def fitted_sampler(
    solution: RateSolution, fitted: ClusteringFit
) -> Callable[[np.random.Generator], Floats]:
    """A function that draws points (n, 2) from a fitted intensity and pair correlation.

    Where the fit has a nugget, it draws sites, and a geometric number of events at each.
    """
    support, clustering = solution.data.support, fitted.by_contrast
    pcf, per_site = clustering.pcf, 1 + clustering.repeats / 2
    draw_sites = site_sampler(support, solution.expected / per_site, pcf)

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
