"""Both composite likelihoods as sums over places, to fit on some places and score on the rest."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import FitError
from geoppp.basics.progress import tracked
from geoppp.stats.core import newton
from geoppp.stats.intensity.likelihood import PoissonLikelihood
from geoppp.stats.multitype import multinomial
from geoppp.stats.prediction.folds import Folds


@dataclass(frozen=True, eq=False)
class TypeLikelihood:
    """Hessellund et al.'s (3.4), for p types at m places. The first of q terms is the intercept."""

    design: Floats  # (m, q)
    counts: Floats  # (m, p)

    @property
    def events(self) -> Floats:
        return self.counts.sum(axis=1)

    def of_terms(self, terms: Bools) -> "TypeLikelihood":
        return TypeLikelihood(self.design[:, terms], self.counts)

    def at(self, places: Bools) -> "TypeLikelihood":
        return TypeLikelihood(self.design[places], self.counts[places])

    def start(self) -> Floats:
        """The fit of the intercepts alone, as all the coefficients (p − 1, q)."""
        totals = self.counts.sum(axis=0)
        if not totals.all():
            raise FitError("One type has no event outside that fold.")
        return np.outer(np.log(totals[:-1] / totals[-1]), np.eye(self.design.shape[1])[0])

    def evaluate(self, estimate: Floats) -> newton.Evaluation:
        return multinomial.evaluate(self.design, self.counts, estimate)

    def parts(self, estimate: Floats) -> Floats:
        """Each place's part (m,) of the log likelihood."""
        return (self.counts * multinomial.log_probabilities(self.design, estimate)).sum(axis=1)


Likelihood = TypeLikelihood | PoissonLikelihood


def maximum(likelihood: Likelihood) -> list[Floats]:
    """The plain estimate, as the only one of a list of candidates."""
    start = likelihood.start().ravel()
    information = np.linalg.eigvalsh(likelihood.evaluate(start).sensitivity)
    if information[0] < 1e-13 * information[-1]:
        raise FitError("A term does not vary outside that fold.")
    return [newton.solve(likelihood.evaluate, start, 1e-4)[0]]


def held_out_scores(
    likelihood: Likelihood, folds: Folds, fit: Callable[[Likelihood], Iterable[Floats]] = maximum
) -> Floats:
    """Each block's log likelihood (blocks, r) under r estimates made without its fold."""
    scores = []
    for fold in tracked(range(folds.count), "Cross-validating", folds.count):
        held = folds.fold == fold
        test, block = likelihood.at(held), folds.block[held]
        estimates = fit(likelihood.at(~held))
        scores.append([np.bincount(block, test.parts(e), len(folds.events)) for e in estimates])
    return np.sum(scores, axis=0).T
