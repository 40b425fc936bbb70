"""Whether the events cluster as a fitted model says: their K among that of simulated events."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, require_count
from geoppp.basics.parallel import parallel_map
from geoppp.models.results.references import GLOBAL_ENVELOPE
from geoppp.models.results.text import Summarised, summary_text
from geoppp.models.simulation.drawing import fitted_sampler, generator
from geoppp.output.content import Layer, Picture, Section, Table
from geoppp.output.plots import Curve, Panel, curve_plot
from geoppp.stats.clustering.k_function import KEstimate
from geoppp.stats.clustering.rank_envelope import rank_envelope
from geoppp.stats.clustering.residual_k import address_spacing
from geoppp.stats.clustering.weighting import Weighting
from geoppp.stats.core.inference import CONFIDENCE
from geoppp.stats.core.sites import Sites

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from geoppp.models.intensity.result import IntensityFit

FEWEST_SIMULATIONS, MOST_SIMULATIONS = 19, 99_999  # with fewer, no p-value can reach 0.05
BLUR = 0.4  # of the spacing of addresses: a Gaussian this wide smooths away a street grid's steps


@dataclass(frozen=True, eq=False, repr=False)
class Envelope(Summarised):
    """What `envelope` returns. ``p_value`` is that of the global rank test."""

    p_value: float
    _table: pd.DataFrame
    _simulations: int
    _notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """By distance ``r``: the events' ``k``, and the simulations' mean and global 95% band.

        >>> list(intensity_fit.envelope(19).table)
        ['r', 'k', 'k_mean', 'k_low', 'k_high', 'k_poisson']
        """
        return self._table.copy()

    @property
    def notes(self) -> list[str]:
        """What the test assumes.

        >>> intensity_fit.envelope(19).notes[0]
        'The envelope simulates from a model that was fitted to these same events, ...'
        """
        return list(self._notes)

    def summary(self) -> str:
        """The verdict, as text.

        >>> print(intensity_fit.envelope(19).summary())
        Envelope of K from 19 simulations of the fitted model...
        """
        heading = f"Envelope of K from {self._simulations:,} simulations of the fitted model"
        return summary_text([heading, self._verdict()], []).rstrip()

    def plot(self) -> "Figure":
        """The events' curve in the band, as L(r) − r with L = √(K/π): zero without clustering.

        >>> intensity_fit.envelope(19).plot().savefig("envelope.png")
        """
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
        return curve_plot([Panel(title, curves, "Distance (m)", "L(r) − r (m)", reference=0.0)])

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
        return (
            f"The events do not cluster as the model says {test}{': they are ' * bool(where)}"
            f"{where}. Look for a missing covariate, and compare the errors with the jackknife's."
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
            "model, at all distances together. Higher is more clustered."
        )
        parts = (self._verdict(), Picture(self.plot, caption))
        return [Section("Does the model cluster as the events do?", parts, (GLOBAL_ENVELOPE,))]


def require_simulations(simulations: int) -> None:
    require_count("simulations (--simulations)", simulations, FEWEST_SIMULATIONS)
    if simulations > MOST_SIMULATIONS:
        raise InputError(
            f"simulations (--simulations) can be at most {MOST_SIMULATIONS:,}, not {simulations:,}."
        )


def make_envelope(fit: "IntensityFit", simulations: int, seed: int) -> Envelope:
    require_simulations(simulations)
    require_count("seed", seed, 0)
    first, equation = fit._first, fit._equation
    if first.is_masked:
        raise FitError(
            "The events lie on too few sites for their clustering to be fitted or tested, so there "
            "is no envelope (envelope(), --envelope). Check the model by its residuals instead."
        )
    weighting = Weighting.floored(first.pieces, equation.expected, equation.event_piece)
    every, spacing = first.measured.r, address_spacing(first.measured.k[0])
    width = BLUR * spacing
    observed = _curve(weighting, every, first.xy)
    one = partial(_simulated_curve, fitted_sampler(fit), weighting, every, seed)
    curves = parallel_map(one, range(simulations), "Simulating the fitted model")
    r = every[every > min(1.5 * spacing, every[-1] / 4)][::2]
    seen, *simulated = _smoothed(np.array([observed.values, *curves]), every, r, width)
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
    notes = [
        "The envelope simulates from a model that was fitted to these same events, so its test "
        "rejects less often than its level says."
    ]
    if width > every[1] / 3:
        notes.append(
            "Events share addresses, which puts steps in K that no model follows. So the envelope "
            f"starts at {r[0]:,.0f} m, and all its curves are smoothed over {width:,.0f} m."
        )
    return Envelope(band.p_value, table, simulations, (*notes, *observed.notes))


def _smoothed(curves: Floats, every: Floats, r: Floats, width: float) -> Floats:
    """Curves of K at the distances r, which are among ``every``, with K − πr² smoothed."""
    kernel = np.exp(-0.5 * ((every[:, None] - r) / max(width, every[1] / 100)) ** 2)
    kernel /= kernel.sum(axis=0)
    return curves @ kernel + math.pi * (r**2 - every**2 @ kernel)


def _simulated_curve(
    sample: Callable[[np.random.Generator], Floats],
    weighting: Weighting,
    r: Floats,
    seed: int,
    index: int,
) -> Floats:
    return _curve(weighting, r, sample(generator([seed, index], "envelope"))).values


def _curve(weighting: Weighting, r: Floats, xy: Floats) -> KEstimate:
    """K as if the intercept were fitted afresh, which for the events it was."""
    if len(xy) < 2:
        return KEstimate(np.zeros(len(r)))
    estimate, factor = weighting.k(Sites.of(xy), weighting.pieces.grid.cell_of(xy), r)
    return KEstimate(factor**2 * estimate.values, estimate.notes)
