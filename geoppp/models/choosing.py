"""The methods by which either kind of fit chooses among its terms."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, cast

if TYPE_CHECKING:
    from geoppp.models.checks.cross_validation import CrossValidation


class Choosing:
    """A part of `Fit`. Every model that it tries sees the same events as the fit."""

    def select(self, level: float = 0.05, *, keep: str | Iterable[str] = ()) -> Self:
        """The fit after backward selection on Wald tests, with the fit's kind of standard errors.

        The term with the largest p-value above ``level`` goes, for all types at once, and the
        model is refitted. A term stays while an interaction or a power of it does. ``keep`` names
        terms or covariates that stay regardless. Intervals after selection are optimistic.

        >>> full = geoppp.fit_multitype(city / "incidents.csv", "offense ~ log(income) + young",
        ...                             window=city / "tracts.gpkg", se="jackknife")
        >>> list(full.select().coefficients.term.unique())
        ['Intercept', 'log(income)']
        """
        from geoppp.models.checks.backward import select

        return select(cast(Any, self), level, keep)

    def screen(
        self,
        l1_ratio: float = 0.9,
        *,
        keep: str | Iterable[str] = (),
        folds: int = 5,
        block_size: float | None = None,
        seed: int | None = None,
    ) -> Self:
        """The fit of the terms that an elastic net keeps, for formulas with many candidates.

        The penalty is the largest whose terms, refitted, score within one standard error of the
        best on held-out blocks. An ``l1_ratio`` of 1 is the lasso; lower values keep correlated
        terms together. Terms in ``keep`` bear no penalty. Intervals after it are optimistic.

        >>> "log(income)" in set(fit.screen(folds=3).coefficients.term)
        True
        """
        from geoppp.models.checks.screening import screen

        return screen(cast(Any, self), l1_ratio, keep, folds, block_size, seed)

    def cross_validate(
        self,
        formulas: str | Iterable[str] | None = None,
        *,
        folds: int = 5,
        block_size: float | None = None,
        seed: int | None = None,
    ) -> "CrossValidation":
        """Log scores on square blocks that each refit never saw, with their standard errors.

        The fit is set beside ``formulas``, which may read any of its covariates, or else beside
        itself without each term in turn. ``seed`` deals blocks to folds and defaults to the fit's.

        >>> scores = fit.cross_validate(["~ renters", "~ poly(income, 2)"]).table
        >>> bool(scores.gain[0] > scores.gain[1])
        True
        """
        from geoppp.models.checks.cross_validation import cross_validate

        return cross_validate(cast(Any, self), formulas, folds, block_size, seed)
