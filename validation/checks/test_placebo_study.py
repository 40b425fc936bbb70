import numpy as np
import pytest

from geoppp import se
from geoppp.regression.errors import PlaceboWidths, regions_of
from geoppp.regression.fitted import Fitted
from validation import made_up, placebo
from validation.real_events import HELD_OUT, TUNING


def test_every_data_set_meets_every_estimator_shape_and_breadth():
    for data in TUNING + HELD_OUT:
        own = [cell for cell in placebo.cells() if cell.data == data]
        assert {cell.method for cell in own} >= {"cl", "wcl", "ql"}
        assert {cell.shape for cell in own} == set(made_up.SHAPES)
        assert {cell.breadth for cell in own} == set(placebo.BREADTHS)
        assert {cell.thinned for cell in own} == {False, True}


@pytest.mark.parametrize(
    ("data", "method"), [("bei", "cl"), ("bei", "ql"), ("chorley", "multitype")]
)
def test_the_interval_holds_the_placebos_own(data, method):
    """The study works out the sandwich only where the placebos' interval misses."""
    random = np.random.default_rng(0)
    for breadth in placebo.BREADTHS:
        values = made_up.places_of(data, method).draw("Gaussian", 1 / breadth, random)
        solution, _ = made_up.with_placebo(data, method, values)
        own = PlaceboWidths.on(solution, regions_of(solution), 999)(
            0, np.eye(len(solution.estimate))[-1]
        ).width
        row = Fitted.of(solution, se.Placebo()).coefficients.iloc[-1]
        assert row.ci_high - row.estimate >= own * (1 - 1e-5)


def test_thinning_gives_the_stated_slope():
    random = np.random.default_rng(0)
    values = made_up.places_of("bei", "cl").draw("Gaussian", 1 / 50, random)
    before, after = (made_up.with_placebo("bei", "cl", values, 0, r) for r in (None, random))
    assert after[0].estimate[-1] - before[0].estimate[-1] == pytest.approx(after[1], abs=0.06)
    assert after[1] > 0.2


def test_the_study_prints_its_tables(tmp_path, capsys):
    runs = placebo.main(["--small", "--only", "chorley, multitype, G", "--folder", str(tmp_path)])
    assert runs.margin.notna().sum() == 6
    assert "| local placebos |" in capsys.readouterr().out
