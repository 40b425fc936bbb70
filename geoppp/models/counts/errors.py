"""What the standard errors need of counts by polygon: a sandwich, and sums for the placebos."""

import numpy as np

from geoppp.basics.arrays import Ints
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import Uncertainty, orthonormal_basis
from geoppp.stats.intensity.overdispersion import Overdispersion
from geoppp.stats.intensity.totals import TotalsEquation
from geoppp.stats.placebo.sums import RegionSums


def overdispersed_uncertainty(equation: TotalsEquation, spread: Overdispersion) -> Uncertainty:
    """The sandwich that takes polygons to be independent."""
    (polygons, terms), covariance = equation.design.shape, spread.covariance(equation)
    if polygons == terms:
        label, notes = "Poisson, which takes events to be independent", (Note("counts_saturated"),)
        return Uncertainty(covariance, label, settings={"se": "poisson"}, notes=notes)
    return Uncertainty(
        covariance,
        f"overdispersion, with a variance of {spread.linear:.3g} μ + {spread.quadratic:.2g} μ² "
        "for a count of mean μ",
        polygons - terms,
        {
            "se": "overdispersion",
            "variance_linear": spread.linear,
            "variance_quadratic": spread.quadratic,
        },
        (Note("polygons_taken_as_independent", polygons=polygons),),
        from_blocks=False,
    )


def totals_sums(equation: TotalsEquation, label: Ints) -> RegionSums:
    basis = orthonormal_basis(equation.design, equation.expected)
    whitened = TotalsEquation(
        equation.xy, equation.design @ basis, equation.expected, equation.counts
    )
    scores, squares = whitened.sums(label, int(label.max()) + 1)
    constant = basis[0, 0]
    return RegionSums(
        basis, constant, squares, scores, squares[:, 0] / constant, np.eye(len(basis))
    )
