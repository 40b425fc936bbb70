import numpy as np

from geoppp.stats.knox import Strata, same_place_and, usual_span


def test_shuffles_keep_the_dates_the_incidents_and_each_squares_trend():
    rng = np.random.default_rng(0)
    xy, days = rng.uniform(0, 1000, (400, 2)), rng.permutation(400) * 364 / 399
    xy, days = np.vstack([xy, xy[:60]]), np.append(days, days[:60])
    strata = Strata.local(xy, days, same_place_and(xy, days), np.array([250.0]), np.array([11.0]))
    shuffled = strata.shuffled(days, rng, 5)
    square = (xy - xy.min(axis=0)) // 250 @ [1, 4]

    def by_square_and_interval(values):
        return np.sort(4 * square + (values // 91.001))

    assert (strata.intervals, strata.parts) == (4, 1)
    for values in shuffled.T:
        assert (np.sort(values) == np.sort(days)).all() and (values[400:] == values[:60]).all()
        assert (by_square_and_interval(values) == by_square_and_interval(days)).all()
        assert (values // 91.001 != days // 91.001).mean() > 0.5


def test_a_stray_date_does_not_stretch_the_period():
    days = np.arange(365.0)
    assert usual_span(days) == 364 and 340 < usual_span(np.append(days, -40_000)) < 364
