"""The public methods that both kinds of fitted model share."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from geoppp._util.errors import require_choice
from geoppp.io.content import Figure
from geoppp.regression.compare_errors import ErrorComparison
from geoppp.regression.cross_validation import CrossValidation, cross_validate, screen
from geoppp.regression.effects import Effects, effects
from geoppp.regression.error_methods import Method, resolve_method
from geoppp.regression.fit_report import fit_report
from geoppp.regression.fitted import Fitted
from geoppp.regression.maps import plot
from geoppp.regression.sentences import ratios
from geoppp.regression.wald import Hypothesis, WaldTest, select, wald
from geoppp.report.record import Report
from geoppp.report.result import Reporting, Request, Saved


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Saved):
    """What every fitted regression has, from `fit_multitype` or `fit_intensity`.

    A fit never changes. Each table is a fresh copy, and a method that alters the fit returns a new
    one. All intervals are 95% ones.

    Examples
    --------
    Read the estimates, and what geoppp chose:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_multitype(events, "offense ~ log(income) + young", window=tracts)
    >>> fit.n_events, fit.coefficients.shape, fit.covariance.shape
    (3660, (9, 11), (9, 9))
    >>> print(fit.summary())
    Multitype regression of 3,660 events: Assault 688, Burglary 946, Robbery 440, Theft 1,586...
    >>> fit.ratios.step[0], len(fit.radii)
    ('doubling', 0)
    >>> print(fit.notes[1])
    The baseline is 'Theft', the commonest type.

    Change the errors, test, and choose terms. In the simulated city, ``young`` has no effect:

    >>> fit = fit.with_se("jackknife")
    >>> fit.test("Robbery: young = Assault: young").df
    1
    >>> fit.select().coefficients.term.unique().tolist()
    ['Intercept', 'log(income)']
    >>> "log(income)" in set(fit.screen().coefficients.term)
    True
    >>> "placebo" in fit.compare_se()
    True

    Draw and save it, with two checks:

    >>> fit.plot("residuals").savefig("residuals.png")
    >>> checks = [fit.effect("income"), fit.cross_validate("~ poly(income, 2)")]
    >>> "effects" in fit.to_geopackage("result.gpkg", include=checks)
    True
    >>> fit.to_html("report.html")
    """

    _fitted: Fitted

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each ``term`` and, in a multitype fit, each ``type`` but the baseline.

        ``estimate`` has the standard error ``se``, a ``p_value``, and the interval ``ci_low`` to
        ``ci_high``. ``se_poisson`` is the error if events were independent. ``ratio``,
        ``ratio_low`` and ``ratio_high`` are exp() of the estimate and its interval: the rate ratio
        or odds ratio for one more unit of the term. The default intensity fit also has
        ``estimate_cl`` and ``se_cl``, those of the composite likelihood.
        """
        return self._fitted.coefficients

    @property
    def ratios(self) -> pd.DataFrame:
        """The ratios of the summary and the report: each for its ``step``, such as a doubling.

        ``ratio`` has the interval ``ratio_low`` to ``ratio_high``. A curve has no row.
        """
        return ratios(self._fitted)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `coefficients`.

        Rows and columns are named by term, or in a multitype fit as in ``"Assault: renters"``.
        """
        return self._fitted.covariance

    @property
    def radii(self) -> pd.DataFrame:
        """A row for each `Near` ``covariate`` and ``radius`` that was tried.

        The one with the largest chi-squared ``statistic`` is ``chosen``. Those that the data do not
        rule out, at 95%, are ``plausible``.
        """
        return self._fitted.radii

    @property
    def n_events(self) -> int:
        """The number of events that the fit used."""
        return self._fitted.solution.n_events

    def with_se(self, se: str | Method) -> Self:
        """Change the standard errors.

        Parameters
        ----------
        se : str or a method of `geoppp.se`
            The kind of errors, such as "jackknife".

        Returns
        -------
        Fit
            A new fit with the same estimates. A latent field has its own errors, so for any other
            kind the estimates are the composite likelihood's.
        """
        method = resolve_method(se, self._fitted.solution.wording.model)
        return replace(self, _fitted=self._fitted.with_se(method))

    def test(self, hypothesis: Hypothesis) -> WaldTest:
        """Test terms or equations, by a Wald test with the fit's standard errors.

        Parameters
        ----------
        hypothesis : str, list of str or matrix
            A term or a covariate, all of whose coefficients are said to be zero; a linear equation
            in the names of `covariance`; a list of those, tested together; or a matrix of
            contrasts. An equation in bare terms is said to hold for every type.

        Returns
        -------
        WaldTest
            With its ``statistic``, ``df`` and ``p_value``.
        """
        return wald(self._fitted, hypothesis)

    def compare_se(self, by: str = "method") -> pd.DataFrame:
        """Set standard errors side by side, to see whether they agree.

        Parameters
        ----------
        by : {"method", "block-size"}
            Every kind of error that applies, or the jackknife's at a range of block sizes.

        Returns
        -------
        DataFrame
            By method, a row for each coefficient and a column for each method; ``attrs["notes"]``
            says why any is missing. By block size, the uncorrected errors at up to eight sizes.
            The ``estimate`` is the one that they belong to, and a field's is ``estimate_field``.
        """
        require_choice("by", by, ("method", "block-size"))
        comparison = ErrorComparison.of(self._fitted)
        return comparison.by_method if by == "method" else comparison.by_block_size

    def effect(self, names: str | Sequence[str] | None = None) -> Effects:
        """Predict as each covariate varies and the others stay at their median or commonest class.

        Parameters
        ----------
        names : str or list of str, optional
            The covariates to vary; by default all.

        Returns
        -------
        Effects
            The curves, with their intervals.
        """
        return effects(self._fitted, names)

    def plot(self, kind: str = "coefficients") -> Figure:
        """Draw the fit.

        Parameters
        ----------
        kind : str
            "coefficients", "pcf", "residuals", "surface", "effects", "errors" or "block-size". On
            streets there is also "segments", for the residuals of those. With time there are
            "timeline", "trends" and "change".

        Returns
        -------
        matplotlib.figure.Figure
            It shows itself in a notebook. Elsewhere, call its ``savefig``.
        """
        return plot(self._fitted, kind)

    def select(self, level: float = 0.05, *, keep: str | Iterable[str] = ()) -> Self:
        """Remove the terms that the data do not support, by backward selection.

        The term with the largest p-value goes, for all types at once, and the model is refitted.
        The tests use the fit's kind of standard errors. A term stays while an interaction or a
        power of it does.

        Parameters
        ----------
        level : float
            Terms go until none has a p-value above this.
        keep : str or list of str
            Terms or covariates that stay regardless.

        Returns
        -------
        Fit
            A new fit of the terms that are left. Its intervals are optimistic.
        """
        return replace(self, _fitted=select(self._fitted, level, keep))

    def screen(
        self,
        l1_ratio: float = 0.9,
        *,
        keep: str | Iterable[str] = (),
        folds: int = 5,
        block_size: float | None = None,
        seed: int | None = None,
    ) -> Self:
        """Cut a long list of candidate terms down with an elastic net.

        The penalty is the largest whose terms, refitted, score within one standard error of the
        best on held-out blocks.

        Parameters
        ----------
        l1_ratio : float
            1 is the lasso. Lower values keep correlated terms together.
        keep : str or list of str
            Terms that bear no penalty, and so stay.
        folds, block_size, seed
            As for `cross_validate`.

        Returns
        -------
        Fit
            A new fit of the terms that are kept, with no penalty. Its intervals are optimistic.
        """
        screened = screen(self._fitted, l1_ratio, keep, folds, block_size, seed)
        return replace(self, _fitted=screened)

    def cross_validate(
        self,
        formulas: str | Iterable[str] | None = None,
        *,
        folds: int = 5,
        block_size: float | None = None,
        seed: int | None = None,
    ) -> CrossValidation:
        """Score formulas on square blocks of the map that each refit never saw.

        Parameters
        ----------
        formulas : str or list of str, optional
            Formulas to set beside the fit's, which may read any of its covariates. By default, its
            own without each term in turn.
        folds : int
            The number of parts that are held out in turn.
        block_size : float, optional
            The side of a block in metres. By default it is chosen, and a note gives it.
        seed : int, optional
            Decides which blocks go to which fold. By default the fit's.

        Returns
        -------
        CrossValidation
            The log scores, with their standard errors.
        """
        return cross_validate(self._fitted, formulas, folds, block_size, seed)

    @property
    def _settings(self) -> dict[str, object]:
        return self._fitted.settings

    def _options(self, request: Request) -> Collection[str]:
        return "zones", "events", "include"

    def _named_checks(self) -> Mapping[str, Callable[[], Reporting]]:
        return {"errors": lambda: ErrorComparison.of(self._fitted)}

    def _report(self, request: Request) -> Report:
        return fit_report(self._fitted, request)
