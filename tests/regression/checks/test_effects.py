import geoppp


def test_the_axis_of_an_effect_says_what_it_measures(timed_fit):
    city = geoppp.sample_city()
    fit = geoppp.fit_multitype(
        city / "incidents.csv",
        "offense ~ renters + log(distance_to_stations)",
        window=city / "tracts.gpkg",
        covariates={"distance_to_stations": geoppp.Distance(city / "stations.geojson")},
        se="poisson",
    )
    labels = [axes.get_xlabel() for axes in fit.effect().plot().axes]
    assert labels == ["Value of renters", "Distance (m)"]
    assert "Year" in [axes.get_xlabel() for axes in timed_fit.effect().plot().axes]
