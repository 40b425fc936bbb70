"""Write download/: half a year of the simulated city, laid out as police and census sites do.

Run as `python sample_data/make_download.py`. Nothing in it is real.
"""

from pathlib import Path

import geopandas as gpd
import pandas as pd

HERE = Path(__file__).parent
STATE_AND_COUNTY = "01999"  # no such county; the zero is there to be lost


def main() -> None:
    folder = HERE / "download"
    incidents = pd.read_csv(HERE / "city" / "incidents.csv")
    crimes = pd.DataFrame(
        {
            "Crime ID": [f"C{row:05}" for row in incidents.index],
            "Month": incidents["date"].str[:7],
            "Longitude": incidents["longitude"],
            "Latitude": incidents["latitude"],
            "Crime type": incidents["offense"],
        }
    )
    for month, rows in crimes[crimes["Month"].between("2023-01", "2023-06")].groupby("Month"):
        (folder / "crimes" / month).mkdir(parents=True, exist_ok=True)
        rows.to_csv(folder / "crimes" / month / f"{month}-city-street.csv", index=False)

    tracts = gpd.read_file(HERE / "city" / "tracts.gpkg")
    codes = pd.Series([f"{STATE_AND_COUNTY}{100 * (row + 1):06}" for row in tracts.index])
    boundaries = gpd.GeoDataFrame({"GEOID": codes.astype("int64")}, geometry=tracts.geometry)
    (folder / "boundaries.gpkg").unlink(missing_ok=True)
    boundaries.to_file(folder / "boundaries.gpkg", VERSION="1.2", SPATIAL_INDEX="NO")
    labels = {"GEO_ID": "Geography", "residents": "Estimate!!Total", "income": "Estimate!!Median"}
    census = pd.DataFrame(
        {
            "GEO_ID": "1400000US" + codes,
            "residents": tracts["population"],
            "income": tracts["income"],
        }
    )
    pd.concat([pd.DataFrame([labels]), census]).to_csv(folder / "census.csv", index=False)


if __name__ == "__main__":
    main()
