"""Inside the package lengths are in m and areas in m². Users meet areas and intensities in km²."""

KM2 = 1e6  # m²
