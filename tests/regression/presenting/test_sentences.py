"""The report's sentences, on counts whose ratios can be worked out by hand."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.regression import fit_report as report
from geoppp.regression import sentences as wording
from geoppp.regression.sentences import readable_terms

# Burglaries to thefts are 400 to 400 in the west, and 100 to 400 in the east: odds of 1 and 1/4.
# The log ratio has the error sqrt(3/400 + 1/100) = 0.1323.
COUNTS = {("Burglary", 0): 400, ("Theft", 0): 400, ("Burglary", 1): 100, ("Theft", 1): 400}
WHOLE = "75% lower odds of Burglary (ratio 0.25, 95% interval 0.19 to 0.32)."
OF_THREE = "58% lower odds of Burglary (ratio 0.42, 95% interval 0.35 to 0.49)."  # log 2 / log 3
HALF = "50% lower odds of Burglary (ratio 0.50, 95% interval 0.44 to 0.57)."


def findings(fit):
    return wording.findings(fit._fitted)


@pytest.fixture(scope="module")
def halves():
    columns = {"income": [20, 80], "rent": [10, 50], "park": [0, 1], "land": ["Shops", "Works"]}
    squares = [shapely.box(x, 0, x + 1000, 1000) for x in (0, 1000)]
    events = pd.DataFrame(list(COUNTS), columns=["kind", "side"])
    events = events.loc[events.index.repeat(list(COUNTS.values()))].reset_index(drop=True)
    x, y = np.random.default_rng(0).uniform(5, 995, (2, len(events)))
    events = events.assign(x=x + 1000 * events.side, y=y, noise=np.arange(len(events)) % 4)
    window = gpd.GeoDataFrame(columns, geometry=squares)
    return events, {"window": window, "crs": "local", "se": "poisson"}


@pytest.mark.parametrize(
    ("term", "sentence"),
    [
        ("log(income)", f"Twice the value of income goes with {HALF}"),
        ("log(rent + 10)", f"Twice the value of rent + 10 goes with {OF_THREE}"),
        ("rent", f"A rise of 20 in rent goes with {HALF}"),
        ("park", f"Having park at 1, rather than 0, goes with {WHOLE}"),
        ("C(land)", f"Having land = Works, rather than Shops, goes with {WHOLE}"),
        ("noise", "A rise of 1 in noise has no clear link with the odds of Burglary."),
    ],
)
def test_each_kind_of_term_gets_its_sentence(halves, term, sentence):
    events, options = halves
    assert findings(geoppp.fit_multitype(events, f"kind ~ {term}", **options)) == [sentence]


@pytest.mark.parametrize(
    ("term", "start"),
    [
        ("log(police)", "Twice the distance to police"),
        ("police", "A rise of 500 m in the distance"),
        ("sqrt(police)", "A rise of 10 in sqrt(police), where police is a distance in metres,"),
    ],
)
def test_a_distance_is_called_one(halves, term, start):
    events, options = halves
    police = {"police": geoppp.Distance(gpd.GeoDataFrame(geometry=[shapely.Point(0, 0)]))}
    fit = geoppp.fit_multitype(events, f"kind ~ {term}", covariates=police, **options)
    assert findings(fit)[0].startswith(start)


def test_rates_are_worded_as_rates(halves):
    events, options = halves
    (sentence,) = findings(geoppp.fit_intensity(events, "~ I(1 - park)", **options))
    assert sentence.endswith("a 60% higher rate of events (ratio 1.60, 95% interval 1.43 to 1.79).")


def test_terms_that_share_a_covariate_get_no_ratio_of_their_own(halves):
    events, options = halves
    sentences = findings(
        geoppp.fit_multitype(events, "kind ~ park * noise + poly(y, 2)", **options)
    )
    assert not any("goes with" in sentence for sentence in sentences)
    assert "park must be read together with park:noise" in sentences[0]
    assert sum("is a curve" in sentence for sentence in sentences) == 1


def test_terms_with_no_clear_link_share_the_last_sentence(halves):
    events, options = halves
    events = events.assign(odd=np.arange(len(events)) // 4 % 2)
    first, last = findings(geoppp.fit_multitype(events, "kind ~ noise + park + odd", **options))
    assert (
        first.startswith("Having park at 1") and last == "There is no clear link with noise or odd."
    )


def test_classes_are_named_plainly():
    terms = pd.Series(["land[T.Park [old]]:rent", "bs(x)[1]"])
    assert list(readable_terms(terms)) == ["land = Park [old]:rent", "bs(x)[1]"]


def test_the_report_claims_no_weights_or_sandwich_that_were_not_used(halves):
    events, options = halves
    options = options | {"se": "auto", "cell_size": 100, "method": "ql"}
    given = (geoppp.PairCorrelation("thomas", variance, 50) for variance in (0, 1))
    plain, clustered = (geoppp.fit_intensity(events, "~ park", pcf=g, **options) for g in given)
    for fit, used in ((plain, False), (clustered, True)):
        text, _ = report.methods(fit._fitted)
        assert ("quasi-likelihood" in text, "sandwich" in text) == (used, used)
    assert "given, not fitted" in clustered._fitted.solution.pcf_picture(None).caption
