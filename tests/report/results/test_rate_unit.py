import pytest

from geoppp.report.rate_unit import RateUnit


@pytest.mark.parametrize(
    ("unit", "text"),
    [
        (RateUnit(30.44), "30.4 per km²"),
        (RateUnit(0.0123, is_on_streets=True, is_yearly=True), "0.0123 per km of street a year"),
        (RateUnit(0.009, "population"), "9.00 per 1,000 residents"),
        (RateUnit(1.5, "TOTPOP10"), "1,500 per 1,000 residents"),
        (RateUnit(0.0009, "pop_total_2020"), "90.0 per 100,000 residents"),
        (RateUnit(1.1e-6, "Residents", is_yearly=True), "0.110 per 100,000 residents a year"),
        (RateUnit(3e-7, "pop"), "3.00 per 10,000,000 residents"),
        (RateUnit(0.02, "households"), "20.0 per 1,000 households"),
        (RateUnit(0.02, "daytime_population"), "20.0 per 1,000 units of daytime_population"),
        (RateUnit(0.02, "pop_under_5"), "20.0 per 1,000 units of pop_under_5"),
        (RateUnit(0.02, "pop_65"), "20.0 per 1,000 units of pop_65"),
        (RateUnit(0.02, "traffic"), "20.0 per 1,000 units of traffic"),
        (RateUnit(4.0, "bars"), "4.00 per unit of bars"),
    ],
)
def test_a_rate_is_worded_in_a_unit_that_fits(unit, text):
    assert unit.worded(unit.mean) == text


def test_only_the_rate_is_per_exposure():
    unit = RateUnit(0.009, "population", is_yearly=True)
    assert [(each.factor, each.text) for each in map(unit.of_band, ("rate", "intensity"))] == [
        (1000, "per 1,000 residents a year"),
        (1, "per km² a year"),
    ]
