"""How dates and periods are read, refused and warned of."""

import numpy as np
import pytest

import geoppp
from geoppp import InputError


def kinds(fit):
    return {note.kind: note for note in fit._fitted.notes if note.level == "warning"}


def test_rates_are_per_year_of_a_period_that_holds_both_its_days(fit_dated, events):
    fit = fit_dated(period="2020-02-01/2020-02-29")
    count = events.date.between("2020-02-01", "2020-02-29 23:59").sum()
    assert fit.n_events == count
    assert fit.coefficients.ratio[0] == pytest.approx(count / 9 / (29 / 365.25))
    assert (
        f"Left out {3000 - count:,} events outside the period 2020-02-01 to 2020-02-29."
        in fit.notes
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"day": "%d/%m/%Y", "clock": "%I:%M %p"},
        {"clock": "%H:%M", "day": "%Y-%m-%d"},
        {"date": "%Y-%m-%d", "time": "%H%M"},
        {"DAY": "%d", "MONTH": "%B", "YEAR": "%Y", "HOUR": "%H", "MINUTE": "%M"},
        {"a": "%Y", "m": "%m", "j": "%d", "h": "%H"},
    ],
)
def test_several_columns_are_joined_alike_for_fits_and_filters(fit_dated, events, parts):
    table = events[["x", "y"]].assign(**{n: events.date.dt.strftime(f) for n, f in parts.items()})
    formula = "~ trend({0}) + I(hour({0}) > 17)"
    joined = fit_dated(formula.format("time"), table, time=list(parts))
    np.testing.assert_allclose(
        joined.coefficients.estimate, fit_dated(formula.format("date")).coefficients.estimate
    )
    where = "weekday(time) in ('Sat', 'sunday') and hour(time) < 6"
    kept = geoppp.read_events(table, time=list(parts), where=where, crs="local")
    assert len(kept) == ((events.date.dt.day_of_week > 4) & (events.date.dt.hour < 6)).sum()


@pytest.mark.parametrize("form", ["%Y-%m", "%Y-%m-01", "%Y"])
def test_months_and_years_stand_for_the_whole_of_themselves(fit_dated, events, form):
    table = events.assign(year=events.date.dt.strftime(form))
    fit, exact = (
        fit_dated("~ trend(year)", table, time="year", period=None),
        fit_dated("~ trend(date)"),
    )
    assert fit._settings["period"] == "2019-01-01/2021-12-31"
    np.testing.assert_allclose(fit.coefficients.estimate, exact.coefficients.estimate, atol=0.02)
    assert not kinds(fit)
    with pytest.raises(InputError, match="so the formula cannot use weekday"):
        fit_dated("~ weekday(year)", table, time="year")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ date", {}, r"Write trend\(date\)"),
        ("~ trend(date) + I(date > 3)", {}, r"Write trend\(date\)"),
        ("~ trend(x)", {}, "but time= .* makes them 'date'"),
        ("~ trend(x)", {"time": None}, "plain numbers, not dates"),
        ("~ trend(1)", {}, "names no covariate"),
        ("~ after(date, 2020)", {}, "Write it in quotes"),
        ("~ after(date, '2020-02-30')", {}, "Cannot read the day"),
        ("~ after(date, '2019-01-01')", {}, "part of the period before it"),
        ("~ season(date, 0)", {}, "harmonics"),
        ("~ I(treated * trend(date))", {}, "mixes a date with another name"),
        ("~ 1", {"period": "2021/2019"}, "ends before it starts"),
        ("~ 1", {"period": "01/02/2020"}, "first and last day"),
        ("~ 1", {"period": "2010/2011"}, "They run from 2019-01-01 to 2021-12-31"),
        ("~ 1", {"time": None}, "needs the column of dates"),
        ("~ 1", {"time": ["date", "x"]}, "have times of day already"),
    ],
)
def test_refusals(fit_dated, formula, options, message):
    with pytest.raises(InputError, match=message):
        fit_dated(formula, **options)


def test_terms_that_cannot_be_told_apart_are_named(fit_dated):
    with pytest.raises(geoppp.FitError, match=r"collinear with .*year\(date\)"):
        fit_dated("~ year(date) + after(date, '2021-01-01')")


def test_blank_dates_are_counted_and_an_even_record_raises_no_warning(fit_dated, events):
    fit = fit_dated("~ trend(date)", events.assign(date=events.date.mask(events.index < 7)))
    assert "Left out 7 events of 3,000 with no date in 'date'." in fit.notes
    assert not kinds(fit)


def test_heaps_on_first_days_and_on_midnight_are_warned_of(fit_dated, events):
    some = events.index < 300
    firsts = events.assign(date=events.date.mask(some, events.date.dt.to_period("M").dt.start_time))
    assert "many_first_days" in kinds(fit_dated(table=firsts))
    midnights = events.assign(date=events.date.mask(some, events.date.dt.normalize()))
    assert "many_midnights" in kinds(fit_dated("~ I(hour(date) < 6)", midnights))
    assert any("exactly midnight" in note for note in fit_dated(table=midnights).notes)
    assert "change_may_be_season" in kinds(fit_dated("~ trend(date)", period="2020"))


def test_groups_share_a_period_unless_they_are_years(zones, events):
    options = {"window": zones, "crs": "local", "time": "date", "se": "poisson", "cell_size": 1000}
    table = events.assign(kind=np.where(events.index < 12, "rare", "common"))

    def periods(by):
        fits = geoppp.fit_groups(geoppp.fit_intensity, table, by=by, **options).fits
        return [fit._settings["period"] for fit in fits.values()]

    assert periods("kind") == ["2019-01-01/2021-12-31"] * 2
    assert periods("year(date)") == [f"{year}-01-01/{year}-12-31" for year in (2019, 2020, 2021)]
    with pytest.raises(InputError, match="rates per year would be wrong"):
        periods("weekday(date)")
