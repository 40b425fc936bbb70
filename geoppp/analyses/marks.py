"""Intervals for the mean of values attached to events, by the local block bootstrap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats
from geoppp._util.errors import FitError, InputError, counted
from geoppp._util.grid import bounds_of
from geoppp._util.notes import Note
from geoppp._util.text import amount, significant
from geoppp.analyses.mark_data import (
    Marks,
    MeansStatistic,
    Plan,
    SmoothFunction,
    advice,
    described,
    load_marks,
    require_suitable,
    smooth_function,
)
from geoppp.io.content import (
    Figure,
    Layer,
    Picture,
    Section,
    SectionPart,
    Table,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.io.crs import CrsLike
from geoppp.io.sources import Source
from geoppp.report.drawings import Curve, CurvePlot, IntervalPlot, Panel
from geoppp.report.figures import as_figure
from geoppp.report.record import Report, coefficient_lines
from geoppp.report.references import LOCAL_BOOTSTRAP
from geoppp.report.result import Request, Saved
from geoppp.stats.estimating import Uncertainty, coefficient_table, critical_value
from geoppp.stats.local_bootstrap import (
    MIN_FILLED,
    Lattice,
    Trial,
    choose,
    nets,
    piecewise,
    resampled_sums,
    retained_share,
    smoothed,
    try_size,
    try_sizes,
)

METHODS_TEXT = (
    "Means were resampled in blocks (Garner and Politis, 2016), and intervals use t quantiles on "
    "the effective number of blocks. The marks are taken to have one mean throughout, and not to "
    "affect where or when events occur."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkMeans(Saved):
    """Means of marks, or functions of them, with bootstrap errors, from `bootstrap_marks`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> means = geoppp.bootstrap_marks(city / "incidents.csv", "loss", replicates=200)
    >>> print(means.summary())
    Means of marks at 3,660 events, resampled in space...
    >>> print(means.notes[1])
    The block size was chosen from the data...
    >>> means.n_events, means.replicates.shape, means.covariance.shape
    (3660, (200, 1), (1, 1))
    >>> list(means.coefficients)
    ['term', 'estimate', 'se', 'ci_low', 'ci_high']
    >>> means.plot().savefig("block-size.png")
    >>> means.to_geopackage("marks.gpkg")
    ['coefficients', 'covariance', 'block_sizes', 'run', ...]
    >>> means.to_html("marks.html")
    """

    _marks: Marks
    _terms: tuple[str, ...]
    _estimate: Floats  # (r,)
    _independent: Floats  # (r,) the errors if marks were independent
    _draws: Floats  # (replicates, r)
    _trials: tuple[Trial, ...]
    _uncertainty: Uncertainty

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each ``term``'s ``estimate``, ``se`` and 95% interval, ``ci_low`` to ``ci_high``."""
        errors = self._uncertainty
        numbers = coefficient_table(self._estimate, errors.covariance, errors.degrees)
        return pd.DataFrame({"term": self._terms, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        terms = list(self._terms)
        return pd.DataFrame(self._uncertainty.covariance, terms, terms, copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        """The estimates in each replicate, with no correction."""
        return pd.DataFrame(self._draws, columns=list(self._terms), copy=True)

    @property
    def n_events(self) -> int:
        """The number of events that were used."""
        return len(self._marks.xy)

    def plot(self) -> Figure:
        """Draw each standard error against the block size.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term. Its curve should level off.
        """
        return as_figure(self._block_size_plot())

    def _block_size_plot(self) -> CurvePlot:
        panels = []
        for index, (term, rows) in enumerate(self._block_sizes().groupby("term", sort=False)):
            sizes, level = rows["block_size"].to_numpy(), np.ones(len(rows))
            curves = [
                Curve("corrected", sizes, rows["se_corrected"].to_numpy()),
                Curve("uncorrected", sizes, rows["se"].to_numpy()),
                Curve("if independent", sizes, level * self._independent[index], dashed=True),
            ]
            label = f"Block size ({self._marks.unit})"
            panels.append(Panel(str(term), curves, label, "Standard error", 0.0))
        return CurvePlot(panels)

    def _report(self, request: Request) -> Report:
        marks, errors = self._marks, self._uncertainty
        return Report(
            self._heading,
            coefficient_lines(self.coefficients),
            errors.notes,
            json=lambda: {"coefficients": self.coefficients},
            layers=self._layers,
            sections=self._sections,
            title="Means of marks",
            model="marks",
            n_events=self.n_events,
            inputs=marks.inputs,
            paths=marks.paths,
            settings={"model": "marks", "columns": list(marks.columns), **errors.settings},
        )

    @property
    def _heading(self) -> list[str]:
        along = f"time, by {self._marks.time!r}" if self._marks.time else "space"
        return [
            f"Means of marks at {counted(self.n_events, 'event')}, resampled in {along}",
            f"Standard errors: {self._uncertainty.label}",
        ]

    def _block_sizes(self) -> pd.DataFrame:
        rows = [
            (term, trial.size, trial.blocks, variance**0.5, (variance * inflation) ** 0.5)
            for trial in self._trials
            for term, variance, inflation in zip(
                self._terms, trial.variance, trial.inflation, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["term", "block_size", "blocks", "se", "se_corrected"])

    def _layers(self) -> list[Layer]:
        covariance = self.covariance.reset_index(names="term", allow_duplicates=True)
        return [
            Table("coefficients", self.coefficients, "Estimates with 95% intervals"),
            Table("covariance", covariance, "Covariance of the estimates"),
            Table("block_sizes", self._block_sizes(), "Standard errors at each block size tried"),
        ]

    def _sections(self) -> list[Section]:
        table = self.coefficients.assign(independent=self._independent)
        for name in ("estimate", "ci_low", "ci_high"):
            table[name] = list(map(significant, table[name], table["se"]))
        what, errors = self._heading
        means = {column: f"The mean of {column}" for column in self._marks.columns}
        sentences = [
            f"{means.get(row.term, row.term)} is {row.estimate} (95% interval {row.ci_low} to "
            f"{row.ci_high})."
            for row in table.itertuples()
        ]
        reading = (
            f"{what}. Events that are near one another often have similar values, so they say "
            "less about the mean than independent ones would. The intervals allow for that."
        )
        estimates: list[SectionPart] = [
            Picture(self._interval_plot, "Read the blue intervals."),
            Table("coefficients", table, headings={"independent": "Error if independent"}),
        ]
        by_size = Picture(
            self._block_size_plot,
            "The error grows with the block size until blocks hold all the dependence. If the "
            "corrected curve is still rising at the right, the interval may be too narrow.",
        )
        return [
            finding_section(*sentences),
            caution_section(reading),
            Section("Estimates", estimates, role="lead"),
            methods_section("Methods", f"{METHODS_TEXT} {errors}.", LOCAL_BOOTSTRAP),
            Section("Errors by block size", [by_size], role="appendix"),
        ]

    def _interval_plot(self) -> IntervalPlot:
        names = {"term": "panel", "ci_low": "low", "ci_high": "high"}
        dependent = self.coefficients.rename(columns=names).assign(
            row="", series="Allowing for dependence"
        )
        margin = critical_value() * self._independent
        ends = {"low": self._estimate - margin, "high": self._estimate + margin}
        table = pd.concat(
            [dependent, dependent.assign(series="As if events were independent", **ends)]
        )
        return IntervalPlot(table, "Estimate and 95% interval", zero=False)


BANDWIDTH_IN_BLOCKS = 5  # Garner and Politis's simulations use 4 to 5


@takes_accept
def bootstrap_marks(
    events: Source,
    columns: str | Sequence[str],
    *,
    window: Source | None = None,
    time: str | None = None,
    statistic: MeansStatistic = None,
    method: str | Callable[[Floats], Floats] = "local",
    block_size: float | None = None,
    bandwidth: float | None = None,
    wrap: bool = False,
    replicates: int = 2000,
    crs: CrsLike = None,
    seed: int = 0,
    accept: Accept = (),
) -> MarkMeans:
    """The means of marks such as response times, with intervals that allow for near ones agreeing.

    Each replicate refills every block of the region with the events of a block drawn from nearby
    (Garner and Politis, 2016).

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    columns : str or list of str
        The columns of marks. Events that lack one are left out, and counted.
    window : path or GeoDataFrame, optional
        Events outside it are left out. Wrapping in space needs one that is a rectangle.
    time : str, optional
        A column of dates or numbers, to resample in time instead of space. Sizes are then in days
        or in that column's unit, not in metres.
    statistic : str or callable, optional
        A smooth function of the means: text such as ``"loss / response_minutes"``, or a function of
        an array that takes positions and column names. It may return several numbers, or a dict.
    method : str or callable
        "local", or "circular" to draw blocks from anywhere. In time, also "piecewise", "smoothed"
        or a function that gives the cumulative rate at each time (days from the first, for dates):
        these even out the rate of events before a circular bootstrap.
    block_size : float, optional
        By default it is chosen from the data, and the errors are corrected for the dependence that
        blocks cut. With a size given, they are those of the plain bootstrap.
    bandwidth : float, optional
        How far a block may move, or the half-width of the estimate of the rate. Five blocks by
        default.
    wrap : bool
        Let local blocks wrap round the edges, of a period or of a rectangular window.
    replicates : int
        The number of resamples.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    MarkMeans
        The means, or the statistic of them, with errors and 95% intervals.

    Examples
    --------
    The simulated city's true mean response time is 9 minutes:

    >>> import geoppp
    >>> events = geoppp.sample_city() / "incidents.csv"
    >>> row = geoppp.bootstrap_marks(events, "response_minutes").coefficients.iloc[0]
    >>> bool(row.ci_low < 9 < row.ci_high)
    True
    >>> geoppp.bootstrap_marks(events, ["loss", "response_minutes"], time="date",
    ...                        statistic="loss / response_minutes").coefficients.estimate.round(1)
    0    67.2
    Name: estimate, dtype: float64
    """
    plan = Plan(method, block_size, bandwidth, wrap, replicates, seed)
    marks = load_marks(events, columns, window, time, crs)
    require_suitable(plan, marks)
    if marks.time is None and plan.overhangs(marks):
        marks = replace(marks, bounds=bounds_of(marks.xy))  # empty land plays no part
    smooth = smooth_function(statistic, marks)
    influence = smooth.influence(marks.values)
    trials, trial = _blocks(plan, marks, influence)
    plan = replace(plan, reach=bandwidth or BANDWIDTH_IN_BLOCKS * trial.size)
    if plan.method not in ("local", "circular"):
        marks = _evened_out(plan, marks)
        trials, trial = _blocks(plan, marks, influence)
    draws, errors = _bootstrap(plan, marks, smooth, trial)
    notes = (*marks.notes, *errors.notes, *advice(plan, marks, smooth, trials, trial))
    if isinstance(statistic, str):
        notes += (Note("names_are_means", statistic=statistic),)
    return MarkMeans(
        _marks=marks,
        _terms=smooth.terms,
        _estimate=smooth(marks.values.mean(axis=0)[None])[0],
        _independent=influence.std(axis=0, ddof=1) / math.sqrt(len(influence)),
        _draws=draws,
        _trials=tuple(sorted({t.size: t for t in [*trials, trial]}.values(), key=lambda t: t.size)),
        _uncertainty=replace(errors, notes=notes),
    )


def _blocks(plan: Plan, marks: Marks, influence: Floats) -> tuple[list[Trial], Trial]:
    """The sizes that are worth trying, and the one to use."""
    trials = try_sizes(marks.bounds, marks.xy, influence, not plan.local)
    most = plan.bandwidth if plan.local and plan.bandwidth else math.inf
    if plan.block_size and plan.block_size > most:
        raise InputError(
            f"A bandwidth of {most:g} hardly moves blocks of {plan.block_size:g}, so the errors "
            "would be far too small. Make bandwidth= (--bandwidth) several times the block size."
        )
    size = plan.block_size or (min(choose(trials).size, most / 2) if trials else None)
    if size is None:
        raise FitError(
            f"The events lie at too few {'times' if marks.time else 'places'}, or too many of them "
            "at one, to fill four blocks, so there is no reliable interval. Check their "
            f"{'dates' if marks.time else 'coordinates'}."
        )
    trial = try_size(marks.bounds, size, marks.xy, influence, not plan.local)
    if trial.blocks < MIN_FILLED:
        raise InputError(
            f"Blocks of {amount(size, marks.unit)} are too few: their effective number is "
            f"{trial.blocks:.1f}, and a bootstrap needs four. Use a smaller block_size= "
            "(--block-size), or leave it out."
        )
    return trials, trial


def _evened_out(plan: Plan, marks: Marks) -> Marks:
    """The marks at times that Λ maps to an even rate, over a period of the same length."""
    times, span = marks.xy[:, 0], marks.bounds[2]
    if callable(plan.method):
        share = _given_share(plan.method, times + marks.origin)
    else:
        cumulative = {"piecewise": piecewise, "smoothed": smoothed}[plan.method]
        share = cumulative(times, span, plan.reach)
    return replace(marks, xy=np.column_stack([share * span, marks.xy[:, 1]]))


def _given_share(cumulative: Callable[[Floats], Floats], times: Floats) -> Floats:
    values = np.asarray(cumulative(times.copy()), dtype=float)
    usable = values.shape == times.shape and np.isfinite(values).all() and np.ptp(values) > 0
    if not usable or np.diff(values[np.argsort(times)]).min() < -1e-9 * np.ptp(values):
        raise InputError(
            "A function given as method must take an array of times and give the cumulative rate "
            "of events at each: finite numbers that rise with time."
        )
    return (values - values.min()) / np.ptp(values)


def _bootstrap(
    plan: Plan, marks: Marks, smooth: SmoothFunction, trial: Trial
) -> tuple[Floats, Uncertainty]:
    """The statistic (replicates, r) in each replicate that has events, and its covariance."""
    lattice = Lattice.cutting(marks.bounds, trial.size, replica=not plan.local)
    if plan.overhangs(marks):
        lattice = lattice.padded(plan.reach)
    wrap = plan.wrap or not plan.local or plan.overhangs(marks)
    sources = nets(lattice, plan.reach if plan.local else math.inf, wrap)
    mean, rng = marks.values.mean(axis=0), np.random.default_rng(plan.seed)
    values = np.column_stack([np.ones(len(marks.xy)), marks.values - mean])
    sums = resampled_sums(lattice, sources, marks.xy, values, plan.replicates, rng)
    sizes, filled = sums[:, 0], sums[:, 0] > 0.5
    draws = smooth(mean + sums[filled, 1:] / sizes[filled, None])
    factor = np.ones(draws.shape[1])
    if plan.block_size is None:
        factor = np.sqrt(trial.inflation / retained_share(lattice, sources, marks.xy, sizes))
    covariance = np.atleast_2d(np.cov((draws * factor).T))
    label, settings, notes = described(plan, marks, lattice, trial, factor)
    if empty := int((~filled).sum()):
        notes += (Note("empty_replicates", empty=empty, total=len(sums)),)
    return draws, Uncertainty(covariance, label, trial.degrees, settings, notes)
